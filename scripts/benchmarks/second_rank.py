"""Whole processes, from launch to exit, on one rank and on two."""

from benchmarks.cases import NO_OUTPUT, SOLID_EXAMPLES, UNIFORM, example_names, shortened, smooth_poisson
from benchmarks.mesh_files import CENTRED, polygons
from benchmarks.processes import whole_process
from benchmarks.report import Table, at_most


def one_and_two(options, case, overrides, repeats=1):
    one, two = (whole_process(repeats, case, overrides, options.scratch("process"), ranks) for ranks in (1, 2))
    alone, shared = one["timings"]["process"], two["timings"]["process"]
    return {"Unknowns": one["unknowns"], "One rank (s)": alone, "Two ranks (s)": shared, "Speed-up": alone / shared}


def examples(options, goals):
    names = [name for name in example_names() if name not in ("emilia", "brain-atlas", "niederer", *SOLID_EXAMPLES)]
    # These repeats also warm the file cache for all that follows.
    for label, overrides in (("without a picture", {"output.formats": ["vtu"]}), ("as shipped", {})):
        seconds = whole_process(options.size(5, 1), "poisson", overrides, options.scratch("process"))["timings"]
        goals.append(at_most(f"Launch to result of the example poisson, {label} (s)", seconds["process"], 1))
    rows = []
    for name in options.size(names, ["seismic-basin"]):
        overrides = shortened(name, options)
        label = f"{name} to t = {overrides['time.end']:g}" if "time.end" in overrides else name
        rows.append({"Example": label} | one_and_two(options, name, overrides))
    return Table("examples", "The examples with their output, from launch to exit, one run each.", rows)


def _break_even(rows):
    losing = [number for number, row in enumerate(rows) if row["Speed-up"] <= 1]
    paying = rows[max(losing, default=-1) + 1 :]
    if not paying:
        return "A second rank does not pay at the largest of these sizes."
    return f"Of these sizes, a second rank pays from {paying[0]['Unknowns']:,} unknowns."


def sizes(options):
    repeats = options.size(2, 1)

    def poisson(cells):
        return smooth_poisson(polygons(options, cells), 3)

    def heat(cells):
        overrides = UNIFORM | {"mesh.file": polygons(options, cells, CENTRED), "space.degree": 3, "time.end": 0.5}
        return {"case": "heat-layer", "overrides": overrides}

    for key, caption, job, counts in (
        ("poisson", "Poisson", poisson, options.size((500, 2000, 8000, 20_000), (100,))),
        ("heat", "50 steps of the heat case", heat, options.size((250, 1000, 4000, 8000), (100,))),
    ):
        rows = []
        for cells in counts:
            case, overrides = job(cells).values()
            rows.append({"Cells": cells} | one_and_two(options, case, overrides | NO_OUTPUT, repeats))
        yield Table(key, f"{caption} at p = 3, from launch to exit, best of {repeats}. {_break_even(rows)}", rows)
