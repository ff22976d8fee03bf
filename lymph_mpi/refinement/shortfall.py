"""Say why a run misses its tolerance or its accuracy."""

import numpy as np

from lymph_mpi.adaptivity.settings import AdaptSettings
from lymph_mpi.checks.places import name_of
from lymph_mpi.errors import RunError
from lymph_mpi.refinement.goals import Verdict
from lymph_mpi.stepping.state import State


def _goal(settings: AdaptSettings) -> str:
    if settings.accuracy:
        return f"The accuracy {settings.accuracy:g}"
    given = {"tolerance": settings.tolerance, "relative_tolerance": settings.relative_tolerance}
    return " with ".join(f"adapt.{key} = {value:g}" for key, value in given.items() if value)


def _advice(settings: AdaptSettings, limit: int, is_unfinished: bool) -> str:
    if limit and settings.max_unknowns:
        return f"adapt.max_unknowns = {limit:,} allows no more. Raise that, or ask for less."
    if limit:
        return f"The memory allows about {limit:,} unknowns. Use more nodes, set adapt.max_unknowns, or ask for less."
    if is_unfinished:
        return "The cycles ended too soon. Give a larger adapt.iterations."
    if not settings.refine:
        return f"max_degree = {settings.max_degree} cannot reach it on this mesh. Raise it, or set adapt.refine."
    return (
        "The cells there cannot be split further, so the solution may be singular or have a jump. "
        "Spread a point source over a radius, smooth a jump in the data, or ask for less."
    )


def failed(settings: AdaptSettings, what: str, failure: RunError) -> str:
    return f"{_goal(settings)} may not be met, and the last result stands. {what} has failed: {failure}"


def shortfall(state: State, verdict: Verdict, settings: AdaptSettings, limit: int, is_unfinished: bool) -> str:
    """For an accepted state that misses its goal. `limit` is that of the unknowns, if it is to blame. Collective."""
    mesh, urgency = state.discretisation.mesh, verdict.urgency
    # Rounded, so that all partitions name the same one of several equal cells.
    levels = np.rint(64 * np.log2(np.maximum(urgency, 1e-300)))
    worst = mesh.centroid[: mesh.owned][levels == mesh.comm.max(levels.max(initial=-np.inf))]
    place = next(point for own in mesh.comm.allgather(worst[:1]) for point in own)
    when = f" at t = {state.time:.6g}" if state.discretisation.problem.transient else ""
    return (
        f"{_goal(settings)} is not met{when}: the error is estimated at {verdict.miss:.3g} times as much, "
        f"and is largest near {name_of(place)}. {_advice(settings, limit, is_unfinished)}"
    )
