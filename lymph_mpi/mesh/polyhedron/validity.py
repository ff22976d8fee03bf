"""Refuse the polyhedra that no repair can mend, naming the cell."""

from typing import NoReturn

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.errors import InputError, name_point
from lymph_mpi.mesh.polygon import segments
from lymph_mpi.mesh.polygon.rings import edge_keys
from lymph_mpi.mesh.polygon.stitching import WIDEST_CRACK, round_off
from lymph_mpi.mesh.polygon.validity import CLOSE_THE_GAP
from lymph_mpi.mesh.polyhedron.convex_pieces import winding_numbers
from lymph_mpi.mesh.polyhedron.loops import Loops
from lymph_mpi.mesh.polyhedron.searching import beside, height, inner_points, overlapping
from lymph_mpi.mesh.polyhedron.shells import Shells
from lymph_mpi.mesh.polyhedron.stitching import facing, loose_reach
from lymph_mpi.mesh.polyhedron.vectors import cross, dot, norm, plane_axes, sums, unit
from lymph_mpi.mesh.raw import name_cells
from lymph_mpi.mesh.whole import next_edges

_THINNEST_HOLE = 0.05  # Meshes of scans lack whole tetrahedra that are not much thicker.
_UP = unit(np.array([0.2371, 0.3719, 0.9]))  # along no edge or face of a regular mesh


def refuse_overlap(cells: Array, place: Array) -> NoReturn:
    who = f"{name_cells(*cells)} {'overlap' if len(set(cells)) > 1 else 'overlaps another cell'}"
    raise InputError(
        f"{who} near {name_point(place)}. Remove one of them, or cut the volumes against each other and mesh again."
    )


def check_face_counts(counts: Array) -> None:
    for cell in np.flatnonzero(counts < 4)[:1]:
        raise InputError(f"{name_cells(cell)} has fewer than four distinct faces, so no volume. Remove it.")


def check_faces(shells: Shells, step: float) -> None:
    """No side crosses itself."""
    sides = np.flatnonzero(shells.sides.sizes > 3)
    loops = shells.sides[sides]
    sides = sides[np.minimum.reduceat(loops.turns(), loops.offsets[:-1]) <= 0]
    loops = shells.sides[sides]
    owner, corners = loops.triangles()
    a, b, c = (loops.at(corners[:, k]) for k in range(3))
    twice, normals = cross(b - a, c - a), loops.normals[owner]
    covered = np.bincount(owner, np.where(normals.any(axis=1), np.abs(dot(twice, normals)), norm(twice)), len(loops))
    slack = loose_reach(shells, step)[shells.cell[sides]] * loops.perimeters
    for k in np.flatnonzero(np.abs(covered / 2 - loops.areas) > slack)[:1]:
        raise InputError(
            f"{name_cells(shells.cell[sides[k]])} has a face that crosses itself, at {name_point(loops.middles[k])}. "
            "List the corners of each face in order around it, and those of a standard cell in its format's order."
        )


def check_closed(shells: Shells, step: float) -> None:
    """Each cell has a volume, and its sides enclose it. If its edges do not pair up, the divergence theorem tells."""
    cells = np.flatnonzero(sums(shells.sides.windings, shells.offsets) != 0)
    some = shells[cells]
    side, b, c = some.sides.fan()
    areas, starts = cross(b, c) / 2, offsets_of(some.sides.sizes - 2)[some.offsets]
    middles = (some.sides.first - some.sides.first[some.offsets[some.cell]])[side] + (b + c) / 3
    size = np.maximum.reduceat(norm(middles), starts[:-1])
    tensor = sums(middles[:, :, None] * areas[:, None], starts)
    tensor -= np.trace(tensor, axis1=1, axis2=2)[:, None, None] / 3 * np.eye(3)
    leak = np.maximum(norm(sums(areas, starts)), np.abs(tensor).max(axis=(1, 2), initial=0) / size)
    noise = np.maximum(round_off(shells.points), 1e-13 * np.sqrt(shells.surfaces))
    flat = shells.widths <= 4 * noise
    leaky = (leak > loose_reach(some, step) * sums(some.sides.perimeters, some.offsets)) & ~flat[cells]
    for cell in cells[leaky][:1]:
        raise InputError(
            f"{name_cells(cell)} is not closed: its faces leave a gap, or one is there twice. List each of its faces "
            "once, and the corners of a standard cell in its format's order."
        )
    for cell in np.flatnonzero(flat | ~(6 * shells.volumes > 4 * noise * shells.surfaces))[:1]:
        raise InputError(
            f"{name_cells(cell)} has no volume: it is flat, or folded onto itself. Remove it, or mesh again."
        )


