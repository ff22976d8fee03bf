"""The peers' own Python environment, since they pin versions of NumPy and Numba."""

import os
import sys
from pathlib import Path

from benchmarks.processes import launch, timed_call

_SCRIPTS = Path(__file__).parents[2]


def peer_process(alone=None):
    """The arguments of `best_of` that run a job there. It is installed on first use.

    A package that is named as `alone` gets an environment of its own within it.
    """
    folder = Path(os.environ.get("LYMPH_PEERS_VENV", _SCRIPTS.parent / ".venv-peers"), alone or "").absolute()
    packages = [alone] if alone else ["ngsolve", "reyna"]
    python, stamp = folder / "bin" / "python", folder / "installed"
    # NGSolve finds its compiler wrapper on the PATH.
    variables = {"PYTHONPATH": str(_SCRIPTS), "PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}"}
    if not stamp.exists():
        print(f"Installing {' and '.join(packages)} into {folder}.", file=sys.stderr)
        launch(["-m", "venv", folder])
        launch(["-m", "pip", "install", *packages], python=python, variables=variables)
        stamp.touch()
    return {"python": python, "variables": variables}


def ngsolve_run(function, **job):
    """The result, with "process" among its timings: from launch to exit, without compiling and without repeats."""
    (result,), seconds = timed_call(f"peers.ngsolve_jobs:{function}", [job], **peer_process())
    result["timings"]["process"] = seconds - result["compiling"] - result["extra"]
    return result
