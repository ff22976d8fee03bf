"""Advection converges, conserves and balances, also where the velocity jumps."""

import numpy as np
import pytest
from support import fitted_rate

import lymph_mpi as lm

EXACTLY = {"linear": "direct", "tolerance": 1e-13}


def summary(case, **more):
    return lm.run(case | more, quiet=True).summary


@pytest.mark.parametrize(("diffusivity", "gain"), [(1, 1), (0, 0.5)])
@pytest.mark.parametrize(("dimension", "degree", "cells"), [(2, 1, [60, 500]), (2, 3, [30, 240]), (3, 1, [25, 200])])
def test_order_on_voronoi_cells(dimension, degree, cells, diffusivity, gain):
    """The source is typed out, as one that is derived from the kernels could not show a wrong kernel."""
    u, slope = "sin(2*x + y)", "cos(2*x + y)"
    source = f"(2*(1 + x) + 1)*{slope} + (2 + 5*{diffusivity})*{u}"
    material = {"diffusivity": diffusivity, "reaction": 1, "velocity": ["1 + x", 1, 0.5][:dimension], "source": source}
    case = {
        "model": "poisson",
        "material": [material],
        "boundary": [{"on": "all", "kind": "dirichlet"}, {"on": "right", "kind": "outflow"}],
        "exact": {"u": u},
        "space": {"degree": degree},
    }
    errors = [summary(case, mesh={"voronoi": n, "box": [[0, 1]] * dimension})["errors"]["u"] for n in cells]
    sizes = np.array(cells) ** (-1 / dimension)
    assert fitted_rate(sizes, [error["l2"] for error in errors]) > degree + gain - 0.15 * (gain == 1)
    assert fitted_rate(sizes, [error["dg"] for error in errors]) > degree + (1 - gain) - 0.15
    assert errors[-1]["l2"] < 1e-2


@pytest.mark.mpi
@pytest.mark.parametrize("model", ["heat", "fisher-kolmogorov"])
def test_exact_data_for_every_condition_and_a_velocity_in_time(model):
    boundaries = [
        {"on": "left", "kind": "dirichlet"},
        {"on": "right", "kind": "outflow"},
        {"on": "bottom", "kind": "neumann"},
        {"on": "top", "kind": "robin", "coefficient": 3},
    ]
    case = {
        "model": model,
        "mesh": {"voronoi": 8},
        "material": [{"diffusivity": 0.3, "velocity": ["1 + t*y", "x - t"]}],
        "boundary": boundaries,
        "exact": {"u": "(1 + x*y)*cos(t)"},
        "space": {"extra_points": 2},
    }
    steps = [0.1, 0.025]
    errors = [summary(case, time={"end": 0.4, "step": step})["errors"]["u"]["l2"] for step in steps]
    assert fitted_rate(steps, errors) > 1.85
    assert errors[-1] < 1e-4


