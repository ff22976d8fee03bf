"""Tables in HDF5, readable in slices, and our own mesh format on top of them."""

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.distributed.partition import even_cuts
from lymph_mpi.mesh.distributed.table import Catalogue, restore, tabulate, uncut
from lymph_mpi.mesh.formats.parsing.hdf5 import read_only
from lymph_mpi.mesh.limits import Allowance
from lymph_mpi.mesh.whole import Mesh
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.tables import Ragged, Table

FORMAT_VERSION = 3
SUFFIXES = (".h5", ".hdf5")


class NewerFormat(InputError):
    """The file is whole, but a later version of the program wrote it."""


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[Path]:
    """A name to write to, which becomes `path` only when the writing has succeeded."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        if durable:
            with open(partial, "r+b") as stream:
                os.fsync(stream.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def create_file(path: Path, kind: str) -> Iterator[Any]:
    import h5py

    # Through a Python file: HDF5's own driver wants locks, which NFS may lack, and can crash on a full disk.
    with replacing(path, durable=True) as partial, open(partial, "w+b") as stream:
        guarded = _DeferringFile(stream)
        with h5py.File(guarded, "w") as file:
            file.attrs.update(format=as_text(f"lymph_mpi {kind}"), format_version=FORMAT_VERSION)
            yield file
        if guarded.failure:
            raise guarded.failure


class _DeferringFile:
    """Keeps a failed write to itself until HDF5 has closed the file, which it cannot do cleanly after an error."""

    def __init__(self, stream: Any) -> None:
        self._descriptor, self._position, self._end = stream.fileno(), 0, 0
        self.failure: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._end)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def read(self, size: int) -> bytes:
        os.lseek(self._descriptor, self._position, os.SEEK_SET)  # Windows has no pread or pwrite
        self._position += size
        return os.read(self._descriptor, size).ljust(size, b"\0")

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        self._position += size
        self._end = max(self._end, self._position)
        try:
            os.lseek(self._descriptor, self._position - size, os.SEEK_SET)
            while len(rest) and not self.failure:
                rest = rest[os.write(self._descriptor, rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int) -> None:
        try:
            os.ftruncate(self._descriptor, size)
        except OSError as error:
            self.failure = error

    def flush(self) -> None:
        """Nothing is buffered."""


@contextmanager
def open_file(path: Path) -> Iterator[Any]:
    if not path.is_file():
        raise InputError(f"The file {path} does not exist. Check its name and folder.")
    try:
        with read_only(path) as file:
            if "lymph_mpi" not in str(file.attrs.get("format")):
                raise InputError(f"{path} is no lymph_mpi file. For XDMF data, give the .xdmf file beside it.")
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise NewerFormat(f"{path} has format version {file.attrs['format_version']}. Upgrade lymph_mpi.")
            yield file
    except (OSError, KeyError, ValueError, IndexError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(f"{path} is cut off or damaged ({error}). Copy or write it again.") from None


def as_text(text: str) -> Array:
    """Of fixed length: HDF5 keeps other strings in a heap, and can loop for ever on a damaged one."""
    return np.array(text.encode())


def datasets(tables: Mapping[str, Table]) -> dict[str, Array]:
    """The arrays of some tables, by their paths in a file."""
    arrays: dict[str, Array] = {}
    for group, table in tables.items():
        for name, column in table.items():
            if isinstance(column, Ragged):
                arrays |= {f"{group}/{name}/offsets": column.offsets, f"{group}/{name}/values": column.values}
            else:
                arrays[f"{group}/{name}"] = column
    return arrays


def checksum(values: Array, so_far: int = 0) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data, so_far) if values.size else so_far


def _write_dataset(file: Any, name: str, values: Array) -> None:
    """As `file[name] = values`, in a fifth of the time, during which the steps would wait for the interpreter."""
    from h5py import h5d, h5p, h5s, h5t

    link, layout = h5p.create(h5p.LINK_CREATE), h5p.create(h5p.DATASET_CREATE)
    link.set_create_intermediate_group(True)
    link.set_char_encoding(h5t.CSET_UTF8)
    layout.set_obj_track_times(False)
    values = np.asarray(values, order="C")
    kind, shape = h5t.py_create(values.dtype, logical=True), h5s.create_simple(values.shape)
    h5d.create(file.id, name.encode(), kind, shape, dcpl=layout, lcpl=link).write(h5s.ALL, h5s.ALL, values)


def write_datasets(file: Any, arrays: Mapping[str, Array], checksums: Mapping[str, int] | None = None) -> None:
    """Complete a file. `checksums` are those of the datasets that it holds already."""
    for name, values in arrays.items():
        _write_dataset(file, name, values)
    own = {name: checksum(values) for name, values in arrays.items()}
    file["checksums"] = as_text(json.dumps({**(checksums or {}), **own}))


def verify(path: Path) -> None:
    """HDF5 notices a file that is cut off, but not the block of zeros that a crash can leave inside one."""
    with open_file(path) as file:
        try:
            Allowance(path.stat().st_size).all_declared(file)
        except InputError:
            raise ValueError("it declares far more data than it holds") from None
        for name, expected in json.loads(file["checksums"][()]).items():
            dataset, found = file[name], 0
            blocks = [np.s_[k : k + 2**20] for k in range(0, len(dataset), 2**20)] if dataset.shape else [...]
            for block in blocks:
                found = checksum(dataset[block], found)
            if found != expected:
                raise ValueError(f"the checksum of {name} is wrong")


def read_rows(group: Any, start: int, stop: int) -> Table:
    table: Table = {}
    for name, item in group.items():
        if hasattr(item, "shape"):
            table[name] = item[start:stop]
        else:
            offsets = item["offsets"][start : stop + 1]
            table[name] = Ragged(offsets[1:] - offsets[:-1], item["values"][offsets[0] : offsets[-1]])
    return table


def read_catalogue(file: Any) -> Catalogue:
    """With the entries that a description of version 1 lacks, as far as they need no cells."""
    catalogue = Catalogue.from_json(file["catalogue"][()].decode())
    added = {"dimension": catalogue.dimension, "inner_boundaries": {}, "point_arrays": [], "warnings": []}
    return replace(catalogue, description=added | catalogue.description)


def write_whole(mesh: Mesh, path: Path) -> None:
    catalogue, table = tabulate(mesh)
    with create_file(path, "mesh") as file:
        write_datasets(file, datasets({"mesh": table}) | {"catalogue": as_text(catalogue.to_json())})


def read_whole(path: Path) -> Mesh:
    verify(path)
    with open_file(path) as file:
        catalogue = read_catalogue(file)
        if "root" in file["mesh"]:
            raise InputError(
                f"{path} is of a run with adapt.refine, whose cells only a run can use. Give its case's mesh."
            )
        return restore(catalogue, read_rows(file["mesh"], 0, catalogue.cell_count))


def read_slices(comm: Communicator, path: Path) -> LocalMesh:
    """Each rank reads its own cells of a mesh file or a snapshot. Collective."""
    with comm.together(), open_file(path) as file:
        catalogue = read_catalogue(file)
        cuts = even_cuts(catalogue.cell_count, comm.size)
        cells = uncut(read_rows(file["mesh"], cuts[comm.rank], cuts[comm.rank + 1]))
    mesh = LocalMesh(comm, catalogue, cuts, cells)
    if "boundary_measure" not in catalogue.description:
        outer = mesh.geometry.side_measure[mesh.boundary_sides]
        catalogue.description["boundary_measure"] = comm.sum(float(outer.sum()))
    return mesh
