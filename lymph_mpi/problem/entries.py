"""The parts of a problem as the user states them, and what binding them to cells gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError, name_point
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.evaluation import evaluate
from lymph_mpi.expressions.graph import Expression, substitute, variable
from lymph_mpi.expressions.variables import COORDINATES, MATERIAL_TIME, CellArray, Variable
from lymph_mpi.kernels.materials import Materials
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.model.model import Model


def at_points(formula: Coefficient, mesh: LocalMesh, cells: Array, points: Array) -> Array:
    """A scalar formula at one point (n, dimension) in each of the cells (n,)."""

    def lookup(name: Variable) -> Array:
        return mesh.cell_variable(name)[cells] if isinstance(name, CellArray) else points[:, COORDINATES.index(name)]

    values = np.broadcast_to(evaluate(formula.entries, lookup)[0], len(cells))
    if not np.isfinite(values).all():
        place = name_point(points[~np.isfinite(values)][0], 6)
        raise InputError(f"{formula.name} is infinite or not a number at {place}. Correct the formula.")
    return values


def takes_changing_coefficients(model: Model[Any]) -> bool:
    """Whether coefficients may depend on the solution and on time."""
    return model.time_derivatives == 1 and len(model.media()) == 1 and not any(model.fields.values())


def at_material_time(formula: Expression) -> Expression:
    return substitute(formula, {"t": variable(MATERIAL_TIME)})


@dataclass(frozen=True, eq=False)
class Entry:
    """One [[material]] or [[boundary]]: where it holds, and its keys as the user gave them."""

    name: str
    codes: tuple[int, ...] | None
    where: Coefficient | None
    given: Mapping[str, Any]

    def selects(self, mesh: LocalMesh, cells: Array, points: Array, codes: Array) -> Array:
        chosen = np.ones(len(cells), dtype=bool) if self.codes is None else np.isin(codes, self.codes)
        return chosen if self.where is None else chosen & (at_points(self.where, mesh, cells, points) != 0)


@dataclass(frozen=True, eq=False)
class PointSource:
    name: str
    at: Array
    radius: float
    totals: Mapping[str, Coefficient]  # the load that it adds to -> its total, a formula in t


@dataclass(frozen=True, eq=False)
class Binding:
    """A problem on one rank's cells."""

    medium: Array  # (cells,)
    materials: Materials
    selected: Array  # how many owned cells or faces each material and then each boundary entry chose
    unselected_faces: int
