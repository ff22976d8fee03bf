"""Time courses of stimuli and sources. They are built from plain operations, whose derivatives and bounds they get."""

import math

from lymph_mpi.errors import InputError
from lymph_mpi.expressions.graph import Expression, apply


def pulse(t: Expression, start: Expression, duration: Expression, period: Expression | None = None) -> Expression:
    """1 from `start` until just before `start + duration`, and again in each later period. Otherwise 0."""
    if duration.is_constant and duration.payload < 0:
        raise InputError(f"a pulse cannot last {duration.payload:g}. Write pulse(t, start, duration).")
    begun = apply(">=", t, start)
    if period is None:
        return apply("and", begun, apply("<", t, start + duration))
    shortest = duration.payload if duration.is_constant else 0.0
    if period.is_constant and (period.payload <= 0 or period.payload < shortest):
        raise InputError(
            f"the period of a pulse must be positive and at least its duration, not {period.payload:g}. "
            "Write pulse(t, start, duration, period)."
        )
    # Both counts only grow with t, even with round-off. So the bounds over a span are exact, however long it is.
    starts = apply("floor", (t - start) / period)
    ends = apply("floor", (t - (start + duration)) / period)
    return apply("and", begun, apply(">", starts, ends))


def ricker(t: Expression, frequency: Expression) -> Expression:
    """Ricker's wavelet, which peaks at t = 0 and whose spectrum peaks at the frequency."""
    phase = math.pi * frequency * t
    square = apply("power", phase, 2)
    return (1 - 2 * square) * apply("exp", -square)
