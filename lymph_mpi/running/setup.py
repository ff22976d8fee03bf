"""From a discretised case to its controller: the scheme, the judges, and the first state."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from lymph_mpi.adaptivity.cycle import Adaptivity, Cycles
from lymph_mpi.case.mesh_source import MeshSource
from lymph_mpi.case.output import SNAPSHOTS
from lymph_mpi.case.settings import Case
from lymph_mpi.doubts import Doubts
from lymph_mpi.errors import InputError
from lymph_mpi.model.rates import reacts
from lymph_mpi.output.snapshot import Snapshot, record_of
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.tables import Table
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.refinement.judge import Refinement
from lymph_mpi.running.discretising import Note, discretised
from lymph_mpi.running.restart import changed_sections, refuse
from lymph_mpi.running.stored_state import restored_state
from lymph_mpi.solvers.linear import LinearAlgebra
from lymph_mpi.steady.pseudo_time import PseudoTime
from lymph_mpi.steady.scheme import NonlinearSteady
from lymph_mpi.stepping.controller import Controller
from lymph_mpi.stepping.first_order import FirstOrderScheme, StiffSpecies
from lymph_mpi.stepping.roles import Judge, Pace, Saved
from lymph_mpi.stepping.schedule import FixedSteps
from lymph_mpi.stepping.scheme import Scheme
from lymph_mpi.stepping.state import ACCELERATION, State
from lymph_mpi.stepping.steady import LinearSteady, OneSolve
from lymph_mpi.stepping.theta import Ringing, ThetaMethod
from lymph_mpi.stepping.tr_bdf2 import TrBdf2
from lymph_mpi.stepping.transfers import DegreeChange
from lymph_mpi.stepping.variable_steps import VariableSteps
from lymph_mpi.waves.leapfrog import Leapfrog
from lymph_mpi.waves.newmark import Newmark
from lymph_mpi.waves.scheme import WaveScheme

Adapter: TypeAlias = Adaptivity | Refinement


@dataclass(frozen=True)
class SetUp:
    controller: Controller
    adaptivity: Adapter | None
    resumed: Saved | None = None  # what the snapshot holds, with the degrees "wanted"
    case_changed: bool = False

    def resume(self) -> None:
        """Once the controller has all its monitors, give each owner what it had saved. Collective."""
        if self.resumed is None:
            return
        controller, columns = self.controller, self.resumed.columns
        for owner in controller.persistent:
            owner.load(controller.state, self.resumed, self.case_changed)
        if controller.scheme.comm.any((columns["wanted"] != columns["degree"]).any()):
            controller.apply([DegreeChange(controller.state.discretisation, columns["wanted"].astype(np.int64))])


def scheme_for(case: Case, discretisation: Discretisation, programs: Programs) -> Scheme:
    schedule, algebraic = case.schedule, discretisation.traits.algebraic
    if schedule and algebraic.names and schedule.theta == 0:
        raise InputError(f"{algebraic.names[0]} has no capacity, so it needs implicit steps. Leave out time.theta.")
    # No capacity slows such a species down, so its own terms cannot lag.
    settings = replace(case.solver, nonlinear="newton") if algebraic.react else case.solver
    algebra = LinearAlgebra(discretisation.comm, settings, discretisation.doubts, discretisation.usage.machine)
    if schedule is None:
        if reacts(case.model) or discretisation.traits.has_changing_coefficients:
            return NonlinearSteady(algebra, programs)
        if "initial" in case.document:
            raise InputError("[initial] needs a [time] section with its 'end', or a nonlinear term. Add one.")
        return LinearSteady(algebra)
    steps = schedule.steps_from(schedule.start) if schedule.is_fixed else SNAPSHOTS
    algebra.experience.solves = case.adapt.every if case.adapt else steps
    if case.model.time_derivatives == 2:
        return (Leapfrog if case.is_explicit else Newmark)(algebra, programs, schedule)
    if schedule.tolerance:
        return TrBdf2(algebra, programs, schedule.tolerance)
    return ThetaMethod(algebra, programs, 0.5 if schedule.theta is None else schedule.theta)


def _interval(case: Case) -> float:
    """The time between snapshots, if steps vary."""
    schedule = case.schedule
    return (case.output.interval or (schedule.end - schedule.start) / SNAPSHOTS) if schedule else 0.0


def _adapter(case: Case, discretisation: Discretisation, scheme: Scheme, programs: Programs) -> Adapter | None:
    schedule = case.schedule
    if case.adapt is None:
        return None
    if case.adapt.by_spectrum:
        return Refinement(discretisation, scheme, programs, case.adapt, _interval(case))
    length = 0.0 if schedule is None else schedule.length if schedule.is_fixed else schedule.length / SNAPSHOTS
    return Adaptivity(discretisation, scheme, programs, case.adapt, length)


def _pace(case: Case, scheme: Scheme, adaptivity: Adapter | None, state: State) -> Pace:
    schedule = case.schedule
    if schedule is None:
        return Cycles(adaptivity) if adaptivity else OneSolve()
    if isinstance(scheme, TrBdf2):
        return VariableSteps(scheme, schedule, _interval(case))
    return FixedSteps(scheme.with_a_step(state) if isinstance(scheme, WaveScheme) else schedule)


def _judges(case: Case, scheme: Scheme, pace: Pace, adaptivity: Adapter | None) -> list[Judge]:
    """Those that change the kind of step come first, then its length, and then the degrees."""
    judges: list[Judge] = [PseudoTime(scheme)] if isinstance(scheme, NonlinearSteady) else []
    if case.schedule and isinstance(scheme, FirstOrderScheme) and scheme.is_pointwise:
        judges.append(StiffSpecies(steps_vary=not case.schedule.is_fixed))
    if case.schedule and isinstance(scheme, ThetaMethod) and scheme.theta < 1:
        judges.append(Ringing(scheme, may_damp=case.schedule.theta is None))
    return [*judges, pace, *([adaptivity] if adaptivity else [])]


def set_up(
    comm: Communicator, case: Case, source: MeshSource, snapshot: Snapshot | None, note: Note, doubts: Doubts
) -> SetUp:
    """Collective."""
    discretisation, columns = discretised(comm, case, source, snapshot, note, doubts)
    programs = Programs(discretisation.problem, discretisation.usage.machine)
    scheme, schedule = scheme_for(case, discretisation, programs), case.schedule
    scheme.algebra.announce = note
    adaptivity = _adapter(case, discretisation, scheme, programs)
    saved, changed = None, changed_sections(case, snapshot) if snapshot else []
    if snapshot:
        saved = _to_resume(case, snapshot, discretisation, columns, changed, note)
        state = restored_state(scheme, discretisation, saved)
    else:
        discretisation = adaptivity.for_initial_data(discretisation) if adaptivity else discretisation
        state = scheme.initial(discretisation, schedule.start if schedule else 0.0)
    pace = _pace(case, scheme, adaptivity, state)
    if isinstance(adaptivity, Refinement) and isinstance(pace, VariableSteps):
        adaptivity.limit_step = pace.limit_step
    return SetUp(
        Controller(scheme, pace, _judges(case, scheme, pace, adaptivity), state), adaptivity, saved, bool(changed)
    )


def _to_resume(
    case: Case, snapshot: Snapshot, discretisation: Discretisation, columns: Table, changed: list[str], note: Note
) -> Saved:
    """What still holds of the snapshot, if it belongs to the case."""
    comm, record, schedule = discretisation.comm, record_of(snapshot), case.schedule
    if ("time" in snapshot.case) != bool(schedule):
        raise refuse(snapshot, "one of the two cases is steady and the other is not")
    parts = discretisation.space.parts | discretisation.local_space.parts
    sizes = {name: alone.sizes[: alone.mesh.owned] for name, (alone, _) in parts.items()}
    if comm.any(any(n not in columns or not np.array_equal(columns[n].counts, own) for n, own in sizes.items())):
        raise refuse(snapshot, "its cells have other media or other fields")
    if schedule and snapshot.time > schedule.end + 1e-6 * min(schedule.length, record["last_step"] or math.inf):
        raise refuse(snapshot, f"it is at t = {snapshot.time:g}, beyond time.end")
    note(f"Resuming from {snapshot.path}" + (f", at t = {snapshot.time:g}." if schedule else "."))
    if changed:
        note(f"The case has changed since, in [{'], ['.join(changed)}]; the new values hold from here on.")
        outdated = {name + ACCELERATION for name in discretisation.space.ranks} - sizes.keys()
        columns = {name: column for name, column in columns.items() if name not in outdated}
    return Saved(record | ({"adaptivity": None} if "adapt" in changed else {}), columns)
