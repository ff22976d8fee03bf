"""One formula for all entries of some vectors, in a single pass over the memory.

The formula is a Python function of sums and products. It runs on NumPy's arrays as it stands, and on registers it
writes the kernel, so the two cannot differ.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.compiled.calls import Call
from lymph_mpi.compiled.code import Code, Type, Value, Variable
from lymph_mpi.compiled.machine import Machine

# From the inputs: a value for each output, followed by terms that are summed over all entries.
Formula: TypeAlias = Callable[..., Sequence[Any]]

_NEGLIGIBLE = 1e-30  # in single precision: products of smaller numbers would be denormal, and slow
_NUMBER = "number"


def _element(operand: Array | float) -> str:
    if not isinstance(operand, np.ndarray):
        return _NUMBER
    return "float" if operand.dtype == np.float32 else "double"


def _write(code: Code, formula: Formula, inputs: tuple[str, ...], outputs: tuple[str, ...], sums: int) -> None:
    lanes = code.width
    numbers = code.array("numbers")
    totals = code.array("totals", written=True)
    sources = [
        numbers[k].spread(lanes) if element == _NUMBER else code.array(f"input {k}", element)
        for k, element in enumerate(inputs)
    ]
    targets = [code.array(f"output {k}", element, written=True) for k, element in enumerate(outputs)]
    partial_sums = [Variable(code.constant(Type("double", lanes), 0)) for _ in range(sums)]

    def take(index: Value, mask: Value | None) -> None:
        values = [source if isinstance(source, Value) else source.load(index, lanes, mask) for source in sources]
        results = formula(*(v.cast("fpext", "double") if v.type.element == "float" else v for v in values))
        for target, result in zip(targets, results, strict=False):
            if target.element == "float":
                result = code.select(~(abs(result) < _NEGLIGIBLE), result, 0.0).cast("fptrunc", "float")
            target.store(index, result, mask)
        for total, term in zip(partial_sums, results[len(targets) :], strict=True):
            total.add(term if mask is None else code.select(mask, term, 0.0))

    whole = code.stop & -lanes
    with code.loop(0, whole, lanes) as index:
        take(index, None)
    take(whole, code.leading_lanes(code.stop - whole, lanes))
    for k, total in enumerate(partial_sums):
        first, *others = total.get().lanes()
        totals[k] = sum(others, first)


class Entrywise:
    """For vectors of one length, in single or double precision. The arithmetic is in double precision."""

    def __init__(self, machine: Machine | None, length: int) -> None:
        self._machine = machine
        self._length = length
        self._calls: dict[tuple[Any, ...], Call] = {}

    def __call__(
        self, formula: Formula, inputs: Sequence[Array | float], outputs: Sequence[Array] = (), sums: int = 0
    ) -> Array:
        """Fills the outputs, which may be among the inputs, and returns the (sums,)."""
        if self._machine is None:
            return _with_numpy(formula, inputs, outputs)
        shape = formula, tuple(map(_element, inputs)), tuple(map(_element, outputs)), sums
        arrays = {f"input {k}": vector for k, vector in enumerate(inputs) if isinstance(vector, np.ndarray)}
        arrays |= {f"output {k}": vector for k, vector in enumerate(outputs)}
        if shape not in self._calls:
            lengths = dict.fromkeys(arrays, self._length) | {"numbers": len(inputs), "totals": sums}
            self._calls[shape] = Call(self._machine.kernel(_write, *shape), self._length, lengths)
        numbers = np.array([0.0 if isinstance(each, np.ndarray) else each for each in inputs], dtype=float)
        totals = np.empty(sums)
        self._calls[shape](numbers=numbers, totals=totals, **arrays)
        return totals


def _with_numpy(formula: Formula, inputs: Sequence[Array | float], outputs: Sequence[Array]) -> Array:
    with np.errstate(all="ignore"):
        results = formula(*(np.asarray(each, dtype=float) for each in inputs))
        totals = np.array([np.sum(term) for term in results[len(outputs) :]])
        for output, result in zip(outputs, results, strict=False):
            output[...] = np.where(np.abs(result) < _NEGLIGIBLE, 0, result) if output.dtype == np.float32 else result
    return totals
