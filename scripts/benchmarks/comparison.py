"""Compare stored solutions, where there is no exact one."""

import numpy as np

from lymph_mpi import Snapshot


def relative_difference(folder, reference):
    """Of the last u in two output folders, in the root mean square over fixed random points of their box."""
    snapshots = Snapshot(folder), Snapshot(reference)
    low, high = np.transpose(snapshots[1].mesh["box"])
    points = np.random.default_rng(0).uniform(low, high, (5000, len(low)))
    values, expected = (snapshot.evaluate("u", points) for snapshot in snapshots)
    return float(np.linalg.norm(values - expected) / np.linalg.norm(expected))
