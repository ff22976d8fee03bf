"""The quadrature points of all owned cells in one long row, and the way between polynomials and values there."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, groups, offsets_of, ranges
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.assembly.batcher import Batcher, Batches
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.compiled.calls import Call, Chain
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.compiled.polynomials import Cells, polynomial_call
from lymph_mpi.expressions.evaluation import evaluate
from lymph_mpi.expressions.graph import Expression
from lymph_mpi.expressions.variables import COORDINATES, CellArray, Flux, Variable
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.parallel.tables import Ragged
from lymph_mpi.space.field import DeferredField, Field
from lymph_mpi.space.modes import quotient
from lymph_mpi.space.space import MAX_DEGREE, Space

POINT = "the number of a point"  # a variable of formulas


class Run(NamedTuple):
    """Consecutive cells of `CellPoints.cells`, and their points."""

    key: int  # their material or their degree
    cells: slice
    points: slice


def _batches(batcher: Batcher) -> Iterator[CellBatch]:
    for _, cells in groups(batcher.materials.of_cell[: batcher.mesh.owned]):
        yield from batcher.short(cells, batcher.method.extra_points)


class CellPoints:
    """Cells are ordered by material and then by degree. A cell's points depend on it alone. Nothing communicates.

    Values are (fields, points). Coefficients are those of a space of so many scalar fields.
    """

    def __init__(self, assembler: Assembler, machine: Machine | None) -> None:
        self.space, self.machine, self._batcher = assembler.space, machine, assembler.batcher
        self.context, mesh = assembler.batcher.context, self.space.mesh
        self.batches = Batches(partial(_batches, self._batcher), None if machine else assembler.budget)
        items, lengths = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
        rules = [np.zeros((mesh.dimension + 1, 0))]
        for batch in self.batches:
            points, weights = batch.quadrature
            items.append(batch.cells)
            lengths.append(np.full(len(weights), weights.shape[1]))
            rules.append(
                np.vstack([mesh.geometry.in_frame(batch.cells, points), weights[None]]).reshape(-1, weights.size)
            )
        owners = np.concatenate(items)
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        self.cells = owners[starts]
        self.offsets = offsets_of(np.concatenate(lengths))[np.append(starts, len(owners))]
        self.counts = np.diff(self.offsets)
        self.count = int(self.offsets[-1])
        self._rule = np.concatenate(rules, axis=1)  # the points in their cells' frames, and then the weights
        self._chains: dict[tuple[bool, int], Chain] = {}

    @property
    def weights(self) -> Array:
        return self._rule[-1]

    def _runs(self, keys: Array) -> list[Run]:
        cuts = np.append(np.flatnonzero(np.diff(keys, prepend=-1)), len(keys)).tolist()
        return [
            Run(int(keys[a]), slice(a, b), slice(int(self.offsets[a]), int(self.offsets[b])))
            for a, b in zip(cuts, cuts[1:], strict=False)
        ]

    @cached_property
    def by_material(self) -> list[Run]:
        return self._runs(self._batcher.materials.of_cell[self.cells])

    @cached_property
    def by_degree(self) -> list[Run]:
        return self._runs(self.space.degrees[self.cells])

    @cached_property
    def position_of(self) -> Array:
        """(owned cells,): each one's place in `cells`."""
        return np.argsort(self.cells)

    def points_of(self, cells: Array) -> Array:
        places = self.position_of[cells]
        return ranges(self.offsets[places], self.counts[places])

    def cells_of(self, points: Array) -> Array:
        return self.cells[np.searchsorted(self.offsets, points, side="right") - 1]

    # Formulas and kernels.

    @cached_property
    def _unframed(self) -> Array:
        return np.linalg.inv(self.space.mesh.geometry.frame[: self.space.mesh.owned])

    def _relative(self, points: Array, cells: Array) -> Array:
        """(dimension, points), from the centroids."""
        return np.einsum("nij,jn->in", self._unframed[cells], self._rule[:-1, points])

    def position(self, points: Array) -> Array:
        """(dimension, points)."""
        cells = self.cells_of(points)
        return self._relative(points, cells) + self.space.mesh.centroid[cells].T

    def batch_at(self, points: Array) -> CellBatch:
        """With each point as an item."""
        cells = self.cells_of(points)
        rule = self._relative(points, cells)[..., None], np.ones((len(points), 1))
        batcher, degree = self._batcher, int(self.space.degrees[cells].max())
        return CellBatch(self.space, batcher.context, cells, batcher.materials.of_cell[cells], lambda: rule, degree)

    def with_slices(self) -> Iterator[tuple[CellBatch, slice]]:
        """The batches, with their points."""
        stop = 0
        for batch in self.batches:
            start, stop = stop, stop + batch.quadrature[1].size
            yield batch, slice(start, stop)

    def data(self, formulas: Sequence[Expression], points: slice) -> Array:
        """(formulas, points), of formulas in the position, the mesh's arrays and the fluxes of the pass's solution."""
        values = np.empty((len(formulas), points.stop - points.start))
        for batch, own in self.with_slices() if formulas else ():
            if points.start <= own.start < points.stop:
                shape = batch.quadrature[1].shape
                part = values[:, own.start - points.start : own.stop - points.start]
                for row, found in zip(part, evaluate(tuple(formulas), partial(_look_up, batch, own)), strict=True):
                    row.reshape(shape)[...] = found
        return values

    # Between polynomials and points.

    def calls(self, to_points: bool, fields: int) -> list[Call]:
        """One for each of `by_degree`."""
        assert self.machine is not None
        transforms, cells = self._layout
        return [
            polynomial_call(
                self.machine, to_points, run.key, fields, Cells(*(c[run.cells] for c in cells)), self._rule, transforms
            )
            for run in self.by_degree
        ]

    @property
    def _layout(self) -> tuple[Array, Cells]:
        """Copies of one prototype read the rule and the transform of the first, which then stay in cache."""
        space, count = self.space, len(self.cells)
        prototypes = np.where(space.mesh.geometry.patch_counts == 1, space.basis.prototype, -1)[self.cells]
        kinds = np.where(
            prototypes < 0, -1 - np.arange(count), prototypes * (MAX_DEGREE + 1) + space.degrees[self.cells]
        )
        _, first, kind = np.unique(kinds, return_index=True, return_inverse=True)
        models = first[kind]
        transforms, starts, strides = space.basis.transform_layout(self.cells[models])
        first_modes = offsets_of(space.basis.modes(space.degrees))[self.cells]
        measures = space.mesh.measure[self.cells]
        sizes = np.sqrt(measures / measures[models])
        return transforms, Cells(
            self.offsets[:-1], self.counts, first_modes, self.offsets[models], starts, strides, sizes
        )

    def _chain(self, to_points: bool, fields: int) -> Chain:
        assert self.machine is not None
        if (to_points, fields) not in self._chains:
            self._chains[to_points, fields] = Chain(self.machine, self.calls(to_points, fields))
        return self._chains[to_points, fields]

    def evaluate(self, field: Field, out: Array | None = None) -> Array:
        values = np.empty((len(field.space.ranks), self.count)) if out is None else out
        if self.machine:
            self._chain(True, len(values))(coefficients=np.ascontiguousarray(field.coefficients), values=values)
            return values
        for batch, own in self.with_slices():
            found = batch.at_points(batch.coefficients(field).transpose(0, 2, 1))
            values[:, own] = found.transpose(1, 0, 2).reshape(len(values), -1)
        return values

    def project(self, values: Array, space: Space) -> Array:
        """The integrals against the basis, which are the coefficients of the L² projection."""
        coefficients = np.zeros(space.size)
        if self.machine:
            self._chain(False, len(values))(coefficients=coefficients, values=values)
            return coefficients
        for batch, own in self.with_slices():
            weighted = (values[:, own] * self.weights[own]).reshape(len(values), len(batch.cells), -1)
            integrals = batch.against_basis(weighted.transpose(1, 0, 2)).transpose(0, 2, 1)
            batch.add_to(coefficients, space, integrals.reshape(len(integrals), -1))
        return coefficients

    def matrix(self, factors: Mapping[tuple[int, int], Array], space: Space) -> BlockMatrix:
        """Of the integrals of factor * u * v, for factors (points,) by the fields of v and of u."""
        count = len(space.ranks)
        symmetric = all(np.array_equal(f, factors.get((j, i), 0)) for (i, j), f in factors.items() if i != j)
        matrix = BlockMatrix(space, mirrored=symmetric)
        matrix.acts_on_values = any(values.any() for values in factors.values())
        for batch, own in self.with_slices():
            items, _, modes = batch.table.shape
            blocks = np.zeros((items, modes, count, modes, count))
            for (i, j), values in factors.items():
                weighted = (values[own] * self.weights[own]).reshape(items, -1, 1) * batch.table
                blocks[:, :, i, :, j] = batch.table.transpose(0, 2, 1) @ weighted
            matrix.add(batch.cells, blocks.reshape(items, modes * count, -1))
        return matrix


