"""The measures of each polyhedron. They depend on that cell alone, and travel with it between ranks."""

import numpy as np

from lymph_mpi.arrays import Array, chunks, offsets_of, ranges
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.geometry.multilinear import unit_corners
from lymph_mpi.mesh.polyhedron.dissection import dissect, patch_volumes
from lymph_mpi.mesh.polyhedron.loops import Loops
from lymph_mpi.mesh.polyhedron.shells import Shells
from lymph_mpi.mesh.polyhedron.vectors import cross, dot, norm, pick, sums
from lymph_mpi.mesh.raw import name_cells
from lymph_mpi.parallel.tables import Ragged, Table, join, take, together

_EDGES_AT_ONCE = 100_000
_CUBE = 2.0 * unit_corners(3) - 1
_TRIANGLE = np.array([[1, -(3**0.5)], [1, 3**0.5], [-2, 0], [-2, 0]]) * (2 / 3) ** 0.5
# In its frame, each tetrahedron, parallelepiped and triangular prism is one of these patches.
PROTOTYPES = (
    _CUBE[[0, 5, 2, 2, 7, 7, 7, 7]] * (5 / 3) ** 0.5,
    _CUBE,
    np.column_stack([np.tile(_TRIANGLE, (2, 1)), _CUBE[:, 2]]),
)


def shape_columns(shells: Shells, patches: Ragged | None = None) -> Table:
    """Whole cells: ragged `corners` and `point`, per side `sizes`, and `loops` and `fine` among the corners."""
    more = None if patches is None else Ragged(8 * patches.counts, patches.values.ravel())
    own, place = shells.own_points(more)
    edges = len(shells.sides.vertices)
    columns = {
        "corners": Ragged(own.counts, shells.points[own.values].astype(float, copy=False)),
        "point": own,
        "sizes": Ragged(shells.counts, shells.sides.sizes.astype(np.int32)),
        "loops": Ragged(np.diff(shells.sides.offsets[shells.offsets]), place[:edges]),
    }
    return columns if patches is None else columns | {"fine": Ragged(patches.counts, place[edges:].reshape(-1, 8))}


def shells_of(cells: Table, origins: Array) -> Shells:
    """From the shape columns, with the corners relative to a point (cells, 3) for each cell."""
    corners, loops, sizes = cells["corners"], cells["loops"], cells["sizes"]
    points = np.asfortranarray(corners.values - np.repeat(origins, corners.counts, axis=0))
    vertices = loops.values + np.repeat(corners.offsets[:-1], loops.counts)
    return Shells(sizes.offsets, Loops(points, offsets_of(sizes.values), vertices))


def _cones(shells: Shells) -> tuple[Array, Array, list[Array]]:
    """Signed tetrahedra between the origin and the sides: their offsets by cell, volumes and other three corners."""
    side, b, c = shells.sides.fan()
    a = pick(shells.sides.first, side)
    return offsets_of(shells.sides.sizes - 2)[shells.offsets], dot(a, cross(b, c)) / 6, [a, a + b, a + c]


def frames_of_moments(moments: Array) -> Array:
    """The inverse Cholesky factors of second moments (cells, dimension, dimension)."""
    # Round-off must not make a very thin, turned cell indefinite.
    return np.tril(np.linalg.inv(np.linalg.cholesky(moments * (1 + 1e-14 * np.eye(moments.shape[1])))))


def _shears(shells: Shells, volume: Array) -> Array:
    """(cells, 3, 3): the shear that gives each cell the second moments of the cube (-1, 1)³."""
    offsets, cones, corners = _cones(shells)
    corners.append(corners[0] + corners[1] + corners[2])
    moments = np.empty((len(shells), 3, 3))
    for i, j in zip(*np.triu_indices(3), strict=True):
        products = sum(corner[:, i] * corner[:, j] for corner in corners)
        moments[:, i, j] = moments[:, j, i] = sums(cones * products, offsets) * (3 / 20) / volume
    return frames_of_moments(moments)


def prototype_kinds(patches: Ragged) -> Array:
    """(cells,): the position among the prototypes of the only one that a cell could match, or -1."""
    first = patches.values[patches.offsets[:-1]]
    triangle, pointed = first[:, 2] == first[:, 3], first[:, 4] == first[:, 6]
    return np.where((patches.counts == 1) & (triangle | ~pointed), np.where(pointed, 0, 1 + triangle), -1)


def _frames(shells: Shells, volume: Array, nodes: Ragged, patches: Ragged) -> Array:
    frames, general, kinds = np.empty((len(shells), 3, 3)), np.ones(len(shells), dtype=bool), prototype_kinds(patches)
    for kind, shape in enumerate(PROTOTYPES):
        cells = np.flatnonzero(kinds == kind)
        corners = nodes.values[nodes.offsets[cells, None] + patches.values[patches.offsets[cells], :5]]
        a, b, c = (corners[:, k] - corners[:, 0] for k in (1, 3, 4))
        inverse = np.stack([cross(b, c), cross(c, a), cross(a, b)], axis=1) / dot(a, cross(b, c))[:, None, None]
        frames[cells] = (shape[[1, 3, 4]] - shape[0]).T @ inverse
        general[cells] = (kind == 1) & (norm(corners[:, 2] - corners[:, 1] - b) > 1e-9 * norm(b))
    if general.any():
        frames[general] = _shears(shells if general.all() else shells[np.flatnonzero(general)], volume[general])
    return frames


