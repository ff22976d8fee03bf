"""Run the formulas of each material on its points: a few chosen ones, or all in one fused pass."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple
from weakref import proxy

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.points import Run
from lymph_mpi.compiled.calls import Chain
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.compiled.program import DATA, Arrays, Program, Scalars
from lymph_mpi.expressions.graph import Expression
from lymph_mpi.kernels.materials import Values
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.problem.problem import Problem
from lymph_mpi.reactions.formulas import STEP, TOLERANCE, Formulas, sizes_of, variables
from lymph_mpi.reactions.system import SETTING, RateSystem, rate_system
from lymph_mpi.space.field import Field

_POINTS_IN_CACHE = 4096


class Recipe(NamedTuple):
    """Which formulas, for which form of the rates."""

    write: Callable[..., Formulas]
    options: tuple[Any, ...] = ()
    has_sources: bool = False  # of the states, as the input "sources"
    is_averaged: bool = False


class Programs:
    """Those of a problem's materials. They serve any degrees and any partition."""

    def __init__(self, problem: Problem, machine: Machine | None) -> None:
        self.problem, self._machine = problem, machine
        self._passes: Passes | None = None
        self._systems: dict[int, RateSystem] = {}
        self._programs: dict[tuple[RateSystem, Recipe], Program] = {}

    def passes(self, discretisation: Discretisation) -> "Passes":
        """Those of the last discretisation are kept."""
        if self._passes is None or self._passes.space is not discretisation.space:
            self._passes = Passes(proxy(self), discretisation)
        return self._passes

    def system(self, table: Values) -> RateSystem:
        """The problem keeps its tables, so they can be told by their identity."""
        if id(table) not in self._systems:
            problem = self.problem
            self._systems[id(table)] = rate_system(problem.model, table, problem.dimension, problem.floors)
        return self._systems[id(table)]

    def program(self, table: Values, recipe: Recipe) -> Program:
        system = self.system(table)
        if (system, recipe) not in self._programs:
            self._programs[system, recipe] = self._written(system, recipe)
        return self._programs[system, recipe]

    def _written(self, system: RateSystem, recipe: Recipe) -> Program:
        sources = variables("the source of", system.states)
        system = system.averaged() if recipe.is_averaged else system
        inputs, outputs, repeat = recipe.write(
            system.with_sources(sources) if recipe.has_sources else system, *recipe.options
        )
        scalars = ["t", SETTING, *(node.payload for node in (STEP, TOLERANCE, *sizes_of(system)))]
        given = {**inputs, "sources": sources} if recipe.has_sources else inputs
        return Program(given, outputs, scalars, self._machine, repeat)


def _reads_fluxes(program: Program) -> bool:
    """They count as its data, which then change with the solution of the pass."""
    return any(node.fields for node in program.data)


class Passes:
    """On the points of one discretisation. Nothing here communicates, and it belongs inside `comm.together`."""

    def __init__(self, programs: Programs, discretisation: Discretisation) -> None:
        self.programs, self.points, self.space = programs, discretisation.points, discretisation.space
        self._tables = discretisation.binding.materials.tables
        self._data: dict[tuple[int, tuple[Expression, ...]], Array] = {}
        self._fused: dict[tuple[Recipe, tuple[str, ...]], _Fused] = {}

    @cached_property
    def systems(self) -> list[RateSystem]:
        """One for each of `points.by_material`."""
        return [self.programs.system(self._tables[run.key]) for run in self.points.by_material]

    def each(self, recipe: Recipe) -> Iterator[tuple[Run, Program, Array]]:
        """The points of each material, with its program and the data of that."""
        for run in self.points.by_material:
            program = self.programs.program(self._tables[run.key], recipe)
            if (run.key, program.data) not in self._data or _reads_fluxes(program):
                self._data[run.key, program.data] = self.points.data(program.data, run.points)
            yield run, program, self._data[run.key, program.data]

    def by_material(
        self, recipe: Recipe, points: Array, inputs: Arrays, scalars: Scalars
    ) -> Iterator[tuple[slice, dict[str, Array]]]:
        """At ascending `points`, where the inputs are given: each material's part of them, and its outputs."""
        for run, program, data in self.each(recipe):
            part = slice(*np.searchsorted(points, [run.points.start, run.points.stop]))
            own = {name: np.ascontiguousarray(rows[:, part]) for name, rows in inputs.items()}
            own[DATA] = data.take(points[part] - run.points.start, axis=1)
            yield part, program(own, scalars)

    def at(self, recipe: Recipe, points: Array, inputs: Arrays, scalars: Scalars) -> dict[str, Array]:
        """The same, joined, for outputs that have as many rows in all materials. There must be a point."""
        parts = [outputs for _, outputs in self.by_material(recipe, points, inputs, scalars)]
        return {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}

    def fused(self, recipe: Recipe, fields: Mapping[str, Field], inputs: Arrays, scalars: Scalars) -> "Swept":
        """Evaluate the fields, run the programs, and integrate their output "rates" against the basis."""
        key = recipe, tuple(fields)
        if key not in self._fused:
            self._fused[key] = _Fused(self, recipe, fields)
        elif self._fused[key].reads_fluxes:
            self._fused[key].programs = list(self.each(recipe))
        return self._fused[key](fields, inputs, scalars)


