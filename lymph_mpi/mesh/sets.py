"""Find the cells and faces that a file names by their labels, their points or their place in an element."""

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.mesh.polyhedron.loops import scrambled
from lymph_mpi.mesh.raw import RawMesh, Tag
from lymph_mpi.mesh.whole import Caveat, Mesh, next_edges
from lymph_mpi.parallel.tables import Ragged, together


def look_up(labels: Array, wanted: Array) -> Array:
    """The position of each wanted label, or -1."""
    order = np.append(np.argsort(labels), -1)
    found = order[np.searchsorted(labels[order[:-1]], wanted)]
    return np.where(np.append(labels, 0)[found] == wanted, found, -1)


def set_keys(offsets: Array, vertices: Array) -> Array:
    """A 64-bit hash of each row of point numbers, whatever their order."""
    return np.diff(np.append(np.uint64(0), np.cumsum(scrambled(vertices)))[offsets]).view(np.int64)


def cell_points(raw: RawMesh | Mesh) -> Ragged:
    """The point numbers of each cell. Those of a polyhedron repeat, once for each face."""
    return Ragged(np.diff(raw.offsets if raw.loops is None else raw.loops[raw.offsets]), raw.vertices)


def sides_of(raw: RawMesh | Mesh) -> Ragged:
    """The point numbers of each edge or face. Side j of cell k is row `offsets[k] + j`."""
    if raw.loops is not None:
        return Ragged(np.diff(raw.loops), raw.vertices)
    ends = np.stack([raw.vertices, raw.vertices[next_edges(raw.offsets)]], axis=1)
    return Ragged(np.full(len(ends), 2), ends.ravel())


def middles(points: Array, rows: Ragged) -> Array:
    """(rows, dimension): the mean of the points that each row numbers."""
    return np.add.reduceat(points[rows.values], rows.offsets[:-1]) / rows.counts[:, None]


def open_sides(raw: RawMesh) -> Array:
    """The rows of `sides_of` whose points no other side has."""
    sides = sides_of(raw)
    _, first, copies = np.unique(set_keys(sides.offsets, sides.values), return_index=True, return_counts=True)
    return np.sort(first[copies == 1])


def tagged_faces(raw: RawMesh) -> Ragged:
    """The lines or facets that the boundaries refer to."""
    return Ragged(np.full(len(raw.lines), 2), raw.lines.ravel()) if raw.facets is None else raw.facets


def all_faces(raw: RawMesh) -> Ragged:
    """The rows of `sides_of`, and then those of `tagged_faces`."""
    return together(sides_of(raw), tagged_faces(raw))


def add_boundaries(raw: RawMesh, faces: Ragged, tags: list[Tag]) -> None:
    """The members of the tags are rows of `faces`."""
    known = tagged_faces(raw)
    raw.boundaries += [Tag(tag.number, tag.name, len(known) + tag.members) for tag in tags]
    for name, values in raw.line_arrays.items():
        raw.line_arrays[name] = np.concatenate([values, np.full((len(faces), *values.shape[1:]), np.nan)])
    joined = together(known, faces)
    if raw.loops is None:
        raw.lines = joined.values.reshape(-1, 2)
    else:
        raw.facets = joined


def add_side_sets(raw: RawMesh, tags: list[Tag], faces: Ragged | None = None) -> None:
    """The members of the tags are rows of `faces`, by default of `sides_of`."""
    if tags:
        rows = np.concatenate([tag.members for tag in tags])
        firsts = offsets_of(np.array([len(tag.members) for tag in tags]))
        places = [Tag(tag.number, tag.name, np.arange(*firsts[k : k + 2])) for k, tag in enumerate(tags)]
        add_boundaries(raw, (sides_of(raw) if faces is None else faces)[rows], places)


def within(faces: Ragged, points: Array) -> Array:
    """Which faces have all their corners among the points."""
    return np.diff(offsets_of(~np.isin(faces.values, points))[faces.offsets]) == 0


def add_node_sets(raw: RawMesh, tags: list[Tag]) -> None:
    """A set of points names the outer faces with all their corners in it. A set of faces keeps its name and number.

    A set of points that has to yield either, and has other faces, is called 'nodeset' and its name or number.
    """
    if not tags or not len(raw.vertices):
        return
    rows = open_sides(raw)
    outer, tagged = sides_of(raw)[rows], tagged_faces(raw)
    outer_keys, tagged_keys = (set_keys(faces.offsets, faces.values) for faces in (outer, tagged))
    face_sets = {label: tag for tag in raw.boundaries for label in (tag.number, tag.name)}
    found = []
    for tag in tags:
        covered = within(outer, tag.members)
        if not covered.any():
            raw.note_faceless(tag, "points, or inner nodes")
            continue
        name, number = tag.name, tag.number
        rivals = {own: face_sets[own] for own in (number, name) if own is not None and own in face_sets}
        differing = [own for own, rival in rivals.items() if {*outer_keys[covered]} != {*tagged_keys[rival.members]}]
        if number in rivals:
            number = None
        if name in rivals or (name is None and number is None):
            name = f"nodeset {tag.label}" if differing else None
        for label in differing:
            message = (
                f"The mesh file has both a set of faces and a node set '{label}', and they differ. The set of faces is "
                f'taken. For the node set, write on = "{name}".'
            )
            raw.caveats.append(Caveat("on", str(label), message))
        if name or number is not None:
            found.append(Tag(number, name, rows[covered]))
    raw.joints.update(tag.label for tag in found)
    add_side_sets(raw, found)
