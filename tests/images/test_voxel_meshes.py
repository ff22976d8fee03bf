"""Meshes from voxels: they hold exactly the labelled voxels, and are valid polytopes."""

import json

import numpy as np
import pytest
from images.files import oblique, placed, save
from scipy.ndimage import gaussian_filter

import lymph_mpi as lm
from lymph_mpi.case.images import ImageMesh, load_images
from lymph_mpi.case.section import Section
from lymph_mpi.cli.main import main
from lymph_mpi.mesh.description import describe
from lymph_mpi.mesh.distributed.local import distribute
from lymph_mpi.mesh.distributed.locate import nearest_cells
from lymph_mpi.mesh.voxels.boxes import covering
from lymph_mpi.mesh.voxels.pieces import without_specks
from lymph_mpi.parallel.communicator import Communicator


def blobs(seed, shape):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5)
    return np.int16([0, 3, 7])[np.digitize(field, np.quantile(field, [0.3, 0.7]))]


def mesh_of(path, cells=0, image="a", method="metis", **keys):
    keys["image"] = image
    images = load_images({"images": {"a": path}}, path.parent)
    return ImageMesh(Section("mesh", keys, keys, {}), images, lambda symbols: {})(cells, 0, method)


def regions_at(mesh, points):
    local = distribute(Communicator(), lambda: mesh)
    cells = nearest_cells(local, points)[0]
    numbers = {group.codes[0]: group.number for group in mesh.regions}
    return np.where(cells < 0, 0, [numbers[code] for code in local.cells["region"][cells]])


@pytest.mark.parametrize("seed", range(4))
def test_boxes_cover_each_voxel_once(seed):
    keys = blobs(seed, (9, 7, 8)) - 1
    boxes = covering(keys, range(3))
    painted = np.zeros_like(keys)
    for key, low, high in zip(boxes.keys, boxes.low.T, boxes.high.T, strict=True):
        painted[tuple(map(slice, low, high))] += key + 1
    assert (painted == keys + 1).all() and len(boxes.keys) < (keys >= 0).sum() / 4


@pytest.mark.parametrize(("seed", "cells", "method"), [(0, 20, "metis"), (1, 12, "k-means"), (3, 0, "metis")])
def test_each_voxel_is_in_a_cell_of_its_region(tmp_path, seed, cells, method):
    affine = oblique(seed)
    labels = blobs(seed, (14, 12, 13) if cells else (6, 5, 7))
    save(tmp_path / "a.nii", labels, affine)
    mesh = mesh_of(tmp_path / "a.nii", cells, method=method)
    labels = without_specks(labels, cells, "voxel")[0] if cells else labels
    assert mesh.cell_count == (cells or np.count_nonzero(labels))
    assert (regions_at(mesh, placed(affine, np.indices(labels.shape)).reshape(3, -1).T) == labels.ravel()).all()
    description = describe(mesh)
    assert description["measure"] == pytest.approx(np.count_nonzero(labels) * abs(np.linalg.det(affine)))

    lm.write_mesh(mesh, tmp_path / "mesh.vtu")
    again = describe(lm.read_mesh(tmp_path / "mesh.vtu"))
    assert again["repairs"] == []
    for key in ("cells", "boundary_faces", "regions", "boundaries", "holes", "pieces"):
        assert again[key] == description[key]


@pytest.mark.parametrize(("seed", "cells"), [(0, 15), (1, 30), (2, 0)])
def test_each_pixel_of_an_oblique_slice_is_in_a_polygon(tmp_path, seed, cells):
    affine = oblique(seed)
    labels = blobs(seed, (30, 1, 24))
    save(tmp_path / "a.nii", labels, affine)
    mesh = mesh_of(tmp_path / "a.nii", cells)
    labels = without_specks(labels, cells, "pixel")[0] if cells else labels
    grid = load_images({"images": {"a": "a.nii"}}, tmp_path)["a"].image.grid(2)
    assert (regions_at(mesh, grid.places(np.indices(labels.shape).reshape(3, -1)).T) == labels.ravel()).all()
    area = np.linalg.norm(np.cross(affine[:3, 0], affine[:3, 2]))
    assert describe(mesh)["measure"] == pytest.approx(np.count_nonzero(labels) * area)


