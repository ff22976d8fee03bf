"""Voronoi and Cartesian meshes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.mesh.arguments import (
    GRID_CELLS,
    UNIT_SQUARE,
    box_limits,
    coordinates,
    layer_heights,
    listed,
    random_seed,
    whole_number,
)
from lymph_mpi.mesh.building import build_mesh
from lymph_mpi.mesh.limits import require_room
from lymph_mpi.mesh.periodic import with_periodic_axes
from lymph_mpi.mesh.polygon import voronoi
from lymph_mpi.mesh.polygon.domain import Domain
from lymph_mpi.mesh.polygon.repair import repair
from lymph_mpi.mesh.polyhedron import boxes
from lymph_mpi.mesh.raw import RawMesh, Tag
from lymph_mpi.mesh.whole import Mesh

_VORONOI_SIDES = {2: 6, 3: 14}  # of an average cell


def share_out(total: int, weights: Array, least: Array) -> Array:
    """Whole numbers in proportion to the weights, none below `least`, that add up to `total`."""
    ideal = total * weights / weights.sum()
    shares = np.maximum(ideal.astype(np.int64), least)
    while missing := total - shares.sum():
        if missing > 0:
            shares[np.argmax(ideal - shares)] += 1
        else:
            shares[np.argmax((shares > least) * (shares - 1) / ideal)] -= 1
    return shares


def _by_thickness(total: int, heights: Array, what: str) -> Array:
    if total < len(heights) - 1:
        raise InputError(f"These layers need at least {len(heights) - 1} {what}. Ask for more.")
    return share_out(total, np.diff(heights), np.ones(len(heights) - 1, dtype=np.int64))


def voronoi_mesh(
    cells: int,
    box: Any = UNIT_SQUARE,
    *,
    seed: int = 0,
    disc: Any = None,
    polygon: Any = None,
    holes: Any = (),
    inclusions: Any = (),
    layers: Any = (),
    periodic: Sequence[str] = (),
) -> Mesh:
    """Exactly `cells` smoothed Voronoi cells in a box, a disc [x, y, radius] or a polygon [[x, y], ...].

    Each hole and inclusion is a disc or a polygon. `layers` lists interfaces from bottom to top, each a height or a
    polyline. The regions are layer1, ..., inclusion1, ..., numbered from 1; the boundaries are outer, hole1, ...
    A box of three rows gives polyhedra, and takes only flat layers. `periodic` names the axes along which opposite
    sides are joined.
    """
    cells = whole_number(cells, "The number of Voronoi cells")
    random = np.random.default_rng(random_seed(seed))
    limits = box_limits(box, (2, 3))
    require_room(cells, cells * _VORONOI_SIDES[len(limits)], len(limits))
    if len(limits) == 3:
        if disc is not None or polygon is not None or listed(holes, "holes") or listed(inclusions, "inclusions"):
            raise InputError("In 3D, Voronoi cells fill a box with flat layers. For other shapes, give a mesh file.")
        heights = layer_heights(layers, limits)
        mesh = boxes.voronoi_cells(limits, heights, _by_thickness(cells, heights, "cells"), random)
        return with_periodic_axes(mesh, periodic)
    domain = Domain(cells, box, disc, polygon, holes, inclusions, layers)
    parts = domain.parts()
    least = np.array([1 + part.holes for part in parts])
    if cells < least.sum():
        raise InputError(f"The regions and holes of this domain need at least {least.sum()} cells. Ask for more.")
    shares = share_out(cells, np.array([part.area for part in parts]), least)
    filled = [voronoi.fill(part, share, random) for part, share in zip(parts, shares, strict=True)]
    firsts = len(domain.points) + offsets_of(np.array([len(rings.points) for rings in filled]))
    outside = (domain.sides == 0).any(axis=1)
    raw = RawMesh(
        np.vstack([domain.points, *(rings.points for rings in filled)]),
        offsets_of(np.concatenate([rings.counts for rings in filled])),
        np.concatenate([first + rings.vertices for first, rings in zip(firsts[:-1], filled, strict=True)]),
        domain.ends[outside],
    )
    regions = np.repeat([part.region for part in parts], shares)
    if len(domain.region_names) > 1:
        raw.regions = [Tag(k, name, np.flatnonzero(regions == k)) for k, name in enumerate(domain.region_names, 1)]
    for k, name in enumerate(domain.boundary_names):
        raw.boundaries.append(Tag(None, name, np.flatnonzero(domain.curves[outside] == k)))
    # The parts were filled one by one. Repair joins them, each side taking the other's corners as hanging nodes.
    mesh = repair(raw, merge=len(parts) > 1, gaps_are_meant=True)
    return with_periodic_axes(replace(mesh, repairs=()), periodic)


def grid_mesh(
    counts: Sequence[int],
    box: Any = UNIT_SQUARE,
    *,
    cell: str | None = None,
    layers: Any = (),
    periodic: Sequence[str] = (),
) -> Mesh:
    """Rectangles row by row from the bottom, or with three counts bricks, by default in the unit square or cube.

    `cell="triangle"` halves each rectangle along its rising diagonal, and "tetrahedron" cuts each brick into six. The
    bricks along z are shared out among the `layers`, whose interfaces are heights from bottom to top. `periodic` names
    the axes along which opposite sides are joined.
    """
    given = coordinates(counts, "The grid", "[columns, rows] or [nx, ny, nz]", (2,), (3,)).tolist()
    columns, rows, *levels = (whole_number(count, "Each count of the grid") for count in given)
    whole_number(math.prod([columns, rows, *levels]), "The number of grid cells")
    kinds = list(GRID_CELLS[len(given)])
    kind = kinds[0] if cell is None else str(cell).strip().lower()
    if kind not in kinds:
        raise InputError(f"A grid has no cell {cell!r} in {len(given)}D. {suggestion(str(cell), kinds)}")
    count = math.prod([columns, rows, *levels]) * GRID_CELLS[len(given)][kind]
    require_room(count, count * (2 * len(given) if kind == kinds[0] else len(given) + 1), len(given))
    if levels:
        limits = box_limits([(0, 1)] * 3 if box is UNIT_SQUARE else box, (3,))
        heights = layer_heights(layers, limits)
        shares = _by_thickness(levels[0], heights, "bricks along z")
        return with_periodic_axes(
            boxes.grid(limits, heights, (columns, rows), shares, split=kind != kinds[0]), periodic
        )
    if listed(layers, "layers"):
        raise InputError("A 2D grid fills a plain box. For layers, use Voronoi cells or the materials' 'where'.")
    shape = [[0, 1, 2, 3]] if kind == kinds[0] else [[0, 1, 2], [0, 2, 3]]
    (left, right), (bottom, top) = box_limits(box)
    x, y = np.meshgrid(np.linspace(left, right, columns + 1), np.linspace(bottom, top, rows + 1))
    lowest = np.arange(x.size).reshape(x.shape)[:-1, :-1].reshape(-1, 1, 1)
    corners = lowest + np.array([0, 1, columns + 2, columns + 1])[shape]
    points = np.stack([x.ravel(), y.ravel()], axis=1)
    return build_mesh(points, corners.reshape(-1, len(shape[0])), merge=False, periodic=periodic)
