"""Whether a state meets the run's goal, and which of its cells are to blame."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lymph_mpi.adaptivity.settings import AdaptSettings
from lymph_mpi.arrays import Array
from lymph_mpi.refinement import choice, goals, leniency
from lymph_mpi.refinement.evidence import Evidence
from lymph_mpi.refinement.goals import Verdict
from lymph_mpi.refinement.sensitivity import travelled
from lymph_mpi.refinement.spectrum import Spectrum
from lymph_mpi.space.modes import quotient

_LOOK_AHEAD = 20  # steps, over which the growth of a cell's error is extrapolated
_MOST_GROWTH = 30.0  # of that extrapolation
_NORM_FLOOR = 1e-6  # of the dG norm of a field that varies by its own size over the mesh
_SURE_SHARE = 0.5  # of the norm that is foreseen after diffusion, which for a jump is up to twice too large
_FADED = 0.1  # a field that fades is held to its present range, down to this share of its range so far
_BETWEEN_CELLS = 0.2  # the root mean square error in a cell, over its largest jump
_MOST_HIDDEN = 10.0  # times the error that its modes show. A larger jump belongs to the solution
_ON_BOUNDARY = 0.3  # the root mean square error in a cell, over that on its side


@dataclass(frozen=True)
class Scales:
    """What accuracies and relative tolerances are shares of: the largest of the run so far."""

    extremes: list[list[float]] = field(default_factory=list)  # see `goals.extremes`
    norms: list[float] = field(default_factory=list)  # (columns,)
    growth: float = 0.0  # the rate at which the reaction lets an error grow


class Assessment(NamedTuple):
    verdict: Verdict
    scales: Scales  # they hold if the state is accepted
    indicators: Array  # (owned cells,): in the dG norm, or under an accuracy as a share of the range
    estimate: float  # the same for the whole mesh


def assess(evidence: Evidence, settings: AdaptSettings, scales: Scales) -> Assessment:
    """It is the same on any partition. Collective."""
    improvable = choice.improvable(evidence.spectrum, settings)
    scales = scales if evidence.in_time else Scales()
    if settings.accuracy:
        return _of_values(evidence, settings.accuracy, scales, improvable)
    return _of_estimate(evidence, settings, scales, improvable)


def _largest(known: list, found: Array) -> Array:
    return np.maximum(known, found) if np.shape(known) == found.shape else found


def _of_values(evidence: Evidence, accuracy: float, scales: Scales, improvable: Array) -> Assessment:
    spectrum, mesh = evidence.spectrum, evidence.mesh
    points = [source.at for source in evidence.discretisation.problem.point_sources if not source.radius]
    present = goals.extremes(spectrum, leniency.in_range(mesh, points))
    extremes = _largest(scales.extremes, present)
    ranges = np.maximum(goals.ranges(spectrum, present), _FADED * goals.ranges(spectrum, extremes))
    growth, (start, end) = max(scales.growth, evidence.growth.fastest), evidence.discretisation.problem.span
    amplification = evidence.growth.factors * travelled(growth, end - start, accuracy)
    strictness = goals.strictness_of_values(accuracy, ranges, amplification)

    on_boundary = _ON_BOUNDARY * evidence.boundary_errors
    counted = leniency.near_points(mesh, points, accuracy)
    counted *= leniency.at_fixed_corners(mesh, (on_boundary * strictness).max(axis=1) > goals.NEARLY, accuracy)
    counted *= leniency.after_jump(spectrum, strictness, evidence.spreading)
    within = spectrum.errors()
    between = np.minimum(_BETWEEN_CELLS * evidence.jumps, _MOST_HIDDEN * within)
    errors = np.maximum.reduce([within, between, on_boundary])
    excess = expected = counted * (errors * strictness).max(axis=1)
    if evidence.earlier_errors is not None:
        now, before = ((each * strictness).max(axis=1) for each in (within, evidence.earlier_errors))
        expected = excess * np.minimum(quotient(now, before), _MOST_GROWTH ** (1 / _LOOK_AHEAD)) ** _LOOK_AHEAD
    verdict = goals.judged_by_values(mesh, excess, expected, strictness, improvable)

    # An error in one place shifts a steady solution everywhere, and flat cells lock. Neither shows in the modes.
    if not (evidence.in_time or mesh.comm.any(verdict.marked.any())):
        excess = np.maximum(excess, counted * (evidence.correction * strictness).max(axis=1))
        causes = evidence.energies_of_correction * counted[:, None]
        causes = quotient(causes, mesh.comm.sum(evidence.energies.sum(axis=0) + causes.sum(axis=0))).sum(axis=1)
        verdict = goals.judged_by_causes(mesh, excess, causes, strictness, improvable)
    return Assessment(verdict, Scales(extremes.tolist(), growth=growth), accuracy * excess, accuracy * verdict.miss)


def _units(spectrum: Spectrum, diffusivity: Array) -> Array:
    """(columns,): the dG norm of a field that varies by its own size over the mesh. Collective."""
    mesh = spectrum.mesh
    sizes = mesh.comm.max(spectrum.sizes.max(axis=0, initial=0))
    return sizes * np.sqrt(mesh.comm.sum(mesh.measure[: mesh.owned] @ diffusivity)) / leniency.size_of(mesh)


def _norms_after_spreading(evidence: Evidence, spreading: Array) -> Array:
    """(columns,): about the dG norm that the solution will have when its errors count. Collective.

    A layer's squared norm goes as one over its width, which is the range over the slope. Diffusion adds 8 π times the
    `spreading` (owned cells, columns) to the square of that width.
    """
    spectrum, mesh = evidence.spectrum, evidence.mesh
    squared_slopes = quotient(evidence.energies, evidence.diffusivity * mesh.measure[: mesh.owned, None])
    widening = np.sqrt(1 + 8 * np.pi * spreading * quotient(squared_slopes, goals.whole_ranges(spectrum) ** 2))
    return np.sqrt(mesh.comm.sum((evidence.energies / widening).sum(axis=0)))


def _of_estimate(evidence: Evidence, settings: AdaptSettings, scales: Scales, improvable: Array) -> Assessment:
    spectrum, mesh, diffusivity = evidence.spectrum, evidence.mesh, evidence.diffusivity
    units = _units(spectrum, diffusivity)
    unit_strictness = goals.strictness_of_estimate(spectrum, diffusivity, units)
    indicators = evidence.indicators
    if indicators is None:
        indicators = spectrum.errors() * unit_strictness * units / math.sqrt(mesh.catalogue.cell_count)
    counted = leniency.after_jump(spectrum, unit_strictness, evidence.spreading)

    # Each field is measured as if it had the size of the largest.
    sizes = np.where(units > 0, quotient(units, units.max()), 1)
    tolerances = (settings.tolerance or np.inf) * sizes
    if settings.relative_tolerance:
        norms = _largest(scales.norms, np.sqrt(mesh.comm.sum(counted**2 @ evidence.energies)))
        scales = Scales(norms=norms.tolist())
        if evidence.spreading is not None:
            # `counted` falls as the cells get smaller, so each refinement would tighten the tolerance that it aims at.
            norms = np.maximum(norms, _SURE_SHARE * _norms_after_spreading(evidence, evidence.spreading))
        tolerances = np.minimum(tolerances, settings.relative_tolerance * np.maximum(norms, _NORM_FLOOR * units))
    shares = counted * np.linalg.norm(quotient(indicators, tolerances), axis=1)
    strictness = goals.strictness_of_estimate(spectrum, diffusivity, tolerances)
    verdict = goals.judged_by_estimate(mesh, shares, strictness, improvable, evidence.in_time)
    combined = counted * np.linalg.norm(indicators / sizes, axis=1)
    return Assessment(verdict, scales, combined, mesh.comm.norm(combined))