def test_specks_are_absorbed_or_dropped_and_reported(tmp_path):
    labels = np.zeros((20, 12, 12), dtype=np.uint8)
    labels[:8] = 1
    labels[8:16] = 2
    labels[3, 3, 3:5] = 2  # an island
    labels[18, 2, 2:4] = [1, 2]  # two that touch nothing else
    labels[11, 6, 6] = 5  # as small, but all there is of its label
    save(tmp_path / "a.nii", labels)
    mesh = mesh_of(tmp_path / "a.nii", 9)
    assert mesh.repairs == (
        "absorbed 1 island (2 voxels, 0.087% of all)",
        "dropped 2 loose specks (2 voxels, 0.087% of all)",
    )
    description = describe(mesh)
    assert description["regions"] == {"1": 4, "2": 4, "5": 1} and not mesh.warnings
    assert description["measure"] == pytest.approx(16 * 144)


def test_a_region_that_is_all_specks_draws_a_warning(tmp_path):
    labels = np.ones((12, 12, 12), dtype=np.uint8)
    labels[1::3, 1::3, 1::3] = 2
    save(tmp_path / "a.nii", labels)
    assert "Region 2 of the image lost 98% of its voxels" in mesh_of(tmp_path / "a.nii", 4).warnings[0]


def test_cells_within_a_region_meet_in_few_faces(tmp_path):
    save(tmp_path / "a.nii", np.ones((24, 24, 24), dtype=np.uint8))
    mesh = mesh_of(tmp_path / "a.nii", 27)
    description = describe(mesh)
    assert mesh.cell_count == 27 and description["quality"]["faces"]["mean"] < 25
    assert description["quality"]["roundness"]["mean"] > 0.65 and "staircase" not in description["boundaries"]


@pytest.mark.parametrize("voxel", [0.7, 2, 3, 4])
def test_other_voxels_keep_the_labels_and_the_outline(tmp_path, voxel):
    labels = np.full((10, 9, 11), 2, dtype=np.uint8)
    labels[6:] = 8
    save(tmp_path / "a.nii", labels)
    description = describe(mesh_of(tmp_path / "a.nii", 2, voxel=voxel))
    assert description["regions"] == {"2": 1, "8": 1}
    assert np.array(description["box"]) == pytest.approx(np.array([[0, 10], [0, 9], [0, 11]]) - 0.5)


def test_coarse_voxels_neither_swell_nor_shift_a_mask(tmp_path):
    mask = np.linalg.norm(np.indices((40,) * 3) - np.reshape([19.3, 19.6, 20.1], (3, 1, 1, 1)), axis=0) < 17
    save(tmp_path / "a.nii", mask.astype(np.uint8))
    for formula in ("a", "a > 0"):
        local = distribute(Communicator(), lambda: mesh_of(tmp_path / "a.nii", 5, formula, voxel=2))  # noqa: B023
        assert local.measure.sum() == pytest.approx(mask.sum(), rel=0.03)
        assert np.average(local.centroid, 0, local.measure) == pytest.approx([19.3, 19.6, 20.1], abs=0.25)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"image": "a > 9"}, "0 in every voxel"),
        ({"image": "a - 5"}, r"mesh.image is -4 at \(0, 0, 0\)"),
        ({"image": "a.nii"}, r"Name the file under \[images\]"),
        ({"voxel": 1e-4}, "Give a larger mesh.voxel"),
        ({"cells": 28}, "27 voxels cannot become 28 cells"),
    ],
)
def test_mistakes(tmp_path, keys, message):
    save(tmp_path / "a.nii", np.ones((3, 3, 3), dtype=np.uint8))
    with pytest.raises(lm.InputError, match=message):
        mesh_of(tmp_path / "a.nii", **keys)


def test_an_image_is_no_mesh_file(tmp_path):
    with pytest.raises(lm.InputError, match="This is an image.*mesh.image"):
        lm.read_mesh(save(tmp_path / "a.nii.gz", np.ones((3, 3, 3))))


def test_the_command(tmp_path, capsys):
    labels = blobs(0, (10, 10, 10))
    path = save(tmp_path / "a.nii", labels)
    for arguments in (["--image", path], ["--images", f"a={path}", "--image", "where(a > 0, a, 0)"]):
        main(["mesh", "generate", str(tmp_path / "mesh.h5"), *arguments, "--cells", "25", "--json", "--force"])
        description = json.loads(capsys.readouterr().out)
        assert description["cells"] == 25 and set(description["regions"]) == {"3", "7"}


def test_any_mesh_with_islands_gets_more_cells_than_were_asked_for():
    fine = lm.grid_mesh([12, 12, 1], [[0, 1]] * 3)
    regions = np.ones((12, 12), dtype=int)
    regions[1::4, 1::4] = 2
    fine = lm.build_mesh(fine.points, fine.vertices.reshape(-1, 6, 4), regions=regions.ravel())
    coarse = lm.agglomerate(fine, 6)
    assert describe(coarse)["regions"] == {"1": 6, "2": 9}
    assert coarse.repairs == ("made 15 cells, not 6: the regions form 10 separate pieces",)
