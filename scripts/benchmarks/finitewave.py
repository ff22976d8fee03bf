"""The arrival time of cardiac-slab beside Finitewave, each at its cheapest setting within 1%."""

from benchmarks.cases import NO_OUTPUT, UNIFORM
from benchmarks.peers.environment import peer_process
from benchmarks.processes import timed_call, whole_process
from benchmarks.report import Table, at_least, at_most, targets

_CONVERGED = 13.026  # ms, at the far probe
_END = 13.2  # ms; Finitewave stops at the arrival
# The cheapest that a search found. Both errors of Finitewave delay the front, so neither hides the other.
_THEIRS = {"spacing": 0.45 / 7, "step": 0.0036}
_OURS = UNIFORM | {"mesh.grid": [20, 5, 2], "space.degree": 4, "time.step": 0.05}


def measure(options):
    job = options.size(_THEIRS, {"spacing": 0.09, "step": 0.02})
    (theirs,), seconds = timed_call("peers.finitewave_jobs:slab", [job], **peer_process("finitewave"))
    overrides = _OURS | NO_OUTPUT | {"time.end": _END}
    ours = whole_process(options.size(3, 1), "cardiac-slab", overrides, options.scratch("finitewave"))
    grid = " × ".join(map(str, _OURS["mesh.grid"]))
    rows = [
        {
            "Code": f"Finitewave {theirs['version']}",
            "Setting": f"{theirs['points']:,} points {job['spacing']:.3g} mm apart, steps of {job['step']} ms",
            "Error (%)": 100 * (theirs["arrival"] / _CONVERGED - 1),
            "Process (s)": seconds,
            "Without imports (s)": theirs["timings"]["solution"],
            "Steps alone (s)": theirs["timings"]["steps"],
        },
        {
            "Code": "Ours",
            "Setting": f"{grid} cells at p = {_OURS['space.degree']}, steps of {_OURS['time.step']} ms",
            "Error (%)": 100 * (ours["probes"]["arrival_u"][1] / _CONVERGED - 1),
            "Process (s)": ours["timings"]["process"],
            "Without imports (s)": ours["timings"]["total"],
        },
    ]
    caption = "The process is from launch to exit. Without imports, both times still hold the set-up and the compiling."
    yield Table("slab", caption, rows)
    goals = [at_most(f"{row['Code']}: error of the arrival time (%)", abs(row["Error (%)"]), 1) for row in rows]
    for column in ("Process (s)", "Without imports (s)"):
        goals.append(at_least(f"{column[:-4]}: times Finitewave's speed", rows[0][column] / rows[1][column], 50))
    yield targets(goals)
