"""Reaction-diffusion systems against exact solutions, conservation and stiff integrators."""

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import fitted_rate

import lymph_mpi as lm
from lymph_mpi.reactions.kinetics import Kinetics

COUPLED = {
    "model": "reaction-system",
    "species": ["a", "B"],
    "states": ["s", "g"],
    "material": [
        {
            "diffusivity": {"a": 1, "B": "0.5 + x"},
            "capacity": {"B": "2 + y", "g": 3},
            "rate": {"a": "-a*B^2 + s", "B": "a*B^2 - B*g", "s": "a - s^3 + g", "g": "B*(1 - g) - s*g"},
        }
    ],
    "boundary": [
        {"on": "all", "kind": "dirichlet"},
        {"on": "top", "kind": "neumann", "fields": ["a"]},
        {"on": ["top", "left"], "kind": "robin", "coefficient": 2, "fields": ["B"]},
    ],
}


def errors_of(case):
    result = lm.run(case, quiet=True)
    assert result.warnings == []
    return [norms["l2"] for norms in result.summary["errors"].values()]


@pytest.mark.mpi
@pytest.mark.parametrize("nonlinear", ["pointwise", "picard", "newton", "semi-implicit"])
def test_second_order_in_time(nonlinear):
    exact = {"a": "1 + sin(2*t)*x*y", "B": "x^2 + cos(3*t)*y", "s": "exp(-t) + x", "g": "2 + sin(t)*y"}
    case = COUPLED | {"mesh": {"grid": [2, 2]}, "exact": exact, "solver": {"nonlinear": nonlinear}}
    # Point by point, the error of a changes its sign near a step of 0.02.
    steps = [0.005, 0.0025] if nonlinear == "pointwise" else [0.02, 0.01]
    errors = [errors_of(case | {"time": {"end": 0.3, "step": step}, "space": {"extra_points": 2}}) for step in steps]
    assert fitted_rate(steps, errors) == pytest.approx(2, abs=0.25)
    assert max(errors[1]) < 1e-4


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_order_in_space(degree):
    exact = {"a": "1 + t*sin(3*x)*cos(2*y)", "B": "cos(2*x + y)*(1 + t)", "s": "sin(2*x*y) + t", "g": "2 + cos(3*y)"}
    case = COUPLED | {"exact": exact, "time": {"end": 0.01, "step": 0.001}, "space": {"degree": degree}}
    errors = [errors_of(case | {"mesh": {"grid": [count, count], "cell": "triangle"}}) for count in (4, 8)]
    assert fitted_rate([2, 1], errors) == pytest.approx(degree + 1, abs=0.3)


def test_in_three_dimensions():
    exact = {"a": "1 + t*x*z", "B": "x^2 + t*y", "s": "t + z", "g": "2 + y*z"}
    case = COUPLED | {"mesh": {"voronoi": 8, "box": [[0, 1]] * 3}, "exact": exact, "time": {"end": 0.05, "step": 0.01}}
    assert max(errors_of(case)) < 2e-5


@pytest.mark.mpi
@pytest.mark.parametrize("speed", [1, 1e5])
@pytest.mark.parametrize("states", [["c"], ["b", "c"]])
def test_a_conserved_sum_is_conserved(speed, states):
    case = {
        "model": "reaction-system",
        "species": [name for name in "ab" if name not in states],
        "states": states,
        "constants": {"binding": f"{speed}*(5*a*b - c)"},
        "mesh": {"voronoi": 8},
        "material": [{"diffusivity": 0.1, "rate": {"a": "-binding", "b": "-binding", "c": "binding"}}],
        "initial": {"a": "2 + x", "b": "1 + y^2"},
        "time": {"end": 0.2, "step": 0.02},
        "solver": {"linear": "direct"},
    }
    total = lm.run(case, quiet=True).summary["integrals"]
    assert total["c"] > 0.9
    assert (total["a"] + total["c"], total["b"] + total["c"]) == pytest.approx((2.5, 4 / 3), rel=1e-10)


