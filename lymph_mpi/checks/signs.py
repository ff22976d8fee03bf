"""Tell whether the equations keep a field from going negative, by its data and by its rate at zero."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.checks.data_ranges import sample_times
from lymph_mpi.expressions.below_zero import continued_rate
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.evaluation import value_of
from lymph_mpi.expressions.graph import ZERO, substitute
from lymph_mpi.expressions.variables import Solution
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.kernels.instant import Instant
from lymph_mpi.model.parameters import value_label
from lymph_mpi.model.rates import Rates, reacts
from lymph_mpi.model.structure import has_formulas
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions.system import rate_system
from lymph_mpi.space.field import Field

_PLAINLY = 0.01  # of a source's largest value; one that gets so far below zero need not be tried any further
_ROUND_OFF = 1e-9  # of the largest value
_CELLS, _CELLS_OF_ALL_RATES = 400, 1600  # about: in which a rate is tried, and at most for all of them together
_MIXTURES, _DECADES = 4, 3  # without a solution, rates are tried so often, at values this far from the data's size
_FLOOR = 1e-5  # of a field's size. At 1e-7 the edge of a dead core takes thirty times the steps
_FLOOR_OF_A_PRODUCT = 1e-11  # of the smallest of all data, for a field that has no values of its own
_INITIAL, _SOURCE, _HELD, _INFLOW = range(4)


class Signs:
    """Which fields stay non-negative up to a time. All methods are collective.

    `fields` is the solution at that time. Without it, the rates are tried at values of about the data's size.
    """

    def __init__(self, discretisation: Discretisation, time: float, fields: Sequence[Field] = ()) -> None:
        self._discretisation, self._time, self._fields = discretisation, time, tuple(fields)
        self._rates = Rates(discretisation.problem.model)
        self._data: dict[str, Array] = {}

    def is_kept(self, name: str) -> bool:
        """Whether it stays non-negative, and has positive data beside which an undershoot can be measured."""
        return self._has_no_negative_data(name) and bool(self._data_of(name).any()) and name in self._kept

    def floors(self) -> dict[str, float]:
        """For each field that is kept non-negative, a value that is as good as zero."""
        kept = self._kept
        smallest = min((size for name in kept for size in self._data_of(name)[:, 1] if size), default=_FLOOR**3)
        return {name: _FLOOR * self._size(name) or _FLOOR_OF_A_PRODUCT * float(smallest) for name in kept}

    @cached_property
    def _kept(self) -> list[str]:
        """A rate may be safe at zero only while other fields are non-negative, so they are judged together."""
        names = [name for name in self._rates.names if self._has_no_negative_data(name)]
        names = [name for name in names if not self._is_pushed_at_zero(name)]
        while names and reacts(self._rates.model) and (consumed := self._consumed_at_zero(names)):
            names = [name for name in names if name not in consumed]
        return names

    def _is_pushed_at_zero(self, name: str) -> bool:
        """Whether another species' gradient gives it a flux where there is none of it."""
        pushes = (
            substitute(entry, {Solution(name): 0})
            for table in self._discretisation.binding.materials.tables
            for key, value in table.items()
            if key.startswith(f"cross_diffusivity.{name}.")
            for entry in value.entries
        )
        return self._discretisation.comm.any(any(push is not ZERO for push in pushes))

    # The data.

    @cached_property
    def _times(self) -> list[float]:
        return sample_times(self._discretisation, self._time)

    def _has_no_negative_data(self, name: str) -> bool:
        below, above = self._data_of(name).T
        return bool((below <= _ROUND_OFF * above).all())

    def _size(self, name: str) -> float:
        return float(self._data_of(name)[[_INITIAL, _HELD]].max())

    def _data_of(self, name: str) -> Array:
        """(kinds of data, 2): how far they get below and above zero, where the field is zero."""
        if name in self._data:
            return self._data[name]
        discretisation, assembler = self._discretisation, self._discretisation.assembler
        problem, position = discretisation.problem, self._rates.names.index(name)
        # A steady solve has only to respect the sign of its guess while it searches.
        initial = problem.initial_formulas().get(name) if problem.transient or not self._fields else None
        extremes = np.zeros((4, 2))

        def note(kind: int, values: Array) -> None:
            extremes[kind] = np.fmax(extremes[kind], [-np.min(values), np.max(values)])

        def sample(kind: int, batch: CellBatch, key: str, times: list[float]) -> None:
            coefficients = [table[key] for table in tables if key in table]
            if not batch.has(key) or all(value.is_zero for value in coefficients):
                return
            zero = 0 * batch.x[0]
            others = {} if self._fields else dict.fromkeys(self._rates.names, zero + 1)
            for time in times if any("t" in value.names for value in coefficients) else times[:1]:
                with assembler.batcher.context.showing(Instant(time, self._fields or self._zeros)):
                    note(kind, batch.formula(key, **others | {name: zero}))

        tables, times = discretisation.tables_with({"initial data": initial} if initial else {}), self._times
        with assembler.visiting(tables=tables):
            where = assembler.short if reacts(problem.model) else assembler.select()
            for batch in where.cell:
                if extremes[_SOURCE, 0] > _PLAINLY * extremes[_SOURCE, 1]:
                    break
                sample(_INITIAL, batch, "initial data", times[:1])
                sample(_SOURCE, batch, problem.model.sources.get(name, ""), times)
            for side in where.boundary if position < self._rates.count else ():
                sample(_HELD if name in self._held(side) else _INFLOW, side, value_label(position, name), times)
            for total in (total for source in problem.point_sources for total in source.totals.values()):
                note(_SOURCE, np.array([value_of(entry, t=np.float64(t)) for entry in total.entries for t in times]))
        self._data[name] = discretisation.comm.max(extremes)
        return self._data[name]

    @staticmethod
    def _held(side: CellBatch) -> Sequence[str]:
        return list(side["held values"]) if side.has("held values") else ()

    @cached_property
    def _zeros(self) -> tuple[Field, ...]:
        """A stand-in for the solution, which formulas that read fluxes need."""
        spaces = self._discretisation.space, self._discretisation.local_space
        return tuple(Field(space, np.zeros(space.offsets[-1])) for space in spaces if space.ranks)

    # The rates.

    @cached_property
    def _sizes(self) -> Array:
        """(fields,): about their largest values."""
        mesh, comm = self._discretisation.mesh, self._discretisation.comm
        if not self._fields:
            sizes = np.array([self._size(name) for name in self._rates.names])
            return np.where(sizes > 0, sizes, sizes.max() or 1.0)
        parts = [part for field in self._fields for part in field.parts().values()]
        sizes = comm.max(np.array([np.abs(part.coefficients).max(initial=0) for part in parts]))
        return sizes / np.sqrt(comm.max(float(mesh.measure.max(initial=0))))

    def _trials(self, batch: CellBatch, positive: list[str], sizes: Array) -> Iterator[list[Array]]:
        """Values of all fields, of which those that are not `positive` take either sign."""
        names, zero = self._rates.names, 0 * batch.x[0]
        high = [zero + size for size in sizes]
        yield high
        yield [value if name in positive else -value for name, value in zip(names, high, strict=True)]
        if self._fields:
            yield [np.maximum(v, 0) if name in positive else v for name, v in batch.solution_values().items()]
            return
        random = np.random.default_rng(0)
        for _ in range(_MIXTURES):
            factors = 10 ** random.uniform(-_DECADES, _DECADES, (len(names), *zero.shape))
            signs = random.choice([-1, 0, 1], factors.shape)
            signs[np.isin(names, positive)] **= 2
            yield list(high * factors * signs)

    def _consumed_at_zero(self, positive: list[str]) -> set[str]:
        """Those of these fields whose rates can be negative at zero, while the others of them are not negative."""
        discretisation, names, sizes = self._discretisation, self._rates.names, self._sizes
        mesh, assembler = discretisation.mesh, discretisation.assembler
        consumed = np.zeros(len(names))
        # Some of each material, chosen by their numbers so that the partition does not matter.
        spacing = 1 + mesh.catalogue.cell_count // min(_CELLS, 1 + _CELLS_OF_ALL_RATES // len(names))
        rare = np.bincount(assembler.materials.of_cell)[assembler.materials.of_cell] < 4 * spacing
        cells = np.flatnonzero(((mesh.numbers % spacing == 0) | rare)[: mesh.owned])
        times = self._times if discretisation.traits.has_rates_in_time else self._times[:1]
        with assembler.visiting():
            for batch in assembler.batcher.short(cells, assembler.method.extra_points):
                for time in times:
                    with assembler.batcher.context.showing(Instant(time, self._fields or self._zeros)):
                        consumed[list(self._consumed_in(batch, positive, sizes))] = 1
        return {name for name, flag in zip(names, discretisation.comm.max(consumed), strict=True) if flag}

    def _consumed_in(self, batch: CellBatch, positive: list[str], sizes: Array) -> Iterator[int]:
        for values in self._trials(batch, positive, sizes):
            for k in map(self._rates.names.index, positive):
                rate = np.nan_to_num(self._rates.one(k, [*values[:k], 0 * values[k], *values[k + 1 :]], batch))
                if -np.min(rate) > _ROUND_OFF * max(np.max(rate), 0):
                    yield k


