"""Many small matrices of mixed shapes in one flat array."""

import math
from collections.abc import Iterator

import numpy as np

from lymph_mpi.arrays import Array, groups, offsets_of
from lymph_mpi.compiled.blocks import Blocks

_SMALL_BLOCK = 16  # entries, as at degree 1. Loading SciPy would take longer than the whole assembly there


def windows(data: Array, width: int) -> Array:
    """Row k is data[k : k + width], so that indexing it copies whole runs rather than single numbers."""
    return np.ndarray((max(len(data) - width + 1, 0), width), data.dtype, data, 0, data.strides * 2)


def sum_by(target: Array, count: int, blocks: Array) -> Array:
    """(count, ...): the sums of the blocks that share a target. A sparse product does it in one pass."""
    size = math.prod(blocks.shape[1:])
    if size <= _SMALL_BLOCK:
        places = target[:, None] * size + np.arange(size)
        return np.bincount(places.ravel(), blocks.ravel(), count * size).reshape(count, *blocks.shape[1:])
    from scipy.sparse import csc_array

    steps = np.arange(len(target) + 1, dtype=np.int32)
    incidence = csc_array((np.ones(len(target)), target.astype(np.int32), steps), (count, len(target)))
    return (incidence @ blocks.reshape(len(target), -1)).reshape(count, *blocks.shape[1:])


def weighted_rows(weights: Array, rows: Array, table: Array) -> Array:
    """For weights and rows (sums, terms) of a table: the sums (sums, columns)."""
    if table.shape[1] <= _SMALL_BLOCK:
        return np.einsum("st,stc->sc", weights, table.take(rows, axis=0))
    from scipy.sparse import csr_array

    starts = np.arange(len(rows) + 1, dtype=np.int32) * np.int32(rows.shape[1])
    return csr_array((weights.ravel(), rows.ravel(), starts), (len(rows), len(table))) @ table


def lower_inverse(factors: Array) -> Array:
    """Of lower triangles (cells, n, n), by halves. LAPACK would treat each as a full matrix, at five times the cost."""
    size, half = factors.shape[1], factors.shape[1] // 2
    if size == 1:
        return 1 / factors
    inverse = np.zeros_like(factors)
    inverse[:, :half, :half] = upper = lower_inverse(factors[:, :half, :half])
    inverse[:, half:, half:] = lower = lower_inverse(factors[:, half:, half:])
    inverse[:, half:, :half] = -lower @ factors[:, half:, :half] @ upper
    return inverse


