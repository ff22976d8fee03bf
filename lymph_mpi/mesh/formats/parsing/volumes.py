"""The faces of VTK's volume cells."""

import numpy as np

from lymph_mpi.arrays import Array, groups, offsets_of, ranges
from lymph_mpi.errors import InputError

TETRAHEDRON, VOXEL, HEXAHEDRON, WEDGE, PYRAMID, POLYHEDRON = 10, 11, 12, 13, 14, 42
HEXAGONAL_PRISM = 16
# Of any order, with the corners first
CURVED_TETRAHEDRON, CURVED_HEXAHEDRON, CURVED_WEDGE, CURVED_PYRAMID = 71, 72, 73, 74


def _prism(sides: int) -> list[list[int]]:
    around = [[k, (k + 1) % sides, (k + 1) % sides + sides, k + sides] for k in range(sides)]
    return [*around, [0, *range(sides - 1, 0, -1)], list(range(sides, 2 * sides))]


# Outward if the first corners run counter-clockwise when seen from the others. The order is that of Exodus's sides.
_SHAPES = {
    (TETRAHEDRON, CURVED_TETRAHEDRON, 24, 78): [[0, 1, 3], [1, 2, 3], [2, 0, 3], [0, 2, 1]],
    (PYRAMID, CURVED_PYRAMID, 27, 37, 81): [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4], [0, 3, 2, 1]],
    (WEDGE, CURVED_WEDGE, 26, 31, 32, 80): _prism(3),
    (HEXAHEDRON, CURVED_HEXAHEDRON, 25, 29, 33, 79): _prism(4),
    (VOXEL,): [[(0, 1, 3, 2, 4, 5, 7, 6)[corner] for corner in face] for face in _prism(4)],
    (15,): _prism(5),
    (HEXAGONAL_PRISM,): _prism(6),
}
FACES = {kind: faces for kinds, faces in _SHAPES.items() for kind in kinds}
CORNERS = {kind: 1 + max(map(max, faces)) for kind, faces in FACES.items()}
TYPES = (*FACES, POLYHEDRON)
# The corners in the order of MED and Netgen, whose bases run clockwise when seen from the other corners; and back
MIRRORED = {
    **dict.fromkeys((TETRAHEDRON, CURVED_TETRAHEDRON), [0, 2, 1, 3]),
    **dict.fromkeys((PYRAMID, CURVED_PYRAMID), [0, 3, 2, 1, 4]),
    **dict.fromkeys((WEDGE, CURVED_WEDGE), [0, 2, 1, 3, 5, 4]),
    **dict.fromkeys((HEXAHEDRON, CURVED_HEXAHEDRON), [0, 3, 2, 1, 4, 7, 6, 5]),
}


def face_stream(face_counts: Array, sizes: Array, vertices: Array) -> tuple[Array, Array]:
    """Polyhedra as VTK lists them: the number of faces, then each face's size and points. Also each one's length."""
    firsts, loops = offsets_of(face_counts), offsets_of(sizes)
    heads = loops[firsts] + firsts
    return np.insert(np.insert(vertices, loops[:-1], sizes), heads[:-1], face_counts), np.diff(heads) + 1


def _listed_faces(nodes: Array, starts: Array, counts: Array, cells: Array) -> tuple[Array, Array]:
    """From face streams: the number of faces of each cell, and the place in `nodes` of each face's size."""

    def check(fits: Array, rows: Array) -> None:
        for k in rows[~fits][:1]:
            raise InputError(
                f"Element {cells[k]} (counted from 0) is a polyhedron whose list of faces does not match its length. "
                "List the number of faces, and then for each its number of points and the points."
            )

    every, ends = np.arange(len(cells)), starts + counts
    check(counts > 0, every)
    face_counts = nodes[starts]
    check((face_counts > 0) & (face_counts < counts), every)
    firsts, at, rows = offsets_of(face_counts), starts + 1, every
    heads = np.empty(firsts[-1], dtype=np.int64)
    for k in range(face_counts.max(initial=0)):
        rows = rows[face_counts[rows] > k]
        check(at[rows] < ends[rows], rows)
        sizes = nodes[at[rows]]
        check((sizes >= 0) & (sizes < ends[rows] - at[rows]), rows)
        heads[firsts[rows] + k] = at[rows]
        at[rows] += 1 + sizes
    check(at == ends, every)
    return face_counts, heads


def faces_of(types: Array, counts: Array, nodes: Array, cells: Array) -> tuple[Array, Array, Array]:
    """The `offsets`, `loops` and `vertices` of a raw mesh, for the elements `cells`."""
    starts, kinds = offsets_of(counts)[cells], list(groups(types[cells]))
    general = np.flatnonzero(types[cells] == POLYHEDRON)
    listed, heads = _listed_faces(nodes, starts[general], counts[cells[general]], cells[general])
    face_counts = np.empty(len(cells), dtype=np.int64)
    for kind, rows in kinds:
        face_counts[rows] = listed if kind == POLYHEDRON else len(FACES[kind])
    offsets = offsets_of(face_counts)
    sizes = np.empty(offsets[-1], dtype=np.int64)
    for kind, rows in kinds:
        own = nodes[heads] if kind == POLYHEDRON else np.tile([len(face) for face in FACES[kind]], len(rows))
        sizes[ranges(offsets[rows], face_counts[rows])] = own
    loops = offsets_of(sizes)
    vertices, bounds = np.empty(loops[-1], dtype=np.int64), loops[offsets]
    for kind, rows in kinds:
        if kind == POLYHEDRON:
            places = ranges(heads + 1, nodes[heads])
        else:
            places = (starts[rows, None] + np.concatenate(FACES[kind])).ravel()
        vertices[ranges(bounds[rows], bounds[rows + 1] - bounds[rows])] = nodes[places]
    return offsets, loops, vertices


def are_points(types: Array, counts: Array, nodes: Array) -> Array:
    """Which of the `nodes` are point numbers, and not the counts in a face stream."""
    general = np.flatnonzero(types == POLYHEDRON)
    starts, is_point = offsets_of(counts)[general], np.ones(len(nodes), dtype=bool)
    is_point[np.append(starts, _listed_faces(nodes, starts, counts[general], general)[1])] = False
    return is_point
