"""What the schemes for  M ẍ + B ẋ + A x + f(x) = F  share: operators, loads, sub-steps, energies and memory."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.errors import InputError, RunError
from lymph_mpi.kernels.instant import Instant, TimeAverage
from lymph_mpi.model.rates import reacts
from lymph_mpi.parallel.tables import Table
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions.implicit import Reaction
from lymph_mpi.reactions.kinetics import Interval
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.solvers.failures import SMALL_PENALTY, Indefinite
from lymph_mpi.solvers.linear import LinearAlgebra, noise
from lymph_mpi.space.field import Field
from lymph_mpi.space.space import Space
from lymph_mpi.stepping.roles import Saved
from lymph_mpi.stepping.schedule import Schedule
from lymph_mpi.stepping.scheme import Scheme
from lymph_mpi.stepping.state import ACCELERATION, VELOCITY, Stage, State, Step
from lymph_mpi.stepping.transfers import Transfer
from lymph_mpi.waves.friction import Friction
from lymph_mpi.waves.memory import Memory, Shape, room_for
from lymph_mpi.waves.parts import without_zero_blocks
from lymph_mpi.waves.restoring import Restoring

_SAFETY = 0.97  # of the stable step; Lanczos approaches the largest eigenvalue from below
_LANCZOS_STEPS = 40
_MOST_SUBSTEPS = 1e9  # in a run, like its steps
_MOST_IN_A_STEP = 1e6  # a run can stop only between steps
_AN_INSTANT = 1e-4  # of a sub-step: nothing relaxes in so short a time
_ENERGIES = ("kinetic_energy", "potential_energy", "energy")
_STORED = "memory_"  # in front of their names in a snapshot


class Motion(NamedTuple):
    x: Array
    v: Array
    a: Array
    memory: Memory


class Energies(NamedTuple):
    """This rank's part of each."""

    kinetic: float
    potential: float
    scale: float  # the potential energy that the diagonal of A alone would give
    square: float  # ½ xᵀM x
    loss: float  # the rate at which damping dissipates energy
    power: float  # of the loads


