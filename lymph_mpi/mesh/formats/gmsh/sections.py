"""Gmsh's formats 2, 4.0 and 4.1, in text or binary, with physical groups and data."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from lymph_mpi.arrays import Array, groups, offsets_of
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.formats.gmsh.element_types import TYPES, type_of
from lymph_mpi.mesh.formats.gmsh.old_elements import old_elements
from lymph_mpi.mesh.formats.gmsh.periodic_links import add_translations
from lymph_mpi.mesh.formats.parsing import elements
from lymph_mpi.mesh.formats.parsing.scanner import Scanner, name_of, plain_text
from lymph_mpi.mesh.raw import RawMesh, Tag, integers
from lymph_mpi.mesh.sets import look_up

_HEADER = re.compile(rb"\$MeshFormat\s+(\d[\d.]*)\s+([01])\s+(\d+)[^\n]*\n", re.IGNORECASE)


def read(data: bytes, path: Path) -> RawMesh:
    header = _HEADER.search(data)
    order = None
    if header and header[2] == b"1":
        order = "<" if data[header.end() : header.end() + 1] == b"\1" else ">"
    else:
        data = plain_text(data)
        header = _HEADER.search(data)
    if header is None or int(float(header[1])) not in (2, 4):
        raise InputError(
            "It has no $MeshFormat of version 2 or 4. Save it from Gmsh with -format msh4, or from FreeFEM as .mesh."
        )
    file = _File(Scanner(data, order), float(header[1]), f"u{int(header[3])}" if order else "u8")
    file.scanner.position = header.start()
    file.read_sections()
    return file.mesh()


class _File:
    def __init__(self, scanner: Scanner, version: float, size: str) -> None:
        self.scanner, self.version, self.size = scanner, version, size
        self.label = size if version > 4 else "i4"  # the type of node and element numbers
        self.names: dict[tuple[int, int], str] = {}
        self.physical: dict[tuple[int, int], Array] = {}  # (dimension, entity) -> its groups
        self.nodes: list[tuple[Array, Array]] = []  # numbers, coordinates
        self.blocks: list[tuple[Array, Array, Array]] = []  # element numbers, their types, their nodes
        self.members: dict[tuple[int, int], list[Array]] = defaultdict(list)  # (dimension, group) -> elements
        self.entities: list[tuple[tuple[int, int], Array]] = []  # (dimension, entity), its elements
        self.cell_data: dict[str, Array] = {}  # rows of an element number and its values
        self.point_data: dict[str, Array] = {}  # likewise
        self.periodic: list[bytes] = []  # those sections, which are read once the nodes are known

    def read_sections(self) -> None:
        old = self.version < 4
        readers = {
            "$physicalnames": self._names,
            "$entities": self._entities,
            "$nodes": self._old_nodes if old else self._nodes,
            "$parametricnodes": self._parametric_nodes,
            "$elements": self._old_elements if old else self._elements,
            "$elementdata": lambda: self._data(self.cell_data),
            "$nodedata": lambda: self._data(self.point_data),
        }
        scanner = self.scanner
        while section := scanner.word():
            if not section.startswith("$"):
                raise scanner.error(f"expected a section such as $Nodes, but found {section[:30]!r}. Remove it.")
            if section == "$partitionedentities":
                raise scanner.error("partitioned meshes are not supported. Save it from Gmsh without partitions.")
            scanner.line()
            end = f"$end{section[1:]}"
            if section in readers:
                readers[section]()
            else:
                found = re.compile(re.escape(end.encode("latin-1")), re.I).search(scanner.data, scanner.position)
                stop = found.start() if found else len(scanner.data)
                if section == "$periodic" and scanner.data[scanner.position : stop].strip():
                    self.periodic.append(scanner.data[scanner.position : stop])
                scanner.position = stop
            scanner.expect(end)

    def _names(self) -> None:
        for _ in range(self.scanner.count()):
            dimension, number = self.scanner.count(), self.scanner.count()
            self.names[dimension, number] = name_of(self.scanner.line()).strip('"“”').strip()

    def _entities(self) -> None:
        scanner = self.scanner
        for dimension, count in enumerate(scanner.numbers(4, self.size)):
            for _ in range(count):
                entity = scanner.integer()
                scanner.numbers(3 if dimension == 0 and self.version > 4 else 6)
                self.physical[dimension, entity] = np.abs(scanner.numbers(scanner.integer(self.size), "i4"))
                if dimension:
                    scanner.numbers(scanner.integer(self.size), "i4")

    def _numbered_rows(self, count: int, width: int) -> Array:
        """(count, 1 + width): an integer and some doubles."""
        if not self.scanner.byte_order:
            return self.scanner.numbers(count * (1 + width)).reshape(count, 1 + width)
        self.scanner.require(8 * width * count)
        rows = self.scanner.records(count, [("number", "i4"), ("values", "f8", (width,))])
        return np.column_stack([rows["number"], rows["values"]])

    def _text_count(self) -> int:
        count = self.scanner.count()
        self.scanner.line()
        return count

    def _old_nodes(self) -> None:
        rows = self._numbered_rows(self._text_count(), 3)
        self.nodes.append((integers(rows[:, 0], "node numbers"), rows[:, 1:]))

    def _parametric_nodes(self) -> None:
        """After its coordinates, a node has its entity's dimension and number, and its place on a curve or surface."""
        scanner, count = self.scanner, self._text_count()
        if scanner.byte_order:
            scanner.require(36 * count)
            rows = np.empty((count, 4))
            for row in rows:
                row[:] = self._numbered_rows(1, 3)
                scanner.numbers(scanner.numbers(2, "i4")[0] % 3)
        else:
            start = scanner.position
            values, widths = scanner.rows(count)
            scanner.check_rows(start, widths >= 6, "expected a node's number, coordinates and entity. Correct it.")
            rows = values[offsets_of(widths)[:-1, None] + np.arange(4)]
        self.nodes.append((integers(rows[:, 0], "node numbers"), rows[:, 1:]))

    def _block_header(self) -> tuple[int, int, int, int]:
        """The dimension, the entity, the type of its items and their number."""
        first, second, kind = self.scanner.numbers(3, "i4").tolist()
        dimension, entity = (first, second) if self.version > 4 else (second, first)
        return dimension, entity, kind, self.scanner.integer(self.size)

    def _block_count(self) -> int:
        blocks, total = self.scanner.numbers(4 if self.version > 4 else 2, self.size)[:2].tolist()
        self.scanner.require(total)
        return blocks

    def _nodes(self) -> None:
        for _ in range(self._block_count()):
            dimension, _, parametric, count = self._block_header()
            width = 3 + dimension * bool(parametric)
            if self.version > 4:
                numbers = self.scanner.numbers(count, self.size)
                rows = self.scanner.numbers(count * width).reshape(count, width)
            else:
                rows = self._numbered_rows(count, width)
                numbers, rows = integers(rows[:, 0], "node numbers"), rows[:, 1:]
            self.nodes.append((numbers, rows[:, :3]))

    def _elements(self) -> None:
        first = sum(len(block[0]) for block in self.blocks)
        for _ in range(self._block_count()):
            dimension, entity, kind, count = self._block_header()
            width = 1 + type_of(self.scanner, kind)[2]
            rows = self.scanner.numbers(count * width, self.label).reshape(count, width)
            self.blocks.append((rows[:, 0], np.full(count, kind), rows[:, 1:].ravel()))
            self.entities.append(((dimension, entity), np.arange(first, first + count)))
            first += count

    def _old_elements(self) -> None:
        if self.blocks:
            raise self.scanner.error("there is a second $Elements section. Join the two.")
        self.blocks.append(old_elements(self.scanner, self._text_count(), self.members))

    def _data(self, found: dict[str, Array]) -> None:
        strings, _, sizes = ([self.scanner.line() for _ in self._tag_range()] for _ in range(3))
        name = name_of(strings[0]).strip('"')
        found[name] = self._numbered_rows(self.scanner.count(sizes[2]), self.scanner.count(sizes[1]))

    def _tag_range(self) -> range:
        count = self._text_count()
        self.scanner.require(2 * count)
        return range(count)

    def mesh(self) -> RawMesh:
        if not self.nodes or not self.blocks:
            raise InputError("Its $Nodes or $Elements are missing or empty. Mesh the model in Gmsh, then save it.")
        labels, points = (np.concatenate(column) for column in zip(*self.nodes, strict=True))
        numbers, kinds, nodes = (np.concatenate(column) for column in zip(*self.blocks, strict=True))
        types, counts = np.zeros((2, len(kinds)), dtype=np.int64)
        for kind, rows in groups(kinds):
            _, types[rows], counts[rows] = TYPES[kind]
        if np.isin(types, [elements.VERTEX, elements.CURVED_LINE]).all():
            raise InputError("It has no surface or volume elements. Mesh it, and put the cells in a physical group.")
        if len(np.unique(labels)) < len(labels):
            raise InputError("Two nodes have the same number. Renumber them in Gmsh.")
        positions = look_up(labels, nodes)
        for k in np.flatnonzero(positions < 0)[:1]:
            element = numbers[np.searchsorted(np.cumsum(counts), k, "right")]
            raise InputError(f"Element {element} uses node {nodes[k]}, which is out of range: $Nodes lacks it. Add it.")
        for entity, members in self.entities:
            for number in self.physical.get(entity, ()):
                self.members[entity[0], int(number)].append(members)
        tags = [
            Tag(key[1], self.names.get(key) or None, np.concatenate(members))
            for key, members in sorted(self.members.items())
        ]
        raw = elements.from_elements(points, types, counts, positions, _spread(self.cell_data, numbers), tags)
        raw.point_arrays = _spread(self.point_data, labels)
        for section in self.periodic:
            add_translations(raw, labels, section, self.version, self.scanner.byte_order, self.size)
        if self.names and not self.members and self.version < 4:
            raw.warnings.append(
                f"The mesh file names the groups {', '.join(self.names.values())}, but no element is in one, so all "
                "cells form region 1. Gmsh's format 2.2 loses the groups with Mesh.SaveAll (-save_all). "
                "Save the mesh without that option, or in format 4."
            )
        return raw


def _spread(data: dict[str, Array], labels: Array) -> dict[str, Array]:
    """From rows of a label and its values, a row for each of the `labels`: NaN where the file has none."""
    return {
        name: np.vstack([rows[:, 1:], np.full(rows.shape[1] - 1, np.nan)])[look_up(rows[:, 0], labels)]
        for name, rows in data.items()
    }
