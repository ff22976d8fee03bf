"""Sources and boundary values from an exact solution, by running the model's own kernels on formulas."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.calculus import derivative, uses_callable
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.graph import ZERO, constant, substitute, variable
from lymph_mpi.expressions.variables import COORDINATES, MATERIAL_TIME, Flux, Normal, Solution
from lymph_mpi.kernels.algebra import BATCH_AXES, Function, dot
from lymph_mpi.kernels.materials import DIFFUSIVE_FLUX, Values
from lymph_mpi.kernels.units import as_argument, unit_functions
from lymph_mpi.model.model import Model
from lymph_mpi.model.rates import Rates, reacts
from lymph_mpi.problem.fluxes import fluxes_in
from lymph_mpi.space.space import component_slices


def lifted(formulas: Any) -> Array:
    array = np.asarray(formulas, dtype=object)
    return array.reshape(*array.shape, *[1] * BATCH_AXES)


def lowered(name: str, values: Any) -> Coefficient:
    array = np.asarray(values, dtype=object)
    return Coefficient.of(name, array.reshape(array.shape[:-BATCH_AXES]))


def _function(scalar: Coefficient, dimension: int) -> Function:
    return Function(lambda: lifted(scalar.formulas), lambda: lifted(scalar.gradient(dimension).formulas))


class FormulaBatch:
    """Stands in for a batch, with formulas in place of numbers."""

    def __init__(self, values: Values, dimension: int, exact: Mapping[str, Coefficient]) -> None:
        self._known: dict[Any, Any] = {Solution(n): e.entries[0] for n, e in exact.items()} | {
            MATERIAL_TIME: variable("t")
        }
        self._values, self.dimension = values, dimension
        self.x = lifted([variable(axis) for axis in COORDINATES[:dimension]])
        self.normal = lifted([variable(Normal(k)) for k in range(dimension)])
        self.t: Any = variable("t")
        self.diameter = lifted(variable("diameter"))
        for name in fluxes_in(values.values()) if exact else ():
            species = (key.removeprefix("diffusivity.") for key in values if key.startswith("diffusivity."))
            functions = tuple(_function(exact[own], dimension) for own in species)
            flux = values[DIFFUSIVE_FLUX](name, functions, self)
            self._known |= {Flux(name, axis): entry for axis, entry in enumerate(lowered("", flux).entries)}

    def __getitem__(self, name: str) -> Any:
        value = self._values[name]
        return (
            lifted(value.map(lambda e: substitute(e, self._known)).formulas)
            if isinstance(value, Coefficient)
            else value
        )

    def __getattr__(self, name: str) -> Any:
        return self[name]

    def has(self, name: str) -> bool:
        return name in self._values

    def refuse(self, wrong: Array, fault: str) -> None:
        """Formulas have no points. The check of the parameters does this."""

    def formula(self, name: str, /, u: Array | None = None, **fields: Array) -> Array:
        known = {Solution(field): value.item() for field, value in (fields if u is None else fields | {"u": u}).items()}
        return lifted(self._values[name].map(lambda entry: substitute(entry, self._known | known)).formulas)


def total(terms: Any) -> Any:
    """A kernel's result, which may come by field."""
    if not isinstance(terms, Mapping):
        return terms
    present = [term for term in terms.values() if term is not None]
    return sum(present[1:], present[0]) if present else None


class Manufactured:
    """The strong form of one material's equations, applied to the exact solution."""

    def __init__(self, model: Model, exact: Mapping[str, Coefficient], transient: bool, dimension: int) -> None:
        self.model, self.exact, self.transient, self.dimension = model, exact, transient, dimension
        if any(uses_callable(entry) for name in model.fields for entry in exact[name].entries):
            raise InputError(
                "Sources and boundary values cannot be derived from an exact solution that is a callable. "
                "Give it as a formula, or give those data too."
            )
        self.slices = component_slices(model.fields, self.dimension)
        self.v = unit_functions([model.fields], self.dimension, 1 + self.dimension, 0)

    def _solution(self, time_derivatives: int = 0) -> Any:
        stacked = Coefficient.of("exact", [entry for name in self.model.fields for entry in self.exact[name].entries])
        for _ in range(time_derivatives):
            stacked = stacked.derivative("t")
        value, grad = lifted(stacked.formulas), lifted(stacked.gradient(self.dimension).formulas)
        return as_argument(self.model.fields, self.dimension, lambda: value, lambda: grad)

    def _slots(self, kernel: str, values: Values, *trial: Any) -> Array:
        """(components, jets): what multiplies the value and each derivative of v."""
        result = total(getattr(self.model, kernel)(*trial, self.v, FormulaBatch(values, self.dimension, self.exact)))
        if result is None:
            return np.array([[ZERO] * (1 + self.dimension)])
        return Coefficient.of("", result).formulas.reshape(-1, 1 + self.dimension)

    def _imbalance(self, values: Values) -> Array:
        terms = self._slots("stiffness", values, self._solution()) - self._slots("load", values)
        if self.transient:
            terms = terms + self._slots("mass", values, self._solution(self.model.time_derivatives))
            terms = terms + self._slots("damping", values, self._solution(1))
        return terms

    def sources(self, values: Values, missing: Mapping[str, str]) -> Values:
        """The loads `missing` (field -> key), which are zero in `values`."""
        model, cell = self.model, FormulaBatch(values, self.dimension, self.exact)
        residual = np.array(
            [
                row[0] - sum(derivative(q, axis) for q, axis in zip(row[1:], COORDINATES, strict=False))
                for row in self._imbalance(values)
            ]
        )
        rates = {}
        if reacts(model):
            names = Rates(model).names
            found = Rates(model)([lifted(self.exact[name].formulas) for name in names], cell)
            rates = {name: np.asarray(rate, dtype=object).item() for name, rate in zip(names, found, strict=True)}
            residual = residual - np.array([rates[name] for name in model.fields])
        derived = {}
        for field, key in missing.items():
            name = f"The {key} derived from [exact]"
            if field in model.local_fields:
                derived[key] = Coefficient.of(name, derivative(self.exact[field].entries[0], "t") - rates[field])
                continue
            unit = values | {key: values[key].map(lambda _: constant(1))}
            silent = {k: values[k].map(lambda _: ZERO) for k in values["loads"] if k != key}
            weight = self._slots("load", unit | silent)[self.slices[field], 0]
            derived[key] = Coefficient.of(name, (residual[self.slices[field]] / weight).reshape(values[key].shape))
        return derived

    def boundary_values(self, values: Values) -> dict[str, Coefficient]:
        face = FormulaBatch(values, self.dimension, self.exact)
        outward = dot(lifted(self._imbalance(values)[:, 1:]), face.normal)
        flux = {name: outward[part if self.model.fields[name] else part.start] for name, part in self.slices.items()}
        exact = {name: lifted(self.exact[name].formulas) for name in self.model.fields}
        data = self.model.boundary_data(exact, flux, face)
        return {key: lowered("The boundary value derived from [exact]", value) for key, value in data.items()}
