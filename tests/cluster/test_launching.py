"""The shipped batch scripts under a real SLURM, and scripts/run under signals."""

import json
import os
import shlex
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CASE = Path(__file__).with_name("front.toml")
STEPS = 300
SHORT = ("--set", "time.end=0.03")
ENDLESS = ("--set", "time.end=100")
LAUNCHERS = ("srun", "mpirun")


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def snapshots(folder):
    return sorted(folder.glob("snapshots/step-??????.h5"))


def under_way(folder):
    return len(snapshots(folder)) >= 2


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"Still waiting after {seconds} s."
        time.sleep(0.05)


def stopped_at(folder):
    """The step at which a run stopped, which must have its snapshot."""
    steps = summary(folder)["steps"]
    assert snapshots(folder)[-1].name == f"step-{steps:06d}.h5"
    assert not (folder / "STOP").exists()
    return steps


@pytest.fixture
def output(tmp_path):
    return tmp_path / "a folder's $(name) *"


@pytest.fixture(scope="module")
def unbroken(slurm):
    job = slurm.submit("srun", "run.sbatch", CASE, "unbroken")
    assert slurm.finish(job) == 0, slurm.log(job)
    return summary(slurm.folder / "unbroken")


@pytest.mark.parametrize("launcher", LAUNCHERS)
@pytest.mark.launches
def test_requeued_run_ends_like_an_unbroken_one(slurm, unbroken, launcher, output):
    job = slurm.submit(launcher, "run.sbatch", CASE, output)
    slurm.interrupt(job, lambda: under_way(output), "--batch", "--signal=USR1")  # as before the time limit
    slurm.wait_for_requeue(job)
    assert 0 < stopped_at(output) < STEPS
    first = snapshots(output)[0]
    written = first.stat().st_mtime_ns

    slurm.release(job)
    assert slurm.finish(job) == 0, slurm.log(job)
    assert first.stat().st_mtime_ns == written, "the run started afresh"
    resumed = summary(output)
    assert (resumed["steps"], resumed["ranks"], resumed["backend"]) == (STEPS, 2, "petsc")
    assert resumed["integrals"] == pytest.approx(unbroken["integrals"], rel=1e-10)
    assert resumed["degrees"] == unbroken["degrees"]
    assert len(resumed["degrees"]) > 1


@pytest.mark.parametrize("launcher", LAUNCHERS)
@pytest.mark.launches
def test_cancelled_run_leaves_a_snapshot_and_is_not_requeued(slurm, launcher, output):
    job = slurm.submit(launcher, "run.sbatch", CASE, output, *ENDLESS)
    slurm.interrupt(job, lambda: under_way(output))
    assert slurm.finish(job) == 75, slurm.log(job)
    assert stopped_at(output) > 0


@pytest.mark.launches
def test_failed_run_is_not_requeued(slurm, output):
    job = slurm.submit("srun", "run.sbatch", "missing", output)
    assert slurm.finish(job) == 2, slurm.log(job)


@pytest.mark.parametrize("launcher", LAUNCHERS)
@pytest.mark.launches
def test_sweep_gives_each_task_its_value(slurm, launcher, output):
    arguments = (CASE, output, "mesh.voronoi", 30, 40, "--", *SHORT)
    job = slurm.submit(launcher, "sweep.sbatch", *arguments, options=("--array=0-2", "--ntasks=2"))
    assert [slurm.finish(f"{job}_{task}") for task in range(3)] == [0, 0, 2], slurm.logs()
    results = [summary(output / task) for task in "01"]
    assert [(result["mesh"]["cells"], result["steps"]) for result in results] == [(30, 3), (40, 3)]
    assert "--array=0-1" in slurm.log(f"{job}_2")


@pytest.mark.parametrize(
    ("launcher", "kind", "cells"), [("srun", ("weak", 30), [30, 60]), ("mpirun", ("strong",), [200, 200])]
)
@pytest.mark.launches
def test_scaling_table(slurm, launcher, kind, cells, output):
    job = slurm.submit(launcher, "scaling.sbatch", *kind, CASE, output, *SHORT)
    assert slurm.finish(job) == 0, slurm.log(job)
    header, *lines = (line.split() for line in (output / "scaling.txt").read_text().splitlines())
    table = {name: [float(line[column]) for line in lines] for column, name in enumerate(header)}
    assert (table["ranks"], table["cells"]) == ([1, 2], cells)
    one, two = (summary(output / f"ranks-{ranks}")["timings"]["total"] for ranks in (1, 2))
    ideal = one if kind[0] == "weak" else one / 2
    assert table["efficiency"] == pytest.approx([1, ideal / two], abs=1e-3)


