"""The assembled matrices of a case, for eigenvalues and for solvers of one's own. Everything is collective."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.doubts import Doubts
from lymph_mpi.errors import InputError
from lymph_mpi.kernels.instant import Instant
from lymph_mpi.parallel.groups import group_of
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.running.discretising import check_without_mesh, discretised
from lymph_mpi.running.run import CaseLike, read_case
from lymph_mpi.running.setup import scheme_for
from lymph_mpi.solvers.backend import choose_backend
from lymph_mpi.solvers.petsc.matrices import scalar_matrix
from lymph_mpi.space.field import Field
from lymph_mpi.steady.pseudo_time import PseudoTime
from lymph_mpi.steady.scheme import NonlinearSteady
from lymph_mpi.stepping.controller import Controller
from lymph_mpi.stepping.steady import OneSolve


@dataclass(frozen=True)
class CaseMatrices:
    """Those of  mass ∂ₜⁿu + damping ∂ₜu + stiffness u = load,  with the boundary conditions in them."""

    stiffness: BlockMatrix
    mass: BlockMatrix
    damping: BlockMatrix

    def fields(self, vector: Any) -> dict[str, Field]:
        """By name, from a PETSc vector, from this rank's entries, or from all entries, of which rank 0's count."""
        space = self.stiffness.space
        comm, sizes = space.comm, space.comm.allgather(space.size)
        values = np.array(vector.getArray(readonly=True) if hasattr(vector, "getArray") else vector)
        if not comm.any(values.shape != (sum(sizes),)):
            # Each rank's own eigensolver may have chosen another sign.
            values = comm.broadcast(values)[sum(sizes[: comm.rank]) :][: space.size]
        with comm.together():
            if values.shape != (space.size,) or values.dtype.kind not in "iuf":
                raise InputError(
                    f"The vector must be one of {sum(sizes)} real numbers, or this rank's {space.size}. Take one "
                    "column of the eigenvectors, and of a complex one the real or the imaginary part."
                )
        return {name: part.offered() for name, part in Field(space, values.astype(float)).parts().items()}


def case_matrices(case: CaseLike, *, overrides: Mapping[str, Any] | None = None, comm: Any = None) -> CaseMatrices:
    """The arguments are those of `run`. Coefficients that change are taken at the start."""
    group = group_of(comm)
    # With a time, a model asks for all that its mass needs, and lets a body be free.
    checked = read_case(group, case, overrides, timed=True)
    source = check_without_mesh(group, checked)
    discretisation, _ = discretised(group, checked, source, None, lambda note: None, Doubts(group))
    at = Instant(discretisation.problem.span[0])
    if discretisation.traits.has_changing_coefficients:
        scheme = scheme_for(checked, discretisation, Programs(discretisation.problem, None))
        state = scheme.initial(discretisation, at.time)
        if isinstance(scheme, NonlinearSteady):
            controller = Controller(scheme, OneSolve(), [PseudoTime(scheme)], state)
            controller.begin(resumed=False)
            state = controller.state
        at = state.instant()
    return CaseMatrices(*discretisation.matrices("stiffness", "mass", "damping", at=at))


def to_petsc(matrix: BlockMatrix) -> Any:
    """A copy as a `petsc4py.PETSc.Mat`. All ranks should `destroy` it together."""
    choose_backend(matrix.space.comm, "petsc")
    return scalar_matrix(matrix)
