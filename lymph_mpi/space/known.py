"""A field as a formula, which any rank can evaluate anywhere without the others: for other meshes and other runs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups
from lymph_mpi.errors import InputError, name_point
from lymph_mpi.expressions.callables import Tabulated
from lymph_mpi.expressions.graph import Expression, variable
from lymph_mpi.expressions.variables import COORDINATES, SameCell
from lymph_mpi.mesh.distributed.locate import nearest_cells
from lymph_mpi.mesh.distributed.table import Catalogue
from lymph_mpi.space.field import Field
from lymph_mpi.space.points import Points

# Two meshes of a curved shape differ by slivers. Polynomials are extended over these shares of a cell and of the box.
_OF_CELL, _OF_BOX = 0.1, 0.01
_BLOCKS_KEPT = 8  # as many as meet at a corner
_NEAREST = ([1], [2, 3, 4], list(range(5, 17)))  # the patches that each round tries for a point, by their distance


def reach_of(catalogue: Catalogue, diameters: Array) -> Array:
    """How far outside each cell its polynomials are still used."""
    return np.minimum(_OF_CELL * diameters, _OF_BOX * np.linalg.norm(np.ptp(catalogue.description["box"], axis=1)))


class _Block:
    def __init__(self, field: Field) -> None:
        self.field, self.mesh, self._present = field, field.space.mesh, field.space.sizes > 0

    @cached_property
    def _tree(self) -> tuple[Array, Any, float]:
        """The patches, a tree of their middles, and the farthest that a point of a patch is from its middle."""
        from scipy.spatial import cKDTree

        geometry = self.mesh.geometry
        patches = np.flatnonzero(self._present[geometry.patch_cell])
        corners = geometry.patch_corners[patches]
        middles = corners.mean(axis=1)
        radius = np.linalg.norm(corners - middles[:, None], axis=2).max(initial=0)
        return patches, cKDTree(middles + self.mesh.centroid[geometry.patch_cell[patches]]), radius

    def guess(self, points: Array) -> tuple[Array, Array]:
        """As `search`, but it tries only the patches whose middles are nearest, and may miss."""
        patches, tree, radius = self._tree
        cells = np.full(len(points), -1)
        hopeful = np.full(len(points), len(patches) > 0)
        for tried in _NEAREST:
            for left in chunks(np.flatnonzero(hopeful), 50_000 // len(tried)):
                nearest = tree.query(points[left], tried, distance_upper_bound=radius)[1]
                hopeful[left] = nearest[:, -1] < len(patches)
                rows, columns = np.nonzero(nearest < len(patches))
                left, near = left[rows], patches[nearest[rows, columns]]
                owner = self.mesh.geometry.patch_cell[near]
                inside = self.mesh.geometry.outside(near, points[left] - self.mesh.centroid[owner]) <= 0
                cells[left[inside]] = owner[inside]
                hopeful[left[inside]] = False
        return cells, np.where(cells < 0, np.inf, 0)

    def search(self, points: Array) -> tuple[Array, Array]:
        """The cell of each point or -1, and how far outside it the point is."""
        return nearest_cells(self.mesh, points, self._present, reach_of(self.mesh.catalogue, self.mesh.diameter))


class KnownField(Tabulated):
    """Its mesh comes in blocks of the rows `cuts`, within `boxes` (blocks, 2, dimension), which `load` gives by number.

    Only those that are asked about get loaded. `origin` names it in messages.
    """

    __name__ = "Field"

    def __init__(
        self, catalogue: Catalogue, rank: int, cuts: Array, boxes: Array, load: Callable[[int], Field], origin: str
    ) -> None:
        self.rank, self.fingerprint, self._catalogue, self._origin = rank, catalogue.fingerprint, catalogue, origin
        self._cuts, self._boxes = cuts, boxes
        self._load = load
        self._kept: dict[int, _Block] = {}  # the one that was used last comes last
        self._last: tuple[Array, Array, Array] | None = None

    @classmethod
    def of(cls, field: Field) -> "KnownField":
        """Collective on the field's ranks."""
        whole = field.gathered()
        mesh, (rank,) = whole.space.mesh, whole.space.ranks.values()
        everywhere = np.full((1, 2, mesh.dimension), np.inf) * [[-1], [1]]
        return cls(mesh.catalogue, rank, mesh.cuts, everywhere, lambda _: whole, "the Field")

    def __call__(self, name: str, dimension: int) -> Array:
        self._require(name, dimension)
        args = (*map(variable, COORDINATES[:dimension]), variable(SameCell(self.fingerprint)))
        entries = [Expression("call", args, _Component(self, name, k)) for k in range(dimension**self.rank)]
        return np.array(entries, dtype=object).reshape((dimension,) * self.rank)

    def _require(self, name: str, dimension: int) -> None:
        if dimension != self._catalogue.dimension:
            raise InputError(
                f"{name}: {self._origin} is in {self._catalogue.dimension}D, and this mesh in {dimension}D. "
                "Use a mesh of the same dimension."
            )

    def _block(self, number: int) -> _Block:
        self._kept[number] = self._kept.pop(number) if number in self._kept else _Block(self._load(number))
        if len(self._kept) > _BLOCKS_KEPT:
            del self._kept[next(iter(self._kept))]
        return self._kept[number]

    def _kept_first(self, numbers: Iterable[int]) -> list[int]:
        """So that loading one block does not push out another that is yet to be used."""
        return sorted(map(int, numbers), key=lambda number: number not in self._kept)

    def _located(self, points: Array, rows: Array) -> Array:
        """The rows of the cells that hold the points, where they are not known yet."""
        rows, gap = rows.copy(), np.where(rows < 0, np.inf, 0)
        low, high = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
        near = np.flatnonzero(((self._boxes[:, 0] <= high) & (low <= self._boxes[:, 1])).all(axis=1))
        for method in (_Block.guess, _Block.search):
            for number in self._kept_first(near):
                left = np.flatnonzero(gap > 0)
                left = left[
                    ((self._boxes[number, 0] <= points[left]) & (points[left] <= self._boxes[number, 1])).all(1)
                ]
                if len(left):
                    cells, distance = method(self._block(number), points[left])
                    better = distance < gap[left]
                    rows[left[better]], gap[left[better]] = self._cuts[number] + cells[better], distance[better]
        return rows

    def values(self, name: str, points: Array, rows: Array, inside: Array | None = None, slopes: bool = False) -> Array:
        """(n, components) at points (n, dimension), or with `slopes` (n, components * dimension).

        `rows` are their cells in this field's own mesh, or -1. Those are looked up at `inside`, by default the points.
        """
        dimension = points.shape[1]
        self._require(name, dimension)
        rows = self._located(points if inside is None else inside, rows)
        values = np.full((len(points), dimension ** (self.rank + slopes)), np.nan)
        by_block = dict(groups(np.searchsorted(self._cuts, rows, side="right") - 1))
        for number in self._kept_first(by_block):
            if number >= 0:
                members = by_block[number]
                field = self._block(number).field
                at = Points(field.space.mesh, rows[members] - self._cuts[number], points[members])
                values[members] = at.values(field.space, field.coefficients, True) if slopes else field.at(at)
        if (lost := np.isnan(values).any(axis=1)).any():
            first = lost.argmax()
            box = self._catalogue.description["box"]
            cause = f"Its own mesh lies in the box {box}" if rows[first] < 0 else "It has no value in that cell"
            raise InputError(
                f"{name}: {self._origin} does not cover the point {name_point(points[first], 6)}. "
                f"{cause}. Give one that covers all cells where it is used, in the same units."
            )
        return values

    def remembered(self, name: str, points: Array, rows: Array) -> Array:
        """The same, for the components of a vector, which ask one after another."""
        if not (self._last and np.array_equal(self._last[0], points) and np.array_equal(self._last[1], rows)):
            self._last = points, rows, self.values(name, points, rows)
        return self._last[2]


@dataclass(frozen=True)
class _Component:
    field: KnownField
    name: str
    index: int

    def __call__(self, *arguments: Array) -> Array:
        *coordinates, rows = np.broadcast_arrays(*arguments)
        points = np.stack(coordinates, axis=-1).reshape(-1, len(coordinates))
        return self.field.remembered(self.name, points, rows.flatten())[:, self.index].reshape(rows.shape)


def with_known_fields(given: Any, depth: int = 20) -> Any:
    """Nested tables and lists, with each `Field` made a `KnownField`. Collective on the ranks of those fields."""
    if isinstance(given, Field):
        return KnownField.of(given)
    if depth and isinstance(given, Mapping):
        return {key: with_known_fields(value, depth - 1) for key, value in given.items()}
    if depth and isinstance(given, list | tuple):
        return [with_known_fields(item, depth - 1) for item in given]
    return given
