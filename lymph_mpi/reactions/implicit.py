"""The nonlinear term of one implicit stage, with the states eliminated point by point."""

from functools import cached_property
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix, combine
from lymph_mpi.assembly.trilinear import TrilinearTensor
from lymph_mpi.errors import Divergence
from lymph_mpi.expressions.below_zero import DEEPEST
from lymph_mpi.kernels.forms import Form
from lymph_mpi.kernels.instant import Instant, TimeAverage
from lymph_mpi.kernels.points import Varies
from lymph_mpi.parallel.memory import bytes_per_rank
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions import formulas
from lymph_mpi.reactions.formulas import Formulas
from lymph_mpi.reactions.kinetics import Interval, rate_scalars
from lymph_mpi.reactions.passes import Programs, Recipe
from lymph_mpi.reactions.system import RateSystem
from lymph_mpi.space.field import Field


def linearised(programs: Programs, discretisation: Discretisation, values: Array, at: Instant) -> tuple[Array, Array]:
    """For values (owned cells, unknowns): the species' rates, and the Jacobian (cells, of, by). Collective."""
    passes, points, count = programs.passes(discretisation), discretisation.points, len(discretisation.space.ranks)
    rates, jacobian = np.zeros((len(values), count)), np.zeros((*values.shape, values.shape[1]))
    scalars, _ = rate_scalars(discretisation, Interval(0.0, TimeAverage.at(at.time), at))
    inputs = {"species": values[points.cells, :count].T, "states": values[points.cells, count:].T}
    with discretisation.assembler.visiting(at):
        found = passes.by_material(
            Recipe(formulas.linearisation), points.offsets[:-1] + points.counts // 2, inputs, scalars
        )
        for (part, outputs), system in zip(found, passes.systems, strict=True):
            cells = points.cells[part]
            rates[cells] = outputs["rates"].T
            for (of, by), slopes in zip(system.jacobian, outputs["slopes"], strict=True):
                jacobian[cells, of, by] = slopes
    return rates, jacobian


def _species_slopes(system: RateSystem) -> Formulas:
    return formulas.species_slopes(system)[1]


class Reaction:
    """For one discretisation. Making one is collective."""

    def __init__(self, programs: Programs, discretisation: Discretisation) -> None:
        self.discretisation, self.passes = discretisation, programs.passes(discretisation)
        with discretisation.comm.together():
            in_closed_form = all(len(system.first_gates) == len(system.states) for system in self.passes.systems)
        self.needs_iteration = discretisation.comm.any(not in_closed_form)

    def stage(self, interval: Interval, states: Array | None = None, sources: Array | None = None) -> "ReactionStage":
        """The `states` take a backward Euler step over the interval, with their `sources`."""
        states = np.zeros((0, self.passes.points.count)) if states is None else states
        return ReactionStage(self, interval, states, sources)

    @cached_property
    def slope_entries(self) -> list[list[tuple[int, int]]]:
        return [formulas.species_slopes(system)[0] for system in self.passes.systems]

    @cached_property
    def logistic_parts(self) -> tuple[TrilinearTensor, BlockMatrix, Array] | None:
        """Of a reaction (a + b u) u with cellwise constant b: the tensor, the matrix of a, and b for each unknown."""
        discretisation, model = self.discretisation, self.discretisation.problem.model
        space, assembler = discretisation.space, discretisation.assembler
        sizes, b = space.sizes[: space.mesh.owned], np.zeros(space.mesh.owned)
        usable = model.defines("logistic_terms") and 8.0 * (sizes**3).sum() < 0.2 * bytes_per_rank(space.comm)
        usable &= not discretisation.traits.has_changing_coefficients
        with assembler.visiting():
            for batch in assembler.batcher.whole_cells(np.arange(len(b) * usable)):
                batch.constant_only = True
                try:
                    b[batch.cells] = np.ravel(model.logistic_terms(batch)[1])
                except Varies:
                    usable = False
        if space.comm.any(not usable):
            return None
        linear = assembler.matrix(Form(lambda u, v, cell: model.logistic_terms(cell)[0] * u.value * v.value))
        return TrilinearTensor(space, discretisation.problem.method.quadrature), linear, np.repeat(b, sizes)


