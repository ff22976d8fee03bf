"""A file that cannot be used gets one message with the cause."""

import gzip
import io
import sys
import zipfile
from pathlib import Path

import nibabel
import numpy as np
import pytest
from images.files import sample, save
from scipy.io import netcdf_file

from lymph_mpi.case.images import load_images
from lymph_mpi.errors import InputError

VALUES = np.random.default_rng(0).random((6, 5, 4)).astype(np.float32)
AXES = {"x": np.arange(6), "y": np.arange(5), "z": np.arange(4)}


def load(entry, name="a"):
    return load_images({"images": {name: entry}, "constants": {"k": 1}}, Path())[name]


def write(path):
    if path.suffix == ".npz":
        np.savez_compressed(path, **AXES, a=VALUES)
    elif path.suffix == ".nc":
        with netcdf_file(path, "w") as file:
            for axis, own in AXES.items():
                file.createDimension(axis, len(own))
                file.createVariable(axis, "d", (axis,))[:] = own
            file.createVariable("a", "f", tuple(AXES))[:] = VALUES
    else:
        nibabel.save((nibabel.MGHImage if path.suffix == ".mgz" else nibabel.Nifti1Image)(VALUES, np.eye(4)), path)
    return path.read_bytes()


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.mgz", "a.npz", "a.nc"])
def test_a_file_that_is_cut_off(tmp_path, name, capfd):
    whole = write(tmp_path / name)
    for share in (0, 0.02, 0.3, 0.6, 0.9):
        (tmp_path / name).write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(InputError, match=f"images.a: .*{name} (is cut off or damaged|cannot be used)"):
            load(tmp_path / name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["a.nii.gz", "a.mgz", "a.npz"])
def test_a_changed_byte_in_a_compressed_file_never_changes_the_values(tmp_path, name):
    whole = write(tmp_path / name)
    expected = load(tmp_path / name).checksum
    refused = 0
    for place in range(0, len(whole), 23):
        (tmp_path / name).write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            assert load(tmp_path / name).checksum == expected
        except InputError:
            refused += 1
    assert refused > 15


def test_a_header_that_announces_too_much(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((30000, 30000, 30000))
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(10000)))
    with pytest.raises(InputError, match="its header announces 108,000,000,000,"):
        load(tmp_path / "a.nii.gz")
    np.savez(tmp_path / "a.npz", **AXES)
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (6, 5, 4, 10**12)})
    with zipfile.ZipFile(tmp_path / "a.npz", "a") as archive:
        archive.writestr("a.npy", stream.getvalue())
    with pytest.raises(InputError, match="its header announces"):
        load(tmp_path / "a.npz")


def test_an_image_that_does_not_fit_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("lymph_mpi.case.images.bytes_of_node", lambda: 1000)
    with pytest.raises(InputError, match="unpacks to 4.8e-07 GB.*Crop or coarsen it"):
        load(save(tmp_path / "a.nii.gz", VALUES))


@pytest.mark.parametrize(
    ("arrays", "keys", "message"),
    [
        ({"a": VALUES}, {}, "needs the axes x, y"),
        (AXES | {"a": VALUES.T}, {}, r'shape \(4, 5, 6\).*indexing="ij"'),
        (AXES | {"a": VALUES, "b": VALUES}, {}, "has the arrays a, b. Choose one"),
        (AXES | {"vs": VALUES}, {"array": "Vs"}, "Did you mean 'vs'"),
        (AXES | {"a": VALUES.astype(object)}, {}, "holds text or objects"),
        (AXES | {"a": 1j * VALUES}, {}, "holds complex numbers"),
        (AXES | {"a": VALUES, "z": [0, 1, 1, 2]}, {}, "axis z neither ascends nor descends"),
        (AXES | {"a": VALUES}, {"convention": "fsl"}, "is for vectors and tensors"),
        (AXES | {"a": VALUES}, {"sampling": "cubic"}, "images.a.sampling cannot be 'cubic'"),
    ],
)
def test_unfit_grids(tmp_path, arrays, keys, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        load({"file": tmp_path / "a.npz", **keys})


def test_other_mistakes(tmp_path, monkeypatch):
    path = save(tmp_path / "a.nii", VALUES)
    (tmp_path / "scan.dcm").touch()
    nibabel.save(nibabel.AnalyzeImage(VALUES, np.eye(4)), tmp_path / "old.img")
    for entry, name, message in [
        (tmp_path / "scan.dcm", "a", "Convert DICOM"),
        (tmp_path / "old.img", "a", "does not say which side is left"),
        (tmp_path / "gone.nii", "a", "does not exist.*--set images.a=PATH"),
        ({"file": path, "array": 1}, "a", "the volumes 0 to 0"),
        (path, "x", "reserved"),
        (path, "k", "images.k and constants.k have the same name"),
        (3, "a", "must be the name of a file"),
    ]:
        with pytest.raises(InputError, match=message):
            load(entry, name)
    with pytest.raises(InputError, match="it is a volume, and the mesh is 2D"):
        sample({"a": path}, "a", [[0], [0]])
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(InputError, match="pip install nibabel"):
        load(path)
