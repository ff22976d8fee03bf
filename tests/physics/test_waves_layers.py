"""Matched layers: what they reflect, and that they do not grow."""

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.errors import InputError, RunError
from lymph_mpi.output.history import read_history

ROCK = {"medium": "elastic", "density": 1, "lambda": 1, "mu": 1}
WATER = {"medium": "acoustic", "density": 0.5, "speed": 1}
FAST = {"scheme": "leapfrog", "order": 4}
PULSE = "ricker(t - 1, 1)"


def layer(sides, thickness):
    return {"on": sides, "kind": "pml", "thickness": thickness, "frequency": 1}


def history(folder, case, name="probes.csv"):
    lm.run({"model": "waves"} | case, folder, overrides={"output.formats": ["csv"], "output.every": 0}, quiet=True)
    return read_history(folder / name)


@pytest.mark.parametrize(
    ("material", "dimension", "time"),
    [
        (ROCK, 2, {"step": 0.02}),
        (ROCK | {"qs": 15}, 2, FAST),
        (ROCK | {"plane": "antiplane", "mu": "2 + sin(pi*y/2)^2"}, 2, FAST),
        (WATER | {"speed": 1.7}, 3, FAST),
        (ROCK, 3, FAST),
    ],
    ids=["Newmark", "Q", "graded SH", "fluid 3D", "solid 3D"],
)
def test_a_wave_at_sixty_degrees_reflects_under_a_percent(material, dimension, time, tmp_path):
    """In a guide, a mode of the frequency 1 is a plane P wave at this angle. A longer guide has no echo in time."""
    width = 1.0  # half the wavelength across the guide, which is 1.73 / sin 60°
    across = dimension - 1
    shape = "cos(pi*y)" if dimension == 2 else "cos(pi*y/sqrt(2))*cos(pi*z/sqrt(2))"
    source = f"exp(-16*x^2)*{shape}*sin(2*pi*t)*sin(pi*min(t, 8)/8)^2"
    is_vector = material["medium"] == "elastic" and "plane" not in material
    if is_vector:
        source = [source, *[0] * across]

    def trace(length, kind):
        box = [[0, length], *[[0, width * across**0.5]] * across]
        walls = [{"on": "all", "kind": "roller"}] if is_vector else []
        case = {
            "mesh": {"grid": [round(length / 0.4), *[1] * across], "box": box},
            "material": [material | {"source": source}],
            "attenuation": {"frequency": 1},
            "boundary": [*walls, layer("right", 0.8) if kind == "pml" else {"on": "right", "kind": kind}],
            "space": {"degree": 4},
            "time": {"end": 6, "step": 0.05} | time,
            "output": {"probes": {"A": [0.7, *[0.1] * across]}},
        }
        table = history(tmp_path / f"{kind}{length}", case)
        return table["A_u_x" if is_vector else "A_u" if "plane" in material else "A_phi"]

    free = trace(5.6, "absorbing")
    assert np.abs(trace(1.6, "pml") - free).max() < 0.01 * np.abs(free).max()


@pytest.mark.mpi
def test_corners_in_three_dimensions_absorb():
    """An octant around an explosion."""

    def left(sides):
        case = {
            "model": "waves",
            "mesh": {"grid": [3, 3, 3], "box": [[0, 1.5]] * 3},
            "material": [ROCK | {"moment": f"{PULSE}*exp(-8*(x^2 + y^2 + z^2))"}],
            "boundary": [{"on": "all", "kind": "roller"}, sides],
            "space": {"degree": 3, "penalty": "auto"},
            "time": {"end": 3, "step": 0.25} | FAST,
            "measure": [{"name": "left", "integral": "where(max(x, max(y, z)) < 0.5, u_t_x^2, 0)"}],
        }
        return lm.run(case, quiet=True).summary["measures"]["left"]

    far = ["right", "back", "top"]
    assert left(layer(far, 1)) < 0.01 * left({"on": far, "kind": "absorbing"})


def test_a_soft_layer_under_a_free_surface_does_not_grow_in_300_periods(tmp_path):
    case = {
        "mesh": {"grid": [4, 3], "box": [[0, 2], [-1.5, 0]]},
        "material": [ROCK, {"where": "y > -0.5", "lambda": 0.09, "mu": 0.0225}],
        "boundary": [{"on": "left", "kind": "roller"}, layer(["right", "bottom"], 1)],
        "point_source": [{"at": [0.2, -0.2], "force": [PULSE, PULSE]}],
        "time": {"end": 300, "step": 1} | FAST,
    }
    energy = history(tmp_path, case, "history.csv")["kinetic_energy"]
    envelope = energy[1:].reshape(6, -1).max(axis=1)
    assert (np.diff(envelope) < 0).all()
    assert envelope[-1] < 1e-4 * envelope[0]


PLATE = {
    "model": "waves",
    "mesh": {"grid": [6, 1], "box": [[0, 3], [0, 1]]},
    "material": [ROCK],
    "boundary": [layer(["left", "right"], 1)],
    "point_source": [{"at": [1.4, 0.7], "force": [PULSE, PULSE]}],
    "space": {"degree": 3},
    "time": {"end": 200, "step": 0.25} | FAST,
}


@pytest.mark.mpi
def test_the_growth_in_a_free_plate_is_explained():
    with pytest.raises(RunError, match="backward waves.*'damping'"):
        lm.run(PLATE, quiet=True)


POROUS = {"medium": "porous", "solid_density": 2, "fluid_density": 1, "porosity": 0.3, "tortuosity": 1}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"boundary.0.thickness": 1.5}, "fill the whole mesh"),
        ({"boundary.0.thickness": "1 + y"}, "one positive number"),
        ({"boundary": [layer("left", 1), layer("right", 1) | {"frequency": 2}]}, "one 'frequency'"),
        ({"boundary": [{"on": "left", "kind": "pml", "thickness": 1}]}, "'frequency' is missing"),
        ({"boundary.0.on": "all", "mesh": {"voronoi": 12, "disc": [1, 1, 3]}}, "flat side"),
        (
            {"material": [ROCK, POROUS | {"where": "abs(x - 0.75) < 0.2", "biot_coefficient": 1, "biot_modulus": 1}]},
            "porous has no matched layer",
        ),
    ],
)
def test_bad_layers_are_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        lm.run(PLATE, overrides=overrides, quiet=True)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"output.probes": [[0.5, 0.5]]}, "probe at"),
        ({"point_source.0.at": [0.3, 0.5]}, "acts in a matched layer"),
        ({"boundary.0.thickness": 0.3}, "too thin"),
    ],
)
def test_doubtful_layers_warn(overrides, words):
    warnings = lm.run(PLATE, overrides=overrides | {"time.end": 1}, quiet=True).summary["warnings"]
    assert [words in warning["message"] for warning in warnings if "layer" in warning["message"]] == [True]
