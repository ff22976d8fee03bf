"""Warn when the mesh is too coarse for a scalar field. Its jumps across faces show that, whatever its sign or zero."""

from collections.abc import Callable

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.checks.field_ranges import LEAST_RANGE
from lymph_mpi.checks.places import FINER, name_of
from lymph_mpi.doubts import Kind
from lymph_mpi.kernels.materials import Values
from lymph_mpi.model.parameters import key_for
from lymph_mpi.monitors.looks import Look, Watch, median
from lymph_mpi.problem.fixed_values import has_fixed_values, misfits
from lymph_mpi.space.modes import extremes, quotient
from lymph_mpi.stepping.roles import Saved
from lymph_mpi.stepping.state import State, Step

LARGEST_JUMP = 0.05  # of a field's range
_SPREAD = 1e-4  # of a jump: if its face has let less through so far, the field truly jumps there
_ROUND_OFF = 1e-10  # of the largest field's size: the least range of a field without capacity, which may be all noise


class Jumps(Watch):
    """Of scalar fields, steady or of first order in time. Where nothing crosses a face, a field may well jump."""

    key = "jumps"

    def __init__(self, is_due: Callable[[Step], bool]) -> None:
        super().__init__(is_due)
        self._reach: Array | None = None  # (2, fields): the negated lowest value so far, and the highest
        self._has_fixed_values = False

    def begin(self, state: State) -> None:
        super().begin(state)
        self._has_fixed_values = has_fixed_values(state.discretisation)
        if self._reach is None and state.discretisation.problem.transient:
            self._ranges(state)

    def _ranges(self, state: State) -> Array:
        reach = state.discretisation.comm.max(np.array(extremes(state.solution)) * [[-1], [1]])
        self._reach = reach if self._reach is None else np.maximum(reach, self._reach)
        sizes = self._reach.max(axis=0)
        follows = np.isin(list(state.solution.space.ranks), state.discretisation.traits.algebraic.names)
        least = LEAST_RANGE * sizes + np.where(follows, _ROUND_OFF, 1e-3 * _ROUND_OFF) * sizes.max() + 1e-290
        return np.maximum(self._reach.sum(axis=0), least)

    def _look(self, state: State, duration: float) -> None:
        spans = self._ranges(state)
        found = self._between_cells(state, spans)
        if self._has_fixed_values:
            found = [max(pair) for pair in zip(found, self._at_fixed_values(state, spans), strict=True)]
        for name, (share, place) in zip(state.solution.space.ranks, found, strict=True):
            self.looks.setdefault(name, []).append(Look(state.time, duration, share, place))

    def _between_cells(self, state: State, spans: Array) -> list[tuple[float, str]]:
        """For each field, the largest share and its place."""
        problem, comm, count = state.discretisation.problem, state.discretisation.comm, len(spans)
        samples = self._samples_of(state)
        shares = [np.abs(own[..., :count] - own[..., count:]) / spans for own in samples.values(state.solution)]

        def largest() -> list[tuple[float, str]]:
            found = comm.allgather([samples.largest([own[..., k] for own in shares]) for k in range(count)])
            return [max(by_rank) for by_rank in zip(*found, strict=True)]

        if max(found := largest())[0] <= LARGEST_JUMP:
            return found
        slowest = _SPREAD / (state.time - problem.span[0]) if problem.transient else 0.0
        for own, rate in zip(shares, samples.closing_rates(state.instant()), strict=True):
            own *= rate > slowest
        return largest()

    def _at_fixed_values(self, state: State, spans: Array) -> list[tuple[float, str]]:
        """For each field, the mean misfit as a share of its range, and the worst place.

        The largest would not do, as no mesh follows given values that jump at a corner.
        """
        discretisation, mesh = state.discretisation, state.discretisation.mesh
        by_field = discretisation.problem.model.conditions_by_field

        def counts(table: Values, name: str) -> bool:
            """A value that a flow leaves through, or that does not diffuse, is rightly missed."""
            velocity, diffusivity = (table.get(key_for(k, name, by_field)) for k in ("velocity", "diffusivity"))
            return (velocity is None or velocity.is_zero) and not (diffusivity is None or diffusivity.is_zero)

        missed, areas = misfits(discretisation, state.solution, state.instant(), np.abs, counts)
        worst = [(own.max(), name_of(mesh.centroid[own.argmax()])) if own.any() else (0.0, "") for own in missed]
        totals, wholes, places = zip(*mesh.comm.allgather((missed.sum(axis=1), areas.sum(axis=1), worst)), strict=True)
        means = quotient(np.sum(totals, axis=0), np.sum(wholes, axis=0))
        shares = means / np.maximum(spans, means)
        return [(float(share), max(own)[1]) for share, own in zip(shares, zip(*places, strict=True), strict=True)]

    def _judge(self, state: State) -> None:
        """One warning does for all fields, and none is needed beside that of an undershoot."""
        doubts = state.discretisation.doubts
        usual = [(look, name) for name, looks in self.looks.items() if (look := median(looks))]
        look, name = max(usual, key=lambda pair: pair[0].share, default=(None, ""))
        if look and look.share > LARGEST_JUMP and not doubts.has(Kind.NEGATIVE, name):
            when = f" at t = {look.time:.6g}" if state.discretisation.problem.transient else ""
            doubts.warn(
                Kind.UNRESOLVED,
                "mesh",
                f"The mesh is too coarse for {name}, which jumps by {look.share:.0%} of its range across faces, as "
                f"near {look.place}{when}. {FINER}",
            )

    def save(self, state: State) -> Saved:
        return Saved({**super().save(state).record, "ranges": None if self._reach is None else self._reach.tolist()})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        super().load(state, saved, case_changed)
        if state.discretisation.problem.transient and (reach := saved.record.get("ranges")):
            self._reach = np.array(reach)
