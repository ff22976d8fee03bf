"""What the coefficients of a cell tell: how large its error is, how smooth the field, and which way it varies."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups, ranges
from lymph_mpi.legendre import exponents
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import quotient

_FASTEST_DECAY = 0.2  # per degree, that an estimate may count on: a large smooth part can hide a small rough one
_FLATTEST = 0.01  # the least that a direction counts in a metric, which allows three cuts in a row along another
_LEVELS = 64  # of the entries of a metric
# A cell is in a layer if its gradient has this little across, its highest modes are directed, and the two agree.
_ALONG_LAYER, _NOT_ROUND, _SAME_WAY = 0.03, 0.5, 0.9


def by_component(field: Field) -> Array:
    """(modes of all owned cells, components), where every cell has the same fields."""
    space = field.space
    return field.coefficients[: space.size].reshape(-1, sum(space.mesh.dimension**r for r in space.ranks.values()))


class Spectrum:
    """Of fields with the same degrees. A column is one of their named scalars or vectors. Nothing communicates."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self.space = fields[0].space
        self.mesh = mesh = self.space.mesh
        self.degrees = self.space.degrees[: mesh.owned]
        self.values = np.hstack([by_component(field) for field in fields])
        widths = [mesh.dimension**rank for field in fields for rank in field.space.ranks.values()]
        self.column = np.repeat(np.arange(len(widths)), widths)  # of each component
        self._modes = self.space.basis.modes(self.degrees)
        self._starts = np.cumsum(self._modes) - self._modes

    def by_column(self, squares: Array) -> Array:
        """(..., components) -> (..., columns)."""
        return np.add.reduceat(squares, np.flatnonzero(np.diff(self.column, prepend=-1)), axis=-1)

    @cached_property
    def means(self) -> Array:
        """(cells, components)."""
        return self.values[self._starts] / np.sqrt(self.mesh.measure[: self.mesh.owned, None])

    @cached_property
    def amplitudes(self) -> Array:
        """(degrees, cells, columns): the root mean square of the modes of each total degree; zero for the constant."""
        owned, top = self.mesh.owned, int(self.degrees.max(initial=1))
        degree = exponents(top, self.mesh.dimension).sum(axis=0)[ranges(0 * self._modes, self._modes)]
        bins = degree * owned + np.repeat(np.arange(owned), self._modes)
        squares = self.by_column(self.values**2)
        sums = np.stack([np.bincount(bins, column, (top + 1) * owned) for column in squares.T], axis=1).astype(float)
        sums[:owned] = 0
        return np.sqrt(sums.reshape(top + 1, owned, squares.shape[1]) / self.mesh.measure[:owned, None])

    @cached_property
    def variation(self) -> Array:
        """(cells, columns): the root mean square about the mean."""
        return np.linalg.norm(self.amplitudes, axis=0)

    @cached_property
    def sizes(self) -> Array:
        """(cells, columns): the root mean square."""
        return np.sqrt(self.by_column(self.means**2) + self.variation**2)

    def _highest(self, degrees: Array) -> Array:
        """(4, cells, columns): the amplitudes at these degrees, and at the three below."""
        return self.amplitudes[np.maximum(degrees - np.arange(4)[:, None], 0), np.arange(len(degrees))]

    def decay(self, degrees: Array | None = None) -> Array:
        """(cells, columns): the factor by which the amplitudes fall with each degree, up to 1.

        Degrees are taken in pairs where there are enough, because symmetry can make every other one vanish.
        """
        degrees = self.degrees if degrees is None else degrees
        a, b, c, d = self._highest(degrees)
        degree = degrees[:, None]
        upper = np.where(degree > 2, np.hypot(a, b), a)
        lower = np.select([degree > 3, degree == 3], [np.hypot(c, d), np.hypot(b, c)], b)
        ratio = np.minimum(np.where(lower > 0, quotient(upper, lower), upper > 0), 1)
        return np.where(degree > 3, np.sqrt(ratio), ratio)

    def errors(self, degrees: Array | None = None) -> Array:
        """(cells, columns): the root mean square error, at the cells' own degrees or at lower ones."""
        degrees = self.degrees if degrees is None else degrees
        highest = self._highest(degrees)
        decay = np.maximum(self.decay(degrees), _FASTEST_DECAY)
        missing = decay * np.maximum(highest[0], decay * highest[1] / 2)
        dropped = np.arange(len(self.amplitudes))[:, None] > degrees
        return np.maximum(missing, np.linalg.norm(self.amplitudes * dropped[..., None], axis=0))

    def _slopes_of_highest(self, cells: Array, weights: Array) -> Iterator[tuple[Array, int, Array, Array]]:
        """Positions in `cells` and their degree, with what stands for their error: the squared norm (positions,) of the
        highest modes, and the coefficients of their gradient (positions, dimension, n).

        `weights` (cells, columns) make the columns comparable.
        """
        basis = self.space.basis
        decay = self.decay()
        for degree, members in groups(self.degrees[cells]):
            for rows in chunks(members, 500_000 // basis.modes(degree) ** 2):
                own = cells[rows]
                values = self.values[self._starts[own, None] + np.arange(basis.modes(degree))]
                values = values * weights[rows][:, None, self.column]
                derivatives = basis.derivatives(own, degree)
                squares = np.zeros(len(own))
                slopes = []
                for k in range(degree, max(degree - 2, 0), -1):
                    top = slice(basis.modes(k - 1), basis.modes(k))
                    block = derivatives[:, :, basis.modes(k - 2) : top.start, top]
                    slopes.append((block @ values[:, None, top]).reshape(len(own), self.mesh.dimension, -1))
                    squares += (values[:, top] ** 2).sum(axis=(1, 2))
                    values = values * decay[own][:, None, self.column] / 2
                yield rows, degree, squares, np.concatenate(slopes, axis=2)

    def squared_wavenumbers(self, cells: Array, weights: Array) -> Array:
        """(cells,): of the error. Times a diffusivity, this is the rate at which it fades."""
        found = np.empty(len(cells))
        for rows, _, squares, slopes in self._slopes_of_highest(cells, weights):
            found[rows] = quotient((slopes**2).sum(axis=(1, 2)), squares)
        return found

    def _slopes_of_all(self, cells: Array, degree: int, weights: Array) -> Array:
        """(cells, dimension, n): the coefficients of the gradient, in cells of one degree."""
        values = self.values[self._starts[cells, None] + np.arange(self.space.basis.modes(degree))]
        slopes = self.space.basis.derivatives(cells, degree) @ (values * weights[:, None, self.column])[:, None]
        return slopes.reshape(len(cells), self.mesh.dimension, -1)

    def _directions(self, cells: Array, slopes: Array) -> tuple[Array, Array]:
        """The principal axes of gradients in the cells' frames, and before them their squares over the largest."""
        along = np.linalg.inv(self.mesh.geometry.frame[cells]).transpose(0, 2, 1) @ slopes
        along = quotient(along, np.abs(along).max(axis=(1, 2), keepdims=True))
        squares, axes = np.linalg.eigh(along @ along.transpose(0, 2, 1))
        return np.where(squares[:, -1:] > 0, quotient(squares, squares[:, -1:]), 1), axes

    def stretch(self, cells: Array, weights: Array) -> Array:
        """(cells, d, d), in their frames: the squares of the lengths that the error sees, the largest being 1."""
        stretch = np.empty((len(cells), self.mesh.dimension, self.mesh.dimension))
        for rows, degree, _, slopes in self._slopes_of_highest(cells, weights):
            shares, axes = self._directions(cells[rows], slopes)
            lengths = (shares * (shares > 1e-10)) ** (1 / degree)
            # Except in a brick, the highest modes of a layer vary along it too. The whole gradient tells better.
            whole, normals = self._directions(cells[rows], self._slopes_of_all(cells[rows], degree, weights[rows]))
            agree = np.abs((axes[..., -1] * normals[..., -1]).sum(axis=1)) > _SAME_WAY
            is_layer = agree & (whole[:, -2] < _ALONG_LAYER) & (lengths[:, -2] < _NOT_ROUND)
            lengths[is_layer], axes[is_layer] = whole[is_layer], normals[is_layer]
            stretch[rows] = _with_eigenvalues(axes, lengths)
        # Rounded, so that the solver's last digits do not turn the cuts.
        squares, axes = np.linalg.eigh(np.round(_LEVELS * stretch) / _LEVELS + 0.0)
        return _with_eigenvalues(axes, np.maximum(squares, _FLATTEST))


def _with_eigenvalues(axes: Array, values: Array) -> Array:
    return (axes * values[:, None]) @ axes.transpose(0, 2, 1)
