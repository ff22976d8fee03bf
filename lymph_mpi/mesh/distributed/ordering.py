"""An order of the cells in which a factorisation fills in little."""

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.mesh.distributed.local import LocalMesh


def elimination_order(mesh: LocalMesh, unknowns: Array) -> Array:
    """Nested dissection of the cell graph on one rank. Its separators avoid the cells with many unknowns (cells,)."""
    pairs = mesh.pairs[0]
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    if len(pairs) < 50:
        return np.arange(mesh.count)
    import pymetis

    first, second = np.concatenate([pairs, pairs[:, ::-1]]).T
    graph = pymetis.CSRAdjacency(offsets_of(np.bincount(first, minlength=mesh.count)), second[np.argsort(first)])
    return np.array(pymetis.nested_dissection(adjacency=graph, vweights=np.maximum(unknowns, 1))[0])
