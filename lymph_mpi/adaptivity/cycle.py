"""One cycle for all models: indicator, new degrees, rebalancing, and the step or solve again.

In time, every step is checked before it is accepted, and repeated on higher degrees if it has lost too much. So no run
goes back further than one step, and nothing that has been recorded or stored is ever taken back.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Protocol

import numpy as np

from lymph_mpi.adaptivity.estimates import Errors, Estimates
from lymph_mpi.adaptivity.rebalancing import rebalanced
from lymph_mpi.adaptivity.rules import Progress, Rule, ratios
from lymph_mpi.adaptivity.settings import AdaptSettings
from lymph_mpi.adaptivity.threshold import FollowingRule, PublishedRule
from lymph_mpi.adaptivity.tolerance import ToleranceRule
from lymph_mpi.arrays import Array
from lymph_mpi.errors import RunError
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.tables import Table
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.space.modes import quotient
from lymph_mpi.stepping.roles import Judge, Plan, Saved
from lymph_mpi.stepping.scheme import Scheme
from lymph_mpi.stepping.state import Attempt, Stage, State, Step
from lymph_mpi.stepping.steady import OneSolve
from lymph_mpi.stepping.transfers import DegreeChange, Migration, Transfer

_MOST_UNDERRATED = 30.0
_FADING = 0.8  # in time, the cause of a wrong forecast passes: the power to which its factor is taken at each update
_TOP_MODES = 0.2  # of their own size, the error that a cell's highest modes leave


def rule_for(settings: AdaptSettings, transient: bool) -> type[Rule]:
    return ToleranceRule if settings.tolerance else FollowingRule if settings.slack and transient else PublishedRule


class Adaptivity(Judge):
    """The judge of the degrees. `length` is that of a step, or a guess at it."""

    def __init__(
        self, discretisation: Discretisation, scheme: Scheme, programs: Programs, settings: AdaptSettings, length: float
    ) -> None:
        self.settings, self.comm, self.progress = settings, discretisation.comm, Progress()
        self._scheme, self._length, self._transient = scheme, length, discretisation.problem.transient
        self._kind = rule_for(settings, self._transient)
        self._estimates = Estimates(discretisation, programs, settings.max_degree, settings.skip_tolerance)
        owned = discretisation.mesh.owned
        self._cells: Table = {
            "forecast": np.zeros(owned),  # of the indicator, for a cell that has just been lowered
            "underrated": np.ones(owned),  # by what factor the cell's last forecast was too low, beyond the usual 2
            "raised": np.zeros(owned, dtype=bool),  # in this group of cycles
        }
        self._least: Array | None = None  # the degrees that the case starts with, if the initial data may need more
        self._number: int | None = None  # of the step under review
        self._seen: tuple[State, Stage, Errors | None] | None = None  # the last state, and its indicators if known

    @property
    def indicators(self) -> Array:
        """(owned cells,), as they were last computed."""
        return self._estimates.cells["indicator"]

    @property
    def cycles_left(self) -> int:
        return self.settings.iterations - self.progress.cycles

    def _rule(self, state: State) -> Rule:
        return self._kind(state, self.settings, self.progress)

    def _stage(self, state: State) -> Stage:
        if self._seen is None or self._seen[0] is not state:
            self._seen = state, self._scheme.stage(state), None
        return self._seen[1]

    def _known(self, state: State) -> Errors | None:
        return self._seen[2] if self._seen and self._seen[0] is state else None

    # The start.

    def for_initial_data(self, discretisation: Discretisation) -> Discretisation:
        """They are projected at the highest degree, so that `begin` can see what they need."""
        given, top = discretisation.space.degrees[: discretisation.mesh.owned], self.settings.max_degree
        if not (self._transient and self._kind.guards and self.comm.any((given < top).any())):
            return discretisation
        self._least, change = given, DegreeChange(discretisation, np.full_like(given, top))
        self.follow(change)
        return change.new

    def begin(self, state: State) -> Sequence[Transfer]:
        if self._least is None:
            return ()
        with self.comm.clock("adapt"):
            errors = self._estimates.update(state, self._stage(state)._replace(length=self._length))
            lost = np.sqrt(self._estimates.losses(state))[:-1]
            self._estimates.forget()
            # No step has a residual yet, so the highest modes stand for the error.
            allowance = self._rule(state).allowance(errors._replace(tau=_TOP_MODES * lost[0]))
            spare = (ratios(lost * errors.weights, allowance) <= 0.5).sum(axis=0)
            return self._transfers(state, np.maximum(-spare, self._least - self.settings.max_degree))

    # In time.

    def review(self, attempt: Attempt) -> Plan | None:
        if not self._transient:
            return None
        state, number = attempt.state, attempt.step.number
        if number != self._number:
            is_due = number % self.settings.every == 0 or (number == 1 and self._kind.guards)
            self._number, self.progress.cycles = number, 0 if is_due else self.settings.iterations
            self.progress.calm_steps += 1
            self._cells["raised"] = self._cells["raised"] & (not is_due)
        with self.comm.clock("adapt"):
            transfers = self.cycle(state) or (self._guard(state) if self._kind.guards else ())
        return Plan(attempt.step, transfers) if transfers else None

    def rescue(self, start: State, step: Step, failure: RunError) -> Plan | None:
        """A step that fails on low degrees gets the chance that it would have had on uniform ones."""
        rule = self._rule(start)
        if not (self._transient and rule.guards and self.comm.any(rule.below_top.any())):
            return None
        with self.comm.clock("adapt"):
            return Plan(step, self._transfers(start, self.settings.max_degree - rule.degrees))

    def accept(self, attempt: Attempt) -> None:
        if self._transient:
            with self.comm.clock("adapt"):
                stage = self._stage(attempt.state)
                self._rule(attempt.state).accept(self._estimates, stage, self._known(attempt.state))

    def _guard(self, state: State) -> Sequence[Transfer]:
        """Higher degrees, if the step has lost too much."""
        rule = self._rule(state)
        if not (rule.is_strict or self.comm.any(rule.below_top.any())):
            return ()
        errors = self._predicted(state)
        # A tolerance is a promise about the indicator itself, so after a change the jumps will not do.
        is_unknown = rule.is_strict and self._estimates.has_outdated
        if errors and not is_unknown and not rule.is_alarming(errors):
            return ()
        errors = self._update(state, errors)
        moves = rule.raises(errors)
        if self.comm.any(moves.any()):
            return self._transfers(state, rule.with_margin(moves, self._estimates))
        rule.warn_of_skipping(self._estimates, self._stage(state), errors)
        return ()

    # One cycle.

    def cycle(self, state: State) -> Sequence[Transfer]:
        """The next of the group, if there is one and it changes a degree."""
        if self.cycles_left <= 0:
            return ()
        rule = self._rule(state)
        has_suspects = rule.guards and self._transient and not state.discretisation.top
        errors = self._update(state, self._predicted(state) if has_suspects else None)
        forecasts = np.sqrt(3 * errors.tau**2 + self._estimates.losses(state))
        moves = rule.moves(errors, self._cells["underrated"][:, None] * forecasts, ~self._cells["raised"])
        if not self.comm.any(moves.any()):
            self.progress.cycles = self.settings.iterations
            return ()
        self.progress.cycles, moves = self.progress.cycles + 1, rule.with_margin(moves, self._estimates)
        expected = errors.combine(forecasts[np.maximum(-1 - moves, 0), np.arange(len(moves))])
        self._cells["forecast"] = np.where(moves < 0, expected, 0)
        return self._transfers(state, moves)

    def _predicted(self, state: State) -> Errors | None:
        has_any = len(self._estimates.units) > 0
        return self._known(state) or (self._estimates.predicted(self._stage(state)) if has_any else None)

    def _update(self, state: State, predicted: Errors | None) -> Errors:
        """The indicators of the last step or solve."""
        if known := self._known(state):
            return known
        estimates, rule, suspects = self._estimates, self._rule(state), np.zeros(len(self.indicators), dtype=bool)
        if predicted and not state.discretisation.top:
            change = np.abs(predicted.tau - estimates.cells["field_indicators"]) * predicted.weights
            suspects = ratios(change, rule.allowance(predicted)) > 0.1
        if rule.needs_all_indicators:
            estimates.forget()
        errors = estimates.update(state, self._stage(state), suspects)
        self._seen = state, self._stage(state), errors
        forecast, fading = self._cells["forecast"], _FADING if self._transient else 1
        factor = np.clip(quotient(self.indicators, 2 * forecast), 1, _MOST_UNDERRATED)
        self._cells["underrated"] = np.where(forecast > 0, factor, self._cells["underrated"] ** fading)
        self._cells["forecast"] = np.zeros_like(forecast)
        return errors

    def _transfers(self, state: State, moves: Array) -> list[Transfer]:
        """To degrees that differ by these moves (owned cells,), and on to a new partition if they call for one."""
        self._cells["raised"], self.progress.calm_steps = self._cells["raised"] | (moves > 0), 0
        old = state.discretisation.mesh
        change = DegreeChange(state.discretisation, state.discretisation.space.degrees[: old.owned] + moves)
        if not (found := rebalanced(old, change.new.space.sizes[: old.owned], self.settings.rebalance)):
            return [change]
        staying = np.minimum(old.cuts[1:], found[0].cuts[1:]) - np.maximum(old.cuts[:-1], found[0].cuts[:-1])
        self.progress.cells_moved += int(old.cuts[-1] - np.maximum(staying, 0).sum())
        self.progress.rebalances += 1
        return [change, Migration(change.new, *found)]

    def conclusion(self, state: State) -> tuple[Array, dict[str, float]]:
        """The indicators of the state as it is, and the summary's entries. A resumed run is not affected."""
        with self.comm.clock("adapt"):
            has_residual = state.step.length or not self._transient
            indicators = self._estimates.current(state, self._stage(state)) if has_residual else self.indicators
        return indicators, self._rule(state).conclusion(indicators, is_final=self._transient or self.cycles_left <= 0)

    def follow(self, transfer: Transfer) -> None:
        self._cells, self._seen = dict(transfer.cells(self._cells)), None
        self._estimates.follow(transfer)

    def save(self, state: State) -> Saved:
        record = asdict(replace(self.progress, units=self._estimates.units.tolist()))
        columns = self._cells | self._estimates.columns()
        return Saved({"adaptivity": record}, {_stored_name(name): column for name, column in columns.items()})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        if not saved.record.get("adaptivity"):
            return
        columns = {name.removeprefix("adapt."): c for name, c in saved.columns.items() if name == _stored_name(name)}
        self._cells = {name: columns.get(name, own) for name, own in self._cells.items()}
        self._estimates.take_columns(columns)
        self.progress = Progress.from_record(saved.record["adaptivity"])
        self._estimates.units = np.array(self.progress.units)
        if case_changed:
            self._estimates.forget()
            self.progress.cycles = 0


def _stored_name(name: str) -> str:
    """Apart from the names of fields. Readers of snapshots know the indicator by its own."""
    return name if name == "indicator" or name.startswith("adapt.") else f"adapt.{name}"


class _Cycling(Protocol):
    comm: Communicator

    @property
    def cycles_left(self) -> int: ...

    def cycle(self, state: State) -> Sequence[Transfer]: ...


class Cycles(OneSolve):
    """The pace of a steady run whose degrees adapt: each cycle counts as a step."""

    def __init__(self, adaptivity: _Cycling) -> None:
        self._adaptivity = adaptivity

    def is_done(self, state: State) -> bool:
        return self._adaptivity.cycles_left <= 0

    def propose(self, state: State) -> Plan | None:
        with self._adaptivity.comm.clock("adapt"):
            transfers = self._adaptivity.cycle(state)
        return Plan(Step(0.0, 0.0, number=state.step.number + 1), transfers) if transfers else None

    def last_number(self, state: State) -> int:
        return state.step.number + self._adaptivity.cycles_left
