"""Exodus II. Element blocks are the regions, and side sets and node sets the boundaries.

The container is classic NetCDF, which SciPy reads, or NetCDF-4, which is HDF5.
"""

import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.formats.parsing import elements, volumes
from lymph_mpi.mesh.formats.parsing.damage import optional
from lymph_mpi.mesh.formats.parsing.hdf5 import opened
from lymph_mpi.mesh.formats.parsing.scanner import name_of
from lymph_mpi.mesh.raw import RawMesh, Tag, integers
from lymph_mpi.mesh.whole import Caveat

# By the first three letters of the type's name
_TYPES = {
    **dict.fromkeys(("sph", "cir"), elements.VERTEX),
    **dict.fromkeys(("bar", "bea", "tru", "edg"), elements.CURVED_LINE),
    "tri": elements.CURVED_TRIANGLE,
    "qua": elements.CURVED_QUAD,
    "tet": volumes.CURVED_TETRAHEDRON,
    "pyr": volumes.CURVED_PYRAMID,
    "wed": volumes.CURVED_WEDGE,
    "hex": volumes.CURVED_HEXAHEDRON,
}
_SHELLS = {2: elements.CURVED_LINE, 3: elements.CURVED_TRIANGLE, 6: elements.CURVED_TRIANGLE}
_Variables = dict[str, Array]


def _load(data: bytes) -> tuple[_Variables, dict[str, str]]:
    """The variables, of which those in time keep their last step, and the element type of each block."""
    if data.startswith((b"CDF\1", b"CDF\2")):
        from scipy.io import netcdf_file

        with netcdf_file(io.BytesIO(data), mmap=False) as file:
            stored = {name: (v.data, getattr(v, "elem_type", b"")) for name, v in file.variables.items()}
    elif data.startswith(b"\x89HDF"):
        with opened(data) as hdf5:
            stored = {
                name: (
                    (hdf5.last_row if name.startswith("vals_") else hdf5.values)(item),
                    item.attrs.get("elem_type", b""),
                )
                for name, item in hdf5.root.items()
                if hasattr(item, "shape") and not name.startswith("num_")  # a dimension has no values
            }
    else:
        raise InputError("It is neither classic NetCDF nor NetCDF-4. Convert it with 'nccopy -k nc4'.")
    kinds = {name: kind if isinstance(kind, str) else bytes(kind).decode() for name, (_, kind) in stored.items()}
    return {name: np.asarray(values) for name, (values, _) in stored.items()}, kinds


def _names(variables: _Variables, key: str) -> list[str]:
    return [name_of(row.tobytes().partition(b"\0")[0]).strip() for row in variables.get(key, [])]


def _groups(variables: _Variables, prefix: str, listing: str) -> Iterator[tuple[int, int, str | None]]:
    """The place, counted from 1, the number and the name of each block or set that is not empty."""
    places = sorted(int(found[1]) for key in variables if (found := re.fullmatch(rf"{listing}(\d+)", key)))
    numbers, names = np.ravel(variables.get(f"{prefix}_prop1", [])), _names(variables, f"{prefix}_names")
    for k in places:
        yield k, int(numbers[k - 1]) if k <= len(numbers) else k, "".join(names[k - 1 : k]) or None


def _type(name: str, nodes: int) -> int:
    if name.lower().startswith("she"):
        return _SHELLS.get(nodes, elements.CURVED_QUAD)
    if name.lower()[:3] not in _TYPES:
        raise InputError(f"Its element type {name!r} is not supported. Save the mesh as VTU.")
    return _TYPES[name.lower()[:3]]


def _with_vectors(arrays: _Variables) -> _Variables:
    """Exodus stores the components of a vector apart, as NAME_x, NAME_y and so on."""
    vectors = {}
    for name in arrays:
        if found := re.fullmatch(r"(.+?)(_?)([xX])", name):
            parts = [found[1] + found[2] + axis for axis in ("xyz" if found[3] == "x" else "XYZ")]
            if len(present := list(itertools.takewhile(arrays.__contains__, parts))) > 1:
                vectors[found[1]] = np.column_stack([arrays[part] for part in present])
    return vectors | arrays


class _SideSet(NamedTuple):
    number: int
    name: str | None
    owners: Array  # elements and their sides, both counted from 0
    sides: Array


def _listed_side_sets(variables: _Variables, count: int) -> list[_SideSet]:
    listed = []
    for k, number, name in _groups(variables, "ss", "elem_ss"):
        owners, sides = (integers(variables[f"{part}_ss{k}"], "side sets") - 1 for part in ("elem", "side"))
        if owners.shape != sides.shape or ((owners < 0) | (owners >= count)).any():
            raise InputError(f"Side set {number} names an element that is out of range. Write the file again.")
        listed.append(_SideSet(number, name, owners, sides))
    return listed


