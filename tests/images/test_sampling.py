"""Images in formulas: places, formats, labels, directions and tensors."""

import itertools
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from images.files import oblique, placed, sample, save
from scipy.io import netcdf_file

from lymph_mpi.case.images import load_images
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.coefficient import cell_symbols, read_coefficient
from lymph_mpi.expressions.intervals import bounds

SHAPE = (6, 7, 5)
NAMES = ["a.nii", "a.nii.gz", "a.mgz", "a.img", "two.nii", "big.nii"]


def plane(x, y, z):
    return 3 + x - 2 * y + 0.5 * z


def inner_points(affine, shape=SHAPE):
    return placed(affine, np.random.default_rng(0).random((3, 50)) * (np.array(shape)[:, None] - 1))


@pytest.mark.parametrize(("seed", "name"), [*enumerate(NAMES)])
def test_a_linear_function_is_found_at_its_places(tmp_path, seed, name):
    affine = oblique(seed)
    values = plane(*placed(affine, np.indices(SHAPE))).astype(np.float32)
    kind = {"a.mgz": nibabel.MGHImage, "a.img": nibabel.Nifti1Pair, "two.nii": nibabel.Nifti2Image}
    header = nibabel.Nifti1Header(endianness=">") if name == "big.nii" else None
    nibabel.save(kind.get(name, nibabel.Nifti1Image)(values, affine, header), tmp_path / name)
    points = inner_points(affine)
    assert sample({"a": tmp_path / name}, "a", points) == pytest.approx(plane(*points), abs=1e-4)


def test_whole_numbers_are_scaled(tmp_path):
    values = plane(*np.indices(SHAPE))
    nibabel.save(nibabel.Nifti1Image(values, np.eye(4), dtype=np.int16), tmp_path / "a.nii")
    assert nibabel.load(tmp_path / "a.nii").dataobj.slope != 1
    points = inner_points(np.eye(4))
    assert sample({"a": tmp_path / "a.nii"}, "a", points) == pytest.approx(plane(*points), abs=1e-3)


AXES = {"x": np.array([0, 1, 1.5, 4.0]), "y": np.linspace(2, -1, 5), "z": np.array([9, 3, 2.0])}


def write_netcdf(path, order):
    values = plane(*np.meshgrid(*AXES.values(), indexing="ij"))
    stored = np.round(4 * (values.transpose(["xyz".index(axis) for axis in order]) - 1)).astype(np.int16)
    if path.name == "classic.nc":
        with netcdf_file(path, "w") as file:
            for axis, own in AXES.items():
                file.createDimension(axis, len(own))
                file.createVariable(axis, "d", (axis,))[:] = own
            file.createDimension("time", 1)
            variable = file.createVariable("vs", "h", ("time", *order))
            variable[0] = stored
            variable.scale_factor = 0.25
            variable.add_offset = 1.0
    else:
        with h5py.File(path, "w") as file:
            file["vs"] = stored
            file["vs"].attrs.update(scale_factor=[0.25], add_offset=[1.0])
            for k, axis in enumerate(order):
                file[axis] = AXES[axis]
                file[axis].make_scale(axis)
                file["vs"].dims[k].attach_scale(file[axis])


@pytest.mark.parametrize(
    ("name", "order"), [*itertools.product(["classic.nc", "hdf5.nc"], ["zyx", "yzx"]), ("a.npz", "C"), ("a.npz", "F")]
)
def test_uneven_and_descending_axes(tmp_path, name, order, monkeypatch):
    monkeypatch.setattr("lymph_mpi.images.source._BYTES_AT_ONCE", 100)
    path = tmp_path / name
    if name == "a.npz":
        np.savez_compressed(
            path, **AXES, vs=np.asarray(plane(*np.meshgrid(*AXES.values(), indexing="ij")), order=order)
        )
    else:
        write_netcdf(path, order)
    points = np.random.default_rng(0).uniform([0, -1, 2], [4, 2, 9], (50, 3)).T
    assert sample({"vs": path}, "vs", points) == pytest.approx(plane(*points))
    source = load_images({"images": {"vs": path}}, Path())["vs"].image.source
    box = np.s_[1:3, 2:5, 1:2]
    assert (source.read(box) == source.read((slice(None),) * 3)[box]).all()


def test_a_netcdf_file_that_the_script_has_open(tmp_path):
    write_netcdf(path := tmp_path / "hdf5.nc", "zyx")
    with h5py.File(path):
        assert sample({"vs": path}, "vs", [[1.0], [0.0], [3.0]]) == pytest.approx(plane(1, 0, 3))


