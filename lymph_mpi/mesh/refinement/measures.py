"""The measures and patches of cells that are given as pieces."""

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.mesh.geometry.registry import GEOMETRIES
from lymph_mpi.mesh.polygon import measures as polygons
from lymph_mpi.mesh.polyhedron import measures as polyhedra
from lymph_mpi.mesh.refinement import facets
from lymph_mpi.mesh.refinement.columns import owners
from lymph_mpi.mesh.refinement.pieces import Pieces
from lymph_mpi.parallel.tables import Ragged, Table, join, take

_SHAPE = ("measure", "centroid", "frame")


def cones(pieces: Pieces, apexes: Array, origins: Array) -> Ragged:
    """Patches between the walls and a point (pieces, dimension) in each piece, relative to a point of each cell."""
    tiles = facets.tiles(pieces.corners)
    wall = owners(tiles.counts)
    cell = pieces.wall_cell[wall]
    base = tiles.values - origins[cell, None]
    apex = apexes[pieces.walls["piece"][wall]] - origins[cell]
    if pieces.dimension == 3:
        triangle = (base[:, 2] == base[:, 3]).all(axis=1)
        base = np.where(triangle[:, None, None], base[:, [0, 2, 1, 1]], base[:, [0, 3, 2, 1]])
    patches = np.concatenate([base, np.repeat(apex[:, None], base.shape[1], axis=1)], axis=1)
    real = facets.dot(base[:, 0] - apex, pieces.walls["normal"][wall]) > pieces.flatness[cell]
    return Ragged(np.bincount(cell[real], minlength=len(origins)), patches[real])


def _of_single_pieces(pieces: Pieces, numbers: Array, convex: bool) -> Table:
    """As the cells of any mesh are measured, so that simplices and bricks keep their one patch and shared basis."""
    if pieces.dimension == 2:
        corners = Ragged(pieces.wall_counts, facets.first_corners(pieces.corners))
        if convex:
            rings = facets.convex_rings(corners, pieces.noise)
            corners = Ragged(rings.counts, corners.values[rings.values])
        found = polygons.measure_cells(corners, numbers)
        nodes = facets.shifted(corners, -found["centroid"])
    else:
        corners, position = pieces.points
        sizes = Ragged(pieces.wall_counts, pieces.corners.counts)
        loops = Ragged(pieces.cell_corners.counts, position)
        found = polyhedra.measure_cells({"number": numbers, "corners": corners, "sizes": sizes, "loops": loops})
        nodes = found["nodes"]
    patches = found["patches"]
    corners = nodes.values[patches.values + np.repeat(nodes.offsets[:-1], patches.counts)[:, None]]
    return {name: found[name] for name in _SHAPE} | {"patch_corners": Ragged(patches.counts, corners)}


def _of_patches(patches: Ragged, origins: Array) -> Table:
    """From patches relative to a point (cells, dimension) of each cell."""
    dimension, cell = origins.shape[1], owners(patches.counts)
    points, weights = GEOMETRIES[dimension].patch_rule(patches.values, 2)

    def integral(values: Array) -> Array:
        return np.add.reduceat((values * weights).sum(axis=-1), patches.offsets[:-1], axis=-1)

    measure = integral(np.ones(1))
    centroid = origins + (integral(points) / measure).T
    offset = centroid - origins  # as it is after rounding
    points = points - offset.T[:, cell, None]
    moments = np.moveaxis(3 * integral(points[:, None] * points) / measure, 2, 0)
    frame = polyhedra.frames_of_moments(moments)
    corners = Ragged(patches.counts, patches.values - offset[cell, None])
    return {"measure": measure, "centroid": centroid, "frame": frame, "patch_corners": corners}


def _of_several_pieces(pieces: Pieces, numbers: Array, convex: bool) -> Table:
    origins = facets.first_corners(pieces.cell_corners)
    if convex:
        apexes = facets.first_corners(pieces.apart().cell_corners)
        return _of_patches(cones(pieces, apexes, origins), origins)
    each = _of_single_pieces(pieces.apart(), numbers[pieces.cell], False)
    patches = each["patch_corners"]
    corners = patches.values + np.repeat(each["centroid"] - origins[pieces.cell], patches.counts, axis=0)[:, None]
    return _of_patches(Ragged(np.diff(patches.offsets[offsets_of(pieces.piece_counts)]), corners), origins)


def with_extents(pieces: Pieces) -> Pieces:
    behind, before = pieces.reaches
    return Pieces(pieces.walls | {"extent": behind + before}, pieces.cell)


def shape_columns(pieces: Pieces, numbers: Array, convex: bool) -> Table:
    """All columns that describe the cells' shapes. `numbers` are for messages, and `convex` is said of the pieces."""
    single = pieces.piece_counts == 1
    kinds = [(np.flatnonzero(single), _of_single_pieces), (np.flatnonzero(~single), _of_several_pieces)]
    parts = [measure(pieces.of_cells(cells), numbers[cells], convex) for cells, measure in kinds if len(cells)]
    measures = take(join(parts), np.argsort(np.concatenate([cells for cells, _ in kinds])))
    return measures | {"diameter": pieces.diameters} | with_extents(pieces).columns()
