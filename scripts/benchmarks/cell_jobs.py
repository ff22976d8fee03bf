"""One beat of a CellML model: by SciPy from Myokit's own translation of the file, in our single cell, and in a run."""

import math
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

import lymph_mpi as lm
from lymph_mpi.cell_models.cellml import read_cellml
from lymph_mpi.cell_models.single_cell import first_beat


def _myokit_rates(model):
    """The rates in the file's units, as a function of the time and a list of the states."""
    import myokit.formats.python

    names = {myokit.Name(each): f"y[{k}]" for k, each in enumerate(model.states())}
    names[myokit.Name(model.time())] = "t"
    writer = myokit.formats.python.PythonExpressionWriter()
    writer.set_lhs_function(lambda lhs: names.setdefault(lhs, f"v{len(names)}"))
    equations = [equation for group in model.solvable_order().values() for equation in group]
    lines = [writer.eq(equation) for equation in equations if equation.lhs.var() is not model.time()]
    lines.append(f"return [{', '.join(names[each.lhs()] for each in model.states())}]")
    scope = {"math": SimpleNamespace(**vars(math) | {"exp": lambda x: math.exp(min(x, 700))})}  # Python's raises
    exec("def rates(t, y):\n    " + "\n    ".join(lines), scope)  # numbers and our own names only
    return scope["rates"]


def scipy_beat(file, amplitude, duration, end):
    """Times in ms, which are the steps of SciPy's BDF, and V in mV."""
    import myokit.formats
    from myokit.lib import guess

    model = myokit.formats.importer("cellml").model(file)
    if (stimulus := guess.stimulus_current(model)) is not None:
        stimulus.set_rhs(0)
    potential, own_rates = guess.membrane_potential(model), _myokit_rates(model)
    in_ms = float(myokit.Unit.conversion_factor(model.time_unit(), "ms"))
    in_mv = float(myokit.Unit.conversion_factor(potential.unit(), "mV"))

    def rates(time, state, source):
        values = np.array(own_rates(time / in_ms, state.tolist())) / in_ms
        values[potential.index()] += source / in_mv
        return values

    state, times, values = np.array(model.initial_values(as_floats=True)), [], []
    for span, source in (((0, duration), amplitude), ((duration, end), 0)):
        solution = solve_ivp(rates, span, state, "BDF", args=(source,), rtol=1e-7, atol=1e-11)
        state = solution.y[:, -1]
        times.append(solution.t)
        values.append(solution.y[potential.index()] * in_mv)
    return np.concatenate(times), np.concatenate(values)


def _passages(times, potential, rises, falls):
    up = (potential > rises).argmax()
    down = up + (potential[up:] < falls).argmax()
    activation = np.interp(rises, potential[[up - 1, up]], times[[up - 1, up]])
    repolarisation = np.interp(falls, potential[[down, down - 1]], times[[down, down - 1]])
    return [activation, repolarisation]


def single_cell(file):
    """With the stimulus of `lymph-mpi cell --picture`, when V passes 50% and then 10% of the height of SciPy's beat."""
    try:
        beat = first_beat(read_cellml(Path(file)))
    except lm.LymphError as error:
        return {"refused": str(error).removeprefix(f"{file}: ")}
    stimulus = {"amplitude": beat.pacing.amplitude, "duration": beat.pacing.duration, "end": beat.times[-1]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times, potential = scipy_beat(file, **stimulus)
    peak = potential.argmax()
    lowest = max(potential[: peak + 1].min(), potential[peak:].min())
    height = potential[peak] - lowest
    levels = {"rises": lowest + 0.5 * height, "falls": lowest + 0.1 * height}
    reference = _passages(times, potential, **levels)
    return {
        "protocol": stimulus | levels | {"end": 1.1 * reference[1]},
        "height": height,
        "scipy": reference,
        "times": _passages(beat.times, beat.states[:, 0], **levels),
    }


def in_tissue(file, amplitude, duration, end, rises, falls):
    """The same times from a run with the default steps, in which all points are stimulated alike."""
    case = {
        "model": "reaction-system",
        "cell_model": {"file": file},
        "mesh": {"grid": [1, 1]},
        "material": [{"diffusivity": 0.1, "source": {"V": f"{amplitude}*pulse(t, 0, {duration or 1})"}}],
        "space": {"degree": 1},
        "time": {"end": end},
        "output": {"probes": [[0.5, 0.5]], "beats": {"field": "V", "rises": rises, "falls": falls}},
    }
    try:
        summary = lm.run(case, quiet=True).summary
    except lm.LymphError as error:
        return {"failed": str(error)}
    times = [summary["probes"][f"{event}_1"][0] for event in ("activation", "repolarisation")]
    return {"times": times, "steps": summary["steps"], "warnings": [each["kind"] for each in summary["warnings"]]}
