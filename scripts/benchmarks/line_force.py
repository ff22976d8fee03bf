"""A line force in a full space that is 24 S wavelengths across: the problem, its closed form, and our run of it."""

import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import hankel2

SIDE, DENSITY, VP, VS, FREQUENCY = 2400.0, 2000.0, 1732.0508, 1000.0, 10.0
START, END = -0.12, 0.91  # no echo reaches a receiver before the end
SOURCE = np.array([1213.0, 1207.0])
RECEIVERS = SOURCE + 800 * np.array([[np.cos(angle), np.sin(angle)] for angle in np.radians([32, 135, 238])])
_TIMES = np.arange(-0.1, 0.9, 0.002)


def _exact(receiver):
    """(2, times). Green's tensor is (k² g I + ∇∇(g - g_P)) / (ρ ω²), with g = -i/4 H₀⁽²⁾(k r) for the S wave."""
    distance = np.linalg.norm(receiver - SOURCE)
    direction = (receiver - SOURCE) / distance
    spacing = 2 * np.pi / 8
    omega = spacing * np.arange(1, 400)

    def second_derivatives(k):
        across = -k * hankel2(1, k * distance) / distance
        along = -(k**2) * hankel2(0, k * distance) - across
        return np.outer(direction * direction[1], along - across) + np.outer([0, 1], across)

    shear = np.outer([0, 1], (omega / VS) ** 2 * hankel2(0, omega / VS * distance))
    green = -0.25j * (shear + second_derivatives(omega / VS) - second_derivatives(omega / VP)) / (DENSITY * omega**2)
    scaled = omega / (2 * np.pi * FREQUENCY)
    ricker = 2 / (np.sqrt(np.pi) * FREQUENCY) * scaled**2 * np.exp(-(scaled**2))
    return ((green * ricker) @ np.exp(1j * np.outer(omega, _TIMES))).real * spacing / np.pi


def misfit(times, traces):
    """The relative L² error of traces (receivers, 2, times)."""
    exact = np.array([_exact(receiver) for receiver in RECEIVERS])
    return float(np.linalg.norm(CubicSpline(times, traces, axis=2)(_TIMES) - exact) / np.linalg.norm(exact))


def run(overrides):
    """A job. It uses only what release 2 has, so that it can run there too."""
    import lymph_mpi as lm

    phase = f"({FREQUENCY}*pi*t)^2"
    case = {
        "model": "waves",
        "mesh": {"box": [[0, SIDE], [0, SIDE]]},
        "material": [{"medium": "elastic", "density": DENSITY, "vp": VP, "vs": VS}],
        "point_source": [{"at": SOURCE.tolist(), "force": [0, f"(1 - 2*{phase})*exp(-{phase})"]}],
        "space": {"penalty": "auto"},
        "time": {"start": START, "end": END, "scheme": "leapfrog"},
        "output": {"probes": RECEIVERS.tolist(), "formats": ["csv"], "every": 0},
    }
    with tempfile.TemporaryDirectory() as folder:
        started = time.process_time()
        summary = lm.run(case, folder, overrides=overrides, quiet=True).summary
        seconds = time.process_time() - started
        table = np.genfromtxt(Path(folder, "probes.csv"), delimiter=",", names=True)
    traces = [[table[f"probe{number}_u_{axis}"] for axis in "xy"] for number in range(len(RECEIVERS))]
    return {"seconds": seconds, "misfit": misfit(table["time"], traces), "unknowns": summary["unknowns"]}
