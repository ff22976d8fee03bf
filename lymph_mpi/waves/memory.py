"""Memory variables: what attenuation and matched layers keep of the past, cell by cell."""

from collections.abc import Mapping
from functools import cached_property
from typing import TypeAlias

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.parallel.tables import Ragged
from lymph_mpi.problem.lifted_gradient import Numbering

Memory: TypeAlias = Mapping[str, Array]  # that of a state never changes


def room_for(memory: Memory) -> dict[str, Array]:
    return {name: np.empty_like(values) for name, values in memory.items()}


class Shape:
    """Of an array (rows, entries) of variables, with `counts` (owned cells,) entries in each cell.

    In a snapshot a cell's variables go by mode, so that those of a lower degree come first.
    """

    def __init__(self, rows: int, counts: Array) -> None:
        self.rows, self.counts = rows, counts

    def zeros(self) -> Array:
        return np.zeros((self.rows, int(self.counts.sum())))

    def _places(self) -> Array:
        """(entries, rows): in the flat array."""
        entries = int(self.counts.sum())
        return np.arange(entries)[:, None] + entries * np.arange(self.rows)

    def by_cell(self, values: Array) -> Ragged:
        return Ragged(self.rows * self.counts, values.take(self._places().ravel()))

    def from_cells(self, stored: Ragged) -> Array:
        """Those of another degree are cut, or padded with zeros."""
        counts, values = self.rows * self.counts, self.zeros()
        common = np.minimum(counts, stored.counts)
        places = self._places().ravel()[ranges(offsets_of(counts)[:-1], common)]
        values.put(places, stored.values[ranges(stored.offsets[:-1], common)])
        return values


class CellShape(Shape):
    """Of a flat array in which the rows of a cell lie together."""

    @cached_property
    def _numbering(self) -> Numbering:
        return Numbering(self.rows, self.counts)

    def starts(self, cells: Array) -> Array:
        """(cells, rows)."""
        return self._numbering.starts(cells)

    def zeros(self) -> Array:
        return super().zeros().ravel()

    def _places(self) -> Array:
        cells = np.repeat(np.arange(len(self.counts)), self.counts)
        return self.starts(cells) + ranges(np.zeros_like(self.counts), self.counts)[:, None]
