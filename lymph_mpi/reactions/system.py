"""The rates of any model in one material, as formulas with a sparse Jacobian and a kind for each state."""

import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.points import POINT, CellPoints
from lymph_mpi.expressions.below_zero import without_runaway
from lymph_mpi.expressions.calculus import derivative, is_linear_in
from lymph_mpi.expressions.evaluation import evaluate
from lymph_mpi.expressions.graph import ZERO, Expression, constant, replaced, variable
from lymph_mpi.expressions.variables import Solution
from lymph_mpi.kernels.instant import Instant, TimeAverage
from lymph_mpi.kernels.materials import Values
from lymph_mpi.model.model import Model
from lymph_mpi.model.rates import Rates
from lymph_mpi.model.structure import has_formulas
from lymph_mpi.problem.manufactured import FormulaBatch, lifted

Sparse: TypeAlias = dict[tuple[int, int], Expression]  # the entries that are not zero, by row and column
SETTING = "the setting of a pass"  # a variable of formulas, whose value is a `Setting`


class Setting(NamedTuple):
    """What Python code within the rates is told."""

    points: CellPoints
    at: Instant
    times: TimeAverage  # over which the rates are averaged


@dataclass(frozen=True, eq=False)
class RateSystem:
    """`unknowns` are the species, and then the states. Rates are on the right-hand side.

    A state is a gate if its rate is linear in it, and no gate that it depends on depends on it in turn.
    """

    unknowns: tuple[Expression, ...]
    species: int  # how many
    rates: tuple[Expression, ...]
    jacobian: Sparse
    linear: frozenset[int]  # the states whose rates are linear in them

    @property
    def states(self) -> range:
        return range(self.species, len(self.unknowns))

    def inputs_of(self, state: int) -> set[int]:
        """The other states in its rate. A switch counts, though it has no slope."""
        return {k for k in self.states if k != state and self.unknowns[k].payload in self.rates[state].names}

    def _in_order(self, candidates: Iterable[int], known: set[int]) -> list[int]:
        """Those that depend only on known states and on those before them."""
        order: list[int] = []
        left = sorted(candidates)
        while ready := [k for k in left if self.inputs_of(k) <= known.union(order)]:
            order += ready
            left = [k for k in left if k not in ready]
        return order

    @cached_property
    def first_gates(self) -> list[int]:
        """Those that depend on no state of another kind, in the order in which they can be advanced."""
        return self._in_order(self.linear, set())

    @cached_property
    def later_gates(self) -> list[int]:
        """Those that have to wait for the general states."""
        known = set(self.states) - self.linear | set(self.first_gates)
        return self._in_order(self.linear - known, known)

    @cached_property
    def general(self) -> list[int]:
        return [k for k in self.states if k not in (*self.first_gates, *self.later_gates)]

    def slope(self, state: int) -> Expression:
        """Of a rate by its own unknown."""
        return self.jacobian.get((state, state), ZERO)

    def at(self, values: Mapping[int, Expression], formulas: Sequence[Expression]) -> list[Expression]:
        """The formulas with other values for some of the unknowns."""
        return replaced(formulas, {self.unknowns[k]: value for k, value in values.items()})

    def with_sources(self, sources: Sequence[Expression]) -> "RateSystem":
        """One for each state."""
        rates = (rate + source for rate, source in zip(self.rates[self.species :], sources, strict=True))
        rates_of_species = self.rates[: self.species]
        return RateSystem(self.unknowns, self.species, (*rates_of_species, *rates), self.jacobian, self.linear)

    def averaged(self) -> "RateSystem":
        """With the mean over the setting's times in place of whatever depends on time. NumPy evaluates that."""
        jacobian = {key: _averaged(entry) for key, entry in self.jacobian.items()}
        return RateSystem(self.unknowns, self.species, tuple(map(_averaged, self.rates)), jacobian, self.linear)


