"""The force with which a wave's medium resists a displacement x, given its past.

With attenuation it is  A x - Σ b (r - ζ),  where A is the instant stiffness, r = A_Q x the force of the lossy part,
and each ζ the part of r that has not yet relaxed:  ζ̇ + rate ζ = ṙ.  Likewise z is the part of x that has not. It is
needed only for the stored energy, ½ Σ b z·ζ. Matched layers stretch both A and A_Q.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.assembly.product import BlockProduct
from lymph_mpi.compiled.entrywise import Entrywise
from lymph_mpi.kernels.forms import Form
from lymph_mpi.kernels.instant import START, TimeAverage
from lymph_mpi.model.attenuation import Attenuation
from lymph_mpi.model.wave_medium import Lossless, WaveMedium
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.problem.problem import Problem
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.space.field import Field
from lymph_mpi.waves.memory import Memory, Shape
from lymph_mpi.waves.stretching import Stretching

_INSTANT, _LOSSY = "instant", "lossy"


def lossy_part(problem: Problem, of_compliance: bool) -> tuple[Attenuation, Problem] | None:
    """Of the fluids or else of the solids, if they attenuate."""
    for name, medium in problem.media.items():
        if isinstance(medium, WaveMedium) and medium.attenuation and medium.attenuation.of_compliance == of_compliance:
            media = dict.fromkeys(problem.media, Lossless()) | {name: medium.lossy_part()}
            return medium.attenuation, replace(problem, media=media)
    return None


def without_zero_blocks(matrix: BlockMatrix) -> BlockMatrix:
    """Cells that lose nothing then cost nothing."""
    stored = matrix.stored()
    for where, blocks in matrix.blocks(stored):
        matrix.store.rows[stored.slots[where[~blocks.any(axis=(1, 2))]]] = 0
    return matrix


def _relax(force: Any, lossy: Any, lossy_before: Any, x: Any, x_before: Any, *solids: Any) -> list[Any]:
    """Each solid is its weight, the two factors of the trapezoidal rule, ζ and z."""
    results, energies = [], []
    for k in range(0, len(solids), 5):
        weight, decay, gain, unrelaxed_force, unrelaxed = solids[k : k + 5]
        unrelaxed_force = decay * unrelaxed_force + gain * (lossy - lossy_before)
        unrelaxed = decay * unrelaxed + gain * (x - x_before)
        force = force - weight * (lossy - unrelaxed_force)
        results += [unrelaxed_force, unrelaxed]
        energies.append(weight * unrelaxed_force * (unrelaxed - x))
    return [force, lossy, *results, sum(energies[1:], energies[0])]


class Response(NamedTuple):
    force: Array
    memory: Memory
    energy: float  # what this rank's memory adds to ½ x·force


class Restoring:
    """All methods are collective. With `single`, blocks and their products are in single precision."""

    def __init__(
        self,
        discretisation: Discretisation,
        algebra: LinearAlgebra,
        stiffness: BlockMatrix,
        single: bool = False,
    ) -> None:
        problem, assembler, space = discretisation.problem, discretisation.assembler, discretisation.space
        self._space, self._algebra, self._single = space, algebra, single
        self.kind = np.float32 if single and algebra.machine else np.float64
        self._entrywise = Entrywise(algebra.machine, space.size)
        self.instant = self._product(stiffness)
        self.shapes: dict[str, Shape] = {}
        self._attenuation, lossy = lossy_part(problem, of_compliance=False) or (None, None)
        forms = {_INSTANT: discretisation.forms["stiffness"]}
        self.lossy_matrix: BlockMatrix | None = None
        self._held = None
        if self._attenuation and lossy:
            forms[_LOSSY] = lossy.form("stiffness", "interior", "boundary")
            self.lossy_matrix = without_zero_blocks(assembler.matrix(forms[_LOSSY]))
            self._lossy = self._product(self.lossy_matrix)
            count = len(self._attenuation.rates)
            self._name = f"relaxation_{count}"
            self.shapes[self._name] = Shape(1 + 2 * count, space.sizes[: space.mesh.owned])
            tables = assembler.materials.tables
            if space.comm.any(any(table.get("essential") and not table["value"].is_zero for table in tables)):
                self._held = discretisation.loads_of(lossy.form("", "", "boundary_load"), START)
        self._stretchings: list[tuple[Stretching, dict[str, Form]]] = []
        layers = discretisation.layers
        for number, medium in enumerate(problem.media.values()):
            if layers and isinstance(medium, WaveMedium):
                own = forms if medium.attenuation is self._attenuation else {_INSTANT: forms[_INSTANT]}
                stretching = Stretching(assembler, layers, medium, number, own, algebra.machine, self.kind)
                self._stretchings.append((stretching, own))
                self.shapes |= stretching.shapes

    def _product(self, matrix: BlockMatrix) -> Callable[[Array], Array]:
        machine = self._algebra.machine
        return BlockProduct(matrix, machine, self._single) if machine else self._algebra.product(matrix)

    @property
    def is_stretched(self) -> bool:
        return bool(self._stretchings)

    def prepare(self, step: float) -> None:
        for stretching, _ in self._stretchings:
            stretching.prepare(step)
        if self._attenuation:
            gains = 1 / (1 + self._attenuation.rates * step / 2)
            self._solids = np.column_stack([self._attenuation.weights, 2 * gains - 1, gains]).tolist()
            # Within a step, the stiffness is less by so many times A_Q.
            self.relaxed_share = float(self._attenuation.weights @ (1 - gains))

    def _gradients(self, x: Array) -> list[Array]:
        if not self._stretchings:
            return []
        with_ghosts = Field(self._space, x).with_ghosts().coefficients
        return [stretching.gradient(with_ghosts) for stretching, _ in self._stretchings]

    def _stretch(self, name: str, gradients: list[Array], memory: Memory, force: Array) -> dict[str, Array]:
        new: dict[str, Array] = {}
        for (stretching, forms), gradient in zip(self._stretchings, gradients, strict=True):
            new |= stretching.add(name, gradient, memory, force) if name in forms else {}
        return new

    def _lossy_force(self, x: Array, times: TimeAverage) -> Array:
        """Values that are held on the boundary strain the lossy part too."""
        return self._lossy(x) if self._held is None else self._lossy(x) - self._held.unchecked(times)

    def start(self, x: Array, times: TimeAverage) -> Memory:
        """For a body that has been held at x for a long time."""
        memory: dict[str, Array] = {}
        for (stretching, _), gradient in zip(self._stretchings, self._gradients(x), strict=True):
            memory |= stretching.start(gradient)
        if self._attenuation:
            memory[self._name] = self.shapes[self._name].zeros()
            memory[self._name][0] = self._lossy_force(x, times)
        return memory

    def __call__(self, x: Array, rounded: Array, before: Array, memory: Memory, times: TimeAverage) -> Response:
        """At the end of a step from `before` to x. `rounded` is x in the precision of the blocks."""
        force = self.instant(rounded)
        gradients = self._gradients(x)
        new = self._stretch(_INSTANT, gradients, memory, force)
        if not self._attenuation:
            return Response(force, new, 0.0)
        lossy = self._lossy_force(rounded, times)
        new |= self._stretch(_LOSSY, gradients, memory, lossy)
        old = memory[self._name]
        new[self._name] = np.empty_like(old)
        solids = [each for k, own in enumerate(self._solids) for each in (*own, old[1 + 2 * k], old[2 + 2 * k])]
        inputs = [force, lossy, old[0], x, before, *solids]
        (energy,) = self._entrywise(_relax, inputs, [force, *new[self._name]], sums=1)
        return Response(force, new, energy / 2)

    def stretch_of_change(self, change: Array) -> Array:
        """What the layers add to the force if x changes by so much at the end of a step."""
        gradients = self._gradients(change)
        at_rest = {name: shape.zeros() for own, _ in self._stretchings for name, shape in own.shapes.items()}
        force = np.zeros(len(change))
        if self._attenuation:
            self._stretch(_LOSSY, gradients, at_rest, force)
            force *= -self.relaxed_share
        self._stretch(_INSTANT, gradients, at_rest, force)
        return force
