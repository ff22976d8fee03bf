"""Runs that stop and resume. Run as a script, this file is the program that the ranks execute."""

import json
import os
import signal
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from support import run_python

from lymph_mpi import InputError, Snapshot, grid_mesh, rank, run, write_mesh
from lymph_mpi.mesh import reading
from lymph_mpi.output import recorder, snapshot_writing
from lymph_mpi.output.folder import snapshot_paths
from lymph_mpi.output.history import read_history
from lymph_mpi.running.reporter import Quiet
from lymph_mpi.solvers.iteration import Iteration

POINTS = np.random.default_rng(0).random((40, 2))
STEADY = {
    "model": "poisson",
    "mesh": {"voronoi": 24},
    "material": [{"diffusivity": 1}],
    "boundary": [{"on": "all", "kind": "dirichlet"}],
    "exact": {"u": "tanh(8*(x - 0.3))"},
    "output": {"every": 3, "probes": [[0.2, 0.3]], "formats": ["vtu"]},
}
HEAT = STEADY | {"model": "heat", "exact": {"u": "tanh(8*(x - t))"}, "time": {"end": 0.8, "step": 0.1}}
SPIKE = {"diffusivity": 0.01, "k": 1, "a": 0.1, "epsilon": 0.1, "beta": 0.5, "gamma": 1}
UNFORCED = HEAT | {"exact": {}, "boundary": []}
WAVES = UNFORCED | {
    "model": "waves",
    "material": [{"medium": "elastic", "density": 1, "vp": 2, "vs": 1}],
    "initial": {"u": ["sin(3*x)", 0]},
}
FITZHUGH = UNFORCED | {
    "model": "fitzhugh-nagumo",
    "material": [SPIKE],
    "initial": {"u": "x", "w": "y/10"},
    "solver": {"nonlinear": "semi-implicit"},
}
ADAPTIVE = HEAT | {"adapt": {"max_degree": 4, "every": 2, "iterations": 2, "slack": 0}}
CASES = {  # with the step at which each stops
    "heat": (HEAT, 4),
    "before the first step": (HEAT, 0),
    "at an output step": (HEAT, 3),
    "fitzhugh-nagumo": (FITZHUGH, 4),
    "waves": (WAVES, 4),
    "waves before the first step": (WAVES, 0),
    "adaptive": (ADAPTIVE, 4),
    "adaptive between cycles": (ADAPTIVE, 5),
    "steady adaptive": (STEADY | {"adapt": {"max_degree": 5, "tolerance": 0.05}}, 2),
    "one cell": (FITZHUGH | {"mesh": {"grid": [1, 1]}, "adapt": ADAPTIVE["adapt"]}, 3),
}


def stop_all(folder):
    for name, (case, step) in CASES.items():
        Quiet.progress = lambda _, row, total, step=step: (
            row["step"] == step and rank() == 1 and signal.raise_signal(signal.SIGUSR1)
        )
        summary = run(case, folder / name, quiet=True).summary
        assert (summary["status"], summary["stopped_by"], Snapshot(folder / name).step) == ("stopped", "SIGUSR1", step)


def resume_all(folder):
    for name, (case, _) in CASES.items():
        run(case, folder / name, resume=True, quiet=True)


def die_while_writing(folder):
    """Of step 6: when the snapshot is half written, or when it is whole but has no VTU."""
    module, name = {"snapshot": (snapshot_writing, "_complete"), "vtu": (recorder, "write_index")}[folder.name]
    original, calls = getattr(module, name), []

    def dying(*arguments):
        calls.append(name)
        if len(calls) == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        original(*arguments)

    setattr(module, name, dying)
    run(HEAT, folder)


def launch(work, folder, ranks):
    env = {"PYTHONPATH": str(Path(__file__).parents[1])}
    return run_python(__file__, work.__name__, folder, ranks=ranks, env=env, seconds=200)


def series(folder):
    entries = list(ElementTree.parse(folder / "solution.pvd").iter("DataSet"))
    assert all((folder / entry.get("file")).exists() for entry in entries)
    return [float(entry.get("timestep")) for entry in entries]


