"""Read stored snapshots, a slice of cells at a time."""

import json
from collections.abc import Callable, Iterator
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.arrival.field import ArrivalField, DurationField
from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.legendre import mode_count
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.distributed.locate import as_points, nearest_cells
from lymph_mpi.mesh.distributed.storage import open_file, read_catalogue, read_rows, verify
from lymph_mpi.mesh.distributed.table import Catalogue
from lymph_mpi.output.folder import snapshot_paths
from lymph_mpi.output.upgrade import upgraded_columns, upgraded_record
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.tables import Table
from lymph_mpi.space.basis import Basis
from lymph_mpi.space.field import Field
from lymph_mpi.space.norm_field import SUFFIX, NormField
from lymph_mpi.space.space import Space

Kept = dict[int, Basis]  # by the first row of a piece
_PIECE_NUMBERS, _PIECES_KEPT = 6_000_000, 6


class Piece(NamedTuple):
    """Some cells with their fields, and `cell`, `degree`, `region`, `rank` and perhaps `indicator` for each."""

    space: Space
    fields: dict[str, Field]
    cell_data: dict[str, Array]


def cell_data(mesh: LocalMesh, degrees: Array, cuts: Array, indicator: Array | None) -> dict[str, Array]:
    owned, regions = mesh.owned, mesh.catalogue.regions
    numbers = np.zeros(max((code for group in regions for code in group.codes), default=0) + 1, dtype=np.int32)
    for position, group in reversed(list(enumerate(regions))):
        numbers[list(group.codes)] = position + 1 if group.number is None else group.number
    data = {
        "cell": mesh.numbers[:owned].astype(np.int32),
        "degree": degrees[:owned].astype(np.int32),
        "region": numbers[mesh.cells["region"][:owned]],
        "rank": (np.searchsorted(cuts, mesh.rows[:owned], side="right") - 1).astype(np.int32),
    }
    return data if indicator is None else data | {"indicator": indicator}


class Snapshot:
    """A stored state: a snapshot file, or the newest one in an output folder. Reading it does not communicate."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        if self.path.is_dir():
            found = snapshot_paths(self.path)
            if not found:
                raise InputError(f"There is no snapshot in {self.path}. Give the output folder of a run.")
            self.path = found[-1]
        verify(self.path)
        with open_file(self.path) as file:
            if "record" not in file:
                raise InputError(f"{self.path} holds a mesh, not a snapshot. Give a file of a run's snapshots folder.")
            self._catalogue, self._version = read_catalogue(file), int(file.attrs["format_version"])
            record = json.loads(file["record"][()])
            has_mean = any(f"{name}_mean" in file["fields"] for name in record["fields"])
            self._record = upgraded_record(record, self._version, has_mean)
        self.step: int = self._record["step"]
        self.time: float = self._record["time"]
        self.model: str = self._record["model"]
        self.case: dict[str, Any] = self._record["case"]
        self.fields: dict[str, int] = self._record["fields"]  # name -> 0 for a scalar, 1 for a vector, 2 for a tensor
        self.mesh: dict[str, Any] = self._catalogue.description
        self._kept = Kept()

    @property
    def degrees(self) -> Array:
        """(cells,), in the order of the mesh file."""
        with open_file(self.path) as file:
            return file["cells/degree"][()][np.argsort(file["mesh/number"][()])].astype(np.int64)

    def _require(self, field: str) -> None:
        if field not in self.fields:
            raise InputError(f"The snapshot has no field '{field}'. {suggestion(field, self.fields)}")

    def field(self, name: str) -> Field:
        """Whole, in the process that asks, which can then use it without the others."""
        self._require(name)
        return self._whole.fields[name]

    @cached_property
    def _whole(self) -> Piece:
        return stored_piece(self, stored_mesh(self, 0, self.mesh["cells"], alone=False))

    def _completed(self, piece: Piece) -> Piece:
        """With the fields that are not stored, of which a plain snapshot has none."""
        return piece

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_whole"} | {"_kept": Kept()}

    def evaluate(self, field: str, points: Any) -> Array:
        """Values at points (n, dimension): (n,), with an axis more for each rank; NaN where no cell has the field."""
        self._require(field)
        points = as_points(points, len(self.mesh["box"]))
        values = np.full((len(points), points.shape[1] ** self.fields[field]), np.nan)
        distance, number = np.full((2, len(points)), np.inf)
        for piece in pieces(self):
            mesh, part = piece.space.mesh, piece.fields[field]
            cells, gap = nearest_cells(mesh, points, part.space.sizes > 0)
            better = (cells >= 0) & ((gap < distance) | ((gap == distance) & (mesh.numbers[cells] < number)))
            distance[better], number[better] = gap[better], mesh.numbers[cells[better]]
            values[better] = part.in_cells(cells[better], points[better])
        return values.reshape(-1, *[points.shape[1]] * self.fields[field])


def record_of(snapshot: Snapshot) -> dict[str, Any]:
    """All that the run noted, beyond what users are offered."""
    return snapshot._record | {"fingerprint": snapshot._catalogue.fingerprint}


def catalogue_of(snapshot: Snapshot) -> Catalogue:
    return snapshot._catalogue


def kept_by(snapshot: Snapshot) -> Kept:
    """Its geometry and bases, as far as an earlier picture of it has made them."""
    return snapshot._kept


def stored_rows(snapshot: Snapshot, start: int, stop: int, wanted: Callable[[str], bool] = bool) -> Table:
    """The columns of the group `cells`, and those of `fields` whose names are `wanted`."""
    with open_file(snapshot.path) as file:
        cells = upgraded_columns(read_rows(file["cells"], start, stop), snapshot._version)
        names = [name for name in file["fields"] if wanted(name)]
        return cells | read_rows({name: file["fields"][name] for name in names}, start, stop)


def stored_tables(snapshot: Snapshot) -> dict[str, Array]:
    """The rows (n, 2) of the case's [tables]."""
    with open_file(snapshot.path) as file:
        return {name: rows[()] for name, rows in file.get("tables", {}).items()}


