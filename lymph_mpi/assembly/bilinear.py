"""The assembler's pass for bilinear forms: choose the integration, compute the blocks, and place them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.assembly.batcher import Batcher
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.assembly.contraction import blocks_by_quadrature, blocks_without_quadrature, interleaved
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.kernels.face_batches import FaceBatch, SideBatch
from lymph_mpi.kernels.forms import Form
from lymph_mpi.kernels.points import Varies
from lymph_mpi.space.prototype_faces import PrototypeFaces
from lymph_mpi.space.space import Space
from lymph_mpi.space.store import BlockStore, sum_by


class AssembledForm:
    """A form's matrix, which the assembler fills."""

    def __init__(self, form: Form, space: Space) -> None:
        self.form, self.matrix = form, BlockMatrix(space)
        self._is_open = np.arange(space.mesh.count) < space.mesh.owned  # whether a cell's diagonal block takes terms
        self._lay_out()

    def _lay_out(self) -> None:
        if self.form.interior:
            self.matrix.lay_out_by_rows()

    def moved(self, space: Space, cells: Array, pairs: Array) -> "AssembledForm":
        """See `BlockMatrix.moved`. To be assembled for the cells that have arrived."""
        moved = AssembledForm(self.form, space)
        moved.matrix = self.matrix.moved(space, cells, pairs)
        moved._is_open[: space.mesh.owned] = cells < 0
        return moved

    def add_to_diagonal(self, batch: CellBatch, blocks: Array, exact: bool = False) -> None:
        """Blocks are `exact` if they have no error of quadrature."""
        mine = self._open_items(batch)
        self.matrix.add(batch.cells[mine], blocks[mine])

    def _open_items(self, batch: CellBatch) -> Array | slice:
        is_open = self._is_open[batch.cells]
        return slice(None) if is_open.all() else is_open

    def forget(self, space: Space, changed: Array, faces: Array, boundary: Array) -> Array:
        """Move to new degrees, drop what they outdate, and return the cells whose volume block must be computed."""
        self.matrix = self.matrix.on(space)
        for backward in (False, True):
            self.matrix.store.rows[self.matrix.pair_slots(faces, backward)] = 0
        return changed

    def complete(self, cells: Array) -> None:
        """All terms of these cells' diagonal blocks have been added."""


class UpdatableForm(AssembledForm):
    """It keeps the `LocalMesh.parts` of each diagonal block apart, so that a change of degrees redoes only some."""

    def _lay_out(self) -> None:
        space = self.matrix.space
        sizes = space.sizes[space.mesh.parts[0]]
        self._parts = BlockStore(len(sizes), int(sizes @ sizes))
        self._exact = np.zeros(space.mesh.owned, dtype=bool)

    def add_to_diagonal(self, batch: CellBatch, blocks: Array, exact: bool = False) -> None:
        space, mine = self.matrix.space, self._open_items(batch)
        cells = batch.cells[mine]
        if isinstance(batch, SideBatch):
            parts = space.mesh.parts[1][batch.numbers[mine]]
        else:
            parts = cells
            self._exact[cells] = exact and not batch.degree_was_read
        self._parts.accumulate(parts, blocks[mine], space.sizes[cells], space.sizes[cells])

    def forget(self, space: Space, changed: Array, faces: Array, boundary: Array) -> Array:
        super().forget(space, changed, faces, boundary)
        mesh = space.mesh
        sides = np.concatenate([mesh.face_sides[faces].ravel(), mesh.boundary_sides[boundary]])
        self._parts.rows[mesh.parts[1][sides]] = 0
        # A block from quadrature is not cut: it would differ from a fresh one by the error of the rule.
        cells = changed[~self._exact[changed] | (self._parts.rows[changed] < space.sizes[changed])]
        self._parts.rows[cells] = 0
        return cells

    def complete(self, cells: Array) -> None:
        space, mesh = self.matrix.space, self.matrix.space.mesh
        self.matrix.store.rows[cells] = 0
        for size, where in groups(space.sizes[cells]):
            own = cells[where]
            slots = np.flatnonzero(np.isin(mesh.parts[0], own))
            rows = np.searchsorted(own, mesh.parts[0][slots])
            filled = np.flatnonzero(self._parts.rows[slots])
            if len(filled):
                self.matrix.add(own, sum_by(rows[filled], len(own), self._parts.get(slots[filled], size, size)))


def assemble(batcher: Batcher, targets: Sequence[AssembledForm], changed: Array | None = None) -> None:
    """Fill all the matrices in one pass; or redo what touches the cells where `changed` (cells,) holds."""
    mesh = batcher.mesh
    chosen = np.ones(mesh.count, dtype=bool) if changed is None else changed
    cells = np.flatnonzero(chosen[: mesh.owned])
    faces = np.flatnonzero(chosen[mesh.face_cells].any(axis=1))
    boundary = np.flatnonzero(chosen[mesh.side_cell[mesh.boundary_sides]])
    for target in targets:
        target.matrix.penalty = batcher.method.penalty if target.form.interior else None
        outdated = cells if changed is None else target.forget(batcher.space, cells, faces, boundary)
        if target.form.cell:
            for batch in batcher.whole_cells(outdated):
                _cells(batcher, target, batch)
    extra = batcher.method.extra_points
    if on_faces := [target for target in targets if target.form.interior]:
        for face in batcher.faces(faces, 0, blocks=True):
            if varying := _faces(batcher.space, on_faces, face, "interior", constant_only=True):
                for finer in batcher.faces(np.unique(face.faces), extra, blocks=True):
                    _faces(batcher.space, varying, finer, "interior")
    if on_boundary := [target for target in targets if target.form.boundary]:
        for side in batcher.boundary(boundary, extra, blocks=True):
            _faces(batcher.space, on_boundary, side, "boundary")
    touched = np.union1d(cells, mesh.face_cells[faces])
    for target in targets:
        target.complete(touched[touched < mesh.owned] if target.form.interior else cells)


