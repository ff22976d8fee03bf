"""Move the cuts of the partition until every rank has about the same work."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.distributed.partition import balanced_cuts, imbalance, owned_costs
from lymph_mpi.parallel.tables import Fetch


def rebalanced(
    mesh: LocalMesh, unknowns: Array, limit: float, weights: Array | float = 1
) -> tuple[LocalMesh, Fetch] | None:
    """If the imbalance of the unknowns (owned cells,) passes the limit and can be bettered. Collective."""
    costs = np.rint(weights * owned_costs(mesh.geometry, unknowns)).astype(np.int64)
    if imbalance(mesh.comm, costs) <= limit:
        return None
    cuts = balanced_cuts(mesh.comm, costs, mesh.comm.size)
    return None if (cuts == mesh.cuts).all() else mesh.moved(cuts)
