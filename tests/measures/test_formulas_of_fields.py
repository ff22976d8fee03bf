"""Integrals, means and extremes."""

import csv

import numpy as np
import pytest

import lymph_mpi as lm


def known(exact, dimension=2, **measures):
    return {
        "model": "poisson",
        "mesh": {"voronoi": 12, "box": [[0, 1]] * dimension, "layers": [0.5]},
        "material": {"diffusivity": 2},
        "boundary": {"on": "all", "kind": "dirichlet"},
        "exact": {"u": exact},
        "solver": {"linear": "direct"},
        "measure": [{"name": name} | keys for name, keys in measures.items()],
    }


@pytest.mark.mpi
@pytest.mark.parametrize("dimension", [2, 3])
def test_closed_forms(dimension):
    up = "xyz"[dimension - 1]
    expected = {
        "square": ({"integral": "u^2"}, 1 / 9),
        "upper": ({"mean": "u", "regions": "layer2"}, 3 / 8),
        "chosen": ({"mean": "u", "where": f"{up} < 0.5"}, 1 / 8),
        "lid": ({"mean": "u*scale", "on": "top"}, 5),
        "half side": ({"integral": "u", "on": "right", "where": f"{up} < 0.5"}, 1 / 8),
        "divergence": ({"integral": f"u*n{up}", "on": "all"}, 1 / 2),
        "corner": ({"max": "u"}, 1),
        "between points": ({"max": f"u*exp(-4*x - 3*{up})"}, np.exp(-2) / 12),
        "on a face": ({"min": "(u - 0.3)^2 + 1", "on": "top"}, 1),
        "vector": ({"mean": "flux"}, [-1, 0, -1] if dimension == 3 else [-1, -1]),
        "component": ({"min": "flux_x", "regions": "layer1"}, -1),
    }
    case = known(f"x*{up}", dimension, **{name: keys for name, (keys, _) in expected.items()})
    found = lm.run(case | {"constants": {"scale": 10}}, quiet=True).summary["measures"]
    for name, (_, value) in expected.items():
        assert found[name] == pytest.approx(value, rel=1e-7, abs=1e-9), name


@pytest.mark.mpi
def test_tagged_inner_faces():
    grid = lm.grid_mesh((4, 2))
    cells = grid.vertices.reshape(-1, 4)
    line = [[a, b] for cell in cells for a, b in zip(cell, np.roll(cell, 1), strict=True) if a < b]
    line = [edge for edge in line if np.allclose(grid.points[edge, 0], 0.5)]
    left = grid.points[cells, 0].mean(axis=1) < 0.5
    mesh = lm.build_mesh(grid.points, cells, regions=2 - left, boundaries={"line": line})
    case = known("x*y", heat={"flux": "u", "on": "line", "regions": 1}, sum={"integral": "u", "on": "line"})
    assert lm.run(case | {"mesh": mesh}, quiet=True).summary["measures"] == pytest.approx({"heat": 1, "sum": 0.25})
    with pytest.raises(lm.InputError, match="Add 'regions'"):
        lm.run(known("x", heat={"flux": "u", "on": "line"}) | {"mesh": mesh}, quiet=True)


@pytest.mark.mpi
@pytest.mark.parametrize("place", [{}, {"where": "x < 0.5"}, {"on": "top"}])
def test_linear_formulas_agree_with_their_values_at_the_points(place, monkeypatch):
    formulas = [
        "u_y",
        "2*u_x - u_t_y + 1",
        "(u_y - 1)*(x > 0.3)",
        "x > 0.3",
        "where(y > 0.4, x*u_x, u_y)",
        ["u_x*y", 2],
    ]
    formulas += ["u_x*u_y", "t*u_x", "abs(u_y - 0.5)", "u_x*(u_y > 0.5)", "stress_xx"]  # these need the points
    case = {
        "model": "waves",
        "mesh": {"voronoi": 8},
        "material": {"medium": "elastic", "density": 1, "vp": 2, "vs": 1},
        "initial": {"u": ["x*y", "x + y^2"], "u_t": ["y", "x^2"]},
        "space": {"degree": "2 + (x > 0.5)"},
        "time": {"end": 0.02, "step": 0.01},
        "measure": [{"name": f"m{k}", "mean": formula} | place for k, formula in enumerate(formulas)],
    }
    found = lm.run(case, quiet=True).summary["measures"]
    monkeypatch.setattr("lymph_mpi.measures.formulas._linear_terms", lambda *_: None)
    for name, value in lm.run(case, quiet=True).summary["measures"].items():
        assert found[name] == pytest.approx(value, rel=1e-11), name


