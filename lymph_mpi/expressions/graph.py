"""Formulas as a graph in which equal subexpressions are one node, so that each is computed once."""

from __future__ import annotations

import numbers
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from lymph_mpi.expressions.curve import Curve
from lymph_mpi.expressions.operations import OPERATIONS
from lymph_mpi.expressions.variables import MATERIAL_TIME, Solution, Variable


class Expression:
    """A node: a constant, a variable, a Python callable, a table, an image, or an operation on other nodes."""

    __slots__ = ("op", "args", "payload", "names", "fields", "__weakref__")
    _known: weakref.WeakValueDictionary[tuple[Any, ...], Expression] = weakref.WeakValueDictionary()
    op: str
    args: tuple[Expression, ...]
    payload: Any
    names: frozenset[Variable]  # the variables that it depends on
    fields: frozenset[str]  # those of the solution

    def __new__(cls, op: str, args: tuple[Expression, ...] = (), payload: Any = None) -> Expression:
        key = (op, payload, *map(id, args))
        node = cls._known.get(key)
        if node is None:
            node = cls._known[key] = super().__new__(cls)
            node.op, node.args, node.payload = op, args, payload
            node.names = frozenset([payload]) if op == "variable" else frozenset().union(*(a.names for a in args))
            node.fields = frozenset(name.field for name in node.names if isinstance(name, Solution))
        return node

    @property
    def changes(self) -> bool:
        """Whether it can differ from one step to the next."""
        return bool(self.fields) or "t" in self.names or MATERIAL_TIME in self.names

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    def __bool__(self) -> bool:
        raise TypeError("a formula has no truth value")

    def __eq__(self, other: object) -> bool:
        # A kernel that is run on formulas must not learn that a coefficient never equals a number.
        if isinstance(other, numbers.Number):
            raise TypeError("a formula cannot be compared with a number")
        return self is other

    __hash__ = object.__hash__

    def __neg__(self) -> Expression:
        return apply("multiply", -1.0, self)

    def sqrt(self) -> Expression:
        """What `np.sqrt` calls on an array of formulas."""
        return apply("sqrt", self)

    def _with(self, op: str, left: Any, right: Any) -> Any:
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return NotImplemented
        return apply(op, left, right)

    def __add__(self, other: Any) -> Any:
        return self._with("add", self, other)

    def __sub__(self, other: Any) -> Any:
        return self._with("subtract", self, other)

    def __mul__(self, other: Any) -> Any:
        return self._with("multiply", self, other)

    def __truediv__(self, other: Any) -> Any:
        return self._with("divide", self, other)

    def __pow__(self, other: Any) -> Any:
        return self._with("power", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._with("subtract", other, self)

    def __rtruediv__(self, other: Any) -> Any:
        return self._with("divide", other, self)

    __radd__ = __add__
    __rmul__ = __mul__


def constant(value: Any) -> Expression:
    return value if isinstance(value, Expression) else Expression("constant", payload=float(value) + 0.0)


def variable(name: Variable) -> Expression:
    return Expression("variable", payload=name)


ZERO, ONE = constant(0), constant(1)


def apply(op: str, *operands: Any) -> Expression:
    """The operation as a node, with constants folded and neutral operands dropped."""
    args = tuple(map(constant, operands))
    if all(arg.is_constant for arg in args):
        with np.errstate(all="ignore"):
            return constant(OPERATIONS[op].compute(*(np.float64(arg.payload) for arg in args)))
    simpler = _simplified(op, args)
    return Expression(op, args) if simpler is None else simpler


def tabulated(curve: Curve, argument: Expression) -> Expression:
    """A table's value, as a node with the curve for its payload."""
    return constant(curve(argument.payload)) if argument.is_constant else Expression("table", (argument,), curve)


def _simplified(op: str, args: tuple[Expression, ...]) -> Expression | None:
    a, b = args[0], args[-1]
    if op in ("add", "subtract") and b is ZERO:
        return a
    if op in ("add", "subtract") and a is ZERO:
        return b if op == "add" else -b
    if op in ("multiply", "and") and (a is ZERO or b is ZERO):
        return ZERO
    if op == "multiply":
        return _product(a, b)
    if op == "divide" and (a is ZERO or b is ONE):
        return a
    if op == "power" and b.is_constant and b.payload in (0, 1, 2, 3, 4):
        return (ONE, a, a * a, a * a * a, (a * a) * (a * a))[int(b.payload)]
    if op == "where" and (a.is_constant or args[1] is b):
        return b if a is ZERO else args[1]
    return None


def _product(a: Expression, b: Expression) -> Expression:
    """Constant factors move to the front and merge, which saves passes over the points."""
    factor, rest = 1.0, []
    for node in (a, b):
        if node.is_constant:
            factor *= node.payload
        elif node.op == "multiply" and node.args[0].is_constant:
            factor *= node.args[0].payload
            rest.append(node.args[1])
        else:
            rest.append(node)
    product = rest[0] if len(rest) == 1 else Expression("multiply", tuple(rest))
    return product if factor == 1 else Expression("multiply", (constant(factor), product))


def postorder(roots: Iterable[Expression], descend: Callable[[Expression], Any] = lambda _: True) -> list[Expression]:
    """Each node once, after its arguments. Without recursion, as derivatives of long formulas are deep."""
    seen: dict[Expression, None] = {}
    stack = [(root, False) for root in roots]
    while stack:
        node, ready = stack.pop()
        if node in seen:
            continue
        if ready or not node.args or not descend(node):
            seen[node] = None
        else:
            stack += [(node, True), *((arg, False) for arg in node.args)]
    return list(seen)


def rebuild(node: Expression, args: Iterable[Expression]) -> Expression:
    """The same operation on other arguments."""
    if node.op == "table":
        return tabulated(node.payload, *args)
    return apply(node.op, *args) if node.op in OPERATIONS else Expression(node.op, tuple(args), node.payload)


def substitute(root: Expression, values: Mapping[Any, Any]) -> Expression:
    """Replace variables by numbers or formulas."""
    return replaced([root], {variable(name): constant(value) for name, value in values.items()})[0]


def replaced(roots: Sequence[Expression], parts: Mapping[Expression, Expression]) -> list[Expression]:
    """Replace parts that have variables, in several formulas at once."""
    names = frozenset().union(*(part.names for part in parts))
    new = dict(parts)
    for node in postorder(roots, lambda n: n not in parts and not n.names.isdisjoint(names)):
        if node not in new:
            is_affected = node.args and not node.names.isdisjoint(names)
            new[node] = rebuild(node, (new[arg] for arg in node.args)) if is_affected else node
    return [new[root] for root in roots]
