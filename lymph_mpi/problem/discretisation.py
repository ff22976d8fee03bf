"""A problem on a space: its operators, loads and projections. Other degrees or cells make another one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, ranges
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.assembly.operator import LinearOperator
from lymph_mpi.assembly.points import CellPoints, PointValues
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.data.corrections import LoadSubdivisions, corrections
from lymph_mpi.data.pieces import pieces_of
from lymph_mpi.data.signals import Signal, signals_of, without_solution
from lymph_mpi.data.subdivision import subdivisions
from lymph_mpi.doubts import Doubts
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.graph import ZERO, substitute, variable
from lymph_mpi.expressions.variables import MATERIAL_TIME
from lymph_mpi.kernels.algebra import inner
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.kernels.forms import Form
from lymph_mpi.kernels.instant import START, Instant, TimeAverage
from lymph_mpi.kernels.materials import Dependence, Values
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.model.terms import each
from lymph_mpi.parallel.memory import bytes_per_rank
from lymph_mpi.problem.algebraic import has_no_capacity
from lymph_mpi.problem.layers import Layers, slabs_of
from lymph_mpi.problem.loads import Loads
from lymph_mpi.problem.operators import Group, operators_of
from lymph_mpi.problem.problem import Problem
from lymph_mpi.problem.traces import model_trace_constants
from lymph_mpi.problem.traits import Traits, traits_of
from lymph_mpi.problem.validation import check_parameters
from lymph_mpi.space.basis import Basis
from lymph_mpi.space.field import Field
from lymph_mpi.space.penalty import LoweredPenalty, Penalty
from lymph_mpi.space.space import Space

_NESTED_SHARE = 0.3  # of a rank's memory, for the matrices at the top degree


@dataclass(frozen=True)
class Usage:
    """How a run will use its discretisations, which decides what they keep and what they compile."""

    machine: Machine | None = None
    steps_vary: bool = False
    degrees_vary: bool = False
    top_degree: int | None = None  # if given, lower degrees are cut from the operators and loads of this one


class _Partition:
    """What discretisations on the same cells share, whatever their degrees."""

    def __init__(self, problem: Problem, mesh: LocalMesh, usage: Usage, basis: Basis | None) -> None:
        with mesh.comm.together():
            self.binding = problem.bind(mesh)
        self.basis = basis or Basis(mesh)
        self.subdivisions = {local: LoadSubdivisions(usage.degrees_vary) for local in (False, True)}
        self.trace_constants = np.full((mesh.geometry.max_degree + 1, mesh.count), np.nan)  # by degree and cell
        self.groups: list[Group] = []


class Discretisation:
    """All methods are collective, and so is making one. `degrees` are (owned cells,).

    An `earlier` one of the same problem hands on what still holds. `basis` is that of a new mesh, if there is one.
    """

    traits: Traits
    top: "Discretisation | None"  # from which this one's operators and loads are cut

    def __init__(
        self,
        problem: Problem,
        mesh: LocalMesh,
        degrees: Array,
        usage: Usage = Usage(),  # noqa: B008
        doubts: Doubts | None = None,
        earlier: "Discretisation | None" = None,
        basis: Basis | None = None,
    ) -> None:
        self.problem, self.mesh, self.comm, self.usage = problem, mesh, mesh.comm, usage
        self.doubts = doubts or Doubts(mesh.comm)
        self.forms: dict[str, Form] = earlier.forms if earlier else problem.forms()
        same_cells = earlier if earlier and earlier.mesh is mesh else None
        media = problem.media.values()
        with self.comm.clock("assembly"):
            self._partition: _Partition = (
                same_cells._partition if same_cells else _Partition(problem, mesh, usage, basis)
            )
            if earlier and not same_cells and earlier.top and earlier.mesh.catalogue is mesh.catalogue:
                self._partition.groups = [group.moved() for group in earlier._groups]
            self.binding = self._partition.binding
            degrees = mesh.with_ghosts({"degree": degrees})["degree"]
            with self.comm.together():
                self.space = Space(mesh, degrees, [m.fields for m in media], self.binding.medium, self._partition.basis)
            self.local_space = self.space.with_fields([dict.fromkeys(m.local_fields, 0) for m in media])
            penalty = self._penalty()
            self.assembler = Assembler(self.space, self.binding.materials, problem.method, penalty)
            self.traits = earlier.traits if earlier else traits_of(problem, self.assembler, self.forms)
            self.top = same_cells.top if same_cells else self._at_top_degree()
            if self.top:
                lowered = LoweredPenalty(self.top.assembler.penalty, penalty)
                self.assembler = Assembler(self.space, self.binding.materials, problem.method, lowered)
        self._loads: dict[bool, Loads] = {}

    def with_degrees(self, degrees: Array) -> "Discretisation":
        return self.on(self.mesh, degrees)

    def on(self, mesh: LocalMesh, degrees: Array, basis: Basis | None = None) -> "Discretisation":
        return Discretisation(self.problem, mesh, degrees, self.usage, self.doubts, self, basis)

    def _penalty(self) -> Penalty:
        space, method, known = self.space, self.problem.method, self._partition.trace_constants
        everywhere = np.arange(space.mesh.count)
        if method.penalty is None:
            assembler = Assembler(space, self.binding.materials, method)
            with assembler.visiting():
                cells = np.flatnonzero(np.isnan(known[space.degrees, everywhere]))
                known[space.degrees[cells], cells] = model_trace_constants(self.problem, assembler.batcher, cells)
        return Penalty(space, method, known[space.degrees, everywhere])

    def _at_top_degree(self) -> "Discretisation | None":
        """Where that can serve, and fits into the memory."""
        top, mesh = self.usage.top_degree, self.mesh
        if top is None or self.traits.has_changing_coefficients or not self.forms["stiffness"].trusted:
            return None
        entries = sum((len(group.media[0]) * self.space.basis.modes(top)) ** 2 for group in self._groups)
        needed = 8 * entries * (3 * mesh.owned + 5 * len(mesh.pairs[0]))
        if self.comm.any(needed > _NESTED_SHARE * bytes_per_rank(self.comm)):
            return None
        self.top = None
        usage = Usage(self.usage.machine)
        return Discretisation(self.problem, mesh, np.full(mesh.owned, top), usage, self.doubts, self)

    # Where coefficients are taken.

    def instant(self, time: float, solution: Sequence[Field], times: TimeAverage | None = None) -> Instant:
        """At this solution, which includes the states. Coefficients are their mean over `times`, if those are rough."""
        if not self.traits.has_changing_coefficients:
            return Instant(time)
        return Instant(time, tuple(field.with_ghosts() for field in solution), times if times and times.rough else None)

    def check_coefficients(self, at: Instant) -> None:
        """Refuse those that change, if they are out of their range."""
        if self.traits.has_changing_coefficients:
            check_parameters(self.problem, self.assembler, at)

    @cached_property
    def signals(self) -> list[Signal]:
        """How the data and the rates depend on time."""
        materials, pieces = self.binding.materials, []
        for number, table in enumerate(materials.tables):
            parameters = self.problem.media[table["medium"]].parameters
            data = {key: table[key] for key in table["loads"]}
            data |= {key: table[key] for key, p in parameters.items() if p.uses_solution and key in table}
            data |= {
                f"value_{k}": value.map(lambda entry: substitute(entry, {MATERIAL_TIME: variable("t")}))
                for k, value in enumerate(self.problem.changing_in(table))
                if MATERIAL_TIME in value.names
            }
            data = {key: without_solution(value) for key, value in data.items() if "t" in value.names}
            own = pieces_of(materials, self.mesh.owned, [{}] * number + [data])
            pieces += [(piece, bool(table.get("essential"))) for piece in own]
        totals = [total for source in self.problem.point_sources for total in source.totals.values()]
        at_points = [Signal(total.name, entry) for total in totals for entry in total.entries if entry.changes]
        return [*signals_of(self.assembler.batcher, pieces), *at_points]

    # Operators.

    @property
    def _groups(self) -> list[Group]:
        if not self._partition.groups:
            apart = self.problem.uncoupled_fields() if self.traits.dependence != Dependence.SOLUTION else []
            groups = [Group([dict.fromkeys(names, 0)], self.problem.forms(names)) for names in apart]
            self._partition.groups = groups if len(groups) > 1 else [Group(self.space.media, self.forms)]
        return self._partition.groups

    def operators(self, *names: str, at: Instant = START) -> list[LinearOperator]:
        """Of "stiffness", "mass" and "damping". They hold until those of other degrees are asked for."""
        penalty, constant = self.assembler.penalty, not self.traits.dependence
        with self.comm.clock("assembly"):
            if self.top and isinstance(penalty, LoweredPenalty):
                top, machine = self.top.assembler, self.usage.machine
                found = [group.restricted(names, top, self.space, penalty.shares, machine) for group in self._groups]
            else:
                update = constant and self.usage.degrees_vary
                keep = update or (constant and self.usage.steps_vary)
                found = [group.assembled(names, self.assembler, at, keep, update) for group in self._groups]
        return operators_of(self.space, found)

    def matrices(self, *names: str, at: Instant = START) -> list[BlockMatrix]:
        """The same, each as one matrix."""
        return [operator.assembled() for operator in self.operators(*names, at=at)]

    def top_operators(self, *names: str) -> list[LinearOperator]:
        """Those from which the others are cut."""
        assert self.top is not None
        whole = np.ones(len(self.mesh.pairs[0]))
        found = [group.restricted(names, self.top.assembler, self.top.space, whole) for group in self._groups]
        return operators_of(self.top.space, found)

    def capacities(self, batch: CellBatch) -> Array:
        """(species, items), at one point of each item. It belongs inside a pass, and does not communicate."""
        found: dict[str, Array] = {}
        for group in self._groups:
            found |= zip(group.media[0], group.capacities(batch, self.space), strict=True)
        return np.array([found[name] for name in self.space.ranks])

    @cached_property
    def without_capacity(self) -> Array:
        """(owned unknowns,): whether each is of a species that has no time derivative there. Not collective."""
        materials, space = self.binding.materials, self.space
        by_table = np.array(
            [[has_no_capacity(table, name) for name in space.ranks] for table in materials.tables], bool
        )
        by_cell = by_table.reshape(-1, len(space.ranks))[materials.of_cell[: self.mesh.owned]]
        return np.repeat(by_cell, space.basis.modes(space.degrees[: self.mesh.owned]), axis=0).ravel()

    @cached_property
    def points(self) -> CellPoints:
        """Where reactions are evaluated, and states live. It does not communicate."""
        return CellPoints(self.assembler, self.usage.machine)

    @cached_property
    def layers(self) -> Layers | None:
        """The matched ones, if there are any."""
        slabs = slabs_of(self.problem, self.mesh, self.binding)
        return Layers.of(self.problem, self.assembler, slabs) if slabs else None

    # Loads.

    def loads_of(self, form: Form, at: Instant, local_keys: Sequence[str] | None = None) -> Loads:
        """For the load's form or a part of it; or, given the keys of their sources, for the local fields."""
        local = local_keys is not None
        space, known = self.local_space if local else self.space, self._partition.subdivisions[local]
        changing = at if self.traits.has_changing_coefficients else None
        may_compile = self.usage.machine and form is self.forms["load"] and self.problem.model.time_derivatives == 1
        points = (lambda: self.points) if may_compile else None
        return Loads(self.problem, self.assembler, form, space, local_keys, changing, known, self.doubts, points)

    @property
    def _state_source_keys(self) -> dict[str, str]:
        model = self.problem.model
        return {name: model.sources[name] for name in model.local_fields if name in model.sources}

    def _state_loads(self, at: Instant) -> Loads:
        keys = self._state_source_keys
        form = _projection(self.local_space, lambda cell: {name: cell[key] for name, key in keys.items()})
        return self.loads_of(form, at, list(keys.values()))

    def load(self, times: TimeAverage, at: Instant = START) -> Array:
        if self.top:
            return self.top.load(times, at)[self.within_top]
        with self.comm.clock("load"):
            return self._loads_for(at, False)(times, at)

    def state_sources(self, times: TimeAverage, at: Instant = START) -> Array:
        """(states, points): their values there, corrected so that they have the integrals of a careful load."""
        points, space, keys = self.points, self.local_space, self._state_source_keys
        values = np.zeros((len(space.ranks), points.count))
        with self.comm.clock("load"):
            for time, weight in times:
                with self.assembler.visiting(at.with_data_at(time)):
                    for batch, own in points.with_slices():
                        for row, name in zip(values, space.ranks, strict=True):
                            row[own].reshape(batch.quadrature[1].shape)[...] += weight * _at_points(batch, keys, name)
            missed = self._loads_for(at, True)(times, at) - points.project(values, space)
            return values + points.evaluate(Field(space, missed))

    def _loads_for(self, at: Instant, local: bool) -> Loads:
        if local not in self._loads:
            self._loads[local] = self._state_loads(at) if local else self.loads_of(self.forms["load"], at)
        return self._loads[local]

    def unchecked_load(self, times: TimeAverage) -> Array:
        """For constant coefficients; see `Loads.unchecked`."""
        with self.comm.clock("load"):
            return self._loads_for(START, False).unchecked(times)

    @cached_property
    def within_top(self) -> Array:
        """The owned unknowns, among those at the top degree."""
        assert self.top is not None
        return ranges(self.top.space.offsets[: self.mesh.owned], self.space.sizes[: self.mesh.owned])

    # Projections.

    def tables_with(self, extra: Mapping[str, Coefficient]) -> Sequence[Values]:
        return [table | dict(extra) for table in self.binding.materials.tables]

    def project(self, space: Space, values: Callable[[Any], Mapping[str, Any]], **state: Any) -> Field:
        """The L² projection of what a kernel gives by field; zero for the fields that it leaves out."""
        return Field(space, self.assembler.vector(_projection(space, values), space=space, **state))

    def initial(self, space: Space, time: float, formulas: Mapping[str, Coefficient]) -> Field:
        """The projection of formulas by field, also where they vary within cells; zero for the other fields."""
        data = {f"initial {name}": formulas[name] for name in space.ranks if name in formulas}
        if not data:
            return Field(space, np.zeros(space.size))

        def values(cell: Any) -> dict[str, Any]:
            return {name: cell[key] for name in space.media[cell.medium_index] if (key := f"initial {name}") in data}

        with self.comm.clock("load"):
            vector = self.project(space, values, at=time, tables=self.tables_with(data)).coefficients
            tables = self.tables_with({key: value.map(lambda _: ZERO) for key, value in data.items()})
            media = [space.media[list(self.problem.media).index(table["medium"])] for table in tables]
            held = [{key: data[key] for name in own if (key := f"initial {name}") in data} for own in media]
            pieces = list(pieces_of(self.binding.materials, self.mesh.owned, held))
            (subdivision,) = subdivisions(self.assembler.batcher, pieces, [time], self.doubts)
            for _, correction in corrections(self.assembler, _projection(space, values), space, tables, subdivision):
                vector += correction
            return Field(space, vector)

    def initial_states(self, time: float, formulas: Mapping[str, Coefficient]) -> PointValues | None:
        """The formulas' own values at the points, which therefore keep any bounds, with the projection's means."""
        space = self.local_space
        if not space.ranks:
            return None
        field = self.initial(space, time, formulas)
        own = [substitute(formulas[name].entries[0], {"t": time}) if name in formulas else ZERO for name in space.ranks]
        with self.comm.together():
            sampled = PointValues(self.points, space, self.points.data(own, slice(0, self.points.count)))
        sampled.fit(field, sampled.bounds(), self.points.cells)
        return sampled

    @cached_property
    def _output_space(self) -> Space:
        return self.space.with_fields([dict.fromkeys(m.output_fields, 0) for m in self.problem.media.values()])

    @property
    def has_outputs(self) -> bool:
        return any(medium.output_fields for medium in self.problem.media.values())

    def outputs(self, solution: Field, rate: Field, at: Instant, cells: Array | None = None) -> dict[str, Field]:
        """The models' further fields, such as the pressure; with a mask `cells`, only there."""

        def values(cell: Any) -> dict[str, Any]:
            return self.problem.kernels_for(cell).outputs(cell.evaluate(solution), cell.evaluate(rate), cell)

        where = self.assembler.select((self._output_space.sizes > 0) & (True if cells is None else cells))
        return self.project(self._output_space, values, where=where, at=at).parts()


def _at_points(batch: CellBatch, keys: Mapping[str, str], name: str) -> Array | float:
    """(items, points), or what can be broadcast to that."""
    return np.reshape(batch[keys[name]], np.shape(batch[keys[name]])[-2:]) if name in keys else 0.0


def _projection(space: Space, values: Callable[[Any], Mapping[str, Any]]) -> Form:
    def kernel(v: Any, cell: Any) -> Any:
        given, names = values(cell), space.media[cell.medium_index]
        terms = [inner(given[name], test.value) for name, test in zip(names, each(v), strict=True) if name in given]
        return sum(terms[1:], terms[0]) if terms else None

    return Form(kernel)
