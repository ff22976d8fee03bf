"""The geometry of cells that may split and rejoin. Their table lists the patches and tiles themselves.

A side is then any convex part of the surface that has one neighbour, and sides are in no particular order.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.mesh.geometry.interface import Geometry
from lymph_mpi.mesh.geometry.polygons import Polygons
from lymph_mpi.mesh.geometry.polyhedra import Polyhedra
from lymph_mpi.parallel.tables import Table


class Leaves(Geometry):
    derived_columns: tuple[str, ...] = ()

    def __init__(self, cells: Table) -> None:
        Geometry.__init__(self, cells)
        self.patch_offsets = cells["patch_corners"].offsets
        self.tile_offsets = offsets_of(cells["tile_counts"].values)

    @classmethod
    def completed(cls, cells: Table) -> Table:
        return cells

    @cached_property
    def side_measure(self) -> Array:
        return self.cells["area"].values

    @cached_property
    def side_normal(self) -> Array:
        return self.cells["normal"].values

    @cached_property
    def side_extent(self) -> Array:
        return self.cells["extent"].values

    @cached_property
    def side_ratio(self) -> Array:
        """|F| / |T| for a simplex."""
        return self.dimension / self.side_extent

    @cached_property
    def patch_corners(self) -> Array:
        return self.cells["patch_corners"].values

    @cached_property
    def tile_corners(self) -> Array:
        return self.cells["tile_corners"].values

    def prototypes(self, cells: Array, misfit: float) -> Iterator[tuple[Array, Array]]:
        rows = np.flatnonzero(self.patch_counts[cells] == 1)
        own = self.patch_corners[self.patch_offsets[cells[rows]]] @ self.frame[cells[rows]].transpose(0, 2, 1)
        for shape in self.prototype_patches:
            if (close := np.abs(own - shape).max(axis=(1, 2)) < misfit).any():
                yield shape, rows[close]


class PolygonLeaves(Leaves, Polygons):
    def __init__(self, cells: Table) -> None:
        super().__init__(cells)
        self._start = self.tile_corners[:, 0]
        self._end = self.tile_corners[:, 1]

    @cached_property
    def side_inside(self) -> Array:
        return (self._start + self._end) / 2 - self.side_normal * self.side_extent[:, None] / 4


class PolyhedronLeaves(Leaves, Polyhedra):
    pass
