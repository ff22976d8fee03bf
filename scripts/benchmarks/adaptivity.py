"""The parabolic examples, adaptive against uniform."""

from benchmarks.cases import NO_OUTPUT, UNIFORM, error, shortened
from benchmarks.comparison import relative_difference
from benchmarks.processes import whole_process
from benchmarks.report import Table, at_most, targets

_EXAMPLES = {  # with the highest degree, and the target for the time
    "cardiac-slab": (4, 0.6),
    "heat-layer": (5, 1.05),
    "solid-front": (3, 1.05),
    "heterodimer": (4, 1.05),
    "fisher-wave": (3, 1.05),
    "spiral": (4, 1.05),
}


def measure(options):
    repeats, rows, goals = options.size(2, 1), [], []
    for name, (degree, bound) in _EXAMPLES.items():
        changes = shortened(name, options) | NO_OUTPUT | {"adapt.max_degree": degree, "space.degree": degree}
        folders = {kind: options.scratch(f"{name}-{kind}") for kind in ("uniform", "adaptive")}
        uniform = whole_process(repeats, name, changes | UNIFORM, folders["uniform"])
        adaptive = whole_process(repeats, name, changes, folders["adaptive"])
        for kind, summary in zip(folders, (uniform, adaptive), strict=True):
            rows.append(
                {
                    "Example": f"{name} to t = {summary['time']:g}",
                    "Degrees": kind,
                    "Solver": summary["linear_solver"],
                    "Run (s)": summary["timings"]["total"],
                    "Process (s)": summary["timings"]["process"],
                    "Mean unknowns": round(summary["mean_unknowns"]),
                    "Last unknowns": summary["unknowns"],
                    "L² error": error(summary),
                    "dG error": error(summary, "dg"),
                }
            )
        if "u" in uniform["integrals"]:
            rows[-1]["Relative difference"] = relative_difference(folders["adaptive"], folders["uniform"])
        ratio = adaptive["timings"]["process"] / uniform["timings"]["process"]
        goals.append(at_most(f"{name}, launch to exit: adaptive time over uniform", ratio, bound))
        if error(uniform):
            ratio = max(error(adaptive, norm) / error(uniform, norm) for norm in ("l2", "dg"))
            goals.append(at_most(f"{name}: adaptive error over uniform", ratio, 1.1))
    caption = (
        f"One rank, best of {repeats}, with no output but the last snapshot. The run is the summary's total; the "
        "process is from launch to exit. The difference is that of u from the uniform run's."
    )
    yield Table("runs", caption, rows)
    yield targets(goals)
