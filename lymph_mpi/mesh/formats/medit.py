"""Medit's format, in text or binary, as FreeFEM, Mmg and SfePy write it. References give the groups."""

import difflib
import re
from pathlib import Path

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.formats.parsing import elements, volumes
from lymph_mpi.mesh.formats.parsing.scanner import Scanner, plain_text
from lymph_mpi.mesh.raw import RawMesh, numbered_tags

# keyword -> VTK's type, nodes
_ELEMENTS = {
    "edges": (elements.LINE, 2),
    "edgesp2": (elements.CURVED_LINE, 3),
    "triangles": (elements.TRIANGLE, 3),
    "trianglesp2": (elements.CURVED_TRIANGLE, 6),
    "quadrilaterals": (elements.QUAD, 4),
    "quadrilateralsq2": (elements.CURVED_QUAD, 9),
    "tetrahedra": (volumes.TETRAHEDRON, 4),
    "tetrahedrap2": (volumes.CURVED_TETRAHEDRON, 10),
    "pyramids": (volumes.PYRAMID, 5),
    "pyramidsp2": (volumes.CURVED_PYRAMID, 14),
    "prisms": (volumes.WEDGE, 6),
    "pentahedra": (volumes.WEDGE, 6),
    "prismsp2": (volumes.CURVED_WEDGE, 18),
    "hexahedra": (volumes.HEXAHEDRON, 8),
    "hexaedra": (volumes.HEXAHEDRON, 8),
    "hexahedraq2": (volumes.CURVED_HEXAHEDRON, 27),
}
_ARRAY = "medit:ref"  # the name that meshio has for the references
_CELL_WORDS = ("tri", "quad", "poly", "edge", "tet", "hex", "pri", "pyr", "pent")
# These start like cells too, but hold none.
_NO_CELLS = re.compile(r"\w+(ongeometr\w+|referenceelement|globalid|ordering)|privatetable")
# The binary format numbers its keywords.
_DIMENSION, _VERTICES, _END = 3, 4, 54
_CODES = {
    5: "edges", 6: "triangles", 7: "quadrilaterals", 8: "tetrahedra", 9: "prisms", 10: "hexahedra", 24: "trianglesp2",
    25: "edgesp2", 27: "quadrilateralsq2", 30: "tetrahedrap2", 33: "hexahedraq2", 49: "pyramids", 86: "prismsp2",
    87: "pyramidsp2",
}  # fmt: skip
_OTHER_CELLS = (46, 47, *range(88, 94), *range(96, 104))  # polygons, polyhedra, and orders 3 and 4
_Blocks = list[tuple[int, Array]]  # VTK's type, and rows of nodes and a reference
_KEYWORD = re.compile(rb'(?:"[^"]*"|[^"A-Za-z]+|(?<=[\d.])[A-Za-z])*')


def _text(data: bytes) -> tuple[Array | None, _Blocks]:
    scanner = Scanner(plain_text(data, "#"))
    if scanner.word() != "meshversionformatted":
        raise InputError(
            "It does not start with MeshVersionFormatted. Of the .mesh formats, only Medit's is supported."
        )
    scanner.count()
    dimension, points, blocks = 3, None, []
    while (keyword := scanner.word()) not in ("", "end"):
        if keyword == "dimension":
            dimension = scanner.count()
        elif keyword == "vertices":
            count = scanner.count()
            points = scanner.numbers(count * (dimension + 1)).reshape(count, dimension + 1)[:, :-1]
        elif keyword in _ELEMENTS:
            (kind, size), count = _ELEMENTS[keyword], scanner.count()
            blocks.append((kind, scanner.numbers(count * (size + 1), "i8").reshape(count, size + 1)))
        elif keyword.startswith(_CELL_WORDS) and scanner.peek() == "0":
            scanner.count()
        elif _NO_CELLS.fullmatch(keyword):
            _skip(scanner)
        elif close := difflib.get_close_matches(keyword, _ELEMENTS, 1, 0.85):
            raise scanner.error(f"the keyword {keyword!r} is not known. Did you mean '{close[0].title()}'?")
        elif keyword.startswith(_CELL_WORDS) or not keyword.isalnum() or keyword[0].isdigit():
            raise scanner.error(f"expected a known keyword, but found {keyword[:30]!r}. Check it and the count before.")
        else:
            _skip(scanner)
    return points, blocks


def _skip(scanner: Scanner) -> None:
    scanner.position = _KEYWORD.match(scanner.data, scanner.position).end()  # type: ignore[union-attr]


def _binary(data: bytes) -> tuple[Array | None, _Blocks]:
    """The points come with their references as a last column.

    Each keyword says where the next one is. Reals, places and integers have 64 bits from versions 2, 3 and 4 on.
    """
    scanner = Scanner(data, "<" if data.startswith(b"\1") else ">")
    mark, version = scanner.numbers(2, "i4")
    if mark != 1 or not 1 <= version <= 4:
        raise InputError("It does not start as a binary Medit file of version 1 to 4. Write it again.")
    real, place, whole = (f"{kind}{8 if version >= first else 4}" for kind, first in (("f", 2), ("i", 3), ("i", 4)))
    dimension, points, blocks = 3, None, []
    while (code := scanner.integer()) != _END:
        following = scanner.integer(place)
        if code == _DIMENSION:
            dimension = scanner.integer()
        elif code == _VERTICES and dimension in (2, 3):
            rows = scanner.records(scanner.integer(whole), [("point", real, (dimension,)), ("reference", whole)])
            points = np.column_stack([rows["point"], rows["reference"]]).astype(float)
        elif code in _CODES:
            (kind, size), count = _ELEMENTS[_CODES[code]], scanner.integer(whole)
            blocks.append((kind, scanner.numbers(count * (size + 1), whole).reshape(count, size + 1)))
        elif code in _OTHER_CELLS and (count := scanner.integer(whole)):
            raise scanner.error(f"{count} elements are polygons, polyhedra or of order 3 or 4. Save order 1 or 2.")
        elif following < scanner.position:
            raise scanner.error("a keyword does not say where the next one is. Write the file again.")
        else:
            scanner.position = following
    return points, blocks


def read(data: bytes, path: Path) -> RawMesh:
    points, blocks = _binary(data) if path.suffix.lower() == ".meshb" else _text(data)
    if points is None or not blocks:
        raise InputError("Its Vertices, or its cells, are missing. It may be cut off.")
    references = np.concatenate([rows[:, -1] for _, rows in blocks])
    cells = [(kind, rows[:, :-1] - 1) for kind, rows in blocks]
    tags = numbered_tags(references)
    if path.suffix.lower() != ".meshb":
        return elements.from_blocks(points, cells, tags=tags)
    raw = elements.from_blocks(points[:, :-1], cells, {_ARRAY: references}, tags if references.any() else [])
    raw.region_array = _ARRAY
    raw.point_arrays[_ARRAY] = points[:, -1]
    return raw
