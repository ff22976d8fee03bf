"""The forces that follow from a wave's velocity v and its past: a fluid's attenuation, and the mass of a layer.

Each has variables  ẇ = -Λ w + b v  under the trapezoidal rule, and a force that is a sum of matrices, each times a
combination of v and w. The part that goes with the newest v adds to the damping matrix.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.assembly.contraction import blocks_by_quadrature
from lymph_mpi.kernels.forms import Form, Kernel
from lymph_mpi.model.attenuation import Attenuation
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.problem.layers import Layers
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.waves.memory import Memory, Shape
from lymph_mpi.waves.parts import cells_with_blocks, part_of, passes_over, restricted, without_zero_blocks
from lymph_mpi.waves.restoring import lossy_part


class _Term(NamedTuple):
    matrix: BlockMatrix
    weights: Array  # of v, and then of each w


def _ahead(v: Any, *variables: Any) -> list[Any]:
    """The new w, if the new v were zero. Each w comes with its gain, and its row of the matrix that carries it on."""
    count = math.isqrt(len(variables) + 1) - 1
    rows = [variables[k : k + count + 2] for k in range(0, len(variables), count + 2)]
    return [sum((c * other[0] for c, other in zip(row[2:], rows, strict=True)), row[1] * v) for row in rows]


def _completed(v: Any, *variables: Any) -> list[Any]:
    """Each w comes with its gain."""
    return [value + gain * v for value, gain in zip(variables[::2], variables[1::2], strict=True)]


def _total(first: Any, *others: Any) -> list[Any]:
    return [sum(others, first)]


def _combined(weights: Array, rows: Array) -> Array:
    """Without a copy, if it is one of the rows."""
    return rows[weights.argmax()] if np.count_nonzero(weights) == 1 == weights.max() else weights @ rows


class _Filter:
    """Making one is collective, and so are its forces."""

    def __init__(self, name: str, decay: Array, drive: Array, terms: list[_Term], algebra: LinearAlgebra) -> None:
        self.name, self._decay, self._drive, self._terms = name, decay, drive, terms
        space, cells = terms[0].matrix.space, np.any([cells_with_blocks(term.matrix) for term in terms], axis=0)
        part, self._entrywise = part_of(space, cells), passes_over(space, cells, algebra.machine)
        self.shape = Shape(len(drive), part.sizes[: len(cells)])
        self._force = np.zeros(space.size)
        self._products = [
            (algebra.componentwise_product(restricted(matrix, part)), weights[1:])
            for matrix, weights in terms
            if weights[1:].any()
        ]

    def prepare(self, step: float) -> Iterator[tuple[float, BlockMatrix]]:
        """Yields what adds to the damping."""
        inverse = np.linalg.inv(np.eye(len(self._drive)) + step / 2 * self._decay)
        gain = step / 2 * inverse @ self._drive
        self._factors = np.column_stack([gain, 2 * inverse - np.eye(len(inverse))]).tolist()
        for matrix, weights in self._terms:
            yield float(weights[0] + weights[1:] @ gain), matrix

    def start(self, v: Array) -> Array:
        return self.shape.zeros()

    def look_ahead(self, values: Array, v: Array, new: Array) -> None:
        variables = [each for row, factors in zip(values, self._factors, strict=True) for each in (row, *factors)]
        self._entrywise(_ahead, [v, *variables], list(new))

    def complete(self, values: Array, v: Array) -> None:
        variables = [each for row, factors in zip(values, self._factors, strict=True) for each in (row, factors[0])]
        self._entrywise(_completed, [v, *variables], list(values))

    def past_force(self, values: Array) -> Array:
        """It holds until the next call."""
        forces = [product(_combined(weights, values)) for product, weights in self._products]
        self._entrywise(_total, forces, [self._force])
        return self._force

    def subtract_force(self, values: Array, v: Array, load: Array) -> None:
        """The whole of it. This serves once in a run, so its products are not prepared."""
        load -= self.past_force(values)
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
        return self._entrywise.chosen(v) / self._rates[:, None]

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

    def begin_step(self, memory: Memory, v: Array, new: Memory) -> list[Array]:
        """The known parts of the force at the step's end. The `new` memory, which may be the old, is half done."""
        for own in self._filters:
            own.look_ahead(memory[own.name], v, new[own.name])
        return [own.past_force(new[own.name]) for own in self._filters]

    def end_step(self, v: Array, new: Memory) -> None:
        for own in self._filters:
            own.complete(new[own.name], v)

    def energy(self, memory: Memory) -> float:
        """This rank's part."""
        return sum(own.energy(memory[own.name]) for own in self._filters)
