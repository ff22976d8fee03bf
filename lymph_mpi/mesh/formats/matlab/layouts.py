"""MATLAB files of lymph (the struct `region`), PolyMesher and mVEM."""

from pathlib import Path

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.errors import InputError
from lymph_mpi.mesh.formats.matlab.container import Variable, variables
from lymph_mpi.mesh.formats.parsing import elements, volumes
from lymph_mpi.mesh.raw import RawMesh, integers, numbered_tags

_LAYOUTS = (("coord", "connectivity"), ("Node", "Element"), ("node", "elem"))
_OTHERS = ("region", "node3", "elem3", "id", "connectivity_bc", "bc_tag")


def read(data: bytes, path: Path) -> RawMesh:
    top = variables(data, [*_OTHERS, *(name for layout in _LAYOUTS for name in layout)])
    for scope in (top["region"].fields() if "region" in top else {}, top):
        for points, cells in _LAYOUTS:
            if points in scope and cells in scope:
                return _mesh(scope, scope[points], scope[cells])
    if "node3" in top and "elem3" in top:
        return _solid(top["node3"].numbers().astype(float), top["elem3"])
    raise InputError(
        f"It holds no mesh, only: {', '.join(top) or 'nothing'}. Save the struct 'region' (with coord and "
        "connectivity), or 'Node' and 'Element', or 'node' and 'elem', or 'node3' and 'elem3'."
    )


def _cells(cells: Variable) -> tuple[Array, Array]:
    if cells.is_cell_array:
        rows = [item.numbers().ravel() for item in cells.items()]
        return np.array([len(row) for row in rows], dtype=np.int64), np.concatenate([np.empty(0), *rows])
    # A matrix pads its shorter rows with zeros or NaN.
    table = cells.numbers()
    padding = np.logical_and.accumulate(((table == 0) | np.isnan(table))[:, ::-1], axis=1)[:, ::-1]
    return (~padding).sum(axis=1), table[~padding]


def _solid(points: Array, cells: Variable) -> RawMesh:
    """Each cell lists its faces as a flat mesh lists its cells. A plain matrix holds tetrahedra."""
    if not cells.is_cell_array:
        table = integers(cells.numbers(), "point numbers in 'elem3'")
        return elements.from_blocks(points, [(volumes.TETRAHEDRON, table - 1)])
    sizes, corners = zip(*map(_cells, cells.items()), strict=True)
    vertices = integers(np.concatenate(corners), "point numbers in 'elem3'") - 1
    stream, lengths = volumes.face_stream(np.array([len(faces) for faces in sizes]), np.concatenate(sizes), vertices)
    return elements.from_elements(points, np.full(len(lengths), volumes.POLYHEDRON), lengths, stream)


def _mesh(scope: dict[str, Variable], points: Variable, cells: Variable) -> RawMesh:
    counts, corners = _cells(cells)
    raw = RawMesh(points.numbers().astype(float), offsets_of(counts), integers(corners, "cells' point numbers") - 1)
    if "id" in scope:
        raw.cell_arrays["id"] = scope["id"].numbers().ravel().astype(float)
        raw.regions = numbered_tags(integers(raw.cell_arrays["id"], "materials in 'id'"))
    if "connectivity_bc" in scope and "bc_tag" in scope:
        tags = integers(scope["bc_tag"].numbers().ravel(), "tags in 'bc_tag'")
        lines = integers(scope["connectivity_bc"].numbers(), "point numbers in 'connectivity_bc'")
        if lines.shape != (len(tags), 2) and (lines.size or tags.size):
            raise InputError(f"'connectivity_bc' needs a row of two points for each of the {len(tags)} in 'bc_tag'.")
        raw.lines, raw.boundaries = lines.reshape(-1, 2) - 1, numbered_tags(tags)
    return raw
