"""Which solver serves, how it starts, and when it gives way to another."""

from contextlib import closing

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.solvers.iterative.extrapolation import Extrapolation
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.solvers.petsc import choice, multigrid
from lymph_mpi.solvers.settings import SolverSettings

POISSON = {
    "model": "poisson",
    "mesh": {"voronoi": 300},
    "material": [{"diffusivity": 1}],
    "boundary": [{"on": "all", "kind": "dirichlet"}],
    "exact": {"u": "sin(3*x)*cos(2*y)"},
    "space": {"degree": 3, "penalty": "auto"},
    "solver": {"linear": "iterative"},
}
CUBE = {"mesh": {"grid": [4, 4, 4], "cell": "tetrahedron"}}
SOLID = {"model": "waves", "material": [{"medium": "elastic", "lambda": 2, "mu": 1}], "exact.u": ["x*y", "sin(x)"]}


def solved(overrides):
    return lm.run(POISSON, overrides=overrides, quiet=True).summary


@pytest.mark.parametrize("hypre", [True, False])
@pytest.mark.parametrize(
    ("overrides", "most"),
    [
        ({}, 22),
        ({"space.degree": 1}, 20),
        pytest.param({"space.degree": "1 + 4*x"}, 25, marks=pytest.mark.mpi),
        (CUBE, 40),
        (SOLID | {"mesh.voronoi": 100}, 50),
    ],
    ids=["plain", "degree 1", "mixed degrees", "tetrahedra", "elasticity"],
)
def test_multigrid_takes_few_iterations(overrides, most, hypre, monkeypatch):
    if not hypre:
        monkeypatch.setattr(multigrid, "has", lambda package: False)
    found, expected = solved(overrides), solved(overrides | {"solver.linear": "direct"})
    assert (found["linear_solver"], expected["linear_solver"]) == ("multigrid", "direct")
    assert 2 <= found["linear_iterations"] <= most
    assert found["errors"]["u"]["l2"] == pytest.approx(expected["errors"]["u"]["l2"], abs=1e-9)


def test_thin_cells_get_a_stronger_smoother(monkeypatch):
    thin = {"mesh": {"grid": [150, 3]}}
    found = solved(thin)
    monkeypatch.setattr(multigrid, "_SLOW_RATE", 0)
    plain = solved(thin)
    assert found["linear_iterations"] < 0.5 * plain["linear_iterations"]
    assert found["errors"]["u"]["l2"] == pytest.approx(plain["errors"]["u"]["l2"], abs=1e-8)


def test_incomplete_factors_that_break_down_give_way():
    skewed = {"mesh.voronoi": 100, "space.penalty": 10, "material.0.diffusivity": [[1000, 0], [0, 1]]}
    assert solved(skewed)["errors"]["u"] == pytest.approx(
        solved(skewed | {"solver.linear": "direct"})["errors"]["u"], rel=0.01
    )


def test_auto_weighs_speed_and_says_what_it_chose(capsys, comm):
    assert solved({"solver.linear": "auto"})["linear_solver"] == "direct"
    case = POISSON | {"mesh": {"grid": [7, 7, 7]}, "solver": {}}
    assert lm.run(case).summary["linear_solver"] == "multigrid"
    assert comm.broadcast(capsys.readouterr().out).count("chose multigrid") == 1


@pytest.mark.mpi
def test_auto_turns_to_factors_when_multigrid_is_slow(monkeypatch):
    taken, take = [], choice.Choice._take
    monkeypatch.setattr(choice.Choice, "_take", lambda self, name: take(self, taken.append(name) or name))
    monkeypatch.setattr(choice.Choice, "_price", lambda self, name: name != "multigrid")
    assert solved({"solver.linear": "auto", "material.0.diffusivity": [[1e4, 0], [0, 1]]})["linear_solver"] == "direct"
    assert taken == ["multigrid", "direct"]


def test_a_matrix_that_is_indefinite_by_nature_gets_factors(monkeypatch):
    helmholtz = {"mesh.voronoi": 30, "material.0.reaction": -3000}
    with pytest.raises(lm.RunError, match="multigrid cannot"):
        solved(helmholtz)
    monkeypatch.setattr(choice.Choice, "_price", lambda self, name: name != "multigrid")
    assert solved(helmholtz | {"solver.linear": "auto"})["errors"]["u"]["l2"] < 1e-3


def heat_matrix(step):
    def interior(u, v, face):
        flux_u, flux_v = (lm.dot(w.plus.grad + w.minus.grad, face.normal) / 2 for w in (u, v))
        return step * lm.interior_penalty(flux_u, lm.jump(u), flux_v, lm.jump(v), face.penalty)

    space = lm.function_space(lm.voronoi_mesh(400), "2 + 2*x")
    return lm.assemble_matrix(
        space, lambda u, v, _: u.value * v.value + step * lm.dot(u.grad, v.grad), interior, penalty="auto"
    )


@pytest.mark.mpi
@pytest.mark.parametrize(("step", "solves", "method"), [(1e-6, 10, "jacobi"), (1e-2, 1000, "direct")])
def test_time_steps_conserve_whichever_method_serves(step, solves, method, comm):
    matrix = heat_matrix(step)
    u, guesses = lm.project(matrix.space, "exp(-30*((x - 0.3)^2 + y^2))"), Extrapolation()
    total = u.integral()
    with closing(LinearAlgebra(comm, SolverSettings(rtol=1e-7))) as algebra:
        algebra.experience.solves = solves
        solver = algebra.solver(matrix, True, repeated=True)
        for number in range(10):
            guesses.record(number * step, u)
            load, u = (
                u.coefficients,
                lm.Field(u.space, solver(u.coefficients, guesses.guess((number + 1) * step, u.space))),
            )
            assert comm.norm(matrix @ u.coefficients - load) < 2e-7 * comm.norm(load)
        assert dict(algebra.solves) == {method: 10}
    assert u.integral() == pytest.approx(total, rel=1e-12)


def test_a_matrix_that_serves_longer_than_foreseen_is_factorised(comm):
    matrix = heat_matrix(1e-4)
    with closing(LinearAlgebra(comm, SolverSettings())) as algebra:
        algebra.experience.solves = 1
        solver = algebra.solver(matrix, True, repeated=True)
        for _ in range(12):
            solver(np.ones(matrix.space.size))
        assert list(algebra.solves) == ["jacobi", "direct"]


def test_extrapolation_is_exact_for_quartics_through_uneven_steps_retreats_and_new_degrees():
    space, guesses = lm.function_space(lm.grid_mesh((2, 2)), 2), Extrapolation()
    shape = lm.project(space, "1 + x")
    assert guesses.guess(0.0, space) is None
    for time in (0, 0.01, 0.03, 0.04, 0.07, 0.06, 0.065):
        guesses.record(time, lm.Field(space, (1 + time) ** 4 * shape.coefficients))
    higher = space.with_degrees(space.degrees + 1)
    assert guesses.guess(0.08, higher) == pytest.approx(1.08**4 * shape.transferred(higher).coefficients, abs=1e-12)


@pytest.mark.parametrize(
    ("example", "end", "method"),
    [("fisher-wave", 4, "jacobi"), ("spiral", 40, "direct")],
)
def test_compiled_products_get_a_trial_and_are_judged_by_it(example, end, method):
    """The front needs six iterations a solve, and the spiral two dozen. The other choice is slower for each."""
    changes = {"time.end": end, "adapt.enabled": example == "spiral"}
    assert lm.run(example, overrides=changes, quiet=True).summary["linear_solver"] == method
