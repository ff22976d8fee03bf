"""A user's Python function as a node of a formula."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.graph import Expression, variable
from lymph_mpi.expressions.variables import COORDINATES, Solution, Variable

_LAYOUT = "x holds n points, with their components in x[0], x[1] and, in 3D, x[2]."


class Tabulated(ABC):
    """A function of the position that makes its own nodes. It is accepted wherever a callable is."""

    @abstractmethod
    def __call__(self, name: str, dimension: int) -> Array:
        """An object array of formulas, for the key `name`."""


@dataclass(frozen=True)
class _Call:
    """One component of the function's result. The function gets flat arrays, whatever the shape of the batch."""

    name: str
    function: Callable[..., Any] = field(compare=False)
    identity: int  # compared in place of the function, which need not be hashable
    words: tuple[str, ...]
    component: tuple[int, ...]
    dimension: int
    duration: float  # in which it may change much, for differences in time; 0 if that is not known

    def __call__(self, *values: Any) -> Array:
        timed = self.words[-1] == "t"
        arrays = np.broadcast_arrays(*values[: len(values) - timed])
        shape, flat = arrays[0].shape if arrays else (), [array.flatten() for array in arrays]
        points = [np.stack(flat[: self.dimension])] if flat else []
        result = self.function(*points, *flat[self.dimension :], *values[len(values) - timed :])
        for index in self.component:
            result = result[index] if _has_components(result, self.dimension) else None
        result = np.asarray(result, dtype=object if isinstance(result, Sequence) else None)
        if result.dtype == object and result.ndim == 1 and all(np.isscalar(entry) for entry in result):
            result = np.array(result.tolist())
        if result.dtype.kind not in "biuf" or result.shape not in ((), (int(np.prod(shape)),)):
            wanted = ("one real number", "a vector", "a matrix")[len(self.component)]
            raise InputError(f"{self.name}: the callable must return {wanted} for each point. {_LAYOUT}")
        return result.astype(float).reshape(shape if result.ndim else ())


def _has_components(value: Any, dimension: int) -> bool:
    if isinstance(value, np.ndarray):
        return value.shape[:1] == (dimension,)
    return isinstance(value, Sequence) and len(value) == dimension


def _words(name: str, function: Callable[..., Any], offered: list[str]) -> tuple[str, ...]:
    """What the function takes. A parameter with a default counts only if it has the name of what comes next."""
    if isinstance(function, np.ufunc) and function.nin == 1:
        return (offered[0],)
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        return (offered[0],)
    taken: list[str] = []
    for p in parameters:
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) and (p.default is p.empty or p.name in offered):
            taken.append(p.name)
    misplaced = any(
        given in (*COORDINATES, "u", "t") and given != word for given, word in zip(taken, offered, strict=False)
    )
    if misplaced or not 1 <= len(taken) <= len(offered):
        raise InputError(f"{name}: the callable must take ({', '.join(offered)}), or the first of these. {_LAYOUT}")
    return tuple(offered[: len(taken)])


def _rank(function: Callable[..., Any], words: tuple[str, ...], ranks: tuple[int, ...], dimension: int) -> int:
    if len(ranks) == 1:
        return ranks[0]
    arguments = {"x": np.zeros((dimension, 7)), "u": np.zeros(7), "t": 0.0}
    try:
        with np.errstate(all="ignore"):
            sample, rank = function(*(arguments[word] for word in words)), 0
    except (ValueError, IndexError, ArithmeticError):
        return ranks[0]  # a table need not cover the origin, and every later result is checked
    while _has_components(sample, dimension):
        sample, rank = sample[0], rank + 1
    return rank


def formulas_of(
    name: str,
    function: Callable[..., Any],
    offered: list[str],
    ranks: tuple[int, ...],
    dimension: int,
    duration: float = 0.0,
) -> Array:
    """An object array of one of these tensor ranks. `offered` lists which of x, u and t the function may take."""
    if isinstance(function, Tabulated):
        if "x" not in offered:
            raise InputError(f"{name} cannot depend on the position, so it cannot be a Field. Give a number.")
        return function(name, dimension)
    words = _words(name, function, offered)
    parts: dict[str, Sequence[Variable]] = {"x": COORDINATES[:dimension], "u": [Solution("u")], "t": ["t"]}
    args = tuple(variable(part) for word in words for part in parts[word])
    formulas = np.empty((dimension,) * _rank(function, words, ranks, dimension), dtype=object)
    for component in np.ndindex(formulas.shape):
        formulas[component] = Expression(
            "call", args, _Call(name, function, id(function), words, component, dimension, duration)
        )
    return formulas