def assert_same_run(folder, unbroken, stopped_at=None):
    found, expected = Snapshot(folder), Snapshot(unbroken)
    assert (found.step, found.time) == (expected.step, expected.time)
    np.testing.assert_array_equal(found.degrees, expected.degrees)
    for field in expected.fields:
        np.testing.assert_allclose(found.evaluate(field, POINTS), expected.evaluate(field, POINTS), 0, 1e-10)
    for name in ("history.csv", "probes.csv"):
        rows, expected_rows = read_history(folder / name), read_history(unbroken / name)
        assert rows["step"].tolist() == list(range(expected.step + 1))
        for column in expected_rows.keys() - {"imbalance"}:
            np.testing.assert_allclose(rows[column], expected_rows[column], 0, 1e-10, err_msg=column)
    assert series(folder) == sorted({*series(unbroken), stopped_at or 0})
    summary, expected_summary = (json.loads((path / "summary.json").read_text()) for path in (folder, unbroken))
    for key in ("status", "steps", "time", "unknowns", "mean_unknowns", "degrees", "estimate"):
        assert summary.get(key) == pytest.approx(expected_summary.get(key), abs=1e-10), key
    assert not list(folder.rglob(".*"))


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("resumed")
    for work, ranks in ((stop_all, 2), (resume_all, 3)):
        status, output = launch(work, folder, ranks)
        assert status == 0, output
    return folder


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    run(HEAT, folder)
    return folder


@pytest.mark.parametrize("name", CASES)
@pytest.mark.launches
def test_stopped_on_two_ranks_and_resumed_on_three_equals_unbroken(name, resumed, tmp_path):
    case, step = CASES[name]
    run(case, tmp_path)
    assert_same_run(resumed / name, tmp_path, step * 0.1 if "time" in case else None)


@pytest.mark.parametrize("moment", ["snapshot", "vtu"])
@pytest.mark.launches
def test_a_run_killed_while_it_writes_resumes(moment, tmp_path, unbroken):
    # Open MPI adds 128 to the signal, and MPICH does not.
    assert launch(die_while_writing, tmp_path / moment, 2)[0] % 128 == signal.SIGKILL
    assert Snapshot(tmp_path / moment).step == {"snapshot": 3, "vtu": 6}[moment]
    run(HEAT, tmp_path / moment, resume=True)
    assert_same_run(tmp_path / moment, unbroken)


def test_the_end_may_grow_and_the_last_cycle_is_in_the_snapshot(tmp_path):
    run(ADAPTIVE, tmp_path / "unbroken")
    run(ADAPTIVE, tmp_path / "grown", overrides={"time.end": 0.4}, resume=True)
    run(ADAPTIVE, tmp_path / "grown", resume=True)
    assert_same_run(tmp_path / "grown", tmp_path / "unbroken", 0.4)


@pytest.mark.parametrize("name", ["heat", "adaptive", "waves", "steady adaptive"])
def test_resuming_a_finished_run_writes_its_summary_again(name, tmp_path):
    case = CASES[name][0]
    for copy in ("once", "twice"):
        run(case, tmp_path / copy)
    (tmp_path / "twice/summary.json").unlink()
    run(case, tmp_path / "twice", resume=True)
    assert_same_run(tmp_path / "twice", tmp_path / "once")


def test_a_steady_run_resumed_with_other_data_leaves_no_old_figures(tmp_path):
    run(STEADY, tmp_path)
    run(STEADY, tmp_path, overrides={"exact.u": "7"}, resume=True)
    assert read_history(tmp_path / "probes.csv")["probe0_u"] == pytest.approx([7])
    assert Snapshot(tmp_path).evaluate("u", POINTS) == pytest.approx(7)


@pytest.mark.parametrize("damage", ["cut off", "empty", "zeros"])
def test_a_damaged_snapshot_is_passed_over(damage, tmp_path, unbroken, capsys):
    coefficients = run(HEAT, tmp_path).fields["u"].coefficients.tobytes()
    newest = snapshot_paths(tmp_path)[-1]
    data = newest.read_bytes()
    zeros = data.replace(coefficients, bytes(len(coefficients)))
    newest.write_bytes({"cut off": data[:-100], "empty": b"", "zeros": zeros}[damage])
    run(HEAT, tmp_path, resume=True)
    assert "step-000008.h5 is damaged" in capsys.readouterr().out
    assert_same_run(tmp_path, unbroken)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [({"mesh.seed": 1}, "another mesh"), ({"model": "fisher-kolmogorov"}, "model heat"), ({"time.end": 0.5}, "beyond")],
)
def test_another_mesh_or_model_is_refused(overrides, message, unbroken):
    before = {path: path.read_bytes() for path in unbroken.rglob("*.*")}
    with pytest.raises(InputError, match=message):
        run(HEAT, unbroken, overrides=overrides, resume=True)
    assert {path: path.read_bytes() for path in unbroken.rglob("*.*")} == before


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))


