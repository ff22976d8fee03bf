"""The cells and faces that a measure is taken on."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.problem.entries import at_points
from lymph_mpi.space.space import Space


@dataclass(frozen=True, eq=False)
class Place:
    """The codes of its regions and boundaries, where None is all. With `on_faces`, `where` tests those."""

    name: str
    regions: tuple[int, ...] | None
    where: Coefficient | None
    on_faces: bool
    boundaries: tuple[int, ...] | None

    def cells(self, space: Space, media: Collection[int]) -> Array:
        """A mask (cells,), with the ghosts. `media` are those that have what is measured."""
        mesh = space.mesh
        chosen = np.isin(space.medium, list(media))
        if self.regions is not None:
            chosen &= np.isin(mesh.cells["region"], self.regions)
        if self.where is not None and not self.on_faces:
            tested = np.flatnonzero(chosen)
            chosen[tested] = at_points(self.where, mesh, tested, mesh.cell_anchors[tested]) != 0
        return chosen

    def faces(self, space: Space, cells: Array) -> tuple[Array, Array]:
        """Positions in the mesh's boundary sides and in its faces. Without `on_faces`, all that bound the cells."""
        mesh = space.mesh
        outer, inner = cells[mesh.side_cell[mesh.boundary_sides]], cells[mesh.face_cells]
        if not self.on_faces:
            return np.flatnonzero(outer), np.flatnonzero(inner[:, 0] != inner[:, 1])
        return self._named(space, mesh.boundary_sides, outer), self._named(
            space, mesh.face_sides[:, 0], inner.any(axis=1)
        )

    def _named(self, space: Space, sides: Array, allowed: Array) -> Array:
        mesh = space.mesh
        if self.boundaries is None:
            found = np.flatnonzero(allowed & (mesh.cells["neighbour"].values[sides] < 0))
        else:
            found = np.flatnonzero(allowed & np.isin(mesh.cells["boundary"].values[sides], self.boundaries))
        if self.where is None:
            return found
        sides = sides[found]
        return found[at_points(self.where, mesh, mesh.side_cell[sides], mesh.side_anchors(sides)) != 0]

    def require(self, space: Space, count: int) -> None:
        """Refuse a place of which no rank has anything. Collective."""
        if space.comm.any(count):
            return
        what, tested = ("face", "faces' midpoints") if self.on_faces else ("cell", "cells' centroids")
        advice = f"'where' is tested at the {tested}; widen it" if self.where else "Check its 'regions' and 'on'"
        advice += ', or add on = "all" to test boundary faces' if self.where and not self.on_faces else ""
        with space.comm.together():
            raise InputError(f"{self.name} chooses no {what} that has its fields. {advice}.")
