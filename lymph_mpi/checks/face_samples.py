"""The solution on both sides of a few points between each two neighbours. That is cheap enough to look at often."""

from collections.abc import Callable

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.checks.places import name_of
from lymph_mpi.kernels.face_batches import FaceBatch
from lymph_mpi.kernels.instant import Instant
from lymph_mpi.mesh.distributed.locate import touching_cells
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import by_mode


def near_sources(discretisation: Discretisation) -> Array:
    """(cells,): those that touch a point source, and their neighbours. Collective."""
    mesh, sources = discretisation.mesh, discretisation.problem.point_sources
    near = np.zeros(mesh.count, dtype=bool)
    if not sources:
        return near
    for source in sources:
        cells = touching_cells(mesh, source.at, np.ones(mesh.count, dtype=bool))
        near[cells[source.radius < mesh.diameter[cells]]] = True
    near, pairs = mesh.with_ghosts({"near": near[: mesh.owned]})["near"], mesh.pairs[0]
    near[pairs[near[pairs].any(axis=1)]] = True
    return mesh.with_ghosts({"near": near[: mesh.owned]})["near"]


class FaceSamples:
    """Between cells of one medium. No mesh resolves a point source, so the cells around one are left out.

    All methods are collective, and so is making one.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, mesh = discretisation, discretisation.mesh
        geometry, (pairs, pair), first = mesh.geometry, mesh.pairs, mesh.face_sides[:, 0]
        faces, areas = mesh.largest_faces()
        media = discretisation.space.medium[pairs]
        faces = faces[(media[:, 0] == media[:, 1]) & ~near_sources(discretisation)[pairs].any(axis=1)]
        # One point near a corner and one in the middle, since symmetry can hide a jump at either.
        points = geometry.tile_rule(geometry.tile_corners[geometry.tile_offsets[first[faces]]], 3)[0]
        points = points[:, :, [0, points.shape[2] // 2]]
        own_share = (mesh.face_cells[faces] < mesh.owned).mean(axis=1)
        weights = np.repeat((areas[pair[faces]] * own_share / 2)[:, None], 2, axis=1)
        self._kept: dict[str, list[Array]] = {}
        self.batches = list(discretisation.assembler.batcher.faces(faces, 0, blocks=True, given=(points, weights)))

    def values(self, field: Field) -> list[Array]:
        """For each batch (items, points, components of the plus and then of the minus side)."""
        whole = field.with_ghosts()
        return [
            np.concatenate([s.table @ s.coefficients(whole) for s in batch.sides], axis=2) for batch in self.batches
        ]

    def largest(self, values: list[Array]) -> tuple[float, str]:
        """Of this rank's values (items, points) for each batch, with its place."""
        if not values:
            return 0.0, ""
        k = int(np.argmax([own.max() for own in values]))
        item, point = np.unravel_index(values[k].argmax(), values[k].shape)
        return float(values[k][item, point]), name_of(self.batches[k].plus.position[:, item, point])

    def closing_rates(self, at: Instant) -> list[Array]:
        """For each batch (items, points, fields): about how fast a face closes a jump of a scalar field."""
        return self._up_to_date("closing rates", self._closing_rates, at)

    def penalties(self, at: Instant) -> list[Array]:
        """For each batch (items, points, components, components): the stiffness's terms in the `values`."""
        return self._up_to_date("penalties", self._penalties, at)

    def _up_to_date(self, name: str, compute: Callable[[Instant], list[Array]], at: Instant) -> list[Array]:
        """Computed once, unless the coefficients change."""
        if name not in self._kept or self._discretisation.traits.dependence:
            self._kept[name] = compute(at)
        return self._kept[name]

    def _closing_rates(self, at: Instant) -> list[Array]:
        discretisation, mesh = self._discretisation, self._discretisation.mesh
        space, count = discretisation.space, len(discretisation.space.ranks)
        masses = discretisation.assembler.matrix(discretisation.forms["mass"], at=at).diagonal()
        own = by_mode(Field(space, masses))[space.offsets[: mesh.owned] // count] * mesh.diameter[: mesh.owned, None]
        stores, rates = mesh.with_ghosts({"stores": own})["stores"], []
        for batch, terms in zip(self.batches, self.penalties(at), strict=True):
            ties = np.abs(np.einsum("...ii->...i", terms))
            least = np.minimum(stores[batch.plus.cells], stores[batch.minus.cells])[:, None]
            rates.append(np.nan_to_num((ties[..., :count] + ties[..., count:]) / least))
        return rates

    def _penalties(self, at: Instant) -> list[Array]:
        with self._discretisation.assembler.visiting(at):
            return [self._terms_in_values(batch) for batch in self.batches]

    def _terms_in_values(self, batch: FaceBatch) -> Array:
        form, space = self._discretisation.forms["stiffness"], self._discretisation.space
        terms, jets = form.coefficients("interior", batch, space, 2) if form.interior else (None, 1)
        count = 2 * int(space.components[batch.plus.cells[0]])
        return np.zeros((1, 1, count, count)) if terms is None else terms[::jets, ::jets].transpose(2, 3, 0, 1).copy()
