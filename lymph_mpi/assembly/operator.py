"""A linear operator that keeps its parts, so that new weights cost no assembly."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix, combine
from lymph_mpi.assembly.product import BlockProduct
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.space.space import Space

Terms: TypeAlias = tuple[tuple[float, BlockMatrix], ...]
Product: TypeAlias = Callable[[Array], Array]


def by_groups(parts: Sequence[tuple[Array | slice, Product]]) -> Product:
    """One map of the owned unknowns, from those of groups of them."""
    if len(parts) == 1:
        return parts[0][1]

    def whole(vector: Array) -> Array:
        result = np.empty_like(vector)
        for index, apply in parts:
            result[index] = apply(vector[index])
        return result

    return whole


def _sum(terms: Terms, machine: Machine | None = None) -> BlockMatrix:
    return terms[0][1] if len(terms) == 1 and terms[0][0] == 1 else combine(terms, machine)


@dataclass(frozen=True, eq=False)
class LinearOperator:
    """A weighted sum of matrices for each group of fields. There are no blocks between the groups."""

    space: Space
    groups: tuple[Terms, ...]

    @classmethod
    def of(cls, matrix: BlockMatrix) -> "LinearOperator":
        return cls(matrix.space, (((1.0, matrix),),))

    def __rmul__(self, factor: float) -> "LinearOperator":
        scaled = (tuple((factor * weight, matrix) for weight, matrix in terms) for terms in self.groups)
        return LinearOperator(self.space, tuple(scaled))

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        if len(self.groups) != len(other.groups):
            return LinearOperator.of(self.assembled()) + LinearOperator.of(other.assembled())
        return LinearOperator(self.space, tuple(a + b for a, b in zip(self.groups, other.groups, strict=True)))

    def _unknowns(self, terms: Terms) -> Array | slice:
        if len(self.groups) == 1:
            return slice(None)
        return np.flatnonzero(np.tile(self._members(terms), self.space.size // len(self.space.ranks)))

    def _members(self, terms: Terms) -> Array:
        """(fields,): whether each is in the group. Only scalars of one medium come in several groups."""
        return np.isin(list(self.space.ranks), list(terms[0][1].space.ranks))

    def parts(self, machine: Machine | None = None) -> Iterator[tuple[Array | slice, BlockMatrix]]:
        """The owned unknowns of each group, with its matrix."""
        return ((self._unknowns(terms), _sum(terms, machine)) for terms in self.groups)

    def assembled(self) -> BlockMatrix:
        """As one matrix."""
        if len(self.groups) == 1:
            return _sum(self.groups[0])
        return combine([(1.0, self._widened(terms)) for terms in self.groups])

    def _widened(self, terms: Terms) -> BlockMatrix:
        part, members = _sum(terms), self._members(terms)
        whole = BlockMatrix(self.space, mirrored=part.mirrored)
        whole.inherit(part)
        stored = part.stored()
        for where, blocks in part.blocks(stored):
            rows, columns = (np.tile(members, size // members.sum()) for size in blocks.shape[1:])
            wide = np.zeros((len(blocks), len(rows), len(columns)))
            wide[:, np.flatnonzero(rows)[:, None], np.flatnonzero(columns)] = blocks
            whole.add(stored.slots[where], wide)
        return whole

    def diagonal(self) -> Array:
        result = np.empty(self.space.size)
        for terms in self.groups:
            result[self._unknowns(terms)] = sum(weight * matrix.diagonal() for weight, matrix in terms)
        return result

    def is_symmetric(self) -> bool:
        """Collective."""
        return not self.space.comm.any(any(not matrix.mirrored for terms in self.groups for _, matrix in terms))

    def is_diagonal(self) -> bool:
        """Collective."""
        return all(matrix.is_diagonal() for terms in self.groups for _, matrix in terms)

    def product(self, machine: Machine | None) -> Product:
        """Straight from the blocks, with no solver's library. Making it and using it are collective."""
        if self.is_diagonal():
            return partial(np.multiply, self.diagonal())
        return by_groups(
            [(index, BlockProduct(m, machine) if machine else m.product) for index, m in self.parts(machine)]
        )
