"""Sparse factorisations: CHOLMOD on one rank, MUMPS on several, and otherwise whatever this PETSc has."""

import contextlib
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.errors import RunError
from lymph_mpi.solvers.failures import Indefinite, Singular
from lymph_mpi.solvers.petsc.krylov import Krylov
from lymph_mpi.solvers.petsc.library import OUT_OF_MEMORY, given_options, has, options, petsc, plain_errors
from lymph_mpi.solvers.petsc.matrices import common_tile, scalar_matrix
from lymph_mpi.solvers.petsc.ordering import elimination_order
from lymph_mpi.solvers.settings import Task

_WORKSPACE_ERRORS = (-8, -9, -11, -14, -15, -17, -20)
_WORKSPACE = "mat_mumps_icntl_14"  # percent beyond MUMPS's estimate
_NOT_DEFINITE, _SINGULAR, _NO_MEMORY = -40, -10, -13
_ZERO_PIVOT = 81  # PETSc's error code


def package_for(ranks: int, definite: bool) -> str | None:
    if ranks == 1 and definite and has("cholmod"):
        return "cholmod"
    if has("mumps"):
        return "mumps"
    if ranks == 1:
        return "umfpack" if has("umfpack") else "petsc"
    return "superlu_dist" if has("superlu_dist") else None


class Direct(Krylov):
    """It factorises in the first solve, by when the caller has let go of the blocks.

    If the user chooses a KSP or PC, it gets the whole matrix in the plain order, on which every PETSc solver works.
    """

    def __init__(self, matrix: BlockMatrix, task: Task, customised: bool = False) -> None:
        space, definite = matrix.space, task.definite
        self._settings, self._definite, self._ready = task.settings, definite, False
        self.method = "direct"
        self._package = package_for(space.comm.size, definite)
        self._order: Array | None = None
        # CHOLMOD's other method, which it would take for small or narrow meshes, accepts negative pivots.
        self._defaults: dict[str, Any] = {"mat_mumps_icntl_20": 0, _WORKSPACE: 30, "mat_cholmod_factor": "supernodal"}
        self._defaults["mat_cholmod_print"] = 0
        self._cholesky = definite and self._package in ("cholmod", "mumps", "petsc")
        lean, starts = self._cholesky and not customised, None
        if lean and self._package == "cholmod":
            # Ordering the cells is far cheaper than ordering the unknowns.
            cells = elimination_order(space, task.repeated)
            starts = np.empty_like(cells)
            starts[cells] = offsets_of(space.sizes[cells])[:-1]
            self._order = ranges(space.offsets[cells], space.sizes[cells])
            # Solves are bound by memory, and blocks are large already, so supernodes take in few zeros.
            self._defaults["mat_cholmod_zrelax"] = "0.8,0.02,0.005"
            if not task.repeated:
                self._defaults["mat_cholmod_nrelax"] = "16,32,64"  # at degree 1, tiny supernodes cost more than zeros
            self._defaults |= {"pc_factor_mat_ordering_type": "natural", "mat_cholmod_nmethods": 1}
        elif not customised and space.comm.size > 1 and (tile := common_tile(space)) > 1:
            self._defaults["mat_mumps_icntl_15"] = -tile
        tile = common_tile(space) if customised else 1
        super().__init__(scalar_matrix(matrix, upper=lean and self._package != "petsc", starts=starts, tile=tile))
        if definite:
            self.mat.setOption(petsc().Mat.Option.SPD, True)

    def _configure(self) -> None:
        pc, given = self.ksp.getPC(), given_options()
        pc.setType("redundant" if self._package is None else "cholesky" if self._cholesky else "lu")
        factorises = given.get("pc_type", "lu") in ("lu", "cholesky")
        if factorises and given.get("ksp_type", "preonly") == "preonly":
            self.ksp.setType("preonly")
        else:
            self.iterate(self._settings, self._definite)
        if self._package and factorises:
            lu_for_cholmod = self._package == "cholmod" and given.get("pc_type") == "lu"
            self._defaults["pc_factor_mat_solver_type"] = "umfpack" if lu_for_cholmod else self._package
        with options(self._defaults):
            self.ksp.setFromOptions()
            try:
                self.ksp.setUp()
            except petsc().Error as error:
                if error.ierr == _ZERO_PIVOT:
                    raise Indefinite from None
                if self._mumps_info(1) >= 0:
                    raise
        self.method = "direct" if factorises else "options"
        self.tolerance = 0.0 if self.ksp.getType() == "preonly" else self.ksp.getTolerances()[0]

    def _factor(self, package: str) -> Any:
        pc = self.ksp.getPC()
        if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == package:
            with contextlib.suppress(petsc().Error):
                self.objects.append(pc.getFactorMatrix())
                return self.objects[-1]
        return None

    def _mumps_info(self, index: int) -> int:
        factor = self._factor("mumps")
        return 0 if factor is None else factor.getMumpsInfog(index)

    def _factorise(self) -> None:
        self._configure()
        workspace = int(given_options().get(_WORKSPACE, self._defaults[_WORKSPACE]))
        while self._mumps_info(1) in _WORKSPACE_ERRORS and workspace < 5000:
            workspace = max(2 * workspace, 50)
            while len(self.objects) > 3:
                self.objects.pop().destroy()
            self.ksp = self.new_ksp()
            with options({_WORKSPACE: workspace}, override=True):
                self._configure()
        status, cholesky = self._mumps_info(1), self.ksp.getPC().getType() == "cholesky"
        if status == _SINGULAR:
            raise Singular
        if status == _NO_MEMORY:
            raise RunError(OUT_OF_MEMORY)
        if self._definite and cholesky:
            own = self._factor("petsc")
            if status == _NOT_DEFINITE or self._mumps_info(12) > 0 or (own is not None and own.getInertia()[0] > 0):
                raise Indefinite
        if status < 0:
            raise RunError(f'MUMPS failed with INFOG(1) = {status}. Try solver.linear = "iterative".')

    def __call__(self, vector: Array, guess: Array | None = None, rough: bool = False) -> Array:
        if not self._ready:
            with plain_errors():
                self._factorise()
            self._ready = True
        self.iterations = 0
        solution, reason = self.attempt(vector if self._order is None else vector[self._order])
        if reason:
            raise Singular if reason == "DIVERGED_PCSETUP_FAILED" and not self.tolerance else self.failure(reason)
        if self._order is not None:
            solution[self._order] = solution.copy()
        return solution
