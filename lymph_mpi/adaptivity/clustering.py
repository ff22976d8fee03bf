"""Split indicators in two by k-means."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.parallel.communicator import Communicator


def lower_centre(comm: Communicator, tau: Array) -> float:
    """The lower of the two k-means centres of all indicators. Collective."""
    pieces = comm.gather(tau)

    def cluster() -> float:
        from sklearn.cluster import KMeans

        values = np.concatenate(pieces)
        top = values.max()
        if np.ptp(values) <= 1e-9 * top:
            return float(top)
        # Rounded, so that the round-off of another partition cannot lead the random starts elsewhere.
        means = KMeans(2, n_init=10, random_state=0).fit(np.round(values / top, 10)[:, None])
        upper = means.labels_ == means.cluster_centers_.argmax()
        return float(values[~upper].mean() or 1e-3 * values[upper].mean())

    return comm.on_root(cluster)
