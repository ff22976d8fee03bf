"""The θ-method, for steps of a fixed length, and the judge that damps it where it would ring.

A step is a backward Euler step of length θ Δt to u_θ = θ uⁿ⁺¹ + (1 - θ) uⁿ, and an extrapolation to uⁿ⁺¹. In that form
it needs no product with the stiffness matrix. A damped step is two backward Euler half steps, with the same matrix.
"""

from dataclasses import replace

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.doubts import Kind
from lymph_mpi.kernels.instant import TimeAverage
from lymph_mpi.reactions.kinetics import Forecast
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.solvers.structure.rows import mean_unknowns
from lymph_mpi.space.field import DeferredField, Field
from lymph_mpi.space.modes import VISIBLE, RelativeSize, reversal
from lymph_mpi.stepping.first_order import FirstOrderScheme, Values
from lymph_mpi.stepping.implicit import SHORTER_STEP, Path
from lymph_mpi.stepping.roles import Judge, Plan, Saved, as_columns, from_columns
from lymph_mpi.stepping.state import FLIP, MEAN, PREVIOUS, REACTION, SLOPE, Attempt, Stage, State, Step, polynomial
from lymph_mpi.stepping.transfers import Transfer

_DAMPED_STEPS = 2
_FILTERS = 6  # solves that a change must outlast to count as ringing


