"""The residual indicator of each cell and field."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lymph_mpi.adaptivity.equation import (
    FLOOR,
    Equation,
    Terms,
    at_points,
    beyond_the_basis,
    combined,
    combined_at_points,
    diagonal,
)
from lymph_mpi.arrays import Array
from lymph_mpi.assembly.assembler import Selection
from lymph_mpi.assembly.batcher import Batches
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.kernels.algebra import Pair, harmonic
from lymph_mpi.kernels.cell_batch import CellBatch
from lymph_mpi.kernels.face_batches import FaceBatch, SideBatch
from lymph_mpi.kernels.forms import Form
from lymph_mpi.model.parameters import value_label
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.space.modes import quotient
from lymph_mpi.stepping.state import Stage


class Indicator:
    """For one set of degrees. Making one and calling it are collective."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, self.equation = discretisation, Equation(discretisation)
        assembler = discretisation.assembler
        rates = {key for key, parameter in discretisation.problem.model.parameters.items() if parameter.uses_solution}
        varies = discretisation.traits.has_changing_coefficients or any(
            isinstance(value, Coefficient) and not (value.fields or value.names.isdisjoint(COORDINATES))
            for table in assembler.materials.tables
            for key, value in table.items()
            if key not in rates and key not in table["loads"]
        )
        # With constant coefficients, the least rule is exact on interior faces.
        self._extra = assembler.method.extra_points * discretisation.comm.any(varies)
        faces = partial(assembler.batcher.faces, np.arange(len(discretisation.mesh.face_cells)), self._extra)
        self._everywhere = assembler.short._replace(interior=Batches(faces, assembler.budget))

    def __call__(self, stage: Stage, cells: Array | None = None) -> tuple[Array, Array]:
        """τ and the mean diffusivity (owned cells, fields); right only where the mask `cells` holds."""
        mesh, count = self._discretisation.mesh, self.equation.count
        kernels = _Residuals(self._discretisation, self.equation, stage)
        form = Form(kernels.cell, kernels.interior, kernels.boundary)
        sums = self._discretisation.assembler.integrals(form, self._where(cells), 2 * count, at=stage.at)
        return np.sqrt(sums[:count].T), (sums[count:] / mesh.measure[: mesh.owned]).T

    def _where(self, cells: Array | None) -> Selection:
        assembler, mesh = self._discretisation.assembler, self._discretisation.mesh
        # Tables that are kept anyway are cheaper than new ones for most of the cells.
        if cells is None or 3 * cells.sum() > mesh.owned:
            return self._everywhere
        faces = assembler.batcher.faces(np.flatnonzero(cells[mesh.face_cells].any(axis=1)), self._extra)
        where, extra = assembler.select(cells)._replace(interior=faces), assembler.method.extra_points
        if assembler.short is assembler.everything:
            return where
        return where._replace(cell=assembler.batcher.short(np.flatnonzero(cells[: mesh.owned]), extra))


