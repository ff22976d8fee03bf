"""Leapfrog: a product with the stiffness, and one pass over the vectors. The velocity runs half a step ahead.

The fourth order adds Δt²/12 of the force's second derivative, which takes a second product. Damping and memory stay of
second order. Only the cells that have damping, or blocks in their mass, need a solve.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix, combine
from lymph_mpi.compiled.entrywise import Entrywise
from lymph_mpi.doubts import Kind
from lymph_mpi.errors import InputError
from lymph_mpi.kernels.instant import TimeAverage
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.stepping.roles import Saved
from lymph_mpi.stepping.schedule import Schedule
from lymph_mpi.stepping.state import Attempt, State, Step
from lymph_mpi.stepping.transfers import Transfer
from lymph_mpi.waves.memory import Shape, room_for
from lymph_mpi.waves.parts import cells_with_blocks, part_of, passes_over, restricted
from lymph_mpi.waves.restoring import Response
from lymph_mpi.waves.scheme import Energies, Motion, WaveScheme

_AHEAD, _EARLIER = "velocity_ahead", "acceleration_before"  # the memory of the fourth order
_LEAST_IN_SINGLE = 1e-22  # the largest coefficient; below it, single precision has dropped a visible part


def _drift(x: Any, ahead: Any, step: Any) -> list[Any]:
    new = x + step * ahead
    return [new, new]


def _kick(a: Any, behind: Any, x: Any, step: Any) -> list[Any]:
    """The acceleration, and the velocity and the displacement that follow it."""
    ahead = behind + step * a
    return [a, ahead, *_drift(x, ahead, step)]


def _free_kick(load: Any, share: Any, force: Any, inverse_mass: Any, *motion: Any) -> list[Any]:
    return _kick(inverse_mass * (load - share * force), *motion)


def _impulse(load: Any, share: Any, force: Any, rate: Any, mass: Any, behind: Any, *past: Any) -> list[Any]:
    """(M + Δt/2 B) v, over Δt/2, for the velocity v between the two half steps."""
    net = load - share * force + rate * mass * behind
    return [net - sum(past[1:], past[0]) if past else net]


def _solved_kick(solved: Any, rate: Any, behind: Any, *motion: Any) -> list[Any]:
    return _kick(solved - rate * behind, behind, *motion)


def _bent_force(before: Any, load: Any, after: Any, force: Any, inverse_mass: Any) -> list[Any]:
    """The net force with the load's part of the correction, and the plain acceleration."""
    net = load - force
    return [net + (before + after - 2 * load) * (1 / 12), inverse_mass * net]


def _centred(ahead: Any, a: Any, step: Any) -> list[Any]:
    return [ahead - 0.5 * step * a]


def _with_sums(v: Any, x: Any, load: Any, force: Any, mass: Any, stiffness: Any) -> list[Any]:
    return [v, mass * v * v, x * force, stiffness * x * x, mass * x * x, v * load]


def _second_order_end(ahead: Any, a: Any, step: Any, *others: Any) -> list[Any]:
    return _with_sums(*_centred(ahead, a, step), *others)


def _fourth_order_end(ahead: Any, a: Any, step: Any, earlier: Any, earliest: Any, *others: Any) -> list[Any]:
    """The centred difference is too large by Δt²/6 of the acceleration's slope."""
    return _with_sums(ahead - step * (1 / 12) * (9 * a - 4 * earlier + earliest), *others)


class _Next(NamedTuple):
    """The displacement one sub-step after `x`, which each pass leaves for the next."""

    x: Array
    new: Array
    rounded: Array  # in the precision of the blocks


