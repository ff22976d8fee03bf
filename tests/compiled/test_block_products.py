"""The compiled block product against NumPy's, for drawn patterns of blocks."""

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.assembly.block_matrix import BlockMatrix, combine
from lymph_mpi.assembly.product import BlockProduct, first_equal
from lymph_mpi.compiled.blocks import Blocks, Use, product_calls
from lymph_mpi.compiled.machine import Machine, this_machine
from lymph_mpi.space.space import Space

MEDIA = [{"u": 0}, {"u": 0, "v": 1}, {}]


def drawn_matrix(seed):
    """The same on any ranks. With two cells or fewer, one of three ranks is empty."""
    random = np.random.default_rng(seed)
    count = int(random.choice([1, 2, 9, 40]))
    mesh = lm.function_space(lm.voronoi_mesh(count, seed=seed) if count > 2 else lm.grid_mesh([count, 1]), 1).mesh
    degrees = random.choice(random.integers(1, 8, 2), count)[mesh.numbers]
    media = random.choice(random.integers(0, 3, 2) * (seed % 2), count)[mesh.numbers]
    space = Space(mesh, degrees, MEDIA, media)
    matrix = BlockMatrix(space, mirrored=seed % 3 > 0)
    kinds = random.choice([2, 1000])
    first, second = mesh.pairs[0].T
    rows, columns = np.r_[: mesh.owned, first, second], np.r_[: mesh.owned, second, first]
    for slot in range(len(rows) - len(first) * matrix.mirrored):
        row, column = rows[slot], columns[slot]
        kind = (7 * mesh.numbers[row] + 3 * mesh.numbers[column] + (row != column)) % kinds
        block = np.random.default_rng(kind).normal(size=(space.sizes[row], space.sizes[column]))
        if block.size and (row == column or kind != 5):
            matrix.add(np.array([slot]), (block + block.T if row == column and matrix.mirrored else block)[None])
    return matrix


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(30))
def test_drawn_patterns(seed):
    matrix = drawn_matrix(seed)
    if seed % 5 == 0:
        matrix = matrix.on(matrix.space.with_degrees(np.maximum(matrix.space.degrees - 1, 1)))
    machine = Machine([2, 4, 8][seed // 10])
    vector = np.random.default_rng(seed).normal(size=matrix.space.size)
    expected = matrix.product(vector)
    np.testing.assert_allclose(BlockProduct(matrix, machine)(vector), expected, 0, 1e-12)
    if seed % 4 == 0:
        np.testing.assert_allclose(BlockProduct(matrix, machine, single=True)(vector), expected, 0, 1e-4)
    # What is not finite reaches the neighbours, and nothing else.
    vector[-1:] = [np.inf, np.nan][seed % 2]
    with np.errstate(all="ignore"):
        reached = ~np.isfinite(matrix.to_scipy() @ np.concatenate(matrix.space.comm.allgather(vector)))
    found = BlockProduct(matrix, machine)(vector)
    assert np.array_equal(~np.isfinite(found), reached)


def laplacian(mesh, degree, **data):
    def cell(u, v, cell):
        return cell.k * lm.dot(u.grad, v.grad)

    def interior(u, v, face):
        return face.penalty * lm.jump(u) * lm.jump(v)

    return lm.assemble_matrix(lm.function_space(mesh, degree), cell, interior, data=data)


def test_a_grid_has_few_distinct_blocks_and_nearly_equal_ones_stay_apart():
    grid = lm.grid_mesh([30, 17], box=[[5, 6.1], [0, 0.7]])
    assert len(np.unique(first_equal(laplacian(grid, 4, k=1), this_machine()))) <= 9 + 4
    assert len(np.unique(first_equal(laplacian(grid, 4, k="1 + 1e-6*x"), this_machine()))) >= 30


def test_blocks_beyond_their_array_are_refused():
    one = np.ones(1, dtype=np.int64)
    for blocks in (
        Blocks(one, 3 * one, 3 * one, 3 * one),
        Blocks(-one, one, one, one),
        Blocks(one, -one, 3 * one, one),
    ):
        with pytest.raises(ValueError, match="kernel"):
            list(product_calls(Machine(4), np.zeros(9), blocks, Use.PLAIN, 0 * one, 0 * one))
    (call,) = product_calls(
        Machine(4), np.zeros(9), Blocks(0 * one, 3 * one, 3 * one, 3 * one), Use.PLAIN, one, 0 * one
    )
    with pytest.raises(ValueError, match="cannot take"):
        call(x=np.zeros(3), y=np.zeros(3))


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(12))
def test_drawn_sums(seed):
    first = drawn_matrix(seed)
    lower = first.space.with_degrees(np.maximum(first.space.degrees - seed % 2, 1))
    other = BlockMatrix(first.space, mirrored=seed % 4 > 0)
    for cells, blocks in first.cell_blocks():
        other.add(cells, blocks @ blocks.swapaxes(1, 2))
    terms = [(0.3, first.on(lower)), (-2.0, other.on(lower))]
    expected = sum(factor * matrix.to_scipy().toarray() for factor, matrix in terms)
    for machine in (None, Machine([2, 4, 8][seed % 3])):
        np.testing.assert_allclose(combine(terms, machine).to_scipy().toarray(), expected, 0, 1e-12)
