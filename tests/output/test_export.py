"""`lymph-mpi export`, checked by value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from output.known_runs import HEAT, TWO_MEDIA, TWO_PIECES, areas, heat, read_grid, read_series
from scipy.io import loadmat

from lymph_mpi.cli.main import main
from lymph_mpi.running.run import run


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    for name, case in {"heat": HEAT, "media": TWO_MEDIA, "pieces": TWO_PIECES}.items():
        run(case, root / name, quiet=True)
    return root


def export(*words):
    return main(["export", *map(str, words)])


def read_csv(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_the_default_is_the_newest_snapshot_as_vtu(runs):
    assert export(runs / "heat") == 0
    (path,) = (runs / "heat" / "export").iterdir()
    assert path.name == "step-000004.vtu"
    points, _, fields, _ = read_grid(path)
    assert_allclose(fields["u"], heat(*points.T, 1), atol=1e-9)


def test_a_finer_series(runs, tmp_path):
    assert export(runs / "heat", "--all", "--refine", 2, "-o", tmp_path) == 0
    series, coarse = read_series(tmp_path / "series.pvd"), read_grid(runs / "heat/vtu/step-000000.vtu")[3]
    assert list(series) == [0, 0.5, 1]
    for time, path in series.items():
        points, _, fields, cells = read_grid(path)
        assert_allclose(fields["u"], heat(*points.T, time), atol=1e-9)
        assert (cells["degree"] == 2).sum() == 4 * (coarse["degree"] == 2).sum()


@pytest.mark.parametrize(
    ("source", "words"), [("heat", ["--step", 2]), ("heat", ["--time", 0.6]), ("heat/snapshots/step-000002.h5", [])]
)
def test_csv_of_a_chosen_snapshot(runs, tmp_path, source, words):
    assert export(runs / source, *words, "--format", "CSV", "-o", tmp_path) == 0
    table = read_csv(tmp_path / "step-000002.csv")
    assert table.dtype.names == ("x", "y", "u", "cell", "degree", "region", "rank", "time", "format_version")
    assert_allclose(table["u"], heat(table["x"], table["y"], 0.5), atol=1e-9)
    assert_array_equal(table["degree"], table["region"] + 1)
    assert set(table["time"]) == {0.5}


def test_vectors_and_absent_fields(runs, tmp_path):
    for name in ("a.csv", "a.mat"):
        assert export(runs / "media", "--step", 0, "-o", tmp_path / name) == 0
    table, mat = read_csv(tmp_path / "a.csv"), loadmat(tmp_path / "a.mat")
    rock = np.isnan(table["pressure"])
    assert rock.mean() == 0.5
    assert_allclose(table["u_y"][rock], 1 - table["x"][rock], atol=1e-12)
    assert_array_equal(mat["u"], np.column_stack([table["u_x"], table["u_y"]]))
    assert (mat["time"].item(), mat["model"].item(), mat["format_version"].item()) == (0, "waves", 3)


def test_a_snapshot_of_several_pieces_comes_out_whole(runs, tmp_path):
    for kind in ("vtu", "csv", "mat"):
        assert export(runs / "pieces", "-o", tmp_path / f"a.{kind}") == 0
    assert len(list(tmp_path.glob("a-part-*.vtu"))) == 2
    points, quads, fields, _ = read_grid(tmp_path / "a.pvtu")
    table, mat = read_csv(tmp_path / "a.csv"), loadmat(tmp_path / "a.mat")
    assert areas(points[quads]).sum() == pytest.approx(1)
    assert_array_equal(mat["points"], points)
    assert_array_equal(mat["quads"], quads + 1)
    for values in (fields["u"], table["u"], mat["u"][:, 0]):
        assert_allclose(values, 1 + points @ [1, 2], atol=1e-7)


def test_a_named_file_is_replaced_only_on_request(runs, tmp_path):
    path = tmp_path / "mine.csv"
    path.write_text("mine")
    assert export(runs / "heat", "-o", path) == 2
    assert path.read_text() == "mine"
    assert export(runs / "heat", "-o", path, "--force") == 0
    assert path.read_text().startswith("x,y,u")


@pytest.mark.parametrize(
    ("source", "words", "message"),
    [
        ("nowhere", [], "does not exist"),
        ("heat/summary.json", [], "is not a snapshot"),
        (".", [], "no snapshot in"),
        ("heat", ["--step", 3], "The nearest are: 0, 2, 4."),
        ("heat", ["--time", 7], "t = 0 to 1."),
        ("heat", ["--time", "nan"], "no snapshot near"),
        ("heat", ["--all", "--step", 2], "Keep one"),
        ("heat", ["--all", "-o", "a.csv"], "3 were chosen"),
        ("heat", ["--format", "mat", "-o", "a.csv"], "The choices are: .mat."),
        ("heat", ["--refine", -1], "from 0 to 10"),
    ],
)
def test_bad_input(runs, tmp_path, monkeypatch, capsys, source, words, message):
    monkeypatch.chdir(tmp_path)
    assert export(runs / source, *words) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_no_name_of_a_species_costs_a_field_or_the_coordinates(tmp_path):
    saved_as = {"α": "field_alpha", "alpha": "alpha", "points": "field_points", "model": "field_model", "é": "e"}
    case = {
        "model": "reaction-system",
        "species": list(saved_as),
        "mesh": {"grid": [2, 1]},
        "material": [{"diffusivity": 1}],
        "initial": {name: 7 + k for k, name in enumerate(saved_as)},
        "time": {"end": 0.1, "step": 0.1},
        "output": {"formats": []},
    }
    run(case, tmp_path / "run", quiet=True)
    assert export(tmp_path / "run", "-o", tmp_path / "a.mat") == export(tmp_path / "run", "-o", tmp_path / "a.csv") == 0
    saved = loadmat(tmp_path / "a.mat")
    assert saved["points"].shape[1] == 2 and saved["model"] == "reaction-system"
    assert [saved[name].mean() for name in saved_as.values()] == pytest.approx([7, 8, 9, 10, 11])
    assert (tmp_path / "a.csv").read_text("utf-8").startswith("x,y,α,alpha,points,model,é,")
