"""Say where something was found, and what helps."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import name_point
from lymph_mpi.kernels.cell_batch import CellBatch

FINER = "Run with --accuracy 0.01, or use a higher degree or a finer mesh there."


def name_of(point: Array) -> str:
    return name_point(point, 4)


def place_of(batch: CellBatch, found: Array) -> str:
    """The first point of a batch at which a mask (..., items, 1 or points) holds."""
    found = np.broadcast_to(found.reshape(-1, *found.shape[-2:]).any(axis=0), batch.position.shape[1:])
    return name_of(batch.position[:, found][:, 0])
