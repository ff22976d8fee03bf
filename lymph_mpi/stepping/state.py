"""A step, and the state that it leads to. Neither ever changes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.points import PointValues
from lymph_mpi.kernels.instant import Instant, TimeAverage
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.space.field import Field

# What schemes carry beside the fields. In files, these suffixes follow the fields' names.
PREVIOUS = "_previous"  # before the last step
MEAN = "_mean"  # within the last step
REACTION = "_reaction"  # as the load that the last step took for it
SLOPE = "_slope"  # a rate of change, for the next step's forecast
FLIP = "_flip"  # the amplitude by which the last step has reversed the one before
VELOCITY, ACCELERATION = "_t", "_tt"
SUFFIXES = (PREVIOUS, MEAN, FLIP, REACTION, SLOPE)  # those for one time derivative


@dataclass(frozen=True)
class Step:
    """One of length zero is the start of a run, or a steady solve. `length` is free of the times' round-off."""

    start: float
    end: float
    length: float = 0.0
    number: int = 0
    damped: bool = False
    implicit: bool = False  # in a reaction that would otherwise go point by point
    window: tuple[float, float] | None = None  # the data are smooth between these times, and are taken within them
    after_switch: bool = False  # of the data, so that the steps before say nothing of this one


def polynomial(values: Field | PointValues) -> Field:
    return values if isinstance(values, Field) else values.field


@dataclass(frozen=True, eq=False)
class State:
    """`states` are the fields that do not diffuse. `levels` and `state_levels` are by suffix."""

    discretisation: Discretisation
    step: Step  # that has led here
    solution: Field
    states: PointValues | None = None
    levels: Mapping[str, Field] = field(default_factory=dict)
    state_levels: Mapping[str, Field | PointValues] = field(default_factory=dict)
    figures: Mapping[str, float] = field(default_factory=dict)  # of the scheme, such as the energy
    memory: Mapping[str, Array] = field(default_factory=dict)  # of waves; their scheme saves and loads it

    @property
    def time(self) -> float:
        return self.step.end

    @property
    def projected_states(self) -> Field | None:
        return self.states.field if self.states else None

    @property
    def polynomials(self) -> list[Field]:
        """The solution, and the projection of the states if there are any."""
        return [self.solution, *([self.states.field] if self.states else [])]

    def instant(self) -> Instant:
        """Collective."""
        changes = self.discretisation.traits.has_changing_coefficients
        return self.discretisation.instant(self.time, self.polynomials if changes else [])

    def rate(self) -> Field:
        """The time derivative of the solution, as far as the levels tell it."""
        space = self.solution.space
        if PREVIOUS in self.levels:
            return Field(space, (self.solution.coefficients - self.levels[PREVIOUS].coefficients) / self.step.length)
        return self.levels.get(VELOCITY) or Field(space, np.zeros(space.size))

    def named(self, with_states: bool = True) -> dict[str, Field]:
        """The unknowns that users look at, by name."""
        velocities = self.levels[VELOCITY].parts() if VELOCITY in self.levels else {}
        states = self.states.field.parts() if self.states and with_states else {}
        return self.solution.parts() | {name + VELOCITY: part for name, part in velocities.items()} | states

    def one(self, name: str, all_fields: Callable[["State"], Mapping[str, Field]]) -> Field:
        """Without the cost of the others, if it is a part of the solution."""
        own = self.named(with_states=False)
        return own[name] if name in own else all_fields(self)[name]

    def model_outputs(self, cells: Array | None = None) -> dict[str, Field]:
        """The model's further fields, which with a mask `cells` are right only there. Collective."""
        if not self.discretisation.has_outputs:
            return {}
        return self.discretisation.outputs(self.solution, self.rate(), self.instant(), cells)


class Stage(NamedTuple):
    """Fields that satisfy the equations, with the data averaged over `times`."""

    solution: Field
    rate: Field | None
    states: Field | None
    times: TimeAverage
    length: float  # of the step; infinite if there is none
    at: Instant  # for the coefficients
    reaction: Field | None = None  # if the step took it as a load


class Attempt(NamedTuple):
    """A step from `start` to `state`, which no judge has seen yet."""

    start: State
    state: State
    errors: tuple[Field, ...] = ()  # an estimate for the solution, and perhaps one for the states
    lag: float = 0.0  # of species that are too stiff to go point by point, as a share of their range

    @property
    def step(self) -> Step:
        return self.state.step
