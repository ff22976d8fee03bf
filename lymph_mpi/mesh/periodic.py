"""Join sides of a mesh that a translation takes onto each other.

The sides are first marked with their shifts. Those that are the same face at both ends become partners, and the rest
are cut against each other, so the two ends need the same outline but not the same faces.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, offsets_of
from lymph_mpi.errors import InputError, name_point, suggestion
from lymph_mpi.mesh import grouping, sets
from lymph_mpi.mesh.polygon import segments
from lymph_mpi.mesh.polygon.rings import Rings
from lymph_mpi.mesh.polygon.stitching import WIDEST_CRACK, resolution
from lymph_mpi.mesh.polyhedron.overlay import Uncovered, overlaid_across
from lymph_mpi.mesh.polyhedron.shells import Shells
from lymph_mpi.mesh.raw import Translation
from lymph_mpi.mesh.whole import Mesh

_AXES = ("x", "y", "z")


class _Unmatched(InputError):
    """A side has nothing at the other end."""

    def __init__(self, mesh: Mesh, side: int) -> None:
        assert mesh.shifts is not None
        place = _middles(mesh, np.array([side]))[0]
        super().__init__(f"the face at {name_point(place)} has no match at {name_point(place + mesh.shifts[side])}")


class _Tolerances(NamedTuple):
    """For each side, as lengths."""

    reach: Array  # within which two faces are the same
    snap: Array  # the narrowest piece that cutting may leave


def _cells(mesh: Mesh) -> Rings | Shells:
    return Rings.of(mesh) if mesh.loops is None else Shells.of(mesh)


def _tolerances(mesh: Mesh) -> _Tolerances:
    cells = _cells(mesh)
    widths = cells.widths[cells.cell]
    noise = 2 * resolution(mesh.points)
    widest = WIDEST_CRACK * widths
    return _Tolerances(np.clip(noise, 1e-6 * widths, widest), np.clip(noise, 1e-9 * widths, widest))


def _middles(mesh: Mesh, sides: Array) -> Array:
    """(sides, dimension): the mean of each side's corners."""
    return sets.middles(mesh.points, sets.sides_of(mesh)[sides])


def _outlines(mesh: Mesh, sides: Array) -> Array:
    """(sides, 2, dimension): the corners of a box around each side."""
    corners = sets.sides_of(mesh)[sides]
    bounds = [bound.reduceat(mesh.points[corners.values], corners.offsets[:-1]) for bound in (np.minimum, np.maximum)]
    return np.stack(bounds, axis=1)


def _normals(mesh: Mesh, sides: Array) -> Array:
    if mesh.loops is not None:
        return Shells.of(mesh).sides[sides].normals
    start, end = Rings.of(mesh).segments(sides)
    return segments.left_of(start - end) / segments.norm(end - start)[:, None]


def _single(mesh: Mesh, shift: Array) -> Array:
    """The sides with this shift that have no partner yet."""
    assert mesh.shifts is not None and mesh.partners is not None
    return np.flatnonzero((mesh.shifts == shift).all(axis=1) & (mesh.partners < 0))


def _with_partners(mesh: Mesh, near: Array, far: Array) -> Mesh:
    assert mesh.partners is not None
    partners = mesh.partners.copy()
    partners[near] = far
    partners[far] = near
    return replace(mesh, partners=partners)


def _paired(mesh: Mesh, shift: Array) -> Mesh:
    """Make partners of the single sides that are the same face."""
    from scipy.spatial import cKDTree

    near = _single(mesh, shift)
    far = _single(mesh, -shift)
    if not len(near) or not len(far):
        return mesh
    here = _middles(mesh, near) + shift
    there = _middles(mesh, far)
    gaps, nearest = cKDTree(there).query(here)
    mutual = cKDTree(here).query(there)[1][nearest] == np.arange(len(near))
    far = far[nearest]
    gaps = np.maximum(gaps, np.abs(_outlines(mesh, near) + shift - _outlines(mesh, far)).max(axis=(1, 2)))
    opposed = (_normals(mesh, near) * _normals(mesh, far)).sum(axis=1) < 0
    same = mutual & opposed & (gaps <= _tolerances(mesh).reach[near])
    return _with_partners(mesh, near[same], far[same])


