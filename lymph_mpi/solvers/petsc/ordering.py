"""An order of the cells in which a factorisation on one rank fills in little."""

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.solvers.petsc.library import petsc
from lymph_mpi.space.space import Space

_FEW_PAIRS = 50  # of neighbours, below which any order will do
_SMALL_PLANE = 50_000  # unknowns, up to which nested dissection costs more than it saves in one solve in 2D


def elimination_order(space: Space, repeated: bool) -> Array:
    """(cells,). Factors for `repeated` solves are worth the best order. It needs a PETSc with SuiteSparse."""
    mesh, pairs = space.mesh, space.mesh.pairs[0]
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    if len(pairs) < _FEW_PAIRS:
        return np.arange(mesh.count)
    first, second = np.concatenate([pairs, pairs[:, ::-1]]).T
    offsets = offsets_of(np.bincount(first, minlength=mesh.count))
    neighbours = second[np.argsort(first * mesh.count + second)]
    if mesh.dimension == 2 and space.size <= _SMALL_PLANE and not repeated:
        return _minimum_degree(offsets, neighbours)
    return _nested_dissection(offsets, neighbours, space.sizes)


def _minimum_degree(offsets: Array, neighbours: Array) -> Array:
    rows = offsets.astype(petsc().IntType), neighbours.astype(petsc().IntType), np.ones(len(neighbours))
    graph = petsc().Mat().createAIJWithArrays(len(offsets) - 1, rows, comm=petsc().COMM_SELF)
    by_rows, by_columns = graph.getOrdering("amd")
    order = by_rows.getIndices().astype(np.int64)
    for each in (by_rows, by_columns, graph):
        each.destroy()
    return order


def _nested_dissection(offsets: Array, neighbours: Array, unknowns: Array) -> Array:
    """Its separators avoid the cells with many unknowns (cells,)."""
    import pymetis

    graph = pymetis.CSRAdjacency(offsets, neighbours)
    return np.array(pymetis.nested_dissection(adjacency=graph, vweights=np.maximum(unknowns, 1))[0])
