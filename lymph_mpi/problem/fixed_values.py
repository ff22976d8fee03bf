"""How far scalar fields miss their given boundary values.

A cell all but ignores a layer that is far thinner than itself, so nothing else shows one.
"""

from collections.abc import Callable

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.kernels.arguments import Side
from lymph_mpi.kernels.forms import Form
from lymph_mpi.kernels.instant import Instant
from lymph_mpi.kernels.materials import Values
from lymph_mpi.model.terms import each
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.space.field import Field


def has_fixed_values(discretisation: Discretisation) -> bool:
    """Whether a condition gives any. Collective."""
    return discretisation.comm.any(any(table.get("held values") for table in discretisation.binding.materials.tables))


def misfits(
    discretisation: Discretisation,
    solution: Field,
    at: Instant,
    size: Callable[[Array], Array],
    counts: Callable[[Values, str], bool] = lambda table, name: True,
) -> tuple[Array, Array]:
    """(fields, owned cells): the integral of the misfit's `size` over the faces with values, and their area.

    The misfit is the solution less the value. `counts(table, name)` says whether to take a field on the faces that have
    these coefficients. Collective.
    """
    names, tables = list(solution.space.ranks), discretisation.binding.materials.tables
    held = [{f"fixed {k}": v for k, v in table.get("held values", {}).items() if counts(table, k)} for table in tables]

    def terms(side: Side) -> list[Array | None] | None:
        if not side.essential:
            return None
        found: list[Array | None] = []
        for name, own in zip(names, each(side.evaluate(solution)), strict=True):
            is_fixed = side.has(f"fixed {name}")
            found += [size(own.value - side[f"fixed {name}"]), np.ones(1)] if is_fixed else [None, None]
        return found

    tables = [table | own for table, own in zip(tables, held, strict=True)]
    sums = discretisation.assembler.integrals(Form(boundary=terms), terms=2 * len(names), tables=tables, at=at)
    return sums[::2], sums[1::2]
