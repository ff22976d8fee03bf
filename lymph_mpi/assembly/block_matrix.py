"""A matrix as dense blocks: one for each owned cell, and one or two for each pair of neighbours."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups
from lymph_mpi.assembly.compressed import Entries, compress
from lymph_mpi.compiled.blocks import Blocks, add_blocks
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.errors import InputError
from lymph_mpi.space.field import Field
from lymph_mpi.space.space import Space
from lymph_mpi.space.store import BlockStore


class Summands(NamedTuple):
    """Blocks of a store, each with its factor and the slot of a matrix that it goes to. Arrays are (blocks,)."""

    store: BlockStore
    sources: Array
    factors: Array
    slots: Array
    transposed: bool = False


class BlockMatrix:
    """The slots are the cells, then the pairs forwards (rows of the first cell), then the pairs backwards.

    While `mirrored`, this rank's part is symmetric and the backward blocks are not stored.
    """

    def __init__(self, space: Space, store: BlockStore | None = None, mirrored: bool = True) -> None:
        self.space, self.mirrored = space, mirrored
        self.acts_on_values = False  # in some cell or boundary term, rather than on gradients alone
        self.penalty: float | None = None  # the factor on its faces, unless that was computed
        owned, pairs = space.mesh.owned, space.mesh.pairs[0]
        self._row_cell = np.concatenate([np.arange(owned), pairs[:, 0], pairs[:, 1]])
        self._column_cell = np.concatenate([np.arange(owned), pairs[:, 1], pairs[:, 0]])
        self._pairs, self._forward_end = len(pairs), owned + len(pairs)
        sizes = space.sizes[self._row_cell] * space.sizes[self._column_cell]
        self.store = store or BlockStore(len(sizes), int(sizes[: self._forward_end].sum()))

    def inherit(self, other: "BlockMatrix") -> None:
        """Take on what is known of a matrix that this one is made from."""
        self.acts_on_values |= other.acts_on_values
        self.penalty = self.penalty or other.penalty

    def lay_out_by_rows(self) -> None:
        """If all blocks have one size, keep them in the order in which a solver takes the upper triangle."""
        sizes, mesh, forward = self.space.sizes, self.space.mesh, slice(self._forward_end)
        if len(sizes) and sizes.min() == sizes.max():
            order = np.lexsort((mesh.rows[self._column_cell[forward]], self._row_cell[forward]))
            self.store.reserve(order, int(sizes[0]) ** 2)

    def pair_slots(self, faces: Array, backward: bool = False) -> Array:
        return self.space.mesh.owned + self.space.mesh.pairs[1][faces] + backward * self._pairs

    def add(self, slots: Array, blocks: Array) -> None:
        sizes = self.space.sizes
        self.store.accumulate(slots, blocks, sizes[self._row_cell[slots]], sizes[self._column_cell[slots]])

    def become_sum(self, summands: Sequence[Summands], machine: Machine | None) -> None:
        """For a matrix that is still empty."""
        heights, widths = self.space.sizes[self._row_cell], self.space.sizes[self._column_cell]
        is_filled = np.zeros(len(heights), dtype=bool)
        for each in summands:
            is_filled[each.slots] = True
        filled = np.flatnonzero(is_filled & (heights * widths > 0))
        self.store.allocate(filled, heights[filled], widths[filled])
        self.store.fill_with_zeros()
        for store, sources, factors, slots, transposed in summands:
            if machine and not transposed:
                add_blocks(
                    machine, store.data, store.layout(sources), factors, self.store.data, self.store.layout(slots)
                )
                continue
            for rows, columns, members in self.store.by_shape(slots):
                for where in chunks(members, 200_000 // (rows * columns)):
                    blocks = store.get(sources[where], *((columns, rows) if transposed else (rows, columns)))
                    self.add(
                        slots[where], factors[where, None, None] * (blocks.swapaxes(1, 2) if transposed else blocks)
                    )

    def unmirror(self) -> None:
        """Store the backward blocks, so that unsymmetric terms can follow."""
        if self.mirrored:
            self.mirrored = False
            forward = np.arange(self.space.mesh.owned, self._forward_end)
            for rows, columns, where in self.store.by_shape(forward):
                blocks = self.store.get(forward[where], rows, columns)
                self.add(forward[where] + self._pairs, blocks.transpose(0, 2, 1))

    def is_symmetric(self) -> bool:
        """Collective."""
        return not self.space.comm.any(not self.mirrored)

    def on(self, space: Space) -> "BlockMatrix":
        """A view for lower degrees or fewer cells."""
        view = BlockMatrix(space, self.store, self.mirrored)
        view.inherit(self)
        return view

    def moved(self, space: Space, cells: Array, pairs: Array) -> "BlockMatrix":
        """For another partition, whose owned cells and pairs have these numbers here. Those with -1 get no block."""
        owned = self.space.mesh.owned
        forward, backward = (np.where(pairs < 0, -1, first + pairs) for first in (owned, self._forward_end))
        moved = BlockMatrix(space, self.store.renumbered(np.concatenate([cells, forward, backward])), self.mirrored)
        moved.inherit(self)
        return moved

    def entries(self) -> Entries:
        slots = np.arange(len(self._row_cell))
        transposed = (slots >= self._forward_end) & self.mirrored
        slots -= transposed * self._pairs
        sizes = self.space.sizes
        present = (self.store.rows[slots] > 0) & (sizes[self._row_cell] * sizes[self._column_cell] > 0)
        present &= self._row_cell < self.space.mesh.owned
        return Entries(self._row_cell, self._column_cell, slots, transposed).take(np.flatnonzero(present))

    def stored(self) -> Entries:
        """Each block that is held, once, those in ghosts' rows included."""
        slots = np.flatnonzero(self.store.rows)
        return Entries(self._row_cell[slots], self._column_cell[slots], slots, np.zeros(len(slots), dtype=bool))

    def layout(self) -> tuple[Entries, Blocks]:
        """The stored blocks that are not empty in this space, and where their entries lie in `store.data`."""
        stored, store, sizes = self.stored(), self.store, self.space.sizes
        stored = stored.take(np.flatnonzero(sizes[stored.rows] * sizes[stored.columns]))
        height = np.minimum(store.rows[stored.slots], sizes[stored.rows])
        width = np.minimum(store.columns[stored.slots], sizes[stored.columns])
        return stored, Blocks(store.start[stored.slots], store.columns[stored.slots], height, width)

    def blocks(self, entries: Entries) -> Iterator[tuple[Array, Array]]:
        """Positions in `entries` and their blocks (n, rows, columns), in pieces of one shape."""
        sizes = self.space.sizes
        for key, members in groups(sizes[entries.rows] << 17 | sizes[entries.columns] << 1 | entries.transposed):
            rows, columns = key >> 17, key >> 1 & 0xFFFF
            for where in chunks(members, 200_000 // (rows * columns)):
                if key & 1:
                    yield where, self.store.get(entries.slots[where], columns, rows).transpose(0, 2, 1)
                else:
                    yield where, self.store.get(entries.slots[where], rows, columns)

    def cell_blocks(self) -> Iterator[tuple[Array, Array]]:
        """Owned cells and their diagonal blocks."""
        cells = np.flatnonzero(self.space.sizes[: self.space.mesh.owned])
        for where, blocks in self.blocks(Entries(cells, cells, cells, np.zeros(len(cells), dtype=bool))):
            yield cells[where], blocks

    def diagonal(self) -> Array:
        space = self.space
        cells = np.repeat(np.arange(space.mesh.owned), space.sizes[: space.mesh.owned])
        within, result = np.arange(space.size) - space.offsets[cells], np.zeros(space.size)
        held = within < self.store.rows[cells]
        result[held] = self.store.data[(self.store.start[cells] + within * (self.store.columns[cells] + 1))[held]]
        return result

    def coupled_cells(self) -> Array:
        """(cells,): whether a cell has a block with a neighbour; exact for the owned ones."""
        stored = self.stored()
        between = stored.rows != stored.columns
        coupled = np.zeros(self.space.mesh.count, dtype=bool)
        coupled[stored.rows[between]] = coupled[stored.columns[between]] = True
        return coupled

    def is_diagonal(self) -> bool:
        """Collective."""
        stored = self.stored()
        filled = (np.count_nonzero(b) > np.count_nonzero(np.einsum("cii->ci", b)) for _, b in self.blocks(stored))
        return not self.space.comm.any(self.coupled_cells().any() or any(filled))

    def product(self, vector: Array, transposed: bool = False) -> Array:
        """The matrix times owned coefficients, straight from the blocks. Collective."""
        space = self.space
        values, result = Field(space, vector).with_ghosts().coefficients, np.zeros(space.offsets[-1])
        stored = self.layout()[0]
        for where, blocks in self.blocks(stored):
            rows = space.offsets[stored.rows[where], None] + np.arange(blocks.shape[1])
            columns = space.offsets[stored.columns[where], None] + np.arange(blocks.shape[2])
            if transposed:
                rows, columns, blocks = columns, rows, blocks.transpose(0, 2, 1)
            add_at(result, rows, (blocks @ values[columns][..., None])[..., 0])
            if self.mirrored:
                between = (rows[:, :1] != columns[:, :1]) * values[rows]
                add_at(result, columns, (between[:, None] @ blocks)[:, 0])
        return result[: space.size]

    def __matmul__(self, vector: Array) -> Array:
        if np.shape(vector) != (self.space.size,):
            raise InputError("The vector is not of the matrix's space. Pass the coefficients of a field on that space.")
        return self.product(vector)

    def _plus(self, factor: float, other: "BlockMatrix") -> "BlockMatrix":
        if other.space.mesh is not self.space.mesh or not np.array_equal(other.space.sizes, self.space.sizes):
            raise InputError("The matrices are of different spaces. Assemble both on one space.")
        return combine([(1.0, self), (factor, other)])

    def __add__(self, other: "BlockMatrix") -> "BlockMatrix":
        return self._plus(1.0, other)

    def __sub__(self, other: "BlockMatrix") -> "BlockMatrix":
        return self._plus(-1.0, other)

    def __rmul__(self, factor: float) -> "BlockMatrix":
        return combine([(factor, self)])

    def to_scipy(self, whole: bool = False) -> Any:
        """This rank's rows, with global columns, as a SciPy CSR matrix; with `whole`, all rows. Collective."""
        from scipy.sparse import csr_matrix, vstack

        comm, rows = self.space.comm, compress(self, self.space.global_offsets(), index_type=None)
        own = csr_matrix(tuple(rows)[::-1], shape=(self.space.size, comm.sum(self.space.size)))
        return vstack(comm.allgather(own), "csr") if whole and comm.size > 1 else own


def add_at(vector: Array, index: Array, values: Array) -> None:
    """vector[index] += values, where the index may repeat."""
    if index.size:
        low = int(index.min())
        sums = np.bincount((index - low).ravel(), values.ravel())
        vector[low : low + len(sums)] += sums


def combine(terms: Sequence[tuple[float, BlockMatrix]], machine: Machine | None = None) -> BlockMatrix:
    """The sum of factor * matrix."""
    space = terms[0][1].space
    total = BlockMatrix(space, mirrored=all(matrix.mirrored for _, matrix in terms))
    if total.mirrored and len(terms[0][1].stored().slots) > space.mesh.owned:
        total.lay_out_by_rows()
    summands = []
    for factor, matrix in terms:
        if factor:
            total.inherit(matrix)
        slots = matrix.stored().slots
        summands.append(Summands(matrix.store, slots, np.full(len(slots), factor), slots))
        if matrix.mirrored and not total.mirrored:
            forward = slots[slots >= space.mesh.owned]
            backward = forward + len(space.mesh.pairs[0])
            summands.append(Summands(matrix.store, forward, np.full(len(forward), factor), backward, transposed=True))
    total.become_sum(summands, machine)
    return total
