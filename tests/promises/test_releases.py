"""What each release offered still exists, and what it stored opens and resumes to its numbers."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from output.known_runs import read_grid
from promises.recording import MESH_SETTINGS, POINTS, offered, shape_of, state_of

import lymph_mpi as lm
from lymph_mpi.cli.main import main

HERE = Path(__file__).parent
RELEASES = ["release-1", "release-2"]
RUNS = sorted(str(path.parent.relative_to(HERE)) for path in HERE.glob("*/*/case.toml"))


def expected(name):
    return json.loads((HERE / name / "expected.json").read_text())


def assert_same_state(found, wanted, tolerance):
    assert (found["step"], found["degrees"]) == (wanted["step"], wanted["degrees"])
    assert found["time"] == pytest.approx(wanted["time"])
    for name, values in wanted["values"].items():
        assert np.abs(values).max() > 0
        np.testing.assert_allclose(found["values"][name], values, 0, tolerance * np.abs(values).max(), err_msg=name)


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_member_argument_and_flag_remains(release):
    promised = set((HERE / release / "names.txt").read_text().splitlines())
    assert {"run(case at 0)", "Mesh.points", "Model.logistic_terms", "lymph-mpi run --resume"} <= promised
    assert sorted(promised - offered()) == []


@pytest.mark.parametrize("name", RUNS)
def test_a_snapshot_gives_the_values_that_were_stored(name):
    assert_same_state(state_of(HERE / name / "stored"), expected(name)["stored"], 1e-11)


@pytest.mark.parametrize("name", [name for name in RUNS if "solid" not in name])
def test_a_snapshot_is_exported_with_its_values(name, tmp_path):
    stored = HERE / name / "stored"
    assert main(["export", str(stored), "-o", str(tmp_path / "state.vtu")]) == 0
    (points, _, exported, _), state = read_grid(tmp_path / "state.vtu"), lm.Snapshot(stored)
    assert set(exported) >= set(state.fields)
    # Fields jump between cells, so a point on a face has the value of one of the places around it.
    angles = np.arange(12)[:, None] * np.pi / 6 + 0.1
    around = points + 2e-6 * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    for field in state.fields:
        wanted = state.evaluate(field, around).reshape(*around.shape[:2], -1)
        found = exported[field].reshape(around.shape[1], -1)[:, : wanted.shape[2]]
        present = np.isfinite(found).all(axis=1)  # not in the cells of other media
        assert present.mean() > 0.3
        gaps = np.nanmin(np.abs(wanted - found)[:, present].max(axis=2), axis=0)
        assert gaps.max() < 1e-4 * np.nanmax(np.abs(wanted)), field


@pytest.mark.mpi
@pytest.mark.parametrize("name", [name for name in RUNS if "adaptive" not in name])
def test_a_run_resumes_to_the_numbers_of_the_release(name, comm, folder):
    stored, wanted = HERE / name / "stored", expected(name)
    copy = comm.on_root(lambda: shutil.copytree(stored, folder / "out"))
    summary = lm.run(HERE / name / "case.toml", copy, resume=True, quiet=True).summary
    assert_same_state(state_of(copy), wanted["resumed"], 1e-7)
    assert set(summary) >= set(json.loads((stored / "summary.json").read_text()))
    for field, integral in wanted["integrals"].items():
        assert summary["integrals"][field] == pytest.approx(integral, rel=1e-6)
    # The old rows stay as they were, in the same file: a run that started afresh would write its own.
    for history in stored.glob("*.csv") if "steady" not in name else ():
        before, after = (list(csv.reader(path.read_text().splitlines())) for path in (history, copy / history.name))
        assert after[: len(before)] == before
        assert [int(row[0]) for row in after[1:]] == list(range(9))
    assert (
        "steady" in name
        or (copy / "snapshots/step-000004.h5").read_bytes() == (stored / "snapshots/step-000004.h5").read_bytes()
    )


@pytest.mark.mpi
@pytest.mark.parametrize("release", RELEASES)
def test_the_default_adaptive_rule_resumes_at_least_as_accurately(release, comm, folder):
    """It may choose other degrees than the release did. `slack = 0` may not."""
    copy = comm.on_root(lambda: shutil.copytree(HERE / release / "adaptive/stored", folder / "out"))
    lm.run(HERE / release / "adaptive/case.toml", copy, resume=True, quiet=True)
    assert (copy / "probes.csv").read_text().startswith((HERE / release / "adaptive/stored/probes.csv").read_text())
    x, y = np.transpose(POINTS)
    now, then = (
        np.abs(state["values"]["u"] - np.exp(-3 * (x - 0.4) ** 2 - 2 * y)).max()
        for state in (state_of(copy), expected(f"{release}/adaptive")["resumed"])
    )
    assert now <= 1.001 * then < 1e-2


@pytest.mark.parametrize("suffix", ["h5", "vtu", "vtk", None], ids=lambda suffix: suffix or "generated again")
@pytest.mark.parametrize("release", RELEASES)
def test_a_mesh_has_the_same_cells_and_groups(release, suffix):
    mesh = lm.read_mesh(HERE / release / "meshes" / f"plate.{suffix}") if suffix else lm.voronoi_mesh(**MESH_SETTINGS)
    found, wanted = shape_of(mesh), expected(f"{release}/meshes")
    np.testing.assert_allclose(found.pop("sums"), wanted.pop("sums"), atol=1e-9)
    assert found == wanted
