"""Patches and tiles as images of the unit segment, square or cube."""

import functools

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.legendre import gauss

_CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
CUBE_FACES = np.array([[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]])  # outward


def unit_corners(parameters: int) -> Array:
    """(2^parameters, parameters), in VTK's order."""
    return _CUBE[: 2**parameters, :parameters]


def corner_functions(*nodes: Array) -> Array:
    """(corners, points) on the tensor grid of the nodes in each parameter, of which the first varies fastest."""
    grid = np.stack([axis.ravel() for axis in np.meshgrid(*nodes[::-1], indexing="ij")][::-1])
    return np.where(unit_corners(len(nodes))[..., None], grid, 1 - grid).prod(axis=1)


@functools.cache
def square_rule(count: int) -> tuple[Array, Array]:
    """(4, count²) twice: the corner functions at the Gauss points of the square, and those times the weights."""
    nodes, weights = gauss(count)
    shapes = corner_functions(nodes, nodes)
    return shapes, shapes * np.outer(weights, weights).ravel()


def _parameters(corners: Array) -> int:
    return corners.shape[1].bit_length() - 1


def lattice(corners: Array, count: int) -> Array:
    """Evenly spaced points that include the corners: (items, corners, dimension) -> (dimension, items, n)."""
    shapes = corner_functions(*[np.linspace(0, 1, count)] * _parameters(corners))
    return np.ascontiguousarray(corners.transpose(2, 0, 1)) @ shapes


def halved(corners: Array) -> Array:
    """Each item cut in two along every parameter: (items * corners, corners, dimension), children together."""
    unit = unit_corners(_parameters(corners))
    places = (unit[:, None] + unit) @ 3 ** np.arange(unit.shape[1])
    return lattice(corners, 3).transpose(1, 2, 0)[:, places].reshape(-1, *corners.shape[1:])
