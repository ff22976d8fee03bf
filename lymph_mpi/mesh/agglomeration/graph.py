"""Which fine cells may merge. A division into parts is an array (cells,) of part numbers, none skipped."""

from abc import ABC, abstractmethod

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.agglomeration.cuts import Cells, Cut
from lymph_mpi.mesh.polygon.segments import lowest_connected
from lymph_mpi.mesh.whole import Mesh


class Links:
    """Fine cells and the pairs of them that may merge. Any connected set of them can be a cell."""

    limit = ""  # why there may be more parts than were asked for

    def __init__(self, here: Array, there: Array, cut_costs: Array, middles: Array, weights: Array | None) -> None:
        """Each face appears in both directions. Its cost is its measure in units of the cells beside it.

        `weights` (cells,) are whole numbers that parts should have equal sums of.
        """
        self.here = here
        self.there = there
        self.weights = weights
        count = len(middles)
        keys, pair = np.unique(here * count + there, return_inverse=True)
        costs = np.bincount(pair, np.ceil(np.clip(20 * cut_costs, 1, 200))).astype(np.int64)
        starts = offsets_of(np.bincount(keys // count, minlength=count))
        self._cells = Cells(starts, keys % count, costs, middles, weights)

    def unfit(self, parts: Array) -> Array:
        """(parts,): which connected parts cannot be a cell."""
        return np.zeros(parts.max() + 1, dtype=bool)

    def may_join(self, parts: Array, a: Array, b: Array, faces: Array) -> Array:
        """For pairs of fit parts a < b that share so many faces: whether their union is fit too."""
        return np.ones(len(a), dtype=bool)

    def connected(self, parts: Array) -> Array:
        """The connected pieces of the parts, in the order of their first cells."""
        same = parts[self.here] == parts[self.there]
        return np.unique(lowest_connected(len(parts), self.here[same], self.there[same]), return_inverse=True)[1]

    def divided(self, parts: Array, shares: Array, cut: Cut, random: np.random.Generator) -> Array:
        """Cut each connected part into about its share of connected parts, and at least two if it has two cells."""
        pieces = np.zeros(len(parts), dtype=np.int64)
        for part, members, own in self._cells.by_part(parts, shares > 1):
            pieces[members] = np.arange(len(members))
            # METIS cannot make parts of less than two cells, so merging will.
            if 2 * shares[part] <= len(members):
                found = cut(own, int(shares[part]), random)
                pieces[members] = found if found.min() < found.max() else pieces[members] % 2
        return self.connected(parts * len(parts) + pieces)

    def joined(self, parts: Array, target: int) -> Array:
        """Merge fit parts in pairs, the smallest first, wherever the union is fit too."""
        a, b = parts[self.here], parts[self.there]
        while (count := parts.max() + 1) > target:
            a, b = a[a != b], b[a != b]
            keys, faces = np.unique((a * count + b)[a < b], return_counts=True)
            low, high = np.divmod(keys, count)
            allowed = self.may_join(parts, low, high, faces)
            if not allowed.any():
                break
            sizes = np.bincount(parts, self.weights)
            pairs = np.stack([low, high], axis=1)[allowed]
            order = np.argsort((sizes[low] * sizes[high] / faces)[allowed], kind="stable")
            into, busy = np.arange(count), set()
            for first, second in pairs[order[: count - target]].tolist():
                if first not in busy and second not in busy:
                    into[second] = first
                    busy |= {first, second}
            into = np.unique(into, return_inverse=True)[1]
            parts, a, b = into[parts], into[a], into[b]
        return parts


class Graph(Links, ABC):
    """The cells of a mesh are linked through the faces that they share within a region, unless those are tagged."""

    def __init__(self, mesh: Mesh, measures: Array, cut_costs: Array) -> None:
        """`cut_costs` has one for each side."""
        self.mesh = mesh
        self.measures = measures
        cell = np.repeat(np.arange(mesh.cell_count), np.diff(mesh.offsets))
        sides = np.flatnonzero(mesh.twins >= 0)
        here = cell[sides]
        there = cell[mesh.twins[sides]]
        alike = (mesh.region_codes[here] == mesh.region_codes[there]) & (mesh.boundary_codes[sides] < 0)
        middles = sets.middles(mesh.points, sets.cell_points(mesh))
        super().__init__(here[alike], there[alike], cut_costs[sides[alike]], middles, None)

    @abstractmethod
    def outlines(self, parts: Array) -> Mesh:
        """The mesh with the parts as its cells. What it holds for each cell is still that of the fine ones."""
