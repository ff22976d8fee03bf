"""Everything that a run writes to its folder, in an order that leaves it whole whenever the run is killed."""

import json
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any, TypeAlias

import numpy as np

from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.distributed.storage import datasets, replacing
from lymph_mpi.output import folder as names
from lymph_mpi.output.background import Background
from lymph_mpi.output.history import History
from lymph_mpi.output.parts import merge_parts, part_counts, write_part
from lymph_mpi.output.sampling import Lattice
from lymph_mpi.output.snapshot import Piece
from lymph_mpi.output.snapshot_writing import join_parts, mesh_table, write_snapshot
from lymph_mpi.output.vtu import Collection, write_index, write_piece
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.tables import Table

_ROW_DELAY = 2.0  # seconds that rows of the histories may wait, so that they are written many at a time

Job: TypeAlias = Callable[[], None]


@dataclass
class _Unfinished:
    """A file that the ranks write in stages. A stage starts when all have done the one before."""

    stages: deque[Job]
    completion: Job  # for rank 0
    awaited: int = 0  # the number of the running stage, among those of all files


class Recorder:
    """Each rank writes its own cells in the background; when all have, rank 0 completes the file. All collective.

    The folder stays as it was until `open`, so that input which fails in the first step loses no earlier results.
    """

    def __init__(self, comm: Communicator, folder: Path, formats: Sequence[str], resumed: int, heartbeat: Job) -> None:
        self._comm, self._folder, self._formats, self._resumed = comm, folder, formats, resumed
        self._background = Background(folder, heartbeat)
        self._lattice: Lattice | None = None
        self._rows: dict[str, list[Mapping[str, Any]]] = {names.HISTORY: [], names.PROBES: []}
        self._rows_written = monotonic()
        self._held: list[Job] = []
        self._started = self._written = 0  # counts of stages
        self._unfinished: deque[_Unfinished] = deque()
        self.is_open = self.failed = False

    def open(self) -> None:
        if self.is_open:
            return
        self.is_open = True
        self._on_root(self._prepare_folder)
        self._background.wait()
        self.poll()
        for job in self._held:
            self._background.submit(job)
        self._held.clear()

    def would_replace(self) -> bool:
        """Whether the folder still holds the results of another run."""
        return not self.is_open and self._resumed < 0 and self._comm.on_root(lambda: names.holds_results(self._folder))

    def _prepare_folder(self) -> None:
        folder = self._folder
        names.discard_after(folder, self._resumed)
        self._histories = {name: History(folder / name, self._resumed) for name in self._rows}
        self._collection = Collection(folder / names.COLLECTION)
        (folder / names.SNAPSHOTS).mkdir(exist_ok=True)
        if "vtu" in self._formats:
            (folder / names.VTU).mkdir(exist_ok=True)

    def _submit(self, job: Job) -> None:
        if self.is_open:
            self._background.submit(job)
        else:
            self._held.append(job)

    def _on_root(self, job: Job) -> None:
        if self._comm.rank == 0:
            self._submit(job)

    def _on_all(self, stages: Sequence[Job], completion: Job) -> None:
        if self._comm.size == 1:
            for job in (*stages, completion):
                self._submit(job)
        else:
            self._unfinished.append(_Unfinished(deque(stages), completion))
            self._start_stage(self._unfinished[-1])

    def _start_stage(self, file: _Unfinished) -> None:
        stage = file.stages.popleft()

        def write() -> None:
            stage()
            self._written += 1

        self._started = file.awaited = self._started + 1
        self._submit(write)

    def add_row(self, history: str, row: Mapping[str, Any]) -> None:
        if self._comm.rank == 0:
            self._rows[history].append(row)

    def _flush_rows(self) -> None:
        rows, self._rows, self._rows_written = self._rows, {name: [] for name in self._rows}, monotonic()

        def append() -> None:
            for name, new in rows.items():
                self._histories[name].append(new)

        self._on_root(append)

    def save_snapshot(self, mesh: LocalMesh, tables: dict[str, Table], record: dict[str, Any]) -> None:
        """Of the tables `cells` and `fields`. No array may change afterwards."""
        self._flush_rows()
        path, header = names.snapshot_path(self._folder, record["step"]), (mesh.catalogue, record)
        arrays = datasets(tables | {"mesh": mesh_table(mesh)})
        if self._comm.size == 1:
            self._submit(partial(write_snapshot, path, arrays, header))
        else:
            rank, ranks = self._comm.rank, self._comm.size
            merges = [partial(merge_parts, path, level, rank, ranks) for level in range(1, len(part_counts(ranks)))]
            self._on_all([partial(write_part, path, rank, arrays), *merges], partial(join_parts, path, ranks, header))

    def save_vtu(self, piece: Piece, step: int, time: float) -> None:
        """It follows its snapshot, so only the newest snapshot can lack one. No array may change afterwards."""
        if "vtu" not in self._formats:
            return
        if self._lattice is None or self._lattice.space is not piece.space:
            self._lattice = Lattice(piece.space)
        comm, lattice, cell_data = self._comm, self._lattice, piece.cell_data
        samples, listed = lattice.sample(piece.fields), names.vtu_path(self._folder, step)
        files = {0: listed}
        if comm.size > 1:
            with_cells = np.flatnonzero(np.diff(piece.space.mesh.cuts)).tolist()
            files = {rank: names.vtu_path(self._folder, step, rank) for rank in with_cells}
            listed = listed.with_suffix(".pvtu")
        kinds = {name: values[:0].copy() for name, values in samples.items()}

        def write() -> None:
            if comm.rank in files:
                write_piece(files[comm.rank], lattice, samples, cell_data, time)

        def complete() -> None:
            if comm.size > 1:
                write_index(listed, list(files.values()), kinds, cell_data)
            self._collection.add(time, listed)
            if step == self._resumed:
                names.discard_vtu(self._folder, step, keep={listed, *files.values()})

        self._on_all([write], complete)

    @property
    def own_progress(self) -> int:
        """The stages that this rank has written, or -1 after a failure. This alone is not collective."""
        return -1 if self._background.failure else self._written

    def poll(self) -> None:
        self.advance(self._comm.min(self.own_progress))

    def advance(self, written: int) -> None:
        """Given the least progress of any rank, complete the files that all have written, or raise a failure."""
        if written < 0:
            self.failed = True
            with self._comm.together():
                if self._background.failure:
                    raise self._background.failure
        for file in self._unfinished:
            if file.stages and file.awaited <= written:
                self._start_stage(file)
        while self._unfinished and self._unfinished[0].awaited <= written:
            self._on_root(self._unfinished.popleft().completion)
        if self.is_open and monotonic() - self._rows_written > _ROW_DELAY:
            self._flush_rows()

    def wait(self) -> None:
        self.open()
        while self._unfinished:
            self._background.wait()
            self.poll()
        self._background.wait()
        self.poll()

    def finish(self, summary: Mapping[str, Any]) -> None:
        def write() -> None:
            with replacing(self._folder / names.SUMMARY) as path:
                path.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")

        self.wait()
        self._flush_rows()
        self._on_root(write)
        self.wait()

    def after_writing(self, job: Job) -> None:
        """On one rank alone: once all that has been handed over so far is on disk."""
        self._flush_rows()
        self._submit(job)

    def draw(self, pictures: Callable[[Path], None]) -> None:
        """Have rank 0 draw from the folder."""
        self._on_root(partial(pictures, self._folder))
        self.wait()

    def close(self) -> None:
        """Does not communicate."""
        self._background.close()
