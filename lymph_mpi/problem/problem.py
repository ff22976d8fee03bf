"""A problem as the user states it, and its coefficients on a mesh."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lymph_mpi.errors import InputError, LymphError, name_point, suggestion
from lymph_mpi.expressions.below_zero import continued_coefficient, continued_rate
from lymph_mpi.expressions.coefficient import Coefficient, read_coefficient, with_normal
from lymph_mpi.expressions.graph import Expression, variable
from lymph_mpi.expressions.variables import COORDINATES, Solution
from lymph_mpi.kernels.algebra import Function, Pair
from lymph_mpi.kernels.face_batches import refuse_taken
from lymph_mpi.kernels.forms import Form, Kernel, added
from lymph_mpi.kernels.materials import DIFFUSIVE_FLUX, Materials, Values
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.model.model import Model
from lymph_mpi.model.parameters import REQUIRED, Parameter, value_label
from lymph_mpi.model.structure import SeparateSpecies, is_vetted
from lymph_mpi.model.terms import each
from lymph_mpi.problem.entries import Binding, Entry, PointSource, at_material_time, takes_changing_coefficients
from lymph_mpi.problem.fluxes import flux_symbols, refuse_circular_fluxes
from lymph_mpi.problem.manufactured import Manufactured, total
from lymph_mpi.space.method import Method

_KERNELS = {
    "stiffness": ("stiffness", "interior", "boundary"),
    "mass": ("mass",),
    "damping": ("damping", "interior_damping", "boundary_damping"),
    "load": ("load", "interior_load", "boundary_load"),
}


@dataclass(eq=False)
class Problem:
    """`media` are those of the model that the materials name, in the model's order."""

    model: Model
    media: Mapping[str, Model]
    materials: Sequence[Entry]
    boundaries: Sequence[Entry]
    symbols: Mapping[str, Expression]  # the names that formulas may use, with t if the problem is transient
    method: Method = Method()
    exact: Mapping[str, Coefficient] = field(default_factory=dict)
    initial: Mapping[str, Coefficient] = field(default_factory=dict)
    point_sources: Sequence[PointSource] = ()
    span: tuple[float, float] = (0.0, 0.0)  # the start and the end in time
    floors: Mapping[str, float] = field(default_factory=dict)  # of fields that stay non-negative: as good as zero
    _tables: dict[Any, Values] = field(default_factory=dict)

    @property
    def transient(self) -> bool:
        return "t" in self.symbols

    @property
    def dimension(self) -> int:
        return sum(axis in self.symbols for axis in COORDINATES)

    def changing_in(self, table: Values) -> list[Coefficient]:
        """The coefficients that depend on time or on the solution, and the data that depend on the solution."""
        parameters = {**self.media[table["medium"]].parameters, **table.get("condition parameters", {})}
        own = [table[key] for key, p in parameters.items() if key in table and not (p.load or p.uses_solution)]
        return [value for value in own if value.changes] + [table[key] for key in table["loads"] if table[key].fields]

    def kernels_for(self, batch: Any) -> Model:
        models = list(self.media.values())
        first, last = (models[batch.sides[k].medium_index] for k in (0, -1))
        return first if first is last else self.model.coupling(first, last)

    def form(self, cell: str, interior: str = "", boundary: str = "", *, only: Sequence[str] = ()) -> Form:
        """The kernels of these names, each from the medium or coupling of the batch at hand.

        With `only`, it is the form of these scalar fields alone, while the others are zero.
        """

        def call(name: str, *arguments: Any) -> Any:
            *functions, batch = arguments
            kernel = getattr(self.kernels_for(batch), name)
            if not only:
                return total(kernel(*arguments))
            terms = kernel(*(self._among_zeros(own, only) for own in functions), batch) or {}
            return total({field: terms.get(field) for field in only})

        def dispatch(name: str, always: bool = False) -> Kernel | None:
            is_defined = name and (always or any(medium.defines(name) for medium in self.media.values()))
            return partial(call, name) if is_defined else None

        return Form(dispatch(cell), dispatch(interior, len(self.media) > 1), dispatch(boundary), is_vetted(self.model))

    def _among_zeros(self, functions: Any, names: Sequence[str]) -> Any:
        if isinstance(functions, Pair):
            return Pair(*(self._among_zeros(side, names) for side in functions))
        zero = Function(lambda: np.zeros((1, 1, 1, 1)), lambda: np.zeros((self.dimension, 1, 1, 1, 1)))
        given = dict(zip(names, each(functions), strict=True))
        return tuple(given.get(name, zero) for name in self.model.fields)

    def forms(self, only: Sequence[str] = ()) -> dict[str, Form]:
        """With one time derivative, the damping is a part of the mass."""
        forms = {name: self.form(*kernels, only=only) for name, kernels in _KERNELS.items()}
        if self.model.time_derivatives == 1:
            forms["mass"] = added(forms["mass"], forms["damping"])
        return forms

    def uncoupled_fields(self) -> list[list[str]]:
        """Groups with no linear term between them, as far as the model says so."""
        groups = [{name} for name in self.model.fields]
        if not isinstance(self.model, SeparateSpecies):
            return []
        for pair in self.model.coupled_species():
            joined = [group for group in groups if not group.isdisjoint(pair)]
            groups = [group for group in groups if group not in joined] + [set().union(*joined)]
        return [[name for name in self.model.fields if name in group] for group in groups]

    def initial_formulas(self, suffix: str = "") -> dict[str, Coefficient]:
        """By field, from [initial] or else from [exact]. The suffix "_t" gives the time derivatives."""
        names = {name for medium in self.media.values() for name in (*medium.fields, *medium.local_fields)}
        exact = {name: value.derivative("t") if suffix else value for name, value in self.exact.items()}
        return exact | {name: self.initial[name + suffix] for name in names if name + suffix in self.initial}

    def bind(self, mesh: LocalMesh) -> Binding:
        """Does not communicate."""
        cells, kinds = np.arange(mesh.count), np.zeros(mesh.count, dtype=np.int64)
        combinations: list[tuple[Entry, ...]] = [()]
        selected = []
        for entry in self.materials:
            chosen = entry.selects(mesh, cells, mesh.cell_anchors, mesh.cells["region"])
            selected.append(chosen[: mesh.owned].sum())
            keys, kinds = np.unique(2 * kinds + chosen, return_inverse=True)
            combinations = [combinations[key // 2] + (entry,) * (key % 2) for key in keys]
        tables = []
        for kind, entries in enumerate(combinations if mesh.count else []):
            cell = np.argmax(kinds == kind)
            place = f"cell {mesh.root_numbers[cell]}, at {name_point(mesh.centroid[cell], 6)}"
            tables.append(self._table(entries, lambda: self._material(entries, place)))  # noqa: B023
        medium = np.array([list(self.media).index(table["medium"]) for table in tables], dtype=np.int64)[kinds]

        sides = mesh.boundary_sides
        owners, apart = mesh.side_cell[sides], list(self.model.fields) if self.model.conditions_by_field else [""]
        conditions = np.zeros((len(apart), len(sides)), dtype=np.int64)
        for number, entry in enumerate(self.boundaries, start=1):
            chosen = entry.selects(mesh, owners, mesh.side_anchors(sides), mesh.cells["boundary"].values[sides])
            selected.append(chosen.sum())
            conditions[np.ix_(np.isin(apart, entry.given.get("fields", apart)), chosen)] = number
        count, choices = len(tables), [None, *self.boundaries]
        keys, of_boundary = np.unique(np.vstack([conditions, kinds[owners]]), axis=1, return_inverse=True)
        for *numbers, kind in keys.T:
            given = tuple(choices[number] for number in numbers)
            tables.append(self._table((given, combinations[kind]), partial(self._conditions, given, tables[kind])))
        of_boundary, condition = of_boundary.ravel(), conditions.max(axis=0)
        materials = Materials(tables, kinds, count + of_boundary)
        return Binding(medium, materials, np.array(selected, dtype=np.int64), int((condition == 0).sum()))

    def _table(self, key: Any, make: Callable[[], Values]) -> Values:
        if key not in self._tables:
            self._tables[key] = make()
        return self._tables[key]

    @property
    def solution_symbols(self) -> dict[str, Expression]:
        """The fields that coefficients may depend on. A name that the case has defined keeps its meaning."""
        model = self.model
        names = (*model.fields, *model.local_fields) if takes_changing_coefficients(model) else ()
        fields = {name: variable(Solution(name)) for name in names if name not in self.symbols}
        return fields | flux_symbols(model, self.dimension, self.symbols)

    def read(self, name: str, given: Any, parameter: Parameter, on_faces: bool = False) -> Coefficient:
        is_data = parameter.load or parameter.uses_solution
        # A callable of a coefficient has never taken more than the point.
        changing = takes_changing_coefficients(self.model) and not callable(given)
        symbols = {word: node for word, node in self.symbols.items() if is_data or changing or not node.changes}
        symbols |= self.solution_symbols if changing else {}
        symbols |= {"u": variable(Solution("u"))} if parameter.uses_solution and "u" in self.model.fields else {}
        symbols = with_normal(symbols, self.dimension) if on_faces else symbols
        value = read_coefficient(
            name, given, symbols, (0, 2) if parameter.rank == 2 else (parameter.rank,), self.dimension
        )
        if not is_data and "t" in value.names:
            value = value.map(at_material_time)
        value = self._continued(value, is_data)
        return value.as_matrix(self.dimension) if parameter.rank == 2 else value

    def _continued(self, value: Coefficient, is_data: bool) -> Coefficient:
        """With a value for the undershoots of the fields that stay non-negative."""
        if value.fields.isdisjoint(self.floors):
            return value
        if is_data:
            return value.map(lambda entry: continued_rate(entry, self.floors, self.model.local_fields))
        return value.map(lambda entry: continued_coefficient(entry, self.floors))

    def _complete(
        self, given: Mapping[str, tuple[str, Any]], parameters: Mapping[str, Parameter], of: str, on_faces: bool = False
    ) -> Values:
        """`given` maps each key to its full name and its value."""
        refuse_taken(parameters, also=("kind", "value", "essential", "medium", "loads", "regions", "where", "on"))
        values: Values = {}
        for key, parameter in parameters.items():
            if parameter.words or (key not in given and parameter.only_in_time and not self.transient):
                continue
            if key not in given and parameter.default is REQUIRED:
                raise InputError(f"The key '{key}' is missing for {of}. Add it.")
            name, value = given.get(key, (key, parameter.default))
            if value is not None:
                values[key] = self.read(name, value, parameter, on_faces)
        return values

    def _material(self, entries: tuple[Entry, ...], place: str) -> Values:
        if not entries:
            raise InputError(f"No [[material]] holds on {place}. Add one without 'regions' or 'where' in front.")
        named = [entry.given["medium"] for entry in entries if "medium" in entry.given]
        if not named and len(self.model.media()) > 1:
            raise InputError(f"The material of {place} has no 'medium'. Give one of {', '.join(self.model.media())}.")
        medium = named[-1] if named else next(iter(self.media))
        model = self.media[medium]
        given: dict[str, tuple[str, Any]] = {}
        for entry in entries:
            for key in entry.given.keys() & model.parameters.keys():
                others = model.parameters[key].replaces or ()
                for other in [others] if isinstance(others, str) else others:
                    if other in entry.given:
                        raise InputError(f"{entry.name} gives both '{key}' and '{other}'. Keep one of them.")
                    given.pop(other, None)
                given[key] = (f"{entry.name}.{key}", entry.given[key])
        values = self._complete(given, model.parameters, f"the material of {place}")
        position = np.array([self.symbols[axis] for axis in COORDINATES[: self.dimension]])
        words = {key: word for key, (_, word) in given.items() if model.parameters[key].words}
        try:
            derived = model.derive({key: value.formulas[()] for key, value in values.items()} | words | {"x": position})
        except InputError as error:
            raise InputError(f"The material of {place}: {error}") from None
        for key, formulas in derived.items():
            name = values[key].name if key in values else f"{key} (derived from {entries[-1].name})"
            values[key] = Coefficient.of(name, formulas)
        values |= {"medium": medium, "loads": tuple(key for key, p in model.parameters.items() if p.load)}
        if isinstance(model, SeparateSpecies):
            refuse_circular_fluxes(values)
            values[DIFFUSIVE_FLUX] = model.diffusive_flux
        if self.exact:
            missing = {name: key for name, key in model.sources.items() if key not in given}
            values |= self._from_exact(model, lambda made: made.sources(values, missing)) if missing else {}
        return values

    def _from_exact(self, model: Model, derive: Callable[[Manufactured], Values]) -> Values:
        try:
            with warnings.catch_warnings():
                # NumPy before 1.25 turns a failed comparison into this warning and False.
                warnings.filterwarnings("error", "elementwise comparison", DeprecationWarning)
                return derive(Manufactured(model, self.exact, self.transient, self.dimension))
        except LymphError:
            raise
        except (TypeError, KeyError, AttributeError, DeprecationWarning) as error:
            raise InputError(
                f"Data cannot be derived from [exact], because a kernel of {model.name} does more than arithmetic "
                f"({error}). Give the sources and boundary values yourself."
            ) from None

    def _conditions(self, entries: tuple[Entry | None, ...], material: Values) -> Values:
        """From one entry or, where conditions hold by field, from one for each."""
        if not self.model.conditions_by_field:
            return self._boundary(entries[0], material)
        values: Values = material | {"condition parameters": {}, "held values": {}, "essential": False}
        for position, (name, entry) in enumerate(zip(self.model.fields, entries, strict=True)):
            own, label = self._boundary(entry, material, name), value_label(position, name)
            values |= {key: own[key] for key in (label, *own["condition parameters"])} | {f"kind.{name}": own["kind"]}
            values["kind"] = own["kind"] if values.get("kind", own["kind"]) == own["kind"] else "mixed"
            values["loads"] += (label,)
            values[f"key of value.{name}"] = label
            for key in ("condition parameters", "held values", "essential"):
                values[key] = values[key] | own.get(key, {})
        return values

    def _boundary(self, entry: Entry | None, material: Values, only: str | None = None) -> Values:
        model = self.media[material["medium"]]
        entry = entry or Entry("", None, None, {"kind": "neumann", "value": 0})
        given, name = entry.given, entry.name
        if given["kind"] not in model.conditions:
            raise InputError(
                f"{name}: a face of the medium {material['medium']} cannot be '{given['kind']}'. "
                f"{suggestion(given['kind'], model.conditions)}"
            )
        condition = model.conditions[given["kind"]]
        if only:
            own = {key: parameter for key, parameter in condition.parameters.items() if key.endswith(f".{only}")}
            condition, material = replace(condition, parameters=own), material | {f"kind.{only}": given["kind"]}
        values = material | self._complete(
            {k: (f"{name}.{k}", v) for k, v in given.items()}, condition.parameters, name, on_faces=True
        )
        values |= {key: given.get(key, choices[0]) for key, choices in condition.choices.items()}
        values |= {
            "kind": given["kind"],
            "essential": condition.essential,
            "condition parameters": condition.parameters,
        }
        data = given.get("value", {})
        if not isinstance(data, Mapping):
            everywhere = only or (isinstance(data, int | float) and data == 0)
            data = dict.fromkeys(list(condition.data)[: None if everywhere else 1], data)
        derived: Values = {}
        if self.exact and condition.from_exact and ({only} if only else condition.data.keys()) - data.keys():
            derived = self._from_exact(model, lambda made: made.boundary_values(values))
        for position, (key, ranks) in enumerate(condition.data.items()):
            if only not in (None, key):
                continue
            label = value_label(position, key)
            if key in derived and key not in data:
                values[label] = derived[key]
            else:
                full_name = f"{name}.value.{key}" if isinstance(given.get("value"), Mapping) else f"{name}.value"
                symbols = with_normal(self.symbols, self.dimension)
                fields = {} if callable(data.get(key)) else self.solution_symbols
                read = read_coefficient(full_name, data.get(key, 0), symbols | fields, ranks, self.dimension)
                if read.fields and condition.essential:
                    raise InputError(
                        f"{full_name} fixes the solution, so it cannot depend on it. Use a Robin condition."
                    )
                values[label] = replace(self._continued(read, is_data=True), on_boundary=True)
            values["loads"] += (label,)
            if condition.essential and key in self.solution_symbols:
                values["held values"] = values.get("held values", {}) | {key: values[label].map(at_material_time)}
        return values
