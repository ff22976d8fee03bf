"""Matched layers: what they reflect, and that they do not grow."""

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.errors import InputError, RunError
from lymph_mpi.output.history import read_history

ROCK = {"medium": "elastic", "density": 1, "lambda": 1, "mu": 1}
WATER = {"medium": "acoustic", "density": 0.5, "speed": 3**0.5}
FAST = {"scheme": "leapfrog", "order": 4}
PULSE = "ricker(t - 1, 1)"


def layer(sides, thickness):
    return {"on": sides, "kind": "pml", "thickness": thickness, "frequency": 1}


def history(folder, case, name="probes.csv"):
    lm.run({"model": "waves"} | case, folder, overrides={"output.formats": ["csv"], "output.every": 0}, quiet=True)
    return read_history(folder / name)


@pytest.mark.parametrize(
    ("material", "dimension", "angle", "time"),
    [
        (ROCK, 2, 30, FAST),
        (ROCK, 2, 60, {"step": 1 / 12}),
        (ROCK | {"qp": 40, "qs": 40}, 2, 60, FAST),
        (WATER, 3, 60, FAST),
        (ROCK, 3, 60, FAST),
    ],
    ids=["steep", "Newmark", "Q", "fluid 3D", "solid 3D"],
)
def test_a_plane_wave_reflects_under_a_percent(material, dimension, angle, time, tmp_path):
    """In a guide, a mode of the frequency 1 is a plane P wave at this angle. The steady motion is split into waves."""
    is_solid, across = material["medium"] == "elastic", dimension - 1
    loss = np.arctan(1 / material.get("qs", np.inf)) / 2
    p, s = 2 * np.pi / np.array([3**0.5, 1]) * (1 - 1j * np.tan(loss))
    sideways = p.real * np.sin(np.radians(angle))
    width = np.pi / sideways * across**0.5
    # The trapezoidal rule takes this angular frequency for 2π.
    drive = 2 * np.pi if time is FAST else 2 / time["step"] * np.arctan(np.pi * time["step"])
    mode = "*".join(f"cos(pi*{axis}/{width})" for axis in "yz"[:across])
    source = f"{mode}*exp(-50*x^2)*sin({drive}*t)*(1 + erf((t - 10)/4.8))"
    places = np.linspace(0.45, 1.15, 8)
    case = {
        "mesh": {"grid": [5, *[2] * across], "box": [[0, 2], *[[0, width]] * across]},
        "material": [material | {"moment" if is_solid else "source": source}],
        "attenuation": {"frequency": 1, "band": [0.6, 1.6]},
        "boundary": [*[{"on": "all", "kind": "roller"}] * is_solid, layer("right", 0.8)],
        "space": {"degree": 4},
        "time": {"end": 24, "step": 0.2} | time,
        "output": {"probes": [[x, *[0.2 * width] * across] for x in places.tolist()]},
    }
    table = history(tmp_path, case)
    times = table["time"]
    window = np.sin(np.pi * np.maximum(times - 20, 0) / 4) ** 2 * np.exp(-1j * drive * times)
    motion = [table[f"probe{k}_{'u_x' if is_solid else 'phi'}"] @ window for k in range(len(places))]
    along_p, along_s = np.sqrt(np.array([p, s]) ** 2 - sideways**2)
    waves = np.exp(1j * np.outer(places - 1.2, [-along_p, along_p, *[along_s, -along_s] * is_solid]))
    incident, *reflected = np.abs(np.linalg.lstsq(waves, motion, rcond=None)[0])
    assert reflected[0] < 0.01 * incident
    if is_solid:  # u_x is a different share of each kind of wave
        assert reflected[1] * s.real / sideways < 0.01 * incident * p.real / along_p.real


def test_a_graded_medium_reflects_under_a_percent(tmp_path):
    """A longer guide has no echo in time."""
    material = ROCK | {"plane": "antiplane", "mu": "2 + sin(pi*y/2)^2", "source": f"exp(-16*x^2)*(1 + y)*{PULSE}"}

    def trace(length, side):
        case = {
            "mesh": {"grid": [round(length / 0.4), 2], "box": [[0, length], [0, 0.8]]},
            "material": [material],
            "boundary": [side],
            "space": {"degree": 4},
            "time": {"end": 4, "step": 0.1} | FAST,
            "output": {"probes": {"A": [0.7, 0.1]}},
        }
        return history(tmp_path / side["kind"], case)["A_u_t"]

    free = trace(4, {"on": "right", "kind": "absorbing"})
    assert np.abs(trace(1.6, layer("right", 0.8)) - free).max() < 0.01 * np.abs(free).max()


@pytest.mark.mpi
def test_corners_in_three_dimensions_absorb():
    """An octant around an explosion."""

    def left(sides):
        case = {
            "model": "waves",
            "mesh": {"grid": [3, 3, 3], "box": [[0, 1.5]] * 3},
            "material": [ROCK | {"moment": f"{PULSE}*exp(-8*(x^2 + y^2 + z^2))"}],
            "boundary": [{"on": "all", "kind": "roller"}, sides],
            "space": {"degree": 4, "penalty": "auto"},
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
