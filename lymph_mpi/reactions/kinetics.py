"""Integrate the rates over one step at each point.

Mostly one evaluation does, at the forecast middle of the step. Only cells where that would be inaccurate take
sub-steps: a few explicit ones if that is enough, as in the upstroke of a cell model, and otherwise implicit ones.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.compiled.program import Arrays
from lymph_mpi.kernels.instant import Instant, TimeAverage
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions import formulas
from lymph_mpi.reactions.formulas import Formulas
from lymph_mpi.reactions.passes import Programs, Recipe, Swept
from lymph_mpi.reactions.system import SETTING, Setting
from lymph_mpi.space.field import Field
from lymph_mpi.space.modes import quotient

SUBSTEP_TOLERANCE = 1e-3
# Explicit sub-steps cost a tenth of implicit ones. They are half as long as would pass the test, which only samples.
_EXPLICIT_COUNTS, _MARGIN = (4, 8, 16, 32), 2
_SAMPLES = 5  # points of each cell at which the stiffness is tested


class Forecast(NamedTuple):
    """What is expected of the species over a step, and the mean reaction that goes with that change."""

    start: Array
    middle: Array
    change: Array
    reaction: Array
    sizes: dict[Any, float] | None = None  # of the unknowns at the start, if an earlier pass has found them


class Interval(NamedTuple):
    length: float
    times: TimeAverage  # at which the data are taken
    at: Instant  # for coefficients


class Reacted(NamedTuple):
    reaction: Array  # its mean over the step, as a load
    states: Array  # (states, points)
    settled: Array  # the cells in which a species is at rest before the step ends
    change: Array | None  # of the species, in those cells; None if no rank has any
    is_finite: bool  # on all ranks
    sizes: dict[Any, float]


def rate_scalars(discretisation: Discretisation, interval: Interval) -> tuple[dict[Any, Any], bool]:
    """The scalars of the programs, and whether the rates need their mean over the times."""
    setting = Setting(discretisation.points, interval.at, interval.times)
    scalars = {"t": interval.times.middle, formulas.STEP.payload: interval.length, SETTING: setting}
    return scalars, interval.times.rough and discretisation.traits.has_rates_in_time


class Kinetics:
    """For one discretisation. States are (states, points). All methods are collective."""

    def __init__(self, programs: Programs, discretisation: Discretisation, tolerance: float | None = None) -> None:
        """Under a `tolerance`, gates follow the trend of the species, and sub-steps are at least as accurate."""
        self.discretisation, self._points = discretisation, discretisation.points
        self._passes = programs.passes(discretisation)
        self._follows_trend = bool(tolerance and discretisation.local_space.ranks)
        self._tolerance = min(tolerance or SUBSTEP_TOLERANCE, SUBSTEP_TOLERANCE)
        self._may_repeat_explicitly = tolerance is None
        self._sample_capacities: Array | None = None

    @cached_property
    def _samples(self) -> Array:
        """Spread over each cell's patches, and over the axes of their rules."""
        spread = np.sort((np.arange(_SAMPLES) + 0.1) * 0.6180339887498949 % 1)
        return (self._points.offsets[:-1, None] + (spread * self._points.counts[:, None]).astype(np.int64)).ravel()

    @cached_property
    def _mode_scales(self) -> Array:
        space, mesh = self.discretisation.space, self.discretisation.mesh
        return np.repeat(mesh.measure[: mesh.owned] ** -0.5, space.basis.modes(space.degrees[: mesh.owned]))

    @cached_property
    def _has_gates(self) -> Array:
        """For each of `points.cells`."""
        has_gates = np.zeros(len(self._points.cells), dtype=bool)
        for run, system in zip(self._points.by_material, self._passes.systems, strict=True):
            has_gates[run.cells] = bool(system.first_gates)
        return has_gates

    def _sizes(self, species: Array, states: Array) -> dict[Any, float]:
        """About the largest value of each unknown. One that is zero so far is taken to be small beside the others."""
        count = len(self.discretisation.space.ranks)
        of_species = [np.abs(species[k::count] * self._mode_scales).max(initial=0) for k in range(count)]
        sizes = self.discretisation.comm.max(np.append(of_species, np.abs(states).max(axis=1, initial=0)))
        sizes = np.where(sizes > 0, sizes, 1e-6 * sizes.max())
        names = formulas.variables("the size of", range(len(sizes)))
        return {name.payload: size for name, size in zip(names, sizes.tolist(), strict=True)}

    def step(self, forecast: Forecast, states: Array, sources: Array | None, interval: Interval) -> Reacted:
        """`sources` are those of the states."""
        discretisation, space = self.discretisation, self.discretisation.space
        sampled = states.take(self._samples, axis=1)  # indexing would transpose the memory, which slows what follows
        scalars, is_averaged = rate_scalars(discretisation, interval)
        sizes = forecast.sizes or self._sizes(forecast.start, sampled)
        scalars |= sizes | {formulas.TOLERANCE.payload: self._tolerance}
        recipe = Recipe(formulas.explicit_step, (self._follows_trend,), sources is not None, is_averaged)
        fields = {"species": Field(space, forecast.middle)}
        fields |= {"changes": Field(space, forecast.change)} if self._follows_trend else {}
        given = {"states": states} | ({} if sources is None else {"sources": sources})
        with discretisation.comm.together(2) as flags, discretisation.assembler.visiting(interval.at):
            swept = self._passes.fused(recipe, fields, given, scalars)
            stiff, settled = self._stiff_cells(swept, sampled, recipe, scalars)
            integrals, change, is_finite = swept.integrals, None, swept.is_finite
            if len(stiff):
                points = np.sort(self._points.points_of(stiff))
                counts = self._explicit_counts(stiff, swept, sampled, recipe, scalars)
                counts[settled] = 0
                changes = self._substeps(points, counts, forecast, given, swept, recipe, scalars)
                integrals, change = (self._points.project(values, space) for values in (swept.rates, changes))
                is_finite = bool(np.isfinite(integrals.sum() + swept.states.sum()))
            flags[:] = not is_finite, len(settled)
        fails, settles = flags
        change = (np.zeros(space.size) if change is None else change) if settles else None
        return Reacted(integrals, swept.states, settled, change, not fails, sizes)

    def _verdicts(self, chosen: Array | slice, swept: Swept, sampled: Array, recipe: Recipe, scalars: dict) -> Array:
        """(2, chosen samples), of `formulas.stiffness_test` in the middle of the step."""
        samples = self._samples[chosen]
        if self._sample_capacities is None or self.discretisation.traits.has_changing_coefficients:
            self._sample_capacities = self.discretisation.capacities(self._points.batch_at(self._samples))
        inputs = {
            "species": swept.values["species"].take(samples, axis=1),
            "states": (sampled[:, chosen] + swept.states.take(samples, axis=1)) / 2,
            "capacities": self._sample_capacities[:, chosen],
        }
        test = Recipe(formulas.stiffness_test, is_averaged=recipe.is_averaged)
        return self._passes.at(test, samples, inputs, scalars)["verdicts"]

    def _stiff_cells(self, swept: Swept, sampled: Array, recipe: Recipe, scalars: dict) -> tuple[Array, Array]:
        """Those that need sub-steps, and those of them in which a species settles."""
        points, samples = self._points, self._samples
        if not len(samples):
            return samples, samples
        verdicts = self._verdicts(slice(None), swept, sampled, recipe, scalars)
        suspects = [samples[verdicts[0] != 0]]
        suspects += [run.points.start + np.flatnonzero(misfit) for run, misfit in swept.misfits if misfit.any()]
        if not swept.is_finite:
            suspects.append(np.flatnonzero(~np.isfinite(swept.rates.sum(axis=0) + swept.states.sum(axis=0))))
        if not any(map(len, suspects)):
            return suspects[0], suspects[0]
        settled = samples[verdicts.all(axis=0)]
        return np.unique(points.cells_of(np.concatenate(suspects))), np.unique(points.cells_of(settled))

    def _explicit_counts(self, stiff: Array, swept: Swept, sampled: Array, recipe: Recipe, scalars: dict) -> Array:
        """(owned cells,): how many explicit sub-steps do for each stiff one. Zero if it needs implicit ones."""
        points, length = self._points, scalars[formulas.STEP.payload]
        counts = np.zeros(len(points.cells), dtype=np.int64)
        places = np.sort(points.position_of[stiff])
        places = places[self._has_gates[places] & self._may_repeat_explicitly]
        for count in _EXPLICIT_COUNTS:
            if not len(places):
                break
            chosen = (_SAMPLES * places[:, None] + np.arange(_SAMPLES)).ravel()
            shorter = scalars | {formulas.STEP.payload: _MARGIN * length / count}
            is_stiff = self._verdicts(chosen, swept, sampled, recipe, shorter)[0].reshape(-1, _SAMPLES).any(axis=1)
            counts[points.cells[places[~is_stiff]]], places = count, places[is_stiff]
        return counts

    def _substeps(
        self,
        points: Array,
        counts: Array,
        forecast: Forecast,
        given: Arrays,
        swept: Swept,
        recipe: Recipe,
        scalars: dict,
    ) -> Array:
        """Redo these points in `swept`. Returns the change of the species (species, all points)."""
        space, length = self.discretisation.space, scalars[formulas.STEP.payload]
        start, change, reaction = (
            self._points.evaluate(Field(space, values)).take(points, axis=1)
            for values in (forecast.start, forecast.change, forecast.reaction)
        )
        capacities = self.discretisation.capacities(self._points.batch_at(points))
        drifts = change / length - quotient(reaction, capacities)
        inputs = {"species": start, "capacities": capacities, "drifts": drifts, "slopes": change / length}
        inputs |= {name: rows.take(points, axis=1) for name, rows in given.items()}
        ends, states = np.full_like(start, np.nan), np.empty_like(inputs["states"])

        def advance(write: Callable[..., Formulas], chosen: Array, clock: Array, step: float) -> None:
            own = {name: rows.take(chosen, axis=1) for name, rows in inputs.items()} | {"clock": clock}
            steps = scalars | {formulas.STEP.payload: step}
            found = self._passes.at(recipe._replace(write=write, options=()), points[chosen], own, steps)
            is_done = (np.abs(found["clock"][0]) <= 1e-12) & np.isfinite(found["states"].sum(axis=0))
            ends[:, chosen], states[:, chosen] = np.where(is_done, found["species"], np.nan), found["states"]

        for count, chosen in groups(counts[self._points.cells_of(points)]):
            if count:
                advance(formulas.explicit_substeps, chosen, np.full((1, len(chosen)), float(count)), length / count)
        if len(rest := np.flatnonzero(~np.isfinite(ends.sum(axis=0)))):
            advance(formulas.substeps, rest, np.ones((2, len(rest))), length)
        changes = np.zeros_like(swept.rates)
        changes[:, points] = ends - start
        swept.rates[:, points] = ((ends - start) / length - drifts) * capacities
        swept.states[:, points] = states
        return changes