class ThetaMethod(FirstOrderScheme):
    def __init__(self, algebra: LinearAlgebra, programs: Programs, theta: float) -> None:
        super().__init__(algebra, programs)
        self.theta = theta

    def _spans(self, step: Step) -> list[tuple[float, float, float]]:
        """The first and the last time of each stage, and its θ."""
        middle = (step.start + step.end) / 2
        halves = [(step.start, middle, 1.0), (middle, step.end, 1.0)]
        return halves if step.damped else [(step.start, step.end, self.theta)]

    @staticmethod
    def _expected(start: State, step: Step) -> tuple[Array, Array, dict[str, Array]]:
        """The species' change over the step along a straight line, what a parabola adds, and the level to carry."""
        slope = start.rate().coefficients
        change = step.length * slope
        bend = change - step.length * start.levels[SLOPE].coefficients if SLOPE in start.levels else 0 * change
        return change, bend, {SLOPE: slope}

    def _diffused(
        self, start: State, step: Step, states: Array, change: Array | None, forcing: Array | None = None
    ) -> list[Values]:
        """The level after each stage, given any expected `change`. `states` are what coefficients take for them."""
        weight, levels = self.theta * step.length, [Values.of(start)]
        predicted, shift = change is not None, 0.0 if change is None else self.theta * change
        for first, last, theta in self._spans(step):
            old, times = levels[-1], self.data_times(start, step, first, last, theta)
            if not weight:
                levels.append(self._forward_euler(start, step, times, forcing))
                continue
            guess = Values(old.species + shift, states)
            inner = self._stage(start, old, weight, times, guess, forcing, predicted, Path(1 / theta))
            if forcing is not None:
                old, inner = (values._replace(states=np.zeros(0)) for values in (old, inner))
            levels.append(old.towards(inner, 1 / theta))
        remedy = SHORTER_STEP if self.theta >= 0.5 else "Below 0.5, time.theta needs a very small time.step."
        self.require_finite(remedy, *levels[-1])
        return levels[1:]

    def _forward_euler(self, start: State, step: Step, times: TimeAverage, forcing: Array | None) -> Values:
        discretisation, old = start.discretisation, Values.of(start)
        at = self._instant(start, times, old)
        equation = self.equation(discretisation, 0.0, at)
        force, states = self.load_at(discretisation, times, at) - equation.stiffness(old.species), old.states
        if forcing is not None:
            force += forcing
        elif self.reacts:
            reaction = self.reaction_stage(start, old, 0.0, times, at)
            force -= reaction.vector(old.species)
            if start.states:
                states = states + step.length * reaction.state_rates(old.species)
        return Values(old.species + step.length * equation.solve_mass(force), states)

    def _implicitly(self, start: State, step: Step) -> Attempt:
        change, carried = None, dict[str, Array]()
        if PREVIOUS in start.levels and not step.damped:
            change, bend, slope = self._expected(start, step)
            # A nearer guess saves an iteration. The semi-implicit step is defined by the straight line.
            if self.reacts and self.algebra.settings.nonlinear != "semi-implicit":
                change, carried = change + np.clip(bend, -np.abs(change), np.abs(change)), slope
        levels = self._diffused(start, step, Values.of(start).states, change)
        if not step.damped:
            return Attempt(start, self._state(start, step, levels[-1], carried))
        mean = levels[0].towards(levels[1], 0.5)
        of_states = {MEAN: replace(start.states, values=mean.states).field} if start.states else {}
        return Attempt(start, self._state(start, step, levels[-1], {MEAN: mean.species}, **of_states))

    def _by_points(self, start: State, step: Step) -> Attempt:
        old, times = Values.of(start), self.data_times(start, step, step.start, step.end, 0.5)
        carried: dict[str, Array] = {}
        change = bend = reaction = np.zeros_like(old.species)
        # After a jump the last step says nothing of this one, so a first pass takes its place.
        predicted = PREVIOUS in start.levels and REACTION in start.levels and not step.damped
        if predicted:
            (change, bend, carried), reaction = self._expected(start, step), start.levels[REACTION].coefficients
        for _ in range(1 if predicted else 2):
            forecast = Forecast(old.species, old.species + (change + bend) / 2, change, reaction)
            reacted = self._react(start, forecast, old.states, step.length, times)
            is_read = start.discretisation.traits.has_changing_coefficients
            mean_states = (old.states + reacted.states) / 2 if is_read else old.states
            levels = self._diffused(start, step, mean_states, change if predicted else None, reacted.reaction)
            change, reaction = levels[-1].species - old.species, reacted.reaction
        carried |= {MEAN: (levels[0].species + levels[1].species) / 2} if step.damped else {}
        state = self._state(start, step, Values(levels[-1].species, reacted.states), carried | {REACTION: reaction})
        return Attempt(start, state, lag=self._lag(reacted, change, state.solution))

    def _with_consistent_end(self, attempt: Attempt) -> Attempt:
        """Linear equations with smooth data hold there already. Otherwise the level within the step must be kept."""
        state = attempt.state
        first, last, theta = self._spans(state.step)[-1]
        taken = self.data_times(state, state.step, first, last, theta)
        if theta >= 0.5 and self._holds_alike(state, taken, TimeAverage.of({first: 1 - theta, last: theta})):
            return attempt
        within = self._within(state.solution, state.levels[PREVIOUS], state.levels.get(MEAN))
        state = replace(state, levels={**state.levels, MEAN: within})
        return attempt._replace(state=self._consistent(state, state.time))

    def stage(self, state: State) -> Stage:
        if PREVIOUS not in state.levels:
            return super().stage(state)
        solution = self._within(state.solution, state.levels[PREVIOUS], state.levels.get(MEAN))
        states = state.projected_states
        if states and PREVIOUS in state.state_levels:
            mean = state.state_levels.get(MEAN)
            states = self._within(states, polynomial(state.state_levels[PREVIOUS]), polynomial(mean) if mean else None)
        first, *others = (self.data_times(state, state.step, *span) for span in self._spans(state.step))
        return self._stage_of(state, solution, states, first.and_then(others[0], 0.5) if others else first)

    def _within(self, now: Field, before: Field, mean: Field | None) -> Field:
        theta = self.theta
        return mean or DeferredField(now.space, lambda: theta * now.coefficients + (1 - theta) * before.coefficients)

    def _stage_of(self, state: State, solution: Field, states: Field | None, times: TimeAverage) -> Stage:
        at = state.discretisation.instant(times.middle, [solution, *([states] if states else [])], times)
        return Stage(solution, state.rate(), states, times, state.step.length, at, state.levels.get(REACTION))

    def stages(self, state: State) -> list[tuple[float, Stage]]:
        whole = self.stage(state)
        is_in_halves = state.step.damped and MEAN in state.levels
        if not (is_in_halves and state.discretisation.traits.has_changing_coefficients):
            return [(1.0, whole)]
        ends = state.polynomials
        middles = [Field(end.space, 2 * mean.coefficients - end.coefficients) for end, mean in _pairs(ends, whole)]
        times = (self.data_times(state, state.step, *span) for span in self._spans(state.step))
        return [
            (0.5, self._stage_of(state, fields[0], fields[1] if whole.states else None, own))
            for fields, own in zip((middles, ends), times, strict=True)
        ]

    def would_ring(self, attempt: Attempt, disturbed: bool, size_of: RelativeSize) -> bool:
        """Whether the step has moved modes that are far too stiff for it. Each solve filters out the slow ones."""
        start, step, now = attempt.start, attempt.step, attempt.state.solution
        discretisation, weight = start.discretisation, self.theta * step.length
        jumps = self.time_rule(discretisation, step.start, step.length).jumps(step.start, step.end)
        if not (disturbed or jumps):
            return False
        change = now.coefficients - start.solution.coefficients
        if size_of(change / 2, now) < VISIBLE:
            return False
        equation, stage = self.equation(discretisation, weight), self.stage(attempt.state)
        if self.reacts and REACTION not in attempt.state.levels:
            reaction = self.reaction_stage(start, Values.of(start), weight, stage.times, stage.at)
            pull = reaction.vector(now.coefficients) - reaction.vector(start.solution.coefficients)
            means, stiff = mean_unknowns(now.space)[0], np.zeros(len(change))
            stiff[means] = (weight * pull * change > 1.5 * equation.mass(change) * change)[means]
            if size_of(change * stiff / 2, now) > VISIBLE:
                return True
        before, after = (self.load_at(discretisation, TimeAverage.at(t), stage.at) for t in (step.start, step.end))
        driven = 0.0 if jumps else weight * (after - before)
        # Species without capacity follow the others. Only when they jump is the step's forecast of them wrong.
        stored = ~discretisation.without_capacity if discretisation.traits.algebraic.names and not jumps else 1.0
        for count in range(_FILTERS):
            change = change - equation.solver(equation.mass(change) + (0.0 if count else driven))
            if size_of(stored * change / 2, now) < VISIBLE:
                return False
        return True


