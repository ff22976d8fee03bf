"""The mean of a formula between two values of one variable, at many points at once, across its jumps and peaks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.expressions.evaluation import evaluate
from lymph_mpi.expressions.graph import Expression, variable
from lymph_mpi.expressions.intervals import bounds
from lymph_mpi.expressions.variables import Variable

# Lobatto's rule of four points and Kronrod's extension. They include the ends, so no single jump escapes them.
_NODES = (1 + np.array([-1, -((2 / 3) ** 0.5), -(5**-0.5), 0, 5**-0.5, (2 / 3) ** 0.5, 1])) / 2
_FINE = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_COARSE = np.array([1, 0, 5, 0, 5, 0, 1]) / 12
_PIECES, _DEPTH = 16, 10  # into which an interval is cut, and how often
_TOLERANCE = 1e-9
_HIDDEN = 0.01  # of the values: a peak between the nodes that is any higher is searched for
_MOST_PIECES = 400_000


@dataclass(frozen=True)
class _Mean:
    formula: Expression
    over: Variable
    others: tuple[Variable, ...]

    def __call__(self, *arguments: Any) -> Array:
        arrays = np.broadcast_arrays(*arguments)
        first, last, *others = (array.ravel() for array in arrays)
        total, point = np.zeros(len(first)), np.arange(len(first))
        start, width = first, last - first
        for depth in range(_DEPTH + 1):
            known = {name: values[point] for name, values in zip(self.others, others, strict=True)}
            values = self._values(start, width, known)
            fine, share = _FINE @ values, float(_PIECES) ** -depth
            size = np.abs(total + share * np.bincount(point, fine, len(total)))[point]
            is_rough = share * np.abs(fine - _COARSE @ values) > _TOLERANCE * size
            is_rough |= self._may_hide(start, width, known, values, _TOLERANCE * size / share)
            is_rough &= depth < _DEPTH and is_rough.sum() * _PIECES < max(_MOST_PIECES, 2 * _PIECES * len(total))
            total += share * np.bincount(point, np.where(is_rough, 0, fine), len(total))
            if not is_rough.any():
                break
            point, width = np.repeat(point[is_rough], _PIECES), width[is_rough] / _PIECES
            start = (start[is_rough, None] + width[:, None] * np.arange(_PIECES)).ravel()
            width = np.repeat(width, _PIECES)
        return total.reshape(arrays[0].shape)

    def _values(self, start: Array, width: Array, known: dict[Variable, Array]) -> Array:
        """(nodes, intervals). At a pole that can be integrated, the value does not count."""
        at = start + width * _NODES[:, None]
        values = np.broadcast_to(evaluate((self.formula,), (known | {self.over: at}).__getitem__)[0], at.shape)
        return np.where(np.isinf(values) & (width != 0), 0, values)

    def _may_hide(self, start: Array, width: Array, known: dict[Variable, Array], values: Array, least: Array) -> Array:
        ends = np.minimum(start, start + width), np.maximum(start, start + width)
        low, high = bounds(self.formula, lambda name: ends if name == self.over else (known[name],) * 2)
        lowest, highest = values.min(axis=0), values.max(axis=0)
        beyond = np.maximum(high - highest, lowest - low)
        return np.isfinite(beyond) & (beyond > np.maximum(highest - lowest + _HIDDEN * np.abs(highest), least))


def mean_between(formula: Expression, over: Variable, first: Expression, last: Expression) -> Expression:
    others = tuple(sorted(formula.names - {over}, key=repr))
    return Expression("call", (first, last, *map(variable, others)), _Mean(formula, over, others))
