"""An indicator for the price of one product: what the modes that a cell lacks would have to make up for."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import by_mode
from lymph_mpi.stepping.state import Stage


class Surplus:
    """The residual of the linear terms at the top degree. It sees data and boundaries, where jumps may show nothing.

    It serves all discretisations that are cut from the same one. Making one and calling it are collective.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        operators = discretisation.top_operators("stiffness", "mass")
        self._stiffness, self._mass = (operator.product(discretisation.usage.machine) for operator in operators)
        self._diagonals = [np.abs(operator.diagonal()) for operator in operators]

    def __call__(self, discretisation: Discretisation, stage: Stage) -> Array:
        """(owned cells, fields): the energy norm of one Jacobi step on the missing modes."""
        top, within = discretisation.top, discretisation.within_top
        assert top is not None
        padded = np.zeros(top.space.size)
        padded[within] = stage.solution.coefficients
        residual = top.load(stage.times) - self._stiffness(padded)
        if stage.rate:
            padded[within] = stage.rate.coefficients
            residual -= self._mass(padded)
        residual[within] = 0
        energies = by_mode(Field(top.space, residual**2 / (self._diagonals[0] + self._diagonals[1] / stage.length)))
        return np.sqrt(np.add.reduceat(energies, top.space.offsets[: top.mesh.owned] // len(top.space.ranks)))
