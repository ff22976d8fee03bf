"""Choose the quickest method that fits into memory, and change it if the solves turn out otherwise than foreseen."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.errors import RunError
from lymph_mpi.parallel.memory import bytes_per_rank
from lymph_mpi.solvers.costs import Cost, estimate
from lymph_mpi.solvers.failures import NOT_FOR_MULTIGRID, Indefinite, TooSlow
from lymph_mpi.solvers.iterative.downwind import strong_flow
from lymph_mpi.solvers.petsc.by_species import BySpecies, led_by_mass
from lymph_mpi.solvers.petsc.direct import Direct, package_for
from lymph_mpi.solvers.petsc.iterative import Iterative
from lymph_mpi.solvers.petsc.jacobi import Jacobi
from lymph_mpi.solvers.petsc.library import OUT_OF_MEMORY, given_options, has
from lymph_mpi.solvers.petsc.multigrid import Multigrid
from lymph_mpi.solvers.petsc.sweeps import DownwindMultigrid
from lymph_mpi.solvers.settings import SolverSettings, Task
from lymph_mpi.space.method import Method

_SETTLED = 5  # solves, after which the guesses are as good as they get
# Of the foreseen iterations, until some are counted. A trial costs little and can be given up, whereas factors stay.
_UNTRIED = 0.4


def factors_fit(matrix: BlockMatrix, entries: float, definite: bool) -> bool:
    comm = matrix.space.comm
    package = package_for(comm.size, definite)
    countable = entries < 1.5e9 or package == "mumps"
    return bool(package or not definite) and countable and 14 * entries < 0.7 * bytes_per_rank(comm) * comm.size


def _is_customised() -> bool:
    return any(name == "ksp_type" or name.startswith("mg_") for name in given_options())


def multigrid_for(matrix: BlockMatrix, task: Task) -> Iterative:
    """The kind that suits the matrix. Collective."""
    if (led := led_by_mass(matrix, task)) is not None and not _is_customised():
        return BySpecies(matrix, task, led)
    flow = strong_flow(matrix, task.rows.scale)
    if flow is None:
        return Multigrid(matrix, task)
    linear = matrix.on(matrix.space.with_degrees(np.minimum(matrix.space.degrees, 1)))
    may_factorise = has("mumps") and factors_fit(linear, estimate(linear, task)[1], definite=False)
    return DownwindMultigrid(matrix, task, flow, may_factorise)


_METHODS: dict[str, Callable[[BlockMatrix, Task], Direct | Iterative]] = {
    "direct": Direct,
    "jacobi": Jacobi,
    "multigrid": multigrid_for,
}


class Choice:
    """Everything here is collective, and rests on figures that are the same on all ranks."""

    def __init__(self, matrix: BlockMatrix, task: Task) -> None:
        auto = task.settings.linear == "auto"
        if auto and task.definite and not task.repeated and task.settings.rtol == SolverSettings.rtol:
            # It stands in for factors, with which a convergence study at high degree gets below the usual tolerance.
            task = replace(task, settings=replace(task.settings, rtol=task.settings.rtol / 100))
        self._foreseen, entries = estimate(matrix, task)
        self._task, self._solves, self._recent = task, 0, 0.0
        self._matrix: BlockMatrix | None = matrix
        corrections = {"jacobi": _UNTRIED if task.machine else 1} | task.experience.correction
        self._open = {
            name: cost._replace(iterations=cost.iterations * corrections.get(name, 1) ** task.repeated)
            for name, cost in self._foreseen.items()
        }
        if not auto or not factors_fit(matrix, entries, task.definite):
            del self._open["direct"]
        if self._open["jacobi"].iterations > 300 or not (task.rows.positive and (auto or task.repeated)):
            del self._open["jacobi"]
        # Factors are exact. They also prove a doubtful penalty sufficient, and do not mind an indefinite matrix.
        self._bias = 1.25 if task.definite and not Method(matrix.penalty).may_be_too_small else 3.0
        self._take(min(self._open, key=self._price))

    def _ahead(self) -> float:
        """The solves still to come. One that has outlived the forecast is likely to last as long again."""
        return max(self._task.experience.solves - self._solves, self._solves) if self._task.repeated else 1

    def _price(self, name: str) -> float:
        cost = self._open[name].of(self._ahead())
        return cost / self._bias - (0.005 if self._task.repeated else 0.08) if name == "direct" else cost

    def _take(self, name: str) -> None:
        assert self._matrix is not None
        self._cost: Cost = self._open.pop(name)
        try:
            self._solver, self._since = _METHODS[name](self._matrix, self._task), self._solves
        except Indefinite:
            if self._task.definite:
                raise
            if "direct" not in self._open:
                raise Indefinite(NOT_FOR_MULTIGRID) from None
            self._take("direct")
            return
        self.method, self.iterations, self.tolerance = name, 0, 0.0
        self._open = {} if name == "direct" else {n: cost for n, cost in self._open.items() if n != "jacobi"}
        if not self._open:
            self._matrix = None

    def _change(self) -> None:
        self._solver.close()
        self._take(min(self._open, key=self._price))

    def _learn(self, iterations: float) -> None:
        self._task.experience.correction[self.method] = max(iterations, 1) / self._foreseen[self.method].iterations

    def __call__(self, vector: Array, guess: Array | None = None, rough: bool = False) -> Array:
        other = min((cost.of(1) for cost in self._open.values()), default=math.inf)
        if self._open and self._solves - self._since >= _SETTLED:
            self._learn(self._recent)
            staying = self._ahead() * self._cost._replace(iterations=self._recent).solve
            if min(cost.of(self._ahead()) for cost in self._open.values()) * 1.25 < staying:
                self._change()
                return self(vector, guess, rough)
        if isinstance(self._solver, Iterative):
            self._solver.patience = other / self._cost.per_iteration
        try:
            solution = self._solver(vector, guess, rough)
        except RunError as error:
            # Round-off can also break an iteration down, so factors have the last word where they fit.
            if not self._open or str(error) == OUT_OF_MEMORY or (isinstance(error, Indefinite) and other > 10):
                raise
            self._learn(error.iterations if isinstance(error, TooSlow) else 1e4)
            self._change()
            return self(vector, guess, rough)
        self.iterations, self.tolerance = self._solver.iterations, self._solver.tolerance
        self._solves += 1
        if self._solves - self._since >= _SETTLED - 1:
            weight = max(1 / (self._solves - self._since - _SETTLED + 2), 0.1)
            self._recent += weight * (self.iterations - self._recent)
        return solution

    def close(self) -> None:
        if self._task.repeated and self._solves:
            self._task.experience.solves += (self._solves - self._task.experience.solves) / 2
        self._solves = 0
        self._solver.close()
