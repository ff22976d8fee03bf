"""`initial.from`: start from the state of another run, on any mesh that it covers."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.case.settings import Case
from lymph_mpi.doubts import Kind
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.coefficient import Coefficient, read_coefficient
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.output.snapshot import Snapshot, catalogue_of, piece_cuts, stored_mesh, stored_piece
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.space.field import Field
from lymph_mpi.space.known import KnownField, reach_of
from lymph_mpi.stepping.state import VELOCITY

_KEY = "initial.from"


def _opened(case: Case) -> Snapshot:
    given = case.initial_from
    if isinstance(given, Snapshot):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{_KEY} must be the output folder of a run, or one of its snapshots, in quotes.")
    path = case.base / Path(os.path.expanduser(os.fspath(given).strip()))
    if not os.path.exists(path):
        raise InputError(f"{_KEY}: {path} does not exist. Give the output folder of a run, or one of its snapshots.")
    try:
        return Snapshot(path)
    except InputError as error:
        raise InputError(f"{_KEY}: {error}") from None


def _boxes(snapshot: Snapshot, cuts: Array, mesh: LocalMesh) -> Array:
    """(pieces, 2, dimension). The ranks share the work. Collective."""
    comm, catalogue = mesh.comm, catalogue_of(snapshot)
    boxes = np.zeros((len(cuts) - 1, 2, catalogue.dimension))
    if len(boxes) == 1 or catalogue.fingerprint == mesh.catalogue.fingerprint:
        return boxes + [[-np.inf], [np.inf]]
    with comm.together():
        for number in range(comm.rank, len(boxes), comm.size):
            piece = stored_mesh(snapshot, cuts[number], cuts[number + 1])
            corners = piece.geometry.patch_corners + piece.centroid[piece.geometry.patch_cell, None]
            reach = reach_of(catalogue, piece.diameter).max()
            boxes[number] = corners.min(axis=(0, 1)) - reach, corners.max(axis=(0, 1)) + reach
    return comm.sum(boxes)


def initial_from(case: Case, discretisation: Discretisation, note: Callable[[str], None]) -> dict[str, Coefficient]:
    """What the other run has of the fields that [initial] leaves out. Each rank will read the part that it needs.

    Collective.
    """
    problem, mesh, ranks = discretisation.problem, discretisation.mesh, discretisation.space.ranks
    ranks |= {name + VELOCITY: rank for name, rank in ranks.items() if problem.model.time_derivatives == 2}
    ranks |= discretisation.local_space.ranks
    snapshot = mesh.comm.on_root(partial(_opened, case))
    wanted = [name for name in ranks if name not in problem.initial]
    taken = [name for name in wanted if name in snapshot.fields]
    if not ranks.keys() & snapshot.fields.keys():
        raise InputError(
            f"{_KEY}: {snapshot.path} has {_listed(snapshot.fields)}, but this model needs {_listed(ranks)}. "
            "Choose a run with fields of these names."
        )
    for name in taken:
        if snapshot.fields[name] != ranks[name]:
            kinds = [("a scalar", "a vector", "a tensor")[rank] for rank in (snapshot.fields[name], ranks[name])]
            raise InputError(
                f"{_KEY}: {name} is {kinds[0]} in {snapshot.path}, but {kinds[1]} here. "
                f"Choose another run, or give initial.{name}."
            )
    if not taken:
        message = f"{_KEY} has no effect, as [initial] gives all its fields, and those win. Remove them, or remove it."
        discretisation.doubts.warn(Kind.IGNORED, _KEY, message)
        return {}
    cuts = piece_cuts(snapshot)
    boxes = _boxes(snapshot, cuts, mesh)

    def load(name: str, number: int) -> Field:
        return stored_piece(snapshot, stored_mesh(snapshot, cuts[number], cuts[number + 1])).fields[name]

    formulas = {}
    for name in taken:
        origin = f"{name} of {snapshot.path}"
        known = KnownField(catalogue_of(snapshot), ranks[name], cuts, boxes, partial(load, name), origin)
        formulas[name] = read_coefficient(_KEY, known, problem.symbols, (ranks[name],), mesh.dimension)
    moment = f", its state at t = {snapshot.time:g}" if "time" in snapshot.case else ""
    missing = [name for name in wanted if name not in taken]
    note(
        f"The run takes {_listed(taken)} from {snapshot.path}{moment}."
        + (f" That has no {_listed(missing)}, for which the default holds." if missing else "")
    )
    return formulas


def _listed(names: Mapping[str, int] | list[str]) -> str:
    return ", ".join(names)
