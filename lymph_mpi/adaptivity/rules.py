"""What the rules that turn errors into changes of degree have in common. They decide the same on any partition."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from lymph_mpi.adaptivity.estimates import Errors, Estimates
from lymph_mpi.adaptivity.settings import AdaptSettings
from lymph_mpi.arrays import Array
from lymph_mpi.doubts import Kind
from lymph_mpi.mesh.distributed.partition import cell_costs
from lymph_mpi.stepping.state import Stage, State


@dataclass
class Progress:
    """What adaptivity remembers besides the data of its cells. It is the same on all ranks."""

    thresholds: list[float] = field(default_factory=list)  # from k-means, by field; 0 until the field has an error
    coarseness: list[float] = field(default_factory=list)  # the mean so far of each field's relative estimate
    groups: int = 0  # over which that mean is taken
    units: list[float] = field(default_factory=list)  # see `Errors`
    largest_estimate: float = 0.0
    calm_steps: int = 0  # since the degrees last changed
    cycles: int = 0  # of the present group
    rebalances: int = 0
    cells_moved: int = 0

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Progress":
        return cls(**{entry.name: record[entry.name] for entry in fields(cls) if entry.name in record})


class Rule(ABC):
    """At one state. Moves are changes of degree (owned cells,). All methods are collective."""

    guards = True  # whether, in time, a step is repeated on higher degrees when it has lost too much
    is_strict = False  # whether that needs the indicator itself, also where no degree can rise
    cuts_from_top = False  # whether operators and indicators may come from one assembly at max_degree

    def __init__(self, state: State, settings: AdaptSettings, progress: Progress) -> None:
        self.state, self.settings, self.progress = state, settings, progress
        self.discretisation, self.comm = state.discretisation, state.discretisation.comm
        self.transient = self.discretisation.problem.transient
        self.root_of_cells = np.sqrt(self.discretisation.mesh.catalogue.cell_count)

    @property
    def degrees(self) -> Array:
        return self.discretisation.space.degrees[: self.discretisation.mesh.owned]

    @property
    def below_top(self) -> Array:
        return self.degrees < self.settings.max_degree

    def norms(self, values: Array) -> Array:
        """(owned cells, columns) -> (columns,)."""
        return np.sqrt(self.comm.sum(np.einsum("ij,ij->j", values, values)))

    @abstractmethod
    def allowance(self, errors: Errors) -> Array:
        """(columns,): the τ that is acceptable in a cell."""

    @abstractmethod
    def moves(self, errors: Errors, forecasts: Array, may_lower: Array) -> Array:
        """Of a regular cycle. `forecasts` (degrees shed, owned cells, columns) are of τ."""

    @abstractmethod
    def is_alarming(self, errors: Errors) -> bool:
        """Whether a step with these errors may have lost too much."""

    @abstractmethod
    def raises(self, errors: Errors) -> Array:
        """The moves with which to repeat such a step; none if it can stand."""

    @property
    def needs_all_indicators(self) -> bool:
        """Whether the next update may skip no cell."""
        return False

    def with_margin(self, moves: Array, estimates: Estimates) -> Array:
        """The moves that are really made."""
        return moves

    def accept(self, estimates: Estimates, stage: Stage, errors: Errors | None) -> None:  # noqa: B027
        """A step stands, with these errors if they were computed."""

    def conclusion(self, indicators: Array, is_final: bool) -> dict[str, float]:
        """For the summary."""
        return {"estimate": self.comm.norm(indicators)}

    def warn_of_skipping(self, estimates: Estimates, stage: Stage, errors: Errors) -> None:
        """After an update with these errors. The jumps then tell another story only where cells were skipped."""
        skip, doubts = self.settings.skip_tolerance, self.discretisation.doubts
        if not skip or doubts.has(Kind.INACCURATE, "skipping") or self.is_alarming(errors):
            return
        if self.is_alarming(estimates.predicted(stage)):
            message = (
                f"At t = {self.state.time:g}, adapt.skip_tolerance = {skip:g} hides changes that need higher degrees. "
                "It is in the solution's own units. Lower it, or leave it out."
            )
            doubts.warn(Kind.INACCURATE, "skipping", message)

    def saves_enough(self, moves: Array) -> bool:
        """Whether the lowerings save more than `slack` of the cost of a step."""
        modes = self.discretisation.space.basis.modes
        costs = cell_costs(modes(self.degrees))
        saving = (costs - cell_costs(modes(self.degrees + moves)))[moves < 0].sum()
        saved, cost = self.comm.sum(np.array([saving, costs.sum()], dtype=float))
        return bool(saved > self.settings.slack * cost)


def ratios(tau: Array, allowance: Array) -> Array:
    """(..., columns) -> (...): the worst of the columns. One that is allowed nothing has no error either."""
    return (tau / np.where(allowance > 0, allowance, np.inf)).max(axis=-1)
