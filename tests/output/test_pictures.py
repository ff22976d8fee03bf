"""Pictures and animations, checked by their pixels."""

import shutil
from itertools import pairwise

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose, assert_array_equal
from output.known_runs import HEAT, TWO_MEDIA, TWO_PIECES, heat
from PIL import Image, ImageSequence
from scipy import ndimage

from lymph_mpi.cli.main import main
from lymph_mpi.output.snapshot import Snapshot, record_of
from lymph_mpi.output.upgrade import upgraded_record
from lymph_mpi.pictures.raster import Outlook, Raster, choose_quantities
from lymph_mpi.running.run import run


@pytest.fixture(scope="module")
def heated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("heat")
    run(HEAT, folder, overrides={"output.formats": ["png"]}, quiet=True)
    return folder


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    folder = tmp_path_factory.mktemp("media")
    run(TWO_MEDIA, folder, quiet=True)
    return folder


def plot(*words):
    return main(["plot", *map(str, words)])


def pixels(path):
    with Image.open(path) as image:
        return np.asarray(image.convert("RGB")) / 255


def showing(picture, colour):
    return np.abs(picture - to_rgb(colour)).max(axis=2) < 0.04


def panels(picture):
    """The large patches that are not white, with rows from the bottom up."""
    patches = ndimage.find_objects(
        ndimage.label(ndimage.binary_opening(picture.min(axis=2) < 0.99, np.ones((5, 5))))[0]
    )
    return [picture[patch][::-1] for patch in patches if min(picture[patch].shape[:2]) > 100]


def centres(shape, width=1):
    return np.meshgrid(width * (np.arange(shape[1]) + 0.5) / shape[1], (np.arange(shape[0]) + 0.5) / shape[0])


def colour_error(panel, colours, fractions):
    """All but a tenth of the pixels, which leaves room for lines, are this near."""
    return np.quantile(np.abs(panel - colormaps[colours](fractions)[..., :3]).max(axis=2), 0.9)


def heat_error(panel, time, low, high):
    return colour_error(panel, "viridis", (heat(*centres(panel.shape, 2), time) - low) / (high - low))


def sampled(path, names, shape):
    snapshot = Snapshot(path)
    raster = Raster(snapshot, choose_quantities(snapshot, names), Outlook())
    raster.views[0].resize(*shape)
    return [image for (image,) in raster.sample(snapshot)]


def test_a_run_draws_its_solution_and_degrees_to_scale(heated):
    solution, degrees = panels(pixels(heated / "solution.png"))
    assert solution.shape[1] / solution.shape[0] == pytest.approx(2, abs=0.02)
    assert heat_error(solution, 1, 0, 16) < 0.04
    assert colour_error(degrees, "plasma", np.where(centres(degrees.shape)[1] < 0.5, 0.12, 0.95)) < 0.01


def test_a_run_draws_its_histories(heated):
    for name, colours in (("history.png", ["C0"]), ("probes.png", ["C0", "C1"])):
        picture = pixels(heated / name)
        for colour in colours:
            rows, columns = np.nonzero(showing(picture, colour))
            assert np.ptp(columns) > 0.7 * picture.shape[1]
            assert rows[columns.argmax()] < rows[columns.argmin()] - 10


def test_plot_redraws_the_same_pictures(heated, tmp_path):
    assert plot(heated, "-o", tmp_path) == 0
    for name in ("solution.png", "history.png", "probes.png"):
        assert_array_equal(pixels(tmp_path / name), pixels(heated / name))


def test_chosen_times_and_range(heated, tmp_path):
    assert plot(heated, "--field", "u", "--time", 0.45, "--step", 0, "--range", -2, 9, "-o", tmp_path) == 0
    for path, time in zip(sorted(tmp_path.iterdir()), (0, 0.5), strict=True):
        assert heat_error(*panels(pixels(path)), time, -2, 9) < 0.04


def test_an_animation_has_one_range(heated, tmp_path):
    assert plot(heated, "--animate", "--field", "u", "-o", tmp_path) == 0
    with Image.open(tmp_path / "u.gif") as film:
        frames = [np.asarray(frame.convert("RGB")) / 255 for frame in ImageSequence.Iterator(film)]
    for frame, time in zip(frames, (0, 0.5, 1), strict=True):
        assert heat_error(*panels(frame), time, 0, 16) < 0.06


def test_mp4_needs_ffmpeg(heated, tmp_path, capsys):
    status = plot(heated, "--field", "u", "-o", tmp_path / "a.mp4")
    if shutil.which("ffmpeg"):
        assert (tmp_path / "a.mp4").read_bytes()[4:8] == b"ftyp"
    else:
        assert status == 2
        assert "write a .gif" in capsys.readouterr().err


