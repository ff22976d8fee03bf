"""Cells as closed surfaces of polygons: their sizes and how they meet."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups, offsets_of, ranges
from lymph_mpi.mesh.polygon.stitching import WIDEST_CRACK
from lymph_mpi.mesh.polyhedron.loops import Loops, joined
from lymph_mpi.mesh.polyhedron.searching import overlapping
from lymph_mpi.mesh.polyhedron.vectors import dot, pick, sums
from lymph_mpi.mesh.whole import Mesh, twins_by_key
from lymph_mpi.parallel.tables import Ragged

_FEW_CORNERS = 100  # beyond, finding the convex hull costs less than comparing all corners


@dataclass(frozen=True, eq=False)
class Shells:
    """Polyhedra laid out as in `Mesh`, but not yet known to be valid. Each measure is computed on first use."""

    offsets: Array
    sides: Loops

    @classmethod
    def of(cls, mesh: Mesh) -> "Shells":
        assert mesh.loops is not None
        shells = cls(mesh.offsets, Loops(mesh.points, mesh.loops, mesh.vertices))
        vars(shells)["twins"] = mesh.twins  # already known
        return shells

    @classmethod
    def gathered(cls, owners: Array, sides: Loops) -> "Shells":
        """From sides in any order, with the cell of each."""
        return cls(offsets_of(np.bincount(owners)), sides[np.argsort(owners, kind="stable")])

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, cells: Array) -> "Shells":
        return Shells(offsets_of(self.counts[cells]), self.sides[self.sides_of(cells)])

    def sides_of(self, cells: Array) -> Array:
        return ranges(self.offsets[cells], self.counts[cells])

    @property
    def points(self) -> Array:
        return self.sides.points

    @cached_property
    def counts(self) -> Array:
        return np.diff(self.offsets)

    @cached_property
    def cell(self) -> Array:
        """(sides,) the cell of each side."""
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def twins(self) -> Array:
        """(sides,) another side with the same points, or -1."""
        return twins_by_key(self.sides.keys)

    @cached_property
    def open_sides(self) -> Array:
        """The sides with no twin."""
        return np.flatnonzero(self.twins < 0)

    @cached_property
    def outline(self) -> Loops:
        return self.sides[self.open_sides]

    @cached_property
    def near_pairs(self) -> tuple[Array, Array]:
        """Both orders of the pairs in the outline that are of two cells, and perhaps no more than a crack apart."""
        cells = self.cell[self.open_sides]
        around = self.outline.boxes(WIDEST_CRACK * self.widths[cells])
        i, j = overlapping(around, around)
        return i[cells[i] != cells[j]], j[cells[i] != cells[j]]

    @cached_property
    def cones(self) -> Array:
        """(sides,) the signed volume between each side and the middle of its cell."""
        middles = self.sides.middles - pick(self.sides.first, self.offsets[self.cell])
        middles -= pick(sums(middles, self.offsets) / self.counts[:, None], self.cell)
        return dot(middles, self.sides.area_vectors) / 3

    @cached_property
    def volumes(self) -> Array:
        return sums(self.cones, self.offsets)

    @cached_property
    def surfaces(self) -> Array:
        return sums(self.sides.areas, self.offsets)

    @cached_property
    def widths(self) -> Array:
        """(cells,) the side of a cube, and three times the thickness of a plate. Sides may face either way."""
        return 6 * sums(np.abs(self.cones), self.offsets) / np.maximum(self.surfaces, 1e-300)

    def flipped(self, flip: Array) -> "Shells":
        """With the sides turned round where `flip` (sides,) holds."""
        if not flip.any():
            return self
        shells = Shells(self.offsets, self.sides.flipped(flip))
        vars(shells).update(twins=self.twins, widths=self.widths, cones=np.where(flip, -self.cones, self.cones))
        return shells

    def replaced(self, gone: Array, parents: Array, pieces: Loops) -> tuple["Shells", Array]:
        """Without the sides `gone`, and with pieces in the cells of their parent sides. Also each side's origin."""
        origin = np.concatenate([np.delete(np.arange(len(self.sides)), gone), parents])
        kept = self.sides[origin[: len(origin) - len(parents)]]
        sides = joined(pieces.points, [kept, pieces])
        order = np.argsort(origin, kind="stable")
        return Shells(offsets_of(np.bincount(self.cell[origin], minlength=len(self))), sides[order]), origin[order]

    def own_points(self, more: Ragged | None = None) -> tuple[Ragged, Array]:
        """Each cell's distinct points, and the place among them of each vertex, then of each point in `more`."""
        cells, points = np.repeat(self.cell, self.sides.sizes), self.sides.vertices
        if more is not None:
            cells = np.append(cells, np.repeat(np.arange(len(self)), more.counts))
            points = np.append(points, more.values)
        keys, place = np.unique(cells * len(self.points) + points, return_inverse=True)
        own = Ragged(np.bincount(keys // len(self.points), minlength=len(self)), keys % len(self.points))
        return own, (place - own.offsets[cells]).astype(np.int32)

    def alike(self, corners: Ragged, cells: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Batches of cells, with their sides (cells, n) and those of their `corners` (cells, m) that span them."""
        for key, members in groups(self.counts[cells] << 32 | corners.counts[cells]):
            faces, count = key >> 32, key & 0xFFFFFFFF
            for batch in chunks(cells[members], 1 if count > _FEW_CORNERS else 100_000 // (count * max(count, faces))):
                points = corners.values[corners.offsets[batch, None] + np.arange(count)]
                if count > _FEW_CORNERS:
                    from scipy.spatial import ConvexHull

                    points = points[:, ConvexHull(self.points[points[0]] - self.points[points[0, 0]]).vertices]
                yield batch, self.offsets[batch, None] + np.arange(faces), points

    def heights(self, sides: Array, points: Array) -> Array:
        """(cells, m, n): how far each of the points (cells, m) lies in front of each of the sides (cells, n)."""
        origin, normals = self.points[points[:, :1]], self.sides.normals[sides]
        own = dot(self.sides.first[sides] - origin, normals)
        return (self.points[points] - origin) @ normals.transpose(0, 2, 1) - own[:, None]
