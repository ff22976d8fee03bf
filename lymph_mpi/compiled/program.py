"""Formulas on long rows of points: in machine code, or by NumPy, which is the reference."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.compiled.calls import Call
from lymph_mpi.compiled.code import FLAG, Code, Memory, Value, Variable
from lymph_mpi.compiled.divisions import with_fewer_divisions
from lymph_mpi.compiled.functions import FUNCTIONS, interpolated, whole_power
from lymph_mpi.compiled.machine import Kernel, Machine
from lymph_mpi.expressions.evaluation import evaluate, without_removable_gaps
from lymph_mpi.expressions.graph import Expression, postorder, replaced, variable

Rows: TypeAlias = Mapping[str, Sequence[Expression]]  # the formula of each row, for arrays (rows, points) by name
Arrays: TypeAlias = Mapping[str, Array]
Scalars: TypeAlias = Mapping[Any, Any]  # by variable

DATA = "data"
_CHUNK = 16_000  # points; NumPy's temporaries then stay in cache
_HIGHEST_WHOLE_POWER = 16


class Repeat(NamedTuple):
    """Outputs are fed back to the inputs of their names, at each point for as long as `unfinished` is positive."""

    unfinished: Expression
    most: int


def _as_numpy(scalars: Scalars) -> dict[Any, Any]:
    """Python's own numbers would raise where NumPy's give infinities."""
    return {name: np.float64(value) if isinstance(value, float | int) else value for name, value in scalars.items()}


class Program:
    """Computes the rows `outputs` from the rows `inputs`, which are variables, and from `scalars`.

    What depends on neither, such as a coefficient in x, is listed in `data`. The caller evaluates that once, and
    passes it as the input of that name. Constants are passed like scalars, so materials of one form share their code.
    """

    def __init__(
        self,
        inputs: Rows,
        outputs: Rows,
        scalars: Sequence[Any],
        machine: Machine | None,
        repeat: Repeat | None = None,
    ) -> None:
        self._machine = machine
        self._repeat = repeat
        self._scalars = frozenset(scalars)
        changing = self._scalars | {node.payload for row in inputs.values() for node in row}
        roots = [node for row in outputs.values() for node in row] + ([repeat.unfinished] if repeat else [])
        nodes = postorder(roots, lambda node: not node.names.isdisjoint(changing))
        self.data = tuple(node for node in nodes if node.names and node.names.isdisjoint(changing))
        self._inputs = {**inputs, DATA: [variable(f"{DATA} {k}") for k in range(len(self.data))]}
        self._roots = tuple(replaced(roots, dict(zip(self.data, self._inputs[DATA], strict=True))))
        self._places = [(name, k) for name, row in outputs.items() for k in range(len(row))]
        self.shapes = {name: len(row) for name, row in outputs.items()}
        self._compiled_roots = with_fewer_divisions(self._roots, self._is_uniform) if machine else []
        self._nodes = postorder(self._compiled_roots, lambda node: not self._is_uniform(node))
        self._constants = tuple(node for node in self._nodes if not node.names)
        self._of_scalars = tuple(node for node in self._nodes if node.names and self._is_uniform(node))
        self._uniform = self._constants + self._of_scalars
        self._read = frozenset().union(*(node.names for node in self._uniform))
        self._uniform_values: tuple[list[Any], Array] | None = None

    def _is_uniform(self, node: Expression) -> bool:
        return node.names <= self._scalars

    def __call__(self, inputs: Arrays, scalars: Scalars) -> dict[str, Array]:
        outputs = self.allocate(inputs[DATA].shape[1])
        self.fill(inputs, outputs, scalars)
        return outputs

    def fill(self, inputs: Arrays, outputs: Arrays, scalars: Scalars) -> None:
        if (call := self.call(inputs[DATA].shape[1])) is None:
            self.by_numpy(inputs, outputs, scalars)
        elif call(**self.arguments(inputs, outputs, scalars)):
            self.mend(inputs, outputs, scalars)

    def allocate(self, count: int) -> dict[str, Array]:
        return {name: np.empty((rows, count)) for name, rows in self.shapes.items()}

    # The reference.

    def by_numpy(self, inputs: Arrays, outputs: Arrays, scalars: Scalars, points: Array | None = None) -> None:
        """Fill the outputs at these points, by default at all."""
        for start in range(0, inputs[DATA].shape[1] if points is None else len(points), _CHUNK):
            part: Any = slice(start, start + _CHUNK) if points is None else points[start : start + _CHUNK]
            values = self._repeated({name: inputs[name][:, part] for name in self._inputs}, scalars)
            for (name, row), value in zip(self._places, values, strict=False):
                outputs[name][row, part] = value

    def _once(self, inputs: Arrays, scalars: Scalars) -> list[Any]:
        known = {node.payload: inputs[name][k] for name, row in self._inputs.items() for k, node in enumerate(row)}
        lookup = {**_as_numpy(scalars), **known}.__getitem__
        return without_removable_gaps(self._roots, lookup, evaluate(self._roots, lookup))

    def _repeated(self, inputs: dict[str, Array], scalars: Scalars) -> list[Any]:
        if self._repeat is None:
            return self._once(inputs, scalars)
        inputs = {name: array.copy() for name, array in inputs.items()}
        active = np.arange(inputs[DATA].shape[1])
        for _ in range(self._repeat.most):
            *values, unfinished = self._once({name: array[:, active] for name, array in inputs.items()}, scalars)
            for (name, row), value in zip(self._places, values, strict=True):
                inputs[name][row, active] = value
            active = active[np.broadcast_to(unfinished > 0, active.shape)]
            if not len(active):
                break
        return [inputs[name][row] for name, row in self._places]

    def mend(self, inputs: Arrays, outputs: Arrays, scalars: Scalars) -> None:
        """Have NumPy redo the points whose results are not finite. It knows the limit of a removable 0/0."""
        finite = np.all([np.isfinite(array).all(axis=0) for array in outputs.values()], axis=0)
        self.by_numpy(inputs, outputs, scalars, np.flatnonzero(~finite))

    # Machine code.

    def call(self, count: int) -> Call | None:
        """For so many points; None if NumPy has to do it. Its flag says that a result is not finite."""
        if self._kernel is None:
            return None
        lengths = dict.fromkeys(self._kernel.parameters, count)
        call = Call(self._kernel, count, lengths | {"uniform": len(self._uniform), "tables": len(self._tables)})
        call.bind({"tables": self._tables})
        return call

    def arguments(self, inputs: Arrays, outputs: Arrays, scalars: Scalars) -> dict[str, Array]:
        given = [scalars[name] for name in self._read]
        if self._uniform_values is None or self._uniform_values[0] != given:
            values = evaluate(self._of_scalars, _as_numpy(scalars).__getitem__)
            self._uniform_values = given, np.concatenate([self._constant_values, np.array(values, dtype=float)])
        arrays = {name: inputs[name] for name in self._inputs}
        return arrays | {f"new {name}": outputs[name] for name in self.shapes} | {"uniform": self._uniform_values[1]}

    @cached_property
    def _constant_values(self) -> Array:
        return np.array(evaluate(self._constants, _as_numpy({}).__getitem__), dtype=float)

    @cached_property
    def _curves(self) -> list[Any]:
        return [node.payload for node in self._nodes if node.op == "table" and node not in self._uniform]

    @cached_property
    def _tables(self) -> Array:
        return np.concatenate([[], *(column for curve in self._curves for column in (curve.knots, curve.values))])

    @cached_property
    def _kernel(self) -> Kernel | None:
        varying = (node for node in self._nodes if not self._is_uniform(node))
        if self._machine is None or any(node.op not in (*FUNCTIONS, "variable", "table") for node in varying):
            return None
        code = Code(self._machine.width)
        self._write(code)
        try:
            return self._machine.compile(code)
        except (RuntimeError, MemoryError) as error:
            warnings.warn(f"A formula could not be compiled, so NumPy evaluates it: {error}", stacklevel=1)
            return None

    def _write(self, code: Code) -> None:
        sources = {name: code.rows(name, len(row)) for name, row in self._inputs.items()}
        targets = {name: code.rows(f"new {name}", rows, written=True) for name, rows in self.shapes.items()}
        uniform = code.array("uniform")
        tables = code.array("tables")
        with code.loop(code.first, code.stop, code.width) as point:
            present = code.leading_lanes(code.stop - point, code.width)
            known = {
                node: sources[name][k].load(point, code.width, present)
                for name, row in self._inputs.items()
                for k, node in enumerate(row)
            }
            if self._repeat is None:
                results = self._write_formulas(code, known, uniform, tables)
            else:
                results = self._write_repeats(code, known, uniform, tables, present, self._repeat.most)
            for (name, row), result in zip(self._places, results, strict=True):
                targets[name][row].store(point, result, present)
            if results:
                zero = sum((result * 0 for result in results[1:]), results[0] * 0)
                code.raise_flag((zero.differs(0) & present).any())

    def _write_repeats(
        self, code: Code, known: dict[Expression, Value], uniform: Memory, tables: Memory, present: Value, most: int
    ) -> list[Value]:
        carried = {self._inputs[name][row]: Variable(known[self._inputs[name][row]]) for name, row in self._places}
        active = Variable(present)
        going = Variable(code.constant(FLAG, 1))
        with code.loop(0, most, going=going):
            before = {node: value.get() for node, value in carried.items()}
            *results, unfinished = self._write_formulas(code, known | before, uniform, tables)
            for node, result in zip(carried, results, strict=True):
                carried[node].set(code.select(active.get(), result, before[node]))
            active.set(active.get() & (unfinished > 0))
            going.set(active.get().any())
        return [value.get() for value in carried.values()]

    def _write_formulas(
        self, code: Code, known: dict[Expression, Value], uniform: Memory, tables: Memory
    ) -> list[Value]:
        slots = {node: slot for slot, node in enumerate(self._uniform)}
        values = dict(known)

        def value_of(node: Expression) -> Value:
            # Loading a constant at each use is cheaper than keeping it in a register.
            return uniform[slots[node]].spread(code.width) if node in slots else values[node]

        for node in self._nodes:
            if node in slots or node in values:
                continue
            last = node.args[-1]
            if node.op == "table":
                count = len(node.payload.knots)
                jumps = bool(len(node.payload.jumps))
                values[node] = interpolated(tables, tables + count, count, jumps, value_of(last))
                tables = tables + 2 * count
            elif node.op == "power" and last.is_constant and abs(last.payload) in range(_HIGHEST_WHOLE_POWER + 1):
                values[node] = whole_power(value_of(node.args[0]), int(last.payload))
            else:
                values[node] = FUNCTIONS[node.op](*map(value_of, node.args))
        return [value_of(root) for root in self._compiled_roots]
