"""Coefficients and boundary data that depend on the solution or on time, and steady nonlinear problems."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import fitted_rate

import lymph_mpi as lm

ROD = {"mesh": {"grid": [8, 1], "box": [[0, 1], [0, 0.1]]}, "space": {"degree": 5}, "output": {"probes": [[0.5, 0.05]]}}


def held(left, right):
    return {"boundary": [{"on": on, "kind": "dirichlet", "value": v} for on, v in (("left", left), ("right", right))]}


def middle(case):
    result = lm.run(ROD | case, quiet=True)
    assert result.warnings == []
    return result.summary["probes"]["u"][0]


@pytest.mark.mpi
@pytest.mark.parametrize("penalty", [10, "auto"])
def test_a_conductivity_that_grows_exponentially(penalty):
    case = {"model": "poisson", "material": [{"diffusivity": "exp(u)"}], "space": {"degree": 5, "penalty": penalty}}
    assert middle(case | held(0, 3)) == pytest.approx(np.log((1 + np.exp(3)) / 2), rel=1e-5)


@pytest.mark.mpi
def test_radiation_in_kelvins():
    radiating = {"on": "right", "kind": "neumann", "value": "5.67e-8*(300^4 - u^4)"}
    case = {"model": "poisson", "material": [{"diffusivity": 2}], "boundary": [held(1500, 0)["boundary"][0], radiating]}
    end = brentq(lambda u: 2 * (1500 - u) + 5.67e-8 * (300**4 - u**4), 300, 1500)
    assert middle(case) == pytest.approx((1500 + end) / 2, rel=1e-8)


def test_the_initial_data_choose_the_branch_of_bratus_problem():
    case = {"model": "reaction-diffusion", "material": [{"diffusivity": 1, "f": "-exp(u)"}]} | held(0, 0)
    assert middle(case) == pytest.approx(0.14053921, rel=1e-6)
    upper = lm.run(ROD | case | {"initial": {"u": "4*sin(pi*x)"}}, quiet=True)
    assert upper.summary["probes"]["u"][0] == pytest.approx(4.09146725, rel=1e-5)
    assert "unstable" in upper.warnings[0]["message"]
    with pytest.raises(lm.RunError, match="may also be none"):
        middle(case | {"material": [{"diffusivity": 1, "f": "-4*exp(u)"}]})


def test_the_line_search_holds_newton_back():
    case = {"model": "reaction-diffusion", "material": [{"diffusivity": 1, "f": "atan(u - 1)"}], "initial": {"u": 20}}
    assert middle(case) == pytest.approx(1, rel=1e-8)


@pytest.mark.mpi
def test_a_steady_system_with_a_state():
    material = {"diffusivity": "1 + s", "rate": {"u": "-u*s", "s": "u - s^3 - s"}}
    case = {"model": "reaction-system", "species": ["u"], "states": ["s"], "material": [material]}
    case |= {"exact": {"u": "1 + x^2", "s": "1 + x"}, "boundary": [{"on": "all", "kind": "dirichlet"}]}
    errors = lm.run(ROD | case | {"space": {"degree": 3}}, quiet=True).summary["errors"]
    assert max(errors["u"]["l2"], errors["s"]["l2"]) < 1e-7


@pytest.mark.mpi
@pytest.mark.parametrize("nonlinear", ["picard", "newton", "semi-implicit"])
@pytest.mark.parametrize(
    "material", [{"diffusivity": "1 + t*x", "capacity": "2 + t"}, {"diffusivity": "1 + u^2", "capacity": "2 + u"}]
)
def test_second_order_in_time(material, nonlinear):
    case = {"model": "heat", "mesh": {"grid": [2, 2]}, "material": [material], "exact": {"u": "sin(3*t)*x*y + x^2"}}
    case["boundary"] = [{"on": "all", "kind": "dirichlet"}, {"on": "top", "kind": "robin", "coefficient": "1 + t + u"}]
    case |= {"solver": {"nonlinear": nonlinear}, "space": {"extra_points": 3}}
    steps = [0.04, 0.02]
    errors = [lm.run(case | {"time": {"end": 0.24, "step": s}}).summary["errors"]["u"]["l2"] for s in steps]
    assert fitted_rate(steps, errors) == pytest.approx(2, abs=0.25)


def test_a_diffusivity_that_vanishes_with_u_lets_a_front_advance():
    """The porous medium equation has the travelling wave u = t - x."""
    case = {"model": "heat", "mesh": {"grid": [10, 1], "box": [[0, 1], [0, 0.1]]}, "time": {"end": 0.6, "step": 0.05}}
    case |= {"material": [{"diffusivity": "max(u, 0)"}]} | held("t", 0)
    u = lm.run(case, quiet=True).fields["u"]
    assert u([[0.25, 0.05], [0.45, 0.05], [0.85, 0.05]]) == pytest.approx([0.35, 0.15, 0], abs=0.01)


def test_a_coefficient_that_leaves_its_range_is_named():
    case = {"model": "heat", "material": [{"diffusivity": "0.5 - t"}], "initial": {"u": "cos(pi*x)"}}
    with pytest.raises(lm.InputError, match="diffusivity is negative"):
        middle(case | {"time": {"end": 1, "step": 0.1}})
