"""Matrices for any lower degrees, from one assembly at the highest.

The basis is nested, so lower degrees are leading sub-blocks. Only the penalty is too large for them. Its part of each
pair of neighbours is therefore kept apart as well, and some of it is taken back.
"""

from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.assembly.bilinear import AssembledForm, UpdatableForm
from lymph_mpi.assembly.block_matrix import BlockMatrix, Summands
from lymph_mpi.assembly.operator import Terms
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.kernels.algebra import Function, Pair
from lymph_mpi.kernels.face_batches import FaceBatch
from lymph_mpi.kernels.forms import Form, Kernel
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.space.space import Space


def _without_slopes(functions: Any, dimension: int) -> Any:
    if isinstance(functions, Function):
        return Function(lambda: functions.value, lambda: np.zeros((dimension, 1, 1, 1, 1)))
    parts = (_without_slopes(function, dimension) for function in functions)
    return Pair(*parts) if isinstance(functions, Pair) else tuple(parts)


def _penalty_terms(kernel: Kernel, dimension: int) -> Form:
    """What a doubled penalty adds to an interior kernel of scalar fields."""

    def difference(u: Pair[Any], v: Pair[Any], face: FaceBatch) -> Array | None:
        u, v = _without_slopes(u, dimension), _without_slopes(v, dimension)
        usual = kernel(u, v, face)
        return None if usual is None else kernel(u, v, face.with_penalty_times(2)) - usual

    return Form(interior=difference, trusted=True)


def _numbers_before(old: LocalMesh, new: LocalMesh) -> tuple[Array, Array]:
    """Those that the new owned cells and the new pairs had in the old partition; -1 where this rank had none."""
    cells = new.rows[: new.owned] - old.first
    before, after = (mesh.rows[mesh.pairs[0]] @ [mesh.catalogue.cell_count, 1] for mesh in (old, new))
    _, theirs, own = np.intersect1d(before, after, assume_unique=True, return_indices=True)
    pairs = np.full(len(after), -1)
    pairs[own] = theirs
    return np.where((cells >= 0) & (cells < old.owned), cells, -1), pairs


class _PairTerms(UpdatableForm):
    """An interior form, by pair of neighbours. The parts are never summed: the matrix has only blocks between cells."""

    def complete(self, cells: Array) -> None:
        pass

    def moved(self, space: Space, cells: Array, pairs: Array) -> "_PairTerms":
        moved, old, mesh = _PairTerms(self.form, space), self.matrix.space.mesh, space.mesh
        moved.matrix = self.matrix.moved(space, cells, pairs)
        parts = np.full(len(mesh.parts[0]), -1)
        parts[mesh.pair_parts[pairs >= 0]] = old.pair_parts[pairs[pairs >= 0]]
        moved._parts = self._parts.renumbered(parts)
        return moved

    def weighted(self, space: Space, weights: Array, machine: Machine | None) -> BlockMatrix:
        """At lower degrees, with each pair's terms times its weight (pairs,)."""
        mesh, slots = space.mesh, self.matrix.stored().slots
        factors = weights[(slots - mesh.owned) % len(weights)]
        slots, factors = slots[factors != 0], factors[factors != 0]
        between = Summands(self.matrix.store, slots, factors, slots)
        pairs, sides = np.nonzero((weights != 0)[:, None] & (mesh.pairs[0] < mesh.owned))
        within = Summands(self._parts, mesh.pair_parts[pairs, sides], weights[pairs], mesh.pairs[0][pairs, sides])
        result = BlockMatrix(space, mirrored=self.matrix.mirrored)
        result.become_sum([between, within], machine)
        return result


class NestedForm:
    """A bilinear form at the assembler's degrees. Making one is collective.

    An `earlier` one on another partition of the same cells hands over the blocks of those that stay on their rank.
    """

    _whole: AssembledForm
    _penalty: _PairTerms | None

    def __init__(self, assembler: Assembler, form: Form, earlier: "NestedForm | None" = None) -> None:
        space, mesh = assembler.space, assembler.space.mesh
        if earlier is None:
            self._whole = AssembledForm(form, space)
            self._penalty = _PairTerms(_penalty_terms(form.interior, mesh.dimension), space) if form.interior else None
            arrived = None
        else:
            cells, pairs = _numbers_before(earlier._whole.matrix.space.mesh, mesh)
            self._whole = earlier._whole.moved(space, cells, pairs)
            self._penalty = earlier._penalty and earlier._penalty.moved(space, cells, pairs)
            arrived = np.pad(cells < 0, (0, mesh.count - mesh.owned))
        assembler.fill([self._whole, self._penalty] if self._penalty else [self._whole], arrived)

    def restricted(self, space: Space, shares: Array, machine: Machine | None) -> Terms:
        """To lower degrees, at which each pair of neighbours keeps a share (pairs,) of its penalty."""
        whole = 1.0, self._whole.matrix.on(space)
        if self._penalty is None or (shares == 1).all():
            return (whole,)
        return whole, (1.0, self._penalty.weighted(space, shares - 1, machine))
