"""The cells on which a term acts. The others cost nothing."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.compiled.entrywise import Entrywise
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.space.space import Space


def part_of(space: Space, cells: Array) -> Space:
    """The space of the cells where a mask (owned cells,) holds. Collective."""
    chosen = space.mesh.with_ghosts({"chosen": cells})["chosen"]
    medium = np.where(chosen, space.medium, len(space.media))
    return Space(space.mesh, space.degrees, [*space.media, {}], medium, space.basis)


def passes_over(space: Space, cells: Array, machine: Machine | None) -> Entrywise:
    """For vectors of the space, or of its part on the cells where a mask (owned cells,) holds."""
    edges = np.flatnonzero(np.diff(cells, prepend=False, append=False))
    return Entrywise(machine, space.size, space.offsets[edges].reshape(-1, 2))


def cells_with_blocks(matrix: BlockMatrix) -> Array:
    """(owned cells,)."""
    stored = matrix.stored()
    return np.isin(np.arange(matrix.space.mesh.owned), [stored.rows, stored.columns])


def without_zero_blocks(matrix: BlockMatrix) -> BlockMatrix:
    stored = matrix.stored()
    for where, blocks in matrix.blocks(stored):
        matrix.store.rows[stored.slots[where[~blocks.any(axis=(1, 2))]]] = 0
    return matrix


def restricted(matrix: BlockMatrix, part: Space) -> BlockMatrix:
    """The matrix gives up its other blocks."""
    stored = matrix.stored()
    matrix.store.rows[stored.slots[part.sizes[stored.rows] * part.sizes[stored.columns] == 0]] = 0
    return matrix.on(part)
