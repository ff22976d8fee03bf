"""Newton's iteration finds any root. Where that is not the state that the start leads to, march there in time."""

from dataclasses import dataclass, field, replace

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.doubts import Kind
from lymph_mpi.errors import Divergence, RunError
from lymph_mpi.parallel.failure import mark_shared
from lymph_mpi.solvers.structure.rows import fastest_rate
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import by_mode, cell_means, quotient
from lymph_mpi.steady.scheme import SETTLED, NonlinearSteady, Stability, Verdict
from lymph_mpi.steady.stability import uniform
from lymph_mpi.stepping.roles import Judge, Plan
from lymph_mpi.stepping.state import Attempt, State, Step

# A step's error, as a share of how far its field has moved. What is left in a closed system may depend on the way.
_TOLERANCE, _TOLERANCE_IN_A_SYSTEM = 3e-2, 2e-3
_MOST_GROWTH = 8
_MOST_STEPS, _MOST_FAILURES = 400, 12
_FIRST_TRY = 4  # of Newton's iteration, after so many steps, and then at ever longer intervals
_NEAR = 0.1  # of how far a field has moved
_AIMED = 0.2  # of a root's departure from its mean
_NEGATIVE = 0.05  # of the largest mean in a cell
_NOISE = 1e-15  # in a step's change, times its length over the shortest time of the problem
_AT_REST = 1e-4  # the largest change that round-off may excuse
_COLLAPSE = 1e-4  # of the longest step so far: the solution blows up
_LONGEST = 1e14  # a step's length over the shortest time of the problem


@dataclass
class _March:
    origin: State
    state: State
    length: float
    fastest: float  # the highest rate
    moved: Array  # (fields,): the farthest from the origin so far
    sizes: Array
    changing: str = ""  # the field that changed most in the last step
    steps: int = 0
    longest: float = 0.0
    next_try: float = _FIRST_TRY


@dataclass
class _Search:
    march: _March | None = None
    failure: RunError | None = None  # the first
    failures: int = 0
    root: tuple[State, Verdict] | None = None  # the best so far
    has_left_root: bool = False
    warnings: list[tuple[str, str, str]] = field(default_factory=list)


def _norms(state: State, other: State | None = None) -> Array:
    """(fields,): of a state, or of its difference from another. Collective."""
    own, others = state.named(), other.named() if other else {}
    parts = (part.coefficients - (others[name].coefficients if others else 0) for name, part in own.items())
    return np.sqrt(state.discretisation.comm.sum(np.array([part @ part for part in parts])))


def _loses_sign(state: State) -> bool:
    """Whether the mean over a cell is plainly negative, in a field that cannot be. Collective."""
    kept = np.isin(list(state.named()), list(state.discretisation.problem.floors))
    means = np.hstack([cell_means(part) for part in state.polynomials])
    below, above = state.discretisation.comm.max(np.array([-means.min(0, initial=0), means.max(0, initial=0)]))
    return bool((below > _NEGATIVE * above + 1e-9 * above.max())[kept].any())


def _is_aimed_at(root: State, start: State) -> bool:
    """Whether the guess has the root's own shape, as when a branch of solutions is followed. Collective."""
    space, comm = root.solution.space, root.discretisation.comm
    ones = uniform(space, np.ones(len(space.ranks)))
    means = comm.sum((by_mode(root.solution) * by_mode(Field(space, ones))).sum(axis=0)) * len(space.ranks)
    shape = comm.norm(root.solution.coefficients - uniform(space, means / comm.norm(ones) ** 2))
    is_shaped = shape > 1e-6 * comm.norm(root.solution.coefficients)
    return is_shaped and comm.norm(root.solution.coefficients - start.solution.coefficients) < _AIMED * shape


