"""The line force in SPECFEM2D. Its input is made from the samples in its own folder."""

import math
import re
import resource
import subprocess

import numpy as np

from benchmarks import line_force as problem
from benchmarks.processes import JobFailed

_OFF = (
    "PML_BOUNDARY_CONDITIONS",
    *(f"absorb{side}" for side in ("bottom", "right", "top", "left")),
    "output_color_image",
    "output_postscript_snapshot",
    "save_binary_seismograms_single",
)


def _changed(sample, values, tables=()):
    """`tables` replace the rows of numbers that follow some keys."""
    text = sample.read_text()
    for key, value in values.items():
        text, count = re.subn(rf"(?m)^{key}\s*=.*$", f"{key} = {value}", text)
        if not count:
            raise JobFailed(f"{sample} has no key {key}. Use SPECFEM2D 8.1.")
    text = re.sub(r"(?m)^\s*\d.*\n", "", text)
    for key, row in tables:
        text = re.sub(rf"(?m)^{key} = .*$", rf"\g<0>\n{row}", text)
    return text


def _write_input(home, folder, elements, step):
    values = dict.fromkeys(_OFF, ".false.") | {
        "NSTEP": math.ceil((problem.END - problem.START) / step),
        "DT": step,
        "NGNOD": 4,
        "use_existing_STATIONS": ".true.",
        "nbmodels": 1,
        "nbregions": 1,
        "interfacesfile": "interfaces.dat",
        "xmax": problem.SIDE,
        "nx": elements,
        "NTSTEP_BETWEEN_OUTPUT_INFO": 100000,
        "NTSTEP_BETWEEN_OUTPUT_IMAGES": 100000,
    }
    material = f"1 1 {problem.DENSITY} {problem.VP} {problem.VS} 0 0 9999 9999 0 0 0 0 0 0"
    tables = ("nbmodels", material), ("nbregions", f"1 {elements} 1 {elements} 1")
    source = {"xs": problem.SOURCE[0], "zs": problem.SOURCE[1], "f0": problem.FREQUENCY, "factor": 1.0}
    side = problem.SIDE
    files = {
        "Par_file": _changed(home / "DATA" / "Par_file", values, tables),
        "SOURCE": _changed(home / "DATA" / "SOURCE", source),
        "STATIONS": "".join(f"S{k} XX {x} {z} 0 0\n" for k, (x, z) in enumerate(problem.RECEIVERS)),
        "interfaces.dat": f"2\n2\n0 0\n{side} 0\n2\n0 {side}\n{side} {side}\n{elements}\n",
    }
    for name in ("DATA", "OUTPUT_FILES"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / "DATA" / name).write_text(text)


def run(home, folder, elements, step):
    """On so many elements of degree 4 along a side. The CPU seconds are those of its mesher and its solver."""
    _write_input(home, folder, elements, step)
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    for program in ("xmeshfem2D", "xspecfem2D"):
        done = subprocess.run([home / "bin" / program], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise JobFailed(f"{program} ended with status {done.returncode}:\n{done.stdout[-2000:]}{done.stderr}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    tables = [
        [np.loadtxt(next((folder / "OUTPUT_FILES").glob(f"XX.S{k}.?X{axis}.semd"))) for axis in "XZ"]
        for k in range(len(problem.RECEIVERS))
    ]
    times, traces = np.moveaxis(tables, -1, 0)
    return {
        "seconds": after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime,
        # Its wavelet or its force has the other sign, by version.
        "misfit": min(problem.misfit(times[0, 0], sign * traces) for sign in (1, -1)),
        "unknowns": 2 * (4 * elements + 1) ** 2,
    }
