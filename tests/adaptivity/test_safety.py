"""Adaptivity in time must not change the physics, or else must say so."""

import numpy as np
import pytest
from adaptivity.draws import distance, draw

import lymph_mpi as lm
from lymph_mpi.adaptivity.indicator import Indicator
from lymph_mpi.output.history import read_history

BUMP = "exp(-((x - 0.7)^2 + (y - 0.6)^2)/0.005)"
PULSE = {
    "model": "heat",
    "mesh": {"voronoi": 40},
    "material": [{"diffusivity": 0.02, "source": f"where(t > 0.31 and t < 0.39, 10*{BUMP}, 0)"}],
    "initial": {"u": "exp(-50*(x^2 + y^2))"},
    "time": {"end": 0.6, "step": 0.02},
    "adapt": {"max_degree": 5},
    "output": {"probes": [[0.7, 0.6]], "formats": ["csv"], "every": 0},
}


def run(case, folder=None, resume=False, **overrides):
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    return lm.run(case, folder, overrides=changes, resume=resume, quiet=True)


def uniform(case, more=0):
    return run(case, adapt__enabled=False, space__degree=case["adapt"]["max_degree"] + more)


def kinds(result):
    return {warning["kind"] for warning in result.warnings}


def test_drawn_cases_are_within_twice_the_uniform_error_or_warn():
    warned, shares = 0, []
    for seed in range(15):
        case = draw(seed)
        adaptive, same, reference = run(case), uniform(case), uniform(case, 2).fields["u"]
        shares.append(adaptive.summary["mean_unknowns"] / same.summary["unknowns"])
        if kinds(adaptive) - kinds(same):
            warned += 1
        else:
            assert distance(adaptive.fields["u"], reference) <= 2 * distance(same.fields["u"], reference), seed
    assert warned <= 1
    assert np.mean(shares) < 0.8


@pytest.mark.parametrize(("seed", "tolerance"), [(0, None), (9, 0.03), (4, None), (11, None)])
def test_results_do_not_depend_on_the_units(seed, tolerance):
    found = []
    for length, time, size in ((1, 1, 1), (1e-9, 1e9, 1e-9), (1e9, 1e-9, 1e9)):
        case = draw(seed, (length, time, size))
        size = size if case["model"] == "heat" else 1
        case["adapt"] |= {"tolerance": tolerance * size * length / time**0.5} if tolerance else {}
        found.append((run(case), size * length))
    (first, _), *others = found
    for other, scale in others:
        assert other.summary["mean_unknowns"] == first.summary["mean_unknowns"]
        assert other.fields["u"].coefficients / scale == pytest.approx(first.fields["u"].coefficients, abs=1e-7)


@pytest.mark.parametrize("adapt", [{"every": 1000}, {"every": 1000, "tolerance": 0.02}])
def test_every_recorded_step_of_a_pulse_is_right(adapt, tmp_path):
    found = run(PULSE, tmp_path / "adaptive", adapt=PULSE["adapt"] | adapt, space__degree=5)
    run(PULSE, tmp_path / "uniform", adapt__enabled=False, space__degree=5)
    rows, expected = (read_history(tmp_path / name / "probes.csv")["probe0_u"] for name in ("adaptive", "uniform"))
    assert rows == pytest.approx(expected, abs=0.01 * expected.max())
    assert found.summary["mean_unknowns"] < 0.85 * 40 * 21


def test_the_published_rule_warns_when_it_misses_a_pulse():
    assert kinds(run(PULSE, adapt__slack=0, adapt__every=3)) == {"inaccurate"}
    assert not kinds(run(PULSE, adapt__slack=0, adapt__every=3, material=[{"diffusivity": 0.02}]))


def test_a_fisher_front_keeps_its_speed():
    case = {
        "model": "fisher-kolmogorov",
        "mesh": {"grid": [30, 1], "box": [[0, 3], [0, 0.1]]},
        "material": [{"diffusivity": 1e-3}],
        "initial": {"u": "exp(-100*x^2)"},
        "time": {"end": 25, "step": 0.25},
        "adapt": {"max_degree": 4},
    }
    adaptive, same = run(case).summary, uniform(case).summary
    assert adaptive["integrals"]["u"] == pytest.approx(same["integrals"]["u"], rel=2e-3)
    assert adaptive["mean_unknowns"] < 0.8 * same["unknowns"]


@pytest.mark.mpi
def test_a_tolerance_that_is_missed_for_a_while_is_a_warning():
    found = run(PULSE, adapt={"max_degree": 4, "tolerance": 0.012}, initial__u=0, time__end=1.0)
    assert found.summary["estimate"] < 0.012 < found.summary["largest_estimate"]
    assert kinds(found) == {"tolerance"}


@pytest.mark.parametrize("adapt", [{}, {"tolerance": 0.01}])
def test_initial_data_raise_the_starting_degrees(adapt, tmp_path):
    case = PULSE | {"material": [{"diffusivity": 1e-4}], "initial": {"u": BUMP}, "time": {"end": 0.02, "step": 0.02}}
    run(case, tmp_path, adapt=PULSE["adapt"] | adapt, space__degree=1)
    assert read_history(tmp_path / "probes.csv")["probe0_u"][0] == pytest.approx(1, abs=0.1)
    assert read_history(tmp_path / "history.csv")["unknowns"][0] < 0.6 * 40 * 21


@pytest.mark.parametrize("adapt", [{}, {"tolerance": 0.02}])
def test_a_run_that_is_continued_during_a_pulse_equals_an_unbroken_one(adapt, tmp_path):
    case = PULSE | {"adapt": PULSE["adapt"] | adapt}
    unbroken = run(case)
    run(case, tmp_path, time__end=0.3)
    run(case, tmp_path, resume=True, time__end=0.34)
    resumed = run(case, tmp_path, resume=True)
    assert resumed.summary["mean_unknowns"] == unbroken.summary["mean_unknowns"]
    assert resumed.fields["u"].coefficients == pytest.approx(unbroken.fields["u"].coefficients, abs=1e-10)


@pytest.mark.parametrize(
    ("skip", "most"), [({"slack": 0}, 0.5), ({"skip_tolerance": 1e-6}, 0.5), ({"skip_tolerance": 10.0}, 0)]
)
def test_stationary_cells_are_skipped(skip, most, monkeypatch):
    shares, compute = [], Indicator.__call__

    def counting(self, stage, cells=None):
        shares.append(1.0 if cells is None else cells.mean())
        return compute(self, stage, cells)

    monkeypatch.setattr(Indicator, "__call__", counting)
    run(
        PULSE,
        mesh={"grid": [24, 1], "box": [[0, 6], [0, 0.25]]},
        material=[{"diffusivity": 0.01}],
        initial__u="exp(-20*x^2)",
        adapt={"max_degree": 3, "every": 3} | skip,
        output={},
    )
    assert shares[0] == 1
    assert shares[-2] <= most  # the last is for the summary


def test_a_skip_tolerance_that_hides_a_pulse_is_a_warning():
    assert any("skip_tolerance" in warning["message"] for warning in run(PULSE, adapt__skip_tolerance=10.0).warnings)
