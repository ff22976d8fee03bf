"""Unions of polygons, which have to be simple polygons themselves."""

from dataclasses import replace
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.agglomeration.graph import Graph
from lymph_mpi.mesh.periodic import rejoined
from lymph_mpi.mesh.polygon.rings import Rings, trace, used_points
from lymph_mpi.mesh.whole import Mesh


class PolygonGraph(Graph):
    limit = "no cell may surround a hole or a region"

    def __init__(self, mesh: Mesh) -> None:
        self._rings = rings = Rings.of(mesh)
        size = np.sqrt(rings.areas)[rings.cell]
        super().__init__(mesh, rings.areas, rings.lengths / (size + size[mesh.twins]))

    def _corners(self, parts: Array) -> Any:
        """A sparse (parts, points) table, with 1 where a part has a point."""
        from scipy.sparse import csr_matrix

        rings = self._rings
        return csr_matrix((np.ones(len(rings.cell), dtype=bool), (parts[rings.cell], rings.vertices))).astype(np.int64)

    def unfit(self, parts: Array) -> Array:
        """A connected part has no hole and no pinch exactly if points - edges + cells = 1."""
        shared = np.bincount(parts[self.here], parts[self.here] == parts[self.there], parts.max() + 1) / 2
        edges = np.bincount(parts, self._rings.counts) - shared
        return np.diff(self._corners(parts).indptr) - edges + np.bincount(parts) != 1

    def may_join(self, parts: Array, a: Array, b: Array, faces: Array) -> Array:
        """Two parts that meet along one unbroken line share one point more than edges."""
        corners = self._corners(parts)
        return np.asarray(corners[a].multiply(corners[b]).sum(axis=1)).ravel() == faces + 1

    def outlines(self, parts: Array) -> Mesh:
        mesh, fine = self.mesh, self._rings
        owners = parts[fine.cell]
        across = np.where(mesh.twins >= 0, owners[mesh.twins], -1)
        edges = np.flatnonzero(owners != across)
        traced = trace(mesh.points, fine.ends[edges], owners[edges])
        assert traced is not None and len(traced[0]) == parts.max() + 2, "every part is a simple polygon"
        edges = edges[traced[1]]
        rings = Rings(mesh.points, traced[0], fine.vertices[edges])
        # A point goes if every outline runs straight through it, with the same neighbour or tag before and after.
        after = edges[rings.following]
        bends = (np.abs(rings.turns) > 1e-12) | (across[edges] != across[after])
        bends |= mesh.boundary_codes[edges] != mesh.boundary_codes[after]
        if mesh.shifts is not None:
            bends |= (mesh.shifts[edges] != mesh.shifts[after]).any(axis=1)
        kept = np.flatnonzero(np.isin(rings.vertices, rings.ends[bends, 1]))
        rings = rings.rewired(rings.vertices[kept], kept)
        points, vertices = used_points(mesh.points, rings.vertices)
        coarse = replace(
            mesh,
            points=points,
            offsets=rings.offsets,
            vertices=vertices,
            twins=rings.twins,
            boundary_codes=mesh.boundary_codes[edges[kept]],
            shifts=None if mesh.shifts is None else mesh.shifts[edges[kept]],
        )
        return rejoined(coarse)
