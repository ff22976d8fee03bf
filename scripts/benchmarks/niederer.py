"""The example niederer on two ranks, against the converged activation times."""

import re
from pathlib import Path

from benchmarks.cases import NO_OUTPUT
from benchmarks.processes import whole_process
from benchmarks.report import Table, at_most, targets

_MANUAL = Path(__file__).parents[2] / "docs" / "cell-models.md"
_TRIAL = {"mesh.grid": [10, 9, 4], "time.end": 2}


def converged_times():
    """The manual's, by point, in the order of the example's probes."""
    rows = re.findall(r"^\| (\([\d., ]+\)) \| \*\*([\d.]+)\*\* \|", _MANUAL.read_text("utf-8"), re.MULTILINE)
    return {point: float(time) for point, time in rows}


def measure(options):
    overrides = NO_OUTPUT | {"cell_model.file": options.cellml / "ten_tusscher_model_2006_epi.cellml"}
    run = whole_process(1, "niederer", overrides | options.size({}, _TRIAL), options.scratch("niederer"), ranks=2)
    rows = [
        {"Point": point, "Converged (ms)": time, "Ours (ms)": ours, "Error (%)": ours and 100 * (ours / time - 1)}
        for (point, time), ours in zip(converged_times().items(), run["probes"]["arrival_V"], strict=True)
    ]
    caption = f"{run['mesh']['cells']:,} cells, {run['steps']} steps and {sum(run['peak_memory_mb']) / 1024:.1f} GB."
    yield Table("times", caption, rows)
    worst = max(100.0 if row["Ours (ms)"] is None else abs(row["Error (%)"]) for row in rows)
    seconds = run["timings"]["process"]
    yield targets([at_most("Largest error (%)", worst, 3), at_most("From launch to exit (s)", seconds, 600)])
