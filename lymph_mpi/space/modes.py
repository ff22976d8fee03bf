"""What the coefficients alone tell: the size of a field or of its change, and what a lower degree would lose."""

import numpy as np

from lymph_mpi.arrays import Array, ranges
from lymph_mpi.legendre import exponents
from lymph_mpi.space.field import Field
from lymph_mpi.space.space import Space

VISIBLE = 0.01  # of a field's range
# A mode adds about this times p³ μ / diameter² times its square to the squared indicator of the degree below it.
MODE_ENERGY = {2: 150.0, 3: 220.0}


def quotient(top: Array | float, bottom: Array | float) -> Array:
    """Zero where `bottom` is, with no floor that would depend on the units."""
    return top / np.where(bottom != 0, bottom, np.inf)


def by_mode(field: Field) -> Array:
    """(modes of all cells, scalar fields)."""
    return field.coefficients.reshape(-1, len(field.space.ranks))


def cell_means(field: Field) -> Array:
    """(owned cells, fields)."""
    space, owned = field.space, field.space.mesh.owned
    return by_mode(field)[space.offsets[:owned] // len(space.ranks)] / np.sqrt(space.mesh.measure[:owned, None])


def cell_rms(field: Field) -> Array:
    """(owned cells, fields): the root mean square in each cell."""
    space, owned = field.space, field.space.mesh.owned
    squares = np.add.reduceat(
        by_mode(field)[: space.size // len(space.ranks)] ** 2, space.offsets[:owned] // len(space.ranks)
    )
    return np.sqrt(squares / space.mesh.measure[:owned, None])


def extremes(field: Field) -> tuple[Array, Array]:
    """(fields,): about the lowest and the highest value in the owned cells, as if each polynomial were straight."""
    space, higher = field.space, field.coefficients[: field.space.size].copy()
    higher.reshape(-1, len(space.ranks))[space.offsets[: space.mesh.owned] // len(space.ranks)] = 0
    means, reach = cell_means(field), 3**0.5 * cell_rms(Field(space, higher))
    return (means - reach).min(axis=0, initial=np.inf), (means + reach).max(axis=0, initial=-np.inf)


def mode_squares(field: Field, top: int = 1) -> Array:
    """(degrees to `top` at least, owned cells, fields): the squared size of the modes of each total degree."""
    space, owned = field.space, field.space.mesh.owned
    top, modes = max(top, int(space.degrees.max(initial=1))), space.basis.modes(space.degrees[:owned])
    degree = exponents(top, space.mesh.dimension).sum(axis=0)[ranges(0 * modes, modes)]
    bins = degree * owned + np.repeat(np.arange(owned), modes)
    sums = [np.bincount(bins, column**2, (top + 1) * owned) for column in by_mode(field)[: len(bins)].T]
    return np.stack(sums, axis=1).reshape(top + 1, owned, len(sums))


def highest_modes(field: Field, top: int) -> Array:
    """The same, counted down from each cell's own degree; zero below the constant."""
    degrees = field.space.degrees[: field.space.mesh.owned] - np.arange(top + 1)[:, None]
    return mode_squares(field, top)[np.maximum(degrees, 0), np.arange(degrees.shape[1])] * (degrees >= 0)[..., None]


def losses(field: Field, mu: Array, top: int) -> Array:
    """(top, owned cells, fields): what shedding 1, 2, ... degrees adds to the squared indicator."""
    mesh = field.space.mesh
    degrees = np.maximum(field.space.degrees[: mesh.owned] - np.arange(top)[:, None], 0)
    energy = MODE_ENERGY[mesh.dimension] * degrees**3 / mesh.diameter[: mesh.owned] ** 2
    return np.cumsum(energy[..., None] * mu * highest_modes(field, top)[:top], axis=0)


class RelativeSize:
    """Sizes of changes in the maximum norm, roughly, as shares of each field's range. Collective."""

    def __init__(self, space: Space) -> None:
        self.space, self._parts = space, []
        for alone, index in space.parts.values():
            sizes = alone.sizes[: space.mesh.owned]
            scale = np.repeat(1 / np.sqrt(space.mesh.measure[: len(sizes)]), sizes)
            # The mean of a scalar may be far from zero without meaning anything, as in kelvins.
            means = alone.offsets[: len(sizes)][(sizes > 0) & (not any(alone.ranks.values()))]
            self._parts.append((index, scale, means))

    def __call__(self, change: Array, solution: Field) -> float:
        figures = []
        for index, scale, means in self._parts:
            values = solution.coefficients[index] * scale
            high, low = values[means].max(initial=-np.inf), values[means].min(initial=np.inf)
            values[means] = 0
            figures.append([np.abs(change[index] * scale).max(initial=0), np.abs(values).max(initial=0), high, -low])
        size, within, high, low = self.space.comm.max(np.array(figures)).T
        between = np.where(np.isfinite(high), high + low + 1e-7 * np.maximum(high, low), 0)
        return float((size / (within + between + size + 1e-250)).max())


def reversal(now: Field, previous: Field, older: Field) -> Array:
    """For each coefficient, the amplitude with which the last step has reversed the one before.

    A smooth oscillation does that at its turning points too, but never twice in a row.
    """
    last, before = now.coefficients - previous.coefficients, previous.coefficients - older.coefficients
    return np.minimum(np.abs(last), np.abs(before)) * (np.signbit(last) != np.signbit(before)) / 2
