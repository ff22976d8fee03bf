"""The CSV histories, and what a long run keeps in memory."""

import os

import pytest
from support import run_python

from lymph_mpi.output.history import History, read_history


def rows(steps, **columns):
    return [{"step": step, "time": step / 10, **columns} for step in steps]


@pytest.mark.parametrize("tail", [b"3,0.", b"\0" * 40, b"\xff\xfe\n"])
def test_resuming_drops_later_rows_and_a_torn_one(tmp_path, tail):
    path = tmp_path / "history.csv"
    History(path, -1).append(rows(range(3), u=1))
    path.write_bytes(path.read_bytes() + tail)
    History(path, 1).append(rows([2, 3], u=2))
    assert {name: values.tolist() for name, values in read_history(path).items()} == {
        "step": [0, 1, 2, 3],
        "time": [0, 0.1, 0.2, 0.3],
        "u": [1, 1, 2, 2],
    }


def test_other_columns_set_the_old_file_aside(tmp_path):
    History(tmp_path / "probes.csv", -1).append(rows([0, 1], u=1))
    History(tmp_path / "probes.csv", 1).append(rows([2], w=2))
    assert read_history(tmp_path / "probes-before-2.csv")["u"].tolist() == [1, 1]
    assert read_history(tmp_path / "probes.csv")["w"].tolist() == [2]


LONG_RUN = """
import os, pathlib, sys, lymph_mpi as lm
def measure(step, time, fields):
    if step in (2000, 5000):
        print(int(pathlib.Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20)
case = {
    "model": "fisher-kolmogorov",
    "mesh": {"grid": [6, 6]},
    "material": {"diffusivity": 0.01, "source": "x*sin(t)**2"},
    "time": {"end": 50, "step": 0.01},
    "solver": {"tolerance": 1e-4},
    "output": {"every": 100, "probes": [0.5, 0.5], "formats": "vtu"},
}
lm.run(case, sys.argv[1], quiet=True, callback=measure)
"""


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="needs Linux's memory counter")
def test_memory_stays_flat_over_5000_steps(tmp_path):
    """In a process of its own: in this one, the heap that other tests have freed is paged in again by chance."""
    status, output = run_python("-c", LONG_RUN, tmp_path)
    assert status == 0, output
    early, late = map(float, output.split()[-2:])
    # One vector kept per step would take 5 MB.
    assert late - early < 3
    assert read_history(tmp_path / "probes.csv")["step"].tolist() == list(range(5001))
