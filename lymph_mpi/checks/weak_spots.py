"""Warn of what the method is known to do badly."""

import numpy as np

from lymph_mpi.checks.places import place_of
from lymph_mpi.doubts import Kind
from lymph_mpi.kernels.cell_batch import per_item
from lymph_mpi.kernels.instant import Instant
from lymph_mpi.model.model import Fineness
from lymph_mpi.problem.discretisation import Discretisation


def check_materials(discretisation: Discretisation, at: Instant, max_degree: int) -> None:
    """Ask the model for its weak spots, at one point of each cell. Degrees may rise to `max_degree`. Collective."""
    problem, mesh, assembler = discretisation.problem, discretisation.mesh, discretisation.assembler
    if not any(medium.defines("weak_spots") for medium in problem.media.values()):
        return
    extent = np.ptp(mesh.catalogue.description["box"], axis=1).max()
    oblique = np.bincount(mesh.side_cell, np.abs(mesh.geometry.side_normal).max(axis=1) < 1 - 1e-12, mesh.count)
    found: dict[str, str] = {}
    with assembler.visiting(at):
        # Not the centroid, where a formula may be singular by symmetry.
        cells = np.arange(mesh.owned)
        points, _ = mesh.geometry.patch_rule(mesh.geometry.patch_corners[mesh.geometry.patch_offsets[cells]], 2)
        for batch in assembler.batcher.custom(cells, points[..., :1], np.ones((mesh.owned, 1))):
            fineness = Fineness(
                np.maximum(batch.degree, max_degree), batch.diameter / extent, per_item(oblique[batch.cells] == 0)
            )
            for weak, cause, remedy in problem.kernels_for(batch).weak_spots(batch, fineness):
                if weak.any() and cause not in found:
                    found[cause] = f"{cause}, as near {place_of(batch, weak)}. {remedy}"
    for cause in sorted({cause for own in mesh.comm.allgather(list(found)) for cause in own}):
        discretisation.doubts.warn(Kind.INACCURATE, cause, found.get(cause))