def with_undershoots_continued(discretisation: Discretisation) -> Discretisation:
    """The same, for a problem that knows which fields stay non-negative, if that changes anything. Collective."""
    problem, comm = discretisation.problem, discretisation.comm
    model, tables = problem.model, discretisation.binding.materials.tables
    if not (model.keeps_sign and (reacts(model) or discretisation.traits.has_changing_coefficients)):
        return discretisation
    names = Rates(model).names
    anything = dict.fromkeys(names, 1.0)
    formulas = [entry for table in tables for v in table.values() if isinstance(v, Coefficient) for entry in v.entries]
    has_gaps = comm.any(any(continued_rate(f, anything, model.local_fields) is not f for f in set(formulas)))
    with comm.together():
        systems = [
            [rate_system(model, t, problem.dimension, own) for own in ((), names)] for t in tables if reacts(model)
        ]
    may_run_away = has_formulas(model) and any(plain.rates != other.rates for plain, other in systems)
    if not (has_gaps or comm.any(may_run_away) or not problem.transient):
        return discretisation
    problem.floors = Signs(discretisation, problem.span[1]).floors()
    if not (has_gaps and problem.floors):
        return discretisation
    mesh, space = discretisation.mesh, discretisation.space
    anew = replace(problem, _tables={})
    return Discretisation(
        anew, mesh, space.degrees[: mesh.owned], discretisation.usage, discretisation.doubts, basis=space.basis
    )
