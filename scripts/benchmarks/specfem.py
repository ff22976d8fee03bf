"""A line force in a full space beside SPECFEM2D, each code at its cheapest setting for a misfit of 1%."""

import os
from pathlib import Path

from benchmarks.peers import specfem
from benchmarks.processes import call
from benchmarks.report import Table, at_least, at_most, targets

_SQUARES = {"mesh.grid": [41, 41], "space.degree": 8}
_POLYGONS = {"mesh.voronoi": 4356, "space.degree": 5}
_FAST = {"time.order": 4, "solver.precision": "single"}
_CHEAPEST = {
    "squares": {"mesh.grid": [47, 47], "space.degree": 7, "time.step": 3.1e-3} | _FAST,
    "polygons": {"mesh.voronoi": 4100, "space.degree": 5} | _FAST,
}
_RELEASED = {"squares": _SQUARES | {"time.step": 6.2e-4}, "polygons": _POLYGONS | {"time.step": 5e-4}}
_TIMES_SPECFEM = {"squares": 2, "polygons": 5}
_TIMES_RELEASE = {"squares": 5, "polygons": 2}


def _ours(options, overrides, variables=None):
    small = {"mesh.grid": [8, 8]} if "mesh.grid" in overrides else {"mesh.voronoi": 64}
    job = {"overrides": overrides | (small | {"space.degree": 2} if options.quick else {})}
    return call("line_force:run", [job], variables=variables)[0]


def measure(options):
    peer = specfem.run(options.specfem, options.scratch("specfem"), options.size(66, 10), 5.4e-4)
    runs, goals = {"SPECFEM2D, degree 4, single precision": peer}, []
    for mesh, overrides in _CHEAPEST.items():
        ours = runs[f"Ours on {mesh}, fourth order, single precision"] = _ours(options, overrides)
        goals.append(at_most(f"{mesh}: misfit", ours["misfit"], 0.01))
        goals.append(
            at_most(f"{mesh}: times SPECFEM2D's time", ours["seconds"] / peer["seconds"], _TIMES_SPECFEM[mesh])
        )
    for mesh, overrides in _RELEASED.items() if options.against else ():
        other = {"PYTHONPATH": os.pathsep.join([str(options.against), str(Path(__file__).parents[1])])}
        ours = runs[f"Ours on {mesh}, second order, double precision"] = _ours(options, overrides)
        theirs = runs[f"The other checkout on {mesh}"] = _ours(options, overrides, other)
        ratio = theirs["seconds"] / ours["seconds"]
        goals.append(at_least(f"{mesh}: times the other checkout's speed", ratio, _TIMES_RELEASE[mesh]))
    rows = [
        {"Run": label, "Unknowns": run["unknowns"], "Misfit": run["misfit"], "CPU seconds": run["seconds"]}
        for label, run in runs.items()
    ]
    caption = "From the mesh to the traces of three receivers, on one core. The misfit is against the closed form."
    yield Table("runs", caption, rows)
    yield targets(goals)
