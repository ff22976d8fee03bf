"""The values that the data of a problem take."""

import itertools

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.data.time_rule import TimeRule
from lymph_mpi.doubts import Doubts
from lymph_mpi.kernels.instant import Instant, TimeAverage
from lymph_mpi.model.parameters import key_for, value_label
from lymph_mpi.model.rates import reacts
from lymph_mpi.model.structure import is_vetted
from lymph_mpi.problem.discretisation import Discretisation

_TIMES, _JUMPS = 16, 8  # at which the data are tried: evenly spaced ones, and around so many of their jumps
_WINDOWS = 512  # in which jumps and pulses are looked for
_AT_A_JUMP = 30


def sample_times(discretisation: Discretisation, until: float) -> list[float]:
    """Times from the start on at which to try the data, with some in their pulses. Collective."""
    comm, span = discretisation.comm, discretisation.problem.span
    if until <= span[0] or not comm.any(discretisation.signals):
        return [span[0]]
    times, edges = np.linspace(span[0], until, _TIMES).tolist(), np.linspace(span[0], until, _WINDOWS + 1).tolist()
    rule = TimeRule(discretisation.signals, span[0], edges[1] - edges[0], span, Doubts(comm, lambda _: None))
    for start, end in [window for window in zip(edges, edges[1:], strict=False) if rule.jumps(*window)][:_JUMPS]:
        within = rule.average(start, end, TimeAverage.at(end)).times
        times += within[:: 1 + len(within) // _AT_A_JUMP]
    return sorted(set(times))


def only_diffuses(discretisation: Discretisation, name: str) -> bool:
    """Whether a field has no reaction, source or flow within the body. Collective."""
    model, problem = discretisation.problem.model, discretisation.problem
    if not (is_vetted(model) and model.keeps_sign) or problem.point_sources:
        return False
    if reacts(model) and not model.conditions_by_field:
        return False
    keys = [key_for(key, name, model.conditions_by_field) for key in ("rate", "reaction", "source", "velocity")]
    terms = (
        value
        for table in discretisation.binding.materials.tables
        for key, value in table.items()
        if key in keys or key.startswith(f"cross_diffusivity.{name}.")
    )
    return not discretisation.comm.any(any(not value.is_zero for value in terms))


def boundary_range(discretisation: Discretisation, name: str, until: float) -> Array | None:
    """The negated lowest and the highest of its fixed and ambient values; None if it has an inflow. Collective."""
    assembler, comm, found = discretisation.assembler, discretisation.comm, np.full(2, -np.inf)
    label = value_label(list(discretisation.space.ranks).index(name), name)
    by_field = discretisation.problem.model.conditions_by_field
    kind, film = (key_for(key, name, by_field) for key in ("kind", "coefficient"))
    data = [table[key] for table in assembler.materials.tables for key in (label, film) if key in table]
    if comm.any(any(value.fields for value in data)):
        return None
    times = sample_times(discretisation, until) if comm.any(any(value.changes for value in data)) else [until]
    with assembler.visiting():
        for side, time in itertools.product(assembler.select().boundary, times):
            with assembler.batcher.context.showing(Instant(time)):
                weight = side[film] if side[kind] == "robin" else float(side[kind] == "dirichlet")
                value, weight = np.broadcast_arrays(side[label], weight)
            levels = value[weight > 0] / weight[weight > 0]
            has_inflow = value[weight <= 0].any() or (weight < 0).any()
            own = [-levels.min(initial=np.inf), levels.max(initial=-np.inf)]
            found = np.maximum(found, np.inf if has_inflow else own)
    found = comm.max(found)
    return None if found[1] == np.inf else found


def initial_range(discretisation: Discretisation, name: str) -> Array:
    """The negated lowest and the highest of a field's initial values, at the quadrature points. Collective."""
    problem, assembler, found = discretisation.problem, discretisation.assembler, np.full(2, -np.inf)
    if problem.transient and (initial := problem.initial_formulas().get(name)):
        with assembler.visiting(problem.span[0], tables=discretisation.tables_with({"initial data": initial})):
            for cell in assembler.select().cell:
                found = np.maximum(found, [-cell["initial data"].min(), cell["initial data"].max()])
    return discretisation.comm.max(found)
