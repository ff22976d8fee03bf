"""Integrals, means and extremes of a formula in the fields."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups
from lymph_mpi.assembly.batcher import Batches
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.graph import postorder
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.kernels.face_batches import SideBatch
from lymph_mpi.measures.extremes import largest, points_on
from lymph_mpi.measures.observer import Observer
from lymph_mpi.measures.place import Place

_KEY = "measured formula"
_POINTS = 20_000
_DOUBTFUL = 0.05  # of the integral of the absolute value
_POLYNOMIAL = ("constant", "variable", "add", "subtract", "multiply")


class _Formula:
    """On the owned cells of a place, or on their sides. Making one and calling it are collective."""

    def __init__(self, observer: Observer, formula: Coefficient, place: Place) -> None:
        self._observer, self._formula, self._on_faces = observer, formula, place.on_faces
        self._assembler, space, mesh = observer.assembler, observer.space, observer.space.mesh
        self._tables = [table | {_KEY: formula} for table in self._assembler.materials.tables]
        with space.comm.together():
            cells = place.cells(space, observer.media_with(formula.fields))
            self._items = np.flatnonzero(cells[: mesh.owned])
            if place.on_faces:
                outer, inner = place.faces(space, cells)
                taken = cells[mesh.face_cells[inner]]
                # A face with chosen cells on both sides counts once, with the mean of the two.
                self._shares = np.ones(len(mesh.side_cell))
                self._shares[mesh.face_sides[inner[taken.all(axis=1)]]] = 0.5
                sides = np.concatenate([mesh.boundary_sides[outer], mesh.face_sides[inner][taken]])
                self._items = sides[mesh.side_cell[sides] < mesh.owned]
        place.require(space, len(self._items))

    def _values(self, batch: Any) -> Array:
        """(components, items, points)."""
        values = batch.formula(_KEY, **self._observer.components(self._formula.fields, batch))
        values = values.reshape(-1, *values.shape[-2:])
        return np.broadcast_to(values, (len(values), *batch.quadrature[1].shape))

    def _visiting(self) -> Any:
        return self._assembler.visiting(self._observer.at, tables=self._tables)


class Integral(_Formula):
    def __init__(self, observer: Observer, formula: Coefficient, place: Place) -> None:
        super().__init__(observer, formula, place)
        assembler, mesh = self._assembler, observer.space.mesh
        make: Any = partial(assembler.batcher.patches, self._items)
        if place.on_faces:
            make = partial(
                assembler.batcher.sides, self._items, assembler.materials.of_cell[mesh.side_cell[self._items]]
            )
        self._make = make
        self._batches: Batches[Any] = Batches(partial(make, assembler.method.extra_points + 1), assembler.budget)

    def _sums(self, batches: Iterable[Any]) -> Array:
        """This rank's part of the integrals of the components, of their sizes together, and of 1."""
        sums = np.zeros(len(self._formula.entries) + 2)
        with self._visiting():
            for batch in batches:
                weights = batch.quadrature[1] * (self._shares[batch.numbers, None] if self._on_faces else 1)
                terms = self._values(batch) * weights
                sums += [*terms.sum(axis=(1, 2)), np.abs(terms).sum(), weights.sum()]
        return sums

    def own_sums(self) -> Array:
        """An agglomerate has thousands of points, but the integral of a field is one coefficient."""
        cells = self._items
        found = [None if self._on_faces else self._observer.integrals(entry, cells) for entry in self._formula.entries]
        known = [own for own in found if own is not None]
        if len(known) < len(found):
            return self._sums(self._batches)
        return np.array([*np.sum(known, axis=1), np.abs(known).sum(), self._observer.space.mesh.measure[cells].sum()])

    def is_doubtful(self) -> bool:
        """Whether a finer rule disagrees."""
        if all(node.op in _POLYNOMIAL for node in postorder(self._formula.entries)):
            return False
        rules = self._batches, self._make(self._assembler.method.extra_points + 4)
        usual, finer = self._observer.space.comm.sum(np.array([self._sums(batches) for batches in rules]))
        return bool(np.abs(finer - usual)[:-2].sum() > _DOUBTFUL * finer[-2])


class Extreme(_Formula):
    """The maximum, or with `sign` -1 the minimum."""

    def __init__(self, observer: Observer, formula: Coefficient, place: Place, sign: int) -> None:
        super().__init__(observer, formula, place)
        self._sign, geometry = sign, observer.space.mesh.geometry
        items, faces = self._items, place.on_faces
        self._owners = np.repeat(items, (geometry.tile_counts if faces else geometry.patch_counts)[items])
        self._corners = (
            geometry.tile_corners[geometry.tiles_of(items)]
            if faces
            else geometry.patch_corners[geometry.patches_of(items)]
        )
        self._kept: dict[int, CellBatch] = {}

    def _cells(self, rows: Any) -> Array:
        return self._observer.space.mesh.side_cell[self._owners[rows]] if self._on_faces else self._owners[rows]

    def _groups(self) -> Iterator[tuple[Array, int]]:
        """Patches or tiles of one material and degree, and the points that each gets along an edge."""
        cells, parameters = self._cells(slice(None)), self._corners.shape[1].bit_length() - 1
        for key, members in groups(self._assembler.materials.of_cell[cells] << 8 | self._observer.space.degrees[cells]):
            count = (key & 255) + 2
            yield from ((rows, count) for rows in chunks(members, _POINTS // count**parameters))

    def _batch(self, rows: Array, points: Array) -> CellBatch:
        space, context, cells = self._observer.space, self._assembler.batcher.context, self._cells(rows)
        kind = SideBatch if self._on_faces else CellBatch
        rule, materials = (points, np.ones(points.shape[1:])), self._assembler.materials.of_cell[cells]
        return kind(space, context, self._owners[rows], materials, lambda: rule, int(space.degrees[cells[0]]))

    def _sample(self, group: Array, component: int, rows: Array, points: Array) -> Array:
        pieces = chunks(np.arange(len(rows)), _POINTS // points.shape[2])
        return self._sign * np.concatenate(
            [self._values(self._batch(group[rows[p]], points[:, p]))[component] for p in pieces]
        )

    @property
    def figures(self) -> int:
        return 2 * len(self._formula.entries)

    def own_figures(self) -> Array:
        """Their maxima over the ranks give the `value`. A NaN goes by a flag, as it may or may not win a reduction."""
        best = np.full(len(self._formula.entries), -np.inf)
        with self._visiting():
            seen = []
            for number, (rows, count) in enumerate(self._groups()):
                batch = self._kept.get(number) or self._batch(rows, points_on(self._corners[rows], count))
                if number not in self._kept and self._assembler.budget.grant(batch):
                    self._kept[number] = batch
                seen.append((rows, count, self._sign * self._values(batch)))
                best = np.maximum(best, seen[-1][2].max(axis=(1, 2)))
            for rows, count, values in seen:
                for k, own in enumerate(values):
                    best[k] = largest(own, self._corners[rows], count, partial(self._sample, rows, k), best[k])
        return np.append(np.where(np.isnan(best), -np.inf, best), np.isnan(best))

    def value(self, maxima: Array) -> Array:
        best, is_nan = maxima.reshape(2, *self._formula.shape)
        return np.where(is_nan, np.nan, self._sign * best)
