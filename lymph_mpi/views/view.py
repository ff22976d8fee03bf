"""What all views have in common: a rectangle of pixels, and a way to find those inside closed outlines."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, ranges
from lymph_mpi.mesh.distributed.local import LocalMesh

_GRID = 2.0**16  # to a pixel. Corners are rounded to it, so that the cells which share one agree on it.
_SMALLEST_OUTLINED = 80  # pixels in the mean cell; below that, edges would hide the field
_MOST_OBLONG = 25


class Cover(NamedTuple):
    """The pixels, as flat indices, that show some local cells, and the point (n, dimension) that each shows."""

    pixels: Array
    cells: Array
    points: Array


class View(ABC):
    """`extent` (2, 2) is the range across and up. Call `resize`, then `cover` for each piece of the mesh.

    `description` is that of the mesh's catalogue, and `regions` holds the region of each row of the mesh.
    """

    title = ""

    def __init__(self, description: dict[str, Any], regions: Array, extent: Array) -> None:
        self._description, self._regions, self.extent = description, regions, extent
        width, height = np.ptp(extent, axis=1)
        self.aspect = float(np.clip(height / width, 1 / _MOST_OBLONG, _MOST_OBLONG))
        self.to_scale = self.aspect == height / width

    def resize(self, rows: int, columns: int) -> None:
        """Rows count from the bottom up."""
        self.shape = (rows, columns)
        self._pixel = np.ptp(self.extent, axis=1) / (columns, rows)
        mesh = self._description
        cell_area = (mesh["measure"] / mesh["cells"]) ** (2 / len(mesh["box"]))
        self.outlined = cell_area > _SMALLEST_OUTLINED * self._pixel.prod()

    def remesh(self, description: dict[str, Any], regions: Array) -> None:
        """Forget the cells that it has seen, for others of the same domain."""
        self._description = description
        self._regions = regions
        self.resize(*self.shape)

    def redraw(self) -> None:  # noqa: B027
        """Bring what `decorate` has added up to the cells that it has seen last."""

    @abstractmethod
    def cover(self, mesh: LocalMesh) -> Cover:
        """Of the owned cells. A later piece may hide some of them."""

    @abstractmethod
    def decorate(self, axes: Any, edges: tuple[str, float]) -> None:
        """Add what goes over and around the colours. `edges` is the colour and the opacity of the cells' edges."""

    def light(self) -> Array | None:
        """(rows, columns): the share of its colour that each pixel keeps; None for all."""
        return None


def enclosed(segments: Array, owners: Array, extent: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """The pixels whose centres lie in closed outlines, given as segments (n, 2, 2) in any order and direction.

    Returns their owners, flat indices and centres (n, 2). Crossings of a row pair up, convex outline or not.
    """
    pixel = np.ptp(extent, axis=1) / shape[::-1]
    ends = np.rint(((segments - extent[:, 0]) / pixel - 0.5) * _GRID) / _GRID
    # Upwards in both cells of an edge, so that both round alike and leave no gap.
    low, high = np.where((ends[:, 0, 1] > ends[:, 1, 1])[:, None, None], ends[:, ::-1], ends).transpose(1, 2, 0)
    first, last = np.clip(np.ceil([low[1], high[1]]), 0, shape[0]).astype(np.int64)
    segment, row = np.repeat(np.arange(len(ends)), last - first), ranges(first, last - first)
    x = low[0, segment] + (row - low[1, segment]) / (high[1] - low[1])[segment] * (high[0] - low[0])[segment]
    line = owners[segment] * shape[0] + row
    order = np.lexsort((x, line))
    # Where a corner lies on another facet's edge, round-off can leave an outline open. That must spoil one row only.
    counts = np.unique(line, return_counts=True)[1]
    order = np.delete(order, np.cumsum(counts)[counts % 2 == 1] - 1)
    start, stop = np.clip(np.ceil(x[order]), 0, shape[1]).astype(np.int64).reshape(-1, 2).T
    owner, row = (np.repeat(values, stop - start) for values in np.divmod(line[order[::2]], shape[0]))
    column = ranges(start, stop - start)
    return owner, row * shape[1] + column, extent[:, 0] + (np.stack([column, row], axis=1) + 0.5) * pixel
