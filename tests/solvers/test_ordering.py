"""The order in which cells are eliminated, judged by the fill of an elimination on their graph."""

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.solvers.petsc import ordering


def fill(space, order):
    place = np.argsort(order)
    later = [set() for _ in order]
    for low, high in np.sort(place[space.mesh.pairs[0]], axis=1).tolist():
        later[low].add(high)
    for neighbours in filter(None, later):
        parent = min(neighbours)
        later[parent] |= neighbours - {parent}
    return sum(map(len, later))


def space_on(mesh, degree=1):
    case = {"model": "poisson", "mesh": mesh, "space": {"degree": degree}}
    case |= {"material": [{"diffusivity": 1}], "boundary": [{"on": "all", "kind": "dirichlet", "value": 0}]}
    return lm.run(case, quiet=True).fields["u"].space


@pytest.mark.parametrize("mesh", [{"grid": [30, 30], "cell": "triangle"}, {"voronoi": 1000}])
def test_one_solve_on_a_small_plane_needs_no_dissection(mesh, monkeypatch):
    space = space_on(mesh)
    dissected = fill(space, ordering.elimination_order(space, repeated=True))
    monkeypatch.delattr(ordering, "_nested_dissection")
    order = ordering.elimination_order(space, repeated=False)
    assert sorted(order) == list(range(space.mesh.count))
    assert fill(space, order) < 1.1 * dissected < 0.7 * fill(space, np.arange(space.mesh.count))


@pytest.mark.parametrize(("mesh", "degree"), [({"voronoi": 6000}, 3), ({"grid": [10] * 3, "cell": "tetrahedron"}, 1)])
def test_large_planes_and_solids_fill_in_less_than_by_minimum_degree(mesh, degree, monkeypatch):
    space = space_on(mesh, degree)
    chosen = fill(space, ordering.elimination_order(space, repeated=False))
    monkeypatch.setattr(ordering, "_nested_dissection", lambda *graph: ordering._minimum_degree(*graph[:2]))
    assert chosen < 0.97 * fill(space, ordering.elimination_order(space, repeated=False))
