"""The activation times of Niederer's slab by finite differences, as a reference that shares only the CellML reader.

The states are half a step apart from V, and gates take exponential steps, so the method is of second order in time.
It needs GCC. Run it as: python slab_differences.py FILE.cellml POINTS STEP, with POINTS for each 0.5 mm along x.
"""

import ctypes
import itertools
import math
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from lymph_mpi.cell_models.cellml import read_cellml
from lymph_mpi.cell_models.single_cell import Pacing, SingleCell
from lymph_mpi.expressions.calculus import derivative, is_linear_in
from lymph_mpi.expressions.graph import postorder
from lymph_mpi.expressions.variables import Solution

SIZE, DIFFUSIVITY = np.array([20, 7, 3]), np.array([0.0952984, 0.0125758, 0.0125758])
POINTS = [*itertools.product((0, 20), (0, 7), (0, 3)), (10, 3.5, 1.5)]
_GHOSTS, _LANES = 4, 16  # as in the C file
_TO_VERTEX = np.array([-5, 49, -245, 1225, 1225, -245, 49, -5]) / 2048  # from the eight centres around it
_FROZEN_AFTER, _STIRRED, _BAND_INTERVAL = 2.0, 0.01, 0.04  # ms, mV, ms
_IN_C = {"add": "{} + {}", "subtract": "{} - {}", "multiply": "{} * {}", "divide": "{} / {}", "or": "{} + {}"}
_IN_C |= {"where": "{} != 0 ? {} : {}", "power": "powf({}, {})", "abs": "fabsf({})"}
_IN_C |= {test: f"{{}} {test} {{}} ? 1.f : 0.f" for test in ("<", "<=", ">", ">=")} | {"and": "{} * {}"}
_IN_C |= {"exp": "exponential({})", "log": "logf({})", "sqrt": "sqrtf({})"}


def _statements(roots, variables, prefix):
    """Lines of C that compute the formulas, and the names of the results."""
    names, lines = {}, []
    for node in postorder(roots):
        if node.op in ("constant", "variable"):
            names[node] = f"({node.payload:.9e}f)" if node.is_constant else variables[node.payload.field]
        else:
            names[node] = f"{prefix}{len(lines)}"
            lines.append(f"float {names[node]} = {_IN_C[node.op].format(*(names[arg] for arg in node.args))};")
    return lines, [names[root] for root in roots]


def _reaction(model):
    names = model.state_names()
    rates = model.formulas(names).rates
    states = {name: f"states[{k} * nx + x]" for k, name in enumerate(names[1:])}
    slopes = {
        name: derivative(rate, Solution(name))
        for name, rate in zip(states, rates[1:], strict=True)
        if is_linear_in(rate, Solution(name))
    }
    lines, results = _statements([*rates[1:], *slopes.values()], states | {"V": "now"}, "a")
    decays = dict(zip(slopes, results[len(states) :], strict=True))
    for name, rate in zip(states, results, strict=False):
        lines.append(f"{states[name]} += step * {rate} * {f'phi(step * {decays[name]})' if name in decays else 1};")
    more, (current,) = _statements(rates[:1], states | {"V": "middle"}, "b")
    body = "\n".join([*lines, *more])
    return f"""#define STATES {len(states)}
static void react(int low, int high, int nx, float step, const float *rest, const float *u, float *earlier,
                  float *states, float *rate) {{
#pragma omp simd
for (int x = low; x < high; x++) {{
float now = rest[0] + u[x], middle = rest[1] + 1.5f * u[x] - 0.5f * earlier[x];
earlier[x] = u[x];
{body}
rate[x] = {current} - rest[2];
}} }}"""


def _compiled(model):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "react.h").write_text(_reaction(model))
        flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp-simd", "-shared", "-fPIC", "-I", folder]
        library = Path(folder, "slab.so")
        subprocess.run(["gcc", *flags, Path(__file__).with_suffix(".c"), "-o", library, "-lm"], check=True)
        return ctypes.CDLL(str(library))


class _Grid(ctypes.Structure):
    _fields_ = [("counts", ctypes.c_int * 3), ("arrays", ctypes.c_void_p * 8), ("weights", ctypes.c_float * 3)]


def _address(array):
    return array.ctypes.data_as(ctypes.c_void_p)


def activation_times(file, along, step, size=SIZE, points=POINTS):
    """When V passes 0 at the points. Across the fibres, the spacing is as much finer as the front is slower."""
    model = read_cellml(Path(file))
    library, cell = _compiled(model), SingleCell(model, {})
    rest = CubicSpline(*cell.beat(cell.initial, Pacing(1, 100, 0, 0), 200))
    spacing = 0.5 / np.round(along * np.sqrt(DIFFUSIVITY[0] / DIFFUSIVITY))
    nx, ny, nz = counts = np.round(size / spacing).astype(int)
    corner = np.round(1.5 / spacing).astype(np.int32)
    low, high = np.zeros((2, nz, ny), np.int32)
    fields = np.zeros((5, nz, ny, nx + 2 * _GHOSTS), np.float32)
    states = np.zeros((nz, ny, len(cell.initial) - 1, nx), np.float32)
    near = np.s_[: corner[2] + 2 * _GHOSTS, : corner[1] + 2 * _GHOSTS]
    high[near] = _LANES * math.ceil((corner[0] + 2 * _GHOSTS) / _LANES)
    states[near] = cell.initial[1:, None]
    weights = DIFFUSIVITY / spacing**2
    grid = ctypes.byref(_Grid(tuple(counts), tuple(map(_address, (low, high, *fields, states))), tuple(weights)))
    substeps = math.ceil(step * 6.6 * weights.sum() / 2)

    around = np.round(np.divide(points, spacing)).astype(int)[..., None] + np.arange(-4, 4)  # (points, axes, 8)
    around = np.minimum(np.maximum(around, -1 - around), 2 * counts[:, None] - 1 - around)
    stencils = around[:, 2, :, None, None], around[:, 1, None, :, None], around[:, 0, None, None, :] + _GHOSTS
    times, before = np.full(len(points), np.nan), np.full(len(points), cell.initial[0])
    for number in range(round(100 / step)):
        time, middle = number * step, (number + 0.5) * step
        resting = np.float32([rest(time)[0], rest(middle)[0], rest(middle, 1)[0]])
        stimulus = ctypes.c_float(35.714 * (middle < 2))
        library.advance(grid, ctypes.c_float(step), substeps, _address(resting), stimulus, _address(corner))
        if number % round(_BAND_INTERVAL / step) == 0:
            limits = map(ctypes.c_float, (time + step, _FROZEN_AFTER, _STIRRED))
            library.move_band(grid, *limits, _address(np.float32(rest(middle)[1:])))
        after = rest(time + step)[0] + fields[0][stencils] @ _TO_VERTEX @ _TO_VERTEX @ _TO_VERTEX
        passes = np.isnan(times) & (after > 0)
        times[passes] = time + step * before[passes] / (before - after)[passes]
        before = after
        if np.isfinite(times).all():
            break
    return times.tolist()


if __name__ == "__main__":
    for point, moment in zip(POINTS, activation_times(sys.argv[1], int(sys.argv[2]), float(sys.argv[3])), strict=True):
        print(point, f"{moment:.4f}")
