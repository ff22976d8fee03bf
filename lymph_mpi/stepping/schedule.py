"""The keys of [time], and the steps of a fixed length."""

import math
from dataclasses import dataclass

from lymph_mpi.keys import key
from lymph_mpi.stepping.roles import Pace, Plan
from lymph_mpi.stepping.state import State, Step

USUAL_TOLERANCE = 1e-3
_SLACK = 1e-6  # the share of a step within which two times are the same


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """With a fixed step, times are start + k step, whatever time a run resumes from, and at last `end`."""

    start: float = key("The time of the initial data", 0.0)
    end: float = key("The last step is shortened to meet it")
    step: float | None = key(
        "The length of a step; with `tolerance`, the longest",
        None,
        low=0,
        above=True,
        default_in_words="steps follow `tolerance`; leapfrog takes its stable step, and Newmark needs one",
    )
    tolerance: float | None = key(
        "[Steps follow the solution](method.md#steps-by-tolerance), so that the error in time is about this share of "
        "each field's range. Not for waves",
        None,
        low=1e-10,
        high=0.5,
        default_in_words="1e-3 without `step`",
    )
    theta: float | None = key(
        "For a fixed step. 0.5 is plain Crank–Nicolson and 1 is backward Euler",
        None,
        low=0,
        high=1,
        default_in_words="0.5, [damped after jumps](method.md#time-stepping)",
    )
    scheme: str = key("For [waves](waves.md), in place of `theta`", "newmark", choices=("newmark", "leapfrog"))
    order: int = key("Of leapfrog: 2 or 4", 2)
    beta: float = key("Newmark's β", 0.25, low=0, high=1)
    gamma: float = key("Newmark's γ", 0.5, low=0.5, high=1)

    @property
    def is_fixed(self) -> bool:
        """Whether the case itself says how long each step is."""
        return self.step is not None and self.tolerance is None

    @property
    def length(self) -> float:
        """Of a step, at most."""
        return self.step or self.end - self.start

    def _done(self, time: float, interval: float) -> int:
        return math.floor((time - self.start) / interval + _SLACK)

    def passes(self, step: Step, interval: float) -> bool:
        """Whether the step reaches a multiple of the interval."""
        slack = _SLACK * min(step.length, interval)
        before, after = (math.floor((time - self.start + slack) / interval) for time in (step.start, step.end))
        return after > before

    def steps_from(self, time: float) -> int:
        if not self.is_before_end(time):
            return 0
        return max(1, math.ceil((self.end - self.start) / self.length - _SLACK) - self._done(time, self.length))

    def is_before_end(self, time: float) -> bool:
        return self.end - time > _SLACK * min(self.length, self.end - self.start) * (self.tolerance is None)

    def after(self, time: float) -> tuple[float, float]:
        """The next time and the step to it, which is `step` itself unless it is plainly shorter."""
        later = self.start + (self._done(time, self.length) + 1) * self.length
        if not self.is_before_end(later):
            later = self.end
        is_whole = abs(later - time - self.length) <= _SLACK * self.length
        return later, self.length if is_whole else later - time


class FixedSteps(Pace):
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def is_done(self, state: State) -> bool:
        return not self._schedule.is_before_end(state.time)

    def propose(self, state: State) -> Plan:
        return Plan(Step(state.time, *self._schedule.after(state.time), state.step.number + 1))

    def last_number(self, state: State) -> int:
        return state.step.number + self._schedule.steps_from(state.time)
