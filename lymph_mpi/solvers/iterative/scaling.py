"""Scale a matrix to L⁻¹ A L⁻ᵀ, with L the Cholesky factors of its cell blocks or the root of its diagonal.

L is triangular, so the scaled basis is nested too.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.parallel.tables import Ragged
from lymph_mpi.solvers.failures import Indefinite
from lymph_mpi.space.space import Space
from lymph_mpi.space.store import BlockStore, lower_inverse, windows


class Scaling(Protocol):
    def right_side(self, vector: Array) -> Array:
        """L⁻¹ b."""

    def solution(self, scaled: Array) -> Array:
        """L⁻ᵀ y."""

    def to_scaled(self, coefficients: Array) -> Array:
        """Lᵀ x."""


class DiagonalScaling:
    def __init__(self, root: Array) -> None:
        self._root, self.reciprocal = root, 1 / root

    def right_side(self, vector: Array) -> Array:
        return vector * self.reciprocal

    def solution(self, scaled: Array) -> Array:
        return scaled * self.reciprocal

    def to_scaled(self, coefficients: Array) -> Array:
        return coefficients * self._root


def _cholesky(blocks: Array, symmetric: bool) -> Array:
    try:
        return np.linalg.cholesky(blocks if symmetric else (blocks + blocks.swapaxes(1, 2)) / 2)
    except np.linalg.LinAlgError:
        raise Indefinite from None


class CellScaling:
    """Making one is collective. If the `root` of a diagonal is given, that is L."""

    def __init__(self, matrix: BlockMatrix, root: Array | None = None) -> None:
        self._space = space = matrix.space
        owned = space.mesh.owned
        self._inverses = BlockStore(space.mesh.count)
        self._inverses.allocate(np.arange(space.mesh.count), space.sizes, space.sizes)
        with space.comm.together():
            for cells, blocks in matrix.cell_blocks():
                size = blocks.shape[1]
                if root is None:
                    inverses = lower_inverse(_cholesky(blocks, matrix.mirrored))
                else:
                    inverses = np.eye(size) / root[space.offsets[cells, None, None] + np.arange(size)]
                self._inverses.put(cells, inverses)
        own = Ragged(space.sizes[:owned] ** 2, self._inverses.data[: (space.sizes[:owned] ** 2).sum()])
        self._inverses.data = space.mesh.with_ghosts({"inverses": own})["inverses"].values

    def scaled(self, matrix: BlockMatrix) -> BlockMatrix:
        result, stored = BlockMatrix(self._space, mirrored=matrix.mirrored), matrix.stored()
        result.lay_out_by_rows()
        if matrix.mirrored:
            for size, cells in self._batches(self._space):
                result.add(cells, np.broadcast_to(np.eye(size), (len(cells), size, size)))
            stored = stored.take(np.flatnonzero(stored.rows != stored.columns))
        for where, blocks in matrix.blocks(stored):
            rows, columns = blocks.shape[1:]
            left = self._inverses.get(stored.rows[where], rows, rows)
            right = self._inverses.get(stored.columns[where], columns, columns)
            result.add(stored.slots[where], left @ blocks @ np.ascontiguousarray(right.transpose(0, 2, 1)))
        return result

    def factors(self, cells: Array, size: int) -> Array:
        """(cells, size, size): the leading part of L."""
        return lower_inverse(self._inverses.get(cells, size, size))

    @cached_property
    def _factors(self) -> BlockStore:
        space, store = self._space, BlockStore(self._space.mesh.owned)
        store.allocate(np.arange(space.mesh.owned), *(space.sizes[: space.mesh.owned],) * 2)
        for size, cells in self._batches(space):
            store.put(cells, self.factors(cells, size))
        return store

    @staticmethod
    def _batches(space: Space) -> Iterator[tuple[int, Array]]:
        for size, members in groups(space.sizes[: space.mesh.owned]):
            yield from ((size, cells) for cells in (chunks(members, 200_000 // size**2) if size else ()))

    def _by_cell(self, subscripts: str, store: BlockStore, vector: Array) -> Array:
        result, vector = np.empty(len(vector)), np.ascontiguousarray(vector)
        for size, cells in self._batches(self._space):
            starts, blocks = self._space.offsets[cells], store.get(cells, size, size)
            windows(result, size)[starts] = np.einsum(subscripts, blocks, windows(vector, size)[starts])
        return result

    def right_side(self, vector: Array) -> Array:
        return self._by_cell("cij,cj->ci", self._inverses, vector)

    def solution(self, scaled: Array) -> Array:
        return self._by_cell("cji,cj->ci", self._inverses, scaled)

    def to_scaled(self, coefficients: Array) -> Array:
        return self._by_cell("cji,cj->ci", self._factors, coefficients)
