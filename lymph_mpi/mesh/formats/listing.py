"""A mesh as files list it: its cells, and then a face for each tagged side."""

from dataclasses import dataclass

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.formats.parsing import elements, recognition, volumes
from lymph_mpi.mesh.grouping import box_sides, encode
from lymph_mpi.mesh.raw import Tag
from lymph_mpi.mesh.whole import Group, Mesh
from lymph_mpi.parallel.tables import Ragged, together

_BY_CORNERS = {2: elements.LINE, 3: elements.TRIANGLE, 4: elements.QUAD}


@dataclass(frozen=True)
class Listing:
    types: Array  # (cells + faces,) VTK's
    nodes: Ragged  # of a general polyhedron, its `volumes.face_stream`
    face_codes: Array  # (faces,)
    boundaries: tuple[Group, ...]

    def padded(self, values: Array) -> Array:
        """A cell array, with NaN for the faces."""
        return np.concatenate([values, np.full((len(self.face_codes), *values.shape[1:]), np.nan)])


def own_boundaries(mesh: Mesh) -> list[Tag]:
    """Without the sides of the box, which reading finds again, also after the mesh has been moved or turned.

    Of the two sides of an inner face, the first stands for both.
    """
    automatic = {side.name: side.members for side in box_sides(mesh)}
    tagged = np.flatnonzero(mesh.boundary_codes >= 0)
    tagged = tagged[(mesh.twins[tagged] < 0) | (mesh.twins[tagged] > tagged)]
    tags = [Tag(g.number, g.name, tagged[np.isin(mesh.boundary_codes[tagged], g.codes)]) for g in mesh.boundaries]
    return [t for t in tags if t.number is not None or not np.array_equal(t.members, automatic.get(t.name, []))]


def _flat_types(counts: Array) -> Array:
    return np.select([counts == count for count in _BY_CORNERS], list(_BY_CORNERS.values()), elements.POLYGON)


def _solids(offsets: Array, faces: Ragged, kinds: tuple[int, ...]) -> tuple[Array, Ragged]:
    types, parts, cells = np.full(len(offsets) - 1, volumes.POLYHEDRON), [], []
    for kind in kinds:
        found, table = recognition.recognised(offsets, faces, kind)
        types[found] = kind
        cells.append(found)
        parts.append(Ragged(np.full(len(found), table.shape[1]), table.ravel()))
    cells.append(np.flatnonzero(types == volumes.POLYHEDRON))
    rows = Ragged(np.diff(offsets), np.arange(len(faces)))[cells[-1]]
    own = faces[rows.values]
    stream, lengths = volumes.face_stream(rows.counts, own.counts, own.values)
    return types, together(*parts, Ragged(lengths, stream))[np.argsort(np.concatenate(cells))]


def listing_of(mesh: Mesh, *, for_vtk: bool) -> Listing:
    """For VTK, every face stays as it is. Otherwise as many cells as can be get a type with a fixed shape."""
    faces, offsets = sets.sides_of(mesh), mesh.offsets
    codes, boundaries = encode(len(faces), own_boundaries(mesh))
    if mesh.loops is None:
        cells = sets.cell_points(mesh)
        types = np.full(len(cells), elements.POLYGON) if for_vtk else _flat_types(cells.counts)
    elif for_vtk:
        # Versions of VTK disagree on the order of a wedge's points.
        types, cells = _solids(offsets, faces, (volumes.TETRAHEDRON, volumes.HEXAHEDRON, volumes.PYRAMID))
    else:
        offsets, faces, origin = recognition.unsplit(mesh.points, offsets, faces)
        codes = codes[origin]
        types, cells = _solids(
            offsets, faces, (volumes.TETRAHEDRON, volumes.HEXAHEDRON, volumes.PYRAMID, volumes.WEDGE)
        )
    tagged = faces[np.flatnonzero(codes >= 0)]
    nodes = together(cells, tagged)
    return Listing(np.append(types, _flat_types(tagged.counts)), nodes, codes[codes >= 0], boundaries)
