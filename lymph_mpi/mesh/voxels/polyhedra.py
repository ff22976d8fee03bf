"""The polyhedra that sets of voxels form. Their patches are boxes of voxels, and their sides rectangles."""

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.mesh import grouping
from lymph_mpi.mesh.geometry.multilinear import unit_corners
from lymph_mpi.mesh.polyhedron.loops import Loops
from lymph_mpi.mesh.polyhedron.shells import Shells
from lymph_mpi.mesh.polyhedron.tagging import walls
from lymph_mpi.mesh.raw import numbered_tags
from lymph_mpi.mesh.voxels.boxes import Boxes, covering, joined
from lymph_mpi.mesh.voxels.lattice import Lattice, neighbours
from lymph_mpi.mesh.whole import Mesh
from lymph_mpi.parallel.tables import Ragged


def _faces(cells: Array, count: int) -> tuple[Boxes, Array]:
    """Rectangles between two cells, or a cell and the outside, and the axis that each faces.

    A key is (before + 1) (count + 1) + (after + 1), for the cells on its two sides.
    """
    found = []
    for axis in range(3):
        padded = np.pad(cells + 1, [(1, 1) if k == axis else (0, 0) for k in range(3)])
        before, after = neighbours(padded, axis)
        keys = np.where(before != after, before.astype(np.int64) * (count + 1) + after, -1)
        found.append(covering(keys, [k for k in range(3) if k != axis]))
        found[-1].high[axis] -= 1
    return joined(found), np.repeat(np.arange(3), [len(boxes.keys) for boxes in found])


def _rims(faces: Boxes, axes: Array, shape: tuple[int, ...]) -> Ragged:
    """The lattice points round each face, counter-clockwise as seen from the cell after it.

    They are its corners and those of other faces on its edges, so that the sides of a cell close up edge to edge.
    """
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    rows = np.arange(len(axes))
    across = np.array([axes + 1, axes + 2, axes + 1, axes + 2]) % 3
    lengths = (faces.high - faces.low)[across, rows].T
    steps = strides[across].T * [1, 1, -1, -1]
    corners = (strides @ faces.low)[:, None] + np.cumsum(lengths * steps, axis=1) - lengths * steps
    is_corner = np.zeros(np.prod(shape), dtype=bool)
    is_corner[corners] = True
    counts = lengths.ravel()
    points = np.repeat(corners.ravel(), counts) + np.repeat(steps.ravel(), counts) * ranges(0 * counts, counts)
    kept = is_corner[points]
    return Ragged(np.diff(offsets_of(kept)[offsets_of(lengths.sum(axis=1))]), points[kept])


def _patches(cells: Array, shape: tuple[int, ...]) -> Ragged:
    """The lattice points (boxes, 8) of each cell."""
    boxes = covering(cells, range(3))
    boxes = boxes.take(np.argsort(boxes.keys, kind="stable"))
    corners = np.where(unit_corners(3).T[:, None], boxes.high[..., None], boxes.low[..., None])
    return Ragged(np.bincount(boxes.keys), np.ravel_multi_index(tuple(corners), shape))


def polyhedra_of(cells: Array, regions: Array, lattice: Lattice) -> Mesh:
    """`cells` has each voxel's cell or -1, and `regions` each cell's number. The lattice is right-handed."""
    count = len(regions)
    shape = tuple(np.add(cells.shape, 1))
    faces, axes = _faces(cells, count)
    rims = _rims(faces, axes, shape)
    patches = _patches(cells, shape)
    used, numbers = np.unique(np.append(rims.values, patches.values), return_inverse=True)
    points = lattice.corners(np.array(np.unravel_index(used, shape)))
    vertices, corners = np.split(numbers, [len(rims.values)])

    # Face f is side f for the cell before it, and side f + faces for the one after it.
    owners = np.concatenate(np.divmod(faces.keys, count + 1)) - 1
    sides = np.flatnonzero(owners >= 0)
    sides = sides[np.argsort(owners[sides], kind="stable")]
    place = np.full(len(owners), -1)
    place[sides] = np.arange(len(sides))
    is_after, face = np.divmod(sides, len(axes))
    loops = Loops(points, rims.offsets, vertices)[face].flipped(is_after)
    shells = Shells(offsets_of(np.bincount(owners[sides])), loops)
    vars(shells)["twins"] = twins = np.roll(place, len(axes))[sides]
    return Mesh(
        points,
        shells.offsets,
        loops.vertices,
        twins,
        *grouping.regions_of(count, numbered_tags(regions)),
        *grouping.with_box_sides(twins, [], walls(shells)),
        loops=loops.offsets,
        patches=Ragged(patches.counts, corners.reshape(-1, 8)) if len(patches.values) > count else None,
    )
