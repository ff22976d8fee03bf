"""What a step does at one point, written once as formulas. They run as machine code, or by NumPy.

Each function gives the inputs and the outputs of a `Program`, as rows by name.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.compiled.program import Repeat, Rows
from lymph_mpi.expressions.graph import ONE, ZERO, Expression, apply, replaced, variable
from lymph_mpi.reactions.elimination import Elimination, identity_less
from lymph_mpi.reactions.switching import across_switches
from lymph_mpi.reactions.system import RateSystem

STEP = variable("the length of the step")
TOLERANCE = variable("the tolerance of sub-steps")

# The step times a rate that is taken explicitly. Above 1 that is unstable. A gate's exponential is exact, so it may go
# that far, whereas the others would lose accuracy sooner.
STIFF, STIFF_FOR_A_GATE = 0.3, 1.0
# A species with gates is stiff in the upstroke of a front. Sub-steps lag the diffusion there, and have over twice the
# error of the explicit step. So that serves nearly up to 0.5, where the forecast of the species turns unstable.
STIFF_WITH_GATES = 0.45
SETTLED = 5  # the step times a species' own decay, above which it is at rest before the step ends
MISFIT = 0.05  # between a stiff state's rate at the means and its exponential, above which it takes sub-steps
MOST_SUBSTEPS = 2000
_MOST_ITERATIONS = 50
_GAMMA = 1 + 0.5**0.5  # with this root Rosenbrock's method is L-stable, and a decaying mode keeps its sign


class Formulas(NamedTuple):
    inputs: Rows
    outputs: Rows
    repeat: Repeat | None = None


def variables(name: str, numbers: Iterable[int]) -> list[Expression]:
    return [variable(f"{name} {k}") for k in numbers]


def sizes_of(system: RateSystem) -> list[Expression]:
    """Scalars: about the largest value of each unknown."""
    return variables("the size of", range(len(system.unknowns)))


def _unknowns(system: RateSystem) -> dict[str, Sequence[Expression]]:
    return {"species": system.unknowns[: system.species], "states": system.unknowns[system.species :]}


def _folded(op: str, terms: Iterable[Expression], start: Expression = ZERO) -> Expression:
    return functools.reduce(lambda a, b: apply(op, a, b), terms, start)


def _size(a: Expression) -> Expression:
    return apply("abs", a)


def _mean_growth(z: Any) -> Any:
    """(exp(z) - 1 - z) / z²."""
    small = np.abs(z) < 0.02
    safe = np.where(small, 1.0, z)
    series = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720 + z / 5040))))
    return np.where(small, series, (np.expm1(safe) / safe - 1) / safe)


def _phi2(z: Expression) -> Expression:
    return ONE / 2 if z is ZERO else Expression("phi2", (z,), _mean_growth)


class _Relaxation(NamedTuple):
    """Over one step of  w' = rate + slope (w - start)."""

    mean: Expression
    mean_rate: Expression

    @classmethod
    def of(cls, start: Expression, rate: Expression, slope: Expression, trend: Expression = ZERO) -> "_Relaxation":
        """`trend` is by how much the rate at a fixed w changes over the step."""
        z = STEP * slope
        phi2 = _phi2(z)
        phi1 = 1 + z * phi2
        lag = apply("where", apply("<", _size(z), 0.01), -1 / 12 - z / 24, (phi2 - phi1 / 2) / z) * trend
        return cls(start + STEP * (phi2 * rate + lag), phi1 * rate + z * lag)


def explicit_step(system: RateSystem, follows_trend: bool) -> Formulas:
    """One step from the species in its middle. Gates take an exponential, and may be as stiff as they like.

    All rates see the means of the states over the step, so sums that the rates conserve are conserved. With
    `follows_trend`, a gate also sees how the species change, which makes its last value of second order.
    """
    species, start = range(system.species), system.unknowns
    changes = variables("the change of", species)
    system = across_switches(system, changes) if follows_trend else system
    later = {start[k]: start[k] + changes[k] / 4 for k in species} | {variable("t"): variable("t") + STEP / 4}
    means: dict[int, Expression] = {}
    mean_rates: dict[int, Expression] = {}

    def relaxation(k: int, trend: bool) -> _Relaxation:
        terms = [system.rates[k], system.slope(k)]
        rate, slope = system.at(means, terms)
        if not trend:
            return _Relaxation.of(start[k], rate, slope)
        later_rate, later_slope = system.at(means, replaced(terms, later))
        settled = _Relaxation.of(start[k], rate, slope).mean - start[k]
        drift = later_rate - rate + (later_slope - slope) * settled
        # Beyond a switch in the rate there is no trend to follow.
        is_smooth = apply("<=", _size(later_slope - slope), _size(slope) / 4)
        return _Relaxation.of(start[k], rate, slope, apply("where", is_smooth, 4 * drift, 0))

    for k in system.first_gates:
        means[k], mean_rates[k] = relaxation(k, follows_trend)
    forecasts = {k: relaxation(k, False) for k in system.general}
    decays = [-STEP * system.slope(k) for k in system.general]
    early_decays = system.at(means, decays)
    means |= {k: forecast.mean for k, forecast in forecasts.items()}
    for k in system.later_gates:
        means[k], mean_rates[k] = relaxation(k, follows_trend)
    rest = [*species, *system.general]
    mean_rates |= zip(rest, system.at(means, [system.rates[k] for k in rest]), strict=True)

    def misfit(k: int, early_decay: Expression, mean_decay: Expression) -> Expression:
        """A state that starts at zero may turn stiff only within the step."""
        is_stiff = apply(">", apply("max", early_decay, mean_decay), STIFF)
        allowed = MISFIT * _size(forecasts[k].mean_rate) + 1e-4 * sizes_of(system)[k] / STEP
        return apply("and", is_stiff, apply(">", _size(mean_rates[k] - forecasts[k].mean_rate), allowed))

    each_misfit = map(misfit, system.general, early_decays, system.at(means, decays))
    misfits = [_folded("or", each_misfit)] if system.general else []
    states = [start[k] + STEP * mean_rates[k] for k in system.states]
    outputs = {"rates": [mean_rates[k] for k in species], "states": states, "misfit": misfits}
    return Formulas(_unknowns(system) | ({"changes": changes} if follows_trend else {}), outputs)


