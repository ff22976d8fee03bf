"""Steps that follow a tolerance, and that land on the switches of the data and on the output times."""

import math
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.data.switches import Switches
from lymph_mpi.errors import Divergence, RunError, name_point
from lymph_mpi.parallel.failure import mark_shared
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import cell_means, cell_rms, extremes
from lymph_mpi.stepping.roles import Pace, Plan, Saved
from lymph_mpi.stepping.schedule import Schedule
from lymph_mpi.stepping.state import Attempt, State, Step
from lymph_mpi.stepping.tr_bdf2 import TrBdf2
from lymph_mpi.stepping.transfers import Transfer

# The errors of the steps add up, and fade over about the time that has passed since the last switch. So a step may
# make so many times its share of that time, times the tolerance. The least share bounds the cost of a long run.
SHARE_OF_TIME, LEAST_SHARE = 2.0, 1 / 300
CARRIED_SHARE = 0.25  # of that, if a flow carries the fields, since it carries their errors along and lets none fade
# A switch in a rate leaves an error at the few points that cross it in a step. That does not add up, unlike its mean.
STATES_WITHIN_A_CELL = 0.3  # of the tolerance
FIRST_MOVE = 1e-3  # of the way to the next stop. A field without a range has no relative error in a step this short
# New cells or degrees leave the solution a little off, and it settles within a few steps. That is an error in space,
# which no short step would lessen. These are the shares of the tolerance that those steps may use.
WHILE_SETTLING = (3.0, 1.0, 0.3, 0.1, 0.03)
# A fast exchange can hold the steps just below the length at which it counts as stiff. Beyond that it is solved
# implicitly, and the error falls again. So a far longer step is tried now and then, and ever less often if it fails.
LEAP, FIRST_LEAP = 16, 24  # times the length; after so many steps
_AIM = 0.8  # of what is allowed
_MOST_GROWTH, _MOST_SHRINKING, _FIRST_RUNG = 8, 32, 6
_FILTER_EVERY = 8  # steps, while it does not help
_RESOLUTION = 1e-13  # of the time, below which a step has collapsed
_TINY, _MOST_TINY = 1e-8, 5000  # steps in a row that are this share of the run; that is a collapse too


@dataclass
class _Memory:
    wanted: float  # the next length
    last_switch: float
    lowest: list[float] = field(default_factory=list)  # of each field so far
    highest: list[float] = field(default_factory=list)
    rejected: int = 0
    tiny_steps: int = 0
    until_leap: int = FIRST_LEAP  # steps; 0 while one is tried
    between_leaps: int = FIRST_LEAP
    is_stiff: bool = False  # whether the last filtering has removed most of the estimate
    settled_steps: int = len(WHILE_SETTLING)  # since the cells or the degrees changed