def _with_pieces(mesh: Mesh, parents: Array) -> Mesh:
    """What the mesh says of its sides, for the pieces of those. Only single sides are cut."""
    assert mesh.shifts is not None and mesh.partners is not None
    starts = offsets_of(np.bincount(parents, minlength=len(mesh.twins)))
    place = np.append(starts[:-1], -1)
    return replace(
        mesh,
        offsets=starts[mesh.offsets],
        twins=place[mesh.twins[parents]],
        partners=place[mesh.partners[parents]],
        shifts=mesh.shifts[parents],
        boundary_codes=mesh.boundary_codes[parents],
    )


def _cut_edges(mesh: Mesh, shift: Array) -> Mesh:
    """Give each single edge the corners of the other end as hanging nodes."""
    rings = Rings.of(mesh)
    reach, snap = _tolerances(mesh)
    found = []
    for step in (shift, -shift):
        edges = _single(mesh, step)
        corners = mesh.points[np.unique(rings.ends[_single(mesh, -step)])] - step
        on, _, position = segments.points_on_segments(corners, *rings.segments(edges), reach[edges])
        within = np.minimum(position, 1 - position) * rings.lengths[edges[on]] > snap[edges[on]]
        found.append((edges[on[within]], position[within]))
    edges, position = (np.concatenate(column) for column in zip(*found, strict=True))
    start, end = rings.segments(edges)
    points = np.vstack([mesh.points, start + position[:, None] * (end - start)])
    pieces, parents = segments.split(rings.ends, edges, np.arange(len(mesh.points), len(points)), position)
    return _paired(replace(_with_pieces(mesh, parents), points=points, vertices=pieces[:, 0]), shift)


def _cut_faces(mesh: Mesh, shift: Array) -> Mesh:
    """Replace the single faces by what each shares with one of the other end."""
    ends = _single(mesh, shift), _single(mesh, -shift)
    try:
        shells, parents, near, far = overlaid_across(Shells.of(mesh), *ends, shift, *_tolerances(mesh))
    except Uncovered as error:
        raise _Unmatched(mesh, error.args[0]) from None
    cut = replace(
        _with_pieces(mesh, parents), points=shells.points, vertices=shells.sides.vertices, loops=shells.sides.offsets
    )
    return _with_partners(cut, near, far)


def _joined(mesh: Mesh, near: Array, far: Array, shift: Array) -> Mesh:
    """The open sides `near`, moved by the shift, have to cover the sides `far` exactly."""
    shifts = np.zeros((len(mesh.twins), mesh.dimension)) if mesh.shifts is None else mesh.shifts.copy()
    shifts[near] = shift
    shifts[far] = -shift
    partners = np.full(len(shifts), -1) if mesh.partners is None else mesh.partners
    mesh = _paired(replace(mesh, shifts=shifts, partners=partners), shift)
    if len(_single(mesh, shift)) and len(_single(mesh, -shift)):
        mesh = _cut_edges(mesh, shift) if mesh.loops is None else _cut_faces(mesh, shift)
    for step in (shift, -shift):
        if len(single := _single(mesh, step)):
            raise _Unmatched(mesh, single[0])
    return mesh


def axes_named(names: Sequence[str] | str, dimension: int) -> tuple[int, ...]:
    known = _AXES[:dimension]
    words = [str(name).strip().lower() for name in (names if isinstance(names, list | tuple) else [names])]
    for word in words:
        if word not in known:
            raise InputError(f"mesh.periodic: a mesh in {dimension}D has no axis '{word}'. {suggestion(word, known)}")
    return tuple(sorted({known.index(word) for word in words}))


def with_periodic_axes(mesh: Mesh, names: Sequence[str] | str) -> Mesh:
    """Join the two walls of the bounding box that each named axis crosses."""
    axes = axes_named(names, mesh.dimension)
    if not axes:
        return mesh
    for axis in axes:
        walls = grouping.box_sides(mesh)
        near = walls[2 * axis].members
        far = walls[2 * axis + 1].members
        low, high = (float(corner[axis]) for corner in segments.bounds(mesh.points))
        fault = f"mesh.periodic cannot join {_AXES[axis]} = {low:.9g} to {_AXES[axis]} = {high:.9g}"
        remedy = "Give the mesh two flat sides of the same outline there, or leave that axis out."
        if not len(near) or not len(far):
            raise InputError(f"{fault}: no face lies at {_AXES[axis]} = {high if len(near) else low:.9g}. {remedy}")
        shift = (high - low) * np.eye(mesh.dimension)[axis]
        if mesh.shifts is not None:
            shift = _known_shift(mesh, np.append(near, far), shift, fault)
            near, far = (sides[~mesh.shifts[sides].any(axis=1)] for sides in (near, far))
        try:
            mesh = _joined(mesh, near, far, shift)
        except _Unmatched as error:
            raise InputError(f"{fault}: {error}. {remedy}") from None
    return replace(mesh, periodic_axes=tuple(sorted({*mesh.periodic_axes, *axes})))


