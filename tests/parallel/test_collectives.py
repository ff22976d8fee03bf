"""The collective calls of a step, which decide the speed on many ranks. Those of the linear solver are left out."""

import numpy as np
import pytest

from lymph_mpi import InputError, run
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.solvers import costs
from lymph_mpi.solvers.linear import CheckedSolver

pytestmark = pytest.mark.mpi

OUTPUT = {"formats": ["vtu"], "probes": [[0.5, 0.5]], "every": 1000}
LEAPFROG = {
    "model": "waves",
    "mesh": {"grid": [3, 3]},
    "material": [{"medium": "elastic", "density": 1, "vp": 2, "vs": 1, "source": ["ricker(t - 0.1, 9)*x", 0]}],
    "time": {"end": 0.4, "step": 0.05, "scheme": "leapfrog"},
    "output": OUTPUT,
}
MEASURES = [
    {"integral": "u"},
    {"integral": "u*v"},
    {"integral": "w"},
    {"mean": "v"},
    {"mean": "u", "on": "top"},
    {"max": "u"},
    {"min": "v"},
    {"max": "w"},
    {"flux": "u", "on": "left"},
    {"flux": "v", "on": "left"},
]
SYSTEM = {
    "model": "reaction-system",
    "species": ["u", "v"],
    "states": ["w"],
    "mesh": {"grid": [8, 2], "box": [[0, 3], [0, 1]]},
    "material": [{"diffusivity": 0.02, "rate": {"u": "u*(1 - u) - w/10", "v": "u - v", "w": "(u - w)/10"}}],
    "initial": {"u": "1/(1 + exp(4*(x - 1)))", "v": "1/(1 + exp(4*(x - 1)))"},
    "boundary": [{"on": "left", "kind": "neumann", "value": {"u": "t/1000", "v": 0}}],
    "measure": [measure | {"name": f"m{k}"} for k, measure in enumerate(MEASURES)],
    "adapt": {"max_degree": 4, "tolerance": 0.1},
    "time": {"end": 0.4, "step": 0.01},
    "output": OUTPUT,
}


@pytest.fixture
def calls(monkeypatch):
    """The number of values in each call."""
    sizes, silent = [], []

    def counting(owner, name, size_of):
        original = getattr(owner, name)

        def counted(self, *arguments, **options):
            if not silent and (size := size_of(*arguments, **options)) is not None:
                sizes.append(size)
            silent.append(name)
            try:
                return original(self, *arguments, **options)
            finally:
                silent.pop()

        monkeypatch.setattr(owner, name, counted)

    counting(Communicator, "_reduce", lambda value, _: np.size(value))
    counting(Communicator, "allgather", lambda value: np.size(value) if isinstance(value, np.ndarray) else 1)
    counting(Communicator, "broadcast", lambda value: np.size(value) if isinstance(value, np.ndarray) else 1)
    counting(Communicator, "exchange", lambda _, sources=None: 1 if sources is None else None)
    counting(CheckedSolver, "__call__", lambda *_, **__: None)
    return sizes


def by_step(case, folder, calls, **overrides):
    marks = []
    run(case, folder, overwrite=True, quiet=True, overrides=overrides, callback=lambda *_: marks.append(len(calls)))
    return [calls[start:end] for start, end in zip(marks, marks[1:], strict=False)]


def test_a_leapfrog_step_makes_two(calls, folder):
    """The first also sets up, and the last checks the result."""
    steps = by_step(LEAPFROG, folder, calls)[1:-1]
    assert max(map(len, steps)) <= 2, str(steps)


def test_a_step_of_an_adaptive_system_with_ten_measures_makes_twelve_at_most(calls, folder):
    """Every tenth looks for new degrees, and makes more. In a short run, many look for negative values."""
    counts = [len(step) for step in by_step(SYSTEM, folder, calls)[9:]]
    assert np.percentile(counts, 85) <= 12, counts


def test_none_carries_data_that_grow_with_the_mesh(calls, folder):
    def sizes(grid):
        calls.clear()
        by_step(SYSTEM, folder, calls, **{"mesh.grid": grid, "time.end": 0.01, "adapt.max_degree": 2})
        return {size for size in calls if size > 32}

    assert sizes([16, 8]) <= sizes([8, 4])


def test_the_separators_do_not_depend_on_the_ranks():
    field = run({"model": "poisson", "mesh": {"voronoi": 70}, "material": [{"diffusivity": 1}]}, quiet=True).fields["u"]
    assert costs._separators(field.space) == costs._separators(field.gathered().space)


def test_a_block_brings_maxima_along_and_inner_ones_cost_nothing(comm, calls):
    with comm.together(2) as maxima, comm.together():
        maxima[:] = comm.rank, -comm.rank - 1
    assert maxima.tolist() == [comm.size - 1, -1]
    assert len(calls) == (comm.size > 1)
    with pytest.raises(InputError, match="last"), comm.together(2), comm.together():
        if comm.rank == comm.size - 1:
            raise InputError("the last rank")
