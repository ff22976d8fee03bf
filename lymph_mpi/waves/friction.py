"""The forces that follow from a wave's velocity v and its past: a fluid's attenuation, and the mass of a layer.

Each has variables  ẇ = -Λ w + b v  under the trapezoidal rule, and a force that is a sum of matrices, each times a
combination of v and w. The part that goes with the newest v adds to the damping matrix.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, ranges
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.assembly.contraction import blocks_by_quadrature
from lymph_mpi.kernels.forms import Form, Kernel
from lymph_mpi.model.attenuation import Attenuation
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.problem.layers import Layers
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.space.space import Space
from lymph_mpi.waves.memory import Memory, Shape
from lymph_mpi.waves.restoring import lossy_part, without_zero_blocks


def part_of(space: Space, cells: Array) -> tuple[Space, Array | slice]:
    """The space of the cells where a mask (owned cells,) holds, and its unknowns among all. Collective."""
    chosen = space.mesh.with_ghosts({"chosen": cells})["chosen"]
    medium = np.where(chosen, space.medium, len(space.media))
    part = Space(space.mesh, space.degrees, [*space.media, {}], medium, space.basis)
    return part, slice(None) if cells.all() else ranges(space.offsets[: len(cells)], part.sizes[: len(cells)])


def cells_with_blocks(matrix: BlockMatrix) -> Array:
    """(owned cells,)."""
    stored = matrix.stored()
    return np.isin(np.arange(matrix.space.mesh.owned), [stored.rows, stored.columns])


def restricted(matrix: BlockMatrix, part: Space) -> BlockMatrix:
    """The matrix gives up its other blocks."""
    stored = matrix.stored()
    matrix.store.rows[stored.slots[part.sizes[stored.rows] * part.sizes[stored.columns] == 0]] = 0
    return matrix.on(part)


class _Term(NamedTuple):
    matrix: BlockMatrix
    weights: Array  # of v, and then of each w


class _Filter:
    """Making one is collective, and so are its forces."""

    def __init__(self, name: str, decay: Array, drive: Array, terms: list[_Term], algebra: LinearAlgebra) -> None:
        self.name, self._decay, self._drive, self._terms = name, decay, drive, terms
        self.cells = np.any([cells_with_blocks(term.matrix) for term in terms], axis=0)
        part, self._unknowns = part_of(terms[0].matrix.space, self.cells)
        self.shape = Shape(len(drive), part.sizes[: len(self.cells)])
        self._products = [
            (algebra.product(restricted(matrix, part), sparse=True), weights[1:])
            for matrix, weights in terms
            if weights[1:].any()
        ]

    def prepare(self, step: float) -> Iterator[tuple[float, BlockMatrix]]:
        """Yields what adds to the damping."""
        inverse = np.linalg.inv(np.eye(len(self._drive)) + step / 2 * self._decay)
        self._carry = 2 * inverse - np.eye(len(inverse))
        self._gain = step / 2 * inverse @ self._drive
        for matrix, weights in self._terms:
            yield float(weights[0] + weights[1:] @ self._gain), matrix

    def start(self, v: Array) -> Array:
        return self.shape.zeros()

    def ahead(self, values: Array, v: Array) -> Array:
        """The new w, if the new v were zero."""
        return self.completed(self._carry @ values, v)

    def completed(self, ahead: Array, v: Array) -> Array:
        return ahead + self._gain[:, None] * v[self._unknowns]

    def subtract_past_force(self, values: Array, load: Array) -> None:
        for product, weights in self._products:
            load[self._unknowns] -= product(weights @ values)

    def subtract_force(self, values: Array, v: Array, load: Array) -> None:
        """The whole of it. This serves once in a run, so its products are not prepared."""
        self.subtract_past_force(values, load)
        for matrix, weights in self._terms:
            load -= weights[0] * matrix.product(v)

    def energy(self, values: Array) -> float:
        return 0.0


class _Creep(_Filter):
    """A fluid's lossy compliance M_Q has the force  M_Q Σ b rate (v - rate w),  with  ẇ + rate w = v."""

    def __init__(self, attenuation: Attenuation, mass: BlockMatrix, algebra: LinearAlgebra) -> None:
        self._rates, self._weights = rates, weights = attenuation.rates, attenuation.weights
        term = _Term(mass, np.concatenate([[weights @ rates], -weights * rates**2]))
        super().__init__(f"creep_{len(rates)}", np.diag(rates), np.ones(len(rates)), [term], algebra)

    def start(self, v: Array) -> Array:
        """The pressure has acted for a long time."""
        return v[self._unknowns] / self._rates[:, None]

    def energy(self, values: Array) -> float:
        product = self._products[0][0]
        return float(self._weights * self._rates**2 @ [own @ product(own) for own in values]) / 2


