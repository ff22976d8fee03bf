import numpy as np
import pytest

from lymph_mpi.adaptivity.clustering import lower_centre


@pytest.mark.mpi
@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
def test_the_threshold_is_the_mean_of_the_lower_cluster(comm, unit):
    random = np.random.default_rng(0)
    low, high = random.uniform(1, 2, 400), random.uniform(20, 30, 30)
    own = np.array_split(np.concatenate([low, high]), comm.size)[comm.rank]
    assert lower_centre(comm, unit * own) == pytest.approx(unit * low.mean(), rel=1e-12)
