"""Two ways to cut a set of cells into about equal parts, which need not be connected."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, groups, offsets_of, ranges
from lymph_mpi.mesh.generators import share_out
from lymph_mpi.mesh.polygon.segments import lowest_connected

_MOST_PARTS = 48  # at once. More are made in stages, which keeps the cost in proportion to the cells.


class Cells(NamedTuple):
    """Cell k has the `neighbours[starts[k] : starts[k + 1]]`, and it costs `costs` to part them."""

    starts: Array
    neighbours: Array
    costs: Array
    middles: Array  # (cells, dimension)
    weights: Array | None  # (cells,) whole numbers. Without them, all count alike

    def by_part(self, parts: Array, wanted: Array) -> Iterator[tuple[int, Array, "Cells"]]:
        """Each part for which `wanted` (parts,) holds, with its cells' numbers, and those cells on their own."""
        chosen, local = np.flatnonzero(wanted[parts]), np.empty(len(parts), dtype=np.int64)
        for part, members in groups(parts[chosen]):
            cells = chosen[members]
            local[cells], counts = np.arange(len(cells)), self.starts[cells + 1] - self.starts[cells]
            links = ranges(self.starts[cells], counts)
            inner = parts[self.neighbours[links]] == part
            starts, links = offsets_of(inner)[offsets_of(counts)], links[inner]
            weights = None if self.weights is None else self.weights[cells]
            own = Cells(starts, local[self.neighbours[links]], self.costs[links], self.middles[cells], weights)
            yield part, cells, own


Cut = Callable[[Cells, int, np.random.Generator], Array]


def _in_stages(cut: Cut, cells: Cells, count: int, random: np.random.Generator) -> Array:
    if count <= _MOST_PARTS:
        return cut(cells, count, random)
    stage = np.unique(cut(cells, min(_MOST_PARTS, -(-2 * count // _MOST_PARTS)), random), return_inverse=True)[1]
    sizes = np.bincount(stage)
    shares = np.minimum(share_out(count, np.bincount(stage, cells.weights), np.ones_like(sizes)), sizes)
    parts = offsets_of(shares)[stage]
    for part, members, own in cells.by_part(stage, (shares > 1) & (shares < count)):
        parts[members] += _in_stages(cut, own, int(shares[part]), random)
    return parts


def _is_connected(cells: Cells) -> bool:
    size = len(cells.middles)
    return not lowest_connected(size, np.repeat(np.arange(size), np.diff(cells.starts)), cells.neighbours).any()


def _metis(cells: Cells, count: int, random: np.random.Generator) -> Array:
    import pymetis

    options, size = pymetis.Options(seed=int(random.integers(2**31 - 1))), len(cells.middles)
    # Bisection leaves many parts of a volume in several pieces. K-way cuts need a connected graph, and room.
    k_way = cells.middles.shape[1] == 3 and 2 < count < size / 4 and _is_connected(cells)
    if k_way:
        options.contig = True
    graph = pymetis.CSRAdjacency(cells.starts, cells.neighbours)
    found = pymetis.part_graph(
        count, graph, vweights=cells.weights, eweights=cells.costs, recursive=not k_way, options=options
    )
    return np.array(found[1])


def _k_means(cells: Cells, count: int, random: np.random.Generator) -> Array:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        # Cells that share their middle leave a cluster empty, which the caller makes up for.
        warnings.simplefilter("ignore", ConvergenceWarning)
        clusters = KMeans(count, n_init=1, max_iter=30, random_state=random.integers(2**31 - 1))
        return clusters.fit_predict(cells.middles - cells.middles[0], sample_weight=cells.weights)


def by_metis(cells: Cells, count: int, random: np.random.Generator) -> Array:
    """Polygons are not cut in stages, because a seed has to give the same ones in every release."""
    return _metis(cells, count, random) if cells.middles.shape[1] == 2 else _in_stages(_metis, cells, count, random)


def by_k_means(cells: Cells, count: int, random: np.random.Generator) -> Array:
    return _in_stages(_k_means, cells, count, random)


CUTS: dict[str, Cut] = {"metis": by_metis, "k-means": by_k_means}
