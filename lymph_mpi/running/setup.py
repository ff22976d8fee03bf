"""From a checked case to a stepper with its state: mesh, partition, degrees, and the checks that need them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lymph_mpi.adaptivity.cycle import Adaptivity
from lymph_mpi.adaptivity.rebalancing import rebalanced
from lymph_mpi.arrays import Array
from lymph_mpi.case.images import keep_only_needed
from lymph_mpi.case.mesh_source import MeshSource, refuse_oversized
from lymph_mpi.case.penalty import slow_penalty_note
from lymph_mpi.case.settings import Case
from lymph_mpi.case.statement import state_problem
from lymph_mpi.checks.selections import check_selections
from lymph_mpi.checks.sharp_coefficients import check_sharp_coefficients
from lymph_mpi.checks.staircase import check_staircase
from lymph_mpi.checks.weak_spots import check_walls
from lymph_mpi.doubts import Doubts, Kind
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.coefficient import read_coefficient
from lymph_mpi.legendre import mode_count
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.distributed.storage import read_slices
from lymph_mpi.model.rates import reacts
from lymph_mpi.output.snapshot import Snapshot, record_of, stored_rows
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.tables import Table
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.problem.entries import at_points
from lymph_mpi.problem.problem import Problem
from lymph_mpi.problem.validation import check_parameters
from lymph_mpi.running.cell_states import start_cells
from lymph_mpi.running.continuation import initial_from
from lymph_mpi.running.restart import changed_sections, refuse, stored_case
from lymph_mpi.running.tagged_faces import mesh_warnings, named_faces, stored_mesh, with_inner_boundaries
from lymph_mpi.space.space import component_counts
from lymph_mpi.stepping.levels import ACCELERATION
from lymph_mpi.stepping.newmark import Newmark
from lymph_mpi.stepping.nonlinear_steady import NonlinearSteady
from lymph_mpi.stepping.pointwise.method import PointwiseMethod
from lymph_mpi.stepping.steady import Steady
from lymph_mpi.stepping.stepper import Memory, Stepper
from lymph_mpi.stepping.theta import ThetaMethod

Note = Callable[[str], None]


def check_without_mesh(comm: Communicator, case: Case) -> MeshSource:
    """All that can be refused before a mesh is generated."""
    with comm.together():
        given = case.document.get("mesh", {})
        formulas = partial(case.formula_constants, strict=False)
        source = MeshSource(given, case.base, case.constants, named_faces(case), case.images, formulas)
        if source.cells:
            state_problem(case, None, source.dimension)
    if source.cells:
        refuse_oversized(comm, source.cells, 0)
        degree = case.degree if isinstance(case.degree, int) else 1
        refuse_oversized(comm, source.final_cells or 0, mode_count(degree, source.dimension))
    return source


def _load_mesh(comm: Communicator, case: Case, source: MeshSource, snapshot: Snapshot | None) -> LocalMesh:
    if snapshot is None:
        return source.load(comm)
    if snapshot.model != case.model_name:
        raise refuse(snapshot, f"it is of the model {snapshot.model}, not {case.model_name}")
    # A generator may round differently on another machine, so equal settings count as the same mesh.
    same = source.cells and all(snapshot.case.get(key) == stored_case(case).get(key) for key in ("mesh", "constants"))
    return read_slices(comm, snapshot.path) if same else stored_mesh(snapshot, source.load(comm))


def cell_degrees(mesh: LocalMesh, given: object, symbols: dict) -> Array:
    """(owned cells,), from a number, a formula or a callable, rounded at the centroids."""
    cells = np.arange(mesh.owned)
    degrees = np.floor(
        at_points(
            read_coefficient("space.degree", given, symbols, (0,), mesh.dimension), mesh, cells, mesh.centroid[cells]
        )
        + 0.5
    )
    if (wrong := (degrees < 1) | (degrees > mesh.geometry.max_degree)).any():
        raise InputError(
            f"space.degree is {degrees[wrong][0]:g} in cell {mesh.numbers[cells[wrong][0]]}. "
            f"Keep it from 1 to {mesh.geometry.max_degree}."
        )
    return degrees.astype(np.int64)


def _discretise(
    case: Case, problem: Problem, mesh: LocalMesh, cells: Table, doubts: Doubts
) -> tuple[Discretisation, Table]:
    """Share out the cells by their cost first, so that bases are built once."""
    comm, media = mesh.comm, [model.fields for model in problem.media.values()]
    with comm.together():
        unknowns = (
            mode_count(cells["degree"], mesh.dimension)
            * component_counts(media, mesh.dimension)[problem.bind(mesh).medium[: mesh.owned]]
        )
    count = mesh.catalogue.cell_count
    refuse_oversized(comm, count, np.sqrt(comm.sum(float(unknowns @ unknowns)) / count))
    with comm.clock("mesh"):
        if found := rebalanced(mesh, unknowns, 1.02):
            mesh, cells = found[0], found[1](cells)
    return Discretisation(problem, mesh, cells["degree"], case.adapt is not None, doubts), cells


def _note_selections(case: Case, discretisation: Discretisation, note: Note) -> None:
    problem, binding, comm = discretisation.problem, discretisation.binding, discretisation.comm
    for entry, count in zip([*problem.materials, *problem.boundaries], comm.sum(binding.selected), strict=True):
        if not count and entry in problem.boundaries:
            raise InputError(
                f"{entry.name} chooses no boundary face. 'where' is tested at the faces' midpoints; widen it."
            )
        if not count:
            note(f"{entry.name} chooses no cell, so it has no effect.")
    if free := comm.sum(binding.unselected_faces):
        note(f"{free} boundary faces are in no [[boundary]], so they have zero flux.")


def _stepper(case: Case, discretisation: Discretisation) -> Stepper:
    if case.schedule is None:
        if reacts(case.model) or discretisation.has_changing_coefficients:
            return NonlinearSteady(discretisation, case.solver)
        if "initial" in case.document:
            raise InputError("[initial] needs a [time] section with 'end' and 'step', or a nonlinear term. Add one.")
        return Steady(discretisation, case.solver)
    if case.model.time_derivatives == 2:
        return Newmark(discretisation, case.solver, case.schedule.beta, case.schedule.gamma)
    method = PointwiseMethod if case.solver.nonlinear == "pointwise" and reacts(case.model) else ThetaMethod
    return method(discretisation, case.solver, case.schedule.theta)


def set_up(
    comm: Communicator, case: Case, source: MeshSource, snapshot: Snapshot | None, note: Note, doubts: Doubts
) -> tuple[Stepper, Adaptivity | None]:
    """The stepper has a state only if it comes from the snapshot. Collective."""
    with comm.clock("mesh"):
        mesh = _load_mesh(comm, case, source, snapshot)
    if repairs := mesh.catalogue.description["repairs"]:
        note(f"The mesh was repaired: {'; '.join(repairs)}.")
    doubts.restore(record_of(snapshot).get("warnings", []) if snapshot else [])
    for message in mesh_warnings(case, mesh.catalogue):
        doubts.warn(Kind.IGNORED, message, message)
    with comm.together():
        keep_only_needed(case.images, mesh)
        if case.adapt and case.degree == case.adapt.max_degree > mesh.geometry.max_degree:
            raise InputError(
                f"adapt.max_degree is {case.adapt.max_degree}. Keep it from 1 to {mesh.geometry.max_degree} in "
                f"{mesh.dimension}D."
            )
        problem = state_problem(case, mesh.catalogue, mesh.dimension)
        timeless = {name: node for name, node in problem.symbols.items() if not node.changes}
        cells: Table = {"wanted": cell_degrees(mesh, case.degree, timeless)}
        cells |= stored_rows(snapshot, mesh.first, mesh.first + mesh.owned) if snapshot else {"degree": cells["wanted"]}
    if advice := slow_penalty_note(case.document, problem.method):
        note(advice)
    mesh = with_inner_boundaries(mesh, problem, note)
    if case.adapt:
        cells["wanted"] = np.minimum(cells["degree"], case.adapt.max_degree)
        if comm.any((cells["wanted"] < cells["degree"]).any()):
            note(f"Degrees start no higher than adapt.max_degree = {case.adapt.max_degree}.")
    cells["degree"] = (cells["degree"] if snapshot else cells["wanted"]).astype(np.int64)
    discretisation, cells = _discretise(case, problem, mesh, cells, doubts)
    _note_selections(case, discretisation, note)
    if case.initial_from is not None and snapshot is None:
        problem.initial = {**initial_from(case, discretisation, note), **problem.initial}
    start_cells(case, discretisation, note, resumed=snapshot is not None)
    start = case.schedule.start if case.schedule else 0.0
    discretisation.may_be_indefinite = check_parameters(problem, discretisation.assembler, start)
    check_selections(discretisation)
    check_sharp_coefficients(discretisation)
    check_walls(discretisation)
    check_staircase(discretisation)
    stepper = _stepper(case, discretisation)
    stepper.algebra.announce = note
    if case.schedule:
        stepper.algebra.experience.solves = case.adapt.every if case.adapt else case.schedule.steps_from(start)
    adaptivity = Adaptivity(stepper, case.adapt) if case.adapt else None
    if snapshot:
        _restore(case, snapshot, stepper, adaptivity, cells, note)
    return stepper, adaptivity


def _restore(
    case: Case, snapshot: Snapshot, stepper: Stepper, adaptivity: Adaptivity | None, cells: Table, note: Note
) -> None:
    comm, record, changed = stepper.comm, record_of(snapshot), changed_sections(case, snapshot)
    if ("time" in snapshot.case) != bool(case.schedule):
        raise refuse(snapshot, "one of the two cases is steady and the other is not")
    parts = stepper.discretisation.space.parts
    if comm.any(
        any(
            n not in cells or not np.array_equal(cells[n].counts, s.sizes[: s.mesh.owned])
            for n, (s, _) in parts.items()
        )
    ):
        raise refuse(snapshot, "its cells are of other media")
    if case.schedule and snapshot.time > case.schedule.end + 1e-6 * case.schedule.step:
        raise refuse(snapshot, f"it is at t = {snapshot.time:g}, beyond time.end")
    stepper.restore(cells)
    stepper.time, stepper.earlier_time, stepper.last_step = snapshot.time, record["earlier_time"], record["last_step"]
    stepper.memory = Memory(*record.get("memory", [False]))
    stepper.look_at_state()
    stepper.algebra.most_iterations = record["linear_iterations"]
    note(f"Resuming from {snapshot.path}" + (f", at t = {snapshot.time:g}." if case.schedule else "."))
    if changed:
        note(f"The case has changed since, in [{'], ['.join(changed)}]; the new values hold from here on.")
        stepper.state.pop(ACCELERATION, None)
        stepper.memory = stepper.memory._replace(disturbed=True)
    if comm.any((cells["wanted"] != cells["degree"]).any()):
        stepper.discretisation.change_degrees(cells["wanted"].astype(np.int64))
        stepper.transfer()
    elif adaptivity and record["adaptivity"] and "adapt" not in changed:
        adaptivity.restore(cells, record["adaptivity"], bool(changed))
