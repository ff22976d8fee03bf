"""TR-BDF2, for steps that follow a tolerance: a trapezoidal stage, and then one of the second-order backward formula.

Both stages have the same matrix. Stiff modes are damped, so it cannot ring, and its slopes estimate its error.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.points import PointValues
from lymph_mpi.kernels.instant import TimeAverage
from lymph_mpi.model.structure import Upwinded
from lymph_mpi.reactions.kinetics import Forecast
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.space.field import DeferredField, Field
from lymph_mpi.stepping.first_order import FirstOrderScheme, Values
from lymph_mpi.stepping.implicit import SHORTER_STEP, Path
from lymph_mpi.stepping.state import MEAN, PREVIOUS, REACTION, SLOPE, Attempt, Stage, State, Step, polynomial

_GAMMA = 2 - 2**0.5  # the share of the step that the first stage covers
_DIAGONAL = _GAMMA / 2  # the share that is implicit in each stage
_ERROR_CONSTANT = 2**-0.5 - 2 / 3  # times the cube of the step and the third derivative
_WITHOUT_HISTORY = 0.05  # times the step and the change of the slope: the error of a mode that decays in about a step
_FORECAST_ERROR = 3  # how much larger the error is with the reaction at forecast values
_SOLVERS_KEPT = 3  # step lengths go up and down by one rung
_TRAPEZOID = Path(stretch=2)


def _backward(start: Array, turn: Array) -> Path:
    """The second stage extrapolates what the first has stored."""
    return Path(earlier=(start, turn, (1 - _DIAGONAL) / _GAMMA))


def _local_error(length: float, first: Array | None, middle: Array, last: Array) -> Array:
    """From the slopes at the start if that is known, in the middle of the first stage, and at the end."""
    if first is None:
        return _WITHOUT_HISTORY * length * (last - middle)
    bend = (last - 2 * middle + first) / (1 - _GAMMA) - (middle - first) / _DIAGONAL
    return 2 * _ERROR_CONSTANT * length * bend


def _slope_at_end(old: PointValues, at_turn: Array, at_end: Array, length: float) -> Field:
    """Of the states. Only an implicit step that follows reads it, for its estimate."""

    def extrapolated() -> Array:
        early, late = (at_turn - old.values) / _GAMMA, (at_end - at_turn) / (1 - _GAMMA)
        return old.points.project((late + (1 - _GAMMA) * (late - early)) / length, old.space)

    return DeferredField(old.space, extrapolated)


class TrBdf2(FirstOrderScheme):
    """A state carries the slope and the reaction at its time, and as its `MEAN` the middle of the first stage."""

    def __init__(self, algebra: LinearAlgebra, programs: Programs, tolerance: float) -> None:
        super().__init__(algebra, programs, tolerance, _SOLVERS_KEPT)
        self.has_flow = isinstance(programs.problem.model, Upwinded)

    def _times(self, state: State, step: Step) -> tuple[TimeAverage, TimeAverage]:
        """Of the two stages."""
        turn = step.start + _GAMMA * (step.end - step.start)
        return self.data_times(state, step, step.start, turn, 0.5), self.data_times(state, step, turn, step.end, 1.0)

    @staticmethod
    def _known(levels: Mapping[str, Field], suffix: str, step: Step) -> Array | None:
        return None if step.after_switch or suffix not in levels else levels[suffix].coefficients

    def _implicitly(self, start: State, step: Step) -> Attempt:
        old, weight, (first_times, last_times) = Values.of(start), _DIAGONAL * step.length, self._times(start, step)
        slope = self._known(start.levels, SLOPE, step)
        guess = old if slope is None else Values(old.species + weight * slope, old.states)
        middle = self._stage(start, old, weight, first_times, guess, None, slope is not None, _TRAPEZOID)
        base = old.towards(middle, (1 - _DIAGONAL) / _DIAGONAL)
        path = _backward(old.species, old.towards(middle, 2).species)
        end = self._stage(start, base, weight, last_times, old.towards(middle, 1 / _DIAGONAL), path=path)
        self.require_finite(SHORTER_STEP, *end)
        slopes = (middle.species - old.species) / weight, (end.species - base.species) / weight
        errors = [Field(start.solution.space, _local_error(step.length, slope, *slopes))]
        of_states = {}
        if start.states:
            early, late = (
                replace(start.states, values=(b.states - a.states) / weight) for a, b in [(old, middle), (base, end)]
            )
            known = self._known({k: polynomial(v) for k, v in start.state_levels.items() if k == SLOPE}, SLOPE, step)
            error = _local_error(step.length, known, early.field.coefficients, late.field.coefficients)
            errors.append(Field(early.space, error))
            of_states[SLOPE] = late.field
        state = self._state(start, step, end, {MEAN: middle.species, SLOPE: slopes[1]}, **of_states)
        return Attempt(start, state, tuple(errors))

    def _by_points(self, start: State, step: Step) -> Attempt:
        """The reaction is integrated over each stage's part of the step. Doing it whole gives the states' error."""
        old, length, (first_times, last_times) = Values.of(start), step.length, self._times(start, step)
        weight, early_part, late_part = _DIAGONAL * length, _GAMMA * length, (1 - _GAMMA) * length
        known, forcing = (self._known(start.levels, suffix, step) for suffix in (SLOPE, REACTION))
        predicted = known is not None and forcing is not None
        slope, forcing = (known, forcing) if predicted else (np.zeros_like(old.species),) * 2
        assert slope is not None and forcing is not None
        for _ in range(1 if predicted else 2):
            forecast = Forecast(old.species, old.species + weight * slope, early_part * slope, forcing)
            early = self._react(start, forecast, old.states, early_part, first_times)
            guess = old._replace(species=forecast.middle)
            middle = self._stage(start, old, weight, first_times, guess, early.reaction, path=_TRAPEZOID)
            slope, forcing = (middle.species - old.species) / weight, early.reaction

        turn = old.species + early_part * slope
        forecast = Forecast(turn, turn + late_part / 2 * slope, late_part * slope, forcing)
        late_times = self.data_times(start, step, step.end - late_part, step.end, 0.5)
        late = self._react(start, forecast, early.states, late_part, late_times)
        # Extrapolated to the end, so that the two stages together take in the mean over the step.
        last_forcing = forcing + (1 - _GAMMA) / _DIAGONAL * (late.reaction - forcing)
        base = Values(old.species + (length - weight) * slope, late.states)
        end = self._stage(
            start,
            base,
            weight,
            last_times,
            base._replace(species=turn + late_part * slope),
            last_forcing,
            path=_backward(old.species, turn),
        )
        self.require_finite(SHORTER_STEP, end.species)

        last_slope, change = (end.species - base.species) / weight, end.species - old.species
        error = _FORECAST_ERROR * _local_error(length, known if predicted else None, slope, last_slope)
        errors, of_states = [Field(start.solution.space, error)], {}
        if start.states:
            of_states[SLOPE] = _slope_at_end(start.states, early.states, late.states, length)
            halfway = (old.species + end.species) / 2
            forecast = Forecast(old.species, halfway, change, _mean(forcing, last_forcing), early.sizes)
            whole = self._react(
                start, forecast, old.states, length, self.data_times(start, step, step.start, step.end, 0.5)
            )
            errors.append(replace(start.states, values=(whole.states - late.states) / 2).field)
        levels = {MEAN: middle.species, SLOPE: last_slope, REACTION: last_forcing}
        state = self._state(start, step, end, levels, **of_states)
        return Attempt(start, state, tuple(errors), self._lag(late, end.species - turn, state.solution))

    def _with_consistent_end(self, attempt: Attempt) -> Attempt:
        """The last stage has seen to that. Those species follow the others, and have no error of their own."""
        return attempt._replace(errors=(_where_stored(attempt, attempt.errors[0]), *attempt.errors[1:]))

    def filtered(self, attempt: Attempt) -> Field:
        """The estimate for the solution, without the stiff modes that the next step would damp anyway."""
        error = attempt.errors[0]
        equation = self.equation(attempt.state.discretisation, _DIAGONAL * attempt.step.length)
        left = equation.damped(error.coefficients, attempt.state.solution.coefficients)
        return _where_stored(attempt, Field(error.space, left))

    def stage(self, state: State) -> Stage:
        if SLOPE not in state.levels or not state.step.window:
            return super().stage(state)
        times = self._times(state, state.step)[1]
        at = self._instant(state, times, Values.of(state))
        states, rate = state.projected_states, state.levels[SLOPE]
        return Stage(state.solution, rate, states, times, state.step.length, at, state.levels.get(REACTION))

    def stages(self, state: State) -> list[tuple[float, Stage]]:
        last = self.stage(state)
        if last.rate is None:
            return [(1.0, last)]
        middle, times = state.levels[MEAN], self._times(state, state.step)[0]
        slope = (middle.coefficients - state.levels[PREVIOUS].coefficients) / (_DIAGONAL * state.step.length)
        at = self._instant(state, times, Values(middle.coefficients, Values.of(state).states))
        first = last._replace(solution=middle, rate=Field(middle.space, slope), times=times, at=at)
        return [(1 - _DIAGONAL, first), (_DIAGONAL, last)]

    def history(self, state: State) -> Mapping[str, float]:
        return {"step_length": state.step.length, **super().history(state)}


def _where_stored(attempt: Attempt, error: Field) -> Field:
    """Zero in the species without capacity."""
    discretisation = attempt.state.discretisation
    if not discretisation.traits.algebraic.names:
        return error
    return Field(error.space, np.where(discretisation.without_capacity, 0.0, error.coefficients))


def _mean(first: Array, last: Array) -> Array:
    """Over the step, of what the two stages take."""
    return (1 - _DIAGONAL) * first + _DIAGONAL * last