def _look_up(batch: CellBatch, points: slice, name: Variable) -> Any:
    if name == POINT:
        return np.arange(points.start, points.stop).reshape(batch.quadrature[1].shape)
    assert name in (*COORDINATES, "diameter") or isinstance(name, CellArray | Flux), name
    return batch.look_up(name)


@dataclass(frozen=True, eq=False)
class PointValues:
    """The fields of a space, as their `values` (fields, points)."""

    points: CellPoints
    space: Space
    values: Array

    @cached_property
    def field(self) -> Field:
        """Their projection, which most steps never look at."""
        return DeferredField(self.space, partial(self.points.project, self.values, self.space))

    @property
    def by_cell(self) -> Ragged:
        """With rows (points, fields)."""
        points = self.points
        return Ragged(points.counts[points.position_of], self.values.T[points.points_of(np.arange(len(points.cells)))])

    @classmethod
    def from_cells(cls, points: CellPoints, space: Space, rows: Array) -> "PointValues":
        """From the values of `by_cell`."""
        values = np.empty((len(space.ranks), points.count))
        values[:, points.points_of(np.arange(len(points.cells)))] = rows.T
        return cls(points, space, values)

    def bounds(self) -> Array:
        """(2, fields, 1): limits that keep each field's sign, and keep it below 1 if it is so. Collective."""
        ends = [-self.values.min(axis=1, initial=np.inf), self.values.max(axis=1, initial=-np.inf)]
        lowest, highest = self.space.comm.max(np.array(ends)) * [[-1], [1]]
        low = np.where(lowest >= 0, lowest / 2, -np.inf)
        high = np.where(highest < 0, highest / 2, np.where((lowest >= 0) & (highest <= 1), (1 + highest) / 2, np.inf))
        return np.array([low, high])[..., None]

    def fit(self, field: Field, bounds: Array, cells: Array) -> None:
        """In these cells, put the values within the bounds, and then move them so that each has the field's mean."""
        points, space = self.points, field.space
        cells = cells[np.argsort(points.position_of[cells])]
        chosen, counts = points.points_of(cells), points.counts[points.position_of[cells]]
        weights, starts = points.weights[chosen], offsets_of(counts)[:-1]
        for k, (row, (low, high)) in enumerate(zip(self.values, bounds[..., 0].T, strict=True)):
            values = np.clip(row[chosen], low, high)
            totals = field.coefficients[space.offsets[cells] + k] * np.sqrt(space.mesh.measure[cells])
            missing = np.repeat(totals - np.add.reduceat(values * weights, starts), counts)
            room = np.where(missing > 0, high - values, values - low)
            room = np.where(np.isfinite(room), room, 1.0)
            # Where there is no room, what is missing is round-off.
            row[chosen] = values + missing * quotient(room, np.repeat(np.add.reduceat(room * weights, starts), counts))

    @classmethod
    def of(cls, points: CellPoints, field: Field, bounds: Array, cells: Array | None = None) -> "PointValues":
        """The field's values, fitted to the bounds in all cells or in the given ones."""
        found = cls(points, field.space, points.evaluate(field))
        found.fit(field, bounds, points.cells if cells is None else cells)
        return found
