"""Warn when a field that the equations keep non-negative is not."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lymph_mpi.checks.field_ranges import swings, values_in
from lymph_mpi.checks.places import FINER, name_of, place_of
from lymph_mpi.checks.signs import Signs
from lymph_mpi.doubts import Kind
from lymph_mpi.errors import Divergence, RunError
from lymph_mpi.model.model import Model
from lymph_mpi.model.rates import reacts
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import cell_means
from lymph_mpi.stepping.roles import Monitor, Saved
from lymph_mpi.stepping.state import Attempt, State, Step

_DEPTH = 0.01  # of the field's maximum
_WITHIN_ACCURACY = 2  # times the accuracy that was asked for, if that is more
_EXTENT = 2e-3  # of its integral. Without a reaction, a smaller undershoot stays where it is, as at a corner


class NegativeValues(Monitor):
    """A jump in the data leaves an undershoot that soon fades. It counts if it lasts, or is there at the end."""

    def __init__(self, model: Model[Any], is_due: Callable[[Step], bool], accuracy: float | None = None) -> None:
        self._depth = max(_DEPTH, _WITHIN_ACCURACY * (accuracy or 0))
        self._is_due, self._reacts = is_due, reacts(model)
        names = [*model.fields, *model.local_fields] if model.keeps_sign else []
        self._largest = dict.fromkeys(names, 0.0)  # so far, of the fields that are still watched
        self._was_negative: set[str] = set()

    def see(self, attempt: Attempt) -> None:
        if self._reacts and self._is_due(attempt.step):
            self._look(attempt.state, last=False)

    def conclude(self, state: State, finished: bool) -> None:
        if finished and not state.discretisation.doubts.has(Kind.INACCURATE, "steady state"):  # that may be negative
            self._look(state, last=True)

    def explain(self, state: State, failure: RunError) -> str | None:
        """A solution that had gone negative runs away at any step, so the step is not to blame."""
        if isinstance(failure, Divergence):
            self._look(state, last=True)
            if state.discretisation.doubts.has(Kind.NEGATIVE):
                return "The mesh is too coarse: the reaction has amplified negative values. Follow the warning."
        return None

    def _look(self, state: State, last: bool) -> None:
        if not self._largest:
            return
        signs, discretisation = Signs(state.discretisation, state.time, state.polynomials), state.discretisation
        species, at_points = state.solution.parts(), self._at_points(state) if self._reacts else {}
        for name in list(self._largest):
            # Where the data themselves are negative, asking them is far cheaper than searching half of the cells.
            if not self._reacts and self._has_negative_means(species[name]) and not signs.is_kept(name):
                del self._largest[name]
                continue
            lowest, where = at_points[name] if self._reacts else self._of_polynomials(state, name, species[name])
            lasts = lowest < 0 and (last or name in self._was_negative)
            self._was_negative = self._was_negative - {name} | ({name} if lowest < 0 else set())
            if not lasts:
                continue
            del self._largest[name]
            if signs.is_kept(name):
                problem = discretisation.problem
                when = f" at t = {state.time:.6g}" if problem.transient else ""
                penalty = 'Try space.penalty = "auto" too. ' * (problem.method.penalty is not None)
                message = (
                    f"{name} cannot be negative, but is {lowest:.3g}{when}, near {where}. The mesh is too coarse for "
                    f"the solution there. {FINER} {penalty}Do not clip the reaction."
                )
                discretisation.doubts.warn(Kind.NEGATIVE, name, message if where else None)

    @staticmethod
    def _has_negative_means(field: Field) -> bool:
        means = cell_means(field)
        below, above = field.space.comm.max(np.array([-means.min(initial=0), means.max(initial=0)]))
        return bool(below > _DEPTH * above)

    def _limit(self, name: str, largest: float) -> float:
        self._largest[name] = max(self._largest[name], largest)
        return -self._depth * max(largest, 1e-3 * self._largest[name])

    def _at_points(self, state: State) -> dict[str, tuple[float, str | None]]:
        """For each field, the lowest value if it is too low, or else 0; and its place, on the rank that has it."""
        points, comm = state.discretisation.points, state.discretisation.comm
        rows = dict(zip(state.solution.space.ranks, points.evaluate(state.solution), strict=True))
        rows |= zip(state.states.space.ranks, state.states.values, strict=True) if state.states else ()
        own = np.nan_to_num([[-rows[name].min(initial=0), rows[name].max(initial=0)] for name in self._largest])
        found: dict[str, tuple[float, str | None]] = dict.fromkeys(self._largest, (0.0, None))
        for name, (own_depth, _), (depth, largest) in zip(found, own, comm.max(own), strict=True):
            if -depth < self._limit(name, largest):
                place = name_of(points.position(rows[name].argmin()[None])[:, 0]) if own_depth == depth else None
                found[name] = -depth, place
        return found

    def _of_polynomials(self, state: State, name: str, field: Field) -> tuple[float, str | None]:
        """Only cells whose coefficients allow an undershoot are searched."""
        mesh, comm = field.space.mesh, field.space.comm
        sizes = field.space.sizes[: mesh.owned]
        with np.errstate(all="ignore"):
            means = cell_means(field)[:, 0]
        swing = swings(field)
        limit = self._limit(name, comm.max(float((means + swing / np.sqrt(sizes)).max(initial=0))))
        suspects = np.flatnonzero(means - np.sqrt(2 * sizes) * swing < limit)
        lowest, where, below, assembler = 0.0, None, 0.0, state.discretisation.assembler
        with assembler.visiting():
            for batch, values in values_in(suspects, field, assembler):
                below -= float((np.minimum(values, 0) * batch.quadrature[1]).sum())
                if values.min() < lowest:
                    lowest, where = float(values.min()), place_of(batch, values == values.min())
        overall = comm.min(lowest)
        below, total = comm.sum(np.array([below, np.abs(means) @ mesh.measure[: mesh.owned]]))
        if overall < limit and below > _EXTENT * total:
            return overall, where if lowest == overall else None
        return 0.0, None

    def save(self, state: State) -> Saved:
        return Saved({"negative": {"largest": dict(self._largest), "was_negative": sorted(self._was_negative)}})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        if (record := saved.record.get("negative")) and not case_changed:
            self._largest, self._was_negative = dict(record["largest"]), set(record["was_negative"])
