"""Derive fields from a snapshot afterwards, by the materials of the case that it stores."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from lymph_mpi.case.images import stored_images
from lymph_mpi.case.measures import derived_names
from lymph_mpi.case.settings import Case
from lymph_mpi.case.statement import state_problem
from lymph_mpi.errors import InputError
from lymph_mpi.measures.observer import Observer, ranks_by_medium
from lymph_mpi.output.snapshot import Piece, Snapshot, catalogue_of, stored_tables
from lymph_mpi.problem.problem import Problem
from lymph_mpi.space.field import Field
from lymph_mpi.space.space import Space

_NOT_NEEDED = ("mesh", "boundary", "exact", "initial", "space", "adapt", "solver", "output", "point_source", "measure")


def _unknown(x: Any) -> Any:
    raise InputError("The material is a Python object, which no snapshot holds. Run again with output.derived.")


def _with_stand_ins(given: Any) -> Any:
    """An object from a script is stored as its name in angle brackets. It is a fault only if it is needed."""
    if isinstance(given, dict):
        return {key: _with_stand_ins(value) for key, value in given.items()}
    if isinstance(given, list):
        return [_with_stand_ins(item) for item in given]
    return _unknown if isinstance(given, str) and re.fullmatch("<.*>", given) else given


def _stored_problem(snapshot: Snapshot) -> Problem:
    document = {key: value for key, value in snapshot.case.items() if key not in _NOT_NEEDED}
    document |= {"tables": stored_tables(snapshot), "material": _with_stand_ins(document["material"])}
    try:
        document["images"] = stored_images(document)
        catalogue = catalogue_of(snapshot)
        return state_problem(Case(document, "case", Path()), catalogue, catalogue.dimension)
    except InputError as error:
        raise InputError(f"No fields can be derived from {snapshot.path}, whose case is not whole: {error}") from None


class DerivingSnapshot(Snapshot):
    """A snapshot with further fields."""

    def __init__(self, snapshot: Snapshot, names: Sequence[str], ranks: dict[str, int]) -> None:
        vars(self).update(snapshot.__getstate__())
        self._names = [name for name in names if name not in snapshot.fields]
        self.fields = snapshot.fields | {name: ranks[name] for name in self._names}

    @cached_property
    def _problem(self) -> Problem:
        return _stored_problem(self)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_problem"}

    def _completed(self, piece: Piece) -> Piece:
        problem, mesh, media = self._problem, piece.space.mesh, self._problem.media.values()
        binding = problem.bind(mesh)
        space = Space(mesh, piece.space.degrees, [model.fields for model in media], binding.medium, piece.space.basis)
        spaces = space, space.with_fields([dict.fromkeys(model.local_fields, 0) for model in media])
        stored = {name: field.coefficients for name, field in piece.fields.items()}
        observer = Observer(problem, space, binding.materials)
        observer.look_at([Field.from_parts(own, stored) for own in spaces if own.ranks], self.time, {})
        return piece._replace(fields=piece.fields | {name: observer.derived_field(name) for name in self._names})


def with_derived(snapshots: list[Snapshot], wanted: Iterable[str], shown: Iterable[str] = ()) -> list[Snapshot]:
    """With the fields `wanted`, and those of `shown` that are not stored but can be derived, or their components."""

    def stems(name: str) -> set[str]:
        return {form for word in (name.strip(), name.strip().lower()) for form in (word, re.sub("_[xyz]+$", "", word))}

    wanted = list(wanted)
    missing = {
        stem for name in shown if any(stems(name).isdisjoint(s.fields) for s in snapshots) for stem in stems(name)
    }
    if not wanted and not missing:
        return snapshots
    try:
        problem = _stored_problem(snapshots[-1])
    except InputError:
        if wanted:
            raise
        return snapshots
    declared = {name for model in problem.media.values() for name in model.derived_fields(problem.dimension)}
    names = derived_names(problem, [*wanted, *sorted(missing & declared)], "--derived")
    ranks = {name: rank for own in ranks_by_medium(problem) for name, rank in own.items()}
    return [DerivingSnapshot(snapshot, names, ranks) for snapshot in snapshots] if names else snapshots
