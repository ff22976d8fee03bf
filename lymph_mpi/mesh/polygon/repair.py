"""The one step that turns whatever polygons a reader, a generator or a script delivers into a valid mesh."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.mesh import grouping
from lymph_mpi.mesh.polygon import stitching, validity
from lymph_mpi.mesh.polygon.rings import Rings, used_points
from lymph_mpi.mesh.polygon.segments import bounds, norm
from lymph_mpi.mesh.polygon.unfolding import unfolded
from lymph_mpi.mesh.raw import RawMesh, check_corners
from lymph_mpi.mesh.whole import Mesh


def repair(raw: RawMesh, *, merge: bool = True, gaps_are_meant: bool = False) -> Mesh:
    """Mend what can be mended and refuse the rest. No cell is dropped or moved from its place in the order."""
    validity.check_corner_counts(raw.offsets)
    check_corners(raw.points, raw.vertices, raw.offsets)
    check_corners(raw.points, raw.lines.ravel(), 2 * np.arange(len(raw.lines) + 1), "Line element")
    used = used_points(raw.points, raw.vertices)[0]
    raw.note("dropped", len(raw.points) - len(used), "unused point")
    step = stitching.resolution(used)
    # Unused points may hold anything, and must not enter any tolerance.
    points, numbers = used_points(raw.points[:, _plane(raw, used)], np.append(raw.vertices, raw.lines))
    rings = Rings(points, raw.offsets, numbers[: len(raw.vertices)])
    lines = numbers[len(raw.vertices) :].reshape(-1, 2)

    targets = stitching.short_edge_targets(rings)
    rings, lines = _merged(rings, targets), targets[lines]
    raw.note("reversed", int(np.count_nonzero(rings.areas < 0)), "clockwise cell")
    rings = _oriented(rings)
    raw.note("removed", len(raw.vertices) - len(rings.vertices), "zero-length edge")
    repeated, farthest = 0, 0.0
    for loose in (False, True) if merge else ():
        edges = rings.open_edges
        reach = stitching.loose_reach(rings, edges, step) if loose else stitching.tight_reach(rings, edges)
        targets = stitching.repeated_point_targets(rings, reach)
        if moved := int(np.count_nonzero(targets != np.arange(len(targets)))):
            rings, lines, repeated = _merged(rings, targets), targets[lines], repeated + moved
            farthest = loose * norm(rings.points[targets] - rings.points).max()
    raw.note("merged", repeated, "repeated point", f", up to {farthest:.2g} apart" if farthest else "")
    rings, slivers = unfolded(rings)
    if len(slivers):
        rings = _oriented(rings)
        raw.note("unfolded", len(slivers), "sliver", f" by moving two corners (cell {slivers[0]})")
    listed = len(rings.vertices)
    rings = stitching.with_hanging_nodes(rings, step, close_slits=merge)
    raw.note("listed", len(rings.vertices) - listed, "hanging node")

    validity.check_simple(rings)
    validity.check_twins(rings)
    allow_slits = gaps_are_meant or not merge
    validity.check_outline(rings, step, allow_slits)
    if not allow_slits:
        validity.check_holes(rings)
    region_codes, regions = grouping.regions_of(len(rings.counts), raw.regions)
    under = grouping.edges_under(rings, lines if raw.boundaries or raw.ties else lines[:0], step)
    tags = grouping.tags_on_sides(raw, *under, rings.twins, repeated > 0)
    boundary_codes, boundaries = grouping.with_box_sides(rings.twins, tags, grouping.sides(rings))
    points, vertices = used_points(rings.points, rings.vertices)
    return Mesh(
        points,
        rings.offsets,
        vertices,
        rings.twins,
        region_codes,
        regions,
        boundary_codes,
        boundaries,
        raw.cell_arrays,
        tuple(raw.repairs),
        tuple(raw.warnings),
    )


def flat_axis(points: Array) -> int:
    """The axis along which points (n, 3) extend least."""
    low, high = bounds(points)
    return 2 - int((high - low)[::-1].argmin())


def _plane(raw: RawMesh, points: Array) -> list[int]:
    """The two axes along which the mesh extends."""
    if points.shape[1] == 2:
        return [0, 1]
    low, high = bounds(points)
    extent, flat = high - low, flat_axis(points)
    axes = [axis for axis in range(3) if axis != flat]
    if extent[flat] > max(1e-6 * extent[axes].min(), stitching.round_off(points)):
        spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        remedy = (
            "It is flat, so turn it into a coordinate plane."
            if spreads[2] <= 1e-6 * spreads[1]
            else "Curved surfaces and shells are not supported, and the file has no volume cells. Mesh the volume and "
            "save its cells too: Gmsh leaves them out unless they are in a Physical Volume."
        )
        raise InputError(
            f"This is a surface in 3D: it spans {extent[0]:.3g} in x, {extent[1]:.3g} in y and {extent[2]:.3g} in z. "
            + remedy
        )
    if flat != 2:
        raw.repairs.append(f"took the file's {'xyz'[axes[0]]} and z as x and y")
    return axes


def _merged(rings: Rings, targets: Array) -> Rings:
    """Replace each point by its target, and drop the edges that shrink to nothing."""
    ends = targets[rings.ends]
    kept = np.flatnonzero(ends[:, 0] != ends[:, 1])
    if len(kept) == len(ends) and np.array_equal(ends[:, 0], rings.vertices):
        return rings
    merged = rings.rewired(ends[kept, 0], kept)
    validity.check_corner_counts(merged.offsets)
    return merged


def _oriented(rings: Rings) -> Rings:
    clockwise = rings.areas < 0
    if not clockwise.any():
        return rings
    edges = np.arange(len(rings.vertices))
    mirrored = (rings.offsets[:-1] + rings.offsets[1:] - 1)[rings.cell] - edges
    return Rings(rings.points, rings.offsets, rings.vertices[np.where(clockwise[rings.cell], mirrored, edges)])
