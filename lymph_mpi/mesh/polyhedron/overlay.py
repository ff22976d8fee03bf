"""Join cells whose planar sides lie on one another in any pattern, by cutting those sides against each other."""

import numpy as np

from lymph_mpi.arrays import Array, groups, ranges
from lymph_mpi.mesh.polygon.stitching import WIDEST_CRACK
from lymph_mpi.mesh.polyhedron.clipping import clipped, heights_over
from lymph_mpi.mesh.polyhedron.loops import Loops, joined
from lymph_mpi.mesh.polyhedron.searching import coincident, height, overlapping
from lymph_mpi.mesh.polyhedron.shells import Shells
from lymph_mpi.mesh.polyhedron.stitching import facing, loose_reach, tight_reach, without_collapsed
from lymph_mpi.mesh.polyhedron.validity import refuse_overlap
from lymph_mpi.mesh.polyhedron.vectors import cross, dot, unit
from lymph_mpi.parallel.tables import Ragged, together


def _convex_parts(loops: Loops) -> tuple[Loops, Array]:
    """Each loop or, if it is not convex, its triangles; and the loop of each part."""
    dented = np.minimum.reduceat(loops.turns(), loops.offsets[:-1]) < -1e-9
    owner, corners = loops[np.flatnonzero(dented)].triangles()
    parts = [loops[np.flatnonzero(~dented)], Loops(loops.points, 3 * np.arange(len(owner) + 1), corners.ravel())]
    return joined(loops.points, parts), np.append(np.flatnonzero(~dented), np.flatnonzero(dented)[owner])


def _cut(polygons: Ragged, knives: Loops, knife: Array, snap: Array) -> list[tuple[Array, Ragged]]:
    """Cut each convex polygon by its convex knife. The parts outside, and last those inside, with their rows."""
    rows, parts, whole = np.arange(len(polygons)), [], []
    outward = unit(cross(knives.steps, knives.normals[knives.loop]))
    for k in range(knives.sizes[knife].max(initial=0)):
        done = knives.sizes[knife[rows]] == k
        whole.append((rows[done], polygons[np.flatnonzero(done)]))
        rows, polygons = rows[~done], polygons[np.flatnonzero(~done)]
        edges = knives.offsets[knife[rows]] + k
        heights = heights_over(polygons, knives.at(knives.vertices[edges]), outward[edges], snap[rows])
        (beyond, outside, _), (within, polygons, _) = clipped(polygons, -heights), clipped(polygons, heights)
        parts.append((rows[beyond], outside))
        rows = rows[within]
    return [*parts, _gathered([*whole, (rows, polygons)])]


def _gathered(parts: list[tuple[Array, Ragged]]) -> tuple[Array, Ragged]:
    return np.concatenate([rows for rows, _ in parts]), together(*(polygons for _, polygons in parts))


def _wider(polygons: Ragged, width: Array) -> Array:
    loops = Loops.of_corners(polygons)
    return np.flatnonzero(2 * loops.areas > width * loops.perimeters)


def _corners(loops: Loops) -> Ragged:
    return Ragged(loops.sizes, loops.points[loops.vertices])


def _shared(parts: Loops, i: Array, j: Array, widest_gap: Array, snap: Array) -> tuple[Array, Ragged]:
    """The positions of the pairs of convex parts `i` and `j` that lie on each other, and the corners that they share.

    `widest_gap` (pairs,) is how far apart the two may be, and `snap` (parts,) the narrowest piece that counts.
    """
    narrowest = np.minimum(snap[i], snap[j])
    rows, shared = _cut(_corners(parts[i]), parts, j, narrowest)[-1]
    gaps = np.abs(height(parts, np.repeat(j[rows], shared.counts), shared.values))
    real = _wider(shared, narrowest[rows])
    real = real[(np.maximum.reduceat(gaps, shared.offsets[:-1]) <= widest_gap[rows])[real]]
    return rows[real], shared[real]


