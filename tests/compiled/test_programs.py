"""Compiled formulas against NumPy, on vectors of several widths."""

import numpy as np
import pytest

from lymph_mpi.compiled.divisions import with_fewer_divisions
from lymph_mpi.compiled.functions import FUNCTIONS
from lymph_mpi.compiled.machine import Machine, this_machine
from lymph_mpi.compiled.program import DATA, Program, Repeat
from lymph_mpi.expressions.curve import Curve
from lymph_mpi.expressions.evaluation import value_of
from lymph_mpi.expressions.graph import Expression, apply, constant, postorder, tabulated, variable
from lymph_mpi.expressions.operations import OPERATIONS
from lymph_mpi.expressions.variables import Solution

WIDTHS = [1, 2, 4, 8, 16]
A, B, C = map(variable, "abc")
EDGES = [0, -0.0, 1, -1, 0.5, -0.5, 2, -3, 2.5, 1e-310, 1e-300, 1e-9, 40, 709.7, 710, -745, -746, 1e6, 1e300, -1e300]
EDGES += [np.inf, -np.inf, np.nan]


def compiled(formulas, rows, width, scalars=None):
    """The machine code's own results, before NumPy mends any."""
    program = Program({"in": [A, B, C][: len(rows)]}, {"out": formulas}, list(scalars or ()), Machine(width))
    outputs, inputs = program.allocate(rows.shape[1]), {"in": rows, DATA: np.zeros((0, rows.shape[1]))}
    flag = program.call(rows.shape[1])(**program.arguments(inputs, outputs, scalars or {}))
    assert flag == (not np.isfinite(outputs["out"]).all())
    return outputs["out"]


def test_every_operation_is_compiled():
    assert OPERATIONS.keys() <= FUNCTIONS.keys()


@pytest.mark.parametrize("op", OPERATIONS)
def test_an_operation_gives_numpys_numbers_infinities_and_nan(op):
    count, random = OPERATIONS[op].arguments, np.random.default_rng(0)
    edges = np.array(np.meshgrid(*[EDGES] * count)).reshape(count, -1)
    spread = random.normal(size=(count, 3001)) * 10 ** random.uniform(-3, 3, (count, 3001))
    rows = np.hstack([edges, spread])
    formula = apply(op, *[A, B, C][:count])
    expected = value_of(formula, **dict(zip("abc", rows, strict=False)))
    # SciPy's erfc and the C library's differ in the far tail, and a power amplifies the rounding of its logarithm.
    tolerance = {"erfc": 2e-13, "power": 2e-14}.get(op, 1.5e-15)
    for width in (this_machine().width, WIDTHS[len(op) % len(WIDTHS)]):
        np.testing.assert_allclose(compiled([formula], rows, width)[0], expected, tolerance, 1e-307)


def drawn_formula(random, depth):
    if depth == 0:
        return [A, B, C, variable("t"), constant(round(random.normal(), 2))][random.integers(5)]
    if random.random() < 0.1:
        knots = np.sort(random.integers(-8, 8, random.integers(1, 9))) / 4
        knots = knots[np.append([True, True], knots[2:] != knots[:-2])[: len(knots)]]
        return tabulated(Curve(knots, random.normal(size=len(knots))), drawn_formula(random, depth - 1))
    op = random.choice([*OPERATIONS, *["add", "multiply", "subtract"] * 6])
    if op == "power" and random.random() < 0.5:
        return apply(op, drawn_formula(random, depth - 1), int(random.integers(-7, 8)))
    return apply(op, *(drawn_formula(random, depth - 1) for _ in range(OPERATIONS[op].arguments)))


@pytest.mark.parametrize("seed", range(25))
def test_drawn_formulas(seed):
    random = np.random.default_rng(seed)
    formulas = [drawn_formula(random, 3) for _ in range(6)]
    rows = random.normal(size=(3, random.choice([0, 1, 3, 7, 9, 31, 250])))
    odd = random.random(rows.shape) < 0.1
    rows[odd] = random.choice([0, np.inf, -np.inf, np.nan], odd.sum())
    found = compiled(formulas, rows, WIDTHS[seed % len(WIDTHS)], {"t": 0.3})
    for formula, values in zip(formulas, found, strict=True):
        expected = value_of(formula, t=np.float64(0.3), **dict(zip("abc", rows, strict=True)))
        np.testing.assert_allclose(values, np.broadcast_to(expected, values.shape), 1e-9, 1e-12)


def drawn_quotient(random, depth, denominators):
    if depth == 0:
        return [A, B, C, variable("t"), constant(round(random.normal(), 2))][random.integers(5)]
    first, second = (drawn_quotient(random, depth - 1, denominators) for _ in range(2))
    denominators.append(second)
    shared = denominators[random.integers(len(denominators))]
    return [first / second, first / shared, first * second, abs_sum(first, second)][random.integers(4)]


def abs_sum(a, b):
    """No digits cancel in it."""
    return apply("abs", a) + apply("abs", b)


