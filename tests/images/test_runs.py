"""Whole runs that use images, and their results as images."""

import nibabel
import numpy as np
import pytest
from images.files import oblique, placed, sample, save

import lymph_mpi as lm
from lymph_mpi.cli.main import main
from lymph_mpi.parallel.communicator import world

SHAPE = (9, 8, 7)
BALL = np.linalg.norm(np.indices(SHAPE) - np.reshape([4, 3.5, 3], (3, 1, 1, 1)), axis=0) < 3.4


def saved(path, values, affine=None):
    return world().on_root(lambda: save(path, values, affine))


def on_ball(folder, affine, **sections):
    return {
        "model": "poisson",
        "images": {"mask": saved(folder / "mask.nii.gz", BALL.astype(np.uint8), affine)},
        "mesh": {"image": "mask", "agglomerate": 5},
        "material": {"diffusivity": 1, "reaction": 1, "source": 1},
        "space": {"degree": 1},
        "output": {"formats": []},
    } | sections


def exported(folder, *options, name="u.nii.gz"):
    main(["export", str(folder / "run"), "-o", str(folder / name), *options])
    return nibabel.load(folder / name)


@pytest.mark.mpi
def test_labels_choose_coefficients_and_what_is_measured(folder):
    """Layers in series, whose interfaces are faces of the cells: the inflow 1 meets the resistances 2, 1/2 and 1/4."""
    labels = np.repeat(np.int16([10, 30, 20]), 2)[:, None, None] * np.ones((6, 2, 2), dtype=np.int16)
    affine = np.eye(4)
    affine[:3, 3] = 0.5
    case = {
        "model": "poisson",
        "images": {"Atlas": saved(folder / "atlas.nii", labels, affine)},
        "mesh": {"grid": [3, 1, 1], "box": [[0, 6], [0, 2], [0, 2]]},
        "material": {"diffusivity": "(Atlas == 10) + 4*(Atlas == 30) + 8*(Atlas == 20)"},
        "boundary": [{"on": "left", "kind": "dirichlet"}, {"on": "right", "kind": "neumann", "value": 1}],
        "measure": {"name": "middle", "integral": "u*(Atlas == 30)"},
        "output": {"probes": [[6, 1, 1]]},
    }
    summary = lm.run(case).summary
    assert summary["probes"]["u"] == pytest.approx([2.75])
    assert summary["measures"]["middle"] == pytest.approx(8 * 2.25)


@pytest.mark.mpi
@pytest.mark.parametrize("nonlinear", ["picard", "pointwise"])
def test_an_image_gives_initial_data_and_a_rate(folder, nonlinear):
    """Without diffusion, each point follows its own logistic curve."""
    x = np.linspace(0, 1, 5)
    world().on_root(lambda: np.savez(folder / "a.npz", x=x, y=x, a=x[:, None] + 0 * x))
    case = {
        "model": "reaction-system",
        "species": ["c"],
        "images": {"a": folder / "a.npz"},
        "mesh": {"voronoi": 6},
        "material": {"diffusivity": 1e-9, "rate": {"c": "(1 + a)*c*(1 - c)"}},
        "initial": {"c": "0.1 + 0.2*a"},
        "space": {"degree": 4},
        "solver": {"nonlinear": nonlinear},
        "time": {"end": 1, "step": 0.05},
    }
    found = lm.run(case).fields["c"](np.stack([x, x], axis=1))
    assert found == pytest.approx(1 / (1 + (1 / (0.1 + 0.2 * x) - 1) * np.exp(-1 - x)), rel=2e-3)


@pytest.mark.mpi
def test_degrees_adapt_under_a_coefficient_from_an_image(folder):
    """With the diffusivity 1 + x and an inflow of 1, u = log(1 + x)."""
    world().on_root(lambda: np.savez(folder / "k.npz", x=[0, 1, 4], y=[2, 0], k=[[1, 1], [2, 2], [5, 5]]))
    case = {
        "model": "poisson",
        "images": {"k": folder / "k.npz"},
        "mesh": {"grid": [6, 1], "box": [[0, 4], [0, 2]]},
        "material": {"diffusivity": "k"},
        "boundary": [{"on": "left", "kind": "dirichlet"}, {"on": "right", "kind": "neumann", "value": 1}],
        "adapt": {"tolerance": 1e-3, "max_degree": 8},
        "output": {"probes": [[3, 1]]},
    }
    summary = lm.run(case).summary
    assert summary["probes"]["u"] == pytest.approx([np.log(4)], rel=1e-4)
    assert len(summary["degrees"]) > 1 and not summary["warnings"]


