"""Bounds of a formula over boxes, by interval arithmetic. They find a peak that no sample point sees."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from lymph_mpi.expressions.graph import Expression, postorder
from lymph_mpi.expressions.operations import OPERATIONS
from lymph_mpi.expressions.variables import Variable

Interval: TypeAlias = tuple[Any, Any]

UNKNOWN: Interval = (np.float64(-np.inf), np.float64(np.inf))
_MONOTONE = {
    *("cbrt", "exp", "expm1", "atan", "sinh", "tanh", "asinh", "erf", "erfc"),
    *("sign", "floor", "ceil", "round", "heaviside", "add", "min", "max"),
}
_DOMAINS = dict.fromkeys(("sqrt", "log", "log2", "log10"), (0, np.inf)) | dict.fromkeys(
    ("asin", "acos", "atanh"), (-1, 1)
)
_DOMAINS |= {"log1p": (-1, np.inf), "acosh": (1, np.inf)}
_EVEN = {"abs", "cosh", "sech", "hypot"}


def bounds(root: Expression, lookup: Callable[[Variable], Interval]) -> Interval:
    """The least and the largest value, or wider ones. They are infinite where nothing is known, as for a callable."""
    found: dict[Expression, Interval] = {}
    with np.errstate(all="ignore"):
        for node in postorder([root]):
            if node.is_constant:
                found[node] = (np.float64(node.payload),) * 2
            elif node.op == "variable":
                found[node] = lookup(node.payload)
            else:
                low, high = _apply(node, *(found[arg] for arg in node.args))
                found[node] = np.fmax(low, -np.inf), np.fmin(high, np.inf)
    return found[root]


def _hull(first: Any, *others: Any) -> Interval:
    low = high = first
    for value in others:
        low, high = np.fmin(low, value), np.fmax(high, value)
    return low, high


def _size(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _truth(a: Interval) -> Interval:
    """Whether it is surely, and whether possibly, not zero."""
    least, most = _size(a)
    return least > 0, most > 0


def _apply(node: Expression, *args: Interval) -> Interval:
    op = node.op
    if op == "image":
        return node.payload.bounds(*args)
    if op not in OPERATIONS:
        return node.payload.bounds(*args[0]) if op == "table" else UNKNOWN
    compute, a, b = OPERATIONS[op].compute, args[0], args[-1]
    if op in _DOMAINS:
        return _hull(*(compute(np.clip(end, *_DOMAINS[op])) for end in a))
    if op in _MONOTONE or op in _EVEN:
        return _hull(*map(compute, *(map(_size, args) if op in _EVEN else args)))
    if op == "multiply" and node.args[0] is node.args[1]:
        return _hull(*(end * end for end in _size(a)))
    if op in ("subtract", "<", "<=", ">", ">="):
        return _hull(compute(a[0], b[1]), compute(a[1], b[0]))
    if op in ("and", "or", "not"):
        return _hull(*map(compute, *map(_truth, args)))
    if op in ("==", "!="):
        return _hull(*(compute(1.0 * end, 0) for end in _truth((a[0] - b[1], a[1] - b[0]))))
    if op == "where":
        (surely, possibly), taken = _truth(a), args[1]
        either = _hull(*taken, *b)
        low, high = (np.where(surely, taken[k], np.where(possibly, either[k], b[k])) for k in (0, 1))
        return low, high
    if op in ("multiply", "divide", "power"):
        if op == "power" and node.args[1].is_constant and node.args[1].payload % 2 != 1:
            a = _size(a)
        low, high = _hull(*(compute(p, q) for p in a for q in b))
        pole = ~_truth(b)[0] if op == "divide" else op == "power" and ~_truth(a)[0] & (b[0] < 0)
        return np.where(pole, -np.inf, low), np.where(pole, np.inf, high)
    return _periodic(op, a, b)


def _periodic(op: str, a: Interval, b: Interval) -> Interval:
    def passes(phase: Any, period: Any) -> Any:
        # Not the floor of the quotient: that rounds 1/0.1 up to 10, whereas mod(1, 0.1) is just below 0.1.
        return ~(np.floor_divide(a[0] - phase, period) == np.floor_divide(a[1] - phase, period))

    if op == "atan2":
        low, high = _hull(*(np.arctan2(p, q) for p in a for q in b))
        cut = ~_truth(a)[0] & (b[0] <= 0)
        return np.where(cut, -np.pi, low), np.where(cut, np.pi, high)
    if op == "mod":
        wraps = passes(0, b[0]) | (b[0] != b[1])
        low, high = _hull(0, *b)
        return np.where(wraps, low, np.mod(a[0], b[0])), np.where(wraps, high, np.mod(a[1], b[0]))
    low, high = _hull(*map(OPERATIONS[op].compute, a))
    if op == "tan":
        return np.where(passes(np.pi / 2, np.pi), -np.inf, low), np.where(passes(np.pi / 2, np.pi), np.inf, high)
    top = np.pi / 2 if op == "sin" else 0.0
    return np.where(passes(top + np.pi, 2 * np.pi), -1, low), np.where(passes(top, 2 * np.pi), 1, high)
