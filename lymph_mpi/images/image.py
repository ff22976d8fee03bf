"""An image as a function of the position. A rank holds only the box of voxels that it needs."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError, name_point
from lymph_mpi.expressions.intervals import UNKNOWN, Interval
from lymph_mpi.expressions.sampling import Sampler
from lymph_mpi.images.grid import Grid
from lymph_mpi.images.source import Source

_GROWTH = 1 / 8  # of the image: what a box that proved too small gains on each side, so that few reads follow
_TIE = 1e-7  # of a voxel: round-off must neither choose between two, nor mix a neighbour into a centre


class Window:
    """The voxels from `low` up to `high`, with their `values` (*voxels, components)."""

    def __init__(self, source: Source, low: Array, high: Array) -> None:
        self.low = low
        self.high = high
        self.values = source.read(tuple(map(slice, low.tolist(), high.tolist())))
        self.has_gaps = self.values.dtype.kind == "f" and bool(np.isnan(self.values).any())
        self._extremes: dict[tuple[int, float | None], tuple[Array, Array]] = {}

    def at(self, indices: Array) -> Array:
        """Whole indices (voxel axes, n) -> (components, n)."""
        flat = np.ravel_multi_index(tuple(indices - self.low[:, None]), self.values.shape[:-1])
        return self.take(flat)

    def take(self, flat: Array) -> Array:
        return self.values.reshape(-1, self.values.shape[-1]).take(flat, axis=0).T.astype(float, order="C")

    def extremes(self, level: int, label: float | None, blocks: Any = ...) -> tuple[Array, Array]:
        """The least and the largest value in blocks of 2^level voxels along every axis, or those of a label's mask."""
        if level == 0:
            values = self.values[..., 0][blocks]
            values = values if label is None else values == np.array([label])
            return values, values
        if (level, label) not in self._extremes:
            least, most = self.extremes(level - 1, label)
            for axis, count in enumerate(least.shape):
                least = np.fmin.reduceat(least, np.arange(0, count, 2), axis=axis)
                most = np.fmax.reduceat(most, np.arange(0, count, 2), axis=axis)
            self._extremes[level, label] = least, most
        least, most = self._extremes[level, label]
        return least[blocks], most[blocks]


class Image:
    """It reads its file when values are first asked for, and again if they lie beyond the box that it holds."""

    def __init__(self, key: str, source: Source, holds_directions: bool = False) -> None:
        self.key = key  # for messages
        self.source = source
        self.holds_directions = holds_directions  # vectors whose sign means nothing
        self._shape = np.array(source.grid.shape)
        self._wanted = 0 * self._shape, self._shape
        self._window: Window | None = None
        self._grids: dict[int, Grid] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_window": None}

    @property
    def bytes_held(self) -> int:
        return self._window.values.nbytes if self._window else 0

    def grid(self, dimension: int) -> Grid:
        """As a mesh of this dimension sees it."""
        if dimension not in self._grids:
            try:
                self._grids[dimension] = self.source.grid.on_mesh(dimension)
            except InputError as error:
                raise InputError(f"{self.key}: {error}") from None
        return self._grids[dimension]

    def keep_only(self, low: Array, high: Array) -> None:
        """Hold no more than is needed in the boxes with these corners (dimension, n)."""
        grid = self.grid(len(low))
        first, last = grid.index_boxes(low[list(grid.axes)], high[list(grid.axes)])
        start = np.clip(np.floor(first.min(axis=1, initial=np.inf)) - 1, 0, self._shape - 1).astype(np.int64)
        stop = np.clip(np.ceil(last.max(axis=1, initial=-np.inf)) + 2, start + 1, self._shape).astype(np.int64)
        self._wanted = start, stop
        self._window = None

    def window(self, first: Array, last: Array) -> Window:
        """One that holds the voxels with these least and largest indices (voxel axes,)."""
        low, high = self._wanted
        if (first < low).any() or (last >= high).any():
            more = np.ceil(_GROWTH * self._shape).astype(np.int64)
            low = np.where(first < low, np.maximum(first - more, 0), low)
            high = np.where(last >= high, np.minimum(last + 1 + more, self._shape), high)
            self._wanted = low, high
            self._window = None
        if self._window is None:
            self._window = Window(self.source, low, high)
        return self._window