class VariableSteps(Pace):
    """Lengths are the output interval halved again and again, so that solvers serve many steps."""

    def __init__(self, scheme: TrBdf2, schedule: Schedule, interval: float) -> None:
        assert schedule.tolerance is not None
        self._most_share = CARRIED_SHARE if scheme.has_flow else 1.0
        self._scheme, self._schedule, self._interval, self._tolerance = scheme, schedule, interval, schedule.tolerance
        self._longest = interval / math.ceil(interval / (schedule.step or interval) - 1e-9)
        self._memory = _Memory(self._longest / 2**_FIRST_RUNG, schedule.start)
        self._switches: Switches | None = None
        self._reviewed: tuple[float, Array, Array] = 0.0, np.zeros(0), np.zeros(0)
        self._worst: tuple[Field, int] | None = None  # the last estimate, and its field that was largest

    @property
    def rejected(self) -> int:  # type: ignore[override]
        return self._memory.rejected

    def last_number(self, state: State) -> None:
        return None

    def is_done(self, state: State) -> bool:
        return state.time >= self._schedule.end

    # The next step.

    def propose(self, state: State) -> Plan:
        if not self._memory.lowest:
            self._memory.lowest, self._memory.highest = _extremes(state).tolist()
        return Plan(self._step(state, Step(state.time, state.time, number=state.step.number + 1)))

    def limit_step(self, length: float) -> None:
        """The next one, for a reason that the estimate does not show."""
        self._memory.wanted = min(self._memory.wanted, length)

    def _data(self, state: State) -> Switches:
        span = self._schedule.start, self._schedule.end
        self._switches = self._switches or Switches(state.discretisation.signals, span, self._scheme.comm)
        return self._switches

    def _stop(self, state: State) -> float:
        """The next time that a step must land on."""
        schedule, switches = self._schedule, self._data(state)
        passed = math.floor((state.time - schedule.start + switches.margin) / self._interval + 1e-9)
        stops = schedule.end, switches.after(state.time), schedule.start + (passed + 1) * self._interval
        return next(stop for stop in stops if stop <= min(stops) + switches.margin)

    def _step(self, state: State, like: Step) -> Step:
        time, switches, stop = state.time, self._data(state), self._stop(state)
        window = switches.window(time)
        rung = self._longest / 2 ** max(math.ceil(math.log2(self._longest / self._memory.wanted) - 1e-9), 0)
        length = _fitting(rung, stop - time)
        while switches.hides_a_pulse(time, time + length, window, self._tolerance) and length > 8 * switches.margin:
            rung /= 2
            length = _fitting(rung, stop - time)
        # Counted back from the stop, so that round-off does not add up.
        steps_left = (stop - time) / length
        is_on_the_ladder = abs(steps_left - round(steps_left)) < 1e-6
        end = stop - (round(steps_left) - 1) * length if is_on_the_ladder else time + length
        after_switch = time == self._memory.last_switch
        return replace(like, end=end, length=length, window=window, after_switch=after_switch)

    # Its error.

    def _share(self, start: float, length: float) -> float:
        """Of the tolerance, that a step may use."""
        of_time = SHARE_OF_TIME * length / (start + length - self._memory.last_switch)
        return self._most_share * min(max(of_time, LEAST_SHARE), 1.0)

    def _while_settling(self) -> float:
        return WHILE_SETTLING[self._memory.settled_steps] if self._memory.settled_steps < len(WHILE_SETTLING) else 0.0

    def _allowed(self, attempt: Attempt, lowest: Array, highest: Array) -> Array:
        """(fields,): the error that is the whole tolerance."""
        memory, settings = self._memory, self._scheme.algebra.settings
        sizes = np.maximum(-lowest, highest)
        iterates = attempt.state.figures["iterations"] > 0
        noise = 10 * max(settings.rtol, settings.tolerance * iterates) * sizes + 1e-14 * sizes.max() + 1e-290
        is_short = attempt.step.length <= FIRST_MOVE * (self._stop(attempt.start) - attempt.step.start)
        has_no_range = np.subtract(memory.highest, memory.lowest) <= 1e-13 * sizes
        allowed = np.maximum(
            self._tolerance * (highest - lowest), noise / self._share(attempt.step.start, attempt.step.length)
        )
        return np.where(has_no_range & is_short, np.inf, allowed)

    def _excess(self, attempt: Attempt, errors: tuple[Field, ...], allowed: Array) -> Array:
        """(fields,): the largest error in a cell, over what is allowed."""
        share = self._share(attempt.step.start, attempt.step.length)
        sizes = [cell_rms(errors[0]).max(axis=0, initial=0) / share]
        for error in errors[1:]:
            within = cell_rms(error).max(axis=0, initial=0) / max(share, STATES_WITHIN_A_CELL)
            sizes.append(np.maximum(within, np.abs(cell_means(error)).max(axis=0, initial=0) / share))
        return np.nan_to_num(self._scheme.comm.max(np.concatenate(sizes)) / allowed, nan=np.inf)

    def _is_worth_filtering(self, attempt: Attempt, excess: Array) -> bool:
        """It costs a solve. Stiff modes may reject a step, or else keep the next from being longer."""
        may_grow = attempt.step.length < self._longest and excess.max() > _AIM / _MOST_GROWTH**2
        return excess.max() > 1 or (may_grow and (self._memory.is_stiff or attempt.step.number % _FILTER_EVERY == 0))

    def review(self, attempt: Attempt) -> Plan | None:
        with self._scheme.comm.clock("solve"), np.errstate(all="ignore"):
            lowest, highest = _extremes(attempt.state)
            lowest, highest = np.minimum(lowest, self._memory.lowest), np.maximum(highest, self._memory.highest)
            allowed, species = self._allowed(attempt, lowest, highest), len(attempt.state.solution.space.ranks)
            excess = self._excess(attempt, attempt.errors, allowed)
            if excess[:species].max() > excess[species:].max(initial=0) and self._is_worth_filtering(attempt, excess):
                unfiltered = excess.max()
                excess = self._excess(attempt, (self._scheme.filtered(attempt), *attempt.errors[1:]), allowed)
                self._memory.is_stiff = bool(excess.max() < unfiltered / 2)
        self._reviewed, worst = (float(excess.max()), lowest, highest), int(excess.argmax())
        self._worst = (attempt.errors[0], worst) if worst < species else (attempt.errors[1], worst - species)
        if excess.max() <= max(1, self._while_settling() / self._share(attempt.step.start, attempt.step.length)):
            return None
        factor = min(max(_AIM / math.sqrt(excess.max()), 1 / _MOST_SHRINKING), 0.5)
        return self._shorter(attempt.start, attempt.step, factor)

    def rescue(self, start: State, step: Step, failure: RunError) -> Plan | None:
        return self._shorter(start, step, 0.25) if isinstance(failure, Divergence) else None

    def _shorter(self, start: State, step: Step, factor: float) -> Plan:
        memory, span = self._memory, self._schedule.end - self._schedule.start
        memory.rejected += 1
        if memory.until_leap:
            memory.wanted = factor * step.length
        else:
            memory.wanted, step = memory.wanted / LEAP, replace(step, implicit=start.step.implicit)
            memory.until_leap = memory.between_leaps = 2 * memory.between_leaps
        if memory.wanted < _RESOLUTION * max(abs(start.time), 1e-6 * span):
            raise self._collapse(start)
        return Plan(self._step(start, step))

    def accept(self, attempt: Attempt) -> None:
        memory, step, (excess, lowest, highest) = self._memory, attempt.step, self._reviewed
        memory.lowest, memory.highest = lowest.tolist(), highest.tolist()
        error = excess * self._share(step.start, step.length)
        if step.end == self._data(attempt.state).after(step.start):
            memory.last_switch = step.end
        length = min(max(_MOST_GROWTH * step.length, memory.wanted), self._longest)
        length = self._longest / 2 ** math.ceil(math.log2(self._longest / length) - 1e-9)
        while error * (length / step.length) ** 3 > _AIM * self._share(step.end, length):
            length /= 2
        if self._while_settling():
            length, memory.settled_steps = max(length, min(memory.wanted, step.length)), memory.settled_steps + 1
        memory.wanted = self._or_a_leap(length)
        is_tiny = length < _TINY * (self._schedule.end - self._schedule.start)
        memory.tiny_steps = memory.tiny_steps + 1 if is_tiny else 0
        if memory.tiny_steps > _MOST_TINY or length < _RESOLUTION * abs(step.end):
            raise self._collapse(attempt.state)

    def _or_a_leap(self, length: float) -> float:
        memory = self._memory
        if not memory.until_leap:
            memory.until_leap = memory.between_leaps = FIRST_LEAP
        if self._scheme.is_pointwise and LEAP * length <= self._longest and not self._while_settling():
            memory.until_leap -= 1
        return length if memory.until_leap else LEAP * length

    def _collapse(self, state: State) -> BaseException:
        """It names the field and the place of the last estimate's largest error, or else of the largest value."""
        values, column = self._worst or (state.solution, 0)
        mesh, sizes = values.space.mesh, np.nan_to_num(cell_rms(values)[:, column], nan=np.inf)
        own = (float(sizes.max()), mesh.centroid[sizes.argmax()].tolist()) if mesh.owned else (-1.0, [])
        place = name_point(max(self._scheme.comm.allgather(own))[1], 4)
        name = list(values.space.ranks)[column]
        message = (
            f"The time step has collapsed at t = {state.time:.8g}, where {name} changes ever faster near {place}. "
            "The solution may blow up there, or a rate may have no value, or switch back and forth. Look at the last "
            "snapshot, and check the formulas or refine the mesh there."
        )
        return mark_shared(RunError(message))

    def follow(self, transfer: Transfer) -> None:
        if self._scheme.comm.any(transfer.changed.any()):
            self._memory.settled_steps = 0

    def save(self, state: State) -> Saved:
        return Saved({"steps": asdict(self._memory)})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        self._memory = _Memory(**saved.record["steps"]) if "steps" in saved.record else self._memory
        if case_changed or "steps" not in saved.record:
            self._memory.last_switch = state.time
        if len(self._memory.lowest) != sum(len(field.space.ranks) for field in state.polynomials):
            self._memory.lowest = []


def _fitting(rung: float, distance: float) -> float:
    """A length up to the rung, from which on the same rung lands on a stop that is so far away."""
    count = distance / rung
    for fraction in (1, 2, 4, 8):
        if abs(count * fraction - round(count * fraction)) < 1e-6 and round(count * fraction):
            return rung / fraction
    odd = count - math.floor(count)
    return distance if count < 1 else rung * (odd if odd > 0.1 else (1 + odd) / 2)


def _extremes(state: State) -> Array:
    """(2, fields): about the lowest and the highest values. Collective."""
    lowest, highest = extremes(state.solution)
    if state.states:
        lowest = np.append(lowest, state.states.values.min(axis=1, initial=np.inf))
        highest = np.append(highest, state.states.values.max(axis=1, initial=-np.inf))
    return state.discretisation.comm.max(np.array([-lowest, highest])) * [[-1], [1]]
