"""A cardiac slab of 2,016 cells and of 8,064, on one rank and on two."""

from benchmarks.cases import NO_OUTPUT, UNIFORM
from benchmarks.report import Table, at_least, targets
from benchmarks.second_rank import one_and_two


def measure(options):
    size = options.size({"mesh.grid": [48, 7, 6]}, {"mesh.grid": [8, 4, 2], "time.end": 0.1})
    larger = options.size({"mesh.grid": [48, 14, 12], "time.end": 3}, size)
    uniform = UNIFORM | {"space.degree": 4}
    kinds = {"uniform": uniform | size, "adaptive": size, "larger, uniform": uniform | larger}
    rows = [
        {"Slab": kind} | one_and_two(options, "cardiac-slab", NO_OUTPUT | changes) for kind, changes in kinds.items()
    ]
    yield Table("slab", "From launch to exit, with no output but the last snapshot.", rows)
    yield targets([at_least(f"{row['Slab']} slab: speed-up on two ranks", row["Speed-up"], 1.7) for row in rows])
