"""Warnings, strict runs and error bars."""

import json

import numpy as np
import pytest
from support import run_program

import lymph_mpi as lm

SEEDED = {
    "model": "fisher-kolmogorov",
    "mesh": {"voronoi": 60},
    "material": [{"diffusivity": 1e-4, "growth": 1}],
    "initial": {"u": "where(hypot(x - 0.5, y - 0.5) < 0.15, 1, 0)"},
    "time": {"end": 2, "step": 0.1},
    "output": {"formats": []},
}
HELD = [{"on": "all", "kind": "dirichlet"}]
ENDS = [{"on": ["left", "right"], "kind": "dirichlet"}]
SOLID = {"medium": "elastic", "lambda": 1, "mu": 1, "source": [0, -1]}
FIBRES = {"diffusivity": 1, "fibre": [1, 0], "fibre_diffusivity": 1e6, "source": 1}


def kinds(case, **options):
    return [warning["kind"] for warning in lm.run(case, quiet=True, **options).warnings]


@pytest.mark.mpi
def test_a_warning_comes_once_on_all_ranks_and_survives_a_restart(folder, capsys, comm):
    (first,) = lm.run(SEEDED, folder, quiet=True).warnings
    assert first["kind"] == "negative"
    assert all(word in first["message"] for word in ("t = ", "near (", "finer mesh"))
    assert comm.broadcast(capsys.readouterr().out.count("warning (negative)")) == 1
    assert lm.run(SEEDED, folder, overrides={"time.end": 2.2}, resume=True, quiet=True).warnings == [first]


@pytest.mark.mpi
def test_a_run_that_fails_on_a_coarse_mesh_does_not_blame_the_step(folder):
    case = SEEDED | {"model": "reaction-diffusion", "material": [{"diffusivity": 1e-4, "f": "u*(u^3 - 1)"}]}
    with pytest.raises(lm.RunError, match="too coarse") as failure:
        lm.run(case, folder, overrides={"time.end": 20, "time.step": 0.4, "solver.max_iterations": 40}, quiet=True)
    assert "time.step" not in str(failure.value)
    assert json.loads((folder / "summary.json").read_text())["warnings"][0]["kind"] == "negative"


@pytest.mark.parametrize(
    "change",
    [
        {"initial": {"u": "x - 0.6"}, "time": {"end": 0.5, "step": 0.1}},
        {"model": "heat", "material": [{"diffusivity": 1, "source": "where(t > 0.51 and t < 0.52, -100, 0)"}]},
        {
            "model": "heat",
            "material": [{"diffusivity": 1}],
            "boundary": [{"on": "top", "kind": "neumann", "value": -1}],
        },
        {"model": "reaction-diffusion", "material": [{"diffusivity": 1, "f": "1 + u"}]},
        {
            "model": "fitzhugh-nagumo",
            "material": [{"diffusivity": 1, "k": 1, "a": 0.1, "epsilon": 1, "beta": 5, "gamma": 0.1}],
        },
    ],
)
def test_a_field_that_may_be_negative_draws_no_warning(change):
    result = lm.run(SEEDED | change, quiet=True)
    assert result.summary["integrals"]["u"] < 0
    assert result.warnings == []


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"material": [FIBRES], "boundary": ENDS}, ["inaccurate"]),
        ({"material": [FIBRES], "mesh": {"grid": [5, 5]}, "boundary": ENDS}, []),
        ({"material": [FIBRES], "mesh": {"grid": [5, 5]}}, ["unresolved"]),  # the layers at the top and the bottom
        ({"material": [FIBRES | {"fibre_diffusivity": 20}]}, []),
        ({"model": "waves", "material": [SOLID | {"lambda": 1e3}], "space": {"degree": 1}}, ["inaccurate"]),
        ({"model": "waves", "material": [SOLID | {"lambda": 1e3}]}, []),
        ({"model": "waves", "material": [SOLID], "boundary": [{"on": "all", "kind": "roller"}]}, []),
        (
            {"model": "waves", "material": [SOLID], "boundary": [{"on": "all", "kind": "roller"}]}
            | {"mesh": {"voronoi": 30, "disc": [0, 0, 1]}},
            ["inaccurate"],
        ),
        (
            {
                "boundary": [
                    {"where": "x <= 0", "kind": "dirichlet"},
                    {"where": "y == 1", "kind": "neumann", "value": 1},
                ]
            },
            [],
        ),
        (
            {"mesh": {"grid": [5, 5]}}
            | {
                "boundary": [
                    {"on": "bottom", "kind": "dirichlet"},
                    {"on": "top", "where": "abs(x - 0.5) < 0.05", "kind": "neumann", "value": 1},
                ]
            },
            ["unresolved"],
        ),
    ],
)
def test_weak_spots_and_selections(change, expected):
    case = {"model": "poisson", "mesh": {"voronoi": 30}, "material": [{"diffusivity": 1}], "boundary": HELD}
    assert kinds(case | change) == expected


def test_strict_and_verify_from_the_command_line(tmp_path):
    (tmp_path / "case.toml").write_text(
        'model = "poisson"\nmesh = { voronoi = 30 }\nboundary = [{ on = "left", kind = "dirichlet" }]\n'
        "material = [{ diffusivity = 1, fibre = [1, 0], fibre_diffusivity = 1e6, source = 1 }]\noutput.formats = []"
    )
    status, output = run_program("run", tmp_path / "case.toml", "-o", tmp_path / "a", "--verify")
    assert (status, output.count("warning (inaccurate)")) == (0, 2)
    assert "verified integrals.u" in output
    status, output = run_program("run", tmp_path / "case.toml", "-o", tmp_path / "b", "--strict")
    summary = json.loads((tmp_path / "b/summary.json").read_text())
    assert (status, summary["status"], len(summary["warnings"])) == (1, "failed", 1)


@pytest.mark.mpi
@pytest.mark.parametrize(("degree", "step", "cause"), [(1, 0.001, "degree"), (5, 0.025, "step")])
def test_error_bars_are_of_the_size_of_the_error(degree, step, cause):
    case = {"model": "heat", "mesh": {"voronoi": 20}, "material": [{"diffusivity": 1}], "boundary": HELD}
    case |= {"initial": {"u": "sin(pi*x)*sin(pi*y)"}, "time": {"end": 0.05, "step": step}, "space": {"degree": degree}}
    summary = lm.run(case | {"output": {"probes": [[0.5, 0.5]]}}, verify=True, quiet=True).summary
    decay = np.exp(-2 * np.pi**2 * 0.05)
    assert summary["uncertainty"]["probes"]["u"][0] == pytest.approx(abs(summary["probes"]["u"][0] - decay), rel=0.3)
    error = abs(summary["integrals"]["u"] - 4 / np.pi**2 * decay)
    assert summary["uncertainty"]["integrals"]["u"] == pytest.approx(error, rel=0.3)
    assert max(summary["verification"], key=lambda name: summary["verification"][name]["integrals"]["u"]) == cause
