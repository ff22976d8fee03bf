"""What the schemes for one time derivative are made of: implicit stages, and reactions integrated point by point."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.points import PointValues
from lymph_mpi.errors import Divergence, RunError
from lymph_mpi.kernels.instant import Instant, TimeAverage
from lymph_mpi.kernels.materials import Dependence
from lymph_mpi.model.rates import reacts
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions.implicit import Reaction, ReactionStage
from lymph_mpi.reactions.kinetics import Forecast, Interval, Kinetics, Reacted
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.solvers.iterative.extrapolation import Extrapolation
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.solvers.settings import Experience
from lymph_mpi.solvers.structure.rows import fastest_rate
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import RelativeSize
from lymph_mpi.space.space import Space
from lymph_mpi.stepping.implicit import SHORTER_STEP, ImplicitEquation, Path, StageData
from lymph_mpi.stepping.roles import Judge, Plan, Saved
from lymph_mpi.stepping.scheme import Scheme
from lymph_mpi.stepping.state import MEAN, PREVIOUS, REACTION, SLOPE, Attempt, State, Step

VISIBLE_LAG = 0.005  # of a species' range
_JUST_AFTER = 1e-6  # of a step
_MOMENT = 1e-10  # of the shortest time in which a species with capacity diffuses or flows through a cell


class Values(NamedTuple):
    """The unknowns at a level within a step."""

    species: Array  # their coefficients
    states: Array  # (states, points)

    @classmethod
    def of(cls, state: State) -> "Values":
        states = state.states.values if state.states else np.zeros((0, 0))
        return cls(state.solution.coefficients, states)

    def towards(self, other: "Values", factor: float) -> "Values":
        return Values(*(a + factor * (b - a) for a, b in zip(self, other, strict=True)))


class FirstOrderScheme(Scheme):
    """It keeps the solvers of the last few step lengths, as many as `kept`."""

    def __init__(
        self, algebra: LinearAlgebra, programs: Programs, tolerance: float | None = None, kept: int = 1
    ) -> None:
        super().__init__(algebra)
        self._programs, self._tolerance, self._kept = programs, tolerance, kept
        self.reacts = reacts(programs.problem.model)
        self.is_pointwise = self.reacts and algebra.settings.nonlinear == "pointwise"
        self._equations: dict[float, ImplicitEquation] = {}
        self._loads: dict[tuple[float, bool], Array] = {}
        self._reaction: Reaction | None = None
        self._kinetics: Kinetics | None = None
        self._iterations = 0
        self._at_an_instant: ImplicitEquation | None = None
        self._first_step = 0  # the number of that on this discretisation

    def initial(self, discretisation: Discretisation, time: float) -> State:
        state = super().initial(discretisation, time)
        with self.comm.clock("solve"), np.errstate(all="ignore"):
            return self._consistent(state, time) if discretisation.traits.algebraic.names else state

    @abstractmethod
    def _implicitly(self, start: State, step: Step) -> Attempt:
        """With the reaction, if there is one, in the implicit stages."""

    @abstractmethod
    def _by_points(self, start: State, step: Step) -> Attempt:
        """With the reaction's mean as a further load.

        That mean comes from integrating the rates at each point, while the rest of the equation drives the species as
        it did before. Unlike a splitting, this keeps steady states and boundary values, and it is of second order.
        """

    def attempt(self, start: State, step: Step) -> Attempt:
        self._iterations = 0
        self._loads = {key: load for key, load in self._loads.items() if step.start <= key[0] <= step.end}
        try:
            with self.comm.clock("solve"), np.errstate(all="ignore"):
                take = self._by_points if self.is_pointwise and not step.implicit else self._implicitly
                if not start.discretisation.traits.algebraic.names:
                    return take(start, step)
                return self._with_consistent_end(take(self._consistent_start(start, step), step))
        except RunError:
            start.discretisation.check_coefficients(start.instant())  # one that has left its range is the true cause
            raise

    def _state(self, start: State, step: Step, end: Values, levels: Mapping[str, Array], **more: Field) -> State:
        """`more` are further levels of the states."""
        space = start.discretisation.space
        fields = {PREVIOUS: start.solution} | {suffix: Field(space, values) for suffix, values in levels.items()}
        states = start.states and replace(start.states, values=end.states)
        state_levels: dict[str, Field | PointValues] = {PREVIOUS: start.states, **more} if start.states else {}
        figures = {"iterations": self._iterations}
        return State(start.discretisation, step, Field(space, end.species), states, fields, state_levels, figures)

    def level_spaces(self, discretisation: Discretisation) -> Mapping[str, Space]:
        return dict.fromkeys((PREVIOUS, MEAN, REACTION, SLOPE), discretisation.space)

    def history(self, state: State) -> Mapping[str, float]:
        return {"iterations": state.figures.get("iterations", 0)} if self.reacts and not self.is_pointwise else {}

    def release(self) -> None:
        while self._equations:
            self._equations.popitem()[1].close()
        self._drop_instant()
        self._first_step = 0
        self._loads, self._reaction, self._kinetics = {}, None, None
        super().release()

    # Species without capacity.

    @abstractmethod
    def _with_consistent_end(self, attempt: Attempt) -> Attempt:
        """With those species as their equations have them at the step's end."""

    def _consistent_start(self, start: State, step: Step) -> State:
        """They jump with the data and with the degrees, and a step's forecast and extrapolation start from them."""
        self._first_step = self._first_step or step.number
        before = min(start.time, start.step.window[1]) if start.step.window else start.time
        after = max(step.start, step.window[0]) if step.window else step.start + step.damped * _JUST_AFTER * step.length
        may_jump = step.after_switch or step.damped
        jumps = may_jump and not self._holds_alike(start, TimeAverage.at(before), TimeAverage.at(after))
        return self._consistent(start, after) if jumps or step.number == self._first_step else start

    def _holds_alike(self, state: State, first: TimeAverage, second: TimeAverage) -> bool:
        """Whether their equations are linear, and the same with the data taken at either times."""
        discretisation, traits = state.discretisation, state.discretisation.traits
        if traits.algebraic.react or traits.dependence_in_steps:
            return False
        if first == second:
            return True
        at, rows = self._instant(state, first, Values.of(state)), discretisation.without_capacity
        one, other = (self.load_at(discretisation, times, at)[rows] for times in (first, second))
        return self.comm.norm(one - other) <= 1e-13 * self.comm.norm(one)

    def _consistent(self, state: State, time: float) -> State:
        """They are solved for by a step so short that nothing else moves."""
        discretisation, old, times = state.discretisation, Values.of(state), TimeAverage.at(time)
        traits, rows, at = discretisation.traits, discretisation.without_capacity, self._instant(state, times, old)
        if self._at_an_instant is None or traits.dependence_in_steps:
            self._drop_instant()
            settings = replace(self.algebra.settings, nonlinear="newton" if traits.algebraic.react else "picard")
            algebra = self.algebra.apart(settings=settings, experience=Experience(2), earlier=Extrapolation())
            self._at_an_instant = ImplicitEquation(self, algebra, discretisation, _moment(discretisation, at), at)
        equation = self._at_an_instant
        reaction = self.reaction_stage(state, old, equation.weight, times, at) if traits.algebraic.react else None
        stage = StageData(old.species, partial(self.load_at, discretisation, times), times, at, reaction)
        is_linear = not reaction and traits.dependence_in_steps != Dependence.SOLUTION
        solved = equation.corrected(stage, rows) if is_linear else equation.solve(stage, old.species)
        self.require_finite("Give [initial] values nearer to it for the species without capacity.", solved)
        return replace(state, solution=Field(discretisation.space, np.where(rows, solved, old.species)))

    def _drop_instant(self) -> None:
        if self._at_an_instant:
            self._at_an_instant.close()
        self._at_an_instant = None

    # The parts of a step.

    def data_times(self, start: State, step: Step, first: float, last: float, theta: float) -> TimeAverage:
        """At which a stage from `first` to `last` takes the data."""
        if step.window:
            first, last = (min(max(time, step.window[0]), step.window[1]) for time in (first, last))
            return TimeAverage.of({first: 1 - theta, last: theta}) if first < last else TimeAverage.at(last)
        usual = TimeAverage.of({first: 1 - theta, last: theta})
        return self.time_rule(start.discretisation, step.start, step.length).average(first, last, usual)

    def load_at(self, discretisation: Discretisation, times: TimeAverage, at: Instant, states: bool = False) -> Array:
        """Or the sources of the `states`. What the end of a step has is kept for the start of the next."""
        find = discretisation.state_sources if states else discretisation.load
        if times.rough or discretisation.traits.has_changing_coefficients:
            return find(times, at)
        for time in times.times:
            if (time, states) not in self._loads:
                self._loads[time, states] = find(TimeAverage.at(time), at)
        terms = [weight * self._loads[time, states] for time, weight in times]
        return sum(terms[1:], terms[0])

    def _instant(self, start: State, times: TimeAverage, values: Values) -> Instant:
        discretisation = start.discretisation
        if not discretisation.traits.has_changing_coefficients:
            return Instant(times.middle)
        states = [replace(start.states, values=values.states).field] if start.states else []
        return discretisation.instant(times.middle, [Field(discretisation.space, values.species), *states], times)

    def equation(self, discretisation: Discretisation, weight: float, at: Instant | None = None) -> ImplicitEquation:
        """Without an instant, the one that was last used for this weight."""
        if at and discretisation.traits.dependence == Dependence.TIME:
            discretisation.check_coefficients(at)
        is_outdated = at is not None and bool(discretisation.traits.dependence_in_steps)
        if weight not in self._equations or is_outdated:
            while len(self._equations) >= (1 if is_outdated else self._kept):
                self._equations.pop(next(iter(self._equations))).close()
            self._equations[weight] = ImplicitEquation(
                self, self.algebra.apart(), discretisation, weight, at or Instant()
            )
        self._equations[weight] = self._equations.pop(weight)  # the last to be dropped
        return self._equations[weight]

    def reaction_stage(
        self, start: State, old: Values, weight: float, times: TimeAverage, at: Instant
    ) -> ReactionStage:
        discretisation = start.discretisation
        self._reaction = self._reaction or Reaction(self._programs, discretisation)
        sources = self._state_sources(discretisation, times, at)
        return self._reaction.stage(Interval(weight, times, at), old.states if start.states else None, sources)

    def _state_sources(self, discretisation: Discretisation, times: TimeAverage, at: Instant) -> Array | None:
        return self.load_at(discretisation, times, at, True) if discretisation.traits.has_state_sources else None

    def _stage(
        self,
        start: State,
        old: Values,
        weight: float,
        times: TimeAverage,
        guess: Values,
        forcing: Array | None = None,
        predicted: bool = True,
        path: Path = Path(),  # noqa: B008
    ) -> Values:
        """A backward Euler step of length `weight`. Given a `forcing`, that stands for the reaction."""
        discretisation, at = start.discretisation, self._instant(start, times, guess)
        reaction = self.reaction_stage(start, old, weight, times, at) if self.reacts and forcing is None else None

        def load(instant: Instant) -> Array:
            data = self.load_at(discretisation, times, instant)
            return data if forcing is None else data + forcing

        equation = self.equation(discretisation, weight, at)
        species = equation.solve(StageData(old.species, load, times, at, reaction, path), guess.species, predicted)
        self._iterations += equation.iterations
        return Values(species, reaction.states(species) if reaction and start.states else old.states)

    def _react(self, start: State, forecast: Forecast, states: Array, length: float, times: TimeAverage) -> Reacted:
        discretisation, at = start.discretisation, self._instant(start, times, Values(forecast.middle, states))
        sources = self._state_sources(discretisation, times, at)
        with self.comm.clock("load"):
            self._kinetics = self._kinetics or Kinetics(self._programs, discretisation, self._tolerance)
            states = states if start.states else np.zeros((0, discretisation.points.count))
            reacted = self._kinetics.step(forecast, states, sources, Interval(length, times, at))
        if not reacted.is_finite:
            raise Divergence(f"The solution is no longer finite. A rate has no value there. {SHORTER_STEP}")
        return reacted if start.states else reacted._replace(states=np.zeros((0, 0)))

    @staticmethod
    def _lag(reacted: Reacted, change: Array, now: Field) -> float:
        """How far the species that settle within a step have changed otherwise than their sub-steps foresaw."""
        if reacted.change is None:
            return 0.0
        settled = np.zeros(now.space.mesh.owned)
        settled[reacted.settled] = 1
        lag = (change - reacted.change) * np.repeat(settled, now.space.sizes[: len(settled)])
        return RelativeSize(now.space)(lag, now)


