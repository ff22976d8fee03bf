"""CG for a time step in which the mass dominates some species and others have none, as in the bidomain model.

Multigrid for all of them together would cost four times as much as it does for the one that needs it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.solvers.iterative.scaling import DiagonalScaling
from lymph_mpi.solvers.petsc.iterative import Iterative
from lymph_mpi.solvers.petsc.krylov import Krylov
from lymph_mpi.solvers.petsc.library import options, plain_errors
from lymph_mpi.solvers.petsc.matrices import scaled_matrix
from lymph_mpi.solvers.petsc.multigrid import Multigrid
from lymph_mpi.solvers.settings import Task
from lymph_mpi.solvers.structure.rows import RowSizes, stiffness_over_mass
from lymph_mpi.solvers.structure.splitting import part_of

_MASS_DOMINATES = 20  # the stiffness over the mass, up to which a few Chebyshev steps do for a species
_NO_MASS = 1e8
_STEPS = 2


def led_by_mass(matrix: BlockMatrix, task: Task) -> Array | None:
    """(species,): whether the mass dominates each. None unless it does some, and the rest have none. Collective."""
    space = matrix.space
    is_system = len(space.media) == 1 and len(space.ranks) > 1 and not any(space.ranks.values())
    if not (is_system and task.definite and task.repeated):
        return None
    ratios = np.array([stiffness_over_mass(matrix, [species]) for species in range(len(space.ranks))])
    led = ratios < _MASS_DOMINATES
    return led if led.any() and not led.all() and (ratios[~led] > _NO_MASS).all() else None


class BySpecies(Iterative):
    """Its preconditioner leaves out the terms between the two kinds. PETSc calls `apply`."""

    method = "multigrid"

    def __init__(self, matrix: BlockMatrix, task: Task, led: Array) -> None:
        space, scaling = matrix.space, DiagonalScaling(task.rows.scale)
        self._led, self._others = (np.flatnonzero(np.tile(mask, space.size // len(led))) for mask in (led, ~led))
        self._root = task.rows.scale[self._others]
        elliptic = part_of(matrix, ~led)
        self._multigrid = Multigrid(elliptic, replace(task, rows=RowSizes(elliptic)))
        self._steps = Krylov(scaled_matrix(part_of(matrix, led), scaling.reciprocal[self._led], task.machine))
        super().__init__(scaled_matrix(matrix, scaling.reciprocal, task.machine), space, task, scaling)
        with plain_errors():
            self._steps.ksp.setOptionsPrefix("mass_")
            steps = {"ksp_type": "chebyshev", "ksp_max_it": _STEPS, "pc_type": "none", "ksp_norm_type": "none"}
            steps |= {"esteig_ksp_type": "cg", "ksp_chebyshev_esteig": "0.9,0,0,1.1"}
            with options({f"mass_{name}": value for name, value in steps.items()}):
                self._steps.ksp.setFromOptions()
                self._steps.ksp.setUp()
            self.ksp.getPC().setType("python")
            self.ksp.getPC().setPythonContext(_Preconditioner(self))

    def precondition(self, residual: Array, correction: Array) -> None:
        correction[self._led] = self._steps.through(self._steps.ksp.solve, residual[self._led])
        correction[self._others] = self._root * self._multigrid.cycle(self._root * residual[self._others])

    def close(self) -> None:
        super().close()
        self._steps.close()
        self._multigrid.close()


class _Preconditioner:
    def __init__(self, solver: BySpecies) -> None:
        self._solver = solver

    def apply(self, pc: Any, residual: Any, correction: Any) -> None:
        self._solver.precondition(residual.getArray(readonly=True), correction.getArray())
