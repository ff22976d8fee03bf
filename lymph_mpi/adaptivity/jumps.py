"""A measure of the error that is cheap enough for every step: the jumps at one place between each two neighbours."""

from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, chunks, offsets_of, ranges
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import by_mode
from lymph_mpi.space.space import Space

_PENALTY = 20.0  # times p² / diameter: about the usual one
_OFF_FACE = 0.3  # of a cell's extent over p²: times so much, the jump of the slope counts as in the indicator
_NEAR = 1e-4  # of that extent, for the difference that gives the slope


class FaceTraces:
    """The value and the normal slope of the basis up to a degree, on both sides of one place between each pair."""

    def __init__(self, space: Space, top: int) -> None:
        mesh, geometry, pairs = space.mesh, space.mesh.geometry, space.mesh.pairs[0]
        self.top = top
        space.basis.require(np.full(mesh.count, top))
        faces, self.areas = mesh.largest_faces()
        sides = mesh.face_sides[faces]
        self.extents = geometry.side_extent[sides]
        # Off the face's centre, where symmetry could hide a jump.
        place = geometry.tile_rule(geometry.tile_corners[geometry.tile_offsets[sides[:, 0]]], 2)[0][:, :, 0].T
        near = _NEAR * self.extents.min(axis=1, initial=np.inf)
        points = place.T[:, :, None] + (geometry.side_normal[sides[:, 0]].T * near)[:, :, None] * [-1, 1]
        modes = space.basis.modes(top)
        self.rows = np.empty((len(pairs), 2, 2, modes))  # by pair, value or slope, side and mode
        for side, cells in enumerate(pairs.T):
            own = points - side * mesh.neighbour_offset(faces).T[:, :, None]
            for some in chunks(np.arange(len(pairs)), 500_000 // modes**2):
                before, behind = (1 - 2 * side) * space.basis.values(cells[some], own[:, some], top).swapaxes(0, 1)
                self.rows[some, 0, side] = (before + behind) / 2
                self.rows[some, 1, side] = (behind - before) / (2 * near[some, None])


class Jumps:
    """For one set of degrees."""

    def __init__(self, space: Space, traces: FaceTraces) -> None:
        from scipy.sparse import csr_matrix

        mesh, pairs = space.mesh, space.mesh.pairs[0]
        modes = space.basis.modes(space.degrees)
        starts, cells = offsets_of(modes), np.repeat(pairs, 2, axis=0).ravel()
        entries = traces.rows.ravel()[ranges(np.arange(len(cells)) * traces.rows.shape[-1], modes[cells])]
        rows = entries, ranges(starts[cells], modes[cells]), offsets_of(modes[cells])[::2]
        self._jumps: Any = csr_matrix(rows, (2 * len(pairs), starts[-1]))
        off = _OFF_FACE * (traces.extents / space.degrees[pairs] ** 2).min(axis=1, initial=np.inf)
        by_row = np.column_stack([traces.areas, traces.areas * off**2]).ravel()
        weights = _PENALTY * space.degrees[cells] ** 2 / mesh.diameter[cells] * np.repeat(by_row, 2)
        sums = csr_matrix((weights, cells, 2 * np.arange(len(by_row) + 1)), (len(by_row), mesh.count))
        self._sums, self._owned = sums.T, mesh.owned

    def __call__(self, field: Field) -> Array:
        """(owned cells, fields): about the indicator at unit diffusivity. Collective."""
        return np.sqrt(self._sums @ (self._jumps @ by_mode(field.with_ghosts())) ** 2)[: self._owned]
