"""Fields as scripts and notebooks use them: sampled, drawn, added, and given in place of formulas."""

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import lymph_mpi as lm
from lymph_mpi.running import continuation

BOX = [[0, 2], [0, 1]]
CUBE = [[0, 2], [0, 1], [0, 1]]
POINTS = np.random.default_rng(0).uniform(0, 1, (20, 2)) * [2, 1]
X, Y = POINTS.T


def field(formula, cells=12, degree=2, box=BOX):
    space = lm.function_space(lm.voronoi_mesh(cells, box), degree, vector=isinstance(formula, list))
    return lm.project(space, formula)


@pytest.mark.mpi
def test_sums_take_the_higher_degree_of_each_cell():
    a = field("x*y + 1", degree="where(x < 1, 2, 4)")
    b = field("x**3 - y", degree=3)
    assert_allclose((2 * a - b / 4 + 1)(POINTS), 2 * (X * Y + 1) - (X**3 - Y) / 4 + 1, atol=1e-12)
    assert_allclose((np.float64(3) - sum([a, -a, b]))(POINTS), 3 - X**3 + Y, atol=1e-12)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda a: a + field("x", cells=5), "different meshes"),
        (lambda a: a - field(["x", "y"]), "Both must be scalars"),
        (lambda a: a * a, "product of fields"),
        (lambda a: a.sample([3, 4, 5]), "number of points"),
        (lambda a: a.plot(Figure().gca(), component="x"), "It is a scalar"),
        (lambda a: a.plot(Figure().gca(), plane="z = 0"), "flat"),
        (lambda a: lm.project(lm.function_space(lm.grid_mesh((2, 2), [[0, 3], [0, 1]]), 1), a), "does not cover"),
        (lambda a: lm.project(lm.function_space(lm.grid_mesh((1, 1, 1)), 1), a), "is in 2D"),
    ],
)
def test_misuse(work, message):
    with pytest.raises(lm.InputError, match=message):
        work(field("x"))


def test_samples_run_along_x_first():
    x, y, values = field(["x*y", "1 - y"]).sample((5, 3), [[0, 4], [0, 1]])
    assert_allclose(x[:, 0], [0, 1, 2, 3, 4])
    assert_allclose(values, np.where(x[..., None] <= 2, np.stack([x * y, 1 - y], axis=-1), np.nan), atol=1e-12)


def centres(image):
    (left, right, bottom, top), (rows, columns) = image.get_extent(), image.get_array().shape
    x, y = np.meshgrid((np.arange(columns) + 0.5) / columns, (np.arange(rows) + 0.5) / rows)
    return left + (right - left) * x, bottom + (top - bottom) * y


@pytest.mark.mpi
def test_plot_draws_all_cells_on_the_given_axes():
    axes = Figure().gca()
    image = field(["x*y", "1 - y"]).plot(axes, component="x", vmin=-1)
    assert_allclose(image.get_array().filled(np.nan), np.multiply(*centres(image)), atol=1e-12)
    assert (axes.get_xlabel(), axes.get_ylabel(), image.norm.vmin) == ("x", "y", -1)


def test_plot_slices_a_solid():
    axes = Figure().gca()
    image = field("x*z + y", box=CUBE).plot(axes, plane="y = 0.25")
    assert_allclose(image.get_array().filled(np.nan), np.multiply(*centres(image)) + 0.25, atol=1e-12)
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_title()) == ("x", "z", "y = 0.25")


@pytest.mark.parametrize("box", [BOX, CUBE], ids=["2D", "3D"])
@pytest.mark.mpi
def test_a_field_of_another_mesh_serves_as_data(box):
    given, space = field("x*y + y", box=box), lm.function_space(lm.voronoi_mesh(7, box, seed=5), 2)
    assert_allclose(lm.project(space, given).coefficients, lm.project(space, "x*y + y").coefficients, atol=1e-12)
    assert lm.integrate(space, lambda cell: cell.f.grad[1], data={"f": given}) == pytest.approx(4)
    outflow = lm.integrate(space, boundary=lambda face: face.f.value * face.normal[0], data={"f": given})
    assert outflow == pytest.approx(1)


@pytest.mark.mpi
def test_each_side_of_a_face_gets_its_own_value():
    given = lm.project(lm.function_space(lm.grid_mesh((2, 1)), 1), "where(x < 0.5, 1, 3)")
    space = lm.function_space(lm.grid_mesh((4, 3)), 1)
    jumps = lm.integrate(space, interior=lambda face: abs(face.plus.f.value - face.minus.f.value), data={"f": given})
    assert jumps == pytest.approx(2)


@pytest.mark.mpi
def test_fields_serve_as_coefficients_sources_and_boundary_values():
    # -div((1 + x) grad u) = -y for u = x y.
    case = {
        "model": "poisson",
        "mesh": {"grid": [3, 4], "box": BOX},
        "material": [{"diffusivity": field("1 + x"), "source": field("-y", cells=5)}],
        "boundary": [{"on": "all", "kind": "dirichlet", "value": field("x*y", cells=3)}],
    }
    assert_allclose(lm.run(case, quiet=True).fields["u"](POINTS), X * Y, atol=1e-8)


