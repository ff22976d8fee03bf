"""What a matched layer adds to the product with a stiffness matrix.

With s_j = 1 + d_j / (α + iω), the gradient along j is divided by s_j, and the flux along j is multiplied by the s of
the other axes. Each such factor has a memory variable w, with  ẇ + α w = its input,  under the trapezoidal rule.
"""

from collections.abc import Sequence

import numpy as np

from lymph_mpi.arrays import Array, ranges
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.assembly.scalar_blocks import ScalarBlocks, Terms
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.kernels.forms import Form
from lymph_mpi.model.wave_medium import WaveMedium
from lymph_mpi.parallel.tables import GhostExchange
from lymph_mpi.problem.layers import Layers
from lymph_mpi.problem.lifted_gradient import LiftedGradient
from lymph_mpi.waves.memory import Memory, Shape


class _Axis:
    """The factor s of one axis, on the cells where it is not 1. Its memory holds each w, and then each ẇ."""

    def __init__(self, lifted: LiftedGradient, layers: Layers, axis: int, owned: int) -> None:
        self.axis = axis
        self._shift = layers.shift
        self._whole, self._own = lifted.gradient, lifted.numbering(layers.stretched[axis])
        self._components, self._dimension = lifted.components, len(layers.stretched)
        self._blocks = list(lifted.products(self._own, lambda points: layers.rates(points)[axis]))
        counts = self._own.counts[:owned]
        self.shape = Shape(2 * self._dimension * self._components, counts)
        modes = ranges(self._whole.offsets[:owned], counts)
        # The rows of a gradient: first those along the axis, which it divides, and then those that it multiplies.
        rows = np.roll(np.arange(self._dimension * self._components), -axis * self._components)
        self._along, self._across = np.split(rows, [self._components])
        self._places = np.split(rows[:, None] * self._whole.own_size + modes, [self._components])

    def prepare(self, half: float, machine: Machine | None, kind: type) -> None:
        """For steps of twice this length."""
        self._half, self._kind = half, kind
        self._gain = half / (1 + self._shift * half)

        def product(blocks: Sequence[Array], rows: Array, to_whole: bool) -> ScalarBlocks:
            terms, own, each = [], self._own, np.arange(len(rows))
            for (cells, _), block in zip(self._blocks, blocks, strict=True):
                targets = self._whole.starts(cells, rows) if to_whole else own.starts(cells, each)
                terms.append(Terms(block, own.counts[cells], own.counts[cells], targets, own.starts(cells, each)))
            height = self._dimension * self._components * self._whole.own_size if to_whole else len(rows) * own.own_size
            return ScalarBlocks(terms, (height, len(rows) * own.own_size), machine, kind)

        rates = [block for _, block in self._blocks]
        inverses = [np.linalg.inv(np.eye(block.shape[1]) + self._gain * block) for block in rates]
        self._inverse = product(inverses, self._along, False)
        self._take_away = product([-block for block in rates], self._along, True)
        self._add = product(rates, self._across, True)

    def _ahead(self, memory: Array, rows: slice) -> Array:
        """The new w, if the new input were zero."""
        values, slopes = np.split(memory, 2)
        return (values[rows] + self._half * slopes[rows]) / (1 + self._shift * self._half)

    def _keep(self, new: Array, rows: slice, values: Array, ahead: Array) -> None:
        new[: len(new) // 2][rows] = values
        new[len(new) // 2 :][rows] = (values - (1 + self._shift * self._half) * ahead) / self._half

    def divide(self, gradient: Array, change: Array, memory: Array, new: Array) -> None:
        """Adds gradient / s - gradient to the change. w filters the quotient."""
        rows = slice(self._components)
        ahead = self._ahead(memory, rows)
        given = (ahead + self._gain * gradient.take(self._places[0])).astype(self._kind, copy=False)
        values = self._inverse.add(given, np.zeros_like(given))
        self._take_away.add(values, change)
        self._keep(new, rows, values, ahead)

    def multiply(self, flux: Array, change: Array, memory: Array, new: Array) -> None:
        """Adds (s - 1) (flux + change) to the change."""
        rows = slice(self._components, None)
        ahead = self._ahead(memory, rows)
        values = ahead + self._gain * (flux.take(self._places[1]) + change.take(self._places[1]))
        self._add.add(values.astype(self._kind, copy=False), change)
        self._keep(new, rows, values, ahead)

    def start(self, gradient: Array, flux: Array) -> Array:
        """Nothing is stretched yet, so each ẇ is its input."""
        slopes = np.vstack([gradient.take(self._places[0]), flux.take(self._places[1])])
        return np.vstack([np.zeros(slopes.shape), slopes])


class Stretching:
    """For one medium, and one or two stiffness forms by name. Making one is collective, and so are its products."""

    def __init__(
        self,
        assembler: Assembler,
        layers: Layers,
        medium: WaveMedium,
        number: int,
        forms: dict[str, Form],
        machine: Machine | None,
        kind: type,
    ) -> None:
        self._machine, self._kind = machine, kind
        mesh = assembler.space.mesh
        with assembler.visiting():
            lifted = LiftedGradient(assembler, medium, number, layers.cells)
            forward, backward = lifted.terms()
            stiffness = {name: lifted.stiffness(form) for name, form in forms.items()}
            self._axes = [_Axis(lifted, layers, axis, mesh.owned) for axis in sorted({s.axis for s in layers.slabs})]
        field, gradient, rows = lifted.field, lifted.gradient, lifted.components * mesh.dimension
        self._shape = rows, gradient.own_size
        self._unknowns = lifted.unknowns
        self._own_unknowns = np.ascontiguousarray(lifted.unknowns[:, : field.own_size])
        size = rows * gradient.own_size
        self._gradient = ScalarBlocks(forward, (size, self._unknowns.size), machine, kind)
        self._divergence = ScalarBlocks(backward, (self._own_unknowns.size, rows * gradient.size), machine, kind)
        self._constant = {name: _nonzero_entries(own[0], kind) for name, own in stiffness.items()}
        self._varying = {name: ScalarBlocks(own[1], (size, size), machine, kind) for name, own in stiffness.items()}
        self._exchange = GhostExchange(mesh.ghosts, rows * gradient.offsets, mesh.owned) if mesh.comm.size > 1 else None
        self._names = {name: [f"layer_{name}_{number}_{own.axis}" for own in self._axes] for name in forms}
        self.shapes = {
            key: own.shape for keys in self._names.values() for key, own in zip(keys, self._axes, strict=True)
        }

    def prepare(self, step: float) -> None:
        for axis in self._axes:
            axis.prepare(step / 2, self._machine, self._kind)

    def gradient(self, with_ghosts: Array) -> Array:
        field = with_ghosts.take(self._unknowns).astype(self._kind, copy=False)
        return self._gradient.add(field, np.zeros(self._shape, self._kind))

    def _flux(self, name: str, gradient: Array) -> Array:
        flux = self._varying[name].add(gradient, np.zeros_like(gradient))
        for row, column, factors in self._constant[name]:
            flux[row] += factors * gradient[column]
        return flux

    def start(self, gradient: Array) -> dict[str, Array]:
        return {
            key: axis.start(gradient, self._flux(name, gradient))
            for name, keys in self._names.items()
            for key, axis in zip(keys, self._axes, strict=True)
        }

    def add(self, name: str, gradient: Array, memory: Memory, force: Array) -> dict[str, Array]:
        """Adds to the force of one form at the end of a step, and returns its new memory."""
        new = {key: np.empty_like(memory[key]) for key in self._names[name]}
        change = np.zeros_like(gradient)
        for key, axis in zip(new, self._axes, strict=True):
            axis.divide(gradient, change, memory[key], new[key])
        flux, change = self._flux(name, gradient), self._flux(name, change)
        for key, axis in zip(new, self._axes, strict=True):
            axis.multiply(flux, change, memory[key], new[key])
        if self._exchange:
            change = np.ascontiguousarray(self._exchange(change.T.ravel()).reshape(-1, len(change)).T, self._kind)
        force[self._own_unknowns] += self._divergence.add(change, np.zeros(self._own_unknowns.shape, self._kind))
        return new


def _nonzero_entries(matrix: Array, kind: type) -> list[tuple[int, int, Array]]:
    return [(row, column, matrix[row, column].astype(kind)) for row, column in np.argwhere(matrix.any(axis=2))]
