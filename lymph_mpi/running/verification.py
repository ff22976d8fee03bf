"""Error bars: repeat a run one degree higher and with half the steps' length, and see how far each number moves."""

import copy
import itertools
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lymph_mpi.case.settings import Case
from lymph_mpi.checks.field_ranges import LEAST_RANGE, amplitudes
from lymph_mpi.checks.histories import Columns, Histories, distance
from lymph_mpi.doubts import Kind
from lymph_mpi.errors import LymphError
from lymph_mpi.mesh.geometry.registry import GEOMETRIES
from lymph_mpi.output.folder import HISTORY, PROBES
from lymph_mpi.output.history import measure_columns, read_history
from lymph_mpi.parallel.communicator import Communicator
from lymph_mpi.problem.entries import takes_changing_coefficients
from lymph_mpi.running.simulation import Simulation
from lymph_mpi.space.modes import extremes
from lymph_mpi.stepping.state import State
from lymph_mpi.waves.scheme import WaveScheme

Rerun: TypeAlias = Callable[[Case, Path | None, Histories], Mapping[str, Any]]  # it gives the summary
Others: TypeAlias = Mapping[str, Mapping[str, Columns]]  # histories by refinement and file

FOLDER = "verifying"
MATTERS = 0.05  # of a history's range
_FAINT = 0.02  # of the highest seismogram: a lower one may be all noise
_ROUND_OFF = 1e-12  # a measure that changes less may be a total that is conserved at zero
_MOST_LINES = 12  # of the report in the log
_REPORTED = ("probes", "integrals", "measures")
_WORDS = {"degree": "another degree", "step": "shorter steps"}


def _with_degree(case: Case, change: int) -> Case:
    other, given = copy.copy(case), case.degree
    if callable(given):
        other.degree = lambda x: given(x) + change
    else:
        other.degree = max(given + change, 1) if isinstance(given, int) else f"max(({given}) + {change}, 1)"
    if case.adapt:
        # Under a tolerance, a higher limit alone might change nothing.
        goals = {name: getattr(case.adapt, name) for name in ("tolerance", "relative_tolerance", "accuracy")}
        goals = {name: goal and goal / 4**change for name, goal in goals.items()}
        other.adapt = replace(case.adapt, max_degree=case.adapt.max_degree + change, **goals)
    return other


def _refinements(simulation: Simulation, summary: Mapping[str, Any]) -> Iterator[tuple[str, Case]]:
    """At the highest degree that there is, one lower has to do."""
    case, scheme = copy.copy(simulation.case), simulation.scheme
    case.output = replace(case.output, formats=(), every=0)
    top = case.adapt.max_degree if case.adapt else max(map(int, summary["degrees"]))
    yield "degree", _with_degree(case, 1 if top < GEOMETRIES[len(summary["mesh"]["box"])].max_degree else -1)
    if schedule := case.schedule:
        other = copy.copy(case)
        if schedule.tolerance:  # the error goes with the square of the step
            other.schedule = replace(
                schedule, tolerance=schedule.tolerance / 4, step=schedule.step and schedule.step / 2
            )
        elif isinstance(scheme, WaveScheme):
            step = scheme.schedule.length
            other.schedule = replace(schedule, step=step / scheme.substeps_in(step) / 2)
        else:
            other.schedule = replace(schedule, step=schedule.length / 2)
        other.adapt = case.adapt and replace(case.adapt, every=2 * case.adapt.every)
        yield "step", other


def _combined(join: Callable[[float, float], float], first: Any, second: Any) -> Any:
    """Of two nested tables and lists of one shape, in which None is a missing number."""
    if isinstance(first, Mapping):
        return {key: _combined(join, value, second[key]) for key, value in first.items()}
    if isinstance(first, list):
        return [_combined(join, *pair) for pair in zip(first, second, strict=True)]
    return None if first is None or second is None else join(first, second)


