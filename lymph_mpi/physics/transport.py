"""Advection and cross-diffusion: terms that join the flux of a scalar model, or of any species of a system.

With both, the flux of a field n is  velocity n - diffusivity ∇n - Σ cross_diffusivity[c] ∇c.  Each class adds its
kernels to those of the model that it is composed with. A case that uses neither runs the plain model.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.expressions.calculus import derivative
from lymph_mpi.expressions.graph import ZERO, Expression, variable
from lymph_mpi.expressions.variables import Flux, FluxOfJump
from lymph_mpi.kernels.algebra import Function, Pair, average, dot, jump, plus_weight
from lymph_mpi.kernels.arguments import Cell, Face, Side
from lymph_mpi.model.model import Model
from lymph_mpi.model.parameters import Condition, Parameter, value_label
from lymph_mpi.model.structure import Upwinded
from lymph_mpi.model.terms import Term, each
from lymph_mpi.physics.diffusion import Diffusion
from lymph_mpi.physics.system import ReactionSystem


class Species(NamedTuple):
    """A field that diffuses."""

    name: str
    position: int  # among the model's fields
    suffix: str  # of its parameters' names, as in "diffusivity.c"; a scalar model has none

    def of(self, functions: Any) -> Function:
        return each(functions)[self.position]

    def on_both_sides(self, functions: Pair[Any]) -> Pair[Function]:
        return Pair(self.of(functions.plus), self.of(functions.minus))

    def condition(self, face: Side) -> str:
        return str(face[f"kind{self.suffix}"])

    def boundary_value(self, face: Side) -> Array:
        return face[value_label(self.position, self.name)]

    def normal_diffusivities(self, face: Face) -> Pair[Array]:
        return _along_normal(face, f"diffusivity{self.suffix}")


def _species(model: Model[Any]) -> dict[str, Species]:
    by_field = isinstance(model, ReactionSystem)
    return {name: Species(name, k, f".{name}" if by_field else "") for k, name in enumerate(model.fields)}


def _along_normal(face: Face, tensor: str) -> Pair[Array]:
    return Pair(*(dot(dot(side[tensor], face.normal), face.normal) for side in (face.plus, face.minus)))


class _AddedTerms(Model[Any]):
    """It comes before the plain model among the bases of a composed one, so `super()` has that model's kernels."""

    plain: Model[Any]
    added_tensors: tuple[str, ...] = ()  # the keys of further diffusivities

    def added(self, terms: Term, more: Iterable[tuple[Species, Array]]) -> Term:
        """The sum, by field."""
        by_field = dict(terms) if isinstance(terms, Mapping) else {next(iter(self.fields)): terms}
        for species, term in more:
            before = by_field.get(species.name)
            by_field[species.name] = term if before is None else before + term
        return {name: term for name, term in by_field.items() if term is not None} or None

    def is_laplacian(self, given: Mapping[str, Any]) -> bool:
        return self.plain.is_laplacian(given) and all(given[key].is_isotropic for key in self.added_tensors)

    def norm_kernels(self) -> Model[Any]:
        return self.plain


def _composed(terms: type[_AddedTerms], model: Model[Any], **members: Any) -> Model[Any]:
    """A copy of the model with these terms. It keeps its name, and counts as the package's own only if it was."""
    base = type(model)
    composed: Model[Any] = object.__new__(type(base.__name__, (terms, base), {"__module__": base.__module__}))
    vars(composed).update({"plain": model} | vars(model) | members)
    return composed


