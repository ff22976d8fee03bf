"""The iteration without a preconditioner, and its corrections in single precision."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.solvers.failures import Indefinite
from lymph_mpi.solvers.iterative.scaling import DiagonalScaling
from lymph_mpi.solvers.petsc.iterative import ORDINARY_CONTRAST, Iterative
from lymph_mpi.solvers.petsc.library import petsc
from lymph_mpi.solvers.petsc.matrices import scaled_matrix
from lymph_mpi.solvers.settings import Task

# A second copy of the blocks pays from so many entries on a rank, and from so many times the solves ahead.
_LEAST_ENTRIES, _LEAST_WORK = 1e6, 1e8
_WIDEST_SCALE = 1e6  # of the rows either way, so that single precision has room for the vectors
_FAINTEST = 1e-40  # entry of a residual of unit norm that it can then hold
_DEEPEST, _TRUSTED = 1e-5, 1e-3  # reductions: the most that it is asked for, and the most that needs no check


def _suits_single_precision(matrix: BlockMatrix, task: Task) -> bool:
    """Collective."""
    if not (task.machine and task.definite and task.repeated and task.rows.contrast <= ORDINARY_CONTRAST):
        return False
    comm, blocks = matrix.space.comm, matrix.layout()[1]
    entries = comm.sum(int(blocks.height @ blocks.width)) / comm.size
    is_large = entries >= _LEAST_ENTRIES and entries * task.experience.solves >= _LEAST_WORK
    return is_large and not comm.any((np.abs(np.log(task.rows.scale)) > np.log(_WIDEST_SCALE)).any())


class Jacobi(Iterative):
    """For a time step in which the mass dominates. The basis is orthonormal, so the diagonal is most of the matrix.

    Residuals are always in double precision. CG may find their corrections with products in single precision.
    """

    method = "jacobi"

    def __init__(self, matrix: BlockMatrix, task: Task) -> None:
        if task.definite and not task.rows.positive:
            raise Indefinite
        scaling = DiagonalScaling(task.rows.scale)
        super().__init__(scaled_matrix(matrix, scaling.reciprocal, task.machine), matrix.space, task, scaling)
        self.ksp.getPC().setType("none")
        if task.definite:
            self.ksp.setNormType(petsc().KSP.NormType.NATURAL)  # the same here, and it saves a reduction
        self._single = None
        if _suits_single_precision(matrix, task):
            self._single = scaled_matrix(matrix, scaling.reciprocal, task.machine, single=True)
            self.objects.append(self._single)

    def _has_faint_entries(self, residual: Array, size: float) -> bool:
        """The tail ahead of a growing front must keep its digits, however small it is."""
        sizes = np.abs(residual)
        return self._space.comm.any(sizes[sizes < _FAINTEST * size].any())

    def _reduce(self, residual: Array, share: float) -> Array:
        if self._single is None:
            return super()._reduce(residual, share)
        size = self._space.comm.norm(residual)
        if not size or self._has_faint_entries(residual, size):
            return super()._reduce(residual, share)
        self.ksp.setOperators(self._single)
        try:
            correction = size * super()._reduce(residual / size, max(share, _DEEPEST))
        finally:
            self.ksp.setOperators(self.mat)
        if share >= _TRUSTED:
            return correction
        rest = residual - self.through(self.mat.mult, correction)
        left = self._space.comm.norm(rest) / size
        if not left < _TRUSTED:
            self._single = None  # the matrix is too ill-conditioned for it
        return correction + self._reduce(rest, share / left) if left > share else correction
