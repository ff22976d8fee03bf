"""Transport: iterations with a flow and for the bidomain model, and the cost of a bidomain step."""

import tomllib

import numpy as np

from benchmarks.mesh_files import polygons
from benchmarks.processes import call
from benchmarks.report import Table, at_most, targets
from lymph_mpi.case.document import example_texts

FLOWS = {
    "shear": ["0.5 + y", "0.5*sin(6*x)"],
    "vortex": ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"],
}
PECLET_NUMBERS = (0.1, 10, 1000)
# In mm²/ms: the conductivities of Niederer and others (2011), over their membrane's capacity.
INNER, OUTER = np.diag([0.121, 0.0136, 0.0136]), np.diag([0.443, 0.171, 0.171])
CELL_WIDTH, STEP = 0.25, 0.02


def _flow(options, cells, velocity, peclet):
    case = {
        "model": "poisson",
        "mesh": {"file": polygons(options, cells)},
        "material": [{"diffusivity": cells**-0.5 / peclet, "velocity": velocity, "source": 1}],
        "boundary": [{"on": "all", "kind": "dirichlet"}],
    }
    return {"case": case, "overrides": {"solver.linear": "iterative"}}


def _slab(grid, degree, steps, linear, is_bidomain):
    """With the kinetics of the example cardiac-slab."""
    example = tomllib.loads(example_texts()["cardiac-slab"])
    material = {"rate": example["material"][0]["rate"], "source": {"u": "2*exp(-x^2 - y^2 - z^2)"}}
    material["diffusivity"] = (INNER @ OUTER @ np.linalg.inv(INNER + OUTER)).tolist()
    if is_bidomain:
        material["capacity"] = {"phi": 0}
        material["diffusivity"] = {"u": INNER.tolist(), "phi": (INNER + OUTER).tolist()}
        material["cross_diffusivity"] = {"u": {"phi": INNER.tolist()}, "phi": {"u": INNER.tolist()}}
    case = {key: example[key] for key in ("model", "states", "constants", "initial")} | {
        "species": ["u", "phi"] if is_bidomain else ["u"],
        "mesh": {"grid": grid, "box": [[0, CELL_WIDTH * count] for count in grid]},
        "material": [material],
        "space": {"degree": degree},
        "time": {"end": steps * STEP, "step": STEP},
        "solver": {"linear": linear, "kernels": "compiled"},
    }
    return {"case": case, "overrides": {}}


def _iterations(options):
    sizes, sides = options.size(((1000, 16_000), (10, 25)), ((50, 200), (3, 5)))
    problems = {
        f"{name}, Péclet {peclet:g}": [_flow(options, cells, velocity, peclet) for cells in sizes]
        for name, velocity in FLOWS.items()
        for peclet in PECLET_NUMBERS
    }
    problems["bidomain in 3D"] = [_slab([side] * 3, 2, 2, "iterative", is_bidomain=True) for side in sides]
    found = iter(call("jobs:run", [job for jobs in problems.values() for job in jobs]))
    return [
        {"Problem": label} | {f"{cells:,} cells": next(found)["linear_iterations"] for cells in sizes}
        for label in problems
    ]


def _costs(options):
    slab, cube, steps = options.size(([24, 7, 3], [10, 10, 10], 60), ([6, 2, 2], [3, 3, 3], 6))
    rows = []
    for grid, degree, linear in ((slab, 3, "auto"), (cube, 2, "auto"), (cube, 2, "iterative")):
        jobs = [_slab(grid, degree, steps, linear, is_bidomain) for is_bidomain in (False, True)]
        runs = call("jobs:run_traced", jobs)
        one, both = (1e3 * float(np.median(run["step_seconds"][steps // 3 :])) for run in runs)
        label = f"{' × '.join(map(str, grid))}, p = {degree}, {linear}"
        rows.append(
            {"Run": label, "Monodomain (ms)": one, "Bidomain (ms)": both, "Its solver": runs[1]["linear_solver"]}
        )
    return rows


def measure(options):
    iterations, costs = _iterations(options), _costs(options)
    caption = (
        "At p = 2, to 1e-10 on one rank. The Péclet number is that of a cell at unit speed, on Voronoi cells. The "
        "bidomain model is on cubes of 10³ and 25³ cells, and its count is that of the first steps."
    )
    yield Table("iterations", caption, iterations)
    yield Table("steps", "The median step on one rank, with the four-variable kinetics of `cardiac-slab`.", costs)
    counts = {row["Problem"]: list(row.values())[1:] for row in iterations}
    yield targets(
        [at_most(f"{label}: most iterations over fewest", max(own) / min(own), 2) for label, own in counts.items()]
        + [
            at_most(f"{row['Run']}: bidomain step over monodomain", row["Bidomain (ms)"] / row["Monodomain (ms)"], 5)
            for row in costs
        ]
    )
