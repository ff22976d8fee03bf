"""A mesh as a file states it, before any check or repair."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.errors import InputError, name_point
from lymph_mpi.mesh.point_fits import PointFits
from lymph_mpi.mesh.whole import Caveat
from lymph_mpi.parallel.tables import Ragged

_LARGEST_COORDINATE = 1e30  # so that high powers of lengths still fit in a double


@dataclass(frozen=True)
class Tag:
    """A numbered or named set of cells, or of lines."""

    number: int | None
    name: str | None
    members: Array

    @property
    def label(self) -> str:
        return self.name if self.name is not None else str(self.number)


class Translation(NamedTuple):
    """The faces on the points `sources` are periodic with those on the points `targets`, which lie `shift` further."""

    shift: Array
    sources: Array
    targets: Array


class Tie(NamedTuple):
    """Two surfaces that a file joins, as rows of the lines or facets."""

    name: str
    faces: Array
    facing: Array  # those that lie opposite the other surface, and so must get a neighbour


@dataclass
class RawMesh:
    points: Array  # (points, 2 or 3)
    offsets: Array  # (cells + 1,)
    vertices: Array  # (edges,) counted from 0
    lines: Array = field(default_factory=lambda: np.empty((0, 2), dtype=np.int64))  # (lines, 2)
    regions: list[Tag] = field(default_factory=list)  # of cells
    boundaries: list[Tag] = field(default_factory=list)  # of lines
    cell_arrays: dict[str, Array] = field(default_factory=dict)
    line_arrays: dict[str, Array] = field(default_factory=dict)
    point_arrays: dict[str, Array] = field(default_factory=dict)  # each (points,) or (points, components)
    joints: set[str] = field(default_factory=set)  # the boundaries that are known to be no cracks
    ties: list[Tie] = field(default_factory=list)
    region_array: str | None = None  # the array that a reader has already turned into the regions
    repairs: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # what the file says and the mesh will not, with the remedy
    caveats: list[Caveat] = field(default_factory=list)
    # Of polyhedra, `offsets` counts faces, and face f has the points `vertices[loops[f] : loops[f + 1]]`, in either
    # direction. The tagged `facets` then take the place of the lines, also for `boundaries` and `line_arrays`.
    loops: Array | None = None
    facets: Ragged | None = None
    translations: list[Translation] = field(default_factory=list)
    # Only our own files have these. They are as in `Mesh`.
    point_fits: PointFits | None = None
    patches: Ragged | None = None
    periodic_axes: tuple[int, ...] = ()

    @property
    def dimension(self) -> int:
        """That of the cells. The points of a flat mesh may have three coordinates."""
        return 2 if self.loops is None else 3

    def note(self, verb: str, count: int, thing: str, more: str = "") -> None:
        """Record a repair, if there was any."""
        if count:
            self.repairs.append(f"{verb} {counted(count, thing)}{more}")

    def note_faceless(self, tag: Tag, things: str) -> None:
        """Record that a group of points or lines is no boundary, for a case that names it as one."""
        for label in dict.fromkeys(str(label) for label in (tag.name, tag.number) if label is not None):
            message = (
                f"The mesh file's group '{label}' has only {things}, which make up no face of this "
                f"{self.dimension}D mesh and so cannot carry a condition or a measure. Mesh a small "
                "hole there and tag its wall, or put a source into the cells around it with 'where'."
            )
            self.caveats.append(Caveat("on", label, message, is_missing=True))


def numbered_tags(values: Array) -> list[Tag]:
    """One tag for each distinct integer."""
    return [Tag(number, None, members) for number, members in groups(values)]


def are_whole(values: Array) -> Array:
    """Which values are integers that a double holds exactly."""
    return (values == np.rint(values)) & (np.abs(values) < 2.0**53)


def integers(values: Any, what: str) -> Array:
    """The values as int64, whatever type they were stored in."""
    array = np.asarray(values)
    if array.dtype.kind not in "iub" and (array.dtype.kind != "f" or not are_whole(array.astype(float)).all()):
        raise InputError(f"The {what} must be whole numbers, and some are not. Correct them.")
    return array.astype(np.int64, copy=False)


def counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'' if count == 1 else 's'}"


def closed_crack(label: str) -> str:
    return (
        f"The mesh file has the two sides of '{label}' apart, and merging joined them, so the solution passes through. "
        f'If it is a crack, set merge = false under [mesh], or give it a [[boundary]] with on = "{label}".'
    )


def open_tie(name: str) -> str:
    return (
        f"The mesh file ties two surfaces as '{name}', but their faces are not joined, so no heat, force or anything "
        "else passes there. Make the surfaces touch, with the same nodes if they are curved, and leave merge = true."
    )


def name_cells(*cells: int) -> str:
    """'Cell 3 (counted from 0)' or 'Cells 3 and 4 (counted from 0)', to start a message."""
    *others, last = sorted({int(cell) for cell in cells})
    listed = f"Cells {', '.join(map(str, others))} and {last}" if others else f"Cell {last}"
    return f"{listed} (counted from 0)"


def check_corners(points: Array, corners: Array, offsets: Array, element: str = "Cell") -> None:
    """Every corner of the elements is a point that exists and has finite coordinates."""
    count = len(points)
    usable = np.append((np.abs(points) < _LARGEST_COORDINATE).all(axis=1), False)
    exists = (corners >= 0) & (corners < count)
    for k in np.flatnonzero(~usable[np.where(exists, corners, count)])[:1]:
        who = f"{element} {int(np.searchsorted(offsets, k, 'right')) - 1} (counted from 0)"
        if exists[k]:
            raise InputError(
                f"{who} has a corner at {name_point(points[corners[k]])}. Coordinates must be finite, not "
                f"NaN, and below {_LARGEST_COORDINATE:g}. Correct that point."
            )
        raise InputError(
            f"{who} uses point {corners[k]}, which is out of range: the {count} points are counted from 0 here. "
            "Check that none is missing, and whether the format counts from 0 or from 1."
        )
