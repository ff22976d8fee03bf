"""Formulas for the undershoots of fields that the equations keep non-negative.

There a fractional power has no value, and a saturating rate has a pole. Such terms are continued oddly, as
2 f(0) - f(-u). Logistic growth, which would run away, is turned round. Both keep the slope at zero, and any sum that
the rates conserve.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

from lymph_mpi.expressions.calculus import derivative, is_linear_in
from lymph_mpi.expressions.graph import ZERO, Expression, apply, postorder, rebuild, replaced, variable
from lymph_mpi.expressions.variables import Solution

_LOGARITHMS = ("log", "log2", "log10", "log1p")
_SWITCHES = ("abs", "max", "sign", "heaviside", "where", "table", "call", "<", "<=", ">", ">=")
_BESIDE_ZERO = 1e-300
# Of the carrying capacity: where logistic growth comes to rest below zero. At 1, the front could not take such a
# region back. Much less acts like clipping, and makes a front on a coarse mesh run ahead.
DEEPEST = 0.5


def _nodes_in(term: Expression, u: Expression) -> list[Expression]:
    """The operations that depend on u."""
    return [node for node in postorder([term], lambda n: u.payload in n.names) if node.args and u.payload in node.names]


def _fractional_powers(term: Expression, u: Expression) -> Iterator[float]:
    """The exponents of those whose base depends on u; 0 for one that varies."""
    for node in _nodes_in(term, u):
        if node.op == "sqrt":
            yield 0.5
        elif node.op == "power" and u.payload in node.args[0].names:
            exponent = node.args[1].payload if node.args[1].is_constant else 0.0
            if exponent % 1 or not node.args[1].is_constant:
                yield exponent


def _has_pole(term: Expression, u: Expression) -> bool:
    def is_pole(node: Expression) -> bool:
        if node.op == "power":
            return node.args[1].is_constant and node.args[1].payload < 0
        return node.op in _LOGARITHMS or (node.op == "divide" and u.payload in node.args[1].names)

    return any(map(is_pole, _nodes_in(term, u)))


def _is_guarded(term: Expression, u: Expression) -> bool:
    """Whether its author has said what holds below zero, as with max(u, 0)."""
    switches = (node for node in _nodes_in(term, u) if node.op in _SWITCHES)
    return any(node.op != "where" or u.payload in node.args[0].names for node in switches)


def _by_terms(formula: Expression, u: Expression, change: Callable[[Expression], Expression]) -> Expression:
    """With a change to each of the smallest parts in u of which the formula is a linear combination."""

    def is_combination(node: Expression) -> bool:
        depends = [u.payload in arg.names for arg in node.args]
        if node.op == "multiply":
            return sum(depends) == 1
        if node.op in ("divide", "where"):
            return any(depends) and not depends[1 if node.op == "divide" else 0]
        return node.op in ("add", "subtract") and any(depends)

    new: dict[Expression, Expression] = {}
    for node in postorder([formula], is_combination):
        if is_combination(node):
            new[node] = rebuild(node, (new[arg] for arg in node.args))
        else:
            new[node] = change(node) if u.payload in node.names else node
    return new[formula]


def _at(term: Expression, u: Expression, value: Expression | float) -> Expression:
    return replaced([term], {u: value + ZERO})[0]


def _mirrored(u: Expression) -> Expression:
    """Unlike `abs`, it has the slope 1 at zero."""
    return apply("where", apply("<", u, 0), -u, u)


def _odd(term: Expression, u: Expression, floor: float) -> Expression:
    at_zero = _at(term, u, 0.0)
    if at_zero.is_constant and not math.isfinite(at_zero.payload):
        # As u log u, it may still have the limit 0.
        if not abs(_at(term, u, _BESIDE_ZERO).payload) < _BESIDE_ZERO**0.1:
            return term
        at_zero = ZERO
    if any(0 <= exponent < 1 for exponent in _fractional_powers(term, u)):
        size = apply("max", _mirrored(u), floor)
        return at_zero + (_at(term, u, size) - at_zero) * (u / size)
    mirrored = _at(term, u, _mirrored(u))
    return apply("where", apply("<", u, 0), 2 * at_zero - mirrored, mirrored)


def continued_rate(formula: Expression, floors: Mapping[str, float], at_points: Sequence[str] = ()) -> Expression:
    """For the fields in `floors`. Below its floor a root is a straight line, which bounds its slope.

    Fields that live `at_points` undershoot too little to reach a pole.
    """
    for name in sorted(formula.fields & floors.keys()):
        u = variable(Solution(name))

        def change(term: Expression, u: Expression = u, name: str = name) -> Expression:
            fails = list(_fractional_powers(term, u)) or (name not in at_points and _has_pole(term, u))
            return _odd(term, u, floors[name]) if fails and not _is_guarded(term, u) else term

        formula = _by_terms(formula, u, change)
    return formula


def continued_coefficient(formula: Expression, floors: Mapping[str, float]) -> Expression:
    """A coefficient multiplies the field or its gradient, so it is continued evenly."""
    for name in sorted(formula.fields & floors.keys()):
        u = variable(Solution(name))
        if (exponents := list(_fractional_powers(formula, u))) and not _is_guarded(formula, u):
            size = _mirrored(u)
            formula = _at(formula, u, apply("max", size, floors[name]) if min(exponents) < 1 else size)
    return formula


def _curvature(rate: Expression, u: Expression) -> Expression:
    """The second derivative of the terms that are parabolas in u."""

    def parabola(term: Expression) -> Expression:
        is_polynomial = all(node.op in ("add", "subtract", "multiply", "divide") for node in _nodes_in(term, u))
        is_parabola = is_polynomial and is_linear_in(derivative(term, u.payload), u.payload)
        return term if is_parabola else ZERO

    return derivative(derivative(_by_terms(rate, u, parabola), u.payload), u.payload)


def without_runaway(rates: Sequence[Expression], own: int, u: Expression) -> list[Expression]:
    """If the rate `own` of u bends down, all parabolas in u turn below zero: u (1 - u) becomes u (1 - 2 |u|)."""
    bends_down = apply("<", _curvature(rates[own], u), 0)
    if bends_down is ZERO:
        return list(rates)
    square = (1 + 1 / DEEPEST) / 2 * apply("where", apply("and", apply("<", u, 0), bends_down), u * u, 0)
    return [rate - _curvature(rate, u) * square for rate in rates]
