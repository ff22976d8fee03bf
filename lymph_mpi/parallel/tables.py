"""Tables with one row per cell, and the one way that rows travel: for ghosts, migration and restarts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.parallel.communicator import Communicator


@dataclass(frozen=True, eq=False)
class Ragged:
    """A column whose rows differ in length."""

    counts: Array  # (rows,)
    values: Array  # (sum of counts, ...)

    @cached_property
    def offsets(self) -> Array:
        return offsets_of(self.counts)

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: Array) -> "Ragged":
        counts = self.counts[rows]
        return Ragged(counts, self.values[ranges(self.offsets[rows], counts)])


def together(*parts: Ragged) -> Ragged:
    """The rows of all the parts, in their order."""
    return Ragged(np.concatenate([part.counts for part in parts]), np.concatenate([part.values for part in parts]))


Table: TypeAlias = dict[str, Any]  # each column is an Array or a Ragged


def take(table: Table, rows: Array) -> Table:
    return {name: column[rows] for name, column in table.items()}


def join(tables: Sequence[Table]) -> Table:
    """The rows of all the tables, which have the same columns."""
    if len(tables) == 1:
        return tables[0]
    joined: Table = {}
    for name, first in tables[0].items():
        parts = [table[name] for table in tables]
        joined[name] = together(*parts) if isinstance(first, Ragged) else np.concatenate(parts)
    return joined


class Fetch:
    """A plan to get the ascending rows `wanted` of tables of which rank r holds `cuts[r]` to `cuts[r + 1]`.

    Making it involves all ranks. Using it involves only those that have rows for each other.
    """

    def __init__(self, comm: Communicator, cuts: Array, wanted: Array) -> None:
        self.comm = comm
        ends = np.searchsorted(wanted, cuts) if comm.size > 1 else np.array([0, len(wanted)])
        # For each rank that has wanted rows, their places among these.
        self.incoming = {r: slice(ends[r], ends[r + 1]) for r in np.flatnonzero(np.diff(ends)).tolist()}
        asked = comm.exchange({rank: wanted[places] for rank, places in self.incoming.items()})
        self.outgoing = {rank: rows - cuts[comm.rank] for rank, rows in asked.items()}

    def __call__(self, table: Table) -> Table:
        received = self.comm.exchange({rank: take(table, rows) for rank, rows in self.outgoing.items()}, self.incoming)
        return join(list(received.values()) or [take(table, np.zeros(0, dtype=int))])


class GhostExchange:
    """A plan to fill the ghosts' entries of vectors, straight from and into buffers. Making it does not communicate.

    Row k has the entries `offsets[k]` to `offsets[k + 1]`. The rows from `owned` on are those that `fetch` gets.
    """

    def __init__(self, fetch: Fetch, offsets: Array, owned: int) -> None:
        self._comm, self._own, self._size = fetch.comm, int(offsets[owned]), int(offsets[-1])
        sent = {rank: ranges(offsets[rows], offsets[rows + 1] - offsets[rows]) for rank, rows in fetch.outgoing.items()}
        self._sent = {rank: (entries, np.empty(len(entries))) for rank, entries in sent.items()}
        self._places = {
            rank: slice(offsets[owned + rows.start] - self._own, offsets[owned + rows.stop] - self._own)
            for rank, rows in fetch.incoming.items()
        }

    def start(self, vector: Array, ghosts: Array) -> Callable[[], None]:
        """Fill `ghosts` from the others' vectors, while this rank works on. The result waits for that."""
        # With "clip", NumPy writes into the buffer without a copy in between.
        outgoing = {rank: vector.take(entries, out=out, mode="clip") for rank, (entries, out) in self._sent.items()}
        return self._comm.start_exchange(outgoing, {rank: ghosts[place] for rank, place in self._places.items()})

    def __call__(self, vector: Array) -> Array:
        """A new vector: the owned entries, and then the ghosts'. Collective among neighbours."""
        whole = np.empty(self._size)
        whole[: self._own] = vector[: self._own]
        self.start(whole, whole[self._own :])()
        return whole