@pytest.mark.parametrize("seed", range(10))
def test_shared_reciprocals_keep_the_numbers_infinities_and_nan(seed):
    random, denominators = np.random.default_rng(seed), []
    formulas = [drawn_quotient(random, 3, denominators) for _ in range(8)]
    rows = random.normal(size=(3, 500)) * 10 ** random.uniform(-5, 5, (3, 500))
    odd = random.random(rows.shape) < 0.2
    rows[odd] = random.choice([0, np.inf, -np.inf, np.nan], odd.sum())
    for formula, values in zip(formulas, compiled(formulas, rows, 4, {"t": 0.3}), strict=True):
        expected = value_of(formula, t=np.float64(0.3), **dict(zip("abc", rows, strict=True)))
        np.testing.assert_allclose(values, np.broadcast_to(expected, values.shape), 1e-14)


def test_a_gate_divides_only_for_its_steady_value():
    def sigmoid(top, shift, width):
        return top / (1 + apply("exp", (A + shift) / width))

    duration = sigmoid(450, 45, -10) * sigmoid(6, 30, 11.5)
    formulas = with_fewer_divisions([(sigmoid(1, 26, -7) - B) / duration, -1 / duration], lambda node: not node.names)
    assert sum(node.op == "divide" for node in postorder(formulas)) == 1


def test_a_quotient_that_decides_a_jump_keeps_its_last_bit():
    formulas = [apply("floor", A / 49), apply("heaviside", A / 49 - 1), apply("<", A / B, 1), C / B, 2 / B]
    assert compiled(formulas, np.full((3, 1), 49.0), 4)[:3, 0].tolist() == [1, 0.5, 0]


@pytest.mark.parametrize("machine", [None, Machine(4)])
def test_a_reciprocal_that_overflows_is_mended(machine):
    program = Program({"in": [A, B]}, {"out": [A / (A + B), B / (A + B)]}, [], machine)
    found = program({"in": np.array([[1.0], [3.0]]) * 2.0**-1040, DATA: np.zeros((0, 1))}, {})["out"]
    assert found.tolist() == [[0.25], [0.75]]


@pytest.mark.parametrize("machine", [None, Machine(2), Machine(8)])
def test_each_point_repeats_for_as_long_as_it_needs(machine):
    """Heron's iteration for the root, which counts its rounds."""
    root = (A + C / A) / 2
    repeat = Repeat(apply(">", apply("abs", root - A), 1e-9 * root), 12)
    program = Program({"state": [A, B], "square": [C]}, {"state": [root, B + 1]}, [], machine, repeat)
    squares = np.array([[1.0, 2, 100, 1e30, 9]])
    roots, rounds = program({"state": np.ones((2, 5)) * [[1], [0]], "square": squares, DATA: squares[:0]}, {})["state"]
    assert rounds.tolist() == [1, 5, 8, 12, 6]
    assert roots[[0, 1, 2, 4]] == pytest.approx([1, 2**0.5, 10, 3], rel=1e-15)


@pytest.mark.parametrize("machine", [None, Machine(4)])
def test_a_removable_gap_gets_its_limit_and_a_pole_does_not(machine):
    u = variable(Solution("u"))
    program = Program({"u": [u]}, {"out": [u / (apply("exp", u) - 1), 1 / (u - 1)]}, [], machine)
    found = program({"u": np.array([[0.0, 1.0]]), DATA: np.zeros((0, 2))}, {})["out"]
    assert found[0, 0] == pytest.approx(1, abs=1e-7)
    assert found[1].tolist() == [-1, np.inf]


def test_parts_in_space_become_data_and_materials_of_one_form_share_their_code():
    def program(factor):
        return Program({"in": [A]}, {"out": [factor * A + apply("sin", variable("x"))]}, [], Machine(4))

    assert program(2.0).data == (apply("sin", variable("x")),)
    assert program(2.0).call(1).kernel.engine is program(3.0).call(1).kernel.engine
    assert program(3.0)({"in": np.array([[2.0]]), DATA: np.array([[0.5]])}, {})["out"].tolist() == [[6.5]]


def test_numpy_serves_a_callable():
    program = Program({"in": [A]}, {"out": [Expression("call", (A,), np.cumsum)]}, [], Machine(4))
    assert program.call(3) is None
    assert program({"in": np.ones((1, 3)), DATA: np.zeros((0, 3))}, {})["out"].tolist() == [[1, 2, 3]]


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    ("name", "array"),
    [
        ("in", np.zeros((1, 7))),
        ("in", np.zeros((2, 8))),
        ("in", np.zeros(8)),
        ("in", np.zeros((1, 8), dtype=np.float32)),
        ("in", np.zeros((1, 8), dtype=">f8")),
        ("in", np.zeros((1, 16))[:, ::2]),
        ("in", np.zeros((1, 8))[:, ::-1]),
        ("in", np.broadcast_to(1.0, (1, 8))),
        ("new out", read_only(np.zeros((1, 8)))),
        ("uniform", np.zeros(0)),
    ],
)
def test_a_wrong_buffer_never_reaches_the_machine_code(name, array):
    program = Program({"in": [A]}, {"out": [2 * A]}, [], Machine(4))
    arguments = program.arguments({"in": np.zeros((1, 8)), DATA: np.zeros((0, 8))}, program.allocate(8), {})
    with pytest.raises(ValueError, match="cannot take"):
        program.call(8)(**arguments | {name: array})
    with pytest.raises(ValueError, match="lacks"):
        program.call(8)(**{key: value for key, value in arguments.items() if key != name})
