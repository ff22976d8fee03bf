"""A change of the mesh as one transfer: joins, splits, new degrees and a new partition, one after another."""

from typing import Protocol

import numpy as np

from lymph_mpi.adaptivity.rebalancing import rebalanced
from lymph_mpi.arrays import Array
from lymph_mpi.legendre import mode_count
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.distributed.partition import cell_costs
from lymph_mpi.mesh.refinement import forest
from lymph_mpi.parallel.tables import Fetch, Table
from lymph_mpi.space.basis import Basis
from lymph_mpi.space.field import Field
from lymph_mpi.space.remeshing import Remeshing
from lymph_mpi.space.space import Space


class _Stage(Protocol):
    basis: Basis

    def largest(self, values: Array) -> Array:
        """For each new owned cell, the largest value of the old ones that it overlaps."""

    def rows(self, cells: Table) -> Table:
        """For each new owned cell, the row of the first old one that it overlaps."""

    def space(self, old: Space, degrees: Array | None = None) -> Space: ...

    def __call__(self, field: Field, space: Space) -> Field: ...


class _Migration:
    """The same cells, on another partition."""

    def __init__(self, old: Basis, mesh: LocalMesh, move: Fetch) -> None:
        self.basis, self._move = old.moved(mesh), move

    def largest(self, values: Array) -> Array:
        return self._move({"values": values})["values"]

    def rows(self, cells: Table) -> Table:
        return self._move(cells)

    def space(self, old: Space, degrees: Array | None = None) -> Space:
        mesh = self.basis.mesh
        cells = mesh.with_ghosts(self._move({"degree": old.degrees, "medium": old.medium}))
        with mesh.comm.together():
            return Space(mesh, cells["degree"], old.media, cells["medium"], self.basis)

    def __call__(self, field: Field, space: Space) -> Field:
        return Field(space, self._move({"values": field.by_cell})["values"].values)


class MeshChange:
    """It starts as no change at all, and grows stage by stage. All methods are collective.

    `degrees` (owned cells,) are those wanted in the end. The stages lose nothing of a field, except in a join.
    """

    def __init__(self, space: Space) -> None:
        self.basis = space.basis
        self.degrees = space.degrees[: space.mesh.owned]
        self.is_new = np.zeros(space.mesh.owned, dtype=bool)
        self.cells_moved = 0
        self._old = space
        self._stages: list[tuple[_Stage, Array | None]] = []  # each with the least degrees of its new cells

    @property
    def mesh(self) -> LocalMesh:
        return self.basis.mesh

    def add(self, stage: _Stage, least: Array | None = None) -> None:
        self._stages.append((stage, least))
        self.basis = stage.basis
        self.degrees = stage.largest(self.degrees)
        self.is_new = stage.largest(self.is_new)
        if isinstance(stage, Remeshing):
            self.is_new[stage.lineage.new[~stage.lineage.same]] = True

    def migration(self, mesh: LocalMesh, move: Fetch) -> _Stage:
        old = self.mesh.cuts
        staying = np.minimum(old[1:], mesh.cuts[1:]) - np.maximum(old[:-1], mesh.cuts[:-1])
        self.cells_moved += int(old[-1] - np.maximum(staying, 0).sum())
        return _Migration(self.basis, mesh, move)

    def split(self, cuts: Array, metric: Array) -> None:
        if self.mesh.comm.any(cuts.any()):
            self.add(Remeshing(self.basis, forest.split(self.mesh, cuts, metric)))

    def rebalance(self, components: int, limit: float) -> None:
        found = rebalanced(self.mesh, components * mode_count(self.degrees, self.mesh.dimension), limit)
        if found:
            self.add(self.migration(*found))

    def saving(self) -> float:
        """The share by which the cost of a step falls."""
        before, after = (
            cell_costs(self.basis.modes(degrees)).sum()
            for degrees in (self._old.degrees[: self._old.mesh.owned], self.degrees)
        )
        totals = self.mesh.comm.sum(np.array([before, after], dtype=float))
        return float(1 - totals[1] / totals[0])

    def field(self, field: Field) -> Field:
        """On the new mesh, with degrees that are high enough to hold what is left of it."""
        for stage, least in self._stages:
            field = carried(field, stage, least)
        return field

    def table(self, cells: Table) -> Table:
        """A part has its parent's row, and a parent that of its first part."""
        for stage, _ in self._stages:
            cells = stage.rows(cells)
        return cells


def carried(field: Field, stage: _Stage, least: Array | None = None) -> Field:
    space = field.space
    degrees = None if least is None else np.maximum(stage.largest(space.degrees[: space.mesh.owned]), least)
    return stage(field, stage.space(space, degrees))