class ReactionStage:
    """Everything is a function of the species u at the implicit level. All methods are collective."""

    def __init__(self, reaction: Reaction, interval: Interval, earlier: Array, sources: Array | None) -> None:
        self._reaction, self._passes, self._discretisation = reaction, reaction.passes, reaction.discretisation
        self._interval, self._earlier = interval, earlier
        self._sources = {} if sources is None else {"sources": sources}
        self._everywhere = np.arange(reaction.passes.points.count if reaction.needs_iteration else 0)

    def _setting(self, u: Array) -> tuple[Field, Instant, dict[Any, Any], bool]:
        species, at = Field(self._discretisation.space, u), self._interval.at
        at = Instant(at.time, (species, *at.solution[1:]), at.coefficient_times)
        return species, at, *rate_scalars(self._discretisation, self._interval._replace(at=at))

    def _evaluated(self, u: Array) -> tuple[Array, Array, Array]:
        """The integrals of the species' rates; the states that these have started from, and their rates."""
        species, at, scalars, is_averaged = self._setting(u)
        iterates, states = self._reaction.needs_iteration, self._earlier
        write = formulas.plain_rates if iterates else formulas.implicit_rates
        with self._discretisation.comm.clock("load"), self._discretisation.assembler.visiting(at):
            if iterates and self._interval.length:
                states = self._iterated(species, scalars, is_averaged)
            recipe = Recipe(write, has_sources=bool(self._sources), is_averaged=is_averaged)
            swept = self._passes.fused(recipe, {"species": species}, {"states": states, **self._sources}, scalars)
        return swept.integrals, states, swept.states

    def _iterated(self, species: Field, scalars: dict[Any, Any], is_averaged: bool) -> Array:
        """By Newton's iteration at each point. Where it fails the states are NaN, and the step then fails."""
        if not len(self._everywhere):
            return self._earlier
        inputs = {"species": self._passes.points.evaluate(species), "states": self._earlier, "earlier": self._earlier}
        inputs |= {"updates": np.zeros_like(self._earlier), **self._sources}
        recipe = Recipe(formulas.newton_for_states, has_sources=bool(self._sources), is_averaged=is_averaged)
        found = self._passes.at(recipe, self._everywhere, inputs, scalars)
        sizes = np.abs(found["states"]).max(axis=1, keepdims=True)
        return np.where(np.abs(found["updates"]) <= 1e-10 * sizes, found["states"], np.nan)

    def vector(self, u: Array) -> Array:
        """On the left-hand side."""
        return -self._evaluated(u)[0]

    def state_rates(self, u: Array) -> Array:
        """(states, points)."""
        return self._evaluated(u)[2] if len(self._earlier) else self._earlier

    def states(self, u: Array) -> Array:
        if not len(self._earlier):
            return self._earlier
        _, states, rates = self._evaluated(u)
        return states if self._reaction.needs_iteration else states + self._interval.length * rates

    def slope(self, u: Array) -> BlockMatrix:
        """The derivative of `vector`."""
        discretisation, points = self._discretisation, self._passes.points
        states = self.states(u)
        species, at, scalars, is_averaged = self._setting(u)
        with discretisation.comm.clock("assembly"), discretisation.assembler.visiting(at):
            inputs = {"species": points.evaluate(species), "states": states}
            recipe = Recipe(_species_slopes, is_averaged=is_averaged)
            slopes: dict[tuple[int, int], Array] = {}
            found = self._passes.by_material(recipe, np.arange(points.count), inputs, scalars)
            for (part, outputs), entries in zip(found, self._reaction.slope_entries, strict=True):
                if not np.isfinite(outputs["slopes"]).all():
                    raise Divergence("The derivative of the reaction is not finite. Check its formula where u is zero.")
                for entry, values in zip(entries, outputs["slopes"], strict=True):
                    slopes.setdefault(entry, np.zeros(points.count))[part] = -values
            return points.matrix(slopes, discretisation.space)

    def lagged(self, u: Array) -> BlockMatrix:
        """Picard's matrix: that of a + b u for a logistic reaction, or else the slope."""
        with self._discretisation.comm.clock("assembly"):
            if self._reaction.logistic_parts is None:
                return self.slope(u)
            tensor, linear, b = self._reaction.logistic_parts
            terms = [(1.0, linear), (1.0, tensor.contract(Field(tensor.space, b * u)))]
            if self._discretisation.problem.floors:
                terms.append((1.0, self._of_undershoots(Field(tensor.space, np.maximum(b, 0) * u))))
            return combine(terms)

    def _of_undershoots(self, product: Field) -> BlockMatrix:
        """What the rate's turn below zero adds to the matrix of the `product` b u. No tensor gives that."""
        points = self._passes.points
        return points.matrix({(0, 0): -(1 + 1 / DEEPEST) * np.minimum(points.evaluate(product)[0], 0)}, product.space)
