"""The force with which a wave's medium resists a displacement x, given its past.

With attenuation it is  A x - Σ b (r - ζ),  where A is the instant stiffness, r = A_Q x the force of the lossy part,
and each ζ the part of r that has not yet relaxed:  ζ̇ + rate ζ = ṙ.  Likewise z is the part of x that has not, and the
stored energy is ½ Σ b z·ζ. As A_Q is symmetric, each z·ζ follows from step to step without z itself.
Matched layers stretch both A and A_Q.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.assembly.product import BlockProduct
from lymph_mpi.kernels.instant import START, TimeAverage
from lymph_mpi.model.attenuation import Attenuation
from lymph_mpi.model.wave_medium import Lossless, WaveMedium
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.problem.problem import Problem
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.space.field import Field
from lymph_mpi.waves.memory import Memory, Shape
from lymph_mpi.waves.parts import cells_with_blocks, passes_over, without_zero_blocks
from lymph_mpi.waves.stretching import Stretching

_INSTANT, _LOSSY = "instant", "lossy"


def lossy_part(problem: Problem, of_compliance: bool) -> tuple[Attenuation, Problem] | None:
    """Of the fluids or else of the solids, if they attenuate."""
    for name, medium in problem.media.items():
        if isinstance(medium, WaveMedium) and medium.attenuation and medium.attenuation.of_compliance == of_compliance:
            media = dict.fromkeys(problem.media, Lossless()) | {name: medium.lossy_part()}
            return medium.attenuation, replace(problem, media=media)
    return None


def _relax(force: Any, lossy: Any, lossy_before: Any, x: Any, x_before: Any, *solids: Any) -> list[Any]:
    """Each solid is its weight, the two factors of the trapezoidal rule, and ζ.

    The sums are the change of each z·ζ beyond its decay, over the gain, and then  Σ b x·ζ.
    """
    growth, motion = lossy - lossy_before, x - x_before
    unrelaxed, works, weighted = [], [], []
    for k in range(0, len(solids), 4):
        weight, decay, gain, old = solids[k : k + 4]
        kept = decay * old
        unrelaxed.append(kept + gain * growth)
        works.append(motion * (kept + unrelaxed[-1]))
        weighted.append(weight * unrelaxed[-1])
        force = force - weight * lossy + weighted[-1]
    return [force, lossy, *unrelaxed, *works, x * sum(weighted[1:], weighted[0])]


class Response(NamedTuple):
    force: Array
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
        self._add_instant = self._product(stiffness)
        self.shapes: dict[str, Shape] = {}
        found = lossy_part(problem, of_compliance=False)
        self._attenuation: Attenuation | None = found[0] if found else None
        forms = {_INSTANT: discretisation.forms["stiffness"]}
        self.lossy_matrix: BlockMatrix | None = None
        self._held = None
        if found:
            attenuation, lossy = found
            forms[_LOSSY] = lossy.form("stiffness", "interior", "boundary")
            self.lossy_matrix = without_zero_blocks(assembler.matrix(forms[_LOSSY]))
            self._add_lossy = self._product(self.lossy_matrix)
            count, cells = len(attenuation.rates), cells_with_blocks(self.lossy_matrix)
            self._entrywise = passes_over(space, cells, algebra.machine)
            # r and each ζ; and each z·ζ, of which only the sum over all cells has a meaning.
            self._relaxing, self._stored = f"relaxing_{count}", f"stored_{count}"
            self.shapes[self._relaxing] = Shape(1 + count, space.sizes[: len(cells)] * cells)
            self.shapes[self._stored] = Shape(count, cells.astype(np.int64))
            tables = assembler.materials.tables
            if space.comm.any(any(table.get("essential") and not table["value"].is_zero for table in tables)):
                self._held = discretisation.loads_of(lossy.form("", "", "boundary_load"), START)
        self._stretchings: list[Stretching] = []
        layers = discretisation.layers
        for number, medium in enumerate(problem.media.values()):
            if layers and isinstance(medium, WaveMedium):
                own = forms if medium.attenuation is self._attenuation else {_INSTANT: forms[_INSTANT]}
                stretching = Stretching(assembler, layers, medium, number, own, algebra.machine, self.kind)
                self._stretchings.append(stretching)
                self.shapes |= stretching.shapes

    def _product(self, matrix: BlockMatrix) -> Callable[[Array, Array], Array]:
        """It adds to its second argument, and returns that."""
        if machine := self._algebra.machine:
            return BlockProduct(matrix, machine, self._single).add
        product = self._algebra.product(matrix)
        return lambda x, force: np.add(force, product(x), out=force)

    def _zeros(self) -> Array:
        return np.zeros(self._space.size, self.kind)

    def instant(self, x: Array) -> Array:
        """A x, without the layers."""
        return self._add_instant(x, self._zeros())

    @property
    def is_stretched(self) -> bool:
        return bool(self._stretchings)

    def prepare(self, step: float) -> None:
        for stretching in self._stretchings:
            stretching.prepare(step)
        if self._attenuation:
            gains = 1 / (1 + self._attenuation.rates * step / 2)
            self._solids = np.column_stack([self._attenuation.weights, 2 * gains - 1, gains])
            # Within a step, the stiffness is less by so many times A_Q.
            self.relaxed_share = float(self._attenuation.weights @ (1 - gains))

    def _with_ghosts(self, x: Array) -> Array:
        return Field(self._space, x).with_ghosts().coefficients if self._stretchings else x

    def _strain(self, x: Array, memory: Memory, new: Memory) -> None:
        with_ghosts = self._with_ghosts(x)
        for stretching in self._stretchings:
            stretching.strain(with_ghosts, memory, new)

    def _stretch(self, name: str, memory: Memory, new: Memory) -> Array:
        """The layers' part of a force, which is whole after `_finish`."""
        force = self._zeros()
        for stretching in self._stretchings:
            stretching.add(name, memory, new, force)
        return force

    def _finish(self) -> None:
        for stretching in self._stretchings:
            stretching.finish()

    def _add_lossy_force(self, x: Array, times: TimeAverage, force: Array) -> Array:
        """Values that are held on the boundary strain the lossy part too."""
        if self._held:
            force -= self._held.unchecked(times)
        return self._add_lossy(x, force)

    def start(self, x: Array, times: TimeAverage) -> Memory:
        """For a body that has been held at x for a long time."""
        memory, with_ghosts = {name: shape.zeros() for name, shape in self.shapes.items()}, self._with_ghosts(x)
        for stretching in self._stretchings:
            memory |= stretching.start(with_ghosts)
        if self._attenuation:
            memory[self._relaxing][0] = self._entrywise.chosen(self._add_lossy_force(x, times, self._zeros()))
        return memory

    def __call__(
        self, x: Array, rounded: Array, before: Array, memory: Memory, new: Memory, times: TimeAverage
    ) -> Response:
        """At the end of a step from `before` to x. `rounded` is x in the precision of the blocks.

        It fills the `new` memory, which may be the old one.
        """
        # Ranks hold different shares of the layers, so none waits for another until it has done all its own work.
        self._strain(x, memory, new)
        force = self._stretch(_INSTANT, memory, new)
        lossy = self._stretch(_LOSSY, memory, new) if self._attenuation else None
        self._add_instant(rounded, force)
        if lossy is not None:
            self._add_lossy_force(rounded, times, lossy)
        self._finish()
        if lossy is None:
            return Response(force, 0.0)
        lossy_before, *unrelaxed = memory[self._relaxing]
        solids = [each for own, row in zip(self._solids.tolist(), unrelaxed, strict=True) for each in (*own, row)]
        inputs = [force, lossy, lossy_before, x, before, *solids]
        sums = self._entrywise(_relax, inputs, [force, *new[self._relaxing]], sums=len(unrelaxed) + 1)
        weights, decays, gains = self._solids.T
        stored = decays**2 * memory[self._stored].sum(axis=1) + gains * sums[:-1]
        new[self._stored][...] = stored[:, None] / max(new[self._stored].shape[1], 1)
        return Response(force, float(weights @ stored - sums[-1]) / 2)

    def stretch_of_change(self, change: Array) -> Array:
        """What the layers add to the force if x changes by so much at the end of a step."""
        at_rest = {name: shape.zeros() for own in self._stretchings for name, shape in own.shapes.items()}
        self._strain(change, at_rest, at_rest)
        force, lossy = (self._stretch(name, at_rest, at_rest) for name in (_INSTANT, _LOSSY))
        self._finish()
        return force - self.relaxed_share * lossy if self._attenuation else force
