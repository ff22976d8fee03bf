"""The walls of a mesh's cells before any is split: their sides, in convex parts."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.distributed.table import SHIFT
from lymph_mpi.mesh.geometry.interface import Geometry
from lymph_mpi.mesh.polyhedron.measures import shells_of
from lymph_mpi.mesh.refinement.columns import names_from, places
from lymph_mpi.mesh.whole import next_edges
from lymph_mpi.parallel.tables import Ragged, Table, together


def _convex_sides(cells: Table) -> tuple[Ragged, Array]:
    """Facets, and the side of each."""
    corners = cells["corners"]
    if corners.values.shape[1] == 2:
        ends = np.stack([corners.values, corners.values[next_edges(corners.offsets)]], axis=1)
        return Ragged(np.full(len(ends), 2), ends.reshape(-1, 2)), np.arange(len(ends))
    loops = shells_of(cells, np.zeros((len(corners), 3))).sides
    is_dented = np.minimum.reduceat(loops.turns(), loops.offsets[:-1]) < -1e-12
    convex, dented = np.flatnonzero(~is_dented), np.flatnonzero(is_dented)
    tiles = loops[dented].tiles
    distinct = tiles.values != np.roll(tiles.values, -1, axis=1)
    numbers = together(
        Ragged(loops.sizes, loops.vertices)[convex], Ragged(distinct.sum(axis=1), tiles.values[distinct])
    )
    side = np.append(convex, np.repeat(dented, tiles.counts))
    numbers = numbers[np.argsort(side, kind="stable")]
    return Ragged(numbers.counts, corners.values[numbers.values]), np.sort(side)


def side_walls(cells: Table, geometry: Geometry, first: int) -> Table:
    """Of the cells from row `first` on, with each cell as a piece. The walls also have the row of their `neighbour`."""
    corners, side = _convex_sides(cells)
    cell, beside = geometry.side_cell[side], cells["neighbour"].values[side]
    here = names_from(first + cell, places(cells["neighbour"].counts)[side])
    there = names_from(beside, cells["twin"].values[side])
    return {
        "corners": corners,
        "normal": geometry.side_normal[side],
        "face": np.where((beside < 0) | (here < there), here, -there),
        "piece": cell,
        "extent": geometry.side_extent[side],
        "outer": beside < 0,
        "boundary": cells["boundary"].values[side],
        "anchor": geometry.side_midpoints(side),
        "shift": cells[SHIFT].values[side] if SHIFT in cells else np.zeros((len(side), geometry.dimension)),
        "neighbour": beside,
    }
