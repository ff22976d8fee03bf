"""Check the values of all parameters before anything is assembled."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.kernels.instant import Instant
from lymph_mpi.kernels.points import Varies
from lymph_mpi.model.parameters import Parameter
from lymph_mpi.problem.problem import Problem

_WRONG = {
    "positive": (lambda value: value <= 0, "must be positive, but is not"),
    "non-negative": (lambda value: value < 0, "is negative"),
    "fraction": (lambda value: (value < 0) | (value > 1), "is not between 0 and 1"),
}


def smallest_eigenvalue(matrix: Array) -> Array:
    """Of symmetric matrices (dimension, dimension, ...), with round-off below zero taken as zero."""
    if len(matrix) == 2:
        mean = (matrix[0, 0] + matrix[1, 1]) / 2
        lowest = mean - np.hypot(matrix[0, 0] - mean, matrix[0, 1])
    else:
        lowest = np.linalg.eigvalsh(np.moveaxis(matrix, (0, 1), (-2, -1)))[..., 0]
    return np.where(np.abs(lowest) < 1e-14 * np.abs(np.trace(matrix)), 0.0, lowest)


def _check(batch: Any, parameters: Mapping[str, Parameter]) -> bool:
    destabilising = False
    for key, parameter in parameters.items():
        if parameter.uses_solution or (parameter.load and parameter.rank < 2) or not batch.has(key):
            continue
        if not (parameter.valid or parameter.stabilising or parameter.rank):
            continue  # the model's own check may know better why it is not finite
        if batch.needs_solution(key):
            continue
        value = batch[key]
        if not np.isfinite(value).all():
            batch.refuse(~np.isfinite(value), f"{key} is infinite or not a number")
        if parameter.rank == 2:
            skew = np.abs(value - value.swapaxes(0, 1)) > 1e-12 * np.abs(value).max(axis=(0, 1))
            if skew.any():
                batch.refuse(skew, f"The matrix {key} is not symmetric")
            value = smallest_eigenvalue(value)
        if parameter.valid and (wrong := _WRONG[parameter.valid][0](value)).any():
            batch.refuse(wrong, f"{'An eigenvalue of ' * (parameter.rank == 2)}{key} {_WRONG[parameter.valid][1]}")
        destabilising |= parameter.stabilising and bool((value < 0).any())
    return destabilising


def check_parameters(problem: Problem, assembler: Assembler, at: Instant) -> bool:
    """Raise on a value out of range, and return whether the matrix may be indefinite by nature. Collective."""
    indefinite, batcher, materials = False, assembler.batcher, assembler.materials
    owned = materials.of_cell[: assembler.space.mesh.owned]

    def check_cells(batch: Any) -> bool:
        model = problem.kernels_for(batch)
        destabilising = _check(batch, model.parameters)
        if not any(
            batch.has(key) and batch.needs_solution(key) for key, p in model.parameters.items() if not p.uses_solution
        ):
            model.check(batch)
        return destabilising

    with assembler.visiting(at):
        for material in np.unique(owned):
            for batch in batcher.whole_cells(np.flatnonzero(owned == material)):
                batch.constant_only = True
                try:
                    indefinite |= check_cells(batch)
                except Varies:
                    for patches in batcher.patches(batch.cells, problem.method.extra_points):
                        indefinite |= check_cells(patches)
        for side in assembler.select().boundary:
            indefinite |= _check(side, side["condition parameters"]) or problem.kernels_for(side).destabilises(side)
    return assembler.space.comm.any(indefinite)
