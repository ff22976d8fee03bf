"""Cut polygons into convex patches, and find the largest inscribed triangle on each edge.

A patch is two sub-triangles that form a convex quadrilateral, or one triangle with its last corner repeated. A Gauss
rule costs the same on both, so pairing the triangles halves the number of points.
"""

import numpy as np

from lymph_mpi.arrays import Array, chunks

_STRAIGHT = 1e-12  # turns below this, relative to the cell's area, count as none


def cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def dissect(corners: Array, area: Array) -> tuple[Array, Array]:
    """(cells, n, 2) -> the corner numbers of patches (cells, n - 2, 4), padded with zeros, and of apexes (cells, n)."""
    count, n = corners.shape[:2]
    edges = np.roll(corners, -1, axis=1) - corners
    tolerance = _STRAIGHT * area[:, None, None]
    # left[c, e, k]: twice the area of the triangle with base e and apex k
    left = cross(edges[:, :, None], corners[:, None] - corners[:, :, None])
    patches = np.zeros((count, n - 2, 4), dtype=np.int32)
    second = np.arange(1, n - 1, 2)
    patches[:, : len(second), 1:] = np.minimum(second[:, None] + np.arange(3), n - 1)
    dented = np.flatnonzero((left < -tolerance).any(axis=(1, 2)))
    if len(dented):
        visible = _visibility(corners[dented], left[dented], tolerance[dented])
        patches[dented] = _clip_ears(corners[dented], visible, tolerance[dented, 0])
        left[dented] *= np.where(visible & np.roll(visible, -1, axis=1), 1.0, 1e-30)
    return patches, left.argmax(axis=2)


def _visibility(corners: Array, left: Array, tolerance: Array) -> Array:
    """(cells, n, n): whether the segment between two corners is an edge, or runs inside and touches nothing."""
    count, n = corners.shape[:2]
    side = np.sign(left).astype(np.int8) * (np.abs(left) > tolerance)
    after, before = side > 0, np.roll(side, 1, axis=1) > 0
    k = np.arange(n)
    reflex = side[:, k - 1, (k + 1) % n] < 0
    visible = np.where(reflex[:, :, None], after | before, after & before)
    for rows in chunks(np.arange(count * n), 200_000 // (n * n)):
        cell, start = np.divmod(rows, n)
        rays = corners[cell] - corners[cell, start, None]
        turn = cross(rays[:, :, None], rays[:, None])  # [row, end, other corner]
        hand = np.sign(turn).astype(np.int8) * (np.abs(turn) > tolerance[cell])
        straddles = side[cell].transpose(0, 2, 1) * side[cell, :, start][:, None] < 0
        crosses = (hand * np.roll(hand, -1, axis=2) < 0) & straddles
        x, y = rays[..., 0], rays[..., 1]
        along = x[:, :, None] * x[:, None] + y[:, :, None] * y[:, None]
        touches = (hand == 0) & (along > 0) & (along < along[:, k, k][:, :, None])
        visible[cell, start] &= ~(crosses | touches).any(axis=2)
    visible &= visible.transpose(0, 2, 1)
    visible[:, k, k - 1] = visible[:, k - 1, k] = True
    return visible


def _clip_ears(corners: Array, visible: Array, tolerance: Array) -> Array:
    """Cut the largest ear off every polygon at once, a quadrilateral where there is one, until nothing is left."""
    count, n = corners.shape[:2]
    patches = np.zeros((count, n - 2, 4), dtype=np.int32)
    following = np.tile(np.roll(np.arange(n), -1), (count, 1))
    alive = np.ones((count, n), dtype=bool)
    for step in range(n - 2):
        cells = np.flatnonzero(alive.sum(axis=1) > 2)
        if not len(cells):
            break
        rows = cells[:, None]
        ring = [np.tile(np.arange(n), (len(cells), 1))]
        for _ in range(3):
            ring.append(following[rows, ring[-1]])
        a, b, c, d = (corners[rows, index] for index in ring)
        turns = np.stack([cross(b - a, c - a), cross(c - a, d - a), cross(b - a, d - a), cross(c - b, d - b)])
        is_quad = visible[rows, ring[0], ring[3]] & (turns >= -tolerance[cells]).all(axis=0) & (ring[3] != ring[0])
        is_ear = visible[rows, ring[0], ring[2]] & (turns[0] > 0)
        size = np.tanh(turns[0] * _STRAIGHT / tolerance[cells]) / 4
        best = np.where(alive[cells], np.where(is_quad, 2, is_ear) + size, -np.inf).argmax(axis=1)
        picked = np.arange(len(cells)), best
        ear = np.stack([*(index[picked] for index in ring[:3]), np.where(is_quad, ring[3], ring[2])[picked]], axis=1)
        patches[cells, step] = ear
        alive[cells, ear[:, 1]] = False
        alive[cells, ear[:, 2]] = ear[:, 2] == ear[:, 3]
        following[cells, ear[:, 0]] = ear[:, 3]
    return patches
