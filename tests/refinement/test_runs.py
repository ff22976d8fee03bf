"""Runs whose cells split and rejoin."""

import numpy as np
import pytest
from refinement import problems
from refinement.problems import L_SHAPE
from scipy.special import erfc
from support import fitted_rate

import lymph_mpi as lm
from lymph_mpi.errors import Divergence
from lymph_mpi.stepping.steady import LinearSteady

POINTS = np.random.default_rng(0).random((4000, 2))
FIXED = {"on": "all", "kind": "dirichlet"}
PLATE = {"model": "poisson", "mesh": {"voronoi": 5}, "material": {"diffusivity": 1}}
# Nagumo's front, of width 1 and speed 0.3, with a state that remembers it.
FRONT = {
    "model": "reaction-system",
    "species": ["u"],
    "states": ["dose"],
    "mesh": {"voronoi": 3, "box": [[0, 60], [0, 10]]},
    "material": {"diffusivity": {"u": 0.5}, "rate": {"u": "u*(u - 0.2)*(1 - u)", "dose": "u"}},
    "initial": {"u": "1/(1 + exp(x - 10))"},
    "time": {"end": 60},
    "output": {"arrival": {"u": 0.5}, "peaks": ["u"], "probes": [[20, 5]], "interval": 15, "formats": ["vtu"]},
}


def kinds(result):
    return [warning["kind"] for warning in result.warnings]


def error_of(result, points, exact):
    return np.abs(result.fields["u"](points) - exact).max() / np.ptp(exact)


def test_the_error_at_a_corner_falls_exponentially():
    """With the cube root of the unknowns. Any fixed degree would give a power of them."""
    radii, angles = np.geomspace(1e-9, 0.99, 300), 1.5 * np.pi * POINTS[:300, 0]
    points, exact = (radii * [np.cos(angles), np.sin(angles)]).T, radii ** (2 / 3) * np.sin(2 / 3 * angles)
    history = []

    def note(step, time, fields):
        history.append((fields["u"].space.size, np.abs(fields["u"](points) - exact).max()))

    adapt = {"refine": True, "max_degree": 8, "tolerance": 2e-3}
    summary = lm.run(L_SHAPE | {"adapt": adapt}, callback=note).summary
    assert 2e-4 < summary["errors"]["u"]["dg"] < 2e-3
    unknowns, errors = np.transpose(history)
    early, late = unknowns < 500, unknowns >= 500
    assert np.polyfit(np.cbrt(unknowns[late]), np.log(errors[late]), 1)[0] < -0.5
    assert fitted_rate(unknowns[late], errors[late]) < 1.3 * fitted_rate(unknowns[early], errors[early]) < 0


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_true_error_is_within_three_times_the_accuracy_or_the_run_warns(dimension):
    draws = [(kind, seed) for kind in problems.KINDS for seed in ((0, 1, 2) if dimension == 2 else (2,))]
    warned = 0
    for kind, seed in draws:
        case, points, exact = problems.drawn(kind, dimension, seed)
        accuracy = (0.003, 0.02, 0.01)[seed]
        result = lm.run(case, accuracy=accuracy, quiet=True)
        warned += bool(result.warnings)
        assert result.warnings or error_of(result, points, exact) < 3 * accuracy, (kind.__name__, seed)
    assert warned <= len(draws) / 10


@pytest.mark.mpi
def test_totals_are_conserved_through_splits_and_joins():
    case = PLATE | {"model": "heat", "initial": {"u": "exp(-500*((x - 0.4)^2 + (y - 0.5)^2))"}, "time": {"end": 0.05}}
    totals, cells = [], []

    def note(step, time, fields):
        totals.append(fields["u"].integral())
        cells.append(fields["u"].space.mesh.catalogue.cell_count)

    lm.run(case | {"solver": {"linear": "direct"}}, accuracy=0.03, callback=note, quiet=True)
    assert cells[0] < max(cells) > 2 * cells[-1]
    assert np.ptp(totals) < 1e-12 * totals[0]


