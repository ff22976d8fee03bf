"""The names that an image gives to formulas. Vectors and tensors are turned into the mesh's axes."""

import math

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.graph import ZERO, Expression
from lymph_mpi.expressions.sampling import component, sampled
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.images.grid import Grid
from lymph_mpi.images.image import Image, ImageSampler
from lymph_mpi.images.source import Source

CONVENTIONS = ("nifti", "fsl")
TRIANGLES = {"nifti": [[0, 1, 3], [1, 2, 4], [3, 4, 5]], "fsl": [[0, 1, 2], [1, 3, 4], [2, 4, 5]]}
_SAMPLES = 10_000


def layout(source: Source, convention: str) -> Array | None:
    """Which component each entry of a vector or a matrix is. Anything else is a mere series, and has None."""
    count = math.prod(source.components)
    if count == 6:
        return np.array(TRIANGLES[convention])
    if count == 3 and source.is_symmetric:
        return np.array(TRIANGLES["nifti"])[:2, :2]
    if count == 9 or source.components == (2, 2):
        return np.arange(count).reshape(math.isqrt(count), -1)
    return np.arange(count) if count in (2, 3) else None


def better_convention(tensors: Array, convention: str) -> str | None:
    """Of six components (voxels, 6): the other convention, if it makes most of them positive and this one does not."""
    some = tensors[:: len(tensors) // _SAMPLES + 1].astype(float)
    some = some[np.isfinite(some).all(axis=1) & some.any(axis=1)]
    positive = {word: (np.linalg.eigvalsh(some[:, places])[:, 0] > 0).sum() for word, places in TRIANGLES.items()}
    best = max(positive, key=positive.__getitem__)
    return best if positive[best] > len(some) / 2 > positive[convention] else None


def _fsl_axes(grid: Grid) -> Array:
    """(3, 3): the directions of the voxel axes, of which FSL mirrors the first unless they are left-handed."""
    if len(grid.axes) < 3 or not grid.spacing.all():
        raise InputError('convention = "fsl" needs an image with three axes. Remove it.')
    axes = grid.steps / grid.spacing
    if np.linalg.det(axes) > 0:
        axes[:, 0] *= -1
    left, _, right = np.linalg.svd(axes)  # the nearest that are at right angles
    return left @ right


def _turned(frame: Array, entries: Array) -> Array:
    """The product of numbers (m, n) and formulas (n, ...), without the terms that are only round-off."""
    rows = [
        sum((float(f) * e for f, e in zip(row, entries, strict=True) if abs(f) > 1e-12), ZERO * entries[0])
        for row in frame
    ]
    return np.array(rows, dtype=object)


def image_symbols(name: str, image: Image, is_nearest: bool, convention: str, dimension: int) -> dict[str, Expression]:
    """`name` for a scalar, and else `name[k]`. A vector also has `name_x`, and a tensor `name_xy`."""
    grid = image.grid(dimension)
    whole = sampled(ImageSampler(image, grid, is_nearest), grid.axes)
    count = math.prod(image.source.components)
    if count == 1:
        return {name: whole}
    stored = np.array([component(whole, k) for k in range(count)], dtype=object)
    symbols = {f"{name}[{k}]": entry for k, entry in enumerate(stored)}
    places = layout(image.source, convention)
    if places is None or len(places) < dimension:
        return symbols
    frame = np.eye(dimension, len(places))
    if len(places) == 3:
        frame = frame if grid.plane is None else grid.plane
        frame = frame @ _fsl_axes(image.source.grid) if convention == "fsl" else frame
    entries = _turned(frame, stored[places])
    if places.ndim == 1:
        for k, entry in enumerate(entries):
            symbols[f"{name}[{k}]"] = symbols[f"{name}_{COORDINATES[k]}"] = entry
        return symbols
    entries = _turned(frame, entries.T).T
    is_symmetric = (places == places.T).all()
    for i, j in np.ndindex(entries.shape):
        symbols[f"{name}_{COORDINATES[i]}{COORDINATES[j]}"] = entries[j, i] if is_symmetric and i > j else entries[i, j]
    return symbols
