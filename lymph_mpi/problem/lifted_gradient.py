"""The blocks from which a matched layer's stretching is built, for one medium.

The lifted derivative G_j maps a field into one degree less, and sees its jumps:

    (G_j u, q) = (∂_j u, q) - ⟨w n_j (u - u of the neighbour), q⟩   on each cell and its sides,

with the weights w of the face's average. The stiffness matrix is Gᵀ C G, plus a part that only penalises jumps.
Within a cell, the coefficients of each entry of a gradient lie together, so that one block serves all components.
"""

from collections.abc import Callable, Iterator

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.assembly.scalar_blocks import Terms
from lymph_mpi.kernels.algebra import Pair, plus_weight
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.kernels.face_batches import SideBatch
from lymph_mpi.kernels.forms import Form
from lymph_mpi.kernels.points import Varies
from lymph_mpi.legendre import mode_count
from lymph_mpi.model.wave_medium import WaveMedium
from lymph_mpi.space.store import sum_by

_ROUND_OFF = 1e-13  # in a unit normal


class Numbering:
    """Of a flat array that holds, cell after cell, `rows` rows of each cell's count of modes."""

    def __init__(self, rows: int, counts: Array) -> None:
        self.rows, self.counts = rows, counts
        self.offsets = offsets_of(rows * counts)

    def starts(self, cells: Array, rows: Array | None = None) -> Array:
        """(cells, rows)."""
        return self.offsets[cells, None] + self.counts[cells, None] * (np.arange(self.rows) if rows is None else rows)


def _integrals(weights: Array, test: CellBatch, trial: CellBatch, width: int) -> tuple[Array, Array]:
    """Of the test functions of one degree less, over whole cells or faces. Also the first item of each of those."""
    owners = test.numbers if isinstance(test, SideBatch) else test.cells
    _, first, whole = np.unique(owners, return_index=True, return_inverse=True)
    lower = test.derivatives.shape[2]
    weighted = test.table[..., :lower] * (weights * test.quadrature[1]).reshape(len(whole), -1, 1)
    return sum_by(whole, len(first), weighted.swapaxes(1, 2) @ trial.table[..., :width]), first


def _nonzero_entries(coupling: Array) -> list[tuple[int, int]]:
    return [(row, column) for row, column in np.argwhere(coupling.any(axis=(2, 3))).tolist()]


