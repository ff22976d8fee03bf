"""Grids in netCDF files: variables on the dimensions x, y and z, in any order. Version 4 is HDF5."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.images.grid import Grid
from lymph_mpi.images.source import Box, Source, chosen_array, require_real, require_room, scaled
from lymph_mpi.mesh.formats.parsing.hdf5 import read_only

SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf", ".grd")
_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
# What the library leaves in entries that were never written, by their type. Bytes have no such value.
_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -(2**15) + 1,
    "i4": -(2**31) + 1,
    "i8": -(2**63) + 2,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
}


class _Variable(NamedTuple):
    dimensions: tuple[str, ...]
    data: Any  # read by slicing
    attributes: Mapping[str, Any]

    def read(self, index: Any) -> Array:
        stored = np.array(self.data[index])
        factor = float(np.ravel(self.attributes.get("scale_factor", 1))[0])
        offset = float(np.ravel(self.attributes.get("add_offset", 0))[0])
        is_unsigned = stored.dtype.kind == "i" and np.bytes_(self.attributes.get("_Unsigned", "")).lower() == b"true"
        fill = self.attributes.get("_FillValue", _DEFAULT_FILLS.get(stored.dtype.str[1:], ()))
        missing = np.isin(stored, fill) | np.isin(stored, self.attributes.get("missing_value", ()))
        if is_unsigned:
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        values = scaled(stored, factor, offset)
        return np.where(missing, np.nan, values) if missing.any() else values


@contextmanager
def _classic(path: Path) -> Iterator[dict[str, _Variable]]:
    from scipy.io import netcdf_file

    variables: dict[str, _Variable] = {}
    with open(path, "rb") as stream:
        # The values are mapped, not read. The map goes with the last array that refers to it.
        file = netcdf_file(stream, mmap=True, maskandscale=False)
        for name, own in file.variables.items():
            attributes = {key: getattr(own, key) for key in _ATTRIBUTES if hasattr(own, key)}
            variables[name] = _Variable(own.dimensions, own.data, attributes)
    yield variables


@contextmanager
def _hdf5(path: Path) -> Iterator[dict[str, _Variable]]:
    import h5py

    variables = {}
    with read_only(path) as file:
        for name in file:
            is_link = not isinstance(file.get(name, getlink=True), h5py.HardLink)
            if is_link or not isinstance(own := file[name], h5py.Dataset) or own.external or own.is_virtual:
                continue
            if b"not a netCDF variable" in np.bytes_(own.attrs.get("NAME", b"")):
                continue  # a dimension without coordinates
            scales = [dimension[0].name.lstrip("/") if len(dimension) else name for dimension in own.dims]
            attributes = {key: own.attrs[key] for key in _ATTRIBUTES if key in own.attrs}
            variables[name] = _Variable(tuple(scales), own, attributes)
        yield variables


def _opened(path: Path) -> Any:
    with open(path, "rb") as stream:
        signature = stream.read(4)
    if signature == b"CDF\x05":
        raise InputError("it is in the CDF-5 variant of netCDF. Convert it with: nccopy -k nc4 OLD NEW")
    if signature != b"\x89HDF" and not signature.startswith(b"CDF"):
        raise InputError("it is no netCDF file. Check its format, and its suffix.")
    return _classic(path) if signature.startswith(b"CDF") else _hdf5(path)


@dataclass(frozen=True, eq=False)
class _NetCdf(Source):
    variable: str
    positions: tuple[int, ...]  # of the voxel axes among the variable's dimensions

    def _read(self, box: Box) -> Array:
        with _opened(self.path) as variables:
            own = variables[self.variable]
            parts = dict(zip(self.positions, box, strict=True))
            values = own.read(tuple(parts.get(k, slice(None)) for k in range(len(own.dimensions))))
        return np.moveaxis(values, self.positions, range(len(box)))


def open_netcdf(path: Path, wanted: object) -> Source:
    with _opened(path) as variables:
        axes = {name for name, own in variables.items() if name.lower() in COORDINATES and own.dimensions == (name,)}
        name = chosen_array(wanted, [n for n, own in variables.items() if n not in axes and axes & {*own.dimensions}])
        own = variables[name]
        require_real(own.data.dtype, f"its variable {name!r}")
        positions = []
        coordinates = {}
        components = []
        for position, (dimension, count) in enumerate(zip(own.dimensions, own.data.shape, strict=True)):
            if dimension in axes:
                axis = variables[dimension]
                require_room(axis.data.size * axis.data.dtype.itemsize, path.stat().st_size, True)
                if not count or axis.data.shape != (count,):
                    raise ValueError(f"the coordinates {dimension} do not fit the variable")
                positions.append(position)
                coordinates[COORDINATES.index(dimension.lower())] = axis.read(slice(None)).astype(float)
            elif dimension.lower() in COORDINATES:
                raise InputError(f"its dimension {dimension} has no coordinates. Add a variable of that name.")
            elif count > 1:
                components.append(count)
        grid = Grid.of_coordinates(coordinates)
        dtype = np.dtype(own.data.dtype)
    return _NetCdf(path, grid, tuple(components) or (1,), dtype, False, (), variable=name, positions=tuple(positions))
