"""Tell whether the equations keep a field from going negative, by its data so far and by its rate at zero."""

from functools import cached_property

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.expressions.graph import ZERO, substitute
from lymph_mpi.expressions.variables import Solution
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.kernels.instant import Instant, TimeAverage
from lymph_mpi.model.parameters import value_label
from lymph_mpi.model.rates import Rates, reacts
from lymph_mpi.stepping.scheme import Scheme
from lymph_mpi.stepping.state import State

_TIMES, _JUMPS = 16, 8  # at which the data are tried: evenly spaced ones, and around so many of their jumps
_PLAINLY = 0.01  # of a source's largest value; one that gets so far below zero need not be tried any further
_CELLS = 400  # about, in which rates are tried


class Signs:
    """At one state. All methods are collective."""

    def __init__(self, state: State, scheme: Scheme) -> None:
        self._state, self._scheme, self._discretisation = state, scheme, state.discretisation
        self._rates = Rates(state.discretisation.problem.model)
        self._data: dict[str, tuple[bool, bool]] = {}

    def is_kept(self, name: str) -> bool:
        """A rate may be safe at zero only while other fields are non-negative, so they are judged together."""
        if self._data_of(name) != (True, True) or self._is_pushed_at_zero(name):
            return False
        names = [own for own in self._rates.names if self._data_of(own)[0]]
        while name in names and reacts(self._rates.model):
            consumed = self._consumed_at_zero(names)
            if not consumed:
                break
            names = [own for own in names if own not in consumed]
        return name in names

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

    @cached_property
    def _times(self) -> list[float]:
        state, start = self._state, self._discretisation.problem.span[0]
        times = np.linspace(start, state.time, _TIMES).tolist()
        if state.step.length:
            length = (state.time - start) / 1024 if state.step.window else state.step.length
            rule = self._scheme.time_rule(self._discretisation, state.step.start, length)
            ends = state.time - length * np.arange(min(round((state.time - start) / length), 20_000))
            for end in [end for end in ends[::-1] if rule.jumps(end - length, end)][:_JUMPS]:
                times += rule.average(end - length, end, TimeAverage.at(end)).times[:30]
        return sorted(set(times))

    def _instant(self, time: float) -> Instant:
        return Instant(time, tuple(self._state.polynomials))

    def _data_of(self, name: str) -> tuple[bool, bool]:
        """Whether its initial, source and boundary values have been non-negative, and whether any were positive."""
        if name in self._data:
            return self._data[name]
        discretisation, assembler = self._discretisation, self._discretisation.assembler
        problem, position = discretisation.problem, self._rates.names.index(name)
        initial = problem.initial_formulas().get(name) if problem.transient else None
        extremes = np.zeros((3, 2))  # how far below and above zero

        def note(kind: int, batch: CellBatch, key: str, times: list[float]) -> None:
            coefficients = [table[key] for table in tables if key in table]
            if not batch.has(key) or all(value.is_zero for value in coefficients):
                return
            for time in times if any("t" in value.names for value in coefficients) else times[:1]:
                with assembler.batcher.context.showing(self._instant(time)):
                    values = batch.formula(key, **{name: 0 * batch.x[0]})
                extremes[kind] = np.fmax(extremes[kind], [-np.min(values), np.max(values)])

        tables, times = discretisation.tables_with({"initial data": initial} if initial else {}), self._times
        with assembler.visiting(tables=tables):
            where = assembler.short if reacts(problem.model) else assembler.select()
            for batch in where.cell:
                if extremes[1, 0] > _PLAINLY * extremes[1, 1]:
                    break
                note(0, batch, "initial data", times[:1])
                note(1, batch, problem.model.sources.get(name, ""), times)
            for side in where.boundary if position < self._rates.count else ():
                note(2, side, value_label(position, name), times)
        below, above = discretisation.comm.max(extremes).T
        self._data[name] = bool((below <= 1e-9 * above).all()), bool(above.any())
        return self._data[name]

    def _consumed_at_zero(self, positive: list[str]) -> set[str]:
        """Those of these fields whose rates can be negative at zero, while the others of them are not negative."""
        discretisation, names = self._discretisation, self._rates.names
        mesh, assembler, comm = discretisation.mesh, discretisation.assembler, discretisation.comm
        parts = [part for field in self._state.polynomials for part in field.parts().values()]
        sizes = comm.max(np.array([np.abs(part.coefficients).max(initial=0) for part in parts]))
        sizes /= np.sqrt(comm.max(float(mesh.measure.max(initial=0))))
        extremes = np.zeros((len(names), 2))
        # Some of each material, chosen by their numbers so that the partition does not matter.
        spacing = 1 + mesh.catalogue.cell_count // _CELLS
        rare = np.bincount(assembler.materials.of_cell)[assembler.materials.of_cell] < 4 * spacing
        cells = np.flatnonzero(((mesh.numbers % spacing == 0) | rare)[: mesh.owned])
        with assembler.visiting(self._instant(discretisation.problem.span[0])):
            for batch in assembler.batcher.short(cells, assembler.method.extra_points):
                present = [np.maximum(v, 0) if n in positive else v for n, v in batch.solution_values().items()]
                high = [0 * present[0] + size for size in sizes]
                low = [v if n in positive else -v for n, v in zip(names, high, strict=True)]
                for k in map(names.index, positive):
                    for others in (present, high, low):
                        rate: Array = self._rates.one(k, [*others[:k], 0 * present[0], *others[k + 1 :]], batch)
                        extremes[k] = np.fmax(extremes[k], [-np.min(rate), np.max(rate)])
        below, above = comm.max(extremes).T
        return {name for name, flag in zip(names, below > 1e-9 * above, strict=True) if flag}
