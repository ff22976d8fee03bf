"""Derivatives of formulas, and their one-sided values on faces."""

import functools
import math

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.expressions.graph import (
    ONE,
    ZERO,
    Expression,
    apply,
    postorder,
    rebuild,
    substitute,
    tabulated,
    variable,
)
from lymph_mpi.expressions.operations import OPERATIONS
from lymph_mpi.expressions.variables import COORDINATES, Inside, Solution, Variable

_SHARE_OF_DURATION = 1e-3  # a second difference then keeps most of its digits
_JUMP = 10.0  # a callable jumps where it changes this many times more over one small step than over the next


def derivative(root: Expression, name: Variable) -> Expression:
    """The derivative by one variable. Callables get a central difference."""
    slope: dict[Expression, Expression] = {}
    for node in postorder([root], lambda n: name in n.names and n.op != "call"):
        if name not in node.names:
            slope[node] = ZERO
        elif node.op == "variable":
            slope[node] = ONE
        elif node.op == "table":
            slope[node] = tabulated(node.payload.derivative, node.args[0]) * slope[node.args[0]]
        elif node.op not in OPERATIONS:
            slope[node] = _difference(node, name)
        elif node.op == "where":
            # Not by the chain rule: the branch that is not taken may be infinite.
            slope[node] = apply("where", node.args[0], slope[node.args[1]], slope[node.args[2]])
        else:
            rule = OPERATIONS[node.op].partials
            partials = rule(apply, node, *node.args) if rule else ()
            slope[node] = sum((slope[arg] * p for arg, p in zip(node.args, partials, strict=False)), ZERO)
    return slope[root]


def difference_step(values: Array) -> Array:
    """For a central difference, in the units of the values. Where all are zero, nothing tells their size."""
    size = np.abs(values)
    return 1e-6 * (size + 1e-2 * (size.max(initial=0) or 1e-6))


def _difference(node: Expression, name: Variable) -> Expression:
    at = variable(name)
    moved = [name]
    if name in COORDINATES:
        step = 1e-4 * variable("diameter")
        moved.append(Inside(COORDINATES.index(name)))
    elif name == "t" and (duration := getattr(node.payload, "duration", 0.0)):
        step = _SHARE_OF_DURATION * duration + 1e-12 * apply("abs", at)
    elif isinstance(name, Solution):
        step = Expression("call", (at,), difference_step)
    else:
        step = 1e-6 * (apply("abs", at) + 1e-2)
    ahead, behind = (substitute(node, {n: variable(n) + sign * step for n in moved}) for sign in (1, -1))
    forward, backward = (ahead - node) / step, (node - behind) / step
    # Where a jump lies within the step, the slope is that of the other side.
    sizes = apply("abs", forward), apply("abs", backward)
    slope = apply("where", apply(">", sizes[1], _JUMP * sizes[0]), forward, (forward + backward) / 2)
    return apply("where", apply(">", sizes[0], _JUMP * sizes[1]), backward, slope)


def uses_callable(root: Expression) -> bool:
    return any(node.op == "call" for node in postorder([root]))


@functools.lru_cache(maxsize=1024)
def one_sided(root: Expression) -> Expression:
    """Decide conditions just inside the cell, so that `where(x < 0, a, b)` gives each side of x = 0 its own value."""
    moved = {axis: variable(Inside(k)) for k, axis in enumerate(COORDINATES)}
    new: dict[Expression, Expression] = {}
    for node in postorder([root]):
        if not node.args:
            new[node] = node
        elif node.op == "call" or (node.op == "table" and len(node.payload.jumps)):
            near, far = (
                substitute(node, {a: variable(a) + share * (moved[a] - variable(a)) for a in moved}) for share in (1, 2)
            )
            smooth = apply("<=", apply("abs", node - near), _JUMP * apply("abs", near - far))
            new[node] = apply("where", smooth, node, 2 * near - far)
        elif node.op in ("mod", "atan2") and not node.names.isdisjoint(moved):
            # These jump by whole periods, so take the branch that holds inside.
            on_face = rebuild(node, (new[arg] for arg in node.args))
            period = new[node.args[1]] if node.op == "mod" else 2 * math.pi
            new[node] = on_face + period * apply("round", (substitute(node, moved) - on_face) / period)
        elif node.op in OPERATIONS and OPERATIONS[node.op].partials is None:
            new[node] = substitute(node, moved)
        elif node.op == "image":
            new[node] = substitute(node, moved) if node.payload.is_nearest else node
        else:
            new[node] = rebuild(node, (new[arg] for arg in node.args))
    return new[root]


def is_linear_in(root: Expression, name: Variable) -> bool:
    """Whether the formula is a + b name. A switch on the variable has no slope, but is not linear either."""
    nodes = postorder([root], lambda node: name in node.names)
    tests = [n for n in nodes if n.args and (n.op not in OPERATIONS or OPERATIONS[n.op].partials is None)]
    tests += [n.args[0] for n in nodes if n.op == "where"] + [n for n in nodes if n.op == "mod"]
    return not any(name in node.names for node in (derivative(root, name), *tests))