def _histories(comm: Communicator, folder: Path | None, kept: Histories) -> dict[str, Columns]:
    """Files also have what came before a restart."""
    if folder is None:
        return {name: kept.columns(name) for name in (PROBES, HISTORY)}
    return comm.on_root(lambda: {name: read_history(folder / name) for name in (PROBES, HISTORY)})


def verified(
    simulation: Simulation, summary: Mapping[str, Any], folder: Path | None, run: Rerun, has_advanced: bool
) -> dict[str, Any]:
    """The summary's `uncertainty` and `verification`, or else its new status. Collective.

    The further runs keep their snapshots in the folder, and go on from them unless the run itself `has_advanced`.
    """
    comm, doubts = simulation.comm, simulation.doubts
    numbers, parts, others = {key: summary[key] for key in _REPORTED if key in summary}, {}, {}

    def clear() -> None:
        if folder:
            comm.on_root(lambda: shutil.rmtree(folder / FOLDER, ignore_errors=True))

    if has_advanced:
        clear()
    for name, refined in _refinements(simulation, summary):
        own, kept = folder and folder / FOLDER / name, Histories()
        try:
            other = run(refined, own, kept)
        except LymphError as error:
            message = f"The result cannot be verified, as the run with {_WORDS[name]} fails. {error}"
            doubts.warn(Kind.INACCURATE, "verify", message)
            clear()
            return {}
        if other["status"] != "finished":
            simulation.reporter.note("Verifying has not finished. It goes on from here with --resume --verify.")
            return {"status": other["status"], "stopped_by": other["stopped_by"]}
        parts[name], others[name] = _combined(lambda a, b: abs(a - b), numbers, other), _histories(comm, own, kept)
    clear()
    assert simulation.histories is not None
    own_histories = _histories(comm, folder, simulation.histories)
    misfits = [*_of_probes(simulation, summary, own_histories, others), *_of_measures(summary, own_histories, others)]
    _tell(simulation, max(misfits, default=None))
    total = _combined(lambda a, b: a + b, parts["degree"], parts["step"]) if "step" in parts else parts["degree"]
    return {"uncertainty": total, "verification": parts}


class _Misfit(NamedTuple):
    share: float
    column: str
    time: float
    cause: str


def _misfit(own: Columns, others: Mapping[str, Columns], column: str, size: float) -> _Misfit:
    distances = {name: distance(own, other, column) for name, other in others.items()}
    worst = int((total := np.sum(list(distances.values()), axis=0)).argmax())
    cause = max(distances, key=lambda name: distances[name][worst])
    return _Misfit(float(total[worst] / size), column, float(own["time"][worst]), cause)


def _of_file(file: str, own: Mapping[str, Columns], others: Others, steady: bool) -> tuple[Columns, dict[str, Columns]]:
    """The rows of a steady run are cycles, of which the last counts."""
    rows = slice(-1 if steady else 0, None)
    first, *rest = ({k: v[rows] for k, v in each[file].items()} for each in (own, *others.values()))
    return first, dict(zip(others, rest, strict=True))


def _sizes(state: State) -> dict[str, float]:
    """About the range of each unknown, or the largest value of one that has a natural zero. Collective."""
    comm, sizes = state.discretisation.comm, {}
    is_scalar = takes_changing_coefficients(state.discretisation.problem.model)
    for name, part in state.named().items():
        largest = comm.max(float(amplitudes(part).max(initial=0)))
        spread = comm.max(np.array(extremes(part))[:, 0] * [-1, 1]).sum() if is_scalar else largest
        sizes[name] = max(float(spread), LEAST_RANGE * largest)
    return sizes


