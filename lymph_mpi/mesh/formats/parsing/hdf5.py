"""Other programs' HDF5 files, whose datasets are read only if the file can hold what they declare."""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.limits import Allowance
from lymph_mpi.text import note_read


@dataclass(frozen=True)
class Hdf5:
    root: Any
    allowance: Allowance

    def values(self, dataset: Any) -> Array:
        return np.asarray(self.allowance.declared(dataset)[()])

    def last_row(self, dataset: Any) -> Array:
        """(1, ...), or (0, ...) if there is none."""
        self.allowance.spend(dataset.dtype.itemsize * np.prod(dataset.shape[1:], dtype=float))
        return np.asarray(dataset[-1:])


@contextmanager
def read_only(path: Path) -> Iterator[Any]:
    """An h5py.File that takes no lock, which NFS may lack."""
    import h5py

    note_read(path)
    with ExitStack() as stack:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:
            # HDF5 refuses a file that this process has open in another way, unless it cannot tell that it is the same.
            file = h5py.File(stack.enter_context(open(path, "rb")), "r")
        with file:
            yield file


@contextmanager
def opened(data: bytes) -> Iterator[Hdf5]:
    """What h5py raises for a damaged file, or one of another layout, becomes a ValueError."""
    import h5py

    try:
        with h5py.File(io.BytesIO(data)) as root:
            yield Hdf5(root, Allowance(len(data)))
    except (OSError, RuntimeError, AttributeError) as error:
        raise ValueError(error) from None
