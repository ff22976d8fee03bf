"""CG or GMRES on a scaled matrix: when to stop, and when to give up."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.solvers.failures import TooSlow
from lymph_mpi.solvers.iterative.scaling import Scaling
from lymph_mpi.solvers.petsc.krylov import Krylov
from lymph_mpi.solvers.petsc.library import options, plain_errors
from lymph_mpi.solvers.settings import Task
from lymph_mpi.space.space import Space

ORDINARY_CONTRAST = 100
# Even a good guess is improved by this factor, or a slow drift below the tolerance would be lost in every step.
_LEAST_REDUCTION, _ROUGH_REDUCTION = 0.03, 0.01
_FIRST_VERDICT = 20  # iterations


class Iterative(Krylov):
    """It gives up, with `TooSlow`, if it foresees more than `patience` further iterations."""

    method: str

    def __init__(self, mat: Any, space: Space, task: Task, scaling: Scaling) -> None:
        super().__init__(mat)
        self._space, self._task, self._scaling = space, task, scaling
        self.patience, self.defaults = math.inf, dict[str, Any]()
        self._rtol, self._stopped, self._norms = 0.0, False, list[float]()
        self.rate = self.left = 0.0  # digits per iteration and iterations to go, where it stopped early
        self._prepare()

    def _prepare(self) -> None:
        self.iterate(self._task.settings, self._task.definite)
        self.ksp.setMonitor(self._watch)
        self._most = 0  # iterations, once the options have been read

    def start_afresh(self) -> None:
        self.objects.remove(self.ksp)
        self.ksp.destroy()
        self.ksp = self.new_ksp()
        self._prepare()

    def _configure(self) -> None:
        if not self._most:
            with plain_errors(), options(self.defaults):
                self.ksp.setFromOptions()
                self.ksp.setUp()
            self._rtol, *_, self._most = self.ksp.getTolerances()

    def _watch(self, ksp: Any, count: int, norm: float) -> None:
        self._norms.append(min(norm, self._norms[-1]) if count else norm)
        if count >= _FIRST_VERDICT and not self._stopped and 0 < self._norms[-1] < math.inf:
            self.rate = max(math.log10(self._norms[count // 2] / self._norms[-1]) / (count - count // 2), 1e-6)
            self.left = math.log10(self._norms[-1] / (self._norms[0] * ksp.getTolerances()[0])) / self.rate
            if self.gives_up():
                self._stopped = True
                ksp.setTolerances(max_it=count + 1)

    def gives_up(self) -> bool:
        # The residual of CG often rests for a while, so one must have waited for a part of the time.
        return self.left > self.patience and len(self._norms) > 0.1 * self.patience

    def recovers(self, reason: str) -> bool:
        """Change the method after a failure, if that may help."""
        return False

    def _reduce(self, residual: Array, share: float) -> Array:
        """The correction that leaves this share of the residual."""
        total, start = np.zeros_like(residual), residual
        while True:
            self._configure()
            self._norms, self._stopped = [], False
            self.ksp.setTolerances(rtol=share, max_it=self._most)
            # Inner solvers read their options only when they are first applied.
            with options(self.defaults):
                correction, reason = self.attempt(residual)
            self.defaults = {}
            if reason is None:
                return total + correction
            slow = self._stopped and reason == "DIVERGED_MAX_IT"
            if not self.recovers("slow" if slow else reason):
                raise TooSlow(self.iterations + self.left) if slow else self.failure(reason)
            if slow:
                total += correction
                before, residual = self._space.comm.norm(residual), start - self.through(self.mat.mult, total)
                share = min(share * before / self._space.comm.norm(residual), 0.5)

    def __call__(self, vector: Array, guess: Array | None = None, rough: bool = False) -> Array:
        self._configure()
        norm, right, self.iterations = self._space.comm.norm, self._scaling.right_side(vector), 0
        solution, residual, size = np.zeros_like(right), right, norm(right)
        share = self.tolerance = self._rtol
        left = size
        if guess is not None and size:
            near = self._scaling.to_scaled(guess)
            if (closer := norm(rest := right - self.through(self.mat.mult, near))) < size:
                solution, residual, left = near, rest, closer
                share = min(self._rtol * size / (left or 1), _LEAST_REDUCTION)
        if rough:
            share = max(share, _ROUGH_REDUCTION)
            self.tolerance = max(self._rtol, share * left / (size or 1))
        # The residual is mostly that of the stiffest rows, and an error in the softest hardly shows in it.
        excess = min(max(self._task.rows.contrast / ORDINARY_CONTRAST, 1), 1e16)
        share = share / excess if left * excess > 1e-15 * size else 1
        while share < 1:
            # GMRES restarts from the true residual, which round-off bounds; only a new solve gets below that.
            part = share if self._task.definite else max(share, min(self._rtol, 1e-6))
            solution += self._reduce(residual, part)
            if (share := share / part) < 1:
                residual = right - self.through(self.mat.mult, solution)
        if self._conserves:
            self._conserve(right, solution)
        return self._scaling.solution(solution)

    @cached_property
    def _conserves(self) -> bool:
        """Of steady problems, only unsymmetric ones. CG's solution is the best there is in the energy norm."""
        ranks = list(self._space.ranks.values())
        scalars = ranks == [0] or (not any(ranks) and len(self._space.media) == 1)
        return scalars and (self._task.repeated or not self._task.definite)

    @cached_property
    def _totals(self) -> list[tuple[Array, Array, Array]]:
        """For each field: the unknowns that hold its means, its constant there, and that times the matrix."""
        space, totals = self._space, []
        cells = np.flatnonzero(space.sizes[: space.mesh.owned])
        product = self.mat.mult if self._task.definite else self.mat.multTranspose
        for field in range(len(space.ranks)):
            means, constant = space.offsets[cells] + field, np.zeros(space.size)
            constant[means] = np.sqrt(space.mesh.measure[cells])
            constant = self._scaling.to_scaled(constant)
            totals.append((means, constant, self.through(product, constant)))
        return totals

    def _conserve(self, right: Array, solution: Array) -> None:
        """Make the residual's total zero, so that a time step conserves as well as with factors.

        Each mean moves in proportion to its size. A constant would seed the empty region ahead of a growing front.
        """
        # The scaling of a cell is triangular, so a change to one field reaches those before it.
        for means, constant, image in reversed(self._totals):
            sizes = np.abs(solution[means])
            missing, gain = self._space.comm.sum(np.array([constant @ right - image @ solution, image[means] @ sizes]))
            if abs(missing) < 100 * self.tolerance * gain:
                solution[means] += missing / gain * sizes
