"""The ways from one discretisation to another, for everything that belongs to cells. All is collective."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.points import PointValues
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.parallel.tables import Fetch, Table
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.space.field import Field
from lymph_mpi.space.space import Space
from lymph_mpi.stepping.state import State, polynomial


class Transfer(ABC):
    """`changed` (new owned cells,) marks those whose polynomials are not what they were.

    `reshaped` marks those among them that a split or a join has made.
    """

    def __init__(self, old: Discretisation, new: Discretisation, changed: Array) -> None:
        self.old, self.new, self.changed = old, new, changed
        self.reshaped = np.zeros_like(changed)

    @abstractmethod
    def cells(self, table: Table) -> Table:
        """Of the owned cells. One that is reshaped has the row of an old one that it overlaps."""

    @abstractmethod
    def field(self, field: Field) -> Field:
        """One with the degrees and the media of the old discretisation."""

    @abstractmethod
    def point_values(self, values: PointValues) -> PointValues:
        """The states."""

    def polynomial(self, field: Field) -> Field:
        """One of any degrees, on the new cells. Only a transfer that reshapes cells is asked for it."""
        raise NotImplementedError

    def space(self, old: Space) -> Space:
        """With the same fields."""
        known = (space for space in (self.new.space, self.new.local_space) if space.media == old.media)
        return next(known, None) or self.new.space.with_fields(old.media)

    def state(self, state: State) -> State:
        return replace(
            state,
            discretisation=self.new,
            memory={},
            solution=self.field(state.solution),
            states=state.states and self.point_values(state.states),
            levels={suffix: self.field(level) for suffix, level in state.levels.items()},
            state_levels={suffix: self.field(polynomial(level)) for suffix, level in state.state_levels.items()},
        )


class DegreeChange(Transfer):
    def __init__(self, old: Discretisation, degrees: Array) -> None:
        super().__init__(old, old.with_degrees(degrees), degrees != old.space.degrees[: old.mesh.owned])

    def cells(self, table: Table) -> Table:
        return table

    def field(self, field: Field) -> Field:
        return field.transferred(self.space(field.space))

    def point_values(self, values: PointValues) -> PointValues:
        """Only cells that get other points go through their polynomial."""
        found = PointValues.of(self.new.points, self.field(values.field), values.bounds(), np.flatnonzero(self.changed))
        same = self.new.points.cells[~self.changed[self.new.points.cells]]
        new, old = found.points.points_of(same), values.points.points_of(same)
        for row, earlier in zip(found.values, values.values, strict=True):
            row[new] = earlier[old]
        return found


class Migration(Transfer):
    """To the same cells, shared out as in `mesh`. `move` takes them there."""

    def __init__(self, old: Discretisation, mesh: LocalMesh, move: Fetch) -> None:
        self._move = move
        degrees = move({"degree": old.space.degrees[: old.mesh.owned]})["degree"]
        super().__init__(old, old.on(mesh, degrees, old.space.basis.moved(mesh)), np.zeros(mesh.owned, dtype=bool))

    def cells(self, table: Table) -> Table:
        return self._move(table)

    def field(self, field: Field) -> Field:
        return Field(self.space(field.space), self._move({"field": field.by_cell})["field"].values)

    def point_values(self, values: PointValues) -> PointValues:
        rows = self._move({"states": values.by_cell})["states"].values
        return PointValues.from_cells(self.new.points, self.new.local_space, rows)
