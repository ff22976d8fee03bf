"""What the package knows of some models beyond their kernels, and uses to save work."""

from collections.abc import Iterable
from typing import Any

from lymph_mpi.arrays import Array
from lymph_mpi.kernels.arguments import Cell
from lymph_mpi.model.model import Model


def is_vetted(model: Model[Any]) -> bool:
    """Whether its kernels are the package's own: linear where they must be, and plain arithmetic on their arguments.

    A user's kernels may do anything, so they are tested for linearity, and are called at every step.
    """
    return type(model).__module__.startswith("lymph_mpi.")


def has_formulas(model: Model[Any]) -> bool:
    """Whether its pointwise terms are the package's own, so that running them once on formulas says all."""
    kernels = (getattr(model, name) for name in ("rates", "reaction", "reaction_slope", "local_equations"))
    return all(str(getattr(kernel, "__module__", None)).startswith("lymph_mpi.") for kernel in kernels)


class SeparateSpecies:
    """A model of scalar fields whose kernels give their terms by field."""

    def coupled_species(self) -> Iterable[tuple[str, str]]:
        """The pairs that share a linear term. The others need no blocks between them."""
        return ()

    def diffusive_flux(self, name: str, u: Any, cell: Cell) -> Array:
        raise NotImplementedError


class Upwinded:
    """A model whose fluxes have a part velocity * u, which faces take from upstream. That damps as diffusion does."""
