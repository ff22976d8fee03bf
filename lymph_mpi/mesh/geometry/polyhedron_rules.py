"""Points and weights on the patches and tiles of polyhedra."""

import functools

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.legendre import gauss, gauss_derivative, polynomials
from lymph_mpi.mesh.geometry.interface import Rule
from lymph_mpi.mesh.geometry.multilinear import corner_functions, square_rule
from lymph_mpi.mesh.polyhedron.vectors import cross, dot, norm


def lagrange(count: int, places: Array) -> Array:
    """(..., count): the polynomials through the Gauss nodes, at places (...) in (0, 1)."""
    nodes, weights = gauss(count)
    series = polynomials(2 * nodes - 1, count - 1) * weights * (2 * np.arange(count) + 1)[:, None]
    return np.moveaxis(polynomials(2 * places - 1, count - 1), 0, -1) @ series


@functools.cache
def _pyramid(count: int) -> tuple[Array, Array]:
    """Gauss-Jacobi nodes along the height take up the narrowing of the sections."""
    from scipy.special import roots_jacobi

    nodes, (heights, weights) = gauss(count)[0], roots_jacobi(count, 2, 0)
    return corner_functions(nodes, nodes, (heights + 1) / 2), np.kron(weights / 8, square_rule(count)[1])


@functools.cache
def _cube(count: int) -> tuple[Array, Array, Array]:
    """The corner functions; their slopes at the few nodes that fix a Jacobian; and from there to the weights."""
    (nodes, weights), few = gauss(count), min(max(count, 2), 3)
    coarse, same, slope = corner_functions(*[gauss(few)[0]] * 3), np.eye(few), gauss_derivative(few)
    slopes = [
        coarse @ functools.reduce(np.kron, [slope if k == axis else same for k in (2, 1, 0)]) for axis in range(3)
    ]
    spread = lagrange(few, nodes).T * weights
    return corner_functions(nodes, nodes, nodes), np.stack(slopes), functools.reduce(np.kron, [spread] * 3)


def _corner_areas(corners: Array) -> Array:
    """(tiles, 4, 3): the Jacobian of each tile at its corners, as a vector."""
    corners = np.asfortranarray(corners)
    edges = np.roll(corners, -1, axis=1) - corners
    return cross(np.roll(edges, 1, axis=1), edges)


def base_jacobians(corners: Array) -> Array:
    """(patches, 4): at the corners of each patch's base."""
    return np.maximum(dot(_corner_areas(corners[:, :4]), corners[:, 4:5] - corners[:, :1]), 0)


def is_pointed(corners: Array) -> Array:
    return (corners[:, 4] == corners[:, 6]).all(axis=1)


def _mapped(corners: Array, shapes: Array) -> Array:
    """(3, items, n)."""
    return (corners.transpose(2, 0, 1).reshape(-1, corners.shape[1]) @ shapes).reshape(3, len(corners), shapes.shape[1])


def tile_rule(corners: Array, count: int) -> Rule:
    """(tiles, 4, 3) -> points (3, tiles, count²) and weights, exact to degree 2 count - 2."""
    shapes, weighted = square_rule(count)
    return _mapped(corners, shapes), norm(_corner_areas(corners)) @ weighted


def cone_rule(corners: Array, count: int) -> Rule:
    """The same points, with the weights times the signed distance of the tile's plane from the origin."""
    shapes, weighted = square_rule(count)
    return _mapped(corners, shapes), dot(_corner_areas(corners), corners) @ weighted


def patch_rule(corners: Array, count: int) -> Rule:
    """(patches, 8, 3) -> points (3, patches, count³) and weights, exact to degree 2 count - 2 on real patches."""
    pointed = is_pointed(corners)
    if pointed.all():
        shapes, weighted = _pyramid(count)
        return _mapped(corners, shapes), base_jacobians(corners) @ weighted
    if not pointed.any():
        shapes, slopes, weighted = _cube(count)
        a, b, c = (np.moveaxis(_mapped(corners - corners[:, :1], slope), 0, -1) for slope in slopes)
        return _mapped(corners, shapes), np.maximum(dot(a, cross(b, c)) @ weighted, 0)
    points, weights = np.empty((3, len(corners), count**3)), np.empty((len(corners), count**3))
    for kind in (pointed, ~pointed):
        points[:, kind], weights[kind] = patch_rule(corners[kind], count)
    return points, weights
