"""Where a point source acts: one point, or the parts of the cells and faces that its disc covers."""

import itertools
import math

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.assembly.assembler import Assembler, Selection
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.distributed.locate import locate, touching_cells
from lymph_mpi.mesh.distributed.outline import outline_error
from lymph_mpi.mesh.geometry.interface import Rule
from lymph_mpi.mesh.periodic import distinct_shifts
from lymph_mpi.problem.entries import PointSource

_POINT = 1e-7  # of its cell's diameter: a smaller disc would be lost in the round-off of the coordinates


def source_batches(assembler: Assembler, source: PointSource, allowed: Array) -> tuple[Selection, float]:
    """The batches, and the measure over which the total is spread. `allowed` (cells,) can take it. Collective."""
    mesh, batcher, radius = assembler.space.mesh, assembler.batcher, source.radius
    cells = locate(mesh, source.at[None], allowed)
    if not mesh.comm.any(cells[0] >= 0):
        cells = locate(mesh, source.at[None], allowed, outline_error(mesh))
    if not mesh.comm.any(cells[0] >= 0):
        raise InputError(
            f"{source.name}.at = {source.at.tolist()} is outside the mesh, or in a medium that cannot take its "
            f"{' and '.join(value.name for value in source.totals.values())}. Move it. A solid takes a vector "
            "force or a moment, and a fluid one number."
        )
    cells = cells[cells >= 0]
    images = _images(mesh, source.at, radius)
    if radius <= _POINT * mesh.comm.max(float(mesh.diameter[cells].max(initial=0))):
        # On a face or a corner, one cell alone would radiate to its own side.
        touching = [touching_cells(mesh, image, allowed) for image in images]
        points = np.repeat(images, [len(own) for own in touching], axis=0)
        if mesh.comm.any(len(points)):
            cells = np.concatenate(touching)
        else:
            points = source.at[None]
        at_point = batcher.custom(cells, (points - mesh.centroid[cells]).T[:, :, None], np.ones((len(cells), 1)))
        return Selection(list(at_point)), float(mesh.comm.sum(len(cells)))
    selections, covered = zip(*(_in_ball(assembler, image, radius, allowed) for image in images), strict=True)
    by_kind = (list(itertools.chain(*batches)) for batches in zip(*selections, strict=True))
    return Selection(*by_kind), sum(covered)


def _images(mesh: LocalMesh, point: Array, radius: float) -> Array:
    """(images, dimension): the point, and its copies whose discs reach in through periodic sides. Collective."""
    if not len(mesh.catalogue.periods):
        return point[None]
    own = distinct_shifts(mesh.side_shifts(mesh.face_sides.ravel()))
    periods = distinct_shifts(np.concatenate(mesh.comm.allgather(own)))
    low, high = np.transpose(mesh.catalogue.description["box"])
    reach = min(radius, float(np.linalg.norm(high - low))) + _POINT * (high - low)
    images = point[None]
    for period in periods:
        most = math.ceil(reach.max() / np.linalg.norm(period))
        images = (images[:, None] + np.arange(-most, most + 1)[:, None] * period).reshape(-1, len(point))
    images = images[((images >= low - reach) & (images <= high + reach)).all(axis=1) | (images == point).all(axis=1)]
    # On a hexagon, the third period is the sum of the other two.
    return images[np.unique(np.rint((images - point) / (_POINT * (high - low))), axis=0, return_index=True)[1]]


def _in_ball(assembler: Assembler, at: Array, radius: float, allowed: Array) -> tuple[Selection, float]:
    """The batches, and the measure that they cover on all ranks. Collective."""
    mesh = assembler.space.mesh
    batcher = assembler.batcher
    centre = at - mesh.centroid
    near = allowed & (np.linalg.norm(centre, axis=1) < radius + mesh.diameter)
    geometry, patches = mesh.geometry, mesh.geometry.patches_of(np.flatnonzero(near[: mesh.owned]))
    count, batches, covered = mesh.comm.max(int(assembler.space.degrees[near].max(initial=1))) + 2, [], 0.0
    if len(patches):
        owners = geometry.patch_cell[patches]
        points, weights = geometry.ball_rule(geometry.patch_corners[patches] - centre[owners, None], radius, count)
        batches, covered = list(batcher.custom(owners, points + centre[owners].T[:, :, None], weights)), weights.sum()

    def crossed(sides: Array) -> tuple[Array, Rule]:
        """Of faces given by their sides (faces, 1 or 2), those that bear a term, with a rule for what is covered.

        A moment's face term grows like 1 / radius. It improves the solution only while the disc is wider than
        1 / penalty factor; a smaller one would tear the two cells apart, so it acts in the cells alone, like a point.
        """
        chosen = np.flatnonzero(near[mesh.side_cell[sides]].any(axis=1))
        chosen = chosen[radius * assembler.penalty.on_sides(sides[chosen]).max(axis=1, initial=0) > 1]
        tiles, chosen = geometry.tiles_of(sides[chosen, 0]), np.repeat(chosen, geometry.tile_counts[sides[chosen, 0]])
        shift = centre[mesh.side_cell[sides[chosen, 0]]]
        points, weights = geometry.ball_tile_rule(geometry.tile_corners[tiles] - shift[:, None], radius, count - 1)
        hit = weights.any(axis=1)
        return chosen[hit], (points[:, hit] + shift[hit].T[:, :, None], weights[hit])

    (faces, on_faces), (sides, on_sides) = crossed(mesh.face_sides), crossed(mesh.boundary_sides[:, None])
    selection = Selection(
        batches, list(batcher.faces(faces, 0, given=on_faces)), list(batcher.boundary(sides, 0, given=on_sides))
    )
    return selection, mesh.comm.sum(float(covered))
