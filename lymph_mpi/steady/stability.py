"""Whether small changes to a state fade, stay or grow, from Newton's matrix J and the mass M."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.solvers.linear import Operator, noise
from lymph_mpi.solvers.structure.rows import fastest_rate
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import by_mode, cell_means, quotient
from lymph_mpi.space.space import Space

ROUND_OFF = 1e-13  # of the fastest rate: a slower one cannot be told from zero
_SETTLED = 0.05  # an eigenvalue's residual, over its distance from where it would be stable


class Mode(NamedTuple):
    rate: float  # of growth
    shape: Array


def uniform(space: Space, levels: Array) -> Array:
    """The coefficients of fields with these values (fields,)."""
    field, owned = Field(space, np.zeros(space.size)), space.mesh.owned
    by_mode(field)[space.offsets[:owned] // len(levels)] = np.sqrt(space.mesh.measure[:owned, None]) * levels
    return field.coefficients


def local_growth(matrix: BlockMatrix, mass: Array) -> float:
    """A bound of how fast a uniform change can grow in any cell; 0 if it cannot. Collective."""
    space, count = matrix.space, len(matrix.space.ranks)
    columns = [
        cell_means(Field(space, -quotient(matrix.product(uniform(space, unit)), mass))) for unit in np.eye(count)
    ]
    rates = np.nan_to_num(np.stack(columns, axis=2))
    majorant = np.where(np.eye(count, dtype=bool), rates, np.abs(rates))
    growth = space.comm.max(float(np.linalg.eigvals(majorant).real.max(initial=0)))
    return growth if growth > 100 * ROUND_OFF * fastest_rate(matrix, mass) else 0.0


def slowest_modes(space: Space, apply: Operator, sizes: Array, count: int) -> list[tuple[complex, float, Array]]:
    """By Arnoldi's method: eigenvalues of an operator, each with its residual and the real part of its vector.

    `sizes` (fields,) take the units out. Collective.
    """
    comm, scale = space.comm, np.tile(sizes, space.size // len(sizes))
    first = uniform(space, np.ones(len(sizes))) * (1 + noise(space))
    basis, projected = [first / comm.norm(first)], np.zeros((count + 1, count))
    for k in range(count):
        image = apply(scale * basis[k]) / scale
        for _ in range(2):
            shares = comm.sum(np.array([vector @ image for vector in basis]))
            projected[: k + 1, k] += shares
            image = image - shares @ np.array(basis)
        projected[k + 1, k] = comm.norm(image)
        if not projected[k + 1, k] > 1e-10 * np.abs(projected[:, k]).max():
            break
        basis.append(image / projected[k + 1, k])
    if not np.isfinite(projected).all():
        return [(complex(np.inf), 0.0, first)]
    values, vectors = np.linalg.eig(projected[: k + 1, : k + 1])
    shapes = scale * (vectors.real.T @ np.array(basis[: k + 1]))
    return list(zip(values.tolist(), (projected[k + 1, k] * np.abs(vectors[-1])).tolist(), shapes, strict=True))


def growing(modes: list[tuple[complex, float, Array]], shift: float) -> Mode | None:
    """Among the `slowest_modes` of (J + shift M)⁻¹ M, the fastest that surely grows."""
    found = [
        Mode(rate, shape)
        for value, residual, shape in modes
        if value and (rate := shift - (1 / value).real) > max(residual / abs(value) ** 2 / _SETTLED, 1e-6 * shift)
    ]
    return max(found, key=lambda mode: mode.rate, default=None)


def departure(root: Field, mode: Mode, residual: Callable[[Array], Array], mass: Operator) -> Array | None:
    """The root, moved up along the mode as far as the equations stay linear; None if they always do. Collective."""
    space, u, norm = root.space, root.coefficients, root.space.comm.norm
    upwards = space.comm.sum(float(uniform(space, np.ones(len(space.ranks))) @ mode.shape)) >= 0
    shape = mode.shape / norm(mode.shape) * (1 if upwards else -1)
    at_root, force = residual(u), mode.rate * norm(mass(shape))
    for size in max(1e-5 * norm(u), 1e-30) * 10.0 ** np.arange(12 if norm(u) > 1e-25 else 50):
        bend = residual(u + 2 * size * shape) - 2 * residual(u + size * shape) + at_root
        if not norm(bend) < 0.1 * size * force:
            return u + size / 10 * shape
    return None
