"""A partition is a set of cuts in the curve order: rank r owns the rows `cuts[r]` to `cuts[r + 1]`."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.geometry.interface import Geometry
from lymph_mpi.parallel.communicator import Communicator

_PER_BLOCK = 150  # what a block of a polyhedron costs whatever its size, in the units of `cell_costs`


def cell_costs(unknowns: Array) -> Array:
    """The time that a cell takes in a step: its blocks and basis tables, the data at its points, and a fixed part."""
    return unknowns * (unknowns + 12) + 40


def owned_costs(geometry: Geometry, unknowns: Array) -> Array:
    """(owned cells,), from their unknowns. The cost of a polyhedron also depends on its neighbours and points."""
    if geometry.dimension == 2:
        return cell_costs(unknowns)
    blocks, patches = 1 + geometry.neighbour_counts[: len(unknowns)], geometry.patch_counts[: len(unknowns)]
    tiles = np.diff(geometry.tile_offsets[geometry.side_offsets[: len(unknowns) + 1]])
    # A step visits a few points for each unknown. All those of the patches and tiles are needed far less often.
    points = np.minimum(patches, 2) + (patches + tiles) / 20
    return (unknowns * (unknowns * blocks / 7 + (unknowns + 4) * points)).astype(np.int64) + _PER_BLOCK * blocks


def even_cuts(cells: int, parts: int) -> Array:
    return -(-np.arange(parts + 1) * cells // parts)


def balanced_cuts(comm: Communicator, costs: Array, parts: int) -> Array:
    """Cuts that share out the integer costs (owned cells,) by a prefix sum. Collective."""
    totals = comm.allgather(int(costs.sum()))
    middles = sum(totals[: comm.rank]) + np.cumsum(costs) - costs / 2
    return comm.sum(np.searchsorted(middles, np.arange(parts + 1) * (sum(totals) / parts), side="right"))


def imbalance(comm: Communicator, costs: Array) -> float:
    """The largest cost of a rank over the mean. Collective."""
    totals = comm.allgather(int(costs.sum()))
    return max(totals) * comm.size / sum(totals)