def _pairs(ends: list[Field], stage: Stage) -> list[tuple[Field, Field]]:
    return list(zip(ends, [stage.solution, *([stage.states] if stage.states else [])], strict=True))


class Ringing(Judge):
    """It has a step done again, and the next one too, with damping. Unless it `may_damp`, it only warns."""

    def __init__(self, scheme: ThetaMethod, may_damp: bool) -> None:
        self._scheme, self._may_damp = scheme, may_damp
        self._disturbed = True  # by the start or by a change of degrees, so that ringing may begin
        self._damped_steps = 0  # that are still to come
        self._flips = 0  # how many steps in a row have reversed the one before
        self._reversals: list[Field | None] = [None, None]  # of the solution and the states, while they are visible
        self._sizes: list[RelativeSize] = []
        self._reviewed: tuple[list[Field | None], bool] = [None, None], False

    def prepare(self, step: Step) -> Step:
        return replace(step, damped=self._damped_steps > 0)

    def review(self, attempt: Attempt) -> Plan | None:
        self._reviewed = [None, None], False
        if attempt.step.damped:
            return None
        discretisation = attempt.state.discretisation
        self._sizes = self._sizes or [RelativeSize(discretisation.space), RelativeSize(discretisation.local_space)]
        with discretisation.comm.clock("solve"), np.errstate(all="ignore"):
            reversals, flips = self._reviewed = self._reversed(attempt)
            disturbed = self._disturbed or reversals[0] is not None
            if self._may_damp and (flips or self._scheme.would_ring(attempt, disturbed, self._sizes[0])):
                return Plan(replace(attempt.step, damped=True))
        return None

    def _reversed(self, attempt: Attempt) -> tuple[list[Field | None], bool]:
        """The visible reversals, and whether some part has reversed in the step before too."""
        start, state = attempt.start, attempt.state
        histories = [(start.levels.get(PREVIOUS), start.solution, state.solution)]
        if start.states and state.states and PREVIOUS in start.state_levels and REACTION not in state.levels:
            histories.append((polynomial(start.state_levels[PREVIOUS]), start.states.field, state.states.field))
        reversals: list[Field | None] = [None, None]
        flips = False
        for k, (older, before, now) in enumerate(histories):
            if older is None or self._sizes[k](amplitude := reversal(now, before, older), now) <= VISIBLE:
                continue
            reversals[k] = Field(now.space, amplitude)
            if earlier := self._reversals[k]:
                flips |= self._sizes[k](np.minimum(amplitude, earlier.coefficients), now) > VISIBLE
        return reversals, flips

    def accept(self, attempt: Attempt) -> None:
        self._reversals, flips = self._reviewed
        self._flips = self._flips + 1 if flips else 0
        self._damped_steps = (self._damped_steps or _DAMPED_STEPS) - 1 if attempt.step.damped else 0
        self._disturbed = False
        if self._flips > 1:
            attempt.state.discretisation.doubts.warn(
                Kind.RINGING,
                "theta",
                f"With time.theta = {self._scheme.theta:g} the solution flips from step to step, as at t = "
                f"{attempt.step.end:.6g}. Leave out time.theta, and the steps after a jump are damped.",
            )

    def save(self, state: State) -> Saved:
        record = {"disturbed": self._disturbed, "damped_steps": self._damped_steps, "flips": self._flips}
        columns = {k: v for field in self._reversals if field for k, v in as_columns(field, FLIP).items()}
        return Saved({"ringing": record}, columns)

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        record, discretisation = saved.record.get("ringing", {}), state.discretisation
        self._disturbed = record.get("disturbed", False) or case_changed
        self._damped_steps, self._flips = record.get("damped_steps", 0) * self._may_damp, record.get("flips", 0)
        spaces = discretisation.space, discretisation.local_space
        self._reversals = [from_columns(saved.columns, space, FLIP) for space in spaces]

    def follow(self, transfer: Transfer) -> None:
        self._disturbed, self._sizes = True, []
        self._reversals = [field and transfer.field(field) for field in self._reversals]
