"""One formula for all entries of some vectors, in a single pass over the memory.

The formula is a Python function of sums and products. It runs on NumPy's arrays as it stands, and on registers it
writes the kernel, so the two cannot differ.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.compiled.blocks import element_of
from lymph_mpi.compiled.calls import Call, reach
from lymph_mpi.compiled.code import Code, Type, Value, Variable
from lymph_mpi.compiled.machine import Machine

# From the inputs: a value for each output, followed by terms that are summed over all entries.
Formula: TypeAlias = Callable[..., Sequence[Any]]

_NEGLIGIBLE = 1e-30  # in single precision: products of smaller numbers would be denormal, and slow


class _Operand(NamedTuple):
    element: str
    is_short: bool = False  # whether it has only the chosen entries


_NUMBER = _Operand("number")


class _Pass(NamedTuple):
    call: Call
    names: list[str]  # of the inputs and the outputs, and empty for a number
    numbers: Array
    totals: Array


def _write(
    code: Code, formula: Formula, inputs: tuple[_Operand, ...], outputs: tuple[_Operand, ...], sums: int
) -> None:
    """An item is a run of entries: its length, and its starts in a whole vector and in a short one."""
    lanes = code.width
    indices = code.array("indices", "i64")
    numbers = code.array("numbers")
    totals = code.array("totals", written=True)
    sources = [
        numbers[k].spread(lanes) if own == _NUMBER else code.array(f"input {k}", own.element)
        for k, own in enumerate(inputs)
    ]
    targets = [code.array(f"output {k}", element, written=True) for k, (element, _) in enumerate(outputs)]
    partial_sums = [Variable(code.constant(Type("double", lanes), 0)) for _ in range(sums)]

    def take(starts: Sequence[Value], index: Value, mask: Value | None) -> None:
        places = [start + index for start in starts]
        values = [
            source if isinstance(source, Value) else source.load(places[own.is_short], lanes, mask)
            for source, own in zip(sources, inputs, strict=True)
        ]
        results = formula(*(v.cast("fpext", "double") if v.type.element == "float" else v for v in values))
        for target, own, result in zip(targets, outputs, results, strict=False):
            if target.element == "float":
                result = code.select(~(abs(result) < _NEGLIGIBLE), result, 0.0).cast("fptrunc", "float")
            target.store(places[own.is_short], result, mask)
        for total, term in zip(partial_sums, results[len(targets) :], strict=True):
            total.add(term if mask is None else code.select(mask, term, 0.0))

    with code.loop(code.first, code.stop) as item:
        length, *starts = (indices[item * 3 + k] for k in range(3))
        whole = length & -lanes
        with code.loop(0, whole, lanes) as index:
            take(starts, index, None)
        take(starts, whole, code.leading_lanes(length - whole, lanes))
    for k, total in enumerate(partial_sums):
        first, *others = total.get().lanes()
        totals[k] = sum(others, first)


class Entrywise:
    """For vectors of one length, in single or double precision. The arithmetic is in double precision.

    With `runs` (runs, 2), the starts and stops of some entries, it takes only those. A vector may then hold them alone.
    """

    def __init__(self, machine: Machine | None, length: int, runs: Array | None = None) -> None:
        self._machine = machine
        self._length = length
        starts, stops = (np.array([[0, length]]) if runs is None else runs).T
        if reach(starts, stops - starts) > length:
            raise ValueError("A kernel was given entries beyond its vectors.")
        offsets = offsets_of(stops - starts)
        self.count = int(offsets[-1])
        self._runs = np.column_stack([stops - starts, starts, offsets[:-1]])
        self._calls: dict[tuple[Any, ...], _Pass] = {}

    def __call__(
        self, formula: Formula, inputs: Sequence[Array | float], outputs: Sequence[Array] = (), sums: int = 0
    ) -> Array:
        """Fills the outputs, which may be among the inputs, and returns the (sums,)."""
        if not self.count:
            return np.zeros(sums)
        if self._machine is None:
            return self._with_numpy(formula, inputs, outputs)
        operands = *inputs, *outputs
        key = formula, *[(each.itemsize, len(each)) if isinstance(each, np.ndarray) else None for each in operands]
        if key not in self._calls:
            self._calls[key] = self._prepared(self._machine, formula, inputs, outputs, sums)
        call, names, numbers, totals = self._calls[key]
        arrays: dict[str, Any] = {}
        for k, name in enumerate(names):
            if name:
                arrays[name] = operands[k]
            else:
                numbers[k] = operands[k]
        call(**arrays)
        return totals.copy()

    def _prepared(
        self, machine: Machine, formula: Formula, inputs: Sequence[Array | float], outputs: Sequence[Array], sums: int
    ) -> _Pass:
        def operand(each: Array | float) -> _Operand:
            return _Operand(element_of(each), len(each) < self._length) if isinstance(each, np.ndarray) else _NUMBER

        read, written = tuple(map(operand, inputs)), tuple(map(operand, outputs))
        names = [f"input {k}" * (own != _NUMBER) for k, own in enumerate(read)]
        names += [f"output {k}" for k in range(len(written))]
        lengths = {
            n: self.count if own.is_short else self._length for n, own in zip(names, read + written, strict=True)
        }
        kernel = machine.kernel(_write, formula, read, written, sums)
        call = Call(kernel, len(self._runs), lengths | {"numbers": len(read), "totals": sums}, self._runs)
        numbers, totals = np.zeros(len(read)), np.zeros(sums)
        call.bind({"numbers": numbers, "totals": totals})
        return _Pass(call, names, numbers, totals)

    def chosen(self, vector: Array) -> Array:
        """The entries that it takes, of a whole vector."""
        return vector[self._index]

    @cached_property
    def _index(self) -> Array | slice:
        return slice(None) if self.count == self._length else ranges(self._runs[:, 1], self._runs[:, 0])

    def _with_numpy(self, formula: Formula, inputs: Sequence[Array | float], outputs: Sequence[Array]) -> Array:
        def index(vector: Array) -> Array | slice:
            return slice(None) if len(vector) < self._length else self._index

        with np.errstate(all="ignore"):
            # Copies, since a result may be an input that an earlier output overwrites.
            results = formula(*(v[index(v)].astype(float) if isinstance(v, np.ndarray) else v for v in inputs))
            totals = np.array([np.sum(term) for term in results[len(outputs) :]])
            for output, result in zip(outputs, results, strict=False):
                is_single = output.dtype == np.float32
                output[index(output)] = np.where(np.abs(result) < _NEGLIGIBLE, 0, result) if is_single else result
        return totals
