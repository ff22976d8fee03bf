"""Solves with a matrix that leaves the constant of some fields open, as of a potential with insulated walls."""

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix, combine
from lymph_mpi.solvers.linear import CheckedSolver, LinearAlgebra
from lymph_mpi.solvers.structure.free import FreeMotions


class FloatingSolver(CheckedSolver):
    """Those fields get a mean of zero. What their loads lack to be in balance is spread evenly."""

    def __init__(
        self, algebra: LinearAlgebra, matrix: BlockMatrix, free: FreeMotions, definite: bool, repeated: bool = False
    ) -> None:
        self._free, self._springs = free, free.springs(matrix.space)
        super().__init__(algebra, combine([(1.0, matrix), (1.0, self._springs)]), definite, repeated)

    def __call__(self, vector: Array, guess: Array | None = None, rough: bool = False) -> Array:
        load = self._free.removed(vector, is_load=True)
        if guess is not None:
            load += self._springs.product(guess)  # so that they are at rest there, and do not spoil the guess
        return self._free.removed(super().__call__(load, guess, rough))
