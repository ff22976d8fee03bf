"""Each kind of run, cut into three on changing numbers of ranks, is the unbroken run."""

import json

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.output.history import read_history

pytestmark = pytest.mark.mpi

OUTPUT = {"formats": ["csv"], "probes": [[0.3, 0.2]], "every": 0}
COMMON = {"mesh": {"voronoi": 10}, "space": {"degree": 2}, "output": OUTPUT}
QUENCH = COMMON | {
    "model": "heat",
    "material": [{"diffusivity": 1, "source": "20*pulse(t, 0.25, 0.02)*x"}],
    "boundary": [{"on": "left", "kind": "dirichlet", "value": 0}],
    "initial": {"u": 1},
    "measure": [{"name": "loss", "flux": "u", "on": "left"}],
    "time": {"end": 0.4, "step": 0.05},
}
TISSUE = COMMON | {
    "model": "reaction-system",
    "species": ["u"],
    "states": ["h", "c"],
    "material": [
        {
            "diffusivity": 0.05,
            "rate": {"u": "h*u^2*(1 - u)/0.3 - u/6", "h": "where(u < 0.13, (1 - h)/12, -h/15)", "c": "u - 9*c^2"},
        }
    ],
    "initial": {"u": "exp(-4*x^2)", "h": 1},
    "time": {"end": 1.6, "step": 0.1},
    "output": OUTPUT | {"arrival": {"u": 0.8}},
}
FRONT = COMMON | {
    "model": "fisher-kolmogorov",
    "material": [{"diffusivity": 0.01, "growth": 5}],
    "initial": {"u": "(1 - tanh(8*(x - 0.2)))/2"},
    "time": {"end": 0.6, "step": 0.05},
}
WAVES = COMMON | {
    "model": "waves",
    "material": [{"medium": "elastic", "density": 1, "vp": 2, "vs": 1}],
    "boundary": [{"on": "all", "kind": "roller"}],
    "initial": {"u": ["sin(pi*x)", 0]},
    "time": {"end": 5, "step": 0.2},
}
ADAPT = {"adapt": {"max_degree": 3, "every": 2}}
CASES = {  # with the steps after which each is cut, and a kind of warning that it must draw
    "damped steps": (QUENCH, (1, 5), None),
    "ringing": (QUENCH | {"time": QUENCH["time"] | {"theta": 0.5}}, (2, 3), "ringing"),
    "steps by tolerance": (QUENCH | ADAPT | {"time": {"end": 0.4, "tolerance": 0.01}}, (4, 25), None),
    "states": (TISSUE, (3, 10), None),
    "states, compiled and adaptive": (TISSUE | ADAPT | {"solver": {"kernels": "compiled"}}, (3, 10), None),
    "states by tolerance": (TISSUE | {"time": {"end": 1.6, "tolerance": 0.03}}, (3, 10), None),
    "Picard": (FRONT | ADAPT, (3, 8), None),
    "published rule": (FRONT | {"adapt": ADAPT["adapt"] | {"slack": 0}}, (3, 8), None),
    "negative values": (FRONT | {"initial": {"u": "x < 0.2"}, "time": {"end": 0.4, "step": 0.02}}, (4, 9), "negative"),
    "Newmark": (WAVES | {"time": {"end": 12, "step": 0.2}}, (20, 40), "inaccurate"),
    "leapfrog": (WAVES | {"time": {"end": 0.1, "step": 0.01, "scheme": "leapfrog"}}, (3, 7), None),
}
OF_THE_LAUNCH = {"ranks", "timings", "peak_memory_mb", "imbalance", "rebalances", "cells_moved"}
OF_THE_LAUNCH |= {"kernels", "linear_solver", "linear_iterations"}


def on_first(comm, ranks, *arguments, **options):
    """A run on so many of the ranks."""
    takes_part = comm.rank < ranks
    group = comm.mpi.Split(int(takes_part)) if comm.size > 1 else None
    if takes_part:
        lm.run(*arguments, comm=group, quiet=True, **options)
    comm.any(False)


def leaves(value, path=()):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, (*path, key)) if key not in OF_THE_LAUNCH else ()
    else:
        yield path, value


@pytest.mark.parametrize("name", CASES)
def test_three_parts_give_the_summary_the_histories_and_the_warnings_of_one(name, comm, folder):
    case, cuts, warning = CASES[name]
    on_first(comm, 1, case, folder / "whole")
    for part, (ranks, last) in enumerate(zip((2, 3, 1), (*cuts, None), strict=True)):
        on_first(comm, ranks, case, folder / "cut", resume=part > 0, callback=lambda step, *_, last=last: step == last)
        assert last is None or lm.Snapshot(folder / "cut").step == last
        comm.any(False)
    whole, cut = (json.loads((folder / each / "summary.json").read_text()) for each in ("whole", "cut"))
    assert warning is None or warning in [each["kind"] for each in whole["warnings"]]
    near = {k: pytest.approx(v, rel=1e-7, abs=1e-9) if isinstance(v, float) else v for k, v in leaves(whole)}
    assert dict(leaves(cut)) == near
    for history in ("history.csv", "probes.csv"):
        wanted, found = (read_history(folder / each / history) for each in ("whole", "cut"))
        assert found.keys() == wanted.keys()
        for column in wanted.keys() - OF_THE_LAUNCH:
            np.testing.assert_allclose(found[column], wanted[column], rtol=1e-7, atol=1e-9, err_msg=column)
