"""Waves on polyhedra, against energy identities and answers from physics."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from physics.wave_cases import E2, FLUID, P3, run, undamped
from solids.samples import CUBE
from support import advance, started

from lymph_mpi.stepping.state import VELOCITY

MEDIA = {"elastic": E2, "acoustic": FLUID, "porous": P3}
KICKS = {
    "elastic": {"u_t": ["y*z", "sin(3*x)", "x - z"]},
    "acoustic": {"phi_t": "cos(2*x + y - z)"},
    "porous": {"u_t": ["y*z", "sin(3*x)", "x - z"], "w_t": ["z", "x*y", "1"]},
}
PAIRS = list(combinations_with_replacement(MEDIA, 2))


def two_media(first, second, change=lambda material: material):
    """The interface is jagged, so that its normals point everywhere."""
    denser = {key: 3 * value for key, value in MEDIA[second].items() if key.endswith("density")}
    return {
        "model": "waves",
        "mesh": {"voronoi": 10, "box": CUBE},
        "material": [
            change(MEDIA[first]) | {"where": "x + y/3 < 0.65"},
            change(MEDIA[second]) | denser | {"where": "x + y/3 >= 0.65"},
        ],
        "initial": KICKS[first] | KICKS[second],
        "space": {"degree": "1 + (z > 0.5)"},
        "time": {"end": 1, "step": 0.1},
    }


@pytest.mark.mpi
@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_each_coupling_keeps_the_energy(first, second):
    with started(two_media(first, second, undamped)) as controller:
        energies = []
        for _ in range(1, 9):
            advance(controller, 0.1)
            energies.append(controller.state.figures["energy"])
        assert controller.state.figures["potential_energy"] > 0.01 * energies[0]
    assert energies == pytest.approx([energies[0]] * 8, rel=1e-8)


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_each_coupling_loses_what_it_dissipates(first, second):
    case = two_media(first, second) | {"boundary": [{"on": "all", "kind": "absorbing"}]}
    with started(case | {"interface": {"pore_opening": 0.5, "contact": 0.5}}) as controller:
        (damping,) = controller.state.discretisation.matrices("damping")
        advance(controller, 0.1)
        for _ in range(2, 5):
            before, old = controller.state.figures["energy"], controller.state.levels[VELOCITY].coefficients
            advance(controller, 0.1)
            mean = (old + controller.state.levels[VELOCITY].coefficients) / 2
            assert before - controller.state.figures["energy"] == pytest.approx(0.1 * mean @ (damping @ mean), rel=1e-7)
            assert controller.state.figures["energy"] < before


def test_sound_from_a_point_falls_off_with_the_distance():
    """An eighth of the space, between three rigid walls, gets an eighth of the source."""
    distance, speed = 300, 1500
    case = {
        "mesh": {"grid": [4, 4, 4], "box": [[0, 600]] * 3},
        "material": [{"medium": "acoustic", "density": 1000, "speed": speed}],
        "point_source": [{"at": [0, 0, 0], "force": "exp(-((t - 0.24)/0.08)^2)/8"}],
        "space": {"degree": 3},
        "time": {"end": 0.24 + distance / speed, "step": 0.005},
        "output": {"probes": [distance * np.array([2, 3, 6]) / 7]},
    }
    assert run(case).summary["probes"]["phi"][0] == pytest.approx(1 / (4 * np.pi * distance), rel=0.02)