def _bare_areas(parts: Loops, i: Array, j: Array, shared: Ragged) -> Array:
    """(parts,): the area that each shares with no other. It is negative where several cover the same place."""
    return parts.areas - np.bincount(np.append(i, j), np.tile(Loops.of_corners(shared).areas, 2), len(parts))


def _uncovered(parts: Loops, chosen: Array, i: Array, j: Array, snap: Array) -> tuple[Array, Ragged]:
    """What is left of the chosen parts when each loses the parts `j` that lie on it (`i`), and the part of each."""
    order = np.argsort(i, kind="stable")
    i, j, owner, rest = i[order], j[order], chosen, _corners(parts[chosen])
    wanted = np.flatnonzero(np.isin(i, chosen))
    for _, turn in groups(wanted - np.searchsorted(i, i[wanted])):
        knife = np.full(len(parts), -1)
        knife[i[wanted[turn]]] = j[wanted[turn]]
        tried = np.flatnonzero(knife[owner] >= 0)
        *outside, (hit, inside) = _cut(rest[tried], parts, knife[owner[tried]], snap[owner[tried]])
        hit = hit[_wider(inside, snap[owner[tried[hit]]])]
        missed = np.delete(np.arange(len(owner)), tried[hit])
        kept = [(tried[rows[k]], some[k]) for rows, some in outside for k in [np.flatnonzero(np.isin(rows, hit))]]
        rows, rest = _gathered([(missed, rest[missed]), *kept])
        owner = owner[rows]
    return owner, rest


def overlaid(shells: Shells, step: float) -> tuple[Shells, int]:
    """Replace open sides that partly cover each other by what each pair shares, and any rest; and count them."""
    reach = loose_reach(shells, step)
    loops, i, j = facing(shells)
    cells = shells.cell[shells.open_sides]
    chosen = np.unique(i[dot(loops.normals[i], loops.normals[j]) < -0.999])
    chosen = chosen[loops.warps[chosen] <= reach[cells[chosen]]]
    parts, owner = _convex_parts(loops[chosen])
    side, cells = shells.open_sides[chosen[owner]], cells[chosen[owner]]
    reach, widths = reach[cells], shells.widths[cells]
    snap = np.minimum(np.maximum(2 * step, tight_reach(shells)[cells]), WIDEST_CRACK * widths)
    i, j = overlapping(parts.boxes(reach), parts.boxes(reach))
    opposed = (i < j) & (cells[i] != cells[j]) & (dot(parts.normals[i], parts.normals[j]) < -0.999)
    i, j = i[opposed], j[opposed]
    # Near by the standard of the larger cell, but not a gap that is wide beside the smaller.
    near = np.minimum(np.maximum(reach[i], reach[j]), WIDEST_CRACK * np.minimum(widths[i], widths[j]))
    real, shared = _shared(parts, i, j, near, snap)
    i, j = i[real], j[real]
    # Round-off alone lets two sides that meet along an edge share a sliver.
    touched = np.unique(side[np.stack([i, j])[:, _wider(shared, near[real])]])
    real = np.flatnonzero(np.isin(side[i], touched) & np.isin(side[j], touched))
    if not len(real):
        return shells, 0
    i, j, shared, cut = i[real], j[real], shared[real], np.flatnonzero(np.isin(side, touched))
    bare = _bare_areas(parts, i, j, shared)
    for part in np.flatnonzero(bare < -4 * reach * parts.perimeters)[:1]:
        refuse_overlap(cells[np.append(j[i == part], i[j == part])][:8], parts.middles[part])
    partly = cut[(bare > snap * parts.perimeters)[cut]]
    left, rest = _uncovered(parts, partly, np.append(i, j), np.append(j, i), snap)
    wide = _wider(rest, reach[left])
    made, parents = together(shared, rest[wide]), np.append(i, left[wide])

    known = parts.vertices[ranges(parts.offsets[cut], parts.sizes[cut])]
    points = np.vstack([shells.points, made.values])
    numbers = np.append(known, np.arange(len(shells.points), len(points)))
    radii = np.append(np.repeat(snap[cut], parts.sizes[cut]), np.repeat(snap[parents], made.counts))
    vertices = numbers[coincident(points[numbers], radii)][len(known) :]
    pieces, kept = without_collapsed(points, made.offsets, vertices)
    twice = np.flatnonzero(kept < len(j))
    pieces = joined(points, [pieces, pieces[twice].flipped(np.ones(len(twice), dtype=bool))])
    return shells.replaced(touched, side[np.append(parents[kept], j[kept[twice]])], pieces)[0], len(touched)


