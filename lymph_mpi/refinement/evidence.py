"""What a state tells of its own error, beyond its coefficients."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lymph_mpi.adaptivity.equation import CellTerms, Equation
from lymph_mpi.adaptivity.indicator import Indicator
from lymph_mpi.adaptivity.jumps import FaceTraces
from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.problem.fixed_values import has_fixed_values, misfits
from lymph_mpi.problem.norms import dg_squares
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.refinement import sensitivity
from lymph_mpi.refinement.sensitivity import Grace, Growth
from lymph_mpi.refinement.spectrum import Spectrum
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import by_mode, quotient
from lymph_mpi.stepping.scheme import Scheme
from lymph_mpi.stepping.state import Stage, State
from lymph_mpi.stepping.transfers import DegreeChange

# Of a neighbour's width over its degree: a cell with less is not blamed for the jump between them. Halved cells and
# small degrees give no ratio near this one, so round-off never decides.
_ABOUT_AS_FINE = 0.63
_UNSEEN = 2.0  # the error over what one more degree changes, beside a singularity


class Instruments:
    """What the evidence of all states on one discretisation shares. All is collective."""

    def __init__(self, discretisation: Discretisation, scheme: Scheme, programs: Programs) -> None:
        self.discretisation, self.scheme, self.programs = discretisation, scheme, programs
        self.is_scalar = discretisation.problem.model.time_derivatives == 1 and not any(
            discretisation.space.ranks.values()
        )

    @cached_property
    def indicator(self) -> Indicator:
        return Indicator(self.discretisation)

    @cached_property
    def constant_terms(self) -> CellTerms:
        return Equation(self.discretisation).cell_terms()

    @cached_property
    def traces(self) -> FaceTraces:
        space = self.discretisation.space
        with space.comm.together():
            return FaceTraces(space, int(space.degrees.max(initial=1)))

    @cached_property
    def has_fixed_values(self) -> bool:
        return has_fixed_values(self.discretisation)


class Evidence:
    """Each part is computed when it is first needed, which is collective. Columns are the fields of the solution.

    `earlier` is the solution at the start of the step.
    """

    def __init__(self, instruments: Instruments, state: State, earlier: Field | None, grace: Grace) -> None:
        self.instruments, self.state, self.earlier, self._grace = instruments, state, earlier, grace
        self.discretisation, self.mesh = state.discretisation, state.discretisation.mesh
        self.in_time = self.discretisation.problem.transient
        self.is_initial = self.in_time and not state.step.length
        self.spectrum = Spectrum([state.solution])
        self._ones = np.ones((self.mesh.owned, len(state.solution.space.ranks)))

    @cached_property
    def earlier_errors(self) -> Array | None:
        """(owned cells, columns), as `Spectrum.errors` gives them."""
        return Spectrum([self.earlier]).errors() if self.earlier else None

    @cached_property
    def _stage(self) -> Stage:
        return self.instruments.scheme.stage(self.state)

    @cached_property
    def _terms(self) -> CellTerms:
        if self.discretisation.traits.has_changing_coefficients:
            return Equation(self.discretisation).cell_terms(self._stage.at)
        return self.instruments.constant_terms

    @cached_property
    def growth(self) -> Growth:
        if not self.in_time:
            return Growth(self._ones)
        return sensitivity.amplified(self.state, self._stage, self.instruments.programs, self._terms)

    @cached_property
    def spreading(self) -> Array | None:
        """(owned cells, columns), or None if errors count at once."""
        if self._grace.left <= 0:
            return None
        return sensitivity.spreading(self.state, self._stage, self.instruments.programs, self._terms, self._grace)

    @cached_property
    def diffusivity(self) -> Array:
        """(owned cells, columns). It only weighs the columns against each other, so a solid's is 1."""
        if not self.instruments.is_scalar:
            return self._ones
        return self._terms.least_diffusivity(self.discretisation.space, self.state.step.length or np.inf)

    @cached_property
    def energies(self) -> Array:
        """(owned cells, columns): the squared dG norm of the solution."""
        return dg_squares(self.discretisation, self._stage.at, self.state.solution, on_boundary=False)

    @cached_property
    def indicators(self) -> Array | None:
        """(owned cells, columns): the error in the dG norm. Initial data have no residual."""
        if not self.instruments.is_scalar:
            return _UNSEEN * np.sqrt(self.energies_of_correction)
        return None if self.is_initial else self.instruments.indicator(self._stage)[0]

    @cached_property
    def _correction(self) -> State:
        """Its solution is what a steady solve with one more degree in every cell adds."""
        top = self.mesh.geometry.max_degree
        start = DegreeChange(self.discretisation, np.minimum(self.spectrum.degrees + 1, top)).state(self.state)
        scheme = self.instruments.scheme
        scheme.release()
        richer = scheme.attempt(start, self.state.step).state
        scheme.release()
        difference = richer.solution.coefficients - start.solution.coefficients
        return replace(start, solution=Field(start.solution.space, difference))

    @cached_property
    def correction(self) -> Array:
        """(owned cells, columns): its root mean square. It shows also the errors that come from other cells."""
        return Spectrum([self._correction.solution]).sizes

    @cached_property
    def energies_of_correction(self) -> Array:
        """(owned cells, columns): its squared dG norm, which shows where the errors come from."""
        richer = self._correction
        return dg_squares(richer.discretisation, self._stage.at, richer.solution, on_boundary=True)

    @cached_property
    def flows(self) -> bool:
        return self.instruments.is_scalar and self.mesh.comm.any(self._terms.upwinding.any())

    @cached_property
    def jumps(self) -> Array:
        """(owned cells, columns): the largest to a neighbour that is about as fine or finer.

        What enters a large cell hardly shows in its modes.
        """
        if not (self.instruments.is_scalar and self.in_time):
            return 0 * self._ones
        mesh, space, pairs = self.mesh, self.state.solution.space, self.mesh.pairs[0]
        rows, values = self.instruments.traces.rows[:, 0], by_mode(self.state.solution.with_ghosts())
        modes, within = space.basis.modes(space.degrees), np.arange(rows.shape[-1])
        present = within < modes[pairs, None]
        places = (offsets_of(modes)[pairs, None] + within) * present
        jumps = np.abs(np.einsum("psm,psmc->pc", rows * present, values[places]))
        coarseness = self.instruments.traces.extents / space.degrees[pairs]
        found = np.zeros((mesh.count, jumps.shape[1]))
        for side in range(2):
            blamed = coarseness[:, side] > _ABOUT_AS_FINE * coarseness[:, 1 - side]
            np.maximum.at(found, pairs[blamed, side], jumps[blamed])
        return found[: mesh.owned]

    @cached_property
    def boundary_errors(self) -> Array:
        """(owned cells, columns): the root mean square by which a cell misses its given values."""
        if self.is_initial or not (self.instruments.is_scalar and self.instruments.has_fixed_values):
            return 0 * self._ones
        return np.sqrt(quotient(*misfits(self.discretisation, self.state.solution, self._stage.at, np.square))).T
