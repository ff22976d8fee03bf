"""The penalty of each side: a given factor, or one computed from the cell's own trace inequality.

With h the cell's extent along a side's normal, let λ be the largest ratio of Σ h ∫ q² over the sides to ∫ q² over the
cell, among the fluxes q that the cell can have. By Young's inequality any penalty above λ / h makes the form definite.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups, offsets_of
from lymph_mpi.space.method import Method
from lymph_mpi.space.prototype_faces import PrototypeFaces
from lymph_mpi.space.space import MAX_DEGREE, Space
from lymph_mpi.space.store import lower_inverse, sum_by

SAFETY = 1.5


class Penalty:
    """`constants` (cells,) are the λ of a model. Without them, those that hold for any constant coefficients serve."""

    def __init__(self, space: Space, method: Method, constants: Array | None = None) -> None:
        self._space, self._factor = space, method.penalty
        if constants is not None:
            self.constants = constants

    @cached_property
    def constants(self) -> Array:
        return trace_constants(self._space, np.arange(self._space.mesh.count))

    def on_sides(self, sides: Array) -> Array:
        """σ for a one-sided flux."""
        geometry = self._space.mesh.geometry
        cells = geometry.side_cell[sides]
        if self._factor is None:
            return SAFETY * self.constants[cells] / geometry.side_extent[sides]
        return self._factor * self._space.degrees[cells] ** 2 * geometry.side_ratio[sides]


class LoweredPenalty(Penalty):
    """That of the `top` degree, cut between each pair of neighbours by one factor, to no less than their `own`.

    Boundary faces keep it whole, and so do their loads.
    """

    def __init__(self, top: Penalty, own: Penalty) -> None:
        self._top = top
        mesh = own._space.mesh
        pairs, pair = mesh.pairs
        first_sides = mesh.side_offsets[: mesh.count]
        highest = top.on_sides(first_sides)
        self.shares = np.where(highest > 0, own.on_sides(first_sides) / np.where(highest > 0, highest, 1), 1)[pairs]
        self.shares = self.shares.max(axis=1, initial=0)  # (pairs,)
        self._of_side = np.ones(len(mesh.side_cell))
        self._of_side[mesh.face_sides] = self.shares[pair, None]

    def on_sides(self, sides: Array) -> Array:
        return self._top.on_sides(sides) * self._of_side[sides]


def _weighted_traces(space: Space, cells: Array, degree: int) -> tuple[Array, Array, Array]:
    """For each tile of the cells: its cell's position, its side, and √(h weight) times the basis of one degree less."""
    geometry = space.mesh.geometry
    sides = geometry.sides_of(cells)
    counts = geometry.tile_counts[sides]
    rows = np.repeat(
        np.repeat(np.arange(len(cells)), geometry.side_offsets[cells + 1] - geometry.side_offsets[cells]), counts
    )
    points, weights = geometry.tile_rule(geometry.tile_corners[geometry.tiles_of(sides)], degree)
    sides = np.repeat(sides, counts)
    scale = np.sqrt(weights * geometry.side_extent[sides, None])
    return rows, sides, space.basis.values(cells[rows], points, degree - 1, scale)


def _pieces(space: Space, cells: Array) -> Iterator[tuple[int, Array]]:
    geometry = space.mesh.geometry
    tiles = np.diff(offsets_of(geometry.tile_counts)[geometry.side_offsets])
    for degree, members in groups(space.degrees[cells]):
        each = tiles[cells[members]].mean() * space.basis.modes(degree) ** 2
        for rows in chunks(members, int(500_000 / max(each, 100))):
            yield degree, rows


def _largest_eigenvalue(matrices: Array) -> Array:
    """(cells,), of semi-definite matrices, to within a percent. Six squarings cost a third of what LAPACK does."""
    size = np.maximum(np.einsum("cii->c", matrices), 1e-300)
    power, exponent = matrices / size[:, None, None], 32
    for _ in range(5):
        power = power @ power
    lower = np.sqrt(np.einsum("cij,cij->c", power, power))
    power /= np.maximum(lower, 1e-300)[:, None, None]
    power = power @ power
    return size * (lower * np.sqrt(np.einsum("cij,cij->c", power, power))) ** (1 / exponent)


