"""Cut cells of any shape into convex pieces, by the planes of their own sides.

Each cell starts as its bounding box. A piece is halved along its largest remaining part of the cell's surface, until
none passes through it. It then lies wholly inside or outside. All pieces of all cells advance together.
"""

import numpy as np

from lymph_mpi.arrays import Array, chunks, offsets_of, ranges
from lymph_mpi.mesh.geometry.multilinear import CUBE_FACES, unit_corners
from lymph_mpi.mesh.polyhedron.clipping import around, clipped, heights_over
from lymph_mpi.mesh.polyhedron.loops import Loops
from lymph_mpi.mesh.polyhedron.shells import Shells
from lymph_mpi.mesh.polyhedron.vectors import cross, dot, norm, sums
from lymph_mpi.mesh.whole import next_edges
from lymph_mpi.parallel.tables import Ragged, together


def winding_numbers(shells: Shells, cells: Array, places: Array) -> Array:
    """How often the surface of each of the cells (n,) surrounds its place (n, 3), by the solid angle."""
    side, corners = shells.sides.triangles()
    offsets = offsets_of(np.bincount(shells.cell[side], minlength=len(shells)))
    counts, turns = np.diff(offsets)[cells], np.empty(len(cells))
    for rows in chunks(np.arange(len(cells)), 100_000 // counts.max(initial=1)):
        triangles, own = corners[ranges(offsets[cells[rows]], counts[rows])], np.repeat(places[rows], counts[rows], 0)
        a, b, c = (shells.sides.at(triangles[:, k]) - own for k in range(3))
        la, lb, lc = norm(a), norm(b), norm(c)
        angles = np.arctan2(dot(a, cross(b, c)), la * lb * lc + dot(a, b) * lc + dot(b, c) * la + dot(c, a) * lb)
        turns[rows] = sums(angles, offsets_of(counts[rows])) / (2 * np.pi)
    return turns


def _halves(walls: Ragged, piece: Array, heights: Array, normals: Array) -> tuple[Ragged, Array]:
    """The walls of the pieces' parts at negative heights, closed by a lid, and the piece of each."""
    kept, parts, level = clipped(walls, heights)
    rim = np.flatnonzero(level & level[next_edges(parts.offsets)])
    lidded, sizes, order = around(np.repeat(piece[kept], parts.counts)[rim], parts.values[rim], normals)
    return together(parts, Ragged(sizes, parts.values[rim[order]])), np.append(piece[kept], lidded)


def convex_pieces(shells: Shells, tolerance: Array) -> tuple[Shells, Array]:
    """The pieces, and the cell of each, ascending. A point within `tolerance` (cells,) of a plane is on it."""
    sides, corners = shells.sides.triangles()
    surface = Ragged(np.full(len(sides), 3), shells.points[corners.ravel()])
    planes = Loops.of_corners(surface)
    plane, within = np.arange(len(sides)), shells.cell[sides]
    low, high = shells.sides.boxes()
    low, high = np.minimum.reduceat(low, shells.offsets[:-1]), np.maximum.reduceat(high, shells.offsets[:-1])
    boxes = low[:, None] + (high - low)[:, None] * unit_corners(3)[CUBE_FACES.ravel()]
    cell = np.arange(len(shells))
    walls, piece = Ragged(np.full(6 * len(cell), 4), boxes.reshape(-1, 3)), np.repeat(cell, 6)
    done, done_pieces, done_cells, count = [], [], [], 0
    while len(surface):
        # Rounded, so that the choice among equal areas does not hang on round-off.
        areas = Loops.of_corners(surface).areas.astype(np.float32)
        order = np.lexsort((plane, -areas, within))
        chosen = plane[order[np.unique(within[order], return_index=True)[1]]]
        origins, normals, near = planes.first[chosen], planes.normals[chosen], tolerance[cell]
        on_surface = heights_over(surface, origins[within], normals[within], near[within])
        on_surface *= np.repeat(plane != chosen[within], surface.counts)
        on_walls = heights_over(walls, origins[piece], normals[piece], near[piece])
        (back, behind, _), (front, before, _) = clipped(surface, on_surface), clipped(surface, -on_surface)
        surface, plane = together(behind, before), plane[np.append(back, front)]
        within = np.append(2 * within[back], 2 * within[front] + 1)
        lower, upper = _halves(walls, piece, on_walls, normals), _halves(walls, piece, -on_walls, -normals)
        walls, piece, cell = together(lower[0], upper[0]), np.append(2 * lower[1], 2 * upper[1] + 1), np.repeat(cell, 2)

        solid, crossed = np.bincount(piece, minlength=len(cell)) >= 4, np.bincount(within, minlength=len(cell)) > 0
        finished, going = solid & ~crossed, solid & crossed
        done.append(walls[np.flatnonzero(finished[piece])])
        done_pieces.append(count + (np.cumsum(finished) - 1)[piece[finished[piece]]])
        done_cells.append(cell[finished])
        count += len(done_cells[-1])
        number, left, cut = np.cumsum(going) - 1, np.flatnonzero(going[piece]), np.flatnonzero(going[within])
        walls, piece, cell = walls[left], number[piece[left]], cell[going]
        surface, plane, within = surface[cut], plane[cut], number[within[cut]]
    pieces = Shells.gathered(np.concatenate(done_pieces), Loops.of_corners(together(*done)))
    cells, middles = np.concatenate(done_cells), sums(pieces.sides.middles, pieces.offsets) / pieces.counts[:, None]
    inside = np.flatnonzero(winding_numbers(shells, cells, middles) > 0.5)
    inside = inside[np.argsort(cells[inside], kind="stable")]
    return pieces[inside], cells[inside]
