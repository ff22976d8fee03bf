"""Warn of what a time scheme does to waves. It keeps their energy, so nothing else shows it."""

import math
from collections.abc import Callable

import numpy as np

from lymph_mpi.doubts import Kind
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import VISIBLE, RelativeSize, reversal
from lymph_mpi.stepping.roles import Monitor, Saved, as_columns, from_columns
from lymph_mpi.stepping.state import FLIP, PREVIOUS, Attempt, State
from lymph_mpi.stepping.transfers import Transfer
from lymph_mpi.waves.newmark import Newmark
from lymph_mpi.waves.scheme import WaveScheme

PHASE_LAG = 0.3  # radians, which is an error of as much in a trace


class Dispersion(Monitor):
    """A wave of frequency ω lags by a share of its phase. That adds up for as long as the wave lives."""

    def __init__(self, scheme: WaveScheme) -> None:
        self._scheme = scheme
        self._sums = np.zeros(4)  # over time: the kinetic energy, ½ xᵀM x, the energy of free waves, and the losses
        self._most = 0.0  # kinetic energy

    def see(self, attempt: Attempt) -> None:
        figures = attempt.state.figures
        kinetic, potential = figures["kinetic_energy"], figures["potential_energy"]
        # A body that only follows a slow load has little kinetic energy, and no phase of its own.
        free = kinetic * min(1, 4 * kinetic / (kinetic + abs(potential) + 1e-300))
        self._sums += attempt.step.length * np.array([kinetic, figures["square"], free, figures["loss"]])
        self._most = max(self._most, kinetic)
        self._judge(attempt.state)

    @property
    def _frequency(self) -> float:
        kinetic, square = self._sums[:2]
        return math.sqrt(kinetic / square) if square > 1e-250 else 0.0

    @property
    def phase(self) -> float:
        """The radians that a wave has run through in its life."""
        free, loss = self._sums[2:]
        return float(self._frequency * 2 * free / (loss + 2 * self._most + 1e-300))

    def _judge(self, state: State) -> None:
        angle = self._frequency * self._scheme.substep  # above 1.5 nothing travels, and the solution rings instead
        if angle < 1.5 and self._scheme.lag * angle**self._scheme.order * self.phase > PHASE_LAG:
            state.discretisation.doubts.warn(
                Kind.INACCURATE,
                "dispersion",
                f"By t = {state.time:.6g} the waves are {PHASE_LAG} radians out of phase: {2 * math.pi / angle:.0f} "
                "steps a period are too few for so long a way. Use a smaller time.step.",
            )

    def save(self, state: State) -> Saved:
        return Saved({"dispersion": [*self._sums.tolist(), self._most]})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        *sums, self._most = saved.record.get("dispersion", [0.0] * 5)
        self._sums = np.array(sums)


class WaveRinging(Monitor):
    """Waves that are too fast for the step flip their sign at each."""

    def __init__(self, scheme: Newmark) -> None:
        self._scheme = scheme
        self._older: Field | None = None  # the solution before the last step
        self._reversal: Field | None = None
        self._flips = 0
        self._size_of: Callable[..., float] | None = None
        self._outputs: list[dict[str, Field]] = []

    def see(self, attempt: Attempt) -> None:
        now, before = attempt.state.solution, attempt.start.solution
        self._size_of = self._size_of or RelativeSize(now.space)
        amplitude = reversal(now, before, self._older or before)
        twice = np.minimum(amplitude, self._reversal.coefficients if self._reversal else 0)
        self._flips = self._flips + 1 if self._size_of(twice, now) > 3 * VISIBLE else 0
        self._older, self._reversal = before, Field(now.space, amplitude)
        if self._flips > (3 if self._scheme.gamma == 0.5 else 30):  # above ½, it fades
            self._warn("solution", attempt.state)
        self._watch_the_outputs(attempt.state)

    def _watch_the_outputs(self, state: State) -> None:
        """A pore pressure can flip while the displacement hardly shows it. That never fades, so the last steps tell."""
        discretisation, schedule = state.discretisation, self._scheme.schedule
        is_late = state.time >= schedule.end - 4.5 * state.step.length
        if not (is_late and discretisation.has_outputs and self._scheme.substeps == 1):
            return
        self._outputs.append(discretisation.outputs(state.solution, state.rate(), state.instant()))
        for name in self._outputs[0] if len(self._outputs) == 5 else ():
            fields = [each[name] for each in self._outputs]
            amplitude = np.min([reversal(*fields[k : k + 3]) for k in range(3)], axis=0)
            if RelativeSize(fields[0].space)(amplitude, fields[-1]) > 10 * VISIBLE:
                self._warn(name, state)

    def _warn(self, what: str, state: State) -> None:
        state.discretisation.doubts.warn(
            Kind.RINGING,
            "newmark",
            f"The {what} flips from step to step, as at t = {state.time:.6g}: it holds waves too fast for time.step. "
            "Let the data rise over several steps, use a smaller step, or damp with gamma = 0.6 and beta = 0.3025.",
        )

    def save(self, state: State) -> Saved:
        """The fields are worth their room only while the solution changes visibly in a step."""
        now, older, amplitude = state.solution, self._older, self._reversal
        is_fast = older and RelativeSize(now.space)((now.coefficients - older.coefficients) / 2, now) > 3 * VISIBLE
        columns = as_columns(older, PREVIOUS) | as_columns(amplitude, FLIP) if is_fast and older and amplitude else {}
        return Saved({"ringing": {"flips": self._flips}}, columns)

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        self._flips = saved.record.get("ringing", {}).get("flips", 0)
        self._older, self._reversal = (from_columns(saved.columns, state.solution.space, k) for k in (PREVIOUS, FLIP))

    def follow(self, transfer: Transfer) -> None:
        self._older, self._reversal = (field and transfer.field(field) for field in (self._older, self._reversal))
        self._size_of, self._outputs = None, []
