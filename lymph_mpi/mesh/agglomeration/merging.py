"""Share a number of cells out among the regions of a fine mesh, and make them."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.mesh.agglomeration.averages import averaged
from lymph_mpi.mesh.agglomeration.cuts import CUTS
from lymph_mpi.mesh.agglomeration.graph import Links
from lymph_mpi.mesh.agglomeration.polygons import PolygonGraph
from lymph_mpi.mesh.agglomeration.polyhedra import PolyhedronGraph
from lymph_mpi.mesh.arguments import random_seed, whole_number
from lymph_mpi.mesh.generators import share_out
from lymph_mpi.mesh.point_fits import fit_parts
from lymph_mpi.mesh.reading import as_mesh
from lymph_mpi.mesh.sets import cell_points
from lymph_mpi.mesh.whole import Mesh

if TYPE_CHECKING:
    import meshio

_ATTEMPTS = 4


def division(graph: Links, regions: Array, cells: int, seed: int, method: str) -> tuple[Array, list[str]]:
    """The part of each fine cell, which has one of the `regions`, and a note if there are more parts than `cells`."""
    if (cut := CUTS.get(str(method).strip().lower())) is None:
        raise InputError(f"There is no agglomeration by {method!r}. {suggestion(str(method), CUTS)}")
    random = np.random.default_rng(random_seed(seed))
    pieces = graph.connected(regions)
    sizes = np.bincount(pieces, graph.weights)
    if cells < len(sizes):
        # The large pieces keep the cells that their size is worth, and the islands come on top.
        shares = np.maximum(np.rint(cells * sizes / sizes.sum()), 1).astype(np.int64)
        target = int(shares.sum())
        limit = f"the regions form {len(sizes)} separate pieces"
    else:
        shares = share_out(cells, sizes, np.ones(len(sizes), dtype=np.int64))
        target = min(cells, len(pieces))
        limit = graph.limit
    shares = np.minimum(shares, np.bincount(pieces))
    attempts = []
    for _ in range(_ATTEMPTS):
        parts = graph.divided(pieces, shares, cut, random)
        # A cut may leave some parts empty, and knows nothing of holes.
        while (halve := graph.unfit(parts)).any() or len(halve) < target:
            if not halve.any():
                halve[np.argsort(-np.bincount(parts))[: target - len(halve)]] = True
            parts = graph.divided(parts, 1 + halve, cut, random)
        attempts.append(graph.joined(parts, target))
        if attempts[-1].max() < target:
            break
    parts = min(attempts, key=np.max)
    return parts, [f"made {parts.max() + 1} cells, not {cells}: {limit}"] if parts.max() >= cells else []


def agglomerate(mesh: "Mesh | meshio.Mesh", cells: int, *, seed: int = 0, method: str = "metis") -> Mesh:
    """`cells` connected cells, each made of fine cells of one region. `method` is "metis" or "k-means".

    Cell arrays are averaged by measure, and directions without regard to their signs. No cell crosses a tagged face,
    no polygon surrounds a hole, and an island is a cell. If that leaves more than `cells`, the mesh's repairs say so.
    """
    mesh = as_mesh(mesh)
    cells = whole_number(cells, "The number of agglomerated cells", most=mesh.cell_count)
    graph = PolygonGraph(mesh) if mesh.dimension == 2 else PolyhedronGraph(mesh)
    parts, notes = division(graph, mesh.region_codes, cells, seed, method)
    fits = mesh.point_fits
    first = np.unique(parts, return_index=True)[1]
    return replace(
        graph.outlines(parts),
        region_codes=mesh.region_codes[first],
        cell_arrays=averaged(mesh, graph.measures, parts),
        fine_cells=(replace(mesh, fine_cells=None), parts),
        repairs=(*mesh.repairs, *notes),
        point_fits=fits and fit_parts(fits, mesh.points, cell_points(mesh), graph.measures, parts),
    )
