"""Matrices for any lower degrees, from one assembly at the highest.

The basis is nested, so lower degrees are leading sub-blocks. Only the penalty is too large for them. Its part of each
pair of neighbours is therefore kept apart as well, and some of it is taken back.
"""

from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.assembly.bilinear import AssembledForm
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


class NestedForm:
    """A bilinear form at the assembler's degrees. Making one is collective.

    An `earlier` one on another partition of the same cells hands over the blocks of those that stay on their rank.
    """

    def __init__(self, assembler: Assembler, form: Form, earlier: "NestedForm | None" = None) -> None:
        space, mesh = assembler.space, assembler.space.mesh
        self._forms: list[AssembledForm]  # the whole, and the penalty's part if there is one
        if earlier is None:
            self._forms, arrived = [AssembledForm(form, space)], None
            if form.interior:
                terms = _penalty_terms(form.interior, mesh.dimension)
                self._forms.append(AssembledForm(terms, space, updatable=True, sums_parts=False))
        else:
            cells, pairs = _numbers_before(earlier._forms[0].matrix.space.mesh, mesh)
            self._forms = [each.moved(space, cells, pairs) for each in earlier._forms]
            arrived = np.pad(cells < 0, (0, mesh.count - mesh.owned))
        assembler.fill(self._forms, arrived)

    def restricted(self, space: Space, shares: Array, machine: Machine | None) -> Terms:
        """To lower degrees, at which each pair of neighbours keeps a share (pairs,) of its penalty."""
        whole, *penalty = self._forms
        excess = [] if (shares == 1).all() else [_weighted_pairs(each, space, shares - 1, machine) for each in penalty]
        return tuple((1.0, matrix) for matrix in (whole.matrix.on(space), *excess))


def _weighted_pairs(form: AssembledForm, space: Space, weights: Array, machine: Machine | None) -> BlockMatrix:
    """The terms between neighbours, each pair's times its weight."""
    mesh, source = space.mesh, form.matrix
    slots = source.stored().slots
    factors = weights[(slots - mesh.owned) % len(weights)]
    slots, factors = slots[factors != 0], factors[factors != 0]
    by_side = np.repeat(weights, 2)
    sides = np.flatnonzero((by_side != 0) & (mesh.pairs[0].ravel() < mesh.owned))
    result = BlockMatrix(space, mirrored=source.mirrored)
    result.become_sum([Summands(source.store, slots, factors, slots), form.contacts(sides, by_side[sides])], machine)
    return result
