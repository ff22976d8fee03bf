"""What steady solves and time steps have in common, so that adaptivity, output and restarts serve them all."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.operator import LinearOperator
from lymph_mpi.data.time_rule import TimeRule
from lymph_mpi.errors import Divergence
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.kernels.instant import TimeAverage
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.solvers.structure.rows import fastest_rate
from lymph_mpi.space.space import Space
from lymph_mpi.stepping.roles import Persistent, Saved
from lymph_mpi.stepping.state import Attempt, Stage, State, Step
from lymph_mpi.stepping.transfers import Transfer


class Scheme(Persistent, ABC):
    """It keeps operators, but no part of the state. All methods are collective."""

    def __init__(self, algebra: LinearAlgebra) -> None:
        self.algebra, self.comm = algebra, algebra.comm
        self._penalty_checked = False
        self._time_rule: TimeRule | None = None

    def initial(self, discretisation: Discretisation, time: float) -> State:
        return self._from_formulas(discretisation, time, discretisation.problem.initial_formulas())

    def _from_formulas(self, discretisation: Discretisation, time: float, given: Mapping[str, Coefficient]) -> State:
        solution = discretisation.initial(discretisation.space, time, given)
        state = State(discretisation, Step(time, time), solution, discretisation.initial_states(time, given))
        discretisation.check_coefficients(state.instant())
        return state

    def ready(self, state: State) -> State:
        """The first state, completed with whatever the steps need."""
        return state

    @abstractmethod
    def attempt(self, start: State, step: Step) -> Attempt:
        """It may raise a `RunError`, and can be tried again from the same start."""

    def stage(self, state: State) -> Stage:
        """Fields for which the last step or solve satisfied the equations."""
        states = state.projected_states
        return Stage(state.solution, None, states, TimeAverage.at(state.time), math.inf, state.instant())

    def stages(self, state: State) -> list[tuple[float, Stage]]:
        """All those of the last step, with the shares by which their fluxes have changed the solution."""
        return [(1.0, self.stage(state))]

    def level_spaces(self, discretisation: Discretisation) -> Mapping[str, Space]:
        """Those of the `levels` that a state may have, by suffix."""
        return {}

    def history(self, state: State) -> Mapping[str, float]:
        """Its own columns in the record of each step."""
        return {}

    def summary(self, state: State) -> Mapping[str, object]:
        return {}

    def release(self) -> None:
        """Destroy the operators. They are made again when needed."""
        self.algebra.close()

    def save(self, state: State) -> Saved:
        return Saved({"linear_iterations": self.algebra.experience.most_iterations})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        self.algebra.experience.most_iterations = saved.record["linear_iterations"]

    def follow(self, transfer: Transfer) -> None:
        self.release()

    def time_rule(self, discretisation: Discretisation, start: float, length: float) -> TimeRule:
        """For steps of this length, of which one begins at `start`."""
        if self._time_rule is None or self._time_rule.step != length:
            span = discretisation.problem.span
            self._time_rule = TimeRule(discretisation.signals, start, length, span, discretisation.doubts)
        return self._time_rule

    def require_finite(self, remedy: str, *arrays: Array) -> None:
        with np.errstate(all="ignore"):
            if self.comm.any(not all(np.isfinite(values.sum()) for values in arrays)):
                raise Divergence(f"The solution is no longer finite. {remedy}")

    def check_penalty(self, discretisation: Discretisation, stiffness: LinearOperator, mass: LinearOperator) -> None:
        """With a small step, the mass hides an indefinite stiffness, and the solution then grows without warning."""
        is_doubtful = discretisation.problem.method.may_be_too_small and not discretisation.traits.may_be_indefinite
        if self._penalty_checked or not is_doubtful or discretisation.traits.algebraic.names:
            return
        self._penalty_checked = True
        shift = 1e-9 * fastest_rate(stiffness, mass.diagonal())
        if shift and stiffness.is_symmetric():
            settings = replace(self.algebra.settings, rtol=1e-4)
            with closing(LinearAlgebra(self.comm, settings, self.algebra.doubts)) as algebra:
                algebra.solver(stiffness + shift * mass, True)(mass.diagonal())
