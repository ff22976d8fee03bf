"""One cell by itself, paced by pulses and integrated by SciPy's LSODA."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.cell_models.equations import CellModel
from lymph_mpi.compiled.machine import this_machine
from lymph_mpi.compiled.program import DATA, Program
from lymph_mpi.errors import RunError
from lymph_mpi.expressions.graph import Expression, constant, substitute, variable
from lymph_mpi.expressions.variables import Solution
from lymph_mpi.keys import key

_TOLERANCE = 1e-7
_SMALLEST_SIZE = 1e-5  # of a state that starts at 0; calcium at rest is 1e-4 in mM
_STALLED_AFTER = 5000  # steps between two outputs
_MOST_STALLS = 100  # in one beat
_PAST_SWITCH, _EULER_STEP = 1.0, 1e-4  # ms
_EXCITED = 2.0  # a beat moves V this many times as far as the stimulus alone would, or at least by _LEAST_BEAT
_LEAST_BEAT = 60.0  # mV
_PAST_THRESHOLD = -30.0  # mV
_LARGEST_DOSE = 500.0  # mV; a file's stimulus that would move V further is in the wrong units
_LONGEST_BEAT = 2000.0  # ms


@dataclass(frozen=True)
class Pacing:
    beats: int = key("How many beats one cell makes before the run", low=0, high=100_000)
    period: float = key("From one stimulus to the next, in ms", low=0, above=True, high=1e7)
    amplitude: float = key("Of the stimulus, in mV/ms")
    duration: float = key("Of the stimulus, in ms", low=0)


def _rate_function(rates: Sequence[Expression], names: Sequence[str]) -> Callable[[Array, float], Array]:
    """Of the state and the stimulus. A beat needs thousands of calls, so all is bound beforehand."""
    try:
        machine = this_machine()
    except (ImportError, OSError, RuntimeError):
        machine = None
    program = Program({"states": [variable(Solution(name)) for name in names]}, {"rates": rates}, (), machine)
    inputs = {"states": np.zeros((len(names), 1)), DATA: np.zeros((0, 1))}
    outputs = program.allocate(1)
    state_buffer, rate_buffer = inputs["states"][:, 0], outputs["rates"][:, 0]
    if call := program.call(1):
        call.bind(program.arguments(inputs, outputs, {}))

    def evaluate(state: Array, stimulus: float) -> Array:
        state_buffer[:] = state
        if call is None or call():
            program.by_numpy(inputs, outputs, {})
        rate_buffer[0] += stimulus
        return rate_buffer.copy()

    return evaluate


class SingleCell:
    """With some parameters `replaced`. If the equations use the time, it stands still at `time`."""

    def __init__(self, model: CellModel, replaced: Mapping[str, float], time: float = 0.0) -> None:
        names = model.state_names()
        formulas = model.formulas(names, {name: constant(value) for name, value in replaced.items()})
        self.initial = np.array([value.payload for value in formulas.initial])
        self._rates = _rate_function([substitute(rate, {"t": time}) for rate in formulas.rates], names)

    def _advance(self, state: Array, times: Array, stimulus: float) -> Array:
        """(times, states), from the state at the first time."""
        from scipy.integrate import ode

        floor = _TOLERANCE * np.clip(np.abs(self.initial), _SMALLEST_SIZE, 1e-2)
        solver = ode(lambda _, state: self._rates(state, stimulus))
        solver.set_integrator("lsoda", rtol=_TOLERANCE, atol=floor, nsteps=_STALLED_AFTER)
        solver.set_initial_value(state, times[0])
        states, stalls = [state], 0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a stall
            for time in times[1:]:
                state = solver.integrate(time)
                while not solver.successful() and stalls < _MOST_STALLS and np.isfinite(state).all():
                    stalls += 1
                    reached = min(solver.t + _PAST_SWITCH, time)
                    state = self._euler(state, reached - solver.t, stimulus)
                    solver.set_initial_value(state, reached)
                    if reached < time:
                        state = solver.integrate(time)
                if not solver.successful() or not np.isfinite(state).all():
                    raise RunError(
                        f"A single cell of the model could not be integrated past {solver.t:.4g} ms of a beat: its "
                        "states run away or its rates are undefined. Check the stimulus, which is in mV/ms, and the "
                        "parameters, which are in the file's units."
                    )
                states.append(state.copy())
        return np.array(states)

    def _euler(self, state: Array, duration: float, stimulus: float) -> Array:
        """Fixed steps pass a switch that flips back and forth, at which steps that control their error shrink to 0."""
        count = math.ceil(duration / _EULER_STEP)
        for _ in range(count):
            state = state + duration / count * self._rates(state, stimulus)
            if not np.isfinite(state[0]):
                break
        return state

    def beat(self, state: Array, pacing: Pacing, samples: int) -> tuple[Array, Array]:
        """The times (n,) and the states (n, states) over one period. They lie closest just after the stimulus."""
        shares = np.linspace(0, 1, samples)
        times, states = [np.zeros(1)], [state[None]]
        for start, end, stimulus in ((0, pacing.duration, pacing.amplitude), (pacing.duration, pacing.period, 0.0)):
            if end > start:
                outputs = start + (end - start) * shares**2
                states.append(self._advance(states[-1][-1], outputs, stimulus)[1:])
                times.append(outputs[1:])
        return np.concatenate(times), np.concatenate(states)

    def paced(self, pacing: Pacing) -> tuple[Array, bool]:
        """The state at the end of the last period, and whether the cell was excited in that period."""
        state, excited = self.initial, True
        for _ in range(pacing.beats):
            states = self.beat(state, pacing, 50)[1]
            state, excited = states[-1], is_beat(states[:, 0], pacing)
        return state, excited


def is_beat(potential: Array, pacing: Pacing) -> bool:
    """Whether the potential did more than follow the stimulus."""
    return bool(np.ptp(potential) >= min(_LEAST_BEAT, _EXCITED * abs(pacing.amplitude) * pacing.duration or np.inf))


class Beat(NamedTuple):
    pacing: Pacing
    times: Array  # (n,)
    states: Array  # (n, states)

    def repolarised(self) -> float | None:
        """When V has first come 90% of the way back from its peak to where it started. A pacemaker beats again."""
        potential = self.states[:, 0]
        highest = potential.max()
        start = potential[: potential.argmax() + 1].min()
        excited = int((potential >= (start + highest) / 2).argmax())
        level = 0.1 * highest + 0.9 * start
        after = excited + int((potential[excited:] < level).argmax())
        if after == excited:
            return None
        return float(np.interp(level, potential[[after, after - 1]], self.times[[after, after - 1]]))

    def description(self) -> str:
        amplitude, duration = self.pacing.amplitude, self.pacing.duration
        stimulus = f"With {amplitude:.6g} mV/ms for {duration:g} ms" if amplitude else "Without a stimulus"
        end = self.repolarised()
        recovery = "does not recover" if end is None else f"is 90% repolarised at {end:.5g} ms"
        return f"{stimulus}, V peaks at {self.states[:, 0].max():.4g} mV and {recovery}."


def first_beat(model: CellModel) -> Beat:
    """From the file's own stimulus, or else from none, or else from one that lifts V past the usual thresholds."""
    cell = SingleCell(model, {})
    stimuli = [(0.0, 0.0), (max(_PAST_THRESHOLD - cell.initial[0], 10.0), 1.0)]
    if model.stimulus and 0 < model.stimulus[0] * model.stimulus[1] < _LARGEST_DOSE:
        stimuli.insert(0, (model.stimulus[0], model.stimulus[1]))
    for amplitude, duration in stimuli:
        pacing = Pacing(1, _LONGEST_BEAT + duration, amplitude, duration)
        beat = Beat(pacing, *cell.beat(cell.initial, pacing, 4000))
        if is_beat(beat.states[:, 0], pacing):
            break
    shown = beat.times <= 1.5 * (beat.repolarised() or np.inf)
    return Beat(pacing, beat.times[shown], beat.states[shown])
