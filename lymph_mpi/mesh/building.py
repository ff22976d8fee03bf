"""From whatever a reader or a script delivers to a valid mesh, in either dimension."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.errors import InputError
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.formats.parsing import volumes
from lymph_mpi.mesh.formats.parsing.damage import not_periodic
from lymph_mpi.mesh.periodic import with_periodic_axes, with_translations
from lymph_mpi.mesh.point_fits import PointFits, fit_points
from lymph_mpi.mesh.polygon import repair as polygons
from lymph_mpi.mesh.polygon.rings import used_points
from lymph_mpi.mesh.polyhedron import repair as polyhedra
from lymph_mpi.mesh.raw import RawMesh, Tag, check_corners, integers, numbered_tags
from lymph_mpi.mesh.whole import Mesh
from lymph_mpi.parallel.tables import Ragged

_SOLIDS = {4: volumes.TETRAHEDRON, 5: volumes.PYRAMID, 6: volumes.WEDGE, 8: volumes.HEXAHEDRON}


def repair(raw: RawMesh, *, merge: bool = True) -> Mesh:
    """Mend what can be mended and refuse the rest. Without `merge`, cells that only touch stay apart."""
    widths, wording = ((2, 3), "two or three") if raw.loops is None else ((3,), "three")
    if raw.points.ndim != 2 or raw.points.shape[1] not in widths:
        raise InputError(f"The points have the shape {raw.points.shape}. Give each a row of {wording} coordinates.")
    raw.points = raw.points.astype(float, copy=False)
    cells = len(raw.offsets) - 1
    for name, values in raw.cell_arrays.items():
        if values.ndim not in (1, 2) or len(values) != cells:
            raise InputError(f"The cell array '{name}' has the shape {values.shape}. Give it {cells} rows, one a cell.")
    for name, values in raw.point_arrays.items():
        if values.shape[:1] != raw.points.shape[:1] or not values.size:
            raise InputError(f"The point array '{name}' has the shape {values.shape}. Give it one row for each point.")
    mesh = (polygons if raw.loops is None else polyhedra).repair(raw, merge=merge)
    if raw.patches is not None:
        mesh = _with_patches(mesh, raw.patches, raw.points)
    if raw.translations:
        mesh = _with_periodic_sides(mesh, raw)
    return replace(mesh, point_fits=raw.point_fits or _point_fits(raw), caveats=tuple(raw.caveats))


def _axes_kept(raw: RawMesh) -> Array:
    """A flat mesh may come with three coordinates."""
    axes = np.arange(raw.points.shape[1])
    return np.delete(axes, polygons.flat_axis(raw.points[raw.vertices])) if len(axes) > raw.dimension else axes


def _with_periodic_sides(mesh: Mesh, raw: RawMesh) -> Mesh:
    axes = _axes_kept(raw)
    translations = [own._replace(shift=own.shift[axes]) for own in raw.translations]
    mesh, faults = with_translations(mesh, translations, raw.points[:, axes])
    warnings = (not_periodic(f"list of periodic points, but {fault}") for fault in faults)
    return replace(mesh, periodic_axes=() if faults else raw.periodic_axes, warnings=(*mesh.warnings, *warnings))


def _point_fits(raw: RawMesh) -> PointFits | None:
    """From the cells as they were given, so that a jump between repeated points stays a jump."""
    if not raw.point_arrays:
        return None
    arrays = {name: values.reshape(len(values), -1) for name, values in raw.point_arrays.items()}
    return fit_points(raw.points.take(_axes_kept(raw), axis=1), sets.cell_points(raw), arrays)


def _with_patches(mesh: Mesh, patches: Ragged, points: Array) -> Mesh:
    """Repair has dropped the points inside agglomerates, and renumbered the rest."""
    own, corners = used_points(points, patches.values)
    joined = np.concatenate([mesh.points, own])
    _, first, same = np.unique(joined, axis=0, return_index=True, return_inverse=True)
    points, numbers = used_points(joined, np.append(mesh.vertices, first[same.ravel()][len(mesh.points) + corners]))
    vertices, corners = np.split(numbers, [len(mesh.vertices)])
    repairs = tuple(repair for repair in mesh.repairs if "unused point" not in repair)
    patches = Ragged(patches.counts, corners.reshape(patches.values.shape))
    return replace(mesh, points=points, vertices=vertices, patches=patches, repairs=repairs)


def _flattened(rows: Any) -> tuple[Array, Any]:
    """The length of each row, and their items run together."""
    if isinstance(rows, np.ndarray) and rows.ndim > 1:
        return np.full(len(rows), rows.shape[1]), rows.reshape(-1, *rows.shape[2:])
    return np.array([len(row) for row in rows], dtype=np.int64), [item for row in rows for item in row]


def _as_solids(raw: RawMesh) -> RawMesh | None:
    """Lists of corners are standard volume cells if they fill space, and do not just cover a plane or a surface."""
    counts = np.diff(raw.offsets)
    if raw.points.shape[1:] != (3,) or not len(counts) or not np.isin(counts, list(_SOLIDS)).all():
        return None
    check_corners(raw.points, raw.vertices, raw.offsets)
    used = used_points(raw.points, raw.vertices)[0]
    spread = np.linalg.svd(used - used.mean(axis=0), compute_uv=False)
    if len(used) < 4 or spread[2] <= 1e-6 * spread[1]:
        return None
    types = np.array([_SOLIDS.get(count, 0) for count in range(max(_SOLIDS) + 1)])[counts]
    offsets, loops, vertices = volumes.faces_of(types, counts, raw.vertices, np.arange(len(counts)))
    solids = RawMesh(raw.points, offsets, vertices, loops=loops)
    # Four points alone may as well be a warped quadrilateral.
    return solids if (len(counts) == 1 and counts[0] > 4) or len(sets.open_sides(solids)) < offsets[-1] else None


def _cells(points: Array, cells: Any) -> RawMesh:
    counts, items = _flattened(cells)
    if not len(items) or np.ndim(items[0]) == 0:
        raw = RawMesh(points, offsets_of(counts), integers(items, "point numbers of cells"))
        return _as_solids(raw) or raw
    sizes, corners = _flattened(items)
    return RawMesh(points, offsets_of(counts), integers(corners, "point numbers of cells"), loops=offsets_of(sizes))


def _add_boundaries(raw: RawMesh, boundaries: Mapping[int | str, Any]) -> None:
    sizes = corners = np.empty(0, dtype=np.int64)
    for label, faces in boundaries.items():
        counts, items = _flattened(faces)
        if (counts != 2 if raw.loops is None else counts < 3).any():
            raise ValueError(f"a face of boundary {label} has the wrong number of points")
        number, name = (None, label) if isinstance(label, str) else (int(label), None)
        raw.boundaries.append(Tag(number, name, len(sizes) + np.arange(len(counts))))
        sizes = np.append(sizes, counts)
        corners = np.append(corners, integers(items, f"point numbers of boundary {label}").reshape(counts.sum()))
    if raw.loops is None:
        raw.lines = corners.reshape(-1, 2)
    else:
        raw.facets = Ragged(sizes, corners)


def build_mesh(
    points: Any,
    cells: Any,
    *,
    regions: Any = None,
    boundaries: Mapping[int | str, Any] | None = None,
    cell_arrays: Mapping[str, Any] | None = None,
    point_arrays: Mapping[str, Any] | None = None,
    merge: bool = True,
    periodic: Sequence[str] = (),
) -> Mesh:
    """A checked and repaired mesh from points (n, 2 or 3) and cells, whose point numbers count from 0.

    A polygon is a list of point numbers, and a polyhedron a list of such faces. Tetrahedra, pyramids, wedges and
    hexahedra may be lists of their corners too, in VTK's order. `regions` holds a number or a name
    for each cell. `boundaries` maps a number or a name to pairs of point numbers, or in 3D to faces. `periodic` names
    the axes along which opposite sides are joined.
    """
    try:
        raw = _cells(np.array(points, dtype=float), cells)
        raw.cell_arrays = {name: np.array(values, dtype=float) for name, values in (cell_arrays or {}).items()}
        raw.point_arrays = {name: np.array(values, dtype=float) for name, values in (point_arrays or {}).items()}
        _add_boundaries(raw, boundaries or {})
        labels = None if regions is None else np.asarray(regions)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"These arrays do not describe a mesh ({error}). Give points as rows of coordinates, each cell as a list "
            "of point numbers, and each boundary as pairs of point numbers. In 3D, both are lists of faces."
        ) from None
    if labels is not None:
        count = len(raw.offsets) - 1
        if labels.shape != (count,):
            raise InputError(f"regions has the shape {labels.shape}. Give one for each of the {count} cells.")
        if labels.dtype.kind == "U":
            raw.regions = [Tag(None, str(name), np.flatnonzero(labels == name)) for name in np.unique(labels)]
        else:
            raw.regions = numbered_tags(integers(labels, "regions"))
    return with_periodic_axes(repair(raw, merge=merge), periodic)
