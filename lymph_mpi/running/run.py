"""Run a case from beginning to end. The command line and scripts both come here."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from os import PathLike, fspath
from pathlib import Path
from time import monotonic
from typing import Any

from lymph_mpi.case.cell_model import load_cell_model, section_of
from lymph_mpi.case.document import load_document, overridden
from lymph_mpi.case.images import load_images
from lymph_mpi.case.settings import Case
from lymph_mpi.case.tables import load_tables
from lymph_mpi.checks.histories import Histories
from lymph_mpi.doubts import Doubts, Kind
from lymph_mpi.errors import InputError, LymphError
from lymph_mpi.output.claiming import claim_folder
from lymph_mpi.output.painter import Painter
from lymph_mpi.output.recorder import Recorder
from lymph_mpi.parallel.agreement import require_same
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.parallel.failure import abort_if_alone
from lymph_mpi.parallel.groups import group_of
from lymph_mpi.parallel.launch import thread_setting
from lymph_mpi.parallel.signals import catching_signals
from lymph_mpi.running.discretising import check_without_mesh
from lymph_mpi.running.reporter import Quiet, Reporter, Silent
from lymph_mpi.running.restart import cell_model_to_resume, newest_whole, tables_to_resume
from lymph_mpi.running.setup import set_up
from lymph_mpi.running.simulation import Simulation
from lymph_mpi.running.stopping import Callback, Stopper, parse_walltime
from lymph_mpi.running.summary import summarise
from lymph_mpi.running.verification import verified
from lymph_mpi.solvers.backend import HOW_TO_GET_PETSC, choose_backend, petsc_problem
from lymph_mpi.solvers.petsc import library
from lymph_mpi.space.field import Field
from lymph_mpi.space.known import with_known_fields

CaseLike = str | PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Result:
    """`summary` is what summary.json holds. `fields` are this rank's parts, and can be called on points."""

    summary: dict[str, Any]
    fields: dict[str, Field]

    @property
    def finished(self) -> bool:
        """False if the run stopped early, to be resumed."""
        return self.summary["status"] == "finished"

    @property
    def warnings(self) -> list[dict[str, str]]:
        """Each has a `kind` and a `message`."""
        return self.summary["warnings"]


def run(
    case: CaseLike,
    output: str | PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | str | None = None,
    petsc_options: Sequence[str] = (),
    quiet: bool = False,
    strict: bool = False,
    verify: bool = False,
    accuracy: float | None = None,
    comm: Any = None,
    callback: Callback | None = None,
) -> Result:
    """Run a case file, an example by name, or a dict with the keys of a case file, on all ranks.

    Without `output`, nothing is written. `overrides` maps dotted keys to values, and `walltime` is in seconds or
    "HH:MM:SS". With `strict`, a warning ends the run with a `RunError`. With `verify`, further runs give each reported
    number an error bar. `comm` is an mpi4py communicator: only its ranks then make the call, and the others are free
    to run other cases.

    With `accuracy`, the cells, the degrees and the steps follow the solution, so that each field is right to about
    that share of its range.

    `callback(step, time, fields)` is called on all ranks at the start and after each step. If it returns True on any,
    the run stops there, and can be resumed.
    """
    started, comm = monotonic(), group_of(comm)
    require_same(
        comm,
        resume=resume,
        overwrite=overwrite,
        petsc_options=petsc_options,
        strict=strict,
        verify=verify,
        accuracy=accuracy,
        has_output=output is not None,
        has_callback=callback is not None,
    )
    stopper = Stopper(comm, started, parse_walltime(walltime) if isinstance(walltime, str) else walltime)
    stopper.callback = callback
    folder = None if output is None else Path(output)
    with catching_signals(), stopper:
        checked = read_case(comm, case, overrides, lambda _: folder if resume else None, accuracy=accuracy)
        reporter = Quiet() if quiet else Reporter()
        return execute(comm, checked, folder, reporter, stopper, resume, overwrite, petsc_options, strict, verify)


def read_case(
    comm: Communicator,
    case: CaseLike,
    overrides: Mapping[str, Any] | None = None,
    resumed: Callable[[str], Path | None] = lambda name: None,
    timed: bool = False,
    accuracy: float | None = None,
) -> Case:
    """`resumed` gives, for the case's name, the folder whose snapshot has the tables of which the files are gone."""
    require_same(comm, case=case, overrides=overrides or {})
    document, name, base = (
        (case, "case", Path()) if isinstance(case, Mapping) else comm.on_root(lambda: load_document(fspath(case)))
    )
    with comm.together():
        cell = section_of(document, overrides or {})
    if cell is not None:
        cell = comm.on_root(lambda: load_cell_model(cell, base, lambda: cell_model_to_resume(resumed(name))))
    with comm.together():
        given = overridden(document, overrides or {}, cell.names if cell else ())
    given |= {"cell_model": cell} if cell else {}
    given = with_known_fields(given)
    if "tables" in given:
        given["tables"] = comm.on_root(lambda: load_tables(given, base, lambda: tables_to_resume(resumed(name))))
    if "images" in given:
        given["images"] = comm.on_root(lambda: load_images(given, base))
    with comm.together():
        return Case(given, name, base, timed, accuracy)


