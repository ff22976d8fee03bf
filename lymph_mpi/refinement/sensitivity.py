"""What becomes of an error in time: diffusion lets it fade, a flow adds it up, and a reaction may amplify it."""

import math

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
_MOST_CARRIED = 4.0  # the factor for a flow. Finer cells lose far less in each crossing


def _crossings(discretisation: Discretisation, terms: CellTerms) -> Array:
    """(owned cells, fields): how many such cells a flow takes an error through, before the end or before it fades."""
    mesh, (start, end) = discretisation.mesh, discretisation.problem.span
    own = slice(mesh.owned)
    speed = terms.upwinding * (discretisation.space.degrees / mesh.diameter)[own, None]
    width = 2 / np.linalg.norm(mesh.geometry.frame[own], axis=(1, 2))[:, None]
    diffusivity = terms.diffusivity - terms.upwinding
    until_the_end = quotient(speed * (end - start), width * terms.capacity)
    return np.where(diffusivity > 0, np.minimum(until_the_end, quotient(speed * width, diffusivity)), until_the_end)


def amplified(state: State, stage: Stage, programs: Programs, terms: CellTerms) -> Array:
    """(owned cells, fields): by how much an error can grow until the end of the run. Collective."""
    discretisation = state.discretisation
    carried = np.minimum(np.sqrt(1 + _crossings(discretisation, terms)), _MOST_CARRIED)
    if not (reacts(discretisation.problem.model) or discretisation.comm.any(terms.reaction.any())):
        return carried
    factors, growth = amplification(discretisation, programs, terms, stage, None)
    time_left = discretisation.problem.span[1] - state.time
    factors = np.minimum(factors, np.exp(np.minimum(growth * time_left, _LARGEST_EXPONENT)))
    return carried * np.maximum(factors - _IN_PASSING, 1)


def spreading(state: State, stage: Stage, programs: Programs, terms: CellTerms, grace: float) -> Array:
    """(owned cells, fields): the squared distance that diffusion covers until an error counts. Collective.

    That is after the time of `grace`, or as soon as a reaction has acted on the error.
    """
    discretisation = state.discretisation
    if reacts(discretisation.problem.model):
        means = np.hstack([cell_means(field) for field in state.polynomials])
        slopes = np.einsum("cii->ci", linearised(programs, discretisation, means, stage.at)[1])
        rates = np.nan_to_num(np.abs(quotient(slopes[:, : terms.capacity.shape[1]], terms.capacity)))
        fastest = discretisation.comm.max(float(rates.max(initial=0)))
        grace = min(grace, 1 / fastest if fastest else math.inf)
    return grace * quotient(terms.diffusivity - terms.upwinding, terms.capacity)