class BlockStore:
    """A matrix per slot. As the basis is nested, a slot can be read in any shape: it is cut, or padded with zeros."""

    def __init__(self, slots: int, capacity: int = 0) -> None:
        self.data = np.empty(capacity)  # the system backs it with memory only as it is used
        self.start = np.zeros(slots, dtype=np.int64)
        self.rows = np.zeros(slots, dtype=np.int64)
        self.columns = np.zeros(slots, dtype=np.int64)
        self._used = 0
        self._reserved: tuple[Array, int] | None = None

    def reserve(self, slots: Array, size: int) -> None:
        """Lay out an empty store in the order of these slots, for blocks of one size, to be read as one view."""
        starts = np.full(len(self.start), -1)
        starts[slots] = size * np.arange(len(slots))
        self._reserved, self._used = (starts, size), size * len(slots)

    def allocate(self, slots: Array, rows: Array | int, columns: Array | int) -> None:
        """Give these distinct slots room of the given shapes, which `put` then has to fill."""
        self.rows[slots] = 0
        if self._reserved and (self._reserved[0][slots] >= 0).all() and np.all(rows * columns == self._reserved[1]):
            self.start[slots], self.rows[slots], self.columns[slots] = self._reserved[0][slots], rows, columns
            return
        starts = offsets_of(np.broadcast_to(rows * columns, len(slots)))
        if self._used + starts[-1] > len(self.data):
            self._compact(int(starts[-1]))
        self.start[slots], self.rows[slots], self.columns[slots] = self._used + starts[:-1], rows, columns
        self._used += int(starts[-1])

    def renumbered(self, slots: Array) -> "BlockStore":
        """It takes over the blocks where they lie. Its slot k is `slots[k]` here, or empty where that is -1."""
        other, kept = BlockStore(len(slots)), slots >= 0
        other.data, other._used = self.data, self._used
        self.data = self.data[: self._used]  # the free room goes along
        for new, old in ((other.start, self.start), (other.rows, self.rows), (other.columns, self.columns)):
            new[kept] = old[slots[kept]]
        return other

    def fill_with_zeros(self) -> None:
        self.data[: self._used] = 0

    def layout(self, slots: Array) -> Blocks:
        """Where their entries lie in `data`."""
        return Blocks(self.start[slots], self.columns[slots], self.rows[slots], self.columns[slots])

    def _compact(self, room: int) -> None:
        sizes = self.rows * self.columns
        starts = offsets_of(sizes)
        data = np.empty(2 * starts[-1] + room)
        for size, slots in groups(sizes):
            if size:
                windows(data, size)[starts[slots]] = windows(self.data, size)[self.start[slots]]
        self.data, self.start, self._used, self._reserved = data, starts[:-1], int(starts[-1]), None

    def by_shape(self, slots: Array) -> Iterator[tuple[int, int, Array]]:
        """Each stored shape among the slots, with the positions in `slots` that have it."""
        for key, where in groups(self.rows[slots] << 16 | self.columns[slots]):
            if key >> 16:
                yield key >> 16, key & 0xFFFF, where

    def _select(self, slots: Array, size: int) -> tuple[Array, Array | slice]:
        """A view and an index into it; a slice, which copies nothing, where the slots are adjacent."""
        starts = self.start[slots]
        if starts[-1] - starts[0] == size * (len(starts) - 1) and (starts[1:] - starts[:-1] == size).all():
            return self.data[starts[0] : starts[-1] + size].reshape(-1, size), slice(None)
        return windows(self.data, size), starts

    def get(self, slots: Array, rows: int, columns: int) -> Array:
        """(slots, rows, columns). It may be a view: do not write to it."""
        result = None
        for r, c, where in self.by_shape(slots):
            view, index = self._select(slots[where], r * c)
            blocks = view.reshape(-1, r, c)[index, :rows, :columns]
            if blocks.shape == (len(slots), rows, columns):
                return blocks
            result = np.zeros((len(slots), rows, columns)) if result is None else result
            result[where, :r, :c] = blocks
        return np.zeros((len(slots), rows, columns)) if result is None else result

    def put(self, slots: Array, blocks: Array, add: bool = False) -> None:
        """Write blocks to distinct slots, cut to the shapes that they were allocated with."""
        for r, c, where in self.by_shape(slots):
            view, index = self._select(slots[where], r * c)
            cut = (blocks[:, :r, :c] if len(where) == len(slots) else blocks[where, :r, :c]).reshape(-1, r * c)
            if add:
                view[index] += cut
            else:
                view[index] = cut

    def accumulate(self, slots: Array, blocks: Array, rows: Array, columns: Array) -> None:
        """Add blocks to slots, which may repeat. An empty slot first gets its shape from `rows` and `columns`."""
        if not (slots[1:] > slots[:-1]).all():
            distinct, first, target = np.unique(slots, return_index=True, return_inverse=True)
            if len(distinct) < len(slots):
                slots, rows, columns = distinct, rows[first], columns[first]
                blocks = sum_by(target, len(distinct), blocks)
        fresh = self.rows[slots] == 0
        if fresh.any():
            self.allocate(slots[fresh], rows[fresh], columns[fresh])
            self.put(slots[fresh], blocks if fresh.all() else blocks[fresh])
        if not fresh.all():
            self.put(slots[~fresh], blocks[~fresh] if fresh.any() else blocks, add=True)
