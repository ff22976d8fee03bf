"""How much the reaction will amplify an error.

Near an unstable state, an error grows with the solution's own distance from that state, until that distance is as
large as the solution's range. The tiny leading edge of a Fisher-Kolmogorov front decides where the front will be.
"""

import numpy as np

from lymph_mpi.adaptivity.equation import CellTerms
from lymph_mpi.arrays import Array
from lymph_mpi.model.rates import reacts
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.reactions.implicit import linearised
from lymph_mpi.reactions.passes import Programs
from lymph_mpi.space.modes import cell_means, mode_squares, quotient
from lymph_mpi.stepping.state import Stage

# The factor's limit, up to a coarseness. Coarser runs allow larger errors, and their tails run ahead more easily, so
# the limit grows with the square. It cannot depend on the time that is left, as a run may be continued.
_MOST, _FINE, _MOST_OF_ALL = 3e5, 5e-4, 1e10
_NEAR_ZERO = 1e40  # the limit for a tail that tends to zero, and so keeps its digits


def amplification(
    discretisation: Discretisation, programs: Programs, terms: CellTerms, stage: Stage, coarseness: Array | None
) -> tuple[Array, Array]:
    """The factors, at least 1, and the rates of growth: (owned cells, fields). Collective.

    `coarseness` (fields,) is the typical indicator over the field's scale. Without it, only round-off limits them.
    """
    mesh, comm, count = discretisation.mesh, discretisation.comm, terms.capacity.shape[1]
    means = np.concatenate([cell_means(field) for field in (stage.solution, stage.states) if field], axis=1)
    # Without diffusion and data: the rates of change, and their Jacobian.
    rates, jacobian = np.zeros((mesh.owned, count)), np.zeros((*means.shape, means.shape[1]))
    if reacts(discretisation.problem.model):
        rates, jacobian = linearised(programs, discretisation, means, stage.at)
    drift = np.abs(quotient(rates - (terms.reaction @ means[:, :count, None])[..., 0], terms.capacity))
    jacobian[:, :count, :count] -= terms.reaction
    jacobian[:, :count] = quotient(jacobian[:, :count], terms.capacity[..., None])
    drift, growth = np.nan_to_num(drift), _growth(np.nan_to_num(jacobian, posinf=0, neginf=0))[:, :count]
    if not comm.any(growth.any()):
        return np.ones_like(growth), growth
    variation = np.sqrt(mode_squares(stage.solution)[1:].sum(axis=0) / mesh.measure[: mesh.owned, None])
    own = means[:, :count]
    extent = comm.max((own + variation).max(axis=0, initial=-np.inf)) - comm.min(
        (own - variation).min(axis=0, initial=np.inf)
    )
    if coarseness is None:
        least = np.maximum(np.abs(own) / _MOST_OF_ALL, extent / _NEAR_ZERO)
    else:
        least = extent / np.clip(_MOST * (coarseness / _FINE) ** 2, _MOST, _MOST_OF_ALL)
    distance = np.maximum(np.maximum(quotient(drift, growth), variation), least)
    return np.where(growth > 0, np.maximum(quotient(extent, distance), 1), 1), growth


def _growth(jacobian: Array) -> Array:
    """(items, fields): each field's own rate of growth, or else that of all together."""
    growth = np.maximum(np.einsum("cii->ci", jacobian), 0)
    # Together, one field has nothing to add, and two must feed each other.
    fed = len(growth.T) > 2 or (jacobian[:, 0, -1] * jacobian[:, -1, 0] > 0) & (len(growth.T) == 2)
    rows = np.flatnonzero(fed & ~growth.any(axis=1))
    rates = np.linalg.eigvals(jacobian[rows])
    fastest = rates.real.max(axis=1)
    # A conserved sum has the rate 0, give or take round-off.
    growth[rows] = (fastest * (fastest > 1e-6 * np.abs(rates).max(axis=1)))[:, None]
    return growth