class WaveScheme(Scheme):
    """Where it is only conditionally stable, it divides each step into stable sub-steps.

    A wave of frequency ω lags by `lag` (ω Δt)^`order` of its phase.
    """

    order = 2
    lag: float
    stability: float  # the largest stable ω Δt
    single = False  # whether the blocks are in single precision

    def __init__(self, algebra: LinearAlgebra, programs: Programs, schedule: Schedule) -> None:
        super().__init__(algebra)
        self._programs = programs
        self.schedule = schedule
        self.substeps = 1
        self.substep = schedule.length
        self.stable_step = math.inf
        self._is_assembled = False
        self._length = 0.0  # of the steps for which it is prepared
        self._for_steps = algebra.apart()  # owns what depends on their length
        self._stored: Table = {}  # a snapshot's memory, until there is a state for it

    @abstractmethod
    def _prepare_substeps(self, damping: list[tuple[float, BlockMatrix]]) -> None:
        """`damping` are the terms of B, with what memory adds within a sub-step."""

    # The operators.

    def _assemble(self, discretisation: Discretisation) -> BlockMatrix:
        """Returns the stiffness matrix, which is not kept."""
        algebra = self.algebra
        stiffness, mass, damping = discretisation.operators("stiffness", "mass", "damping")
        self.check_penalty(discretisation, stiffness, mass)
        self._conservative = stiffness.is_symmetric()
        self._reaction = Reaction(self._programs, discretisation) if reacts(discretisation.problem.model) else None
        with self.comm.clock("assembly"):
            matrix = stiffness.assembled()
            self._restoring = Restoring(discretisation, algebra, matrix, self.single)
            self._friction = Friction(discretisation, algebra)
            self._stiffness_diagonal = np.abs(matrix.diagonal())
            self._mass_matrix = mass.assembled()
            self._damping_matrix = without_zero_blocks(damping.assembled())
            self._mass = algebra.product(mass, sparse=True)
            self._damping = algebra.product(self._damping_matrix, sparse=True)
            self._solve_mass = algebra.cell_solver(self._mass_matrix)
            self._mass_diagonal = mass.diagonal()
        if math.isfinite(self.stability):
            with self.comm.clock("solve"):
                self.stable_step = self.stability / math.sqrt(self._largest_eigenvalue(discretisation.space))
        self._is_assembled = True
        return matrix

    def _largest_eigenvalue(self, space: Space) -> float:
        """Of M⁻¹A, by Lanczos."""
        total = self.comm.sum
        vector = self._solve_mass(noise(space) * np.sqrt(self._stiffness_diagonal))
        vector /= math.sqrt(total(vector @ self._mass(vector)))
        earlier = np.zeros_like(vector)
        diagonal, beside = list[float](), [0.0]
        while len(diagonal) < _LANCZOS_STEPS and (not diagonal or beside[-1] > 1e-10 * diagonal[0]):
            image = self._restoring.instant(vector).astype(float, copy=False)
            diagonal.append(total(vector @ image))
            rest = self._solve_mass(image) - diagonal[-1] * vector - beside[-1] * earlier
            beside.append(math.sqrt(total(rest @ self._mass(rest))))
            vector, earlier = rest / (beside[-1] or 1), vector
        if not np.isfinite(diagonal).all():
            remedy = 'Use solver.precision = "double", or other units.' if self.single else "Check the materials."
            raise InputError(f"The stiffness is too large for the arithmetic. {remedy}")
        return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))[-1])

    def _prepare(self, discretisation: Discretisation, length: float) -> None:
        if not self._is_assembled:
            self._assemble(discretisation)
        if length == self._length:
            return
        self._refuse_too_many(length)
        self._length = length
        self.substeps = self.substeps_in(length)
        self.substep = length / self.substeps
        self._for_steps.close()
        with self.comm.clock("assembly"):
            self._restoring.prepare(self.substep)
            self._prepare_substeps([(1.0, self._damping_matrix), *self._friction.prepare(self.substep)])

    def _refuse_too_many(self, length: float) -> None:
        in_all = (self.schedule.end - self.schedule.start) / self.stable_step
        if in_all > _MOST_SUBSTEPS:
            raise InputError(
                f"The stable step is {self.stable_step:.3g}, so the run would take {in_all:.2g} sub-steps. Check the "
                'units of the speeds and the smallest cells, or use scheme = "newmark" with its default beta.'
            )
        if length / self.stable_step > _MOST_IN_A_STEP:
            raise InputError(
                f"The stable step is {self.stable_step:.3g}, so a step would have {length / self.stable_step:.2g} "
                "sub-steps, in which the run cannot be stopped. Use a smaller time.step; that costs no more."
            )

    def with_a_step(self, state: State) -> Schedule:
        """The schedule, which if it has no step gets the longest stable one that meets its end."""
        if self.schedule.step is None:
            self._assemble(state.discretisation)
            self._refuse_too_many(0.0)
            span = self.schedule.end - self.schedule.start
            steps = math.ceil(1.001 * span / (_SAFETY * self.stable_step))
            self.schedule = replace(self.schedule, step=span / steps)
        return self.schedule

    def strain_energy(self, state: State) -> float:
        """This rank's part of vᵀA v for the velocity, with a floor above the round-off of a rigid motion.

        Collective among neighbours.
        """
        v = state.levels[VELOCITY].coefficients
        force = self._restoring.instant(v).astype(float, copy=False)
        return float(v @ force + (1e-5 if self.single else 1e-10) * (v * v) @ self._stiffness_diagonal)

    def kinetic_energies(self, v: Array) -> Array:
        """Of each owned unknown, by the diagonal of the mass."""
        return self._mass_diagonal * v * v / 2

    def substeps_in(self, length: float) -> int:
        return max(1, math.ceil(length / (_SAFETY * self.stable_step)))

    def release(self) -> None:
        self._is_assembled = False
        self._length = 0.0
        self._for_steps.close()
        super().release()

    # The loads.

    def _load_times(self, discretisation: Discretisation, time: float) -> TimeAverage:
        """The load at a time acts for half a step on either side, so rough data give their mean over that span."""
        rule = self.time_rule(discretisation, time, self.substep)
        return rule.average(time - self.substep / 2, time + self.substep / 2, TimeAverage.at(time))

    def _reaction_at(self, x: Array, time: float) -> Array | float:
        if self._reaction is None:
            return 0.0
        return self._reaction.stage(Interval(0.0, TimeAverage.at(time), Instant(time))).vector(x)

    def stage(self, state: State) -> Stage:
        times = self._load_times(state.discretisation, state.time)
        return Stage(state.solution, state.levels[VELOCITY], None, times, math.inf, Instant(state.time))

    # The first state.

    def initial(self, discretisation: Discretisation, time: float) -> State:
        velocity = discretisation.initial(discretisation.space, time, discretisation.problem.initial_formulas(VELOCITY))
        return replace(super().initial(discretisation, time), levels={VELOCITY: velocity})

    def level_spaces(self, discretisation: Discretisation) -> Mapping[str, Space]:
        return dict.fromkeys((VELOCITY, ACCELERATION), discretisation.space)

    def ready(self, state: State) -> State:
        """With the memory and the energy, and the first acceleration if there is none."""
        discretisation, schedule = state.discretisation, self.schedule
        length = schedule.after(state.time)[1] if schedule.is_before_end(state.time) else schedule.length
        self._prepare(discretisation, length)
        if self.substeps > 1:
            self.algebra.note(f"The stable step is {self.stable_step:.3g}, so each step has {self.substeps} sub-steps.")
        x, v = state.solution.coefficients, state.levels[VELOCITY].coefficients
        times = self._load_times(discretisation, state.time)
        memory = {**self._restoring.start(x, times), **self._friction.start(v)}
        for name, shape in self._shapes().items():
            if _STORED + name in self._stored:
                memory[name] = shape.from_cells(self._stored[_STORED + name])
        self._stored = {}
        load = discretisation.load(times) - self._reaction_at(x, state.time)
        force, stored_energy = self._force_now(x, memory, times)
        known = state.levels.get(ACCELERATION)
        a = known.coefficients if known else self._first_acceleration(load, force, Motion(x, v, v, memory))
        motion = Motion(x, v, a, memory)
        return self._state(discretisation, state.step, motion, self._energies(motion, load, force, stored_energy))

    def _force_now(self, x: Array, memory: Memory, times: TimeAverage) -> tuple[Array, float]:
        """The restoring force without a step, and the energy that the memory adds."""
        self._restoring.prepare(_AN_INSTANT * self.substep)
        response = self._restoring(x, x, x, memory, room_for(memory), times)
        self._restoring.prepare(self.substep)
        return response.force.astype(float, copy=False), response.energy

    def _first_acceleration(self, load: Array, force: Array, motion: Motion) -> Array:
        rest = load - self._damping(motion.v) - force
        self._friction.subtract_force(motion.memory, motion.v, rest)
        return self._solve_mass(rest)

    # Later states.

    def _energies(self, motion: Motion, load: Array, force: Array, stored: float) -> Energies:
        x, v = motion.x, motion.v
        return Energies(
            float(v @ self._mass(v)) / 2,
            float(x @ force) / 2 + stored,
            float((x * x) @ self._stiffness_diagonal) / 2,
            float((x * x) @ self._mass_diagonal) / 2,
            float(v @ self._damping(v)),
            float(v @ load),
        )

    def _state(self, discretisation: Discretisation, step: Step, motion: Motion, own: Energies) -> State:
        own = own._replace(kinetic=own.kinetic + self._friction.energy(motion.memory))
        kinetic, potential, scale, square, loss, power = self.comm.sum(np.array(own)).tolist()
        if not np.isfinite(kinetic + potential):
            for time in step.start + self.substep * np.arange(self.substeps + self.order // 2):
                discretisation.load(self._load_times(discretisation, time))  # raises if the data are to blame
            raise RunError("The solution is no longer finite. Check the size of the data.")
        round_off = max(1e-5 if self.single else 1e-9, 1e3 * self.algebra.settings.rtol) * scale
        # A layer's stretched stiffness has no energy, and its own watch looks for growth.
        if potential < -0.5 * kinetic - round_off and not self._restoring.is_stretched:
            if discretisation.traits.may_be_indefinite:
                raise RunError('The Stacey condition has become unstable. Use condition = "dashpot".')
            # Under a stable Stacey condition, a body that has drifted has a negative potential too.
            if discretisation.problem.method.may_be_too_small:
                raise Indefinite(SMALL_PENALTY)
            if self._conservative:
                raise Indefinite
        figures = dict(zip(_ENERGIES, (kinetic, potential, kinetic + potential), strict=True))
        figures |= {"square": square, "loss": loss, "power": power}
        space = discretisation.space
        levels = {VELOCITY: Field(space, motion.v), ACCELERATION: Field(space, motion.a)}
        return State(discretisation, step, Field(space, motion.x), levels=levels, figures=figures, memory=motion.memory)

    def _motion(self, state: State) -> Motion:
        levels = state.solution, state.levels[VELOCITY], state.levels[ACCELERATION]
        x, v, a = (level.coefficients for level in levels)
        return Motion(x, v, a, state.memory)

    def history(self, state: State) -> Mapping[str, float]:
        return {name: state.figures[name] for name in _ENERGIES}

    def summary(self, state: State) -> Mapping[str, object]:
        return {"energy": state.figures.get("energy"), "substeps": self.substeps}

    # Restarts.

    def _shapes(self) -> dict[str, Shape]:
        return self._restoring.shapes | self._friction.shapes

    def save(self, state: State) -> Saved:
        shapes = self._shapes() if state.memory else {}
        columns = {_STORED + name: shapes[name].by_cell(values) for name, values in state.memory.items()}
        return Saved(super().save(state).record, columns)

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        super().load(state, saved, case_changed)
        self._stored = {name: column for name, column in saved.columns.items() if name.startswith(_STORED)}

    def follow(self, transfer: Transfer) -> None:
        super().follow(transfer)
        self._stored = transfer.cells(self._stored)
