"""NIfTI and MGZ files, whose headers nibabel reads."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.images.grid import Grid
from lymph_mpi.images.source import Box, Source, read_box, require_real, require_room, scaled

SUFFIXES = (".nii", ".nii.gz", ".mgz", ".mgh", ".hdr", ".img", ".hdr.gz", ".img.gz")


def import_nibabel() -> ModuleType:
    try:
        import nibabel
    except ImportError:
        raise InputError(
            "NIfTI and MGZ files need the package nibabel. Install it with: "
            f"pip install nibabel 'numpy=={np.__version__}'"
        ) from None
    return nibabel


@dataclass(frozen=True, eq=False)
class _Nifti(Source):
    data_file: str
    offset: int
    volumes: tuple[int, ...]  # the file's axes beyond the third
    chosen: int | None  # the one volume to read
    scaling: tuple[float, float]

    def _read(self, box: Box) -> Array:
        volumes = slice(None) if self.chosen is None else slice(self.chosen, self.chosen + 1)
        shape = (math.prod(self.volumes), *self.grid.shape[::-1])
        with import_nibabel().openers.ImageOpener(self.data_file) as stream:
            stream.seek(self.offset)
            values = read_box(stream, shape, self.dtype, (volumes, *box[::-1]), slow_axes=2).T
        return scaled(values.reshape(*values.shape[:3], *self.components[::-1]).swapaxes(3, -1), *self.scaling)


@contextmanager
def _quietly() -> Iterator[None]:
    """nibabel prints each fault of a header before it raises an error for it."""
    logger = logging.getLogger("nibabel.global")
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.disabled = was_disabled


def open_nifti(path: Path, volume: object) -> Source:
    """`volume` chooses one of a series, counted from 0."""
    nibabel = import_nibabel()
    with _quietly():
        image = nibabel.load(path)
    if not isinstance(image, nibabel.Nifti1Pair | nibabel.MGHImage):
        raise InputError(
            "it is in the Analyze or CIFTI format, which does not say which side is left. Convert it to a NIfTI volume."
        )
    proxy = image.dataobj
    shape = [int(count) for count in (*proxy.shape, 1, 1)]
    if min(shape) < 1:
        raise ValueError("its header gives it no voxels")
    require_real(proxy.dtype, "it")
    data_file = Path(proxy.file_like)
    is_compressed = data_file.suffix.lower() in (".gz", ".mgz")
    require_room(proxy.offset + math.prod(shape) * proxy.dtype.itemsize, data_file.stat().st_size, is_compressed)

    volumes = tuple(count for count in shape[3:] if count > 1)
    if volume is not None and (type(volume) is not int or not 0 <= volume < math.prod(volumes)):
        raise InputError(f"it has the volumes 0 to {math.prod(volumes) - 1}. Give one of these numbers as the array.")
    remarks = []
    is_symmetric = False
    if isinstance(image, nibabel.Nifti1Pair):
        header = image.header
        is_symmetric = header.get_intent()[0] == "symmetric matrix"
        if not header["sform_code"] and not header["qform_code"]:
            remarks.append("its header has no orientation, so it is centred, with x mirrored")
        elif header["sform_code"] and header["qform_code"] and np.linalg.det(image.affine) * header["pixdim"][0] < 0:
            remarks.append("the two maps in its header disagree about left and right, and the sform is taken")
        if unit := {1: "metres", 3: "micrometres"}.get(int(header["xyzt_units"]) % 8):
            remarks.append(f"its lengths are {unit}")
    return _Nifti(
        path,
        Grid.of_affine(shape[:3], image.affine),
        volumes if volumes and volume is None else (1,),
        proxy.dtype,
        is_symmetric,
        tuple(remarks),
        data_file=str(data_file),
        offset=proxy.offset,
        volumes=volumes,
        chosen=volume,
        scaling=(float(proxy.slope), float(proxy.inter)),
    )