NONLINEAR = STEADY | {"material": [{"diffusivity": "1 + 4*u^2"}], "mesh": {"grid": [3, 2]}, "initial": {"u": 0}}


@pytest.mark.parametrize("adapt", [{}, {"adapt": {"max_degree": 3, "iterations": 1}}])
def test_a_steady_iteration_stops_and_goes_on_from_its_iterate(adapt, tmp_path):
    case = NONLINEAR | adapt
    errors = []
    for _ in range(2):
        summary = run(case, tmp_path, walltime=1e-9, resume=True, quiet=True).summary
        assert (summary["status"], summary["probes"], "errors" in summary) == ("stopped", {}, False)
        errors.append(np.abs(Snapshot(tmp_path).evaluate("u", POINTS) - np.tanh(8 * (POINTS[:, 0] - 0.3))).mean())
    assert errors[1] < 0.8 * errors[0]
    assert not list(tmp_path.rglob("*.vtu"))
    found = run(case, tmp_path, resume=True, quiet=True).summary
    assert found["errors"]["u"] == pytest.approx(run(case, quiet=True).summary["errors"]["u"], rel=1e-5)


def test_a_step_with_a_long_iteration_is_given_up(tmp_path, monkeypatch):
    solver = {"nonlinear": "picard", "relaxation": 0.5}
    case = FITZHUGH | {"solver": solver, "time": {"end": 0.3, "step": 0.1}}
    run(case, tmp_path / "once", quiet=True)
    stops = Iteration.stops

    def with_a_signal(self, *norms):
        if self.count == 12 and steps[-1] == 1:
            signal.raise_signal(signal.SIGUSR1)
        return stops(self, *norms)

    with monkeypatch.context() as patch:
        patch.setattr(Iteration, "stops", with_a_signal)
        steps = []
        summary = run(case, tmp_path / "twice", quiet=True, callback=lambda step, *_: steps.append(step)).summary
    assert (summary["stopped_by"], summary["steps"]) == ("SIGUSR1", 1)
    run(case, tmp_path / "twice", quiet=True, resume=True)
    assert_same_run(tmp_path / "twice", tmp_path / "once", stopped_at=0.1)


def test_the_snapshot_stands_in_for_a_mesh_file_that_is_unchanged_or_gone(tmp_path, monkeypatch):
    def resumed(end, **changes):
        overrides = {"time.end": end} | {f"mesh.{key}": value for key, value in changes.items()}
        return run(case, tmp_path / "out", overrides=overrides, resume=True, quiet=True).summary["steps"]

    # The coordinates are in a second file.
    file, coordinates = tmp_path / "plate.xdmf", tmp_path / "plate.h5"
    write_mesh(grid_mesh((6, 6)), file)
    case = HEAT | {"mesh": {"file": str(file), "agglomerate": 5}}
    assert resumed(0.1) == 1
    with monkeypatch.context() as patch:
        patch.setattr(reading, "read_mesh", None)
        assert resumed(0.2) == 2
    with pytest.raises(InputError, match="another mesh"):
        resumed(0.3, agglomerate=6)
    text = file.read_bytes()
    write_mesh(grid_mesh((6, 6), box=[[0, 2], [0, 1]]), file)
    file.write_bytes(text)
    with pytest.raises(InputError, match="another mesh"):
        resumed(0.3)
    file.unlink()
    coordinates.unlink()
    assert resumed(0.3) == 3
    for changes in ({"file": str(tmp_path / "other.xdmf")}, {"scale": 2}):
        with pytest.raises(InputError, match="does not exist"):
            resumed(0.4, **changes)
