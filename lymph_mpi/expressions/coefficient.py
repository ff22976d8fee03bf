"""Scalars, vectors and tensors of formulas, read from numbers, text, lists or callables."""

import itertools
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.calculus import derivative, is_linear_in
from lymph_mpi.expressions.callables import formulas_of
from lymph_mpi.expressions.graph import ZERO, Expression, constant, substitute, variable
from lymph_mpi.expressions.parser import MAX_CONSTANT, parse
from lymph_mpi.expressions.variables import COORDINATES, TIME_SCALE, CellArray, Normal, Variable

VOIGT = 4  # the rank of a stiffness tensor, which is given as a matrix
_RANKS = ("one number or formula", "a list of {0}", "a list of {0} lists of {0}")
# Which component of an array each entry of a matrix is, by their number. Six are in VTK's order.
_MATRICES = {4: [[0, 1], [2, 3]], 6: [[0, 3, 5], [3, 1, 4], [5, 4, 2]], 9: [[0, 1, 2], [3, 4, 5], [6, 7, 8]]}
_ENTRY = "any entry of the array"


@dataclass(frozen=True, eq=False)
class Coefficient:
    """Formulas in row-major order, their shape, and the name under which the user gave them."""

    name: str
    shape: tuple[int, ...]
    entries: tuple[Expression, ...]
    on_boundary: bool = False  # data given on faces, rather than in cells and extended to their faces

    @classmethod
    def of(cls, name: str, formulas: Any) -> "Coefficient":
        """From a number, a formula, or an array of them."""
        array = np.asarray(formulas, dtype=object)
        return cls(name, array.shape, tuple(map(constant, array.ravel())))

    @property
    def formulas(self) -> Array:
        """An object array, on which NumPy arithmetic builds new formulas."""
        return np.array(self.entries, dtype=object).reshape(self.shape)

    @cached_property
    def names(self) -> frozenset[Variable]:
        return frozenset().union(*(entry.names for entry in self.entries))

    @cached_property
    def fields(self) -> frozenset[str]:
        return frozenset().union(*(entry.fields for entry in self.entries))

    @cached_property
    def changes(self) -> bool:
        return any(entry.changes for entry in self.entries)

    @cached_property
    def is_zero(self) -> bool:
        return all(entry is ZERO for entry in self.entries)

    @property
    def is_isotropic(self) -> bool:
        """Whether a matrix is plainly a scalar times the identity."""
        return all(entry is (self.entries[0] if i == j else ZERO) for (i, j), entry in np.ndenumerate(self.formulas))

    def map(self, change: Callable[[Expression], Expression]) -> "Coefficient":
        return Coefficient(self.name, self.shape, tuple(map(change, self.entries)), self.on_boundary)

    def as_matrix(self, dimension: int) -> "Coefficient":
        """A scalar times the identity."""
        return self if self.shape else Coefficient.of(self.name, self.formulas * np.eye(dimension))

    def derivative(self, name: Variable) -> "Coefficient":
        return self.map(lambda entry: derivative(entry, name))

    def gradient(self, dimension: int) -> "Coefficient":
        """With the direction as the last axis."""
        entries = tuple(derivative(entry, axis) for entry in self.entries for axis in COORDINATES[:dimension])
        return Coefficient(self.name, (*self.shape, dimension), entries, self.on_boundary)


def cell_symbols(cell_arrays: Mapping[str, tuple[int, ...]], dimension: int) -> dict[str, Expression]:
    """The coordinates and a mesh's cell arrays, given by their shapes; components are `name[0]` or `name_x`."""
    symbols = {}
    for name, shape in cell_arrays.items():
        plain = "".join(c if c.isalnum() else "_" for c in name)
        if not shape:
            symbols[plain] = variable(CellArray(name))
        for k in range(shape[0] if shape else 0):
            symbols[f"{plain}[{k}]"] = variable(CellArray(name, k))
            if k < dimension:
                symbols[f"{plain}_{COORDINATES[k]}"] = symbols[f"{plain}[{k}]"]
    reserved = {"z", "t", "u", "pi"}
    return {k: v for k, v in symbols.items() if k not in reserved} | {
        axis: variable(axis) for axis in COORDINATES[:dimension]
    }


def with_normal(symbols: Mapping[str, Expression], dimension: int) -> dict[str, Expression]:
    """For formulas on faces. Names that are taken keep their meaning."""
    return {f"n{axis}": variable(Normal(k)) for k, axis in enumerate(COORDINATES[:dimension])} | dict(symbols)


