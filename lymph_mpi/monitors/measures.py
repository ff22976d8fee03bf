"""A run's measures and derived fields, which follow its state through changes of degree and of the partition."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.doubts import Kind
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.measures.flux import Flux
from lymph_mpi.measures.formulas import Extreme, Integral
from lymph_mpi.measures.observer import Observer
from lymph_mpi.measures.place import Place
from lymph_mpi.space.field import Field
from lymph_mpi.stepping.roles import Monitor
from lymph_mpi.stepping.scheme import Scheme
from lymph_mpi.stepping.state import State
from lymph_mpi.stepping.transfers import Transfer

KINDS = ("integral", "mean", "min", "max", "flux")
Taker = Integral | Extreme | Flux


class Measure(NamedTuple):
    """`subject` is a formula, or the field of a flux."""

    name: str
    kind: str
    subject: Coefficient | str
    place: Place


class Measures(Monitor):
    """`derived` names the fields for the output. All is collective."""

    def __init__(self, scheme: Scheme, state: State, measures: Sequence[Measure], derived: Sequence[str]) -> None:
        self._scheme, self._measures, self._derived = scheme, measures, derived
        self._words = frozenset().union(*(m.subject.fields for m in measures if not isinstance(m.subject, str)))
        self._takers: dict[str, Taker] | None = None
        self._whole: tuple[State | None, dict[str, Field]] = None, {}  # a snapshot and its VTU ask for the same
        if measures or derived:
            self._look(state)

    def follow(self, transfer: Transfer) -> None:
        self._takers, self._whole = None, (None, {})

    def _taker(self, state: State, measure: Measure) -> Taker:
        _, kind, subject, place = measure
        if isinstance(subject, str):
            return Flux(state.discretisation, subject, place, state.instant())
        if kind in ("min", "max"):
            return Extreme(self._observer, subject, place, 1 if kind == "max" else -1)
        return Integral(self._observer, subject, place)

    def _look(self, state: State) -> Mapping[str, Taker]:
        """Show the state to the observer, and return what takes each measure."""
        discretisation = state.discretisation
        if self._takers is None:
            self._observer = Observer(discretisation.problem, discretisation.space, discretisation.binding.materials)
            self._takers = {measure.name: self._taker(state, measure) for measure in self._measures}
        # Projecting the states costs as much as a step, so it waits until something reads them.
        reads_states = not self._words.isdisjoint(discretisation.local_space.ranks)
        fields = state.named(with_states=reads_states)
        if any(not self._words.isdisjoint(model.output_fields) for model in discretisation.problem.media.values()):
            fields |= state.model_outputs()
        changes = discretisation.traits.has_changing_coefficients
        self._observer.look_at(state.polynomials if changes else [state.solution], state.time, fields)
        return self._takers

    def _fluxes(self, state: State, takers: Mapping[str, Taker]) -> dict[str, Callable[[], Array]]:
        """What gives this rank's part of each, without communication."""
        fluxes, problem = {k: v for k, v in takers.items() if isinstance(v, Flux)}, state.discretisation.problem
        if problem.transient and problem.model.time_derivatives == 1 and not state.step.length:
            # It is the mean over a step, and none has been taken.
            ranks = state.solution.space.ranks
            return {k: partial(np.full, (problem.dimension,) * ranks[flux.field], np.nan) for k, flux in fluxes.items()}
        stages = self._scheme.stages(state) if fluxes else []
        return {name: flux.over(stages) for name, flux in fluxes.items()}

    def own_parts(self, state: State) -> dict[str, Array]:
        """By name, what the ranks add up for `from_totals`. All measures share one collective call."""
        if not self._measures:
            return {}
        takers, comm = self._look(state), state.discretisation.comm
        fluxes = self._fluxes(state, takers)
        extremes = {name: taker for name, taker in takers.items() if isinstance(taker, Extreme)}
        ends = np.cumsum([0, *(extreme.figures for extreme in extremes.values())])
        with comm.together(ends[-1]) as maxima:
            parts = {name: taker.own_sums() for name, taker in takers.items() if isinstance(taker, Integral)}
            parts |= {name: own_part() for name, own_part in fluxes.items()}
            for extreme, start, end in zip(extremes.values(), ends, ends[1:], strict=False):
                maxima[start:end] = extreme.own_figures()
        for (name, extreme), start, end in zip(extremes.items(), ends, ends[1:], strict=False):
            parts[name] = np.where(comm.rank == 0, extreme.value(maxima[start:end]), 0.0)
        return parts

    def from_totals(self, totals: Mapping[str, Array]) -> dict[str, Array]:
        """By name: () or (dimension,)."""
        values = {}
        for name, kind, subject, _ in self._measures if totals else ():
            value = totals[name]
            if kind in ("integral", "mean") and not isinstance(subject, str):
                value = (value[:-1] / (value[-1] if kind == "mean" else 1)).reshape(subject.shape)
            values[name] = value[()]
        return values

    def final_values(self, state: State) -> dict[str, Array]:
        """With a warning for each that is no number, or that the points do not resolve."""
        values = self.from_totals(*state.discretisation.comm.sum_each([self.own_parts(state)]))
        warn, takers = state.discretisation.doubts.warn, self._takers or {}
        for name, kind, _, _ in self._measures:
            if kind != "flux" and not np.isfinite(values[name]).all():
                warn(
                    Kind.INACCURATE,
                    f"measure {name}",
                    f"The measure '{name}' is infinite or not a number at the end. Guard its formula against the "
                    "values that the fields take, as in sqrt(max(u, 0)).",
                )
            elif isinstance(taker := takers[name], Integral) and taker.is_doubtful():
                warn(
                    Kind.UNRESOLVED,
                    f"measure {name}",
                    f"The formula of the measure '{name}' varies too fast for the Gauss points, at the end at least. "
                    "Use a finer mesh, or raise space.extra_points.",
                )
        return values

    def derived_fields(self, state: State, cells: Array | None = None) -> dict[str, Field]:
        """With a mask `cells`, they need be right only there."""
        if not self._derived:
            return {}
        if cells is None and self._whole[0] is state:
            return self._whole[1]
        self._look(state)
        fields = {name: self._observer.derived_field(name, cells) for name in self._derived}
        if cells is None:
            self._whole = state, fields
        return fields
