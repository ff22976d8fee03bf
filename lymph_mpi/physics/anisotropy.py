"""Diffusivities with preferred directions."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.model.model import Fineness
from lymph_mpi.physics.voigt import eigenvalues


def along_fibres(given: Mapping[str, Any]) -> Array:
    """The tensor, as formulas. `diffusivity` holds across the fibres and sheets."""
    for name in ("fibre", "sheet"):
        if (name in given) != (f"{name}_diffusivity" in given):
            raise InputError(f"'{name}' and '{name}_diffusivity' go together. Give both or neither.")
    if "fibre" not in given:
        if "sheet" in given:
            raise InputError("'sheet' is a second direction, beside 'fibre'. Give 'fibre' first.")
        return given["diffusivity"]
    across, along = np.eye(len(given["fibre"])), 0
    for name in filter(given.__contains__, ("fibre", "sheet")):
        direction = across @ given[name]
        # The small terms leave out a direction that is zero, or a sheet that runs along the fibre.
        square = direction @ direction + (1e-20 * (given[name] @ given[name]) if name == "sheet" else 0) + 1e-150
        projector = np.outer(direction, direction) / square
        across, along = across - projector, along + projector * given[f"{name}_diffusivity"]
    return across @ given["diffusivity"] @ across + along


def leaks_across(diffusivity: Array, fineness: Fineness) -> Iterator[tuple[Array, str, str]]:
    """The error of the strong direction acts on the weak one like a diffusivity of about strong (h / L)^2p."""
    diagonal = np.einsum("ii...->i...", diffusivity)
    oblique = np.abs(diffusivity).sum(axis=(0, 1)) > (1 + 1e-9) * np.abs(diagonal).sum(axis=0)
    if oblique.any():
        diagonal = eigenvalues(diffusivity)
    weak, strong = np.maximum(diagonal.min(axis=0), 0), diagonal.max(axis=0)
    leaks = (strong > 1e3 * weak) & (strong * fineness.size ** (2.0 * fineness.degree) > 0.5 * weak + 1e-9 * strong)
    yield (
        leaks & (oblique | ~fineness.on_axes),
        "The diffusivity is so anisotropic that its strong direction leaks into the weak one",
        "Raise the degree until the result stops changing, as --verify shows.",
    )
