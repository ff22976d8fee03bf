"""A capacity that depends on its own field, such as a latent heat. What a step stores is its integral on the way."""

from collections.abc import Callable
from typing import Any

from lymph_mpi.arrays import Array
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.graph import Expression, substitute, variable
from lymph_mpi.expressions.means import mean_between
from lymph_mpi.expressions.variables import Solution
from lymph_mpi.kernels.instant import Instant
from lymph_mpi.kernels.materials import Values
from lymph_mpi.model.parameters import key_for
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.space.field import Field

_ENDS = ("before", "after")


def _ends(name: str) -> list[Expression]:
    return [variable(Solution(f"{name} {end}")) for end in _ENDS]


class Storage:
    """It gives the arguments of passes in which the mass kernel sees other capacities. Making one is collective."""

    def __init__(self, discretisation: Discretisation) -> None:
        model, space = discretisation.problem.model, discretisation.space
        self._tables = discretisation.binding.materials.tables
        self._keys = {name: key_for("capacity", name, model.conditions_by_field) for name in model.fields}
        read = [(n, t[key].fields) for t in self._tables for n, key in self._keys.items() if key in t]
        self.is_nonlinear = discretisation.comm.any(any(name in fields for name, fields in read))
        self.couples = self.is_nonlinear and discretisation.comm.any(any(fields - {name} for name, fields in read))
        if self.is_nonlinear:
            self._spaces = [space.with_fields([{f"{name} {end}": 0 for name in space.ranks}]) for end in _ENDS]
            self._means = self._with(lambda name, capacity: mean_between(capacity, Solution(name), *_ends(name)))
            self._last = self._with(lambda name, capacity: substitute(capacity, {Solution(name): _ends(name)[1]}))

    def _with(self, change: Callable[[str, Expression], Expression]) -> list[Values]:
        return [
            table
            | {
                key: Coefficient.of(table[key].name, change(name, table[key].entries[0]))
                for name, key in self._keys.items()
                if key in table and name in table[key].fields
            }
            for table in self._tables
        ]

    def scene(self, at: Instant, before: Array, after: Array, mean: bool = True) -> dict[str, Any]:
        """With the mean capacity between these coefficients, or else the one at `after`. Collective."""
        ends = (Field(space, end).with_ghosts() for space, end in zip(self._spaces, (before, after), strict=True))
        tables = self._means if mean else self._last
        return {"at": Instant(at.time, (*at.solution, *ends), at.coefficient_times), "tables": tables}
