"""Agglomerates keep their fine cells as members, and regain the detail of their arrays when they split."""

import numpy as np

from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.mesh.agglomeration.averages import holds_directions, mean_by_part
from lymph_mpi.mesh.distributed.table import ARRAY, FIT, FIT_ORIGIN, tabulate
from lymph_mpi.mesh.geometry.registry import GEOMETRIES
from lymph_mpi.mesh.periodic import with_periodic_axes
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
    # The sides of an image's mesh are joined after agglomeration, and the walls come from the fine cells.
    fine = with_periodic_axes(fine, [COORDINATES[k] for k in mesh.periodic_axes if k not in fine.periodic_axes])
    catalogue, cells = tabulate(fine)
    cells = GEOMETRIES[mesh.dimension].completed(cells)
    row = np.argsort(table["number"])[parts[cells["number"]]]
    walls = side_walls(cells, GEOMETRIES[mesh.dimension](cells), 0)
    walls["neighbour"] = np.where(walls["outer"], -1, row[walls["neighbour"]])
    pieces, order = Pieces.gathered(walls, row)
    members = {name: cells[name][order] for name in cells if name.startswith((ARRAY, FIT))}
    members |= {"measure": cells["measure"][order], "centroid": cells["centroid"][order]}
    for number, shape in enumerate(catalogue.point_arrays.values()):
        members[f"{FIT}{number}"] = members[f"{FIT}{number}"].reshape(-1, *shape)
    # Whether an array holds directions depends on all its rows, so that is decided here and travels with the cells.
    directions = [holds_directions(name, values) for name, values in fine.cell_arrays.items()]
    columns = {"directions": np.tile(np.array([*directions, False]), (mesh.cell_count, 1))}
    return columns | pieces.columns() | _nested_members(members, pieces)


def _point_fits(parents: Table, members: Table, pieces: Pieces) -> Table:
    """With as many terms as the agglomerates have."""
    fits = PointFits(members[FIT_ORIGIN], {n: members[n] for n in members if n.startswith(FIT) and n != FIT_ORIGIN})
    points = pieces.apart().points[0]
    corners = Ragged(points.counts, np.arange(len(points.values)))
    merged = fit_parts(fits, points.values, corners, members["measure"], pieces.cell)
    alone = pieces.piece_counts == 1
    merged.origins[alone] = fits.origins[alone[pieces.cell]]
    columns = {FIT_ORIGIN: merged.origins}
    for name, fine in fits.coefficients.items():
        terms = np.zeros((len(alone), 2**pieces.dimension, fine.shape[2]))
        terms[~alone, : merged.coefficients[name].shape[1]] = merged.coefficients[name][~alone]
        terms[alone, : fine.shape[1]] = fine[alone[pieces.cell]]
        columns[name] = terms.reshape(len(alone), -1)[:, : parents[name].shape[1]]
    return columns


def member_columns(parents: Table, members: Table, pieces: Pieces) -> Table:
    """The members and arrays of new groups of fine cells, with one row of `parents` for each group."""
    columns = _nested_members(members, pieces)
    for number, is_direction in enumerate(parents["directions"][0, :-1]):
        name = f"{ARRAY}{number}"
        columns[name] = mean_by_part(members[name], members["measure"], pieces.cell, is_direction, pieces.dimension)
    if FIT_ORIGIN in members:
        columns |= _point_fits(parents, members, pieces)
    return columns
