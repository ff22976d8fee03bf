"""How much a mesh file may make us unpack, include or build. Each limit refuses before the memory is taken."""

import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lymph_mpi.errors import InputError
from lymph_mpi.parallel.memory import bytes_of_node
from lymph_mpi.text import read_bytes

# A file may stand for this many bytes, and so many more for each of its own. Regular grids in LZMA come closest.
FREE_BYTES = 32 * 2**20
EXPANSION = 200
MOST_INCLUDES = 10_000
DEEPEST_INCLUDE = 50
# The least that it takes, at the peak, to check a mesh and tabulate it, for each edge or face of each cell
_BYTES_PER_SIDE = {2: 200, 3: 400}
_GZIP = 16 + zlib.MAX_WBITS
MADE_ON_ONE_RANK = (
    "One process makes the whole mesh, so more nodes do not help. Use fewer cells, or write the mesh as .h5 on a "
    "machine with more memory ('lymph-mpi mesh generate' or 'mesh convert'): each rank reads only its part of that."
)


def require_room(cells: float, sides: float, dimension: int) -> None:
    """Refuse a mesh that this process cannot hold. `sides` counts the edges or faces of all cells."""
    needed = sides * _BYTES_PER_SIDE[dimension]
    if needed > FREE_BYTES and needed > (available := bytes_of_node()):
        raise InputError(
            f"{cells:.3g} cells need over {needed / 1e9:.3g} GB of memory, and a process has {available / 1e9:.3g} GB. "
            + MADE_ON_ONE_RANK
        )


class Allowance:
    """The bytes that may still be unpacked from files of a given size."""

    def __init__(self, size: int) -> None:
        self._left = FREE_BYTES
        self._size = 0
        self.add_file(size)

    def add_file(self, size: int) -> None:
        self._left += EXPANSION * size
        self._size += size

    def spend(self, size: float) -> None:
        if size > self._left:
            raise InputError(
                f"Its {self._size:,} bytes stand for more than {(FREE_BYTES + EXPANSION * self._size) / 1e6:,.0f} MB, "
                "which is the limit for a file of that size. If it is not damaged, save it in full, without "
                "compression or repeated includes."
            )
        self._left -= int(size)

    def inflated(self, data: bytes | memoryview, announced: int | None = None, method: str = "zlib") -> bytes:
        """One stream of 'zlib' or 'lzma', which may be no longer than `announced`."""
        stream: Any = zlib.decompressobj() if method == "zlib" else lzma.LZMADecompressor()
        return self._drained(stream, data, announced)

    def gunzipped(self, data: bytes) -> bytes:
        """A .gz file may hold several streams, and end in zeros."""
        parts = []
        while data:
            stream = zlib.decompressobj(_GZIP)
            parts.append(self._drained(stream, data, None))
            data = stream.unused_data.lstrip(b"\0")
        return b"".join(parts)

    def _drained(self, stream: Any, data: bytes | memoryview, announced: int | None) -> bytes:
        if announced is not None:
            self.spend(announced)
            unpacked: bytes = stream.decompress(data, announced + 1)
            if len(unpacked) > announced:
                raise ValueError(f"compressed data are longer than the {announced} bytes that they announce")
        else:
            parts = []
            while not stream.eof and (part := stream.decompress(data, FREE_BYTES // 8)):
                self.spend(len(part))
                parts.append(part)
                data = getattr(stream, "unconsumed_tail", b"")
            unpacked = b"".join(parts)
        if not stream.eof:
            raise EOFError("compressed data end too early")
        return unpacked

    def declared(self, dataset: Any) -> Any:
        """An HDF5 dataset, once its size is paid for. It can declare any size, and store nothing."""
        size = float(dataset.dtype.itemsize)
        for length in dataset.shape or ():
            size *= length
        self.spend(size)
        return dataset

    def all_declared(self, file: Any) -> None:
        """Pay for all the datasets of an HDF5 file."""

        def visit(_: str, item: Any) -> None:
            if hasattr(item, "shape"):
                self.declared(item)

        file.visititems(visit)


class Includes:
    """The files that one file includes, directly or through others."""

    def __init__(self, path: Path, size: int) -> None:
        self._allowance = Allowance(size)
        self._open = [path.resolve()]
        self._seen: set[Path] = set()
        self._count = 0

    @contextmanager
    def entering(self, *candidates: Path) -> Iterator[tuple[Path, bytes]]:
        """The first of the candidates that exists, and its contents."""
        path = next(filter(Path.is_file, candidates), None)
        if path is None:
            raise InputError(f"It includes {candidates[0]}, and there is no such file. Put it there, or mend the path.")
        place = path.resolve()
        if place in self._open:
            raise InputError(f"{path.name} includes itself. Remove that line.")
        self._count += 1
        if self._count > MOST_INCLUDES or len(self._open) > DEEPEST_INCLUDE:
            raise InputError(
                f"It includes files over {MOST_INCLUDES:,} times, or over {DEEPEST_INCLUDE} deep. Join them into fewer."
            )
        data = read_bytes(path)
        if place in self._seen:
            self._allowance.spend(len(data))
        else:
            self._allowance.add_file(len(data))
        self._seen.add(place)
        self._open.append(place)
        try:
            yield path, data
        finally:
            self._open.pop()
