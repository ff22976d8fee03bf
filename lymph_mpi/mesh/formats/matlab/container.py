"""The container of MATLAB files, versions 5 to 7.

SciPy's reader can crash the process on a damaged file, and decodes every field of a struct, where a mesh needs few.
"""

import itertools
import math
import struct
import zlib
from collections.abc import Collection, Iterator

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.limits import Allowance

_KINDS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_HEAD = 1024  # bytes, which hold a variable's flags, shape and name
_CELL, _STRUCT, _NUMERIC = 1, 2, range(6, 16)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the contents of each data element."""
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        start, position = position + 8, position + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # up to four bytes are kept inside the tag
            kind, size, start, position = kind & 0xFFFF, kind >> 16, start - 4, start
        if start + size > len(data):
            raise ValueError("a variable is longer than the file")
        yield kind, data[start : start + size]


class Variable:
    """A MATLAB value, decoded only when asked for."""

    def __init__(self, data: memoryview, order: str) -> None:
        self._order = order
        self._kind, self.name, self._parts = _NUMERIC[0], "", [(9, data)]
        self.shape: tuple[int, ...] = (0, 0)
        if len(data):
            (_, flags), (_, shape), (_, name), *self._parts = _elements(data, order)
            self._kind, self.name = struct.unpack_from(f"{order}I", flags)[0] & 0xFF, bytes(name).decode("latin-1")
            self.shape = struct.unpack_from(f"{order}{len(shape) // 4}i", shape)

    @property
    def is_cell_array(self) -> bool:
        return self._kind == _CELL

    def numbers(self) -> Array:
        if self._kind not in _NUMERIC or len(self._parts) != 1:
            raise ValueError("a variable of the mesh does not hold real numbers")
        kind, data = self._parts[0]
        return np.frombuffer(data, self._order + _KINDS[kind]).reshape(self.shape, order="F")

    def items(self) -> Iterator["Variable"]:
        """The contents of a cell array."""
        if len(self._parts) != math.prod(self.shape):
            raise ValueError("a cell array is shorter or longer than it says")
        return (Variable(data, self._order) for _, data in self._parts)

    def fields(self) -> dict[str, "Variable"]:
        """The fields of a single struct; none for any other value."""
        if self._kind != _STRUCT or math.prod(self.shape) != 1:
            return {}
        (_, length), (_, names), *values = self._parts
        labels = np.frombuffer(names, f"S{struct.unpack(f'{self._order}I', length)[0]}")
        return {
            label.split(b"\0")[0].decode("latin-1"): Variable(data, self._order)
            for label, (_, data) in zip(labels, values, strict=True)
        }


def _unpacked(contents: memoryview, order: str, allowance: Allowance) -> Variable:
    [(_, matrix)] = _elements(memoryview(allowance.inflated(contents)), order)
    return Variable(matrix, order)


def variables(data: bytes, wanted: Collection[str]) -> dict[str, Variable]:
    """All by name. Those that are not `wanted` may be empty, so that the rest of a workspace costs nothing."""
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[124:128])
    if order is None:
        raise InputError("This is no MATLAB file of version 5 to 7. Save it with save(name, '-v7'), not '-v7.3'.")
    found, allowance = {}, Allowance(len(data))
    for kind, contents in _elements(memoryview(data)[128:], order):
        if kind == _MATRIX:
            variable = Variable(contents, order)
            found[variable.name] = variable
        elif kind == _COMPRESSED:
            start = memoryview(zlib.decompressobj().decompress(contents, _HEAD))
            if struct.unpack_from(f"{order}I", start)[0] != _MATRIX:
                raise ValueError("compressed data hold no variable")
            _, _, (_, label) = itertools.islice(_elements(start[8:], order), 3)
            name = bytes(label).decode("latin-1")
            found[name] = _unpacked(contents, order, allowance) if name in wanted else Variable(start[:0], order)
    return found
