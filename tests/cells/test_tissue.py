"""Runs with a cell model, against SciPy's single cell."""

import numpy as np
import pytest
from cell_files import SQUID_AT_REST, cellml, squid, squid_after

import lymph_mpi as lm
from lymph_mpi.cli.main import main

pytestmark = pytest.mark.mpi
PACING = {"beats": 2, "period": 12, "amplitude": 40, "duration": 0.5}


@pytest.fixture
def case(folder, comm):
    """Two cells that hardly feel each other, with a probe in each."""
    comm.on_root(lambda: (folder / "squid.cellml").write_text(cellml(squid("second", "volt"))))
    return {
        "model": "reaction-system",
        "cell_model": {"file": folder / "squid.cellml"},
        "mesh": {"grid": [2, 1], "box": [[0, 2], [0, 1]]},
        "material": [{"diffusivity": 1e-12, "source": {"V": "40*pulse(t, 0, 0.5)"}}],
        "space": {"degree": 1},
        "time": {"end": 2, "step": 0.01},
        "output": {"probes": [[0.5, 0.5], [1.5, 0.5]], "formats": []},
    }


def probed(case, names="Vmhn", **options):
    """(probes, names)."""
    result = lm.run(case, quiet=True, **options)
    assert result.warnings == []
    return np.array([result.summary["probes"][name] for name in names]).T


def at_start(case):
    return probed(case | {"time": {"end": 1e-8, "step": 1e-8}})


def paced(g_K):
    return squid_after(12, squid_after(12, g_K=g_K), g_K)


def test_parameters_hold_by_region_and_constants_computed_from_them_follow(case):
    case["material"].append({"where": "x > 1", "parameters": {"g_K": "2*half"}})
    found = probed(case | {"constants": {"half": 12}})
    assert found == pytest.approx(np.array([squid_after(2), squid_after(2, g_K=24)]), rel=0.01, abs=0.01)


def test_a_capacity_leaves_the_cell_as_it_is_and_own_states_join(case):
    case["material"] = [{"diffusivity": 1e-12, "capacity": 3, "source": "120*pulse(t, 0, 0.5)", "rate": {"clock": 1}}]
    found = probed(case | {"states": ["clock"]}, ["V", "clock"])
    assert found[0] == pytest.approx([squid_after(2)[0], 2], rel=0.01)


def test_each_region_is_prepaced_with_its_own_parameters(case):
    case["cell_model"]["prepace"] = PACING
    case["material"].append({"where": "x > 1", "parameters": {"membrane": {"g_K": 30}}})
    assert at_start(case) == pytest.approx(np.array([paced(36), paced(30)]), rel=1e-4)


def test_cells_of_a_gradient_start_like_the_nearest_of_a_few_kinds(case, monkeypatch):
    monkeypatch.setattr("lymph_mpi.running.cell_states._MOST_KINDS", 2)
    case["cell_model"]["prepace"] = PACING
    case["mesh"]["grid"] = [4, 1]
    case["material"][0]["parameters"] = {"g_K": "29 + 4*x"}
    case["output"]["probes"] = [[0.7, 0.5], [1.2, 0.5]]
    assert at_start(case) == pytest.approx(np.array([paced(30), paced(36)]), rel=1e-4)


def test_initial_values_of_the_case_win(case):
    assert at_start(case | {"initial": {"V": -40}})[0] == pytest.approx([-40, *SQUID_AT_REST[1:]], rel=1e-5)


def test_prepacing_that_excites_nothing_draws_a_warning(case):
    case["cell_model"]["prepace"] = PACING | {"amplitude": 0.5, "duration": 2}
    [warning] = lm.run(case, overrides={"time.end": 0.01}, quiet=True).warnings
    assert "excited no beat" in warning["message"]


def test_a_stimulus_that_stays_in_the_model_draws_a_warning_until_it_is_switched_off(case, folder, comm):
    text = {"cell": "time ms\nV mV -80\nkick dimensionless 1\ndot(V) = kick if time < 1 else 0"}
    comm.on_root(lambda: (folder / "squid.cellml").write_text(cellml(text)))
    assert "depends on the time" in lm.run(case, overrides={"time.end": 0.01}, quiet=True).warnings[0]["message"]
    probed(case, "V", overrides={"time.end": 0.01, "material.0.parameters.kick": 0})


def test_a_run_resumes_without_its_file_as_if_unbroken(case, folder, comm):
    case["time"]["end"] = 1
    case["cell_model"]["prepace"] = PACING | {"beats": 1}
    whole = probed(case)
    probed(case, output=folder / "out", overrides={"time.end": 0.7})
    comm.on_root((folder / "squid.cellml").unlink)
    assert probed(case, output=folder / "out", resume=True) == pytest.approx(whole, rel=1e-9)


def test_fields_are_derived_from_a_snapshot_without_the_file(case, folder, comm):
    probed(case, output=folder / "out", overrides={"time.end": 0.02})
    comm.on_root((folder / "squid.cellml").unlink)
    if comm.size == 1:
        assert main(["export", str(folder / "out"), "--derived", "flux_V", "-o", str(folder / "flux.vtu")]) == 0


def test_a_constant_of_the_case_keeps_its_name(case):
    found = probed(
        case | {"constants": {"h": 0.25}, "initial": {"h_gate_h": "h"}}, ["h_gate_h"], overrides={"time.end": 0.01}
    )
    assert found[0] == pytest.approx(0.25, abs=1e-3)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"material.0.parameters.g_k": 1}, "Did you mean 'g_K'"),
        ({"material.0.parameters.speed": 1}, "several.*m_gate_speed"),
        ({"material.0.parameters.m": 1}, "is a state"),
        ({"material.0.parameters.push": 1}, "no constant 'push'"),
        ({"material.0.parameters": {"g_K": 1, "membrane_g_K": 2}}, "twice"),
        ({"material.0.parameters": 3}, "must be a table"),
        ({"cell_model.prepace": {"beats": 3}}, "period' is missing"),
        ({"cell_model.prepace": PACING | {"period": 0.1}}, "longer than its period"),
        ({"cell_model.prepace": PACING, "material.0.parameters.g_K": "V"}, "depends on the fields"),
        ({"cell_model.file": "nowhere.cellml"}, "cannot be read"),
        ({"model": "heat"}, "belongs to"),
    ],
)
def test_mistakes_are_named(case, overrides, cause):
    with pytest.raises(lm.InputError, match=cause):
        lm.run(case, overrides=overrides, quiet=True)
