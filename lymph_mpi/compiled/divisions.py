"""Rewrite formulas with fewer divisions. One costs as much as ten products, and a cell model has hundreds.

A quotient becomes a product with a reciprocal that is the same at all points, or that several quotients share. That
changes its last bit.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from lymph_mpi.expressions.graph import Expression, postorder, rebuild
from lymph_mpi.expressions.operations import OPERATIONS

_JUMPING = frozenset(("mod", *(name for name, operation in OPERATIONS.items() if operation.partials is None)))
_ARITHMETIC = frozenset(("add", "subtract", "multiply", "divide"))


def _deciding(nodes: Iterable[Expression]) -> set[Expression]:
    """Those whose last bit may decide a jump, as in u/K >= 1."""
    operands = [operand for node in nodes if node.op in _JUMPING for operand in node.args]
    return set(postorder(operands, lambda node: node.op in _ARITHMETIC))


def with_fewer_divisions(roots: Sequence[Expression], is_uniform: Callable[[Expression], bool]) -> list[Expression]:
    """What `is_uniform` is computed once for all points, and stays as it is."""
    nodes = postorder(roots, lambda node: not is_uniform(node))
    operations = {node for node in nodes if node.args and not is_uniform(node)}
    quotients = {node for node in operations if node.op == "divide"} - _deciding(operations)
    uses = Counter(quotient.args[1] for quotient in quotients)
    new: dict[Expression, Expression] = {}
    reciprocals: dict[Expression, Expression] = {}  # that cost no division, or one that is shared

    def rewritten(node: Expression) -> Expression:
        if node in quotients and node.args[1] in reciprocals:
            return new[node.args[0]] * reciprocals[node.args[1]]
        return rebuild(node, (new[arg] for arg in node.args)) if node in operations else node

    for node in nodes:
        new[node] = rewritten(node)
        is_invertible = node in operations and node.args[0] in reciprocals
        if is_invertible and node.op == "divide":
            reciprocals[node] = reciprocals[node.args[0]] * new[node.args[1]]
        elif is_invertible and node.op == "multiply" and node.args[1] in reciprocals:
            reciprocals[node] = reciprocals[node.args[0]] * reciprocals[node.args[1]]
        elif is_uniform(node) or uses[node] > 1:
            reciprocals[node] = 1 / new[node]
    return [new[root] for root in roots]
