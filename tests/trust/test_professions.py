"""Problems in 3D and in systems, as a chemist, a hydrogeologist and an engineer state them, with default settings.

Each has a closed-form answer. It is right to 5% without a warning, or else it draws the warning that is listed.
"""

from math import cosh, erf, erfc, exp, log, pi, sin, sinh, sqrt, tanh

import pytest
from scipy.optimize import brentq
from scipy.special import exp1, lambertw
from support import assert_right_or_warned


def slab_centre(fourier):
    """What is left at the centre of a slab of width 1 whose faces are held at 0."""
    return sum(4 / (k * pi) * sin(k * pi / 2) * exp(-((k * pi) ** 2) * fourier) for k in range(1, 99, 2))


def breakthrough(x, t, speed, dispersion):
    """Ogata and Banks."""
    width = 2 * sqrt(dispersion * t)
    return (erfc((x - speed * t) / width) + exp(speed * x / dispersion) * erfc((x + speed * t) / width)) / 2


def frozen_depth(stefan, diffusivity, t):
    root = brentq(lambda a: a * exp(a**2) * erf(a) - stefan / sqrt(pi), 1e-3, 2)
    return 2 * root * sqrt(diffusivity * t)


def daughter(x, speed, dispersion, first, second):
    """Of a chain of two decays in a steady flow, with 1 of the parent and none of the daughter at the inlet."""
    parent, own = (exp((speed - sqrt(speed**2 + 4 * dispersion * k)) / (2 * dispersion) * x) for k in (first, second))
    return first / (second - first) * (parent - own)


