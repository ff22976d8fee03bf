"""Rough costs of the ways to solve a matrix, from its sizes alone, so that the same run always chooses alike.

The seconds are those of one core. Only their ratios matter, and the choice is close only where it matters little.
"""

import math
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.compiled.blocks import SHARERS
from lymph_mpi.solvers.settings import Task
from lymph_mpi.solvers.structure.rows import stiffness_over_mass
from lymph_mpi.space.space import Space

_SMALLEST_PART = 4  # cells
_FILL = 2.1  # entries of a factor, over the sum of the squares of the curve's separators
_COMPILED, _SHARED = 0.35, 0.1  # of the time of PETSc's own product; the second where blocks repeat, as on a grid
_FEW_RANKS = 4  # up to which a factorisation scales as well as an iteration


class Cost(NamedTuple):
    set_up: float
    per_solve: float
    per_iteration: float = 0.0
    iterations: float = 0.0

    @property
    def solve(self) -> float:
        return self.per_solve + self.iterations * self.per_iteration

    def of(self, solves: float) -> float:
        return self.set_up + solves * self.solve


def _separators(space: Space) -> tuple[float, float]:
    """The sums of their squares and cubes, in unknowns, if the mesh is halved again and again along its curve.

    That follows the shape of the domain: a slab or a thin shell fills in far less than a cube. Collective.
    """
    mesh, count = space.mesh, space.mesh.catalogue.cell_count
    depth = max(int(math.log2(max(count / _SMALLEST_PART, 1))), 0)
    leaf = (mesh.rows << depth) // count
    first, second = mesh.pairs[0].T
    first, second = first[first < mesh.owned], second[first < mesh.owned]
    height = np.zeros(mesh.owned, dtype=np.int64)  # of the highest cut that a cell lies just before
    for level, where in groups(np.frexp(leaf[first] ^ leaf[second])[1] * (space.sizes[second] > 0)):
        height[first[where]] = level
    node = (leaf[: mesh.owned] + (1 << depth)) >> height
    # A separator is added up by the rank that has the first cell of the part which it cuts.
    first_row = -(-((node << height) - (1 << depth)) * count >> depth)
    parts = {
        rank: _added_up(node[where], space.sizes[where])
        for rank, where in groups(np.searchsorted(mesh.cuts, first_row, side="right") - 1)
    }
    _, sizes = _added_up(*np.hstack([np.zeros((2, 0)), *space.comm.exchange(parts).values()]))
    squares, cubes = space.comm.sum(np.array([sizes @ sizes, sizes**2 @ sizes]))
    return float(squares), float(cubes)


def _added_up(keys: Array, values: Array) -> Array:
    """(2, distinct keys): each key, and the sum of its values."""
    distinct, positions = np.unique(keys, return_inverse=True)
    return np.array([distinct, np.bincount(positions, values, len(distinct))], dtype=float)


def _distinct_cells(space: Space, scale: Array) -> int:
    """About how many kinds of block this rank has, by the size of each cell's last row."""
    last = space.offsets[1 : space.mesh.owned + 1][space.sizes[: space.mesh.owned] > 0] - 1
    return len(np.unique(scale[last].astype(np.float32)))


def estimate(matrix: BlockMatrix, task: Task) -> tuple[dict[str, Cost], float]:
    """The costs of "direct", "jacobi" and "multigrid", and the entries of the factors. Collective."""
    space, mesh, comm = matrix.space, matrix.space.mesh, matrix.space.comm
    first, second = mesh.pairs[0][mesh.pairs[0][:, 0] < mesh.owned].T
    sizes, own = space.sizes.astype(float), slice(mesh.owned)
    counts = [(sizes[own] > 0).sum(), (sizes[first] * sizes[second] > 0).sum(), space.size, space.components[own].sum()]
    counts += [sizes[own] @ sizes[own] + sizes[first] @ sizes[second], sizes[own] @ space.degrees[own]]
    counts.append(_distinct_cells(space, task.rows.scale))
    cells, pairs, unknowns, means, entries, degree_sum, distinct = np.maximum(
        comm.sum(np.array(counts, dtype=float)), 1
    )
    neighbours, components, both = pairs / cells, means / cells, 1 if task.definite else 2
    squares, cubes = _separators(space)
    fill, crowded = both * _FILL * squares, math.sqrt(max(comm.size / _FEW_RANKS, 1))
    direct = Cost(crowded * (7e-6 * cells + 3e-8 * fill + 7e-11 * both * cubes), crowded * 1.6e-9 * fill)

    product = both * 8e-10 * entries + 6e-9 * both**2 * unknowns + 5e-6
    digits = -math.log10(task.settings.rtol) + math.log10(max(task.rows.contrast / 100, 1))
    digits *= 0.45 if task.repeated else 1  # the rest comes with the guess
    steps = 1 + 0.55 * digits * math.sqrt(stiffness_over_mass(matrix))
    own_product = product
    if task.machine:
        share = _SHARED if SHARERS * distinct < cells else _COMPILED
        own_product = share * product + 1e-8 * (cells + pairs) + 4e-9 * unknowns + 3e-5
    jacobi = Cost(1e-3 + 10 * product, 1e-4 + 2 * own_product, own_product, steps)

    coarse = cells * components**2
    steps = digits * (0.8 + 0.33 * degree_sum / unknowns) * math.sqrt(components * max(1.3 * (matrix.penalty or 0), 1))
    cycle = 2e-4 + 3.3 * product + 1.5e-7 * coarse * neighbours
    multigrid = Cost(0.01 + 30 * product + 2e-6 * coarse * (neighbours**2 + 2), 5 * product, cycle, steps)
    return {"direct": direct, "jacobi": jacobi, "multigrid": multigrid}, fill