HEAT = {
    "model": "heat",
    "mesh": {"voronoi": 20, "box": BOX},
    "material": [{"diffusivity": 0.05}],
    "initial": {"u": "where(x + y < 1.3, 1, 0)"},
    "space": {"degree": "where(x < 1, 2, 3)"},
    "time": {"end": 0.2, "step": 0.05},
    "output": {"formats": []},
}


@pytest.mark.mpi
def test_a_state_carries_over_exactly_on_its_own_mesh(folder):
    whole = lm.run(HEAT, overrides={"time.end": 0.4}, quiet=True).fields["u"]
    half = lm.run(HEAT, folder, quiet=True).fields["u"]
    stored = lm.Snapshot(folder).field("u")
    assert np.abs((stored - half).coefficients).max() == 0
    for initial in ({"u": half}, {"u": stored}, {"from": folder}):
        rest = lm.run(HEAT | {"initial": initial}, quiet=True).fields["u"]
        assert np.abs((rest - whole).coefficients).max(initial=0) < 1e-12


WAVES = {
    "model": "waves",
    "mesh": {"voronoi": 12, "box": BOX},
    "material": [{"medium": "elastic", "density": 1, "vp": 2, "vs": 1}],
    "initial": {"u": ["1 - y", "x"], "u_t": ["2*y", "-2*x"]},  # a rigid motion
    "time": {"end": 0.25, "step": 0.05},
    "output": {"formats": []},
}


def test_rates_carry_over_to_another_mesh_and_given_keys_win(folder):
    lm.run(WAVES, folder, quiet=True)
    other = WAVES | {"mesh": {"grid": [3, 2], "box": BOX}}
    for given, u in (({}, [1 + 0 * X, 0 * X]), ({"u": [0, 7]}, [Y / 2, 7 - X / 2])):
        result = lm.run(other | {"initial": {"from": folder} | given}, quiet=True)
        assert_allclose(result.fields["u"](POINTS).T, u, atol=1e-8)


@pytest.mark.mpi
def test_a_run_in_several_pieces_covers_a_finer_disc(folder, monkeypatch):
    monkeypatch.setattr("lymph_mpi.output.snapshot._PIECE_NUMBERS", 0)
    instant = {"space": {"degree": 1}, "time": {"end": 1e-18, "step": 1e-18}}
    coarse, fine = (instant | {"mesh": {"voronoi": cells, "disc": [0, 0, 1]}} for cells in (80, 150))
    lm.run(HEAT | coarse | {"initial": {"u": "x + y"}}, folder, quiet=True)
    x, y, u = lm.run(HEAT | fine | {"initial": {"from": folder}}, quiet=True).fields["u"].sample(30)
    assert np.isfinite(u).mean() > 0.7
    assert np.nanmax(np.abs(u - x - y)) < 1e-10


def test_each_piece_of_another_mesh_is_read_once(tmp_path, monkeypatch):
    monkeypatch.setattr("lymph_mpi.output.snapshot._PIECE_NUMBERS", 0)
    instant = {"space": {"degree": 1}, "time": {"end": 1e-18, "step": 1e-18}}
    lm.run(HEAT | instant | {"mesh": {"grid": [8, 8]}}, tmp_path, quiet=True)
    load, loaded = continuation.stored_piece, []
    monkeypatch.setattr(continuation, "stored_piece", lambda *given: loaded.append(given[1].first) or load(*given))
    lm.run(HEAT | instant | {"mesh": {"grid": [9, 7]}, "initial": {"from": tmp_path}}, quiet=True)
    assert sorted(loaded) == list(range(0, 64, 10))


def test_a_snapshot_that_a_notebook_has_open_can_be_read(tmp_path):
    lm.run(HEAT, tmp_path, quiet=True)
    path = lm.Snapshot(tmp_path).path
    with h5py.File(path) as held:
        assert lm.Snapshot(tmp_path).path == path
        assert lm.run(HEAT, tmp_path, resume=True, quiet=True).finished
        assert "mesh" in held


def test_what_cannot_start_a_run(folder):
    lm.run(HEAT, folder / "heat", quiet=True)
    overruled = lm.run(HEAT, overrides={"initial.from": folder / "heat"}, quiet=True)
    assert any("initial.from has no effect" in warning["message"] for warning in overruled.warnings)
    for case, source, message in (
        (HEAT | {"mesh": {"grid": [2, 2], "box": [[0, 2], [0, 1.2]]}}, "heat", "does not cover the point"),
        (WAVES, "heat", "is a scalar in"),
        (HEAT, "nothing", "does not exist"),
    ):
        with pytest.raises(lm.InputError, match=f"initial.from: .*{message}"):
            lm.run(case | {"initial": {"from": folder / source}}, quiet=True)
