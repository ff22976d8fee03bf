"""Errors that no mesh can remove, and that must not draw refinement without end. Each gets a weight from 0 to 1."""

from collections.abc import Sequence

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.refinement.spectrum import Spectrum

_CORNER = 0.1  # times the accuracy and the size of the mesh: the reach of a jump in the boundary values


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


def near_points(mesh: LocalMesh, points: Sequence[Array], accuracy: float) -> Array:
    """(owned cells,), for point sources. A cell within the accuracy's share of the mesh from one does not count."""
    own = slice(mesh.owned)
    weights = np.ones(mesh.owned)
    for point in points:
        farthest = np.linalg.norm(mesh.centroid[own] - point, axis=1) + mesh.diameter[own]
        weights[farthest < accuracy * size_of(mesh)] = 0
    return weights


def at_fixed_corners(mesh: LocalMesh, fixed_sides: Array, accuracy: float) -> Array:
    """(owned cells,). Where given boundary values jump, at a point in 2D or on an edge in 3D, the error stays as large
    as the jump. So a cell on the `fixed_sides` does not count once it is very narrow in two directions.
    """
    cells = np.unique(mesh.side_cell[fixed_sides])
    second_narrowest = 2 / np.linalg.svd(mesh.geometry.frame[cells], compute_uv=False)[:, 1]
    weights = np.ones(mesh.owned)
    weights[cells[second_narrowest < _CORNER * accuracy * size_of(mesh)]] = 0
    return weights