def _known_shift(mesh: Mesh, sides: Array, shift: Array, fault: str) -> Array:
    """The shift with the digits of the file, which may have joined some of these sides already."""
    assert mesh.shifts is not None
    for known in distinct_shifts(mesh.shifts[sides]):
        if not _agree(known, shift):
            raise InputError(f"{fault}: the file joins them by {name_point(known)}. Leave that axis out.")
        shift = known
    return shift


def _agree(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() <= 1e-5 * np.abs(first).max())


def _points_forward(shifts: Array) -> Array:
    """(..., dimension) -> (...): of a shift and its opposite, this holds for one."""
    leading = np.argmax(np.abs(shifts) > 0.5 * np.abs(shifts).max(axis=-1, keepdims=True), axis=-1)
    return np.take_along_axis(shifts, leading[..., None], axis=-1)[..., 0] > 0


def distinct_shifts(shifts: Array) -> Array:
    """(translations, dimension), without zero and without the opposites."""
    return np.unique(shifts[_points_forward(shifts)], axis=0)[::-1] + 0.0


def rejoined(mesh: Mesh) -> Mesh:
    """Find the partners anew, after sides have been merged."""
    if mesh.shifts is None:
        return mesh
    shifts = distinct_shifts(mesh.shifts)
    mesh = replace(mesh, partners=np.full(len(mesh.shifts), -1))
    for shift in shifts:
        mesh = _joined(mesh, _single(mesh, shift), _single(mesh, -shift), shift)
    return mesh


def translations_of(mesh: Mesh) -> list[Translation]:
    """What a file has to state, so that reading it joins the same sides."""
    if mesh.shifts is None:
        return []
    corners = sets.sides_of(mesh)
    found = []
    for shift in distinct_shifts(mesh.shifts):
        ends = [np.flatnonzero((mesh.shifts == step).all(axis=1)) for step in (shift, -shift)]
        found.append(Translation(shift, *(np.unique(corners[sides].values) for sides in ends)))
    return found


def _merged(translations: Sequence[Translation]) -> list[Translation]:
    """A file lists a translation for each point, curve and surface, and in either direction."""
    merged: list[Translation] = []
    for shift, sources, targets in translations:
        if not _points_forward(shift):
            shift, sources, targets = Translation(-shift, targets, sources)
        for k, known in enumerate(merged):
            if _agree(known.shift, shift):
                merged[k] = Translation(
                    known.shift, np.append(known.sources, sources), np.append(known.targets, targets)
                )
                break
        else:
            merged.append(Translation(shift, sources, targets))
    return merged


def _sides_on(mesh: Mesh, chosen: Array, listed: Array) -> Array:
    """The open sides whose corners are at the `chosen` of a file's `listed` points, or were added by repair."""
    from scipy.spatial import cKDTree

    sides = np.flatnonzero((mesh.twins < 0) if mesh.partners is None else (mesh.twins < 0) & (mesh.partners < 0))
    if not len(sides) or not len(chosen):
        return sides[:0]
    corners = sets.sides_of(mesh)[sides]
    reach = np.repeat(_tolerances(mesh).reach[sides], corners.counts)
    at_chosen, at_listed = (cKDTree(own).query(mesh.points[corners.values])[0] <= reach for own in (chosen, listed))
    return sides[np.logical_and.reduceat(at_chosen | ~at_listed, corners.offsets[:-1])]


def with_translations(mesh: Mesh, translations: Sequence[Translation], points: Array) -> tuple[Mesh, list[str]]:
    """Join what a file declares for its `points` (n, dimension). Also returns what could not be joined, in words."""
    faults = []
    listed = points[np.isfinite(points).all(axis=1)]
    for shift, sources, targets in _merged(translations):
        near, far = (_sides_on(mesh, points[nodes], listed) for nodes in (sources, targets))
        if len(near) or len(far):
            try:
                mesh = _joined(mesh, near, far, shift)
            except _Unmatched as error:
                faults.append(str(error))
    if mesh.shifts is None and not faults:
        faults.append("they are not on faces of the boundary")
    return mesh, faults
