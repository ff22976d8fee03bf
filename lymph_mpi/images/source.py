"""What the readers of all formats have in common: an array in a file, of which any box can be read."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError, LymphError, suggestion
from lymph_mpi.images.grid import Grid

Box: TypeAlias = tuple[slice, ...]  # one for each voxel axis

_BYTES_AT_ONCE = 2**23
_BEST_COMPRESSION = 1032  # that the deflate method can reach


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """Only the header has been read."""

    path: Path
    grid: Grid
    components: tuple[int, ...]  # the shape of one voxel's value
    dtype: np.dtype[Any]
    is_symmetric: bool  # whether the file says that the components are a triangle of a matrix
    remarks: tuple[str, ...]  # for the log

    @property
    def bytes(self) -> int:
        return math.prod(self.grid.shape) * math.prod(self.components) * self.dtype.itemsize

    @abstractmethod
    def _read(self, box: Box) -> Array:
        """With the voxel axes first."""

    def read(self, box: Box) -> Array:
        """(*voxels, components), with the file's scaling applied. Missing values are NaN."""
        with reporting_damage(self.path):
            values = self._read(box)
        values = values.reshape(*values.shape[: len(box)], math.prod(self.components))
        return np.ascontiguousarray(values, values.dtype.newbyteorder("="))


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Libraries raise almost anything on a damaged file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path} cannot be used: {error}") from None
    except (LymphError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path} is missing. Keep it where every rank can read it.") from None
    except PermissionError:
        raise InputError(f"{path} may not be read. Check its permissions.") from None
    except Exception as error:
        cause = "".join(filter(str.isprintable, str(error).partition("\n")[0][:150])) or type(error).__name__
        raise InputError(f"{path} is cut off or damaged ({cause}). Copy or write it again.") from None


def require_real(dtype: np.dtype[Any], what: str) -> None:
    if dtype.kind not in "biuf":
        kind = "colours" if dtype.names else "complex numbers" if dtype.kind == "c" else "text or objects"
        raise InputError(f"{what} holds {kind}. Save it as real numbers.")


def require_room(announced: int, stored: int, is_compressed: bool) -> None:
    """Refuse a header that announces more bytes than the `stored` ones can hold."""
    if announced > stored * (_BEST_COMPRESSION if is_compressed else 1):
        raise ValueError(f"its header announces {announced:,} bytes, and there are {stored:,}")


def chosen_array(wanted: object, names: Sequence[str]) -> str:
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted in names:
        return str(wanted)
    shown = [name if name.isprintable() else repr(name) for name in names]
    if not names:
        raise InputError("it has no array on axes named x, y and z. Give the axes these names, in the mesh's units.")
    if wanted is None:
        raise InputError(f'it has the arrays {", ".join(shown)}. Choose one, as in {{ file = …, array = "NAME" }}.')
    raise InputError(f"it has no array {wanted!r}. {suggestion(str(wanted), shown)}")


def read_box(stream: IO[bytes], shape: Sequence[int], dtype: np.dtype[Any], box: Box, slow_axes: int) -> Array:
    """A box of the array in C order that follows in a stream. The first `slow_axes` are gone through in pieces.

    The stream is read once and to the array's end, which is what compression allows, and only the box is kept.
    """
    spans = [range(count)[part] for count, part in zip(shape, box, strict=True)]
    result = np.empty([len(span) for span in spans], dtype)
    *outer, rows = shape[:slow_axes]
    row_bytes = math.prod(shape[slow_axes:]) * dtype.itemsize
    at_once = max(_BYTES_AT_ONCE // row_bytes, 1)
    wanted = spans[slow_axes - 1]
    for index in np.ndindex(*outer):
        for start in range(0, rows, at_once):
            count = min(at_once, rows - start)
            data = stream.read(count * row_bytes)
            if len(data) < count * row_bytes:
                raise EOFError("its values end early")
            first = max(start, wanted.start)
            stop = min(start + count, wanted.stop)
            if first < stop and all(i in span for i, span in zip(index, spans, strict=False)):
                piece = np.frombuffer(data, dtype).reshape(count, *shape[slow_axes:])
                target = result[tuple(i - span.start for i, span in zip(index, spans, strict=False))]
                inside = (slice(first - start, stop - start), *box[slow_axes:])
                target[first - wanted.start : stop - wanted.start] = piece[inside]
    stream.read(_BYTES_AT_ONCE)  # a checksum is compared only at the end
    return result


def scaled(values: Array, factor: float, offset: float) -> Array:
    return values if factor == 1 and offset == 0 else values.astype(float) * factor + offset
