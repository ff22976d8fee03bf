"""What a kernel is told about a batch of cells."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.errors import InputError, name_point, suggestion
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.evaluation import evaluate, without_removable_gaps
from lymph_mpi.expressions.variables import (
    COORDINATES,
    MATERIAL_TIME,
    CellArray,
    Flux,
    SameCell,
    Solution,
    Variable,
)
from lymph_mpi.kernels.algebra import BATCH_AXES
from lymph_mpi.kernels.known import known_function
from lymph_mpi.kernels.materials import DIFFUSIVE_FLUX, Context, Dependence
from lymph_mpi.kernels.points import BatchPoints, LazyRule, Varies
from lymph_mpi.space.known import KnownField
from lymph_mpi.space.space import Space

_POSITION = frozenset(COORDINATES)


def per_item(values: Array) -> Array:
    """(..., items) with the axes that kernels expect."""
    return values[..., None, None, :, None]


class CellBatch(BatchPoints):
    """What kernels know as a `Cell`."""

    def __init__(
        self, space: Space, context: Context, cells: Array, materials: Array, rule: LazyRule, degree: int | None = None
    ) -> None:
        super().__init__(space, cells, rule, degree)
        self._context, self._materials, self.degree_was_read = context, materials, False
        self._values: dict[tuple[Coefficient, ...], Array] = {}
        self._kept: dict[int, dict[Any, Any]] = {}
        self._perturbations: dict[str, Array] = {}  # of the solution, for differences

    @property
    def sides(self) -> tuple["CellBatch", ...]:
        return (self,)

    @property
    def x(self) -> Array:
        if self.constant_only:
            raise Varies
        return self.position[:, None, None]

    @property
    def t(self) -> float:
        self._context.scene.reads.time = True
        return self._context.scene.at.time

    @property
    def degree(self) -> Array:
        self.degree_was_read = True
        return per_item(self._space.degrees[self.cells])

    @property
    def diameter(self) -> Array:
        return per_item(self._space.mesh.diameter[self.cells])

    @property
    def dimension(self) -> int:
        # A parameter of this name was allowed before batches had the attribute.
        return self["dimension"] if self.has("dimension") else self._space.mesh.dimension

    @cached_property
    def _by_material(self) -> list[tuple[int, Array]]:
        return list(groups(self._materials))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or hasattr(type(self), name):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name: str) -> Any:
        scene = self._context.scene
        if name in scene.fields:
            return self.evaluate(scene.fields[name])
        tables = [scene.tables[material] for material, _ in self._by_material]
        if name not in tables[0]:
            raise InputError(f"A kernel asks for '{name}', which is no parameter here. {suggestion(name, tables[0])}")
        given = tuple(table[name] for table in tables)
        if isinstance(given[0], KnownField):
            rows = self._variable(SameCell(given[0].fingerprint))
            return known_function(name, given[0], self.x[:, 0, 0], self._inside(), rows)
        if not isinstance(given[0], Coefficient):
            return given[0]
        if not self.constant_only and given in self._values:
            return self._values[given]
        names = frozenset().union(*(coefficient.names for coefficient in given))
        if self.constant_only and (names & _POSITION or any(coefficient.fields for coefficient in given)):
            raise Varies
        if any(coefficient.changes for coefficient in given):
            on_solution = any(coefficient.fields for coefficient in given)
            dependence = Dependence.SOLUTION if on_solution else Dependence.TIME
            scene.reads.dependence = max(scene.reads.dependence, dependence)
            return self._merged(given, {})
        if given not in self._values:
            self._values[given] = self._merged(given, {})
        return self._values[given]

    def _inside(self) -> Array:
        """The points, moved off the cell's sides."""
        return self.position

    def has(self, name: str) -> bool:
        return name in self._context.scene.tables[self._materials[0]]

    def in_region(self, *names: str | int) -> Array:
        mesh = self._space.mesh
        codes = mesh.catalogue.region_codes(names, "in_region")
        return per_item(np.isin(mesh.cells["region"][self.cells], codes or ()) | (codes is None)).astype(float)

    def needs_solution(self, name: str) -> bool:
        """Whether a parameter depends on the solution, and there is none yet."""
        scene = self._context.scene
        return not scene.at.solution and bool(scene.tables[self._materials[0]][name].fields)

    def formula(self, name: str, /, u: Array | None = None, **fields: Array) -> Array:
        given = [self._context.scene.tables[material][name] for material, _ in self._by_material]
        return self._merged(given, fields if u is None else fields | {"u": u})

    def solution_values(self) -> dict[str, Array]:
        """Of each scalar field of the pass's solution, perhaps `perturbed`; NaN in a medium that lacks the field."""
        values: dict[str, Array] = {}
        for field in self._context.scene.at.solution:
            own = field.space.media[self.medium_index]
            functions: Any = self.evaluate(field) if own else ()
            values |= dict.fromkeys(field.space.ranks, np.full((1, 1, *self.quadrature[1].shape), np.nan))
            values |= {n: f.value for n, f in zip(own, functions if len(own) != 1 else [functions], strict=True)}
        return values | {name: values[name] + change for name, change in self._perturbations.items()}

    @contextmanager
    def perturbed(self, changes: Mapping[str, Array]) -> Iterator[None]:
        """Coefficients see the solution with these changes added, by field."""
        self._perturbations = dict(changes)
        try:
            yield
        finally:
            self._perturbations = {}

    def _own_flux(self, name: str) -> Array:
        species = self.evaluate(self._context.scene.at.solution[0])
        return self[DIFFUSIVE_FLUX](name, species, self)

    def _flux(self, flux: Flux) -> Array:
        """All components of what formulas mean by it."""
        return self._own_flux(flux.field)

    def _for_coefficients(self) -> dict[str, Array]:
        return self.solution_values()

    def _merged(self, given: Sequence[Coefficient], fields: Mapping[str, Array]) -> Array:
        if any(not coefficient.fields.issubset(fields) for coefficient in given):
            fields = self._for_coefficients() | dict(fields)
        if all(coefficient is given[0] for coefficient in given):
            return self._evaluated(given[0], -1, slice(None), fields)
        parts = [self._evaluated(c, key, rows, fields) for c, (key, rows) in zip(given, self._by_material, strict=True)]
        merged = np.empty((*parts[0].shape[:-2], len(self.cells), max(part.shape[-1] for part in parts)))
        for part, (_, rows) in zip(parts, self._by_material, strict=True):
            merged[..., rows, :] = part
        return merged

    def _evaluated(self, coefficient: Coefficient, key: int, rows: Array | slice, fields: Mapping[str, Array]) -> Array:
        def lookup(name: Variable) -> Any:
            if name in ("t", MATERIAL_TIME):
                return np.float64(at.time if name == "t" else time)
            if isinstance(name, Flux):
                return flux(replace(name, axis=0))[name.axis, 0, 0][rows]
            return (fields[name.field][0, 0] if isinstance(name, Solution) else self._variable(name))[rows]

        flux = cache(self._flux) if coefficient.fields else self._flux
        formulas, at, entries = self._entries(coefficient), self._context.scene.at, list[Any]()
        for time, weight in at.for_coefficients if MATERIAL_TIME in coefficient.names else [(at.time, 1.0)]:  # noqa: B007
            own = evaluate(formulas, lookup, self._kept.setdefault(key, {}))
            own = without_removable_gaps(formulas, lookup, own) if coefficient.fields else own
            own = own if weight == 1 else [weight * entry for entry in own]
            entries = [a + b for a, b in zip(entries, own, strict=True)] if entries else own
        values = np.asarray(entries[0])[None] if len(entries) == 1 else np.stack(np.broadcast_arrays(*entries))
        values = values.reshape(*coefficient.shape, *[1] * (BATCH_AXES + 1 - values.ndim), *values.shape[1:])
        if not coefficient.fields and not np.isfinite(values).all():
            self.refuse(~np.isfinite(values), f"{coefficient.name} is infinite or not a number", rows)
        return values

    def _entries(self, coefficient: Coefficient) -> tuple[Any, ...]:
        return coefficient.entries

    def _variable(self, name: Variable) -> Array:
        if name in COORDINATES:
            return self.position[COORDINATES.index(name)]
        mesh = self._space.mesh
        return (mesh.cell_variable(name) if isinstance(name, CellArray) else mesh.diameter)[self.cells, None]

    def look_up(self, name: Variable) -> Array:
        """A flux, or a variable of formulas that does not change in time: (items, 1 or points)."""
        return self._flux(name)[name.axis, 0, 0] if isinstance(name, Flux) else self._variable(name)

    def refuse(self, wrong: Array, fault: str, rows: Array | slice = slice(None)) -> None:
        """Raise an error that names the first point where `wrong` holds."""
        position = self.position[:, rows]
        wrong = np.broadcast_to(wrong.reshape(-1, *wrong.shape[-2:]).any(axis=0), position.shape[1:])
        item, point = np.argwhere(wrong)[0]
        place = name_point(position[:, item, point], 6)
        when = f" and t = {self.t:g}" if self.t else ""
        number = self._space.mesh.numbers[self.cells[rows][item]]
        raise InputError(f"{fault} at {place}{when}, in cell {number}. Correct its value or formula.")
