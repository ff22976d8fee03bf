"""What becomes of an error in time: diffusion lets it fade, a flow adds it up, and a reaction may amplify it."""

import math
from typing import NamedTuple

import numpy as np

from lymph_mpi.adaptivity.equation import CellTerms
from lymph_mpi.adaptivity.growth import amplification
from lymph_mpi.arrays import Array
from lymph_mpi.model.rates import reacts
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions.implicit import linearised
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.space.modes import cell_means, quotient
from lymph_mpi.stepping.state import Stage, State

_LARGEST_EXPONENT = 100.0
_IN_PASSING = 20.0  # the factor that cells show while a front pushes them through its threshold, and nothing grows
_TAIL = 1e3  # the factor from which a cell counts as holding a tail
_DRIFT = 8.0  # times its squared error: the error that a front adds with each width that it moves
_MOST_CARRIED = 4.0  # the factor for a flow or a front. Finer cells lose far less in each crossing


def _crossings(discretisation: Discretisation, terms: CellTerms) -> Array:
    """(owned cells, fields): how many such cells a flow takes an error through, before the end or before it fades."""
    mesh, (start, end) = discretisation.mesh, discretisation.problem.span
    own = slice(mesh.owned)
    speed = terms.upwinding * (discretisation.space.degrees / mesh.diameter)[own, None]
    width = 2 / np.linalg.norm(mesh.geometry.frame[own], axis=(1, 2))[:, None]
    diffusivity = terms.diffusivity - terms.upwinding
    until_the_end = quotient(speed * (end - start), width * terms.capacity)
    return np.where(diffusivity > 0, np.minimum(until_the_end, quotient(speed * width, diffusivity)), until_the_end)


class Growth(NamedTuple):
    factors: Array  # (owned cells, fields): by how much an error can grow until the end
    fastest: float = 0.0  # the largest rate at which one does
    of_tails: float = 0.0  # the same, in the cells that hold a tail


def amplified(state: State, stage: Stage, programs: Programs, terms: CellTerms) -> Growth:
    """At the means of the cells. Collective."""
    discretisation = state.discretisation
    carried = np.minimum(np.sqrt(1 + _crossings(discretisation, terms)), _MOST_CARRIED)
    if not (reacts(discretisation.problem.model) or discretisation.comm.any(terms.reaction.any())):
        return Growth(carried)
    factors, growth = amplification(discretisation, programs, terms, stage, None)
    time_left = discretisation.problem.span[1] - state.time
    factors = np.minimum(factors, np.exp(np.minimum(growth * time_left, _LARGEST_EXPONENT)))
    rates = discretisation.comm.max(np.array([growth.max(initial=0), growth[factors > _TAIL].max(initial=0)]))
    return Growth(carried * np.maximum(factors - _IN_PASSING, 1), *rates.tolist())


def travelled(growth: float, duration: float, accuracy: float) -> float:
    """By how much fronts must be more accurate, so that they are in the right place in the end.

    A front moves by about its width for each e-fold of growth, and its speed errs with the square of its error.
    """
    return min(max(math.sqrt(_DRIFT * growth * duration * accuracy), 1), _MOST_CARRIED)


def longest_step(growth: float, duration: float, accuracy: float) -> float:
    """A tail is too small for the error of a step to show. It errs by (growth step)² / 6 for each e-fold it grows."""
    return math.sqrt(6 * accuracy / (growth * duration)) / growth if growth else math.inf


class Grace(NamedTuple):
    """The time after a switch in the data, in which errors that fade need not count."""

    elapsed: float = 0.0
    left: float = 0.0


def spreading(state: State, stage: Stage, programs: Programs, terms: CellTerms, grace: Grace) -> Array | None:
    """(owned cells, fields): the squared distance that diffusion covers until an error counts. Collective.

    The grace also ends once a reaction has had time to act. After it, there is None.
    """
    discretisation, left = state.discretisation, grace.left
    if reacts(discretisation.problem.model):
        means = np.hstack([cell_means(field) for field in state.polynomials])
        slopes = np.einsum("cii->ci", linearised(programs, discretisation, means, stage.at)[1])
        rates = np.nan_to_num(np.abs(quotient(slopes[:, : terms.capacity.shape[1]], terms.capacity)))
        fastest = discretisation.comm.max(float(rates.max(initial=0)))
        left = min(left, 1 / fastest - grace.elapsed) if fastest else left
    return left * quotient(terms.diffusivity - terms.upwinding, terms.capacity) if left > 0 else None
