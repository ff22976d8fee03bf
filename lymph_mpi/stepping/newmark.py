"""Newmark's scheme for  M ẍ + B ẋ + A x + f(x) = F,  with one solve per step for the acceleration.

Leapfrog is the case β = 0, γ = ½. Its matrix M + (Δt/2) B couples only the cells on a fluid-solid interface.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import Divergence, RunError
from lymph_mpi.kernels.instant import Instant, TimeAverage
from lymph_mpi.model.rates import reacts
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions.implicit import Reaction
from lymph_mpi.reactions.kinetics import Interval
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.solvers.failures import SMALL_PENALTY, Indefinite
from lymph_mpi.solvers.iteration import Iteration
from lymph_mpi.solvers.linear import LinearAlgebra, noise
from lymph_mpi.space.field import Field
from lymph_mpi.space.space import Space
from lymph_mpi.stepping.schedule import Schedule
from lymph_mpi.stepping.scheme import Scheme
from lymph_mpi.stepping.state import ACCELERATION, VELOCITY, Attempt, Stage, State, Step

_SAFETY = 0.97  # of the stable step; Lanczos approaches the largest eigenvalue from below
_ENERGIES = ("kinetic_energy", "potential_energy", "energy")


class Newmark(Scheme):
    """Where the scheme is only conditionally stable, it divides each step into stable sub-steps."""

    def __init__(self, algebra: LinearAlgebra, programs: Programs, schedule: Schedule) -> None:
        super().__init__(algebra)
        self._programs, self.schedule = programs, schedule
        self.beta, self.gamma = schedule.beta, schedule.gamma
        self.substeps, self.substep, self.stable_step = 1, schedule.length, math.inf
        self._length = 0.0  # of the steps for which there are operators

    def initial(self, discretisation: Discretisation, time: float) -> State:
        velocity = discretisation.initial(discretisation.space, time, discretisation.problem.initial_formulas(VELOCITY))
        return replace(super().initial(discretisation, time), levels={VELOCITY: velocity})

    def level_spaces(self, discretisation: Discretisation) -> Mapping[str, Space]:
        return dict.fromkeys((VELOCITY, ACCELERATION), discretisation.space)

    def release(self) -> None:
        self._length = 0.0
        super().release()

    def with_a_step(self, state: State) -> Schedule:
        """The schedule, which if it has no step gets the longest stable one that meets its end."""
        if self.schedule.step is None:
            self._prepare(state.discretisation, None)
        return self.schedule

    def ready(self, state: State) -> State:
        """With the energy, and the first acceleration if there is none."""
        discretisation, schedule = state.discretisation, self.schedule
        length = schedule.after(state.time)[1] if schedule.is_before_end(state.time) else schedule.length
        if length != self._length:
            self._prepare(discretisation, length)
        if self.substeps > 1:
            self.algebra.note(f"The stable step is {self.stable_step:.3g}, so each step has {self.substeps} sub-steps.")
        x, v = state.solution.coefficients, state.levels[VELOCITY].coefficients
        load = self._load(discretisation, state.time) - self._reaction_at(x, state.time)
        known = state.levels.get(ACCELERATION)
        a = known.coefficients if known else self._first_acceleration(load, x, v)
        return self._state(discretisation, state.step, x, v, a, load)

    def _prepare(self, discretisation: Discretisation, length: float | None) -> None:
        self.release()
        algebra = self.algebra
        stiffness, mass, damping = discretisation.operators("stiffness", "mass", "damping")
        self.check_penalty(discretisation, stiffness, mass)
        self._conservative = stiffness.is_symmetric()
        self._reaction = Reaction(self._programs, discretisation) if reacts(discretisation.problem.model) else None
        with self.comm.clock("assembly"):
            self._stiffness, self._stiffness_diagonal = algebra.product(stiffness), np.abs(stiffness.diagonal())
            self._mass, self._damping = algebra.product(mass, sparse=True), algebra.product(damping, sparse=True)
            self._solve_mass, self._mass_diagonal = algebra.cell_solver(mass.assembled()), mass.diagonal()
        if self.gamma / 2 > self.beta and math.isinf(self.stable_step):
            with self.comm.clock("solve"):
                largest = self._largest_eigenvalue(discretisation.space)
            self.stable_step = 1 / math.sqrt((self.gamma / 2 - self.beta) * largest)
        if length is None:
            span = self.schedule.end - self.schedule.start
            length = span / math.ceil(1.001 * span / (_SAFETY * self.stable_step))
            self.schedule = replace(self.schedule, step=length)
        self._length, self.substeps = length, max(1, math.ceil(length / (_SAFETY * self.stable_step)))
        short = self.substep = length / self.substeps
        with self.comm.clock("assembly"):
            system = mass + self.gamma * short * damping
            matrix = (self.beta * short**2 * stiffness + system if self.beta else system).assembled()
            del system, stiffness, mass, damping
            self._solver = algebra.solver(matrix, definite=True, repeated=True) if self.beta else None
            self._solve = self._solver or algebra.cell_solver(matrix)

    def _first_acceleration(self, load: Array, x: Array, v: Array) -> Array:
        """A sudden load on a body at rest may act on modes far too fast for the step, which would then flip for ever.

        The step's own matrix filters those out, so that they follow the load as if it rose over the first step.
        """
        exact = self._solve_mass(load - self._damping(v) - self._stiffness(x))
        if self._solver is None or self.comm.any(x.any() or v.any()) or not self.comm.any(exact.any()):
            return exact
        filtered = self._solver(load)
        return filtered if self.comm.norm(filtered) < 0.01 * self.comm.norm(exact) else exact

    def _largest_eigenvalue(self, space: Space) -> float:
        """Of M⁻¹A, by Lanczos."""
        total = self.comm.sum
        vector = self._solve_mass(noise(space) * np.sqrt(self._stiffness_diagonal))
        vector, earlier = vector / math.sqrt(total(vector @ self._mass(vector))), 0 * vector
        diagonal, beside = list[float](), [0.0]
        while len(diagonal) < 40 and (not diagonal or beside[-1] > 1e-10 * diagonal[0]):
            image = self._stiffness(vector)
            diagonal.append(total(vector @ image))
            rest = self._solve_mass(image) - diagonal[-1] * vector - beside[-1] * earlier
            beside.append(math.sqrt(total(rest @ self._mass(rest))))
            vector, earlier = rest / (beside[-1] or 1), vector
        return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))[-1])

    def attempt(self, start: State, step: Step) -> Attempt:
        discretisation = start.discretisation
        if step.length != self._length:
            self._prepare(discretisation, step.length)
        short = self.substep
        levels = start.solution, start.levels[VELOCITY], start.levels[ACCELERATION]
        x, v, a = (level.coefficients.copy() for level in levels)
        with self.comm.clock("solve"), np.errstate(all="ignore"):
            for left in reversed(range(self.substeps)):
                time = step.end - left * short
                load = self._load(discretisation, time)
                x += short * (v + (0.5 - self.beta) * short * a)
                v += (1 - self.gamma) * short * a
                a, load = self._acceleration(load, x, v, a, time)
                v += self.gamma * short * a
                if self.beta:
                    x += self.beta * short**2 * a
            return Attempt(start, self._state(discretisation, step, x, v, a, load))

    def _load_times(self, discretisation: Discretisation, time: float) -> TimeAverage:
        """The load at a time acts for half a step on either side, so rough data give their mean over that span."""
        rule = self.time_rule(discretisation, time, self.substep)
        return rule.average(time - self.substep / 2, time + self.substep / 2, TimeAverage.at(time))

    def _load(self, discretisation: Discretisation, time: float) -> Array:
        return discretisation.load(self._load_times(discretisation, time))

    def stage(self, state: State) -> Stage:
        times = self._load_times(state.discretisation, state.time)
        return Stage(state.solution, state.levels[VELOCITY], None, times, math.inf, Instant(state.time))

    def _reaction_at(self, x: Array, time: float) -> Array | float:
        if self._reaction is None:
            return 0.0
        return self._reaction.stage(Interval(0.0, TimeAverage.at(time), Instant(time))).vector(x)

    def _acceleration(self, load: Array, x: Array, v: Array, a: Array, time: float) -> tuple[Array, Array]:
        """From the predicted x and v and the last acceleration. Also the load less the reaction."""
        rest, weight = load - self._stiffness(x) - self._damping(v), self.beta * self.substep**2
        if self._reaction is None:
            return self._solver.at(time, rest, a) if self._solver else self._solve(rest), load
        iteration = Iteration(self.algebra.settings, patient=False)
        while True:
            reaction = self._reaction_at(x + weight * a, time)
            a, before = self._solver(rest - reaction, a) if self._solver else self._solve(rest - reaction), a
            if iteration.stops(weight * self.comm.norm(a - before), self.comm.norm(x + weight * a)):
                break
        if not iteration.converged:
            raise Divergence("The reaction is too stiff for this step. Use a smaller time.step.")
        return a, load - reaction

    def _state(self, discretisation: Discretisation, step: Step, x: Array, v: Array, a: Array, load: Array) -> State:
        """With its energy. The equation itself gives A x, which saves the product."""
        friction, diagonal = self._damping(v), self._stiffness_diagonal
        terms = [v @ self._mass(v), x @ (load - self._mass(a) - friction), (x * x) @ diagonal]
        terms += [(x * x) @ self._mass_diagonal, 2 * v @ friction]
        kinetic, potential, scale, square, loss = self.comm.sum(np.array(terms)) / 2
        if not np.isfinite(kinetic + potential):
            raise RunError("The solution is no longer finite. Check the size of the data.")
        if potential < -0.5 * kinetic - max(1e-9, 1e3 * self.algebra.settings.rtol) * scale:
            if discretisation.traits.may_be_indefinite:
                raise RunError('The Stacey condition has become unstable. Use condition = "dashpot".')
            # Under a stable Stacey condition, a body that has drifted has a negative potential too.
            if discretisation.problem.method.may_be_too_small:
                raise Indefinite(SMALL_PENALTY)
            if self._conservative:
                raise Indefinite
        figures = dict(zip(_ENERGIES, (kinetic, potential, kinetic + potential), strict=True))
        figures |= {"square": square, "loss": loss}
        space = discretisation.space
        levels = {VELOCITY: Field(space, v), ACCELERATION: Field(space, a)}
        return State(discretisation, step, Field(space, x), levels=levels, figures=figures)

    def history(self, state: State) -> Mapping[str, float]:
        return {name: state.figures[name] for name in _ENERGIES}

    def summary(self, state: State) -> Mapping[str, object]:
        return {"energy": state.figures.get("energy"), "substeps": self.substeps}
