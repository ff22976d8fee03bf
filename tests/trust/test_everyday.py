"""Problems as users state them, with default settings and a closed-form answer. Each is right to 5%, or warns."""

from math import cos, cosh, erf, exp, log, pi, sqrt

import numpy as np
import pytest
from scipy.integrate import quad
from support import assert_right_or_warned

import lymph_mpi as lm


def wall():
    flux = 30 / (1 / 8 + 0.2 / 0.7 + 0.05 / 0.04 + 1 / 25)
    return 20 - flux * (1 / 8 + 0.2 / 0.7)


def line_source(r, t):
    return quad(lambda s: exp(-(((t - r * cosh(s) / 1500 - 0.1) / 0.03) ** 2)), 0, 5)[0] / (2 * pi)


STEEL = 45 / 3.6e6
SKIN = sqrt(2 * 5e-7 * 86400 / (2 * pi))
# The case, where its answer is in the summary, the true value, and the warning that may stand in for it.
PROBLEMS = {
    "thermal shock of a steel plate": (
        """model = "heat"
        mesh = { grid = [20, 1], box = [[0, 0.1], [0, 0.01]] }
        material = [{ diffusivity = 45, capacity = 3.6e6 }]
        boundary = [{ on = "left", kind = "dirichlet", value = 293 }]
        initial = { u = 303 }
        time = { end = 20, step = 2 }
        measure = [{ name = "excess", mean = "u - 293", where = "x < 0.005" }]""",
        "measures.excess",
        10 * quad(lambda x: erf(x / (2 * sqrt(STEEL * 20))), 0, 0.005)[0] / 0.005,
    ),
    "insulated brick wall": (
        """model = "poisson"
        mesh = { voronoi = 30, box = [[0, 1], [0, 0.25]], layers = [0.2] }
        material = [{ diffusivity = 0.7 }, { regions = "layer2", diffusivity = 0.04 }]
        boundary = [{ on = "bottom", kind = "robin", coefficient = 8, value = 160 },
                    { on = "top", kind = "robin", coefficient = 25, value = -250 }]
        output = { probes = [[0.5, 0.2]] }""",
        "probes.u.0",
        wall(),
    ),
    "a layer of foam that the mesh does not follow": (
        """model = "poisson"
        mesh = { grid = [10, 1] }
        material = [{ diffusivity = 1 }, { where = "abs(x - 0.5) < 0.02", diffusivity = 0.01 }]
        boundary = [{ on = "left", kind = "neumann", value = 1 }, { on = "right", kind = "dirichlet" }]
        output = { probes = [[0, 0.5]] }""",
        "probes.u.0",
        4.96,
        "unresolved",
    ),
    "lagged pipe": (
        """model = "poisson"
        mesh = { voronoi = 100, disc = [0, 0, 0.1], holes = [[0, 0, 0.025]] }
        material = [{ diffusivity = 0.05 }]
        boundary = [{ on = "hole1", kind = "dirichlet", value = 150 },
                    { on = "outer", kind = "robin", coefficient = 10 }]
        output = { probes = [[0, 0.1]] }""",
        "probes.u.0",
        150 / (log(4) / 0.05 + 1),
    ),
    "cooling fin": (
        """model = "poisson"
        mesh = { grid = [10, 1], box = [[0, 0.1], [0, 0.002]] }
        material = [{ diffusivity = 200 }]
        boundary = [{ on = ["top", "bottom"], kind = "robin", coefficient = 50 },
                    { on = "left", kind = "dirichlet", value = 80 }]
        output = { probes = [[0.1, 0.001]] }""",
        "probes.u.0",
        80 / cosh(0.1 * sqrt(50 / 0.2)),
    ),
    "energy of a laser pulse": (
        """model = "heat"
        constants = { w = 2e-5, tau = 1e-6 }
        mesh = { voronoi = 50, box = [[0, 0.01], [0, 0.01]] }
        time = { end = 5, step = 0.1 }
        [[material]]
        diffusivity = 45
        capacity = 3.6e6
        source = "3.6e6*exp(-((x - 0.004)^2 + (y - 0.005)^2)/w^2 - ((t - 0.237)/tau)^2)/(pi^1.5*w^2*tau)" """,
        "integrals.u",
        1,
    ),
    "switching heater": (
        """model = "heat"
        mesh = { grid = [4, 1] }
        material = [{ diffusivity = 1 }]
        boundary = [{ on = "left", kind = "neumann", value = "where(mod(t, 0.1) < 0.03, 10, 0)" }]
        time = { end = 1, step = 0.1 }""",
        "integrals.u",
        3,
    ),
    "travelling welding torch": (
        """model = "heat"
        mesh = { grid = [6, 3], box = [[0, 0.2], [0, 0.1]] }
        material = [{ diffusivity = 1e-3, source = "exp(-((x - 0.05 - 0.01*t)^2 + (y - 0.04)^2)/4e-6)/(4e-6*pi)" }]
        time = { end = 5, step = 0.5 }""",
        "integrals.u",
        5,
    ),
    "steel cantilever": (
        """model = "waves"
        mesh = { grid = [20, 1], box = [[0, 2], [0, 0.1]] }
        material = [{ medium = "elastic", young = 210e9, poisson = 0.3, plane = "stress" }]
        boundary = [{ on = "left", kind = "dirichlet" }, { on = "right", kind = "neumann", value = [0, -1e5] }]
        output = { probes = [[2, 0.05]] }""",
        "probes.u.0.1",
        -1e4 * 8 / (3 * 210e9 * 1e-3 / 12),
    ),
    "rubber hose": (
        """model = "waves"
        mesh = { voronoi = 150, disc = [0, 0, 0.02], holes = [[0, 0, 0.01]] }
        material = [{ medium = "elastic", young = 3e6, poisson = 0.49999 }]
        boundary = [{ on = "hole1", kind = "neumann", value = ["-1e5*nx", "-1e5*ny"] }]
        output = { probes = [[0.015, 0]] }""",
        "probes.u.0.0",
        1e5 * (4e-4 / 3) / (2e6 * 0.015),
    ),
    "a day's heat in the ground": (
        """model = "heat"
        mesh = { grid = [1, 20], box = [[0, 0.1], [0, 1]] }
        material = [{ diffusivity = 5e-7 }]
        boundary = [{ on = "bottom", kind = "dirichlet", value = "10*cos(2*pi*t/86400)" }]
        time = { end = "5*86400", step = 3600 }
        output = { probes = [[0.05, 0.05]] }""",
        "probes.u.0",
        10 * exp(-0.05 / SKIN) * cos(0.05 / SKIN),
    ),
    "sudden load on a pile": (
        """model = "waves"
        mesh = { grid = [40, 1], box = [[0, 20], [0, 0.5]] }
        material = [{ medium = "elastic", density = 2400, vp = 4000, vs = 2300 }]
        boundary = [{ on = "all", kind = "roller" }, { on = "left", kind = "neumann", value = ["1e6*(t > 1e-3)", 0] }]
        time = { end = 4e-3, step = 5e-5 }
        output = { probes = [[2, 0.25]] }""",
        "probes.u.0.0",
        1e6 / (2400 * 4000) * (3e-3 - 2 / 4000),
    ),
    "echo of the sea's surface": (
        """model = "waves"
        constants = { s = "(y + 150)/30" }
        mesh = { grid = [1, 40], box = [[0, 10], [-300, 100]] }
        material = [{ medium = "acoustic", density = 1000, speed = 1500 },
                    { where = "y > 0", density = 1.2, speed = 340 }]
        initial = { phi = "0.01*sqrt(pi)*erfc(s)", phi_t = "exp(-s^2)" }
        time = { end = 0.2, step = 0.001 }
        output = { probes = [[5, -150]] }""",
        "probes.pressure.0",
        -1000 * (1.5e6 - 408) / (1.5e6 + 408),
    ),
    "echo of a thin density gradient": (
        """model = "waves"
        mesh = { grid = [120, 1], box = [[-3, 3], [0, 0.1]] }
        material = [{ medium = "acoustic", density = "2 + tanh(x/0.02)", speed = 1 }]
        initial = { phi = "0.15*sqrt(pi)*erfc((x + 1.5)/0.3)", phi_t = "exp(-((x + 1.5)/0.3)^2)" }
        time = { end = 3, step = 0.02 }
        output = { probes = [[-1.5, 0.05]] }""",
        "probes.pressure.0",
        0.5,
        "inaccurate",
    ),
    "the same, resolved": (
        """model = "waves"
        mesh = { grid = [120, 1], box = [[-3, 3], [0, 0.01]] }
        material = [{ medium = "acoustic", density = "2 + tanh(x/0.02)", speed = 1 }]
        initial = { phi = "0.15*sqrt(pi)*erfc((x + 1.5)/0.3)", phi_t = "exp(-((x + 1.5)/0.3)^2)" }
        space = { degree = "where(abs(x) < 0.2, 7, 2)" }
        time = { end = 3, step = 0.02 }
        output = { probes = [[-1.5, 0.005]] }""",
        "probes.pressure.0",
        0.5,
    ),
    "settling of wet soil on rock": (
        """model = "waves"
        mesh = { voronoi = 40, box = [[0, 30], [0, 30]], layers = [10] }
        material = [{ medium = "elastic", density = 2600, vp = 4000, vs = 2300, source = [0, "-9.81*2600"] },
                    { regions = "layer2", density = 1800, vp = 1500, vs = 80, source = [0, "-9.81*1800"] }]
        boundary = [{ on = ["left", "right", "bottom"], kind = "roller" }]
        output = { probes = [[15, 30]] }""",
        "probes.u.0.1",
        -9.81 * (200 / 1500**2 + (50 + 200 * 1800 / 2600) / 4000**2),
    ),
    "air gun on a mesh corner": (
        """model = "waves"
        mesh = { grid = [16, 16], box = [[-300, 300], [-300, 300]] }
        material = [{ medium = "acoustic", density = 1000, speed = 1500 }]
        point_source = [{ at = [0, 0], force = "exp(-((t - 0.1)/0.03)^2)" }]
        time = { end = 0.2, step = 0.002 }
        output = { probes = [[-100, 80]] }""",
        "probes.phi.0",
        line_source(np.hypot(100, 80), 0.2),
    ),
    "morphogen gradient in metres": (
        """model = "poisson"
        mesh = { voronoi = 60, box = [[0, 5e-4], [0, 1e-4]] }
        material = [{ diffusivity = 3e-12, reaction = 3e-4 }]
        boundary = [{ on = "left", kind = "neumann", value = 1e-15 }]
        output = { probes = [[2e-4, 5e-5]] }""",
        "probes.u.0",
        1e-15 / 3e-8 * cosh(3) / np.sinh(5),
    ),
    "recovery after photobleaching": (
        """model = "heat"
        mesh = { voronoi = 200, disc = [0, 0, 1e-5] }
        material = [{ diffusivity = 1e-12 }]
        initial = { u = "where(hypot(x, y) < 1.5e-6, 0, 1)" }
        time = { end = 1, step = 0.1 }
        output = { probes = [[0, 0]] }""",
        "probes.u.0",
        exp(-(1.5**2) / 4),
    ),
    "oxygen in a muscle fibre": (
        """model = "reaction-diffusion"
        mesh = { voronoi = 80, disc = [0, 0, 1e-4] }
        material = [{ diffusivity = 2e-9, f = "0.1*u/(u + 1e-5)" }]
        boundary = [{ on = "all", kind = "dirichlet", value = 0.2 }]
        output = { probes = [[0, 0]] }""",
        "probes.u.0",
        0.2 - 0.1 * 1e-8 / 8e-9,
    ),
    "a bolus that is cleared": (
        """model = "heat"
        mesh = { voronoi = 20 }
        material = [{ diffusivity = 0.1, reaction = 0.2, source = "where(t > 1.01 and t < 1.02, 100, 0)" }]
        time = { end = 8, step = 0.5 }""",
        "integrals.u",
        exp(-0.2 * (8 - 1.015)),
    ),
    "fast binding with long steps": (
        """model = "reaction-diffusion"
        mesh = { voronoi = 10 }
        material = [{ diffusivity = 1e-3, f = "1e4*(u - 0.25)" }]
        initial = { u = 1 }
        time = { end = 1, step = 0.1 }""",
        "integrals.u",
        0.25,
    ),
    "growth from a few cells": (
        """model = "fisher-kolmogorov"
        mesh = { voronoi = 10 }
        material = [{ diffusivity = 1e-3, growth = 0.7 }]
        initial = { u = 1e-6 }
        time = { end = 20, step = 0.25 }""",
        "integrals.u",
        1 / (1 + (1e6 - 1) * exp(-14)),
    ),
    "bistable front": (
        """model = "reaction-diffusion"
        mesh = { grid = [30, 1], box = [[0, 60], [0, 1]] }
        material = [{ diffusivity = 1, f = "u*(u - 0.2)*(u - 1)" }]
        initial = { u = "1/(1 + exp((x - 15)/sqrt(2)))" }
        time = { end = 50, step = 0.5 }""",
        "integrals.u",
        15 + 50 * 0.6 / sqrt(2),
    ),
    "calcium and a fast buffer": (
        """model = "reaction-system"
        species = ["Ca"]
        states = ["B"]
        mesh = { grid = [10, 1], box = [[0, 10], [0, 1]] }
        material = [{ diffusivity = 220, rate = { Ca = "1e4*B - 9e4*Ca", B = "9e4*Ca - 1e4*B" } }]
        initial = { Ca = "1 + cos(pi*x/10)", B = "9 + 9*cos(pi*x/10)" }
        time = { end = 0.4, step = 0.004 }
        output = { probes = [[0, 0.5]] }""",
        "probes.Ca.0",
        1 + exp(-22 * (pi / 10) ** 2 * 0.4),
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_right_or_warned(name):
    assert_right_or_warned(*PROBLEMS[name])


def test_a_hammer_blow_within_a_step_gives_its_whole_momentum():
    """No mesh resolves the waves of so short a blow, and the run says so."""
    case = {"model": "waves", "mesh": {"grid": [4, 4], "box": [[0, 10], [0, 10]]}}
    case["material"] = [{"medium": "elastic", "density": 2000, "vp": 800, "vs": 300}]
    case["point_source"] = [{"at": [5, 10], "force": [0, "where(t > 0.0021 and t < 0.0023, -5e6, 0)"]}]
    result = lm.run(case | {"time": {"end": 0.0122, "step": 0.001}}, quiet=True)
    assert result.summary["integrals"]["u"][1] == pytest.approx(-1000 * 0.01 / 2000, rel=0.05)
    assert [warning["kind"] for warning in result.warnings] == ["unresolved"]
