"""Multigrid where a flow outweighs diffusion. Its smoother sweeps through each rank's cells along the flow."""

from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.assembly.compressed import compress
from lymph_mpi.solvers.iterative.downwind import Flow, downwind_order
from lymph_mpi.solvers.iterative.scaling import CellScaling
from lymph_mpi.solvers.petsc.library import petsc, plain_errors
from lymph_mpi.solvers.petsc.matrices import Vectors, common_tile
from lymph_mpi.solvers.petsc.multigrid import Multigrid
from lymph_mpi.solvers.settings import Task
from lymph_mpi.space.space import Space

_FACTORS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100, "mat_mumps_icntl_20": 0}
_SLOW_RATE = 0.25  # digits per iteration
_RESTART = 100  # of GMRES, which needs a direction for each slow mode of a vortex


class _Sweep(Vectors):
    """Incomplete factors of the owned cells' blocks, taken in the given order. PETSc calls `apply`."""

    def __init__(self, matrix: BlockMatrix, order: Array) -> None:
        space, tile = matrix.space, common_tile(matrix.space)
        starts = np.zeros(space.mesh.count, dtype=np.int64)
        starts[order] = offsets_of(space.sizes[order])[:-1]
        self._unknowns = ranges(space.offsets[order], space.sizes[order])
        with space.comm.together():
            rows = compress(matrix, starts, tile=tile, index_type=petsc().IntType, ghosts=False)
            super().__init__(petsc().Mat().createBAIJ(space.size, tile, csr=tuple(rows), comm=petsc().COMM_SELF))
            self._factors = petsc().PC().create(petsc().COMM_SELF)
            self.objects.append(self._factors)
            self._factors.setOperators(self.mat)
            self._factors.setType("ilu" if space.size else "none")
            self._factors.setUp()

    def apply(self, pc: Any, residual: Any, correction: Any) -> None:
        ordered = residual.getArray(readonly=True)[self._unknowns]
        correction.getArray()[self._unknowns] = self.through(self._factors.apply, ordered)


class DownwindMultigrid(Multigrid):
    """No sweep helps with modes that are constant along closed streamlines, and cell means cannot represent them.

    If those make it slow and it `may_factorise`, it ends at degree 1 instead, which it then solves exactly.
    """

    def __init__(self, matrix: BlockMatrix, task: Task, flow: Flow, may_factorise: bool) -> None:
        self._order = downwind_order(flow, matrix.space.mesh.owned)
        self._may_factorise = may_factorise
        # Without diffusion, the symmetric part of a cell's block need not be definite.
        super().__init__(matrix, task, CellScaling(matrix, task.rows.scale))

    def _prepare_smoothers(self, scaled: BlockMatrix, levels: list[Space]) -> None:
        self._sweeps = [_Sweep(scaled.on(level), self._order) for level in levels]

    def _stack(self, smoother: str) -> None:
        super()._stack("incomplete")
        self.defaults = self.defaults | {"ksp_gmres_restart": _RESTART}
        self.defaults.pop("mg_levels_pc_type", None)
        for depth, sweep in enumerate(self._sweeps[: len(self._transfers)]):
            pc = self.ksp.getPC().getMGSmoother(len(self._transfers) - depth).getPC()
            pc.setType("python")
            pc.setPythonContext(sweep)

    def _wants_another_smoother(self) -> bool:
        return self._may_factorise and self.rate < _SLOW_RATE and self._is_worth_a_change()

    def recovers(self, reason: str) -> bool:
        if not (self._wants_another_smoother() if reason == "slow" else self._may_factorise):
            return False
        self._may_factorise = False
        self._operators = self._operators[: len(self._sweeps)]
        self._transfers = self._transfers[: len(self._sweeps) - 1]
        self._coarse = _FACTORS
        with plain_errors():
            self.start_afresh()
            self._stack("incomplete")
        return True

    def close(self) -> None:
        super().close()
        while self._sweeps:
            self._sweeps.pop().close()
