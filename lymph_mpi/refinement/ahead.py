"""Give the cells ahead of a front its resolution before it comes, so that the mesh need not change every few steps."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.parallel.tables import Table
from lymph_mpi.refinement.choice import Moves
from lymph_mpi.refinement.goals import Verdict
from lymph_mpi.refinement.spectrum import Spectrum

_IN_USE = 0.1  # of the largest urgency: a cell with more error than this needs about the resolution that it has
_LAYERS = 3  # of cells
_REACH = 3.0  # times the width of the front's cell, from its centroid to the nearest part of a cell ahead
_LONGER = 2.5  # the squared length, beside that of the front's cell, from which a cell ahead is halved
_MOST_HALVINGS = 2  # of each direction


def _from_finest_neighbour(mesh: LocalMesh, cells: Table, takers: Array) -> Table:
    """The `takers` (owned cells,) get the row of their neighbour of highest `rank`, if that is above their own."""
    near = mesh.with_ghosts(cells)
    own, other = np.concatenate([mesh.pairs[0], mesh.pairs[0][:, ::-1]]).T
    better = np.flatnonzero((own < mesh.owned) & (near["rank"][other] > near["rank"][own]))
    better = better[takers[own[better]]]
    better = better[np.argsort(near["rank"][other[better]])]
    donor = np.arange(mesh.owned)
    donor[own[better]] = other[better]
    return {name: column[donor] for name, column in near.items()}


def with_margin(
    spectrum: Spectrum, moves: Moves, verdict: Verdict, behind: Array, divisible: Array
) -> tuple[Moves, Array]:
    """The moves with those of the cells ahead, and which (owned cells,) these are. Collective.

    The cells `behind` (owned cells,) have an error that is falling.
    """
    mesh, excess, weights = spectrum.mesh, verdict.urgency, verdict.strictness
    frames = mesh.geometry.frame[: mesh.owned]
    in_use = excess > _IN_USE * mesh.comm.max(float(excess.max(initial=1)))
    front = np.flatnonzero(in_use)
    metric = np.zeros_like(moves.metric)
    metric[front] = frames[front].transpose(0, 2, 1) @ spectrum.stretch(front, weights[front]) @ frames[front]
    degrees = spectrum.degrees + moves.raises
    # Rounded, so that equal cells tie, and their rows decide.
    fineness = np.maximum(np.trace(metric, axis1=1, axis2=2) * degrees**2, 1e-300)
    levels = np.rint(8 * np.log2(fineness)).astype(np.int64)
    rank = np.where(in_use, (levels << 40) + mesh.rows[: mesh.owned], np.iinfo(np.int64).min)
    cells: Table = {"rank": rank, "metric": metric, "degree": degrees, "origin": mesh.centroid[: mesh.owned]}
    for _ in range(_LAYERS):
        cells = _from_finest_neighbour(mesh, cells, ~behind)

    inverse = np.linalg.inv(frames)
    squares = np.linalg.eigvalsh(inverse.transpose(0, 2, 1) @ cells["metric"] @ inverse)
    arms = mesh.centroid[: mesh.owned] - cells["origin"]
    distance = np.sqrt(np.abs(np.einsum("ci,cij,cj->c", arms, cells["metric"], arms))) - np.sqrt(squares[:, -1])
    ahead = (cells["rank"] > rank) & ((distance < 2 * _REACH) & ~in_use | moves.any)
    halvings = (squares[..., None] > _LONGER * 4.0 ** np.arange(_MOST_HALVINGS)).sum(axis=(1, 2))
    cuts = halvings * ahead * divisible
    takes = cuts > moves.cuts
    raises = np.where(ahead, np.maximum(cells["degree"] - spectrum.degrees, moves.raises * ~takes), moves.raises)
    metric = np.where(takes[:, None, None], cells["metric"], moves.metric)
    return Moves(raises, np.maximum(cuts, moves.cuts), metric), ahead