def largest_ratio(upper: Array, lower: Array) -> Array:
    """(cells,): the largest eigenvalue of semi-definite matrices (cells, n, n) against definite ones."""
    inverse = lower_inverse(np.linalg.cholesky(lower))
    return _largest_eigenvalue(inverse @ upper @ np.ascontiguousarray(inverse.transpose(0, 2, 1)))


def _normal_slopes(space: Space, cells: Array, degree: int, slopes: Array) -> Array:
    """(cells, n, n): Σ h ∫ ∂ₙu ∂ₙv over the sides, for all modes but the constant."""
    geometry = space.mesh.geometry
    sides, counts = geometry.sides_of(cells), geometry.side_offsets[cells + 1] - geometry.side_offsets[cells]
    known = PrototypeFaces.of(space.basis, degree)
    if np.ptp(counts) == 0 and (placed := known.place(sides, [geometry.side_cell[sides]])):
        normal = np.vstack([np.zeros(len(sides)), geometry.side_normal[sides].T])
        coupling, measure = (normal[:, None] * normal)[None, :, None], geometry.side_measure[sides]
        blocks = known.blocks(coupling, placed[0], placed[0], measure * geometry.side_extent[sides], counts[0])
        return blocks[:, 0, 0, 1:, 1:]
    rows, sides, traces = _weighted_traces(space, cells, degree)
    along = geometry.side_normal[sides, None] @ slopes.reshape(*slopes.shape[:2], -1)[rows]
    return _summed(rows, len(cells), traces @ along.reshape(-1, *slopes.shape[2:]))


def _for_linear_functions(space: Space, cells: Array) -> Array:
    """Their gradients are constant, so no basis is needed."""
    geometry = space.mesh.geometry
    sides, starts = (
        geometry.sides_of(cells),
        offsets_of(geometry.side_offsets[cells + 1] - geometry.side_offsets[cells]),
    )
    normal = np.ascontiguousarray(geometry.side_normal.take(sides, 0).T)
    terms = normal[:, None] * (normal * (geometry.side_extent[sides] * geometry.side_measure[sides]))
    sums = np.ascontiguousarray(np.add.reduceat(terms, starts[:-1], axis=2).transpose(2, 0, 1))
    return _largest_eigenvalue(sums) / geometry.measure[cells]


def _summed(rows: Array, count: int, traces: Array) -> Array:
    return sum_by(rows, count, np.ascontiguousarray(traces.transpose(0, 2, 1)) @ traces)


def _unlike(space: Space, cells: Array, isotropic: bool) -> tuple[Array, Array]:
    """Cells that serve for all, and each cell's place among them.

    No affine map changes the general constant. The isotropic one is only kept by shifts and scalings, as in a grid.
    """
    kinds = space.basis.prototype[cells]
    keys = [np.where(kinds < 0, -1 - cells, kinds * (MAX_DEGREE + 1) + space.degrees[cells])]
    if isotropic:
        frames = space.mesh.geometry.frame[cells].reshape(len(cells), space.mesh.dimension**2).T.copy()
        keys += list(np.rint(frames * (2.0**38 / np.abs(frames).max(axis=0))))
    order = np.lexsort(keys)
    new = np.diff(np.array(keys)[:, order], prepend=np.nan).any(axis=0)
    places = np.empty_like(order)
    places[order] = np.cumsum(new) - 1
    return cells[order[new]], places


def trace_constants(space: Space, cells: Array, isotropic: bool = False) -> Array:
    """λ for any polynomial flux or, if `isotropic`, the smaller one for the normal derivative of a scalar."""
    cells, inverse = _unlike(space, cells, isotropic)
    constants = np.empty(len(cells))
    for degree, chosen in _pieces(space, cells):
        own = cells[chosen]
        if isotropic and degree == 1:
            constants[chosen] = _for_linear_functions(space, own)
        elif isotropic:
            slopes = np.ascontiguousarray(space.basis.derivatives(own, degree)[..., 1:])
            stacked = slopes.reshape(len(own), -1, slopes.shape[-1])
            inside = np.ascontiguousarray(stacked.transpose(0, 2, 1)) @ stacked
            constants[chosen] = largest_ratio(_normal_slopes(space, own, degree, slopes), inside)
        else:
            rows, _, traces = _weighted_traces(space, own, degree)
            constants[chosen] = _largest_eigenvalue(_summed(rows, len(own), traces))
    return constants[inverse]
