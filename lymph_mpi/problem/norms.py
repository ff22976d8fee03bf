"""Errors against the exact solution, for every model.

The dG norm needs no kernel of its own: on a function without values the stiffness leaves its gradient terms, and on
one without gradients the face kernels leave their penalty terms.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.kernels.algebra import Function, Pair, inner
from lymph_mpi.kernels.forms import Form
from lymph_mpi.kernels.instant import Instant
from lymph_mpi.model.terms import each
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.problem.manufactured import total
from lymph_mpi.space.field import Field

_EXTRA_POINTS = 2  # with fewer, errors are under-reported by several percent


def _error(side: Any, field: Field, label: str) -> dict[str, Function]:
    def difference(name: str, computed: Function) -> Function:
        return Function(lambda: side[f"{label} {name}"], lambda: side[f"gradient {name}"]) - computed

    names = field.space.media[side.medium_index]
    return {name: difference(name, u) for name, u in zip(names, each(side.evaluate(field)), strict=True)}


def _argument(errors: Mapping[str, Function], keep: str) -> Any:
    def part(e: Function) -> Function:
        if keep == "grad":
            return Function(lambda: 0 * e.value, lambda: e.grad)
        return Function(lambda: e.value, lambda: 0 * e.grad)

    parts = tuple(map(part, errors.values()))
    return parts if len(parts) > 1 else parts[0]


def _dg_terms(model: Any, kind: str, batch: Any, by_side: list[dict[str, Function]]) -> dict[str, Any]:
    """By field, the integrand of the squared dG norm."""
    parts = [_argument(functions, "grad" if kind == "stiffness" else "value") for functions in by_side]
    argument = Pair(*parts) if kind == "interior" else parts[0]
    energy = getattr(model, kind)(argument, argument, batch)
    return energy if isinstance(energy, dict) else {next(iter(by_side[0])): energy}


def dg_squares(discretisation: Discretisation, at: Instant, field: Field, on_boundary: bool) -> Array:
    """(owned cells, fields): the squared dG norm. An error has jumps `on_boundary` too. Collective."""
    names, ghosted = list(field.space.ranks), field.with_ghosts()

    def kernel(kind: str, batch: Any) -> Any:
        if kind == "boundary" and not batch.essential:
            return None
        by_side = [dict(zip(names, each(side.evaluate(ghosted)), strict=True)) for side in batch.sides]
        terms = _dg_terms(discretisation.problem.kernels_for(batch).norm_kernels(), kind, batch, by_side)
        return [terms.get(name) for name in names]

    boundary = partial(kernel, "boundary") if on_boundary else None
    form = Form(partial(kernel, "stiffness"), partial(kernel, "interior"), boundary)
    return np.abs(discretisation.assembler.integrals(form, terms=len(names), at=at).T)


def errors(
    discretisation: Discretisation, at: Instant, solution: Field, local: Field | None = None, rate: Field | None = None
) -> tuple[dict[str, dict[str, float]], float | None]:
    """By field `l2`, `dg` and, given the rate, `velocity`; and then the error in the energy norm. Collective."""
    problem = discretisation.problem
    names = [*solution.space.ranks, *(local.space.ranks if local else ())]
    data: dict[str, Coefficient] = {}
    for name in names:
        exact = problem.exact[name]
        data |= {
            f"exact {name}": exact,
            f"gradient {name}": exact.gradient(problem.dimension),
            f"rate {name}": exact.derivative("t"),
        }
    norms = [(name, norm) for name in names for norm in ("l2", "dg", "velocity")[: 3 if rate else 2]]
    norms.append(("", "rest of the energy"))
    damped = {name for model in problem.media.values() for name in model.damped_fields}
    ghosted = solution.with_ghosts()

    def kernel(kind: str, batch: Any) -> Any:
        if kind == "boundary" and not batch.essential:
            return None
        model = problem.kernels_for(batch).norm_kernels()
        found: dict[tuple[str, str], Any] = {}
        by_side = [_error(side, ghosted, "exact") for side in batch.sides]

        def squared(name: str, keep: str) -> Any:
            e = Pair(*(_argument(e, keep) for e in by_side)) if kind == "interior" else _argument(by_side[0], keep)
            return getattr(model, name)(e, e, batch)

        by_field = _dg_terms(model, kind, batch, by_side)
        found |= {(name, "dg"): term for name, term in by_field.items() if term is not None}
        if rate and kind != "boundary":
            # Friction controls the parts of a filtration displacement that the stiffness does not.
            friction = squared("damping" if kind == "stiffness" else "interior_damping", "value")
            found[norms[-1]] = sum(friction.get(name, 0.0) for name in damped) if isinstance(friction, dict) else 0.0
        if kind == "stiffness":
            values = by_side[0] | (_error(batch, local, "exact") if local else {})
            found |= {(name, "l2"): inner(e.value, e.value) for name, e in values.items()}
        if kind == "stiffness" and rate:
            rates = _error(batch, rate, "rate")
            found |= {(name, "velocity"): inner(e.value, e.value) for name, e in rates.items()}
            velocity = _argument(rates, "value")
            found[norms[-1]] += total(model.mass(velocity, velocity, batch))
        return [found.get(norm, 0.0) for norm in norms]

    form = Form(partial(kernel, "stiffness"), partial(kernel, "interior"), partial(kernel, "boundary"))
    assembler = discretisation.assembler
    mesh = discretisation.mesh
    # In 3D each further point costs much, and a cell of many patches has enough of them.
    many = mesh.comm.sum(int(mesh.geometry.patch_counts[: mesh.owned].sum())) > 8 * mesh.catalogue.cell_count
    extra = _EXTRA_POINTS if mesh.dimension == 2 else 0 if many else 1
    where, tables = assembler.select(extra=extra), discretisation.tables_with(data)
    sums = discretisation.comm.sum(assembler.integrals(form, where, len(norms), at=at, tables=tables).sum(axis=1))
    result: dict[str, dict[str, float]] = {name: {} for name in names}
    for (name, norm), square in zip(norms[:-1], sums, strict=False):
        if norm != "dg" or name in solution.space.ranks:
            result[name][norm] = float(np.sqrt(abs(square)))
    energy = np.sqrt(sums[-1] + sum(found.get("dg", 0.0) ** 2 for found in result.values()))
    return result, float(energy) if rate else None
