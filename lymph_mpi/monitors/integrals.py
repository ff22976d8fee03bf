"""The integrals of the unknowns. The first basis function is constant, and the others have zero mean."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.space.space import Space
from lymph_mpi.stepping.state import State


class Integrals:
    """For one discretisation."""

    def __init__(self) -> None:
        self._means: dict[str, tuple[Array, Array]] = {}  # by field: its cells' weights, and their first coefficients

    def _find_means(self, space: Space) -> None:
        for name, (alone, index) in space.parts.items():
            cells, rank = np.flatnonzero(alone.sizes[: space.mesh.owned]), space.ranks[name]
            places = alone.offsets[cells, None] + np.arange(space.mesh.dimension**rank)
            self._means[name] = (
                np.sqrt(space.mesh.measure[cells]),
                np.arange(space.size)[index][places if rank else places[:, 0]],
            )

    def own_values(self, state: State) -> dict[str, Array]:
        """Over this rank's cells: a number, or a vector."""
        if not self._means:
            self._find_means(state.solution.space)
        found = {name: weights @ state.solution.coefficients[places] for name, (weights, places) in self._means.items()}
        if state.states:
            found |= zip(state.states.space.ranks, state.states.values @ state.states.points.weights, strict=True)
        return found