def _spans(shells: Shells, counts: Array) -> tuple[Array, Array]:
    """The diameters (cells,), and the extent of its cell along each side's normal (sides,)."""
    diameter, extent = np.empty(len(shells)), np.empty(len(shells.sides))
    for cells, sides, points in shells.alike(Ragged(counts, np.arange(counts.sum())), np.arange(len(shells))):
        extent[sides] = np.ptp(np.ascontiguousarray(shells.heights(sides, points).transpose(1, 0, 2)), axis=0)
        corners = shells.points[points]
        squares = dot(corners, corners)
        distances = squares[:, None] + squares[:, :, None] - 2 * corners @ corners.transpose(0, 2, 1)
        diameter[cells] = np.sqrt(distances.reshape(len(cells), -1).max(axis=1))
    return diameter, np.where(extent > 0, extent, diameter[shells.cell])


def _measured(cells: Table) -> Table:
    corners = cells["corners"]
    first = corners.values[corners.offsets[:-1]]
    offsets, cones, tips = _cones(shells_of(cells, first))
    volume = sums(cones, offsets)
    centroid = cells.get("centroid", first + sums(sum(tips) * cones[:, None], offsets) / (4 * volume[:, None]))
    shells = shells_of(cells, centroid)
    vars(shells)["volumes"] = volume
    diameter, extent = _spans(shells, corners.counts)
    noise = 1e-13 * diameter + 4 * np.finfo(float).eps * np.abs(centroid).max(axis=1, initial=0)
    nodes, patches = dissect(shells, corners.counts, cells.get("fine"), noise)
    owner = np.repeat(np.arange(len(shells)), patches.counts)
    covered = np.bincount(owner, patch_volumes(nodes.values, patches.values + nodes.offsets[owner, None]), len(shells))
    for cell in cells["number"][~(np.abs(covered / volume - 1) < 1e-3)][:1]:
        raise InputError(f"{name_cells(cell)} cannot be cut into convex pieces: it crosses itself. Untangle it.")
    tiles = shells.sides.tiles
    per_cell = np.diff(tiles.offsets[shells.offsets])
    return {
        "measure": volume,
        "centroid": np.ascontiguousarray(centroid),
        "frame": _frames(shells, volume, nodes, patches),
        "diameter": diameter,
        "nodes": nodes,
        "patches": patches,
        "tiles": Ragged(per_cell, (tiles.values - np.repeat(corners.offsets[:-1], per_cell)[:, None]).astype(np.int32)),
        "tile_counts": Ragged(shells.counts, tiles.counts.astype(np.int32)),
        "area": Ragged(shells.counts, shells.sides.areas),
        "normal": Ragged(shells.counts, np.ascontiguousarray(shells.sides.normals)),
        "extent": Ragged(shells.counts, extent),
    }


def measure_cells(cells: Table) -> Table:
    """From the shape columns and `number`: per cell `measure`, `centroid`, `frame` and `diameter`; per side `area`,
    `normal`, `extent` and `tile_counts`; and `patches` and `tiles` among the `nodes`, relative to the centroid.
    """
    needed: Table = {
        name: cells[name] for name in ("number", "corners", "sizes", "loops", "fine", "centroid") if name in cells
    }
    batch = cells["loops"].offsets[:-1] // _EDGES_AT_ONCE
    batches = np.split(np.arange(len(batch)), np.flatnonzero(np.diff(batch)) + 1)
    return join([_measured(take(needed, rows)) for rows in batches])


def patch_points(shells: Shells) -> tuple[Array, Ragged]:
    """The points, followed by any that the cells' patches add, and each cell's patches (k, 8) as numbers of those."""
    points, patches = [shells.points], []
    for cells in chunks(np.arange(len(shells)), _EDGES_AT_ONCE * len(shells) // len(shells.sides.vertices)):
        table: Table = shape_columns(shells[cells]) | {"number": cells}
        table |= _measured(table)
        nodes, own, places = table["nodes"], table["point"], table["patches"]
        numbers = np.full(len(nodes.values), -1)
        numbers[ranges(nodes.offsets[:-1], own.counts)] = own.values
        added = np.flatnonzero(numbers < 0)
        numbers[added] = sum(map(len, points)) + np.arange(len(added))
        points.append(nodes.values[added] + np.repeat(table["centroid"], nodes.counts - own.counts, axis=0))
        patches.append(
            Ragged(places.counts, numbers[places.values + np.repeat(nodes.offsets[:-1], places.counts)[:, None]])
        )
    return np.vstack(points), together(*patches)