def _of_probes(
    simulation: Simulation, summary: Mapping[str, Any], histories: Mapping[str, Columns], others: Others
) -> Iterator[_Misfit]:
    """Of the unknowns and their arrival times, as shares of their ranges. Each seismogram counts by its own height."""
    sizes, schedule = _sizes(simulation.state), simulation.case.schedule
    own, refined = _of_file(PROBES, histories, others, schedule is None)
    names = iter(list(own)[2:])  # after the step and the time
    for field, values in summary["probes"].items() if own else ():
        by_probe = [list(itertools.islice(names, np.size(value))) for value in values]
        traces = np.array([[own[name] for name in probe] for probe in by_probe])
        if (field not in sizes and not field.startswith("arrival_")) or np.isnan(traces).all():
            continue
        traces = np.where(np.isnan(traces), schedule.start if schedule else 0.0, traces)
        heights = np.ptp(traces, axis=2).max(axis=1)
        least = max(heights.max(), sizes.get(field, 0.0)) * (_FAINT if isinstance(simulation.scheme, WaveScheme) else 1)
        for probe, size in zip(by_probe, np.maximum(heights, least), strict=True):
            yield from (_misfit(own, refined, name, size) for name in probe if size)


def _of_measures(summary: Mapping[str, Any], histories: Mapping[str, Columns], others: Others) -> Iterator[_Misfit]:
    """As shares of their largest values. One that changes by more than half may be all error, as a zero is."""
    if not summary["steps"]:
        return
    own, refined = _of_file(HISTORY, histories, others, steady=False)
    for name, value in summary.get("measures", {}).items():
        columns = [c for c in measure_columns(name, np.array(value, dtype=float)) if c in own]
        # A flux that is a mean over a step differs with the steps. Its first value is NaN, which leaves it out here.
        size = np.abs([own[column] for column in columns]).max(initial=0)
        found = (_misfit(own, refined, column, size) for column in columns if size > 0)
        yield from (misfit for misfit in found if misfit.share < 0.5 and size * misfit.share > _ROUND_OFF)


def _tell(simulation: Simulation, worst: _Misfit | None) -> None:
    if worst is None:
        return
    when = f" at t = {worst.time:.6g}" if simulation.case.schedule else ""
    text = f"{worst.column} changes by {worst.share:.1%} of its range{when}, mostly with {_WORDS[worst.cause]}."
    if worst.share <= MATTERS:
        simulation.reporter.note(f"Over the whole run, at most {text}")
        return
    remedy = "a higher degree or a finer mesh" if worst.cause == "degree" else "a smaller time.step or time.tolerance"
    simulation.doubts.warn(Kind.INACCURATE, "verified", f"The result is not converged: {text} Use {remedy}.")


def _numbers(value: Any, path: str = "") -> Iterator[tuple[str, float]]:
    if isinstance(value, Mapping | list):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _numbers(item, f"{path}.{key}" if path else str(key))
    elif value is not None:
        yield path, value


def report(summary: Mapping[str, Any], hidden: Collection[str] = ()) -> Iterator[str]:
    """A line for each of the numbers with the largest bars, beside the largest value of their field or measure."""
    values, bars = (
        dict(_numbers({k: summary[k] for k in summary["uncertainty"]})),
        dict(_numbers(summary["uncertainty"])),
    )
    parts = {name: dict(_numbers(part)) for name, part in summary["verification"].items()}
    shares: dict[str, float] = {}
    for section, by_name in summary["uncertainty"].items():
        for name in (name for name in by_name if section == "measures" or name not in hidden):
            size = max((abs(value) for _, value in _numbers(summary[section][name])), default=0.0)
            shares |= {path: bar / (size + bar + 1e-300) for path, bar in _numbers(by_name[name], f"{section}.{name}")}
    shown = sorted(shares, key=lambda path: -shares[path])[:_MOST_LINES]
    for path in shown:
        larger = max(parts, key=lambda name: parts[name][path])
        yield f"verified {path} = {values[path]:.6g} ± {bars[path]:.2g}, mostly from the {larger}"
    if len(bars) > len(shown):
        yield f"summary.json has {len(bars) - len(shown)} more under uncertainty"