class _Carried(_AddedTerms):
    carried: tuple[Species, ...]  # those that have a velocity

    @staticmethod
    def outward_speed(species: Species, side: Side) -> Array:
        return dot(side[f"velocity{species.suffix}"], side.normal)

    def leaving_speeds(self, species: Species, face: Face) -> Pair[Array]:
        """The speed at which each side's value leaves it. Unless the velocity jumps, one of the two is zero.

        Where it jumps, diffusion makes the field continuous, and the flux is consistent only with the mean velocity
        that the diffusive flux's weights give. Without diffusion the field jumps too, and each side's own velocity is
        right. That one takes over as far as the flow outweighs the diffusive penalty.
        """
        own = Pair(self.outward_speed(species, face.plus), self.outward_speed(species, face.minus))
        diffusivities = species.normal_diffusivities(face)
        mean = average(Pair(own.plus, -own.minus), diffusivities)
        fastest = np.maximum(np.abs(own.plus), np.abs(own.minus))
        resolved = np.minimum(face.weighted_penalty(diffusivities) / np.where(fastest > 0, fastest, 1), 1)
        return Pair(
            resolved * np.maximum(mean, 0) + (1 - resolved) * np.maximum(own.plus, 0),
            resolved * np.maximum(-mean, 0) + (1 - resolved) * np.maximum(own.minus, 0),
        )


def _of_jumps(velocity: Expression) -> Expression:
    """What the fluxes in a component of a velocity add to it on a face."""
    fluxes = sorted((name for name in velocity.names if isinstance(name, Flux)), key=repr)
    return sum((derivative(velocity, flux) * variable(FluxOfJump(flux.field, flux.axis)) for flux in fluxes), ZERO)


class Advection(_Carried, Upwinded):
    """∇·(velocity u), with the upwind flux. Neumann and Robin data are the total flux, so those faces get no term."""

    def _is_outflow(self, kind: str) -> bool:
        """A model's own condition of that name brings its own terms."""
        return kind == "outflow" and kind not in self.plain.conditions

    def derive(self, given: dict[str, Any]) -> dict[str, Any]:
        return super().derive(given) | {
            f"velocity of jumps{species.suffix}": list(map(_of_jumps, given[f"velocity{species.suffix}"]))
            for species in self.carried
        }

    def _carried_by_jumps(self, u: Any, v: Any, side: Side) -> Iterator[tuple[Species, Array]]:
        """The cell's term, for the part of a flux that sits on its faces.

        With it, a velocity that follows a flux has the divergence that this flux's own equation gives it, so it
        keeps an even concentration even.
        """
        for species in self.carried:
            if (velocity := side[f"velocity of jumps{species.suffix}"]).any():
                yield species, -species.of(u).value * dot(velocity, species.of(v).grad)

    def stiffness(self, u: Any, v: Any, cell: Cell) -> Term:
        def term(species: Species) -> Array:
            return -species.of(u).value * dot(cell[f"velocity{species.suffix}"], species.of(v).grad)

        return self.added(super().stiffness(u, v, cell), ((species, term(species)) for species in self.carried))

    def interior(self, u: Pair[Any], v: Pair[Any], face: Face) -> Term:
        def term(species: Species) -> Array:
            speeds = self.leaving_speeds(species, face)
            values = species.on_both_sides(u)
            flux: Array = speeds.plus * values.plus.value - speeds.minus * values.minus.value
            return flux * jump(species.on_both_sides(v))

        upwind = ((species, term(species)) for species in self.carried)
        plus, minus = map(self._carried_by_jumps, u, v, (face.plus, face.minus))
        return self.added(super().interior(u, v, face), [*upwind, *plus, *minus])

    def boundary(self, u: Any, v: Any, face: Side) -> Term:
        leaving = (
            (species, np.maximum(self.outward_speed(species, face), 0) * species.of(u).value * species.of(v).value)
            for species in self.carried
            if species.condition(face) == "dirichlet" or self._is_outflow(species.condition(face))
        )
        return self.added(super().boundary(u, v, face), [*leaving, *self._carried_by_jumps(u, v, face)])

    def boundary_load(self, v: Any, face: Side) -> Term:
        def term(species: Species) -> Array:
            speed = np.maximum(-self.outward_speed(species, face), 0)
            return speed * species.boundary_value(face) * species.of(v).value

        entering = ((species, term(species)) for species in self.carried if species.condition(face) == "dirichlet")
        return self.added(super().boundary_load(v, face), entering)

    def boundary_data(self, u: Mapping[str, Array], flux: Mapping[str, Array], face: Side) -> dict[str, Array]:
        data = super().boundary_data(u, flux, face)
        for species in self.carried if self._is_outflow(face.kind) else ():
            speed = self.outward_speed(species, face)
            # Formulas have a square root, but no maximum that NumPy can call.
            data[species.name] = flux[species.name] + (speed + np.sqrt(speed * speed)) / 2 * u[species.name]
        return data

    def norm_kernels(self) -> Model[Any]:
        return _composed(_UpwindNorm, self.plain, carried=self.carried)


