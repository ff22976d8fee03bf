"""From a checked case to its discretisation: mesh, partition, degrees, and the checks that need them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lymph_mpi.adaptivity.cycle import rule_for
from lymph_mpi.adaptivity.rebalancing import rebalanced
from lymph_mpi.arrays import Array
from lymph_mpi.case.images import keep_only_needed
from lymph_mpi.case.mesh_source import MeshSource, refuse_oversized
from lymph_mpi.case.penalty import slow_penalty_note
from lymph_mpi.case.settings import Case
from lymph_mpi.case.statement import state_problem
from lymph_mpi.checks.selections import check_selections
from lymph_mpi.checks.sharp_coefficients import check_sharp_coefficients
from lymph_mpi.checks.signs import with_undershoots_continued
from lymph_mpi.checks.solids import check_static_damping
from lymph_mpi.checks.staircase import check_staircase
from lymph_mpi.checks.unnamed_species import check_unnamed_species
from lymph_mpi.compiled.machine import Machine, this_machine
from lymph_mpi.doubts import Doubts, Kind
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.coefficient import read_coefficient
from lymph_mpi.legendre import mode_count
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.distributed.storage import read_slices
from lymph_mpi.mesh.refinement.forest import planted
from lymph_mpi.model.rates import reacts
from lymph_mpi.model.structure import Upwinded
from lymph_mpi.output.snapshot import Snapshot, record_of, stored_rows
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.tables import Table
from lymph_mpi.problem.discretisation import Discretisation, Usage
from lymph_mpi.problem.entries import at_points
from lymph_mpi.problem.layers import relative_costs
from lymph_mpi.problem.problem import Problem
from lymph_mpi.running.cell_states import start_cells
from lymph_mpi.running.continuation import initial_from
from lymph_mpi.running.restart import has_mesh_of, refuse
from lymph_mpi.running.tagged_faces import mesh_warnings, named_faces, stored_mesh, with_inner_boundaries
from lymph_mpi.space.space import component_counts

Note = Callable[[str], None]
# Compiling takes as long as NumPy does for so many unknowns times steps. A step has a fixed cost too, in unknowns.
_WORTH_COMPILING, _STEP_OVERHEAD = 60_000, 400
_USUAL_SUBSTEPS = 5  # of leapfrog, which are known only later
_USUAL_STEPS, _ITERATIONS = 300, 3  # guesses, for a run whose steps vary and for a steady nonlinear solve


def check_without_mesh(comm: Communicator, case: Case, resume: bool = False) -> MeshSource:
    """All that can be refused before a mesh is generated. A snapshot may stand in for the mesh file."""
    with comm.together():
        given = case.document.get("mesh", {})
        formulas = partial(case.formula_constants, strict=False)
        source = MeshSource(given, case.base, case.constants, named_faces(case), case.images, formulas)
        if not resume:
            source.require_file()
        if source.cells:
            state_problem(case, None, source.dimension)
    if source.cells:
        refuse_oversized(comm, source.cells, 0)
        degree = case.degree if isinstance(case.degree, int) else 1
        refuse_oversized(comm, source.final_cells or 0, mode_count(degree, source.dimension))
    return source


def _load_mesh(comm: Communicator, case: Case, source: MeshSource, snapshot: Snapshot | None) -> LocalMesh:
    if snapshot is None:
        return source.load(comm, case.refines)
    if snapshot.model != case.model_name:
        raise refuse(snapshot, f"it is of the model {snapshot.model}, not {case.model_name}")
    same = has_mesh_of(snapshot, comm, case, source)
    mesh = read_slices(comm, snapshot.path) if same else stored_mesh(snapshot, source.load(comm))
    return planted(mesh) if case.refines else mesh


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


def _machine(comm: Communicator, case: Case, unknowns: int) -> Machine | None:
    """None for NumPy. Collective."""
    wanted, schedule = case.solver.kernels, case.schedule
    steps = _ITERATIONS * reacts(case.model)
    if schedule:
        steps = schedule.steps_from(schedule.start) if schedule.is_fixed else _USUAL_STEPS
    steps *= _USUAL_SUBSTEPS if case.is_explicit else 1
    is_worth_it = steps * (_STEP_OVERHEAD + unknowns / comm.size) > _WORTH_COMPILING
    is_worth_it |= case.solver.precision == "single"
    if wanted == "numpy" or (wanted == "auto" and not is_worth_it):
        return None
    machine, problem = None, None
    try:
        machine = this_machine()
    except Exception as error:
        problem = f"{type(error).__name__}: {error}"
    problem = next(filter(None, comm.allgather(problem)), None)
    if problem and wanted == "compiled":
        raise InputError(
            f'Kernels cannot be compiled here ({problem}). Install llvmlite, or use solver.kernels = "auto".'
        )
    return None if problem else machine


def _usage(case: Case, machine: Machine | None) -> Usage:
    adapt, schedule = case.adapt, case.schedule
    cuts_from_top = adapt and not adapt.by_spectrum and rule_for(adapt, schedule is not None).cuts_from_top
    # A given skip_tolerance is about the residual indicator, which operators that are cut from the top do without.
    top = adapt.max_degree if adapt and cuts_from_top and adapt.skip_tolerance is None else None
    return Usage(machine, bool(schedule and schedule.tolerance), adapt is not None, top)


def _discretise(
    case: Case, problem: Problem, mesh: LocalMesh, cells: Table, doubts: Doubts
) -> tuple[Discretisation, Table]:
    """Share out the cells by their cost first, so that bases are built once."""
    comm, media = mesh.comm, [model.fields for model in problem.media.values()]
    with comm.together():
        binding = problem.bind(mesh)
        components = component_counts(media, mesh.dimension)[binding.medium[: mesh.owned]]
        unknowns = mode_count(cells["degree"], mesh.dimension) * components
    count = mesh.catalogue.cell_count
    refuse_oversized(comm, count, np.sqrt(comm.sum(float(unknowns @ unknowns)) / count))
    with comm.clock("mesh"):
        if found := rebalanced(mesh, unknowns, 1.02, relative_costs(problem, mesh, binding)):
            mesh, cells = found[0], found[1](cells)
    usage = _usage(case, _machine(comm, case, comm.sum(int(unknowns.sum()))))
    return Discretisation(problem, mesh, cells["degree"], usage, doubts), cells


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
        walls = ' A flow cannot leave through them, as it can through kind = "outflow".'
        closed = f"{free} boundary faces are in no [[boundary]], so they have zero flux."
        note(closed + walls if isinstance(problem.model, Upwinded) else closed)


def discretised(
    comm: Communicator, case: Case, source: MeshSource, snapshot: Snapshot | None, note: Note, doubts: Doubts
) -> tuple[Discretisation, Table]:
    """At the degrees of the snapshot if there is one; and its columns, with the degrees "wanted". Collective."""
    with comm.clock("mesh"):
        mesh = _load_mesh(comm, case, source, snapshot)
    if repairs := mesh.catalogue.description["repairs"]:
        note(f"The mesh was repaired: {'; '.join(repairs)}.")
    doubts.restore(record_of(snapshot).get("warnings", []) if snapshot else [])
    for message in mesh_warnings(case, mesh.catalogue):
        doubts.warn(Kind.IGNORED, message, message)
    with comm.together():
        keep_only_needed(case.images, mesh)
        if (
            case.adapt
            and case.adapt.max_degree > mesh.geometry.max_degree
            and (case.adapt.by_spectrum or case.degree == case.adapt.max_degree)
        ):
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
    if not case.cell_model:  # its states stay within their ranges, and it has too many rates to try
        discretisation = with_undershoots_continued(discretisation)
    check_selections(discretisation)
    if not case.refines:
        check_sharp_coefficients(discretisation)
    check_static_damping(discretisation)
    check_staircase(discretisation)
    check_unnamed_species(discretisation)
    return discretisation, cells
