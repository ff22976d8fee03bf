"""Newton's iteration for a steady state, with a verdict on its root; and steps in pseudo-time."""

from contextlib import ExitStack, closing
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.assembly.operator import LinearOperator
from lymph_mpi.doubts import Doubts
from lymph_mpi.errors import Divergence, InputError, Interruption, RunError
from lymph_mpi.kernels.instant import TimeAverage
from lymph_mpi.model.rates import reacts
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions.implicit import Reaction, linearised
from lymph_mpi.reactions.kinetics import Interval
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.solvers.structure.rows import fastest_rate
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import cell_means
from lymph_mpi.steady import stability
from lymph_mpi.steady.guesses import first_guesses
from lymph_mpi.stepping.implicit import ImplicitEquation, StageData
from lymph_mpi.stepping.scheme import Scheme
from lymph_mpi.stepping.state import Attempt, State, Step
from lymph_mpi.stepping.tr_bdf2 import TrBdf2

SETTLED = "settled"  # among the figures of a start that is to be the solution as it is
_NO_TIME = TimeAverage.at(0.0)
_FOREVER = 1e30  # a backward Euler step this long takes the states to rest
_STEP_TOLERANCE = 1e-5  # of Newton's iteration in pseudo-time. Each of its updates keeps the totals
_VECTORS = 16  # of Arnoldi's method, where something may grow


class Stability(Enum):
    STABLE = auto()
    NEUTRAL = auto()  # there are other roots beside it, as where a total is conserved
    UNSTABLE = auto()


class Verdict(NamedTuple):
    stability: Stability = Stability.STABLE
    is_remote: bool = False  # the start is unstable, so it need not lead to this root
    way_out: State | None = None  # a start beside an unstable root
    warnings: tuple[tuple[str, str, str], ...] = ()


class LocalRates(NamedTuple):
    fastest: float  # of the reactions
    states_decay: bool  # at given species, so that they have only one rest nearby
    may_oscillate: bool  # together with the states, which Newton's matrix does not show


