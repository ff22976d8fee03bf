"""Multigrid: first in the degree, where a coarser level is a prefix of each cell, and then algebraic."""

from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.errors import RunError
from lymph_mpi.solvers.failures import Indefinite
from lymph_mpi.solvers.iterative.means import prolongation
from lymph_mpi.solvers.iterative.scaling import CellScaling
from lymph_mpi.solvers.petsc.iterative import Iterative
from lymph_mpi.solvers.petsc.library import given_options, has, options, petsc, plain_errors
from lymph_mpi.solvers.petsc.matrices import common_tile, scalar_matrix, tiled_matrix
from lymph_mpi.solvers.settings import Task
from lymph_mpi.solvers.structure.linear_functions import linear_functions
from lymph_mpi.space.method import USUAL_PENALTY
from lymph_mpi.space.space import Space

# With unit cell blocks the eigenvalues are below 2, so the plain smoother, the Chebyshev step for the range from 0.4
# to 2, needs no estimate. A large penalty widens the range. Incomplete factors follow thin cells and fibres, but can
# be indefinite. The last one estimates its range, and cannot fail.
_SMOOTHERS: dict[str, dict[str, Any]] = {
    "plain": {"ksp_type": "richardson", "ksp_richardson_scale": 1 / 1.2, "ksp_max_it": 1, "pc_type": "none"},
    "double": {"ksp_type": "chebyshev", "ksp_chebyshev_eigenvalues": "0.2,2", "ksp_max_it": 2, "pc_type": "none"},
    "triple": {"ksp_type": "chebyshev", "ksp_chebyshev_eigenvalues": "0.07,2", "ksp_max_it": 3, "pc_type": "none"},
    "fivefold": {"ksp_type": "chebyshev", "ksp_chebyshev_eigenvalues": "0.02,2", "ksp_max_it": 5, "pc_type": "none"},
    "incomplete": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "bjacobi"},
    "safe": {"ksp_type": "chebyshev", "ksp_max_it": 3, "pc_type": "none"},
}
_SLOW_RATE, _WORTH_A_CHANGE = 0.1, 50  # digits per iteration; iterations to go
_BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}


def _levels(space: Space, top: int) -> list[Space]:
    """From fine to coarse, halving the largest degree `top` down to 1."""
    levels = [space]
    while top > 1:
        top //= 2
        levels.append(space.with_degrees(np.minimum(space.degrees, top)))
    return levels


def _padding(fine: Space, coarse: Space, comm: Any) -> Any:
    """The prolongation, which pads each cell's coefficients with zeros."""
    owned, index = fine.mesh.owned, petsc().IntType
    filled = np.zeros(fine.size + 1, dtype=index)
    filled[1 + ranges(fine.offsets[:owned], coarse.sizes[:owned])] = 1
    first = sum(fine.comm.allgather(coarse.size)[: fine.comm.rank])
    rows = np.cumsum(filled, dtype=index), first + np.arange(coarse.size, dtype=index), np.ones(coarse.size)
    return petsc().Mat().createAIJ(((fine.size, None), (coarse.size, None)), csr=rows, comm=comm)


def _from_means(matrix: BlockMatrix, scaling: CellScaling, components: int, comm: Any) -> Any:
    space, index = matrix.space, petsc().IntType
    with space.comm.together():
        offsets, cells, blocks = prolongation(matrix, scaling, components)
        size = blocks.shape[1]
        counts = np.repeat(np.diff(offsets), size)
        block = ranges(np.repeat(offsets[:-1], size), counts)
        values = blocks[block, np.repeat(np.arange(space.size) % size, counts)]
        columns = (cells[block, None] * components + np.arange(components)).astype(index)
        rows = offsets_of(counts * components).astype(index), columns.ravel(), values.ravel()
    sizes = (space.size, None), (space.mesh.owned * components, None)
    return petsc().Mat().createAIJ(sizes, (size, components), csr=rows, comm=comm)


