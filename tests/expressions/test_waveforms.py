"""Pulses and wavelets against their definitions, and their bounds against exact arithmetic."""

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.expressions.calculus import derivative
from lymph_mpi.expressions.evaluation import value_of
from lymph_mpi.expressions.graph import variable
from lymph_mpi.expressions.intervals import bounds
from lymph_mpi.expressions.parser import parse


def formula(text):
    return parse(text, {name: variable(name) for name in "xyt"}, "f")


def test_a_pulse_includes_its_start_and_not_its_end():
    t = np.array([-9.0, 0.5, 1, 2.5, 3, 10.5, 11, 12.5, 13, 1001])
    assert list(value_of(formula("pulse(t, 1, 2)"), t=t)) == [0, 0, 1, 1, 0, 0, 0, 0, 0, 0]
    assert list(value_of(formula("pulse(t, 1, 2, 10)"), t=t)) == [0, 0, 1, 1, 0, 0, 1, 1, 0, 1]


def test_the_bounds_of_a_train_of_pulses_are_exact():
    random = np.random.default_rng(0)
    first = random.uniform(-5, 50, 2000)
    last = first + 10 ** random.uniform(-3, 2, 2000)
    starts = 0.3 + 0.7 * np.arange(400)[:, None]
    always = ((starts <= first) & (last < starts + 0.05)).any(axis=0)
    ever = ((starts <= last) & (first < starts + 0.05)).any(axis=0)
    low, high = bounds(formula("pulse(t, 0.3, 0.05, 0.7)"), lambda _: (first, last))
    assert np.array_equal(low, always)
    assert np.array_equal(high, ever)


@pytest.mark.parametrize("text", ["pulse(t, 0, 0.01, 0.1)", "mod(t, 0.1) < 0.01"])
def test_round_off_hides_no_pulse_from_the_bounds(text):
    starts = np.arange(1, 200) / 10
    assert (bounds(formula(text), lambda _: (starts, starts + 0.05))[1] == 1).all()


def test_pulses_far_shorter_than_the_step_deliver_their_whole_dose():
    case = {"model": "heat", "mesh": {"grid": [1, 1]}, "space": {"degree": 1}, "time": {"end": 10, "step": 1}}
    case["material"] = [{"diffusivity": 1, "source": "1000*pulse(t, 0.37, 0.001, 2.3)"}]
    assert lm.run(case, quiet=True).summary["integrals"]["u"] == pytest.approx(5, rel=1e-4)


def test_ricker_is_the_second_derivative_of_a_gaussian():
    t = np.linspace(-1, 1, 41)
    curvature = derivative(derivative(formula("-exp(-(3*pi*t)^2)/(2*(3*pi)^2)"), "t"), "t")
    assert value_of(formula("ricker(t, 3)"), t=t) == pytest.approx(value_of(curvature, t=t), abs=1e-14)


def test_hypot_takes_three_sides():
    assert value_of(formula("hypot(x, y, t)"), x=2.0, y=3.0, t=6.0) == pytest.approx(7)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("pulse(t, 1)", "3 or 4"),
        ("pulse(t, 0, -1)", "cannot last"),
        ("pulse(t, 0, 0, 0)", "period"),
        ("pulse(t, 0, 1000, 2)", "period"),
        ("ricker(t)", "takes 2"),
        ("puls(t, 0, 1)", "pulse"),
    ],
)
def test_mistakes_are_named(text, cause):
    with pytest.raises(lm.InputError, match=cause):
        formula(text)