class _Residuals:
    """The kernels of one pass. Arrays are (fields, items, points). A kernel lists τ² and then the diffusivity."""

    def __init__(self, discretisation: Discretisation, equation: Equation, stage: Stage) -> None:
        self.model, self.equation, self.stage = discretisation.problem.model, equation, stage
        self.mean, self.solution = stage.reaction, stage.solution.with_ghosts()
        self.slopes = equation.with_gradient(self.solution)
        self.curvatures = equation.with_gradient(self.slopes)
        self.context = equation.assembler.batcher.context
        self.rates_switch = discretisation.traits.has_rates_in_time and stage.times.rough
        self.none: list[Array | None] = [None] * equation.count

    def at_load_times(self, value: Callable[[], Array]) -> Array:
        return self.context.mean_over(self.stage.times, value)

    def load(self, kind: str, batch: CellBatch) -> Array:
        return self.at_load_times(lambda: self.equation.coupling("load", kind, batch, 1)[:, 0, 0])

    def at_least_floor(self, diffusivity: Array, terms: Terms) -> Array:
        rest = np.abs(diagonal(terms.reaction)) + diagonal(terms.capacity) / self.stage.length
        return np.maximum(diffusivity + terms.length * np.abs(terms.speed), FLOOR * terms.length**2 * rest)

    def cell(self, batch: CellBatch) -> list[Array]:
        stage, load = self.stage, self.load("cell", batch)
        terms = self.equation.terms(batch)
        residual: Array = load + combined_at_points(batch, terms.weights, self.curvatures)
        if stage.rate:
            residual -= combined_at_points(batch, terms.capacity, stage.rate)
        if self.equation.reacts:
            residual = residual + self.reaction(batch)
        mu = self.at_least_floor(terms.diffusivity, terms)
        return [*(quotient(terms.length**2, mu) * residual**2), *mu]

    def reaction(self, batch: CellBatch) -> Array:
        stage = self.stage
        values = np.concatenate([at_points(batch, field) for field in (self.solution, stage.states) if field])
        rates = partial(self.equation.reaction, batch, values)
        found = self.at_load_times(rates) if self.rates_switch else rates()
        # The step's own mean stands for what the basis can carry, or the error in time would count too.
        return at_points(batch, self.mean) + beyond_the_basis(batch, found) if self.mean else found

    def interior(self, face: FaceBatch) -> Pair:
        count, sides = self.equation.count, (self.equation.terms(face.plus), self.equation.terms(face.minus))
        plus, minus = (np.ascontiguousarray(at_points(side, self.slopes)) for side in face.sides)
        flux, jumps = combined(sides[0].weights, plus) + combined(sides[1].weights, minus), plus - minus
        slopes, normal = jumps[count:].reshape(-1, count, *jumps.shape[1:]), face.normal[:, 0]
        along = ((slopes - normal * (normal * slopes).sum(axis=0)) ** 2).sum(axis=0)
        k = Pair(sides[0].diffusivity, sides[1].diffusivity)
        penalty, along = face.weighted_penalty(k)[0] * jumps[:count] ** 2, harmonic(k) * along
        mean = (k.plus + k.minus) / 2
        squares = (
            penalty + t.length * along + quotient(t.length, self.at_least_floor(mean, t)) * flux**2 for t in sides
        )
        return Pair(*([*square, *self.none] for square in squares))

    def boundary(self, side: SideBatch) -> list[Array | None]:
        fixed = self.fixed_values(side)
        load = self.load("boundary", side) if len(fixed) < self.equation.count else None
        terms, values, squares = self.equation.terms(side), at_points(side, self.slopes), self.none.copy()
        if load is not None:
            mismatch = (
                combined(terms.weights + self.equation.coupling("stiffness", "boundary", side)[:, 0], values) - load
            )
            if self.stage.rate:  # a model's damping may have a term here
                inertia = self.equation.coupling("mass", "boundary", side)[:, 0, : self.equation.count]
                mismatch = mismatch + (combined_at_points(side, inertia, self.stage.rate) if inertia.any() else 0)
            squares = list(quotient(terms.length, self.at_least_floor(terms.diffusivity, terms)) * mismatch**2)
        for k, value in fixed.items():
            jump = values[k] - value
            squares[k] = terms.diffusivity[k] * (side.penalty * jump**2 + terms.length * side.tangential_square(jump))
            squares[k] = squares[k] + np.maximum(-terms.speed[k], 0) * jump**2
        return squares + self.none

    def fixed_values(self, side: SideBatch) -> dict[int, Array]:
        """Of the fields, by their position, that the condition fixes."""
        found, names = {}, list(self.model.fields)
        for k, name in enumerate(names if side.essential else ()):
            condition = self.model.conditions[side[f"kind.{name}"] if side.has(f"kind.{name}") else side.kind]
            # The value of a single field may go by any name.
            data = list(condition.data) if len(names) > 1 else names
            if condition.essential and name in data:
                found[k] = self.at_load_times(partial(side.__getitem__, value_label(data.index(name), name)))[0, 0]
        return found
