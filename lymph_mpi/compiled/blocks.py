"""Kernels for many small dense blocks of mixed sizes: their products with a vector, and their sums.

A block is stored by rows, `stride` apart, so the leading part of a larger one is read where it lies. A kernel keeps
a few vectors of one row in registers, and wider blocks are cut into panels.
"""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, groups, ranges
from lymph_mpi.compiled.calls import Call, reach
from lymph_mpi.compiled.code import Code, Memory, Type, Value, Variable
from lymph_mpi.compiled.machine import Machine

_MOST_VECTORS = 5  # of a panel
_ROWS_AT_ONCE = 4  # whose dot products are summed up together
_DIGITS = 11  # to which blocks agree if they count as equal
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


def element_of(values: Array | np.dtype[Any]) -> str:
    return "float" if np.result_type(values) == np.float32 else "double"


def distinct_blocks(blocks: Array) -> tuple[Array, Array]:
    """The blocks that serve for all, in their order, and the place of each among them. A grid has very few."""
    flat = blocks.reshape(len(blocks), -1)
    sizes = np.abs(flat).max(axis=1) + 1e-300
    probes = np.cos(np.arange(flat.shape[1])[:, None] ** 2 * np.array([0.618, 1.414]))
    keys = np.round(np.column_stack([np.log(sizes), flat @ probes / sizes[:, None] / flat.shape[1] ** 0.5]), _DIGITS)
    _, first, inverse = np.unique(keys + 0.0, axis=0, return_index=True, return_inverse=True)
    chosen, places = np.unique(first[inverse.ravel()], return_inverse=True)
    return blocks[chosen], places


class Panel:
    """In a kernel: `vectors` vectors along each row, of which the last may not be full."""

    def __init__(self, code: Code, element: str, vectors: int, width: Value | int) -> None:
        self.vectors = vectors
        self.lanes = code.width * (2 if element == "float" else 1)
        self.zero = code.constant(Type(element, self.lanes), 0)
        rest = width - (vectors - 1) * self.lanes
        last = None if isinstance(rest, int) and rest == self.lanes else code.leading_lanes(rest, self.lanes)
        self._masks = [*[None] * (vectors - 1), last]

    def sums(self) -> list[Variable]:
        return [Variable(self.zero) for _ in range(self.vectors)]

    def load(self, row: Memory) -> list[Value]:
        """Single precision is widened, if the panel is of doubles."""
        parts = [row.load(k * self.lanes, self.lanes, mask) for k, mask in enumerate(self._masks)]
        return [part if part.type == self.zero.type else part.cast("fpext", "double") for part in parts]

    def store(self, row: Memory, parts: Sequence[Value]) -> None:
        for k, part in enumerate(parts):
            row.store(k * self.lanes, part, self._masks[k])

    def add(self, row: Memory, sums: list[Variable]) -> None:
        self.store(row, [old + more.get() for old, more in zip(self.load(row), sums, strict=True)])

    def accumulate(self, sums: Sequence[list[Variable]], row: Memory, factors: Sequence[Value]) -> list[Value]:
        """Adds the row to each of the sums, times its factor, and returns the row."""
        parts = self.load(row)
        for totals, factor in zip(sums, factors, strict=True):
            spread = factor.spread(self.lanes)
            for total, part in zip(totals, parts, strict=True):
                total.add(part * spread)
        return parts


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
        panel = Panel(code, element, vectors, width)
        columns = [] if use is Use.TRANSPOSED else panel.load(x + starts[0][1])
        sums = [] if use is Use.PLAIN else [panel.sums() for _ in starts]

        def take_rows(first: Value, count: int) -> None:
            dots = []
            for row in (first + k for k in range(count)):
                factors = [x[i + row] for i, _ in starts[: len(sums)]]
                parts = panel.accumulate(sums, entries + (start + row * stride), factors)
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
        for (_, j), totals in zip(starts, sums, strict=False):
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
        kernel = machine.kernel(_multiply, element_of(entries), vectors, use, i.shape[1])
        call = Call(kernel, len(owner), lengths, np.column_stack([*panels, i[owner], j[owner] + shift[:, None]]))
        call.bind({"entries": entries})
        yield call


def _add(code: Code) -> None:
    """An item is a row of `Blocks` in the source, and the start and the stride of its place in the target."""
    indices = code.array("indices", "i64")
    factors = code.array("factors")
    source = code.array("source")
    target = code.array("target", written=True)
    lanes = code.width
    with code.loop(code.first, code.stop) as item:
        start, stride, height, width, own_start, own_stride = (indices[item * 6 + k] for k in range(6))
        factor = factors[item].spread(lanes)
        # Down the columns, since a vector that overlaps one just stored would have to wait for it.
        with code.loop(0, width, lanes) as column:
            present = code.leading_lanes(width - column, lanes)
            with code.loop(0, height) as row:
                place = own_start + row * own_stride + column
                term = factor * source.load(start + row * stride + column, lanes, present)
                target.store(place, target.load(place, lanes, present) + term, present)


def add_blocks(machine: Machine, source: Array, blocks: Blocks, factors: Array, target: Array, places: Blocks) -> None:
    """Adds each block times its factor to its place, as far as both reach."""
    common = {"height": np.minimum(blocks.height, places.height), "width": np.minimum(blocks.width, places.width)}
    blocks, places = blocks._replace(**common), places._replace(**common)
    lengths = {"source": blocks.reach, "target": places.reach, "factors": len(factors)}
    call = Call(machine.kernel(_add), len(factors), lengths, np.column_stack([*blocks, places.start, places.stride]))
    call(source=source, target=target, factors=np.ascontiguousarray(factors, float))