def _averaged(formula: Expression) -> Expression:
    if "t" not in formula.names:
        return formula
    names = sorted(formula.names - {"t"}, key=repr)

    def mean(setting: Setting, *values: Array) -> Array | float:
        known, kept = dict(zip(names, values, strict=True)), dict[Any, Any]()
        at_times = (evaluate((formula,), (known | {"t": np.float64(t)}).__getitem__, kept) for t in setting.times.times)
        return sum(weight * value for weight, (value,) in zip(setting.times.weights, at_times, strict=True))

    return Expression("call", (variable(SETTING), *map(variable, names)), mean)


def rate_system(model: Model[Any], table: Values, dimension: int, non_negative: Collection[str] = ()) -> RateSystem:
    rates = Rates(model)
    unknowns = tuple(variable(Solution(name)) for name in rates.names)
    if not has_formulas(model):
        return _from_python(rates, unknowns)
    fields = FormulaBatch(table, dimension, {})
    found = (np.asarray(rate, dtype=object).item() for rate in rates([lifted(u) for u in unknowns], fields))
    formulas = tuple(map(constant, found))
    for k, name in enumerate(model.fields):
        if name in non_negative:
            formulas = tuple(without_runaway(formulas, k, unknowns[k]))
    jacobian = {
        (of, by): slope
        for of, rate in enumerate(formulas)
        for by, unknown in enumerate(unknowns)
        if unknown.payload in rate.names and (slope := derivative(rate, unknown.payload)) is not ZERO
    }
    linear = frozenset(k for k in range(rates.count, len(unknowns)) if is_linear_in(formulas[k], unknowns[k].payload))
    return RateSystem(unknowns, rates.count, formulas, jacobian, linear)


def _from_python(rates: Rates, unknowns: tuple[Expression, ...]) -> RateSystem:
    """A user's kernels become nodes that call them."""
    count, total = rates.count, len(unknowns)
    pairs = [(of, by) for of in range(total) for by in range(total)]

    def all_slopes(values: Sequence[Array], cell: Any) -> list[Any]:
        found = rates.slopes(values, cell)
        return [found.get(pair, 0.0) for pair in pairs]

    def gains_and_decays(values: Sequence[Array], cell: Any) -> list[Any]:
        return [term for equation in rates.local_equations(values, cell) for term in equation]

    jacobian = dict(zip(pairs, _results(all_slopes, unknowns, len(pairs)), strict=True))
    if rates.model.defines("rates"):
        return RateSystem(unknowns, count, tuple(_results(rates, unknowns, total)), jacobian, frozenset())
    formulas = _results(rates.of_fields, unknowns, count)
    terms = _results(gains_and_decays, unknowns[:count], 2 * (total - count))
    jacobian = {(of, by): slope for (of, by), slope in jacobian.items() if min(of, by) < count}
    for state, gain, decay in zip(range(count, total), terms[::2], terms[1::2], strict=True):
        formulas.append(gain - decay * unknowns[state])
        jacobian[state, state] = -decay
    return RateSystem(unknowns, count, tuple(formulas), jacobian, frozenset(range(count, total)))


def _results(kernel: Callable[..., Sequence[Any]], unknowns: Sequence[Expression], count: int) -> list[Expression]:
    """A node for each of the arrays that one call of the kernel gives."""
    arguments = (variable(SETTING), variable(POINT), variable("t"), *unknowns)
    call = Expression("call", arguments, partial(_called, kernel))
    return [Expression("call", (call,), operator.itemgetter(k)) for k in range(count)]


def _called(kernel: Callable[..., Sequence[Any]], setting: Setting, points: Array, time: float, *values: Any) -> Array:
    """(results, points)."""
    cell = setting.points.batch_at(points.astype(np.int64))
    arguments = [np.broadcast_to(value, points.shape).reshape(1, 1, -1, 1) for value in values]
    with setting.points.context.showing(Instant(float(time), setting.at.solution)):
        results = kernel(arguments, cell)
    return np.array([np.broadcast_to(result, arguments[0].shape).ravel() for result in results])