class LiftedGradient:
    """On the `cells` (cells,) of one medium. Its methods belong inside a pass, and do not communicate.

    The rows of a gradient go by direction and then by component. Ghosts follow the owned cells.
    """

    def __init__(self, assembler: Assembler, medium: WaveMedium, number: int, cells: Array) -> None:
        self._batcher, self._medium, self._extra = assembler.batcher, medium, assembler.method.extra_points
        self._space = space = assembler.space
        self._mesh = mesh = space.mesh
        self._cells = cells & (space.medium == number)
        pairs = mesh.face_cells
        self._faces = np.flatnonzero(self._cells[pairs].any(axis=1) & (space.medium[pairs] == number).all(axis=1))
        self.components = mesh.dimension ** max(medium.fields.values())
        self._modes = mode_count(space.degrees, mesh.dimension)
        lower = mode_count(space.degrees - 1, mesh.dimension)
        self.gradient = Numbering(mesh.dimension * self.components, lower * self._cells)
        self._own = np.flatnonzero(self._cells[: mesh.owned])

    def terms(self) -> tuple[list[Terms], list[Terms], list[Terms]]:
        """Of G, from unknowns with ghosts to an owned gradient; and of Gᵀ, from its owned cells and its ghosts."""
        forward, backward, from_ghosts, owned = [], [], [], self._mesh.owned
        for blocks, cells, others, rows, components in self._blocks():
            places = self.gradient.starts(cells, rows), self._space.offsets[others, None] + components
            terms = Terms(blocks, self.gradient.counts[cells], self._modes[others], *places)
            forward.append(terms.take(cells < owned))
            backward.append(terms.take((others < owned) & (cells < owned)).transposed())
            from_ghosts.append(terms.take((others < owned) & (cells >= owned)).transposed())
        return forward, backward, from_ghosts

    def _blocks(self) -> Iterator[tuple[Array, Array, Array, Array, Array]]:
        """Blocks, the cells of their gradients and of their fields, and the rows of both on which they act."""
        dimension, own, each = self._mesh.dimension, self._own, np.arange(self.components)
        shape = self.gradient.counts.max(initial=0), self._modes[self._cells].max(initial=0)
        diagonal = np.zeros((dimension, len(own), *shape))

        def add_to_diagonal(cells: Array, blocks: Array) -> None:
            mine = cells < self._mesh.owned
            blocks = blocks[mine][:, :, : shape[0], : shape[1]]
            places = np.searchsorted(own, cells[mine])
            np.add.at(diagonal.swapaxes(0, 1)[:, :, : blocks.shape[2], : blocks.shape[3]], places, blocks)

        for batch in self._batcher.whole_cells(own):
            add_to_diagonal(batch.cells, batch.derivatives)
        for face in self._batcher.faces(self._faces, self._extra, blocks=True):
            for side, other in (face.sides, face.sides[::-1]):
                weight = plus_weight(Pair(self._medium.face_weight(side), self._medium.face_weight(other)))
                ratio = self._medium.continuous_factor(other) / self._medium.continuous_factor(side)
                blocks, first = _integrals(weight, side, side, side.mode_count)
                chosen = self._cells[side.cells[first]]
                first = first[chosen]
                cells, normals = side.cells[first], self._mesh.geometry.side_normal[side.numbers[first]]
                add_to_diagonal(cells, -normals[:, :, None, None] * blocks[chosen, None])
                blocks = _integrals(weight * ratio, side, other, side.mode_count)[0][chosen]
                for axis, shares in enumerate(normals.T):
                    acts = np.abs(shares) > _ROUND_OFF
                    own_blocks = shares[acts, None, None] * blocks[acts]
                    yield own_blocks, cells[acts], other.cells[first][acts], axis * self.components + each, each
        on_boundary = np.flatnonzero(self._cells[self._mesh.side_cell[self._mesh.boundary_sides]])
        for side in self._batcher.boundary(on_boundary, self._extra, blocks=True):
            if side.essential:
                yield from self._held_blocks(side)
        for axis in range(dimension):
            yield diagonal[axis], own, own, axis * self.components + each, each

    def _held_blocks(self, side: SideBatch) -> Iterator[tuple[Array, Array, Array, Array, Array]]:
        """The jump on the boundary is the field, or on a roller its normal part."""
        blocks, first = _integrals(np.ones(1), side, side, side.mode_count)
        cells, normals = side.cells[first], self._mesh.geometry.side_normal[side.numbers[first]].T
        slides = self._medium.conditions[side.kind].slides
        for axis, row, column in np.ndindex(len(normals), self.components, self.components):
            shares = -normals[axis] * (normals[row] * normals[column] if slides else row == column)
            acts = np.abs(shares) > _ROUND_OFF
            places = np.array([axis * self.components + row]), np.array([column])
            yield shares[acts, None, None] * blocks[acts], cells[acts], cells[acts], *places

    def products(self, cells: Array, factor_at: Callable[[Array], Array]) -> Iterator[tuple[Array, Array]]:
        """Owned cells, and the blocks that multiply one row of a gradient by a function of the point."""
        for batch in self._batcher.patches(cells, self._extra, blocks=True):
            blocks, first = _integrals(factor_at(batch.position), batch, batch, batch.derivatives.shape[2])
            yield batch.cells[first], blocks

    def stiffness(self, form: Form) -> tuple[tuple[tuple[int, int], ...], list[tuple[Array, Array]]]:
        """C, from gradients to fluxes: its nonzero and diagonal entries, and owned cells with their values.

        These are (cells, entries) where C is constant in a cell, and else blocks (cells, entries, modes, modes).
        """
        found: list[tuple[Array, dict[tuple[int, int], Array], tuple[int, ...]]] = []
        for whole in self._batcher.whole_cells(self._own):
            whole.constant_only = True
            try:
                coupling = self._coupling(form, whole)
                values = {entry: coupling[entry][:, 0] for entry in _nonzero_entries(coupling)}
                found.append((whole.cells, values, whole.cells.shape))
            except Varies:
                for batch in self._batcher.patches(whole.cells, self._extra, blocks=True):
                    coupling, lower = self._coupling(form, batch), batch.derivatives.shape[2]
                    values = {e: _integrals(coupling[e], batch, batch, lower)[0] for e in _nonzero_entries(coupling)}
                    cells = np.unique(batch.cells)
                    found.append((cells, values, (len(cells), lower, lower)))
        diagonal = {(row, row) for row in range(self.gradient.rows)}
        entries = tuple(sorted(diagonal.union(*(values for _, values, _ in found))))
        return entries, [
            (cells, np.stack([np.zeros(shape) + values.get(entry, 0) for entry in entries], axis=1))
            for cells, values, shape in found
        ]

    def _coupling(self, form: Form, batch: CellBatch) -> Array:
        """(rows, rows, items, points), by direction and then by component."""
        coupling, jets = form.coefficients("cell", batch, self._space, 2)
        assert coupling is not None
        slots = (np.arange(1, jets)[:, None] + jets * np.arange(self.components)).ravel()
        return coupling[slots[:, None], slots]
