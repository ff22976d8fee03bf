"""Snapshots sampled on a lattice, for other programs: VTU, CSV and MAT."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups, offsets_of
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.mesh.distributed.storage import FORMAT_VERSION, replacing
from lymph_mpi.output.sampling import Lattice
from lymph_mpi.output.snapshot import Snapshot, pieces
from lymph_mpi.output.vtu import Collection, write_index, write_piece
from lymph_mpi.space.components import component_names

SERIES = "series.pvd"
MOST_EXTRA_POINTS = 10
_POINTS_AT_ONCE = 4_000_000
_LARGEST_MAT = 2**31  # bytes; MATLAB reads no larger array from this version of the format


class _Sample(NamedTuple):
    lattice: Lattice
    fields: dict[str, Array]
    cell_data: dict[str, Array]
    whole: bool

    def at_points(self, taken: Sequence[str], spell: Callable[[str], str] = str) -> dict[str, Array]:
        """A field gives way to the names that are `taken`, to cell data, and to fields that need no new name."""
        names = {name: name for name in self.fields if spell(name) == name and name not in (*taken, *self.cell_data)}
        for name in [name for name in self.fields if name not in names]:
            new = spell(name)
            while new in (*taken, *self.cell_data, *names.values()):
                new = spell(f"field_{new}")
            names[name] = new
        fields = {names[name]: values for name, values in self.fields.items()}
        return fields | {name: values[self.lattice.point_cell] for name, values in self.cell_data.items()}


def _matlab_name(name: str) -> str:
    """In ASCII, with a letter first: α becomes alpha, and é becomes e."""

    def spelt(letter: re.Match[str]) -> str:
        found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (?:\w+ )?(\w+)", unicodedata.name(letter[0], ""))
        if found is None:
            return "" if unicodedata.combining(letter[0]) else "_"
        word = found[2].lower().replace("lamda", "lambda")
        return word if found[1] == "SMALL" else word.title()

    name = re.sub(r"[^A-Za-z0-9_]", spelt, unicodedata.normalize("NFKD", name))
    return name if name[:1].isalpha() else f"field_{name}"


def _samples(snapshot: Snapshot, extra: int) -> Iterator[_Sample]:
    for space, fields, cell_data in pieces(snapshot):
        mesh = space.mesh
        # Tetrahedra share most of their points.
        points = (
            mesh.geometry.patch_counts * (space.degrees + 1 + extra) ** mesh.dimension // (1, 4)[mesh.dimension - 2]
        )
        for _, cells in groups(offsets_of(points)[:-1] // _POINTS_AT_ONCE):
            lattice = Lattice(space, extra, cells)
            yield _Sample(lattice, lattice.sample(fields), cell_data, len(cells) == snapshot.mesh["cells"])


def _write_vtu(snapshot: Snapshot, path: Path, extra: int) -> Path:
    """A mesh too large for one piece becomes several files and a .pvtu."""
    parts: list[Path] = []
    for lattice, fields, cell_data, whole in _samples(snapshot, extra):
        parts.append(path if whole else path.with_stem(f"{path.stem}-part-{len(parts)}"))
        write_piece(parts[-1], lattice, fields, cell_data, snapshot.time)
    if len(parts) > 1:
        path = path.with_suffix(".pvtu")
        write_index(path, parts, fields, cell_data)
    return path


def _write_csv(snapshot: Snapshot, path: Path, extra: int) -> Path:
    with replacing(path) as partial, open(partial, "w", newline="", encoding="utf-8") as stream:
        for sample in _samples(snapshot, extra):
            columns = dict(zip(COORDINATES, sample.lattice.points.T, strict=False))
            for name, values in sample.at_points([*columns, "time", "format_version"]).items():
                axes = component_names(values.ndim - 1, sample.lattice.points.shape[1])
                names = [f"{name}_{each}" if each else name for each in axes]
                columns |= zip(names, values.reshape(len(values), -1).T, strict=True)
            if not stream.tell():
                csv.writer(stream, lineterminator="\n").writerow([*columns, "time", "format_version"])
            line = "%.17g," * len(columns) + f"{snapshot.time!r},{FORMAT_VERSION}\n"
            for rows in chunks(np.arange(len(sample.lattice.points)), 20_000):
                numbers = np.column_stack([values[rows] for values in columns.values()])
                stream.write(line * len(rows) % tuple(numbers.ravel().tolist()))
    return path


def _write_mat(snapshot: Snapshot, path: Path, extra: int) -> Path:
    """The format cannot be written in pieces, so all samples are held at once."""
    from scipy.io import savemat

    facts = {"time": snapshot.time, "step": snapshot.step, "model": snapshot.model, "format_version": FORMAT_VERSION}
    parts, size = [], 0
    for sample in _samples(snapshot, extra):
        lattice, kind = sample.lattice, sample.lattice.kind
        mesh = {"points": lattice.points, kind: lattice.linear_elements()}
        parts.append(mesh | sample.at_points([*mesh, *facts], _matlab_name))
        size += sum(values.nbytes for values in parts[-1].values())
        if size > _LARGEST_MAT:
            raise InputError("The samples take over 2 GB, too much for a MAT file. Use --format vtu or csv.")
    for part, first in zip(parts, offsets_of(np.array([len(part["points"]) for part in parts])), strict=False):
        part[kind] = part[kind] + int(first) + 1  # MATLAB counts from 1
    arrays = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    with replacing(path) as partial, open(partial, "wb") as stream:
        savemat(stream, arrays | facts, oned_as="column", long_field_names=True)
    return path


_WRITERS: dict[str, Callable[[Snapshot, Path, int], Path]] = {"vtu": _write_vtu, "csv": _write_csv, "mat": _write_mat}


def export_snapshot(snapshot: Snapshot, path: Path, extra: int = 0) -> Path:
    """In the format of the suffix, with `extra` more points in each direction. Returns the file to open."""
    return _WRITERS[path.suffix.lower().removeprefix(".")](snapshot, path, extra)


def export_series(snapshots: Sequence[Snapshot], folder: Path, kind: str, extra: int = 0) -> Iterator[Path]:
    """A file for each snapshot, and a .pvd that lists several VTU files. Yields each when it is written."""
    collection = Collection(folder / SERIES) if kind == "vtu" and len(snapshots) > 1 else None
    for snapshot in snapshots:
        path = export_snapshot(snapshot, folder / f"step-{snapshot.step:06d}.{kind}", extra)
        if collection:
            collection.add(snapshot.time, path)
        yield path
    if collection:
        yield folder / SERIES
