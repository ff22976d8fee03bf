"""Species without a time derivative, potentials that float, and fluxes in formulas."""

import numpy as np
import pytest
from support import fitted_rate

import lymph_mpi as lm

SYSTEM = {"model": "reaction-system"}
EXACTLY = {"linear": "direct", "tolerance": 1e-12}


def summary(case, **more):
    return lm.run(SYSTEM | case | more, quiet=True).summary


INNER = np.array([[3, 1], [1, 2]])
FRONT = {
    "mesh": {"voronoi": 12, "box": [[0, 8], [0, 4]]},
    "initial": {"V": "exp(-(x^2 + y^2)/8)"},
    "time": {"end": 1, "step": 0.1, "theta": 0.5},
    "output": {"probes": [[1, 1], [5, 2]]},
}
NAGUMO = {"rate": {"V": "V*(V - 0.1)*(1 - V)"}}


def bidomain(**more):
    material = NAGUMO | {
        "capacity": {"phi": 0},
        "diffusivity": {"V": INNER.tolist(), "phi": (3 * INNER).tolist()},
        "cross_diffusivity": {"V": {"phi": INNER.tolist()}, "phi": {"V": INNER.tolist()}},
    }
    return FRONT | {"species": ["V", "phi"], "material": [material | more]}


@pytest.mark.mpi
@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_with_equal_anisotropies_the_bidomain_model_is_the_monodomain_one(linear):
    both = summary(bidomain(), solver={"linear": linear}, space={"penalty": 10})
    material = NAGUMO | {"diffusivity": (2 / 3 * INNER).tolist()}
    one = summary(FRONT, species=["V"], material=[material], space={"penalty": 10})
    assert both["probes"]["V"] == pytest.approx(one["probes"]["V"], abs=1e-8)
    outer = -(np.array(one["probes"]["V"]) - one["integrals"]["V"] / 32) / 3
    assert both["probes"]["phi"] == pytest.approx(outer, abs=1e-8)
    assert both["integrals"]["phi"] == pytest.approx(0, abs=1e-10)
    assert not both["warnings"]


def test_a_floating_potential_takes_balanced_currents_only():
    summary(bidomain(source={"phi": "pulse(t, 0.23, 0.04)*(exp(-(x - 2)^2) - exp(-(x - 6)^2))"}))
    with pytest.raises(lm.LymphError, match="for 'phi'.*must add up to zero"):
        summary(bidomain(source={"phi": "pulse(t, 0.23, 0.04)*exp(-(x - 2)^2)"}))


def heated_bar(voltage, **more):
    """T gains the square of the current, which is `voltage` at once."""
    material = {"diffusivity": {"V": 1, "T": 1}, "capacity": {"V": 0}, "rate": {"T": "flux_V_x^2 + flux_V_y^2"}}
    return {
        "species": ["V", "T"],
        "mesh": {"voronoi": 5},
        "material": [material | more],
        "boundary": [{"on": ["left", "right"], "kind": "dirichlet", "fields": ["V"], "value": f"x*({voltage})"}],
        "initial": {"V": 7},
        "measure": [{"name": "current", "flux": "V", "on": "right"}],
    }


@pytest.mark.mpi
@pytest.mark.parametrize("time", [{"step": 0.1}, {"tolerance": 1e-3}, {"step": 0.1, "theta": 1}])
def test_they_jump_with_their_data(time):
    found = summary(heated_bar("2 + pulse(t, 0.3, 0.4)"), time={"end": 1} | time)
    assert found["integrals"]["V"] == pytest.approx(1, abs=1e-9)
    assert found["measures"]["current"] == pytest.approx(2, abs=1e-8)
    assert found["integrals"]["T"] == pytest.approx(4 * 0.6 + 9 * 0.4, rel=1e-8 if "theta" not in time else 0.15)


@pytest.mark.parametrize("nonlinear", ["pointwise", "picard", "newton"])
def test_a_flux_in_a_rate_is_of_second_order(nonlinear):
    steps = [0.2, 0.05]
    runs = [
        summary(heated_bar("exp(t)"), time={"end": 1, "step": step}, solver={"nonlinear": nonlinear}) for step in steps
    ]
    assert fitted_rate(steps, [abs(run["integrals"]["T"] - np.expm1(2) / 2) for run in runs]) > 1.8
    assert runs[0]["integrals"]["V"] == pytest.approx(np.e / 2, abs=1e-9)