def stiffness_test(system: RateSystem) -> Formulas:
    """Whether `explicit_step` would be inaccurate, and whether a species would be at rest within the step.

    The matrix of how strongly each unknown moves the others in a step must have no eigenvalue beyond 1. That is so if
    the identity less this matrix has positive pivots, whatever the units.
    """
    capacities = variables("the capacity of", range(system.species))
    for_species = STIFF_WITH_GATES if system.first_gates else STIFF
    reach = {k: STEP / for_species / capacity for k, capacity in enumerate(capacities)}
    for k in system.states:
        limit = STIFF if k in system.general else STIFF_FOR_A_GATE
        reach[k] = STEP / limit / (1 + STEP * apply("max", -system.slope(k), 0))
    pulls = {(of, by): reach[of] * _size(slope) for (of, by), slope in system.jacobian.items()}
    pulls |= {(k, k): STEP / STIFF * apply("max", system.slope(k), 0) for k in system.states}
    rows = range(len(system.unknowns))
    pivots = Elimination(identity_less(pulls, rows), rows).pivots.values()
    is_stiff = apply("not", _folded("and", (apply(">", pivot, 0) for pivot in pivots), ONE))
    settled = (apply("<", STEP * system.slope(k), -SETTLED * capacity) for k, capacity in enumerate(capacities))
    return Formulas(_unknowns(system) | {"capacities": capacities}, {"verdicts": [is_stiff, _folded("or", settled)]})


def explicit_substeps(system: RateSystem) -> Formulas:
    """`explicit_step` as often as the `clock` says, while the species also follow a constant `drift`.

    Their last `slopes` foresee their values in the middle of a sub-step. After a misfit the clock stays at -1.
    """
    species, values = range(system.species), system.unknowns
    capacities, drifts, slopes = (variables(f"the {name} of", species) for name in ("capacity", "drift", "slope"))
    (left,) = clock = variables("the clock", range(1))
    step = explicit_step(system, follows_trend=False).outputs
    middles = {k: values[k] + STEP / 2 * slopes[k] for k in species}
    rates, states, misfits = (system.at(middles, step[name]) for name in ("rates", "states", "misfit"))
    new_slopes = [rates[k] / capacities[k] + drifts[k] for k in species]
    still_left = apply("where", _folded("or", misfits), -1, left - 1)
    inputs = _unknowns(system) | {"capacities": capacities, "drifts": drifts, "slopes": slopes, "clock": clock}
    outputs = {"species": [values[k] + STEP * new_slopes[k] for k in species], "states": states}
    outputs |= {"slopes": new_slopes, "clock": [still_left]}
    return Formulas(inputs, outputs, Repeat(still_left, MOST_SUBSTEPS))


