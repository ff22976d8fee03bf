"""Linear stationary problems, and the pace of any single solve."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.kernels.instant import TimeAverage
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.solvers.structure.free import FreeMotions
from lymph_mpi.space.field import Field
from lymph_mpi.stepping.roles import Pace, Plan
from lymph_mpi.stepping.scheme import Scheme
from lymph_mpi.stepping.state import Attempt, State, Step

_NO_TIME = TimeAverage.at(0.0)


def solve_once(
    algebra: LinearAlgebra,
    matrix: BlockMatrix,
    load: Array,
    definite: bool,
    uncertainty: Callable[[], Array] | None = None,
) -> Array:
    """Constants and rigid motions that nothing fixes are taken out of the solution. Collective.

    The load must not drive them, by more than the `uncertainty` of its entries allows.
    """
    with algebra.comm.clock("solve"):
        free = FreeMotions(matrix)
        if free.found:
            free.refuse_driven(load, uncertainty)
            algebra.note(free.summary())
            matrix, load = free.held(matrix), free.removed(load, is_load=True)
        removed = free.removed if free.found else np.asarray
        del free
        solver = algebra.solver(matrix, definite)
        del matrix
        solution = solver(load)
        solver.refuse_singular(solution)
        algebra.close()
        return removed(solution)


class OneSolve(Pace):
    def opening(self, state: State) -> Step:
        return Step(0.0, 0.0, number=state.step.number)

    def is_done(self, state: State) -> bool:
        return True

    def propose(self, state: State) -> Plan | None:
        return None

    def last_number(self, state: State) -> int:
        return state.step.number


class LinearSteady(Scheme):
    def initial(self, discretisation: Discretisation, time: float) -> State:
        return self._from_formulas(discretisation, time, {})

    def attempt(self, start: State, step: Step) -> Attempt:
        discretisation = start.discretisation
        matrices = discretisation.matrices("stiffness")
        load, definite = discretisation.load(_NO_TIME), not discretisation.traits.may_be_indefinite
        # No name keeps the matrix, so that the solver can free it before it factorises.
        solution = solve_once(self.algebra, matrices.pop(), load, definite, partial(_load_uncertainty, discretisation))
        self.require_finite("Scale the data so that they are neither huge nor tiny.", solution)
        return Attempt(start, State(discretisation, step, Field(discretisation.space, solution)))


def _load_uncertainty(discretisation: Discretisation) -> Array:
    """The load is only as good as its quadrature, which a finer rule measures."""
    assembler, form = discretisation.assembler, discretisation.forms["load"]
    with discretisation.comm.clock("load"):
        return 3 * np.abs(assembler.vector(form, assembler.select(extra=4)) - assembler.vector(form))
