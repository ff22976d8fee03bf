"""A state as the columns and the record of a snapshot, and back."""

from dataclasses import replace

import numpy as np

from lymph_mpi.assembly.points import PointValues
from lymph_mpi.parallel.tables import Ragged, Table
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.space.field import Field
from lymph_mpi.stepping.roles import Saved, as_columns, from_columns
from lymph_mpi.stepping.scheme import Scheme
from lymph_mpi.stepping.state import MEAN, PREVIOUS, SLOPE, State, Step, polynomial

_AT_POINTS = ".points"


def saved_state(state: State) -> Saved:
    """All but the fields that users look at, which are stored anyway."""
    step = state.step
    columns: Table = {}
    for suffix, level in (*state.levels.items(), *state.state_levels.items()):
        columns |= as_columns(polynomial(level), suffix)
    if state.states:
        rows = state.states.by_cell
        for name, values in zip(state.states.space.ranks, rows.values.T, strict=True):
            columns[name + _AT_POINTS] = Ragged(rows.counts, np.ascontiguousarray(values))
    record = {"step": step.number, "time": step.end, "earlier_time": step.start, "last_step": step.length}
    return Saved(record | {"damped": step.damped, "implicit": step.implicit, "window": step.window}, columns)


def restored_state(scheme: Scheme, discretisation: Discretisation, saved: Saved) -> State:
    """The snapshot must have all fields, at the discretisation's degrees. Collective."""
    record, columns = saved
    step = Step(record["earlier_time"], record["time"], record["last_step"], record["step"], record["damped"])
    step = replace(step, implicit=record["implicit"], window=record["window"] and tuple(record["window"]))
    solution, states = (from_columns(columns, space) for space in (discretisation.space, discretisation.local_space))
    assert solution is not None
    levels = {
        suffix: from_columns(columns, space, suffix) for suffix, space in scheme.level_spaces(discretisation).items()
    }
    of_states = {
        suffix: from_columns(columns, discretisation.local_space, suffix) for suffix in (PREVIOUS, MEAN, SLOPE)
    }
    return State(
        discretisation,
        step,
        solution,
        _point_values(discretisation, states, columns) if states else None,
        {suffix: level for suffix, level in levels.items() if level},
        {suffix: level for suffix, level in of_states.items() if level},
    )


def _point_values(discretisation: Discretisation, field: Field, columns: Table) -> PointValues:
    """The stored ones, if they are of these points. Otherwise the polynomial's, within the bounds of any stored."""
    points, space, comm = discretisation.points, field.space, discretisation.comm
    if any(name + _AT_POINTS not in columns for name in space.ranks):
        return PointValues(points, space, points.evaluate(field))
    stored = [columns[name + _AT_POINTS] for name in space.ranks]
    rows = np.column_stack([column.values for column in stored])
    if not comm.any(not np.array_equal(stored[0].counts, points.counts[points.position_of])):
        found = PointValues.from_cells(points, space, rows)
        if comm.norm(found.field.coefficients - field.coefficients) <= 1e-10 * comm.norm(field.coefficients):
            return found
    return PointValues.of(points, field, PointValues(points, space, rows.T).bounds())
