"""What the rest of the package asks of PETSc."""

from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.solvers.petsc.choice import Choice, multigrid_for
from lymph_mpi.solvers.petsc.direct import Direct
from lymph_mpi.solvers.petsc.library import given_options
from lymph_mpi.solvers.petsc.matrices import Product
from lymph_mpi.solvers.petsc.snes import Nonlinear
from lymph_mpi.solvers.settings import Solver, Task

__all__ = ["NAME", "Nonlinear", "Product", "solver"]
NAME = "petsc"


def solver(matrix: BlockMatrix, task: Task) -> Solver:
    given, wanted = given_options(), task.settings.linear
    customised = any(name in given for name in ("pc_type", "ksp_type", "pc_factor_mat_solver_type"))
    if wanted == "direct" or task.rows.constraint or "pc_type" in given or (wanted == "auto" and customised):
        return Direct(matrix, task, customised)
    if wanted == "iterative" and (customised or any(name.startswith("mg_") for name in given)):
        return multigrid_for(matrix, task)
    return Choice(matrix, task)
