"""Dissect a cell that is not convex into pieces that are, and fuse the pieces of one that has become convex."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.geometry.multilinear import CUBE_FACES
from lymph_mpi.mesh.polyhedron.searching import overlapping
from lymph_mpi.mesh.refinement import facets
from lymph_mpi.mesh.refinement.columns import names_from, owners, places
from lymph_mpi.mesh.refinement.facets import dot, length
from lymph_mpi.mesh.refinement.measures import cones
from lymph_mpi.mesh.refinement.pieces import Pieces, inner_walls
from lymph_mpi.parallel.tables import Ragged, Table, join, take

_SQUARE_EDGES = np.array([[0, 1], [1, 2], [2, 3], [3, 0]])


def _faces_of(patches: Array) -> tuple[Ragged, Array]:
    """The facets of patches (n, corners, dimension), and the patch of each."""
    dimension = patches.shape[2]
    corners = patches[:, _SQUARE_EDGES if dimension == 2 else CUBE_FACES]
    distinct = (corners != np.roll(corners, -1, axis=2)).any(axis=3)
    real = distinct.sum(axis=2) >= dimension
    return Ragged(distinct.sum(axis=2)[real], corners[distinct & real[..., None]]), np.nonzero(real)[0]


def _padded_boxes(corners: Ragged, margin: Array) -> tuple[Array, Array]:
    low, high = (np.pad(bound, [(0, 0), (0, 3 - bound.shape[1])]) for bound in facets.boxes(corners))
    return low - margin[:, None], high + margin[:, None]


def _coplanar(facets_of: Table, smaller: Array, larger: Array, tolerance: Array) -> Array:
    own = facets_of["corners"][smaller]
    plane = np.repeat(larger, own.counts)
    heights = dot(own.values - facets.first_corners(facets_of["corners"])[plane], facets_of["normal"][plane])
    return np.maximum.reduceat(np.abs(heights), own.offsets[:-1]) <= tolerance


def _from_patches(whole: Pieces, patches: Ragged, keys: Array) -> tuple[Pieces, Array]:
    """Each patch as a piece, with walls where it meets another or the surface. Also the cells where that all fits."""
    patch_cell = owners(patches.counts)
    corners, patch = _faces_of(patches.values)
    vectors = facets.area_vectors(corners)
    areas = length(vectors)
    faces = {"corners": corners, "normal": vectors / np.maximum(areas, 1e-300)[:, None], "cell": patch_cell[patch]}
    surface = {"corners": whole.corners, "normal": whole.walls["normal"], "cell": whole.wall_cell}
    every, areas, count = join([faces, surface]), np.append(areas, whole.areas), len(patch)

    tolerance = whole.flatness[every["cell"]]
    around = _padded_boxes(every["corners"], tolerance)
    i, j = overlapping((around[0][:count], around[1][:count]), around)
    facing = dot(every["normal"][i], every["normal"][j]) * np.where(j < count, -1, 1)
    near = (i < j) & (every["cell"][i] == every["cell"][j]) & (facing > 0.99)
    i, j = i[near], j[near]
    smaller = areas[i] < areas[j]
    near = _coplanar(every, np.where(smaller, i, j), np.where(smaller, j, i), tolerance[i])
    i, j = i[near], j[near]
    rows, parts = facets.common(every["corners"][j], every["corners"][i], every["normal"][i])
    i, j = i[rows], j[rows]

    outer, inner = np.flatnonzero(j >= count), np.flatnonzero(j < count)
    outside = take(whole.walls, j[outer] - count) | {"corners": parts[outer], "piece": patch[i[outer]]}
    cell = every["cell"][i[inner]]
    names = names_from(keys[cell], 1 + places(np.bincount(cell)))
    inside = inner_walls(parts[inner], every["normal"][j[inner]], names, (patch[j[inner]], patch[i[inner]]))

    shared = length(facets.area_vectors(parts))
    covered = np.bincount(i, shared, len(areas)) + np.bincount(j, shared, len(areas))
    misfit = np.bincount(every["cell"], np.abs(covered - areas))
    allowed = 100 * whole.flatness / whole.diameters * np.bincount(every["cell"], areas)
    fits = np.flatnonzero(misfit <= allowed)
    walls = join([outside, inside])
    walls = take(walls, np.flatnonzero(np.isin(patch_cell[walls["piece"]], fits)))
    return Pieces.gathered(walls, np.searchsorted(fits, patch_cell))[0], fits


def dissected(pieces: Pieces, cells: Table) -> tuple[Pieces, Array]:
    """With convex pieces only, and (cells,) where that has succeeded."""
    done = (pieces.piece_counts > 1) | (cells["patch_corners"].counts == 1)
    if not done.all():
        done |= pieces.are_convex()
    # Patches can be too thin to tell their faces apart. The cones from the centroid of such a cell are not.
    for from_centroid in (False, True):
        left = np.flatnonzero(~done)
        if not len(left):
            break
        whole, centroids = pieces.of_cells(left), cells["centroid"][left]
        patches = cones(whole, centroids, centroids) if from_centroid else cells["patch_corners"][left]
        patches = Ragged(patches.counts, patches.values + np.repeat(centroids, patches.counts, axis=0)[:, None])
        new, fits = _from_patches(whole, patches, cells["key"][left])
        if len(fits):
            pieces = pieces.replaced(left[fits], new)
            done[left[fits]] = True
    return pieces, done


def _whole_walls(pieces: Pieces) -> Pieces:
    """With one wall for all those of a piece that lie in one face, where their union is convex."""
    order = np.lexsort((pieces.walls["face"], pieces.walls["piece"]))
    walls, areas = take(pieces.walls, order), pieces.areas[order]
    fresh = (np.diff(walls["piece"], prepend=-1) != 0) | (np.diff(walls["face"], prepend=0) != 0)
    group, first = np.cumsum(fresh) - 1, np.flatnonzero(fresh)
    points = Ragged(np.add.reduceat(walls["corners"].counts, first), walls["corners"].values)
    cell = pieces.cell[walls["piece"][first]]
    rows, hulls = facets.hulls(points, walls["normal"][first], pieces.noise[cell])
    excess = length(facets.area_vectors(hulls)) - np.add.reduceat(areas, first)[rows]
    convex = np.flatnonzero(
        np.abs(excess) <= (100 * pieces.noise * pieces.diameters ** (pieces.dimension - 2))[cell[rows]]
    )
    fused = take(walls, first[rows[convex]]) | {"corners": hulls[convex]}
    rest = take(walls, np.flatnonzero(~np.isin(group, rows[convex])))
    return Pieces.gathered(join([fused, rest]), pieces.cell)[0]


def fused(pieces: Pieces) -> Pieces:
    """With each convex cell as one piece, which needs far fewer points in integrals."""
    cells = np.flatnonzero(pieces.piece_counts > 1)
    if not len(cells):
        return pieces
    some = pieces.of_cells(cells)
    first, second, shared = some.contacts()
    covered = np.bincount(np.append(first, second), np.tile(shared, 2), len(some.areas))
    # Of a convex cell, each wall is wholly on the surface or wholly inside.
    slack = (100 * some.noise * some.diameters ** (some.dimension - 2))[some.wall_cell]
    exposed = some.areas - covered > slack
    convex = np.flatnonzero(some.are_convex(exposed))
    if not len(convex):
        return pieces
    kept = np.flatnonzero(exposed & np.isin(some.wall_cell, convex))
    walls = take(some.walls, kept) | {"piece": np.searchsorted(convex, some.wall_cell[kept])}
    return pieces.replaced(cells[convex], _whole_walls(Pieces(walls, np.arange(len(convex)))))
