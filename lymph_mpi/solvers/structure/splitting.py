"""Split a matrix into the groups of fields that it couples, so that no solver pays for the zeros between them."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.assembly.operator import LinearOperator
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.solvers.structure.pieces import components_of
from lymph_mpi.space.space import component_slices

T = TypeVar("T")


def _groups(matrix: BlockMatrix) -> Array:
    """(components,): the first component of each one's group. Collective."""
    space = matrix.space
    slices = component_slices(space.media[0], space.mesh.dimension).values()
    count = max(part.stop for part in slices)
    coupled = np.zeros((count, count))
    for part in slices:
        coupled[part, part] = 1
    for _, blocks in matrix.blocks(matrix.stored()):
        coupled += blocks.any(axis=0).reshape(-1, count, blocks.shape[2] // count, count).any(axis=(0, 2))
        if not components_of(count, *np.nonzero(coupled)).any():
            break
    return components_of(count, *np.nonzero(space.comm.max(coupled)))


def part_of(matrix: BlockMatrix, chosen: Array) -> BlockMatrix:
    """For the components where `chosen` holds."""
    space, stored, count = matrix.space, matrix.stored(), len(chosen)
    slices = component_slices(space.media[0], space.mesh.dimension)
    fields = {name: rank for name, rank in space.media[0].items() if chosen[slices[name].start]}
    part, own = BlockMatrix(space.with_fields([fields]), mirrored=matrix.mirrored), np.flatnonzero(chosen)
    part.inherit(matrix)
    part.lay_out_by_rows()
    for where, blocks in matrix.blocks(stored):
        rows, columns = ((np.arange(0, size, count)[:, None] + own).ravel() for size in blocks.shape[1:])
        part.add(stored.slots[where], blocks[:, rows[:, None], columns])
    return part


def _equal(first: BlockMatrix, second: BlockMatrix) -> bool:
    """Of two parts of one operator. Collective."""
    stored = first.stored()
    same = (
        list(first.space.ranks.values()) == list(second.space.ranks.values())
        and np.array_equal(stored.slots, second.stored().slots)
        and all(
            np.array_equal(a, b) for (_, a), (_, b) in zip(first.blocks(stored), second.blocks(stored), strict=True)
        )
    )
    return not first.space.comm.any(not same)


def _parts(operator: LinearOperator, machine: Machine | None) -> Iterator[tuple[Array | slice, BlockMatrix]]:
    """Its own groups, and those that the zeros of their blocks show."""
    for unknowns, matrix in operator.parts(machine):
        space = matrix.space
        if len(space.media) > 1 or len(space.ranks) < 2 or not (group := _groups(matrix)).any():
            yield unknowns, matrix
            continue
        for first in np.unique(group):
            within = np.tile(group == first, space.size // len(group))
            yield np.arange(operator.space.size)[unknowns][within], part_of(matrix, group == first)


def split(
    operator: LinearOperator, make: Callable[[BlockMatrix], T], machine: Machine | None = None
) -> list[tuple[Array | slice, T]]:
    """For each group, its owned unknowns and what `make` makes of its matrix. Equal matrices share that. Collective."""
    made: list[tuple[BlockMatrix, T]] = []
    result: list[tuple[Array | slice, T]] = []
    for unknowns, part in _parts(operator, machine):
        if (item := next((item for other, item in made if _equal(other, part)), None)) is None:
            made.append((part, item := make(part)))
        result.append((unknowns, item))
    return result
