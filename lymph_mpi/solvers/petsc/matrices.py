"""Hand block matrices over to PETSc, whole rows at a time."""

from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.assembly.compressed import compress
from lymph_mpi.assembly.product import BlockProduct
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.solvers.petsc.library import petsc, plain_errors
from lymph_mpi.space.space import Space

_SINGLE_UNIT = 2.0**80  # puts a vector of unit norm near the top of single precision's range


def common_tile(space: Space) -> int:
    """The largest block size that divides the unknowns of every cell. Collective."""
    return int(np.gcd.reduce(space.comm.allgather(int(np.gcd.reduce(space.sizes))))) or 1


def _communicator(space: Space) -> Any:
    # The serial one where it can be, as PETSc then needs no word from mpi4py.
    return petsc().COMM_SELF if space.comm.size == 1 else space.comm.mpi


def scalar_matrix(
    matrix: BlockMatrix, *, upper: bool = False, starts: Array | None = None, sparse: bool = False, tile: int = 1
) -> Any:
    """An AIJ matrix. With `upper` it is fit only for a Cholesky factorisation; `sparse` drops the zeros."""
    space = matrix.space
    with space.comm.clock("assembly"), plain_errors():
        starts = space.global_offsets() if starts is None else starts
        size, alone = (space.size, space.comm.sum(space.size)), space.comm.size == 1
        # PETSc keeps the columns of other ranks apart. Given them that way, it takes the arrays without a copy.
        numberings = [(starts, None)] if alone else [(space.offsets[:-1], False), (starts, True)]
        parts = []
        with space.comm.together():
            for numbers, ghosts in numberings:
                rows = compress(matrix, numbers, upper=upper, index_type=petsc().IntType, ghosts=ghosts)
                parts.append(tuple(rows.without_zeros() if sparse else rows))
        return petsc().Mat().createAIJWithArrays((size, size), parts[0] if alone else parts, tile, _communicator(space))


def tiled_matrix(matrix: BlockMatrix) -> Any:
    """The form with the fastest products: block storage, and half of it if the matrix is symmetric."""
    space = matrix.space
    with space.comm.clock("assembly"), plain_errors():
        symmetric, tile, starts = matrix.is_symmetric(), common_tile(space), space.global_offsets()
        with space.comm.together():
            rows = compress(matrix, starts, upper=symmetric, tile=tile, index_type=petsc().IntType)
        size = (space.size, space.comm.sum(space.size))
        result = petsc().Mat()
        create = result.createSBAIJ if symmetric else result.createBAIJ
        return create((size, size), tile, csr=tuple(rows), comm=_communicator(space))


class _Shell:
    """What PETSc calls for the products with diag(scale) matrix diag(scale)."""

    def __init__(self, matrix: BlockMatrix, scale: Array, machine: Machine, single: bool) -> None:
        self._product, self._scale = BlockProduct(matrix, machine, single), scale
        unit = _SINGLE_UNIT if single else 1.0
        self._before, self._after = scale * unit, scale / unit
        # The kernels check an array only once.
        self._argument, self._result = np.empty(len(scale)), np.empty(len(scale), np.float32 if single else float)
        self._unsymmetric = None if matrix.is_symmetric() else matrix

    def mult(self, _: Any, x: Any, y: Any) -> None:
        np.multiply(x.getArray(readonly=True), self._before, out=self._argument)
        np.multiply(self._product(self._argument, self._result), self._after, out=y.getArray())

    def multTranspose(self, mat: Any, x: Any, y: Any) -> None:
        if self._unsymmetric is None:
            return self.mult(mat, x, y)
        return y.setArray(self._scale * self._unsymmetric.product(self._scale * x.getArray(readonly=True), True))


def scaled_matrix(matrix: BlockMatrix, scale: Array, machine: Machine | None, single: bool = False) -> Any:
    """diag(scale) matrix diag(scale), for products alone. With a machine it is a shell around compiled kernels.

    Those can work in `single` precision, on vectors of about unit norm.
    """
    space = matrix.space
    if machine is None:
        result = tiled_matrix(matrix)
        factors = result.createVecLeft()
        factors.setArray(scale)
        result.diagonalScale(factors, factors)
        factors.destroy()
        return result
    with space.comm.clock("assembly"), plain_errors():
        size = (space.size, space.comm.sum(space.size))
        result = petsc().Mat().createPython((size, size), _Shell(matrix, scale, machine, single), _communicator(space))
        result.setUp()
        return result


class Vectors:
    """A Mat with the two Vecs through which NumPy arrays go in and out. PETSc objects are freed by `close` alone.

    Python would collect them in a different order on each rank, and their collective destructors would deadlock.
    """

    def __init__(self, mat: Any) -> None:
        self.mat = mat
        self.result, self.argument = mat.createVecs()
        self.objects = [mat, self.result, self.argument]

    def through(self, operation: Any, vector: Array) -> Array:
        self.argument.setArray(vector)
        operation(self.argument, self.result)
        return self.result.getArray(readonly=True).copy()

    def close(self) -> None:
        while self.objects:
            self.objects.pop().destroy()


class Product(Vectors):
    def __init__(self, matrix: BlockMatrix, sparse: bool) -> None:
        super().__init__(scalar_matrix(matrix, sparse=True) if sparse else tiled_matrix(matrix))

    def __call__(self, vector: Array) -> Array:
        return self.through(self.mat.mult, vector)
