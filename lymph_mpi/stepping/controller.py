"""The one loop of a run: propose a step, attempt it until all judges accept it, and show it to the monitors."""

from collections.abc import Callable, Sequence

from lymph_mpi.errors import Interruption, RunError
from lymph_mpi.parallel.failure import mark_shared
from lymph_mpi.stepping.roles import Judge, Monitor, Pace, Persistent, Plan
from lymph_mpi.stepping.scheme import Scheme
from lymph_mpi.stepping.state import Attempt, State, Step
from lymph_mpi.stepping.transfers import Transfer


class Controller:
    """`state` is the last accepted one. The `judges` are heard in their order, and the pace is one of them.

    All methods are collective.
    """

    def __init__(self, scheme: Scheme, pace: Pace, judges: Sequence[Judge], state: State) -> None:
        self.scheme, self.pace, self.judges, self.state = scheme, pace, judges, state
        self.monitors: list[Monitor] = []
        self.is_solved = True  # unless the state is an iterate of a steady solve that was stopped
        self._interruption: str | None = None

    @property
    def persistent(self) -> list[Persistent]:
        return [self.scheme, *self.judges, *self.monitors]

    def begin(self, resumed: bool) -> None:
        for judge in () if resumed else self.judges:
            self.apply(judge.begin(self.state))
        if step := self.pace.opening(self.state):
            self._unless_stopped(Plan(step))
        if self._interruption:
            return
        self.state = self.scheme.ready(self.state)
        for monitor in self.monitors:
            monitor.begin(self.state)

    def run(self, reason_to_stop: Callable[[], str | None]) -> str | None:
        """Returns the reason if it stops early."""
        if self._interruption:
            return self._interruption
        reason = None
        while not (reason or self.pace.is_done(self.state) or (reason := reason_to_stop())):
            if (plan := self.pace.propose(self.state)) and (attempt := self._unless_stopped(plan)):
                for monitor in self.monitors:
                    monitor.see(attempt)
            reason = self._interruption
        for monitor in self.monitors:
            monitor.conclude(self.state, finished=not reason)
        return reason

    def apply(self, transfers: Sequence[Transfer]) -> None:
        for transfer in transfers:
            with self.state.discretisation.comm.clock("adapt"):
                self.state = transfer.state(self.state)
                for owner in self.persistent:
                    owner.follow(transfer)

    def _unless_stopped(self, plan: Plan) -> Attempt | None:
        try:
            return self._settle(plan)
        except Interruption as stop:
            self._interruption = stop.reason
            if isinstance(stop.progress, State):
                self.state, self.is_solved = stop.progress, False
            return None

    def _settle(self, plan: Plan) -> Attempt:
        """Attempt the plan, and whichever the judges put in its place, until one stands."""
        start, step = self.state, self._prepared(plan.step)
        while True:
            if plan.transfers:
                self.apply(plan.transfers)
                start, step = self.state, self._prepared(step)
            try:
                attempt = self.scheme.attempt(start, step)
                retry = next(filter(None, (judge.review(attempt) for judge in self.judges)), None)
            except RunError as failure:
                retry = self._rescued(start, step, failure)
            if retry is None:
                break
            plan, start, step = retry, retry.start or start, retry.step
        self.state = attempt.state
        for judge in self.judges:
            judge.accept(attempt)
        return attempt

    def _prepared(self, step: Step) -> Step:
        for judge in self.judges:
            step = judge.prepare(step)
        return step

    def _rescued(self, start: State, step: Step, failure: RunError) -> Plan:
        if plan := next(filter(None, (judge.rescue(start, step, failure) for judge in self.judges)), None):
            return plan
        if step.end == step.start:
            raise failure
        cause = next(filter(None, (monitor.explain(start, failure) for monitor in self.monitors)), failure)
        raise mark_shared(RunError(f"Step {step.number}, to t = {step.end:.6g}, failed. {cause}")) from None
