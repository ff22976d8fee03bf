"""From a `meshio.Mesh` to a raw mesh, with its sets and tags as regions and boundaries."""

import re
from typing import TYPE_CHECKING

import numpy as np

from lymph_mpi.arrays import Array, groups, offsets_of
from lymph_mpi.errors import InputError
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.formats.parsing import elements, volumes
from lymph_mpi.mesh.formats.parsing.damage import NO_CELLS, not_periodic
from lymph_mpi.mesh.raw import RawMesh, Tag, integers

if TYPE_CHECKING:
    import meshio

# By the name without its number of nodes
_TYPES = {
    "vertex": elements.VERTEX,
    "line": elements.CURVED_LINE,
    "curve": elements.CURVED_LINE,
    "triangle": elements.CURVED_TRIANGLE,
    "quad": elements.CURVED_QUAD,
    "quadrilateral": elements.CURVED_QUAD,
    "polygon": elements.POLYGON,
    "tetra": volumes.CURVED_TETRAHEDRON,
    "tetrahedron": volumes.CURVED_TETRAHEDRON,
    "pyramid": volumes.CURVED_PYRAMID,
    "wedge": volumes.CURVED_WEDGE,
    "hexahedron": volumes.CURVED_HEXAHEDRON,
    "polyhedron": volumes.POLYHEDRON,
}
# The arrays in which meshio's readers put a number for each element's group
_NUMBERS = ("gmsh:physical", "netgen:index", "nastran:ref", "medit:ref", "avsucd:material", "ugrid:ref", "su2:tag")


def _block(block: "meshio.CellBlock") -> tuple[Array, Array, Array]:
    shape = block.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    if shape not in _TYPES:
        raise InputError(f"Its cells of type {block.type!r} are not supported. Save them as polygons or polyhedra.")
    if shape == "polyhedron":
        faces = [integers(face, "point numbers of the faces") for cell in block.data for face in cell]
        face_counts, sizes = (np.array([len(row) for row in rows], dtype=np.int64) for rows in (block.data, faces))
        nodes, counts = volumes.face_stream(face_counts, sizes, np.concatenate([sizes[:0], *faces]))
    else:
        table = integers(block.data, "point numbers of the cells") if len(block) else np.zeros((0, 0), dtype=np.int64)
        nodes, counts = table.ravel(), np.full(len(table), table.shape[1])
    return np.full(len(counts), _TYPES[shape]), counts, nodes


def _columns(values: object) -> Array | None:
    array = np.asarray(values)
    return array.reshape(len(array), -1) if array.dtype.kind in "fiub" and array.ndim and array.size else None


def _cell_arrays(mesh: "meshio.Mesh") -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for name, blocks in mesh.cell_data.items():
        parts = [_columns(values) for values, cells in zip(blocks, mesh.cells, strict=True) if len(cells)]
        numeric = [part for part in parts if part is not None]
        if len(numeric) == len(parts) and len({part.shape[1] for part in numeric}) == 1:
            arrays[name] = np.concatenate(numeric)
    return arrays


def _numbered(mesh: "meshio.Mesh", numbers: Array, dimensions: Array) -> list[Tag]:
    """`field_data` maps a name to its group's number and dimension."""
    entries = {name: np.ravel(entry) for name, entry in mesh.field_data.items() if not name.startswith("med:")}
    names = {tuple(entry.tolist()): name for name, entry in entries.items() if len(entry) == 2}
    return [
        Tag(number, names.get((number, dimension)), rows[members])
        for dimension, rows in groups(dimensions)
        for number, members in groups(integers(numbers[rows], "numbers of the groups"))
    ]


def _named(mesh: "meshio.Mesh") -> dict[str, Array]:
    """The cell sets, counted through all blocks."""
    firsts = offsets_of(np.array([len(block) for block in mesh.cells]))
    found: dict[str, Array] = {}
    for name, blocks in mesh.cell_sets.items():
        if name.startswith("gmsh:"):
            continue
        # Only the reader of FLAC3D counts through all blocks.
        flac = re.fullmatch(r"(?:zone|face):(.*):[^:]*", name)
        parts = [firsts[:0]]
        for k, members in enumerate(blocks):
            if members is not None and np.size(members):
                parts.append(integers(members, f"members of the set '{name}'") + (0 if flac else firsts[k]))
                if parts[-1].ndim > 1 or parts[-1].min() < firsts[k] or parts[-1].max() >= firsts[k + 1]:
                    raise InputError(f"The set '{name}' lists a cell that is out of range of its block. Correct it.")
        name = flac[1].strip("\"'") if flac else name
        found[name] = np.concatenate([found.get(name, firsts[:0]), *parts])
    return found


def _families(numbers: Array, families: dict[int, list[str]]) -> dict[str, Array]:
    """MED gives each element one family, which lists the groups that it is in."""
    names = dict.fromkeys(name for listed in families.values() for name in listed)
    return {n: np.flatnonzero(np.isin(numbers, [k for k, own in families.items() if n in own])) for n in names}


def raw_of(mesh: "meshio.Mesh") -> RawMesh:
    if not mesh.cells:
        raise InputError(NO_CELLS)
    types, counts, nodes = (np.concatenate(column) for column in zip(*map(_block, mesh.cells), strict=True))
    arrays, named, point_sets = _cell_arrays(mesh), _named(mesh), dict(mesh.point_sets)
    point_arrays = {name: a for name, values in mesh.point_data.items() if (a := _columns(values)) is not None}
    if "cell_tags" in arrays and getattr(mesh, "cell_tags", None):
        named |= _families(arrays.pop("cell_tags"), mesh.cell_tags)
    if "point_tags" in point_arrays and hasattr(mesh, "point_tags"):
        point_sets |= _families(point_arrays.pop("point_tags"), mesh.point_tags)
    source = next(filter(arrays.__contains__, _NUMBERS), None)
    tags = _numbered(mesh, arrays[source][:, 0], elements.dimensions_of(types)) if source else []
    if source == "gmsh:physical" or not any(tag.number for tag in tags):
        tags = [tag for tag in tags if tag.number]
    # A set has all the members of a group of its name, also those whose first group is another.
    numbers = {tag.name: tag.number for tag in tags}
    tags = [tag for tag in tags if tag.name not in named] + [Tag(numbers.get(n), n, m) for n, m in named.items()]
    raw = elements.from_elements(np.array(mesh.points, dtype=float), types, counts, nodes, arrays, tags)
    raw.region_array = source
    raw.point_arrays = {name: values for name, values in point_arrays.items() if not name.startswith("gmsh:")}
    sets.add_node_sets(raw, [Tag(None, name, np.asarray(members)) for name, members in point_sets.items()])
    if mesh.gmsh_periodic or (isinstance(mesh.info, dict) and "netgen:identifications" in mesh.info):
        raw.warnings.append(not_periodic("list of identified points"))
    return raw
