"""Rates keep a sensible value where a field that cannot be negative undershoots."""

import numpy as np
import pytest
from support import discretisation_of

import lymph_mpi as lm
from lymph_mpi.expressions.below_zero import continued_coefficient, continued_rate, without_runaway
from lymph_mpi.expressions.calculus import derivative
from lymph_mpi.expressions.evaluation import evaluate
from lymph_mpi.expressions.graph import variable
from lymph_mpi.expressions.parser import parse
from lymph_mpi.expressions.variables import Solution

U, V = variable(Solution("u")), variable(Solution("v"))
FLOORS = {"u": 1e-7}


def formula(text):
    return parse(text, {"u": U, "v": V}, "a test")


def at(expression, u):
    return evaluate((expression,), {U.payload: np.array(u, float), V.payload: np.float64(3)}.__getitem__)[0]


@pytest.mark.parametrize("text", ["1 + v*u/(0.1 + u)", "u^2.5/(1 + u^2.5)", "2 - sqrt(u)*v", "1/(u + 0.3)"])
def test_a_term_without_a_value_below_zero_is_continued_oddly(text):
    plain, continued = formula(text), continued_rate(formula(text), FLOORS)
    assert at(continued, [0, 0.1, 2]) == pytest.approx(at(plain, [0, 0.1, 2]), rel=1e-14)
    assert at(continued, [-0.1, -2]) == pytest.approx(2 * at(plain, 0) - at(plain, [0.1, 2]))
    assert np.isfinite(at(derivative(continued, U.payload), [0, 1e-300, -1e-300])).all()


@pytest.mark.parametrize("text", ["u*(u - 0.1)*(1 - u)", "sqrt(max(u, 0))", "u/(1 + abs(u))", "u/(1 + v)", "3/u"])
def test_other_terms_stay_as_typed(text):
    assert continued_rate(formula(text), FLOORS) is formula(text)


def test_a_coefficient_keeps_its_sign():
    assert at(continued_coefficient(formula("2*u^1.5"), FLOORS), [-4, 4]) == pytest.approx([16, 16])


def test_only_a_parabola_that_runs_away_is_turned_and_sums_are_kept():
    rates = without_runaway([formula("u*(1 - u)"), formula("u*u - u")], 0, U)
    assert at(rates[0], [-1, -0.5, 0.5]) == pytest.approx([1, 0, 0.25])
    assert at(rates[0] + rates[1], [-1, 0.5]) == pytest.approx([0, 0])
    assert at(without_runaway([formula("v*u*u - u")], 0, U)[0], -1) == 4


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("change", "kept"),
    [
        ({}, {"u", "v"}),
        ({"initial": {"u": "x - 0.1"}}, set()),
        ({"source": {"u": "where(t > 0.701 and t < 0.702, -1, 0)"}}, set()),
        ({"rate": {"u": "-sqrt(u)", "v": "1 - u"}}, {"u"}),
        ({"rate": {"u": "-sqrt(u) - v", "v": "u"}}, set()),
    ],
)
def test_which_fields_stay_non_negative_is_known_at_the_start(change, kept):
    material = {"diffusivity": 1, "rate": {"u": "-sqrt(u)", "v": "u"}} | change
    case = {"model": "reaction-system", "species": ["u", "v"], "mesh": {"grid": [2, 2]}, "time": {"end": 1}}
    case |= {"initial": material.pop("initial", {"u": 0.1}), "material": [material]}
    assert set(discretisation_of(case).problem.floors) == kept


@pytest.mark.parametrize("size", [1, 1e-12])
@pytest.mark.parametrize("time", [{"end": 0.6, "step": 0.02}, {"end": 0.6}, None])
def test_a_reaction_of_half_order_leaves_a_dead_core(size, time):
    """u'' = 48 √u has the solution (1 - 2 x)⁴ up to x = ½."""
    case = {"model": "reaction-diffusion", "mesh": {"grid": [8, 1]}, "output": {"probes": [[0.2, 0.5], [0.9, 0.5]]}}
    case |= {"material": [{"diffusivity": 1, "f": f"48*sqrt({size}*u)"}], **({"time": time} if time else {})}
    result = lm.run(case | {"boundary": [{"on": "left", "kind": "dirichlet", "value": size}]}, quiet=True)
    assert np.array(result.summary["probes"]["u"]) / size == pytest.approx([0.6**4, 0], abs=3e-3)
    assert result.warnings == []


@pytest.mark.parametrize("model", ["fisher-kolmogorov", "reaction-system"])
def test_logistic_growth_fills_a_mesh_that_is_far_too_coarse(model):
    rates = {"growth": 1} if model == "fisher-kolmogorov" else {"rate": "u - u^2"}
    case = {"model": model, "mesh": {"grid": [4, 4]}, "material": [{"diffusivity": 1e-3} | rates]}
    case |= {"initial": {"u": "0.3*exp(-((x - 0.3)^2 + (y - 0.3)^2)/0.005)"}, "time": {"end": 40, "step": 0.25}}
    result = lm.run(case | ({} if "growth" in rates else {"species": ["u"]}), quiet=True)
    assert result.summary["integrals"]["u"] == pytest.approx(1, abs=0.01)
    assert "negative" in [warning["kind"] for warning in result.warnings]
