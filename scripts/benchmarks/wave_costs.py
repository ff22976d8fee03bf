"""What attenuation and matched layers add to a leapfrog step, and its speed-up on two ranks in 3D."""

from statistics import median

from benchmarks.processes import call
from benchmarks.report import Table, at_least, at_most, targets

_ROCK = {"medium": "elastic", "density": 1, "vp": 2, "vs": 1}
_LOSSY = {"material": [_ROCK | {"qp": 60, "qs": 30}], "attenuation": {"frequency": 4}}
_THICKNESS = 0.25  # of a layer on every side of the unit box


def _job(mesh, degree, step, **changes):
    dimension = len(mesh.get("grid", "xy"))
    case = {
        "model": "waves",
        "mesh": mesh,
        "material": [_ROCK],
        "initial": {"u": ["sin(7*x + 3*y)"] * dimension},
        "space": {"degree": degree, "penalty": "auto"},
        "time": {"end": 12 * step, "step": step, "scheme": "leapfrog"},
        "output": {"formats": []},
    }
    return {"case": case | changes, "overrides": {}}


def _substep(summary):
    return median(summary["step_seconds"][1:]) / summary["substeps"]


def measure(options):
    squares, polygons, cubes = options.size((40, 2000, 12), (8, 64, 4))
    meshes = {
        f"{squares**2:,} squares, p = 6": ({"grid": [squares] * 2}, 6, 0.1 / squares),
        f"{polygons:,} polygons, p = 4": ({"voronoi": polygons}, 4, 0.15 / polygons**0.5),
        f"{cubes**3:,} cubes, p = 3": ({"grid": [cubes] * 3}, 3, 0.2 / cubes),
    }
    layer = {"boundary": [{"on": "all", "kind": "pml", "thickness": _THICKNESS, "frequency": 4}]}
    rows, goals = [], []
    for label, setting in meshes.items():
        jobs = [_job(*setting, **changes) for changes in ({}, _LOSSY, layer)]
        plain, lossy, layered = map(_substep, call("jobs:run_traced", jobs))
        inner = (1 - 2 * _THICKNESS) ** len(setting[0].get("grid", "xy"))
        in_layer = (layered / plain - inner) / (1 - inner)
        rows.append({"Mesh": label, "Sub-step (ms)": 1000 * plain, "With Q": lossy / plain, "Layer's cell": in_layer})
        goals.append(at_most(f"{label}: a step with Q, in plain ones", lossy / plain, 2.5))
        goals.append(at_most(f"{label}: a layer's cell, in plain ones", in_layer, 3))
    yield Table("costs", "The median sub-step of leapfrog, and the factors on it.", rows)
    sides = {"boundary": [layer["boundary"][0] | {"on": ["left", "bottom"]}]}
    for label, changes in (("plain", {}), ("with layers on two sides", sides)):
        job = _job({"grid": [options.size(16, 4)] * 3}, 3, 0.01, **changes)
        one, two = (_substep(call("jobs:run_traced", [job], ranks=ranks)[0]) for ranks in (1, 2))
        goals.append(at_least(f"Cubes, {label}: speed-up of a step on two ranks", one / two, 1.8))
    yield targets(goals)
