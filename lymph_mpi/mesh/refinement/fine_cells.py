"""Agglomerates keep their fine cells as members, and regain the detail of their arrays when they split."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.agglomeration.averages import holds_directions, mean_by_part
from lymph_mpi.mesh.distributed.table import ARRAY, FIT, FIT_ORIGIN, tabulate
from lymph_mpi.mesh.geometry.registry import GEOMETRIES
from lymph_mpi.mesh.point_fits import PointFits, fit_parts
from lymph_mpi.mesh.refinement.columns import FINE, nested
from lymph_mpi.mesh.refinement.pieces import Pieces
from lymph_mpi.mesh.refinement.walls import side_walls
from lymph_mpi.mesh.whole import Mesh
from lymph_mpi.parallel.tables import Ragged, Table, take


def _nested_members(members: Table, pieces: Pieces) -> Table:
    """A cell that is one fine cell has no members."""
    counts = pieces.piece_counts * (pieces.piece_counts > 1)
    return nested(FINE, take(members, np.flatnonzero(counts[pieces.cell])), counts)


def fine_columns(mesh: Mesh, table: Table) -> Table:
    """For the table of a whole mesh of agglomerates: their members, and the walls of those. Else nothing."""
    if mesh.fine_cells is None:
        return {}
    fine, parts = mesh.fine_cells
    cells = GEOMETRIES[mesh.dimension].completed(tabulate(fine)[1])
    row = np.argsort(table["number"])[parts[cells["number"]]]
    walls = side_walls(cells, GEOMETRIES[mesh.dimension](cells), 0)
    walls["neighbour"] = np.where(walls["outer"], -1, row[walls["neighbour"]])
    pieces, order = Pieces.gathered(walls, row)
    members = {name: cells[name][order] for name in cells if name.startswith((ARRAY, FIT))}
    members |= {"measure": cells["measure"][order], "centroid": cells["centroid"][order]}
    # Only the whole array can tell.
    directions = [holds_directions(name, values) for name, values in fine.cell_arrays.items()]
    columns = {"directions": np.tile(np.array([*directions, False]), (mesh.cell_count, 1))}
    return columns | pieces.columns() | _nested_members(members, pieces)


def _point_fits(members: Table, pieces: Pieces, terms: int) -> Table:
    names = [name for name in members if name.startswith(FIT) and name != FIT_ORIGIN]
    fits = PointFits(members[FIT_ORIGIN], {name: members[name].reshape(len(pieces.cell), terms, -1) for name in names})
    points = pieces.apart().points[0]
    corners = Ragged(points.counts, np.arange(len(points.values)))
    merged = fit_parts(fits, points.values, corners, members["measure"], pieces.cell)
    columns = {FIT_ORIGIN: merged.origins}
    for name in names:
        columns[name] = np.zeros((len(merged.origins), *fits.coefficients[name].shape[1:]))
        columns[name][:, : merged.coefficients[name].shape[1]] = merged.coefficients[name]
        columns[name] = columns[name].reshape(len(merged.origins), -1)
    alone = pieces.piece_counts == 1
    for name, values in columns.items():
        values[alone] = members[name][alone[pieces.cell]]
    return columns


def member_columns(parents: Table, members: Table, pieces: Pieces) -> Table:
    """The members and arrays of new groups of fine cells, with one row of `parents` for each group."""
    columns = _nested_members(members, pieces)
    for number, is_direction in enumerate(parents["directions"][0, :-1]):
        name = f"{ARRAY}{number}"
        columns[name] = mean_by_part(members[name], members["measure"], pieces.cell, is_direction, pieces.dimension)
    if FIT_ORIGIN in members:
        columns |= _point_fits(members, pieces, 2**pieces.dimension)
    return columns