class NonlinearSteady(Scheme):
    """It searches from the start, and leaves a `verdict`. A step with a length is one in pseudo-time."""

    def __init__(self, algebra: LinearAlgebra, programs: Programs) -> None:
        super().__init__(algebra)
        self._programs = programs
        self.verdict = Verdict()
        self._growth = 0.0  # the most in any of Newton's matrices

    def initial(self, discretisation: Discretisation, time: float) -> State:
        given = discretisation.problem.initial_formulas()
        try:
            return self._from_formulas(discretisation, time, first_guesses(discretisation) | given)
        except InputError as error:
            if given or not discretisation.traits.has_changing_coefficients:
                raise
            raise InputError(f"{error} If it depends on the solution, give [initial] values as a guess.") from None

    def attempt(self, start: State, step: Step) -> Attempt:
        if SETTLED in start.figures:
            return Attempt(start, State(start.discretisation, step, start.solution, start.states))
        # Only the solve that stands may warn.
        algebra = self.algebra.apart(doubts=Doubts(self.comm, lambda _: None))
        try:
            with closing(algebra), self.comm.clock("solve"), np.errstate(all="ignore"):
                return (self._in_pseudo_time if step.length else self._by_newton)(algebra, start, step)
        except Interruption as stop:
            # A resumed run searches on from here. The iterates of a system need not keep its totals.
            space, is_alone = start.solution.space, len(start.named()) == 1 and not step.length
            iterate = Field(space, np.asarray(stop.progress)) if is_alone else start.solution
            progress = State(start.discretisation, replace(step, length=0.0, window=None), iterate, start.states)
            raise Interruption(stop.reason, progress) from None

    def _in_pseudo_time(self, algebra: LinearAlgebra, start: State, step: Step) -> Attempt:
        algebra.settings = replace(algebra.settings, nonlinear="newton", tolerance=_STEP_TOLERANCE, max_iterations=15)
        stepper = TrBdf2(algebra, self._programs, _STEP_TOLERANCE)
        try:
            attempt = stepper.attempt(start, step)
            return attempt._replace(errors=(stepper.filtered(attempt), *attempt.errors[1:]))
        except InputError as error:
            raise Divergence(str(error)) from None
        finally:
            stepper.release()

    def _stage(self, state: State) -> StageData:
        discretisation, at, reaction = state.discretisation, state.instant(), None
        if reacts(discretisation.problem.model):
            states = state.states.values if state.states else None
            sources = discretisation.state_sources(_NO_TIME, at) if discretisation.traits.has_state_sources else None
            reaction = Reaction(self._programs, discretisation).stage(Interval(_FOREVER, _NO_TIME, at), states, sources)
        return StageData(state.solution.coefficients, partial(discretisation.load, _NO_TIME), _NO_TIME, at, reaction)

    def _by_newton(self, algebra: LinearAlgebra, start: State, step: Step) -> Attempt:
        discretisation, stage = start.discretisation, self._stage(start)
        (mass,) = discretisation.operators("mass", at=stage.at)
        equation, self._growth = ImplicitEquation(self, algebra, discretisation, None, stage.at), 0.0
        is_judged = not (discretisation.problem.exact or any(discretisation.space.ranks.values()))

        def watch(matrix: BlockMatrix) -> None:
            algebra.doubts.clear()  # precision counts only at the solution
            if is_judged:
                self._growth = max(self._growth, stability.local_growth(matrix, mass.diagonal()))

        equation.watch = watch
        with closing(equation):
            solution, states = equation.solve(stage, stage.old), start.states
            self.require_finite("Give [initial] values nearer to it.", solution)
            if states and stage.reaction:
                states = replace(states, values=stage.reaction.states(solution))
            state = State(discretisation, step, Field(discretisation.space, solution), states)
            warnings = tuple(algebra.doubts.record())
            verdict = self._judged(algebra, equation, mass, start, state) if is_judged else Verdict()
        self.verdict = verdict._replace(warnings=warnings)
        return Attempt(start, state)

    def _judged(
        self, algebra: LinearAlgebra, equation: ImplicitEquation, mass: LinearOperator, start: State, root: State
    ) -> Verdict:
        local = self.local_rates(root) if root.states else None
        if local and not local.states_decay:
            return Verdict(Stability.NEUTRAL)
        found, mode = self._modes(algebra, equation, mass, root, is_root=True)
        if mode:
            way_out = stability.departure(root.solution, mode, equation.residual, algebra.product(mass, sparse=True))
            beside = None if way_out is None else replace(root, solution=Field(root.solution.space, way_out))
            return Verdict(found, way_out=beside)
        if found is not Stability.STABLE or (local and (local.may_oscillate or self.local_rates(start).may_oscillate)):
            return Verdict(found, is_remote=True)
        may_differ = bool(self._growth) and self._modes(algebra, equation, mass, start, is_root=False)[1] is not None
        return Verdict(found, is_remote=may_differ)

    def _modes(
        self, algebra: LinearAlgebra, equation: ImplicitEquation, mass: LinearOperator, state: State, is_root: bool
    ) -> tuple[Stability, stability.Mode | None]:
        """The stability of a state and its growing mode. It tries the modes nearest to neutral, then the fastest."""
        space, weigh = state.solution.space, algebra.product(mass, sparse=True)
        sizes = np.array([self.comm.norm(part.coefficients) for part in state.solution.parts().values()])
        sizes = np.maximum(sizes, 1e-12 * sizes.max()) / sizes.max() if sizes.max() else sizes + 1
        with ExitStack() as stack:
            try:
                jacobian = equation.jacobian if is_root else None
                jacobian = jacobian or stack.enter_context(closing(equation.jacobian_at(state.solution.coefficients)))
                count = _VECTORS if self._growth else 2
                modes = stability.slowest_modes(space, lambda x: jacobian.inverse(weigh(x)), sizes, count)
            except RunError:
                return Stability.NEUTRAL, None
            fastest = fastest_rate(jacobian.matrix, mass.diagonal())
            if not max(abs(value) for value, _, _ in modes) * fastest * stability.ROUND_OFF < 1:
                return Stability.NEUTRAL, None
            mode = stability.growing(modes, 0.0) if self._growth else None
            is_definite = jacobian.definite and jacobian.matrix.is_symmetric()
            if self._growth and not (state.states or is_definite):
                shifted = LinearOperator.of(jacobian.matrix) + 2 * self._growth * mass
                solver = algebra.solver(shifted.assembled(), definite=False)
                modes = stability.slowest_modes(space, lambda x: solver(weigh(x)), sizes, _VECTORS)
                mode = stability.growing(modes, 2 * self._growth) or mode
        return (Stability.UNSTABLE if mode else Stability.STABLE), mode

    def local_rates(self, state: State) -> LocalRates:
        """At the cells' means."""
        if not reacts(state.discretisation.problem.model):
            return LocalRates(0.0, True, False)
        means, count = np.hstack([cell_means(field) for field in state.polynomials]), len(state.solution.space.ranks)
        jacobian = linearised(self._programs, state.discretisation, means, state.instant())[1]
        jacobian = np.where(np.isfinite(jacobian), jacobian, 0)
        whole, of_states = np.linalg.eigvals(jacobian), np.linalg.eigvals(jacobian[:, count:, count:])
        noise = stability.ROUND_OFF * np.abs(whole).max(axis=1, keepdims=True, initial=0)
        own = [np.abs(whole).max(initial=0), (of_states.real >= -noise).any(), (whole.real > 1e6 * noise).any()]
        fastest, stays, grows = self.comm.max(np.array(own, dtype=float))
        return LocalRates(float(fastest), not stays, bool(grows and state.states))
