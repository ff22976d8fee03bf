"""The outer faces of a solid mesh in parallel projection, by a depth buffer."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, chunks
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.views.plane import Plane
from lymph_mpi.views.view import Cover, View, enclosed

_FINE = 2  # samples across a pixel, which smooth the lines
_LAMP = np.array([-0.35, 0.62, 0.7])  # across, up and towards the viewer
DARKEST = 0.62  # the share of its colour that a face keeps where the lamp does not reach


def camera_for(box: Array, action: Sequence[float] = (0.5, 0.5)) -> tuple[float, float]:
    """From above, towards a long side; from the front right unless the `action`, in shares of the box, is far off."""
    azimuth = 32.0 if np.ptp(box[1]) > 1.2 * np.ptp(box[0]) else 58.0
    azimuth = 180 - azimuth if action[0] < 0.42 else azimuth
    behind = action[1] > 0.58 and np.ptp(box[1]) > 0.3 * np.ptp(box[0])
    return azimuth if behind else -azimuth, 26.0


class Surface(View):
    """It frames the `corners`, given in blocks (n, 3), and marks where `planes` cut the surface.

    `camera` is the azimuth from the x axis and the elevation, in degrees. `boundaries` holds each pixel's face code.
    """

    title = "surface"

    def __init__(
        self,
        description: dict[str, Any],
        regions: Array,
        corners: Iterable[Array],
        camera: Sequence[float],
        planes: Sequence[Plane],
    ) -> None:
        azimuth, elevation = np.radians(camera)
        towards = np.append(np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)]), np.sin(elevation))
        across = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
        self._frame, self._planes = np.array([across, np.cross(towards, across), towards]), planes
        box = np.array(description["box"], dtype=float)
        self._middle = box.mean(axis=1)
        ends = np.concatenate(
            [[(at := (some - self._middle) @ self._frame[:2].T).min(0), at.max(0)] for some in corners]
        )
        low, high = ends.min(axis=0), ends.max(axis=0)
        reach = np.maximum(high - low, (high - low).max() / 20) / 2 + 0.005 * (high - low).max()
        super().__init__(description, regions, (low + high)[:, None] / 2 + reach[:, None] * [-1, 1])

    def resize(self, rows: int, columns: int) -> None:
        super().resize(rows, columns)
        size = rows * columns * _FINE**2
        self._depth, self._rows = np.full(size, -np.inf), np.full(size, -1)
        self._normals, self.boundaries = np.zeros((size, 3), dtype=np.float32), np.full(rows * columns, -1)

    def cover(self, mesh: LocalMesh) -> Cover:
        geometry, fine = mesh.geometry, (self.shape[0] * _FINE, self.shape[1] * _FINE)
        sides = np.flatnonzero(mesh.on_outline[: mesh.side_offsets[mesh.owned]])
        sides = sides[geometry.side_normal[sides] @ self._frame[2] > 1e-9]
        shown = np.full(len(self._depth), -1)
        for some in chunks(sides, max(1, len(sides) // 4)):
            tiles, some = geometry.tiles_of(some), np.repeat(some, geometry.tile_counts[some])
            centres = mesh.centroid[mesh.side_cell[some]] - self._middle
            corners = (geometry.tile_corners[tiles] + centres[:, None]) @ self._frame.T
            segments = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2)[..., :2].reshape(-1, 2, 2)
            tile, sample, at = enclosed(segments, np.repeat(np.arange(len(tiles)), 4), self.extent, fine)
            normals = geometry.side_normal[some] @ self._frame.T
            slopes = normals[:, :2] / normals[:, 2:]
            depth = corners[tile, 0, 2] - ((at - corners[tile, 0, :2]) * slopes[tile]).sum(axis=1)
            depth = np.clip(depth, corners[..., 2].min(axis=1)[tile], corners[..., 2].max(axis=1)[tile])
            order = np.argsort(depth)  # of several for one sample, the last stays
            order = order[depth[order] >= self._depth[sample[order]]]
            tile, sample = tile[order], sample[order]
            self._depth[sample], self._normals[sample], shown[sample] = depth[order], normals[tile], some[tile]
        seen = np.flatnonzero(shown >= 0)
        self._rows[seen] = mesh.rows[mesh.side_cell[shown[seen]]]
        # A pixel takes its colour from its first sample.
        samples = np.arange(len(shown)).reshape(fine)[::_FINE, ::_FINE].ravel()
        pixels = np.flatnonzero(shown[samples] >= 0)
        sides = shown[samples[pixels]]
        self.boundaries[pixels] = mesh.cells["boundary"].values[sides]
        return Cover(pixels, mesh.side_cell[sides], self._points(samples[pixels]))

    def _points(self, samples: Array) -> Array:
        up, across = np.divmod(samples, self.shape[1] * _FINE)
        at = self.extent[:, 0] + (np.stack([across, up], axis=1) + 0.5) * self._pixel / _FINE
        return self._middle + np.column_stack([at, self._depth[samples]]) @ self._frame

    def light(self) -> Array:
        """Shading, the edges of cells and regions, the outline, and the traces of the planes."""
        fine = (self.shape[0] * _FINE, self.shape[1] * _FINE)
        rows, normals = self._rows.reshape(fine), self._normals.reshape(*fine, 3)
        solid = rows >= 0
        depth = np.where(solid, self._depth.reshape(fine), 0)
        lit = np.clip(normals @ _LAMP / 0.9, 0, 1)
        light = np.where(solid, DARKEST + (1 - DARKEST) * lit**0.7, 1)
        regions = np.where(solid, self._regions[rows], -1)
        above = np.zeros((*fine, len(self._planes)), dtype=bool)
        for own, plane in zip(np.moveaxis(above, -1, 0), self._planes, strict=True):
            own[solid] = self._points(np.flatnonzero(solid)) @ plane.normal > plane.offset + 1e-3 * self._pixel[0]
        dashes = np.add(*np.indices(fine) * np.array([1, 3])[:, None, None]) // (12 * _FINE) % 3 > 0
        ink = np.zeros(fine)
        for a, b in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
            steepest = 1 / np.maximum(np.minimum(normals[a][..., 2], normals[b][..., 2]), 0.05)
            hides = np.abs(depth[a] - depth[b]) > 2 * self._pixel.max() * steepest
            strong = hides | (regions[a] != regions[b])
            traced = (above[a] != above[b]).any(axis=-1)
            traced &= dashes[a] & ~strong
            edge = 0.5 * self.outlined * (rows[a] != rows[b])
            ink[a] = np.maximum(ink[a], np.where(strong | traced, 0.85, edge))
            ink[b] = np.maximum(ink[b], 0.85 * (traced | (solid[a] != solid[b])))
        return (light * (1 - ink)).reshape(self.shape[0], _FINE, self.shape[1], _FINE).mean(axis=(1, 3))

    def decorate(self, axes: Any, edges: tuple[str, float]) -> None:
        """Three arrows stand for the axes, in the corner where a flat view has its labels."""
        axes.set_axis_off()
        place = {"xycoords": "axes points", "textcoords": "axes points", "annotation_clip": False}
        origin = np.array([-22.0, -4.0])
        for axis, direction in zip(COORDINATES, self._frame[:2].T, strict=True):
            if (length := np.linalg.norm(direction)) > 0.05:
                style = {"arrowstyle": "-|>", "color": "0.2", "shrinkA": 0, "shrinkB": 0, "mutation_scale": 7}
                axes.annotate("", origin + 22 * direction, origin, arrowprops=style, **place)
                tip = origin + (22 + 5 / length) * direction
                axes.annotate(axis, tip, tip, ha="center", va="center", **place)
