"""A wheel and a git URL run the shipped examples: in an empty environment with no MPI or PETSc, and beside PETSc."""

import json
import math
import os
import shutil
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path

import pytest
from support import mpi_installation

ROOT = Path(__file__).parents[1]
# These read files that are not shipped.
NEED_FILES = {"emilia", "brain-atlas", "niederer"}
EXAMPLES = sorted({path.stem for path in (ROOT / "lymph_mpi" / "examples").glob("*.toml")} - NEED_FILES)
STEPS = 3


def call(*command, folder, **variables):
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "PETSC_DIR")}
    result = subprocess.run(command, cwd=folder, env=environment | variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def copy_of_source(folder):
    """So that nothing left by an earlier build gets in."""
    shutil.copytree(ROOT / "lymph_mpi", folder / "lymph_mpi", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


@contextmanager
def installed(requirement, venv):
    """Calls a program of a new environment that holds only this and its dependencies."""
    call(sys.executable, "-m", "venv", venv, folder=venv)
    call(venv / "bin" / "pip", "install", "--no-compile", requirement, "numpy>=2", folder=venv)

    def run(program, *arguments, folder):
        # Leaves mpi4py without a library, as on a machine that has no MPI.
        return call(venv / "bin" / program, *arguments, folder=folder, MPI4PY_LIBMPI=str(venv / "no-libmpi.so"))

    yield run
    shutil.rmtree(venv)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    source = copy_of_source(tmp_path_factory.mktemp("source"))
    call(sys.executable, "-m", "build", "--wheel", folder=source)
    (path,) = source.glob("dist/*.whl")
    return path


@pytest.fixture(scope="module")
def bare(wheel, tmp_path_factory):
    with installed(wheel, tmp_path_factory.mktemp("bare")) as run:
        yield run


def shrunk(example):
    """The arguments that run an example for a few steps on a small mesh."""
    case = tomllib.loads((ROOT / "lymph_mpi" / "examples" / f"{example}.toml").read_text())
    arguments = ["run", example, "-o", "results"]
    if example == "cardiac-slab":
        arguments += ["--set", "solver.kernels=compiled"]
    if case["mesh"].get("voronoi", 0) > 200:
        arguments += ["--set", f"mesh.voronoi={200 + case['mesh'].get('agglomerate', 0)}"]
    if len(case["mesh"].get("box", ())) == 3:
        arguments += ["--set", "space.degree=2", *["--set", "adapt.max_degree=2"] * ("adapt" in case)]
    if time := case.get("time"):
        end = time.get("start", 0) + STEPS * time.get("step", time["end"] / 1000)
        arguments += ["--set", f"time.end={end}", *["--set", f"output.interval={end}"] * ("step" not in time)]
    return arguments


def summary(folder):
    return json.loads((folder / "results" / "summary.json").read_text())


def test_wheel_has_its_version_and_type_marker(bare, tmp_path):
    code = (
        "import importlib.resources, lymph_mpi;"
        "print(lymph_mpi.__version__, (importlib.resources.files(lymph_mpi) / 'py.typed').is_file())"
    )
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert bare("python", "-c", code, folder=tmp_path).split() == [version, "True"]


def test_wheel_lists_every_example(bare, tmp_path):
    listed = bare("lymph-mpi", "examples", folder=tmp_path).split()
    assert {*EXAMPLES, "poisson", "emilia"} <= {word.rstrip(":") for word in listed}


@pytest.mark.parametrize("example", EXAMPLES)
def test_example_runs_without_mpi_or_petsc(bare, example, tmp_path):
    bare("lymph-mpi", *shrunk(example), folder=tmp_path)
    result = summary(tmp_path)
    assert (result["backend"], result["ranks"]) == ("scipy", 1)
    assert result["unknowns"] > 0
    if example == "poisson-cube":
        assert_solves_the_cube(tmp_path)
    if example == "cardiac-slab":
        assert result["kernels"] == "compiled"


def assert_solves_the_cube(folder):
    result = summary(folder)
    assert (result["mesh"]["dimension"], result["backend"]) == (3, "scipy")
    assert result["errors"]["u"]["l2"] < 0.01
    assert result["probes"]["u"] == pytest.approx([math.sqrt(math.e / 2)], abs=0.02)
    assert (folder / "results/solution.png").is_file()


def test_a_git_url_installs_and_runs_a_solid(tmp_path_factory):
    source, elsewhere = copy_of_source(tmp_path_factory.mktemp("repository")), tmp_path_factory.mktemp("elsewhere")
    heart = tmp_path_factory.mktemp("heart")
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for command in (["init"], ["add", "."], ["commit", "--no-verify", "-m", "All"]):
        call(*git, *command, folder=source)
    with installed(f"git+{source.as_uri()}", tmp_path_factory.mktemp("from-git")) as run:
        shutil.rmtree(source)
        run("lymph-mpi", *shrunk("poisson-cube"), folder=elsewhere)
        run("lymph-mpi", *shrunk("cardiac-slab"), folder=heart)
    assert_solves_the_cube(elsewhere)
    assert summary(heart)["kernels"] == "compiled"


@pytest.mark.parametrize("example", ["poisson", "fisher-wave"])
@pytest.mark.launches
def test_wheel_gives_the_same_on_two_ranks_beside_petsc(wheel, bare, example, tmp_path):
    target = tmp_path / "installed"
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, wheel, folder=tmp_path)
    place = {"folder": tmp_path, "PYTHONPATH": str(target)}
    assert call(sys.executable, "-c", "import lymph_mpi; print(lymph_mpi.__file__)", **place).startswith(str(target))
    call(mpi_installation()[1], "-n", "2", sys.executable, "-m", "lymph_mpi", *shrunk(example), **place)
    parallel = summary(tmp_path)
    assert (parallel["backend"], parallel["ranks"]) == ("petsc", 2)

    alone = tmp_path / "alone"
    alone.mkdir()
    bare("lymph-mpi", *shrunk(example), folder=alone)
    assert parallel["integrals"] == pytest.approx(summary(alone)["integrals"], rel=1e-6, abs=1e-9)
