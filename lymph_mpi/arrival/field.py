"""Arrival times and durations as fields, with values in only a part of the cells that a front is crossing."""

from dataclasses import dataclass

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.legendre import mode_count
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.parallel.tables import Table
from lymph_mpi.space.basis import Basis
from lymph_mpi.space.field import Field
from lymph_mpi.space.points import Points
from lymph_mpi.space.space import Space


@dataclass(frozen=True, eq=False, repr=False)
class ArrivalField(Field):
    """Its own coefficients are NaN until the front has crossed all of a cell, so sums and integrals cannot mislead.

    In a cell that is crossed in part, `front` holds where `margin` is positive. `span` is the start and the present.
    """

    front: Field
    margin: Field
    span: tuple[float, float]

    @classmethod
    def of(
        cls, mesh: LocalMesh, basis: Basis, name: str, degree: int, table: Table, span: tuple[float, float]
    ) -> "ArrivalField":
        """From the ragged columns NAME, NAME.front and NAME.margin of the owned cells."""
        degrees, crossing = np.full(mesh.count, degree), np.zeros(mesh.count, dtype=np.int64)
        crossing[: mesh.owned] = table[f"{name}.front"].counts == mode_count(degree, mesh.dimension)
        some = Space(mesh, degrees, [{}, {name: 0}], crossing, basis)
        front, margin = (Field(some, table[f"{name}.{part}"].values) for part in ("front", "margin"))
        return cls(Space(mesh, degrees, [{name: 0}], None, basis), table[name].values, front, margin, span)

    def at(self, points: Points) -> Array:
        values, (start, now) = super().at(points), self.span
        front = points.values(self.front.space, self.front.coefficients)
        passed = (points.values(self.margin.space, self.margin.coefficients) > 0) & (front <= now + 1e-9 * abs(now))
        return np.clip(np.where(passed, front, values), start, now)

    def gathered(self) -> "ArrivalField":
        whole = super().gathered()
        if whole is self:
            return self
        return self.on_the_mesh_of(whole)

    def on_the_mesh_of(self, other: Field) -> "ArrivalField":
        """Collective."""
        mesh, basis = other.space.mesh, other.space.basis
        whole, front, margin = (part.moved_to(mesh, basis) for part in (self, self.front, self.margin))
        return ArrivalField(whole.space, whole.coefficients, front, margin, self.span)


@dataclass(frozen=True, eq=False, repr=False)
class DurationField(Field):
    """The time from the `first` passage to the `last`. It has values where both have."""

    first: ArrivalField
    last: ArrivalField

    @classmethod
    def between(cls, name: str, first: ArrivalField, last: ArrivalField) -> "DurationField":
        return cls(first.space.with_fields([{name: 0}]), last.coefficients - first.coefficients, first, last)

    def at(self, points: Points) -> Array:
        return np.maximum(self.last.at(points) - self.first.at(points), 0)

    def gathered(self) -> "DurationField":
        whole = super().gathered()
        if whole is self:
            return self
        return DurationField(
            whole.space, whole.coefficients, *(t.on_the_mesh_of(whole) for t in (self.first, self.last))
        )
