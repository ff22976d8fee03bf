"""Steps that follow time.tolerance."""

import json

import numpy as np
import pytest
from stepping.draws import draw, errors

import lymph_mpi as lm
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.output.history import read_history

ROD = {"model": "heat", "mesh": {"grid": [4, 1]}, "material": [{"diffusivity": 1}], "output": {"formats": ["csv"]}}
QUENCH = ROD | {"boundary": [{"on": "left", "kind": "dirichlet", "value": 0}], "initial": {"u": 1}, "time": {"end": 5}}


def one_cell(rates, initial, time):
    case = {"model": "reaction-system", "species": list(rates), "mesh": {"grid": [1, 1]}, "space": {"degree": 1}}
    return case | {"material": [{"diffusivity": 1e-3, "rate": rates}], "initial": initial, "time": time}


def test_drawn_problems_meet_their_tolerance():
    tolerances = [1e-2, 1e-3]
    found = np.array([errors(draw(seed), tolerances)[0] for seed in range(20)])
    assert (np.mean(found <= 3 * np.array(tolerances), axis=0) >= 0.9).all()
    assert (found <= 10 * np.array(tolerances)).all()
    # Twenty output times bound the steps, so the looser tolerance may already be met by far.
    is_limited = found[:, 0] > 2 * tolerances[1]
    assert is_limited.sum() >= 3
    assert (found[is_limited, 1] < 0.6 * found[is_limited, 0]).all()
    assert (found[:, 1] < 1.1 * found[:, 0]).all()


@pytest.mark.mpi
def test_steps_land_on_the_switches_and_on_the_output_times(folder):
    case = ROD | {"material": [{"diffusivity": 1, "source": "1e3*pulse(t, 0.7, 1e-3, 2.1)"}], "time": {"end": 5}}
    summary = lm.run(case, folder, overrides={"output.interval": 1.25}, quiet=True).summary
    history = read_history(folder / "history.csv")
    stops = np.array([0.7, 0.701, 2.8, 2.801, 4.9, 4.901, 1.25, 2.5, 3.75, 5])
    assert np.abs(history["time"][:, None] - stops).min(axis=0).max() < 1e-11
    assert np.diff(history["time"]) == pytest.approx(history["step_length"][1:], abs=1e-11)
    assert summary["integrals"]["u"] == pytest.approx(3, rel=1e-8)
    assert [lm.Snapshot(path).time for path in sorted(folder.glob("snapshots/*"))] == [0, 1.25, 2.5, 3.75, 5]


def test_a_given_step_is_the_longest(tmp_path):
    lm.run(QUENCH, tmp_path, overrides={"time.step": 0.1, "time.tolerance": 1e-2}, quiet=True)
    assert 0.05 < read_history(tmp_path / "history.csv")["step_length"].max() <= 0.1


def test_a_change_of_step_costs_no_assembly(monkeypatch, tmp_path):
    passes, fill = [], Assembler.fill
    monkeypatch.setattr(Assembler, "fill", lambda *given, **more: passes.append(1) or fill(*given, **more))
    lm.run(QUENCH, tmp_path, quiet=True)
    assert len(set(read_history(tmp_path / "history.csv")["step_length"])) > 8
    assert len(passes) == 1


def test_a_stiff_species_does_not_keep_the_steps_short():
    """Robertson's kinetics, with the values that Radau's method gives."""
    rates = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    summary = lm.run(one_cell(rates, {"a": 1}, {"end": 40}), quiet=True).summary
    assert list(summary["integrals"].values()) == pytest.approx([0.7158271, 9.185535e-6, 0.2841637], rel=3e-3)
    assert summary["steps"] < 120


def test_a_switch_in_a_rate_needs_no_short_steps():
    """u = x + t passes 1 at each point in turn, and h counts the time since."""
    case = one_cell({"u": "1", "h": "u > 1"}, {"u": "x"}, {"end": 2}) | {"species": ["u"], "states": ["h"]}
    summary = lm.run(case, overrides={"material.0.diffusivity": 0, "mesh.grid": [4, 1]}, quiet=True).summary
    assert summary["integrals"]["h"] == pytest.approx(1.5, abs=1e-3)
    assert summary["steps"] + summary["rejected_steps"] < 45


def test_a_step_shrinks_when_its_iteration_fails():
    case = one_cell({"u": "-u^3"}, {"u": 30}, {"end": 50}) | {"solver": {"nonlinear": "picard", "max_iterations": 6}}
    summary = lm.run(case, quiet=True).summary
    assert summary["rejected_steps"] > 0
    assert summary["integrals"]["u"] == pytest.approx((100 + 30**-2) ** -0.5, abs=1e-3 * 30)


def test_a_collapse_names_the_time_the_field_and_the_place(folder):
    """u = 1/(1 - t) in the last cell."""
    case = one_cell({"v": "-v", "u": "u^2*(x > 3)"}, {"u": 1, "v": 1}, {"end": 2, "tolerance": 0.03})
    overrides = {"mesh": {"grid": [4, 1], "box": [[0, 4], [0, 1]]}, "material.0.diffusivity": 0, "output.formats": []}
    with pytest.raises(lm.RunError, match=r"collapsed at t = (0\.9|1\.0)\d*, where u changes .* \(3\.5, 0\.5\)"):
        lm.run(case, folder, overrides=overrides, quiet=True)
    last = lm.Snapshot(folder)
    assert last.time == pytest.approx(1, abs=0.05)
    assert 1e6 < last.evaluate("u", [[3.5, 0.5]])[0] < np.inf
    assert json.loads((folder / "summary.json").read_text())["status"] == "failed"
