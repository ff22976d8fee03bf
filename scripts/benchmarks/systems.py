"""A cardiac slab of 2,016 cells at uniform degree, on one rank and on two."""

from benchmarks.cases import NO_OUTPUT, UNIFORM
from benchmarks.report import Table, at_least, targets
from benchmarks.second_rank import one_and_two


def measure(options):
    size = options.size({"mesh.grid": [48, 7, 6]}, {"mesh.grid": [8, 4, 2], "time.end": 0.1})
    row = one_and_two(options, "cardiac-slab", UNIFORM | NO_OUTPUT | {"space.degree": 4} | size)
    yield Table("slab", "From launch to exit, with no output but the last snapshot.", [row])
    yield targets([at_least("slab: speed-up on two ranks", row["Speed-up"], 1.7)])
