"""Group cells and faces by medium and degree, and cut the groups into cache-sized batches."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.kernels.face_batches import FaceBatch, SideBatch
from lymph_mpi.kernels.materials import Context, Materials
from lymph_mpi.kernels.points import LazyRule
from lymph_mpi.mesh.geometry.interface import Rule
from lymph_mpi.mesh.geometry.short_rules import short_rules
from lymph_mpi.space.method import Method
from lymph_mpi.space.penalty import Penalty
from lymph_mpi.space.space import MAX_DEGREE, Space

_NUMBERS = 500_000  # in a batch's largest array: enough to hide Python's overhead, few enough to stay in cache
_POINTS = 24_000

Batch = TypeVar("Batch", bound=CellBatch | FaceBatch)


class Batcher:
    """Makes batches with `degree + 1 + extra` Gauss points per direction. `blocks` sizes them for matrices.

    An item of a batch is a patch or a tile, so a cell or a face may be several. It is never split between batches.
    """

    def __init__(self, space: Space, materials: Materials, method: Method, penalty: Penalty) -> None:
        self.space, self.materials, self.method, self.mesh = space, materials, method, space.mesh
        self.context, self._geometry = Context(materials.tables, penalty), space.mesh.geometry
        # Boundary edges are few, so one rule serves all degrees. Of a solid's faces, many are on the boundary.
        self.common_degree = space.comm.max(int(space.degrees.max(initial=1))) if self.mesh.dimension == 2 else None
        self._kinds = space.medium * (MAX_DEGREE + 1) + space.degrees

    def _size(self, cell: int, degree: int, points: int, blocks: bool) -> int:
        """How many items of so many points make a batch."""
        modes, components = self.space.basis.modes(degree), int(self.space.components[cell])
        if blocks:
            return _NUMBERS // (components**2 * max(modes * max(modes, (1 + self.mesh.dimension) * points), 40))
        return min(_POINTS // points, 2 * _NUMBERS // (points * modes))

    def _cell_batch(self, cells: Array, rule: LazyRule) -> CellBatch:
        return CellBatch(self.space, self.context, cells, self.materials.of_cell[cells], rule)

    def whole_cells(self, cells: Array) -> Iterator[CellBatch]:
        """One item for each cell, with a single point, for coefficients that are constant there."""
        for _, members in groups(self._kinds[cells]):
            first = cells[members[0]]
            for piece in chunks(cells[members], self._size(first, int(self.space.degrees[first]), 1, True)):
                yield self._cell_batch(piece, partial(self._centroid_rule, piece))

    def _centroid_rule(self, cells: Array) -> Rule:
        return np.zeros((self.mesh.dimension, len(cells), 1)), self.mesh.measure[cells, None]

    def _patch_groups(self, cells: Array, extra: int, blocks: bool) -> Iterator[tuple[Array, Array, int]]:
        geometry = self._geometry
        for _, members in groups(self._kinds[cells]):
            first = cells[members[0]]
            degree, each = int(self.space.degrees[first]), geometry.patch_counts[cells[members]].mean()
            count = degree + 1 + extra
            for piece in chunks(
                cells[members], int(self._size(first, degree, count**geometry.dimension, blocks) / each)
            ):
                patches = geometry.patches_of(piece)
                yield geometry.patch_cell[patches], geometry.patch_corners[patches], count

    def patches(self, cells: Array, extra: int, blocks: bool = False) -> Iterator[CellBatch]:
        for owners, corners, count in self._patch_groups(cells, extra, blocks):
            yield self._cell_batch(owners, partial(self._geometry.patch_rule, corners, count))

    def short(self, cells: Array, extra: int) -> Iterator[CellBatch]:
        """As `patches`, but a cell with many is one item with a fitted rule, which suits smooth integrands."""
        rules = short_rules(self.mesh.geometry)
        for _, members in groups(self._kinds[cells]):
            own = cells[members]
            degree = int(self.space.degrees[own[0]])
            fitted = rules.fit(own, degree + 1 + extra)
            yield from self.patches(own[~fitted], extra)
            size = self._size(own[0], degree, rules.length(degree + 1 + extra), False)
            for piece in chunks(own[fitted], size):
                yield self._cell_batch(piece, partial(rules.rule, piece, degree + 1 + extra))

    def custom(self, cells: Array, points: Array, weights: Array) -> Iterator[CellBatch]:
        """Given points (dimension, items, n), relative to the centroids, and weights. Cells may span batches."""
        for _, members in groups(self._kinds[cells]):
            first = cells[members[0]]
            for rows in chunks(members, self._size(first, int(self.space.degrees[first]), weights.shape[1], False)):
                yield self._cell_batch(cells[rows], partial(_given_rule, points[:, rows], weights[rows]))

    def few(self, cells: Array, points: Array) -> Iterator[CellBatch]:
        """As `custom`, for so few points that cells of all degrees had better share a batch."""
        for _, members in groups(self.space.medium[cells]):
            for rows in chunks(members, 20_000 // points.shape[2]):
                own, rule = cells[rows], partial(_given_rule, points[:, rows], np.ones((len(rows), points.shape[2])))
                degree = int(self.space.degrees[own].max())
                yield CellBatch(self.space, self.context, own, self.materials.of_cell[own], rule, degree)

    def _tiled(
        self, sides: Array, members: Array, count: int, size: Callable[[int], int], given: Rule | None
    ) -> Iterator[tuple[Array, LazyRule]]:
        """Batches of `sides[members]`: the position in `sides` of each item, and their rule."""
        geometry = self._geometry
        if given is not None:
            for rows in chunks(members, size(given[1].shape[1])):
                yield rows, partial(_given_rule, given[0][:, rows], given[1][rows])
            return
        each = geometry.tile_counts[sides[members]].mean()
        for rows in chunks(members, int(size(count ** (geometry.dimension - 1)) / each)):
            corners = geometry.tile_corners[geometry.tiles_of(sides[rows])]
            yield np.repeat(rows, geometry.tile_counts[sides[rows]]), partial(geometry.tile_rule, corners, count)

    def sides(
        self,
        sides: Array,
        materials: Array,
        extra: int,
        blocks: bool = False,
        given: Rule | None = None,
        common: int | None = None,
    ) -> Iterator[SideBatch]:
        """A batch has one entry of the materials' tables. `given` is a rule with one item for each of the sides.

        With a `common` degree they all share its rule rather than make many tiny batches.
        """
        cells = self.mesh.side_cell[sides]
        for _, members in groups(materials << 16 | (0 if common else self._kinds[cells])):
            first = cells[members[0]]
            degree = common or int(self.space.degrees[first])
            size = partial(self._size, first, degree, blocks=blocks)
            for rows, rule in self._tiled(sides, members, degree + 1 + extra, size, given):
                yield SideBatch(self.space, self.context, sides[rows], materials[rows], rule, degree)

    def boundary(
        self, chosen: Array, extra: int, blocks: bool = False, given: Rule | None = None, common: int | None = None
    ) -> Iterator[SideBatch]:
        """`chosen` indexes the mesh's boundary sides. A batch has one boundary condition."""
        sides, materials = self.mesh.boundary_sides[chosen], self.materials.of_boundary[chosen]
        return self.sides(sides, materials, extra, blocks, given, common)

    def faces(self, faces: Array, extra: int, blocks: bool = False, given: Rule | None = None) -> Iterator[FaceBatch]:
        """Both sides get the higher degree, which makes few groups, and the points of the face's first side.

        The plus side has the lower medium. Periodic faces between a cell and itself have batches of their own.
        """
        space, cells, sides = self.space, self.mesh.face_cells[faces], self.mesh.face_sides[faces]
        media, degrees = space.medium[cells], space.degrees[cells].max(axis=1)
        for _, members in groups((cells[:, 0] == cells[:, 1]) << 24 | media[:, 0] << 16 | media[:, 1] << 8 | degrees):
            pair = cells[members[0]]
            degree, flipped = int(degrees[members[0]]), bool(media[members[0], 0] > media[members[0], 1])
            size = partial(self._size, pair[space.components[pair].argmax()], degree, blocks=blocks)
            for rows, rule in self._tiled(sides[:, 0], members, degree + 1 + extra, size, given):
                own, materials = sides[rows].T, self.materials.of_cell[cells[rows]].T
                first = SideBatch(space, self.context, own[0], materials[0], rule, degree)
                shift = -self.mesh.neighbour_offset(faces[rows])
                second = SideBatch(space, self.context, own[1], materials[1], partial(_shifted, first, shift), degree)
                plus, minus = (second, first) if flipped else (first, second)
                yield FaceBatch(faces[rows], plus, minus, self.method, flipped)


