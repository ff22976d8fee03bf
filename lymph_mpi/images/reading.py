"""Open an image of any format."""

import zlib
from collections.abc import Callable
from pathlib import Path

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.images import netcdf, nifti
from lymph_mpi.images.grid import Grid
from lymph_mpi.images.npz import open_npz
from lymph_mpi.images.source import Source, reporting_damage

_ADVICE = {
    (".dcm", ".ima"): "Convert DICOM to NIfTI, as dcm2niix does.",
    (".nrrd", ".nhdr", ".mha", ".mhd", ".mnc", ".mif"): "Save it as NIfTI, as 3D Slicer or your toolkit can.",
    (".npy", ".png", ".jpg", ".tif", ".tiff"): "Give it axes: numpy.savez(FILE, x=x, y=y, values=values).",
}


def is_image_name(name: str) -> bool:
    return name.lower().endswith((".npz", *nifti.SUFFIXES, *netcdf.SUFFIXES))


def open_image(path: Path, array: object, memory: float) -> Source:
    """Read its header. `array` chooses among several, and `memory` is the most bytes that it may take."""
    name = path.name.lower()
    if path.is_dir() or not is_image_name(name):
        advice = next((text for ends, text in _ADVICE.items() if name.endswith(ends)), "Convert it to one of these.")
        raise InputError(f"{path} is not a NIfTI, MGZ, .npz or netCDF file, by its name. {advice}")
    if name.endswith(nifti.SUFFIXES):
        nifti.import_nibabel()  # here, so that its absence is not reported as a fault of the file
        reader: Callable[[Path, object], Source] = nifti.open_nifti
    else:
        reader = open_npz if name.endswith(".npz") else netcdf.open_netcdf
    with reporting_damage(path):
        source = reader(path, array)
    if source.bytes > memory:
        raise InputError(
            f"{path} unpacks to {source.bytes / 1e9:.3g} GB, and there is room for {memory / 1e9:.3g} GB. "
            "Crop or coarsen it."
        )
    return source


def checksum(values: Array, grid: Grid) -> int:
    """Of the values and their places."""
    found = zlib.crc32(values.data)
    for array in (grid.origin, grid.steps, *(grid.knots or ())):
        found = zlib.crc32(array.astype("<f4").tobytes(), found)
    return found
