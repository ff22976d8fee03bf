"""What a formula can depend on. Coordinates and the time are plain names, and the rest have a type."""

from dataclasses import dataclass
from typing import TypeAlias

COORDINATES = ("x", "y", "z")  # a mesh has as many of them as its dimension
TIME_SCALE = "(the time step)"  # among the symbols of formulas: a constant that no formula can name
MATERIAL_TIME = "t of the materials"  # stands for t in coefficients, which a step may average over its times


@dataclass(frozen=True)
class Normal:
    """A component of a side's outward normal."""

    axis: int


@dataclass(frozen=True)
class Inside:
    """A coordinate that is moved slightly from a face into its cell."""

    axis: int


@dataclass(frozen=True)
class CellArray:
    name: str
    component: int | None = None


@dataclass(frozen=True)
class SameCell(CellArray):
    """The cell's row if the mesh has the fingerprint `name`, and else -1."""


@dataclass(frozen=True)
class Random(CellArray):
    """A number from 0 up to 1 for each cell, which follows from the `seed` and the cell's number in the mesh."""

    seed: int = 0


@dataclass(frozen=True)
class Solution:
    """The value of a scalar field that is being solved for."""

    field: str


@dataclass(frozen=True)
class Flux(Solution):
    """A component of that field's diffusive flux."""

    axis: int = 0


@dataclass(frozen=True)
class FluxOfJump(Flux):
    """The part of that flux which sits on a face, where the field jumps. It is an integral across the face."""


Variable: TypeAlias = str | Normal | Inside | CellArray | Solution
