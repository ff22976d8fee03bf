"""Poisson on tetrahedra beside NGSolve, and on Voronoi polyhedra."""

from benchmarks.beside_ngsolve import compare
from benchmarks.cases import error, smooth_poisson
from benchmarks.mesh_files import CUBE, polygons, tetrahedra
from benchmarks.processes import best_of
from benchmarks.report import Table, targets

_BOUNDS = {degree: {"assembly": 2, "first": 1} for degree in (1, 2, 3)}


def _voronoi(options):
    cells, degrees = options.size((4000, (1, 2, 3)), (50, (2,)))
    jobs = [smooth_poisson(polygons(options, cells, CUBE), degree, dimension=3) for degree in degrees]
    rows = [
        {
            "p": degree,
            "Unknowns": summary["unknowns"],
            **{f"{phase.capitalize()} (s)": summary["timings"][phase] for phase in ("assembly", "load", "solve")},
            "Mesh to solution (s)": summary["timings"]["solution"],
            "Iterations": summary["linear_iterations"],
            "L² error": error(summary),
        }
        for degree, summary in zip(degrees, best_of(1, "jobs:run", jobs), strict=True)
    ]
    return Table("voronoi", f"{cells:,} Voronoi polyhedra, which NGSolve does not take, in a running process.", rows)


def measure(options):
    side, bounds, goals = *options.size((10, _BOUNDS), (3, {2: _BOUNDS[2]})), []
    yield compare(options, tetrahedra(options, side), 3, f"{6 * side**3:,} tetrahedra", bounds, goals)
    yield _voronoi(options)
    yield targets(goals)
