"""Any number of fields, each with  capacity ∂ₜc - ∇·(diffusivity ∇c) = rate + source.  States do not diffuse."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.calculus import derivative
from lymph_mpi.expressions.graph import ZERO
from lymph_mpi.expressions.variables import Flux
from lymph_mpi.kernels.algebra import Function, Pair, dot
from lymph_mpi.kernels.arguments import Cell, Face, Side
from lymph_mpi.model.derived import Derived
from lymph_mpi.model.model import Fineness, Model
from lymph_mpi.model.parameters import Condition, Parameter, value_label
from lymph_mpi.model.structure import SeparateSpecies
from lymph_mpi.model.terms import Term, each
from lymph_mpi.physics.anisotropy import along_fibres, leaks_across
from lymph_mpi.physics.diffusion import Diffusion, between, on_the_boundary, tested

Species = Function | tuple[Function, ...]
_OF_SPECIES = ("diffusivity", "fibre", "fibre_diffusivity", "sheet", "sheet_diffusivity")


class ReactionSystem(Model[Species], SeparateSpecies):
    keeps_sign = conditions_by_field = True

    def __init__(self, species: Sequence[str], states: Sequence[str]) -> None:
        self._names = names = [*species, *states]
        if not species or not all(isinstance(name, str) and name.isidentifier() for name in names):
            raise InputError('A system needs species = ["u", ...], and each species and state is one word. Name them.')
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"'{twice[0]}' is named twice among the species and states. Keep one.")
        self.fields, self.local_fields = dict.fromkeys(species, 0), tuple(states)
        self.sources = {name: f"source.{name}" for name in names}
        of_all = {key: Diffusion.parameters[key] for key in ("capacity", "source")}
        of_all["rate"] = Parameter(0, uses_solution=True)
        self.parameters = {f"{key}.{name}": Diffusion.parameters[key] for key in _OF_SPECIES for name in species}
        self.parameters |= {f"{key}.{name}": parameter for key, parameter in of_all.items() for name in names}
        self.parameters |= {f"capacity.{name}": Parameter(1) for name in species}  # `check` allows a plain 0
        data = dict.fromkeys(species, (0,))
        self.conditions: dict[str, Condition] = {
            kind: replace(
                own, data=data, parameters={f"{k}.{n}": p for k, p in own.parameters.items() for n in species}
            )
            for kind, own in Diffusion.conditions.items()
        }

    def derive(self, given: dict[str, Any]) -> dict[str, Any]:
        derived, rates = dict[str, Any](), {name: given[f"rate.{name}"] for name in self._names}
        for name in self.fields:
            own = {key: given[f"{key}.{name}"] for key in _OF_SPECIES if f"{key}.{name}" in given}
            derived[f"diffusivity.{name}"] = along_fibres(own)
        for name in self.local_fields:
            capacity, source = given[f"capacity.{name}"], given[f"source.{name}"]
            # A source is integrated apart from the rate only if it stays data.
            apart = not (capacity.changes or source.fields)
            rates[name] = (rates[name] + (ZERO if apart else source)) / capacity
            derived[f"source.{name}"] = source / capacity if apart else ZERO
        derived |= {f"has no capacity.{name}": float(given[f"capacity.{name}"] is ZERO) for name in self.fields}
        axes = range(len(given["x"]))
        derived["slopes by flux"] = [
            [[derivative(rates[of], Flux(by, axis)) for axis in axes] for by in self.fields] for of in self.fields
        ]
        return derived | {"all rates": list(rates.values())} | {f"whole rate.{n}": rate for n, rate in rates.items()}

    def check(self, cell: Cell) -> None:
        for name in self.fields:
            if (wrong := (cell[f"capacity.{name}"] <= 0) & (cell[f"has no capacity.{name}"] == 0)).any():
                cell.refuse(wrong, f"capacity.{name} must be positive, or the number 0 in a whole material, but is not")

    def rates(self, values: Mapping[str, Array], cell: Cell) -> Mapping[str, Array]:
        return dict(zip(self._names, cell.formula("all rates", **values), strict=True))

    def diffusive_flux(self, name: str, u: Species, cell: Cell) -> Array:
        return -dot(cell[f"diffusivity.{name}"], each(u)[list(self.fields).index(name)].grad)

    def derived_fields(self, dimension: int) -> Mapping[str, Derived]:
        def flux(name: str) -> Derived:
            return Derived(partial(self.diffusive_flux, name), 1, family="flux")

        return {f"flux_{name}": flux(name) for name in self.fields if f"flux_{name}" not in self._names}

    def is_laplacian(self, given: Mapping[str, Any]) -> bool:
        return all(given[f"diffusivity.{name}"].is_isotropic for name in self.fields)

    def weak_spots(self, cell: Cell, fineness: Fineness) -> Iterator[tuple[Array, str, str]]:
        for name in self.fields:
            yield from leaks_across(cell[f"diffusivity.{name}"], fineness)

    def _each(self, *arguments: Species) -> Iterator[tuple[Any, ...]]:
        """Each species' name, with its function in every argument."""
        return zip(self.fields, *map(each, arguments), strict=True)

    def mass(self, u: Species, v: Species, cell: Cell) -> Term:
        return {name: cell[f"capacity.{name}"] * a.value * b.value for name, a, b in self._each(u, v)}

    def stiffness(self, u: Species, v: Species, cell: Cell) -> Term:
        return {name: dot(dot(cell[f"diffusivity.{name}"], a.grad), b.grad) for name, a, b in self._each(u, v)}

    def interior(self, u: Pair[Species], v: Pair[Species], face: Face) -> Term:
        terms = {}
        for name, *sides in self._each(*u, *v):
            diffusivity = Pair(face.plus[f"diffusivity.{name}"], face.minus[f"diffusivity.{name}"])
            terms[name] = between(Pair(*sides[:2]), Pair(*sides[2:]), face, diffusivity)
        return terms

    def boundary(self, u: Species, v: Species, face: Side) -> Term:
        terms = {name: on_the_boundary(a, b, face, f".{name}") for name, a, b in self._each(u, v)}
        return {name: term for name, term in terms.items() if term is not None} or None

    def load(self, v: Species, cell: Cell) -> Term:
        return {name: cell[f"source.{name}"] * test.value for name, test in self._each(v)}

    def boundary_load(self, v: Species, face: Side) -> Term:
        tests = enumerate(self._each(v))
        return {name: face[value_label(k, name)] * tested(test, face, f".{name}") for k, (name, test) in tests}

    def boundary_data(self, u: Mapping[str, Array], flux: Mapping[str, Array], face: Side) -> dict[str, Array]:
        data = super().boundary_data(u, flux, face)
        robin = [name for name in self.fields if face.has(f"coefficient.{name}")]
        return data | {name: flux[name] + face[f"coefficient.{name}"] * u[name] for name in robin}
