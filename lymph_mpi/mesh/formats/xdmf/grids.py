"""XDMF, with its numbers in the XML, in HDF5 or in raw files, and tags in grids of their own as DOLFINx writes them."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.formats.parsing import elements, volumes, xml_file
from lymph_mpi.mesh.formats.parsing.damage import lost_tags, optional
from lymph_mpi.mesh.formats.parsing.hdf5 import Hdf5, read_only
from lymph_mpi.mesh.formats.xdmf.links import folder_of, linked_tree
from lymph_mpi.mesh.limits import Allowance
from lymph_mpi.mesh.raw import RawMesh, Tag, are_whole, integers, numbered_tags
from lymph_mpi.text import read_bytes

# name -> number in a mixed topology, VTK's type, nodes (0 if the file says how many)
_TOPOLOGIES = {
    "polyvertex": (1, elements.VERTEX, 0),
    "polyline": (2, elements.POLYLINE, 0),
    "polygon": (3, elements.POLYGON, 0),
    "triangle": (4, elements.TRIANGLE, 3),
    "quadrilateral": (5, elements.QUAD, 4),
    "edge_3": (34, elements.CURVED_LINE, 3),
    "quadrilateral_9": (35, elements.CURVED_QUAD, 9),
    "triangle_6": (36, elements.CURVED_TRIANGLE, 6),
    "quadrilateral_8": (37, elements.CURVED_QUAD, 8),
    "tetrahedron": (6, volumes.TETRAHEDRON, 4),
    "pyramid": (7, volumes.PYRAMID, 5),
    "wedge": (8, volumes.WEDGE, 6),
    "hexahedron": (9, volumes.HEXAHEDRON, 8),
    "polyhedron": (16, volumes.POLYHEDRON, 0),
    "tetrahedron_10": (38, volumes.CURVED_TETRAHEDRON, 10),
    "pyramid_13": (39, volumes.CURVED_PYRAMID, 13),
    "wedge_15": (40, volumes.CURVED_WEDGE, 15),
    "wedge_18": (41, volumes.CURVED_WEDGE, 18),
    **{
        f"hexahedron_{nodes}": (number, volumes.CURVED_HEXAHEDRON, nodes)
        for number, nodes in enumerate([20, 24, *(k**3 for k in range(3, 12))], 48)
    },
}
_SHORT_NAMES = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}


def read(data: bytes, path: Path) -> RawMesh:
    root, items = linked_tree(data, path), _Items(len(data))
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    if not grids:
        raise InputError("It has no <Grid> with a <Topology>. Save an unstructured mesh.")
    points = _points(xml_file.child(grids[0], "Geometry"), items)
    mesh = _grid(grids[0], points, items)
    cells = grids[0].find("Topology/DataItem")
    for grid in grids[1:]:
        own = grid.find("Geometry")
        if own is not None and not np.array_equal(_points(own, items), points):
            raise InputError("It holds several meshes, or one in several pieces. Save a single grid.")
        if grid.find("Topology/DataItem") is cells:
            with optional(mesh, f"the cell arrays of '{grid.get('Name', '')}'"):
                for name, values in _grid(grid, points, items).cell_arrays.items():
                    mesh.cell_arrays.setdefault(name, values)
        else:
            _add_tags(mesh, _grid(grid, points, items, mesh.dimension))
    for attribute in root.iter("Attribute"):
        name, centre = attribute.get("Name", ""), attribute.get("Center", "node").lower()
        if centre == "node" and name not in mesh.point_arrays:
            with optional(mesh, f"the point array '{name}'"):
                mesh.point_arrays[name] = items(xml_file.child(attribute, "DataItem")).reshape(len(points), -1)
        elif centre not in ("node", "grid") and name not in mesh.cell_arrays and not _is_tagging(attribute, grids):
            mesh.repairs.append(f"skipped the array '{name}', which is given neither by cell nor by point of a grid")
    if root.find(".//Set") is not None:
        mesh.warnings.append(lost_tags("a <Set>"))
    return mesh


def _is_tagging(attribute: Element, grids: list[Element]) -> bool:
    return attribute.get("Center", "").lower() == "cell" and any(attribute in grid for grid in grids)


class _Items:
    """Gives the numbers of a <DataItem>, in its stated shape. Links may lead to one many times."""

    def __init__(self, size: int) -> None:
        self._allowance = Allowance(size)
        self._files: set[Path] = set()
        self._known: dict[Element, Array] = {}

    def __call__(self, item: Element) -> Array:
        if item not in self._known:
            self._known[item] = self._read(item)
        return self._known[item]

    def _file(self, item: Element, name: str) -> Path:
        path = folder_of(item) / name
        if path not in self._files and path.is_file():
            self._files.add(path)
            self._allowance.add_file(path.stat().st_size)
        return path

    def _read(self, item: Element) -> Array:
        form, place = item.get("Format", "XML").lower(), (item.text or "").strip()
        if item.get("ItemType", "uniform").lower() != "uniform":
            raise InputError("A <DataItem> is computed from others. Save its values directly.")
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        if form == "xml":
            values = xml_file.numbers_in(item)
        elif form == "binary":
            name = item.get("DataType", item.get("NumberType", "Float")).lower()
            order = ">" if item.get("Endian", "").lower() == "big" else "<"
            size = 1 if name.endswith("char") else int(item.get("Precision", 4))
            stored = np.dtype(f"{order}{'i' if name == 'char' else name[0]}{size}")
            data = read_bytes(self._file(item, place))
            values = np.frombuffer(data, stored, math.prod(shape), int(item.get("Seek", 0)))
        else:
            name, _, dataset = place.rpartition(":")
            path = self._file(item, name)
            try:
                with read_only(path) as file:
                    values = Hdf5(file, self._allowance).values(file[dataset])
            except (OSError, KeyError, RuntimeError, AttributeError):
                raise InputError(
                    f"The dataset {dataset} cannot be read from {path}. Keep that file, whole, beside this one."
                ) from None
        if values.size != math.prod(shape):
            raise InputError(f"A <DataItem> announces {shape} numbers but holds {values.size}. Correct its Dimensions.")
        return values.reshape(shape)


def _points(geometry: Element, items: _Items) -> Array:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
        raise InputError(f"The geometry type {kind} is not supported. Save an unstructured mesh.")
    columns = [items(item).ravel() for item in geometry.findall("DataItem")]
    return np.column_stack(columns).reshape(-1, len(kind.replace("_", ""))).astype(float)


def _mixed(stream: Array, only: int | None) -> tuple[Array, Array, Array]:
    """Each element starts with its number, unless all have the number `only`."""
    known = {number: rest for number, *rest in _TOPOLOGIES.values()}
    values, position = stream.tolist(), 0
    types: list[int] = []
    counts, nodes = [], []
    while position < len(values):
        if (number := only or values[position]) not in known:
            raise InputError(
                f"Element {len(types)} (counted from 0) has the unknown type {number}. Check those before."
            )
        kind, count = known[number]
        position += only is None
        if kind == volumes.POLYHEDRON:
            count = 1
            for _ in range(values[position]):
                count += 1 + max(values[position + count], 0)
        elif not count:
            count, position = max(values[position], 0), position + 1
        types.append(kind)
        counts.append(count)
        nodes += values[position : position + count]
        position += count
    return np.array(types), np.array(counts), np.array(nodes)


def _grid(grid: Element, points: Array, items: _Items, dimension: int | None = None) -> RawMesh:
    topology = xml_file.child(grid, "Topology")
    shape, bar, order = topology.get("TopologyType", topology.get("Type", "")).lower().partition("_")
    name = _SHORT_NAMES.get(shape, shape) + bar + order
    if name != "mixed" and name not in _TOPOLOGIES:
        raise InputError(f"The topology {name!r} is not supported. Save an unstructured mesh of order 1 or 2.")
    table = integers(items(xml_file.child(topology, "DataItem")), "point numbers of the cells")
    if name in ("mixed", "polyhedron"):
        types, counts, nodes = _mixed(table.ravel(), None if name == "mixed" else _TOPOLOGIES[name][0])
    else:
        _, kind, count = _TOPOLOGIES[name]
        table = table.reshape(-1, count or int(topology.get("NodesPerElement", table.shape[-1])))
        if topology.get("Order"):
            table = table[:, [int(place) for place in topology.attrib["Order"].split()]]
        types, counts, nodes = np.full(len(table), kind), np.full(len(table), table.shape[1]), table.ravel()
    if base := int(topology.get("BaseOffset", 0)):
        nodes = nodes - base * volumes.are_points(types, counts, nodes)
    arrays = {
        attribute.get("Name", ""): items(xml_file.child(attribute, "DataItem"))
        for attribute in grid.findall("Attribute")
        if attribute.get("Center", "").lower() == "cell"
    }
    arrays = {name: values.reshape(len(values), -1) for name, values in arrays.items()}
    if dimension == 2 and (elements.dimensions_of(types) == 3).any():
        raise InputError("Its later grids have volumes, and the first has none. Put the grid of the cells first.")
    return elements.from_elements(points, types, counts, nodes, arrays, dimension=dimension)


def _add_tags(mesh: RawMesh, grid: RawMesh) -> None:
    """A further grid gives values to some of the mesh's cells, or numbers to some of its faces."""
    if len(grid.offsets) > 1:
        cells = sets.look_up(*(sets.set_keys(c.offsets, c.values) for c in map(sets.cell_points, (mesh, grid))))
        if (cells < 0).any():
            raise InputError("Its later grids have cells that the first lacks. Save all cells in a single grid.")
        for name, values in grid.cell_arrays.items():
            mesh.cell_arrays[name] = np.full((len(mesh.offsets) - 1, *values.shape[1:]), np.nan)
            mesh.cell_arrays[name][cells] = values
            if not mesh.regions and values.ndim == 1 and are_whole(values).all():
                mesh.regions = [Tag(t.number, None, cells[t.members]) for t in numbered_tags(values.astype(np.int64))]
    elif len(faces := sets.tagged_faces(grid)) and grid.line_arrays:
        numbers = integers(next(iter(grid.line_arrays.values())), "tags of the faces")
        sets.add_boundaries(mesh, faces, numbered_tags(numbers))
