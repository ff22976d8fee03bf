"""*Tie joins two surfaces. Faces that touch are joined anyway, so what is left is to close a gap, or to warn of it."""

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.polygon.repair import flat_axis
from lymph_mpi.mesh.polyhedron.loops import Loops
from lymph_mpi.mesh.polyhedron.searching import beside, height, overlapping
from lymph_mpi.mesh.polyhedron.vectors import dot
from lymph_mpi.mesh.raw import RawMesh, Tie, open_tie
from lymph_mpi.parallel.tables import Ragged

# As shares of a face's width
_DEFAULT_TOLERANCE = 0.05  # Abaqus's
_NEAR = 0.5  # faces as close as this were meant to be tied, whatever the tolerance
_FARTHEST = 3.0
_NO_GAP = 1e-6
_PARALLEL = 0.7  # the cosine between normals


def _as_loops(raw: RawMesh, *surfaces: Ragged) -> list[Loops]:
    """The edges of a flat mesh become walls, so that one search serves both dimensions."""
    if raw.loops is not None:
        return [Loops(raw.points, faces.offsets, faces.values) for faces in surfaces]
    edges = [faces.values.reshape(-1, 2) for faces in surfaces]
    lift = np.zeros(3)
    lift[flat_axis(raw.points[raw.vertices])] = np.linalg.norm(np.diff(raw.points[edges[0]], axis=1), axis=2).mean()
    points = np.vstack([raw.points, raw.points + lift])
    walls = [np.hstack([ends, ends[:, ::-1] + len(raw.points)]) for ends in edges]
    return [Loops(points, 4 * np.arange(len(corners) + 1), corners.ravel()) for corners in walls]


def _opposite(these: Loops, those: Loops, reach: float) -> tuple[Array, Array]:
    """The pairs in which the middle of one of these faces lies over one of those."""
    i, j = overlapping((these.middles - reach, these.middles + reach), those.boxes())
    if not len(i):
        return i, j
    over = beside(those, j, these.middles[i]) <= _NO_GAP * reach
    over &= np.abs(height(those, j, these.middles[i])) <= reach
    over &= np.abs(dot(these.normals[i], those.normals[j])) > _PARALLEL
    return i[over], j[over]


def _close_gap(raw: RawMesh, name: str, moved: Ragged, main: Loops, tolerance: float, width: float) -> None:
    """Move the secondary nodes onto the main surface, as Abaqus does. On a curved one, cells would then overlap."""
    normal, origin = main.normals[0], main.first[0]
    if np.abs((main.at(main.vertices) - origin) @ normal).max() > _NO_GAP * width:
        return
    gaps = np.abs((raw.points[moved.values] - origin) @ normal)
    nodes = np.unique(moved[np.flatnonzero(np.maximum.reduceat(gaps, moved.offsets[:-1]) <= tolerance)].values)
    gaps = (raw.points[nodes] - origin) @ normal
    if (widest := np.abs(gaps).max(initial=0)) > _NO_GAP * width:
        raw.points[nodes] -= gaps[:, None] * normal
        raw.note("moved", len(nodes), "node", f" by up to {widest:.2g}, to close the tie '{name}'")


def add_tie(raw: RawMesh, name: str, secondary: Ragged, main: Ragged, tolerance: float | None) -> None:
    """The surfaces are the points of their faces. Repair then sees whether those that face each other are joined."""
    if not len(secondary) or not len(main):
        raw.warnings.append(open_tie(name))
        return
    secondary_loops, main_loops = _as_loops(raw, secondary, main)
    width = float(np.median(main_loops.perimeters)) / 2**1.5
    tolerance = min(tolerance or _DEFAULT_TOLERANCE * width, _FARTHEST * width)
    reach = max(tolerance, _NEAR * width)
    facing_main, faced_main = _opposite(secondary_loops, main_loops, reach)
    facing_secondary, _ = _opposite(main_loops, secondary_loops, reach)
    faced = np.union1d(faced_main, facing_secondary)
    if len(faced):
        _close_gap(raw, name, secondary, main_loops[faced], tolerance * (1 + _NO_GAP), width)
    else:
        raw.warnings.append(open_tie(name))
    first = len(sets.tagged_faces(raw))
    sets.add_boundaries(raw, secondary, [])
    sets.add_boundaries(raw, main, [])
    facing = np.append(facing_main, len(secondary) + facing_secondary)
    raw.ties.append(Tie(name, first + np.arange(len(secondary) + len(main)), first + np.unique(facing)))