@pytest.mark.mpi
@pytest.mark.parametrize("periodic", [[], ["x", "y"]])
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_nothing_is_lost_from_a_closed_box(periodic, solver):
    case = {
        "model": "heat",
        "mesh": {"voronoi": 20, "periodic": periodic},
        "material": [{"diffusivity": 0.05, "velocity": ["cos(3*y + t)", "where(x < 0.5, 1, -x)"]}],
        "initial": {"u": "1 + x*y"},
        "time": {"end": 0.5, "step": 0.1},
    }
    assert summary(case, solver={"linear": solver})["integrals"]["u"] == pytest.approx(1.25, abs=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("dimension", [2, 3])
def test_measured_fluxes_balance(dimension):
    measures = [{"name": side, "flux": "u", "on": side} for side in ("left", "right", "bottom", "top")]
    measures += [
        {"name": "gain", "integral": "1 - 2*u"},
        {"name": "into", "flux": "u", "regions": "layer2"},
        {"name": "gain2", "integral": "1 - 2*u", "regions": "layer2"},
        {"name": "carried", "integral": "(1 + y)*u", "on": "right"},
    ]
    flow = {"diffusivity": 0.02, "reaction": 2, "source": 1, "velocity": ["1 + y", "x - 0.5", 0.3][:dimension]}
    case = {
        "model": "poisson",
        "mesh": {"voronoi": 14, "box": [[0, 1]] * dimension, "layers": [0.4]},
        "material": [flow, {"regions": "layer2", "diffusivity": 1}],
        "boundary": [
            {"on": "left", "kind": "dirichlet", "value": "sin(5*y)"},
            {"on": "right", "kind": "outflow"},
            {"on": "top", "kind": "neumann", "value": 3},
        ],
    }
    found = summary(case, measure=measures, solver=EXACTLY)["measures"]
    assert (found["top"], found["bottom"], found["right"]) == pytest.approx((3, 0, -found["carried"]), abs=1e-11)
    assert found["left"] + found["right"] + found["top"] == pytest.approx(-found["gain"], abs=1e-11)
    assert found["into"] == pytest.approx(-found["gain2"], abs=1e-11)


def two_speeds(left, right, degree):
    return {
        "model": "poisson",
        "mesh": {"grid": [8, 1], "box": [[-1, 1], [0, 1]]},
        "material": [
            {"diffusivity": left, "velocity": [1, 0]},
            {"where": "x > 0", "diffusivity": right, "velocity": [2, 0]},
        ],
        "boundary": [{"on": "left", "kind": "neumann", "value": 1}, {"on": "right", "kind": "outflow"}],
        "space": {"degree": degree},
        "output": {"probes": [[-0.2, 0.5], [0.2, 0.5]]},
    }


@pytest.mark.parametrize(("left", "right"), [(0.5, 5), (0.5, 0.05)])
def test_with_diffusion_the_field_is_continuous_where_the_velocity_jumps(left, right):
    exact = [1 - 0.5 * np.exp(-0.2 / left), 0.5]
    assert summary(two_speeds(left, right, 6))["probes"]["u"] == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("diffusivity", [0, 1e-9])
def test_without_diffusion_the_flux_is(diffusivity):
    assert summary(two_speeds(diffusivity, diffusivity, 2))["probes"]["u"] == pytest.approx([1, 0.5], abs=1e-5)


def test_a_periodic_stirred_cell_has_a_solution_of_mean_zero():
    case = {
        "model": "poisson",
        "mesh": {"grid": [4, 4], "periodic": ["x", "y"]},
        "material": [{"diffusivity": 0.1, "velocity": [1, 0.5]}],
        "exact": {"u": "sin(2*pi*(x + y))"},
        "space": {"degree": 6},
    }
    assert summary(case)["errors"]["u"]["l2"] < 1e-4


def test_a_velocity_from_an_array_and_by_species():
    grid = lm.grid_mesh([8, 1])
    mesh = lm.build_mesh(grid.points, grid.vertices.reshape(-1, 4), cell_arrays={"wind": [[2, 0]] * 8})
    case = {
        "model": "reaction-system",
        "species": ["A", "B"],
        "mesh": mesh,
        "material": [{"diffusivity": 1, "velocity": {"B": "wind"}}],
        "boundary": [{"on": ["left", "right"], "kind": "dirichlet", "value": "x"}],
        "space": {"degree": 5},
        "output": {"probes": [[0.4, 0.5]]},
    }
    probes = summary(case)["probes"]
    assert (probes["A"][0], probes["B"][0]) == pytest.approx((0.4, np.expm1(0.8) / np.expm1(2)), abs=1e-8)


class Draining(lm.Diffusion):
    """Its own keys and conditions have the names of built-in ones."""

    parameters = {"velocity": lm.Parameter(), **lm.Diffusion.parameters}
    conditions = {**lm.Diffusion.conditions, "outflow": lm.Condition({"u": (0,)})}

    def stiffness(self, u, v, cell):
        return super().stiffness(u, v, cell) + cell.velocity * u.value * v.value


class Decaying(lm.Diffusion):
    def stiffness(self, u, v, cell):
        return super().stiffness(u, v, cell) + 2 * u.value * v.value


def test_a_models_own_velocity_keeps_its_meaning_and_others_gain_one():
    case = {"mesh": {"grid": [4, 1]}, "boundary": [{"on": "right", "kind": "outflow"}], "space": {"degree": 5}}
    own = summary(case, model=Draining, material=[{"diffusivity": 1, "velocity": 4, "source": 1}])
    assert own["integrals"]["u"] == pytest.approx(0.25, abs=1e-10)
    gained = summary(case, model=Decaying, material=[{"diffusivity": 0, "velocity": [1, 0], "source": 2}])
    assert gained["integrals"]["u"] == pytest.approx(1 + np.expm1(-2) / 2, abs=1e-9)


@pytest.mark.parametrize(
    ("material", "message"),
    [
        ({"velocty": [1, 0]}, "Did you mean 'velocity'"),
        ({"velocity": 1}, "a list of 2"),
        ({"cross_diffusivity": {"u": {"u": 1}}}, "is unknown"),
    ],
)
def test_refusals(material, message):
    with pytest.raises(lm.InputError, match=message):
        summary({"model": "poisson", "mesh": {"grid": [1, 1]}, "material": [{"diffusivity": 1} | material]})


@pytest.mark.mpi
@pytest.mark.parametrize("diffusivity", [0, 1e-8])
def test_the_estimate_bounds_the_error_of_a_carried_layer(diffusivity):
    case = {
        "model": "poisson",
        "mesh": {"voronoi": 30},
        "material": [{"diffusivity": diffusivity, "velocity": [1, 0.5]}],
        "boundary": [{"on": "all", "kind": "dirichlet"}],
        "exact": {"u": "tanh(8*(y - 0.5*x - 0.2))"},
    }
    found = summary(case, adapt={"max_degree": 7, "tolerance": 3e-3})
    assert found["estimate"] / 6 < found["errors"]["u"]["dg"] < found["estimate"] < 3e-3
    assert len(found["degrees"]) > 2


def test_steps_by_tolerance_carry_a_wave_round():
    case = {
        "model": "heat",
        "mesh": {"grid": [4, 1], "periodic": ["x"]},
        "material": [{"diffusivity": 0, "velocity": [1, 0], "source": 0}],
        "exact": {"u": "sin(2*pi*(x - t))"},
        "space": {"degree": 5},
    }
    assert summary(case, time={"end": 1, "tolerance": 1e-3})["errors"]["u"]["l2"] < 2 * 1e-3
