"""Stress, strain and von Mises' stress. In 2D, the components across the plane are fields of their own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.kernels.algebra import Function, div, identity, inner, transpose
from lymph_mpi.kernels.arguments import Cell
from lymph_mpi.model.derived import Derived
from lymph_mpi.physics.moduli import Moduli


def strain(u: Function) -> Array:
    return (u.grad + transpose(u.grad)) / 2


def is_isotropic(moment: Array) -> bool:
    """Whether a matrix of formulas is plainly one number, as the moment of thermal expansion is."""
    (xx, xy), (_, yy) = moment[:2, :2]
    return xx is yy and xy.is_constant and xy.payload == 0


def acting_moment(moment: Array, constants: dict[str, Any]) -> dict[str, Any]:
    """In 2D, a moment that is one number acts across the plane too. A sheet yields to that by growing thicker."""
    if not is_isotropic(moment):
        return {"moment_across": 0.0}
    if constants["thin"]:
        moment = moment * (1 - constants["lambda"] / (2 * constants["mu"]))
    return {"moment": moment, "moment_across": moment[0, 0]}


def solid_fields(
    dimension: int, displacement: Callable[[Any], Function], pore_stress: Callable[[Any, Cell], Any]
) -> dict[str, Derived]:
    """The stress is the total one, whose product with the normal is the traction."""

    def total(u: Any, cell: Cell) -> Array:
        own = Moduli.of(cell).stress(displacement(u))
        return own - cell.moment + pore_stress(u, cell) * identity(own)

    def total_across(u: Any, cell: Cell) -> Array:
        own = cell["lambda"] * div(displacement(u)) - cell.moment_across + pore_stress(u, cell)
        if cell.has("anisotropy"):
            own = np.where(cell.plane_only, np.nan, own + inner(cell.anisotropy_across, displacement(u).grad))
        return np.where(cell.thin, 0.0, own)

    def strain_across(u: Any, cell: Cell) -> Array:
        own = (cell.moment_across - cell["lambda"] * div(displacement(u))) / (2 * cell.mu)
        if cell.has("anisotropy"):
            own = np.where(cell.plane_only, np.nan, own)
        return np.where(cell.thin, own, 0.0)

    def distortion(u: Any, cell: Cell) -> Array:
        """A tensor whose length is von Mises' stress."""
        tensor = total(u, cell)
        mean = (np.trace(tensor) + (total_across(u, cell) if dimension == 2 else 0)) / 3
        deviator = tensor - mean * identity(tensor)
        # In 2D the entry across the plane is minus the trace, and this adds its square to the sum.
        across = (3**0.5 - 1) / 2 * np.trace(deviator) if dimension == 2 else 0
        return 1.5**0.5 * (deviator + across * identity(tensor))

    fields = {
        "stress": Derived(total, 2),
        "strain": Derived(lambda u, cell: strain(displacement(u)), 2),
        "von_mises": Derived(distortion, 2, norm=True),
    }
    if dimension == 2:
        fields["stress_zz"] = Derived(total_across, 0, family="stress")
        fields["strain_zz"] = Derived(strain_across, 0, family="strain")
    return fields
