"""The terms of a model that act point by point, and may be nonlinear."""

from collections.abc import Mapping
from typing import Any

from lymph_mpi.arrays import Array
from lymph_mpi.expressions.calculus import difference_step
from lymph_mpi.kernels.arguments import Cell


class PointwiseTerms:
    """Give either `rates`, which serves any number of scalar fields, or `reaction` with `local_equations`."""

    def rates(self, values: Mapping[str, Array], cell: Cell) -> Mapping[str, Array]:
        """What each equation gains on its right-hand side, from the values of all fields, local ones included."""
        return {}

    def rate_slopes(self, values: Mapping[str, Array], cell: Cell) -> Mapping[tuple[str, str], Array] | None:
        """The derivatives (of, by) of the rates that are not zero. With None, they are central differences."""

    def reaction(self, u: Array, cell: Cell, **local: Array) -> Any:
        """The nonlinear term on the left-hand side, from the values of a scalar u and of the local fields."""

    def reaction_slope(self, u: Array, cell: Cell, **local: Array) -> Array:
        """The derivative of the reaction by u; by default a central difference."""
        step = difference_step(u)
        return (self.reaction(u + step, cell, **local) - self.reaction(u - step, cell, **local)) / (2 * step)

    def logistic_terms(self, cell: Cell) -> Any:
        """(a, b) if the reaction is (a + b u) u, which lets Picard's iteration use the trilinear tensor."""

    def local_equations(self, u: Array, cell: Cell) -> dict[str, tuple[Array, Array]]:
        """For each local field w, (gain, decay) in  ∂ₜw = gain - decay w + its source."""
        return {}