def test_unwritten_and_unsigned_integers_in_netcdf(tmp_path):
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 2)
        file.createVariable("x", "d", ("x",))[:] = [0, 1]
        file.createVariable("gap", "h", ("x",))[:] = [7, -32767]
        file.createVariable("byte", "b", ("x",))[:] = [100, -56]
        file.variables["byte"]._Unsigned = "true"
    images = {name: {"file": tmp_path / "a.nc", "array": name} for name in ("gap", "byte")}
    assert sample(images, ["gap", "byte"], [[0.5], [0]], (1,)).ravel().tolist() == [7, 150]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_header_that_disagrees_about_left_and_right(tmp_path, sign):
    image = nibabel.Nifti1Image(np.ones(SHAPE), np.diag([-2.0, 2, 2, 1]))
    image.set_qform(np.diag([2.0 * sign, 2, 2, 1]), code=1, update_affine=False)
    nibabel.save(image, tmp_path / "a.nii")
    assert ("disagree" in load_images({"images": {"a": "a.nii"}}, tmp_path)["a"].note) == (sign > 0)


def test_a_section_serves_a_2d_mesh_and_a_map_a_3d_one(tmp_path):
    np.savez(tmp_path / "section.npz", x=[0, 1], z=[0, -2], v=[[0, 2], [10, 12]])
    assert sample({"v": tmp_path / "section.npz"}, "v", [[0.5], [-0.5]]) == pytest.approx([5.5])
    assert sample({"v": tmp_path / "section.npz"}, "v", [[0.5], [77], [-0.5]]) == pytest.approx([5.5])
    np.savez(tmp_path / "map.npz", x=[0, 1], y=[0, 2], z=[[0, 2], [10, 12]])
    assert sample({"depth": tmp_path / "map.npz"}, "depth", [[0.5], [0.5], [77]]) == pytest.approx([5.5])


def test_a_coronal_slice_gives_x_and_y(tmp_path):
    affine = np.array([[-2, 0, 0, 5], [0, 1, 0, 40], [0, 0, 3, -1], [0, 0, 0, 1.0]])
    x, _, z = placed(affine, np.indices((4, 1, 5)))
    assert sample({"a": save(tmp_path / "a.nii", x + 10 * z, affine)}, "a", [[0.3], [2]]) == pytest.approx([20.3])


def test_labels_take_the_nearest_voxel(tmp_path):
    path = save(tmp_path / "a.nii", np.repeat(np.int16([10, 30]), 4).reshape(2, 2, 2))
    points = [[0.3, 0.5, 0.7], [0] * 3, [0] * 3]
    assert sample({"a": path}, "a", points) == pytest.approx([16, 20, 24])
    assert sample({"a": path}, "(a == 10) + 2*(a/10 == 2) + 4*(a != 10)", points).tolist() == [1, 4, 4]
    assert sample({"a": path}, "(a > 15) == 1", points).tolist() == [1, 1, 1]
    assert sample({"a": {"file": path, "sampling": "nearest"}}, "a", points).tolist() == [10, 30, 30]


def test_one_of_a_series(tmp_path):
    path = save(tmp_path / "a.nii.gz", np.ones((2, 2, 2, 1)) * np.arange(5))
    assert sample({"a": path, "b": {"file": path, "array": 3}}, "10*a[4] + b", [[0.5]] * 3) == pytest.approx([43])


def test_a_masked_image_serves_up_to_the_edge_of_its_mask(tmp_path):
    path = save(tmp_path / "a.nii", np.repeat([7, np.nan], 4).reshape(2, 2, 2))
    found = sample({"a": path}, "a", [[0, 0.9, 1], [0.5] * 3, [0.5] * 3])
    assert found == pytest.approx([7, 7, np.nan], nan_ok=True)


def test_a_point_may_be_a_voxel_outside_and_no_more(tmp_path):
    np.savez(tmp_path / "a.npz", x=[0, 2], y=[0, 1], a=[[1, 1], [5, 5]])
    assert sample({"a": tmp_path / "a.npz"}, "a", [[-1.9, 3.9], [0, 0]]).tolist() == [1, 5]
    with pytest.raises(InputError, match=r"images.a does not reach the point \(4.1, 0.5\). It covers x from 0 to 2"):
        sample({"a": tmp_path / "a.npz"}, "a", [[1, 4.1], [0, 0.5]])


def fsl_frame(affine):
    """Its columns are the axes that FSL's components refer to."""
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return axes * [-1 if np.linalg.det(axes) > 0 else 1, 1, 1]


TENSOR = np.array([[4, 1, 0.5], [1, 3, -0.2], [0.5, -0.2, 2]])


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("convention", ["nifti", "fsl"])
def test_tensors_arrive_in_the_axes_of_the_mesh(tmp_path, seed, convention):
    affine = oblique(seed)
    if convention == "fsl":
        stored = (fsl_frame(affine).T @ TENSOR @ fsl_frame(affine))[np.triu_indices(3)] * np.ones((*SHAPE, 6))
    else:
        stored = TENSOR[np.tril_indices(3)] * np.ones((*SHAPE, 1, 6))
    images = {"D": {"file": save(tmp_path / "D.nii", stored, affine), "convention": convention}}
    points = inner_points(affine)[:, :1]
    assert sample(images, "D", points, (0, 2))[..., 0] == pytest.approx(TENSOR, abs=1e-5)
    assert sample(images, "8*D/D_zz", points, (0, 2))[..., 0] == pytest.approx(4 * TENSOR, abs=1e-5)
    with pytest.raises(InputError, match="can only be multiplied"):
        sample(images, "1 + D", points, (0, 2))
    with pytest.raises(InputError, match="must be a list of 3, which D is not"):
        sample(images, "D", points, (1,))