def _stretch_factors(rates: Array) -> list[Any]:
    """The coefficients of Π (1 + d_j q), by the power of q, and a zero beyond the last."""
    factors: list[Any] = [1.0, 0.0]
    for rate in rates:
        factors = [low + rate * high for low, high in zip([*factors, 0.0], [0.0, *factors], strict=True)]
    return factors


def _layer_matrix(discretisation: Discretisation, layers: Layers, power: int) -> BlockMatrix:
    """With q = 1 / (α + iω), the mass and the damping are multiplied by Π (1 + d_j q). This goes with q^power v."""
    assembler, space = discretisation.assembler, discretisation.space
    mass, damping = discretisation.forms["mass"], discretisation.forms["damping"]

    def on_faces(kernel: Kernel | None) -> Kernel | None:
        def stretched(u: Any, v: Any, face: Any) -> Any:
            term = kernel(u, v, face) if kernel else None
            return None if term is None else term * _stretch_factors(layers.rates(face.x) * (1 - face.normal**2))[power]

        return stretched if kernel and power else None

    matrix = assembler.matrix(Form(None, on_faces(damping.interior), on_faces(damping.boundary), damping.trusted))
    cells = np.flatnonzero((layers.stretched.sum(axis=0) >= max(power, 1))[: space.mesh.owned])
    with assembler.visiting():
        for batch in assembler.batcher.patches(cells, assembler.method.extra_points, blocks=True):
            factors = _stretch_factors(layers.rates(batch.position))
            own = factors[power] if power else 0.0
            # The acceleration is iω v, and iω q = 1 - α q.
            shares = (mass, factors[power + 1] - layers.shift * own), (damping, own)
            for form, share in shares:
                coupling = form.coefficients("cell", batch, space, 2)[0] if form.cell else None
                if coupling is not None and (coupling := coupling * share).any():
                    table = batch.jets(1)
                    matrix.add(batch.cells, blocks_by_quadrature(coupling[:, None, :, None], table, table))
    return without_zero_blocks(matrix)


def _layer_filter(discretisation: Discretisation, layers: Layers, algebra: LinearAlgebra) -> _Filter:
    """Its variables are q v, q² v and so on."""
    count = len({slab.axis for slab in layers.slabs})
    terms = [_Term(_layer_matrix(discretisation, layers, k), row) for k, row in enumerate(np.eye(count + 1))]
    decay = layers.shift * np.eye(count) - np.eye(count, k=-1)
    return _Filter(f"layer_mass_{count}", decay, np.eye(count)[0], terms, algebra)


class Friction:
    """All methods are collective."""

    def __init__(self, discretisation: Discretisation, algebra: LinearAlgebra) -> None:
        layers = discretisation.layers
        self._filters = [_layer_filter(discretisation, layers, algebra)] if layers else []
        if lossy := lossy_part(discretisation.problem, of_compliance=True):
            mass = without_zero_blocks(discretisation.assembler.matrix(lossy[1].form("mass")))
            self._filters.append(_Creep(lossy[0], mass, algebra))
        self.shapes = {own.name: own.shape for own in self._filters}

    def prepare(self, step: float) -> list[tuple[float, BlockMatrix]]:
        """What adds to the damping matrix in steps of this length."""
        return [term for own in self._filters for term in own.prepare(step)]

    def start(self, v: Array) -> Memory:
        return {own.name: own.start(v) for own in self._filters}

    def subtract_force(self, memory: Memory, v: Array, load: Array) -> None:
        for own in self._filters:
            own.subtract_force(memory[own.name], v, load)

    def begin_step(self, memory: Memory, v: Array, load: Array) -> Callable[[Array], Memory]:
        """Subtracts the known part of the force at the step's end. The result gives the memory for the new v."""
        known = [own.ahead(memory[own.name], v) for own in self._filters]
        for own, values in zip(self._filters, known, strict=True):
            own.subtract_past_force(values, load)
        return lambda new: {own.name: own.completed(a, new) for own, a in zip(self._filters, known, strict=True)}

    def energy(self, memory: Memory) -> float:
        """This rank's part."""
        return sum(own.energy(memory[own.name]) for own in self._filters)
