"""One formula for many cells, on short rows of coefficients of one length, and with a few small matrices of each cell.

As in `entrywise.py`, the formula is a Python function that runs on NumPy's arrays and also writes the kernel.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.compiled.blocks import Panel, distinct_blocks, element_of
from lymph_mpi.compiled.calls import Call, reach
from lymph_mpi.compiled.code import Code, Memory, Value
from lymph_mpi.compiled.machine import Machine

# From the matrices, the numbers, and a list of rows for each input: a list of rows for each output.
# A matrix is a function from a list of rows to their products.
Formula: TypeAlias = Callable[..., Sequence[Sequence[Any]]]

_MOST_SUMS = 24  # vectors that stay in registers during a product


class _Row:
    """In a kernel: a row as its vectors. A number is a row of equal entries."""

    def __init__(self, vectors: Sequence[Value]) -> None:
        self.vectors = list(vectors)

    def _with(self, other: _Row, operation: Callable[[Value, Value], Value]) -> _Row:
        return _Row(list(map(operation, self.vectors, other.vectors)))

    def __add__(self, other: _Row) -> _Row:
        return self._with(other, operator.add)

    def __sub__(self, other: _Row) -> _Row:
        return self._with(other, operator.sub)

    def __mul__(self, other: _Row) -> _Row:
        return self._with(other, operator.mul)


def _times(code: Code, panel: Panel, length: int, transpose: Memory, rows: Sequence[_Row]) -> list[_Row]:
    at_once = max(1, _MOST_SUMS // panel.vectors)
    if len(rows) > at_once:
        parts = rows[:at_once], rows[at_once:]
        return [product for part in parts for product in _times(code, panel, length, transpose, part)]
    copies = [code.scratch(panel.vectors * panel.lanes) for _ in rows]
    for copy, row in zip(copies, rows, strict=True):
        for k, vector in enumerate(row.vectors):
            copy.store(k * panel.lanes, vector)
    sums = [panel.sums() for _ in rows]
    with code.loop(0, length) as column:
        panel.accumulate(sums, transpose + column * length, [copy[column] for copy in copies])
    return [_Row([total.get() for total in totals]) for totals in sums]


def _write(
    code: Code,
    formula: Formula,
    length: int,
    matrices: tuple[int, bool, str],
    numbers: int,
    inputs: tuple[int, ...],
    outputs: tuple[int, ...],
) -> None:
    """An item is a cell: where its matrices start, and then each of its rows."""
    count, are_blocks, element = matrices
    indices, entries, given = code.array("indices", "i64"), code.array("entries", element), code.array("numbers")
    sources = [code.array(f"input {k}") for k in range(len(inputs))]
    targets = [code.array(f"output {k}", written=True) for k in range(len(outputs))]
    panel = Panel(code, "double", -(-length // code.width), length)

    def spread(number: Value) -> _Row:
        return _Row([number.spread(panel.lanes)] * panel.vectors)

    def scaled(factor: Memory, rows: Sequence[_Row]) -> list[_Row]:
        return [spread(factor[0]) * row for row in rows]

    constants = [spread(given[k]) for k in range(numbers)]
    columns = 1 + sum(inputs) + sum(outputs)
    with code.loop(code.first, code.stop) as item:
        own = indices + item * columns
        starts = (own[k] for k in range(columns))
        first = entries + next(starts)
        times, size = (partial(_times, code, panel, length), length**2) if are_blocks else (scaled, 1)
        values = [
            [_Row(panel.load(source + next(starts))) for _ in range(rows)]
            for source, rows in zip(sources, inputs, strict=True)
        ]
        results = formula([partial(times, first + k * size) for k in range(count)], constants, *values)
        for target, rows in zip(targets, results, strict=True):
            for row in rows:
                panel.store(target + next(starts), row.vectors)


class Cellwise:
    """`inputs` and `outputs` say where the rows start in each flat array, as (cells, rows).

    `matrices` are (cells, count, length, length), or (cells, count) for multiples of the identity. Blocks are stored
    in the precision `kind`, and the arithmetic is in double precision.
    """

    def __init__(
        self,
        machine: Machine | None,
        formula: Formula,
        length: int,
        matrices: Array,
        numbers: Sequence[float],
        inputs: Sequence[Array],
        outputs: Sequence[Array],
        kind: type = np.float64,
    ) -> None:
        self._formula, self._numbers = formula, numbers
        self._names = [f"input {k}" for k in range(len(inputs))] + [f"output {k}" for k in range(len(outputs))]
        self._call: Call | None = None
        if machine is None:
            self._matrices = [partial(_with_numpy, own) for own in matrices.swapaxes(0, 1)]
            self._read, self._written = ([own.T[..., None] + np.arange(length) for own in s] for s in (inputs, outputs))
            return
        are_blocks = matrices.ndim > 2
        if are_blocks:
            distinct, places = distinct_blocks(matrices)
            entries: Array = np.ascontiguousarray(distinct.swapaxes(2, 3), kind).ravel()
        else:
            entries, places = np.ascontiguousarray(matrices, float).ravel(), np.arange(len(matrices))
        size = matrices.shape[1] * length ** (2 * are_blocks)
        counts = (tuple(own.shape[1] for own in starts) for starts in (inputs, outputs))
        form = matrices.shape[1], are_blocks, element_of(entries)
        kernel = machine.kernel(_write, formula, length, form, len(numbers), *counts)
        lengths = {name: reach(own, length) for name, own in zip(self._names, [*inputs, *outputs], strict=True)}
        lengths |= {"entries": reach(places * size, size), "numbers": len(numbers)}
        self._call = Call(kernel, len(places), lengths, np.column_stack([places * size, *inputs, *outputs]))
        self._call.bind({"entries": entries, "numbers": np.array(numbers, float)})

    def __call__(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
        """The outputs may be among the inputs."""
        if self._call:
            self._call(**dict(zip(self._names, [*inputs, *outputs], strict=True)))
            return
        rows = (list(values[places]) for values, places in zip(inputs, self._read, strict=True))
        results = self._formula(self._matrices, self._numbers, *rows)
        for values, places, result in zip(outputs, self._written, results, strict=True):
            values[places] = result


def _with_numpy(matrices: Array, rows: Sequence[Array]) -> list[Array]:
    """Each row is (cells, length)."""
    if matrices.ndim == 1:
        return [matrices[:, None] * row for row in rows]
    return list((matrices @ np.stack(rows, axis=2)).transpose(2, 0, 1))