class Leapfrog(WaveScheme):
    def __init__(self, algebra: LinearAlgebra, programs: Programs, schedule: Schedule) -> None:
        super().__init__(algebra, programs, schedule)
        self.order = schedule.order
        self.lag, self.stability = (1 / 24, 2.0) if self.order == 2 else (1 / 720, math.sqrt(12))
        self.single = algebra.settings.precision == "single"
        self._memory_step = 0.0  # the sub-step for which the state has the memory of the fourth order

    def _assemble(self, discretisation: Discretisation) -> BlockMatrix:
        matrix = super()._assemble(discretisation)
        if self._reaction and self.order == 4:
            raise InputError("time.order = 4 is for linear models, and this one has a reaction. Remove it.")
        if self.single and not self.algebra.machine:
            self.algebra.note('solver.precision = "single" needs compiled kernels, so the blocks stay double.')
        self._space = discretisation.space
        self._has_layers = discretisation.layers is not None
        self._entrywise = Entrywise(self.algebra.machine, self._space.size)
        self._has_diagonal_mass = self._mass_matrix.is_diagonal()
        self._inverse_mass = 1 / self._mass_diagonal
        return matrix

    def _prepare_substeps(self, damping: list[tuple[float, BlockMatrix]]) -> None:
        algebra = self._for_steps
        cells = np.any([cells_with_blocks(part) for _, part in damping], axis=0) | (not self._has_diagonal_mass)
        self._next: _Next | None = None
        self._loads: dict[int, tuple[TimeAverage, Array]] = {}
        self._any_solved = self.comm.any(cells.any())
        self._free, self._solved = (passes_over(self._space, own, algebra.machine) for own in (~cells, cells))
        if self._any_solved:
            part = part_of(self._space, cells)
            terms = [(1.0, self._mass_matrix), *((self.substep / 2 * share, matrix) for share, matrix in damping)]
            self._solve = algebra.cell_solver(restricted(combine(terms), part), componentwise=self._has_layers)
            self._solved_damping = algebra.product(restricted(combine(damping[:1]), part), sparse=True)

    def _new(self, count: int) -> list[Array]:
        return [np.empty(self._space.size) for _ in range(count)]

    def _rounded(self, x: Array) -> Array:
        """Room for x in the precision of the blocks."""
        return np.empty(len(x), np.float32) if self._restoring.kind is np.float32 else x

    def attempt(self, start: State, step: Step) -> Attempt:
        discretisation = start.discretisation
        self._prepare(discretisation, step.length)
        short = self.substep
        with self.comm.clock("solve"), np.errstate(all="ignore"):
            x, v, _, memory = motion = self._motion(start)
            ahead, a, earlier = self._half_step_ahead(discretisation, motion, start.time)
            following = self._first_drift(x, ahead)
            if self.order == 4 and self._friction.shapes:
                v = self._centred(ahead, a)
            new = room_for(memory)
            for left in reversed(range(self.substeps)):
                time = step.end - left * short
                times, load = self._load(discretisation, time)
                response = self._restoring(following.new, following.rounded, x, memory, new, times)
                x = following.new
                net_force = self._net_force(discretisation, time, x, load, response.force)
                past = self._friction.begin_step(memory, v, new)
                earliest, earlier = earlier, a
                a, ahead, following = self._update(net_force, past, ahead, x)
                if past:
                    v = self._centred(ahead, a)
                    self._friction.end_step(v, new)
                memory = new
            if self.order == 4:
                memory = {**memory, _AHEAD: ahead[None], _EARLIER: earlier[None]}
            self._next, self._memory_step = following, short
            v, energies = self._end_of_step(x, [ahead, a, short, earlier, earliest], load, response)
            if self.single and not self.schedule.is_before_end(step.end):
                self._check_range(discretisation, x)
            return Attempt(start, self._state(discretisation, step, Motion(x, v, a, memory), energies))

    # The parts of a sub-step.

    def _first_drift(self, x: Array, ahead: Array) -> _Next:
        if self._next and self._next.x is x:
            return self._next
        (new,) = self._new(1)
        following = _Next(x, new, self._rounded(new))
        self._entrywise(_drift, [x, ahead, self.substep], following[1:])
        return following

    def _load(self, discretisation: Discretisation, time: float) -> tuple[TimeAverage, Array]:
        """The fourth order needs each three times, so the last few are kept. They must not be changed."""
        key = round(1000 * (time - self.schedule.start) / self.substep)
        if key not in self._loads:
            times = self._load_times(discretisation, time)
            is_within = self.schedule.is_before_end(time)
            load = discretisation.unchecked_load(times) if is_within else discretisation.load(times)
            self._loads = {**dict(list(self._loads.items())[-2:]), key: (times, load)}
        return self._loads[key]

    def _net_force(
        self, discretisation: Discretisation, time: float, x: Array, load: Array, force: Array
    ) -> tuple[Array, float, Array]:
        """As a vector less a share of another."""
        if self.order == 2 and self._reaction:
            load = load - self._reaction_at(x, time)
        if self.order == 2:
            return load, 1.0, force
        before = self._load(discretisation, time - self.substep)[1]
        try:
            after = self._load(discretisation, time + self.substep)[1]
        except InputError:
            if self.schedule.is_before_end(time):
                raise
            after = 2 * load - before  # the data need have no value beyond the end
        driving, plain = self._new(1)[0], np.empty(len(x), self._restoring.kind)
        self._entrywise(_bent_force, [before, load, after, force, self._inverse_mass], [driving, plain])
        if not self._has_diagonal_mass:
            plain = self._solve_mass(load - force)
        return driving, self.substep**2 / 12, self._restoring.instant(plain)

    def _update(
        self, net_force: tuple[Array, float, Array], past: list[Array], behind: Array, x: Array
    ) -> tuple[Array, Array, _Next]:
        """The acceleration, and the velocity and the displacement that follow it. `past` are forces of friction."""
        a, ahead, new = self._new(3)
        following = _Next(x, new, self._rounded(new))
        outputs, short = [a, ahead, *following[1:]], self.substep
        self._free(_free_kick, [*net_force, self._inverse_mass, behind, x, short], outputs)
        if self._any_solved:
            impulse = np.empty(self._solved.count)
            momentum = (self._mass_diagonal, behind) if self._has_diagonal_mass else (1.0, self._mass(behind))
            self._solved(_impulse, [*net_force, 2 / short, *momentum, *past], [impulse])
            self._solved(_solved_kick, [self._solve(impulse), 2 / short, behind, x, short], outputs)
        return a, ahead, following

    def _centred(self, ahead: Array, a: Array) -> Array:
        v = self._new(1)
        self._entrywise(_centred, [ahead, a, self.substep], v)
        return v[0]

    def _end_of_step(self, x: Array, rates: list[Any], load: Array, response: Response) -> tuple[Array, Energies]:
        """The velocity, from the arguments of `_fourth_order_end`."""
        (v,) = self._new(1)
        formula, rates = (_second_order_end, rates[:3]) if self.order == 2 else (_fourth_order_end, rates)
        others = [x, load, response.force, self._mass_diagonal, self._stiffness_diagonal]
        kinetic, potential, scale, square, power = self._entrywise(formula, [*rates, *others], [v], sums=5)
        if not self._has_diagonal_mass:
            kinetic = v @ self._mass(v)
        damped = self._solved.chosen(v)
        loss = float(damped @ self._solved_damping(damped)) if self._any_solved else 0.0
        return v, Energies(kinetic / 2, potential / 2 + response.energy, scale / 2, square / 2, loss, power)

    def _check_range(self, discretisation: Discretisation, x: Array) -> None:
        if 0 < self.comm.max(float(np.abs(x).max(initial=0))) < _LEAST_IN_SINGLE:
            message = 'The solution is too small for single precision. Use solver.precision = "double", or other units.'
            discretisation.doubts.warn(Kind.PRECISION, "single", message)

    # The start, and a change of step.

    def _half_step_ahead(self, discretisation: Discretisation, motion: Motion, time: float) -> tuple[Array, ...]:
        """The velocity then, and the scheme's acceleration now and one sub-step ago."""
        x, v, a, memory = motion
        short = self.substep
        if self.order == 2:
            return v + short / 2 * a, a, a
        if _AHEAD in memory and self._memory_step == short:
            return memory[_AHEAD][0], a, memory[_EARLIER][0]
        # Taylor's series, from the equation. The data may switch on at the start, so their differences look ahead.
        spacing = min(short, (self.schedule.end - time) / 2)
        times = [self._load_times(discretisation, time + k * spacing) for k in range(3)]
        first, second, third = map(discretisation.load, times)
        force = self._force_now(x, memory, times[0])[0]
        slope = (4 * second - 3 * first - third) / (2 * spacing) - self._restoring.instant(v)
        bend = (first - 2 * second + third) / spacing**2 - self._restoring.instant(self._solve_mass(first - force))
        jerk, snap = self._solve_mass(slope), self._solve_mass(bend)
        a = self._first_acceleration(first, force, motion) + short**2 / 12 * snap
        return v + short / 2 * a + short**2 / 6 * jerk, a, a - short * jerk + short**2 / 2 * snap

    def _shapes(self) -> dict[str, Shape]:
        whole = Shape(1, self._space.sizes[: self._space.mesh.owned])
        return super()._shapes() | (dict.fromkeys((_AHEAD, _EARLIER), whole) if self.order == 4 else {})

    def save(self, state: State) -> Saved:
        record, columns = super().save(state)
        return Saved({**record, "substep": self._memory_step}, columns)

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        super().load(state, saved, case_changed)
        self._memory_step = 0.0 if case_changed else saved.record.get("substep", 0.0)

    def follow(self, transfer: Transfer) -> None:
        super().follow(transfer)
        self._memory_step = 0.0
