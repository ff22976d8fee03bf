"""Where the voxels of an image lie."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.variables import COORDINATES

_EVEN = 1e-4  # of the spacing: coordinates in single precision miss their places by this much


@dataclass(frozen=True, eq=False)
class Grid:
    """Voxel i is centred at `origin + steps @ i`. Where the spacing is uneven, `knots[axis][i]` stands in for i.

    `axes` are the coordinates that it depends on. A voxel axis whose column of `steps` is zero has one voxel.
    """

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    origin: Array  # (axes,)
    steps: Array  # (axes, voxel axes)
    margin: float  # how far, in voxels, a point may lie beyond the outermost centres
    knots: tuple[Array, ...] | None = None
    plane: Array | None = None  # (2, 3): of a slice on a 2D mesh, the directions of x and y in the file's space

    @classmethod
    def of_affine(cls, shape: Sequence[int], affine: Array) -> "Grid":
        """Of voxels, from a matrix (4, 4). They reach half a step beyond their centres."""
        steps = np.array(affine[:3, :3], dtype=float)
        if not np.isfinite(affine).all() or np.linalg.matrix_rank(steps) < 3:
            raise InputError("its affine map is singular or not finite, so its voxels have no places. Mend its header.")
        return cls(tuple(shape), (0, 1, 2), np.array(affine[:3, 3], dtype=float), steps, margin=1.5)

    @classmethod
    def of_coordinates(cls, coordinates: dict[int, Array]) -> "Grid":
        """From the ascending or descending coordinates along some axes, in the order of the array's axes."""
        axes = sorted(coordinates)
        origin = np.array([coordinates[axis][0] for axis in axes])
        steps = np.zeros((len(axes), len(axes)))
        knots = []
        for column, (axis, values) in enumerate(coordinates.items()):
            gaps = np.diff(values)
            if not np.isfinite(values).all() or not ((gaps > 0).all() or (gaps < 0).all()):
                raise InputError(f"its axis {COORDINATES[axis]} neither ascends nor descends throughout. Sort it.")
            mean_gap = (values[-1] - values[0]) / max(len(gaps), 1)
            steps[axes.index(axis), column] = mean_gap
            knots.append((values - values[0]) / (mean_gap or 1.0))
        is_even = all(np.abs(own - np.arange(len(own))).max() < _EVEN for own in knots)
        shape = tuple(len(values) for values in coordinates.values())
        return cls(shape, tuple(axes), origin, steps, margin=1.0, knots=None if is_even else tuple(knots))

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Grid":
        steps = np.array(record["steps"])
        return cls(tuple(record["shape"]), tuple(record["axes"]), np.array(record["origin"]), steps, margin=1.0)

    def record(self) -> dict[str, Any]:
        """In the types of JSON. An uneven spacing becomes an even one between the same ends."""
        return {"shape": self.shape, "axes": self.axes, "origin": self.origin.tolist(), "steps": self.steps.tolist()}

    @property
    def dimension(self) -> int:
        return sum(count > 1 for count in self.shape)

    @property
    def spacing(self) -> Array:
        """(voxel axes,), on average."""
        return np.linalg.norm(self.steps, axis=0)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.pinv(self.steps)

    def on_mesh(self, dimension: int) -> "Grid":
        """As a mesh of this dimension sees it. A slice gives a 2D mesh its x and y, in whichever plane it lies."""
        if dimension == 3 or max(self.axes) < 2:
            return self
        if self.dimension != 2:
            reason = "it is a volume" if self.dimension == 3 else "it has the axis z and is no slice"
            raise InputError(f"{reason}, and the mesh is 2D. Give a single slice, or use a 3D mesh.")
        in_space = np.eye(3)[:, self.axes]
        steps = in_space @ self.steps * (np.array(self.shape) > 1)
        normal = np.cross(*steps.T[np.array(self.shape) > 1])
        kept = np.delete(np.arange(3), np.abs(normal).argmax())
        # An oblique slice is turned into the plane of those axes, not projected, so that lengths stay as they are.
        along_slice = np.eye(3) - np.outer(normal, normal) / (normal @ normal)
        left, _, right = np.linalg.svd(along_slice[kept], full_matrices=False)
        plane = left @ right
        plane[np.abs(plane) < 1e-14] = 0
        return replace(self, axes=(0, 1), origin=plane @ in_space @ self.origin, steps=plane @ steps, plane=plane)

    def indices(self, points: Array) -> Array:
        """Points (axes, n) -> fractional indices (voxel axes, n)."""
        indices = self._inverse @ (points - self.origin[:, None])
        for axis, knots in enumerate(self.knots or ()):
            indices[axis] = _broken_line(indices[axis], knots, np.arange(len(knots)))
        return indices

    def places(self, indices: Array) -> Array:
        """The inverse of `indices`."""
        if self.knots is not None:
            pairs = zip(indices, self.knots, strict=True)
            indices = np.array([_broken_line(own, np.arange(len(knots)), knots) for own, knots in pairs])
        return self.origin[:, None] + self.steps @ indices

    def index_boxes(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The least and the largest fractional indices (voxel axes, n) in boxes with the corners (axes, n)."""
        corners = [self.indices(np.array(corner)) for corner in itertools.product(*zip(low, high, strict=True))]
        return np.min(corners, axis=0), np.max(corners, axis=0)

    def extent_in_words(self) -> str:
        corners = self.places(np.array(list(itertools.product(*[(0.0, count - 1.0) for count in self.shape]))).T)
        spans = zip(self.axes, corners.min(axis=1), corners.max(axis=1), strict=True)
        return ", ".join(f"{COORDINATES[axis]} from {low:.6g} to {high:.6g}" for axis, low, high in spans)


def _broken_line(at: Array, knots: Array, values: Array) -> Array:
    """Through the values at ascending knots, and straight on beyond the ends."""
    if len(knots) < 2:
        return at
    before = np.clip(np.searchsorted(knots, at) - 1, 0, len(knots) - 2)
    slopes = np.diff(values) / np.diff(knots)
    return values[before] + slopes[before] * (at - knots[before])
