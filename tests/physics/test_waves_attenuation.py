"""Constant Q, against Kjartansson's law."""

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.errors import InputError
from lymph_mpi.model.attenuation import Attenuation
from lymph_mpi.output.history import read_history

SCHEMES = {"newmark": {"step": 0.008}, "leapfrog": {"step": 0.02, "scheme": "leapfrog", "order": 4}}
OMEGA = np.arange(1, 200) * 2 * np.pi / 40
RICKER = OMEGA**2 * np.exp(-((OMEGA / (2 * np.pi)) ** 2) - 1.2j * OMEGA) / (20 * 2 * np.pi**2.5)


def complex_speed(speed, quality):
    """It is `speed` at the frequency 1."""
    power = np.arctan(1 / quality) / np.pi
    return speed * np.cos(np.pi * power / 2) * (1j * OMEGA / (2 * np.pi)) ** power


def run(folder, **case):
    case = {"model": "waves", "attenuation": {"frequency": 1, "band": [0.3, 3]}, "space": {"degree": 4}} | case
    summary = lm.run(case, folder, overrides={"output.formats": ["csv"], "output.every": 0}, quiet=True).summary
    assert summary["warnings"] == []
    return read_history(folder / "probes.csv") | read_history(folder / "history.csv")


def two_layers(medium, dimension):
    """The materials, the driven side, the column of the wave, and the speeds and quality factors of the two parts."""
    pulse, zeros = "ricker(t - 1.2, 1)", [0] * (dimension - 2)
    if medium == "sound":
        materials = [{"medium": "acoustic", "density": 1, "speed": 1.5, "qp": 12}, {"speed": 1, "qp": 60}]
        return materials, pulse, "phi", (1.5, 1), (12, 60)
    solid = {"medium": "elastic", "density": 1}
    if medium == "P":  # with λ above 4μ, so that the penalty is split
        materials = [solid | {"vp": 1.5, "vs": 0.5, "qp": 12, "qs": 8}, {"vp": 1, "qp": 60, "qs": 40}]
        return materials, [pulse, 0, *zeros], "u_x", (1.5, 1), (12, 60)
    materials = [solid | {"vp": 2.5, "vs": 1.5, "qs": 12}, {"vs": 1, "qs": 60}]
    if medium == "SH":
        return [materials[0] | {"plane": "antiplane"}, materials[1]], pulse, "u", (1.5, 1), (12, 60)
    return materials, [0, pulse, *zeros], "u_y", (1.5, 1), (12, 60)


@pytest.mark.parametrize(
    ("medium", "scheme", "dimension"),
    [
        ("P", "leapfrog", 2),
        ("S", "newmark", 2),
        ("SH", "leapfrog", 2),
        ("sound", "newmark", 2),
        ("sound", "leapfrog", 3),
        ("S", "leapfrog", 3),
    ],
)
def test_a_pulse_decays_and_disperses_across_a_jump_of_q(medium, scheme, dimension, tmp_path):
    """It is driven at x = 0, and the material changes at x = 1.5. The elastic pulse would be 60% off."""
    (first, second), value, column, speeds, qualities = two_layers(medium, dimension)
    across = dimension - 1
    table = run(
        tmp_path,
        mesh={"grid": [12, *[1] * across], "box": [[0, 3], *[[0, 1]] * across], "periodic": ["y", "z"][:across]},
        material=[first, second | {"where": "x > 1.5"}],
        boundary=[{"on": "left", "kind": "dirichlet", "value": value}, {"on": "right", "kind": "absorbing"}],
        time={"end": 3.6} | SCHEMES[scheme],
        output={"probes": {"A": [2, *[0.5] * across]}},
    )
    near, far = map(complex_speed, speeds, qualities)
    ratio = near / far if medium == "sound" else far / near  # of the flux that goes with the wave in each
    response = np.exp(-0.5j * OMEGA / far) / (np.cos(1.5 * OMEGA / near) + 1j * ratio * np.sin(1.5 * OMEGA / near))
    exact = (np.exp(1j * np.outer(table["time"], OMEGA)) @ (RICKER * response)).real
    assert np.linalg.norm(table[f"A_{column}"] - exact) < 0.015 * np.linalg.norm(exact)


@pytest.mark.parametrize("seed", range(3))
def test_the_energy_never_grows(seed, tmp_path):
    """Rough data in a solid and a fluid, with long steps and a short last one."""
    low, middle, high = np.sort(10 ** np.random.default_rng(seed).uniform(0.9, 2.5, 3)).tolist()
    case = {
        "model": "waves",
        "mesh": {"voronoi": 12, "seed": seed},
        "material": [
            {"medium": "elastic", "density": 2, "vp": 4, "vs": 1, "qp": middle, "qs": low},
            {"where": "x > 0.5", "vp": 2, "qp": high, "qs": high},
            {"where": "y > 0.7", "medium": "acoustic", "density": 1, "speed": 1, "qp": middle},
        ],
        "attenuation": {"frequency": 1},
        "boundary": [{"on": "left", "kind": "dirichlet"}],
        "initial": {"u": ["random(1)", 0], "u_t": [0, "random(2)"], "phi_t": "random(3)"},
        "time": {"end": 2.03, "step": 0.05},
        "output": {"formats": ["csv"], "every": 0},
    }
    lm.run(case, tmp_path, quiet=True)
    energy = read_history(tmp_path / "history.csv")["energy"]
    assert (np.diff(energy) < 0).all()
    assert energy[-1] > 0


@pytest.mark.parametrize("of_compliance", [False, True])
@pytest.mark.parametrize("decades", [0.5, 1, 2, 3, 5])
def test_the_fit_holds_q_and_the_speed(decades, of_compliance):
    fit = Attenuation(2.0, (1.0, 10.0**decades), 30.0, of_compliance)
    assert fit.misfit(30) < 0.08
    instant, lossy = fit.split(30.0)
    relaxed = (fit.weights * fit.rates / (fit.rates + 4j * np.pi)).sum()
    slowness = (instant + lossy * relaxed) ** 0.5 if of_compliance else (instant - lossy * relaxed) ** -0.5
    assert slowness.real == pytest.approx(1, rel=1e-12)


BASE = {
    "model": "waves",
    "mesh": {"grid": [1, 1]},
    "material": [{"medium": "elastic", "density": 1, "vp": 2, "vs": 1, "qs": 20}],
    "time": {"end": 0.1, "step": 0.1},
}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({}, "Say at which they hold"),
        ({"attenuation": {"frequency": 1, "band": [3, 1]}}, "the lower first"),
        ({"attenuation.frequency": 1, "material.0.qs": 0.5}, "qs must be above"),
        ({"attenuation.frequency": 1, "material.0.qs": -5}, "qs must be positive"),
    ],
)
def test_bad_input_is_explained(overrides, message):
    with pytest.raises(InputError, match=message):
        lm.run(BASE, overrides=overrides, quiet=True)


@pytest.mark.parametrize(("qualities", "words"), [({"qp": 200}, "gains energy"), ({"qp": 6, "qs": 500}, "is poor")])
def test_doubtful_quality_factors_warn(qualities, words):
    case = BASE | {"material": [BASE["material"][0] | qualities], "attenuation": {"frequency": 1, "band": [0.01, 100]}}
    assert any(words in warning["message"] for warning in lm.run(case, quiet=True).summary["warnings"])
