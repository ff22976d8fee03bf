"""What a matched layer adds to the product with a stiffness matrix.

With s_j = 1 + d_j / (α + iω), the gradient along j is divided by s_j, and the flux along j is multiplied by the s of
the other axes. Each such factor has a memory variable w, with  ẇ + α w = its input,  under the trapezoidal rule.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.assembly.scalar_blocks import ScalarBlocks
from lymph_mpi.compiled.cellwise import Cellwise
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.kernels.forms import Form
from lymph_mpi.model.wave_medium import WaveMedium
from lymph_mpi.parallel.tables import GhostExchange
from lymph_mpi.problem.layers import Layers
from lymph_mpi.problem.lifted_gradient import LiftedGradient, Numbering
from lymph_mpi.waves.memory import CellShape, Memory

# The formulas of one cell. A memory holds each w, and then each ẇ.


def _filtered(numbers: Sequence[Any], memory: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """The new w."""
    _, keep, gain = numbers
    count = len(inputs)
    return [keep * memory[k] + gain * (memory[count + k] + inputs[k]) for k in range(count)]


def _with_slopes(numbers: Sequence[Any], values: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    return [*values, *(given - numbers[0] * value for value, given in zip(values, inputs, strict=True))]


def _divide(matrices: Sequence[Any], numbers: Sequence[Any], memory: Any, gradient: Any) -> list[list[Any]]:
    """The new memory, and  gradient / s - gradient = -d w.  Since w filters the quotient, the matrix solves for it."""
    changes = matrices[0](_filtered(numbers, memory, gradient))
    quotients = [given + change for given, change in zip(gradient, changes, strict=True)]
    return [_with_slopes(numbers, _filtered(numbers, memory, quotients), quotients), changes]


def _multiply(matrices: Sequence[Any], numbers: Sequence[Any], memory: Any, flux: Any, changes: Any) -> list[list[Any]]:
    """The new memory, and  s (flux + change) - flux."""
    inputs = [given + change for given, change in zip(flux, changes, strict=True)]
    values = _filtered(numbers, memory, inputs)
    more = matrices[0](values)
    return [_with_slopes(numbers, values, inputs), [a + b for a, b in zip(changes, more, strict=True)]]


@dataclass(frozen=True)
class _Fluxes:
    """Of a gradient and of its change, for a stiffness with these nonzero entries."""

    entries: tuple[tuple[int, int], ...]

    def __call__(self, matrices: Sequence[Any], _: Any, gradient: Any, changes: Any) -> list[list[Any]]:
        sums: dict[int, list[Any]] = {}
        for (row, column), times in zip(self.entries, matrices, strict=True):
            terms = times([gradient[column], changes[column]])
            sums[row] = [a + b for a, b in zip(sums[row], terms, strict=True)] if row in sums else terms
        return [[sums[row][k] for row in sorted(sums)] for k in range(2)]


def _by_length(numbering: Numbering, parts: Iterable[tuple[Array, Array]]) -> list[tuple[int, Array, Array]]:
    """Cells with their matrices, in one piece for each length of a row."""
    pieces: dict[tuple[int, int], list[tuple[Array, Array]]] = {}
    for cells, matrices in parts:
        for length, members in groups(numbering.counts[cells]):
            own = matrices[members][..., :length, :length] if matrices.ndim > 3 else matrices[members]
            pieces.setdefault((length, own.ndim), []).append((cells[members], own))
    found = []
    for (length, _), piece in pieces.items():
        cells, matrices = map(np.concatenate, zip(*piece, strict=True))
        order = np.argsort(cells)
        found.append((length, cells[order], matrices[order]))
    return found


class _Axis:
    """The factor s of one axis, on the cells where it is not 1."""

    def __init__(self, lifted: LiftedGradient, layers: Layers, axis: int, owned: int) -> None:
        self.number = axis
        self._shift, self._whole = layers.shift, lifted.gradient
        # The rows of a gradient: those along the axis, which it divides, and those that it multiplies.
        rows = np.roll(np.arange(self._whole.rows), -axis * lifted.components)
        self.along, self.across = np.split(rows, [lifted.components])
        counts = (self._whole.counts * layers.stretched[axis])[:owned]
        self.cells = np.flatnonzero(counts)
        self.of_gradient, self.of_flux = (CellShape(2 * len(own), counts) for own in (self.along, self.across))
        blocks = lifted.products(self.cells, lambda points: layers.rates(points)[axis])
        self._rates = _by_length(self._whole, ((cells, own[:, None]) for cells, own in blocks))

    def prepare(self, half: float, machine: Machine | None, kind: type) -> None:
        """For steps of twice this length."""
        keep = 1 / (1 + self._shift * half)
        numbers = self._shift, keep, half * keep
        self.dividing, self.multiplying = [], []
        for length, cells, rates in self._rates:
            solved = -np.linalg.solve(np.eye(length) + half * keep * rates, rates)
            places = self.of_gradient.starts(cells), self._whole.starts(cells, self.along)
            self.dividing.append(Cellwise(machine, _divide, length, solved, numbers, places, places, kind))
            memory, rows = self.of_flux.starts(cells), self._whole.starts(cells, self.across)
            inputs, outputs = (memory, rows, rows), (memory, rows)
            self.multiplying.append(Cellwise(machine, _multiply, length, rates, numbers, inputs, outputs, kind))

    def unstretched(self, rows: Array, inputs: Array) -> Array:
        """The memory in which each w is zero, so that each ẇ is its input."""
        shape = self.of_gradient if rows is self.along else self.of_flux
        memory = shape.zeros()
        for length, cells, _ in self._rates:
            slopes = shape.starts(cells)[:, len(rows) :, None] + np.arange(length)
            memory[slopes] = inputs[self._whole.starts(cells, rows)[..., None] + np.arange(length)]
        return memory


class Stretching:
    """For one medium, and one or two stiffness forms by name. Making one is collective, and so are its products.

    `strain` comes first, then `add` for each form, and `finish` once there is nothing else to do.
    """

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
        self._machine, self._kind, self._number = machine, kind, number
        space, mesh = assembler.space, assembler.space.mesh
        with assembler.visiting():
            lifted = LiftedGradient(assembler, medium, number, layers.cells)
            forward, *backward = lifted.terms()
            self._fluxes = {name: list(self._flux_passes(lifted, form)) for name, form in forms.items()}
            self._axes = [_Axis(lifted, layers, axis, mesh.owned) for axis in sorted({s.axis for s in layers.slabs})]
        offsets, apart = lifted.gradient.offsets, lifted.components
        own, whole = int(offsets[mesh.owned]), int(offsets[-1])
        self._lift = ScalarBlocks(forward, (own, int(space.offsets[-1])), machine, kind, (1, apart))
        self._divergence, self._from_ghosts = (
            ScalarBlocks(terms, (space.size, whole), machine, kind, (apart, 1), kind) for terms in backward
        )
        self._gradient, self._gradient_change = np.zeros((2, own))
        self._flux_and_change = {name: (np.zeros(own), np.zeros(whole)) for name in forms}
        self._exchanges = {
            name: GhostExchange(mesh.ghosts, offsets, mesh.owned) for name in forms if mesh.comm.size > 1
        }
        self._pending: list[tuple[Callable[[], None], Array, Array]] = []
        self.shapes = {self._key("gradient", axis): axis.of_gradient for axis in self._axes}
        self.shapes |= {self._key(name, axis): axis.of_flux for name in forms for axis in self._axes}

    def _key(self, name: str, axis: _Axis) -> str:
        return f"layer_{name}_{self._number}_{axis.number}"

    def _flux_passes(self, lifted: LiftedGradient, form: Form) -> Iterator[Cellwise]:
        entries, parts = lifted.stiffness(form)
        for length, cells, matrices in _by_length(lifted.gradient, parts):
            rows = [lifted.gradient.starts(cells)] * 2
            yield Cellwise(self._machine, _Fluxes(entries), length, matrices, (), rows, rows, self._kind)

    def prepare(self, step: float) -> None:
        for axis in self._axes:
            axis.prepare(step / 2, self._machine, self._kind)

    def _take_gradient(self, with_ghosts: Array) -> None:
        self._gradient.fill(0)
        self._lift.add(with_ghosts, self._gradient)

    def _take_flux(self, name: str) -> tuple[Array, Array]:
        for each in self._fluxes[name]:
            each([self._gradient, self._gradient_change], self._flux_and_change[name])
        return self._flux_and_change[name]

    def start(self, with_ghosts: Array) -> dict[str, Array]:
        self._take_gradient(with_ghosts)
        memory = {self._key("gradient", axis): axis.unstretched(axis.along, self._gradient) for axis in self._axes}
        for name in self._fluxes:
            flux = self._take_flux(name)[0]
            memory |= {self._key(name, axis): axis.unstretched(axis.across, flux) for axis in self._axes}
        return memory

    def strain(self, with_ghosts: Array, memory: Memory, new: Memory) -> None:
        """Takes the displacement at the end of a step, and fills the `new` memory of its gradient."""
        self._take_gradient(with_ghosts)
        for axis in self._axes:
            key = self._key("gradient", axis)
            for each in axis.dividing:
                each([memory[key], self._gradient], [new[key], self._gradient_change])

    def add(self, name: str, memory: Memory, new: Memory, force: Array) -> None:
        """Adds to the force of one form, if this medium has it, and fills the `new` memory of its flux."""
        if name not in self._fluxes:
            return
        flux, change = self._take_flux(name)
        for axis in self._axes:
            key = self._key(name, axis)
            for each in axis.multiplying:
                each([memory[key], flux, change], [new[key], change])
        if self._exchanges:
            self._pending.append((self._exchanges[name].start(change, change[len(flux) :]), change, force))
        self._divergence.add(change, force)

    def finish(self) -> None:
        """Adds to the forces what comes from other ranks."""
        pending, self._pending = self._pending, []
        for wait, change, force in pending:
            wait()
            self._from_ghosts.add(change, force)
