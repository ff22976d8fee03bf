"""Keep rates such as x/(exp(x) - 1) away from the potential at which they are 0/0.

Close to that potential, the quotient is finite but has lost its digits, so it is not enough to mend a NaN afterwards.
Instead, a potential within a tiny window around a zero of any denominator is moved past the window, once for all rates.
"""

import functools
import math
from collections.abc import Iterator, Sequence

from lymph_mpi.expressions.calculus import derivative, is_linear_in
from lymph_mpi.expressions.graph import ZERO, Expression, apply, postorder, substitute, variable
from lymph_mpi.expressions.variables import Solution

# In mV. Rates vary over some mV, so moving by twice this changes them by 1e-6, and outside it they lose about 1e-9.
HALF_WINDOW = 5e-6


def safe_potential(rates: Sequence[Expression], potential: Solution) -> Expression:
    """What should stand for the potential in the rates."""
    windows: dict[Expression, None] = {}
    for node in postorder(rates, lambda node: potential in node.names):
        for factor in _factors(_denominator(node), potential):
            if (gap := _vanishing_with(factor, potential)) is not None:
                windows[_window(gap, potential)] = None
    if not windows:
        return variable(potential)
    return variable(potential) + 2 * HALF_WINDOW * functools.reduce(lambda a, b: apply("or", a, b), windows)


def _denominator(node: Expression) -> Expression:
    if node.op == "power" and node.args[1].is_constant and node.args[1].payload < 0:
        return node.args[0]
    return node.args[1] if node.op == "divide" else ZERO


def _factors(node: Expression, potential: Solution) -> Iterator[Expression]:
    """Those that depend on the potential."""
    if potential not in node.names:
        return
    if node.op in ("multiply", "divide", "power", "abs", "sqrt", "expm1", "sinh", "tanh"):
        for arg in node.args if node.op == "multiply" else node.args[:1]:
            yield from _factors(arg, potential)
    else:
        yield node


def _terms(node: Expression, weight: float = 1.0) -> list[tuple[float, Expression]]:
    """A sum as numbers times formulas."""
    if node.op in ("add", "subtract"):
        return _terms(node.args[0], weight) + _terms(node.args[1], weight if node.op == "add" else -weight)
    if node.op == "multiply" and node.args[0].is_constant:
        return _terms(node.args[1], weight * node.args[0].payload)
    if node.is_constant:
        return [(weight * node.payload, Expression("exp", (ZERO,)))]
    return [(weight, node)]


def _vanishing_with(factor: Expression, potential: Solution) -> Expression | None:
    """A cheap formula with the same zeros, if the factor is linear or is a difference of two exponentials."""
    match _terms(factor):
        case [(a, first), (b, second)] if first.op == second.op == "exp" and a * b < 0:
            return first.args[0] - second.args[0] + math.log(-a / b)
    return factor if is_linear_in(factor, potential) else None


def _window(gap: Expression, potential: Solution) -> Expression:
    """Whether the potential is near a zero of `gap`."""
    slope = derivative(gap, potential)
    if slope.is_constant and slope is not ZERO and gap.names == {potential} and is_linear_in(gap, potential):
        # Rounded, so that the many rates with the same zero share one test.
        zero = round(-substitute(gap, {potential: 0}).payload / slope.payload, 9)
        return apply("<", apply("abs", variable(potential) - zero), HALF_WINDOW)
    return apply("<", apply("abs", gap), HALF_WINDOW * apply("abs", slope))
