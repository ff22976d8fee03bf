"""Read fields again and again at a few points, which are the same on all ranks."""

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.mesh.distributed.locate import locate
from lymph_mpi.mesh.distributed.outline import outline_error
from lymph_mpi.space.field import Field
from lymph_mpi.space.points import Points
from lymph_mpi.space.space import Space


class Located:
    """Points (n, dimension), in the cells that have a field. `cells` are those of this rank's points.

    Making one is collective, and so is `values`.
    """

    def __init__(self, field: Field, points: Array) -> None:
        mesh = field.space.mesh
        cells = locate(mesh, points, field.space.sizes > 0, outline_error(mesh))
        self._mine, self._lost = cells >= 0, mesh.comm.max(cells) < 0
        self.cells = cells[self._mine]
        self._relative = points[self._mine] - mesh.centroid[self.cells]
        self._points = Points(mesh, self.cells, points[self._mine], keep=True)

    def own(self, field: Field) -> Array:
        """(this rank's points, components)."""
        return field.at(self._points)

    def spread(self, own: Array) -> Array:
        """(n, components): zero at the points of other ranks, and NaN where no cell has the field."""
        values = np.zeros((len(self._mine), own.shape[1]))
        values[self._mine], values[self._lost] = own, np.nan
        return values

    def values(self, field: Field) -> Array:
        """(n, components) of that field at a later step."""
        return field.space.comm.sum(self.spread(self.own(field)))

    def basis(self, space: Space, rows: Array, degree: int) -> Array:
        """(rows, modes), at some of this rank's points."""
        return space.basis.values(self.cells[rows], self._relative[rows].T[..., None], degree)[:, 0]

    def rows(self, space: Space) -> tuple[Array, Array]:
        """For a space of one field: the basis (points, modes), and the coefficients (points, modes, components)."""
        (rank,), degrees = space.ranks.values(), space.degrees[self.cells]
        modes, components = space.basis.modes(int(degrees.max(initial=1))), space.mesh.dimension**rank
        entries, places = np.zeros((len(degrees), modes)), np.zeros((len(degrees), modes, components), dtype=np.int64)
        for degree, rows in groups(degrees):
            count = space.basis.modes(degree)
            entries[rows, :count] = self.basis(space, rows, degree)
            within = np.arange(count * components).reshape(count, components)
            places[rows, :count] = space.offsets[self.cells[rows], None, None] + within
        return entries, places