def piece_cuts(snapshot: Snapshot) -> Array:
    """The rows at which to cut the mesh into pieces of bounded memory."""
    catalogue, sizes = snapshot._catalogue, list[int]()
    with open_file(snapshot.path) as file:
        file["mesh"].visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    modes = mode_count(snapshot._record["max_degree"], catalogue.dimension)
    size = max(10, _PIECE_NUMBERS // (modes**2 + 100 + sum(sizes) // (2 * catalogue.cell_count)))
    return np.append(np.arange(0, catalogue.cell_count, size), catalogue.cell_count)


def stored_mesh(snapshot: Snapshot, start: int, stop: int, alone: bool = True) -> LocalMesh:
    """Some rows, in this process. Only the whole mesh can have its neighbours, without `alone`."""
    with open_file(snapshot.path) as file:
        cells = read_rows(file["mesh"], start, stop)
    return LocalMesh(Communicator(), snapshot._catalogue, np.array([start, stop]), cells, alone)


def passages_of(snapshot: Snapshot) -> dict[str, Any]:
    """What is recorded of the fields that hold a time of arrival, activation or repolarisation."""
    return snapshot._record.get("arrival", {}) | snapshot._record.get("beats", {})


def stored_piece(snapshot: Snapshot, mesh: LocalMesh, basis: Basis | None = None) -> Piece:
    start, stop = mesh.cuts
    stored = stored_rows(snapshot, start, stop, lambda name: not name.endswith((".points", ".reference")))
    passages, durations = passages_of(snapshot), snapshot._record.get("durations", {})
    ranks = {name: rank for name, rank in snapshot._record["fields"].items() if name not in {*passages, *durations}}
    kinds, medium = np.unique([stored[name].counts > 0 for name in ranks], axis=1, return_inverse=True)
    media = [{n: r for (n, r), has in zip(ranks.items(), kind, strict=True) if has} for kind in kinds.T]
    space = Space(mesh, stored["degree"], media, medium.ravel(), basis)
    fields = {}
    for name, rank in ranks.items():
        # The last medium keeps the field's rank known in a piece that has none of it.
        alone = space.with_fields([*({name: rank} if name in own else {} for own in media), {name: rank}])
        fields[name] = Field(alone, stored[name].values)
    for name, rank in snapshot._record.get("norms", {}).items():
        own = fields[name].space
        of = Field(own.with_fields([dict.fromkeys(medium, rank) for medium in own.media]), stored[name + SUFFIX].values)
        fields[name] = NormField(own, stored[name].values, of)
    times = {
        name: ArrivalField.of(mesh, space.basis, name, facts["degree"], stored, (facts["start"], snapshot.time))
        for name, facts in passages.items()
    }
    fields |= times
    for name, (first, last) in durations.items():
        fields[name] = DurationField.between(name, times[first], times[last])
    indicator = stored.get("final_indicator", stored.get("indicator"))
    data = cell_data(mesh, space.degrees, np.array(snapshot._record["cuts"]), indicator)
    return snapshot._completed(Piece(space, fields, data))


def pieces(snapshot: Snapshot, kept: Kept | None = None) -> Iterator[Piece]:
    """All cells, a piece at a time. `kept` passes the geometry and bases of a few on to the run's other snapshots."""
    start, cuts = 0, piece_cuts(snapshot)
    while start < cuts[-1]:
        basis = kept.get(start) if kept else None
        mesh = basis.mesh if basis else stored_mesh(snapshot, start, min(start + cuts[1], cuts[-1]))
        piece = stored_piece(snapshot, mesh, basis)
        if kept is not None and len(kept) < _PIECES_KEPT:
            kept[start] = piece.space.basis
        yield piece
        start += mesh.owned
