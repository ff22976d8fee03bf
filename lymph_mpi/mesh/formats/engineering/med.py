"""Salome's MED, versions 2.2 to 4. Each element or node is in one family, which lists the groups that it belongs to."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.formats.parsing import elements, volumes
from lymph_mpi.mesh.formats.parsing.damage import NO_CELLS, optional
from lymph_mpi.mesh.formats.parsing.hdf5 import Hdf5, opened
from lymph_mpi.mesh.formats.parsing.scanner import name_of
from lymph_mpi.mesh.raw import RawMesh, Tag, integers

# MED's name -> VTK's type, and the number of nodes
_TYPES = {
    "PO1": (elements.VERTEX, 1),
    **{f"SE{nodes}": (elements.CURVED_LINE, nodes) for nodes in (2, 3, 4)},
    **{f"TR{nodes}": (elements.CURVED_TRIANGLE, nodes) for nodes in (3, 6, 7)},
    **{f"QU{nodes}": (elements.CURVED_QUAD, nodes) for nodes in (4, 8, 9)},
    **{name: (volumes.CURVED_TETRAHEDRON, nodes) for name, nodes in (("TE4", 4), ("T10", 10))},
    **{name: (volumes.CURVED_PYRAMID, nodes) for name, nodes in (("PY5", 5), ("P13", 13))},
    **{name: (volumes.CURVED_WEDGE, nodes) for name, nodes in (("PE6", 6), ("P15", 15), ("P18", 18))},
    **{name: (volumes.CURVED_HEXAHEDRON, nodes) for name, nodes in (("HE8", 8), ("H20", 20), ("H27", 27))},
    "O12": (volumes.HEXAGONAL_PRISM, 12),
}
_POLYGONS = {"POG": elements.POLYGON, "PO2": elements.CURVED_POLYGON}
_ENTITIES = ("MAI", "FAC", "ARE")  # cells, and the faces and edges that old files keep apart
_NAME = 80  # bytes, of a group
_NO_PROFILE = ("", "MED_NO_PROFILE_INTERNAL")


def _text(value: Any) -> str:
    stored = value.encode("utf-8", "surrogateescape") if isinstance(value, str) else np.asarray(value).tobytes()
    return name_of(stored.partition(b"\0")[0]).strip()


def _block(file: Hdf5, name: str, group: Any) -> tuple[Array, Array, Array]:
    """The types, counts and nodes of the elements of one type."""
    if name not in (*_TYPES, *_POLYGONS, "POE"):
        raise InputError(f"Its elements of type {name} are not supported. Save the mesh without them.")
    if "NOD" not in group:
        raise InputError("It lists its cells by their faces. Save it with nodal connectivity.")
    nodes = integers(file.values(group["NOD"]), "nodes of the elements") - 1
    if name in _TYPES:
        kind, size = _TYPES[name]
        table = nodes.reshape(size, -1).T
        return np.full(len(table), kind), np.full(len(table), size), table.ravel()
    counts = np.diff(integers(file.values(group["INN"]), "offsets of the elements"))
    if name in _POLYGONS:
        return np.full(len(counts), _POLYGONS[name]), counts, nodes
    sizes = np.diff(integers(file.values(group["IFN"]), "offsets of the faces"))
    # The standard has the cells' offsets in IFN and the faces' in INN, but the library stores them either way.
    face_counts, sizes = (counts, sizes) if len(counts) < len(sizes) else (sizes, counts)
    if (face_counts < 0).any() or (sizes < 0).any() or (face_counts.sum(), sizes.sum()) != (len(sizes), len(nodes)):
        raise ValueError("the offsets of the polyhedra do not match their lists")
    stream, lengths = volumes.face_stream(face_counts, sizes, nodes)
    return np.full(len(lengths), volumes.POLYHEDRON), lengths, stream


def _family_numbers(file: Hdf5, group: Any, count: int) -> Array:
    numbers = integers(file.values(group["FAM"]), "families") if "FAM" in group else np.zeros(count, dtype=np.int64)
    return numbers.reshape(count)


def _groups(file: Hdf5, families: Any, numbers: Array) -> list[Tag]:
    held = defaultdict(list)
    for family in families.values():
        if "GRO" in family:
            names = file.values(family["GRO/NOM"]).tobytes()
            for k in range(min(int(family["GRO"].attrs["NBR"]), len(names) // _NAME)):
                held[_text(np.frombuffer(names, np.uint8, _NAME, _NAME * k))].append(int(family.attrs["NUM"]))
    return [Tag(None, name, np.flatnonzero(np.isin(numbers, own))) for name, own in held.items() if name]


def _steps(name: str, field: Any, mesh_name: str) -> Iterator[tuple[str, str, Any]]:
    """A field's values: the array's name, the support such as NOE or MAI.TE4, and the group that holds them."""
    if "MAI" in field.attrs:
        steps = {key: dict(field[key]) for key in field if _text(field.attrs["MAI"]) == mesh_name}
        times = {key: field[key].attrs["PDT"] for key in steps}
    else:  # version 2 has the supports above the steps
        steps, times = defaultdict(dict), {}
        for support in field:
            for key, step in field[support].items():
                if mesh_name in step:
                    steps[key][support] = step[mesh_name]
                    times[key] = step.attrs["PDT"]
    for k, key in enumerate(sorted(steps)):
        label = name if len(steps) == 1 else f"{name}[{k}] - {times[key]:g}"
        for support, group in steps[key].items():
            yield from ((label, support, part) for part in ([group] if "CO" in group else group.values()))


def _add_field(file: Hdf5, name: str, mesh_name: str, places: dict[str, Array], arrays: dict[bool, dict]) -> None:
    """`places` are the rows of each support. `arrays` gets the values, under True if they are at the nodes."""
    field = file.root["CHA"][name]
    components = int(field.attrs["NCO"])
    for label, support, group in _steps(name, field, mesh_name):
        at_nodes = support == "NOE"
        rows = places[support.replace("NOE.", "MAI.")]
        profile = _text(group.attrs["PFL"]) if "PFL" in group.attrs else group.name.rpartition("/")[2]
        if profile not in _NO_PROFILE:
            chosen = integers(file.values(file.root["PROFILS"][profile]["PFL"]), "profiles") - 1
            rows = rows[np.where(chosen < 0, len(rows), chosen)]
        # Values at a cell's Gauss points or nodes count by their mean.
        stored = file.values(group["CO"])
        values = stored.reshape(components, len(rows), stored.size // max(components * len(rows), 1) or 1)
        values = values.mean(axis=2, dtype=float).T
        if label not in arrays[at_nodes]:
            size = len(places["NOE"]) if at_nodes else sum(map(len, places.values())) - len(places["NOE"])
            file.allowance.spend(8 * size * components)
            arrays[at_nodes][label] = np.full((size, components), np.nan)
        arrays[at_nodes][label][rows] = values


def _only_mesh(root: Any) -> tuple[str, Any]:
    """Its name, and the group of its first time step."""
    names = list(root.get("ENS_MAA", ()))
    if len(names) != 1:
        raise InputError(f"It holds {len(names)} meshes ({', '.join(names) or 'none'}). Export one mesh to a file.")
    mesh = root["ENS_MAA"][names[0]]
    if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
        raise InputError("Its mesh is structured, or not Cartesian. Export it unstructured, in x, y and z.")
    return names[0], mesh if "NOE" in mesh else mesh[min(mesh)]


def _mesh(file: Hdf5) -> RawMesh:
    mesh_name, mesh = _only_mesh(file.root)
    coordinates = mesh["NOE/COO"]
    points = file.values(coordinates).reshape(-1, int(coordinates.attrs["NBR"])).T.astype(float)
    places = {"NOE": np.arange(len(points))}
    blocks = []
    numbers: list[Array] = []
    for entity in filter(mesh.__contains__, _ENTITIES):
        for name, group in mesh[entity].items():
            blocks.append(_block(file, name, group))
            places[f"{entity}.{name}"] = sum(map(len, numbers)) + np.arange(len(blocks[-1][0]))
            numbers.append(_family_numbers(file, group, len(blocks[-1][0])))
    if not blocks:
        raise InputError(NO_CELLS)
    types, counts, nodes = (np.concatenate(column) for column in zip(*blocks, strict=True))
    families = mesh["FAS"] if "FAS" in mesh else file.root.get("FAS", {}).get(mesh_name, {})
    arrays: dict[bool, dict[str, Array]] = {True: {}, False: {}}
    if not families.get("ELEME") and any("FAM" in group for group in mesh.get("MAI", {}).values()):
        arrays[False]["cell_tags"] = np.concatenate(numbers)
    skipped = RawMesh(points, counts, nodes)
    for name in file.root.get("CHA", ()):
        with optional(skipped, f"the field '{name}'"):
            _add_field(file, name, mesh_name, places, arrays)
    tags = _groups(file, families.get("ELEME", {}), np.concatenate(numbers))
    raw = elements.from_elements(points, types, counts, nodes, arrays[False], tags)
    raw.point_arrays = arrays[True]
    raw.repairs += skipped.repairs
    sets.add_node_sets(raw, _groups(file, families.get("NOEUD", {}), _family_numbers(file, mesh["NOE"], len(points))))
    return raw


def read(data: bytes, path: Path) -> RawMesh:
    with opened(data) as file:
        return _mesh(file)


def add_families(path: Path, families: dict[int, list[str]]) -> None:
    """To a file that meshio has written, which can spell a group's name only in ASCII."""
    import h5py

    with open(path, "r+b") as stream, h5py.File(stream, "r+") as file:
        # The MED library counts through the families in the order of their creation.
        [of_mesh] = file["FAS"].values()
        parent = of_mesh.create_group("ELEME", track_order=True)
        for number, names in families.items():
            family = parent.create_group(f"FAM_{number}")
            family.attrs["NUM"] = number
            family.create_group("GRO").attrs["NBR"] = len(names)
            spelt = [name.encode()[:_NAME].decode(errors="ignore").encode().ljust(_NAME, b"\0") for name in names]
            stored = family["GRO"].create_dataset("NOM", (len(names),), dtype=np.dtype(("i1", (_NAME,))))
            stored[...] = np.frombuffer(b"".join(spelt), "i1").reshape(-1, _NAME)
