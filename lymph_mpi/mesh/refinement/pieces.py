"""The shape of a cell apart from its neighbours: a set of pieces, each enclosed by convex walls.

Walls are a table. Besides `corners` and `normal`, each has a `face`: the name of the surface that it lies in, with the
opposite sign on the other side. Only walls with opposite names can meet, so cracks stay open and nothing is searched
for in space. A wall passes on to its parts whether it is `outer`, its `boundary` code, the `anchor` at which conditions
were chosen for it, and the `shift` of a periodic side.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lymph_mpi.arrays import Array, chunks, offsets_of, ranges
from lymph_mpi.mesh.refinement import facets
from lymph_mpi.mesh.refinement.columns import WALL, matches, names_from, nested, owners, unnested
from lymph_mpi.mesh.refinement.facets import dot, length
from lymph_mpi.parallel.tables import Ragged, Table, join, take

_FEW_CORNERS = 100  # beyond, finding the convex hull costs less than comparing all corners


@dataclass(frozen=True, eq=False)
class Pieces:
    """Walls are sorted by their column `piece`, and pieces by their cell. Every cell has a piece."""

    walls: Table
    cell: Array  # (pieces,)

    @classmethod
    def of(cls, cells: Table) -> "Pieces":
        walls, counts = unnested(WALL, cells)
        piece_counts = walls["piece"][offsets_of(counts)[1:] - 1].astype(np.int64) + 1
        piece = walls["piece"] + np.repeat(offsets_of(piece_counts)[:-1], counts)
        return cls(walls | {"piece": piece}, owners(piece_counts))

    @classmethod
    def gathered(cls, walls: Table, cell: Array) -> tuple["Pieces", Array]:
        """From walls and pieces in any order. Also the old number of each piece; those without walls are gone."""
        used = np.unique(walls["piece"])
        used = used[np.argsort(cell[used], kind="stable")]
        number = np.empty(len(cell), dtype=np.int64)
        number[used] = np.arange(len(used))
        piece = number[walls["piece"]]
        return cls(take(walls | {"piece": piece}, np.argsort(piece, kind="stable")), cell[used]), used

    def columns(self) -> Table:
        """As a table of cells holds them."""
        local = self.walls["piece"] - offsets_of(self.piece_counts)[self.wall_cell]
        return nested(WALL, self.walls | {"piece": local.astype(np.int32)}, self.wall_counts)

    def of_cells(self, cells: Array) -> "Pieces":
        """Those of some ascending cells, which are numbered anew."""
        walls = take(self.walls, ranges(offsets_of(self.wall_counts)[cells], self.wall_counts[cells]))
        return Pieces.gathered(walls, np.searchsorted(cells, self.cell))[0]

    def replaced(self, cells: Array, new: "Pieces") -> "Pieces":
        """With some ascending cells made of other pieces."""
        kept = take(self.walls, np.flatnonzero(~np.isin(self.wall_cell, cells)))
        added = new.walls | {"piece": new.walls["piece"] + len(self.cell)}
        return Pieces.gathered(join([kept, added]), np.append(self.cell, cells[new.cell]))[0]

    def apart(self) -> "Pieces":
        """With each piece as a cell."""
        return Pieces(self.walls, np.arange(len(self.cell)))

    @property
    def corners(self) -> Ragged:
        return self.walls["corners"]

    @property
    def dimension(self) -> int:
        return self.corners.values.shape[1]

    @cached_property
    def piece_counts(self) -> Array:
        return np.bincount(self.cell)

    @cached_property
    def wall_cell(self) -> Array:
        return self.cell[self.walls["piece"]]

    @cached_property
    def wall_counts(self) -> Array:
        return np.bincount(self.wall_cell)

    @cached_property
    def cell_corners(self) -> Ragged:
        """The corners of all walls of each cell, with repeats."""
        return Ragged(np.diff(self.corners.offsets[offsets_of(self.wall_counts)]), self.corners.values)

    @cached_property
    def area_vectors(self) -> Array:
        return facets.area_vectors(self.corners)

    @cached_property
    def areas(self) -> Array:
        return length(self.area_vectors)

    @cached_property
    def volumes(self) -> Array:
        """(pieces,)."""
        arms = facets.first_corners(self.corners) - facets.first_corners(self.cell_corners)[self.wall_cell]
        return np.bincount(self.walls["piece"], dot(arms, self.area_vectors)) / self.dimension

    @cached_property
    def points(self) -> tuple[Ragged, Array]:
        """The distinct corners of each cell, and the position among them of each corner of a wall."""
        every = self.cell_corners
        cell = owners(every.counts)
        order = np.lexsort((*every.values.T, cell))
        ordered = every.values[order]
        fresh = np.ones(len(order), dtype=bool)
        fresh[1:] = (ordered[1:] != ordered[:-1]).any(axis=1) | (cell[1:] != cell[:-1])
        distinct = Ragged(np.bincount(cell[fresh]), ordered[fresh])
        position = np.empty(len(order), dtype=np.int64)
        position[order] = np.cumsum(fresh) - 1 - distinct.offsets[cell]
        return distinct, position

    @cached_property
    def _extremes(self) -> Ragged:
        """Corners of each cell that span it."""
        points = self.points[0]
        kept = np.repeat(points.counts <= _FEW_CORNERS, points.counts)
        for cell in np.flatnonzero(points.counts > _FEW_CORNERS):
            from scipy.spatial import ConvexHull

            own = points.values[points.offsets[cell] : points.offsets[cell + 1]]
            kept[points.offsets[cell] + ConvexHull(own - own[0]).vertices] = True
        return Ragged(np.diff(offsets_of(kept)[points.offsets]), points.values[kept])

    @cached_property
    def reaches(self) -> tuple[Array, Array]:
        """(walls,) twice: how far its cell reaches behind each wall's plane, and in front of it."""
        extremes, origins = self._extremes, facets.first_corners(self.corners)
        behind, before = np.empty((2, len(origins)))
        for walls in chunks(np.arange(len(origins)), 1_000_000 // extremes.counts.max()):
            own = extremes[self.wall_cell[walls]]
            wall = np.repeat(walls, own.counts)
            heights = dot(own.values - origins[wall], self.walls["normal"][wall])
            behind[walls] = -np.minimum.reduceat(heights, own.offsets[:-1])
            before[walls] = np.maximum.reduceat(heights, own.offsets[:-1])
        return behind, before

    @cached_property
    def diameters(self) -> Array:
        extremes = self._extremes
        cell, farthest = owners(extremes.counts), np.empty(len(extremes.values))
        for points in chunks(np.arange(len(cell)), 1_000_000 // extremes.counts.max()):
            own = extremes[cell[points]]
            distances = length(own.values - np.repeat(extremes.values[points], own.counts, axis=0))
            farthest[points] = np.maximum.reduceat(distances, own.offsets[:-1])
        return np.maximum.reduceat(farthest, extremes.offsets[:-1])

    @cached_property
    def noise(self) -> Array:
        """(cells,): distances below this are round-off."""
        return 1e-12 * self.diameters + facets.round_off(facets.first_corners(self.cell_corners))

    @cached_property
    def flatness(self) -> Array:
        """(cells,): within this distance a point lies in a plane. Walls are only as flat as their file's digits."""
        wall = owners(self.corners.counts)
        heights = dot(self.corners.values - facets.first_corners(self.corners)[wall], self.walls["normal"][wall])
        return 4 * np.maximum.reduceat(np.abs(heights), self.cell_corners.offsets[:-1]) + 100 * self.noise

    def are_convex(self, exposed: Array | bool = True) -> Array:
        """(cells,), where `exposed` (walls,) marks their surfaces."""
        return np.bincount(self.wall_cell, exposed & (self.reaches[1] > self.flatness[self.wall_cell])) == 0

    def contacts(self) -> tuple[Array, Array, Array]:
        """The pairs of walls at which pieces of one cell meet, and the measure that they share."""
        face, inner = self.walls["face"], ~self.walls["shift"].any(axis=1)
        first = np.flatnonzero(inner & (face > 0))
        second = np.flatnonzero(inner & (face < 0))
        i, j = matches(*(names_from(self.wall_cell[walls], np.abs(face[walls])) for walls in (first, second)))
        first, second = first[i], second[j]
        rows, shared = facets.common(self.corners[first], self.corners[second], self.walls["normal"][second])
        return first[rows], second[rows], length(facets.area_vectors(shared))


def inner_walls(corners: Ragged, normals: Array, faces: Array, pieces: tuple[Array, Array]) -> Table:
    """Two new walls for each facet: for the piece behind it, and for the one before."""
    count = len(corners)
    twice = np.tile(np.arange(count), 2)
    sign = np.repeat([1, -1], count)
    return {
        "corners": facets.turned(corners[twice], sign < 0),
        "normal": normals[twice] * sign[:, None],
        "face": faces[twice] * sign,
        "piece": np.concatenate(pieces),
        "extent": np.zeros(2 * count),
        "outer": np.zeros(2 * count, dtype=bool),
        "boundary": np.full(2 * count, -1, dtype=np.int32),
        "anchor": np.zeros((2 * count, normals.shape[1])),
        "shift": np.zeros((2 * count, normals.shape[1])),
    }
