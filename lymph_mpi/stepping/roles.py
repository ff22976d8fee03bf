"""The parts that a controller works with. All their methods are collective, and by default do nothing."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from lymph_mpi.arrays import Array
from lymph_mpi.errors import RunError
from lymph_mpi.parallel.tables import Table
from lymph_mpi.space.field import Field
from lymph_mpi.space.space import Space
from lymph_mpi.stepping.state import Attempt, State, Step
from lymph_mpi.stepping.transfers import Transfer


class Saved(NamedTuple):
    """For a snapshot: plain data that all ranks share, and columns for the owned cells."""

    record: Mapping[str, Any] = {}
    columns: Table = {}


def as_columns(field: Field, suffix: str = "") -> Table:
    return {name + suffix: part.by_cell for name, part in field.parts().items()}


def from_columns(columns: Table, space: Space, suffix: str = "") -> Field | None:
    if not space.ranks or any(name + suffix not in columns for name in space.ranks):
        return None
    return Field.from_parts(space, {name: columns[name + suffix].values for name in space.ranks})


class Persistent:
    """Something that remembers. It survives a restart, and changes of the degrees, the partition and the mesh."""

    def save(self, state: State) -> Saved:
        return Saved()

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        """`saved` holds what all have saved. What only steers heuristics may be missing."""

    def follow(self, transfer: Transfer) -> None:
        """The run goes on with the transfer's new discretisation."""


class Plan(NamedTuple):
    """A step to try after the `transfers`, from `start` if that is not the last accepted state."""

    step: Step
    transfers: Sequence[Transfer] = ()
    start: State | None = None


class Judge(Persistent):
    """It lets an attempt stand, or gives a plan for another."""

    def begin(self, state: State) -> Sequence[Transfer]:
        """What it would change of the initial state."""
        return ()

    def prepare(self, step: Step) -> Step:
        """How a step should first be tried on its discretisation."""
        return step

    def review(self, attempt: Attempt) -> Plan | None:
        return None

    def rescue(self, start: State, step: Step, failure: RunError) -> Plan | None:
        """If no judge has a plan, the run fails."""
        return None

    def accept(self, attempt: Attempt) -> None:
        """No judge has objected."""


class Pace(Judge, ABC):
    """The judge that also proposes the steps."""

    rejected = 0  # steps that were too long

    @abstractmethod
    def is_done(self, state: State) -> bool: ...

    @abstractmethod
    def propose(self, state: State) -> Plan | None:
        """None if there turns out to be nothing left to do."""

    @abstractmethod
    def last_number(self, state: State) -> int | None:
        """Of the run's steps, at most; None if that cannot be known."""

    def opening(self, state: State) -> Step | None:
        """A solve without which the first state means nothing."""
        return None


class Monitor(Persistent):
    """It sees the accepted steps, and reports."""

    def begin(self, state: State) -> None:
        """The first state, of a resumed run too."""

    def see(self, attempt: Attempt) -> None: ...

    def conclude(self, state: State, finished: bool) -> None: ...

    def explain(self, state: State, failure: RunError) -> str | None:
        """A truer cause than the one that the failure gives."""
        return None

    def fields(self, state: State) -> Mapping[str, Field]:
        """Further ones for the output."""
        return {}

    def at_probes(self) -> Mapping[str, Array]:
        """The values (probes,) of those fields."""
        return {}

    def own_at_probes(self) -> Mapping[str, Array]:
        """Or this rank's part of them, which needs no collective call. The parts add up."""
        return {}
