"""Stiffness as a Voigt matrix, in the order xx, yy, xy or xx, yy, zz, yz, xz, xy, for engineering shear strains."""

from collections.abc import Callable

import numpy as np

from lymph_mpi.arrays import Array

# By dimension: the Voigt index of each entry of a symmetric tensor.
_PLACES = {2: np.array([[0, 2], [2, 1]]), 3: np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])}
IN_PLANE = [0, 1, 5]  # xx, yy and xy among the six
ACROSS = 2  # zz
ANTIPLANE = [4, 3]  # xz and yz


def full_tensor(voigt: Array) -> Array:
    """(n, n, ...) -> C[i, j, k, l, ...], so that the stress is C[i, j, k, l] ∂u[k]/∂x[l]."""
    places = _PLACES[2 if len(voigt) == 3 else 3]
    return voigt[places[:, :, None, None], places]


def symmetric_tensor(voigt: Array) -> Array:
    """A row of a Voigt matrix, (n, ...), as a matrix."""
    return voigt[_PLACES[2 if len(voigt) == 3 else 3]]


def eigenvalues(matrix: Array) -> Array:
    """(n, ...), ascending, of symmetric matrices (n, n, ...)."""
    return np.moveaxis(np.linalg.eigvalsh(np.moveaxis(matrix, (0, 1), (-2, -1))), -1, 0)


def matrix_function(function: Callable[[Array], Array], matrix: Array) -> Array:
    """The function applied to the eigenvalues of symmetric matrices (n, n, ...)."""
    values, vectors = np.linalg.eigh(np.moveaxis(matrix, (0, 1), (-2, -1)))
    return np.einsum("...ik,...k,...jk->ij...", vectors, function(values), vectors)
