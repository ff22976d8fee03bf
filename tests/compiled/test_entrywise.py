"""Compiled passes over vectors, and products with scalar blocks, against NumPy."""

import numpy as np
import pytest

from lymph_mpi.assembly.scalar_blocks import ScalarBlocks, Terms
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


@pytest.mark.parametrize("seed", range(4))
def test_scalar_blocks_are_their_dense_matrix(seed):
    random = np.random.default_rng(seed)
    blocks = random.normal(size=(3, 25, 6))[random.integers(3, size=12)]
    sizes = random.integers([[1], [1]], [[26], [7]], size=(2, 12))
    terms = Terms(blocks, *sizes, random.integers(40, size=(12, 2)), random.integers(20, size=(12, 2)))
    dense, vector = np.zeros((65, 26)), random.normal(size=26)
    for block, height, width, rows, columns in zip(*terms, strict=True):
        for row, column in zip(rows, columns, strict=True):
            dense[row : row + height, column : column + width] += block[:height, :width]
    for machine in (None, Machine(4)):
        assert ScalarBlocks([terms], dense.shape, machine).add(vector, np.ones(65)) == pytest.approx(
            1 + dense @ vector
        )