def _count_as_shells(raw: RawMesh, listed: list[_SideSet], cells: Array, unsure: Array) -> bool:
    """Whether the `unsure` elements, plain triangles with three coordinates, have two faces before their edges.

    The manual says so, but libMesh and MOOSE count the edges from 1. The reading wins that puts more on the boundary.
    """
    chosen = [(own, unsure[own.owners]) for own in listed if unsure[own.owners].any()]
    if not chosen or any((own.sides[among] > 2).any() for own, among in chosen):
        return True
    is_outer = np.isin(np.arange(raw.offsets[-1]), sets.open_sides(raw))
    as_edges = as_shells = total = 0
    for own, among in chosen:
        firsts, sides = raw.offsets[cells[own.owners[among]]], np.maximum(own.sides[among], 0)
        as_edges += int(is_outer[firsts + sides].sum())
        is_one_face = sides.min() == sides.max() < 2
        as_shells += len(sides) if is_one_face else int(is_outer[firsts[sides == 2]].sum())
        total += len(sides)
    # A top or a bottom is no boundary of a flat mesh, so nothing is lost by taking it for edges that all are outer.
    has_third = any((own.sides[among] == 2).any() for own, among in chosen)
    are_shells = bool(as_shells > as_edges or (as_shells == as_edges and has_third))
    if (as_shells == as_edges and has_third) or max(as_shells, as_edges) < total / 2:
        message = (
            "The mesh file's triangles have three coordinates, and programs number the sides of those in two ways. "
            f"Their first edge was taken to be side {3 if are_shells else 1}. Look at the boundaries with "
            "'mesh info --picture', or save the mesh with two coordinates."
        )
        labels = [str(label) for own, _ in chosen for label in (own.number, own.name) if label is not None]
        raw.caveats += [Caveat("on", label, message) for label in labels]
    return are_shells


def _add_side_sets(raw: RawMesh, variables: _Variables, types: Array, is_shell: Array) -> None:
    lower = raw.dimension - elements.dimensions_of(types)
    cells, faces = np.cumsum(lower == 0) - 1, raw.offsets[-1] + np.cumsum(lower == 1) - 1
    listed = _listed_side_sets(variables, len(types))
    unsure = (types == elements.CURVED_TRIANGLE) & ~is_shell & (raw.points.shape[1] == 3)
    if raw.loops is not None or _count_as_shells(raw, listed, cells, unsure):
        is_shell = is_shell | unsure
    tags = []
    for number, name, owners, sides in listed:
        # The first two sides of a shell are its top and bottom.
        is_own_face = is_shell[owners] & np.isin(sides, (0, 1))
        kept = (lower[owners] == 0) & ~is_own_face
        own, sides = cells[owners[kept]], (sides - 2 * is_shell[owners])[kept]
        if ((sides < 0) | (sides >= np.diff(raw.offsets)[own])).any():
            raise InputError(f"Side set {number} names a side that its element lacks. Write the file again.")
        on_faces = faces[owners[(lower[owners] == 1) & is_own_face]]
        tags.append(Tag(number, name, np.append(raw.offsets[own] + sides, on_faces)))
    # A block of faces is a boundary too, but yields its number to a side set.
    taken = {tag.number for tag in tags}
    raw.boundaries = [
        Tag(None, t.name or f"block {t.number}", t.members) if t.number in taken else t for t in raw.boundaries
    ]
    sets.add_side_sets(raw, tags, sets.all_faces(raw))


def read(data: bytes, path: Path) -> RawMesh:
    variables, kinds = _load(data)
    axes = variables["coord"] if "coord" in variables else [variables.get(f"coord{axis}") for axis in "xyz"]
    listed = list(_groups(variables, "eb", "connect"))
    if any(re.fullmatch(r"facconn\d+", key) for key in variables):
        raise InputError("It has a block of polyhedra, which are not supported. Save the mesh as VTU.")
    if axes[0] is None or not listed:
        raise InputError("It has no coordinates or no element blocks. Save the mesh itself as Exodus II.")
    points = np.column_stack([axis for axis in axes if axis is not None]).astype(float)
    blocks, tags, first, shells = [], [], 0, []
    for k, number, name in listed:
        table, kind = integers(variables[f"connect{k}"], "nodes of the elements") - 1, kinds[f"connect{k}"]
        if table.ndim != 2:
            raise InputError("It has a block of polygons or polyhedra, which are not supported. Save the mesh as VTU.")
        blocks.append((_type(kind, table.shape[-1]), table))
        tags.append(Tag(number, name, first + np.arange(len(table))))
        shells.append("shell" in kind.lower())
        first += len(table)
    sizes, arrays = [len(table) for _, table in blocks], {}
    for j, name in enumerate(_names(variables, "name_elem_var"), 1):
        steps = [variables.get(f"vals_elem_var{j}eb{k}", np.zeros(0)) for k, _, _ in listed]
        arrays[name] = np.concatenate(
            [v[-1] if len(v) else np.full(n, np.nan) for v, n in zip(steps, sizes, strict=True)]
        )
    raw = elements.from_blocks(points, blocks, _with_vectors(arrays), tags)
    _add_side_sets(raw, variables, np.repeat([kind for kind, _ in blocks], sizes), np.repeat(shells, sizes))
    nodes = _groups(variables, "ns", "node_ns")
    sets.add_node_sets(raw, [Tag(number, name, variables[f"node_ns{k}"] - 1) for k, number, name in nodes])
    with optional(raw, "the point arrays"):
        names, together = _names(variables, "name_nod_var"), variables.get("vals_nod_var")
        columns = [
            variables[f"vals_nod_var{j + 1}"][-1] if together is None else together[-1, j] for j in range(len(names))
        ]
        raw.point_arrays = _with_vectors(dict(zip(names, columns, strict=True)))
    return raw