class PseudoTime(Judge):
    """Newton's root stands if it is stable, has no neighbours, keeps the signs, and the start cannot lead elsewhere."""

    def __init__(self, scheme: NonlinearSteady) -> None:
        self._scheme, self._search = scheme, _Search()

    def prepare(self, step: Step) -> Step:
        self._search = _Search()
        return step

    def review(self, attempt: Attempt) -> Plan | None:
        with np.errstate(all="ignore"):
            if attempt.step.length:
                return self._after_step(attempt)
            plan = None if SETTLED in attempt.start.figures else self._after_newton(attempt)
        if plan is None:
            attempt.state.discretisation.check_coefficients(attempt.state.instant())
        return plan

    def accept(self, attempt: Attempt) -> None:
        attempt.state.discretisation.doubts.restore(self._search.warnings)
        self._search = _Search()

    def rescue(self, start: State, step: Step, failure: RunError) -> Plan | None:
        search = self._search
        if not isinstance(failure, Divergence):
            return None
        search.failure = search.failure or failure
        if search.march and step.length:
            search.march.length, search.failures = step.length / _MOST_GROWTH, search.failures + 1
        return self._onwards(start, step)

    def _after_newton(self, attempt: Attempt) -> Plan | None:
        search, verdict, root = self._search, self._scheme.verdict, attempt.state
        if verdict.stability is Stability.STABLE:
            is_plausible = not (verdict.is_remote or _loses_sign(root))
            if is_plausible or self._is_near(root, attempt.start):
                search.warnings = list(verdict.warnings)
                return None
            search.root = root, verdict
        elif verdict.stability is Stability.UNSTABLE:
            search.root = search.root or (root, verdict)
            if not search.march and _is_aimed_at(root, attempt.start):
                return self._fall_back(attempt.step)
            if self._is_near(root, attempt.start) or verdict.way_out is None:
                if search.has_left_root or verdict.way_out is None:
                    return self._fall_back(attempt.step)
                self._scheme.algebra.note("The start leads to an unstable state. The search goes on from beside it.")
                search.has_left_root, search.march = True, None
                return self._onwards(verdict.way_out, attempt.step)
        return self._onwards(attempt.start, attempt.step)

    def _is_near(self, root: State, start: State) -> bool:
        march, sizes = self._search.march, _norms(root)
        allowed = 1e-6 * sizes + 1e-12 * sizes.max() + 1e-100 + (_NEAR * march.moved if march else 0)
        return bool((_norms(root, start) <= allowed).all())

    # The march.

    def _begin(self, state: State) -> _March:
        """Its first step smooths the cells, and is too short for the reactions to do much."""
        stiffness, mass = state.discretisation.operators("stiffness", "mass", at=state.instant())
        diffusion = fastest_rate(stiffness, mass.diagonal())
        reaction, sizes = self._scheme.local_rates(state).fastest, _norms(state)
        length = 1 / (max(diffusion / 100, 10 * reaction) or 1)
        return _March(state, state, length, max(diffusion, reaction), 0 * sizes, sizes)

    def _onwards(self, start: State, step: Step) -> Plan:
        search = self._search
        march = search.march = search.march or self._begin(start)
        if march.steps > _MOST_STEPS or search.failures > _MOST_FAILURES or march.length * march.fastest > _LONGEST:
            return self._fall_back(step)
        return Plan(replace(step, length=march.length, window=(0.0, 0.0)), start=march.state)

    def _after_step(self, attempt: Attempt) -> Plan:
        march, state, step = self._search.march, attempt.state, attempt.step
        assert march is not None
        names, comm = list(state.named()), state.discretisation.comm
        moved, sizes = np.maximum(march.moved, _norms(state, march.origin)), np.maximum(march.sizes, _norms(state))
        floors = np.maximum(sizes, 1e-12 * sizes.max())
        errors = np.array([comm.norm(part.coefficients) for error in attempt.errors for part in error.parts().values()])
        noise = _NOISE * max(step.length * march.fastest, 10)
        tolerance = _TOLERANCE if len(names) == 1 else _TOLERANCE_IN_A_SYSTEM
        # A product that starts from nothing has no relative error at first.
        allowed = tolerance * np.maximum(moved, 1e-3 * moved.max() * (march.sizes < sizes / 2)) + 100 * noise * floors
        excess = float(quotient(errors, allowed).max()) if march.steps else 0.0
        march.length = step.length * float(np.clip(0.8 / (excess + 1e-9) ** (1 / 3), 0.1, _MOST_GROWTH))
        march.steps += 1
        if march.length < _COLLAPSE * march.longest:
            return self._fall_back(step)
        if excess > 1:
            return self._onwards(attempt.start, step)
        changes = quotient(_norms(state, attempt.start), floors)
        changes *= ~np.isin(names, state.discretisation.traits.algebraic.names)
        march.state, march.moved, march.sizes, march.changing = state, moved, sizes, names[changes.argmax()]
        march.longest = max(march.longest, step.length)
        march.fastest = max(march.fastest, self._scheme.local_rates(state).fastest)
        if changes.max() <= min(noise, _AT_REST):
            return self._settle(state, step)
        if march.steps >= march.next_try:
            march.next_try *= 4 if self._scheme.verdict.stability is Stability.NEUTRAL else 2
            return Plan(replace(step, length=0.0, window=None), start=state)
        return self._onwards(state, step)

    def _settle(self, state: State, step: Step) -> Plan:
        return Plan(replace(step, length=0.0, window=None), start=replace(state, figures={SETTLED: 1}))

    def _fall_back(self, step: Step) -> Plan:
        """Nothing has come to rest, so take the best root with a warning. Without one the solve fails."""
        search = self._search
        if search.root is None:
            changing = search.march and search.failures <= _MOST_FAILURES and search.march.changing
            message = (
                f"No steady state was found: followed in time, {changing} never comes to rest. Check that all that is "
                "made or flows in has a way out, or give [initial] values nearer to a solution. There may also be none."
            )
            raise mark_shared(RunError(message if changing or not search.failure else str(search.failure)))
        root, verdict = search.root
        message = (
            "This steady state is unstable: the least disturbance grows, so the system would not stay in it."
            if verdict.stability is Stability.UNSTABLE
            else "This state solves the steady equations, but the system did not come to rest in it."
        ) + " Give [time] to see what happens."
        search.warnings = [*verdict.warnings, (str(Kind.INACCURATE), "steady state", message)]
        return self._settle(root, step)