@pytest.mark.mpi
def test_any_ranks_and_a_restart_give_the_same_cells_and_degrees(comm, folder):
    """On three ranks, each of the runs that are compared has one, two or all of them."""
    alone = lm.run(FRONT, accuracy=0.03, quiet=True, comm=comm.mpi.Split(comm.rank))
    fewer = comm.mpi.Split(comm.rank == 2)
    if comm.rank < 2:
        lm.run(FRONT, folder, accuracy=0.03, quiet=True, comm=fewer, callback=lambda step, time, fields: time > 20)
    comm.any(False)
    resumed = lm.run(FRONT, folder, accuracy=0.03, quiet=True, resume=True)
    assert resumed.summary["steps"] == alone.summary["steps"]
    mesh, whole = resumed.fields["u"].space.mesh, alone.fields["u"].space
    own = slice(mesh.first, mesh.first + mesh.owned)
    assert resumed.summary["mesh"]["cells"] == whole.mesh.owned
    assert mesh.centroid[: mesh.owned] == pytest.approx(whole.mesh.centroid[own], abs=1e-9)
    assert (resumed.fields["u"].space.degrees[: mesh.owned] == whole.degrees[own]).all()

    points = POINTS[:300] * [60, 10]
    x, stored = points[:, 0], lm.Snapshot(folder)
    dose = (np.logaddexp(0, 28 - x) - np.logaddexp(0, 10 - x)) / 0.3
    crossed = (x > 12) & (x < 27)
    assert resumed.fields["u"](points) == pytest.approx(alone.fields["u"](points), abs=1e-7)
    assert stored.field("u")(points) == pytest.approx(1 / (1 + np.exp(x - 28)), abs=0.03)
    assert resumed.fields["peak_u"](points) == pytest.approx(1 / (1 + np.exp(x - 28)), abs=0.03)
    assert resumed.fields["dose"](points) == pytest.approx(dose, abs=0.03 * 60)
    assert resumed.fields["arrival_u"](points[crossed]) == pytest.approx((x[crossed] - 10) / 0.3, abs=0.03 * 60)
    assert np.isnan(resumed.fields["arrival_u"](points[x > 29])).all()
    assert resumed.summary["probes"]["arrival_u"][0] == pytest.approx(10 / 0.3, rel=0.02)


