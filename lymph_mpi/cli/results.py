"""`lymph-mpi plot` and `lymph-mpi export`."""

import argparse
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from lymph_mpi.errors import InputError, RunError

_FORMATS = ("vtu", "csv", "mat")
_TRACE_FORMATS = ("mseed", "sac")
_Work = Callable[[argparse.Namespace], Iterator[Path]]


def add_parser(commands: Any) -> None:
    def command(name: str, about: str, work: _Work, output: str) -> argparse.ArgumentParser:
        parser = commands.add_parser(name, help=about, description=about)
        parser.set_defaults(handler=partial(_write, work), serial=True)
        parser.add_argument("source", type=Path, metavar="DIR", help="the output folder of a run, or one snapshot")
        parser.add_argument("-o", "--output", type=Path, metavar="PATH", help=output)
        parser.add_argument("--step", type=int, action="append", default=[], metavar="N", help="this step; may repeat")
        parser.add_argument(
            "--time", type=float, action="append", default=[], metavar="T", help="the nearest to this time; may repeat"
        )
        parser.add_argument("--all", action="store_true", help="every snapshot; default: the newest")
        parser.add_argument(
            "--derived",
            action="append",
            default=[],
            metavar="NAME",
            help="add a field that the run did not store: stress, strain, von_mises or flux; may repeat",
        )
        return parser

    plot = command(
        "plot", "draw pictures or an animation of a run", _plot, "a folder, or a .png, .pdf, .svg, .gif or .mp4 file"
    )
    plot.add_argument(
        "--field",
        action="append",
        default=[],
        metavar="NAME",
        help="a field, a component such as u_x, or degree, indicator, rank or region; may repeat",
    )
    plot.add_argument("--range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the range of the colours")
    plot.add_argument(
        "--plane",
        action="append",
        default=[],
        metavar="PLANE",
        help="in 3D, a slice such as z=0.5 or x+y=1, or an axis to cut across; may repeat",
    )
    plot.add_argument(
        "--view",
        type=float,
        nargs=2,
        metavar=("AZIMUTH", "ELEVATION"),
        help="in 3D, the surface seen from these angles, in degrees, such as -60 25",
    )
    plot.add_argument("--animate", action="store_true", help="make a GIF of the snapshots")
    plot.add_argument("--fps", type=float, default=8, metavar="N", help="frames a second (default 8)")

    export = command(
        "export",
        "write snapshots as VTU, CSV, MAT or NIfTI, or traces as MiniSEED or SAC",
        _export,
        "a folder or a file; default: DIR/export",
    )
    export.add_argument(
        "--format", type=str.lower, choices=_FORMATS + _TRACE_FORMATS, help="default: that of PATH, or else vtu"
    )
    export.add_argument("--refine", type=int, default=0, metavar="N", help="N more sample points in each direction")
    export.add_argument(
        "--field", metavar="NAME", help="the one to write to a .nii or .nii.gz file; default: the first"
    )
    export.add_argument("--force", action="store_true", help="replace the file PATH if it exists")


