"""Steps that follow a tolerance, beside the best fixed step with the same error."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from benchmarks.processes import whole_process
from benchmarks.report import Table, at_most, targets
from lymph_mpi.output.history import read_history

QUENCH = """
model = "heat"
mesh = { voronoi = 500 }
material = [{ diffusivity = 1 }]
boundary = [{ on = "left", kind = "dirichlet", value = 0 }]
initial = { u = 1 }
space = { degree = 3, penalty = "auto" }
time = { end = 4 }
output = { formats = ["csv"], every = 0, probes = [[0.1, 0.5], [0.5, 0.5], [1, 0.5]] }
"""
PACED = """
model = "reaction-system"
species = ["u"]
states = ["h"]
mesh = { grid = [20, 10], box = [[0, 10], [0, 5]] }
initial = { h = 1 }
space = { degree = 3 }
time = { end = 1000 }
output = { formats = ["csv"], every = 0, probes = [[3, 2], [9, 4]] }

[[material]]
diffusivity = 0.1
source = { u = "0.5*pulse(t, 0, 2, 1000)*exp(-x^2/2)" }
rate.u = "h*u^2*(1 - u)/0.3 - u/6"
rate.h = "where(u < 0.13, (1 - h)/120, -h/150)"
"""
_TOLERANCE, _OF_THE_REFERENCE = 1e-3, 1e-4


def _run(options, case, overrides):
    """The summary, and the probes as a function of time."""
    folder = options.scratch("steps")
    summary = whole_process(1, case, overrides, folder)
    history = read_history(folder / "probes.csv")
    values = np.column_stack([column for name, column in history.items() if name.endswith("_u")])
    return summary, PchipInterpolator(history["time"], values)


def _compared(options, name, text, first_step):
    """The fixed step shrinks by √2 until its error is no more than a tenth above that of the tolerance."""
    case = options.folder / f"{name}.toml"
    case.write_text(text)
    shorter = options.size({}, {"time.end": 30 * first_step})
    reference = _run(options, case, shorter | {"time.tolerance": _OF_THE_REFERENCE})[1]
    times = reference.x[reference.x > 1e-3 * reference.x[-1]]

    def row(key, value):
        summary, probes = _run(options, case, shorter | {key: value})
        figures = {"Steps": summary["steps"], "Error": float(np.abs(probes(times) - reference(times)).max())}
        return {"Case": name, "Setting": f"{key} = {value:.3g}"} | figures | {"Run (s)": summary["timings"]["total"]}

    varying, step = row("time.tolerance", _TOLERANCE), first_step
    while (fixed := row("time.step", step))["Error"] > 1.1 * varying["Error"] and not options.quick:
        # The error is of second order at best, so no step that this skips could be enough.
        step /= 2 ** (max(np.floor(np.log2(fixed["Error"] / (1.1 * varying["Error"]))), 1) / 2)
    return [varying, fixed]


def measure(options):
    pairs = [_compared(options, "quench", QUENCH, 0.004), _compared(options, "paced", PACED, 0.1)]
    caption = "One rank. The error is the largest in the probes' histories, after the first thousandth of the run."
    yield Table("runs", caption, [row for pair in pairs for row in pair])
    yield targets(
        [at_most(f"{a['Case']}: time over the fixed step's", a["Run (s)"] / b["Run (s)"], 1 / 3) for a, b in pairs]
    )
