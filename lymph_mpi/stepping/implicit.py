"""The equation of one implicit stage,  mass (u - old) + weight (stiffness u + reaction(u) - load) = 0.

A steady problem is the same without the mass.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.block_matrix import BlockMatrix
from lymph_mpi.assembly.operator import LinearOperator
from lymph_mpi.assembly.points import PointValues
from lymph_mpi.errors import Divergence, Interruption
from lymph_mpi.kernels.forms import Form, added
from lymph_mpi.kernels.instant import Instant, TimeAverage
from lymph_mpi.kernels.materials import Dependence
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.problem.storage import Storage
from lymph_mpi.reactions.implicit import ReactionStage
from lymph_mpi.solvers.floating import FloatingSolver
from lymph_mpi.solvers.iteration import Iteration
from lymph_mpi.solvers.linear import CheckedSolver, LinearAlgebra, Operator, noise
from lymph_mpi.solvers.settings import SolverSettings
from lymph_mpi.solvers.structure.free import FreeMotions
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import quotient
from lymph_mpi.stepping.linearisation import Jacobian, applied, sensitivity, through_fluxes
from lymph_mpi.stepping.scheme import Scheme

SHORTER_STEP = (
    "Use a smaller time.step. If it fails at the same time again, the mesh and degree are too coarse for the solution, "
    "or the solution itself blows up."
)
_BETTER_START = "Give [initial] values nearer to the solution, or step towards it in time. There may also be none."
_IMBALANCE = 5e-3  # of the absolute load of a floating species, which is how well rough data are integrated
_KNOWN_TO = 1e-6  # of a solution, after many steps
_MOST_NEWTON = 100  # iterations. One that needs more is hopeless, unless a front of melting passes many points
_SMALL_CHANGE = 1e-4
_USUAL_ITERATIONS = 10  # of a stage. Beyond them it pays a collective call in each to hear of a wish to stop
_ROUND_OFF = 1e-14  # in a residual, beside its terms. A tissue at rest then needs no solver of its own


class Path(NamedTuple):
    """The values over which a stage integrates a capacity that depends on its own field."""

    stretch: float = 1.0  # they end so many times as far from the old ones as the stage's solution
    earlier: tuple[Array, Array, float] | None = None  # the old ones lie this share of the way between two others

    @property
    def continues(self) -> bool:
        """Whether a stage of the same step has gone before."""
        return self.earlier is not None


class StageData(NamedTuple):
    old: Array
    load: Callable[[Instant], Array]
    times: TimeAverage
    at: Instant  # of the guess
    reaction: ReactionStage | None
    path: Path = Path()


class ImplicitEquation:
    """For one space and weight, which is None for a steady problem. It owns its `algebra`. All is collective."""

    def __init__(
        self, scheme: Scheme, algebra: LinearAlgebra, discretisation: Discretisation, weight: float | None, at: Instant
    ) -> None:
        self._algebra, self._discretisation, self._comm = algebra, discretisation, algebra.comm
        self.weight, self._steady = 1.0 if weight is None else weight, weight is None
        self._quasilinear = discretisation.traits.dependence_in_steps == Dependence.SOLUTION
        self._remedy = _BETTER_START if self._steady else SHORTER_STEP
        self.iterations, self._has_linearised = 0, False
        self.watch: Callable[[BlockMatrix], None] = lambda matrix: None  # it sees each of Newton's matrices
        self._carried: Array | None = None  # what an earlier stage has stored
        self.jacobian: Jacobian | None = None  # the last of a steady solve, or one that may lag
        is_iterated = self._quasilinear and weight and algebra.settings.nonlinear != "semi-implicit"
        self._storage = storage if is_iterated and (storage := Storage(discretisation)).is_nonlinear else None
        if self._steady:
            (self._operator,) = discretisation.operators("stiffness", at=at)
            return
        stiffness, mass = discretisation.operators("stiffness", "mass", at=at)
        scheme.check_penalty(discretisation, stiffness, mass)
        with self._comm.clock("assembly"):
            self.mass, self._operator = algebra.product(mass, sparse=True), self.weight * stiffness + mass
            if not weight:
                self.stiffness, self.solve_mass = algebra.product(stiffness), algebra.cell_solver(mass.assembled())

    def close(self) -> None:
        self._drop_jacobian()
        self._algebra.close()

    def _drop_jacobian(self) -> None:
        if self.jacobian:
            self.jacobian.close()
        self.jacobian = None

    @cached_property
    def solver(self) -> CheckedSolver:
        traits = self._discretisation.traits
        repeated = not self._steady and traits.dependence_in_steps == Dependence.NONE
        definite = not (traits.may_be_indefinite or self._quasilinear)
        # Without its rate, a species may float that does not with it. This solver then only filters errors.
        free = self._free_constants(traits.algebraic.names) if traits.algebraic.react else self._floating
        return self._algebra.own(self._solver_for(free, self._operator, definite, repeated))

    def _solver_for(
        self, free: FreeMotions | None, matrix: LinearOperator | BlockMatrix, definite: bool, repeated: bool = False
    ) -> CheckedSolver:
        if free is None:
            return CheckedSolver(self._algebra, matrix, definite, repeated)
        whole = matrix if isinstance(matrix, BlockMatrix) else matrix.assembled()
        return FloatingSolver(self._algebra, whole, free, definite, repeated)

    def _free_constants(self, species: Sequence[str]) -> FreeMotions | None:
        """Those of these species that the linear terms do not fix."""
        with self._comm.clock("solve"):
            free = FreeMotions(self._operator.assembled(), species) if species else None
        return free if free and free.found else None

    @cached_property
    def _floating(self) -> FreeMotions | None:
        """The constants that nothing fixes."""
        if free := self._free_constants(self._discretisation.traits.algebraic.may_float):
            self._algebra.note(free.summary(keeps_means=self._steady))
        return free

    def _refuse_imbalance(self, u: Array) -> None:
        """What flows into a floating species must add up to zero."""
        assert self._floating is not None
        stage = self._stage
        reaction = self._reaction(u) / self.weight
        load = stage.load(self._instant(u) if self._quasilinear else stage.at) - reaction
        # Terms of a rate may cancel, as opposite charges do. They are known no better than the solution.
        disturbed = u * (1 + _KNOWN_TO * self._noise) if stage.reaction else u
        doubt = np.abs(self._reaction(disturbed) / self.weight - reaction)
        self._floating.refuse_driven(load, lambda: _IMBALANCE * np.abs(load) + doubt)

    @cached_property
    def _product(self) -> Operator:
        return self._algebra.product(self._operator)

    @cached_property
    def _nonlinear(self) -> Any:
        return self._algebra.own(self._algebra.backend.Nonlinear(self._comm, self._discretisation.space.size))

    def solve(self, stage: StageData, guess: Array, predicted: bool = True) -> Array:
        """`predicted`: whether the guess is of second order."""
        self._stage, self.iterations, self._has_linearised = stage, 0, False
        if self._floating is None:
            return self._solve(guess, predicted)
        solution = self._solve(guess if self._steady else self._floating.removed(guess), predicted)
        self._refuse_imbalance(solution)
        return solution

    def corrected(self, stage: StageData, rows: Array) -> Array:
        """The old values, changed so that these rows of a linear equation hold. They must have no mass."""
        self._stage = stage
        u = stage.old if self._floating is None else self._floating.removed(stage.old)
        residual = rows * (self.weight * stage.load(stage.at) - self._product(u))
        if self._floating:
            self._refuse_imbalance(u)
            residual = self._floating.removed(residual, is_load=True)
        # Signs that differ from cell to cell keep the terms of a row from cancelling.
        sizes = rows * self._product(u * self._noise)
        for _, index in self._discretisation.space.parts.values():
            if self._comm.norm(residual[index]) > _ROUND_OFF * self._comm.norm(sizes[index]):
                return u + self.solver(residual)
        return u

    def damped(self, change: Array, solution: Array) -> Array:
        """What the last stage would leave of a change to its old values. A reaction counts if it has been stiff."""
        if not self._has_linearised:
            return self.solver(self.mass(change))
        if self.jacobian:
            return self.jacobian.inverse(self.mass(change))
        with closing(self._solver_for(self._floating, self._matrix_at(False, solution), False)) as solver:
            return solver(self.mass(change))

    @cached_property
    def _noise(self) -> Array:
        return noise(self._discretisation.space)

    def _solve(self, guess: Array, predicted: bool) -> Array:
        stage, settings = self._stage, self._algebra.settings
        self._first, self._carried = not self._steady, None
        if not self._quasilinear:
            self._right = self.weight * stage.load(stage.at) + (0 if self._steady else self.mass(stage.old))
            if stage.reaction is None:
                return self.solver.at(stage.times.middle, self._right, guess)
        if settings.nonlinear == "semi-implicit":
            # Without an extrapolation to start from, a predictor keeps it second order.
            self.iterations = 1 if predicted else 2
            return self._image(guess if predicted else self._image(guess))
        floors = self._floors(guess)
        scale = self._scale(guess, floors)
        solution = self._iterate(guess, scale)
        if self._steady:
            # Beside a huge, wrong iterate any update looks small.
            residuals = [self._comm.norm(self.residual(u)) for u in (guess / 2, guess, solution)]
            if residuals[-1] > 100 * np.nansum(residuals[:2]):
                raise Divergence(f"Newton's iteration has run away. {self._remedy}")
        if np.ndim(scale) and self._comm.any((np.abs(np.log10(self._scale(solution, floors) / scale)) > 1).any()):
            return self._iterate(solution, self._scale(solution, floors))
        return solution

    def _floors(self, u: Array) -> dict[str, float]:
        """A species without capacity may be all round-off. How far a small change of the others moves it is a size."""
        names, parts = self._discretisation.traits.algebraic.names, self._discretisation.space.parts
        if not names or len(parts) == 1:
            return {}
        change = self.residual(u * (1 + _SMALL_CHANGE * self._noise)) - self.residual(u)
        moved = np.nan_to_num(quotient(change, self._operator.diagonal()))
        return {name: self._comm.norm(moved[parts[name][1]]) for name in names}

    def _scale(self, u: Array, floors: Mapping[str, float]) -> Any:
        """The size of each unknown's field, so that a small field converges like a large one."""
        parts = self._discretisation.space.parts
        if len(parts) == 1:
            return 1.0
        sizes = [max(self._comm.norm(u[index]), floors.get(name, 0.0)) for name, (_, index) in parts.items()]
        scale = np.empty(len(u))
        for size, (_, index) in zip(sizes, parts.values(), strict=True):
            scale[index] = size or max(sizes) or 1.0
        return scale

    def _reaction(self, u: Array) -> Any:
        return self.weight * self._stage.reaction.vector(u) if self._stage.reaction else 0.0

    def _image(self, u: Array) -> Array:
        """Picard's map. Its matrix stays that of the first iterate."""
        if self._quasilinear:
            return u - self.solver(self.residual(u))
        right, rough = self._right - self._reaction(u), self._algebra.settings.nonlinear != "semi-implicit"
        first, self._first = self._first, False
        return self.solver.at(self._stage.times.middle, right, u, rough) if first else self.solver(right, u, rough)

    def _instant(self, u: Array) -> Instant:
        discretisation, stage = self._discretisation, self._stage
        states = stage.at.solution[1:]
        if states and stage.reaction:
            states = (PointValues(discretisation.points, discretisation.local_space, stage.reaction.states(u)).field,)
        return discretisation.instant(stage.times.middle, [Field(discretisation.space, u), *states], stage.times)

    def _linear_terms(self, u: Array) -> tuple[Form, dict[str, Any]]:
        """The mass and the stiffness on u as a linear form, and the arguments of its pass."""
        space, forms = self._discretisation.space, self._discretisation.forms
        form = applied(forms["stiffness"], "the iterate", self.weight)
        form = form if self._steady or self._storage else added(form, applied(forms["mass"], "its change", 1.0))
        fields = {"the iterate": Field(space, u), "its change": Field(space, u - self._stage.old)}
        return form, {"at": self._instant(u), "fields": fields}

    def residual(self, u: Array) -> Array:
        if not self._quasilinear:
            return self._product(u) + self._reaction(u) - self._right
        (form, scene), assembler = self._linear_terms(u), self._discretisation.assembler
        with self._comm.clock("load"):
            terms = assembler.vector(form, assembler.everything, **scene)
            terms += self._stored(u, scene["at"]) if self._storage else 0
        return terms + self._reaction(u) - self.weight * self._stage.load(scene["at"])

    def _way(self, u: Array) -> tuple[Array, Array]:
        stretch, earlier = self._stage.path
        before = earlier[0] if earlier else self._stage.old
        return before, before + stretch * (u - before)

    def _storing(self, at: Instant, before: Array, after: Array, factor: float) -> tuple[Form, dict[str, Any]]:
        """A factor times what is stored on that way, as a linear form, and the arguments of its pass."""
        assert self._storage is not None
        fields = {"its change": Field(self._discretisation.space, after - before)}
        form = applied(self._discretisation.forms["mass"], "its change", factor)
        return form, self._storage.scene(at, before, after) | {"fields": fields}

    def _stored(self, u: Array, at: Instant) -> Array:
        """It takes the place of mass (u - old)."""
        assert self._storage is not None
        assembler, (stretch, earlier) = self._discretisation.assembler, self._stage.path
        if earlier and (self._carried is None or self._storage.couples):
            form, scene = self._storing(at, *earlier)
            self._carried = assembler.vector(form, assembler.everything, **scene)
        form, scene = self._storing(at, *self._way(u), 1 / stretch)
        return assembler.vector(form, assembler.everything, **scene) - (0 if self._carried is None else self._carried)

    def _storage_slope(self, exact: bool, u: Array, at: Instant) -> LinearOperator:
        assert self._storage is not None
        assembler, way = self._discretisation.assembler, self._way(u)
        scene = self._storage.scene(at, *way, mean=False)
        total = LinearOperator.of(assembler.matrix(self._discretisation.forms["mass"], **scene))
        stretch, earlier = self._stage.path
        ways = [(*way, 1 / stretch), *([(*earlier[:2], -earlier[2])] if earlier else [])]
        for form, scene in (self._storing(at, *own) for own in ways if exact and self._storage.couples):
            total += LinearOperator.of(assembler.matrix(sensitivity(form, list(assembler.space.ranks)), **scene))
        return total

    def _matrix_at(self, exact: bool, u: Array) -> BlockMatrix:
        """Unless `exact`, the coefficients of the mass and the stiffness lag."""
        with self._comm.clock("assembly"):
            total = self._linearised(exact, u) if self._quasilinear else self._operator
            if reaction := self._stage.reaction:
                lagged = self._algebra.settings.nonlinear == "picard" and not self._steady
                total += self.weight * LinearOperator.of(reaction.lagged(u) if lagged else reaction.slope(u))
            if reaction and self._discretisation.traits.has_fluxes_in_rates:
                form = through_fluxes(list(self._discretisation.space.ranks))
                total += self.weight * LinearOperator.of(
                    self._discretisation.assembler.matrix(form, at=self._instant(u))
                )
            matrix = total.assembled()
        self.watch(matrix)
        return matrix

    def _linearised(self, exact: bool, u: Array) -> LinearOperator:
        discretisation = self._discretisation
        (form, scene), names = self._linear_terms(u), list(discretisation.space.ranks)
        of_mass = [] if self._steady or self._storage else ["mass"]
        stiffness, *mass = discretisation.operators("stiffness", *of_mass, at=scene["at"])
        total = sum([self._storage_slope(exact, u, scene["at"])] if self._storage else mass, self.weight * stiffness)
        load = discretisation.forms["load"] if exact else _without_fixed_values(discretisation.forms["load"])
        for factor, terms in [(-self.weight, load), (1.0, form)] if exact else [(-self.weight, load)]:
            total += factor * LinearOperator.of(discretisation.assembler.matrix(sensitivity(terms, names), **scene))
        return total

    def _iterate(self, guess: Array, scale: Any) -> Array:
        settings = self._algebra.settings
        # Rates that were meant to go point by point come here only when they are far too stiff for Picard.
        if settings.nonlinear != "newton" and not (settings.nonlinear == "pointwise" and self._stage.reaction):
            iteration = Iteration(settings, patient=False, reason_to_stop=self._reason_to_stop)
            image = self._nonlinear.fixed_point(lambda x: self._image(scale * x) / scale, guess / scale, iteration)
            if iteration.converged or iteration.interruption or iteration.count >= settings.max_iterations:
                return self._outcome(scale * image, iteration)
            self.iterations += iteration.count
        if not self._quasilinear:
            return self._newton(guess, scale, settings)
        # Newton's matrix holds the penalty times the jumps, so it misleads until lagging has closed them.
        guess = self._newton(guess, scale, replace(settings, tolerance=0.05), exact=False)
        try:
            return self._newton(guess, scale, settings)
        except Divergence:
            return self._newton(guess, scale, settings, exact=False)

    def _newton(self, guess: Array, scale: Any, settings: SolverSettings, exact: bool = True) -> Array:
        searching, self._has_linearised = self._steady or self._quasilinear, self._stage.reaction is not None
        failure = "Newton's iteration cannot go on." if searching else "The reaction grows too fast for this step."
        failure += f" {self._remedy}"
        limit = min(settings.max_iterations, _MOST_NEWTON * (3 if self._storage else 1))
        iteration = Iteration(
            replace(settings, max_iterations=limit), patient=True, reason_to_stop=self._reason_to_stop
        )
        may_lag = settings.nonlinear == "pointwise" and not searching
        # A step's first stage starts afresh, so that a resumed run has the same iterates.
        if not (may_lag and self.jacobian and self._stage.path.continues):
            self._drop_jacobian()
            self.jacobian = self._jacobian(exact, failure, self.residual if searching else None)
        jacobian = self.jacobian
        jacobian.start(may_lag)
        try:
            scaled = _Scaled(jacobian, scale)
            solution = scale * self._nonlinear.newton(
                lambda x: self.residual(scale * x), scaled, guess / scale, iteration
            )
        finally:
            if not (self._steady or may_lag):
                self._drop_jacobian()
        # A root with an indefinite matrix is not the one that shorter steps lead to: a density can be negative.
        if iteration.converged and ((jacobian.shortened and exact) or not (jacobian.definite or searching)):
            raise Divergence(failure)
        return self._outcome(solution, iteration)

    def _jacobian(self, exact: bool, failure: str, residual: Operator | None) -> Jacobian:
        matrix_at, solver_for = partial(self._matrix_at, exact), partial(self._solver_for, self._floating)
        return Jacobian(self._algebra, matrix_at, solver_for, failure, residual, exact, self._storage is not None)

    def jacobian_at(self, u: Array) -> Jacobian:
        """Of the last stage. The caller closes it."""
        jacobian = self._jacobian(True, "Newton's matrix is singular.", None)
        jacobian.move_to(u)
        return jacobian

    def _reason_to_stop(self, count: int) -> str | None:
        is_long = self._steady or self.iterations + count > _USUAL_ITERATIONS
        return self._algebra.reason_to_stop() if is_long else None

    def _outcome(self, solution: Array, iteration: Iteration) -> Array:
        self.iterations += iteration.count
        if iteration.interruption:
            raise Interruption(iteration.interruption, solution)
        if not iteration.converged:
            raise Divergence(
                f"The {self._algebra.settings.nonlinear} iteration did not converge: after {self.iterations} "
                f"iterations the solution still changed by {iteration.change:.1e} of itself. {self._remedy}"
            )
        return solution


def _without_fixed_values(load: Form) -> Form:
    kernel = load.boundary
    return Form(load.cell, None, kernel and (lambda v, face: None if face.essential else kernel(v, face)))


class _Scaled:
    """The Jacobian for the unknowns u / scale."""

    def __init__(self, jacobian: Jacobian, scale: Any) -> None:
        self.move_to = lambda x: jacobian.move_to(scale * x)
        self.product = lambda x: jacobian.product(scale * x)
        self.solve = lambda residual: jacobian.solve(residual) / scale
