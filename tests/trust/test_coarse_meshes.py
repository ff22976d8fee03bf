"""The warnings of a mesh that is too coarse, and what verifying a whole history finds."""

import meshio
import numpy as np
import pytest

import lymph_mpi as lm

QUIET = {"output": {"formats": []}}
PULSE = QUIET | {
    "model": "waves",
    "mesh": {"grid": [10, 1], "box": [[0, 4], [0, 0.4]]},
    "material": [{"medium": "acoustic", "density": 1, "speed": 1}],
    "initial": {"phi": "exp(-(x/0.2)^2)"},
    "space": {"degree": 2, "penalty": "auto"},
    "time": {"end": 3, "scheme": "leapfrog", "step": 0.05},
}


def messages(case, folder=None, **options):
    return [warning["message"] for warning in lm.run(case, folder, quiet=True, **options).warnings]


def quench(zero, cells):
    case = {"model": "heat", "mesh": {"grid": [cells, 2]}, "material": [{"diffusivity": 2e-4}]}
    case |= {"boundary": [{"on": "left", "kind": "dirichlet", "value": zero}], "initial": {"u": zero + 1}}
    return case | QUIET | {"time": {"end": 1, "step": 0.1}}


@pytest.mark.mpi
@pytest.mark.parametrize("zero", [-85, 1000])
def test_an_overshoot_is_found_at_any_zero(zero):
    (message,) = messages(quench(zero, 4))
    assert all(words in message for words in ("too coarse", "near (", "--accuracy"))
    assert messages(quench(zero, 60)) == []


def test_a_single_cell_has_no_jumps_but_leaves_the_range():
    case = quench(300, 1) | {"mesh": {"grid": [1, 1]}, "boundary": [], "initial": {"u": "300 + (x > 0.5)"}}
    (message,) = messages(case)
    assert "between 300 and 301" in message


@pytest.mark.mpi
def test_a_layer_that_the_cells_ignore_shows_at_the_fixed_values():
    (message,) = messages(quench(300, 4) | {"material": [{"diffusivity": 1e-5}]})
    assert "near (0.125, " in message


def test_values_that_jump_at_a_corner_or_that_a_flow_leaves_through_are_rightly_missed():
    case = QUIET | {"model": "poisson", "mesh": {"grid": [8, 8]}, "material": [{"diffusivity": 1}]}
    lid = [{"on": "all", "kind": "dirichlet"}, {"on": "top", "kind": "dirichlet", "value": 1}]
    assert messages(case | {"boundary": lid, "space": {"degree": 3}}) == []
    ends = [{"on": "left", "kind": "dirichlet"}, {"on": "right", "kind": "dirichlet"}]
    flow = {"diffusivity": 1e-9, "velocity": [1, 0], "source": 1}
    assert messages(case | {"material": [flow], "boundary": ends}) == []


def test_a_jump_that_has_had_no_time_to_spread_is_true():
    case = quench(0, 4) | {"boundary": [], "initial": {"u": "300 + (x > 0.5)"}}
    assert messages(case | {"material": [{"diffusivity": 1e-9}]}) == []
    assert len(messages(case | {"material": [{"diffusivity": 1e-5}]})) == 1


@pytest.mark.mpi
def test_a_jump_counts_once_a_diffusivity_has_switched_on():
    case = quench(0, 4) | {"boundary": [], "initial": {"u": "300 + (x > 0.5)"}, "time": {"end": 1, "step": 0.02}}
    (message,) = messages(case | {"material": [{"diffusivity": "1e-5*(t > 0.2)"}]})
    assert "across faces" in message


@pytest.mark.mpi
def test_the_looks_before_a_restart_count(folder):
    assert lm.run(PULSE, folder, quiet=True, callback=lambda step, *_: step == 55).warnings == []
    (message,) = messages(PULSE, folder, resume=True)
    assert "too short for the mesh" in message and float(message.split("t = ")[1].split(":")[0]) <= 2.75


@pytest.mark.parametrize("stop", [3, 10, 12], ids=["before any look", "at a look", "between looks"])
def test_a_restart_does_not_change_the_looks(tmp_path, stop):
    def shares(folder):
        looks = lm.Snapshot(folder)._record["short_waves"]["looks"]
        return [look[2] for look in looks["modes"]]

    case = PULSE | {"time": PULSE["time"] | {"end": 1}}
    lm.run(case, tmp_path / "whole", quiet=True)
    lm.run(case, tmp_path / "cut", quiet=True, callback=lambda step, *_: step == stop)
    lm.run(case, tmp_path / "cut", quiet=True, resume=True)
    assert shares(tmp_path / "cut") == pytest.approx(shares(tmp_path / "whole"), rel=1e-8)


