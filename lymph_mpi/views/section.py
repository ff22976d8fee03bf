"""A flat view: a whole mesh in 2D, or the cut of a solid one with a plane."""

from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.views.plane import Plane, box_corners
from lymph_mpi.views.view import Cover, View, enclosed

_NUDGE = 1.234567e-7  # of the box: planes often lie in faces, where they would cut neither cell


class Section(View):
    """`edges` and `outline` collect segments (n, 2, 2): of the cells, and of the boundary and the regions."""

    def __init__(self, description: dict[str, Any], regions: Array, plane: Plane | None = None) -> None:
        box = np.array(description["box"], dtype=float)
        self.plane, self._directions, self._origin, extent = plane, np.eye(2), np.zeros(2), box
        if plane is not None:
            corners = box_corners(box)
            heights = corners @ plane.normal
            nudge = _NUDGE * np.ptp(heights) + 4 * np.spacing(np.abs(heights).max())
            self._level = float(np.clip(plane.offset + nudge, heights.min() + nudge, heights.max() - nudge))
            self._directions, self._origin, self.title = plane.directions(), plane.offset * plane.normal, plane.title
            faces = corners[[[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [3, 2, 6, 7], [0, 3, 7, 4], [1, 2, 6, 5]]]
            cut = _cut(faces, faces @ plane.normal - self._level)[1].reshape(-1, 3) @ self._directions.T
            extent = np.stack([cut.min(axis=0), cut.max(axis=0)], axis=1)
        super().__init__(description, regions, extent)
        self.edges: dict[int, Array] = {}  # by the first row of each piece
        self.outline: dict[int, Array] = {}
        self._lines: list[tuple[Any, dict[int, Array]]] = []

    def remesh(self, description: dict[str, Any], regions: Array) -> None:
        super().remesh(description, regions)
        self.edges.clear()
        self.outline.clear()

    def redraw(self) -> None:
        for line, parts in self._lines:
            # One broken line is drawn far faster than a collection of many.
            segments = np.concatenate([np.zeros((0, 2, 2)), *parts.values()])
            line.set_data(*np.pad(segments, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2).T)

    def _segments(self, mesh: LocalMesh) -> tuple[Array, Array]:
        """The sides of the owned cells that show, and their segments in the view."""
        geometry, cells = mesh.geometry, np.arange(mesh.owned)
        if self.plane is not None:
            heights = mesh.centroid @ self.plane.normal - self._level
            cells = cells[np.abs(heights[cells]) <= mesh.diameter[cells]]
        sides = geometry.sides_of(cells)
        corners, sides = geometry.tile_corners[geometry.tiles_of(sides)], np.repeat(sides, geometry.tile_counts[sides])
        if self.plane is not None:
            above = (corners * self.plane.normal).sum(axis=2) + heights[mesh.side_cell[sides], None]
            tiles, corners = _cut(corners, above)
            sides = sides[tiles]
        return sides, (corners + mesh.centroid[mesh.side_cell[sides], None]) @ self._directions.T

    def cover(self, mesh: LocalMesh) -> Cover:
        sides, segments = self._segments(mesh)
        owners, beside = mesh.side_cell[sides], mesh.cells["neighbour"].values[sides]
        rows = mesh.rows[owners]
        self.outline[mesh.first] = segments[mesh.on_outline[sides] | (self._regions[beside] > self._regions[rows])]
        self.edges[mesh.first] = segments[(beside > rows) & self.outlined]
        cells, pixels, centres = enclosed(segments, owners, self.extent, self.shape)
        return Cover(pixels, cells, self._origin + centres @ self._directions)

    def decorate(self, axes: Any, edges: tuple[str, float]) -> None:
        from matplotlib.lines import Line2D

        for parts, (colour, alpha), width in ((self.edges, edges, 0.4), (self.outline, ("0.15", 1.0), 0.7)):
            line = Line2D([], [], solid_capstyle="butt", color=colour, alpha=alpha, linewidth=width)
            self._lines.append((axes.add_artist(line), parts))
        self.redraw()
        across, up = map(_label, self._directions)
        axes.set_xlabel(across, labelpad=2)
        axes.set_ylabel(up, labelpad=4 + 5 * (len(up) == 1), rotation=0 if len(up) == 1 else 90, va="center_baseline")


def _cut(corners: Array, heights: Array) -> tuple[Array, Array]:
    """Of polygons (n, corners, 3) whose corners have these heights: those that cross zero, and where (m, 2, 3)."""
    polygon, first = np.nonzero((heights > 0) != np.roll(heights > 0, -1, axis=1))
    a, b = (polygon, first), (polygon, (first + 1) % corners.shape[1])
    points = corners[a] + (corners[b] - corners[a]) * (heights[a] / (heights[a] - heights[b]))[:, None]
    return polygon[::2], points.reshape(-1, 2, 3)


def _label(direction: Array) -> str:
    terms = [(share, axis) for share, axis in zip(direction, COORDINATES, strict=False) if abs(share) > 1e-9]
    if len(terms) == 1:
        return terms[0][1]
    return " + ".join(f"{share:.2f} {axis}" for share, axis in terms).replace("+ -", "− ").replace("-", "−")
