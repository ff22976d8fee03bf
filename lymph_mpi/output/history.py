"""Figures over time, as CSV: one row for each step or, in a steady run, for each cycle."""

import csv
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.distributed.storage import FORMAT_VERSION, replacing
from lymph_mpi.space.components import component_names

_VERSION = "format_version"
MEASURE = "measure_"


def columns(name: str, value: Any) -> dict[str, float]:
    """A number as one column, and a vector or a tensor as one for each component."""
    if np.ndim(value) == 0:
        return {name: float(value)}
    names = component_names(np.ndim(value), len(value))
    return {f"{name}_{axes}": float(component) for axes, component in zip(names, np.ravel(value), strict=True)}


class ProbeColumns:
    """Values at the probes by field, as columns. Their names are made once, as there may be thousands."""

    def __init__(self, prefix: Callable[[int], str]) -> None:
        self._prefix = prefix
        self._names: list[str] = []

    def __call__(self, probed: Mapping[str, Array]) -> dict[str, float]:
        if not self._names:
            by_probe = (
                (f"{self._prefix(k)}_{name}", value)
                for name, values in probed.items()
                for k, value in enumerate(values)
            )
            self._names = [column for name, value in by_probe for column in columns(name, value)]
        return dict(zip(self._names, np.concatenate([v.ravel() for v in probed.values()]).tolist(), strict=True))


def measure_columns(name: str, value: Any) -> dict[str, float]:
    """A spreadsheet takes them for text, also one that splits the name at a comma or a semicolon."""
    return columns(MEASURE + re.sub(r"""([,;])(?=[\s"]*[=+@-])""", r"\1'", name), value)


def _whole_rows(path: Path) -> list[list[str]]:
    text = path.read_text(encoding="utf-8-sig", errors="replace") if path.exists() else ""
    return list(csv.reader(text[: text.rfind("\n") + 1].splitlines()))


def read_history(path: Path) -> dict[str, Array]:
    """The columns by name; empty if there is no such file."""
    header, *rows = _whole_rows(path) or [[]]
    try:
        values = np.array(rows, dtype=float).reshape(len(rows), len(header))
    except ValueError:
        raise InputError(f"{path} is no longer as the run wrote it. Restore it, or move it away.") from None
    return {name: values[:, k] for k, name in enumerate(header) if name != _VERSION}


class History:
    """Rows up to the step `resumed` stay. If the columns have changed since, the old file is set aside."""

    def __init__(self, path: Path, resumed: int) -> None:
        self._path, self._resumed = path, resumed
        self._keep_until(resumed)

    def _keep_until(self, step: int) -> None:
        header, *rows = _whole_rows(self._path) or [[]]
        self._header = header
        if self._path.exists():
            kept = [row for row in rows if row and row[0].isdecimal() and int(row[0]) <= step]
            with replacing(self._path, True) as partial, open(partial, "w", newline="", encoding="utf-8") as stream:
                csv.writer(stream, lineterminator="\n").writerows([header, *kept] if header else [])

    def append(self, rows: Sequence[Mapping[str, Any]]) -> None:
        """Each row starts with `step`. A steady run that resumes solves its last cycle again, and replaces that row."""
        if not rows:
            return
        header, first = [*rows[0], _VERSION], rows[0]["step"]
        if first <= self._resumed:
            self._keep_until(first - 1)
        if self._header and self._header != header:
            self._path.replace(self._path.with_stem(f"{self._path.stem}-before-{first}"))
        with open(self._path, "a", newline="", encoding="utf-8") as stream:
            writer = csv.writer(stream, lineterminator="\n")
            if self._header != header:
                writer.writerow(header)
            writer.writerows([*row.values(), FORMAT_VERSION] for row in rows)
            stream.flush()
            os.fsync(stream.fileno())
        self._header = header
