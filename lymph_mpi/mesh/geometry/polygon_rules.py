"""Points and weights on the patches and edges of polygons, and on their parts that lie in a disc."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.legendre import gauss
from lymph_mpi.mesh.geometry.multilinear import square_rule
from lymph_mpi.mesh.polygon.triangulation import cross


def patch_rule(corners: Array, count: int) -> tuple[Array, Array]:
    """(patches, 4, 2) -> points (2, patches, count²) and weights, exact to degree 2 count - 2."""
    shapes, weighted = square_rule(count)
    edges = corners[:, [1, 2, 3, 0]] - corners
    jacobians = np.maximum(cross(edges[:, [3, 0, 1, 2]], edges), 0)
    return np.ascontiguousarray(corners.transpose(2, 0, 1)) @ shapes, jacobians @ weighted


def segment_rule(corners: Array, count: int) -> tuple[Array, Array]:
    """(segments, 2, 2) -> points (2, segments, count) and weights."""
    nodes, weights = gauss(count)
    start, step = corners[:, 0].T, (corners[:, 1] - corners[:, 0]).T
    return start[:, :, None] + step[:, :, None] * nodes, np.hypot(*step)[:, None] * weights


def chord_rule(corners: Array, radius: float, count: int) -> tuple[Array, Array]:
    """The same for the part of each segment in the disc around the origin."""
    start, end = corners[:, 0], corners[:, 1]
    spans = np.stack(_chord(start, end, radius), axis=1)
    return segment_rule(start[:, None] + spans[..., None] * (end - start)[:, None], count)


def _chord(start: Array, end: Array, radius: float) -> tuple[Array, Array]:
    """The fractions between which segments (..., 2) lie in the disc around the origin; equal where they miss it."""
    step = end - start
    length = np.maximum((step * step).sum(axis=-1), 1e-300)
    nearest = -(start * step).sum(axis=-1) / length
    half = np.sqrt(np.maximum(radius**2 - cross(start, step) ** 2 / length, 0) / length)
    return np.clip(nearest - half, 0, 1), np.clip(nearest + half, 0, 1)


def disc_rule(corners: Array, radius: float, count: int) -> tuple[Array, Array]:
    """Points (2, patches, n) and weights on the part of each patch (patches, 4, 2) in the disc around the origin.

    That part is convex, with chords and arcs for a rim, so it is a fan from the mean of its rim.
    """
    along, along_weights = gauss(count + 4)
    steps = corners[:, [1, 2, 3, 0]] - corners
    enter, leave = _chord(corners, corners + steps, radius)
    ends = np.stack([corners + fraction[..., None] * steps for fraction in (enter, leave)])
    chord_points = ends[0][:, :, None] + (ends[1] - ends[0])[:, :, None] * along[:, None]
    chord_tangents = np.broadcast_to((ends[1] - ends[0])[:, :, None], chord_points.shape)

    octants = np.tile(np.linspace(-np.pi, np.pi, 9), (len(corners), 1))
    angles = np.sort(np.hstack([*np.arctan2(ends[..., 1], ends[..., 0]), octants]))
    spans = np.diff(angles)
    # Off the middle, because a side that only touches the circle does so in the middle of an arc.
    tested = angles[:, :-1] + 0.4 * spans
    on_arc = radius * np.stack([np.cos(tested), np.sin(tested)], axis=-1)
    spans = spans * (cross(steps[:, None], on_arc[:, :, None] - corners[:, None]) >= 0).all(axis=2)
    theta = angles[:, :-1, None] + spans[..., None] * along
    arc_points = radius * np.stack([np.cos(theta), np.sin(theta)], axis=-1)
    arc_tangents = arc_points[..., ::-1] * [-1, 1] * spans[..., None, None]

    rim = np.concatenate([chord_points, arc_points], axis=1).reshape(len(corners), -1, 2)
    tangents = np.concatenate([chord_tangents, arc_tangents], axis=1) * along_weights[:, None]
    tangents = tangents.reshape(rim.shape)
    lengths = np.hypot(tangents[..., 0], tangents[..., 1])[..., None]
    hub = (rim * lengths).sum(axis=1, keepdims=True) / np.maximum(lengths.sum(axis=1, keepdims=True), 1e-300)
    spokes = (rim - hub) * (lengths > 0)
    out, out_weights = gauss(count)
    points = hub[:, :, None] + spokes[:, :, None] * out[:, None]
    weights = cross(spokes, tangents)[..., None] * out * out_weights
    return points.reshape(len(corners), -1, 2).transpose(2, 0, 1), weights.reshape(len(corners), -1)
