"""Unions of polyhedra. They may have any shape, and keep their fine cells' faces and convex pieces."""

from dataclasses import replace

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.mesh.agglomeration.graph import Graph
from lymph_mpi.mesh.polygon.rings import used_points
from lymph_mpi.mesh.polyhedron.measures import patch_points
from lymph_mpi.mesh.polyhedron.shells import Shells
from lymph_mpi.mesh.polyhedron.validity import facing_across_cracks
from lymph_mpi.mesh.whole import Mesh
from lymph_mpi.parallel.tables import Ragged


class PolyhedronGraph(Graph):
    limit = "no cell may reach round a crack or a tagged surface"

    def __init__(self, mesh: Mesh) -> None:
        self._shells = shells = Shells.of(mesh)
        size = np.cbrt(shells.volumes)[shells.cell]
        super().__init__(mesh, shells.volumes, 2 * shells.sides.areas / (size + size[mesh.twins]) ** 2)
        # One polynomial cannot jump, so a cell on both sides of such a face would close it.
        tagged = np.flatnonzero((mesh.twins >= 0) & (mesh.boundary_codes >= 0))
        lips = shells.open_sides[np.stack(facing_across_cracks(shells, 0.0))]
        self._apart = shells.cell[np.hstack([[tagged, mesh.twins[tagged]], lips])]

    def unfit(self, parts: Array) -> Array:
        a, b = parts[self._apart]
        return np.bincount(a[a == b], minlength=parts.max() + 1) > 0

    def may_join(self, parts: Array, a: Array, b: Array, faces: Array) -> Array:
        low, high = np.sort(parts[self._apart], axis=0)
        return ~np.isin(a * len(parts) + b, low * len(parts) + high)

    def outlines(self, parts: Array) -> Mesh:
        mesh, owners = self.mesh, parts[self._shells.cell]
        sides = np.flatnonzero((mesh.twins < 0) | (owners != owners[mesh.twins]))
        sides = sides[np.argsort(owners[sides], kind="stable")]
        place = np.full(len(owners) + 1, -1)
        place[sides] = np.arange(len(sides))
        points, patches = (mesh.points, mesh.patches) if mesh.patches else patch_points(self._shells)
        loops, corners = self._shells.sides[sides], patches[np.argsort(parts, kind="stable")].values
        points, numbers = used_points(points, np.append(loops.vertices, corners))
        vertices, corners = np.split(numbers, [len(loops.vertices)])
        return replace(
            mesh,
            points=points,
            offsets=offsets_of(np.bincount(owners[sides])),
            vertices=vertices,
            twins=place[mesh.twins[sides]],
            boundary_codes=mesh.boundary_codes[sides],
            partners=None if mesh.partners is None else place[mesh.partners[sides]],
            shifts=None if mesh.shifts is None else mesh.shifts[sides],
            loops=loops.offsets,
            patches=Ragged(np.bincount(parts, patches.counts).astype(np.int64), corners.reshape(-1, 8)),
        )
