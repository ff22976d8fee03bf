"""Warn when a field that only diffuses has left the range of its data, which the exact solution never does."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.checks.data_ranges import boundary_range, initial_range, only_diffuses
from lymph_mpi.checks.field_ranges import LEAST_RANGE, swings, values_in
from lymph_mpi.checks.places import FINER, place_of
from lymph_mpi.doubts import Kind
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import cell_means, extremes
from lymph_mpi.stepping.roles import Monitor, Saved
from lymph_mpi.stepping.state import State

BEYOND = 0.05  # of the range of the data
_NOTHING = np.full(2, -np.inf)  # ranges are the negated lowest value, and the highest


class Bounds(Monitor):
    """A jump in the data leaves an overshoot that fades, so only the last state counts."""

    def __init__(self) -> None:
        self._at_start: dict[str, list[float]] = {}  # the range of the cells' means, by field

    def begin(self, state: State) -> None:
        if state.discretisation.problem.transient and not self._at_start:
            means = cell_means(state.solution)
            self._widen(state, means.min(axis=0, initial=np.inf), means.max(axis=0, initial=-np.inf))

    def _widen(self, state: State, lowest: Array, highest: Array) -> None:
        ranges = state.discretisation.comm.max(np.array([-lowest, highest])).T
        for name, reach in zip(state.solution.space.ranks, ranges, strict=True):
            self._at_start[name] = np.maximum(reach, self._at_start.get(name, _NOTHING)).tolist()

    def conclude(self, state: State, finished: bool) -> None:
        discretisation, doubts = state.discretisation, state.discretisation.doubts
        for name, field in state.solution.parts().items() if finished else ():
            if doubts.has(Kind.NEGATIVE, name) or doubts.has(Kind.UNRESOLVED, "mesh"):
                continue
            held = boundary_range(discretisation, name, state.time) if only_diffuses(discretisation, name) else None
            if held is None or not np.isfinite(reach := np.maximum(held, self._at_start.get(name, _NOTHING))).all():
                continue
            if not discretisation.comm.any(self._outlier(state, field, reach)):
                continue
            reach = np.maximum(reach, initial_range(discretisation, name))
            if found := max(
                filter(None, discretisation.comm.allgather(self._outlier(state, field, reach))), default=None
            ):
                doubts.warn(
                    Kind.UNRESOLVED,
                    "mesh",
                    f"The mesh is too coarse for {name}: diffusion keeps it between {0 - reach[0]:.4g} and "
                    f"{reach[1]:.4g}, but it is {found[1]:.4g} near {found[2]}. {FINER}",
                )

    @staticmethod
    def _outlier(state: State, field: Field, reach: Array) -> tuple[float, float, str] | None:
        """This rank's worst: how far it is beyond, its value and its place. Collective."""
        half = reach.sum() / 2
        middle, limit = reach[1] - half, half + BEYOND * max(2 * half, LEAST_RANGE * reach.max(), 1e-290)
        sizes = field.space.sizes[: field.space.mesh.owned]
        assembler, found = state.discretisation.assembler, []
        with assembler.visiting():
            suspects = np.flatnonzero(np.abs(cell_means(field)[:, 0] - middle) + sizes * swings(field) > limit)
            for batch, values in values_in(suspects, field, assembler):
                if (worst := (distances := np.abs(values - middle)).max()) > limit:
                    found.append(
                        (float(worst), float(values.flat[distances.argmax()]), place_of(batch, distances == worst))
                    )
        return max(found, default=None)

    def save(self, state: State) -> Saved:
        return Saved({"bounds": dict(self._at_start)})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        self._at_start = dict(saved.record.get("bounds", {}))
        if state.discretisation.problem.transient and (case_changed or not self._at_start):
            # The earlier run's data may have had a wider range than this case's.
            self._widen(state, *extremes(state.solution))