def test_waves_that_the_mesh_resolves_draw_no_warning():
    assert messages(PULSE, overrides={"space.degree": 6}) == []


def test_a_field_may_jump_where_nothing_crosses():
    case = quench(0, 4) | {"material": [{"diffusivity": 1}, {"where": "x > 0.5", "diffusivity": 0}]}
    assert messages(case) == []


@pytest.mark.parametrize(
    ("more", "warns"), [({}, True), ({"fields": ["a"]}, False), ({"value": {"a": 1, "b": 0}}, False)]
)
def test_a_species_that_a_boundary_leaves_out(more, warns):
    case = {"model": "reaction-system", "species": ["a", "b"], "mesh": {"grid": [2, 1]}, "time": {"end": 1, "step": 1}}
    case |= {"boundary": [{"on": "left", "kind": "dirichlet", "value": {"a": 1}} | more]}
    found = messages(case | {"material": [{"diffusivity": 1}]})
    assert ['fields = ["a"]' in message for message in found] == [True] * warns


@pytest.mark.parametrize(("sides", "lost"), [(8, ["10%"]), (24, [])])
def test_a_disc_of_curved_triangles(tmp_path, sides, lost):
    angles = np.pi * np.arange(2 * sides) / sides
    rim = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    k, after = np.arange(sides), (np.arange(sides) + 1) % sides
    cells = np.column_stack([0 * k, 1 + 2 * k, 1 + 2 * after, 1 + 2 * sides + k, 2 + 2 * k, 1 + 2 * sides + after])
    meshio.write(tmp_path / "disc.vtu", meshio.Mesh(np.vstack([[0, 0, 0], rim, rim[::2] / 2]), [("triangle6", cells)]))
    case = {
        "model": "poisson",
        "mesh": {"file": str(tmp_path / "disc.vtu")},
        "material": [{"diffusivity": 1, "reaction": 1}],
    }
    assert [message.split("about ")[1][:3] for message in messages(case)] == lost


@pytest.mark.mpi
def test_verifying_sees_a_pulse_that_has_passed_and_goes_on_after_a_stop(folder, monkeypatch):
    case = PULSE | {"output": {"formats": [], "probes": [[1.5, 0.2]]}, "time": PULSE["time"] | {"end": 2.5}}
    whole = lm.run(case, verify=True, quiet=True)
    assert "not converged" in whole.warnings[-1]["message"]
    calls = iter(range(10_000))
    with monkeypatch.context() as patch:
        patch.setattr("lymph_mpi.running.stopping.received_signal", lambda: 15 * (next(calls) == 80))
        stopped = lm.run(case, folder, verify=True, quiet=True)
    assert not stopped.finished and stopped.summary["time"] == 2.5
    resumed = lm.run(case, folder, verify=True, resume=True, quiet=True)
    assert resumed.warnings == whole.warnings
    assert resumed.summary["uncertainty"]["probes"]["phi"] == pytest.approx(
        whole.summary["uncertainty"]["probes"]["phi"]
    )
    assert not (folder / "verifying").exists()


def test_steps_that_vary_are_verified_without_a_false_alarm():
    case = quench(300, 6) | {"material": [{"diffusivity": 1}], "time": {"end": 0.3}, "output": {"probes": [[0.5, 0.5]]}}
    case["measure"] = [{"name": "loss", "flux": "u", "on": "left"}, {"name": "mean", "mean": "u"}]
    assert messages(case, verify=True) == []


def test_a_callable_is_differentiated_on_the_scale_of_the_step():
    case = {"model": "waves", "mesh": {"grid": [1, 1]}, "time": {"end": 1e-9, "step": 5e-11}}
    case |= {"material": [{"medium": "acoustic", "density": 1, "speed": 1, "source": 0}]}
    errors = lm.run(case | {"exact": {"phi": lambda x, t: np.tanh(t / 1e-8) + 0 * x[0]}}, quiet=True).summary["errors"]
    assert errors["phi"]["l2"] == pytest.approx(0.1 - np.tanh(0.1), rel=1e-3)


def test_a_large_penalty_does_not_hide_short_waves():
    case = PULSE | {"initial": {}, "boundary": [{"on": "left", "kind": "neumann", "value": "ricker(t - 1.2, 1)"}]}
    (message,) = messages(case, overrides={"space.penalty": 30, "mesh.grid": [16, 1], "time.end": 8})
    assert "shift their phase" in message