def test_signed_wave_fields_diverge_from_zero_and_absent_ones_are_grey(media, tmp_path):
    assert plot(media, "--step", 0, "--field", "phi", "-o", tmp_path / "a.png") == 0
    (panel,) = panels(pixels(tmp_path / "a.png"))
    half = len(panel) // 2
    assert showing(panel[:half], "0.85").mean() > 0.9
    assert colour_error(panel[half:], "RdBu_r", 0.5 + sum(centres(panel.shape))[half:] / 4) < 0.03


def test_the_parts_of_a_vector_share_their_colours(media, tmp_path):
    assert plot(media, "--step", 0, "--field", "u_t_x", "--field", "u_t_y", "-o", tmp_path / "a.png") == 0
    for panel, exact in zip(panels(pixels(tmp_path / "a.png")), (lambda x, y: y, lambda x, y: 2 * x), strict=True):
        rock = slice(len(panel) // 2)
        assert colour_error(panel[rock], "RdBu_r", 0.5 + exact(*centres(panel.shape))[rock] / 4) < 0.03


def test_snapshots_drawn_together_share_their_colours(heated, tmp_path):
    assert plot(heated, "--field", "u", "--all", "-o", tmp_path) == 0
    assert heat_error(*panels(pixels(tmp_path / "u-step-000000.png")), 0, 0, 16) < 0.04


def test_release_1_left_it_to_the_reader_how_to_show_waves(media):
    record = record_of(Snapshot(media))
    assert record["display"]["oscillates"]
    assert upgraded_record({"model": "waves"}, 1, False)["display"] == record["display"]


def test_seismograms_stack_the_probes_that_see_a_field(media, tmp_path):
    assert plot(media, "-o", tmp_path) == 0
    filled = showing(pixels(tmp_path / "probes.png"), tuple((1 + np.array(to_rgb("tab:red"))) / 2))
    thirds = pairwise(np.linspace(0, filled.shape[1], 4).astype(int))
    assert [ndimage.label(filled[:, a:b].sum(axis=1) > 20)[1] for a, b in thirds] == [2, 2, 1]


def test_components_and_magnitudes(media):
    u, u_t_y, pressure = sampled(media / "snapshots/step-000000.h5", ["u", "U_t_y", "pressure"], (20, 30))
    x, y = centres((20, 30))
    assert_allclose(u, np.where(y < 0.5, np.hypot(x * y, 1 - x), np.nan), atol=1e-12)
    assert_allclose(u_t_y, np.where(y < 0.5, 2 * x, np.nan), atol=1e-12)
    assert_allclose(pressure, np.where(y > 0.5, 6 * x - 3, np.nan), atol=1e-12)


@pytest.mark.parametrize("shape", [(9, 9), (100, 70)], ids=["centres on corners", "fine"])
def test_pieces_leave_no_gaps(tmp_path, shape):
    run(TWO_PIECES, tmp_path, quiet=True)
    x, y = centres(shape)
    assert_allclose(sampled(tmp_path, ["u"], shape)[0], 1 + x + 2 * y, atol=1e-7)


def test_non_convex_cells_around_a_hole(tmp_path):
    mesh = {"voronoi": 150, "holes": [[[0.2, 0.2], [0.6, 0.2], [0.6, 0.7], [0.2, 0.7]]], "agglomerate": 7}
    run(TWO_PIECES | {"mesh": mesh, "space": {"degree": 2}}, tmp_path, quiet=True)
    x, y = centres((50, 50))
    hole = (abs(x - 0.4) < 0.2) & (abs(y - 0.45) < 0.25)
    assert_allclose(sampled(tmp_path, ["u"], (50, 50))[0], np.where(hole, np.nan, 1 + x + 2 * y), atol=1e-9)


def test_an_adaptive_run_shows_its_indicator(tmp_path):
    run("poisson-adaptive", tmp_path, overrides={"mesh.voronoi": 60, "adapt.max_degree": 3}, quiet=True)
    assert (tmp_path / "history.png").exists()
    assert plot(tmp_path, "--field", "indicator", "-o", tmp_path / "a.png") == 0
    (panel,) = panels(pixels(tmp_path / "a.png"))
    radius, brightness = np.hypot(*centres(panel.shape)), panel.mean(axis=2)
    assert brightness[abs(radius - 0.9) < 0.05].mean() > 2 * brightness[radius < 0.3].mean()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--field", "degre"], "Did you mean 'degree'?"),
        (["--field", "indicator"], "has no field"),
        (["--plane", "z=0"], "this one is flat"),
        (["--range", 1, 0], "the lower first"),
        (["--animate", "--step", 2], "two snapshots"),
        (["--animate", "--fps", 0], "frames a second"),
        (["--animate", "-o", "a.png"], "The choices are: .gif, .mp4."),
        (["-o", "missing/a.png"], "folder that exists"),
    ],
)
def test_bad_input(heated, tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    assert plot(heated, *words) == 2
    assert message in capsys.readouterr().err
