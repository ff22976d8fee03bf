"""Convex facets, many at once: segments in the plane, and planar polygons in space.

A facet is a row of a ragged column of corners. Its cell lies to the left of a segment, and sees a polygon clockwise.
"""

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.mesh.polyhedron.clipping import clip_plan
from lymph_mpi.mesh.polyhedron.loops import Loops
from lymph_mpi.mesh.polyhedron.vectors import cross, plane_axes, unit
from lymph_mpi.mesh.refinement.columns import owners, places
from lymph_mpi.mesh.whole import next_edges
from lymph_mpi.parallel.tables import Ragged, together


def dot(a: Array, b: Array) -> Array:
    """Term by term, so that the result has the same bits in any batch."""
    total = a[..., 0] * b[..., 0]
    for axis in range(1, a.shape[-1]):
        total += a[..., axis] * b[..., axis]
    return total


def length(a: Array) -> Array:
    return np.sqrt(dot(a, a))


def first_corners(facets: Ragged) -> Array:
    return facets.values[facets.offsets[:-1]]


def area_vectors(facets: Ragged) -> Array:
    """(facets, dimension): the measure times the outward normal."""
    if facets.values.shape[1] == 2:
        return (facets.values[1::2] - facets.values[::2])[:, ::-1] * [1, -1]
    return np.ascontiguousarray(Loops.of_corners(facets).area_vectors)


def boxes(facets: Ragged) -> tuple[Array, Array]:
    starts = facets.offsets[:-1]
    return np.minimum.reduceat(facets.values, starts), np.maximum.reduceat(facets.values, starts)


def round_off(places: Array) -> Array:
    """(n,): how far points near these places (n, dimension) may be off after a few cuts."""
    return 32 * np.finfo(float).eps * np.abs(places).max(axis=1, initial=0)


def turned(facets: Ragged, turn: Array) -> Ragged:
    """With the facets facing the other way where `turn` (facets,) holds."""
    row = owners(facets.counts)
    place = places(facets.counts)
    place = np.where(turn[row], facets.counts[row] - 1 - place, place)
    return Ragged(facets.counts, facets.values[facets.offsets[row] + place])


def shifted(facets: Ragged, shifts: Array) -> Ragged:
    return Ragged(facets.counts, facets.values + np.repeat(shifts, facets.counts, axis=0))


def tiles(facets: Ragged) -> Ragged:
    """For each facet, segments (k, 2, 2) or quadrilaterals (k, 4, 3) that cover it."""
    if facets.values.shape[1] == 2:
        return Ragged(np.ones(len(facets), dtype=np.int64), facets.values.reshape(-1, 2, 2))
    numbers = Loops.of_corners(facets).convex_tiles()
    return Ragged(numbers.counts, facets.values[numbers.values])


def below(facets: Ragged, heights: Array) -> tuple[Array, Ragged, Array]:
    """The facets that reach below zero by the heights of their corners, those parts, and their corners at zero."""
    if facets.values.shape[1] == 2:
        kept = np.flatnonzero(heights.reshape(-1, 2).min(axis=1) < 0)
        sizes = np.full(len(kept), 2)
        start = (2 * kept[:, None] + np.arange(2)).ravel()
        end = np.where(heights[start] > 0, start ^ 1, start)
    else:
        kept, sizes, start, end, _ = clip_plan(facets.offsets, heights)
    # From the same end for both facets on an edge and for both halves, so that all get the very same point.
    forward = facets.values[start] < facets.values[end]
    forward = np.take_along_axis(forward, (facets.values[start] != facets.values[end]).argmax(axis=1)[:, None], 1)[:, 0]
    near = np.where(forward, start, end)
    far = np.where(forward, end, start)
    crosses = start != end
    fraction = crosses * heights[near] / np.where(crosses, heights[near] - heights[far], 1)
    corners = facets.values[near] + fraction[:, None] * (facets.values[far] - facets.values[near])
    return kept, Ragged(sizes, corners), crosses | (heights[start] == 0)