class _UpwindNorm(_Carried):
    """What upwinding dissipates: |velocity · n| / 2 times the squared jump."""

    def interior(self, u: Pair[Any], v: Pair[Any], face: Face) -> Term:
        def term(species: Species) -> Array:
            speeds = self.leaving_speeds(species, face)
            return (speeds.plus + speeds.minus) / 2 * jump(species.on_both_sides(u)) * jump(species.on_both_sides(v))

        return self.added(super().interior(u, v, face), ((species, term(species)) for species in self.carried))

    def boundary(self, u: Any, v: Any, face: Side) -> Term:
        fixed = (
            (species, np.abs(self.outward_speed(species, face)) / 2 * species.of(u).value * species.of(v).value)
            for species in self.carried
            if species.condition(face) == "dirichlet"
        )
        return self.added(super().boundary(u, v, face), fixed)


class _Link(NamedTuple):
    """The flux of `moved` gains -tensor ∇`driver`."""

    moved: Species
    driver: Species

    @property
    def key(self) -> str:
        return f"cross_diffusivity.{self.moved.name}.{self.driver.name}"


def _weights(species: Species, face: Face) -> Pair[Array]:
    """Of the two sides in the mean of a species' flux. All its parts need the same, as only their sum is continuous."""
    diffusivities = species.normal_diffusivities(face)
    plus = np.where(diffusivities.plus + diffusivities.minus > 0, plus_weight(diffusivities), 0.5)
    return Pair(plus, 1 - plus)


