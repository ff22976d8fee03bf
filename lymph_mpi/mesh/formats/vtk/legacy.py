"""Legacy VTK: unstructured and structured grids and polygonal data, in text or binary, up to version 5.1."""

import math
import re
from pathlib import Path
from urllib.parse import unquote_to_bytes

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.formats.parsing import elements
from lymph_mpi.mesh.formats.parsing.scanner import Scanner, name_of, parse_number, plain_text
from lymph_mpi.mesh.formats.vtk import legend, structured
from lymph_mpi.mesh.raw import RawMesh, integers

_KINDS = {
    "char": "i1",
    "signed_char": "i1",
    "short": "i2",
    "int": "i4",
    "int1": "i4",  # FreeFEM leaves out the blank before the number of components
    "long": "i8",
    "vtkidtype": "i4",
    "unsigned_char": "u1",
    "unsigned_short": "u2",
    "unsigned_int": "u4",
    "unsigned_long": "u8",
    **{f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)},
    "float": "f4",
    "double": "f8",
    "vtktypefloat32": "f4",
    "vtktypefloat64": "f8",
}
# In the order in which polygonal data numbers its cells, whatever the order in the file.
_POLYDATA = {
    "vertices": elements.VERTEX,
    "lines": elements.POLYLINE,
    "polygons": elements.POLYGON,
    "triangle_strips": elements.STRIP,
}
_COMPONENTS = {
    "vectors": 3,
    "normals": 3,
    "tensors": 9,
    "tensors6": 6,
    "edge_flags": 1,
    "global_ids": 1,
    "pedigree_ids": 1,
}
_STRUCTURED = (b"structured_points", b"structured_grid", b"rectilinear_grid")
_PLACEMENT = {"origin": 3, "spacing": 3, "aspect_ratio": 3, "direction": 9}
_HIDDEN = 32  # of a cell, in the array vtkGhostType
_HEADER = re.compile(rb"\s*#\s*vtk[^\n]*\n(?:[^\n]*\n)??\s*(ascii|binary)\s+dataset\s+(\w+)", re.IGNORECASE)


def read(data: bytes, path: Path) -> RawMesh:
    header = _HEADER.match(data[:4096])
    binary = header is not None and header[1].lower() == b"binary"
    if not binary:
        data = plain_text(data)
        header = _HEADER.match(data[:4096])
    if header is None:
        raise InputError("It does not start as legacy VTK: '# vtk DataFile', a title, ASCII or BINARY, then DATASET.")
    if header[2].lower() not in (b"unstructured_grid", b"polydata", *_STRUCTURED):
        raise InputError(f"A VTK {header[2].decode()} is not supported. Save it as an unstructured grid.")
    scanner = Scanner(data, ">" if binary else None)
    scanner.position = header.end()
    points = types = None
    lists: dict[str, tuple[Array, Array]] = {}
    arrays: dict[str, dict[str, Array]] = {"dataset": {}, "cell_data": {}, "point_data": {}}
    placement: dict[str, Array] = {}
    sizes: list[int] = []
    section, rows = "dataset", 0
    while keyword := scanner.word():
        if keyword == "points":
            count = scanner.count()
            points = _array(scanner, count, 3, scanner.word())
        elif keyword == "cells" or keyword in _POLYDATA:
            if keyword in lists:
                raise scanner.error(f"there is a second {keyword.upper()} section. Join the two.")
            lists[keyword] = _cell_list(scanner)
        elif keyword == "cell_types":
            types = integers(_array(scanner, scanner.count(), 1, "int").ravel(), "cell types")
        elif keyword == "dimensions":
            sizes = [scanner.count() for _ in range(3)]
        elif keyword == "extent":
            raise scanner.error("a grid with an EXTENT is not supported. Save it with DIMENSIONS, or as .vtu.")
        elif keyword in _PLACEMENT:
            placement[keyword] = np.array([parse_number(scanner.exact_word()) for _ in range(_PLACEMENT[keyword])])
        elif keyword in ("x_coordinates", "y_coordinates", "z_coordinates"):
            count = scanner.count()
            placement[keyword] = _array(scanner, count, 1, scanner.word())
        elif keyword in ("cell_data", "point_data"):
            section, rows = keyword, scanner.count()
        else:
            arrays[section].update(_attribute(scanner, keyword, rows))
    if header[2].lower() in _STRUCTURED:
        kind, table = structured.grid_cells(sizes)
        points = structured.grid_points(sizes, placement) if points is None else points.reshape(math.prod(sizes), 3)
        types = np.full(len(table), kind)
        lists["cells"] = (np.full(len(table), table.shape[1]), table.ravel())
        if (arrays["cell_data"].get("vtkGhostType", np.zeros(1)).astype(np.int64) & _HIDDEN).any():
            raise InputError("Some of its cells are blanked. Save the visible ones as an unstructured grid.")
    if "cells" in lists:
        order = ["cells"]
    else:
        order = [name for name in _POLYDATA if name in lists]
        types = np.repeat([_POLYDATA[name] for name in order], [len(lists[name][0]) for name in order])
    if points is None or types is None or not order:
        raise InputError("Its POINTS, its cells or their CELL_TYPES are missing. It may be cut off: copy it again.")
    counts, nodes = (np.concatenate([lists[name][k] for name in order]) for k in (0, 1))
    raw = elements.from_elements(points, types, counts, nodes, arrays["cell_data"])
    raw.point_arrays = arrays["point_data"]
    return legend.apply(raw, arrays["dataset"])


