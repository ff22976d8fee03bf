"""The labels that a formula in images gives to a lattice of voxels."""

import math

import numpy as np

from lymph_mpi.arrays import Array, chunks
from lymph_mpi.errors import InputError, name_point
from lymph_mpi.expressions.evaluation import evaluate
from lymph_mpi.expressions.graph import Expression
from lymph_mpi.expressions.sampling import as_labels
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.images.grid import Grid
from lymph_mpi.mesh.voxels.lattice import Lattice

_POINTS_AT_ONCE = 100_000
_BYTES_PER_VOXEL = 60  # at the peak of meshing, for those outside the mesh too
_LARGEST_LABEL = 2**31 - 1


def lattice_on(grid: Grid, voxel: float | None, memory: float) -> Lattice:
    """The voxels of the grid, or others of this size along its axes. The last layer ends where the grid does."""
    axes = np.flatnonzero(np.array(grid.shape) > 1)
    own = []
    for axis in axes:
        centres = np.arange(grid.shape[axis], dtype=float) if grid.knots is None else grid.knots[axis]
        centres = np.pad(centres, 1, mode="reflect", reflect_type="odd") * grid.spacing[axis]
        own.append((centres[:-1] + centres[1:]) / 2)
    counts = [len(planes) - 1 if voxel is None else max(np.rint(np.ptp(planes) / voxel), 1) for planes in own]
    if (needed := math.prod(counts) * _BYTES_PER_VOXEL) > memory:
        raise InputError(
            f"{math.prod(counts):.3g} voxels need about {needed / 1e9:.3g} GB to become a mesh, and there are "
            f"{memory / 1e9:.3g} GB. Give a larger mesh.voxel, in the units of the image."
        )
    if voxel is not None:
        own = [np.append(p[0] + voxel * np.arange(count), p[-1]) for p, count in zip(own, counts, strict=True)]
    return Lattice(grid.origin, grid.steps[:, axes] / grid.spacing[axes], tuple(own))


def labels_on(lattice: Lattice, formula: Expression, grid: Grid) -> Array:
    """The rounded formula in each voxel; 0 where it is not a number.

    A voxel that holds several of the grid's takes the label that most of those have. Its centre decides a tie.
    """
    formula = as_labels(formula)
    spacing = grid.spacing[np.array(grid.shape) > 1]
    widths = [np.diff(planes) for planes in lattice.planes]
    counts = [max(round(float(np.median(own) / step)), 1) for own, step in zip(widths, spacing, strict=True)]
    shares = np.array([[(k + 0.5) / n for k, n in zip(index, counts, strict=True)] for index in np.ndindex(*counts)])
    votes = np.ones(len(shares))
    if any(count % 2 == 0 for count in counts):
        shares = np.vstack([shares, np.full(len(counts), 0.5)])
        votes = np.append(votes, 0.5)
    labels = np.empty(math.prod(lattice.shape), dtype=np.int32)
    at_once = max(_POINTS_AT_ONCE // len(shares), 1)
    for start in range(0, len(labels), at_once):
        voxels = np.unravel_index(np.arange(start, min(start + at_once, len(labels))), lattice.shape)
        along = [
            planes[index, None] + own[index, None] * share
            for planes, own, index, share in zip(lattice.planes, widths, voxels, shares.T, strict=True)
        ]
        points = lattice.origin[:, None] + lattice.directions @ np.reshape(along, (len(along), -1))
        labels[start : start + at_once] = _most_voted(_rounded(formula, points).reshape(-1, len(shares)), votes)
    return labels.reshape(lattice.shape)


def _rounded(formula: Expression, points: Array) -> Array:
    [values] = evaluate((formula,), dict(zip(COORDINATES, points, strict=False)).__getitem__)
    values = np.floor(np.broadcast_to(values, points.shape[1]) + 0.5)
    values[np.isnan(values)] = 0
    for k in np.flatnonzero((values < 0) | (values > _LARGEST_LABEL))[:1]:
        place = name_point(points[:, k], 6)
        raise InputError(
            f"mesh.image is {values[k]:g} at {place}. It must give 0 outside the mesh and a region's number inside, "
            'as a test such as "NAME > 0.5" does.'
        )
    return values.astype(np.int32)


def _most_voted(labels: Array, votes: Array) -> Array:
    """(voxels, samples) -> (voxels,)."""
    winners = labels[:, -1].copy()
    mixed = np.flatnonzero((labels != winners[:, None]).any(axis=1))
    for rows in chunks(mixed, 10 * _POINTS_AT_ONCE // len(votes) ** 2):
        support = (labels[rows, :, None] == labels[rows, None, :]) @ votes
        winners[rows] = labels[rows, support.argmax(axis=1)]
    return winners