def _moment(discretisation: Discretisation, at: Instant) -> float:
    stiffness, mass = discretisation.operators("stiffness", "mass", at=at)
    start, end = discretisation.problem.span
    fastest = fastest_rate(stiffness, mass.diagonal())
    return _MOMENT / max(fastest, 1 / (end - start) if end > start else 1e-100)


class StiffSpecies(Judge):
    """A species that is at rest within a fraction of the step cannot wait a step for its diffusion.

    Where that shows, the implicit step takes over, for as long as it converges. If `steps_vary` it does so at once,
    since short steps would hide the lag, and only for steps that are as long.
    """

    def __init__(self, steps_vary: bool) -> None:
        self._steps_vary, self._visible = steps_vary, 0.0 if steps_vary else VISIBLE_LAG
        self._implicit_from = math.inf  # the shortest step that is implicit
        self._has_failed = False

    def prepare(self, step: Step) -> Step:
        self._has_failed = False
        return replace(step, implicit=step.length >= self._implicit_from)

    def review(self, attempt: Attempt) -> Plan | None:
        is_due = attempt.lag > self._visible and not self._has_failed
        return Plan(replace(attempt.step, implicit=True)) if is_due else None

    def rescue(self, start: State, step: Step, failure: RunError) -> Plan | None:
        """Sub-steps cope with switches and with growth."""
        if not (step.implicit and isinstance(failure, Divergence)):
            return None
        self._has_failed = True
        return Plan(replace(step, implicit=False))

    def accept(self, attempt: Attempt) -> None:
        step = attempt.step
        if self._has_failed:
            self._implicit_from = math.inf
        elif step.implicit and math.isinf(self._implicit_from):
            self._implicit_from = step.length * self._steps_vary

    def save(self, state: State) -> Saved:
        return Saved({} if math.isinf(self._implicit_from) else {"implicit_from": self._implicit_from})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        self._implicit_from = saved.record.get("implicit_from", 0.0 if state.step.implicit else math.inf)
