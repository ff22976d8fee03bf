"""Machine code and NumPy take the same steps, and operators that are cut from the top degree are those of the lower."""

from dataclasses import replace

import numpy as np
import pytest
from support import discretisation_of

import lymph_mpi as lm
from lymph_mpi.assembly.batcher import Batcher
from lymph_mpi.stepping.transfers import Migration

pytestmark = pytest.mark.mpi

MESHES = {
    "polygons": {"voronoi": 9},
    "agglomerates": {"grid": [6, 6], "cell": "triangle", "agglomerate": 7},
    "polyhedra": {"voronoi": 5, "box": [[0, 1]] * 3},
    "fewer cells than ranks": {"grid": [2, 1]},
}
RATES = {"u": "h*u^2*(1 - u)/0.3 - u*v", "v": "u - v", "h": "where(u < 0.5, 9*(1 - h), -h)", "c": "u*x - 900*c^2"}
SYSTEM = {
    "model": "reaction-system",
    "species": ["u", "v"],
    "states": ["h", "c"],
    "material": [
        {"diffusivity": 0.05, "rate": RATES, "source": {"c": "t*y"}},
        {"where": "x > 0.6", "diffusivity": 0.01, "rate": RATES | {"v": "exp(-u) - v"}},
    ],
    "initial": {"u": "exp(-4*x^2)", "h": 1},
    "space": {"degree": "1 + (x < 0.5)"},
    "time": {"end": 0.15, "step": 0.05},
}


def assert_alike(case):
    results = {kind: lm.run(case, overrides={"solver.kernels": kind}, quiet=True) for kind in ("compiled", "numpy")}
    assert [result.summary["kernels"] for result in results.values()] == list(results)
    for name, field in results["numpy"].fields.items():
        np.testing.assert_allclose(results["compiled"].fields[name].coefficients, field.coefficients, 0, 1e-8)


@pytest.mark.parametrize("mesh", MESHES)
def test_rates_point_by_point(mesh):
    assert_alike(SYSTEM | {"mesh": MESHES[mesh], "solver": {"linear": "iterative"}})


def test_picards_iteration():
    case = {"model": "fisher-kolmogorov", "material": [{"diffusivity": 0.01, "growth": "2 + y"}]}
    assert_alike(case | {"mesh": MESHES["polygons"], "initial": {"u": "x^2"}, "time": SYSTEM["time"]})


@pytest.mark.parametrize("mesh", ["polygons", "polyhedra"])
def test_lower_degrees_need_no_assembly_of_their_own(mesh):
    case = {"model": "heat", "mesh": MESHES[mesh], "material": [{"diffusivity": "1 + x", "reaction": 2}]}
    case |= {"time": {"end": 1, "step": 0.1}, "space": {"penalty": 10, "degree": 3}}
    top = discretisation_of(case | {"adapt": {"max_degree": 3}})
    cut = top.with_degrees(1 + top.mesh.numbers[: top.mesh.owned] % 3)
    assert cut.top is not None
    matrices = cut.matrices("stiffness")[0], cut.assembler.matrix(cut.forms["stiffness"])
    found, wanted = (matrix.to_scipy(whole=True) for matrix in matrices)
    assert abs(found - wanted).max() < 1e-11 * abs(wanted).max()
    assert cut.comm.min(cut.assembler.penalty.shares.min(initial=1)) < 0.5


@pytest.mark.parametrize(
    "mesh", [{"voronoi": 30}, {"grid": [6, 2], "periodic": ["x", "y"]}, {"voronoi": 9, "box": [[0, 1]] * 3}]
)
@pytest.mark.parametrize("kernels", ["compiled", "numpy"])
def test_only_cells_that_move_to_another_rank_are_assembled_again(comm, monkeypatch, mesh, kernels):
    case = {"model": "heat", "mesh": mesh, "material": [{"diffusivity": "1 + x", "reaction": 2}]}
    case |= {"time": {"end": 1, "step": 0.1}, "space": {"degree": 3}, "solver": {"kernels": kernels}}
    top = discretisation_of(case | {"adapt": {"max_degree": 3}})
    cut = top.with_degrees(1 + top.mesh.numbers[: top.mesh.owned] % 3)
    wanted = [matrix.to_scipy(whole=True) for matrix in cut.matrices("stiffness", "mass")]
    visited, whole_cells = [], Batcher.whole_cells
    monkeypatch.setattr(Batcher, "whole_cells", lambda self, cells: visited.extend(cells) or whole_cells(self, cells))
    random, count = np.random.default_rng(0), top.mesh.catalogue.cell_count
    for _ in range(5):
        old, cuts = cut.mesh, np.r_[0, np.sort(random.integers(0, count, comm.size - 1)), count]
        cut = Migration(cut, *old.moved(cuts)).new
        visited.clear()
        for found, before in zip(cut.matrices("stiffness", "mass"), wanted, strict=True):
            assert abs(found.to_scipy(whole=True) - before).max() < 1e-11 * abs(before).max()
        assert set(cut.mesh.rows[visited]) == set(cut.mesh.rows[: cut.mesh.owned]) - set(old.rows[: old.owned])


@pytest.mark.parametrize("cell", [{}, {"cell": "triangle"}])
def test_cells_of_one_shape_and_unequal_sizes(cell):
    """They share the rule and the transform of one of them."""
    grid = lm.grid_mesh([4, 3], **cell)
    assert_alike(SYSTEM | {"mesh": replace(grid, points=grid.points**2)})
