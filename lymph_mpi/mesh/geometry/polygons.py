"""The geometry of polygons. Side j starts at corner j, and is its own only tile."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.legendre import exponents, gauss, polynomials
from lymph_mpi.mesh.geometry import polygon_rules
from lymph_mpi.mesh.geometry.interface import Geometry
from lymph_mpi.mesh.polygon.measures import measure_cells
from lymph_mpi.mesh.polygon.triangulation import cross
from lymph_mpi.mesh.whole import next_edges
from lymph_mpi.parallel.tables import Table

# In its frame every triangle is this triangle, and every parallelogram this square.
_PROTOTYPES = (
    np.array([[1, -(3**0.5)], [1, 3**0.5], [-2, 0]]) * (2 / 3) ** 0.5,
    np.array([[1.0, -1], [1, 1], [-1, 1], [-1, -1]]),
)


class Polygons(Geometry):
    dimension, max_degree = 2, 16
    derived_columns: tuple[str, ...] = ("measure", "diameter", "patches", "apex")
    prototype_patches = (_PROTOTYPES[0][[0, 1, 2, 2]], _PROTOTYPES[1])
    patch_rule = staticmethod(polygon_rules.patch_rule)
    tile_rule = staticmethod(polygon_rules.segment_rule)
    ball_rule = staticmethod(polygon_rules.disc_rule)
    ball_tile_rule = staticmethod(polygon_rules.chord_rule)

    def __init__(self, cells: Table) -> None:
        super().__init__(cells)
        self._start: Array = cells["corners"].values - self.centroid[self.side_cell]
        self._end: Array = self._start[next_edges(self.side_offsets)]
        self.patch_offsets, self.tile_offsets = cells["patches"].offsets, np.arange(len(self._start) + 1)

    @classmethod
    def completed(cls, cells: Table) -> Table:
        return measure_cells(cells["corners"], cells["number"]) | cells

    @cached_property
    def side_measure(self) -> Array:
        return np.hypot(*(self._end - self._start).T)

    @cached_property
    def side_normal(self) -> Array:
        return (self._end - self._start)[:, ::-1] * [1, -1] / self.side_measure[:, None]

    @cached_property
    def side_extent(self) -> Array:
        extent = np.empty(len(self._start))
        for _, sides in self._by_corner_count(np.arange(len(self.measure))):
            extent[sides] = np.ptp(self.side_normal[sides] @ self._start[sides].transpose(0, 2, 1), axis=2)
        return extent

    @cached_property
    def side_inside(self) -> Array:
        """The tip of the largest triangle in the cell on that side."""
        return self._start[self.side_offsets[self.side_cell] + self.cells["apex"].values]

    @cached_property
    def side_ratio(self) -> Array:
        """|F| / |T| for that triangle."""
        return 2 / ((self._start - self.side_inside) * self.side_normal).sum(axis=1)

    def side_midpoints(self, sides: Array) -> Array:
        return self.centroid[self.side_cell[sides]] + (self._start[sides] + self._end[sides]) / 2

    @cached_property
    def patch_corners(self) -> Array:
        return self._start[self.side_offsets[self.patch_cell, None] + self.cells["patches"].values]

    @cached_property
    def tile_corners(self) -> Array:
        return np.stack([self._start, self._end], axis=1)

    def tiles_of(self, sides: Array) -> Array:
        return sides

    def stretch(self, cells: Array) -> Array:
        return cross(self.frame[cells, 0], self.frame[cells, 1])

    def _by_corner_count(self, cells: Array) -> Iterator[tuple[Array, Array]]:
        """Positions in `cells`, and the sides (positions, corners) of those cells."""
        for count, rows in groups(self.cells["neighbour"].counts[cells]):
            yield rows, self.side_offsets[cells[rows], None] + np.arange(count)

    def moments(self, cells: Array, degree: int) -> Array:
        nodes, weights = gauss(degree // 2 + 1 + degree % 2)
        moments = np.empty((len(cells), degree + 1, degree + 1))
        scale = 1 / self.stretch(cells)
        for rows, sides in self._by_corner_count(cells):
            start, each = self.in_frame(cells[rows], self._start[sides].transpose(2, 0, 1)), np.eye(sides.shape[1])
            step = self.in_frame(cells[rows], self._end[sides].transpose(2, 0, 1)) - start
            points = np.concatenate([start, step], axis=2) @ np.kron([0 * nodes + 1, nodes], each)
            values = polynomials(points, degree + 1)
            flux = (step[1] * scale[rows, None]) @ np.kron(weights, each)
            edge_sums = (values[:, 0] * flux).transpose(1, 0, 2) @ values[:-1, 1].transpose(1, 2, 0)
            # The antiderivative of L_a is (L_{a+1} - L_{a-1}) / (2a + 1).
            result = edge_sums[:, 1:].copy()
            result[:, 1:] -= edge_sums[:, :-2]
            moments[rows] = result
        a, b = exponents(degree, 2)
        return moments[:, a, b] / (2 * a + 1)

    def outside(self, patches: Array, points: Array) -> Array:
        corners = self.patch_corners[patches]
        edges = corners[:, [1, 2, 3, 0]] - corners
        edges /= np.maximum(np.hypot(edges[..., 0], edges[..., 1]), 1e-300)[..., None]
        return cross(points[:, None] - corners, edges).max(axis=1)

    def prototypes(self, cells: Array, misfit: float) -> Iterator[tuple[Array, Array]]:
        for corners, patch in zip(_PROTOTYPES, self.prototype_patches, strict=True):
            count = len(corners)
            rows = np.flatnonzero(self.cells["corners"].counts[cells] == count)
            if len(rows):
                own = self._start[self.side_offsets[cells[rows], None] + np.arange(count)].transpose(2, 0, 1)
                close = np.abs(self.in_frame(cells[rows], own) - corners.T[:, None]).max(axis=(0, 2)) < misfit
                yield patch, rows[close]
