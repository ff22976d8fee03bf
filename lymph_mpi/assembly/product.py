"""The product of a block matrix with vectors, in machine code.

The product is bound by memory. So a symmetric matrix reads each block once for both of its places, and blocks that
are equal, as on a grid, are stored once and then stay in cache.
"""

from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, groups, offsets_of, ranges
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.compiled.blocks import SHARERS, Blocks, Use, product_calls
from lymph_mpi.compiled.calls import Call, Chain
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.space.store import windows

_EQUAL = 2e-12  # of a block's size. The rounded corners of a grid make its blocks differ by about a tenth of this
_CACHE_LINE = 64  # bytes


class _Terms(NamedTuple):
    """Products of single blocks B: each adds B x[j:] at i or, if `transposed`, Bᵀ x[i:] at j."""

    block: Array
    transposed: Array
    i: Array
    j: Array

    def take(self, chosen: Array) -> "_Terms":
        return _Terms(*(column[chosen] for column in self))

    def joined(self, other: "_Terms") -> "_Terms":
        return _Terms(*map(np.concatenate, zip(self, other, strict=True)))


def first_equal(matrix: BlockMatrix, machine: Machine) -> Array:
    """For each block of the matrix's layout, the first one that equals it up to round-off.

    Blocks are told apart by their products with one irregular vector, which is scaled to take the units out.
    """
    space = matrix.space
    stored, blocks = matrix.layout()
    if not len(stored.slots):
        return np.zeros(0, dtype=np.int64)
    longest = int(space.sizes.max())
    places = ranges(space.medium[: space.mesh.owned] * longest, space.sizes[: space.mesh.owned])
    sums = np.bincount(places, np.abs(matrix.diagonal()), len(space.media) * longest)
    scale = np.sqrt(np.bincount(places, minlength=len(sums)) / np.where(sums > 0, sums, np.inf) + (sums == 0))
    probe = scale * (1 + np.arange(len(scale)) ** 2 * 0.6180339887498949 % 1)
    rows, columns = (space.medium[cells] * longest for cells in (stored.rows, stored.columns))
    starts = offsets_of(blocks.width)
    images = np.zeros(starts[-1])
    for call in product_calls(machine, matrix.store.data, blocks, Use.TRANSPOSED, rows, starts[:-1]):
        call(x=probe, y=images)
    within = ranges(columns, blocks.width)
    images *= scale[within]
    sizes = np.maximum.reduceat(np.abs(images), starts[:-1])
    keys = np.add.reduceat(images * np.cos(within), starts[:-1])
    shapes = blocks.height << 20 | blocks.width
    order = np.lexsort((keys, shapes))
    differs = ~(np.diff(keys[order]) <= _EQUAL * longest * sizes[order[1:]]) | (np.diff(shapes[order]) != 0)
    run = np.concatenate([[0], np.cumsum(differs)])
    first = np.empty_like(order)
    first[order] = np.minimum.reduceat(order, np.flatnonzero(np.diff(run, prepend=-1)))[run]
    gaps = np.maximum.reduceat(np.abs(images - images[ranges(starts[first], blocks.width)]), starts[:-1])
    return np.where((gaps <= _EQUAL * sizes) & np.isfinite(sizes), first, np.arange(len(first)))


class _Storage:
    """The blocks as the kernels read them. Shared ones are kept in both orientations, and the rest once."""

    def __init__(self, matrix: BlockMatrix, machine: Machine, kind: type) -> None:
        self._machine = machine
        self._entries = matrix.store.data
        self._blocks = matrix.layout()[1]
        with np.errstate(all="ignore"):
            first = first_equal(matrix, machine)
        self.shared: Array = np.bincount(first, minlength=len(first))[first] >= SHARERS
        if 2 * self.shared.sum() < len(first):
            self.shared[:] = False  # a few would not be worth a copy of all the others
        distinct, self._copy = np.unique(first * self.shared, return_inverse=True)
        if self.shared.any() or kind is not np.float64:
            self._copies, self._copy_blocks = _oriented_copies(matrix, distinct[: self.shared.sum()], kind)
            self._entries, self._blocks = _packed(matrix, ~self.shared, kind)

    def paired_calls(self, terms: _Terms) -> list[Call]:
        """For terms of blocks that are not shared, together with their transposes."""
        return self._in_order(terms, Use.BOTH)

    def calls(self, terms: _Terms) -> list[Call]:
        shared = self.shared[terms.block]
        calls = self._in_order(terms.take(~shared & ~terms.transposed), Use.PLAIN)
        calls += self._in_order(terms.take(~shared & terms.transposed), Use.TRANSPOSED)
        return calls + (self._shared_calls(terms.take(shared)) if shared.any() else [])

    def _in_order(self, terms: _Terms, use: Use) -> list[Call]:
        """That of the memory, which the processor then fetches ahead."""
        if not len(terms.block):
            return []
        terms = terms.take(np.argsort(self._blocks.start[terms.block]))
        return list(product_calls(self._machine, self._entries, self._blocks.take(terms.block), use, terms.i, terms.j))

    def _shared_calls(self, terms: _Terms) -> list[Call]:
        """B x is the transposed product of the copy Bᵀ. The terms of one copy go in groups, and the rest alone."""
        copy = 2 * self._copy[terms.block] + ~terms.transposed
        order = np.argsort(copy, kind="stable")
        copy = copy[order]
        read = np.where(terms.transposed, terms.i, terms.j)[order]
        written = np.where(terms.transposed, terms.j, terms.i)[order]
        counts = np.bincount(copy)
        grouped = ranges(np.zeros_like(counts), counts) < (counts - counts % SHARERS)[copy]
        calls: list[Call] = []
        for chosen, size in ((grouped, SHARERS), (~grouped, 1)):
            blocks = self._copy_blocks.take(copy[chosen][::size])
            i, j = (starts[chosen].reshape(-1, size) for starts in (read, written))
            calls += product_calls(self._machine, self._copies, blocks, Use.TRANSPOSED, i, j)
        return calls


