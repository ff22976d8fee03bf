"""Warn when `where`, which takes whole cells or faces, has chosen much more or less than it describes."""

import numpy as np

from lymph_mpi.checks.places import name_of
from lymph_mpi.data.pieces import Piece
from lymph_mpi.data.subdivision import subdivisions
from lymph_mpi.doubts import Kind
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.graph import apply, substitute, variable
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.problem.entries import Entry

# A total load is wrong by the whole misfit. A held value or a material matters less than in proportion.
_WITH_A_LOAD, _OTHERWISE = 0.05, 0.2


def check_selections(discretisation: Discretisation) -> None:
    """Collective."""
    problem = discretisation.problem
    loads = {key for medium in problem.media.values() for key, parameter in medium.parameters.items() if parameter.load}
    held = {kind for medium in problem.media.values() for kind, own in medium.conditions.items() if own.essential}
    for entry in problem.materials:
        _check(discretisation, entry, False, bool(loads & entry.given.keys()))
    for entry in problem.boundaries:
        _check(discretisation, entry, True, entry.given["kind"] not in held and "value" in entry.given)


def _check(discretisation: Discretisation, entry: Entry, on_faces: bool, loaded: bool) -> None:
    mesh, comm, geometry = discretisation.mesh, discretisation.comm, discretisation.mesh.geometry
    if entry.where is None or entry.where.names.isdisjoint(COORDINATES):
        return
    sides = mesh.boundary_sides
    if on_faces:
        cells, points, codes = (
            mesh.side_cell[sides],
            mesh.side_anchors(sides),
            mesh.cells["boundary"].values[sides],
        )
    else:
        cells, points, codes = (
            np.arange(mesh.owned),
            mesh.cell_anchors[: mesh.owned],
            mesh.cells["region"][: mesh.owned],
        )
    with comm.together():
        chosen = entry.selects(mesh, cells, points, codes)
        places = np.flatnonzero(Entry("", entry.codes, None, {}).selects(mesh, cells, points, codes))
    # Rounded, so that a test such as x <= 0 gives one answer on all of a face that lies in x = 0.
    digits = 10.0 ** (11 - np.ceil(np.log10(np.abs(mesh.catalogue.description["box"]).max())))
    rounded = {axis: apply("round", variable(axis) * digits) / digits for axis in COORDINATES}
    test = Coefficient(entry.name, (), (apply("!=", substitute(entry.where.entries[0], rounded), 0),), on_faces)
    pieces = [Piece(entry.name, test, places, on_faces)] if len(places) else []
    (subdivision,) = subdivisions(discretisation.assembler.batcher, pieces, [0.0])
    described = subdivision.sizes[entry.name][0]
    taken = comm.sum(float((geometry.side_measure[sides] if on_faces else mesh.measure[cells])[chosen].sum()))
    if described and abs(taken - described) > (_WITH_A_LOAD if loaded else _OTHERWISE) * described:
        things = "faces" if on_faces else "cells"
        near = f", such as near {name_of(points[chosen][0])}" if chosen.any() else ""
        message = (
            f"{entry.name}.where takes whole {things}{near}: {taken / described:.3g} times as much as it describes. "
            f"Use a mesh that follows its outline{', or put where(test, a, b) into the formula' * loaded}."
        )
        discretisation.doubts.warn(Kind.UNRESOLVED, entry.name, message if near or not taken else None)
