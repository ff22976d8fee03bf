"""Carry polynomials to a mesh in which cells have split or rejoined."""

import functools
from collections.abc import Iterator

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups, ranges
from lymph_mpi.legendre import exponents, gauss, products
from lymph_mpi.mesh.refinement.forest import Lineage
from lymph_mpi.parallel.tables import Table, take
from lymph_mpi.space.basis import Basis
from lymph_mpi.space.field import Field
from lymph_mpi.space.space import Space


@functools.cache
def _series_rule(degree: int, dimension: int) -> tuple[Array, Array]:
    """Points (dimension, n) in (-1, 1)^d, and the matrix (modes, n) that turns values there into a Legendre series."""
    nodes, weights = gauss(degree + 1)
    grid = np.indices([degree + 1] * dimension).reshape(dimension, -1)
    points = 2 * nodes[grid] - 1
    norms = (2 * exponents(degree, dimension) + 1).prod(axis=0)
    return points, products(points, degree, weights[grid].prod(axis=0)) * norms[:, None]


def restrictions(parts: Basis, cells: Array, wholes: Basis, around: Array, degree: int) -> Array:
    """(cells, modes, modes): each basis function of the cells `around`, as a column in the basis of its part.

    A polynomial is the same in any frame, so this needs no integral over the cell, and is exact on any shape.
    """
    points, to_series = _series_rule(degree, parts.mesh.dimension)
    places = np.linalg.inv(parts.mesh.geometry.frame[cells]) @ points
    places += (parts.mesh.centroid[cells] - wholes.mesh.centroid[around])[:, :, None]
    series = to_series @ wholes.values(around, places.transpose(1, 0, 2), degree)
    return np.linalg.solve(parts.transforms(cells, degree), series)


class Remeshing:
    """From the cells of a basis to those of a lineage. Splitting is exact, and rejoining is the L² projection.

    Both keep the integral of a field. Only `space` communicates.
    """

    def __init__(self, old: Basis, lineage: Lineage) -> None:
        self.lineage = lineage
        self._old = old
        self.basis = Basis(lineage.mesh)
        self.basis.adopt(old, lineage.old[lineage.same], lineage.new[lineage.same])
        self._changed = np.flatnonzero(~lineage.same)
        self._splits = lineage.mesh.owned > old.mesh.owned
        self._blocks: dict[bytes, list[tuple[Array, Array]]] = {}

    def largest(self, values: Array) -> Array:
        """(old owned cells, ...) -> (new owned cells, ...): a part has its parent's, a parent its parts' largest."""
        starts = np.flatnonzero(np.diff(self.lineage.new, prepend=-1))
        return np.maximum.reduceat(values[self.lineage.old], starts)

    def rows(self, cells: Table) -> Table:
        """Likewise for a table, but a parent has the row of its first part."""
        return take(cells, self.lineage.old[np.flatnonzero(np.diff(self.lineage.new, prepend=-1))])

    def space(self, old: Space, degrees: Array | None = None) -> Space:
        """With the same fields, and by default with degrees that lose nothing in a split. Collective."""
        mesh, own = self.lineage.mesh, slice(old.mesh.owned)
        degrees = self.largest(old.degrees[own]) if degrees is None else degrees
        cells = mesh.with_ghosts({"degree": degrees, "medium": self.largest(old.medium[own])})
        with mesh.comm.together():
            return Space(mesh, cells["degree"], old.media, cells["medium"], self.basis)

    def _batches(self, degrees: Array) -> Iterator[tuple[Array, Array]]:
        """Pairs that have changed, with the matrices from their old coefficients to the new at these degrees."""
        old, new = self.lineage.old[self._changed], self.lineage.new[self._changed]
        for basis, cells in ((self._old, old), (self.basis, new)):
            needed = np.zeros(basis.mesh.count, dtype=np.int64)
            np.maximum.at(needed, cells, degrees)
            basis.require(needed)
        for degree, members in groups(degrees):
            size = 1_000_000 // (self.basis.modes(degree) * (degree + 1) ** self.basis.mesh.dimension)
            for rows in chunks(members, size):
                if self._splits:
                    blocks = restrictions(self.basis, new[rows], self._old, old[rows], degree)
                else:
                    blocks = restrictions(self._old, old[rows], self.basis, new[rows], degree).transpose(0, 2, 1)
                yield self._changed[rows], blocks

    def __call__(self, field: Field, space: Space) -> Field:
        """The L² projection onto a space of the new mesh."""
        source, (_, old, new, same) = field.space, self.lineage
        values = np.zeros(space.size)
        common = np.minimum(source.sizes[old[same]], space.sizes[new[same]])
        values[ranges(space.offsets[new[same]], common)] = field.coefficients[ranges(source.offsets[old[same]], common)]
        degrees = np.maximum(source.degrees[old[~same]], space.degrees[new[~same]])
        if degrees.tobytes() not in self._blocks:
            self._blocks[degrees.tobytes()] = list(self._batches(degrees))
        for pairs, blocks in self._blocks[degrees.tobytes()]:
            for components, rows in groups(source.components[old[pairs]]):
                cells, targets = old[pairs[rows]], new[pairs[rows]]
                entries = np.arange(blocks.shape[1] * components)
                before = np.zeros((len(rows), len(entries)))
                before[entries < source.sizes[cells, None]] = field.coefficients[
                    ranges(source.offsets[cells], source.sizes[cells])
                ]
                after = (blocks[rows] @ before.reshape(*blocks[rows].shape[:2], components)).reshape(before.shape)
                places = ranges(space.offsets[targets], space.sizes[targets])
                np.add.at(values, places, after[entries < space.sizes[targets, None]])
        return Field(space, values)