HARD = {
    "a jump in the boundary values": (
        {"boundary": FIXED | {"value": "atan2(y + 1e-300, x - 0.37)"}},
        lambda x, y: np.arctan2(y, x - 0.37),
    ),
    "a point source": (
        {
            "boundary": FIXED | {"value": "-log(hypot(x - 0.3, y - 0.4))"},
            "point_source": {"at": [0.3, 0.4], "force": "2*pi"},
        },
        lambda x, y: -np.log(np.hypot(x - 0.3, y - 0.4)),
    ),
    "a layer that coarse cells ignore": (
        {
            "material": {"diffusivity": 1e-8, "reaction": 1, "source": "x"},
            "boundary": {"on": "top", "kind": "dirichlet", "value": 0},
        },
        lambda x, y: x * (1 - np.exp((y - 1) / 1e-4)),
    ),
    "initial data with a jump": (
        {"model": "heat", "initial": {"u": "where(x < 0.37, 1, 0)"}, "time": {"end": 1e-3}},
        lambda x, y: erfc((x - 0.37) / 0.004**0.5) / 2,
    ),
    "a late pulse": (
        {
            "model": "heat",
            "boundary": {"on": "left", "kind": "dirichlet", "value": "pulse(t, 0.009, 0.0009)"},
            "time": {"end": 0.01},
        },
        lambda x, y: erfc(x / 0.004**0.5) - erfc(x / 0.0004**0.5),
    ),
    "a flow through periodic sides": (
        {
            "model": "heat",
            "mesh": {"grid": [2, 1], "periodic": ["x"]},
            "material": {"diffusivity": 0, "velocity": [1, 0]},
            "initial": {"u": "exp(-(x - 0.8)^2/0.004)"},
            "time": {"end": 0.3},
        },
        lambda x, y: np.exp(-(((x + 0.4) % 1 - 0.5) ** 2) / 0.004),
    ),
    "a front that its tail pulls": (
        {
            "model": "fisher-kolmogorov",
            "mesh": {"grid": [2, 1], "box": [[-1, 1.5], [0, 1]]},
            "material": {"diffusivity": 6e-4, "growth": 1},
            "initial": {"u": "1/(1 + exp((x + 0.3)/0.06))^2"},
            "time": {"end": 16},
        },
        lambda x, y: 1 / (1 + np.exp((x - 0.5) / 0.06)) ** 2,
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_the_accuracy_is_met_with_few_unknowns_for(name):
    case, exact = HARD[name]
    result = lm.run(PLATE | case, accuracy=0.01, quiet=True)
    points = np.vstack([POINTS, 1 - POINTS[:200] * [1, 1e-3]])
    assert not result.warnings
    assert error_of(result, points, exact(*points.T)) < 0.02
    assert result.summary["mean_unknowns"] < 2000


@pytest.mark.mpi
@pytest.mark.parametrize("goal", [{"accuracy": 0.01}, {"overrides": {"adapt.relative_tolerance": 0.05}}])
def test_a_slender_beam_bends_as_far_as_it_should(goal):
    beam = {
        "model": "waves",
        "mesh": {"grid": [3, 1], "box": [[0, 1], [0, 0.01]]},
        "material": {"medium": "elastic", "young": 1e9, "poisson": 0},
        "boundary": [{"on": "left", "kind": "dirichlet"}, {"on": "top", "kind": "neumann", "value": [0, -1]}],
        "space": {"degree": 1},
        "adapt": {"refine": True},
        "output": {"probes": [[1, 0.005]]},
    }
    result = lm.run(beam, quiet=True, **goal)
    assert not result.warnings
    assert result.summary["probes"]["u"][0][1] == pytest.approx(-1.5e-3, rel=0.01)


def test_a_relative_tolerance_does_not_depend_on_the_units():
    adapt = {"refine": True, "relative_tolerance": 0.05}
    scaled = {"exact": {"u": f"1e-6*{problems.CORNER}"}, "material": {"diffusivity": 1e4, "source": 0}}
    plain, other = (lm.run(L_SHAPE | {"adapt": adapt} | more).summary for more in ({}, scaled))
    assert plain["degrees"] == other["degrees"]
    assert 0.03 < plain["estimate"] / 1.355 < 0.0505  # the exact solution's norm


def test_a_relative_tolerance_does_not_tighten_as_the_first_cells_are_refined():
    """Errors count only as far as diffusion leaves them. If the norm did likewise, it would vanish on fine cells."""
    case = PLATE | {
        "model": "heat",
        "mesh": {"grid": [2, 2]},
        "initial": {"u": "1/(1 + exp(32*hypot(x, y) - 10))"},
        "time": {"end": 1e-4, "step": 1e-4},
        "adapt": {"refine": True, "relative_tolerance": 0.1, "max_degree": 2, "max_unknowns": 30_000},
    }
    cells = []

    def note(step, time, fields):
        cells.append(fields["u"].space.mesh.catalogue.cell_count)
        return True

    lm.run(case, callback=note, quiet=True)
    assert cells[0] < 1000  # and not the 5,000 at which the limit would stop it


def test_a_tolerance_holds_in_time_with_fixed_steps():
    layer = {"exact": {"u": "tanh(15*(x - 0.3 - 2*t))"}, "boundary": FIXED, "time": {"end": 0.05, "step": 0.005}}
    summary = lm.run(PLATE | layer | {"model": "heat", "adapt": {"refine": True, "tolerance": 0.3}}).summary
    assert summary["errors"]["u"]["dg"] < summary["largest_estimate"] <= 0.3
    assert (summary["steps"], summary["warnings"]) == (10, [])


@pytest.mark.mpi
def test_the_limit_of_the_unknowns_ends_the_run_with_its_best_result():
    result = lm.run(L_SHAPE | {"adapt": {"max_unknowns": 400}}, accuracy=1e-5, quiet=True)
    assert result.finished and 300 < result.summary["unknowns"] <= 400
    assert kinds(result) == ["tolerance"] and "adapt.max_unknowns = 400" in result.warnings[0]["message"]
    assert result.summary["errors"]["u"]["l2"] < 3e-3


@pytest.mark.parametrize("goal", [{"accuracy": 1e-4}, {"overrides": {"adapt": {"refine": True, "tolerance": 1e-3}}}])
def test_a_failed_solve_leaves_the_result_before_it(goal, monkeypatch):
    attempt = LinearSteady.attempt

    def limited(scheme, start, step):
        if start.solution.space.size > 200:
            raise Divergence("It is too large.")
        return attempt(scheme, start, step)

    monkeypatch.setattr(LinearSteady, "attempt", limited)
    result = lm.run(L_SHAPE, quiet=True, **goal)
    assert result.finished and 48 < result.summary["unknowns"] <= 200
    assert kinds(result) == ["tolerance"] and "It is too large." in result.warnings[0]["message"]
    assert result.summary["errors"]["u"]["l2"] < 0.01


@pytest.mark.parametrize(
    ("case", "accuracy", "words"),
    [
        (L_SHAPE, 1, "For 1%, give 0.01"),
        (L_SHAPE, float("nan"), "share of each field's range"),
        (L_SHAPE | {"adapt": {"refine": True}}, None, "needs to know when to stop"),
        (L_SHAPE | {"adapt": {"max_degree": 17}}, 0.01, "at most 16"),
        ("seismic-basin", 0.01, "Waves in time"),
    ],
)
def test_what_is_refused(case, accuracy, words):
    with pytest.raises(lm.InputError, match=words):
        lm.run(case, accuracy=accuracy)
