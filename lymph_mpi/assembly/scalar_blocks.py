"""A rectangular matrix of small blocks, each of which acts alike on several components."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, groups, offsets_of
from lymph_mpi.compiled.blocks import distinct_blocks
from lymph_mpi.compiled.calls import Call
from lymph_mpi.compiled.gathering import gathering_call, tallest_panel
from lymph_mpi.compiled.machine import Machine


class Terms(NamedTuple):
    """The leading part of each block, `heights` by `widths`, reads from `columns` on and adds from `rows` on."""

    blocks: Array  # (terms, height, width)
    heights: Array  # (terms,)
    widths: Array
    rows: Array  # (terms, components)
    columns: Array

    def take(self, chosen: Array) -> "Terms":
        return Terms(*(part[chosen] for part in self))

    def transposed(self) -> "Terms":
        return Terms(self.blocks.swapaxes(1, 2), self.widths, self.heights, self.columns, self.rows)


def _compressed(terms: Sequence[Terms], shape: tuple[int, int], strides: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array

    total = csr_array(shape)
    for blocks, heights, widths, rows, columns in terms:
        term, i, j = np.nonzero(blocks)
        kept = (i < heights[term]) & (j < widths[term])
        term, i, j = term[kept], i[kept], j[kept]
        places = (rows[term] + strides[0] * i[:, None]).ravel(), (columns[term] + strides[1] * j[:, None]).ravel()
        total = total + csr_array((np.repeat(blocks[term, i, j], rows.shape[1]), places), shape)
    return total


def _panels(terms: Sequence[Terms], machine: Machine, stride: int) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Pieces of one shape that fit the registers: the distinct blocks, the place of each term's, rows and columns."""
    for own in terms:
        tallest = tallest_panel(machine, own.rows.shape[1])
        for shape, members in groups(own.heights << 20 | own.widths):
            height, width = divmod(shape, 1 << 20)
            distinct, places = distinct_blocks(own.blocks[members, :height, :width])
            for top in range(0, height, tallest):
                yield distinct[:, top : top + tallest], places, own.rows[members] + stride * top, own.columns[members]


class ScalarBlocks:
    """It maps contiguous arrays, taken flat, of the sizes `shape[1]` to `shape[0]`. Nothing here communicates.

    A component's entries lie `strides` apart, in the target and in the source. Blocks are stored in the precision
    `kind`, and the source is in double precision.
    """

    def __init__(
        self,
        terms: Sequence[Terms],
        shape: tuple[int, int],
        machine: Machine | None,
        kind: type = np.float64,
        strides: tuple[int, int] = (1, 1),
        target: type = np.float64,
    ) -> None:
        terms = [own.take(filled) for own in terms if (filled := own.heights * own.widths > 0).any()]
        self._matrix = None if machine else _compressed(terms, shape, strides)
        self._calls: list[Call] = []
        if machine is None:
            return
        alike: dict[tuple[int, int], list[tuple[Array, ...]]] = {}
        for panel in _panels(terms, machine, strides[0]):
            alike.setdefault((panel[0].shape[1], panel[2].shape[1]), []).append(panel)
        for (height, _), panels in alike.items():
            blocks, places, rows, columns = zip(*panels, strict=True)
            entries: Array = np.concatenate([own.swapaxes(1, 2).ravel() for own in blocks], dtype=kind)
            firsts = offsets_of(np.array([own.size for own in blocks]))
            starts = [first + at * own[0].size for first, at, own in zip(firsts, places, blocks, strict=False)]
            widths = [np.full(len(at), own.shape[2]) for at, own in zip(places, blocks, strict=True)]
            table = map(np.concatenate, (starts, widths, rows, columns))
            self._calls.append(gathering_call(machine, entries, height, strides, np.dtype(target), *table))

    def add(self, source: Array, target: Array) -> Array:
        """Adds the product to the target, and returns that."""
        if self._matrix is not None:
            target += (self._matrix @ source.ravel()).reshape(target.shape)
        elif not target.flags.c_contiguous:
            raise ValueError("The target of a product is not contiguous.")
        for call in self._calls:
            call(x=source.ravel(), y=target.reshape(-1))
        return target
