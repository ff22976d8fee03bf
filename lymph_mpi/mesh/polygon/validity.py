"""Refuse what no repair can mend, naming the cell."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError, name_point
from lymph_mpi.mesh.polygon.rings import Rings, trace
from lymph_mpi.mesh.polygon.segments import boxes, crossing, distance, dot, left_of, overlapping, project, winding
from lymph_mpi.mesh.polygon.stitching import WIDEST_CRACK, loose_reach, round_off
from lymph_mpi.mesh.polygon.triangulation import cross
from lymph_mpi.mesh.raw import name_cells

CLOSE_THE_GAP = "Save more digits, or join its two sides. If it is real, turn merging off (merge = false)."
THINNEST_HOLE = 0.1  # its width, over the mean length of its edges


def check_corner_counts(offsets: Array) -> None:
    if len(offsets) < 2:
        raise InputError("There are no polygons. Mesh the surface, and save its cells as well as its lines.")
    for cell in np.flatnonzero(np.diff(offsets) < 3)[:1]:
        raise InputError(f"{name_cells(cell)} has fewer than three distinct corners, so no area. Remove it.")


def check_simple(rings: Rings) -> None:
    """No cell crosses or touches itself, and each has an area."""
    a, b = rings.spokes
    noise = np.maximum(round_off(rings.points), 1e-13 * rings.perimeters)
    # A cell that goes round its middle once, always the same way, is simple. That settles nearly all.
    backward = cross(a, b) * np.sign(rings.areas)[rings.cell] <= noise[rings.cell] * rings.lengths
    rising = (a[:, 1] < 0) & (b[:, 1] >= 0)
    doubtful = rings.per_cell(2 * backward + rising) != 1
    edges = np.flatnonzero(doubtful[rings.cell])
    around = boxes(*rings.segments(edges), noise[rings.cell[edges]])
    e, f = (edges[side] for side in overlapping(around, around))
    apart = (rings.cell[e] == rings.cell[f]) & (e != f) & (rings.following[f] != e)
    e, f = e[apart], f[apart]
    margin = noise[rings.cell[e]]
    meet = crossing(a[e], b[e], a[f], b[f], margin) | (distance(a[e], a[f], b[f]) <= margin)
    for edge in np.sort(e[meet & (rings.counts[rings.cell[e]] > 3)])[:1]:
        raise InputError(
            f"{name_cells(rings.cell[edge])} intersects or touches itself, on its edge from "
            f"{name_point(rings.points[rings.vertices[edge]])}. List its corners in order around it, or split it "
            "into simple polygons."
        )
    for cell in np.flatnonzero(rings.widths <= np.maximum(4 * noise, 1e-30))[:1]:
        raise InputError(f"{name_cells(cell)} has no area: its corners lie on one line. Remove it, or mesh again.")


def check_twins(rings: Rings) -> None:
    """An edge has at most two cells, one on each side."""
    inner = np.flatnonzero(rings.twins >= 0)
    twins = rings.twins[inner]
    for edge in inner[(rings.twins[twins] != inner) | (rings.vertices[twins] == rings.vertices[inner])][:1]:
        cells = rings.cell[rings.keys == rings.keys[edge]][:8]
        corners = {frozenset(rings.vertices[rings.offsets[cell] : rings.offsets[cell + 1]]) for cell in cells}
        start, stop = (name_point(point) for point in rings.points[rings.ends[edge]])
        if len(corners) < len(cells):
            cause = "a cell is listed twice. Remove the duplicate."
        elif len(cells) > 2:
            cause = "an edge can have only two cells, so they overlap. Remove the extra cell."
        else:
            cause = "they lie on the same side of it, so they overlap. Untangle the mesh there."
        raise InputError(f"{name_cells(*cells)} share the edge from {start} to {stop}: {cause}")


def check_outline(rings: Rings, step: float, allow_slits: bool) -> None:
    """No place is covered twice, and no crack is left.

    Inner edges cancel, so the number of cells over a place is the winding number of the open edges around it.
    """
    edges = rings.open_edges
    cells = rings.cell[edges]
    a, b = rings.segments(edges)
    middle = (a + b) / 2
    gap = WIDEST_CRACK * np.minimum(rings.widths[cells], rings.lengths[edges])
    reach = loose_reach(rings, edges, step)
    around = boxes(a, b, gap)
    i, j = overlapping(around, around)
    if not allow_slits:
        position, inward = project(middle[i], a[j], b[j])
        facing = (dot((b - a)[i], (b - a)[j]) < 0) & (position > 0) & (position < 1) & (cells[i] != cells[j])
        near = (-inward <= np.minimum(gap[i], gap[j])) & (inward <= np.minimum(reach[i], reach[j]))
        for k in np.flatnonzero(facing & near)[:1]:
            raise InputError(
                f"{name_cells(cells[i[k]], cells[j[k]])} face each other across a crack {abs(inward[k]):.2g} wide at "
                f"{name_point(middle[i[k]])}, which round-off does not explain. {CLOSE_THE_GAP}"
            )
    remedy = "Remove one of them, or cut the surfaces against each other and mesh again."
    for k in np.flatnonzero(crossing(a[i], b[i], a[j], b[j], np.maximum(reach[i], reach[j])))[:1]:
        raise InputError(f"{name_cells(cells[i[k]], cells[j[k]])} overlap near {name_point(middle[i[k]])}. {remedy}")
    inside = middle + left_of(b - a) * (2 * gap / rings.lengths[edges])[:, None]
    for k in np.flatnonzero(winding(inside, a, b) > 1)[:1]:
        raise InputError(f"{name_cells(cells[k])} overlaps another cell at {name_point(middle[k])}. {remedy}")


def check_holes(rings: Rings) -> None:
    """No hole is a mere sliver, as between the chords of a curved interface whose two sides were meshed apart."""
    ends = rings.ends[rings.open_edges, ::-1]
    traced = trace(rings.points, ends, np.zeros(len(ends), dtype=np.int64))
    if traced is None:
        raise InputError("Some cells overlap where they meet at a corner. Untangle the mesh there.")
    rims = Rings(rings.points, traced[0], ends[traced[1], 0])
    thin = (rims.areas > 0) & (rims.widths * rims.counts < THINNEST_HOLE * rims.perimeters)
    for edge in rings.open_edges[traced[1][rims.offsets[:-1][thin]]][:1]:
        raise InputError(
            f"{name_cells(rings.cell[edge])} borders a thin gap between cells, at "
            f"{name_point(rings.points[rings.vertices[edge]])}. {CLOSE_THE_GAP}"
        )
