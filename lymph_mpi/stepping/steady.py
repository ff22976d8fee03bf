"""Stationary problems: linear ones, nonlinear ones, and the march in pseudo-time where Newton's iteration fails."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.doubts import Doubts
from lymph_mpi.errors import Divergence, Interruption, RunError
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.kernels.arguments import Side
from lymph_mpi.kernels.forms import Form
from lymph_mpi.kernels.instant import TimeAverage
from lymph_mpi.model.rates import reacts
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions.implicit import Reaction
from lymph_mpi.reactions.kinetics import Interval
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.solvers.structure.free import FreeMotions
from lymph_mpi.space.field import Field
from lymph_mpi.stepping.implicit import ImplicitEquation, StageData
from lymph_mpi.stepping.roles import Judge, Pace, Plan
from lymph_mpi.stepping.scheme import Scheme
from lymph_mpi.stepping.state import Attempt, State, Step

_NO_TIME = TimeAverage.at(0.0)
_FOREVER = 1e30  # a backward Euler step this long takes the states to rest
_MOST_STEPS, _MOST_FAILURES = 40, 6  # in pseudo-time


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


class NonlinearSteady(Scheme):
    """It searches from the start. A step with a length is one of backward Euler in pseudo-time."""

    def __init__(self, algebra: LinearAlgebra, programs: Programs) -> None:
        super().__init__(algebra)
        self._programs = programs

    def initial(self, discretisation: Discretisation, time: float) -> State:
        guesses = _mean_fixed_values(discretisation) if discretisation.traits.has_changing_coefficients else {}
        return self._from_formulas(discretisation, time, guesses | discretisation.problem.initial_formulas())

    def attempt(self, start: State, step: Step) -> Attempt:
        discretisation, guess, at = start.discretisation, start.solution.coefficients, start.instant()
        span, reaction = step.length or _FOREVER, None
        if reacts(discretisation.problem.model):
            states = start.states.values if start.states else None
            sources = discretisation.state_sources(_NO_TIME, at) if discretisation.traits.has_state_sources else None
            reaction = Reaction(self._programs, discretisation).stage(Interval(span, _NO_TIME, at), states, sources)
        # Only a steady solve that succeeds may warn.
        doubts = Doubts(self.comm, lambda _: None)
        with closing(self.algebra.apart(doubts=doubts)) as algebra, self.comm.clock("solve"), np.errstate(all="ignore"):
            equation = ImplicitEquation(self, algebra, discretisation, step.length or None, at)
            data = StageData(guess, partial(discretisation.load, _NO_TIME), _NO_TIME, at, reaction)
            try:
                solution = equation.solve(data, guess)
            except Interruption as stop:
                # A resumed run searches on from here.
                iterate = Field(discretisation.space, np.asarray(stop.progress))
                raise Interruption(stop.reason, replace(start, solution=iterate)) from None
        self.require_finite("Give [initial] values nearer to it.", solution)
        rest = replace(start.states, values=reaction.states(solution)) if start.states and reaction else None
        state = State(discretisation, step, Field(discretisation.space, solution), rest)
        if not step.length:
            discretisation.doubts.restore(doubts.record())
            discretisation.check_coefficients(state.instant())
        return Attempt(start, state)


def _mean_fixed_values(discretisation: Discretisation) -> dict[str, Coefficient]:
    """A coefficient such as 1/u or u² has no use at zero, so a field without a guess starts from its boundary."""

    def sums(face: Side) -> list[Array] | None:
        return [face["fixed"] + 0 * face.measure, 1 + 0 * face.measure] if face.has("fixed") else None

    means = {}
    for name in discretisation.problem.model.fields:
        tables = discretisation.binding.materials.tables
        tables = [t | {"fixed": value} if (value := t.get("held values", {}).get(name)) else t for t in tables]
        parts = discretisation.assembler.integrals(Form(boundary=sums), terms=2, tables=tables)
        total, measure = discretisation.comm.sum(parts.sum(axis=1))
        if measure:
            means[name] = Coefficient.of(f"initial.{name}", total / measure)
    return means


class PseudoTime(Judge):
    """Where a steady solve fails, ever longer steps in time lead towards the solution. They need no good guess."""

    def __init__(self) -> None:
        self._first_failure: Divergence | None = None
        self._length = self._change = 0.0
        self._steps = self._failures = 0

    def prepare(self, step: Step) -> Step:
        self._first_failure, self._change, self._steps, self._failures = None, 0.0, 0, 0
        return step

    def rescue(self, start: State, step: Step, failure: RunError) -> Plan | None:
        if not isinstance(failure, Divergence) or failure is self._first_failure:
            return None
        if self._first_failure is None:
            self._first_failure, self._length = failure, _diffusion_time(start)
        elif step.length:
            self._length, self._failures = step.length / 16, self._failures + 1
        return self._onwards(start, step)

    def review(self, attempt: Attempt) -> Plan | None:
        """Once the changes shrink, the steady solve gets another chance."""
        state, step = attempt.state, attempt.step
        if not step.length:
            return None
        before, self._length = self._change, 8 * step.length
        self._change = state.discretisation.comm.norm(state.solution.coefficients - attempt.start.solution.coefficients)
        return Plan(replace(step, length=0.0), start=state) if self._change < before else self._onwards(state, step)

    def _onwards(self, state: State, step: Step) -> Plan:
        self._steps += 1
        if self._first_failure and (self._steps > _MOST_STEPS or self._failures > _MOST_FAILURES):
            raise self._first_failure
        return Plan(replace(step, length=self._length), start=state)


def _diffusion_time(state: State) -> float:
    """About that of a cell."""
    operators = state.discretisation.operators("stiffness", "mass", at=state.instant())
    stiffness, mass = state.discretisation.comm.sum(np.array([np.abs(each.diagonal()).sum() for each in operators]))
    return float(100 * mass / (stiffness or mass))
