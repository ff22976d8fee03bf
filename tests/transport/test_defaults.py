"""Random data, and which cases get the computed penalty."""

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.parallel.communicator import world
from lymph_mpi.running.run import read_case

HEAT = {"model": "heat", "mesh": {"grid": [2, 2]}, "material": [{"diffusivity": 1}], "time": {"end": 1, "step": 1}}


@pytest.mark.parametrize(
    ("changes", "penalty"),
    [
        ({}, 10),
        ({"mesh.periodic": []}, 10),
        ({"initial.u": "random(1)", "material.0.source": "pulse(t, 0, 1)", "output.derived": ["flux"]}, 10),
        ({"mesh.periodic": ["x"]}, None),
        ({"material.0.velocity": [1, 0]}, None),
        ({"material.0.velocity": [1, 0], "space.penalty": 10}, 10),
    ],
)
def test_only_a_new_method_changes_the_default_penalty(changes, penalty):
    assert read_case(world(), HEAT, changes).method(2).penalty == penalty


def test_a_note_says_when_the_old_default_slows_leapfrog(capsys):
    case = {"model": "waves", "mesh": {"grid": [2, 2]}, "material": [{"medium": "acoustic", "density": 1, "speed": 1}]}
    case["time"] = {"end": 0.002, "step": 0.001, "scheme": "leapfrog"}
    lm.run(case, quiet=False)
    assert 'space.penalty = "auto"' in capsys.readouterr().out
    lm.run(case, overrides={"space.penalty": 10}, quiet=False)
    assert 'space.penalty = "auto"' not in capsys.readouterr().out


def cell_values(formula, comm=None):
    """In the order of the cells of a grid of 20 by 20."""
    space = lm.function_space(lm.grid_mesh([20, 20]), 1, comm=comm)
    centres = np.stack(np.meshgrid(*[np.arange(0.5, 20) / 20] * 2), axis=-1).reshape(-1, 2)
    field = lm.project(space, formula)
    assert field(centres + 0.02) == pytest.approx(field(centres), abs=1e-12)
    return field(centres)


@pytest.mark.mpi
def test_random_is_uniform_in_each_cell_and_the_same_on_any_ranks():
    from mpi4py import MPI

    first, second = cell_values("random(1)"), cell_values("random(2)")
    assert first == pytest.approx(cell_values("random(1)", MPI.COMM_SELF), abs=1e-12)
    assert np.abs(np.sort(first) - np.linspace(0, 1, 400)).max() < 1.63 / 20  # Kolmogorov's bound at 1%
    for other in (second, np.roll(first, 1), np.roll(second, 1), np.roll(second, -1), np.roll(first, 20)):
        assert abs(np.corrcoef(first, other)[0, 1]) < 3 / 20


@pytest.mark.parametrize(
    "changes", [{"initial.u": "random(x)"}, {"initial.u": "random(0.5)"}, {"time.end": "random(1)"}]
)
def test_random_needs_a_whole_seed_and_a_cell(changes):
    with pytest.raises(lm.InputError, match="random"):
        lm.run(HEAT, overrides=changes, quiet=True)