@pytest.mark.mpi
def test_joule_heating_with_a_conductivity_that_falls():
    """With σ = k/T, the peak has T² = T₀² + U²/4 on any body (Kohlrausch), and T is symmetric."""
    material = {"diffusivity": {"V": "1/T", "T": 1}, "rate": {"T": "T*(flux_V_x^2 + flux_V_y^2)"}}
    case = {
        "species": ["V", "T"],
        "mesh": {"grid": [5, 1]},
        "material": [material],
        "boundary": [{"on": ["left", "right"], "kind": "dirichlet", "value": {"V": "2*x", "T": 1}}],
        "space": {"degree": 4},
        "output": {"probes": [[0.5, 0.5]]},
    }
    assert summary(case)["probes"]["T"] == pytest.approx([2**0.5], rel=1e-5)


@pytest.mark.parametrize("time", [{"step": 0.05}, {"tolerance": 1e-3}])
def test_a_species_at_rest_with_its_own_rate(time):
    """The parabolic-elliptic form of chemotaxis. A mode grows at the rate π² (3/(1 + π²) - 0.1)."""
    material = {
        "diffusivity": {"n": 0.1, "c": 1},
        "capacity": {"c": 0},
        "cross_diffusivity": {"n": {"c": "-3*n"}},
        "rate": {"c": "n - c"},
    }
    case = {
        "species": ["n", "c"],
        "mesh": {"grid": [3, 1]},
        "material": [material],
        "initial": {"n": "1 + 1e-3*cos(pi*x)"},
        "space": {"degree": 3},
        "measure": [{"name": f"mode_{name}", "mean": f"2e3*({name} - 1)*cos(pi*x)"} for name in "nc"],
        "output": {"interval": 0.2},
    }
    mode = np.exp(0.2 * np.pi**2 * (3 / (1 + np.pi**2) - 0.1))
    found = summary(case, time={"end": 0.2} | time)["measures"]
    assert list(found.values()) == pytest.approx([mode, mode / (1 + np.pi**2)], rel=2e-3)


def test_charges_relax_in_a_floating_potential():
    """Nernst and Planck's equations, with Poisson's. A small charge decays at the rate π² + 2."""
    material = {
        "diffusivity": 1,
        "capacity": {"phi": 0},
        "cross_diffusivity": {"p": {"phi": "p"}, "m": {"phi": "-m"}},
        "rate": {"phi": "p - m"},
    }
    case = {
        "species": ["p", "m", "phi"],
        "mesh": {"grid": [3, 1]},
        "material": [material],
        "space": {"degree": 3},
        "time": {"end": 0.03, "step": 0.01},
        "measure": [{"name": "mode", "mean": "2e3*pi^2*phi*cos(pi*x)"}],
    }
    found = summary(case, initial={"p": "1 + 1e-3*cos(pi*x)", "m": 1, "phi": 5})
    assert found["measures"]["mode"] == pytest.approx(np.exp(-0.03 * (np.pi**2 + 2)), rel=2e-3)
    assert found["integrals"]["phi"] == pytest.approx(0, abs=1e-12)
    assert summary(case, initial={"p": 1, "m": 1})["measures"]["mode"] == pytest.approx(0, abs=1e-8)


def test_no_capacity_in_one_material_only():
    case = {
        "species": ["A"],
        "mesh": {"grid": [4, 1]},
        "material": [{"diffusivity": 1}, {"where": "x > 0.5", "capacity": 0}],
        "boundary": [{"on": "right", "kind": "neumann", "value": "1 + pulse(t, 0.1, 0.2)"}],
        "time": {"end": 0.4, "step": 0.05},
        "measure": [{"name": "stored", "integral": "A*(x < 0.5)"}, {"name": "slope", "max": "-flux_A_x*(x > 0.6)"}],
    }
    assert summary(case)["measures"] == pytest.approx({"stored": 0.6, "slope": 1}, abs=1e-2)