@dataclass(frozen=True)
class ImageSampler(Sampler):
    """It is called with the grid's coordinates. Several components come along a first axis."""

    image: Image
    grid: Grid
    is_nearest: bool
    label: float | None = None  # if it is the mask of one

    def at_nearest(self) -> "ImageSampler":
        return replace(self, is_nearest=True)

    def equal_to(self, label: float) -> "ImageSampler":
        return replace(self, is_nearest=True, label=label)

    def __call__(self, *coordinates: Array) -> Array:
        arrays = np.broadcast_arrays(*coordinates)
        points = np.array([array.ravel() for array in arrays], dtype=float)
        components = math.prod(self.image.source.components)
        shape = (components,) * (components > 1) + arrays[0].shape
        if not points.size:
            return np.zeros(shape)
        indices = self._indices(points)
        values = (self._nearest(indices) if self.is_nearest else self._linear(indices)).reshape(shape)
        return values if self.label is None else (values == self.label).astype(float)

    def _indices(self, points: Array) -> Array:
        """Points just outside are moved onto the outermost centres."""
        grid = self.grid
        indices = grid.indices(points)
        last = np.array(grid.shape)[:, None] - 1
        inside = np.clip(indices, 0, last)
        is_near = (np.abs(indices - inside) <= grid.margin + _TIE).all(axis=0)
        if not is_near.all():
            place = name_point(points[:, np.argmin(is_near)], 6)
            raise InputError(
                f"{self.image.key} does not reach the point {place}. It covers {grid.extent_in_words()}. "
                "Check that the mesh and the image have the same units and origin."
            )
        return inside

    def _nearest(self, indices: Array) -> Array:
        whole = (indices + (0.5 + _TIE)).astype(np.int64)
        return self.image.window(whole.min(axis=1), whole.max(axis=1)).at(whole)

    def _linear(self, indices: Array) -> Array:
        """Voxels that hold no number are left out, so that a masked image serves up to the edge of its mask."""
        centres = np.rint(indices)
        indices = np.where(np.abs(indices - centres) < _TIE, centres, indices)
        has_next = np.array(self.grid.shape) > 1
        before = np.minimum(indices.astype(np.int64), (np.array(self.grid.shape) - 1 - has_next)[:, None])
        window = self.image.window(before.min(axis=1), before.max(axis=1) + has_next)
        shape = window.values.shape[:-1]
        first = np.ravel_multi_index(tuple(before - window.low[:, None]), shape)
        corners: list[tuple[int, Any]] = [(0, 1.0)]
        for axis in np.flatnonzero(has_next):
            stride = math.prod(shape[axis + 1 :])
            share = indices[axis] - before[axis]
            ends = (0, 1 - share), (stride, share)
            corners = [(offset + step, weight * part) for offset, weight in corners for step, part in ends]
        if self.image.holds_directions:
            return _mean_direction([(window.take(first + offset), weight) for offset, weight in corners])
        total: Any = 0.0
        weights: Any = 0.0
        for offset, weight in corners:
            values = window.take(first + offset)
            if window.has_gaps:
                is_known = ~np.isnan(values)
                values = np.where(is_known, values, 0)
                weights = weights + weight * is_known
            total = total + weight * values
        return total / np.where(weights > 0, weights, np.nan) if window.has_gaps else total

    def bounds(self, *intervals: Interval) -> Interval:
        ends = np.broadcast_arrays(*(end for interval in intervals for end in interval))
        corners = np.array([end.ravel() for end in ends])
        if math.prod(self.image.source.components) > 1 or not corners.size or not np.isfinite(corners).all():
            return UNKNOWN
        first, last = self.grid.index_boxes(corners[::2], corners[1::2])
        first = np.floor(first + 0.5) if self.is_nearest else np.floor(first)
        last = np.floor(last + 0.5) if self.is_nearest else np.ceil(last)
        first, last = np.clip([first, last], 0, np.array(self.grid.shape)[:, None] - 1).astype(np.int64)
        window = self.image.window(first.min(axis=1), last.max(axis=1))
        # On this level, a box lies in at most two blocks along each axis.
        levels = np.ceil(np.log2(np.maximum((last - first).max(axis=0), 1))).astype(np.int64)
        low = np.full(len(levels), np.inf)
        high = np.full(len(levels), -np.inf)
        for level in np.unique(levels).tolist():
            rows = np.flatnonzero(levels == level)
            blocks = [(own[:, rows] - window.low[:, None]) >> level for own in (first, last)]
            for block in itertools.product(*zip(*blocks, strict=True)):
                least, most = window.extremes(level, self.label, block)
                low[rows] = np.fmin(low[rows], least)
                high[rows] = np.fmax(high[rows], most)
        return low.reshape(ends[0].shape), high.reshape(ends[0].shape)


def _mean_direction(corners: list[tuple[Array, Array]]) -> Array:
    """Of vectors (components, n) with their weights (n,). Each is first turned to the side of the one that weighs most.

    The length is the mean of those that are not zero.
    """
    vectors = np.nan_to_num(np.array([values for values, _ in corners]))
    weights = np.array([np.broadcast_to(weight, vectors.shape[-1]) for _, weight in corners])
    lengths = np.sqrt(np.einsum("kcn,kcn->kn", vectors, vectors))
    leading = np.take_along_axis(vectors, (weights * lengths).argmax(axis=0)[None, None], axis=0)[0]
    signed = np.copysign(weights, np.einsum("kcn,cn->kn", vectors, leading))
    mean = np.einsum("kcn,kn->cn", vectors, signed)
    scale = np.linalg.norm(mean, axis=0) * (weights * (lengths > 0)).sum(axis=0)
    return mean * ((weights * lengths).sum(axis=0) / np.where(scale > 0, scale, 1))
