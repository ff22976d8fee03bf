"""The `lymph-mpi` program."""

import argparse
import atexit
import contextlib
import gc
import io
import sys
from collections.abc import Sequence

from lymph_mpi import __version__
from lymph_mpi.errors import InputError, LymphError
from lymph_mpi.parallel.failure import end_job
from lymph_mpi.parallel.launch import launched_tasks
from lymph_mpi.parallel.signals import catching_signals, ignore_late_warning

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _parser() -> argparse.ArgumentParser:
    from lymph_mpi.cli import cell, converge, doctor, examples, mesh, results, run

    parser = argparse.ArgumentParser(
        prog="lymph-mpi", description="p-adaptive discontinuous Galerkin simulation on polygons and polyhedra."
    )
    parser.add_argument("--version", action="version", version=f"lymph-mpi {__version__}")
    parser.set_defaults(serial=False, takes_petsc_options=False)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (run, examples, converge, mesh, cell, results, doctor):
        module.add_parser(commands)
    return parser


def _dispatch(words: list[str], speaks: bool) -> int:
    split = words.index("--") if "--" in words else len(words)
    with contextlib.ExitStack() as silence:
        if not speaks:
            silence.enter_context(contextlib.redirect_stdout(io.StringIO()))
            silence.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = _parser().parse_args(words[:split])
    arguments.petsc_options = words[split + 1 :]
    if arguments.petsc_options and not arguments.takes_petsc_options:
        raise InputError("This command takes no PETSc options. Remove what follows '--'.")
    if not arguments.serial or launched_tasks() is None:
        return arguments.handler(arguments) or 0
    from lymph_mpi.parallel.communicator import world

    return world().on_root(lambda: arguments.handler(arguments)) or 0


def _collect_garbage_rarely() -> None:
    """A run frees what it is done with by itself. Searching the libraries' objects for cycles only costs time."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    tasks = launched_tasks()
    speaks = tasks is None or tasks[1] == 0
    if argv is None:
        ignore_late_warning()
        _collect_garbage_rarely()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for paths and names that the terminal cannot show
    try:
        with catching_signals() if words[:1] == ["run"] else contextlib.nullcontext():
            return _dispatch(words, speaks)
    except BrokenPipeError:
        return 1
    except (LymphError, MemoryError, KeyboardInterrupt) as error:
        return end_job(error, speaks)
