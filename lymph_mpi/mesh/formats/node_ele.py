"""The files NAME.node and NAME.ele of Triangle and TetGen, and those of the RF format, which lists polyhedra.

Boundaries come from NAME.face, or in 2D from NAME.edge or NAME.poly, if one of them lies beside the others.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.errors import InputError
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.formats.parsing import elements, volumes
from lymph_mpi.mesh.formats.parsing.scanner import Scanner, plain_text
from lymph_mpi.mesh.raw import RawMesh, are_whole, numbered_tags
from lymph_mpi.parallel.tables import Ragged
from lymph_mpi.text import read_bytes

# (dimension, nodes) -> VTK's type
_CELLS = {
    (2, 3): elements.TRIANGLE,
    (2, 6): elements.CURVED_TRIANGLE,
    (3, 3): elements.TRIANGLE,
    (3, 4): volumes.TETRAHEDRON,
    (3, 10): volumes.CURVED_TETRAHEDRON,
}


def _beside(path: Path, suffix: str) -> Path:
    spellings = [path] * (path.suffix.lower() == suffix) + [path.with_suffix(s) for s in (suffix, suffix.upper())]
    return next(filter(Path.exists, spellings), spellings[0])


@contextmanager
def _scanning(path: Path, suffix: str) -> Iterator[Scanner]:
    path = _beside(path, suffix)
    data = read_bytes(path)
    try:
        yield Scanner(plain_text(data, "#"))
    except InputError as error:
        raise InputError(f"In {path.name}: {error}") from None


def _header(scanner: Scanner, *defaults: int) -> list[int]:
    """A count, and the numbers that may follow it on its line."""
    count, *rest = (scanner.count(word) for word in scanner.fields() or [b""])
    return [count, *rest, *defaults[len(rest) :]][: 1 + len(defaults)]


def _table(scanner: Scanner, count: int, width: int, what: str) -> Array:
    """(count, width). Some programs add columns that the header does not announce."""
    start = scanner.position
    values, widths = scanner.rows(count)
    usual = max(width, int(np.median(widths)) if count else 0)
    scanner.check_rows(start, widths == usual, f"expected {what}, in {usual} numbers. Correct it, or the header.")
    return values.reshape(count, usual)


def _corners(scanner: Scanner, start: int, labels: Array, table: Array) -> Array:
    """The positions of the nodes that the rows read from `start` list."""
    positions = sets.look_up(labels, table)
    scanner.check_rows(start, (positions >= 0).all(axis=1), "a node is out of range: the .node file lacks it. Add it.")
    return positions


def _attributes(table: Array, name: str) -> dict[str, Array]:
    """The last has the plain name: it is where both programs put the region."""
    return {name + ("" if k == table.shape[1] else str(k)): column for k, column in enumerate(table.T, 1)}


def _polyhedra(scanner: Scanner, count: int, labels: Array, points: Array) -> RawMesh:
    """A cell is its number and its count of faces. A face is its number, its count of nodes, and the nodes."""
    start = scanner.position
    numbers = scanner.numbers(len(scanner.data[start:].split()), "i8")
    values, at, face_counts, heads = [*numbers.tolist(), -1, -1], 0, [], []

    def refuse(place: int, cell: int, fault: str) -> InputError:
        scanner.position = start
        scanner.numbers(min(place, len(numbers) - 1) if len(numbers) else 0)
        scanner.word()
        return scanner.error(f"in cell {cell}, {fault}")

    miscounted = "a count does not match what follows, or the file is cut off. Correct it, or copy the file again."
    for cell in range(count):
        face_counts.append(values[at + 1])
        if face_counts[-1] < 1:
            raise refuse(at + 1, cell, miscounted)
        at += 2
        for _ in range(face_counts[-1]):
            if not 3 <= values[at + 1] <= len(numbers) - at - 2:
                raise refuse(at + 1, cell, miscounted)
            heads.append(at + 1)
            at += 2 + values[at + 1]
    if at < len(numbers):
        raise refuse(at, count, "there is more data than the file's counts announce. Correct the counts.")
    firsts = np.array(heads, dtype=np.int64)
    sizes = numbers[firsts]
    places = ranges(firsts + 1, sizes)
    vertices = sets.look_up(labels, numbers[places])
    offsets, loops = offsets_of(np.array(face_counts)), offsets_of(sizes)
    for k in np.flatnonzero(vertices < 0)[:1]:
        cell = int(np.searchsorted(loops[offsets], k, "right")) - 1
        raise refuse(places[k], cell, "a node is out of range: the .node file lacks it. Add it.")
    return RawMesh(points, offsets, vertices, loops=loops, facets=Ragged(sizes[:0], vertices[:0]))


def _add_markers(raw: RawMesh, scanner: Scanner, labels: Array, second_order: bool) -> None:
    count, marked = _header(scanner, 0)
    if not marked:
        return
    start = scanner.position
    size = raw.dimension
    table = _table(scanner, count, size + 2, "a face's number, nodes and marker")
    corners = _corners(scanner, start, labels, table[:, 1 : 1 + size])
    # Newer versions of TetGen list the nodes on a face's edges too.
    markers = table[:, 7 if second_order and table.shape[1] > 7 else 1 + size]
    scanner.check_rows(start, are_whole(markers), "a marker must be a whole number. Correct it.")
    corners, markers = corners[markers != 0], markers[markers != 0].astype(np.int64)
    sets.add_boundaries(raw, Ragged(np.full(len(corners), size), corners.ravel()), numbered_tags(markers))


def read(data: bytes, path: Path) -> RawMesh:
    with _scanning(path, ".node") as scanner:
        count, dimension, extra, marked = _header(scanner, 3, 0, 0)
        if dimension not in (2, 3):
            raise scanner.error("expected the number of nodes, and then the dimension, 2 or 3. Correct it.")
        scanner.require(extra)
        nodes = _table(scanner, count, 1 + dimension + extra + bool(marked), "a node's number and coordinates")
        scanner.expect_end()
        labels, points, rest = nodes[:, 0], nodes[:, 1 : 1 + dimension], nodes[:, 1 + dimension :]
        if len(np.unique(labels)) < count:
            raise InputError("Two nodes have the same number. Renumber them.")
    with _scanning(path, ".ele") as scanner:
        count, size, attributes = _header(scanner, dimension + 1, 0)
        if size == 0 and dimension == 3:
            raw = _polyhedra(scanner, count, labels, points)
        elif (dimension, size) in _CELLS:
            start = scanner.position
            scanner.require(attributes)
            table = _table(scanner, count, 1 + size + attributes, "a cell's number and nodes")
            scanner.expect_end()
            cells = _corners(scanner, start, labels, table[:, 1 : 1 + size])
            arrays = _attributes(table[:, 1 + size : 1 + size + attributes], "attribute")
            raw = elements.from_blocks(points, [(_CELLS[dimension, size], cells)], arrays)
        else:
            raise scanner.error(f"a cell in {dimension}D cannot have {size} nodes. Correct the header.")
    raw.point_arrays = _attributes(rest[:, :extra], "node_attribute") | ({"marker": rest[:, extra]} if marked else {})
    suffixes = (".edge", ".poly") if raw.loops is None else (".face",) * bool(size)
    for suffix in [suffix for suffix in suffixes if _beside(path, suffix).is_file()][:1]:
        with _scanning(path, suffix) as scanner:
            # A .poly file with nodes of its own is Triangle's input, whose segments have since been divided.
            if suffix != ".poly" or not _header(scanner)[0]:
                _add_markers(raw, scanner, labels, size == 10)
    return raw
