"""Newton's matrix: its part from coefficients that depend on the solution, its solves, and a line search."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.errors import Divergence
from lymph_mpi.expressions.calculus import difference_step
from lymph_mpi.kernels.algebra import Pair, dot
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.kernels.face_batches import FaceBatch
from lymph_mpi.kernels.forms import Form, Kernel
from lymph_mpi.kernels.materials import DIFFUSIVE_FLUX
from lymph_mpi.model.terms import each
from lymph_mpi.solvers.failures import Indefinite, Singular
from lymph_mpi.solvers.linear import CheckedSolver, LinearAlgebra, Operator

_CONTRACTS = 0.03  # of the update before
_PATIENCE = 8  # iterations without a smaller update, after which the search is hopeless
_MOST_HALVINGS = 12
_OVERSHOOT = 0.3  # of the first slope along an update
_KINDS = ("cell", "interior", "boundary")


def _each_kernel(form: Form, wrap: Callable[..., Any]) -> Form:
    cell, interior, boundary = (getattr(form, kind) and partial(wrap, getattr(form, kind)) for kind in _KINDS)
    return Form(cell, interior, boundary, trusted=True)


def applied(form: Form, name: str, factor: float) -> Form:
    """The linear form that a bilinear one becomes on the known field of this name, times a factor."""

    def kernel(inner: Kernel, v: Any, batch: CellBatch | FaceBatch) -> Array | None:
        known = [side[name] for side in batch.sides]
        term = inner(Pair(*known) if len(known) > 1 else known[0], v, batch)
        return None if term is None else factor * term

    return _each_kernel(form, kernel)


def sensitivity(form: Form, fields: list[str]) -> Form:
    """The derivative of a linear form through its coefficients. They read u point by point, so differences do."""

    def kernel(inner: Kernel, u: Any, v: Any, batch: CellBatch | FaceBatch) -> Array | None:
        total = None
        for side, trial in zip(batch.sides, u if isinstance(u, Pair) else [u], strict=True):
            values = side.solution_values()
            for name, function in zip(fields, each(trial), strict=True):
                step, terms = difference_step(values[name]), []
                for change in (step, -step):
                    with side.perturbed({name: change}):
                        terms.append(inner(v, batch))
                if terms[0] is not None:
                    slope = (terms[0] - terms[1]) / (2 * step)
                    term = np.where(np.isfinite(slope), slope, 0) * function.value
                    total = term if total is None else total + term
        return total

    return _each_kernel(form, kernel)


def through_fluxes(names: list[str]) -> Form:
    """The derivative of the species' reaction, on the left-hand side, through the fluxes in their rates."""

    def kernel(u: Any, v: Any, cell: CellBatch) -> Any:
        slopes, fluxes = cell["slopes by flux"], [cell[DIFFUSIVE_FLUX](name, u, cell) for name in names]
        slopes = np.where(np.isfinite(slopes), slopes, 0)  # as of the length of a flux that is zero
        changes = (sum(map(dot, own, fluxes)) for own in slopes)
        return -sum(change * test.value for change, test in zip(changes, each(v), strict=True))

    return Form(kernel, trusted=True)


class Jacobian:
    """A matrix that is made anew at each iterate. With a `residual`, each update is shortened until it helps."""

    def __init__(
        self,
        algebra: LinearAlgebra,
        matrix_at: Callable[[Array], BlockMatrix],
        solver_for: Callable[[BlockMatrix, bool], CheckedSolver],
        failure: str,
        residual: Operator | None,
        exact: bool = True,
        monotone: bool = False,
    ) -> None:
        self._monotone = monotone  # whether the residual is about the gradient of a convex function, with sharp bends
        self._exact = exact  # if not, no shorter update need help, and the whole one is taken then
        self._algebra, self._matrix_at, self._failure, self._residual = algebra, matrix_at, failure, residual
        self._solver_for = solver_for
        self._solver: CheckedSolver | None = None
        self.definite, self.shortened = True, False
        self._may_lag = False
        self._sizes: list[float] = []  # of the updates

    def start(self, may_lag: bool) -> None:
        """An iteration. If the matrix `may_lag`, it serves for as long as the updates shrink fast."""
        self._may_lag, self._sizes = may_lag, []

    def move_to(self, u: Array) -> None:
        contracts = len(self._sizes) < 2 or self._sizes[-1] < _CONTRACTS * self._sizes[-2]
        if self._may_lag and self._solver and contracts:
            self._u = u
            return
        self.close()
        self._u, self.matrix, self.definite = u, self._matrix_at(u), True

    def product(self, vector: Array) -> Array:
        return self.matrix.product(vector)

    def inverse(self, vector: Array) -> Array:
        try:
            self._solver = self._solver or self._solver_for(self.matrix, self.definite)
            return self._solver(vector)
        except (Indefinite, Singular):
            if not self.definite:
                raise Divergence(self._failure) from None
        # Fast growth makes the Jacobian indefinite, whatever the penalty. A later iterate may yet be past that.
        self.close()
        self.definite = False
        return self.inverse(vector)

    def solve(self, vector: Array) -> Array:
        """Progress is judged by the size of the next update, which no scaling of the equations can distort."""
        update, norm = self.inverse(vector), self._algebra.comm.norm
        size, self.shortened = norm(update), False
        self._sizes.append(size)
        has_stalled = min(self._sizes[-_PATIENCE:]) >= min(self._sizes[:-_PATIENCE], default=np.inf)
        if has_stalled and not self._monotone:
            raise Divergence(self._failure)
        if self._monotone and size > 1e-11 * norm(self._u) and (least := self._least(update, vector)):
            return least * update
        if self._residual is None or size <= 1e-6 * norm(self._u):
            return update
        for share in 0.5 ** np.arange(40 if self._exact else 4):
            if norm(self.inverse(self._residual(self._u - share * update))) <= (1 - share / 4) * size:
                return share * update
            self.shortened = True
        if self._exact:
            raise Divergence(self._failure)
        self.shortened = False
        return update

    def _least(self, update: Array, residual: Array) -> float | None:
        """The share of the update at which that function is about least; None if it does not fall at first."""
        assert self._residual is not None
        total = self._algebra.comm.sum
        first = total(float(update @ residual))
        if not first > 0:
            return None
        low, high, share = 0.0, 1.0, 1.0
        for _ in range(_MOST_HALVINGS):
            slope = total(float(update @ self._residual(self._u - share * update)))
            if -_OVERSHOOT * first <= slope <= (first if share == 1 else first / 2):
                break
            low, high = (share, high) if slope > 0 else (low, share)
            if low == high:
                break
            # Short steps are likely, so the search first goes by decades.
            share = (low * high) ** 0.5 if low else high * max(first / (first - slope), 0.1) if slope < 0 else high / 10
        return share

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
            self._solver = None