def _coupling(target: AssembledForm, kind: str, batch: Any, space: Space) -> tuple[Array | None, int]:
    """The slot coefficients; the first unsymmetric ones make the matrix unsymmetric."""
    coupling, jets = target.form.coefficients(kind, batch, space, 2)
    if coupling is None or not coupling.any():
        return None, jets
    if not np.isfinite(coupling).all():
        batch.sides[0].refuse(~np.isfinite(coupling), f"The {kind} kernel is infinite or not a number")
    if kind != "interior" and not target.matrix.acts_on_values:
        target.matrix.acts_on_values = bool(coupling[::jets, ::jets].any())
    if target.matrix.mirrored and not np.array_equal(coupling, coupling.swapaxes(0, 1)):
        size = np.abs(coupling)
        if (np.abs(coupling - coupling.swapaxes(0, 1)) > 1e-12 * size + 1e-15 * size.max(axis=(0, 1))).any():
            target.matrix.unmirror()
    return coupling, jets


def _by_jets(coupling: Array, jets: int) -> Array:
    return coupling.reshape(-1, jets, coupling.shape[1] // jets, jets, *coupling.shape[2:])


def _cells(batcher: Batcher, target: AssembledForm, batch: CellBatch) -> None:
    space, rule = batcher.space, batcher.method.quadrature
    batch.constant_only = True
    try:
        coupling, jets = _coupling(target, "cell", batch, space)
        extra = 0
    except Varies:
        extra = batcher.method.extra_points
    else:
        if coupling is None:
            return
        if rule != "subtriangles":
            target.add_to_diagonal(batch, blocks_without_quadrature(_by_jets(coupling, jets), batch.derivatives), True)
            return
    for patches in batcher.patches(batch.cells, extra, blocks=True):
        coupling, jets = _coupling(target, "cell", patches, space)
        if coupling is None:
            continue
        cells, first, counts = np.unique(patches.cells, return_index=True, return_counts=True)
        varies = coupling != coupling[:, :, np.repeat(first, counts), :1]
        if rule == "free" and varies.any():
            patches.refuse(
                varies, 'space.quadrature = "free" needs constant coefficients ("auto" does not); one varies'
            )
        if rule == "subtriangles" or varies.any():
            table = patches.jets(jets)
            target.add_to_diagonal(patches, blocks_by_quadrature(_by_jets(coupling, jets), table, table), not extra)
        else:
            (whole,) = batcher.whole_cells(cells)
            whole.degree_was_read = patches.degree_was_read
            constant = _by_jets(coupling[:, :, first, :1], jets)
            target.add_to_diagonal(whole, blocks_without_quadrature(constant, whole.derivatives), True)


def _faces(
    space: Space, targets: Sequence[AssembledForm], batch: Any, kind: str, constant_only: bool = False
) -> list[AssembledForm]:
    """Add the blocks of a batch of faces, and return the forms that need more points than it has."""
    varying, tables, first = [], {}, batch.sides[0]
    known = PrototypeFaces.of(space.basis, first.basis_degree)
    places = known.place(first.numbers, [side.cells for side in batch.sides])
    one_cell = first.cells[0] == batch.sides[-1].cells[0]
    for side in batch.sides:
        side.constant_only = constant_only
    for target in targets:
        try:
            coupling, jets = _coupling(target, kind, batch, space)
        except Varies:
            varying.append(target)
            continue
        if coupling is None:
            continue
        placed = places if coupling.shape[-1] == 1 and jets <= 1 + space.mesh.dimension else None
        if not placed and jets not in tables:
            tables[jets] = [side.jets(jets) for side in batch.sides]
        split = int(space.components[batch.sides[0].cells[0]]) * jets
        slots = slice(split), slice(split, None)
        for row, column in np.ndindex(len(batch.sides), len(batch.sides)):
            backward = isinstance(batch, FaceBatch) and (row > column) != batch.flipped
            on_diagonal = row == column or one_cell
            if not on_diagonal and backward and target.matrix.mirrored:
                continue
            part = _by_jets(coupling[slots[row], slots[column]], jets)
            if placed:
                blocks = interleaved(known.blocks(part[..., 0], placed[row], placed[column], first.measure.ravel()))
            else:
                blocks = blocks_by_quadrature(part, tables[jets][row], tables[jets][column])
            if on_diagonal:
                target.add_to_diagonal(batch.sides[row], blocks)
            else:
                target.matrix.add(target.matrix.pair_slots(batch.faces, backward), blocks)
    return varying