class CrossDiffusion(_AddedTerms):
    """By symmetric interior penalty for the whole matrix of diffusivities, so a symmetric one stays symmetric."""

    links: tuple[_Link, ...]

    def coupled_species(self) -> list[tuple[str, str]]:
        return [(link.moved.name, link.driver.name) for link in self.links]

    def diffusive_flux(self, name: str, u: Any, cell: Cell) -> Array:
        assert isinstance(self.plain, ReactionSystem)
        driven = (dot(cell[link.key], link.driver.of(u).grad) for link in self.links if link.moved.name == name)
        return self.plain.diffusive_flux(name, u, cell) - sum(driven)

    def stiffness(self, u: Any, v: Any, cell: Cell) -> Term:
        def term(link: _Link) -> Array:
            return dot(dot(cell[link.key], link.driver.of(u).grad), link.moved.of(v).grad)

        return self.added(super().stiffness(u, v, cell), ((link.moved, term(link)) for link in self.links))

    def interior(self, u: Pair[Any], v: Pair[Any], face: Face) -> Term:
        def term(link: _Link) -> Array:
            conormals = [dot(side[link.key], face.normal) for side in (face.plus, face.minus)]
            trial = link.driver.on_both_sides(u)
            test = link.moved.on_both_sides(v)
            of_moved = _weights(link.moved, face)
            of_driver = _weights(link.driver, face)

            def flux(w: Pair[Function], weights: Pair[Array]) -> Array:
                return weights.plus * dot(conormals[0], w.plus.grad) + weights.minus * dot(conormals[1], w.minus.grad)

            # Equal stiffnesses have weights of a half, which the factor 4 replaces by those of the two species.
            parts = (4 * a * b * k for a, b, k in zip(of_moved, of_driver, _along_normal(face, link.key), strict=True))
            penalty = face.weighted_penalty(Pair(np.ones(1), np.ones(1)), Pair(*parts))
            return (penalty * jump(trial) - flux(trial, of_moved)) * jump(test) - flux(test, of_driver) * jump(trial)

        return self.added(super().interior(u, v, face), ((link.moved, term(link)) for link in self.links))

    @staticmethod
    def _tested(link: _Link, v: Any, face: Side) -> Array:
        """What the driver's value is multiplied by, where that is fixed."""
        conormal = dot(face[link.key], face.normal)
        tested = -dot(conormal, link.moved.of(v).grad)
        if link.moved.condition(face) == "dirichlet":
            return tested + face.penalty * dot(conormal, face.normal) * link.moved.of(v).value
        return tested

    def boundary(self, u: Any, v: Any, face: Side) -> Term:
        def terms() -> Iterator[tuple[Species, Array]]:
            for link in self.links:
                if link.moved.condition(face) == "dirichlet":
                    flux = dot(dot(face[link.key], face.normal), link.driver.of(u).grad)
                    yield link.moved, -flux * link.moved.of(v).value
                if link.driver.condition(face) == "dirichlet":
                    yield link.moved, link.driver.of(u).value * self._tested(link, v, face)

        return self.added(super().boundary(u, v, face), terms())

    def boundary_load(self, v: Any, face: Side) -> Term:
        fixed = (
            (link.moved, link.driver.boundary_value(face) * self._tested(link, v, face))
            for link in self.links
            if link.driver.condition(face) == "dirichlet"
        )
        return self.added(super().boundary_load(v, face), fixed)

    def check(self, cell: Cell) -> None:
        super().check(cell)
        species = _species(self)
        moving = [name for name in species if np.any(cell[f"capacity.{name}"])]
        keys = {(name, name): f"diffusivity.{name}" for name in moving}
        keys |= {(link.moved.name, link.driver.name): link.key for link in self.links}
        if len(moving) < 2:
            return
        tensors = [cell[keys[n, c]] if (n, c) in keys else np.zeros(1) for n in moving for c in moving]
        along_axes = np.einsum("kii...->i...k", np.array(np.broadcast_arrays(*tensors)))
        matrices = along_axes.reshape(*along_axes.shape[:-1], len(moving), len(moving))
        # A negative determinant means a mode that diffuses backwards in time, whatever the capacities.
        backward = np.linalg.det(matrices) < -1e-9 * np.abs(np.einsum("...ii->...i", matrices).prod(axis=-1))
        if backward.any():
            cell.refuse(backward, "cross_diffusivity outweighs diffusivity, so that the species diffuse backwards")


def transport_keys(model: Model[Any]) -> tuple[str, ...]:
    """Those of [[material]] that the model can be given. A model's own key or condition keeps its meaning."""
    if isinstance(model, ReactionSystem):
        return ("velocity", "cross_diffusivity")
    is_scalar = isinstance(model, Diffusion) and list(model.fields.values()) == [0] and model.time_derivatives == 1
    if is_scalar and "diffusivity" in model.parameters and "velocity" not in model.parameters:
        return ("velocity",)
    return ()


def with_advection(model: Model[Any], names: Collection[str]) -> Model[Any]:
    """The fields of these names get a `velocity`, and the boundaries the kind "outflow"."""
    carried = tuple(species for name, species in _species(model).items() if name in names)
    velocities = {f"velocity{species.suffix}": Parameter(0, rank=1) for species in carried}
    outflow = Condition(dict.fromkeys(model.fields, (0,)))
    return _composed(
        Advection,
        model,
        carried=carried,
        parameters={**model.parameters, **velocities},
        conditions={"outflow": outflow, **model.conditions},
    )


def with_cross_diffusion(model: Model[Any], pairs: Collection[tuple[str, str]]) -> Model[Any]:
    """In each pair, the gradient of the second species moves the first."""
    species = _species(model)
    links = tuple(_Link(species[moved], species[driver]) for moved, driver in pairs)
    tensors = {link.key: Parameter(0, rank=2) for link in links}
    parameters = {**model.parameters, **tensors}
    return _composed(CrossDiffusion, model, links=links, parameters=parameters, added_tensors=tuple(tensors))


def has_transport(model: Model[Any]) -> bool:
    return isinstance(model, _AddedTerms)
