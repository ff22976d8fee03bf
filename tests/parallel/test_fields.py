"""Fields that are spread over the ranks: their ghosts, and their values at each rank's own points."""

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.parallel.communicator import Communicator

pytestmark = pytest.mark.mpi


def cubic(x):
    return x[0] ** 3 - x[0] * x[1] + 1


def heat_from(initial, **where):
    """On another mesh than the field's, and with degrees that give the ranks different numbers of batches."""
    case = {
        "model": "heat",
        "mesh": {"voronoi": 14, "seed": 3},
        "material": [{"diffusivity": 1}],
        "space": {"degree": "3 + (x > 0.7) + (x + y > 1.5)"},
        "initial": {"u": initial},
        "time": {"end": 0.1, "step": 0.1},
    }
    return lm.run(case, quiet=True, **where)


@pytest.fixture(scope="module")
def u():
    return lm.project(lm.function_space(lm.voronoi_mesh(20), 3), cubic)


@pytest.mark.parametrize("cells", [1, 30])
def test_each_rank_gets_the_values_at_its_own_points(comm, cells):
    space = lm.function_space(lm.grid_mesh((cells, 1)), 3, vector=True)
    field = lm.project(space, lambda x: [cubic(x), x[1]])
    points = np.random.default_rng(comm.rank).uniform(-0.2, 1.2, (50 * ((comm.rank + 1) % 3), 2))
    expected = np.stack([cubic(points.T), points[:, 1]], axis=1)
    expected[(np.abs(points - 0.5) > 0.5).any(axis=1)] = np.nan
    for form in (field, field.gathered()):
        np.testing.assert_allclose(form(points), expected, atol=1e-12)


def test_on_a_cut_the_cell_of_lowest_number_answers():
    steps = lm.project(lm.function_space(lm.grid_mesh((6, 1)), 1), lambda x: np.floor(6 * x[0]))
    assert steps([[k / 6, 0.5] for k in range(1, 6)]) == pytest.approx(range(5), abs=1e-12)


def test_bad_points_on_one_rank_are_an_error_on_all(comm, u):
    with pytest.raises(lm.InputError, match="shape"):
        u([1, 2, 3] if comm.rank == comm.size - 1 else [0.5, 0.5])


def test_callables_may_use_fields(u):
    first = heat_from(lambda x: u(x.T))
    assert first.summary["integrals"]["u"] == pytest.approx(1)
    points = [[0.1, 0.2], [0.8, 0.9]]
    assert first.fields["u"](points) == pytest.approx(heat_from(cubic).fields["u"](points), rel=1e-10)
    both = heat_from(lambda x: first.fields["u"](x.T) + (2 * u(x.T) if x[0, 0] < 0.5 else u(x.T) + u(x.T)))
    assert both.summary["integrals"]["u"] == pytest.approx(3)


def test_arithmetic_on_one_rank_does_not_confuse_the_fields(comm, u):
    alone = [3 * u, u + 1] if comm.rank == 0 else []
    first, second, third = -2 * u, -u + 5, lm.project(u.space, 10)
    result = heat_from(lambda x: first(x.T) + 3 * second(x.T) + third(x.T))
    assert result.summary["integrals"]["u"] == pytest.approx(20), alone


def test_a_rank_that_fails_still_answers_the_others(comm, u):
    def initial(x):
        if comm.rank == 0:
            raise KeyError("mystery")
        return u(x.T)

    with pytest.raises(Exception, match="mystery"):
        heat_from(initial)


def test_a_field_that_cannot_be_reached_names_a_remedy_that_works(comm, u):
    from mpi4py import MPI

    for field, where in ((lm.Field(u.space, 1 * u.coefficients), {}), (u, {"comm": MPI.COMM_SELF})):
        if comm.size > 1:
            with pytest.raises(lm.InputError, match=r"u\.gathered\(\)"):
                heat_from(lambda x, field=field: field(x.T), **where)
        copy = field.gathered()
        assert heat_from(lambda x, copy=copy: copy(x.T), **where).summary["integrals"]["u"] == pytest.approx(1)


def test_ghosts_come_from_neighbours_only(comm, monkeypatch):
    space = lm.function_space(lm.grid_mesh((24, 1), ((0, 24), (0, 1))), "1 + (x > 7) + (x > 16)", vector=True)
    mesh, partners = space.mesh, set()
    expected = np.concatenate(
        [[], *(n + np.arange(size) / 100 for n, size in zip(mesh.numbers, space.sizes, strict=True))]
    )
    exchange = Communicator.start_exchange

    def noting(self, outgoing, incoming):
        partners.update(outgoing, incoming)
        return exchange(self, outgoing, incoming)

    monkeypatch.setattr(Communicator, "start_exchange", noting)
    first, second = (lm.Field(space, k * expected[: space.size]).with_ghosts() for k in (1, 2))
    assert np.array_equal(first.coefficients, expected)
    assert np.array_equal(second.coefficients, 2 * expected)
    assert partners == {comm.rank - 1, comm.rank + 1} & set(range(comm.size))


def test_large_messages_travel_in_blocks(comm, monkeypatch):
    """With mpi4py's limit of 1 GiB for a block lowered, a small array takes the way of one above 2 GiB."""
    from mpi4py.util import pkl5

    monkeypatch.setattr(pkl5._bigmpi, "blocksize", 1024)
    values = np.arange(10_001.0)
    received = comm.broadcast(comm.gather(comm.scatter(lambda rank: values + rank)))
    assert np.array_equal(received, values + np.arange(comm.size)[:, None])
    assert all(part.flags.writeable for part in received)
