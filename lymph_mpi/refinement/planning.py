"""From a verdict to the change of cells and degrees with which the state would meet the run's goal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lymph_mpi.adaptivity.settings import AdaptSettings
from lymph_mpi.arrays import Array
from lymph_mpi.mesh.distributed.partition import cell_costs
from lymph_mpi.parallel.memory import bytes_per_rank
from lymph_mpi.parallel.tables import Table
from lymph_mpi.refinement import ahead, choice, coarsening, goals
from lymph_mpi.refinement.change import MeshChange
from lymph_mpi.refinement.choice import Moves
from lymph_mpi.refinement.evidence import Evidence
from lymph_mpi.refinement.goals import Verdict
from lymph_mpi.refinement.spectrum import Spectrum
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import quotient

_NOISE = 1e-5  # of a cell's allowance: smaller changes of its error depend on the solver
_STIRRING = 0.01  # likewise: a cell whose error is above this and growing is not coarsened
_LEAST_SAVING = 0.4  # of the cost of a step, for which alone it pays to change the mesh
_LOWEST_DEGREE = 2  # one linear function does not show its own error
_BYTES_PER_UNKNOWN = {2: 12_000, 3: 50_000}  # twice what a solve takes, for each component


class Proposal(NamedTuple):
    """Without a `change` the state stands, even if it misses the goal."""

    change: MeshChange | None = None
    limit: int = 0  # of the unknowns, if that has held back a move


def max_unknowns(spectrum: Spectrum, settings: AdaptSettings) -> int:
    """Collective."""
    mesh = spectrum.mesh
    memory = bytes_per_rank(mesh.comm) * mesh.comm.size
    return settings.max_unknowns or int(memory / (_BYTES_PER_UNKNOWN[mesh.dimension] * len(spectrum.column)))


def propose(
    evidence: Evidence, verdict: Verdict, settings: AdaptSettings, may_coarsen: bool = False, is_moving: bool = False
) -> Proposal:
    """`is_moving` says that cells had to be refined a few steps ago too. Collective."""
    spectrum, comm = evidence.spectrum, evidence.mesh.comm
    wanted = comm.any(verdict.marked.any())
    if not (wanted or may_coarsen):
        return Proposal()
    moves, kept = choice.choose(spectrum, verdict.marked, verdict.strictness, settings), verdict.marked
    if evidence.earlier_errors is not None:
        now, before = ((each * verdict.strictness).max(axis=1) for each in (spectrum.errors(), evidence.earlier_errors))
        kept = kept | (now > before + _NOISE) & (now > _STIRRING)
        if is_moving:
            behind = now < before - _NOISE
            margin, near = ahead.with_margin(spectrum, moves, verdict, behind, choice.divisible(spectrum, settings))
            kept, moves = kept | near, margin if wanted else moves

    moves, limit = _affordable(evidence, verdict, moves, settings) if wanted else (moves, 0)
    refines = comm.any(moves.any.any())
    change, cells = MeshChange(spectrum.space), dict(moves._asdict())
    if may_coarsen:
        cells = _coarsen(change, evidence, verdict, cells | {"kept": kept}, settings, refines)
    if not (refines or change.saving() > _LEAST_SAVING):
        return Proposal(None, limit)
    change.degrees = change.degrees + cells["raises"]
    change.split(cells["cuts"], cells["metric"])
    change.rebalance(len(spectrum.column), settings.rebalance)
    return Proposal(change, limit)


def _affordable(evidence: Evidence, verdict: Verdict, moves: Moves, settings: AdaptSettings) -> tuple[Moves, int]:
    """The moves that stay within the limit of the unknowns; and that limit if others do not, or else 0."""
    spectrum, comm = evidence.spectrum, evidence.mesh.comm
    unknowns = comm.sum(sum(field.space.size for field in evidence.state.polynomials))
    per_mode = unknowns / comm.sum(len(spectrum.values))
    most = max_unknowns(spectrum, settings)
    allowed = choice.within_budget(spectrum, moves, verdict.urgency, (most - unknowns) / per_mode)
    helps = comm.any((allowed.any & verdict.marked).any())
    allowed = allowed.only(np.full(spectrum.mesh.owned, helps))
    return allowed, most * comm.any((moves.any & ~allowed.any).any())


def _strictness_of_states(evidence: Evidence, verdict: Verdict) -> Array:
    """(owned cells, states). They are kept as well as the solution is, each in its own range."""
    ranges = goals.whole_ranges(Spectrum(evidence.state.polynomials))
    count = verdict.strictness.shape[1]
    relative = (verdict.strictness / evidence.growth.factors * ranges[:count]).max(axis=1, keepdims=True)
    return quotient(relative, ranges[count:])


def _coarsen(
    change: MeshChange, evidence: Evidence, verdict: Verdict, cells: Table, settings: AdaptSettings, anyway: bool
) -> Table:
    """Unless the mesh changes `anyway`, joins are tried only if they promise enough. Returns `cells`, moved along."""
    state = evidence.state
    fields: Sequence[Field] = [field for field in (state.solution, evidence.earlier) if field]
    strictness = [verdict.strictness] * len(fields)
    if state.states:
        fields = [*fields, state.states.field]
        strictness.append(_strictness_of_states(evidence, verdict))
    cells = cells | {"strictness": np.hstack(strictness)}
    lowest = min(_LOWEST_DEGREE, settings.max_degree)
    if settings.refine and (anyway or _promise(fields, cells, lowest) > _LEAST_SAVING):
        fields, cells = coarsening.rejoin(change, fields, cells, settings.max_degree)
    lower = coarsening.lowest_degrees(Spectrum(fields), cells["strictness"], lowest)
    change.degrees = np.where(cells["kept"], change.degrees, lower)
    return cells


def _promise(fields: Sequence[Field], cells: Table, lowest: int) -> float:
    """The share of the cost of a step that coarsening may save."""
    spectrum = Spectrum(fields)
    modes = spectrum.space.basis.modes
    now = cell_costs(modes(spectrum.degrees))
    then = cell_costs(modes(coarsening.lowest_degrees(spectrum, cells["strictness"], lowest)))
    then = np.where(coarsening.may_rejoin(spectrum, cells), np.minimum(then, now / 2), then)
    saved, cost = spectrum.mesh.comm.sum(np.array([(now - then).sum(), now.sum()], dtype=float))
    return float(saved / cost)
