"""A measure of the error that is cheap enough for every step: the jumps at one place between each two neighbours."""

import numpy as np

from lymph_mpi.adaptivity.modes import by_mode
from lymph_mpi.arrays import Array, chunks, groups, offsets_of
from lymph_mpi.space.field import Field
from lymph_mpi.space.space import Space

_PENALTY = 20.0  # times p² / diameter: about the usual one
_OFF_FACE = 0.3  # of a cell's extent over p²: so far off, the jumps of value and slope count as in the indicator


class Jumps:
    """For one set of degrees. Both polynomials are compared a little before and behind the face, to see a kink too."""

    def __init__(self, space: Space) -> None:
        from scipy.sparse import csr_matrix

        mesh, geometry, (pairs, pair) = space.mesh, space.mesh.geometry, space.mesh.pairs
        # The largest face of each pair. Its first side, and the order within that cell, are the same on any rank.
        first = mesh.face_sides[:, 0]
        area = np.bincount(pair, geometry.side_measure[first], len(pairs))
        order = np.lexsort((first, -np.round(geometry.side_measure[first] / area[pair], 6), pair))
        faces = order[np.searchsorted(pair[order], np.arange(len(pairs)))]
        sides = mesh.face_sides[faces]
        # Off the face's centre, where symmetry could hide a jump.
        place = geometry.tile_rule(geometry.tile_corners[geometry.tile_offsets[sides[:, 0]]], 2)[0][:, :, 0].T
        off = _OFF_FACE * (geometry.side_extent[sides] / space.degrees[pairs] ** 2).min(axis=1, initial=np.inf)
        points = place.T[:, :, None] + (geometry.side_normal[sides[:, 0]].T * off)[:, :, None] * [-1, 1]

        modes = space.basis.modes(space.degrees)
        starts, rows = offsets_of(modes), offsets_of(np.repeat(modes[pairs].sum(axis=1), 2))
        values, columns = np.empty(rows[-1]), np.empty(rows[-1], dtype=np.int64)
        for side, cells in enumerate(pairs.T):
            own = points - side * mesh.neighbour_offset(faces).T[:, :, None]
            for degree, members in groups(space.degrees[cells]):
                count = space.basis.modes(degree)
                for chosen in chunks(members, 500_000 // count**2):
                    begin = rows[:-1].reshape(-1, 2)[chosen] + side * modes[pairs[chosen, :1]]
                    index = begin[:, :, None] + np.arange(count)
                    values[index] = (1 - 2 * side) * space.basis.values(cells[chosen], own[:, chosen], degree)
                    columns[index] = starts[cells[chosen], None, None] + np.arange(count)
        self._jumps = csr_matrix((values, columns, rows), (2 * len(pairs), starts[-1]))

        cells = np.repeat(pairs, 2, axis=0).ravel()
        weights = _PENALTY * space.degrees[cells] ** 2 / mesh.diameter[cells] * np.repeat(area / 2, 4)
        sums = csr_matrix((weights, (cells, np.arange(len(cells)) // 2)), (mesh.count, 2 * len(pairs)))
        self._sums = sums[: mesh.owned]

    def __call__(self, field: Field) -> Array:
        """(owned cells, fields): about the indicator at unit diffusivity. Collective."""
        return np.sqrt(self._sums @ (self._jumps @ by_mode(field.with_ghosts())) ** 2)
