"""`lymph-mpi run`."""

import argparse
from contextlib import closing, nullcontext
from pathlib import Path
from time import monotonic
from typing import Any

STOPPED = 75
_LAUNCHED = monotonic()


def add_case_arguments(parser: argparse.ArgumentParser, folder: str = "results/NAME") -> None:
    parser.add_argument("case", metavar="CASE", help="a case file, or the name of an example")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help=f"the output folder; default: {folder}")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key, as in space.degree=4"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
    parser.set_defaults(takes_petsc_options=True)


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("run", help="run a case", epilog="PETSc options follow '--', as in: -- -ksp_view")
    add_case_arguments(parser)
    parser.add_argument("--resume", action="store_true", help="continue from the newest snapshot in DIR, if any")
    parser.add_argument("--walltime", metavar="HH:MM:SS", help="stop with a snapshot and status 75 before this long")
    parser.add_argument("--strict", action="store_true", help="end the run with status 1 at the first warning")
    parser.add_argument("--verify", action="store_true", help="repeat with finer settings, for error bars")
    parser.add_argument(
        "--accuracy", type=float, metavar="SHARE", help="refine until the fields are right to this share of their range"
    )
    parser.set_defaults(handler=_run)


def _run(arguments: argparse.Namespace) -> int:
    from lymph_mpi.case.document import parse_override
    from lymph_mpi.cli.progress import Console, print_summary
    from lymph_mpi.output.folder import default_folder
    from lymph_mpi.output.painter import Painter, has_idle_core
    from lymph_mpi.parallel.communicator import world
    from lymph_mpi.running.run import execute, read_case
    from lymph_mpi.running.stopping import Stopper, parse_walltime
    from lymph_mpi.solvers.petsc.library import launch_options

    comm, resume, overwrite = world(), arguments.resume, arguments.overwrite
    stopper = Stopper(comm, _LAUNCHED, None if arguments.walltime is None else parse_walltime(arguments.walltime))

    def folder_of(name: str) -> Path:
        return arguments.output or default_folder(name, reuse=resume or overwrite)

    overrides = dict(map(parse_override, arguments.set))
    case = read_case(
        comm, arguments.case, overrides, lambda name: folder_of(name) if resume else None, accuracy=arguments.accuracy
    )
    folder = comm.on_root(lambda: folder_of(case.name))
    launch_options[:] = arguments.petsc_options
    painter = Painter(folder) if "png" in case.output.formats and has_idle_core() else None
    with closing(painter) if painter else nullcontext(), closing(Console()) as console, stopper:
        result = execute(
            comm,
            case,
            folder,
            console,
            stopper,
            resume,
            overwrite,
            arguments.petsc_options,
            arguments.strict,
            arguments.verify,
            painter=painter,
        )
    if comm.rank == 0:
        print_summary(result.summary, folder, case.model.hidden_fields)
    return 0 if result.finished else STOPPED
