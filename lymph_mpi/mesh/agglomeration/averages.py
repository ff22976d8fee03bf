"""The cell arrays of merged cells."""

import re

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.whole import Mesh

DIRECTION = re.compile("fibre|fiber|sheet", re.IGNORECASE)


def _mean(values: Array, parts: Array, weights: Array) -> Array:
    """Averaging the differences keeps a constant, such as a material number, exact."""
    first = values[np.unique(parts, return_index=True)[1]]
    np.add.at(first, parts, ((values - first[parts]).T * weights).T)
    return first


def holds_directions(name: str, values: Array) -> bool:
    """Vectors with such a name, or of unit length wherever they are not zero."""
    if values.shape[1:] not in ((2,), (3,)) or not np.isfinite(values).all():
        return False
    lengths = np.linalg.norm(values, axis=1)
    return bool(DIRECTION.search(name) or (np.minimum(np.abs(lengths - 1), lengths) < 1e-3).all())


def _mean_direction(values: Array, parts: Array, weights: Array, dimension: int) -> Array:
    """The main axis of the mean of v vᵀ, to which a direction's sign makes no difference."""
    plain, lengths = _mean(values, parts, weights), np.linalg.norm(values, axis=1)
    tensors = _mean((values[:, :, None] * values[:, None]).reshape(len(values), -1), parts, weights)
    axes = np.linalg.eigh(tensors.reshape(len(plain), values.shape[1], -1))[1][..., -1]
    axes *= np.where((axes * plain).sum(axis=1) < 0, -1, 1)[:, None]
    # Cells without a direction do not shorten it.
    axes *= (np.bincount(parts, weights * lengths) / np.maximum(np.bincount(parts, weights * (lengths > 0)), 1e-300))[
        :, None
    ]
    if dimension == 3:
        return axes
    # Where the signs agree, polygons keep the plain mean: the fingerprints of stored runs were made from it.
    return np.where(np.bincount(parts, (values * axes[parts]).sum(axis=1) < 0)[:, None] > 0, axes, plain)


def mean_by_part(values: Array, measures: Array, parts: Array, directions: bool, dimension: int) -> Array:
    """Each fine cell weighs with its measure."""
    weights = measures / np.bincount(parts, measures)[parts]
    return _mean_direction(values, parts, weights, dimension) if directions else _mean(values, parts, weights)


def averaged(mesh: Mesh, measures: Array, parts: Array) -> dict[str, Array]:
    return {
        name: mean_by_part(values, measures, parts, holds_directions(name, values), mesh.dimension)
        for name, values in mesh.cell_arrays.items()
    }
