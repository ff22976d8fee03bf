"""Newmark's scheme, with one solve per step for the acceleration."""

import math

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix, combine
from lymph_mpi.errors import Divergence
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.solvers.iteration import Iteration
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.stepping.schedule import Schedule
from lymph_mpi.stepping.state import Attempt, State, Step
from lymph_mpi.waves.memory import room_for
from lymph_mpi.waves.scheme import Motion, WaveScheme

_LAYER_TOLERANCE = 1e-7  # of the forces in a step; a layer's own reflections are far above this
_LAYER_ITERATIONS = 60


class Newmark(WaveScheme):
    def __init__(self, algebra: LinearAlgebra, programs: Programs, schedule: Schedule) -> None:
        super().__init__(algebra, programs, schedule)
        self.beta = schedule.beta
        self.gamma = schedule.gamma
        self.lag = abs(self.beta - 1 / 12) / 2
        self.stability = (self.gamma / 2 - self.beta) ** -0.5 if self.gamma / 2 > self.beta else math.inf

    def _assemble(self, discretisation: Discretisation) -> BlockMatrix:
        self._stiffness_matrix = super()._assemble(discretisation)
        return self._stiffness_matrix

    def _prepare_substeps(self, damping: list[tuple[float, BlockMatrix]]) -> None:
        algebra, restoring = self._for_steps, self._restoring
        self._weight = self.beta * self.substep**2
        stiffness = [(self._weight, self._stiffness_matrix)]
        if restoring.lossy_matrix is not None:
            stiffness.append((-self._weight * restoring.relaxed_share, restoring.lossy_matrix))
        local = [(1.0, self._mass_matrix), *((self.gamma * self.substep * share, part) for share, part in damping)]
        matrix = combine(stiffness + local if self.beta else local)
        self._solver = algebra.solver(matrix, definite=True, repeated=True) if self.beta else None
        self._solve = self._solver or algebra.cell_solver(matrix)
        self._step_damping = algebra.product(combine(damping), sparse=True) if len(damping) > 1 else self._damping

    def _first_acceleration(self, load: Array, force: Array, motion: Motion) -> Array:
        """A sudden load on a body at rest may act on modes far too fast for the step, which would then flip for ever.

        The step's own matrix filters those out, so that they follow the load as if it rose over the first step.
        """
        exact = super()._first_acceleration(load, force, motion)
        if self._solver is None or self.comm.any(motion.x.any() or motion.v.any()) or not self.comm.any(exact.any()):
            return exact
        filtered = self._solver(load - force)
        return filtered if self.comm.norm(filtered) < 0.01 * self.comm.norm(exact) else exact

    def attempt(self, start: State, step: Step) -> Attempt:
        discretisation = start.discretisation
        self._prepare(discretisation, step.length)
        motion = self._motion(start)
        with self.comm.clock("solve"), np.errstate(all="ignore"):
            for left in reversed(range(self.substeps)):
                motion, load, force, stored = self._substep(discretisation, motion, step.end - left * self.substep)
            energies = self._energies(motion, load, force, stored)
            return Attempt(start, self._state(discretisation, step, motion, energies))

    def _substep(self, discretisation: Discretisation, old: Motion, time: float) -> tuple[Motion, Array, Array, float]:
        """Also the load, the restoring force, and the energy in the memory."""
        short, times = self.substep, self._load_times(discretisation, time)
        load = discretisation.load(times)
        x = old.x + short * (old.v + (0.5 - self.beta) * short * old.a)
        v = old.v + (1 - self.gamma) * short * old.a
        memory = room_for(old.memory)
        predicted = self._restoring(x, x, old.x, old.memory, memory, times)
        rest = load - predicted.force - self._step_damping(v)
        for past in self._friction.begin_step(old.memory, old.v, memory):
            rest -= past
        a, reaction = self._acceleration(rest, x, old.a, time)
        x += self._weight * a
        v += self.gamma * short * a
        if old.memory:
            force, energy = self._restoring(x, x, old.x, old.memory, memory, times) if self.beta else predicted
            self._friction.end_step(v, memory)
            return Motion(x, v, a, memory), load, force, energy
        # The equation itself gives A x, which saves the product.
        return Motion(x, v, a, {}), load, load - reaction - self._mass(a) - self._damping(v), 0.0

    def _acceleration(self, rest: Array, x: Array, a: Array, time: float) -> tuple[Array, Array | float]:
        """From the forces at the predicted x and v, and the last acceleration. Also the reaction."""
        if self._solver and self._restoring.is_stretched:
            return self._with_layers(rest, a), 0.0
        if self._reaction is None:
            return self._solver.at(time, rest, a) if self._solver else self._solve(rest), 0.0
        iteration, weight = Iteration(self.algebra.settings, patient=False), self._weight
        while True:
            reaction = self._reaction_at(x + weight * a, time)
            a, before = self._solver(rest - reaction, a) if self._solver else self._solve(rest - reaction), a
            if iteration.stops(weight * self.comm.norm(a - before), self.comm.norm(x + weight * a)):
                break
        if not iteration.converged:
            raise Divergence("The reaction is too stiff for this step. Use a smaller time.step.")
        return a, reaction

    def _with_layers(self, rest: Array, guess: Array) -> Array:
        """A layer couples the neighbours of neighbours, so it is left out of the matrix, and iterated on.

        This is the method of conjugate residuals, with the step's matrix as the preconditioner.
        """

        def stretch(change: Array) -> Array:
            return self._weight * self._restoring.stretch_of_change(change)

        def inner(a: Array, b: Array) -> Array:
            return self.comm.sum(a @ (b / self._mass_diagonal))

        assert self._solver is not None
        a = self._solver(rest - stretch(guess), guess)
        unit = self.comm.norm(rest) or 1.0  # keeps the squares of a faint wave in range
        residual = stretch(guess - a) / unit
        enough = _LAYER_TOLERANCE**2 * inner(rest / unit, rest / unit)
        directions, images = np.zeros((2, 0, len(a)))
        while inner(residual, residual) > enough:
            if len(images) == _LAYER_ITERATIONS:
                raise Divergence("The matched layer is too strong for this step. Use a smaller time.step.")
            direction = self._solver(residual)
            image = residual + stretch(direction)
            shares = inner(images, image) if len(images) else np.zeros(0)
            direction -= shares @ directions
            image -= shares @ images
            size = math.sqrt(inner(image, image))
            directions = np.vstack([directions, direction / size])
            images = np.vstack([images, image / size])
            length = inner(images[-1], residual)
            a += length * unit * directions[-1]
            residual -= length * images[-1]
        return a
