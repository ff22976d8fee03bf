"""The gradient of one species moves another."""

import numpy as np
import pytest
from support import discretisation_of, fitted_rate

import lymph_mpi as lm

SYSTEM = {"model": "reaction-system", "species": ["A", "b"]}


def summary(case, **more):
    return lm.run(SYSTEM | case | more, quiet=True).summary


@pytest.mark.parametrize(("dimension", "degree", "cells"), [(2, 2, [30, 240]), (3, 1, [25, 200])])
def test_order_with_mixed_conditions(dimension, degree, cells):
    tensor = (np.eye(dimension) + 0.3).tolist()
    material = {
        "diffusivity": {"A": 3, "b": 1},
        "cross_diffusivity": {"A": {"b": tensor}, "b": {"A": -0.5}},
        "source": {"A": "15*sin(2*x + y) - 2*exp(x - y)", "b": "-2*exp(x - y) - 2.5*sin(2*x + y)"},
    }
    case = {
        "material": [material],
        "boundary": [
            {"on": "all", "kind": "dirichlet"},
            {"on": "top", "kind": "neumann", "fields": ["A"]},
            {"on": "left", "kind": "robin", "coefficient": 2, "fields": ["b"]},
        ],
        "exact": {"A": "sin(2*x + y)", "b": "exp(x - y)"},
        "space": {"degree": degree},
    }
    errors = [summary(case, mesh={"voronoi": n, "box": [[0, 1]] * dimension})["errors"] for n in cells]
    for name in SYSTEM["species"]:
        assert fitted_rate(np.array(cells) ** (-1 / dimension), [e[name]["l2"] for e in errors]) > degree + 0.8
        assert errors[-1][name]["l2"] < 1e-2


MATRICES = np.array([[[1, 0.9], [0.9, 1]], [[400, -1], [-1, 0.01]]])


def layers(penalty):
    materials = [
        {
            "regions": k + 1,
            "diffusivity": {"A": m[0][0], "b": m[1][1]},
            "cross_diffusivity": {"A": {"b": m[0][1]}, "b": {"A": m[1][0]}},
        }
        for k, m in enumerate(MATRICES.tolist())
    ]
    return SYSTEM | {
        "mesh": {"voronoi": 12, "layers": [0.4]},
        "material": materials,
        "boundary": [
            {"on": "bottom", "kind": "dirichlet"},
            {"on": "top", "kind": "dirichlet", "value": {"A": 1, "b": 2}},
        ],
        "space": {"penalty": penalty},
    }


@pytest.mark.mpi
@pytest.mark.parametrize("penalty", ["auto", 10])
def test_layers_act_as_resistances_in_series(penalty):
    flux = np.linalg.solve(0.4 * np.linalg.inv(MATRICES[0]) + 0.6 * np.linalg.inv(MATRICES[1]), [1, 2])
    measures = [{"name": f"in_{name}", "flux": name, "on": "top"} for name in SYSTEM["species"]]
    measures += [{"name": f"mean_{name}", "mean": f"-flux_{name}_y"} for name in SYSTEM["species"]]
    found = summary(layers(penalty), measure=measures)["measures"]
    assert list(found.values()) == pytest.approx([*flux, *flux], rel=1e-8)


def test_a_symmetric_definite_matrix_of_diffusivities_gives_such_a_stiffness():
    [matrix] = discretisation_of(layers("auto")).matrices("stiffness")
    assert matrix.is_symmetric()
    assert np.linalg.eigvalsh(matrix.to_scipy().toarray()).min() > 0


@pytest.mark.mpi
def test_chemotaxis_conserves_and_grows_at_the_linear_rate():
    case = {
        "mesh": {"grid": [5, 1]},
        "material": [
            {"diffusivity": {"A": 0.1, "b": 1}, "cross_diffusivity": {"A": {"b": "-3*A"}}, "rate": {"b": "A - b"}}
        ],
        "initial": {"A": "1 + 1e-4*cos(pi*x)", "b": 1},
        "space": {"degree": 3},
        "time": {"end": 0.3, "step": 0.02},
        "measure": [{"name": "mode", "mean": "2e4*(A - 1)*cos(pi*x)"}],
    }
    rates, modes = np.linalg.eig(np.array([[-0.1 * np.pi**2, 3 * np.pi**2], [1, -1 - np.pi**2]]))
    found = summary(case)
    assert found["measures"]["mode"] == pytest.approx((modes * np.exp(0.3 * rates) @ np.linalg.inv(modes))[0, 0], 3e-3)
    assert found["integrals"]["A"] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (2, "table of tables"),
        ({"A": 2}, "table of tables"),
        ({"A": {"A": 2}}, "own diffusivity"),
        ({"A": {"c": 2}}, "cross_diffusivity.A.c' is unknown"),
        ({"A": {"b": 2}, "b": {"A": 1}}, "diffuse backwards"),
    ],
)
def test_refusals(given, message):
    material = {"diffusivity": 1, "cross_diffusivity": given}
    with pytest.raises(lm.InputError, match=message):
        summary({"mesh": {"grid": [1, 1]}, "material": [material], "time": {"end": 1, "step": 1}})


def test_a_species_that_is_pushed_where_there_is_none_may_go_negative():
    material = {"diffusivity": 1, "cross_diffusivity": {"A": {"b": 0.5}}}
    case = {"mesh": {"grid": [4, 1]}, "material": [material], "initial": {"A": 1e-3, "b": "2 + cos(pi*x)"}}
    found = summary(case, time={"end": 0.1, "step": 0.02}, output={"probes": [[0, 0.5]]})
    assert found["probes"]["A"][0] < -0.1
    assert not found["warnings"]
