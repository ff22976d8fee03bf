"""One beat of each model of Chaste's CellML collection, against SciPy."""

import numpy as np

from benchmarks.processes import call
from benchmarks.report import Table, at_most, targets

_SINGLE_CELL_AGREES, _TISSUE_AGREES = 0.1, 1.0  # %


def _difference(times, reference):
    """The larger of those of the activation and the repolarisation, in %."""
    return float(100 * np.nan_to_num(np.abs(np.array(times, dtype=float) / reference - 1), nan=np.inf).max())


def measure(options):
    files = sorted(options.cellml.glob("*.cellml"))[:: 1 if options.whole else options.size(8, 40)]
    cells = dict(zip(files, call("cell_jobs:single_cell", [{"file": file} for file in files]), strict=True))
    read = {file: cell for file, cell in cells.items() if "refused" not in cell}
    rows = [
        {"Model": file.stem, "Single cell (%)": _difference(cell["times"], cell["scipy"])}
        for file, cell in read.items()
    ]
    runs = call("cell_jobs:in_tissue", [{"file": file} | cell["protocol"] for file, cell in read.items()])
    for row, cell, run in zip(rows, read.values(), runs, strict=True):
        row["Tissue (%)"] = _difference(run.get("times", np.nan), cell["scipy"])
        row["Steps"] = run.get("steps")
        row["Remark"] = run.get("failed") or ", ".join(run["warnings"])
    refused = [{"Model": file.stem, "Remark": cell["refused"]} for file, cell in cells.items() if file not in read]
    caption = (
        f"Of {len(files)} files, {len(refused)} are refused; --whole takes all. The differences are those of the times "
        "at which V rises through 50% of its beat and falls through 10%. SciPy's BDF integrates Myokit's own "
        "translation of the file. The tissue has the default tolerance in time."
    )
    yield Table("beats", caption, rows + refused)
    yield targets(
        [
            at_most(f"{column[:-4]}: models that differ by over {bound}%", sum(row[column] > bound for row in rows), 0)
            for column, bound in (("Single cell (%)", _SINGLE_CELL_AGREES), ("Tissue (%)", _TISSUE_AGREES))
        ]
    )
