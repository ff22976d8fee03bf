"""The examples beside another checkout, such as the last release."""

from benchmarks.cases import shortened
from benchmarks.hardware import one_core
from benchmarks.processes import best, whole_process
from benchmarks.report import Table, at_least, at_most, targets

_SPEED_UPS = {
    "cardiac-slab": 6,
    "spiral": 3,
    "solid-front": 2.2,
    "heterodimer": 1.4,
    "fisher-wave": 1.4,
    "heat-layer": 1.4,
}
_MEMORY = 1.5


def _in_turns(options, name, rounds):
    """Each side's best run. In turns, a change of load on the machine meets both."""
    checkouts = {"Theirs": {"PYTHONPATH": str(options.against)}, "Ours": None}
    case, folder = options.against / "lymph_mpi" / "examples" / f"{name}.toml", options.scratch("release")
    runs = {side: [] for side in checkouts}
    for _ in range(rounds):
        for side, variables in checkouts.items():
            runs[side].append(whole_process(1, case, shortened(name, options), folder, 1, variables))
    return {side: best(own) for side, own in runs.items()}


def measure(options):
    rounds, rows, goals = options.size(3, 1), [], []
    for name, bound in options.size(_SPEED_UPS, {"fisher-wave": 1.4}).items():
        seconds = {side: run["timings"]["process"] for side, run in _in_turns(options, name, rounds).items()}
        # No second process draws there, so the run's own peak of memory is the whole.
        with one_core():
            bound_runs = _in_turns(options, name, options.size(2, 1))
        memory = {side: run["peak_memory_mb"][0] for side, run in bound_runs.items()}
        rows.append({"Example": name} | {f"{side} (s)": value for side, value in seconds.items()})
        rows[-1] |= {f"{side}, one core (s)": run["timings"]["process"] for side, run in bound_runs.items()}
        rows[-1] |= {f"{side} (MB)": value for side, value in memory.items()}
        goals.append(at_least(f"{name}: times their speed", seconds["Theirs"] / seconds["Ours"], bound))
        goals.append(at_most(f"{name}: times their memory", memory["Ours"] / memory["Theirs"], _MEMORY))
    yield Table("times", f"Their case files, with all output, from launch to exit, best of {rounds}.", rows)
    yield targets(goals)