def test_a_steady_potential_floats_too():
    case = {
        "species": ["V", "T"],
        "mesh": {"grid": [2, 1]},
        "material": [{"diffusivity": 1, "rate": {"T": "flux_V_x^2 - T"}}],
        "boundary": [{"on": ["left", "right"], "kind": "neumann", "fields": ["V"], "value": "3*nx"}],
    }
    assert summary(case)["integrals"] == pytest.approx({"V": 0, "T": 9}, abs=1e-8)


AQUIFER = {
    "species": ["h", "c"],
    "mesh": {"voronoi": 40, "inclusions": [[[0.4, 0.3], [0.7, 0.3], [0.6, 0.7], [0.3, 0.6]]]},
    "material": [
        {"diffusivity": {"h": 1, "c": 1e-4}, "capacity": {"h": 0}, "velocity": {"c": "flux_h"}},
        {"regions": "inclusion1", "diffusivity": {"h": 1e-4}},
    ],
    "boundary": [
        {"on": "left", "kind": "dirichlet", "value": 1},
        {"on": "right", "kind": "dirichlet", "fields": ["h"]},
        {"on": "right", "kind": "outflow", "fields": ["c"]},
    ],
    "initial": {"c": 1},
    "measure": [{"name": name + side, "flux": name, "on": side} for name in "hc" for side in ("left", "right")]
    + [{"name": "clay", "mean": "c", "regions": "inclusion1"}],
}


@pytest.mark.mpi
@pytest.mark.parametrize("inlet", [{}, {"kind": "neumann"}, {"kind": "robin", "coefficient": 2}])
def test_a_computed_flow_carries_an_even_concentration_past_clay(inlet):
    boundaries = [*AQUIFER["boundary"], AQUIFER["boundary"][0] | {"fields": ["h"]} | inlet]
    found = summary(AQUIFER, time={"end": 2e4, "step": 1e4}, boundary=boundaries)["measures"]
    assert found["hleft"] == pytest.approx(-found["hright"], rel=1e-10)
    assert (found["cleft"], found["cright"]) == pytest.approx((found["hleft"], found["hright"]), rel=1e-8)
    assert found["clay"] == pytest.approx(1, abs=1e-8)


def test_a_flow_that_cannot_change_needs_no_iteration():
    """A source that is zero, but written in t, hides that."""
    changes = {"time": {"end": 0.4, "step": 0.2}, "initial.c": "1 - x", "solver.max_iterations": 1}
    kept = lm.run(SYSTEM | AQUIFER, overrides=changes, quiet=True).summary
    changes |= {"material.0.source.h": "t > 5", "solver.max_iterations": 100}
    iterated = lm.run(SYSTEM | AQUIFER, overrides=changes, quiet=True).summary
    assert kept["measures"] == pytest.approx(iterated["measures"], rel=1e-6)


def test_exact_data_know_the_fluxes():
    material = {
        "diffusivity": {"h": "1 + x", "c": "0.5 + 0.1*flux_h_y^2"},
        "velocity": {"c": ["flux_h_x", "2*flux_h_y"]},
        "rate": {"c": "flux_h_x*c"},
    }
    case = {
        "species": ["h", "c"],
        "mesh": {"voronoi": 5},
        "material": [material],
        "boundary": [{"on": "all", "kind": "dirichlet"}],
        "exact": {"h": "x*y", "c": "1 + x - y^2"},
        "space": {"extra_points": 2},
    }
    assert summary(case)["errors"]["c"]["l2"] < 1e-8


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"material.0.capacity.T": "x > 0.5"}, "capacity.T must be positive, or the number 0"),
        ({"material.0.capacity.T": -1}, "capacity.T must be positive"),
        ({"time.theta": 0}, "needs implicit steps"),
        ({"material.0.diffusivity.V": "1 + flux_V_x^2"}, "follows from it"),
        ({"boundary.0.value": "flux_T_x"}, "cannot use one"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(lm.InputError, match=message):
        lm.run(SYSTEM | heated_bar("1") | {"time": {"end": 1, "step": 1}}, overrides=changes, quiet=True)