def test_a_linear_formula_is_not_evaluated_in_each_step(tmp_path, monkeypatch):
    monkeypatch.setattr("lymph_mpi.measures.formulas.Integral.is_doubtful", lambda _: False)
    monkeypatch.delattr("lymph_mpi.measures.formulas.Integral._sums")
    case = known("x + t", upper={"integral": "u*(y > 0.5)"}) | {"model": "heat", "time": {"end": 1, "step": 0.5}}
    lm.run(case | {"output": {"formats": ["csv"]}}, tmp_path, quiet=True)
    rows = csv.DictReader((tmp_path / "history.csv").read_text().splitlines())
    assert [float(row["measure_upper"]) for row in rows] == pytest.approx([0.25, 0.5, 0.75])


def test_names_stay_text_and_time_is_followed(tmp_path):
    names = ["=1+1", 'a,"b";@c', "time", "<$x^$>"]
    case = known("x + t", **{name: {"mean": "u - t^2"} for name in names})
    lm.run(case | {"model": "heat", "time": {"end": 1, "step": 0.5}}, tmp_path, quiet=True)
    text = (tmp_path / "history.csv").read_text()
    rows = list(csv.DictReader(text.splitlines()))
    assert [float(row["measure_=1+1"]) for row in rows] == pytest.approx([0.5, 0.75, 0.5])
    assert sum(name.startswith("measure_") for name in rows[0]) == len(names)
    assert not any(cell[0] in "=+-@" for cell in [*rows[0], *text.splitlines()[0].split(";")])
    assert (tmp_path / "history.png").exists()


@pytest.mark.parametrize("keys", [{"max": "sqrt(u - 0.5)"}, {"integral": "u*sqrt(x - 0.5)"}])
def test_a_measure_that_is_no_number_warns(keys):
    result = lm.run(known("x", root=keys), quiet=True)
    assert result.summary["measures"] == {"root": None} and "'root'" in result.warnings[0]["message"]


def test_a_formula_that_the_points_miss_warns():
    narrow, wide = ({"integral": f"u*exp(-((x - 0.3)^2 + (y - 0.3)^2)/{width}^2)"} for width in (0.01, 0.1))
    (warning,) = lm.run(known("x", narrow=narrow, wide=wide, area={"integral": "u > 0.4"}), quiet=True).warnings
    assert warning["kind"] == "unresolved" and "'narrow'" in warning["message"]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"mean": "u", "max": "u"}, "exactly one of"),
        ({"flux": "v"}, "must name a field"),
        ({"mean": "u", "regions": "layer3"}, "no region 'layer3'"),
        ({"mean": "u", "where": "x > 2"}, "chooses no cell"),
        ({"mean": "u", "where": "u > 0"}, "goes into the formula"),
        ({"flux": "u", "on": "top", "regions": "layer1"}, "chooses no face"),
        ({"mean": "u", "name": "first"}, "both report 'first'"),
        ({"mean": "u", "name": "a\nb"}, "one line of text"),
    ],
)
def test_faults_are_named(keys, message):
    with pytest.raises(lm.InputError, match=message):
        lm.run(known("x", first={"mean": "u"}, second=keys), quiet=True)
