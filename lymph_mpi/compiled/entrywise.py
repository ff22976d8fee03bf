"""One formula for all entries of some vectors, in a single pass over the memory.

The formula is a Python function of sums and products. It runs on NumPy's arrays as it stands, and on registers it
writes the kernel, so the two cannot differ.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lymph_mpi.arrays import Array, offsets_of, ranges
from lymph_mpi.compiled.calls import Call, reach
from lymph_mpi.compiled.code import Code, Type, Value, Variable
from lymph_mpi.compiled.machine import Machine

# From the inputs: a value for each output, followed by terms that are summed over all entries.
Formula: TypeAlias = Callable[..., Sequence[Any]]

_NEGLIGIBLE = 1e-30  # in single precision: products of smaller numbers would be denormal, and slow
_NUMBER = "number"


class _Operand(NamedTuple):
    element: str
    is_short: bool = False  # whether it has only the chosen entries


def _write(
    code: Code, formula: Formula, inputs: tuple[_Operand, ...], outputs: tuple[_Operand, ...], sums: int
) -> None:
    """An item is a run of entries: its length, and its starts in a whole vector and in a short one."""
    lanes = code.width
    indices = code.array("indices", "i64")
    numbers = code.array("numbers")
    totals = code.array("totals", written=True)
    sources = [
        numbers[k].spread(lanes) if element == _NUMBER else code.array(f"input {k}", element)
        for k, (element, _) in enumerate(inputs)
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
        self._calls: dict[tuple[Any, ...], Call] = {}

    def _operand(self, each: Array | float) -> _Operand:
        if not isinstance(each, np.ndarray):
            return _Operand(_NUMBER)
        return _Operand("float" if each.dtype == np.float32 else "double", len(each) < self._length)

    def __call__(
        self, formula: Formula, inputs: Sequence[Array | float], outputs: Sequence[Array] = (), sums: int = 0
    ) -> Array:
        """Fills the outputs, which may be among the inputs, and returns the (sums,)."""
        if not self.count:
            return np.zeros(sums)
        if self._machine is None:
            return self._with_numpy(formula, inputs, outputs)
        shape = formula, tuple(map(self._operand, inputs)), tuple(map(self._operand, outputs)), sums
        arrays = {f"input {k}": vector for k, vector in enumerate(inputs) if isinstance(vector, np.ndarray)}
        arrays |= {f"output {k}": vector for k, vector in enumerate(outputs)}
        if shape not in self._calls:
            lengths = {name: self.count if len(own) < self._length else self._length for name, own in arrays.items()}
            lengths |= {"numbers": len(inputs), "totals": sums}
            self._calls[shape] = Call(self._machine.kernel(_write, *shape), len(self._runs), lengths, self._runs)
        numbers = np.array([0.0 if isinstance(each, np.ndarray) else each for each in inputs], dtype=float)
        totals = np.empty(sums)
        self._calls[shape](numbers=numbers, totals=totals, **arrays)
        return totals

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
