import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.mesh.distributed.curve import hilbert_order
from lymph_mpi.mesh.distributed.local import distribute
from lymph_mpi.mesh.distributed.partition import balanced_cuts, even_cuts, owned_costs

pytestmark = pytest.mark.mpi


def test_the_curve_steps_from_neighbour_to_neighbour():
    points = np.random.default_rng(0).permutation(np.argwhere(np.ones((32, 32)))) + [4e5, -7e6]
    assert (np.abs(np.diff(points[hilbert_order(points)], axis=0)).sum(axis=1) == 1).all()
    assert hilbert_order(np.ones((3, 2))).tolist() == [0, 1, 2]


@pytest.mark.parametrize(("cells", "parts"), [(1, 4), (2, 3), (200, 1), (200, 7)])
def test_cuts_share_out_the_cost(comm, cells, parts):
    costs, own = np.random.default_rng(cells).integers(1, 100, cells), even_cuts(cells, comm.size)
    cuts = balanced_cuts(comm, costs[own[comm.rank] : own[comm.rank + 1]], parts)
    assert (cuts[0], cuts[-1]) == (0, cells)
    shares = np.diff(np.append(0, np.cumsum(costs))[cuts])
    assert shares.min() >= 0
    assert shares.max() <= costs.sum() / parts + costs.max()


@pytest.mark.parametrize("cells", [1, 2, 40])
def test_a_rank_has_its_cells_their_neighbours_and_their_faces(comm, cells):
    mesh = lm.voronoi_mesh(cells)
    owner = np.repeat(np.arange(cells), np.diff(mesh.offsets))
    pairs = {(owner[edge], owner[twin]) for edge, twin in enumerate(mesh.twins) if twin >= 0}
    dealt = distribute(comm, lambda: mesh)
    lopsided = dealt.moved(np.array([0] * (comm.size - 1) + [cells // 3 * (comm.size > 1), cells]))[0]
    for local in (dealt, lopsided):
        own = set(local.numbers[: local.owned])
        assert sorted(number for part in comm.allgather(own) for number in part) == list(range(cells))
        assert set(local.numbers[local.owned :]) == {b for a, b in pairs if a in own} - own
        faces = sorted(tuple(sorted(pair)) for pair in local.numbers[local.face_cells])
        assert faces == sorted((a, b) for a, b in pairs if a < b and {a, b} & own)
        first, second = local.face_sides.T
        assert local.geometry.side_midpoints(first) == pytest.approx(local.geometry.side_midpoints(second))
        assert local.geometry.side_normal[first] == pytest.approx(-local.geometry.side_normal[second])
        assert comm.sum(float(local.geometry.side_measure[local.boundary_sides].sum())) == pytest.approx(4)


def test_a_brick_of_the_lowest_degree_is_not_taken_to_be_free(comm):
    """Timed in a cardiac slab, degree 4 costs three to six times as much. Its unknowns alone suggest thirty."""
    mesh = distribute(comm, lambda: lm.grid_mesh([4, 4, 4]))
    lowest, fourth = (comm.sum(owned_costs(mesh.geometry, np.full(mesh.owned, n)).sum()) for n in (4, 35))
    assert 3 < fourth / lowest < 6
