"""The places of voxels, and arrays that have an entry for each."""

from dataclasses import dataclass, replace

import numpy as np

from lymph_mpi.arrays import Array

STAIRCASE = "staircase"  # the boundary that follows the voxels, apart from the flat sides of the image and of its box


@dataclass(frozen=True, eq=False)
class Lattice:
    """Along each of its directions, voxel i lies between `planes[axis][i]` and the next."""

    origin: Array  # (dimension,)
    directions: Array  # (dimension, axes), of unit length
    planes: tuple[Array, ...]  # ascending distances from the origin

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(planes) - 1 for planes in self.planes)

    def corners(self, indices: Array) -> Array:
        """Whole indices (axes, n) -> points (n, dimension)."""
        distances = np.array([planes[own] for planes, own in zip(self.planes, indices, strict=True)])
        return self.origin + (self.directions @ distances).T

    def cropped(self, box: tuple[slice, ...]) -> "Lattice":
        pairs = zip(self.planes, box, strict=True)
        return replace(self, planes=tuple(planes[part.start : part.stop + 1] for planes, part in pairs))

    def reversed(self) -> "Lattice":
        """The same voxels, counted from the other end of the first axis."""
        directions = self.directions.copy()
        directions[:, 0] *= -1
        return Lattice(self.origin, directions, (-self.planes[0][::-1], *self.planes[1:]))


def along(axis: int, part: slice | int) -> tuple[slice | int, ...]:
    """An index that takes this part of one axis."""
    return (*[slice(None)] * axis, part)


def neighbours(values: Array, axis: int) -> tuple[Array, Array]:
    """Views of each voxel that has a next one along the axis, and of that one."""
    return values[along(axis, slice(None, -1))], values[along(axis, slice(1, None))]
