"""The values that a field takes. Its coefficients bound them, so that only a few cells need to be searched."""

from collections.abc import Iterator

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.space.field import Field

LEAST_RANGE = 1e-5  # of a field's size. A smaller range counts as this much, so that noise in a level field is no error


def amplitudes(field: Field) -> Array:
    """(owned unknowns,): the root mean square that each mode has in its cell."""
    mesh = field.space.mesh
    return np.abs(field.coefficients) / np.repeat(np.sqrt(mesh.measure[: mesh.owned]), field.space.sizes[: mesh.owned])


def swings(field: Field) -> Array:
    """(owned cells,): the sum of the amplitudes of all modes of a scalar field but the constant one."""
    starts = field.space.offsets[: field.space.mesh.owned]
    with np.errstate(all="ignore"):
        each = amplitudes(field)
        return np.add.reduceat(each, starts) - each[starts]


def values_in(cells: Array, field: Field, assembler: Assembler) -> Iterator[tuple[CellBatch, Array]]:
    """Batches of these cells, each with a scalar field's values (items, points). It belongs inside a pass."""
    for batch in assembler.batcher.patches(cells, assembler.method.extra_points):
        yield batch, (batch.table @ batch.coefficients(field))[..., 0]
