"""Gaussian elimination on a sparse matrix of formulas, which unrolls a small linear solve for every point at once."""

from collections import Counter
from collections.abc import Iterable, Mapping

from lymph_mpi.expressions.graph import ONE, ZERO, Expression
from lymph_mpi.reactions.system import Sparse


def identity_less(matrix: Sparse, rows: Iterable[int]) -> Sparse:
    return {key: -entry for key, entry in matrix.items()} | {(k, k): ONE - matrix.get((k, k), ZERO) for k in rows}


class Elimination:
    """Of some unknowns, by their diagonal entries, in an order that fills in little.

    `pivots` are by unknown, and `rest` is the Schur complement on the others.
    """

    def __init__(self, matrix: Sparse, unknowns: Iterable[int]) -> None:
        self.rest = dict(matrix)
        self.pivots: dict[int, Expression] = {}
        self._steps: list[tuple[int, Expression, dict[int, Expression], dict[int, Expression]]] = []
        left = sorted(unknowns)
        while left:
            in_row = Counter(row for row, _ in self.rest)
            in_column = Counter(column for _, column in self.rest)
            # A pivot of 1 is one that the rates add nothing to, and beside a long step it is tiny.
            chosen = min(left, key=lambda k: (self.rest[k, k] is ONE, (in_row[k] - 1) * (in_column[k] - 1)))
            left.remove(chosen)
            self._eliminate(chosen)

    def _eliminate(self, k: int) -> None:
        self.pivots[k] = self.rest.pop((k, k))
        reciprocal = 1 / self.pivots[k]
        row = {j: self.rest.pop((i, j)) for i, j in list(self.rest) if i == k}
        multiples = {i: self.rest.pop((i, j)) * reciprocal for i, j in list(self.rest) if j == k}
        for i, multiple in multiples.items():
            for j, entry in row.items():
                self.rest[i, j] = self.rest.get((i, j), ZERO) - multiple * entry
        self._steps.append((k, reciprocal, row, multiples))

    def solve(self, right: Mapping[int, Expression]) -> dict[int, Expression]:
        """For a matrix of which all unknowns were eliminated."""
        values = dict(right)
        for k, _, _, multiples in self._steps:
            for i, multiple in multiples.items():
                values[i] = values[i] - multiple * values[k]
        for k, reciprocal, row, _ in reversed(self._steps):
            values[k] = (values[k] - sum((entry * values[j] for j, entry in row.items()), ZERO)) * reciprocal
        return values