@pytest.mark.launches
def test_installation_check(slurm):
    jobs = {launcher: slurm.submit(launcher, "check.sbatch", options=()) for launcher in LAUNCHERS}
    for launcher, job in jobs.items():
        assert slurm.finish(job) == 0, slurm.log(job)
        assert "works on 2 ranks with " in slurm.log(job)
        assert launcher in slurm.log(job).splitlines()[-1]


@pytest.mark.launches
def test_a_job_gets_the_tasks_per_node_that_it_asks_for(slurm, output):
    job = slurm.submit("srun", "run.sbatch", CASE, output, *SHORT, options=("--nodes=1", "--ntasks-per-node=3"))
    assert slurm.finish(job) == 0, slurm.log(job)
    assert summary(output)["ranks"] == 3


@pytest.mark.parametrize(
    ("script", "arguments", "options", "tasks"),
    [
        ("run.sbatch", ["case", "out"], ["--nodes=2", "--ntasks-per-node=3"], 6),
        ("run.sbatch", ["case", "out"], ["--nodes=2", "--exclusive"], 16),
        ("sweep.sbatch", ["case", "out", "key", "1"], ["--nodes=2", "--ntasks-per-node=3", "--array=0"], 6),
        ("scaling.sbatch", ["strong", "case", "out"], ["--nodes=2", "--ntasks-per-node=3"], 6),
        ("check.sbatch", [], ["--nodes=2", "--ntasks-per-node=3"], 6),
    ],
)
@pytest.mark.launches
def test_every_script_starts_the_tasks_of_two_nodes(slurm, tmp_path, script, arguments, options, tasks):
    """In place of the program, each task notes its node. The step that has all tasks then ends the job.

    The jobs export only a few names, and the tasks must still get what the scripts export.
    """
    if not slurm.prefix:
        pytest.skip("The second node needs a private network, and that needs root.")
    (tmp_path / "bin").mkdir()
    programs = {
        "python": f'exec {shlex.quote(sys.executable)} "$@"',
        "lymph-mpi": f'[ "$SLURM_STEP_NUM_TASKS" = {tasks} ] || exit 0\n'
        '[ "$OMPI_ALLOW_RUN_AS_ROOT" ] || exit 4\n'
        'echo "$SLURMD_NODENAME" >>"$LYMPH_VENV/nodes"\n'
        f'while [ "$(wc -l <"$LYMPH_VENV/nodes")" -lt {tasks} ]; do sleep 0.1; done\nexit 3',
    }
    for name, text in programs.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    options = ("--partition=two", f"--export=PATH,LYMPH_HOME,LYMPH_TEST_CLUSTER,LYMPH_VENV={tmp_path}", *options)
    job = slurm.submit("srun", script, *arguments, options=options)
    assert slurm.finish(job) != 0, slurm.logs()
    nodes = Counter((tmp_path / "nodes").read_text().split())
    assert (nodes.total(), len(nodes)) == (tasks, 2), slurm.logs()
    assert "--ntasks-per-node=3" not in options or set(nodes.values()) == {3}


def as_from_a_terminal(command, environment):
    """A shell's `&` has its job ignore Ctrl-C, and children inherit that. A handler is not inherited."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(command, env=environment, start_new_session=True)
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
@pytest.mark.launches
def test_run_script_stops_with_a_snapshot(number, output, script_environment):
    command = [ROOT / "scripts" / "run", CASE, "-o", output, *ENDLESS]
    with as_from_a_terminal(command, script_environment) as script:
        wait_for(lambda: under_way(output) or script.poll() is not None)
        os.killpg(script.pid, number)  # to the whole group, as a terminal sends Ctrl-C
        assert script.wait(30) == 75
    assert stopped_at(output) > 0
    assert summary(output)["ranks"] == 2


@pytest.mark.launches
def test_a_second_interrupt_ends_a_run_that_does_not_stop(tmp_path, script_environment):
    """Rank 0 is made to hang as it opens the case."""
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys, time\n"
        "def hang(event, arguments):\n"
        "    if event == 'open' and str(arguments[0]).endswith('front.toml'):\n"
        f"        os.symlink(str(os.getpid()), {str(tmp_path / 'rank')!r})\n"
        "        time.sleep(100)\n"
        "sys.addaudithook(hang)\n"
    )
    path = os.pathsep.join(filter(None, [str(tmp_path), script_environment.get("PYTHONPATH")]))
    command, note = [ROOT / "scripts" / "run", CASE, "-o", tmp_path / "out"], tmp_path / "rank"
    with as_from_a_terminal(command, script_environment | {"PYTHONPATH": path}) as script:
        wait_for(lambda: note.is_symlink() or script.poll() is not None)
        for _ in range(2):
            os.killpg(script.pid, signal.SIGINT)
            time.sleep(0.5)
        assert script.wait(30) == 1
    state = Path("/proc", os.readlink(note), "cmdline")
    wait_for(lambda: not state.exists() or not state.read_bytes(), 10)