def common(facets: Ragged, others: Ragged, normals: Array) -> tuple[Array, Ragged]:
    """Row by row, for facets in one plane: the rows in which they overlap, and those parts of the first.

    `normals` (rows, dimension) are those of the `others`.
    """
    low, high = boxes(facets)
    other_low, other_high = boxes(others)
    size = np.minimum(length(high - low), length(other_high - other_low))
    tolerance = 1e-11 * size + round_off(np.hstack([low, high, other_low, other_high]))
    # A generous margin, because faces may be a little warped.
    rows = np.flatnonzero(np.maximum(low - other_high, other_low - high).max(axis=1, initial=-np.inf) < 1e-3 * size)
    parts = facets[rows]
    edges = others.values[next_edges(others.offsets)] - others.values
    outward = -edges if low.shape[1] == 2 else cross(edges, np.repeat(normals, others.counts, axis=0))
    lengths = length(edges)
    long_enough = lengths > np.repeat(10 * tolerance, others.counts)
    outward = outward * (long_enough / np.maximum(lengths, 1e-300))[:, None]
    for edge in range(others.counts.max(initial=0)):
        corner = np.repeat(others.offsets[rows] + np.minimum(edge, others.counts[rows] - 1), parts.counts)
        heights = dot(parts.values - others.values[corner], outward[corner])
        heights[np.abs(heights) <= np.repeat(tolerance[rows], parts.counts)] = 0
        crossed = np.maximum.reduceat(heights, parts.offsets[:-1]) > 0
        if crossed.any():
            kept, cut, _ = below(parts[np.flatnonzero(crossed)], heights[np.repeat(crossed, parts.counts)])
            rows = np.append(rows[~crossed], rows[crossed][kept])
            parts = together(parts[np.flatnonzero(~crossed)], cut)
    real = np.flatnonzero(length(area_vectors(parts)) > tolerance[rows] * size[rows] ** (low.shape[1] - 2))
    real = real[np.argsort(rows[real])]
    return rows[real], parts[real]


def convex_rings(points: Ragged, tolerance: Array) -> Ragged:
    """Of rows of points in the plane: the positions in `points.values` of their hulls' corners, counter-clockwise.

    Points within `tolerance` (rows,) of an edge are no corners. A row that has no area gets fewer than three.
    """
    row = owners(points.counts)
    spokes = points.values - first_corners(points)[row]
    spokes -= (np.add.reduceat(spokes, points.offsets[:-1]) / points.counts[:, None])[row]
    # The seam lies askew, where no corner of a regular shape is.
    order = np.lexsort(((np.arctan2(spokes[:, 1], spokes[:, 0]) + 0.1234) % (2 * np.pi), row))
    repeated = (spokes[order[1:]] == spokes[order[:-1]]).all(axis=1) & (row[1:] == row[:-1])
    order = np.delete(order, 1 + np.flatnonzero(repeated))
    while True:
        counts = np.bincount(row[order], minlength=len(points))
        offsets = offsets_of(counts)
        following = next_edges(offsets)
        previous = np.empty_like(following)
        previous[following] = np.arange(len(order))
        here = spokes[order]
        chord = here[following] - here[previous]
        arm = here - here[previous]
        bulge = arm[:, 0] * chord[:, 1] - arm[:, 1] * chord[:, 0]
        flat = (bulge <= tolerance[row[order]] * length(chord)) & (counts[row[order]] > 2)
        # Never two neighbours at once: each may be flat only because of the other.
        opens_row = previous >= np.arange(len(order))
        closes_row = following <= np.arange(len(order))
        dropped = flat & (opens_row | ~flat[previous]) & ~(closes_row & flat[following])
        if not dropped.any():
            return Ragged(counts, order)
        order = order[~dropped]


def hulls(points: Ragged, normals: Array, tolerance: Array) -> tuple[Array, Ragged]:
    """For rows of points in planes with these unit normals: the rows that span a facet, and those facets."""
    row = owners(points.counts)
    spokes = points.values - first_corners(points)[row]
    if normals.shape[1] == 2:
        along = dot(spokes, (normals[:, ::-1] * [-1, 1])[row])
        order = np.lexsort((along, row))
        ends = np.stack([order[points.offsets[:-1]], order[points.offsets[1:] - 1]], axis=1)
        rows = np.flatnonzero(along[ends[:, 1]] - along[ends[:, 0]] > tolerance)
        return rows, Ragged(np.full(len(rows), 2), points.values[ends[rows].ravel()])
    axes = plane_axes(unit(normals))[row]
    flat = np.stack([dot(spokes, axes[..., 0]), dot(spokes, axes[..., 1])], axis=1)
    rings = convex_rings(Ragged(points.counts, flat), tolerance)
    rows = np.flatnonzero(rings.counts >= 3)
    return rows, Ragged(rings.counts[rows], points.values[rings[rows].values])