def check_twins(shells: Shells) -> None:
    """A face has at most two cells, one on each side."""
    loops, inner = shells.sides, np.flatnonzero(shells.twins >= 0)
    twins = shells.twins[inner]
    for side in inner[(shells.twins[twins] != inner) | (loops.windings[twins] + loops.windings[inner] != 0)][:1]:
        cells = shells.cell[loops.keys == loops.keys[side]][:8]
        if len(set(sums(loops.keys, shells.offsets)[cells].tolist())) < len(cells):
            cause = "a cell is listed twice. Remove the duplicate."
        elif len(cells) > 2:
            cause = "a face can have only two cells, so they overlap. Remove the extra cell."
        else:
            cause = "they lie on the same side of it, so they overlap. Untangle the mesh there."
        raise InputError(f"{name_cells(*cells)} share the face at {name_point(loops.middles[side])}: {cause}")


def _pierced(loops: Loops, i: Array, j: Array, margin: Array) -> Array:
    """The positions of the pairs in which an edge of loop i passes through loop j, by more than the margin."""
    some = loops[i]
    target, corners, margin = j[some.loop], some.at(some.vertices), margin[some.loop]
    start = height(loops, target, corners)
    stop = start[some.following]
    k = np.flatnonzero((np.minimum(start, stop) < -margin) & (np.maximum(start, stop) > margin))
    places = corners[k] + (corners[some.following[k]] - corners[k]) * (start[k] / (start - stop)[k])[:, None]
    return some.loop[k[beside(loops, target[k], places) < -margin[k]]]


def check_untangled(shells: Shells, step: float) -> None:
    """No cell passes through itself. One whose sides all face away from its middle cannot."""
    cells = np.flatnonzero(np.minimum.reduceat(shells.cones, shells.offsets[:-1]) <= 0)
    some = shells[cells]
    i, j = overlapping(some.sides.boxes(), some.sides.boxes())
    i, j = (index[(some.cell[i] == some.cell[j]) & (i != j)] for index in (i, j))
    for side in i[_pierced(some.sides, i, j, loose_reach(some, step)[some.cell[i]])][:1]:
        raise InputError(
            f"{name_cells(cells[some.cell[side]])} intersects itself near {name_point(some.sides.middles[side])}. "
            "Untangle it, and list the corners of a standard cell in its format's order."
        )


def _cover(loops: Loops, places: Array) -> Array:
    """(places,): how often closed surfaces surround each, by the crossings of a ray."""
    axes = np.column_stack([plane_axes(_UP[None])[0], _UP])
    corners, places = (loops.points[loops.triangles()[1]] - places[0]) @ axes, (places - places[0]) @ axes
    shadows = corners[..., :2].min(axis=1), corners[..., :2].max(axis=1)
    triangle, place = segments.overlapping(shadows, (places[:, :2], places[:, :2]))
    a, b, c = (corners[triangle, k] - places[place] for k in range(3))
    u, v, w = (p[:, 0] * q[:, 1] - p[:, 1] * q[:, 0] for p, q in ((b, c), (c, a), (a, b)))
    hit = (u * v > 0) & (u * w > 0) & ((u * a[:, 2] + v * b[:, 2] + w * c[:, 2]) * u > 0)
    return np.bincount(place, hit * np.sign(u), len(places))


def _widest_cracks(shells: Shells) -> Array:
    """For each open side, the gap in front of it beyond which one is taken to be meant."""
    loops = shells.outline
    return WIDEST_CRACK * np.minimum(shells.widths[shells.cell[shells.open_sides]], 4 * loops.areas / loops.perimeters)