CHEMIST = {
    "a slab of catalyst": (
        """model = "reaction-system"
        species = ["A", "B"]
        mesh = { grid = [6, 2, 2], box = [[0, 2e-3], [0, 1e-3], [0, 1e-3]] }
        material = [{ diffusivity = { A = 1e-6, B = 5e-7 }, rate = { A = "-4*A", B = "4*A" } }]
        boundary = [{ on = "right", kind = "dirichlet", value = { A = 40, B = 0 } }]
        output = { probes = [[0, 5e-4, 5e-4]] }""",
        "probes.B.0",
        2 * 40 * (1 - 1 / cosh(4)),
    ),
    "dimers in a closed vessel": (
        """model = "reaction-system"
        species = ["M", "D"]
        constants = { r = "1e6*M^2 - 2*D" }
        mesh = { voronoi = 20, box = [[0, 1e-4], [0, 1e-4], [0, 1e-4]] }
        material = [{ diffusivity = { M = 1e-10, D = 7e-11 }, rate = { M = "-2*r", D = "r" } }]
        initial = { M = "2e-5*x/1e-4" }
        measure = [{ name = "free", mean = "M" }]""",
        "measures.free",
        (sqrt(1 + 40) - 1) / 2e6,
    ),
    "an enzyme uses up its substrate": (
        """model = "reaction-system"
        species = ["S"]
        states = ["P"]
        constants = { v = "2e-6*S/(5e-5 + S)" }
        mesh = { grid = [2, 2, 2], box = [[0, 0.01], [0, 0.01], [0, 0.01]] }
        material = [{ diffusivity = 6e-10, rate = { S = "-v", P = "v" } }]
        initial = { S = 1e-3 }
        time = { end = 550 }
        measure = [{ name = "left", mean = "S" }]""",
        "measures.left",
        5e-5 * lambertw(20 * exp(20 - 22)).real,
    ),
    "an intermediate in a chain": (
        """model = "reaction-system"
        species = ["A", "B", "C"]
        mesh = { voronoi = 15, box = [[0, 1], [0, 1], [0, 1]] }
        material = [{ diffusivity = 0.1, rate = { A = "-0.5*A", B = "0.5*A - 3e4*B", C = "3e4*B" } }]
        initial = { A = "1 + 0.5*cos(pi*z)" }
        time = { end = 3 }""",
        "integrals.B",
        0.5 / (3e4 - 0.5) * exp(-1.5),
    ),
    "an acid meets a base in a film": (
        """model = "reaction-system"
        species = ["A", "B"]
        mesh = { grid = [40, 1], box = [[0, 1e-4], [0, 1e-5]] }
        material = [{ diffusivity = 1e-9, rate = { A = "-100*A*B", B = "-100*A*B" } }]
        boundary = [{ on = "left", kind = "dirichlet", value = { A = 10, B = 0 } },
                    { on = "right", kind = "dirichlet", value = { A = 0, B = 30 } }]
        measure = [{ name = "uptake", flux = "A", on = "left" }]""",
        "measures.uptake",
        1e-9 * 40 / 1e-4 * 1e-5,
    ),
    "a gas that reacts at half order": (
        """model = "reaction-diffusion"
        mesh = { grid = [12, 1, 1], box = [[0, 3e-3], [0, 3e-4], [0, 3e-4]] }
        material = [{ diffusivity = 1e-6, f = "6*sqrt(u)" }]
        boundary = [{ on = "left", kind = "dirichlet", value = 4 }]
        output = { probes = [[1e-3, 1e-4, 1e-4]] }""",
        "probes.u.0",
        4 * (1 - 1e-3 / 2e-3) ** 4,
    ),
    "a drug leaves a cube of gel": (
        """model = "heat"
        mesh = { grid = [4, 4, 4], box = [[0, 2e-3], [0, 2e-3], [0, 2e-3]] }
        material = [{ diffusivity = 1e-10 }]
        boundary = [{ on = "all", kind = "dirichlet" }]
        initial = { u = 5 }
        time = { end = 3600 }
        output = { probes = [[1e-3, 1e-3, 1e-3]] }""",
        "probes.u.0",
        5 * slab_centre(0.09) ** 3,
    ),
    "a runaway that does not happen": (
        """model = "reaction-diffusion"
        mesh = { grid = [6, 1, 1], box = [[0, 1], [0, 0.2], [0, 0.2]] }
        material = [{ diffusivity = 1, f = "-3*exp(u)" }]
        boundary = [{ on = ["left", "right"], kind = "dirichlet" }]
        output = { probes = [[0.5, 0.1, 0.1]] }""",
        "probes.u.0",
        2 * log(cosh(brentq(lambda a: a - sqrt(6) * cosh(a / 4), 0, 4.7) / 4)),
    ),
}
HYDROGEOLOGIST = {
    "a pumping test": (
        """model = "heat"
        mesh = { grid = [12, 12, 1], box = [[0, 600], [0, 600], [0, 10]] }
        time = { end = 3600 }
        output = { probes = [[80, 60, 5]] }
        [[material]]
        diffusivity = 1e-4
        capacity = 2e-5
        source = "-1e-3*exp(-(x^2 + y^2)/400)/(400*pi)" """,
        "probes.u.0",
        -0.01 / (4 * pi * 1e-3) * exp1(1e4 / (4 * 5 * 3600)),
    ),
    "rain on an unconfined aquifer": (
        """model = "poisson"
        mesh = { voronoi = 30, box = [[0, 1000], [0, 200], [0, 100]] }
        material = [{ diffusivity = "1e-4*u", source = 1e-8 }]
        boundary = [{ on = "left", kind = "dirichlet", value = 10 }, { on = "right", kind = "dirichlet", value = 5 }]
        output = { probes = [[500, 100, 50]] }""",
        "probes.u.0",
        sqrt(62.5 + 25),
    ),
    "leakage through a bed of clay": (
        """model = "poisson"
        mesh = { grid = [2, 2, 10], box = [[0, 500], [0, 500], [0, 50]] }
        material = [{ diffusivity = 1e-4 }, { where = "z > 20 and z < 25", diffusivity = 1e-10 }]
        boundary = [{ on = "top", kind = "dirichlet", value = 112 }, { on = "bottom", kind = "dirichlet", value = 109 }]
        measure = [{ name = "leak", flux = "u", on = "top" }]""",
        "measures.leak",
        3 * 25e4 / (5e10 + 45e4),
    ),
    "a tracer that sorbs in a column": (
        """model = "reaction-system"
        species = ["c"]
        states = ["s"]
        mesh = { grid = [20, 1, 1], box = [[0, 1], [0, 0.05], [0, 0.05]] }
        material = [{ diffusivity = 2e-7, velocity = [1e-5, 0, 0], rate = { c = "s - 2*c", s = "2*c - s" } }]
        boundary = [{ on = "left", kind = "dirichlet", value = 1 }, { on = "right", kind = "outflow" }]
        time = { end = 1.2e5 }
        output = { probes = [[0.4, 0.02, 0.02]] }""",
        "probes.c.0",
        breakthrough(0.4, 4e4, 1e-5, 2e-7),
    ),
    "a solvent and what it decays to": (
        """model = "reaction-system"
        species = ["TCE", "DCE"]
        mesh = { voronoi = 60, box = [[0, 400], [0, 50]] }
        boundary = [{ on = "left", kind = "dirichlet", value = { TCE = 1, DCE = 0 } },
                    { on = "right", kind = "outflow" }]
        output = { probes = [[100, 25]] }
        [[material]]
        diffusivity = 1
        velocity = [0.1, 0]
        rate = { TCE = "-2e-3*TCE", DCE = "2e-3*TCE - 7e-4*DCE" }""",
        "probes.DCE.0",
        daughter(100, 0.1, 1, 2e-3, 7e-4),
    ),
    "two aquifers that leak": (
        """model = "reaction-system"
        species = ["upper", "lower"]
        constants = { leak = "(upper - lower)/500" }
        mesh = { grid = [20, 1], box = [[0, 2000], [0, 100]] }
        material = [{ diffusivity = 200, rate = { upper = "-leak", lower = "leak" } }]
        boundary = [{ on = "left", kind = "dirichlet", value = { upper = 22, lower = 20 } }]
        measure = [{ name = "river", flux = "upper", on = "left" }]""",
        "measures.river",
        200 * 100 * sqrt(2 / 1e5) * tanh(2000 * sqrt(2 / 1e5)),
    ),
    "frost enters wet ground": (
        """model = "heat"
        mesh = { grid = [1, 1, 40], box = [[0, 0.05], [0, 0.05], [0, 1]] }
        material = [{ diffusivity = 2, capacity = "2e6 + 1e8*(u > -0.2 and u < 0)/0.2" }]
        boundary = [{ on = "bottom", kind = "dirichlet", value = -10 }]
        initial = { u = 0 }
        time = { end = "10*86400", step = "6*3600" }
        output = { probes = [[0.02, 0.02, 0.25]] }""",
        "probes.u.0",
        -10 * (1 - erf(0.25 / sqrt(3.456)) / erf(frozen_depth(0.2, 1e-6, 864e3) / sqrt(3.456))),
    ),
    "a spill on a mesh of 50 m": (
        """model = "heat"
        mesh = { grid = [8, 4, 2], box = [[0, 400], [-100, 100], [-50, 50]] }
        material = [{ diffusivity = 0.01, velocity = [0.1, 0, 0] }]
        boundary = [{ on = "right", kind = "outflow" }]
        initial = { u = "exp(-((x - 60)^2 + y^2 + z^2)/100)" }
        time = { end = 2000 }
        output = { probes = [[260, 0, 0]] }""",
        "probes.u.0",
        1.8**-1.5,
        "negative",
    ),
}
ENGINEER = {
    "a block of steel in oil": (
        """model = "heat"
        mesh = { voronoi = 30, box = [[0, 0.02], [0, 0.02], [0, 0.02]] }
        material = [{ diffusivity = 45, capacity = 3.6e6 }]
        boundary = [{ on = "all", kind = "robin", coefficient = 100, value = "100*60" }]
        initial = { u = 850 }
        time = { end = 120 }
        measure = [{ name = "excess", mean = "u - 60" }]""",
        "measures.excess",
        790 * exp(-100 * 300 * 120 / 3.6e6),
    ),
    "a quench, seen too early for the mesh": (
        """model = "heat"
        mesh = { grid = [3, 3, 3], box = [[0, 0.3], [0, 0.3], [0, 0.3]] }
        material = [{ diffusivity = 45, capacity = 3.6e6 }]
        boundary = [{ on = "all", kind = "dirichlet", value = 20 }]
        initial = { u = 850 }
        time = { end = 2 }
        output = { probes = [[0.15, 0.15, 0.005]] }""",
        "probes.u.0",
        20 + 830 * erf(0.5),
        "unresolved",
    ),
    "a satellite's box radiates": (
        """model = "poisson"
        mesh = { grid = [2, 2, 2], box = [[0, 0.1], [0, 0.1], [0, 0.1]] }
        material = [{ diffusivity = 170, source = 2e4 }]
        boundary = [{ on = "all", kind = "neumann", value = "-0.8*5.67e-8*u^4" }]
        measure = [{ name = "temperature", mean = "u" }]""",
        "measures.temperature",
        (20 / (0.06 * 0.8 * 5.67e-8)) ** 0.25,
    ),
    "a pin fin": (
        """model = "poisson"
        mesh = { voronoi = 40, box = [[0, 0.05], [0, 0.004], [0, 0.004]] }
        material = [{ diffusivity = 200 }]
        boundary = [{ on = "all", kind = "robin", coefficient = 80, value = "80*293" },
                    { on = "left", kind = "dirichlet", value = 353 }, { on = "right", kind = "neumann" }]
        measure = [{ name = "heat", flux = "u", on = "left" }]""",
        "measures.heat",
        200 * 1.6e-5 * 20 * 60 * sinh(1) / cosh(1),
    ),
    "a counterflow exchanger": (
        """model = "reaction-system"
        species = ["hot", "cold"]
        mesh = { grid = [10, 1], box = [[0, 3], [0, 0.1]] }
        boundary = [{ on = ["left", "right"], kind = "outflow" },
                    { on = "left", kind = "dirichlet", fields = ["hot"], value = { hot = 363 } },
                    { on = "right", kind = "dirichlet", fields = ["cold"], value = { cold = 283 } }]
        measure = [{ name = "drop", mean = "363 - hot", on = "right" }]
        [[material]]
        diffusivity = 1.4e-7
        velocity = { hot = [0.5, 0], cold = [-0.5, 0] }
        rate = { hot = "0.4*(cold - hot)", cold = "0.4*(hot - cold)" }""",
        "measures.drop",
        80 * 2.4 / 3.4,
    ),
    "a bar under its own weight": (
        """model = "waves"
        mesh = { voronoi = 30, box = [[0, 0.2], [0, 0.2], [0, 4]] }
        material = [{ medium = "elastic", young = 30e9, poisson = 0.2, source = [0, 0, "-2400*9.81"] }]
        boundary = [{ on = "bottom", kind = "dirichlet" }]
        output = { probes = [[0.1, 0.1, 4]] }""",
        "probes.u.0.2",
        -2400 * 9.81 * 16 / (2 * 30e9),
    ),
    "a square beam with a load at its tip": (
        """model = "waves"
        mesh = { grid = [10, 1, 1], box = [[0, 1], [0, 0.05], [0, 0.05]] }
        material = [{ medium = "elastic", young = 70e9, poisson = 0.33 }]
        boundary = [{ on = "left", kind = "dirichlet" }, { on = "right", kind = "neumann", value = [0, 0, -4e5] }]
        output = { probes = [[1, 0.025, 0.025]] }""",
        "probes.u.0.2",
        -1000 / (3 * 70e9 * 0.05**4 / 12),
    ),
    "a wire that its current heats": (
        """model = "reaction-system"
        species = ["T", "V"]
        mesh = { grid = [6, 1, 1], box = [[0, 0.01], [0, 1e-3], [0, 1e-3]] }
        material = [{ diffusivity = { T = 400, V = 6e7 }, rate = { T = "(flux_V_x^2 + flux_V_y^2 + flux_V_z^2)/6e7" } }]
        boundary = [{ on = "left", kind = "dirichlet", value = { T = 293, V = 0 } },
                    { on = "right", kind = "dirichlet", value = { T = 293, V = 0.05 } }]
        measure = [{ name = "rise", max = "T - 293" }]""",
        "measures.rise",
        6e7 * 0.05**2 / (8 * 400),
    ),
}
PROBLEMS = CHEMIST | HYDROGEOLOGIST | ENGINEER


@pytest.mark.parametrize("name", PROBLEMS)
def test_right_or_warned(name):
    assert_right_or_warned(*PROBLEMS[name])


def test_a_fast_exchange_does_not_hold_the_steps_at_its_own_pace():
    """Without a leap now and then it takes 2,600."""
    assert assert_right_or_warned(*PROBLEMS["a tracer that sorbs in a column"]).summary["steps"] < 500
