"""The sizes of a matrix's rows, and what they tell."""

from collections.abc import Sequence

import numpy as np

from lymph_mpi.arrays import Array, ranges
from lymph_mpi.assembly.block_matrix import BlockMatrix, add_at
from lymph_mpi.assembly.operator import LinearOperator
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import quotient
from lymph_mpi.space.space import Space


def mean_unknowns(space: Space) -> tuple[Array, Array]:
    """The owned unknowns that hold a cell's mean, one for each component, and their cells."""
    counts = space.components[: space.mesh.owned]
    return ranges(space.offsets[: len(counts)], counts), np.repeat(np.arange(len(counts)), counts)


def field_numbers(space: Space) -> Array:
    """(owned unknowns,): the position of each one's field in `space.ranks`."""
    numbers = np.zeros(space.size, dtype=np.int64)
    for number, (_, index) in enumerate(space.parts.values() if len(space.ranks) > 1 else ()):
        numbers[index] = number
    return numbers


class RowSizes:
    """Making one is collective.

    `scale` (owned unknowns,) divides rows and columns to a unit diagonal, which takes the units out. `constraint` names
    a field whose own block is zero or negative, as a pressure's is, and `constrains` marks the unknowns of all such
    fields. `contrast` is the largest ratio between the coefficients of one field. `empty_cells` says that some cell has
    no term at all.
    """

    def __init__(self, matrix: BlockMatrix) -> None:
        space, comm = matrix.space, matrix.space.comm
        self.diagonal, fields = matrix.diagonal(), field_numbers(space)
        positive = comm.sum(np.bincount(fields, self.diagonal > 0, len(space.ranks)).astype(float))
        present = comm.sum(np.bincount(fields, minlength=len(space.ranks)))
        constrains = (positive == 0) & (present > 0) & positive.any()
        self.constraint = next((name for name, flag in zip(space.ranks, constrains, strict=True) if flag), None)
        self.constrains = constrains[fields]
        self.positive = bool(positive.sum() == present.sum())
        sizes = np.abs(self.diagonal)
        if self.constraint:
            held = self.constrains
            sizes += held * _eliminated(matrix, np.divide(~held, sizes, out=np.zeros_like(sizes), where=sizes > 0))
        counts = space.sizes[: space.mesh.owned]
        in_cell = np.maximum.reduceat(sizes, space.offsets[: len(counts)][counts > 0]) if space.size else sizes
        self.empty_cells = comm.any(not in_cell.all())
        self.scale = np.sqrt(np.where(sizes > 0, sizes, np.repeat(in_cell + (in_cell == 0), counts[counts > 0])))

        # A stiffness grows as the cells shrink and a mass does not. Neither is a contrast.
        means, cells = mean_unknowns(space)
        both = np.stack([sizes[means], sizes[means] * space.mesh.diameter[cells] ** 2])
        masks = [(fields[means] == number) & (both[1] > 0) for number in range(len(space.ranks))]
        logarithms = np.log(np.where(both > 0, both, 1))
        ends = [[(sign * logarithms[:, mask]).max(axis=1, initial=-1e4) for sign in (1, -1)] for mask in masks]
        self.contrast = float(np.exp(np.clip(comm.max(np.array(ends)).sum(axis=1).min(axis=1).max(), 0, 600)))


def _eliminated(matrix: BlockMatrix, reciprocal: Array) -> Array:
    """Σⱼ aᵢⱼ² / aⱼⱼ: the size that a row's diagonal gets when the other unknowns are eliminated."""
    space, entries = matrix.space, matrix.entries()
    weights, sums = Field(space, reciprocal).with_ghosts().coefficients, np.zeros(space.size)
    for where, blocks in matrix.blocks(entries):
        rows = space.offsets[entries.rows[where], None] + np.arange(blocks.shape[1])
        columns = space.offsets[entries.columns[where], None] + np.arange(blocks.shape[2])
        add_at(sums, rows, np.einsum("cij,cij,cj->ci", blocks, blocks, weights[columns]))
    return sums


def fastest_rate(matrix: BlockMatrix | LinearOperator, mass: Array) -> float:
    """The largest ratio of the matrix's diagonal to `mass`, which is that of the mass matrix. Collective."""
    return matrix.space.comm.max(float(quotient(np.abs(matrix.diagonal()), mass).max(initial=0)))


def stiffness_over_mass(matrix: BlockMatrix, components: Sequence[int] = ()) -> float:
    """In the highest modes of a typical cell; huge if there is no mass. By default, of any component. Collective.

    The stiffness leaves a constant alone, so the row sums among the cells' means are the mass.
    """
    space, store, mesh, entries = matrix.space, matrix.store, matrix.space.mesh, matrix.entries()
    entries = entries.take(np.flatnonzero(space.medium[entries.rows] == space.medium[entries.columns]))
    growth = np.sqrt(mesh.measure[entries.columns] / mesh.measure[entries.rows])
    ratio = np.zeros(mesh.owned)
    for component in components or range(space.components.max(initial=0)):
        has = np.flatnonzero(space.components[entries.rows] > component)
        slots, rows = entries.slots[has], entries.rows[has]
        values = store.data[store.start[slots] + component * (store.columns[slots] + 1)] * growth[has]
        mass, between = (np.bincount(rows, v, mesh.owned) for v in (values, np.abs(values) * (slots >= mesh.owned)))
        ratio = np.maximum(ratio, between / np.maximum(mass, 1e-12 * between + 1e-300))
    total = space.comm.sum(float(ratio @ (space.degrees[: mesh.owned] + 1.0) ** 2))
    return total / mesh.catalogue.cell_count
