"""The values that the data of a problem take."""

import numpy as np

from lymph_mpi.data.time_rule import TimeRule
from lymph_mpi.doubts import Doubts
from lymph_mpi.kernels.instant import TimeAverage
from lymph_mpi.problem.discretisation import Discretisation

_TIMES, _JUMPS = 16, 8  # at which the data are tried: evenly spaced ones, and around so many of their jumps
_WINDOWS = 512  # in which jumps and pulses are looked for
_AT_A_JUMP = 30


def sample_times(discretisation: Discretisation, until: float) -> list[float]:
    """From the start on, with some in the pulses of the data. Collective."""
    comm, span = discretisation.comm, discretisation.problem.span
    if until <= span[0] or not comm.any(discretisation.signals):
        return [span[0]]
    times, edges = np.linspace(span[0], until, _TIMES).tolist(), np.linspace(span[0], until, _WINDOWS + 1).tolist()
    rule = TimeRule(discretisation.signals, span[0], edges[1] - edges[0], span, Doubts(comm, lambda _: None))
    for start, end in [window for window in zip(edges, edges[1:], strict=False) if rule.jumps(*window)][:_JUMPS]:
        within = rule.average(start, end, TimeAverage.at(end)).times
        times += within[:: 1 + len(within) // _AT_A_JUMP]
    return sorted(set(times))
