"""Poisson on triangles beside NGSolve; assembly on two ranks, and with size."""

from benchmarks.beside_ngsolve import compare
from benchmarks.cases import smooth_poisson
from benchmarks.mesh_files import polygons, triangles
from benchmarks.processes import best_of
from benchmarks.report import Table, at_least, at_most, targets


def _scaling(options, goals):
    sizes, repeats = options.size((3000, 30000), (100, 1000)), options.size(2, 1)
    jobs = [smooth_poisson(polygons(options, cells), 3) for cells in sizes]
    results = [*best_of(repeats, "jobs:assemble", jobs), *best_of(repeats, "jobs:assemble", jobs[1:], jobs[0], ranks=2)]
    small, large, shared = seconds = [result["timings"]["assembly"] for result in results]
    goals.append(at_least(f"Assembly of {sizes[1]:,} cells: speed-up on two ranks", large / shared, 1.7))
    goals.append(at_most("Assembly: cost of ten times the cells", large / small, 12))
    runs = zip((*sizes, sizes[1]), (1, 1, 2), seconds, strict=True)
    rows = [{"Cells": cells, "Ranks": ranks, "Assembly (s)": time} for cells, ranks, time in runs]
    return Table("scaling", f"Polygons at p = 3, best of {repeats}.", rows)


def measure(options):
    side, degrees, goals = *options.size((50, (1, 3, 5)), (10, (3,))), []
    bounds = {degree: {"first": 1} for degree in degrees}
    yield compare(options, triangles(options, side), 2, f"{2 * side**2:,} triangles", bounds, goals)
    yield _scaling(options, goals)
    yield targets(goals)
