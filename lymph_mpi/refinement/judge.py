"""The judge of the cells and their degrees.

In time, every step is assessed before it is accepted, and repeated on other cells if it has lost too much.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from lymph_mpi.adaptivity.settings import AdaptSettings
from lymph_mpi.arrays import Array
from lymph_mpi.data.switches import Switches
from lymph_mpi.doubts import Kind
from lymph_mpi.errors import InputError, Interruption, RunError
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.refinement.assessment import Assessment, Scales, assess
from lymph_mpi.refinement.change import MeshChange
from lymph_mpi.refinement.evidence import Evidence, Instruments
from lymph_mpi.refinement.planning import Proposal, propose
from lymph_mpi.refinement.sensitivity import Grace, longest_step
from lymph_mpi.refinement.shortfall import failed, shortfall
from lymph_mpi.refinement.transfer import MeshTransfer, Reversal
from lymph_mpi.stepping.roles import Judge, Plan, Saved
from lymph_mpi.stepping.scheme import Scheme
from lymph_mpi.stepping.state import Attempt, State, Step
from lymph_mpi.stepping.transfers import Transfer

_ROUTINE = 2.0  # a step that misses the goal by less has had nearly the right cells
_RECENT = 40  # steps: if cells had to be refined so recently too, something is moving through them


@dataclass
class Progress:
    """What the judge remembers, and a snapshot keeps. It is the same on all ranks."""

    scales: Scales = field(default_factory=Scales)
    last_switch: float | None = None  # of the data, if there has been one
    last_refined: int | None = None  # the number of that step, not counting those just after a switch
    excused_until: float | None = None  # the end of a step that was repeated, and then cut into shorter ones
    cycles: int = 0  # of the present step or solve
    estimate: float = 0.0  # of the last state that was assessed
    largest_estimate: float = 0.0
    rebalances: int = 0
    cells_moved: int = 0


class Refinement(Judge):
    """`interval` is the time between the states that the user looks at."""

    def __init__(
        self,
        discretisation: Discretisation,
        scheme: Scheme,
        programs: Programs,
        settings: AdaptSettings,
        interval: float,
    ) -> None:
        if any(fields != discretisation.space.ranks for fields in discretisation.space.media):
            raise InputError("[adapt] needs the same fields in all media. Give space.degree as a formula instead.")
        self.settings, self.comm, self.progress = settings, discretisation.comm, Progress()
        self.limit_step: Callable[[float], None] = lambda _: None  # tells the pace how long the next step may be
        self.indicators: Array = np.zeros(discretisation.mesh.owned)
        self._instruments = Instruments(discretisation, scheme, programs)
        self._span, self._interval = discretisation.problem.span, interval
        in_time = discretisation.problem.transient
        self._switches = Switches(discretisation.signals, self._span, self.comm) if in_time else None
        self._last: tuple[State, Assessment, int] | None = None  # with the limit that it has run into
        self._solved: tuple[State, Array] | None = None  # with its indicators, in case the next solve fails
        self._growth = 0.0  # of the tails in the last attempt
        self._is_settled = False  # whether a steady solution is the final one

    @property
    def cycles_left(self) -> int:
        """Of a steady run. The last one only assesses the result."""
        return 0 if self._is_settled else max(self.settings.iterations - self.progress.cycles, 0) + 1

    def _grace(self, time: float) -> Grace:
        """After the start and after a switch, a layer may be arbitrarily thin. It counts from the next look on."""
        if self._switches is None:
            return Grace()
        start, end = self._span
        switch = start if self.progress.last_switch is None else self.progress.last_switch
        look = start + (math.floor((switch - start) / self._interval + 1e-6) + 1) * self._interval
        left = min(look, end, self._switches.after(switch)) - time
        return Grace(time - switch, left if left > 1e-9 * self._interval else 0.0)

    def _assessed(self, evidence: Evidence) -> Assessment:
        assessment = assess(evidence, self.settings, self.progress.scales)
        self._last, self.indicators = (evidence.state, assessment, 0), assessment.indicators
        self.progress.estimate = assessment.estimate
        return assessment

    def _change(self, evidence: Evidence, assessment: Assessment, **options: bool) -> MeshChange | None:
        may_change = self.progress.cycles < self.settings.iterations
        proposal = propose(evidence, assessment.verdict, self.settings, **options) if may_change else Proposal()
        self._last = evidence.state, assessment, proposal.limit
        if proposal.change:
            self.progress.cycles += 1
            self.progress.rebalances += proposal.change.cells_moved > 0
            self.progress.cells_moved += proposal.change.cells_moved
        return proposal.change

    def for_initial_data(self, discretisation: Discretisation) -> Discretisation:
        """Refine until the initial data meet the goal. They are projected afresh on each finer mesh."""
        start = self._span[0]
        while self._switches:
            state = self._instruments.scheme.initial(discretisation, start)
            with self.comm.clock("adapt"):
                evidence = Evidence(self._instruments, state, None, self._grace(start))
                assessment = self._assessed(evidence)
                if not (change := self._change(evidence, assessment)):
                    self.progress.scales, self.progress.cycles = assessment.scales, 0
                    break
                transfer = MeshTransfer(discretisation, change)
                self._instruments.scheme.follow(transfer)
                self.follow(transfer)
                discretisation = transfer.new
        return discretisation

    def review(self, attempt: Attempt) -> Plan | None:
        if self._switches is None:
            return None
        step, progress = attempt.step, self.progress
        if progress.excused_until is not None and step.end < progress.excused_until - 1e-6 * step.length:
            self._last = None
            return None
        with self.comm.clock("adapt"):
            evidence = Evidence(self._instruments, attempt.state, attempt.start.solution, self._grace(step.end))
            assessment = self._assessed(evidence)
            self._growth = evidence.growth.of_tails if self.settings.accuracy else 0.0
            refines = self.comm.any(assessment.verdict.marked.any())
            is_due = refines or step.number % self.settings.every == 0
            is_moving = progress.last_refined is not None and 0 < step.number - progress.last_refined <= _RECENT
            change = self._change(
                evidence, assessment, may_coarsen=is_due and not progress.cycles, is_moving=is_moving or evidence.flows
            )
            if change is None:
                return None
            if refines and evidence.spreading is None:
                progress.last_refined = step.number
            # Just after a change, the jumps of the old cells look like a solution that needs ever finer ones.
            if assessment.verdict.miss < _ROUTINE:
                progress.excused_until = step.end
            return Plan(step, [MeshTransfer(attempt.state.discretisation, change)])

    def accept(self, attempt: Attempt) -> None:
        self._solved = None
        if self._switches is None:
            return
        progress, step = self.progress, attempt.step
        if self._last:
            self._take_note()
            progress.scales = self._last[1].scales
        progress.cycles = 0
        if self.settings.accuracy:
            self.limit_step(longest_step(self._growth, self._span[1] - self._span[0], self.settings.accuracy))
        switch = self._switches.after(self._span[0] if progress.last_switch is None else progress.last_switch)
        while switch <= step.end + self._switches.margin:
            progress.last_switch, switch = switch, self._switches.after(switch)

    def _take_note(self) -> None:
        """Record the estimate of the last state, which is accepted, and warn if it misses the goal."""
        assert self._last is not None
        state, assessment, limit = self._last
        self.progress.largest_estimate = max(self.progress.largest_estimate, assessment.estimate)
        doubts = state.discretisation.doubts
        if assessment.verdict.miss > 1 and not doubts.has(Kind.TOLERANCE, "estimate"):
            is_unfinished = self.progress.cycles >= self.settings.iterations
            message = shortfall(state, assessment.verdict, self.settings, limit, is_unfinished)
            doubts.warn(Kind.TOLERANCE, "estimate", message)

    # A steady run.

    def cycle(self, state: State) -> Sequence[Transfer]:
        evidence = Evidence(self._instruments, state, None, Grace())
        try:
            change = self._change(evidence, self._assessed(evidence))
        except Interruption:
            return ()
        except RunError as failure:
            self._give_up(state, "The solve that should check the result", failure)
            return ()
        if change is None:
            self._is_settled = True
            self._take_note()
            return ()
        self._solved = state, self.indicators
        return [MeshTransfer(state.discretisation, change)]

    def rescue(self, start: State, step: Step, failure: RunError) -> Plan | None:
        """The result on the mesh before is better than none."""
        if self._solved is None:
            return None
        (solved, self.indicators), self._solved = self._solved, None
        self._give_up(start, "The solve on the next finer mesh", failure)
        return Plan(replace(step, length=0.0), [Reversal(start.discretisation, solved)])

    def _give_up(self, state: State, what: str, failure: RunError) -> None:
        self._is_settled = True
        state.discretisation.doubts.warn(Kind.TOLERANCE, "estimate", failed(self.settings, what, failure))

    def conclusion(self, state: State) -> tuple[Array, dict[str, float]]:
        """The last indicators, and the summary's entries."""
        estimate = self.progress.estimate
        largest = max(self.progress.largest_estimate, estimate) if self._switches else estimate
        asked = {"accuracy": self.settings.accuracy} if self.settings.accuracy else {}
        return self.indicators, {"estimate": estimate, "largest_estimate": largest} | asked

    def follow(self, transfer: Transfer) -> None:
        self._instruments = Instruments(transfer.new, self._instruments.scheme, self._instruments.programs)
        self._last = None
        if not isinstance(transfer, Reversal):
            self.indicators = transfer.cells({"indicator": self.indicators})["indicator"]

    def save(self, state: State) -> Saved:
        return Saved({"refinement": asdict(self.progress)}, {"indicator": self.indicators})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        self.indicators = saved.columns.get("indicator", self.indicators)
        if record := saved.record.get("refinement"):
            self.progress = Progress(**record | {"scales": Scales(**record["scales"])})
        if case_changed or not record:
            self.progress.last_switch, self.progress.cycles = state.time, 0
