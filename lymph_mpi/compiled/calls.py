"""The one way to call a kernel. Machine code checks nothing, so each buffer is checked before its address is passed."""

from collections.abc import Mapping, Sequence

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.compiled.code import INTEGER, Code
from lymph_mpi.compiled.machine import Kernel, Machine

_TYPES = {"double": np.dtype(np.float64), "float": np.dtype(np.float32), "i64": np.dtype(np.int64)}


def reach(starts: Array, lengths: Array | int) -> int:
    """How long an array must be to hold these runs."""
    if np.min(starts, initial=0) < 0 or np.min(lengths, initial=0) < 0:
        raise ValueError("A kernel was given a negative index or length.")
    if max(np.max(starts, initial=0), np.max(lengths, initial=0)) > 2**60:
        raise ValueError("A kernel was given an index beyond any memory.")
    return int(np.max(starts + lengths, initial=0))


class Call:
    """A kernel on `count` items. `lengths` says how far it goes into each array, or into each of its rows.

    `indices` (items, columns) is the table that steers it. The call keeps a copy, so that the lengths stay true.
    """

    def __init__(self, kernel: Kernel, count: int, lengths: Mapping[str, int], indices: Array | None = None) -> None:
        self.kernel = kernel
        self.count = count
        self._lengths = dict(lengths)
        self._table = np.zeros(2 * len(kernel.parameters) + 1, dtype=np.int64)
        self.address: int = self._table.ctypes.data
        self._held: dict[str, Array] = {}
        if indices is not None:
            self._lengths["indices"] = count * indices.shape[1]
            self.bind({"indices": indices.astype(np.int64, order="C", casting="safe").ravel()})

    def bind(self, arrays: Mapping[str, Array]) -> None:
        """These arrays serve until others are given in their place."""
        for name, array in arrays.items():
            if self._held.get(name) is array:
                continue
            slot, element, written, rows = self.kernel.parameters[name]
            length = self._lengths[name]
            if not (
                array.dtype == _TYPES[element]
                and array.shape[:-1] == (() if rows is None else (rows,))
                and array.ndim > 0
                and array.shape[-1] >= length
                and (array.strides[-1] == array.itemsize or length < 2 or not array.size)
                and array.flags.aligned
                and (array.flags.writeable or not written)
            ):
                raise ValueError(f"A kernel cannot take an array {array.dtype}{list(array.shape)} as '{name}'.")
            self._held[name] = array
            self._table[slot] = array.ctypes.data
            if rows is not None:
                self._table[slot + 1] = array.strides[0] // array.itemsize

    def require_all(self) -> None:
        if len(self._held) < len(self.kernel.parameters):
            raise ValueError(f"A kernel lacks its arrays {sorted(self.kernel.parameters.keys() - self._held.keys())}.")

    def __call__(self, **arrays: Array) -> bool:
        """Returns the kernel's flag."""
        self.bind(arrays)
        self.require_all()
        return bool(self.kernel.function(self.address, 0, self.count))


def _run_in_turn(code: Code) -> None:
    """An item is a kernel with its arguments and a range."""
    indices = code.array("indices", "i64")
    with code.loop(code.first, code.stop) as item:
        row = indices + item * 4
        kernel, arguments = (row[k].cast("inttoptr", "ptr") for k in (0, 1))
        flag = code.emit(INTEGER, f"call i64 {kernel.name}({arguments}, {row[2]}, {row[3]})")
        code.raise_flag(flag.differs(0))


class Chain:
    """Several calls as one. They take turns on a part at a time, so that each finds the last one's results in cache.

    `cuts` (calls, parts + 1) cut the items of each call into the parts. By default there is one.
    """

    def __init__(self, machine: Machine, calls: Sequence[Call], cuts: Array | None = None) -> None:
        self.calls = tuple(calls)
        counts = np.array([call.count for call in calls], dtype=np.int64)[:, None]
        cuts = counts * [0, 1] if cuts is None else cuts
        if (cuts < 0).any() or (cuts > counts).any():
            raise ValueError("A chain was cut beyond the items of its kernels.")
        turns = np.empty((cuts.shape[1] - 1, len(calls), 4), dtype=np.int64)
        turns[..., 0] = [call.kernel.address for call in calls]
        turns[..., 1] = [call.address for call in calls]
        turns[..., 2] = cuts[:, :-1].T
        turns[..., 3] = cuts[:, 1:].T
        self._given: dict[str, Array] | None = None
        self._driver = Call(machine.kernel(_run_in_turn), turns.size // 4, {}, turns.reshape(-1, 4))

    def __call__(self, **arrays: Array) -> bool:
        """`arrays` go to all the calls. Returns whether any raised its flag."""
        given = self._given
        if given is None or any(given.get(name) is not array for name, array in arrays.items()):
            self._given = None
            for call in self.calls:
                call.bind(arrays)
                call.require_all()
            self._given = arrays
        return self._driver()
