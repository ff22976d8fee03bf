"""What many tests need: launching the program on some ranks, fitting rates, and reading the manual."""

import functools
import json
import os
import re
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from lymph_mpi.doubts import Doubts
from lymph_mpi.parallel.communicator import world
from lymph_mpi.running.discretising import check_without_mesh, discretised
from lymph_mpi.running.run import read_case, run
from lymph_mpi.running.setup import set_up
from lymph_mpi.stepping.state import Step

ROOT = Path(__file__).parents[1]
_HUNG = 300  # seconds. The longest launch takes 20 on idle cores, and several times that on busy ones
_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "^tcp",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
}


@functools.cache
def mpi_installation():
    """The kind of MPI that mpi4py uses, and its launcher."""
    return subprocess.check_output([sys.executable, "-m", "lymph_mpi.parallel.installation"], text=True).splitlines()


def mpi_settings():
    """The environment in which the launcher takes root, and more ranks than cores."""
    return _MPI | dict(os.environ)


def start_python(*arguments, ranks=1, env=None, **options):
    launcher = [mpi_installation()[1], "-n", str(ranks)] if ranks > 1 else []
    # Linux shares the cores out by session. In their own, waiting ranks yield to each other and not to a busy process.
    options.setdefault("start_new_session", ranks > 1)
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        env=mpi_settings() | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


def finish(process, seconds=_HUNG):
    """The exit status and all that was printed."""
    try:
        output = process.communicate(timeout=seconds)[0]
    except subprocess.TimeoutExpired:
        process.terminate()
        raise AssertionError(f"still running after {seconds} s:\n{process.communicate()[0]}") from None
    return process.returncode, output


def run_python(*arguments, seconds=_HUNG, **options):
    return finish(start_python(*arguments, **options), seconds)


def run_program(*arguments, **options):
    return run_python("-m", "lymph_mpi", *arguments, **options)


def summary_of(case, folder, *arguments, ranks=1):
    """Of a run that has to succeed."""
    status, output = run_program("run", case, "-o", folder, *arguments, ranks=ranks)
    assert status == 0, output
    return json.loads((folder / "summary.json").read_text())


def fitted_rate(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def page_text(page):
    return (ROOT / page).read_text("utf-8")


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page_text(page), re.DOTALL)


def discretisation_of(case):
    checked, comm = read_case(world(), case), world()
    return discretised(comm, checked, check_without_mesh(comm, checked), None, lambda _: None, Doubts(comm))[0]


def advance(controller, length):
    """Take one step of this length, with no judge. Returns the new state."""
    state = controller.state
    step = Step(state.time, state.time + length, length, state.step.number + 1)
    controller.state = controller.scheme.attempt(state, step).state
    return controller.state


@contextmanager
def started(case):
    """The controller of a case, with its first state."""
    checked, comm = read_case(world(), case), world()
    controller = set_up(comm, checked, check_without_mesh(comm, checked), None, lambda _: None, Doubts(comm)).controller
    controller.begin(resumed=False)
    yield controller
    controller.scheme.release()


def assert_right_or_warned(text, path, answer, *kinds):
    """A case draws just these warnings or, without any, has the answer to 5% at this path in its summary."""
    result = run(tomllib.loads(text), quiet=True)
    found = result.summary
    for part in path.split("."):
        found = found[int(part) if isinstance(found, list) else part]
    assert [warning["kind"] for warning in result.warnings] == list(kinds)
    assert kinds or abs(found / answer - 1) <= 0.05, (found, answer)
    return result
