"""The process that draws on an idle core."""

import sys
from contextlib import closing

import pytest

import lymph_mpi as lm
from lymph_mpi.cli.main import main
from lymph_mpi.output import painter
from lymph_mpi.pictures import standard

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it only serves on Linux")

CASE = """
model = "heat"
mesh = { grid = [4, 3] }
material = { diffusivity = 1, source = "x" }
time = { end = 3, step = 1 }
output = { every = 0, formats = ["png"], arrival = { u = 1 }, probes = [[0.5, 0.5]] }
"""
PICTURES = ["arrival.png", "history.png", "probes.png", "solution.png"]


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(painter, "has_idle_core", lambda: True)
    (tmp_path / "case.toml").write_text(CASE)
    return "case.toml"


def pictures(folder):
    return {path.name: path.read_bytes() for path in sorted(folder.glob("*.png"))}


def test_it_draws_what_the_run_would(case, tmp_path, monkeypatch):
    lm.run(case, "itself", quiet=True)
    monkeypatch.delattr(standard, "draw_standard")
    assert main(["run", case, "-o", "apart"]) == 0
    assert list(pictures(tmp_path / "apart")) == PICTURES
    assert pictures(tmp_path / "apart") == pictures(tmp_path / "itself")


@pytest.mark.parametrize("python", ["/bin/false", "/no/such/program"])
def test_the_run_draws_itself_if_that_fails(case, tmp_path, monkeypatch, python):
    monkeypatch.setattr(sys, "executable", python)
    assert main(["run", case, "-o", "out"]) == 0
    assert list(pictures(tmp_path / "out")) == PICTURES


def test_it_says_when_it_could_not_draw(tmp_path):
    with closing(painter.Painter(tmp_path)) as process:
        process.start()
        assert not process.has_drawn()


def test_the_cores_of_a_launched_job_are_left_to_its_ranks(monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "1")
    assert not painter.has_idle_core()
