"""Compiled passes over vectors, and products with scalar blocks, against NumPy."""

import numpy as np
import pytest

from lymph_mpi.assembly.scalar_blocks import ScalarBlocks, Terms
from lymph_mpi.compiled.cellwise import Cellwise
from lymph_mpi.compiled.entrywise import Entrywise
from lymph_mpi.compiled.machine import Machine


def formula(a, b, factor):
    return [a + factor * b, a * b - 1, (a + 1) * b]


@pytest.mark.parametrize("width", [2, 8])
@pytest.mark.parametrize("length", [0, 1, 8, 21])
def test_a_pass_is_that_of_numpy(width, length):
    found = []
    for machine in (None, Machine(width)):
        a, b = np.random.default_rng(length).normal(size=(2, length + 1))
        rounded = np.zeros(length + 1, np.float32)
        inputs = [a[:length], b[:length].astype(np.float32), 0.3]
        sums = Entrywise(machine, length)(formula, inputs, [a[:length], rounded[:length]], sums=1)
        found.append(np.concatenate([a, rounded, sums]))
    assert found[1] == pytest.approx(found[0], rel=1e-7)


def test_a_pass_over_runs_takes_whole_and_short_vectors():
    runs, chosen = np.array([[1, 4], [9, 20]]), np.r_[1:4, 9:20]
    whole, short = np.arange(22.0), np.arange(14.0) ** 2
    for machine in (None, Machine(4)):
        first, second = np.full(22, 7.0), np.zeros(14)
        (total,) = Entrywise(machine, 22, runs)(formula, [whole, short, 2.0], [first, second], sums=1)
        expected = formula(whole[chosen], short, 2.0)
        assert first[chosen] == pytest.approx(expected[0])
        assert (np.delete(first, chosen) == 7).all()
        assert [*second, total] == pytest.approx([*expected[1], expected[2].sum()])
    with pytest.raises(ValueError, match="beyond"):
        Entrywise(Machine(4), 19, runs)


@pytest.mark.parametrize("seed", range(4))
def test_scalar_blocks_are_their_dense_matrix(seed):
    """The blocks are taller than the registers, and several go to one place."""
    random, (down, across) = np.random.default_rng(seed), [(1, 1), (3, 1), (1, 2), (2, 2)][seed]
    blocks = random.normal(size=(3, 25, 6))[random.integers(3, size=12)]
    sizes = random.choice([0, 3, 25], 12), random.choice([1, 6], 12)
    terms = Terms(blocks, *sizes, random.integers(2, size=(12, 2)), random.integers(20, size=(12, 2)))
    dense, vector = np.zeros((80, 32)), random.normal(size=32)
    for block, height, width, rows, columns in zip(*terms, strict=True):
        for row, column in zip(rows, columns, strict=True):
            dense[row::down, column::across][:height, :width] += block[:height, :width]
    for machine in (None, Machine(4)):
        product = ScalarBlocks([terms], dense.shape, machine, strides=(down, across))
        assert product.add(vector, np.ones(80)) == pytest.approx(1 + dense @ vector)


def by_cell(matrices, numbers, rows):
    first, second = matrices[1](matrices[0](rows))
    return [[first - numbers[0] * rows[1], second * rows[0]]]


@pytest.mark.parametrize(("length", "width"), [(1, 8), (8, 4), (27, 2)])
@pytest.mark.parametrize("are_blocks", [False, True])
def test_a_formula_of_cells_is_that_of_numpy(length, width, are_blocks):
    random = np.random.default_rng(length)
    matrices = random.normal(size=(2, 2, *[length] * 2 * are_blocks))[[0, 1, 0]]
    starts, found = length * random.permutation(7)[:6].reshape(3, 2), []
    for machine in (None, Machine(width)):
        found.append(np.cos(np.arange(7 * length)))
        Cellwise(machine, by_cell, length, matrices, [0.3], [starts], [starts])(found[-1:], found[-1:])
    assert found[1] == pytest.approx(found[0])