def _packed(matrix: BlockMatrix, kept: Array, kind: type) -> tuple[Array, Blocks]:
    """A copy of the blocks where the mask `kept` holds, one after another."""
    stored, blocks = matrix.layout()
    starts = offsets_of(blocks.height * blocks.width * kept)
    entries: Array = np.empty(starts[-1], kind)
    for shape, members in groups((blocks.height << 20 | blocks.width) * kept):
        height, width = divmod(shape, 1 << 20)
        if shape:
            values = matrix.store.get(stored.slots[members], height, width)
            windows(entries, height * width)[starts[members]] = values.reshape(len(members), -1)
    return entries, blocks._replace(start=starts[:-1], stride=blocks.width)


def _oriented_copies(matrix: BlockMatrix, chosen: Array, kind: type) -> tuple[Array, Blocks]:
    """Each chosen block followed by its transpose, with rows that start on cache lines."""
    stored, blocks = matrix.layout()
    blocks = blocks.take(chosen)
    line = _CACHE_LINE // np.dtype(kind).itemsize
    height = np.column_stack([blocks.height, blocks.width]).ravel()
    width = np.column_stack([blocks.width, blocks.height]).ravel()
    stride = -(-width // line) * line
    starts = offsets_of(height * stride)
    room: Array = np.zeros(starts[-1] + line, kind)
    entries = room[-room.ctypes.data % _CACHE_LINE // room.itemsize :]
    for shape, members in groups(blocks.height << 20 | blocks.width):
        values = matrix.store.get(stored.slots[chosen[members]], *divmod(shape, 1 << 20))
        for copies, own in ((2 * members, values), (2 * members + 1, values.swapaxes(1, 2))):
            rows = starts[copies, None] + stride[copies[0]] * np.arange(own.shape[1])
            windows(entries, own.shape[2])[rows] = own
    return entries, Blocks(starts[:-1], stride, height, width)


def _as_read(vector: Array, room: Array) -> Array:
    """In the type of `room`. Converted, it is the same array each time, which the kernels need not check again."""
    if vector.dtype == room.dtype:
        return np.ascontiguousarray(vector)
    room[:] = vector
    return room


class BlockProduct:
    """Making one does not communicate. With `single`, blocks are stored and multiplied in single precision."""

    def __init__(self, matrix: BlockMatrix, machine: Machine, single: bool = False) -> None:
        self._space = space = matrix.space
        self._type = np.float32 if single else np.float64
        self._ghosts = np.empty(space.offsets[-1] - space.size)
        self._converted = np.empty(space.size, self._type)
        self._converted_ghosts = np.empty(len(self._ghosts), self._type)
        storage = _Storage(matrix, machine, self._type)
        rows, columns = matrix.layout()[0][:2]
        # A symmetric block on the diagonal is its own transpose, whose product is the cheaper one.
        is_own_transpose = (rows == columns) & matrix.mirrored
        forward = _Terms(np.arange(len(rows)), is_own_transpose, space.offsets[rows], space.offsets[columns])
        backward = forward._replace(transposed=np.ones(len(rows), dtype=bool))
        has_backward = (rows != columns) & matrix.mirrored
        own_row = rows < space.mesh.owned
        own_column = columns < space.mesh.owned
        paired = own_row & own_column & has_backward & ~storage.shared
        apart = own_row & own_column & ~paired
        inner = forward.take(apart).joined(backward.take(apart & has_backward))
        self._inner = Chain(machine, storage.paired_calls(forward.take(paired)) + storage.calls(inner))
        forward = forward._replace(j=forward.j - space.size).take(own_row & ~own_column)
        backward = backward._replace(i=backward.i - space.size).take(own_column & ~own_row & has_backward)
        self._from_ghosts = Chain(machine, storage.calls(forward.joined(backward)))

    def __call__(self, vector: Array, out: Array | None = None) -> Array:
        """Of the owned entries. Collective among neighbours, whose entries travel while the rest is done."""
        result = np.empty(self._space.size, self._type) if out is None else out
        result.fill(0)
        return self.add(vector, result)

    def add(self, vector: Array, result: Array) -> Array:
        """Adds the product to a vector in the precision of the blocks, and returns that."""
        if self._space.comm.size == 1:
            self._inner(x=_as_read(vector, self._converted), y=result)
            return result
        wait = self._space.ghost_exchange.start(np.asarray(vector, float), self._ghosts)
        self._inner(x=_as_read(vector, self._converted), y=result)
        wait()
        self._from_ghosts(x=_as_read(self._ghosts, self._converted_ghosts), y=result)
        return result
