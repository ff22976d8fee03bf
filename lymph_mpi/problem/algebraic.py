"""The species that have no time derivative, and what their equations depend on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.variables import MATERIAL_TIME, Solution
from lymph_mpi.kernels.materials import Values
from lymph_mpi.model.parameters import value_label
from lymph_mpi.model.structure import SeparateSpecies
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.problem.problem import Problem


class Algebraic(NamedTuple):
    """It is the same on all ranks."""

    names: tuple[str, ...] = ()  # of those without capacity in some material; none in a steady problem
    react: bool = False  # whether one has a rate, or data that use the solution
    may_float: tuple[str, ...] = ()  # those whose constant only the linear terms could fix, in a steady problem too
    freeze_coefficients: bool = False  # they never change, and no coefficient changes except through them


def has_no_capacity(table: Values, name: str) -> bool:
    return bool(table[f"capacity.{name}"].is_zero)


def _data(problem: Problem, table: Values, name: str) -> list[Coefficient]:
    keys = f"source.{name}", value_label(list(problem.model.fields).index(name), name)
    return [table[key] for key in keys if key in table]


def _terms(problem: Problem, table: Values, name: str) -> list[Coefficient]:
    """All that is given for the species' equation."""
    keys = (*problem.model.parameters, *table.get("condition parameters", ()))
    own = [table[key] for key in keys if key.split(".")[1:2] == [name] and key in table]
    return own + _data(problem, table, name)


def algebraic_of(problem: Problem, tables: Sequence[Values], comm: Communicator) -> Algebraic:
    """Collective."""
    model = problem.model
    if not isinstance(model, SeparateSpecies):
        return Algebraic()
    species = list(model.fields)

    def somewhere(flags: list[list[bool]]) -> list[str]:
        """The species for which a flag holds in some table."""
        found = comm.max(np.array([any(own) for own in flags], dtype=float))
        return [name for name, flag in zip(species, found, strict=True) if flag]

    names = somewhere([[has_no_capacity(table, name) for table in tables] for name in species])
    candidates = names if problem.transient else species
    if not candidates:
        return Algebraic()

    def is_anchored(table: Values, name: str) -> bool:
        """Its value may come back to it, directly or through another field that follows at once."""
        fixing = {Solution(other) for other in (*candidates, *model.local_fields)}
        through_fluxes = table[f"diffusivity.{name}"]
        return any(
            not term.names.isdisjoint({Solution(name)} if term is through_fluxes else fixing)
            for term in _terms(problem, table, name)
        )

    anchored = somewhere([[is_anchored(table, name) for table in tables] for name in species])
    may_float = tuple(name for name in candidates if name not in anchored)
    if not problem.transient:
        return Algebraic(may_float=may_float)

    def reacts(table: Values, name: str) -> bool:
        is_nonlinear = not table[f"rate.{name}"].is_zero or any(data.fields for data in _data(problem, table, name))
        return has_no_capacity(table, name) and is_nonlinear

    def changes(table: Values, name: str) -> bool:
        return not has_no_capacity(table, name) or any(term.changes for term in _terms(problem, table, name))

    react = comm.any(any(reacts(table, name) for table in tables for name in names))
    is_driven = any(moved in names for moved, _ in model.coupled_species())
    moving = any(changes(table, name) for table in tables for name in names) or any(
        MATERIAL_TIME in value.names or not value.fields <= set(names)
        for table in tables
        for value in problem.changing_in(table)
    )
    return Algebraic(tuple(names), react, may_float, not (comm.any(moving) or react or is_driven))
