"""Time steps whose corrections come from products in single precision."""

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.solvers.petsc import choice, jacobi
from lymph_mpi.solvers.petsc.iterative import Iterative

pytestmark = pytest.mark.mpi

HEAT = {
    "model": "heat",
    "mesh": {"voronoi": 60},
    "material": [{"diffusivity": 0.01, "source": "sin(9*t)*x"}],
    "initial": {"u": "1 + (x < 0.4)"},
    "space": {"degree": 3, "penalty": "auto"},
    "time": {"end": 0.2, "step": 0.02},
    "solver": {"kernels": "compiled", "linear": "iterative"},
}


@pytest.fixture
def precisions(monkeypatch):
    """Whether each pass of CG was in single precision, which is allowed however small the matrix is."""
    passes, reduce = [], Iterative._reduce

    def watched(solver, residual, share):
        passes.append(solver.ksp.getOperators()[0] != solver.mat)
        return reduce(solver, residual, share)

    monkeypatch.setattr(Iterative, "_reduce", watched)
    monkeypatch.setitem(choice._METHODS, "multigrid", jacobi.Jacobi)
    monkeypatch.setattr(jacobi, "_LEAST_ENTRIES", 0)
    monkeypatch.setattr(jacobi, "_LEAST_WORK", 0)
    return passes


def solution(case, **overrides):
    changes = {key.replace("_", ".", 1): value for key, value in overrides.items()}
    return lm.run(case, overrides=changes, quiet=True).fields["u"]


@pytest.mark.parametrize("rtol", [1e-10, 1e-13])
@pytest.mark.parametrize(("capacity", "size"), [(1, 1), (4e6, 1e-30), (1e-9, 1e40)])
def test_they_reach_the_tolerance_in_any_units(precisions, rtol, capacity, size):
    material = {"capacity": capacity, "diffusivity": 0.01 * capacity, "source": f"{size * capacity}*sin(9*t)*x"}
    case = HEAT | {"material": [material], "initial": {"u": f"{size}*(1 + (x < 0.4))"}}
    found, exact = solution(case, solver_rtol=rtol), solution(case, solver_linear="direct")
    assert np.mean(precisions) > 0.9
    np.testing.assert_allclose(found.coefficients, exact.coefficients, 0, 30 * rtol * size)


@pytest.mark.parametrize(
    "materials",
    [
        [{"capacity": 1e20, "diffusivity": 1e18}],
        [{"diffusivity": 0.01}, {"where": "x > 0.5", "capacity": 1e5, "diffusivity": 1e3}],
    ],
)
def test_extreme_coefficients_keep_double_precision(precisions, materials):
    solution(HEAT | {"material": materials})
    assert precisions and not any(precisions)


def test_a_faint_tail_keeps_its_digits(precisions):
    """Where the tail of a growing front is lost, or drowned in noise, the front later has the wrong speed."""
    case = HEAT | {"mesh": {"grid": [240, 1], "box": [[0, 240], [0, 1]]}, "material": [{"diffusivity": 1}]}
    case |= {"initial": {"u": "exp(-x)"}, "space": {"degree": 4, "penalty": "auto"}}
    points = np.array([[x, 0.5] for x in (20.5, 120.5, 220.5)])
    assert solution(case)(points) / np.exp(0.2 - points[:, 0]) == pytest.approx(1, rel=1e-3)
    assert not any(precisions)
