"""Netgen's .vol. Its materials and boundary conditions, with their names, are the regions and boundaries."""

import re
from pathlib import Path

import numpy as np

from lymph_mpi.arrays import Array, groups, offsets_of, ranges
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.formats.parsing import elements, volumes
from lymph_mpi.mesh.formats.parsing.damage import not_periodic
from lymph_mpi.mesh.formats.parsing.scanner import Scanner, name_of, plain_text
from lymph_mpi.mesh.raw import RawMesh, Tag, integers

# By the number of nodes
_SURFACES = dict.fromkeys((3, 6), elements.CURVED_TRIANGLE) | dict.fromkeys((4, 8), elements.CURVED_QUAD)
_VOLUMES = {
    **dict.fromkeys((4, 10), volumes.CURVED_TETRAHEDRON),
    **dict.fromkeys((5, 13), volumes.CURVED_PYRAMID),
    **dict.fromkeys((6, 12, 15), volumes.CURVED_WEDGE),
    **dict.fromkeys((8, 20), volumes.CURVED_HEXAHEDRON),
}
_NAMES = ("materials", "bcnames", "cd2names", "cd3names")  # from the cells down to the points
_CLOSE_SURFACES, _CLOSE_EDGES = 3, 4  # kinds of identification that only guide the mesher
_SECTION = re.compile(rb"^[ \t]*[a-z]\w*[ \t]*$", re.MULTILINE)
_ARRAY = "netgen:index"
_Block = tuple[Array, Array, Array, Array]  # the types, counts and nodes of elements, and their groups' numbers


def _next_section(scanner: Scanner) -> int:
    found = _SECTION.search(scanner.data, scanner.position)
    return found.start() if found else len(scanner.data)


def _elements(scanner: Scanner, kinds: dict[int, int], index_column: int, count_column: int) -> _Block:
    """A line has some numbers, the count of nodes, the nodes, and perhaps their places on the geometry."""
    count = scanner.count()
    start = scanner.position
    values, widths = scanner.rows(count)
    firsts = offsets_of(widths)[:-1]
    fault = "expected an element's numbers, its count of nodes, and the nodes. Correct it, or the count."
    scanner.check_rows(start, widths > count_column, fault)
    counts = values[firsts + count_column]
    types = np.select([counts == nodes for nodes in kinds], list(kinds.values()), -1)
    scanner.check_rows(start, (types >= 0) & (count_column + counts < widths), fault)
    counts = counts.astype(np.int64)
    nodes = integers(values[ranges(firsts + count_column + 1, counts)], "nodes of the elements") - 1
    for kind, rows in groups(types):
        if kind in volumes.MIRRORED:
            corners = offsets_of(counts)[rows, None]
            mirrored = np.array(volumes.MIRRORED[kind], dtype=np.int64)
            nodes[corners + np.arange(len(mirrored))] = nodes[corners + mirrored]
    return types, counts, nodes, integers(values[firsts + index_column], "numbers of the groups")


def _segments(scanner: Scanner, is_newest: bool) -> _Block:
    """The newest layout has the ends first, and then the group's number from 0. The oldest takes two lines for each."""
    count = scanner.count()
    size = len(scanner.data[scanner.position : _next_section(scanner)].split())
    if size % max(count, 1) or size < (7 if is_newest else 4) * count:
        raise scanner.error("the segments do not match their count, or the file is cut off. Correct it.")
    table = scanner.numbers(size).reshape(count, -1) if count else np.zeros((0, 7))
    ends, numbers = (table[:, [0, 1]], table[:, 6] + 1) if is_newest else (table[:, [2, 3]], table[:, 0])
    nodes = integers(ends, "nodes of the segments").ravel() - 1
    return np.full(len(table), elements.LINE), np.full(len(table), 2), nodes, integers(numbers, "segments' groups")


def _names(scanner: Scanner) -> dict[int, str]:
    count = scanner.count()
    scanner.require(count)
    return {scanner.count(): name_of(scanner.line()) for _ in range(count)}


def read(data: bytes, path: Path) -> RawMesh:
    text = re.sub(rb"(?m)^[ \t]*#.*", b"", plain_text(data))
    scanner = Scanner(text)
    scanner.expect("mesh3d")
    dimension, points, identified, purposes = 3, None, 0, [0]
    blocks: list[_Block] = []
    names: dict[str, dict[int, str]] = {section: {} for section in _NAMES}
    while (section := scanner.word()) not in ("", "endmesh"):
        if not section[0].isalpha():
            raise scanner.error(f"expected a section such as 'points', but found {section[:30]!r}. Check the count.")
        if section == "dimension":
            dimension = scanner.count()
        elif section == "points":
            points = scanner.table(scanner.count())
        elif section.startswith("surfaceelements"):
            blocks.append(_elements(scanner, _SURFACES, 1, 4))
        elif section == "volumeelements":
            blocks.append(_elements(scanner, _VOLUMES, 0, 1))
        elif section.startswith("edgesegments"):
            blocks.append(_segments(scanner, section.endswith("gi3")))
        elif section in names:
            names[section] = _names(scanner)
        elif section == "identificationtypes":
            purposes = scanner.numbers(scanner.count(), "i4").tolist()
        elif section == "identificationnames":
            count = scanner.count()
            scanner.require(count)
            for _ in range(count):
                scanner.word()
        else:
            identified += scanner.count() if section == "identifications" else 0
            scanner.position = _next_section(scanner)
    # Older versions write no 'endmesh'. Their last line is then the only sign of a cut.
    if points is None or not blocks or not (section or text.rstrip(b" \t").endswith(b"\n")):
        raise InputError("Its points, its elements or the end of its last line are missing. Copy it again.")
    types, counts, nodes, numbers = (np.concatenate(column) for column in zip(*blocks, strict=True))
    tags = [
        Tag(number, names[_NAMES[min(max(dimension - own, 0), 3)]].get(number) or None, rows[members])
        for own, rows in groups(elements.dimensions_of(types))
        for number, members in groups(numbers[rows])
        if numbers.any()
    ]
    raw = elements.from_elements(points[:, :dimension], types, counts, nodes, {_ARRAY: numbers}, tags)
    raw.region_array = _ARRAY
    if identified and not {*purposes} <= {_CLOSE_SURFACES, _CLOSE_EDGES}:
        raw.warnings.append(not_periodic("list of identified points"))
    return raw
