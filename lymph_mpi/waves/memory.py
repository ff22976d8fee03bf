"""Memory variables: what attenuation and matched layers keep of the past, cell by cell."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.parallel.tables import Ragged

Memory: TypeAlias = Mapping[str, Array]  # each is (rows, entries), and never changes


class Shape(NamedTuple):
    """Of one array of variables. A cell's entries go by mode, so those of a lower degree come first."""

    rows: int
    counts: Array  # (owned cells,)

    def zeros(self) -> Array:
        return np.zeros((self.rows, int(self.counts.sum())))

    def by_cell(self, values: Array) -> Ragged:
        return Ragged(self.rows * self.counts, values.T.ravel())

    def from_cells(self, stored: Ragged) -> Array:
        """Those of another degree are cut, or padded with zeros."""
        counts = self.rows * self.counts
        common, values = np.minimum(counts, stored.counts), np.zeros(counts.sum())
        values[ranges(offsets_of(counts)[:-1], common)] = stored.values[ranges(stored.offsets[:-1], common)]
        return np.ascontiguousarray(values.reshape(-1, self.rows).T)
