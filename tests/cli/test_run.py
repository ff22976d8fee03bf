"""The program as a shell, a terminal and a launcher see it."""

import contextlib
import json
import os
import pty
import signal
import subprocess
import sys
import time

import pytest
from support import finish, run_program, run_python, start_python

from lymph_mpi import Snapshot
from lymph_mpi.cli.main import main

CASE = """
model = "heat"
mesh = { grid = [3, 3] }
material = { diffusivity = 1, source = "x" }
time = { end = 5, step = 1 }
output = { every = 0, formats = ["csv"] }
"""
ENDLESS = ("--set", "time.end=1e8")


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(CASE)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def wait_for(path, process):
    deadline = time.monotonic() + 60
    while not path.exists():
        assert process.poll() is None and time.monotonic() < deadline, finish(process, 1)
        time.sleep(0.02)


@contextlib.contextmanager
def running(*arguments, **options):
    process = start_python(*arguments, **options)
    try:
        yield process
    finally:
        if process.poll() is None:
            process.terminate()


def test_a_log_gets_plain_lines_and_each_run_a_folder_of_its_own(tmp_path, capsys):
    assert [main(["run", "case.toml"]) for _ in range(2)] == [0, 0]
    output = capsys.readouterr().out
    assert "step 5/5, t = 5" in output and "\r" not in output
    assert main(["run", "case.toml", "--resume", "--set", "time.end=7"]) == 0
    assert [summary(tmp_path / "results" / name)["steps"] for name in ("case", "case-2")] == [5, 7]


def test_a_terminal_gets_a_progress_bar():
    reading, terminal = pty.openpty()
    process = subprocess.Popen([sys.executable, "-m", "lymph_mpi", "run", "case.toml"], stdout=terminal)
    os.close(terminal)
    output = b""
    with contextlib.suppress(OSError), open(reading, "rb", buffering=0) as screen:
        while data := screen.read(4096):
            output += data
    assert process.wait() == 0
    assert b"\r100%|" in output and b"step 5/5" not in output


def test_a_closed_pipe_does_not_end_the_run(tmp_path):
    with running("-m", "lymph_mpi", "run", "case.toml", "-o", "out") as process:
        process.stdout.close()
        assert process.wait(60) == 0
    assert summary(tmp_path / "out")["status"] == "finished"


def test_bad_input_has_status_2_and_writes_nothing(tmp_path, capsys):
    for arguments in (["poison"], ["case.toml", "--walltime", "soon"], ["case.toml", "--", "ksp_view"], ["a" * 5000]):
        assert main(["run", *arguments]) == 2
        assert capsys.readouterr().err.count("error: ") == 1
    assert os.listdir(tmp_path) == ["case.toml"]


def test_every_listed_example_can_be_printed(capsys):
    assert main(["examples"]) == 0
    for line in capsys.readouterr().out.splitlines():
        assert main(["examples", line.split()[0]]) == 0
        assert "model = " in capsys.readouterr().out


@pytest.mark.launches
def test_the_wall_time_stops_a_run(tmp_path):
    status, output = run_program("run", "case.toml", "-o", "out", *ENDLESS, "--walltime", "0:1", ranks=2)
    assert (status, output.count("Stopped by the wall-time limit")) == (75, 1), output
    assert Snapshot(tmp_path / "out").step == summary(tmp_path / "out")["steps"]


@pytest.mark.launches
def test_signals_to_one_rank_and_the_stop_file_stop_a_run_and_a_second_job_is_refused(tmp_path, capsys):
    script = """
import os, pathlib, sys
import lymph_mpi
from lymph_mpi.cli.main import main
if lymph_mpi.rank() == 1:
    pathlib.Path("pid").write_text(str(os.getpid()))
statuses = [main(["run", "case.toml", "-o", name, "--set", "time.end=1e8"]) for name in sys.argv[1:]]
sys.exit(0 if statuses == [75] * 4 else str(statuses))
"""
    reasons = ("STOP", "SIGUSR1", "SIGTERM", "SIGINT")
    with running("-c", script, *reasons, ranks=2) as process:
        for reason in reasons:
            wait_for(tmp_path / reason / "snapshots", process)
            assert main(["run", "case.toml", "-o", reason, "--overwrite"]) == 2
            assert "Another run" in capsys.readouterr().err
            if reason == "STOP":
                (tmp_path / reason / "STOP").touch()
            else:
                os.kill(int((tmp_path / "pid").read_text()), getattr(signal, reason))
        status, output = finish(process, 60)
    assert (status, output.count("Stopped by")) == (0, 4), output
    for reason in reasons:
        found = summary(tmp_path / reason)
        assert found["stopped_by"].endswith(reason) and found["steps"] == Snapshot(tmp_path / reason).step > 0
    assert not (tmp_path / "STOP/STOP").exists()


def test_a_signal_during_the_first_slow_import_is_a_clean_stop(tmp_path):
    script = """
import runpy, signal, sys
class Watcher:
    def find_spec(self, name, *_):
        if name == "numpy":
            signal.raise_signal(signal.SIGTERM)
sys.meta_path.insert(0, Watcher())
runpy.run_module("lymph_mpi", run_name="__main__")
"""
    status, output = run_python("-c", script, "run", "case.toml", "-o", "out")
    assert (status, Snapshot(tmp_path / "out").step) == (75, 0), output


def test_a_launcher_of_another_mpi_is_refused_before_anything_is_written(tmp_path):
    # No MPI library reads these two, so each copy is sure to find itself alone.
    settings = [{"MV2_COMM_WORLD_SIZE": "2", "MV2_COMM_WORLD_RANK": rank} for rank in "01"]
    copies = [start_python("-m", "lymph_mpi", "run", "case.toml", env=env) for env in settings]
    (first, message), second = map(finish, copies)
    assert (first, second) == (2, (2, "")) and "2 separate copies" in message
    assert os.listdir(tmp_path) == ["case.toml"]


@pytest.mark.parametrize(
    ("error", "advice", "ranks"),
    [
        ("ModuleNotFoundError(name='petsc4py')", "petsc4py is not installed", 1),
        ("ValueError('numpy.dtype size changed')", "another NumPy", 2),
    ],
)
@pytest.mark.launches
def test_without_petsc_one_rank_falls_back_and_several_refuse(tmp_path, error, advice, ranks):
    (tmp_path / "petsc4py.py").write_text(f"raise {error}")  # python -m looks in the working folder first
    status, output = run_program("run", "case.toml", "-o", "out", ranks=ranks)
    assert (output.count(advice), output.count("scripts/setup"), output.count("Traceback")) == (1, 1, 0), output
    if ranks == 1:
        assert (status, summary(tmp_path / "out")["backend"]) == (0, "scipy")
    else:
        assert (status, (tmp_path / "out").exists()) == (2, False)


@pytest.mark.mpi
def test_doctor(comm, capsys):
    assert main(["doctor"]) == 0
    lines = {line[:17].strip(): line[17:] for line in capsys.readouterr().out.splitlines()}
    if comm.rank:
        assert not lines
    else:
        assert lines["ranks"] == str(comm.size) and lines["MPI of PETSc"] == lines["MPI of mpi4py"]
        assert lines["direct solve"].startswith("ok") and lines["iterative solve"].startswith("ok")
        assert lines["numpy kernels"].startswith("ok") and lines["compiled kernels"].startswith("ok")
