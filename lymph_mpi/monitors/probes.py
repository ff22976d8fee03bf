"""The fields at the case's probes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.distributed.locate import locate
from lymph_mpi.mesh.distributed.outline import outline_error
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.space.field import Field
from lymph_mpi.space.located import Located
from lymph_mpi.stepping.roles import Persistent
from lymph_mpi.stepping.state import VELOCITY, State
from lymph_mpi.stepping.transfers import Transfer

FurtherFields = Callable[[State, Array], Mapping[str, Field]]  # those that need be right only where a mask holds


class _Rows:
    """The unknowns at the probes, as sparse rows on the coefficients and on the states' values."""

    def __init__(self, discretisation: Discretisation, located: Mapping[str, Located]) -> None:
        space, self.solution = discretisation.space, {}
        for name, (alone, index) in space.parts.items():
            entries, places = located[name].rows(alone)
            self.solution[name] = entries, np.arange(space.size)[index][places]
        self.states: tuple[Array, Array] | None = None
        if discretisation.local_space.ranks:
            self.states = self._of_states(discretisation, next(iter(located.values())))

    @staticmethod
    def _of_states(discretisation: Discretisation, located: Located) -> tuple[Array, Array]:
        """A polynomial's value is a weighted sum of the values that it is the projection of."""
        points, space, cells = discretisation.points, discretisation.space, located.cells
        counts = points.counts[points.position_of[cells]]
        entries, places = (
            np.zeros((len(cells), counts.max(initial=0))),
            np.zeros((len(cells), counts.max(initial=0)), int),
        )
        for _, rows in groups(counts << 8 | space.degrees[cells]):
            degree, own = int(space.degrees[cells[rows[0]]]), points.points_of(cells[rows])
            relative = (
                points.position(own).reshape(-1, len(rows), counts[rows[0]])
                - space.mesh.centroid[cells[rows]].T[..., None]
            )
            table = space.basis.values(cells[rows], relative, degree, points.weights[own].reshape(len(rows), -1))
            entries[rows, : table.shape[1]] = (table @ located.basis(space, rows, degree)[..., None])[..., 0]
            places[rows, : table.shape[1]] = own.reshape(len(rows), -1)
        return entries, places


class Probes(Persistent):
    """Each field is read in a cell that has it, so a probe on an interface gives the fields of both media."""

    def __init__(self, mesh: LocalMesh, points: Array) -> None:
        self.points = points
        self._located: dict[str, Located] = {}
        self._rows: _Rows | None = None
        if len(points) and (lost := mesh.comm.max(locate(mesh, points, None, outline_error(mesh))) < 0).any():
            box = mesh.catalogue.description["box"]
            raise InputError(
                f"output.probes: {points[lost][0].tolist()} is outside the mesh, whose box is {box}. Move it."
            )

    def follow(self, transfer: Transfer) -> None:
        self._rows = None
        if transfer.new.mesh is not transfer.old.mesh:
            self._located = {}

    def _locate(self, state: State, further: FurtherFields) -> None:
        self._needed = np.zeros(state.discretisation.mesh.count, dtype=bool)
        by_media: dict[Any, Located] = {}
        for name, field in (state.named() | dict(further(state, self._needed))).items():
            media = tuple(map(bool, field.space.media))
            self._located[name] = by_media[media] = by_media.get(media) or Located(field, self.points)
        for located in by_media.values():
            self._needed[located.cells] = True

    def own_values(self, state: State, further: FurtherFields) -> dict[str, Array]:
        """(probes,), with an axis more for each rank of the field. Ranks' values add up to the whole. Collective."""
        if not len(self.points):
            return {}
        if not self._located:
            self._locate(state, further)
        rows = self._rows = self._rows or _Rows(state.discretisation, self._located)
        ranks, found = dict(state.solution.space.ranks), {}
        for suffix, field in {"": state.solution, **state.levels}.items():
            for name, (entries, places) in rows.solution.items() if suffix in ("", VELOCITY) else ():
                found[name + suffix] = (entries[..., None] * field.coefficients[places]).sum(axis=1)
                ranks[name + suffix] = ranks[name]
        if state.states and rows.states:
            values = (state.states.values[:, rows.states[1]] * rows.states[0]).sum(axis=2)
            found |= zip(state.states.space.ranks, values[..., None], strict=True)
        for name, field in further(state, self._needed).items():
            found[name], ranks[name] = self._located[name].own(field), max(field.space.ranks.values())
        shapes = {name: [state.discretisation.mesh.dimension] * ranks.get(name, 0) for name in found}
        return {name: self._located[name].spread(own).reshape(-1, *shapes[name]) for name, own in found.items()}