def substeps(system: RateSystem) -> Formulas:
    """Rosenbrock's two-stage method of second order, which keeps linear invariants, with steps by its own error.

    The species also follow a constant `drift`. The `clock` holds the share of the step that is left, and that of the
    next sub-step.
    """
    rows, values = range(len(system.unknowns)), system.unknowns
    capacities = variables("the capacity of", range(system.species))
    drifts = variables("the drift of", range(system.species))
    left, wanted = clock = variables("the clock", range(2))
    scales = [1 / capacity for capacity in capacities] + [ONE] * len(system.states)
    rates = [rate * scale for rate, scale in zip(system.rates, scales, strict=True)]
    rates[: system.species] = (rate + drift for rate, drift in zip(rates, drifts, strict=False))

    share = apply("min", wanted, left)
    length = share * STEP
    slopes = {key: apply("where", apply("<", _size(s), np.inf), s, 0) for key, s in system.jacobian.items()}
    implicit = {(of, by): _GAMMA * length * scales[of] * slope for (of, by), slope in slopes.items()}
    matrix = Elimination(identity_less(implicit, rows), rows)
    first = matrix.solve(dict(enumerate(rates)))
    ahead = system.at({k: values[k] + length * first[k] for k in rows}, rates)
    second = matrix.solve({k: ahead[k] - 2 * first[k] for k in rows})
    new = [values[k] + length * (1.5 * first[k] + 0.5 * second[k]) for k in rows]

    # Filtered, so that a stiff mode which only settles does not ask for short steps.
    errors = matrix.solve({k: length * (first[k] + second[k]) / 2 for k in rows})
    sizes = [apply("max", _size(values[k]), _size(new[k])) + 0.01 * size for k, size in enumerate(sizes_of(system))]
    excess = _folded("max", (_size(errors[k]) / (TOLERANCE * sizes[k] + 1e-250) for k in rows))
    is_finite = apply("<", excess, np.inf)
    # A switch that the solution slides along would ask for ever shorter steps. An explosion must get them, or the
    # method would step over it and come out finite.
    growth = (1 - _folded("min", matrix.pivots.values(), ONE)) / (_GAMMA * share)
    may_force = apply("and", is_finite, apply("<", growth, MOST_SUBSTEPS / 20))
    accepted = apply("or", apply("<=", excess, 1), apply("and", may_force, apply("<=", share, 2 / MOST_SUBSTEPS)))
    factor = apply("where", is_finite, apply("min", apply("max", 0.9 / (excess + 1e-10).sqrt(), 0.1), 5), 0.1)
    poison = _folded("add", (rate - rate for rate in rates))  # NaN where a rate has no value
    still_left = left - accepted * share + poison
    kept = [apply("where", accepted, new[k], values[k]) + poison for k in rows]
    inputs = _unknowns(system) | {"capacities": capacities, "drifts": drifts, "clock": clock}
    outputs = {"species": kept[: system.species], "states": kept[system.species :]}
    outputs["clock"] = [still_left, apply("max", share * factor, may_force * (1.5 / MOST_SUBSTEPS))]
    return Formulas(inputs, outputs, Repeat(still_left - 1e-12, MOST_SUBSTEPS))


def implicit_rates(system: RateSystem) -> Formulas:
    """All rates after a backward Euler step of the states, which must all be gates of the first kind."""
    ends: dict[int, Expression] = {}
    rates: dict[int, Expression] = {}
    for k in system.first_gates:
        rate, slope = system.at(ends, [system.rates[k], system.slope(k)])
        rates[k] = rate / (1 - STEP * slope)
        ends[k] = system.unknowns[k] + STEP * rates[k]
    of_species = system.at(ends, system.rates[: system.species])
    return Formulas(_unknowns(system), {"rates": of_species, "state rates": [rates[k] for k in system.states]})


def plain_rates(system: RateSystem) -> Formulas:
    outputs = {"rates": system.rates[: system.species], "state rates": system.rates[system.species :]}
    return Formulas(_unknowns(system), outputs)


def newton_for_states(system: RateSystem) -> Formulas:
    """A backward Euler step from the `earlier` states, at given species."""
    states, values = system.states, system.unknowns
    earlier = dict(zip(states, variables("the earlier", states), strict=True))
    implicit = {key: STEP * slope for key, slope in system.jacobian.items() if min(key) >= system.species}
    residuals = {k: values[k] - earlier[k] - STEP * system.rates[k] for k in states}
    updates = Elimination(identity_less(implicit, states), states).solve(residuals)
    unsettled = _folded("or", (apply(">", _size(updates[k]), 1e-11 * _size(values[k])) for k in states))
    inputs = _unknowns(system) | {"earlier": list(earlier.values()), "updates": variables("the update of", states)}
    outputs = {"states": [values[k] - updates[k] for k in states], "updates": [updates[k] for k in states]}
    return Formulas(inputs, outputs, Repeat(unsettled, _MOST_ITERATIONS))


def species_slopes(system: RateSystem) -> tuple[list[tuple[int, int]], Formulas]:
    """The derivatives of the species' rates by the species, while the states follow by a backward Euler step."""
    matrix = {key: slope for key, slope in system.jacobian.items() if key[0] < system.species}
    of_states = {key: STEP * slope for key, slope in system.jacobian.items() if key[0] >= system.species}
    rest = Elimination(matrix | identity_less(of_states, system.states), system.states).rest
    return list(rest), Formulas(_unknowns(system), {"slopes": list(rest.values())})


def linearisation(system: RateSystem) -> Formulas:
    outputs = {"rates": system.rates[: system.species], "slopes": list(system.jacobian.values())}
    return Formulas(_unknowns(system), outputs)
