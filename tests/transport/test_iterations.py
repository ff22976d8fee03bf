"""Multigrid with a flow."""

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.solvers.iterative.downwind import Flow, downwind_order
from lymph_mpi.solvers.petsc import multigrid, sweeps

VORTEX = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]
CASE = {
    "model": "poisson",
    "mesh": {"grid": [10, 10], "cell": "triangle"},
    "material": [{"diffusivity": 1e-4, "velocity": ["-0.5 - y", "0.5*sin(6*x)"], "source": 1}],
    "boundary": [{"on": "all", "kind": "dirichlet"}],
    "output": {"probes": [[0.31, 0.42]]},
}


def iterations(overrides):
    found, expected = (
        lm.run(CASE, overrides=overrides | {"solver.linear": kind}, quiet=True).summary
        for kind in ("iterative", "direct")
    )
    assert found["linear_solver"] == "multigrid"
    assert found["probes"]["u"] == pytest.approx(expected["probes"]["u"], rel=1e-7)
    return found["linear_iterations"]


def test_each_cell_comes_after_those_upstream():
    random = np.random.default_rng(0)
    height = random.permutation(200)
    pairs = random.integers(0, 200, (600, 2))
    first, second = pairs[height[pairs[:, 0]] > height[pairs[:, 1]]].T
    place = np.argsort(downwind_order(Flow(first, second, random.random(len(first))), 200))
    assert (place[first] < place[second]).all()


def test_a_ring_is_cut_once():
    ring = np.random.default_rng(0).permutation(30)
    place = np.argsort(downwind_order(Flow(ring, np.roll(ring, -1), np.ones(30)), 30))
    assert (place[ring] > place[np.roll(ring, -1)]).sum() == 1


@pytest.mark.mpi
@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"space.degree": "1 + 3*x"},
        # A cell's block then has no definite symmetric part.
        {"space.degree": 3, "material.0.diffusivity": 0, "material.0.velocity": ["-0.2 - x^2", "-0.1 - y"]},
        {"model": "reaction-system", "species": ["u", "v"], "material.0.cross_diffusivity": {"u": {"v": 1e-5}}},
    ],
    ids=["shear", "mixed degrees", "no diffusion", "system"],
)
def test_sweeps_along_the_flow_take_few_iterations(overrides, comm):
    assert iterations(overrides) <= 2 + 3 * comm.size


def test_they_do_without_hypre(monkeypatch):
    monkeypatch.setattr(multigrid, "has", lambda package: False)
    assert iterations({}) <= 6


@pytest.mark.mpi
def test_factors_of_degree_one_rescue_a_slow_vortex(monkeypatch):
    vortex = {"mesh.grid": [50, 50], "material.0.velocity": VORTEX, "material.0.diffusivity": 1e-5, "space.degree": 1}
    rescued = iterations(vortex)
    monkeypatch.setattr(sweeps, "_SLOW_RATE", 0)
    assert rescued < 25 < 50 < iterations(vortex)


@pytest.mark.mpi
def test_coupled_species_are_each_conserved_by_a_loose_iteration():
    case = {
        "model": "reaction-system",
        "species": ["a", "b"],
        "mesh": {"voronoi": 30},
        "material": [{"diffusivity": 1, "cross_diffusivity": {"a": {"b": 0.5}, "b": {"a": 0.5}}}],
        "initial": {"a": "1 + x^2*y", "b": "3*y^2"},
        "time": {"end": 0.2, "step": 0.1},
        "solver": {"linear": "iterative", "rtol": 1e-5},
    }
    assert lm.run(case, quiet=True).summary["integrals"] == pytest.approx({"a": 7 / 6, "b": 1}, abs=1e-12)


@pytest.mark.mpi
def test_only_the_potential_of_a_bidomain_step_gets_multigrid(monkeypatch):
    fields, start = [], multigrid.Multigrid.__init__
    monkeypatch.setattr(
        multigrid.Multigrid,
        "__init__",
        lambda self, m, task: start(self, fields.append(list(m.space.ranks)) or m, task),
    )
    inner, both = np.diag([3, 0.4, 0.4]).tolist(), np.diag([12, 4, 4]).tolist()
    material = {
        "capacity": {"phi": 0},
        "diffusivity": {"V": inner, "phi": both},
        "cross_diffusivity": {"V": {"phi": inner}, "phi": {"V": inner}},
    }
    case = {
        "model": "reaction-system",
        "species": ["V", "phi"],
        "mesh": {"grid": [4, 4, 4], "box": [[0, 4]] * 3},
        "material": [material],
        "initial": {"V": "100*exp(-x^2 - y^2 - z^2) - 85"},
        "time": {"end": 0.03, "step": 0.01},
        "output": {"probes": [[1.2, 0.3, 0.4]]},
    }
    found, expected = (
        lm.run(case | {"solver": {"linear": kind}}, quiet=True).summary for kind in ("iterative", "direct")
    )
    assert fields and all(own == ["phi"] for own in fields)
    assert found["linear_iterations"] <= 30
    assert found["probes"]["phi"] == pytest.approx(expected["probes"]["phi"], rel=1e-6)
