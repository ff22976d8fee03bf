"""Cut many convex polygons by planes at once."""

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.mesh.polyhedron.vectors import dot, plane_axes, sums
from lymph_mpi.mesh.whole import next_edges
from lymph_mpi.parallel.tables import Ragged


def clip_plan(offsets: Array, heights: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The parts of polygons where the `heights` of their corners are negative.

    Returns the polygons that have such a part and their new sizes. Each new corner lies between two old ones, which
    follow, at the fraction that comes last.
    """
    following = next_edges(offsets)
    survives = np.minimum.reduceat(heights, offsets[:-1]) < 0
    emitted = np.stack([heights <= 0, np.sign(heights) * np.sign(heights[following]) < 0], axis=1)
    emitted &= np.repeat(survives, np.diff(offsets))[:, None]
    start, crosses = np.nonzero(emitted)
    end = np.where(crosses, following[start], start)
    fraction = crosses * heights[start] / np.where(crosses, heights[start] - heights[end], 1)
    kept = np.flatnonzero(survives)
    return kept, np.diff(np.searchsorted(start, offsets))[kept], start, end, fraction


def heights_over(polygons: Ragged, origins: Array, normals: Array, tolerance: Array) -> Array:
    """Of each corner over its polygon's plane (polygons, 3); zero within the tolerance (polygons,)."""
    owner = np.repeat(np.arange(len(polygons)), polygons.counts)
    heights = dot(polygons.values - origins[owner], normals[owner])
    return heights * (np.abs(heights) > tolerance[owner])


def clipped(polygons: Ragged, heights: Array) -> tuple[Array, Ragged, Array]:
    """For corners by their coordinates: which polygons have a part below, those parts, and their corners at zero."""
    kept, sizes, start, end, fraction = clip_plan(polygons.offsets, heights)
    first = polygons.values[start]
    parts = Ragged(sizes, first + fraction[:, None] * (polygons.values[end] - first))
    return kept, parts, (start != end) | (heights[start] == 0)


def around(owners: Array, places: Array, normals: Array) -> tuple[Array, Array, Array]:
    """Make convex polygons of corners (n, 3) in any order, counter-clockwise about the normals (all owners, 3).

    Returns the owners with at least three corners, how many each has, and the order of those corners.
    """
    sizes = np.bincount(owners, minlength=len(normals))
    order = np.flatnonzero(sizes[owners] >= 3)
    order, present = order[np.argsort(owners[order], kind="stable")], np.flatnonzero(sizes >= 3)
    sizes = sizes[present]
    row = np.repeat(np.arange(len(present)), sizes)
    spokes = places[order] - (sums(places[order], offsets_of(sizes)) / sizes[:, None])[row]
    axes = plane_axes(normals[present])[row]
    angles = np.arctan2(dot(spokes, axes[..., 1]), dot(spokes, axes[..., 0]))
    return present, sizes, order[np.lexsort((angles, row))]