def _write(work: _Work, args: argparse.Namespace) -> None:
    if args.all and (args.step or args.time):
        raise InputError("--all does not go with --step or --time. Keep one.")
    try:
        for path in work(args):
            print(f"wrote {path}", flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RunError(
            f"Cannot write to {args.output or args.source}: {error.strerror or error}. Choose another place with -o."
        ) from None


def _named_file(output: Path | None, suffixes: tuple[str, ...]) -> Path | None:
    """The output if it names a file. A name like `run-0.5` is a folder."""
    from lymph_mpi.mesh.writing import check_destination

    if output is None or output.is_dir() or not (output.suffix[1:2].isalpha() or output.exists()):
        return None
    check_destination(output, suffixes)
    return output


def refuse_existing(file: Path | None, force: bool) -> None:
    if file and file.exists() and not force:
        raise InputError(f"{file} exists. Choose another name, or replace it with --force.")


def _made(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _check_one(file: Path | None, count: int) -> None:
    if file and count > 1:
        raise InputError(f"{file} can hold one snapshot, and {count} were chosen. Give a folder with -o.")


def _selected(args: argparse.Namespace, every: bool, shown: list[str]) -> list[Any]:
    from lymph_mpi.case.deriving import with_derived
    from lymph_mpi.output.selection import select

    return with_derived(select(args.source, args.step, args.time, every), args.derived, shown)


def _plot(args: argparse.Namespace) -> Iterator[Path]:
    from lymph_mpi.output.selection import run_folder
    from lymph_mpi.pictures.animation import FILM_SUFFIXES, animate
    from lymph_mpi.pictures.figures import PICTURE_SUFFIXES
    from lymph_mpi.pictures.raster import Outlook
    from lymph_mpi.pictures.standard import draw_snapshots, draw_standard

    if args.range and not (args.range[0] < args.range[1] and math.isfinite(args.range[1] - args.range[0])):
        raise InputError("--range takes two finite numbers, the lower first, as in --range 0 1.")
    if not 0.1 <= args.fps <= 50:
        raise InputError(f"--fps {args.fps:g} is out of range. Give from 0.1 to 50 frames a second.")
    if args.view and not (math.isfinite(args.view[0]) and abs(args.view[1]) <= 90):
        raise InputError("--view takes an azimuth, and an elevation from -90 to 90 degrees, as in --view 120 30.")
    args.field = [*args.field, *(name for name in args.derived if name not in args.field)]
    outlook = Outlook(args.plane, args.view)
    chosen = args.field or args.step or args.time or args.all or args.range or any(outlook)
    file = _named_file(args.output, FILM_SUFFIXES + (() if args.animate else PICTURE_SUFFIXES))
    film = args.animate or bool(file and file.suffix.lower() in FILM_SUFFIXES)
    snapshots = _selected(args, args.all or film, args.field)
    folder, stem = args.output or run_folder(args.source), "-".join(args.field) or "solution"
    if film:
        file = file or _made(folder) / f"{stem}.gif"
        animate(snapshots, file, args.field, args.range, outlook, args.fps)
        yield file
    elif args.source.is_dir() and not (file or chosen):
        yield from draw_standard(run_folder(args.source), _made(folder))
    else:
        _check_one(file, len(snapshots))
        yield from draw_snapshots(
            snapshots,
            lambda snapshot: file or _made(folder) / f"{stem}-step-{snapshot.step:06d}.png",
            args.field,
            args.range,
            outlook,
        )


def _export_image(args: argparse.Namespace) -> Path:
    from lymph_mpi.mesh.writing import check_destination
    from lymph_mpi.output.nifti import export_nifti

    check_destination(args.output, (".nii", ".nii.gz"))
    if args.format:
        raise InputError(f"--format {args.format} does not go with the NIfTI file {args.output}. Leave it out.")
    refuse_existing(args.output, args.force)
    name = args.field or next(iter(args.derived), None)
    return export_nifti(_selected(args, args.all, [name] if name else []), args.output, name, args.refine)


def _export_traces(args: argparse.Namespace, kind: str) -> Iterator[Path]:
    from lymph_mpi.output.selection import run_folder
    from lymph_mpi.output.traces import export_traces

    if args.step or args.time or args.derived or args.field or args.refine:
        raise InputError("Traces hold the probes' whole histories. Give only the folder, -o and --format.")
    folder = run_folder(args.source)
    file = _named_file(args.output, (f".{kind}",))
    target = args.output or folder / "export"
    if file and kind == "sac":
        raise InputError("SAC has a file for each trace. Give --format sac, and a folder with -o.")
    refuse_existing(file, args.force)
    yield from export_traces(folder, target if file or kind == "sac" else target / "traces.mseed", kind, print)


def _export(args: argparse.Namespace) -> Iterator[Path]:
    from lymph_mpi.output.export import MOST_EXTRA_POINTS, export_series, export_snapshot
    from lymph_mpi.output.selection import run_folder

    if not 0 <= args.refine <= MOST_EXTRA_POINTS:
        raise InputError(f"--refine {args.refine} is out of range. Give from 0 to {MOST_EXTRA_POINTS}.")
    if args.output and args.output.name.lower().endswith((".nii", ".nii.gz")):
        yield _export_image(args)
        return
    kind = args.format or (args.output.suffix[1:].lower() if args.output else "")
    if kind in _TRACE_FORMATS:
        yield from _export_traces(args, kind)
        return
    if args.field:
        raise InputError("--field is for a NIfTI file, as in -o u.nii.gz. The other formats hold all fields.")
    file = _named_file(args.output, tuple(f".{kind}" for kind in ([args.format] if args.format else _FORMATS)))
    snapshots = _selected(args, args.all, [])
    _check_one(file, len(snapshots))
    if file is None:
        folder = _made(args.output or run_folder(args.source) / "export")
        yield from export_series(snapshots, folder, args.format or "vtu", args.refine)
    else:
        refuse_existing(file, args.force)
        yield export_snapshot(snapshots[0], file, args.refine)
