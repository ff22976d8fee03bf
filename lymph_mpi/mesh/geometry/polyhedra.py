"""The geometry of polyhedra with planar sides."""

import functools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups, offsets_of
from lymph_mpi.legendre import exponents, gauss, polynomials, products
from lymph_mpi.mesh.geometry import ball_rules, polyhedron_rules
from lymph_mpi.mesh.geometry.interface import Geometry
from lymph_mpi.mesh.geometry.multilinear import CUBE_FACES
from lymph_mpi.mesh.polyhedron.measures import PROTOTYPES, measure_cells, prototype_kinds
from lymph_mpi.mesh.polyhedron.vectors import cross, dot, sums, unit
from lymph_mpi.parallel.tables import Table


@functools.cache
def _along_rays(degree: int) -> Array:
    """(modes, modes): for each Legendre product q, the series of the integral of t² q(t x) over 0 < t < 1."""
    nodes, weights = gauss(degree + 1)
    x = 2 * nodes - 1
    series = polynomials(x, degree) * weights * (2 * np.arange(degree + 1) + 1)[:, None]
    result = np.zeros((exponents(degree, 3).shape[1],) * 2)
    for t, weight in zip(*gauss(degree // 2 + 2), strict=True):
        shrunk = np.tril(polynomials(t * x, degree) @ series.T)
        a, b, c = (shrunk[powers][:, powers] for powers in exponents(degree, 3))
        result += weight * t**2 * a * b * c
    return result


class Polyhedra(Geometry):
    dimension, max_degree = 3, 8
    derived_columns: tuple[str, ...] = (
        "measure",
        "diameter",
        "nodes",
        "patches",
        "tiles",
        "tile_counts",
        "area",
        "normal",
        "extent",
    )
    prototype_patches = PROTOTYPES
    patch_rule = staticmethod(polyhedron_rules.patch_rule)
    tile_rule = staticmethod(polyhedron_rules.tile_rule)
    ball_rule = staticmethod(ball_rules.ball_rule)
    ball_tile_rule = staticmethod(ball_rules.ball_tile_rule)

    def __init__(self, cells: Table) -> None:
        super().__init__(cells)
        self.patch_offsets, self.tile_offsets = cells["patches"].offsets, offsets_of(cells["tile_counts"].values)

    @classmethod
    def completed(cls, cells: Table) -> Table:
        return measure_cells(cells) | cells

    @property
    def side_measure(self) -> Array:
        return self.cells["area"].values

    @property
    def side_normal(self) -> Array:
        return self.cells["normal"].values

    @property
    def side_extent(self) -> Array:
        return self.cells["extent"].values

    @cached_property
    def side_ratio(self) -> Array:
        """|F| / |T| for a tetrahedron."""
        return 3 / self.side_extent

    def _side_centres(self, sides: Array) -> Array:
        points, weights = self.tile_rule(self.tile_corners[self.tiles_of(sides)], 2)
        weights, offsets = np.maximum(weights, 1e-200), offsets_of(self.tile_counts[sides])
        return sums((points * weights).sum(axis=2).T, offsets) / sums(weights.sum(axis=1), offsets)[:, None]

    @cached_property
    def side_inside(self) -> Array:
        return self._side_centres(np.arange(len(self.side_cell))) - self.side_normal * self.side_extent[:, None] / 4

    def side_midpoints(self, sides: Array) -> Array:
        return self.centroid[self.side_cell[sides]] + self._side_centres(sides)

    def _corners(self, column: str) -> Array:
        nodes, items = self.cells["nodes"], self.cells[column]
        return nodes.values.take(items.values + np.repeat(nodes.offsets[:-1], items.counts)[:, None], axis=0)

    @cached_property
    def patch_corners(self) -> Array:
        return self._corners("patches")

    @cached_property
    def tile_corners(self) -> Array:
        return self._corners("tiles")

    def stretch(self, cells: Array) -> Array:
        frames = self.frame[cells]
        return dot(frames[:, 0], cross(frames[:, 1], frames[:, 2]))

    def moments(self, cells: Array, degree: int) -> Array:
        """Each side stands for the signed cone between it and the centroid, whose rays `_along_rays` integrates."""
        count = (degree + 3) // 2
        starts = self.tile_offsets[self.side_offsets[cells]]
        tile_counts = self.tile_offsets[self.side_offsets[cells + 1]] - starts
        a, b, c = exponents(degree, 3)
        on_sides = np.zeros((len(cells), len(a)))
        for size, members in groups(tile_counts):
            at_once = max(1, 150_000 // (count**2 * (degree + 2) ** 2))
            for rows in chunks(members, at_once // size):
                every = starts[rows, None] + np.arange(size)
                for columns in chunks(np.arange(size), at_once):
                    points, weights = polyhedron_rules.cone_rule(self.tile_corners[every[:, columns].ravel()], count)
                    points = self.in_frame(cells[rows], points.reshape(3, len(rows), -1))
                    across = products(points[1:], degree).transpose(1, 2, 0)
                    along = polynomials(points[0], degree) * weights.reshape(len(rows), -1)
                    on_sides[rows] += (along.transpose(1, 0, 2) @ across)[:, a, (b + c) * (b + c + 1) // 2 + c]
        return on_sides @ _along_rays(degree).T

    def outside(self, patches: Array, points: Array) -> Array:
        distinct, rows = np.unique(patches, return_inverse=True)  # many points ask about one patch
        corners = self.patch_corners[distinct]
        farthest = np.full(len(patches), -np.inf)
        for face in CUBE_FACES:
            a, b, c, d = (corners[:, k] for k in face)
            normals = unit(cross(c - a, d - b))
            has_area = dot(normals, normals) > 0
            if has_area.any():
                heights = dot(points - a.take(rows, axis=0), normals.take(rows, axis=0))
                np.maximum(farthest, heights, out=farthest, where=has_area[rows])
        return farthest

    def prototypes(self, cells: Array, misfit: float) -> Iterator[tuple[Array, Array]]:
        kinds = prototype_kinds(self.cells["patches"])[cells]
        for kind, shape in enumerate(PROTOTYPES):
            if len(rows := np.flatnonzero(kinds == kind)):
                own = self.patch_corners[self.patch_offsets[cells[rows]]] @ self.frame[cells[rows]].transpose(0, 2, 1)
                yield shape, rows[np.abs(own - shape).reshape(len(rows), -1).max(axis=1) < misfit]