def facing_across_cracks(shells: Shells, step: float) -> tuple[Array, Array]:
    """The pairs in the outline of which the first lies on the second, or a crack's width in front of it."""
    loops, i, j = facing(shells)
    places, gap = inner_points(loops), _widest_cracks(shells)
    apart, reach = height(loops, j, places[i]), loose_reach(shells, step)[shells.cell[shells.open_sides]]
    near = np.flatnonzero((apart <= np.minimum(gap[i], gap[j])) & (-apart <= np.maximum(reach[i], reach[j])))
    near = near[beside(loops, j[near], places[i[near]]) < 0]
    return i[near], j[near]


def check_outline(shells: Shells, step: float, allow_slits: bool) -> None:
    """No place is covered twice, and no crack is left. Inner faces cancel, so the open sides alone tell."""
    loops, cells = shells.outline, shells.cell[shells.open_sides]
    places, reach = inner_points(loops), loose_reach(shells, step)[cells]
    if not allow_slits and len((lips := facing_across_cracks(shells, step))[0]):
        i, j = lips[0][:1], lips[1][:1]
        raise InputError(
            f"{name_cells(*cells[i], *cells[j])} face each other across a crack "
            f"{abs(height(loops, j, places[i])[0]):.2g} wide at {name_point(places[i][0])}, which round-off does not "
            f"explain. {CLOSE_THE_GAP}"
        )
    gap, (i, j) = _widest_cracks(shells), shells.near_pairs
    for k in _pierced(loops, i, j, np.maximum(reach[i], reach[j]))[:1]:
        refuse_overlap(cells[[i[k], j[k]]], places[i[k]])
    inside = places - 2 * np.maximum(gap, reach)[:, None] * loops.normals
    # A ray may slip between two sides, so the solid angle has the last word.
    doubtful = np.flatnonzero(_cover(loops, inside) > 1)[:20]
    outline = Shells(np.array([0, len(loops)]), loops)
    for k in doubtful[winding_numbers(outline, 0 * doubtful, inside[doubtful]) > 1.5][:1]:
        refuse_overlap(cells[[k]], places[k])


def _across_voids(loops: Loops) -> tuple[Array, Array]:
    """Pairs of edges whose loops bound the same void: neighbours when one goes round that edge."""
    ends = np.stack([loops.vertices, loops.vertices[loops.following]], axis=1)
    keys, forward, along = edge_keys(ends, len(loops.points)), ends[:, 0] < ends[:, 1], unit(loops.steps)
    inward, axes = cross(loops.normals[loops.loop], along), plane_axes(np.where(forward[:, None], along, -along))
    order = np.lexsort((np.arctan2(dot(inward, axes[..., 1]), dot(inward, axes[..., 0])), keys))
    after = order[next_edges(np.append(np.unique(keys[order], return_index=True)[1], len(keys)))]
    return order[forward[order]], after[forward[order]]


def cavities(shells: Shells) -> tuple[Array, Array]:
    """For each enclosed cavity, one of its sides, and its width over the mean length of its edges."""
    loops = shells.outline
    e, f = _across_voids(loops)
    first, sheet = np.unique(segments.lowest_connected(len(loops), loops.loop[e], loops.loop[f]), return_inverse=True)
    sheets = Shells.gathered(sheet, loops)
    hollow = (sums(sheets.sides.windings, sheets.offsets) == 0) & (sheets.volumes < 0)
    edge = sums(sheets.sides.perimeters, sheets.offsets) / sums(sheets.sides.sizes, sheets.offsets)
    return shells.open_sides[first[hollow]], (-6 * sheets.volumes / (edge * sheets.surfaces))[hollow]


def check_holes(shells: Shells) -> None:
    """No cavity is a mere sliver, as between two ways to split a warped face."""
    sides, widths = cavities(shells)
    for side in sides[widths < _THINNEST_HOLE][:1]:
        raise InputError(
            f"{name_cells(shells.cell[side])} borders a thin gap between cells, at "
            f"{name_point(shells.sides.middles[side])}. {CLOSE_THE_GAP}"
        )