def _given_rule(points: Array, weights: Array) -> Rule:
    return points, weights


def _shifted(side: SideBatch, shift: Array) -> Rule:
    points, weights = side.quadrature
    return points + shift.T[:, :, None], weights


class Budget:
    """The bytes that basis tables may take between passes."""

    def __init__(self, size: float) -> None:
        self.left = size

    def grant(self, batch: CellBatch | FaceBatch) -> bool:
        side = batch.sides[0]
        size = 8 * len(batch.sides) * side.quadrature[1].size * (side.mode_count + 12)
        if size > self.left:
            return False
        self.left -= size
        return True


class Batches(Generic[Batch]):
    """Batches that can be gone through many times. They keep their tables as far as the budget allows."""

    def __init__(self, make: Callable[[], Iterator[Batch]], budget: Budget | None = None) -> None:
        self._make, self._budget = make, budget
        self._kept: list[Batch] = []
        self._complete = False

    def __iter__(self) -> Iterator[Batch]:
        yield from self._kept
        if self._complete:
            return
        known, keeping = len(self._kept), True
        for position, batch in enumerate(self._make()):
            for side in batch.sides:
                side.once = self._budget is None
            if position >= known:
                keeping = keeping and self._budget is not None and self._budget.grant(batch)
                if keeping:
                    self._kept.append(batch)
                yield batch
        self._complete = keeping
