"""Warn when a coefficient changes within cells more sharply than they can follow, as at a layer that cuts them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.assembly.batcher import Batcher
from lymph_mpi.checks.places import name_of
from lymph_mpi.data.pieces import Piece
from lymph_mpi.data.subdivision import subdivisions, totals_by_label
from lymph_mpi.doubts import Kind
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.graph import apply, postorder
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.space.store import sum_by

_MATTERS = 0.1  # of the integral of the coefficient, or of its reciprocal
_GENTLE = {"constant", "variable", "add", "subtract", "multiply", "power", "sqrt", "sin", "cos"}


def _suspects(discretisation: Discretisation) -> Iterator[tuple[Piece, bool]]:
    """The parts of coefficients that are constant in time and may be sharp, and whether each is a conductivity."""
    materials, problem = discretisation.binding.materials, discretisation.problem
    for number, cells in groups(materials.of_cell[: discretisation.mesh.owned]):
        table = materials.tables[number]
        model = problem.media[table["medium"]]
        for key, parameter in model.parameters.items():
            if parameter.load or parameter.rank == 1 or not isinstance(value := table.get(key), Coefficient):
                continue
            whole = np.trace(value.formulas) if value.shape else value.entries[0]
            conducts = parameter.rank == 2 or (model.time_derivatives == 2 and parameter.valid == "positive")
            for k, part in enumerate(node for node in postorder([whole], lambda n: n.changes) if not node.changes):
                if part.names & set(COORDINATES) and any(node.op not in _GENTLE for node in postorder([part])):
                    piece = Piece(f"{value.name} {k}", Coefficient.of(value.name, part), cells)
                    yield piece, conducts and part is whole


def _seen(batcher: Batcher, piece: Piece, cells: Array, floor: float | None) -> Array:
    """(cells,): the integral by the usual rule or, given a floor, the resistance that its gradients can offer."""
    space, seen = batcher.space, np.zeros(len(cells))
    for degree, rows in groups(space.degrees[cells]):
        places, corners = piece.shapes(batcher, cells[rows])
        points, weights = rule = piece.rule(batcher, corners, degree + 1 + batcher.method.extra_points)
        values, owners = piece.values(piece.at(batcher, places, rule), 0.0)[0], np.searchsorted(cells[rows], places)
        if floor is None:
            seen[rows] = np.bincount(owners, (values * weights).sum(axis=1))
            continue
        table = space.basis.values(places, points, degree - 1, np.sqrt(weights * (np.abs(values) + floor)))
        gram = sum_by(owners, len(rows), table.transpose(0, 2, 1) @ table)
        seen[rows] = space.mesh.measure[cells[rows]] * np.linalg.pinv(gram, hermitian=True)[:, 0, 0]
    return seen


def _judge(discretisation: Discretisation, pairs: list[tuple[Piece, float | None]]) -> dict[str, Array]:
    """Warn of each piece that the cells miss too much of, or of its reciprocal if it comes with a floor.

    Returns the integrals of their sizes by label.
    """
    batcher, comm, mesh = discretisation.assembler.batcher, discretisation.comm, discretisation.mesh
    pieces = [
        replace(piece, data=piece.data.map(lambda c: 1 / (apply("abs", c) + floor))) if floor else piece  # noqa: B023
        for piece, floor in pairs
    ]
    (subdivision,) = subdivisions(batcher, pieces, [0.0])
    misses, places = [], {}
    with comm.together():
        for (piece, floor), cut, parts in zip(pairs, subdivision.cut, subdivision.parts, strict=True):
            if len(cut):
                miss = np.bincount(parts.places, parts.integral[:, 0])[cut] - _seen(batcher, piece, cut, floor)
                misses.append((piece.label, [miss.sum()]))
                places[piece.label] = name_of(mesh.centroid[cut[np.abs(miss).argmax()]])
    for label, miss in sorted(totals_by_label(comm, misses).items()):
        if abs(miss) > _MATTERS * subdivision.sizes[label]:
            name = label.rpartition(" ")[0]
            message = (
                f"{name} changes within cells more sharply than they can follow, as near {places.get(label)}. Use a "
                "mesh that follows the change, or a finer one. A narrow gain or loss can be given as a source."
            )
            discretisation.doubts.warn(Kind.UNRESOLVED, name, message if label in places else None)
    return subdivision.sizes


def check_sharp_coefficients(discretisation: Discretisation) -> None:
    """Collective."""
    suspects, mesh = list(_suspects(discretisation)), discretisation.mesh
    if not mesh.comm.any(suspects):
        return
    sizes, measure = (
        _judge(discretisation, [(p, None) for p, _ in suspects]),
        mesh.comm.sum(mesh.measure[: mesh.owned].sum()),
    )
    floors = {label: 1e-9 * float(size[0]) / measure for label, size in sizes.items()}
    _judge(discretisation, [(p, floors[p.label]) for p, conducts in suspects if conducts and floors[p.label]])