@pytest.mark.mpi
@pytest.mark.parametrize("key", ["diffusivity", "source"])
def test_a_mesh_that_reaches_beyond_the_image_is_refused(folder, key):
    world().on_root(lambda: np.savez(folder / "k.npz", x=np.linspace(0, 0.8, 17), y=[0, 1], k=np.ones((17, 2))))
    case = {"model": "poisson", "images": {"k": folder / "k.npz"}, "mesh": {"grid": [6, 1]}}
    with pytest.raises(lm.InputError, match=r"images.k does not reach the point \(0.[89]"):
        lm.run(case | {"material": {"diffusivity": 1, "reaction": 1} | {key: "k"}})


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("condition", "warns"),
    [
        ({"kind": "neumann", "value": 1}, True),
        ({"kind": "robin", "coefficient": 2}, True),
        ({"kind": "neumann", "value": "nx"}, False),
        ({"kind": "neumann"}, False),
        ({"kind": "dirichlet", "value": 1}, False),
    ],
)
def test_a_flux_through_the_staircase_draws_a_warning(folder, condition, warns):
    summary = lm.run(on_ball(folder, np.eye(4), boundary={"on": "all", **condition})).summary
    assert any("staircase" in warning["message"] for warning in summary["warnings"]) == warns


@pytest.mark.parametrize("seed", [0, 1])
def test_an_exported_field_lies_over_the_image(tmp_path, seed):
    affine = oblique(seed)
    exact = {"boundary": {"on": "all", "kind": "dirichlet"}, "exact": {"u": "x - 2*y + 3*z"}}
    lm.run(on_ball(tmp_path, affine, material={"diffusivity": 2}, **exact), tmp_path / "run")
    (tmp_path / "mask.nii.gz").unlink()
    image = exported(tmp_path)
    for stored, code in (image.get_sform(coded=True), image.get_qform(coded=True)):
        assert code and stored == pytest.approx(affine, abs=1e-4)
    x, y, z = placed(affine, np.indices(SHAPE))
    assert image.get_fdata() == pytest.approx(np.where(BALL, x - 2 * y + 3 * z, np.nan), abs=1e-3, nan_ok=True)
    flux = exported(tmp_path, "--derived", "flux", name="flux.nii")
    assert flux.header.get_intent()[0] == "vector"
    assert flux.get_fdata()[BALL, 0] == pytest.approx(np.tile([-2, 4, -6], (BALL.sum(), 1)), abs=1e-4)


def test_a_run_without_images_is_exported_as_a_series(tmp_path):
    case = {
        "model": "heat",
        "mesh": {"voronoi": 8, "box": [[1, 3], [-1, 0]]},
        "material": {"diffusivity": 1},
        "boundary": {"on": "all", "kind": "dirichlet"},
        "exact": {"u": "x*y + t"},
        "time": {"end": 0.5, "step": 0.25},
        "output": {"formats": [], "every": 1},
    }
    lm.run(case, tmp_path / "run")
    image = exported(tmp_path, "--all")
    x, y, _ = placed(image.affine, np.indices(image.shape[:3]))
    assert image.get_fdata() == pytest.approx((x * y)[..., None] + [0, 0.25, 0.5], abs=1e-5)
    assert image.header.get_zooms()[3] == 0.25 and x.min() + x.max() == pytest.approx(4)


def test_an_exported_tensor_is_read_back_as_it_was(tmp_path):
    case = {
        "model": "waves",
        "mesh": {"grid": [1, 1, 1]},
        "material": {"medium": "elastic", "density": 1, "young": 1, "poisson": 0.3},
        "boundary": {"on": "all", "kind": "dirichlet", "value": ["x + 4*y + 6*z", "7*y + 10*z", "9*z"]},
        "output": {"formats": []},
    }
    lm.run(case, tmp_path / "run")
    exported(tmp_path, "--derived", "strain", name="strain.nii")
    found = sample({"E": tmp_path / "strain.nii"}, "E", [[0.5]] * 3, (2,))
    assert found[..., 0] == pytest.approx(np.array([[1, 2, 3], [2, 7, 5], [3, 5, 9]]), abs=1e-5)


@pytest.mark.mpi
def test_a_resumed_run_notices_another_image_but_not_another_path(folder, capsys):
    case = on_ball(folder, np.eye(4), model="heat", material={"diffusivity": 1, "source": "rate"})

    def run(end, name, value):
        case["images"]["rate"] = saved(folder / name, np.full(SHAPE, value, dtype=np.float32))
        return lm.run(case | {"time": {"end": end, "step": 0.5}}, folder / "run", resume=end > 1).summary

    run(1, "a.nii", 2)
    assert run(2, "b.nii", 2)["integrals"]["u"] == pytest.approx(4 * BALL.sum())
    assert "has changed" not in capsys.readouterr().out
    assert run(3, "b.nii", 5)["integrals"]["u"] == pytest.approx(9 * BALL.sum())
    assert "has changed since, in [images]" in world().broadcast(capsys.readouterr().out)