def execute(
    comm: Communicator,
    case: Case,
    folder: Path | None,
    reporter: Reporter,
    stopper: Stopper,
    resume: bool = False,
    overwrite: bool = False,
    petsc_options: Sequence[str] = (),
    strict: bool = False,
    verify: bool = False,
    histories: Histories | None = None,
    painter: Painter | None = None,
) -> Result:
    if resume and (folder is None or overwrite):
        raise InputError("To resume, give the output folder and do not also ask to overwrite it.")
    comm = comm.with_new_clock()
    reporter = reporter if comm.rank == 0 else Quiet()
    options, source = library.parse_options(petsc_options), check_without_mesh(comm, case, resume)
    with ExitStack() as stack:
        backend = choose_backend(comm, case.solver.backend).NAME
        lock = claim_folder(comm, folder, resume or overwrite, stack) if folder else None
        snapshot, notes = comm.on_root(lambda: newest_whole(folder)) if resume and folder else (None, [])
        if backend == "petsc":
            stack.enter_context(library.options(options, override=True))
        elif case.solver.backend == "auto":
            notes.append(
                f"SciPy's sparse LU is in use, on one process, because {petsc_problem(comm)}. {HOW_TO_GET_PETSC}"
            )
        if backend != "petsc" and case.solver.linear == "iterative":
            notes.append('Without PETSc there is no iterative solver, so solver.linear = "iterative" has no effect.')
        notes += [image.note for image in case.images.values()]
        for note in notes + [table.note for table in case.tables.values() if table.note]:
            reporter.note(note)
        comm.any(False)
        comm.clock.restart()
        doubts = Doubts(comm, reporter.warning, strict)
        prepared = set_up(comm, case, source, snapshot, reporter.note, doubts)
        stack.callback(prepared.controller.monitors.clear)  # the simulation is one of them, which is a cycle
        for name, table in case.tables.items():
            doubts.warn(Kind.IGNORED, f"tables.{name}", table.doubt)
        simulation = Simulation(case, prepared, reporter, stopper)
        simulation.histories = Histories() if verify else histories
        if folder:
            stopper.folder, heartbeat = stopper.folder or folder, lock.heartbeat if lock else lambda: None
            simulation.recorder = Recorder(
                comm, folder, case.output.formats, snapshot.step if snapshot else -1, heartbeat
            )
            stack.callback(simulation.recorder.close)
        cells = simulation.state.discretisation.mesh.catalogue.cell_count
        facts = {
            "model": case.model_name,
            "cells": cells,
            "ranks": comm.size,
            "backend": backend,
            "threads": thread_setting(),
        }
        reporter.begin(
            facts | simulation.sizes() | {"span": case.schedule and (case.schedule.start, case.schedule.end)}
        )
        summary = _conclude(simulation, stopper, painter)
        if verify and summary["status"] == "finished":
            reporter.note(
                "Verifying: the run is repeated at another degree"
                + " and with shorter steps" * bool(case.schedule)
                + "."
            )

            def rerun(other: Case, own: Path | None, kept: Histories) -> Mapping[str, Any]:
                return execute(comm, other, own, Silent(), stopper, resume=own is not None, histories=kept).summary

            has_advanced = snapshot is None or prepared.case_changed or snapshot.time != summary["time"]
            summary |= verified(simulation, summary, folder, rerun, has_advanced)
            summary["warnings"] = doubts.listed()
            if simulation.recorder:
                simulation.recorder.finish(summary)
            doubts.enforce()
        if ignored := library.unused(list(options)) if backend == "petsc" else list(options):
            reporter.note(f"These PETSc options were not used; check their spelling: -{', -'.join(ignored)}")
        return Result(summary, {name: field.offered() for name, field in simulation.outputs().items()})


def _conclude(simulation: Simulation, stopper: Stopper, painter: Painter | None) -> dict[str, Any]:
    """Run, and leave the last good state and a summary on disk, however that ends."""
    recorder = simulation.recorder
    try:
        reason = simulation.run()
        stopper.end_of_steps()
        if reason and recorder:
            # Before anything else, because a launcher may kill the ranks a second after its signal.
            simulation.save_snapshot()
            recorder.wait()
        simulation.scheme.release()
        measured = simulation.measure() | ({"stopped_by": reason} if reason else {})
        simulation.doubts.enforce()
    except LymphError as error:
        abort_if_alone(error, simulation.comm.failures)
        _record_failure(simulation, error)
        raise
    if recorder is None:
        return summarise(simulation, "stopped" if reason else "finished", measured)
    simulation.save_snapshot()
    if painter and not reason:
        recorder.after_writing(painter.start)
    simulation.save_all()
    with simulation.comm.clock("output"):
        recorder.wait()
    summary = summarise(simulation, "stopped" if reason else "finished", measured)
    recorder.finish(summary)
    if "png" in simulation.case.output.formats and not reason:
        # The summary is written before and after: a failure here must not lose it, and it counts this time too.
        with simulation.comm.clock("output"):
            recorder.draw(partial(_draw_pictures, painter))
        summary = summarise(simulation, "finished", measured)
        recorder.finish(summary)
    return summary


def _draw_pictures(painter: Painter | None, folder: Path) -> None:
    if painter and painter.has_drawn():
        return
    from lymph_mpi.pictures.standard import draw_standard

    draw_standard(folder, folder)


def _record_failure(simulation: Simulation, error: LymphError) -> None:
    recorder = simulation.recorder
    simulation.scheme.release()
    if recorder is None or recorder.failed or recorder.would_replace():
        return
    if isinstance(error, InputError) and not recorder.is_open:
        return
    if simulation.has_result:
        simulation.save_all()
    recorder.finish(summarise(simulation, "failed", {"failure": str(error)}))
