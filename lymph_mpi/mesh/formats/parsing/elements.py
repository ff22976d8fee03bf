"""Sort a file's mixed list of elements, in VTK's types, into cells and the faces that carry tags."""

from collections.abc import Mapping, Sequence

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.formats.parsing import volumes
from lymph_mpi.mesh.formats.parsing.curvature import straightening_warnings
from lymph_mpi.mesh.raw import RawMesh, Tag
from lymph_mpi.parallel.tables import Ragged

VERTEX, LINE, POLYLINE, TRIANGLE, STRIP, POLYGON, PIXEL, QUAD = 1, 3, 4, 5, 6, 7, 8, 9
CURVED_LINE, CURVED_TRIANGLE, CURVED_QUAD = 68, 69, 70  # of any order, with the corners first
CURVED_POLYGON = 36

_POINT_TYPES = (0, VERTEX, 2)
_LINE_TYPES = (LINE, POLYLINE, 21, 35, CURVED_LINE, 75)
_CORNERS = {TRIANGLE: 3, PIXEL: 4, QUAD: 4, 22: 3, 23: 4, 28: 4, 30: 4, 34: 3, 69: 3, 70: 4, 76: 3, 77: 4}
_FIRST_CURVED_TYPE = 21


def split_counted(stream: Array, rows: int) -> tuple[Array, Array]:
    """Rows that each start with their length, run together -> their lengths, and their contents."""
    values, heads, position = stream.tolist(), [], 0
    while position < len(values) and values[position] >= 0:
        heads.append(position)
        position += values[position] + 1
    if position != len(values) or len(heads) != rows:
        raise InputError(f"The list of {rows} cells does not match its stated size. Correct the counts.")
    return stream[heads], np.delete(stream, heads)


def dimensions_of(types: Array) -> Array:
    """Of each element. An unknown type is refused."""
    kinds = (_POINT_TYPES, _LINE_TYPES, (POLYGON, CURVED_POLYGON, *_CORNERS), volumes.TYPES)
    dimensions = np.select([np.isin(types, listed) for listed in kinds], range(4), -1)
    for k in np.flatnonzero(dimensions < 0)[:1]:
        raise InputError(
            f"Element {k} (counted from 0) has the unsupported VTK type {types[k]}. Save it as polygons or polyhedra."
        )
    return dimensions


def _corner_counts(types: Array, counts: Array, dimensions: Array) -> Array:
    corners = np.where(types == CURVED_POLYGON, counts // 2, counts)
    corners[(dimensions == 1) & (types != POLYLINE)] = 2
    for kind, count in (_CORNERS | volumes.CORNERS).items():
        corners[types == kind] = count
    for k in np.flatnonzero((corners > counts) | ((corners < counts) & (types < _FIRST_CURVED_TYPE)))[:1]:
        raise InputError(
            f"Element {k} (counted from 0) has {counts[k]} points, but its type has {corners[k]}. Mend it."
        )
    return corners


def from_elements(
    points: Array,
    types: Array,
    counts: Array,
    nodes: Array,
    arrays: Mapping[str, Array] | None = None,
    tags: Sequence[Tag] = (),
    dimension: int | None = None,
) -> RawMesh:
    """Element k has `counts[k]` of the `nodes`, which for a polyhedron are its `volumes.face_stream`.

    Arrays have a row for each element, and tags are sets of elements. The cells are the elements of `dimension`: by
    default the volumes, if there are any. Those of one dimension less are faces, and the rest are dropped.
    """
    if len(types) != len(counts) or (counts < 0).any() or (counts > len(nodes)).any() or counts.sum() != len(nodes):
        raise InputError("The cells' types, offsets and point numbers do not match in length. Write the file again.")
    dimensions = dimensions_of(types)
    dimension = dimension or int(dimensions.max(initial=2))
    corners, starts = _corner_counts(types, counts, dimensions), offsets_of(counts)
    is_cell, is_face = dimensions == dimension, dimensions == dimension - 1
    cells, faces, flat = np.flatnonzero(is_cell), np.flatnonzero(is_face), np.flatnonzero(dimensions == 2)
    polygons = Ragged(corners[flat], nodes[ranges(starts[flat], corners[flat])])
    third = polygons.offsets[:-1][types[flat] == PIXEL] + 2
    polygons.values[third], polygons.values[third + 1] = polygons.values[third + 1], polygons.values[third]
    if dimension == 2:
        pieces = np.where(is_face, np.maximum(corners - 1, 0), 0)
        lines = nodes[ranges(starts[faces], pieces[faces])[:, None] + np.arange(2)]
        raw = RawMesh(points, polygons.offsets, polygons.values, lines)
    else:
        pieces = is_face.astype(np.int64)
        offsets, loops, vertices = volumes.faces_of(types, counts, nodes, cells)
        raw = RawMesh(points, offsets, vertices, loops=loops, facets=polygons)
    if straightened := int(np.count_nonzero((corners < counts)[cells])):
        raw.note("kept only the corners of", straightened, "higher-order cell")
        raw.warnings += straightening_warnings(
            points, nodes, (types[cells], starts[cells], counts[cells], corners[cells])
        )
    for name, values in (arrays or {}).items():
        if len(values) != len(types):
            raise InputError(f"The cell array '{name}' has {len(values)} rows for {len(types)} cells. Write it again.")
        values = values[:, 0] if values.shape[1:] == (1,) else values
        raw.cell_arrays[name] = values[cells].astype(float)
        raw.line_arrays[name] = np.repeat(values[faces], pieces[faces], axis=0).astype(float)
    cell_number, first_piece = np.cumsum(is_cell) - 1, offsets_of(pieces)
    for tag in tags:
        if len(own := tag.members[is_cell[tag.members]]):
            raw.regions.append(Tag(tag.number, tag.name, cell_number[own]))
        if len(own := tag.members[is_face[tag.members]]):
            raw.boundaries.append(Tag(tag.number, tag.name, ranges(first_piece[own], pieces[own])))
        elif len(tag.members) and not is_cell[tag.members].any():
            raw.note_faceless(tag, "lines" if (dimensions[tag.members] == 1).any() else "points")
    return raw


def from_blocks(
    points: Array,
    blocks: Sequence[tuple[int, Array]],
    arrays: Mapping[str, Array] | None = None,
    tags: Sequence[Tag] = (),
) -> RawMesh:
    """From VTK types, each with a table (elements, nodes). The elements are counted through all the blocks."""
    sizes, none = [len(table) for _, table in blocks], np.empty(0, dtype=np.int64)
    types = np.repeat(np.array([kind for kind, _ in blocks], dtype=np.int64), sizes)
    counts = np.repeat(np.array([table.shape[1] for _, table in blocks], dtype=np.int64), sizes)
    return from_elements(points, types, counts, np.concatenate([none, *(t.ravel() for _, t in blocks)]), arrays, tags)