def uniform(rates, initial, end, step, **more):
    names = list(rates)
    case = {"model": "reaction-system", "species": names[:1], "states": names[1:], "mesh": {"grid": [1, 1]}}
    case |= {"material": [{"diffusivity": 1, "rate": rates}], "initial": initial, "space": {"degree": 1}}
    return list(lm.run(case | {"time": {"end": end, "step": step}} | more, quiet=True).summary["integrals"].values())


def test_robertsons_stiff_kinetics():
    rates = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    assert uniform(rates, {"a": 1}, 40, 1) == pytest.approx([0.7158271, 9.185535e-6, 0.2841637], rel=5e-3)


def test_a_species_that_turns_stiff_within_the_first_step():
    expected = np.exp(-1e3 * 0.1**2 / 2)
    assert uniform({"a": "-1e3*a*s", "s": "1"}, {"a": 1}, 0.1, 0.1) == pytest.approx([expected, 0.1], abs=1e-3)


def test_hodgkin_and_huxley_from_a_removable_singularity():
    """At -40 mV the opening rate of m is 0/0. The step is up to four times the time that m takes."""
    gates = {
        "m": ("0.1*(V + 40)/(1 - exp(-(V + 40)/10))", "4*exp(-(V + 65)/18)", 100),
        "h": ("0.07*exp(-(V + 65)/20)", "1/(1 + exp(-(V + 35)/10))", 1),
        "n": ("0.01*(V + 55)/(1 - exp(-(V + 55)/10))", "0.125*exp(-(V + 65)/80)", 1),
    }
    rates = {"V": "-120*m**3*h*(V - 50) - 36*n**4*(V + 77) - 0.3*(V + 54.4)"}
    rates |= {name: f"{fast}*({opens}*(1 - {name}) - {closes}*{name})" for name, (opens, closes, fast) in gates.items()}
    start = {"V": -40, "m": 0.5, "h": 0.6, "n": 0.32}

    def slopes(_, values):
        return [eval(text, {"exp": np.exp}, dict(zip(rates, values, strict=True))) for text in rates.values()]

    exact = solve_ivp(slopes, (0, 2), np.add(list(start.values()), 1e-7), "Radau", rtol=1e-9, atol=1e-9).y[:, -1]
    assert uniform(rates, start, 2, 0.005) == pytest.approx(exact, rel=0.02)


def test_fields_of_very_different_size_converge_alike():
    rates, start = {"a": "-a", "b": "-1e9*b^2*5"}, {"a": 1e9, "b": 1e-9}
    case = {"species": ["a", "b"], "states": [], "solver": {"nonlinear": "picard"}}
    assert uniform(rates, start, 1, 0.01, **case) == pytest.approx([1e9 / np.e, 1e-9 / 6], rel=1e-3, abs=0)


CABLE = {
    "model": "reaction-system",
    "species": ["u"],
    "states": ["h"],
    "constants": {"open": "heaviside(0.13 - u)"},
    "mesh": {"grid": [12, 1], "box": [[0, 6], [0, 0.5]]},
    "material": [
        {
            "diffusivity": 0.1,
            "source": {"u": "where(x < 1 and t < 2, 0.5, 0)"},
            "rate": {"u": "h*u^2*(1 - u)/0.3 - u/6", "h": "open*(1 - h)/120 - (1 - open)*h/150"},
        }
    ],
    "initial": {"h": 1},
    "space": {"degree": 3},
    "time": {"end": 10, "step": 0.1},
    "output": {"formats": [], "probes": [[1.7, 0.2], [2.6, 0.2]], "arrival": {"u": 0.5}},
}


@pytest.mark.mpi
def test_a_stiff_gate_stays_within_its_bounds(folder):
    case = CABLE | {"initial": {"h": "where(x < 4.2, 1, 0)", "u": "exp(-x^2)"}, "time": {"end": 1, "step": 0.1}}
    lm.run(case, folder, overrides={"material.0.rate.h": "1e4*(open - h)*(x < 3)"}, quiet=True)
    with h5py.File(lm.Snapshot(folder).path) as file:
        values = file["fields/h.points/values"][:]
    assert -1e-15 < values.min() < 1e-6
    assert 1 - 1e-6 < values.max() < 1 + 1e-15


