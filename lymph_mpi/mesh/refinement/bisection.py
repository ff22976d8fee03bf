"""Cut cells in two: an agglomerate between its fine cells, and any other cell by a plane."""

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.mesh.polygon.segments import lowest_connected
from lymph_mpi.mesh.refinement import facets
from lymph_mpi.mesh.refinement.columns import FINE, names_from, owners, places, unnested
from lymph_mpi.mesh.refinement.convexity import dissected, fused
from lymph_mpi.mesh.refinement.facets import dot, length
from lymph_mpi.mesh.refinement.fine_cells import member_columns
from lymph_mpi.mesh.refinement.measures import shape_columns
from lymph_mpi.mesh.refinement.pieces import Pieces, inner_walls
from lymph_mpi.parallel.tables import Ragged, Table, join, take

_NEAR_CORNER = 0.04  # of the cell's extent: a cut that passes a corner more closely goes through it
_CRUMB = 0.1  # of the cell's measure: a smaller part that a cut would break off stays attached
_LAYER = 0.05  # a cell is in a layer if (second longest extent / longest extent)², in the metric, is below this
# Breaks the ties of round cells, and lies along no edge or diagonal of a regular one.
_BIAS = np.array([1.003, 1.0013, 1.0])
_PATCH_EDGES = {
    2: np.array([[0, 1], [1, 2], [2, 3], [3, 0]]),
    3: np.array([[0, 1], [1, 2], [2, 3], [3, 0], [0, 4], [1, 5], [2, 6], [3, 7]]),
}


def _unit(vectors: Array) -> Array:
    return vectors / length(vectors)[:, None]


def _principal_normals(moments: Array, metric: Array) -> Array:
    """Of the planes at right angles to the longest principal axis, when lengths are measured in the metric."""
    root = np.linalg.cholesky(metric)
    axes = np.linalg.eigh(root.transpose(0, 2, 1) @ moments @ root)[1][:, :, -1:]
    normals = _unit((root @ axes)[..., 0])
    return normals * np.where(dot(normals, np.array([1, 0.3**0.5, 0.07**0.5])) < 0, -1, 1)[:, None]


def _planes(cells: Table, metric: Array) -> tuple[Array, Array]:
    """The normals (cells, dimension) of cuts through the centroids, and which of them halve an edge.

    A cell of one patch has its longest edge halved. Simplices and bricks, which cost least, then keep their kind.
    In a layer a simplex is cut like any other cell, because halving its edges would give no cuts along the layer.
    """
    frames, patches = cells["frame"], cells["patch_corners"]
    inverse = np.linalg.inv(frames)
    normals = _principal_normals(inverse @ inverse.transpose(0, 2, 1), metric)
    simple = patches.counts == 1
    ends = patches.values[patches.offsets[:-1]][:, _PATCH_EDGES[frames.shape[1]]]
    is_simplex = (ends[:, :, 0] == ends[:, :, 1]).all(axis=2).any(axis=1)
    lengths = np.linalg.eigvalsh(inverse.transpose(0, 2, 1) @ metric @ inverse)
    simple &= ~(is_simplex & (lengths[:, -2] < _LAYER * lengths[:, -1]))
    edges = ends[simple, :, 1] - ends[simple, :, 0]
    squares = dot(edges @ metric[simple], edges)
    longest = (squares > (1 - 1e-6) * squares.max(axis=1, keepdims=True, initial=0)).argmax(axis=1)
    edge = edges[np.arange(len(edges)), longest, :, None]
    normals[simple] = _unit((frames[simple].transpose(0, 2, 1) @ (frames[simple] @ edge))[..., 0])
    return normals, simple


def _heights(pieces: Pieces, cells: Table, normals: Array, simple: Array) -> Array:
    """Of the walls' corners over the cuts, which go through a corner if they come near one."""
    corners = pieces.cell_corners
    cell, starts = owners(corners.counts), corners.offsets[:-1]
    heights = dot(corners.values - cells["centroid"][cell], normals[cell])
    extent = np.maximum.reduceat(heights, starts) - np.minimum.reduceat(heights, starts)
    nearest = heights[np.lexsort((heights, np.round(np.abs(heights) / extent[cell], 6), cell))[starts]]
    heights -= (nearest * (np.abs(nearest) < _NEAR_CORNER * extent) * ~simple)[cell]
    heights[np.abs(heights) <= (1e-10 * extent + pieces.noise)[cell]] = 0
    return heights


def _halved(pieces: Pieces, heights: Array, normals: Array, faces: Array) -> tuple[Pieces, Array]:
    """With each convex piece cut where `heights` change sign, and (pieces,) which ones lie above."""
    walls, piece = pieces.walls, pieces.walls["piece"]
    corner_piece, starts = np.repeat(piece, pieces.corners.counts), pieces.apart().cell_corners.offsets[:-1]
    is_above = np.maximum.reduceat(heights, starts) > 0
    crossed = is_above & (np.minimum.reduceat(heights, starts) < 0)
    parts = [take(walls | {"piece": 2 * piece + is_above[piece]}, np.flatnonzero(~crossed[piece]))]
    cut = take(walls, np.flatnonzero(crossed[piece]))
    for side, sign in enumerate((1, -1)):
        kept, corners, level = facets.below(cut["corners"], sign * heights[crossed[corner_piece]])
        parts.append(take(cut, kept) | {"corners": corners, "piece": 2 * cut["piece"][kept] + side})
    opened, counts = np.unique(np.repeat(cut["piece"][kept], corners.counts)[level], return_counts=True)
    cell = pieces.cell[opened]
    rows, lids = facets.hulls(Ragged(counts, corners.values[level]), normals[cell], pieces.noise[cell])
    parts.append(inner_walls(lids, normals[cell[rows]], faces[cell[rows]], (2 * opened[rows], 2 * opened[rows] + 1)))
    halves, numbers = Pieces.gathered(join(parts), np.repeat(pieces.cell, 2))
    return halves, numbers % 2 == 1


