"""`lymph-mpi doctor`: what is installed, and whether it solves on the current ranks."""

import argparse
import math
import platform
import sys
from typing import Any

from lymph_mpi import __version__
from lymph_mpi.errors import InputError, RunError

_PACKAGES = ("numpy", "scipy", "h5py", "meshio", "scikit-learn", "matplotlib", "pymetis", "llvmlite")
_CASE = {
    "model": "poisson",
    "mesh": {"grid": [8, 8], "cell": "triangle"},
    "material": [{"diffusivity": 1}],
    "boundary": [{"on": "all", "kind": "dirichlet"}],
    "exact": {"u": "x**3 + x*y"},
    "space": {"degree": 3},
}
_LOGISTIC = {  # from 1/2, so that it ends at 1/(1 + 1/e)
    "model": "reaction-system",
    "species": ["u"],
    "mesh": {"grid": [3, 3]},
    "material": [{"diffusivity": 1, "rate": {"u": "u*(1 - u)"}}],
    "initial": {"u": 0.5},
    "space": {"degree": 1},
    "time": {"end": 1, "step": 0.1},
}


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("doctor", help="check the installation, on as many ranks as it is started with")
    parser.set_defaults(handler=_doctor)


def _mpi_behind(module_file: str) -> str:
    from lymph_mpi.parallel.installation import mpi_library

    return str(mpi_library(module_file) or "unknown")


def _installed(petsc_problem: str | None) -> dict[str, str]:
    from importlib import metadata

    import h5py

    from lymph_mpi.parallel.communicator import world
    from lymph_mpi.parallel.installation import own_launcher
    from lymph_mpi.parallel.launch import thread_setting
    from lymph_mpi.parallel.startup import mpi_versions
    from lymph_mpi.solvers.backend import HOW_TO_GET_PETSC
    from lymph_mpi.solvers.petsc.library import versions

    facts = {"lymph-mpi": __version__, "Python": platform.python_version()}
    for name in _PACKAGES:
        try:
            facts[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            facts[name] = "missing: install lymph_mpi again"
    facts |= mpi_versions()
    if world().mpi is not None:
        facts["MPI of mpi4py"] = _mpi_behind(sys.modules["mpi4py.MPI"].__file__ or "")
        facts["launcher"] = own_launcher() or "no mpirun was found"
    facts["MPI of h5py"] = _mpi_behind(h5py.h5.__file__) if h5py.get_config().mpi else "none, and none is needed"
    if petsc_problem:
        facts["PETSc"] = f"{petsc_problem}, so only one process can run, with SciPy. {HOW_TO_GET_PETSC}"
    else:
        facts |= versions()
        facts["MPI of PETSc"] = _mpi_behind(facts.pop("PETSc library"))
    return facts | {"ranks": str(world().size), "BLAS threads": thread_setting()}


def _doctor(arguments: argparse.Namespace) -> None:
    from lymph_mpi.parallel.communicator import world
    from lymph_mpi.running.run import run
    from lymph_mpi.solvers.backend import petsc_problem

    comm = world()
    problem = petsc_problem(comm)
    say = print if comm.rank == 0 else lambda *_, **__: None
    for name, fact in comm.on_root(lambda: _installed(problem)).items():
        say(f"{name:17}{fact}", flush=True)
    for linear in ("direct",) if problem else ("direct", "iterative"):
        error = run(_CASE, overrides={"solver.linear": linear}, quiet=True).summary["errors"]["u"]["l2"]
        if not error < 1e-7:
            raise RunError(f"The {linear} solver misses a cubic by {error:.1e}. Suspect PETSc's or NumPy's BLAS.")
        say(f"{linear + ' solve':17}ok, error {error:.1e}", flush=True)
    for kernels in ("numpy", "compiled"):
        say(f"{kernels + ' kernels':17}{_tried(kernels)}", flush=True)


def _tried(kernels: str) -> str:
    from lymph_mpi.compiled.machine import description
    from lymph_mpi.running.run import run

    try:
        summary = run(_LOGISTIC, overrides={"solver.kernels": kernels}, quiet=True).summary
    except InputError as refusal:
        return f"{refusal} Runs will use NumPy, which is slower."
    error = abs(summary["integrals"]["u"] - 1 / (1 + math.exp(-1)))
    if not error < 1e-3:
        raise RunError(f"The {kernels} kernels miss a logistic curve by {error:.1e}. Use the other solver.kernels.")
    return f"ok, error {error:.1e}" + (f"; {description()}" if kernels == "compiled" else "")