@pytest.mark.parametrize("convention", ["nifti", "fsl"])
def test_the_wrong_order_of_a_tensor_is_pointed_out(tmp_path, convention):
    path = save(tmp_path / "D.nii", TENSOR[np.triu_indices(3)] * (np.indices((*SHAPE, 6))[0] > 3))
    note = load_images({"images": {"D": {"file": path, "convention": convention}}}, Path())["D"].note
    assert ('would be with images.D.convention = "fsl"' in note) == (convention == "nifti")


def test_fsl_vectors_are_the_same_however_the_voxels_are_stored(tmp_path):
    """FSL's first axis runs from right to left in both files, so (1, 1, 0) points to the left and the front."""
    for sign in (1, -1):
        path = save(tmp_path / "v.nii", np.ones((2, 2, 2, 1)) * [1, 1, 0], np.diag([sign, 1, 1, 1.0]))
        found = sample({"v": {"file": path, "convention": "fsl"}}, "v", [[0]] * 3, (1,))
        assert found[:, 0] == pytest.approx([-1, 1, 0])


@pytest.mark.parametrize(
    ("length", "material", "expected"), [(1, {}, 1), (0.4, {"fibre": "v"}, 0.4), (0.4, {"source": "v_x"}, 0)]
)
def test_directions_are_averaged_without_their_signs(tmp_path, length, material, expected):
    direction = np.array([0.6, 0, 0.8])
    signs = (-1.0) ** np.indices((2, 2, 2)).sum(axis=0)
    path = save(tmp_path / "v.nii", length * signs[..., None] * direction)
    found = sample({"v": path}, "v", [[0.5]] * 3, (1,), material=[material])[:, 0]
    assert np.outer(found, found) == pytest.approx(expected**2 * np.outer(direction, direction))


@pytest.mark.parametrize(
    ("count", "dimension", "expected"), [(6, 3, [0, 3, 5, 3, 1, 4, 5, 4, 2]), (9, 2, [0, 1, 3, 4])]
)
def test_a_cell_array_serves_as_a_matrix(count, dimension, expected):
    tensor = read_coefficient("k", "D", cell_symbols({"D": (count,)}, dimension), (0, 2), dimension)
    assert [entry.payload.component for entry in tensor.entries] == expected


@pytest.mark.parametrize("sampling", ["linear", "nearest"])
def test_bounds_hold_and_are_narrow_in_a_small_box(tmp_path, sampling):
    random = np.random.default_rng(0)
    shape = (23, 18, 9)
    path = save(tmp_path / "a.nii", random.random(shape) + np.indices(shape)[0], oblique(3))
    [node] = load_images({"images": {"a": {"file": path, "sampling": sampling}}}, Path())["a"].symbols("a", 3).values()
    middles = placed(oblique(3), random.uniform(3, np.array(shape) - 4, (200, 3)).T)
    reach = np.geomspace(0.01, 1.2, 200)
    low, high = bounds(node, lambda axis: (middles["xyz".index(axis)] - reach, middles["xyz".index(axis)] + reach))
    values = node.payload(*(middles[..., None] + reach[:, None] * random.uniform(-1, 1, (3, 200, 30))))
    assert (low[:, None] <= values).all() and (values <= high[:, None]).all()
    assert np.median(high - low) < 3


def test_the_bounds_of_a_label_are_narrow_among_other_labels(tmp_path):
    labels = np.random.default_rng(0).choice(np.int16([2, 1000]), (16, 16, 16))
    labels[3, 3, 3] = 17
    symbols = load_images({"images": {"a": save(tmp_path / "a.nii", labels)}}, Path())["a"].symbols("a", 3)
    [test] = read_coefficient("k", "a == 17", symbols, (0,), 3).entries
    low, high = bounds(test, lambda axis: (np.array([0, 8, 2.9]), np.array([7, 15, 3.1])))
    assert low.tolist() == [0, 0, 1] and high.tolist() == [1, 0, 1]


def test_only_the_voxels_in_use_are_held(tmp_path):
    shape = (40, 40, 40)
    path = save(tmp_path / "a.nii.gz", plane(*np.indices(shape)))
    loaded = load_images({"images": {"a": path}}, Path())["a"]
    sampler = loaded.symbols("a", 3)["a"].payload
    loaded.image.keep_only(np.full((3, 1), 10.0), np.full((3, 1), 15.0))
    assert sampler(12.5, 11, 15) == pytest.approx(plane(12.5, 11, 15))
    assert 0 < loaded.image.bytes_held < 8 * 40**3 / 100
    assert sampler(30.5, 11, 2.2) == pytest.approx(plane(30.5, 11, 2.2))
    assert loaded.image.bytes_held < 8 * 40**3 / 10
