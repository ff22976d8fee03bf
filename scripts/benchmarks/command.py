"""The command line of scripts/benchmark and scripts/paper."""

import argparse
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.hardware import describe_hardware
from benchmarks.processes import JobFailed
from benchmarks.report import save_part

_NEED_CELLML = ("cell_models", "niederer")


@dataclass(frozen=True)
class Options:
    folder: Path
    quick: bool
    whole: bool
    emilia: Path | None
    against: Path | None
    atlas: tuple[Path, ...] = ()
    cellml: Path | None = None
    specfem: Path | None = None

    def size(self, full, quick):
        return quick if self.quick else full

    def scratch(self, name):
        """The output folder of one run."""
        return self.folder / "runs" / name


def _parse(program, parts, mesh_flag):
    listing = "\n".join(f"  {name:<13}{part.__doc__.splitlines()[0]}" for name, part in parts.items())
    parser = argparse.ArgumentParser(
        f"scripts/{program}", epilog=f"parts:\n{listing}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="the parts to run; default: all")
    parser.add_argument("--quick", action="store_true", help="small sizes, which only show that it works")
    parser.add_argument("--whole", action="store_true", help="take the long runs to their end, not only a part")
    parser.add_argument(mesh_flag, dest="emilia", type=Path, metavar="MESH", help="lymph's MeshEmilia.mat")
    if "release" in parts:
        parser.add_argument("--against", type=Path, metavar="DIR", help="the other checkout, for the part release")
    if "atlas" in parts:
        parser.add_argument("--atlas", type=Path, nargs=2, metavar=("GREY", "WHITE"), help="the images of brain-atlas")
    if "cell_models" in parts:
        parser.add_argument("--cellml", type=Path, metavar="DIR", help="the CellML files of Chaste's collection")
    if "specfem" in parts:
        parser.add_argument("--specfem", type=Path, metavar="DIR", help="the folder in which SPECFEM2D was built")
    parser.set_defaults(against=None, atlas=(), cellml=None, specfem=None)
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help=f"default: results/{program}[-quick]")
    given = parser.parse_intermixed_args()
    if unknown := [name for name in given.names if name not in parts]:
        parser.error(f"There is no part '{unknown[0]}'. Choose from {', '.join(parts)}.")
    if "emilia" in given.names and not given.emilia:
        parser.error(f"emilia needs {mesh_flag} MESH. 'lymph-mpi examples emilia' says where to get it.")
    if given.emilia and not given.emilia.is_file():
        parser.error(f"The mesh file {given.emilia} does not exist.")
    if ("release" in given.names or given.against) and not (given.against and (given.against / "lymph_mpi").is_dir()):
        parser.error("release needs --against DIR, a checkout of lymph_mpi. 'git worktree add DIR COMMIT' makes one.")
    if ("atlas" in given.names and not given.atlas) or not all(path.is_file() for path in given.atlas):
        parser.error("atlas needs --atlas GREY WHITE. 'lymph-mpi examples brain-atlas' says where to get them.")
    if (given.cellml or set(given.names) & set(_NEED_CELLML)) and not (
        given.cellml and any(given.cellml.glob("*.cellml"))
    ):
        parser.error(
            "--cellml needs the folder cellml of https://github.com/Chaste/cellml, for the parts on cell models."
        )
    specfem = given.specfem and given.specfem.resolve()
    if ("specfem" in given.names or specfem) and not (specfem and (specfem / "bin" / "xspecfem2D").is_file()):
        parser.error("specfem needs --specfem DIR, the source of SPECFEM2D 8.1 after './configure && make'.")
    folder = given.output or Path("results", program + "-quick" * given.quick)
    needs = {"emilia": given.emilia, "release": given.against}
    atlas = tuple(path.resolve() for path in given.atlas)
    cellml = given.cellml and given.cellml.resolve()
    inputs = needs | {"atlas": atlas, "specfem": specfem} | dict.fromkeys(_NEED_CELLML, cellml)
    names = given.names or [name for name in parts if inputs.get(name, True)]
    paths = [path and path.resolve() for path in needs.values()]
    return names, Options(
        folder.resolve(), given.quick, given.whole, *paths, atlas=atlas, cellml=cellml, specfem=specfem
    )


def run_parts(program, title, preface, modules, mesh_flag):
    """A part is a module whose `measure(options)` yields tables and pictures. One that fails does not stop the rest."""
    parts = {module.__name__.rpartition(".")[2]: module for module in modules}
    names, options = _parse(program, parts, mesh_flag)
    options.folder.mkdir(parents=True, exist_ok=True)
    hardware, failed = describe_hardware(), []
    heading = f"# {title}\n\n{preface}\n"
    print(heading, flush=True)
    for name in names:
        print(f"Running {name} ...", file=sys.stderr)
        started, command = time.monotonic(), f"scripts/{program} {name}"
        command += " --quick" * options.quick + " --whole" * options.whole + f" {mesh_flag} MESH" * (name == "emilia")
        command += " --against DIR" * (name == "release") + " --atlas GREY WHITE" * (name == "atlas")
        command += " --cellml DIR" * (name in _NEED_CELLML)
        command += (" --specfem DIR" + " --against DIR" * bool(options.against)) * (name == "specfem")
        try:
            items = list(parts[name].measure(options))
        except JobFailed as error:
            print(f"error: {name} failed. {error}", file=sys.stderr)
            failed.append(name)
            continue
        facts = {"command": command, "quick": options.quick, "seconds": time.monotonic() - started, **hardware}
        print(save_part(options.folder, name, parts[name].__doc__.splitlines()[0], facts, items), flush=True)
    # Parts from earlier calls stay in the report, each with its own command and hardware.
    pages = [options.folder / f"{name}.md" for name in parts if name not in failed]
    report = options.folder / "report.md"
    report.write_text("\n".join([heading, *(page.read_text("utf-8") for page in pages if page.exists())]), "utf-8")
    print(f"The report is {report}.", file=sys.stderr)
    if failed:
        sys.exit(f"error: These parts failed: {', '.join(failed)}.")
