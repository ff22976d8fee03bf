"""Tables within tables, so that a cell can carry its walls and its ancestors, and cheap edits of long tables."""

from collections.abc import Sequence

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.mesh.polyhedron.loops import scrambled
from lymph_mpi.parallel.tables import Ragged, Table

WALL, FINE, ANCESTOR = "wall", "member", "ancestor"  # the tables that a cell holds


def nested(name: str, inner: Table, counts: Array) -> Table:
    """Columns that give each cell the next `counts` (cells,) rows of `inner`."""
    columns: Table = {}
    for key, column in inner.items():
        if isinstance(column, Ragged):
            columns[f"{name}-sizes.{key}"] = Ragged(counts, column.counts)
            columns[f"{name}.{key}"] = Ragged(np.diff(column.offsets[offsets_of(counts)]), column.values)
        else:
            columns[f"{name}.{key}"] = Ragged(counts, column)
    return columns


def unnested(name: str, cells: Table) -> tuple[Table, Array]:
    """The inverse of `nested`."""
    inner: Table = {}
    counts = np.zeros(len(cells["measure"]), dtype=np.int64)
    for label, column in cells.items():
        prefix, _, key = label.partition(".")
        if prefix == name:
            sizes = cells.get(f"{name}-sizes.{key}")
            inner[key] = column.values if sizes is None else Ragged(sizes.values, column.values)
            counts = (column if sizes is None else sizes).counts
    return inner, counts


def is_part_of(name: str, label: str) -> bool:
    return label.startswith((f"{name}.", f"{name}-sizes."))


def owners(counts: Array) -> Array:
    """The row that each item of a ragged column belongs to."""
    return np.repeat(np.arange(len(counts)), counts)


def places(counts: Array) -> Array:
    """The position of each item within its row."""
    return np.arange(counts.sum()) - np.repeat(offsets_of(counts)[:-1], counts)


def spliced(tables: Sequence[Table], source: Array, rows: Array) -> Table:
    """Row k is row `rows[k]` of the table `source[k]`. Runs of consecutive rows are copied as blocks."""
    breaks = (np.diff(source, prepend=-1) != 0) | (np.diff(rows, prepend=-2) != 1)
    first = np.flatnonzero(breaks)
    source = source[first]
    starts = rows[first]
    stops = starts + np.diff(first, append=len(rows))

    def copied(arrays: list[Array], begin: Array, end: Array) -> Array:
        runs = zip(source.tolist(), begin.tolist(), end.tolist(), strict=True)
        return np.concatenate([arrays[0][:0], *(arrays[k][a:b] for k, a, b in runs)])

    result: Table = {}
    for name, example in tables[0].items():
        columns = [table[name] for table in tables]
        if not isinstance(example, Ragged):
            result[name] = copied(columns, starts, stops)
            continue
        offsets = np.concatenate([column.offsets for column in columns])
        base = offsets_of(np.array([len(column) + 1 for column in columns]))[source]
        values = copied([column.values for column in columns], offsets[base + starts], offsets[base + stops])
        result[name] = Ragged(copied([column.counts for column in columns], starts, stops), values)
    return result


def matches(first: Array, second: Array) -> tuple[Array, Array]:
    """All pairs of positions at which two arrays of keys are equal, in the order of the first."""
    order = np.argsort(second, kind="stable")
    ordered = second[order]
    starts = np.searchsorted(ordered, first)
    counts = np.searchsorted(ordered, first, side="right") - starts
    return owners(counts), order[ranges(starts, counts)]


def names_from(*numbers: Array) -> Array:
    """A positive 62-bit name for each combination of integers. It is the same on any rank."""
    bits = np.zeros(len(numbers[0]), dtype=np.uint64)
    for number in numbers:
        bits = scrambled(bits ^ scrambled(number))
    return (bits >> np.uint64(2) | np.uint64(1)).astype(np.int64)
