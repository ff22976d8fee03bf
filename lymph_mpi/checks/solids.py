"""Warn where a solid comes out too stiff: by damping in a static case, flat cells that bend, or curved rollers."""

from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.checks.places import name_of
from lymph_mpi.doubts import Kind
from lymph_mpi.kernels.algebra import Pair
from lymph_mpi.kernels.cell_batch import per_item
from lymph_mpi.kernels.forms import Form
from lymph_mpi.mesh.distributed.outline import on_curves
from lymph_mpi.model.wave_medium import Bending, WaveMedium
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.space.field import Field

_FLAT = 4  # a cell's diameter over its thickness
_STIFFER = 0.05  # the share of the strain energy that flat cells may miss
_NO_STRAIN = 1e-10  # relative to displacement over diameter; less is the round-off of a rigid motion
_NO_SLIDING = 1e-3  # of the largest displacement


def check_static_damping(discretisation: Discretisation) -> None:
    """Collective."""
    problem, message = discretisation.problem, None
    if problem.transient or not any(isinstance(medium, WaveMedium) for medium in problem.media.values()):
        return
    for table in discretisation.binding.materials.tables:
        if not table["damping"].is_zero:
            message = (
                f"{table['damping'].name} damps nothing without time, but its term ρζ²u still holds the solid like a "
                "bed of springs. Remove it, unless you mean that."
            )
    discretisation.doubts.warn(Kind.IGNORED, "damping", message)


def check_bending(discretisation: Discretisation, solution: Field) -> None:
    """Of a static solid. In flat cells, the jumps that bending leaves tell how much energy is missed. Collective."""
    mesh, comm, medium = discretisation.mesh, discretisation.comm, next(iter(discretisation.problem.media.values()))
    if discretisation.problem.transient or not isinstance(medium, Bending):
        return
    geometry = mesh.geometry
    flat = np.bincount(mesh.side_cell, _FLAT * geometry.side_extent < mesh.diameter[mesh.side_cell], mesh.count) > 0
    if not comm.any(flat.any()):
        return

    def between(face: Any) -> Array:
        reach = per_item(geometry.side_extent[face.plus.numbers] + geometry.side_extent[face.minus.numbers]) / 2
        return medium.missed_between(Pair(face.plus.u, face.minus.u), face, reach)

    assembler, known = discretisation.assembler, {"u": solution}
    on_faces = Form(None, between, lambda side: medium.missed_on_boundary(side.u, side))
    missed = assembler.integrals(on_faces, assembler.select(flat), fields=known)[0] * flat[: mesh.owned]
    inside = Form(lambda cell: medium.strain_energy(cell.u, cell, _NO_STRAIN))
    energy = comm.sum(assembler.integrals(inside, fields=known).sum())
    worst, message = comm.max(float(missed.max(initial=0))), None
    if comm.sum(missed.sum()) > _STIFFER * energy and missed.max(initial=-1) == worst:
        cell = int(missed.argmax())
        message = (
            f"Flat cells bend too little at degree {solution.space.degrees[cell]}, as near "
            f"{name_of(mesh.centroid[cell])}, so the solid comes out too stiff. "
            f"Use space.degree = {max(solution.space.degrees[cell] + 1, 3)}, or shorter cells."
        )
    discretisation.doubts.warn(Kind.INACCURATE, "flat cells", message)


def _slides_across_edges(solution: Field, sides: Array) -> bool:
    """Whether the solid may slide across the edges of these sides. Along an extruded wall it does not. Collective."""
    space, mesh = solution.space, solution.space.mesh
    normals = mesh.geometry.side_normal[sides]
    spreads, directions = np.linalg.eigh(mesh.comm.sum(normals.T @ normals))
    if mesh.dimension == 2 or spreads[0] > _NO_SLIDING**2 * spreads[-1]:
        return True
    first = space.offsets[: mesh.owned, None] + np.arange(3)
    means = solution.coefficients[first] / np.sqrt(mesh.measure[: mesh.owned, None])
    across = (means[mesh.side_cell[sides]] * np.cross(normals, directions[:, 0])).sum(axis=1)
    sliding, largest = mesh.comm.max(np.array([np.abs(across).max(initial=0), np.abs(means).max(initial=0)]))
    return bool(sliding > _NO_SLIDING * largest)


def check_walls(discretisation: Discretisation, static_solution: Field | None) -> None:
    """Collective."""
    mesh, materials, media = discretisation.mesh, discretisation.binding.materials, discretisation.problem.media
    slides = [
        ("kind" in t and getattr(media[t["medium"]].conditions.get(t["kind"]), "slides", False))
        for t in materials.tables
    ]
    sides = mesh.boundary_sides[np.array(slides, dtype=bool)[materials.of_boundary]]
    sides = sides[on_curves(mesh, sides)]
    if not mesh.comm.any(len(sides)):
        return
    is_solid = static_solution is not None and all(isinstance(medium, Bending) for medium in media.values())
    if static_solution is None or not is_solid or _slides_across_edges(static_solution, sides):
        message = None
        for point in mesh.geometry.side_midpoints(sides[:1]):
            message = (
                f"A roller lies on a curved wall, such as near {name_of(point)}. The corners between its flat faces "
                "grip, the more so at a high degree. The result holds only if the solid does not slide across them."
            )
        discretisation.doubts.warn(Kind.INACCURATE, "curved wall", message)