class Swept(NamedTuple):
    """`values` and `rates` are overwritten by the next pass of the same recipe."""

    integrals: Array
    values: dict[str, Array]  # of the fields
    rates: Array
    states: Array  # the one output that has a row for each
    misfits: list[tuple[Run, Array]]
    is_finite: bool


class _Fused:
    """In machine code, the three stages take turns on as many points as fit into the cache."""

    def __init__(self, passes: Passes, recipe: Recipe, fields: Mapping[str, Field]) -> None:
        self._points, self._space = passes.points, passes.space
        points = passes.points
        self.programs = list(passes.each(recipe))
        self.reads_fluxes = any(_reads_fluxes(program) for _, program, _ in self.programs)
        self._values = {name: np.empty((len(field.space.ranks), points.count)) for name, field in fields.items()}
        self._rates = np.empty((len(passes.space.ranks), points.count))
        self._misfits = [np.empty((p.shapes.get("misfit", 0), data.shape[1])) for _, p, data in self.programs]
        calls = [program.call(data.shape[1]) for _, program, data in self.programs]
        self._kernels = [call for call in calls if call]
        self._chain = self._chained(points.machine) if points.machine and all(calls) else None

    def _chained(self, machine: Machine) -> Chain:
        points = self._points
        self._evaluations = {name: points.calls(True, len(values)) for name, values in self._values.items()}
        self._integrations = points.calls(False, len(self._rates))
        for calls, values in (*zip(self._evaluations.values(), self._values.values(), strict=True),):
            for call in calls:
                call.bind({"values": values})
        for call in self._integrations:
            call.bind({"values": self._rates})
        marks = np.arange(0, points.count, _POINTS_IN_CACHE)
        cells = np.append(np.searchsorted(points.offsets, marks), len(points.cells))
        by_degree = [cells.clip(run.cells.start, run.cells.stop) - run.cells.start for run in points.by_degree]
        ends = points.offsets[cells]
        by_material = [ends.clip(run.points.start, run.points.stop) - run.points.start for run in points.by_material]
        cuts = np.array([*by_degree * len(self._values), *by_material, *by_degree], dtype=np.int64)
        evaluations = [call for calls in self._evaluations.values() for call in calls]
        return Chain(machine, [*evaluations, *self._kernels, *self._integrations], cuts.reshape(-1, len(cells)))

    def __call__(self, fields: Mapping[str, Field], inputs: Arrays, scalars: Scalars) -> Swept:
        states = np.empty_like(inputs["states"])
        given = {**inputs, **self._values}
        work: list[tuple[Program, Arrays, Arrays]] = []
        for (run, program, data), misfit in zip(self.programs, self._misfits, strict=True):
            own = {name: rows[:, run.points] for name, rows in given.items()} | {DATA: data}
            new = states[:, run.points]
            outputs = {"rates": self._rates[:, run.points], "states": new, "state rates": new, "misfit": misfit}
            work.append((program, own, {name: outputs[name] for name in program.shapes}))
        integrals = self._by_machine(self._chain, fields, work, scalars) if self._chain else None
        is_finite = integrals is not None
        if integrals is None:
            for name, field in fields.items():
                self._points.evaluate(field, self._values[name])
            for program, arguments, results in work:
                program.fill(arguments, results, scalars)
            integrals = self._points.project(self._rates, self._space)
            is_finite = bool(np.isfinite(integrals.sum() + states.sum()))
        misfits = [(run, rows[0]) for (run, _, _), rows in zip(self.programs, self._misfits, strict=True) if len(rows)]
        return Swept(integrals, self._values, self._rates, states, misfits, is_finite)

    def _by_machine(
        self, chain: Chain, fields: Mapping[str, Field], work: list[tuple[Program, Arrays, Arrays]], scalars: Scalars
    ) -> Array | None:
        """The integrals; None if a result is not finite, which NumPy may know how to mend."""
        integrals = np.empty(self._space.size)
        for name, calls in self._evaluations.items():
            coefficients = np.ascontiguousarray(fields[name].coefficients)
            for call in calls:
                call.bind({"coefficients": coefficients})
        for call, (program, own, outputs) in zip(self._kernels, work, strict=True):
            call.bind(program.arguments(own, outputs, scalars))
        for call in self._integrations:
            call.bind({"coefficients": integrals})
        return None if chain() else integrals