@pytest.mark.mpi
def test_a_resumed_run_equals_an_unbroken_one(folder):
    whole = lm.run(CABLE, quiet=True).summary["probes"]
    lm.run(CABLE, folder, overrides={"time.end": 4.5}, quiet=True)
    resumed = lm.run(CABLE, folder, resume=True, quiet=True).summary["probes"]
    assert whole["arrival_u"][0] < 4.5 < whole["arrival_u"][1]
    assert resumed == {name: pytest.approx(values, rel=1e-7) for name, values in whole.items()}


def test_fitzhugh_nagumo_as_a_system_converges_to_the_built_in_model():
    common = {"mesh": {"grid": [10, 1], "box": [[0, 1], [0, 0.1]]}, "initial": {"u": "exp(-10*x^2)", "w": "0.1*x"}}
    common |= {"space": {"penalty": "auto"}}
    own = {"diffusivity": 1e-3, "k": 1, "a": 0.1, "epsilon": 0.05, "beta": 0.5, "gamma": 1}
    typed = {"diffusivity": 1e-3, "rate": {"u": "-u*(u - 0.1)*(u - 1) - w", "w": "0.05*(0.5*u - w)"}}
    system = {"model": "reaction-system", "species": ["u"], "states": ["w"], "material": [typed]}
    steps, gaps = [0.2, 0.1, 0.05], []
    for step in steps:
        time = common | {"time": {"end": 4, "step": step}}
        a, b = (lm.run(time | case, quiet=True) for case in (system, {"model": "fitzhugh-nagumo", "material": [own]}))
        gaps.append([np.abs(a.fields[name].coefficients - b.fields[name].coefficients).max() for name in "uw"])
    assert min(fitted_rate(steps, gaps)) > 1.8  # more where the two schemes have nearly the same leading error


class Predators(lm.Model):
    fields = {"H": 0, "L": 0}
    sources = {}

    def rates(self, values, cell):
        return {"H": values["H"] * (1 - values["L"]), "L": values["L"] * (values["H"] - 1)}


class TwoReactions(lm.Model):
    fields = {"H": 0, "L": 0}
    sources = {}

    def reaction(self, u, cell):
        return {"H": u[0] * (u[1] - 1), "L": u[1] * (1 - u[0])}


@pytest.mark.parametrize("model", [Predators, TwoReactions])
def test_a_users_model_of_two_reacting_fields(model):
    case = {"model": model, "mesh": {"grid": [1, 1]}, "material": [{}], "initial": {"H": 2, "L": 1}}
    found = lm.run(case | {"time": {"end": 2, "step": 0.01}}, quiet=True).summary["integrals"]
    exact = solve_ivp(lambda _, y: [y[0] * (1 - y[1]), y[1] * (y[0] - 1)], (0, 2), [2, 1], rtol=1e-10).y[:, -1]
    assert [found["H"], found["L"]] == pytest.approx(exact, rel=3e-4)


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"species": []}, "species"),
        ({"states": ["u"]}, "twice"),
        ({"states": ["h", "open"]}, "Rename"),
        ({"states": ["h", "t"]}, "Rename"),
        ({"material.0.diffusivity": {"h": 1}}, "diffusivity.h"),
        ({"material.0.rates": "1"}, "Did you mean 'rate'"),
        ({"boundary": [{"on": "left", "kind": "dirichlet", "fields": ["h"]}]}, "fields.h"),
        ({"boundary": [{"on": "left", "kind": "dirichlet", "value": "u"}]}, "fixes the solution"),
        ({"initial.h": "open"}, "open"),
    ],
)
def test_bad_input_is_named(change, word):
    with pytest.raises(lm.InputError, match=word):
        lm.run(CABLE, overrides=change)


@pytest.mark.parametrize(("step", "takes_substeps"), [(0.44, False), (0.55, True)])
def test_a_species_with_a_gate_is_explicit_as_long_as_that_is_stable(step, takes_substeps, monkeypatch):
    calls, substeps = [], Kinetics._substeps
    monkeypatch.setattr(Kinetics, "_substeps", lambda *given: calls.append(1) or substeps(*given))
    ends = uniform({"a": "g*(1 - a)", "g": "1 - g"}, {"a": 2, "g": 1}, 60 * step, step)
    assert ends == pytest.approx([1, 1], abs=1e-3)
    assert bool(calls) == takes_substeps
