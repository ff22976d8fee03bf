"""What attenuation, matched layers and the checks of solids need to know of a medium, beside its kernels."""

import copy
from typing import Any, Protocol, runtime_checkable

from lymph_mpi.arrays import Array
from lymph_mpi.kernels.algebra import Function, Pair
from lymph_mpi.kernels.arguments import Cell, Face, Side
from lymph_mpi.model.attenuation import Attenuation
from lymph_mpi.model.model import Model
from lymph_mpi.model.parameters import Condition, Parameter
from lymph_mpi.model.terms import Unknown

MATCHED = "pml"
MATCHED_LAYER = Condition(
    parameters={"thickness": Parameter(valid="positive"), "frequency": Parameter(valid="positive")}
)
OPEN_SIDES = ("absorbing", MATCHED)  # a layer ends in a dashpot
QUALITY = Parameter(None, valid="positive")


class WaveMedium(Model[Unknown]):
    """With `attenuation`, the kernels are those of the instant response."""

    time_derivatives = 2
    qualities: tuple[str, ...] = ("qp", "qs")  # the quality factors that act

    def __init__(self, attenuation: Attenuation | None = None) -> None:
        self.attenuation = attenuation
        self.lossy = False

    @property
    def response(self) -> str:
        """How the names of the derived parameters that the kernels read begin."""
        return "lossy " if self.lossy else self.whole_response

    @property
    def whole_response(self) -> str:
        """The `response` of the whole medium, for its lossy part too."""
        return "instant " if self.attenuation else ""

    def lossy_part(self) -> Model[Any]:
        """Its stiffness is that of M_Q in a solid, and its mass that of J_Q in a fluid."""
        part = copy.copy(self)
        part.lossy = True
        return part

    def check_quality(self, cell: Cell) -> None:
        least = self.attenuation.least_quality if self.attenuation else 0
        for key in self.qualities:
            if cell.has(key) and (wrong := cell[key] <= least).any():
                cell.refuse(wrong, f"Over so wide a band {key} must be above {least:.2g}, but is not")

    def fastest_speed(self, cell: Cell) -> Array:
        raise NotImplementedError

    def face_weight(self, side: Side) -> Array:
        """The k of `average(flux, k)` in the interior kernel."""
        raise NotImplementedError

    def face_weights(self, face: Face) -> Pair[Array]:
        return Pair(self.face_weight(face.plus), self.face_weight(face.minus))

    def continuous_factor(self, side: Side) -> Array | float:
        """The field times this is what the interior kernel keeps from jumping."""
        return 1.0


@runtime_checkable
class Bending(Protocol):
    """A solid that can tell how much of its strain energy a solution misses. All three are twice an energy."""

    def strain_energy(self, u: Function, cell: Cell, least_strain: float) -> Array: ...

    def missed_between(self, u: Pair[Function], face: Face, reach: Array) -> Array: ...

    def missed_on_boundary(self, u: Function, face: Side) -> Array | None: ...


class Lossless(Model[Any]):
    """The lossy part of what has none."""

    def mass(self, u: Any, v: Any, cell: Cell) -> None:
        return None

    def load(self, v: Any, cell: Cell) -> None:
        return None
