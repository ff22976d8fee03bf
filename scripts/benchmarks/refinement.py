"""Refinement: `--accuracy 0.01` beside uniform meshes with the same error, and the cost of changing the mesh."""

import time

import numpy as np

from benchmarks.processes import call
from benchmarks.report import Table, at_most, targets

ACCURACY = 0.01
TIME_TOLERANCE = 0.3 * ACCURACY  # that which the accuracy sets
# A beam of 10 W and a radius of 1 mm on steel, for 1 s.
POWER, RADIUS, CONDUCTIVITY, CAPACITY, SIDE = 10.0, 1e-3, 20.0, 3.9e6, 0.02
# Nagumo's front, in units of its width, spreads from a corner of a cube.
THRESHOLD, SEED, DURATION, CUBE = 0.1, 10.0, 30.0, 80.0
CASES = {
    "laser spot": {
        "model": "heat",
        "mesh": {"grid": [8, 8, 8], "box": [[0, SIDE], [0, SIDE], [-SIDE, 0]]},
        "material": {"diffusivity": CONDUCTIVITY, "capacity": CAPACITY},
        "boundary": {
            "on": "top",
            "kind": "neumann",
            "value": f"2*{POWER}/(pi*{RADIUS}^2)*exp(-2*(x^2 + y^2)/{RADIUS}^2)",
        },
        "time": {"end": 1},
    },
    "front in 3D": {
        "model": "reaction-diffusion",
        "mesh": {"grid": [4, 4, 4], "box": [[0, CUBE]] * 3},
        "material": {"diffusivity": 0.5, "f": f"u*(u - {THRESHOLD})*(u - 1)"},
        "initial": {"u": f"1/(1 + exp(hypot(x, y, z) - {SEED}))"},
        "time": {"end": DURATION},
    },
}
# For each degree, cells along an edge, in rising order.
UNIFORM = {
    "laser spot": {3: (16, 22, 28), 4: (12, 16, 20), 5: (10, 13, 16)},
    "front in 3D": {3: (28, 31, 34), 4: (22, 24, 26), 5: (17, 19, 21)},
}
ENOUGH = 3.5  # times the run to the accuracy: a slower uniform run that is still worse ends the search


def _laser(points):
    """The rise in a half-space, as an integral over the root of the time since the heat came in."""
    roots, weights = np.polynomial.legendre.leggauss(200)
    times, diffusivity = ((roots + 1) / 2)[:, None] ** 2, CONDUCTIVITY / CAPACITY
    spread = RADIUS**2 + 8 * diffusivity * times
    exponent = 2 * (points[:, :2] ** 2).sum(axis=1) / spread + points[:, 2] ** 2 / (4 * diffusivity * times)
    return weights @ (np.exp(-exponent) / spread) * 2 * POWER / (np.pi**1.5 * CAPACITY * diffusivity**0.5)


def _front(points):
    """By finite volumes along the radius."""
    from scipy.integrate import solve_ivp

    edges = np.linspace(0, CUBE, 1601)
    radii, volumes = (edges[1:] + edges[:-1]) / 2, np.diff(edges**3) / 3

    def rate(_, u):
        flux = np.pad(0.5 * edges[1:-1] ** 2 * np.diff(u) / np.diff(radii), 1)
        return np.diff(flux) / volumes - u * (u - THRESHOLD) * (u - 1)

    start = 1 / (1 + np.exp(radii - SEED))
    end = solve_ivp(rate, (0, DURATION), start, "LSODA", [DURATION], rtol=1e-8, atol=1e-10, lband=1, uband=1).y[:, 0]
    return np.interp(np.linalg.norm(points, axis=1), radii, end)


def solve(name, grid=None, degree=None):
    """Without a grid, to the accuracy. The error is the largest at many points, as a share of the range."""
    import lymph_mpi as lm

    uniform = {"mesh.grid": [grid] * 3, "space.degree": degree, "time.tolerance": TIME_TOLERANCE}
    started = time.process_time()
    result = lm.run(CASES[name], overrides=uniform if grid else {}, accuracy=None if grid else ACCURACY, quiet=True)
    seconds, random = time.process_time() - started, np.random.default_rng(0)
    points = random.random((20_000, 3))
    points = points**4 * [SIDE, SIDE, -SIDE] / 2 if name == "laser spot" else points * CUBE / 2
    exact = (_laser if name == "laser spot" else _front)(points)
    return {
        "Run": f"{name}, {grid}³ cells, p = {degree}" if grid else f"{name}, accuracy {ACCURACY:g}",
        "Mean unknowns": round(result.summary["mean_unknowns"]),
        "Steps": result.summary["steps"],
        "Error": float(np.abs(result.fields["u"](points) - exact).max() / np.ptp(exact)),
        "CPU (s)": seconds,
    }


def compare(name, quick):
    """The rows, and the seconds that a uniform run with the same error takes at least."""
    solve("laser spot", 2, 2)  # compiles, and imports
    rows, last_of_degree = [solve(name)], []
    for degree, grids in ({2: (4,)} if quick else UNIFORM[name]).items():
        for grid in grids:
            rows.append(solve(name, grid, degree))
            if rows[-1]["Error"] <= rows[0]["Error"] or rows[-1]["CPU (s)"] > ENOUGH * rows[0]["CPU (s)"]:
                break
        last_of_degree.append(rows[-1]["CPU (s)"])
    return rows, min(last_of_degree)


def change(grid, count):
    """The seconds for splitting so many bricks in eight, and for carrying a field of degree 3 over."""
    import lymph_mpi as lm
    from lymph_mpi.mesh.distributed.local import distribute
    from lymph_mpi.mesh.refinement import forest
    from lymph_mpi.parallel.communicator import world
    from lymph_mpi.space.remeshing import Remeshing
    from lymph_mpi.space.space import Space

    mesh = forest.planted(distribute(world(), lambda: lm.grid_mesh([grid] * 3)))
    space = Space(mesh, np.full(mesh.count, 3))
    field, seconds = lm.Field(space, np.ones(space.size)), []
    for _ in range(3):
        started = time.process_time()
        remeshing = Remeshing(space.basis, forest.split(mesh, 3 * (np.arange(mesh.owned) < count)))
        remeshing(field, remeshing.space(space))
        seconds.append(time.process_time() - started)
    return min(seconds)


def measure(options):
    names = options.size(list(CASES), ["laser spot"])
    found = call("refinement:compare", [{"name": name, "quick": options.quick} for name in names])
    caption = "On one rank. All runs have the same tolerance in time. The error is the largest, over the range."
    yield Table("accuracy", caption, [row for rows, _ in found for row in rows])
    grids, counts = options.size(((10, 20, 30), (10, 100, 1000)), ((3, 4), (1, 10)))
    seconds = iter(call("refinement:change", [{"grid": grid, "count": count} for grid in grids for count in counts]))
    rows = [{"Cells": grid**3} | {f"{count} split (ms)": 1e3 * next(seconds) for count in counts} for grid in grids]
    yield Table("changes", "Splitting bricks in eight, with a field of degree 3. Operators are not counted.", rows)
    yield targets(
        [
            at_most(f"{name}: time over the cheapest uniform run's, at most", rows[0]["CPU (s)"] / cheapest, 0.333)
            for name, (rows, cheapest) in zip(names, found, strict=True)
        ]
    )
