"""Integrals over the faces of cells that share a prototype's basis, such as triangles, tetrahedra and bricks.

In the coordinates of their frames, two such cells can meet in only a few ways. The products of their basis functions
are integrated once for each way, and a face with constant coefficients is then a short sum of those matrices.
"""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import proxy

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.legendre import products
from lymph_mpi.space.basis import Basis, prototype_basis
from lymph_mpi.space.store import weighted_rows

_MOST_MODES = 60  # above it the table takes too much memory
_SKEW = np.array([1, 0.3**0.5, 0.07**0.5])
_BITS = 3  # for the number of a corner


class Placed(NamedTuple):
    """Faces as one of their cells sees them. A code holds its prototype, and which of its corners the face has."""

    cells: Array
    codes: Array
    frames: Array  # (dimension, dimension, faces)


class PrototypeFaces:
    def __init__(self, basis: Basis, degree: int) -> None:
        self._basis, self._geometry, self._degree = basis, basis.mesh.geometry, degree
        self._jets, self._corners = 1 + basis.mesh.dimension, 2 ** (basis.mesh.dimension - 1)
        self._starts: dict[int, int] = {}
        self._table = np.zeros((0, basis.modes(degree) ** 2))

    @classmethod
    def of(cls, basis: Basis, degree: int) -> "PrototypeFaces":
        if degree not in basis.face_tables:
            basis.face_tables[degree] = cls(proxy(basis), degree)
        return basis.face_tables[degree]

    def place(self, sides: Array, cells: Sequence[Array]) -> list[Placed] | None:
        """The sides, as their own cells and their neighbours see them. None unless all are faces of prototypes."""
        shifts = [np.zeros(1), self._basis.mesh.side_shifts(sides)]
        placed = [
            found for own, shift in zip(cells, shifts, strict=False) if (found := self._placed(sides, own, shift))
        ]
        return placed if len(placed) == len(cells) else None

    def _placed(self, sides: Array, cells: Array, shifts: Array) -> Placed | None:
        geometry, kinds = self._geometry, self._basis.prototype[cells]
        if kinds.min() < 0 or self._basis.modes(self._degree) > _MOST_MODES or (geometry.tile_counts[sides] > 1).any():
            return None
        # Along a skew direction all corners of a prototype differ, so one number tells each.
        skew = _SKEW[: self._jets - 1]
        frames = np.ascontiguousarray(geometry.frame.take(cells, 0).transpose(1, 2, 0))
        along = np.tensordot(frames, skew, (0, 0)).T
        between = geometry.centroid.take(geometry.side_cell[sides], 0) - geometry.centroid.take(cells, 0)
        shift = np.einsum("nd,nd->n", between + shifts, along)
        places = (
            np.einsum("ncd,nd->nc", geometry.tile_corners.take(geometry.tile_offsets[sides], 0), along) + shift[:, None]
        )
        codes = np.empty_like(kinds)
        for kind, where in groups(kinds):
            known, numbers = np.unique(self._basis.shapes[kind] @ skew, return_index=True)
            nearest = np.searchsorted((known[1:] + known[:-1]) / 2, places[where])
            if not np.abs(places[where] - known[nearest]).max() < 1e-11:
                return None
            codes[where] = numbers[nearest] @ (1 << _BITS * np.arange(self._corners)) | kind << _BITS * self._corners
        return Placed(cells, codes, frames)

    def _traces(self, codes: Array) -> Array:
        """(codes, points, jets * modes) by the frame's coordinates, for cells and faces of unit measure."""
        kinds, modes = codes >> _BITS * self._corners, self._basis.modes(self._degree)
        numbers = codes[:, None] >> _BITS * np.arange(self._corners) & (1 << _BITS) - 1
        result = np.empty((len(codes), (self._degree + 1) ** (self._jets - 2), self._jets * modes))
        for kind, where in groups(kinds):
            shape = self._basis.shapes[kind]
            transform, slopes = prototype_basis(tuple(map(tuple, shape)), self._degree)
            points, weights = self._geometry.tile_rule(shape[numbers[where]], self._degree + 1)
            raw = products(points, self._degree, np.sqrt(weights / weights.sum(axis=1, keepdims=True)))
            values = raw.transpose(1, 2, 0) @ (transform / transform[0, 0])
            result[where] = np.concatenate([values, values[..., : len(slopes)] @ slopes.reshape(len(slopes), -1)], 2)
        return result

    def _rows(self, keys: Array) -> Array:
        """Where the matrices of each pair of codes start in the table, which grows as needed."""
        distinct, position = np.unique(keys, return_inverse=True)
        if len(new := np.array([key for key in distinct.tolist() if key not in self._starts])):
            modes = self._basis.modes(self._degree)
            found = self._traces(new >> 24).transpose(0, 2, 1) @ self._traces(new & (1 << 24) - 1)
            found = found.reshape(-1, self._jets, modes, self._jets, modes).transpose(0, 1, 3, 2, 4)
            self._starts |= {key: len(self._table) + k * self._jets**2 for k, key in enumerate(new.tolist())}
            self._table = np.concatenate([self._table, found.reshape(-1, modes**2)])
        return np.array([self._starts[key] for key in distinct.tolist()], dtype=np.int32)[position]

    def blocks(self, coupling: Array, test: Placed, trial: Placed, measure: Array, run: int = 1) -> Array:
        """For (test components, jets, trial components, jets, faces): (faces, a, b, modes, modes).

        Each `run` of consecutive faces is summed to one block.
        """
        geometry, (tests, jets, trials, _, count) = self._geometry, coupling.shape
        scale = measure / np.sqrt(geometry.measure[test.cells] * geometry.measure[trial.cells])
        weights = np.multiply(coupling, scale, order="C")
        if jets > 1:
            first, second = test.frames, trial.frames
            weights[:, 1:] = np.einsum("kjn,ajbln->akbln", first, weights[:, 1:])
            weights[:, :, :, 1:] = np.einsum("ljn,akbjn->akbln", second, weights[:, :, :, 1:])
        k, m = np.nonzero(weights.any(axis=(0, 2, 4)))
        values = weights[:, k, :, m].reshape(len(k), tests, trials, count // run, run).transpose(3, 1, 2, 4, 0)
        rows = self._rows(test.codes << 24 | trial.codes).reshape(-1, 1, 1, run, 1) + (k * self._jets + m).astype(
            np.int32
        )
        shape = count // run * tests * trials, run * len(k)
        sums = weighted_rows(values.reshape(shape), np.broadcast_to(rows, values.shape).reshape(shape), self._table)
        return sums.reshape(-1, tests, trials, *[self._basis.modes(self._degree)] * 2)
