"""The shapes of one rank's cells, as everything above the mesh sees them in any dimension.

A *side* is a face as one of its cells sees it. Each cell is cut into convex *patches*, and each side into convex
*tiles*. Both are images of a square or a cube, perhaps with corners that coincide, so they carry tensor Gauss rules.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TypeAlias

import numpy as np

from lymph_mpi.arrays import Array, ranges
from lymph_mpi.parallel.tables import Table

Rule: TypeAlias = tuple[Array, Array]  # points (dimension, items, n) and weights (items, n)


class Geometry(ABC):
    """Made from the table of the cells, ghosts included. Points are relative to the centroid of their own cell."""

    dimension: int
    max_degree: int
    derived_columns: tuple[str, ...]  # those that `completed` can make again, which files leave out
    prototype_patches: tuple[Array, ...]  # see `prototypes`
    patch_offsets: Array  # (cells + 1,)
    tile_offsets: Array  # (sides + 1,)

    def __init__(self, cells: Table) -> None:
        self.cells = cells
        self.measure: Array = cells["measure"]
        self.centroid: Array = cells["centroid"]  # (cells, dimension)
        self.diameter: Array = cells["diameter"]
        self.frame: Array = cells["frame"]  # (cells, dimension, dimension): onto the second moments of (-1, 1)^d
        self.side_offsets: Array = cells["neighbour"].offsets
        self.side_cell = np.repeat(np.arange(len(self.measure)), cells["neighbour"].counts)

    @classmethod
    @abstractmethod
    def completed(cls, cells: Table) -> Table:
        """The table with the measures of its cells. Stored frames win, because stored coefficients refer to them."""

    @property
    @abstractmethod
    def side_measure(self) -> Array:
        """(sides,)."""

    @property
    @abstractmethod
    def side_normal(self) -> Array:
        """(sides, dimension), outward."""

    @property
    @abstractmethod
    def side_extent(self) -> Array:
        """(sides,): how far the cell extends along the side's normal."""

    @property
    @abstractmethod
    def side_ratio(self) -> Array:
        """(sides,): the reciprocal length by which a given penalty factor and p² are multiplied."""

    @property
    @abstractmethod
    def side_inside(self) -> Array:
        """(sides, dimension): a point towards which a short way from any point of the side leads into the cell."""

    @abstractmethod
    def side_midpoints(self, sides: Array) -> Array:
        """(sides, dimension), in the coordinates of the mesh."""

    @property
    @abstractmethod
    def patch_corners(self) -> Array:
        """(patches, 2^dimension, dimension), in the order of VTK's quadrilateral or hexahedron."""

    @property
    @abstractmethod
    def tile_corners(self) -> Array:
        """(tiles, 2^(dimension - 1), dimension), in the order of VTK's line or quadrilateral."""

    @staticmethod
    @abstractmethod
    def patch_rule(corners: Array, count: int) -> Rule:
        """count^dimension points with weights >= 0, exact to degree 2 count - 2."""

    @staticmethod
    @abstractmethod
    def tile_rule(corners: Array, count: int) -> Rule:
        """Likewise: Gauss-Legendre nodes in each of the tile's parameters, of which the first varies fastest."""

    @abstractmethod
    def moments(self, cells: Array, degree: int) -> Array:
        """(cells, modes): the integral of each Legendre product in the cell's frame, from its sides alone."""

    @abstractmethod
    def outside(self, patches: Array, points: Array) -> Array:
        """For a point (n, dimension) to each patch (n,): how far it is beyond the patch's sides; <= 0 within."""

    @staticmethod
    @abstractmethod
    def ball_rule(corners: Array, radius: float, count: int) -> Rule:
        """For the part of each patch that lies in the disc or ball around the origin."""

    @staticmethod
    @abstractmethod
    def ball_tile_rule(corners: Array, radius: float, count: int) -> Rule:
        """The same for tiles. One that the ball misses has no weight."""

    @abstractmethod
    def prototypes(self, cells: Array, misfit: float) -> Iterator[tuple[Array, Array]]:
        """Fixed shapes, each one patch in the frame's coordinates, with the positions in `cells` that match them."""

    @cached_property
    def patch_counts(self) -> Array:
        return np.diff(self.patch_offsets)

    @cached_property
    def patch_cell(self) -> Array:
        return np.repeat(np.arange(len(self.measure)), self.patch_counts)

    @cached_property
    def tile_counts(self) -> Array:
        return np.diff(self.tile_offsets)

    @cached_property
    def neighbour_counts(self) -> Array:
        """(cells,): how many other cells each shares a face with."""
        beside = self.cells["neighbour"].values
        pairs = np.unique((self.side_cell << 32 | beside)[beside >= 0])
        return np.bincount(pairs >> 32, minlength=len(self.measure))

    def patches_of(self, cells: Array) -> Array:
        return ranges(self.patch_offsets[cells], self.patch_counts[cells])

    def sides_of(self, cells: Array) -> Array:
        return ranges(self.side_offsets[cells], self.side_offsets[cells + 1] - self.side_offsets[cells])

    def tiles_of(self, sides: Array) -> Array:
        return ranges(self.tile_offsets[sides], self.tile_counts[sides])

    def in_frame(self, cells: Array, points: Array) -> Array:
        """Points (dimension, cells, n) in the coordinates of each cell's basis."""
        frame = self.frame[cells].transpose(1, 2, 0)[..., None]
        result = frame[:, 0] * points[0]
        for axis in range(1, self.dimension):
            result += frame[:, axis] * points[axis]
        return result

    def stretch(self, cells: Array) -> Array:
        """(cells,): the factor by which each frame multiplies measures."""
        return np.linalg.det(self.frame[cells])
