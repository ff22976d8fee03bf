"""Kernels for many small dense blocks of mixed sizes: their products with a vector.

A block is stored by rows, `stride` apart, so the leading part of a larger one is read where it lies. A kernel keeps
a few vectors of one row in registers, and wider blocks are cut into panels.
"""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, groups, ranges
from lymph_mpi.compiled.calls import Call, reach
from lymph_mpi.compiled.code import Code, Memory, Type, Value, Variable
from lymph_mpi.compiled.machine import Machine

_MOST_VECTORS = 5  # of a panel
_ROWS_AT_ONCE = 4  # whose dot products are summed up together
SHARERS = 4  # products that use one reading of a block


class Blocks(NamedTuple):
    """Each column is (blocks,)."""

    start: Array
    stride: Array
    height: Array
    width: Array

    def take(self, chosen: Array) -> "Blocks":
        return Blocks(*(column[chosen] for column in self))

    @property
    def reach(self) -> int:
        """How long their array must be."""
        return reach(self.start, np.maximum(self.height - 1, 0) * self.stride + self.width)


class Use(Enum):
    """What is added to y, for a block B whose rows and columns start at i and j in both vectors."""

    PLAIN = auto()  # B x[j:] at i
    TRANSPOSED = auto()  # Bᵀ x[i:] at j
    BOTH = auto()


class _Panel:
    """In a kernel: `vectors` vectors along each row, of which the last may not be full."""

    def __init__(self, code: Code, element: str, vectors: int, width: Value) -> None:
        self.lanes = code.width * (2 if element == "float" else 1)
        self.zero = code.constant(Type(element, self.lanes), 0)
        self._masks = [*[None] * (vectors - 1), code.leading_lanes(width - (vectors - 1) * self.lanes, self.lanes)]

    def load(self, row: Memory) -> list[Value]:
        return [row.load(k * self.lanes, self.lanes, mask) for k, mask in enumerate(self._masks)]

    def add(self, row: Memory, sums: list[Variable]) -> None:
        for k, (old, more) in enumerate(zip(self.load(row), sums, strict=True)):
            row.store(k * self.lanes, old + more.get(), self._masks[k])


def _multiply(code: Code, element: str, vectors: int, use: Use, sharers: int) -> None:
    """An item is a panel, with the starts i and j of each product that shares it."""
    indices = code.array("indices", "i64")
    entries = code.array("entries", element)
    x = code.array("x", element)
    y = code.array("y", element, written=True)
    with code.loop(code.first, code.stop) as item:
        own = indices + item * (4 + 2 * sharers)
        start, stride, height, width = (own[k] for k in range(4))
        starts = [(own[4 + k], own[4 + sharers + k]) for k in range(sharers)]
        panel = _Panel(code, element, vectors, width)
        columns = [] if use is Use.TRANSPOSED else panel.load(x + starts[0][1])
        sums = [[Variable(panel.zero) for _ in range(vectors)] for _ in starts]

        def take_rows(first: Value, count: int) -> None:
            dots = []
            for row in (first + k for k in range(count)):
                parts = panel.load(entries + (start + row * stride))
                for (i, _), totals in zip(starts, sums, strict=True) if use is not Use.PLAIN else ():
                    factor = x[i + row].spread(panel.lanes)
                    for total, part in zip(totals, parts, strict=True):
                        total.add(part * factor)
                if terms := [part * column for part, column in zip(parts, columns, strict=False)]:
                    dots.append(sum(terms[1:], terms[0]))
            if dots:
                at = starts[0][0] + first
                y.store(at, y.load(at, count) + code.totals(dots))

        at_once = 1 if use is Use.TRANSPOSED else min(_ROWS_AT_ONCE, panel.lanes)
        whole = height & -at_once
        with code.loop(0, whole, at_once) as first:
            take_rows(first, at_once)
        if at_once > 1:
            with code.loop(whole, height) as first:
                take_rows(first, 1)
        for (_, j), totals in zip(starts, sums, strict=True) if use is not Use.PLAIN else ():
            panel.add(y + j, totals)


def _panels(blocks: Blocks, lanes: int) -> Iterator[tuple[int, Array, Array, Blocks]]:
    """By their number of vectors: the block of each panel, the first of its columns, and the panels."""
    most = _MOST_VECTORS * lanes
    counts = -(-blocks.width // most) * (blocks.height > 0)
    owner = np.repeat(np.arange(len(counts)), counts)
    shift = most * ranges(np.zeros_like(counts), counts)
    whole = blocks.take(owner)
    panels = whole._replace(start=whole.start + shift, width=np.minimum(whole.width - shift, most))
    for vectors, chosen in groups(-(-panels.width // lanes)):
        yield vectors, owner[chosen], shift[chosen], panels.take(chosen)


def product_calls(machine: Machine, entries: Array, blocks: Blocks, use: Use, i: Array, j: Array) -> Iterator[Call]:
    """Calls that take `x` and add to `y`. `i` and `j` are (blocks,) or, for `Use.TRANSPOSED`, (blocks, SHARERS)."""
    element = "float" if entries.dtype == np.float32 else "double"
    i, j = (starts if starts.ndim > 1 else starts[:, None] for starts in (i, j))
    by_rows = reach(i, blocks.height[:, None])
    by_columns = reach(j, blocks.width[:, None])
    x, y = {
        Use.PLAIN: (by_columns, by_rows),
        Use.TRANSPOSED: (by_rows, by_columns),
        Use.BOTH: (max(by_rows, by_columns),) * 2,
    }[use]
    lengths = {"entries": blocks.reach, "x": x, "y": y}
    for vectors, owner, shift, panels in _panels(blocks, machine.width * 8 // entries.itemsize):
        kernel = machine.kernel(_multiply, element, vectors, use, i.shape[1])
        call = Call(kernel, len(owner), lengths, np.column_stack([*panels, i[owner], j[owner] + shift[:, None]]))
        call.bind({"entries": entries})
        yield call
