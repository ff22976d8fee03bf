"""A change of the mesh, as the controller applies it."""

import numpy as np

from lymph_mpi.assembly.points import PointValues
from lymph_mpi.parallel.tables import Table
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.refinement.change import MeshChange
from lymph_mpi.space.field import Field
from lymph_mpi.stepping.state import State
from lymph_mpi.stepping.transfers import Transfer


class MeshTransfer(Transfer):
    def __init__(self, old: Discretisation, change: MeshChange) -> None:
        self._change = change
        degrees = change.table({"degree": old.space.degrees[: old.mesh.owned]})["degree"]
        new = old.on(change.mesh, change.degrees, change.basis)
        super().__init__(old, new, change.is_new | (degrees != change.degrees))
        self.reshaped = change.is_new

    def cells(self, table: Table) -> Table:
        return self._change.table(table)

    def field(self, field: Field) -> Field:
        return self._change.field(field).transferred(self.space(field.space))

    def polynomial(self, field: Field) -> Field:
        return self._change.field(field)

    def point_values(self, values: PointValues) -> PointValues:
        """Only cells that get other points go through their polynomial."""
        points, rows = self.new.points, self.cells({"states": values.by_cell})["states"]
        is_same = ~self.changed & (rows.counts == points.counts[points.position_of])
        found = PointValues.of(points, self.field(values.field), values.bounds(), np.flatnonzero(~is_same))
        same = np.flatnonzero(is_same)
        found.values[:, points.points_of(same)] = rows[same].values.T
        return found


class Reversal(Transfer):
    """Back to the solution of a steady run on its last mesh. Such a run has nothing else to carry."""

    def __init__(self, old: Discretisation, solved: State) -> None:
        super().__init__(old, solved.discretisation, np.ones(solved.discretisation.mesh.owned, dtype=bool))
        self._solved = solved

    def state(self, state: State) -> State:
        return self._solved

    def cells(self, table: Table) -> Table:
        raise NotImplementedError

    def field(self, field: Field) -> Field:
        raise NotImplementedError

    def point_values(self, values: PointValues) -> PointValues:
        raise NotImplementedError
