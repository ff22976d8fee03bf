"""Products and checked solves with block matrices, on either back end."""

import copy
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.assembly.componentwise import componentwise_product
from lymph_mpi.assembly.operator import LinearOperator, by_groups
from lymph_mpi.assembly.product import BlockProduct
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.doubts import Doubts
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.solvers.backend import choose_backend
from lymph_mpi.solvers.checked import Checked, noise
from lymph_mpi.solvers.iterative.extrapolation import Extrapolation
from lymph_mpi.solvers.settings import Experience, Solver, SolverSettings, Task
from lymph_mpi.solvers.structure.rows import RowSizes
from lymph_mpi.solvers.structure.splitting import split
from lymph_mpi.space.field import Field
from lymph_mpi.space.space import Space

__all__ = ["CheckedSolver", "LinearAlgebra", "Operator", "noise"]
Operator = Callable[[Array], Array]

_CHOICES = {
    "direct": "a factorisation",
    "jacobi": "iteration without factors, since the mass dominates",
    "multigrid": "multigrid, since factors would take longer or not fit",
}


def _as_operator(matrix: LinearOperator | BlockMatrix) -> LinearOperator:
    return LinearOperator.of(matrix) if isinstance(matrix, BlockMatrix) else matrix


class LinearAlgebra:
    """Makes operators, and owns them until `close`. Everything here is collective."""

    def __init__(
        self, comm: Communicator, settings: SolverSettings, doubts: Doubts | None = None, machine: Machine | None = None
    ) -> None:
        self.comm, self.settings, self.doubts, self.machine = comm, settings, doubts or Doubts(comm), machine
        self.backend = choose_backend(comm, settings.backend)
        self.experience, self.solves = Experience(), Counter[str]()
        self.earlier = Extrapolation()
        self.announce: Callable[[str], None] = lambda text: None
        self.reason_to_stop: Callable[[], str | None] = lambda: None  # collective
        self._owned, self._said = ExitStack(), set[str]()

    def apart(self, **changes: Any) -> "LinearAlgebra":
        """One that owns its operators by itself, but shares the counts and the notes."""
        other = copy.copy(self)
        vars(other).update(changes, _owned=ExitStack())
        return other

    @property
    def method(self) -> str | None:
        """The one that has done the most solves."""
        return max(self.solves, key=self.solves.__getitem__, default=None)

    def note(self, text: str) -> None:
        """Once in a run."""
        if text not in self._said:
            self._said.add(text)
            self.announce(text)

    def count(self, solver: Checked) -> None:
        self.solves[solver.method] += 1
        self.experience.most_iterations = max(self.experience.most_iterations, solver.iterations)
        if self.settings.linear == "auto" and self.backend.NAME == "petsc" and solver.method in _CHOICES:
            self.note(f'solver.linear = "auto" chose {_CHOICES[solver.method]}.')

    def own(self, item: Any) -> Any:
        self._owned.callback(item.close)
        return item

    def close(self) -> None:
        self._owned.close()

    def product(self, matrix: LinearOperator | BlockMatrix, sparse: bool = False) -> Operator:
        """`sparse` is for mass and damping, whose blocks are mostly zeros."""
        operator = _as_operator(matrix)
        if sparse and operator.is_diagonal():
            return partial(np.multiply, operator.diagonal())

        def make(part: BlockMatrix) -> Operator:
            if self.machine and not sparse:
                return BlockProduct(part, self.machine)
            return self.own(self.backend.Product(part, sparse))

        return by_groups([(index, make(part)) for index, part in operator.parts()] if sparse else split(operator, make))

    def componentwise_product(self, matrix: BlockMatrix) -> Operator:
        """For full blocks that mostly act on each component by itself, like the mass of a matched layer."""
        sparse = partial(self.product, sparse=True)
        if self.machine is None or matrix.is_diagonal():
            return sparse(matrix)
        return componentwise_product(matrix, self.machine, sparse)

    def solver(self, matrix: LinearOperator | BlockMatrix, definite: bool, repeated: bool = False) -> "CheckedSolver":
        """`definite`: if the matrix is symmetric, it is an error for it not to be positive definite.

        `repeated`: it is the matrix of a time step, mass + weight * stiffness, and will be solved many times.
        """
        return self.own(CheckedSolver(self, matrix, definite, repeated))

    def cell_solver(self, matrix: BlockMatrix, componentwise: bool = False) -> Operator:
        """For a matrix with few blocks between cells: only the cells that have any form a system to factorise."""
        space = matrix.space
        if matrix.is_diagonal():
            reciprocal = 1 / matrix.diagonal()
            return lambda vector: reciprocal * vector
        coupled = space.mesh.with_ghosts({"coupled": matrix.coupled_cells()[: space.mesh.owned]})["coupled"]
        inverse = BlockMatrix(space, mirrored=False)
        with self.comm.clock("assembly"), self.comm.together():
            for cells, blocks in matrix.cell_blocks():
                diagonal = np.einsum("cii->ci", blocks)
                dense = np.count_nonzero(blocks, axis=(1, 2)) > blocks.shape[1]
                inverses = np.zeros_like(blocks)
                np.einsum("cii->ci", inverses)[...] = 1 / diagonal
                inverses[dense] = np.linalg.inv(blocks[dense])
                inverse.add(cells, inverses)
        by_cell = self.componentwise_product(inverse) if componentwise else self.product(inverse, sparse=True)
        if not self.comm.any(coupled.any()):
            return by_cell
        media = [*space.media, {}]
        small = Space(space.mesh, space.degrees, media, np.where(coupled, space.medium, len(space.media)), space.basis)
        together = self.solver(matrix.on(small), definite=False, repeated=True)
        index = Field(space, np.arange(space.size, dtype=float)).transferred(small).coefficients.astype(np.int64)

        def solve(vector: Array) -> Array:
            solution = by_cell(vector)
            solution[index] = together(vector[index])
            return solution

        return solve


