"""VTK's XML unstructured grids: text, base64 or raw data, compressed or not, in any number of pieces."""

import base64
import itertools
import re
from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.formats.parsing import elements, volumes, xml_file
from lymph_mpi.mesh.formats.parsing.damage import NO_CELLS, optional
from lymph_mpi.mesh.formats.vtk import legend
from lymph_mpi.mesh.limits import Allowance
from lymph_mpi.mesh.raw import RawMesh, integers
from lymph_mpi.parallel.tables import Ragged
from lymph_mpi.text import decode, read_bytes, wide_encoding

_KINDS = {
    **{f"Int{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"UInt{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
    "Float32": "f4",
    "Float64": "f8",
}
_METHODS = {"vtkZLibDataCompressor": "zlib", "vtkLZMADataCompressor": "lzma"}
_Elements = tuple[Array, Array, Array, Array]  # points, types, counts and nodes, as `from_elements` takes them
_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")


def _from_base64(text: bytes) -> bytes:
    """Header and data may have been encoded apart, each with its own padding."""
    return b"".join(base64.b64decode(piece + b"==", validate=False) for piece in text.split(b"=") if piece.strip())


class _Arrays:
    """Decodes the <DataArray> elements of one file."""

    def __init__(self, root: Element, appended: memoryview, raw: bool, size: int) -> None:
        self.allowance = Allowance(size)
        self.order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self.header = np.dtype(self.order + _KINDS[root.get("header_type", "UInt32")])
        self.compressor, self.appended, self.raw = root.get("compressor"), appended, raw
        self.starts = sorted({int(array.get("offset", 0)) for array in root.iter("DataArray")} | {len(appended)})

    def _unpacked(self, block: bytes | memoryview) -> bytes | memoryview:
        first, word = int(np.frombuffer(block, self.header, 1)[0]), self.header.itemsize
        if first > len(block) - word:
            raise ValueError("an array is shorter than it says")
        if not self.compressor:
            self.allowance.spend(first)  # many arrays may name one place
            return block[word : word + first]
        if self.compressor not in _METHODS:
            raise InputError(f"{self.compressor} is not supported. Save the file with ZLib, or uncompressed.")
        # The header has the count of blocks, the size of each and of the last once unpacked, and their sizes now.
        _, usual, last, *sizes = np.frombuffer(block, self.header, 3 + first).tolist()
        cuts = list(itertools.accumulate([(3 + first) * word, *sizes]))
        announced = [usual] * (first - 1) + [last or usual]
        method = _METHODS[self.compressor]
        return b"".join(
            self.allowance.inflated(block[cuts[k] : cuts[k + 1]], announced[k], method) for k in range(first)
        )

    def values(self, array: Element, rows: int = -1) -> Array:
        """(rows, components)."""
        form = array.get("format", "ascii").lower()
        if form == "ascii":
            values = xml_file.numbers_in(array)
        else:
            block: bytes | memoryview
            if form == "appended":
                start = int(array.attrib["offset"])
                block = self.appended[start : min(stop for stop in self.starts if stop > start)]
                block = block if self.raw else _from_base64(bytes(block).partition(b"<")[0])
            else:
                block = _from_base64((array.text or "").encode())
            values = np.frombuffer(self._unpacked(block), self.order + _KINDS[array.attrib["type"]])
        components = int(array.get("NumberOfComponents") or 1)
        if rows >= 0 and len(values) != rows * components:
            raise InputError(
                f"The array {array.get('Name', 'Points')!r} holds {len(values)} numbers, but the file announces "
                f"{rows} rows of {components}. Correct the count, or write the file again."
            )
        return values.reshape(rows, components)

    def named(self, parent: Element | None, rows: int = -1) -> dict[str, Array]:
        """The numeric arrays of a section."""
        arrays = [] if parent is None else parent.findall("DataArray")
        return {a.get("Name", ""): self.values(a, rows) for a in arrays if a.get("type") in _KINDS}


def _polyhedra(listed: Callable[[str], Array], names: set[str], general: Array) -> tuple[Array, Array]:
    """The face streams of the cells where `general` holds, and their lengths."""
    damaged = InputError("The offsets of the polyhedra's faces do not match their lists. Write the file again.")

    def rows(values: Array, ends: Array) -> Ragged:
        if len(ends) and (ends[-1] != len(values) or (np.diff(ends, prepend=0) < 0).any()):
            raise damaged
        return Ragged(np.diff(ends, prepend=0), values)

    new = "polyhedron_offsets" in names
    if not new and "faceoffsets" not in names:
        raise InputError("It has polyhedra, but no array 'faceoffsets' or 'polyhedron_offsets'. Write the file again.")
    ends = listed("polyhedron_offsets" if new else "faceoffsets")
    if len(ends) != len(general):
        raise damaged
    if not new:
        streams = rows(listed("faces"), ends[general])
        return streams.values, streams.counts
    faces = rows(listed("face_connectivity"), listed("face_offsets"))
    cells = rows(listed("polyhedron_to_faces"), ends)[np.flatnonzero(general)]
    if ((cells.values < 0) | (cells.values >= len(faces))).any():
        raise damaged
    faces = faces[cells.values]
    return volumes.face_stream(cells.counts, faces.counts, faces.values)


def _piece(piece: Element, arrays: _Arrays) -> _Elements:
    point_count, cell_count = (int(piece.attrib[key]) for key in ("NumberOfPoints", "NumberOfCells"))

    def listed(name: str, rows: int = -1) -> Array:
        return integers(arrays.values(xml_file.child(piece, f"Cells/DataArray[@Name='{name}']"), rows), name).ravel()

    points = arrays.values(xml_file.child(piece, "Points/DataArray"), point_count).astype(float)
    counts, types = np.diff(listed("offsets", cell_count), prepend=0), listed("types", cell_count)
    nodes, general = listed("connectivity"), types == volumes.POLYHEDRON
    if general.any() and (counts >= 0).all() and counts.sum() == len(nodes):
        names = {array.get("Name", "") for array in piece.findall("Cells/DataArray")}
        streams, lengths = _polyhedra(listed, names, general)
        starts = offsets_of(counts)[:-1]
        starts[general], counts[general] = len(nodes) + offsets_of(lengths)[:-1], lengths
        nodes = np.append(nodes, streams)[ranges(starts, counts)]
    return points, types, counts, nodes


def _joined(pieces: list[_Elements]) -> _Elements:
    first, shifted = 0, []
    for number, (points, types, counts, nodes) in enumerate(pieces):
        is_point = volumes.are_points(types, counts, nodes)
        if (is_point & ((nodes < 0) | (nodes >= len(points)))).any():
            raise InputError(f"A point number in piece {number} is out of range. Write the file again.")
        shifted.append((points, types, counts, nodes + first * is_point))
        first += len(points)
    points, types, counts, nodes = (np.concatenate(column) for column in zip(*shifted, strict=True))
    return points, types, counts, nodes


def _grid(data: bytes) -> tuple[Element, _Arrays]:
    if wide_encoding(data):
        data = decode(data, "The file").encode()
    # Raw appended data is not XML, so it is cut off before parsing.
    mark = _APPENDED.search(data)
    root = xml_file.parse(data[: mark.start()] + b"</VTKFile>" if mark else data)
    appended = memoryview(data)[mark.end() if mark else len(data) :]
    arrays = _Arrays(root, appended, bool(mark and b"raw" in mark[1]), len(data))
    return xml_file.child(root, "UnstructuredGrid"), arrays


def read(data: bytes, path: Path) -> RawMesh:
    if path.suffix.lower() == ".pvtu":
        sources = xml_file.child(xml_file.parse(data), "PUnstructuredGrid").findall("Piece")
        files = [(path.parent / piece.attrib["Source"]).resolve() for piece in sources]
        if len(set(files)) < len(files):
            raise InputError("It lists one piece twice. Remove the second.")
        grids = [_grid(read_bytes(file)) for file in files]
    else:
        grids = [_grid(data)]
    pieces = [(p, arrays) for grid, arrays in grids for p in grid.findall("Piece") if int(p.attrib["NumberOfCells"])]
    if not pieces:
        raise InputError(NO_CELLS)
    parts = [_piece(*piece) for piece in pieces]
    cell_data = [arrays.named(p.find("CellData"), int(p.attrib["NumberOfCells"])) for p, arrays in pieces]
    if any(piece.keys() != cell_data[0].keys() for piece in cell_data):
        raise InputError("Its pieces have different cell arrays. Give them all the same ones.")
    joined = {name: np.concatenate([piece[name] for piece in cell_data]) for name in cell_data[0]}
    if len(parts) > 1 and (joined.get("vtkGhostType", np.zeros(1)).astype(np.int64) & 1).any():
        raise InputError("Its pieces repeat each other's cells as ghosts. Save it with no ghost levels.")
    raw = elements.from_elements(*(parts[0] if len(parts) == 1 else _joined(parts)), joined)
    with optional(raw, "the point arrays"):
        point_data = [arrays.named(p.find("PointData"), int(p.attrib["NumberOfPoints"])) for p, arrays in pieces]
        raw.point_arrays = {name: np.concatenate([piece[name] for piece in point_data]) for name in point_data[0]}
    grid, arrays = grids[0]
    return legend.apply(raw, arrays.named(grid.find("FieldData")))
