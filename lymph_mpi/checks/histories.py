"""How far the histories of two runs differ, whatever their steps."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array

Columns = Mapping[str, Array]  # with "time"


class Histories:
    """The rows of a run that writes no files, by the name that their file would have."""

    def __init__(self) -> None:
        self._rows: dict[str, list[Array]] = defaultdict(list)
        self._names: dict[str, list[str]] = {}

    def add_row(self, history: str, row: Mapping[str, Any]) -> None:
        self._names.setdefault(history, list(row))
        self._rows[history].append(np.array(list(row.values()), dtype=float))

    def columns(self, history: str) -> Columns:
        return dict(zip(self._names.get(history, ()), np.array(self._rows[history]).T, strict=True))


def distance(own: Columns, other: Columns, name: str) -> Array:
    """(own times,): how far each value lies outside the other run's two values around its time; 0 if one is NaN."""
    times, values, known = own["time"], own[name], other["time"]
    slack = 1e-9 * np.ptp(known)
    before = (np.searchsorted(known, times + slack, side="right") - 1).clip(0)
    after = np.searchsorted(known, times - slack).clip(max=len(known) - 1)
    ends = other[name][before], other[name][after]
    return np.nan_to_num(np.maximum(np.maximum(np.minimum(*ends) - values, values - np.maximum(*ends)), 0))
