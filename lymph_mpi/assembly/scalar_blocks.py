"""A rectangular matrix of small blocks, each of which acts alike on several components."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.compiled.blocks import Blocks, Use, product_calls
from lymph_mpi.compiled.calls import Chain
from lymph_mpi.compiled.machine import Machine

_DIGITS = 11  # to which blocks agree if they count as equal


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


def _distinct(blocks: Array) -> tuple[Array, Array]:
    """The blocks that serve for all, in their order, and the place of each among them. A grid has very few."""
    flat = blocks.reshape(len(blocks), -1)
    sizes = np.abs(flat).max(axis=1) + 1e-300
    probes = np.cos(np.arange(flat.shape[1])[:, None] ** 2 * np.array([0.618, 1.414]))
    keys = np.round(np.column_stack([np.log(sizes), flat @ probes / sizes[:, None] / flat.shape[1] ** 0.5]), _DIGITS)
    _, first, inverse = np.unique(keys + 0.0, axis=0, return_index=True, return_inverse=True)
    chosen, places = np.unique(first[inverse.ravel()], return_inverse=True)
    return blocks[chosen], places


def _compressed(terms: Sequence[Terms], shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array

    total = csr_array(shape)
    for blocks, heights, widths, rows, columns in terms:
        term, i, j = np.nonzero(blocks)
        kept = (i < heights[term]) & (j < widths[term])
        term, i, j = term[kept], i[kept], j[kept]
        places = (rows[term] + i[:, None]).ravel(), (columns[term] + j[:, None]).ravel()
        total = total + csr_array((np.repeat(blocks[term, i, j], rows.shape[1]), places), shape)
    return total


class ScalarBlocks:
    """It maps contiguous arrays, taken flat, of the sizes `shape[1]` to `shape[0]`. Nothing here communicates."""

    def __init__(self, terms: Sequence[Terms], shape: tuple[int, int], machine: Machine | None, kind: type) -> None:
        terms = [own for own in terms if len(own.blocks)]
        self._kind = kind
        self._matrix = None if machine else _compressed(terms, shape)
        if machine:
            self._chain = Chain(machine, [call for own in terms for call in self._calls(machine, own)])

    def _calls(self, machine: Machine, terms: Terms) -> Any:
        """The transposed product of a transposed copy reads each block once for all components."""
        for shape, members in groups(terms.heights << 20 | terms.widths):
            height, width = divmod(shape, 1 << 20)
            distinct, places = _distinct(terms.blocks[members, :height, :width])
            entries: Array = np.ascontiguousarray(distinct.swapaxes(1, 2), self._kind).ravel()
            stored = Blocks(places * height * width, *(np.full(len(members), n) for n in (height, width, height)))
            yield from product_calls(
                machine, entries, stored, Use.TRANSPOSED, terms.columns[members], terms.rows[members]
            )

    def add(self, source: Array, target: Array) -> Array:
        """Adds the product to the target, and returns that."""
        if self._matrix is not None:
            target += (self._matrix @ source.ravel()).reshape(target.shape)
        elif target.flags.c_contiguous:
            self._chain(x=source.ravel(), y=target.reshape(-1))
        else:
            raise ValueError("The target of a product is not contiguous.")
        return target
