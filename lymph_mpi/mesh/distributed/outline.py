"""Tell whether flat faces stand in for a curved boundary."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.distributed.local import LocalMesh

_MOST = 500


def on_curves(mesh: LocalMesh, sides: Array) -> Array:
    """(sides,): whether each stands in for a part of a curve. Collective.

    Its normal then differs from another's, on any rank, by about 1 to 40 degrees, and at least three normals do so.
    """
    own, places = np.unique(np.round(mesh.geometry.side_normal[sides], 2) + 0.0, axis=0, return_inverse=True)
    normals = np.unique(np.concatenate(mesh.comm.allgather(own[:_MOST])), axis=0)[:_MOST]

    def bends(some: Array) -> Array:
        gaps = np.sqrt(np.abs((some**2).sum(axis=1)[:, None] + (normals**2).sum(axis=1) - 2 * some @ normals.T))
        return ((gaps > 0.0201) & (gaps < 0.7)).any(axis=1)

    return bends(own)[places.ravel()] & (bends(normals).sum() >= 3)


def is_curved(mesh: LocalMesh, sides: Array) -> bool:
    """Whether any of the sides, on any rank, stands in for a part of a curve. Collective."""
    return mesh.comm.any(on_curves(mesh, sides).any())


def outline_error(mesh: LocalMesh) -> Array:
    """(cells,): how far the true boundary may lie outside each cell. Collective."""
    on_rim = np.bincount(mesh.side_cell[mesh.boundary_sides], minlength=mesh.count) > 0
    return 0.1 * mesh.diameter * on_rim * is_curved(mesh, mesh.boundary_sides)
