"""A run's measures and derived fields, which follow its state through changes of degree and of the partition."""

from collections.abc import Callable, Mapping, Sequence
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
        self._takers: dict[str, Callable[[], Array] | Flux] | None = None
        self._whole: tuple[State | None, dict[str, Field]] = None, {}  # a snapshot and its VTU ask for the same
        if measures or derived:
            self._look(state)

    def follow(self, transfer: Transfer) -> None:
        self._takers, self._whole = None, (None, {})

    def _taker(self, state: State, measure: Measure) -> Callable[[], Array] | Flux:
        _, kind, subject, place = measure
        if isinstance(subject, str):
            return Flux(state.discretisation, subject, place, state.instant())
        if kind in ("min", "max"):
            return Extreme(self._observer, subject, place, 1 if kind == "max" else -1)
        return Integral(self._observer, subject, place, kind == "mean")

    def _look(self, state: State) -> Mapping[str, Callable[[], Array] | Flux]:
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

    def _flux(self, state: State, flux: Flux) -> Array:
        problem = state.discretisation.problem
        if problem.transient and problem.model.time_derivatives == 1 and not state.step.length:
            # It is the mean over a step, and none has been taken.
            return np.full((problem.dimension,) * state.solution.space.ranks[flux.field], np.nan)
        return flux(self._scheme.stages(state))

    def values(self, state: State) -> dict[str, Array]:
        """By name: () or (dimension,)."""
        takers = self._look(state) if self._measures else {}
        return {
            name: (self._flux(state, take) if isinstance(take, Flux) else take())[()] for name, take in takers.items()
        }

    def final_values(self, state: State) -> dict[str, Array]:
        """The same, with a warning for each that is no number, or that the points do not resolve."""
        values, warn, takers = self.values(state), state.discretisation.doubts.warn, self._takers or {}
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
