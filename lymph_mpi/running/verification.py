"""Error bars: repeat a run one degree higher and with half the steps' length, and see how far each number moves."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from lymph_mpi.case.settings import Case
from lymph_mpi.doubts import Doubts, Kind
from lymph_mpi.errors import LymphError
from lymph_mpi.mesh.geometry.registry import GEOMETRIES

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


def _refinements(case: Case, summary: Mapping[str, Any]) -> Iterator[tuple[str, Case]]:
    """At the highest degree that there is, one lower has to do."""
    top = case.adapt.max_degree if case.adapt else max(map(int, summary["degrees"]))
    yield "degree", _with_degree(case, 1 if top < GEOMETRIES[len(summary["mesh"]["box"])].max_degree else -1)
    if case.schedule:
        other = copy.copy(case)
        schedule, span = case.schedule, case.schedule.end - case.schedule.start
        if schedule.tolerance:
            other.schedule = replace(
                schedule, tolerance=schedule.tolerance / 4
            )  # the error goes with the step's square
        else:
            other.schedule = replace(schedule, step=(schedule.step or span / summary["steps"]) / 2)
        other.adapt = case.adapt and replace(case.adapt, every=2 * case.adapt.every)
        yield "step", other


def _combined(join: Callable[[float, float], float], first: Any, second: Any) -> Any:
    """Of two nested tables and lists of one shape, in which None is a missing number."""
    if isinstance(first, Mapping):
        return {key: _combined(join, value, second[key]) for key, value in first.items()}
    if isinstance(first, list):
        return [_combined(join, *pair) for pair in zip(first, second, strict=True)]
    return None if first is None or second is None else join(first, second)


def verified(
    case: Case, summary: Mapping[str, Any], run: Callable[[Case], Mapping[str, Any]], doubts: Doubts
) -> dict[str, Any]:
    """The summary's `uncertainty`, and its `verification` with the part of each refinement. Collective."""
    numbers, parts = {key: summary[key] for key in _REPORTED if key in summary}, {}
    for name, refined in _refinements(case, summary):
        try:
            other = run(refined)
        except LymphError as error:
            doubts.warn(
                Kind.INACCURATE,
                "verify",
                f"The result cannot be verified, as the run with {_WORDS[name]} fails. {error}",
            )
            return {}
        if other["status"] != "finished":
            doubts.warn(
                Kind.IGNORED, "verify", f"Verifying was stopped by {other['stopped_by']}. Resume with --verify."
            )
            return {}
        parts[name] = _combined(lambda a, b: abs(a - b), numbers, other)
    total = _combined(lambda a, b: a + b, parts["degree"], parts["step"]) if case.schedule else parts["degree"]
    return {"uncertainty": total, "verification": parts}


def _numbers(value: Any, path: str = "") -> Iterator[tuple[str, float]]:
    if isinstance(value, Mapping | list):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _numbers(item, f"{path}.{key}" if path else str(key))
    elif value is not None:
        yield path, value


def report(summary: Mapping[str, Any], most: int = 12) -> Iterator[str]:
    """A line for each number, with the refinement that moved it most."""
    values, bars = (
        dict(_numbers(own)) for own in ({key: summary[key] for key in summary["uncertainty"]}, summary["uncertainty"])
    )
    parts = {name: dict(_numbers(part)) for name, part in summary["verification"].items()}
    for path in list(bars)[:most]:
        larger = max(parts, key=lambda name: parts[name][path])
        yield f"verified {path} = {values[path]:.6g} ± {bars[path]:.2g}, mostly from the {larger}"
    if len(bars) > most:
        yield f"summary.json has {len(bars) - most} more under uncertainty"
