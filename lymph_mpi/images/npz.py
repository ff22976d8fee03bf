"""Grids in NumPy's .npz files: the axes x, y and z, and arrays that are indexed in that order."""

import math
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.images.grid import Grid
from lymph_mpi.images.source import Box, Source, chosen_array, read_box, require_real, require_room

_LONGEST_AXIS = 10_000_000


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether it is in Fortran's order, and the type."""
    major, _ = np.lib.format.read_magic(stream)
    return (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(stream)


def _read_member(archive: zipfile.ZipFile, member: str, box: Box = ()) -> Array:
    """Axes beyond those of the box are read whole."""
    with archive.open(member) as stream:
        shape, is_fortran, dtype = _header(stream)
        box += (slice(None),) * (len(shape) - len(box))
        if is_fortran:
            return read_box(stream, shape[::-1], dtype, box[::-1], slow_axes=1).T
        return read_box(stream, shape, dtype, box, slow_axes=1)


@dataclass(frozen=True, eq=False)
class _Npz(Source):
    member: str

    def _read(self, box: Box) -> Array:
        with zipfile.ZipFile(self.path) as archive:
            return _read_member(archive, self.member, box)


def open_npz(path: Path, wanted: object) -> Source:
    with zipfile.ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        shapes: dict[str, tuple[int, ...]] = {}
        types: dict[str, np.dtype[Any]] = {}
        for name, info in members.items():
            with archive.open(info) as stream:
                shapes[name], _, types[name] = _header(stream)

        def require_whole(name: str) -> None:
            require_real(types[name], f"its array {name!r}")
            require_room(math.prod(shapes[name]) * types[name].itemsize, members[name].file_size, False)
            if not math.prod(shapes[name]):
                raise InputError(f"its array {name!r} is empty. Write the file again.")

        axes = {name.lower(): name for name in members if name.lower() in COORDINATES and len(shapes[name]) == 1}
        if not axes or any(len(shapes.get(name, ())) > 1 for name in ("x", "y")):
            raise InputError("it needs the axes x, y and in 3D z, each as a plain list of coordinates. Add them.")
        coordinates = {}
        for axis, name in sorted(axes.items()):
            require_whole(name)
            if shapes[name][0] > _LONGEST_AXIS:
                raise InputError(f"its axis {axis} has {shapes[name][0]:,} points, too many for a grid. Coarsen it.")
            coordinates[COORDINATES.index(axis)] = _read_member(archive, members[name].filename).astype(float)
    grid = Grid.of_coordinates(coordinates)
    name = chosen_array(
        wanted, [name for name in members if name not in axes.values() and len(shapes[name]) >= len(axes)]
    )
    require_whole(name)
    if shapes[name][: len(axes)] != grid.shape:
        raise InputError(
            f"its array {name!r} has the shape {shapes[name]}, and its axes have {grid.shape} points. Index it in the "
            f'order {", ".join(sorted(axes))}, as numpy.meshgrid does with indexing="ij", with any components last.'
        )
    components = shapes[name][len(axes) :] or (1,)
    return _Npz(path, grid, components, types[name], False, (), member=members[name].filename)
