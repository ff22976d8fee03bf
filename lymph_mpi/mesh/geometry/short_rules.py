"""Rules with few points for cells of many patches. Points are picked from the long rule, and their weights fitted."""

from weakref import WeakKeyDictionary, proxy

import numpy as np

from lymph_mpi.arrays import Array, chunks, offsets_of, solved
from lymph_mpi.legendre import mode_count, products
from lymph_mpi.mesh.geometry.interface import Geometry, Rule

_POINTS_PER_MOMENT = 2.5
_MOST_MOMENTS = 300  # fitting costs their cube
_UNTRIED, _FITTED, _FAILED = range(3)


class ShortRules:
    """Each is as exact as `patch_rule` with the same `count`, and depends on its cell alone. They are kept."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry: Geometry = proxy(geometry)
        self._kept: dict[int, tuple[Array, Array]] = {}

    def length(self, count: int) -> int:
        return int(_POINTS_PER_MOMENT * mode_count(2 * count - 2, self._geometry.dimension))

    @property
    def counts(self) -> set[int]:
        """Those for which rules are kept."""
        return set(self._kept)

    def kept(self, count: int) -> tuple[Array, Array]:
        """Each cell's state (cells,), and its points and weights (cells, dimension + 1, length)."""
        if count not in self._kept:
            total, rows = len(self._geometry.measure), self._geometry.dimension + 1
            self._kept[count] = np.zeros(total, dtype=np.int8), np.empty((total, rows, self.length(count)))
        return self._kept[count]

    def adopt(self, other: "ShortRules", theirs: Array, own: Array) -> None:
        """Take over the rules of cells that another geometry has too."""
        for count in other.counts:
            for source, target in zip(other.kept(count), self.kept(count), strict=True):
                target[own] = source[theirs]

    def fit(self, cells: Array, count: int) -> Array:
        """(cells,): whether each has a short rule. Polygons never do: their rules are short, and are the paper's."""
        geometry, length = self._geometry, self.length(count)
        worth = geometry.patch_counts[cells] * count**geometry.dimension > 2 * length
        if geometry.dimension == 2 or length > _POINTS_PER_MOMENT * _MOST_MOMENTS or not worth.any():
            return np.zeros(len(cells), dtype=bool)
        state, rules = self.kept(count)
        for some in chunks(cells[worth & (state[cells] == _UNTRIED)], int(2e6 / length**2)):
            points = self._picked(some, count)
            weights, exact = self._weights(some, points, 2 * count - 2)
            rules[some, :-1], rules[some, -1] = points[:-1].swapaxes(0, 1), weights
            state[some] = np.where(exact, _FITTED, _FAILED)
        return state[cells] == _FITTED

    def rule(self, cells: Array, count: int) -> Rule:
        own = self._kept[count][1][cells].swapaxes(0, 1)
        return own[:-1], own[-1]

    def _picked(self, cells: Array, count: int) -> Array:
        """(dimension + 1, cells, length): points, and the measure that each stands for."""
        geometry, length = self._geometry, self.length(count)
        patches = geometry.patches_of(cells)
        points, weights = geometry.patch_rule(geometry.patch_corners[patches], count)
        # Polynomials are largest far from the centre, so more points go there.
        liking = 1 + (geometry.in_frame(geometry.patch_cell[patches], points) ** 2).sum(axis=0) ** 2
        table = np.concatenate([points, 1 / liking[None]]).reshape(len(points) + 1, -1)
        density, bounds = (weights * liking).ravel(), offsets_of(geometry.patch_counts[cells] * weights.shape[1])
        picked, marks = np.empty((len(table), len(cells), length)), (np.arange(length) + 0.381966) / length
        for k, (first, stop) in enumerate(zip(bounds[:-1], bounds[1:], strict=True)):
            # Scrambled, or the evenly spaced marks would fall in step with the rows of the tensor rules.
            order = first + np.argsort(np.arange(stop - first) * 0.7548776662466927 % 1)
            running = np.cumsum(density[order])
            picked[:, k] = table[:, order[np.searchsorted(running, marks * running[-1])]]
            picked[-1, k] *= running[-1] / length
        return picked

    def _weights(self, cells: Array, picked: Array, degree: int) -> tuple[Array, Array]:
        """The least change to the weights that makes them exact, and for each cell whether it did."""
        geometry, root = self._geometry, np.sqrt(picked[-1])
        table = np.ascontiguousarray(products(geometry.in_frame(cells, picked[:-1]), degree, root).swapaxes(0, 1))
        moments, gram = geometry.moments(cells, degree)[..., None], table @ table.transpose(0, 2, 1)
        scaled = root[..., None] + table.transpose(0, 2, 1) @ solved(gram, moments - table @ root[..., None])
        weights, measure = scaled[..., 0] * root, geometry.measure[cells]
        exact = np.abs(table @ scaled - moments).max(axis=(1, 2)) < 1e-10 * measure
        return weights, exact & (np.abs(weights).sum(axis=1) < 3 * measure)


_of_geometry: WeakKeyDictionary[Geometry, ShortRules] = WeakKeyDictionary()


def short_rules(geometry: Geometry) -> ShortRules:
    if geometry not in _of_geometry:
        _of_geometry[geometry] = ShortRules(geometry)
    return _of_geometry[geometry]