def _array(scanner: Scanner, rows: int, components: int, kind: str) -> Array:
    """(rows, components), which follow the header just read; (rows, 0) if they are not numbers."""
    if scanner.byte_order or kind == "string":
        scanner.line()
    count = rows * components
    values: Array
    if kind == "string":
        scanner.require(count)
        for _ in range(count):
            _skip_string(scanner)
        values, components = np.empty(0), 0
    elif kind == "bit" and scanner.byte_order:
        values = np.unpackbits(scanner.records(-(-count // 8), "u1"))[:count]
    elif kind in _KINDS or kind == "bit":
        values = scanner.numbers(count, _KINDS[kind] if scanner.byte_order else "f8")
    else:
        raise scanner.error(f"{kind!r} is no VTK data type. Correct it, for instance to 'double' or 'int'.")
    if scanner.peek() == "metadata":
        scanner.fields()
        while line := scanner.line():
            if line.upper() == b"COMPONENT_NAMES":
                for _ in range(min(components, 1000)):
                    scanner.line()
    return values.reshape(rows, components)


def _skip_string(scanner: Scanner) -> None:
    if not scanner.byte_order:
        scanner.line()
        return
    # The top two bits of a binary string tell how many bytes its length takes.
    size = 8 >> (scanner.data[scanner.position] >> 6)
    scanner.records(int(scanner.records(1, f"u{size}")[0]) % 2 ** (8 * size - 2), "u1")


def _cell_list(scanner: Scanner) -> tuple[Array, Array]:
    """The number of points of each cell, and their numbers."""
    rows, size = scanner.count(), scanner.count()
    if scanner.peek() != "offsets":
        return elements.split_counted(integers(_array(scanner, size, 1, "int").ravel(), "cells' points"), rows)
    scanner.word()
    offsets = integers(_array(scanner, rows, 1, scanner.word()).ravel(), "offsets")
    scanner.expect("CONNECTIVITY")
    return np.diff(offsets), integers(_array(scanner, size, 1, scanner.word()).ravel(), "cells' points")


def _name(scanner: Scanner) -> str:
    return name_of(unquote_to_bytes(scanner.exact_word()))


def _attribute(scanner: Scanner, keyword: str, rows: int) -> dict[str, Array]:
    found = {}
    colour = "unsigned_char" if scanner.byte_order else "float"
    if keyword == "field":
        scanner.word()
        for _ in range(scanner.count()):
            if (name := _name(scanner)) != "NULL_ARRAY":
                components, tuples = scanner.count(), scanner.count()
                found[name] = _array(scanner, tuples, components, scanner.word())
    elif keyword == "scalars":
        name, kind, rest = _name(scanner), scanner.word(), scanner.line()
        components = scanner.count(rest) if rest else 1
        if scanner.peek() == "lookup_table":
            scanner.word()
            scanner.word()
        else:
            scanner.position -= 1
        found[name] = _array(scanner, rows, components, kind)
    elif keyword in _COMPONENTS:
        name = _name(scanner)
        found[name] = _array(scanner, rows, _COMPONENTS[keyword], scanner.word())
    elif keyword in ("texture_coordinates", "color_scalars"):
        name, components = _name(scanner), scanner.count()
        found[name] = _array(scanner, rows, components, colour if keyword == "color_scalars" else scanner.word())
    elif keyword == "lookup_table":
        scanner.word()
        _array(scanner, scanner.count(), 4, colour)
    else:
        raise scanner.error(f"expected a VTK keyword, but found {keyword[:30]!r}. Check the count before it.")
    return {name: values for name, values in found.items() if values.shape[1]}