def _children(pieces: Pieces, above: Array) -> tuple[Array, Array]:
    """The child (pieces,) that each piece goes to, and the cell (children,) of each child. Children are connected."""
    count = len(above)
    if count == 2 * len(pieces.piece_counts) and (pieces.piece_counts == 2).all():
        parts = np.arange(count)
    else:
        first, second = (pieces.walls["piece"][walls] for walls in pieces.contacts()[:2])

        def connected(side: Array) -> Array:
            alike = side[first] == side[second]
            return lowest_connected(count, first[alike], second[alike])

        parts = connected(above)
        volumes = np.bincount(parts, pieces.volumes, count)[parts]
        largest = np.zeros(2 * len(pieces.piece_counts))
        np.maximum.at(largest, 2 * pieces.cell + above, volumes)
        limit = np.minimum(
            _CRUMB * np.bincount(pieces.cell, pieces.volumes)[pieces.cell], largest[2 * pieces.cell + above] / 2
        )
        # One side after the other, or two crumbs that touch would only change places.
        for side in (False, True):
            crumbs = (volumes < limit) & (above == side)
            above = above ^ crumbs
            parts = connected(above)
            volumes = np.bincount(parts, pieces.volumes, count)[parts]
    keys, child = np.unique((2 * pieces.cell + above) * count + parts, return_inverse=True)
    return child, keys // (2 * count)


def _by_planes(cells: Table, metric: Array) -> tuple[Table, Array]:
    pieces, possible = dissected(Pieces.of(cells), cells)
    chosen = np.flatnonzero(possible)
    if not len(chosen):
        return take(cells, chosen), chosen
    if not possible.all():
        pieces, cells, metric = pieces.of_cells(chosen), take(cells, chosen), metric[chosen]
    normals, simple = _planes(cells, metric)
    halves, above = _halved(pieces, _heights(pieces, cells, normals, simple), normals, names_from(cells["key"]))
    child, parent = _children(halves, above)
    children = fused(Pieces.gathered(halves.walls, child)[0])
    return take(cells, parent) | shape_columns(children, cells["root"][parent], convex=True), chosen[parent]


def _by_fine_cells(cells: Table, metric: Array) -> tuple[Table, Array]:
    pieces, (members, counts) = Pieces.of(cells), unnested(FINE, cells)
    starts, cell = offsets_of(counts)[:-1], pieces.cell
    arms = members["centroid"] - cells["centroid"][cell]
    moments = np.add.reduceat(arms[:, :, None] * arms[:, None] * members["measure"][:, None, None], starts)
    heights = dot(arms, _principal_normals(moments / cells["measure"][:, None, None], metric)[cell])
    above = heights > 1e-6 * np.maximum.reduceat(np.abs(heights), starts)[cell]
    # Fine cells around one centre have no direction between them.
    undivided = np.add.reduceat(above, starts) % counts == 0
    above = np.where(undivided[cell], places(counts) > 0, above)
    child, parent = _children(pieces, above)
    children, order = Pieces.gathered(pieces.walls, child)
    inherited = take(cells, parent)
    columns = member_columns(inherited, take(members, order), children)
    return inherited | columns | shape_columns(children, inherited["root"], convex=False), parent


def bisected(cells: Table, metric: Array) -> tuple[Table, Array]:
    """The children of cells that are given without sides and ancestors, and how many (cells,) each has.

    A cut halves the cell's longest extent, where the square of a length e is eᵀ `metric` e (cells, d, d). A cell that
    is not convex may fall into more than two children. One that cannot be cut has none.
    """
    bias = _BIAS[: metric.shape[1]]
    metric = metric * np.outer(bias, bias)
    grouped = unnested(FINE, cells)[1] > 1
    tables, parents = [], []
    for cut, chosen in ((_by_fine_cells, np.flatnonzero(grouped)), (_by_planes, np.flatnonzero(~grouped))):
        if len(chosen):
            table, parent = cut(take(cells, chosen), metric[chosen])
            tables.append(table)
            parents.append(chosen[parent])
    parent = np.concatenate(parents)
    children = take(join(tables), np.argsort(parent, kind="stable"))
    counts = np.bincount(parent, minlength=len(metric))
    sibling = places(counts).astype(np.int32)
    return children | {
        "key": names_from(children["key"], sibling, sibling),
        "parent": children["key"],
        "depth": children["depth"] + 1,
        "sibling": sibling,
        "siblings": np.repeat(counts, counts).astype(np.int32),
    }, counts