class Uncovered(Exception):
    """The side in its argument has nothing, or not enough, opposite."""


def _shared_across(parts: Loops, is_near: Array, reach: Array, snap: Array) -> tuple[Array, Array, Ragged]:
    """The pairs of a near and a far convex part that lie on each other, and the corners of what each pair shares."""
    i, j = overlapping(parts.boxes(reach), parts.boxes(reach))
    opposed = is_near[i] & ~is_near[j] & (dot(parts.normals[i], parts.normals[j]) < -0.999)
    i, j = i[opposed], j[opposed]
    real, shared = _shared(parts, i, j, np.maximum(reach[i], reach[j]), snap)
    return i[real], j[real], shared


def overlaid_across(
    shells: Shells, near: Array, far: Array, shift: Array, reach: Array, snap: Array
) -> tuple[Shells, Array, Array, Array]:
    """Cut the sides `near` and `far`, which lie `shift` apart, into the pieces that they share.

    `reach` and `snap` (sides,) are the widest gap between two sides and the narrowest piece. Returns the cells, the
    side that each side came from, and the near and the far pieces in one order.
    """
    count = len(shells.points)
    together_at_far_end = np.vstack([shells.points + shift, shells.points])
    far_loops = Loops(together_at_far_end, shells.sides[far].offsets, shells.sides[far].vertices + count)
    parts, owner = _convex_parts(joined(together_at_far_end, [shells.sides[near], far_loops]))
    side = np.append(near, far)[owner]
    i, j, shared = _shared_across(parts, owner < len(near), reach[side], snap[side])
    excess = np.abs(_bare_areas(parts, i, j, shared)) - reach[side] * parts.perimeters
    if excess.max() > 0:
        raise Uncovered(side[excess.argmax()])

    # The corners of the pieces are merged once for both ends, so that the two keep the same shape.
    places = np.vstack([together_at_far_end[parts.vertices], shared.values])
    radii = np.append(np.repeat(snap[side], parts.sizes), np.repeat(snap[side[i]], shared.counts))
    known, made = np.split(coincident(places, radii), [len(parts.vertices)])
    pieces, kept = without_collapsed(places, shared.offsets, made)
    points = shells.points
    ends = []
    for is_far in (False, True):
        own = (parts.vertices >= count) == is_far
        number = np.full(len(places), -1)
        number[known[own]] = parts.vertices[own] % count
        new = np.unique(pieces.vertices[number[pieces.vertices] < 0])
        number[new] = len(points) + np.arange(len(new))
        points = np.vstack([points, places[new] if is_far else places[new] - shift])
        ends.append(Loops(points, pieces.offsets, number[pieces.vertices]).flipped(np.full(len(pieces), is_far)))
    parents = side[np.append(i[kept], j[kept])]
    cut, origin = shells.replaced(np.append(near, far), parents, joined(points, ends))
    # The pieces of a side follow each other in the order in which they were given.
    position = np.empty_like(parents)
    position[np.argsort(parents, kind="stable")] = np.flatnonzero(np.isin(origin, parents))
    return cut, origin, position[: len(kept)], position[len(kept) :]