def read_coefficient(
    name: str, given: Any, symbols: Mapping[str, Expression], ranks: Iterable[int], dimension: int
) -> Coefficient:
    """`ranks` are the tensor ranks that are allowed: 0 for a scalar, 1 for a vector, 2 for a matrix, or VOIGT alone."""
    ranks = tuple(ranks)
    if ranks == (VOIGT,):
        return _voigt_matrix(name, given, symbols, dimension)
    if isinstance(given, str) and (whole := _with_whole_array(name, given, symbols, ranks, dimension)) is not None:
        result = Coefficient.of(name, whole)
    elif callable(given):
        result = _from_callable(name, given, symbols, ranks, dimension)
    else:
        result = Coefficient.of(name, _formulas(name, given, symbols, dimension, 0))
    if result.is_zero and not result.shape and 0 not in ranks:
        return Coefficient.of(name, np.zeros((dimension,) * ranks[0]))
    if result.shape not in [(dimension,) * rank for rank in ranks]:
        raise InputError(f"{name} must be {' or '.join(_RANKS[rank].format(dimension) for rank in ranks)}.")
    return result


def _voigt_matrix(name: str, given: Any, symbols: Mapping[str, Expression], dimension: int) -> Coefficient:
    """In 2D it may be that of the plane, or that of the whole solid."""
    result = Coefficient.of(name, _formulas(name, given, symbols, dimension, 0))
    if result.shape not in ((6, 6), (3 * dimension - 3,) * 2):
        plane = "a list of 3 lists of 3, in the order xx, yy, xy, or " * (dimension == 2)
        raise InputError(f"{name} must be {plane}a list of 6 lists of 6, in the order xx, yy, zz, yz, xz, xy.")
    return result


def _whole_array(word: str, symbols: Mapping[str, Expression], ranks: tuple[int, ...], dimension: int) -> Array | None:
    """The vector or the matrix of formulas that the components of an array or an image form, if one is allowed."""
    count = next(k for k in itertools.count() if f"{word}[{k}]" not in symbols)
    axes = COORDINATES[:dimension]
    if count and all(f"{word}_{i}{j}" in symbols for i in axes for j in axes):
        return np.array([[symbols[f"{word}_{i}{j}"] for j in axes] for i in axes]) if 2 in ranks else None
    stored = np.array([symbols[f"{word}[{k}]"] for k in range(count)])
    if 2 in ranks and word not in symbols and len(places := _MATRICES.get(count, ())) >= dimension:
        return stored[np.array(places)[:dimension, :dimension]]
    return stored[:dimension] if 1 in ranks and count >= dimension else None


def _with_whole_array(
    name: str, text: str, symbols: Mapping[str, Expression], ranks: tuple[int, ...], dimension: int
) -> Array | None:
    """The entries of a formula that is the bare name of a vector or a matrix, or a multiple of one."""
    if f"{text.strip()}[1]" in symbols and (whole := _whole_array(text.strip(), symbols, ranks, dimension)) is not None:
        return whole
    for word in re.findall(r"\b\w+\b(?!\s*[\[(])", text):
        if word in symbols or f"{word}[1]" not in symbols:
            continue
        whole = _whole_array(word, symbols, ranks, dimension)
        if whole is None:
            kinds = " or ".join(_RANKS[rank].format(dimension) for rank in ranks)
            raise InputError(f"{name} must be {kinds}, which {word} is not. Its components are {word}[0] and so on.")
        formula = parse(text, {**symbols, word: variable(_ENTRY)}, name)
        if substitute(formula, {_ENTRY: 0}) is not ZERO or not is_linear_in(formula, _ENTRY):
            raise InputError(
                f"{name}: {word} has several components, so as a whole it can only be multiplied, as in 2*{word}. "
                f"Otherwise use {word}[0] and so on."
            )
        return np.array([substitute(formula, {_ENTRY: entry}) for entry in whole.ravel()]).reshape(whole.shape)
    return None


def _formulas(name: str, given: Any, symbols: Mapping[str, Expression], dimension: int, depth: int) -> Any:
    if isinstance(given, str):
        return parse(given, symbols, name)
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        if not abs(given) < MAX_CONSTANT:  # type: ignore[operator]
            raise InputError(f"{name} must be a finite number.")
        return constant(given)
    if callable(given):
        return _from_callable(name, given, symbols, (0,), dimension).entries[0]
    if isinstance(given, Sequence | np.ndarray) and depth < 2 and len(given):
        parts = [_formulas(name, part, symbols, dimension, depth + 1) for part in given]
        if len({np.shape(part) for part in parts}) == 1:
            return parts
    raise InputError(f"{name} must be a number, a formula in quotes, or a regular list of these, not {given!r}.")


def _from_callable(
    name: str, function: Any, symbols: Mapping[str, Expression], ranks: tuple[int, ...], dimension: int
) -> Coefficient:
    offered = [word for word in ("x", "u", "t") if word in symbols]
    formulas = formulas_of(name, function, offered, ranks, dimension, symbols.get(TIME_SCALE, ZERO).payload)
    return Coefficient.of(name, formulas)
