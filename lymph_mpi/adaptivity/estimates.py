"""What is known about the error of each cell: from the last indicator, and from the jumps since."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lymph_mpi.adaptivity.equation import CellTerms, Equation
from lymph_mpi.adaptivity.growth import amplification
from lymph_mpi.adaptivity.indicator import Indicator
from lymph_mpi.adaptivity.jumps import FaceTraces, Jumps
from lymph_mpi.adaptivity.surplus import Surplus
from lymph_mpi.arrays import Array
from lymph_mpi.errors import RunError
from lymph_mpi.parallel.tables import Table
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import cell_rms, losses, quotient
from lymph_mpi.stepping.roles import as_columns, from_columns
from lymph_mpi.stepping.state import Stage, State
from lymph_mpi.stepping.transfers import Transfer

_ROUND_OFF = 1e-13  # indicators below this share of the solution are noise, and would differ between partitions
_STATIONARY = 1e-6  # of a field's size: the default of `skip_tolerance`
_USUAL_GAIN, _GAINS = 2.0, (0.02, 3.0)  # the indicator over the jumps' measure
_REFERENCE = ".reference"


class Errors(NamedTuple):
    """Columns are the species, and then the states, which are measured as the first species is."""

    tau: Array  # (owned cells, columns)
    weights: Array  # likewise: how much the reaction will amplify them
    units: Array  # (columns,): the scale of a cell's τ for a field of the present size
    diffusing: int  # how many species there are

    def scales(self) -> Array:
        """(columns,): the factors that give all fields the size of the largest."""
        return quotient(self.units[: self.diffusing].max(), self.units)

    def combine(self, tau: Array) -> Array:
        """(..., columns) -> (...): one indicator for all the species."""
        if self.diffusing == 1:
            return tau[..., 0]
        return np.linalg.norm((tau * self.scales())[..., : self.diffusing], axis=-1)


class Estimates:
    """`top` is the highest degree. All methods are collective."""

    def __init__(
        self, discretisation: Discretisation, programs: Programs, top: int, skip_tolerance: float | None
    ) -> None:
        self._discretisation, self._programs = discretisation, programs
        self._top, self._skip_tolerance = top, skip_tolerance
        self.count = len(discretisation.space.ranks)
        owned, columns = discretisation.mesh.owned, self.count + len(discretisation.local_space.ranks)
        self.units = np.zeros(0)  # until the first `update`
        self.cells: Table = {
            "indicator": np.zeros(owned),
            "outdated": np.ones(owned, dtype=bool),
            "diffusivity": np.zeros((owned, self.count)),
            "growth": np.zeros((owned, columns)),
            "field_indicators": np.zeros((owned, columns)),
            "amplification": np.ones((owned, columns)),
            # Between two updates, a species' τ is taken to be the offset plus the gain times the jumps' measure.
            "jump_gain": np.full((owned, self.count), _USUAL_GAIN),
            "jump_offset": np.zeros((owned, self.count)),
        }
        self._may_be_outdated = True  # on all ranks alike
        self._reference: list[Field] = []  # the fields as they were when each cell's residual was computed

    # These hold until the degrees change, and the next ones until the cells do.

    @cached_property
    def _indicator(self) -> Indicator:
        return Indicator(self._discretisation)

    @cached_property
    def _jumps(self) -> Jumps:
        return Jumps(self._discretisation.space, self._traces)

    @cached_property
    def _traces(self) -> FaceTraces:
        space = self._discretisation.space
        with space.comm.together():
            return FaceTraces(space, min(self._top, space.mesh.geometry.max_degree))

    @cached_property
    def _surplus(self) -> Surplus:
        return Surplus(self._discretisation)

    @cached_property
    def _constant_terms(self) -> CellTerms:
        return Equation(self._discretisation).cell_terms()

    def _terms(self, stage: Stage) -> CellTerms:
        changes = self._discretisation.traits.has_changing_coefficients
        return Equation(self._discretisation).cell_terms(stage.at) if changes else self._constant_terms

    def forget(self) -> None:
        """Have the next update compute every indicator."""
        self.cells["outdated"], self.units = np.ones_like(self.cells["outdated"]), np.zeros(0)
        self._may_be_outdated = True

    @property
    def has_outdated(self) -> bool:
        """In any cell. Once the answer is no, it stays so without a collective call until something changes."""
        comm = self._discretisation.comm
        self._may_be_outdated = self._may_be_outdated and comm.any(self.cells["outdated"].any())
        return self._may_be_outdated

    def _errors(self, tau: Array) -> Errors:
        return Errors(tau, self.cells["amplification"], self.units, self.count)

    def _measured_jumps(self, solution: Field) -> Array:
        """(owned cells, species)."""
        return np.sqrt(self.cells["diffusivity"]) * self._jumps(solution)

    def predicted(self, stage: Stage) -> Errors:
        """At a small part of the cost of `update`. States that only the species drive keep their last indicators."""
        cells, traits = self.cells, self._discretisation.traits
        tau = np.maximum(cells["jump_offset"] + cells["jump_gain"] * self._measured_jumps(stage.solution), 0)
        if stage.states and (traits.has_state_sources or traits.has_rates_in_time):
            return self._errors(np.hstack([tau, self._of_states(stage.states)]))
        return self._errors(np.hstack([tau, cells["field_indicators"][:, self.count :]]))

    def _of_states(self, states: Field) -> Array:
        """A state has no residual in space. Its jumps are errors only as far as it also varies within cells."""
        mu = self.cells["diffusivity"][:, :1]
        return np.minimum(np.sqrt(mu) * self._jumps(states), self.around(np.sqrt(losses(states, mu, 1)[0])))

    def current(self, state: State, stage: Stage) -> Array:
        """The combined residual indicators of the state as it is, without disturbing what the next cycle will do."""
        tau, mu = self._indicator(stage)
        return Errors(tau, tau, self._units(self._sizes(state), mu)[: self.count], self.count).combine(tau)

    def _sizes(self, state: State) -> Array:
        """(columns,): the largest root mean square in a cell."""
        sizes = np.hstack([cell_rms(field) for field in state.polynomials])
        return self._discretisation.comm.max(sizes.max(axis=0, initial=0))

    def _energies(self, mu: Array) -> Array:
        """(owned cells, fields): the scale of τ² for a field of size 1."""
        mesh = self._discretisation.mesh
        return mu * mesh.measure[: mesh.owned, None] ** (1 - 2 / mesh.dimension)

    def _units(self, sizes: Array, mu: Array) -> Array:
        mesh = self._discretisation.mesh
        roots = np.sqrt(mesh.comm.sum(self._energies(mu).sum(axis=0)) / mesh.catalogue.cell_count)
        return sizes * np.append(roots, np.full(len(sizes) - self.count, roots[0]))

    def around(self, values: Array) -> Array:
        """(owned cells, ...): the largest in each cell and its neighbours."""
        mesh = self._discretisation.mesh
        values, pairs = mesh.with_ghosts({"values": values})["values"], mesh.pairs[0]
        largest = values.copy()
        np.maximum.at(largest, pairs.ravel(), values[pairs[:, ::-1].ravel()])
        return largest[: mesh.owned]

    def _stale(self, state: State, sizes: Array, suspects: Array | bool) -> Array:
        """(owned cells,): where to compute the residual. `suspects` count unless the user has set the tolerance."""
        stale = self.cells["outdated"] | (suspects if self._skip_tolerance is None else False)
        if self._reference:
            pairs = zip(state.polynomials, self._reference, strict=True)
            changes = np.hstack([cell_rms(Field(a.space, a.coefficients - b.coefficients)) for a, b in pairs])
            skip = self._skip_tolerance
            stale |= (changes > _STATIONARY * sizes if skip is None else changes >= skip).any(axis=1)
        return self.around(stale)  # the jumps of a cell change with its neighbours

    def _by_residual(self, state: State, stage: Stage, sizes: Array, suspects: Array | bool) -> tuple[Array, Array]:
        """τ of the species, and the cells in which it is new. Those that have stood still are skipped."""
        mesh, cells, stale = self._discretisation.mesh, self.cells, self._stale(state, sizes, suspects)
        tau, mu = self._indicator(stage, np.pad(stale, (0, mesh.count - mesh.owned)))
        cells["diffusivity"] = np.where(stale[:, None], mu, cells["diffusivity"])
        self._reference = [
            Field(
                new.space, np.where(np.repeat(stale, new.space.sizes[: mesh.owned]), new.coefficients, old.coefficients)
            )
            for new, old in zip(state.polynomials, self._reference or state.polynomials, strict=True)
        ]
        return np.where(stale[:, None], tau, cells["field_indicators"][:, : self.count]), stale

    def _cheaply(self, stage: Stage) -> tuple[Array, Array]:
        discretisation = self._discretisation
        self.cells["diffusivity"] = self._terms(stage).least_diffusivity(discretisation.space, stage.length)
        tau = np.maximum(_USUAL_GAIN * self._measured_jumps(stage.solution), self._surplus(discretisation, stage))
        return tau, np.ones(len(tau), dtype=bool)

    def update(self, state: State, stage: Stage, suspects: Array | bool = False) -> Errors:
        """Compute the indicators of the last step or solve."""
        discretisation, cells, sizes = self._discretisation, self.cells, self._sizes(state)
        tau, fresh = self._cheaply(stage) if discretisation.top else self._by_residual(state, stage, sizes, suspects)
        if discretisation.comm.any(not np.isfinite(tau).all()):
            raise RunError("The error indicator is not finite. The solution is blowing up; use a smaller time.step.")
        degrees, mu = discretisation.space.degrees[: len(tau), None], cells["diffusivity"]
        noise = _ROUND_OFF * degrees**2 * np.sqrt(self._energies(mu)) * sizes[: self.count]
        tau = tau * ((tau >= noise) | ~fresh[:, None])
        cells["field_indicators"] = np.hstack([tau, cells["field_indicators"][:, self.count :]])
        cells["outdated"], self.units = np.zeros(len(tau), dtype=bool), self._units(sizes, mu)
        if discretisation.problem.transient:
            self._look_ahead(state, stage, fresh, noise)
        errors = self._errors(cells["field_indicators"])
        cells["indicator"] = errors.combine(errors.tau)
        return errors

    def _look_ahead(self, state: State, stage: Stage, fresh: Array, noise: Array) -> None:
        """Add what only counts in time: the amplification, the fit of the jumps, and the states."""
        cells, mesh, count = self.cells, self._discretisation.mesh, self.count
        tau, jumps = cells["field_indicators"][:, :count], self._measured_jumps(stage.solution)
        typical = np.sqrt(mesh.comm.sum((tau**2).sum(axis=0)) / mesh.catalogue.cell_count)
        coarseness, of_states = quotient(typical, self.units[:count]), [(0, 0), (0, len(self.units) - count)]
        factors, growth = amplification(self._discretisation, self._programs, self._terms(stage), stage, coarseness)
        cells["amplification"], cells["growth"] = (
            np.pad(factors, of_states, constant_values=1),
            np.pad(growth, of_states),
        )
        gain = np.where(jumps > 1e4 * noise, np.clip(quotient(tau, jumps), *_GAINS), _USUAL_GAIN)
        cells["jump_gain"] = np.where(fresh[:, None], gain, cells["jump_gain"])
        cells["jump_offset"] = np.where(fresh[:, None], tau - gain * jumps, cells["jump_offset"])
        if state.states:
            cells["field_indicators"] = np.hstack([tau, self._of_states(state.states.field)])

    def losses(self, state: State) -> Array:
        """(top, owned cells, columns): what shedding 1, 2, ... degrees would add to τ²."""
        mu = self.cells["diffusivity"]
        found = [losses(field, own, self._top) for field, own in zip(state.polynomials, (mu, mu[:, :1]), strict=False)]
        return np.concatenate(found, axis=2)

    def follow(self, transfer: Transfer) -> None:
        self._discretisation = transfer.new
        moved = ("_traces", "_surplus", "_constant_terms") if transfer.new.mesh is not transfer.old.mesh else ()
        for name in ("_indicator", "_jumps", *moved):
            self.__dict__.pop(name, None)
        self._reference = [transfer.field(field) for field in self._reference]
        cells = self.cells = dict(transfer.cells(self.cells))
        cells["outdated"] = cells["outdated"] | transfer.changed
        self._may_be_outdated = True
        # New jumps are found there when the step is repeated.
        cells["jump_offset"] = np.where(self.around(transfer.changed)[:, None], 0.0, cells["jump_offset"])

    def columns(self) -> Table:
        return self.cells | {k: v for field in self._reference for k, v in as_columns(field, _REFERENCE).items()}

    def take_columns(self, columns: Table) -> None:
        self.cells = {name: columns.get(name, own) for name, own in self.cells.items()}
        self._may_be_outdated = True
        spaces = self._discretisation.space, self._discretisation.local_space
        self._reference = [field for space in spaces if (field := from_columns(columns, space, _REFERENCE))]