class CheckedSolver:
    """A checked solver for each group of fields that the matrix couples."""

    def __init__(
        self, algebra: LinearAlgebra, matrix: LinearOperator | BlockMatrix, definite: bool, repeated: bool = False
    ) -> None:
        self._algebra, self._space, self._clock = algebra, matrix.space, matrix.space.comm.clock

        def make(part: BlockMatrix, rows: RowSizes) -> Solver:
            must_be_definite = part.is_symmetric() and definite and not rows.constraint
            if rows.constraint and algebra.settings.linear == "iterative":
                algebra.note(
                    f"'{rows.constraint}' acts as a constraint, which multigrid cannot solve. Factors are used."
                )
            task = Task(algebra.settings, rows, must_be_definite, repeated, algebra.experience, algebra.machine)
            return algebra.backend.solver(part, task)

        def checked(part: BlockMatrix) -> Checked:
            owned.callback((solver := Checked(part, make, algebra.doubts)).close)
            return solver

        with self._clock("solve"), ExitStack() as owned:
            self._parts = split(_as_operator(matrix), checked, algebra.machine)
            self._owned = owned.pop_all()

    def __call__(self, vector: Array, guess: Array | None = None, rough: bool = False) -> Array:
        """An iterative solver starts from `guess`. If `rough`, it only cuts the guess's error by a large factor.

        That suits a nonlinear iteration, whose last solve starts from a guess that is nearly right.
        """

        solution = np.empty_like(vector)
        with self._clock("solve"), np.errstate(all="ignore"):
            for index, part in self._parts:
                near = None if guess is None else guess[index]
                solution[index] = part(vector[index], near, rough and guess is not None)
                self._algebra.count(part)
        return solution

    def at(self, time: float, vector: Array, guess: Array, rough: bool = False) -> Array:
        """For the one solve in each step whose solution is smooth in time. Earlier ones then give a better guess."""
        if not any(part.iterates for _, part in self._parts):
            return self(vector)
        earlier = self._algebra.earlier
        with self._clock("solve"), np.errstate(all="ignore"):
            better = earlier.guess(time, self._space)
            solution = self(vector, better if better is not None and earlier.depth > 2 else guess, rough)
            earlier.record(time, Field(self._space, solution))
        return solution

    def refuse_singular(self, solution: Array | None = None) -> None:
        """After a solve. If the matrix is only nearly singular, warn if that spoils the `solution`."""
        with self._clock("solve"), np.errstate(all="ignore"):
            for index, part in self._parts:
                part.refuse_singular(None if solution is None else solution[index])

    def close(self) -> None:
        self._owned.close()
