"""Rates that switch when a species passes a level, as their mean over a step in which it does.

Taken at the middle of the step alone, such a switch leaves an error of first order.
"""

import functools
from collections.abc import Sequence

from lymph_mpi.expressions.graph import ONE, Expression, apply, postorder, replaced
from lymph_mpi.reactions.system import RateSystem

_SWITCHES = ("<", "<=", ">", ">=", "heaviside", "sign")


def switches_of(system: RateSystem, rates: Sequence[Expression]) -> list[Expression]:
    """Those in the species, and in no state."""
    names = [unknown.payload for unknown in system.unknowns]
    species, states = names[: system.species], names[system.species :]
    found = (node for node in postorder(rates) if node.op in _SWITCHES)
    return [node for node in found if not node.names.isdisjoint(species) and node.names.isdisjoint(states)]


def across_switches(system: RateSystem, changes: Sequence[Expression]) -> RateSystem:
    """For species that are in the middle of these changes. Each side of a switch counts for its share of the step."""
    switches = switches_of(system, system.rates)
    if not switches:
        return system
    margins = [switch.args[0] - (switch.args[1] if len(switch.args) > 1 else 0) for switch in switches]
    ends = [{k: system.unknowns[k] + side * change for k, change in enumerate(changes)} for side in (-0.5, 0.5)]
    before, after = (system.at(values, switches) for values in ends)
    first, last = (system.at(values, margins) for values in ends)
    shares = (
        apply("where", apply("!=", old, new), start / (start - end), 1)
        for old, new, start, end in zip(before, after, first, last, strict=True)
    )
    share_before = functools.reduce(lambda a, b: apply("min", a, b), shares, ONE)
    formulas = [*system.rates, *system.jacobian.values()]
    early, late = (replaced(formulas, dict(zip(switches, side, strict=True))) for side in (before, after))
    means = [old if old is new else new + share_before * (old - new) for old, new in zip(early, late, strict=True)]
    count = len(system.rates)
    jacobian = dict(zip(system.jacobian, means[count:], strict=True))
    return RateSystem(system.unknowns, system.species, tuple(means[:count]), jacobian, system.linear)
