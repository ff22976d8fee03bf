"""Which way a matrix carries its fields, and an order of the cells that follows the flow."""

import heapq
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.assembly.block_matrix import BlockMatrix

# A pair of cells drifts if the one-way part of its coupling is this share of the whole: a cell Péclet number near 1.
_DRIFTING = 0.1
_ENOUGH_PAIRS = 0.01  # the share of drifting pairs from which smoothers for diffusion fail


class Flow(NamedTuple):
    """Between pairs of owned cells. The `strength` is relative to the diagonal of the matrix."""

    upstream: Array
    downstream: Array
    strength: Array


def strong_flow(matrix: BlockMatrix, scale: Array) -> Flow | None:
    """None unless the flow outweighs diffusion somewhere. `scale` is the root of the diagonal. Collective.

    Diffusion couples the means of two cells alike in both directions, and the upwind flux in one only.
    """
    space, store = matrix.space, matrix.store
    if matrix.is_symmetric() or len(space.media) > 1 or any(space.ranks.values()):
        return None
    owned, pairs = space.mesh.owned, space.mesh.pairs[0]
    fields = np.arange(len(space.ranks))

    def between_means(slots: Array) -> Array:
        """(pairs, fields)."""
        values = np.zeros((len(slots), len(fields)))
        held = store.rows[slots] > 0
        values[held] = store.data[store.start[slots[held], None] + fields * (store.columns[slots[held], None] + 1)]
        return values

    forward = owned + np.arange(len(pairs))
    on_first = between_means(forward)
    on_second = on_first if matrix.mirrored else between_means(forward + len(pairs))
    drifts = np.abs(on_first - on_second) > _DRIFTING * (np.abs(on_first) + np.abs(on_second))
    counted = pairs[:, 0] < owned
    if space.comm.sum(int(drifts[counted].any(axis=1).sum())) <= _ENOUGH_PAIRS * space.comm.sum(int(counted.sum())):
        return None
    inner = (pairs < owned).all(axis=1)
    first, second = pairs[inner].T
    diagonal = scale[space.offsets[first, None] + fields] * scale[space.offsets[second, None] + fields]
    onward = ((on_first - on_second)[inner] / diagonal).sum(axis=1)
    return Flow(np.where(onward > 0, first, second), np.where(onward > 0, second, first), np.abs(onward))


def downwind_order(flow: Flow, count: int) -> Array:
    """The cells, each after those that flow into it.

    Where the flow runs in circles no such order exists. The next cell is then the one with the least share of its
    inflow still missing, so that each vortex is cut along one line.
    """
    by_source = np.argsort(flow.upstream, kind="stable")
    by_source = by_source[flow.strength[by_source] > 0]
    targets = flow.downstream[by_source]
    inflow = np.bincount(targets, flow.strength[by_source], count)
    starts = offsets_of(np.bincount(flow.upstream[by_source], minlength=count)).tolist()
    shares = (flow.strength[by_source] / inflow[targets]).tolist()
    downstream = targets.tolist()
    missing = (inflow > 0).astype(float).tolist()
    waiting = sorted(zip(missing, range(count), strict=True))
    placed = [False] * count
    order: list[int] = []
    while len(order) < count:
        _, cell = heapq.heappop(waiting)
        if placed[cell]:
            continue
        placed[cell] = True
        order.append(cell)
        for link in range(starts[cell], starts[cell + 1]):
            target = downstream[link]
            missing[target] -= shares[link]
            heapq.heappush(waiting, (missing[target], target))
    return np.array(order, dtype=np.int64)
