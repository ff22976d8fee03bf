"""The fluxes of a system's species, as formulas name them."""

from collections.abc import Collection, Iterable
from typing import Any

from lymph_mpi.errors import InputError
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.graph import Expression, variable
from lymph_mpi.expressions.variables import COORDINATES, Flux
from lymph_mpi.kernels.materials import Values
from lymph_mpi.model.model import Model
from lymph_mpi.model.structure import SeparateSpecies


def flux_symbols(model: Model[Any], dimension: int, taken: Collection[str]) -> dict[str, Expression]:
    """The same words as in measures, except those that are `taken` or name a field."""
    symbols: dict[str, Expression] = {}
    for name in model.fields if isinstance(model, SeparateSpecies) else ():
        for axis in range(dimension):
            words = f"flux_{name}_{COORDINATES[axis]}", f"flux_{name}[{axis}]"
            symbols |= dict.fromkeys(words, variable(Flux(name, axis)))
    known = {*taken, *model.fields, *model.local_fields}
    return {word: node for word, node in symbols.items() if not {word, word.partition("[")[0]} & known}


def fluxes_in(values: Iterable[Any]) -> set[str]:
    """The species whose fluxes are used by the coefficients among these values."""
    names = (name for value in values if isinstance(value, Coefficient) for name in value.names)
    return {name.field for name in names if isinstance(name, Flux)}


def refuse_circular_fluxes(table: Values) -> None:
    """A flux that formulas use must be known without another."""
    used = fluxes_in(table.values())
    for key, value in table.items():
        kind, _, species = key.partition(".")
        name = species.partition(".")[0]
        if kind in ("diffusivity", "cross_diffusivity") and name in used and fluxes_in([value]):
            raise InputError(
                f"{value.name} uses a flux, while a formula uses flux_{name}, which follows from it. "
                "Remove one of the two."
            )
