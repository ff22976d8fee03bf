"""One rank's part of a mesh: its own cells, one layer of ghosts, and the faces of its own cells."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import RunError
from lymph_mpi.expressions.variables import CellArray, Random, SameCell
from lymph_mpi.mesh.distributed.partition import even_cuts
from lymph_mpi.mesh.distributed.table import SHIFT, Catalogue, tabulate
from lymph_mpi.mesh.geometry.registry import GEOMETRIES, LEAF_GEOMETRIES
from lymph_mpi.mesh.geometry.short_rules import short_rules
from lymph_mpi.mesh.limits import MADE_ON_ONE_RANK
from lymph_mpi.mesh.polyhedron.loops import scrambled
from lymph_mpi.mesh.whole import Mesh
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.tables import Fetch, Table, join, take


class LocalMesh:
    """Cells 0 to `owned` belong to this rank and the rest are ghosts. `geometry` has their shapes.

    Making one is collective. With `alone`, the cells are a piece without neighbours, for sampling stored fields.
    """

    def __init__(self, comm: Communicator, catalogue: Catalogue, cuts: Array, cells: Table, alone: bool = False):
        self.comm, self.catalogue, self.cuts = comm, catalogue, cuts
        self.dimension = catalogue.dimension
        self.is_forest = "root" in cells  # whether cells can split and rejoin; see refinement/forest.py
        shapes = (LEAF_GEOMETRIES if self.is_forest else GEOMETRIES)[self.dimension]
        if "measure" not in cells:
            with comm.together():
                cells = shapes.completed(cells)
        self.owned = len(cells["number"])
        self.first = first = int(cuts[comm.rank])
        beside = np.full_like(cells["neighbour"].values, -1) if alone else cells["neighbour"].values
        foreign = (beside >= 0) & ((beside < first) | (beside >= first + self.owned))
        ghosts = np.unique(beside[foreign])
        self.ghosts = Fetch(comm, cuts, ghosts)
        self.cells = self.with_ghosts(cells)
        self.rows = np.concatenate([first + np.arange(self.owned), ghosts])
        self.count = len(self.rows)
        self.numbers: Array = self.cells["number"]
        self.geometry = geometry = shapes(self.cells)
        self.measure, self.centroid, self.diameter = geometry.measure, geometry.centroid, geometry.diameter
        self.side_offsets, self.side_cell = geometry.side_offsets, geometry.side_cell

        self.boundary_sides = np.flatnonzero(beside < 0)
        other = beside - first
        other[foreign] = self.owned + np.searchsorted(ghosts, beside[foreign])
        own = np.flatnonzero(beside >= 0)
        twin = self.side_offsets[other[own]] + cells["twin"].values[own]
        # Each face once. The sides of ghosts come last, and a periodic face may have the same cell on both sides.
        own, twin = own[twin > own], twin[twin > own]
        # The cell that comes first on the curve is the first side, on both ranks of a cut.
        self.face_sides = np.where(beside[own] < first, [twin, own], [own, twin]).T  # (faces, 2)
        self.face_cells = self.side_cell[self.face_sides]

    @property
    def root_numbers(self) -> Array:
        """(cells,): the number of the case's cell that each is, or is a part of."""
        return self.cells.get("root", self.numbers)

    @property
    def cell_anchors(self) -> Array:
        """(cells, dimension): where materials are chosen. The parts of a split cell keep its material."""
        return self.cells.get("root_centroid", self.centroid)

    def side_anchors(self, sides: Array) -> Array:
        """(sides, dimension): likewise for conditions."""
        return self.cells["anchor"].values[sides] if self.is_forest else self.geometry.side_midpoints(sides)

    def side_shifts(self, sides: Array) -> Array:
        """(sides, dimension): the translation that takes each side onto its twin. It is zero unless periodic."""
        return self.cells[SHIFT].values[sides] if SHIFT in self.cells else np.zeros((len(sides), self.dimension))

    def neighbour_offset(self, faces: Array) -> Array:
        """(faces, dimension): where the second cell's centroid lies, as the first cell sees it through each face.

        Subtracting it from points relative to the first centroid gives the same points relative to the second.
        """
        first, second = self.face_cells[faces].T
        return self.centroid[second] - self.centroid[first] - self.side_shifts(self.face_sides[faces, 0])

    @cached_property
    def on_outline(self) -> Array:
        """(sides,): whether no cell touches a side, so that a picture shows it. Periodic sides are among them."""
        return (self.cells["neighbour"].values < 0) | self.side_shifts(np.arange(len(self.side_cell))).any(axis=1)

    def with_ghosts(self, table: Table) -> Table:
        """Append the ghosts' rows to a table of the owned cells. Collective."""
        return table if self.comm.size == 1 else join([table, self.ghosts(table)])

    def owned_cells(self) -> Table:
        return self.cells if self.count == self.owned else take(self.cells, np.arange(self.owned))

    def moved(self, cuts: Array) -> tuple["LocalMesh", Fetch]:
        """The mesh with other cuts, and the plan that moves any table of the owned cells along. Collective."""
        move = Fetch(self.comm, self.cuts, np.arange(cuts[self.comm.rank], cuts[self.comm.rank + 1]))
        mesh = LocalMesh(self.comm, self.catalogue, cuts, move(self.cells))
        # Sending the fitted rules costs far less than fitting them again.
        old, new = short_rules(self.geometry), short_rules(mesh.geometry)
        for count in sorted(set().union(*self.comm.allgather(old.counts))):
            for before, after in zip(old.kept(count), new.kept(count), strict=True):
                after[: mesh.owned] = move({"kept": before})["kept"]
        return mesh, move

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The distinct pairs of neighbours (pairs, 2), and each face's pair: two cells may share several faces.

        In a periodic mesh that is one cell wide, a pair may be one cell twice. Matrices have no block for such a pair.
        """
        keys, pair = np.unique(self.face_cells[:, 0] * self.count + self.face_cells[:, 1], return_inverse=True)
        return np.stack(np.divmod(keys, max(self.count, 1)), axis=1), pair

    def largest_faces(self) -> tuple[Array, Array]:
        """(pairs,): the largest face of each pair, which is the same on any rank, and the area of all its faces."""
        (pairs, pair), first = self.pairs, self.face_sides[:, 0]
        areas = np.bincount(pair, self.geometry.side_measure[first], len(pairs))
        order = np.lexsort((first, -np.round(self.geometry.side_measure[first] / areas[pair], 6), pair))
        return order[np.searchsorted(pair[order], np.arange(len(pairs)))], areas

    @cached_property
    def parts(self) -> tuple[Array, Array]:
        """The parts that a diagonal block is the sum of: the cell of each (parts,), and the part of each side (sides,).

        First come the volumes of the owned cells, then the boundaries of all cells, then the two sides of each pair.
        """
        part = self.owned + self.side_cell
        part[self.face_sides] = self.pair_parts[self.pairs[1]]
        return np.concatenate([np.arange(self.owned), np.arange(self.count), self.pairs[0].ravel()]), part

    @property
    def pair_parts(self) -> Array:
        """(pairs, 2): the `parts` that each pair's faces add to its two cells."""
        return self.owned + self.count + np.arange(self.pairs[0].size).reshape(-1, 2)

    def cell_variable(self, array: CellArray) -> Array:
        """(cells,)."""
        if isinstance(array, SameCell):
            return self.rows if array.name == self.catalogue.fingerprint else np.full(self.count, -1)
        if isinstance(array, Random):
            bits = scrambled(scrambled(self.root_numbers) ^ scrambled(scrambled(np.array([array.seed]))))
            return (bits >> np.uint64(11)) * 2.0**-53
        column = self.cells[self.catalogue.array_column(array.name)]
        return column if array.component is None else column[:, array.component]


def distribute(
    comm: Communicator, make: Callable[[], Mesh], more: Callable[[Mesh, Table], Table] | None = None
) -> LocalMesh:
    """Rank 0 makes the mesh, deals it out evenly with any `more` columns, and forgets it. Collective."""
    whole: Table = {}

    def prepare() -> Catalogue:
        try:
            mesh = make()
            catalogue, table = tabulate(mesh)
            whole.update(table | (more(mesh, table) if more else {}))
        except MemoryError:
            raise RunError(f"Out of memory while making the mesh. {MADE_ON_ONE_RANK}") from None
        return catalogue

    catalogue = comm.on_root(prepare)
    cuts = even_cuts(catalogue.cell_count, comm.size)
    cells = whole if comm.size == 1 else comm.scatter(lambda rank: take(whole, np.arange(cuts[rank], cuts[rank + 1])))
    whole = {}
    return LocalMesh(comm, catalogue, cuts, cells)
