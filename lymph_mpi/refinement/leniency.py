"""Errors that no mesh can remove, and that must not draw refinement without end. Each gets a weight from 0 to 1."""

from collections.abc import Sequence

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.refinement.spectrum import Spectrum

_CORNER = 0.1  # times the accuracy and the size of the mesh: the reach of a jump in the boundary values
_SPOILT_LAYERS = 2  # of cells around it
_CORE = 0.25  # of the reach of a point source: the size of the cells at the point
_PEAK_OF_POINT = 0.05  # of the size of the mesh


def size_of(mesh: LocalMesh) -> float:
    return float(np.ptp(mesh.catalogue.description["box"], axis=1).max())


def after_jump(spectrum: Spectrum, weights: Array, diffusion: Array | None) -> Array:
    """(owned cells,): the share of its error that diffusion leaves of a cell's, by the time that it counts.

    `diffusion` (owned cells, columns) is the diffusivity over the capacity, times the time until then.
    """
    if diffusion is None:
        return np.ones(spectrum.mesh.owned)
    cells = np.arange(spectrum.mesh.owned)
    worst = (spectrum.errors() * weights).argmax(axis=1)
    return 1 / (1 + diffusion[cells, worst] * spectrum.squared_wavenumbers(cells, weights)) ** 2


def _reaches(mesh: LocalMesh, points: Sequence[Array]) -> tuple[Array, Array]:
    """(points, owned cells): how far the centroids are, and at most any part of the cells."""
    own = slice(mesh.owned)
    distances = np.linalg.norm(mesh.centroid[own] - np.reshape(points, (-1, 1, mesh.dimension)), axis=2)
    return distances, distances + mesh.diameter[own]


def near_points(mesh: LocalMesh, points: Sequence[Array], accuracy: float) -> Array:
    """(owned cells,), for point sources. A cell within the accuracy's share of the mesh from one does not count.

    Those at the point itself count until they are far smaller than that, or they would spoil the cells beyond.
    """
    reach, diameters = accuracy * size_of(mesh), mesh.diameter[: mesh.owned]
    distances, farthest = _reaches(mesh, points)
    is_spoiling = (distances < diameters) & (diameters > _CORE * reach)
    return 1.0 - ((farthest < reach) & ~is_spoiling).any(axis=0)


def in_range(mesh: LocalMesh, points: Sequence[Array]) -> Array:
    """(owned cells,): those whose values count for the range, which a point source would make infinite."""
    return (_reaches(mesh, points)[1] > _PEAK_OF_POINT * size_of(mesh)).all(axis=0)


def at_fixed_corners(mesh: LocalMesh, missing: Array, accuracy: float) -> Array:
    """(owned cells,). Where given boundary values jump, at a point in 2D or on an edge in 3D, the error stays as large
    as the jump. So a cell that is `missing` them (owned cells,) does not count once it is very narrow in two
    directions, and neither do the cells around it, which it spoils. Collective.
    """
    cells = np.flatnonzero(missing)
    second_narrowest = 2 / np.linalg.svd(mesh.geometry.frame[cells], compute_uv=False)[:, 1]
    excused = np.zeros(mesh.owned, dtype=bool)
    excused[cells[second_narrowest < _CORNER * accuracy * size_of(mesh)]] = True
    for _ in range(_SPOILT_LAYERS if mesh.comm.any(excused.any()) else 0):
        near, pairs = mesh.with_ghosts({"excused": excused})["excused"].copy(), mesh.pairs[0]
        near[pairs[near[pairs].any(axis=1)]] = True
        excused = near[: mesh.owned]
    return 1.0 - excused