class Multigrid(Iterative):
    """It works on the matrix scaled to unit cell blocks, where a plain step is a block smoother.

    With hypre, the last level holds the cells' means. GAMG does badly on that, so it gets degree 1 instead, as it does
    when the cells carry different fields.
    """

    method = "multigrid"

    def __init__(self, matrix: BlockMatrix, task: Task, scaling: CellScaling | None = None) -> None:
        space = matrix.space
        top = space.comm.max(int(space.degrees.max(initial=1)))
        levels = _levels(space, top)
        scaling = scaling or CellScaling(matrix)
        scaled, linear = scaling.scaled(matrix), levels[-1]
        super().__init__(tiled_matrix(scaled), space, task, scaling)
        tile, comm = common_tile(linear), self.mat.getComm()
        alike = not space.comm.any((linear.sizes != tile).any())
        components = tile // (1 + space.mesh.dimension)
        with plain_errors():
            last = scalar_matrix(scaled.on(linear), tile=tile)
            operators = [self.mat, *(self._own(tiled_matrix(scaled.on(level))) for level in levels[1:])]
            self._prepare_smoothers(scaled, levels)
            del scaled
            transfers = [self._own(_padding(*pair, comm)) for pair in zip(levels, levels[1:], strict=False)]
            if alike and has("hypre"):
                transfers.append(self._own(_from_means(matrix.on(linear), scaling, components, comm)))
                operators.append(self._own(_galerkin(last, transfers[-1], components)))
                last.destroy()
                coarse = {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in _BOOMERAMG.items()}
            else:
                operators[-1] = self._own(last)
                if alike:
                    self._attach_near_null_space(last, linear, scaling, components)
                coarse = {"pc_type": "gamg", "pc_gamg_threshold": 0.0}
                coarse |= {"mg_levels_pc_type": "jacobi", "mg_levels_ksp_max_it": 3}
            if task.definite:
                operators[-1].setOption(petsc().Mat.Option.SPD, True)
            self._operators, self._transfers, self._coarse = operators, transfers, coarse
            self._adaptable = bool(transfers) and not any(name.startswith("mg_levels_") for name in given_options())
            large = (matrix.penalty or 0) >= USUAL_PENALTY / 2
            self._stack("plain" if not large else "double" if top < 4 else "triple" if top < 6 else "fivefold")

    def _prepare_smoothers(self, scaled: BlockMatrix, levels: list[Space]) -> None:
        """Take what they need of the blocks, which are not kept."""

    def cycle(self, residual: Array) -> Array:
        """One application, as a part of another solver's preconditioner."""
        self._configure()
        with options(self.defaults):
            correction = self.through(self.ksp.getPC().apply, self._scaling.right_side(residual))
        self.defaults = {}
        return self._scaling.solution(correction)

    def _own(self, item: Any) -> Any:
        self.objects.append(item)
        return item

    def _stack(self, smoother: str) -> None:
        pc, operators, transfers, coarse = self.ksp.getPC(), self._operators, self._transfers, self._coarse
        self.smoother, self._earlier_rate = smoother, self.rate
        if not transfers:
            self.ksp.setOperators(self.mat, operators[0])
            self.defaults = coarse
            return
        pc.setType("mg")
        pc.setMGLevels(len(operators))
        for depth, operator in enumerate(operators):
            number = len(transfers) - depth
            pc.getMGSmoother(number).setOperators(operator)
            if number:
                pc.setMGInterpolation(number, transfers[depth])
        self.defaults = {f"mg_coarse_{name}": value for name, value in (coarse | {"ksp_type": "preonly"}).items()}
        self.defaults |= {f"mg_levels_{name}": value for name, value in _SMOOTHERS[smoother].items()}
        self.defaults["mg_levels_sub_pc_type"] = "icc" if self._task.definite else "ilu"

    def _attach_near_null_space(self, mat: Any, space: Space, scaling: CellScaling, components: int) -> None:
        size, vectors = (1 + space.mesh.dimension) * components, list[Any]()
        factors = scaling.factors(np.arange(space.mesh.owned), size)
        for function in linear_functions(space, components):
            vector = self._own(mat.createVecRight())
            vector.setArray(np.einsum("cji,cj->ci", factors, function.reshape(-1, size)).ravel())
            for earlier in vectors:
                vector.axpy(-vector.dot(earlier), earlier)
            vector.normalize()
            vectors.append(vector)
        mat.setNearNullSpace(self._own(petsc().NullSpace().create(vectors=vectors, comm=mat.getComm())))

    def _is_worth_a_change(self) -> bool:
        return self.left >= _WORTH_A_CHANGE and self.patience >= 3 * _WORTH_A_CHANGE

    def _wants_another_smoother(self) -> bool:
        if not (self._adaptable and self._is_worth_a_change()):
            return False
        if self.smoother not in ("incomplete", "safe"):
            return self.rate < _SLOW_RATE
        return (
            self.smoother == "incomplete" and len(self._norms) > 2 * _WORTH_A_CHANGE and self.rate < self._earlier_rate
        )

    def gives_up(self) -> bool:
        return self._wants_another_smoother() or super().gives_up()

    def recovers(self, reason: str) -> bool:
        if reason == "slow":
            if not self._wants_another_smoother():
                return False
        elif not self._adaptable or self.smoother == "safe" or reason in ("DIVERGED_MAX_IT", "DIVERGED_INDEFINITE_MAT"):
            return False
        with plain_errors():
            self.start_afresh()
            self._stack("incomplete" if reason == "slow" and self.smoother != "incomplete" else "safe")
        return True

    def failure(self, reason: str) -> RunError:
        # With a definite matrix, the cycle is definite too.
        own = not any(name.startswith("mg_") for name in given_options())
        return Indefinite() if own and reason == "DIVERGED_INDEFINITE_PC" else super().failure(reason)


def _galerkin(mat: Any, transfer: Any, components: int) -> Any:
    """Pᵀ A P, without the intermediate products that PETSc would keep for a repetition."""
    product = mat.ptap(transfer)
    result = product.duplicate(copy=True)
    product.destroy()
    return result
