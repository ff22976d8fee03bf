"""The product with a matrix most of whose blocks keep the components of a field apart, like a mass."""

from collections.abc import Callable

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.assembly.operator import Product
from lymph_mpi.assembly.scalar_blocks import ScalarBlocks, Terms
from lymph_mpi.compiled.machine import Machine

_ROUND_OFF = 1e-14  # of a block's largest entry


def _split(matrix: BlockMatrix) -> tuple[dict[int, list[Terms]], BlockMatrix]:
    """Scalar blocks, by the cells' number of components, and the rest."""
    space, stored = matrix.space, matrix.layout()[0]
    terms: dict[int, list[Terms]] = {}
    rest = BlockMatrix(space, mirrored=matrix.mirrored)
    for where, blocks in matrix.blocks(stored):
        cells, is_taken = stored.rows[where], np.zeros(len(where), dtype=bool)
        for count, members in groups(space.components[cells] * (cells == stored.columns[where])):
            if not count:
                continue
            modes = blocks.shape[1] // count
            own = blocks[members].reshape(-1, modes, count, modes, count)
            sizes = np.abs(own).max(axis=1).max(axis=2)
            noise = _ROUND_OFF * sizes.max(axis=(1, 2))
            is_taken[members] = is_apart = (sizes * (1 - np.eye(count))).max(axis=(1, 2)) <= noise
            scalars = np.einsum("ciaja->acij", own)
            is_alike = np.abs(scalars - scalars[0]).max(axis=(0, 2, 3)) <= noise
            starts, shape = space.offsets[cells[members], None] + np.arange(count), np.full(len(members), modes)
            found = terms.setdefault(count, [])
            found.append(Terms(scalars[0], shape, shape, starts, starts).take(is_apart & is_alike))
            for k, each in enumerate(scalars):
                found.append(Terms(each, shape, shape, starts[:, [k]], starts[:, [k]]).take(is_apart & ~is_alike))
        if not is_taken.all():
            rest.add(stored.slots[where[~is_taken]], blocks[~is_taken])
    return terms, rest


def componentwise_product(matrix: BlockMatrix, machine: Machine, other: Callable[[BlockMatrix], Product]) -> Product:
    """`other` makes the product for the blocks that couple components or cells. Collective, like the result."""
    size = matrix.space.size
    terms, rest = _split(matrix)
    parts = [ScalarBlocks(own, (size, size), machine, strides=(count, count)) for count, own in terms.items()]
    of_rest = other(rest) if matrix.space.comm.any(rest.store.rows.any()) else None

    def product(vector: Array) -> Array:
        result = of_rest(vector) if of_rest else np.zeros(size)
        for part in parts:
            part.add(vector, result)
        return result

    return product
