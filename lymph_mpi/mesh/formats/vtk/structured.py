"""The cells of VTK's structured grids, which list at most their points."""

import math

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.formats.parsing import elements, volumes
from lymph_mpi.mesh.limits import require_room

_SQUARE: list[tuple[int, ...]] = [(0, 0), (1, 0), (1, 1), (0, 1)]
_CORNERS = {2: _SQUARE, 3: [(*corner, height) for height in (0, 1) for corner in _SQUARE]}


def grid_cells(sizes: list[int]) -> tuple[int, Array]:
    """VTK's type and (cells, corners), for the numbers of points along x, y and z. The first axis runs fastest."""
    spanned = [size for size in sizes if size > 1]
    if len(spanned) < 2 or min(sizes) < 1:
        raise InputError(f"Its DIMENSIONS are {sizes}. A grid needs two points or more in two directions at least.")
    count = math.prod(size - 1 for size in spanned)
    require_room(count, count * 2 * len(spanned), len(spanned))
    numbers = np.arange(math.prod(spanned)).reshape(spanned, order="F")
    firsts = numbers[(slice(-1),) * len(spanned)].ravel(order="F")
    steps = np.array([numbers[corner] for corner in _CORNERS[len(spanned)]])
    return elements.QUAD if len(spanned) == 2 else volumes.HEXAHEDRON, firsts[:, None] + steps


def grid_points(sizes: list[int], stated: dict[str, Array]) -> Array:
    """(points, 3), from the coordinates along each axis, or else from an origin, a spacing and perhaps a rotation."""
    if not stated:
        raise InputError("Its points are missing. It may be cut off: copy it again.")
    if "x_coordinates" in stated:
        axes = [stated[f"{axis}_coordinates"].reshape(size) for axis, size in zip("xyz", sizes, strict=True)]
    else:
        spacing = stated.get("spacing", stated.get("aspect_ratio", np.ones(3)))
        axes = [step * np.arange(size) for step, size in zip(spacing, sizes, strict=True)]
    points = np.column_stack([along.ravel(order="F") for along in np.meshgrid(*axes, indexing="ij")])
    return stated.get("origin", 0) + points @ stated.get("direction", np.eye(3)).reshape(3, 3).T
