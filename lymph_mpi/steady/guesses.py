"""A first guess for a field without [initial]. At zero, a coefficient such as 1/u or u² is singular."""

from typing import Any

import numpy as np

from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.kernels.instant import START
from lymph_mpi.model.parameters import key_for, value_label
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.problem.fixed_values import has_fixed_values, misfits
from lymph_mpi.space.field import Field

_LEVELS = 10.0 ** np.arange(-12, 12.1, 0.5)  # at which a balance is looked for


def first_guesses(discretisation: Discretisation) -> dict[str, Coefficient]:
    """The mean of the fixed values, or else the level at which a field loses what it gains. Collective."""
    problem, guesses = discretisation.problem, {}
    for name in problem.model.fields if discretisation.traits.has_changing_coefficients else ():
        if name not in problem.initial_formulas():
            level = _mean_fixed_value(discretisation, name)
            guesses[name] = _balance(discretisation, name) if level is None else level
    return {name: Coefficient.of(f"initial.{name}", level) for name, level in guesses.items()}


def _mean_fixed_value(discretisation: Discretisation, name: str) -> float | None:
    """It is what a solution of zero falls short by. None if no face fixes the field."""
    if not has_fixed_values(discretisation):
        return None
    space = discretisation.space
    zero = Field(space, np.zeros(space.size))
    by_cell = misfits(discretisation, zero, START, np.negative, lambda table, field: field == name)
    position = list(space.ranks).index(name)
    total, area = discretisation.comm.sum(np.array([sums[position].sum() for sums in by_cell]))
    return float(total / area) if area else None


def _balance(discretisation: Discretisation, name: str) -> float:
    """The even level at which a field loses what it gains; zero if there is none.

    In a system only Robin faces count as a way out, since rates may just turn one species into another.
    """
    model, assembler, mesh = discretisation.problem.model, discretisation.assembler, discretisation.mesh
    if not model.keeps_sign:
        return 0.0
    names = [*model.fields, *model.local_fields]
    robin = key_for("coefficient", name, model.conditions_by_field)
    if len(names) > 1 and not mesh.comm.any(any(robin in table for table in assembler.materials.tables)):
        return 0.0
    gains = np.zeros(len(_LEVELS))

    def add(batch: Any, gain: str, loss: str) -> None:
        zero = 0 * batch.x[0]
        for k, level in enumerate(_LEVELS):
            values = dict.fromkeys(names, zero) | {name: zero + level}
            gained, lost = (batch.formula(key, **values) if batch.has(key) else 0 for key in (gain, loss))
            gains[k] += ((gained - lost * level) * batch.quadrature[1]).sum()

    space = discretisation.space
    with assembler.visiting(discretisation.instant(0.0, [Field(space, np.zeros(space.size))])):
        for cell in assembler.batcher.whole_cells(np.arange(mesh.owned)):
            add(cell, model.sources.get(name, ""), "reaction")
        for side in assembler.everything.boundary:
            add(side, value_label(names.index(name), name), robin)
    gains = mesh.comm.sum(gains)
    for k in np.flatnonzero((gains[:-1] > 0) & (gains[1:] <= 0))[:1]:
        return float(_LEVELS[k] + (_LEVELS[k + 1] - _LEVELS[k]) * gains[k] / (gains[k] - gains[k + 1]))
    return 0.0
