"""Cut a mesh open along tagged inner faces or periodic ones, so that each is a boundary for both of its cells."""

from collections.abc import Callable

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.mesh.distributed.table import toggled
from lymph_mpi.parallel.tables import Ragged


def tagged_faces(mesh: LocalMesh) -> Array:
    """(faces,): whether it is an inner face with a tag."""
    return np.isin(mesh.cells["boundary"].values[mesh.face_sides[:, 0]], mesh.catalogue.inner_codes)


def joined_by_file(mesh: LocalMesh) -> Array:
    """(faces,): whether it is periodic though the user has not asked for that."""
    shifts = np.abs(mesh.side_shifts(mesh.face_sides[:, 0]))
    along_asked_axis = shifts[:, list(mesh.catalogue.periodic_axes)].max(axis=1, initial=0) > 0.999 * shifts.sum(axis=1)
    return shifts.any(axis=1) & ~along_asked_axis


def cut_open(mesh: LocalMesh, among: Array, chooses: Callable[[Array], Array]) -> tuple[LocalMesh, int]:
    """The mesh with those faces of a mask cut of which `chooses` takes a side, and their number. Collective."""
    with mesh.comm.together():
        faces = mesh.face_sides[among]
        sides = faces[chooses(faces.ravel()).reshape(-1, 2).any(axis=1)].ravel()
        sides = sides[mesh.side_cell[sides] < mesh.owned]
    if not (count := int(mesh.comm.sum(len(sides)))):
        return mesh, 0
    cells = mesh.owned_cells()
    beside = cells["neighbour"].values.copy()
    beside[sides] = toggled(beside[sides])
    cells = cells | {"neighbour": Ragged(cells["neighbour"].counts, beside)}
    return LocalMesh(mesh.comm, mesh.catalogue, mesh.cuts, cells), count // 2
