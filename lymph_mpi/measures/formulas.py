"""Integrals, means and extremes of a formula in the fields."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups
from lymph_mpi.assembly.batcher import Batches
from lymph_mpi.assembly.block_matrix import add_at
from lymph_mpi.expressions.calculus import derivative, is_linear_in
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.graph import postorder, substitute, variable
from lymph_mpi.expressions.variables import COORDINATES, Solution
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.kernels.face_batches import SideBatch
from lymph_mpi.measures.extremes import largest, points_on
from lymph_mpi.measures.observer import Observer
from lymph_mpi.measures.place import Place

_KEY = "measured formula"
_TERMS = "measured terms"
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


def _linear_terms(formula: Coefficient, words: list[str]) -> Coefficient | None:
    """(1 + words, entries): the terms of  a + Σ b w.  None unless the formula is that, with a and b constant in time.

    The words stay in, since a formula without fields is refused where it is not finite, and a measure only warns.
    """
    names = [Solution(word) for word in words]
    if not all(is_linear_in(entry, name) for entry in formula.entries for name in names):
        return None
    offsets = [substitute(entry, dict.fromkeys(names, 0)) for entry in formula.entries]
    slopes = [[derivative(entry, name) for entry in formula.entries] for name in names]
    if any(part.changes for row in (offsets, *slopes) for part in row):
        return None
    terms = [[slope * variable(name) for slope in row] for name, row in zip(names, slopes, strict=True)]
    return Coefficient.of(formula.name, [offsets, *terms])


class _Functional(NamedTuple):
    """Integrals that are linear in the fields' coefficients."""

    constant: Array  # (entries + 1,): the sums if all fields are zero
    weights: dict[str, tuple[Array, Array]]  # by word: places (n,) among the coefficients, and weights (entries, n)


class Integral(_Formula):
    """An agglomerate has thousands of points. So a formula that is linear in the fields visits them only once."""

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

    def _weights(self, batch: Any) -> Array:
        """(items, points)."""
        return batch.quadrature[1] * (self._shares[batch.numbers, None] if self._on_faces else 1)

    def _sums(self, batches: Iterable[Any]) -> Array:
        """This rank's part of the integrals of the components, of 1, and of the components' sizes together."""
        sums = np.zeros(len(self._formula.entries) + 2)
        with self._visiting():
            for batch in batches:
                weights = self._weights(batch)
                terms = self._values(batch) * weights
                sums += [*terms.sum(axis=(1, 2)), weights.sum(), np.abs(terms).sum()]
        return sums

    @cached_property
    def _functional(self) -> _Functional | None:
        """None if the formula has to be evaluated at the points each time."""
        words = sorted(self._formula.fields)
        stored = [found for word in words if (found := self._observer.stored(word))]
        terms = _linear_terms(self._formula, words) if len(stored) == len(words) else None
        if terms is None:
            return None
        assembler, count = self._assembler, len(self._formula.entries)
        # Factors that are constant in each cell see only its constant mode, and need only one point.
        is_level = not self._on_faces and terms.names.isdisjoint(COORDINATES)
        at_points = Batches[Any](partial(self._make, assembler.method.extra_points + 1))
        constant = np.zeros(count + 1)
        vectors = [np.zeros((count, field.space.size)) for field, _ in stored]
        with assembler.visiting(self._observer.at, tables=[table | {_TERMS: terms} for table in self._tables]):
            for batch in assembler.batcher.whole_cells(self._items) if is_level else at_points:
                weights = self._weights(batch)
                ones = dict.fromkeys(words, np.ones((1, 1, len(weights), 1)))
                offsets, *slopes = batch.formula(_TERMS, **ones)[:, :, 0, 0] * weights
                constant += [*offsets.sum(axis=(1, 2)), weights.sum()]
                for (field, component), vector, own in zip(stored, vectors, slopes, strict=True):
                    by_mode = (
                        own / np.sqrt(weights) if is_level else batch.against_basis(own.swapaxes(0, 1)).swapaxes(0, 1)
                    )
                    within = component + field.space.components[batch.cells[0]] * np.arange(by_mode.shape[2])
                    for row, entries in zip(vector, by_mode, strict=True):
                        add_at(row, field.space.offsets[batch.cells, None] + within, entries)
        places = [np.flatnonzero(vector.any(axis=0)) for vector in vectors]
        kept = zip(words, places, vectors, strict=True)
        return _Functional(constant, {word: (own, vector[:, own]) for word, own, vector in kept})

    def own_sums(self) -> Array:
        """This rank's part of the integrals of the components, and of 1."""
        if self._functional is None:
            return self._sums(self._batches)[:-1]
        sums = self._functional.constant.copy()
        for word, (places, weights) in self._functional.weights.items():
            stored = self._observer.stored(word)
            assert stored is not None
            with np.errstate(all="ignore"):
                sums[:-1] += weights @ stored[0].coefficients[places]
        return sums

    def is_doubtful(self) -> bool:
        """Whether a finer rule disagrees."""
        if all(node.op in _POLYNOMIAL for node in postorder(self._formula.entries)):
            return False
        rules = self._batches, self._make(self._assembler.method.extra_points + 4)
        usual, finer = self._observer.space.comm.sum(np.array([self._sums(batches) for batches in rules]))
        return bool(np.abs(finer - usual)[:-2].sum() > _DOUBTFUL * finer[-1])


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
