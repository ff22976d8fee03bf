"""A whole mesh in one process, as readers and generators deliver it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh.point_fits import PointFits
from lymph_mpi.parallel.tables import Ragged


@dataclass(frozen=True)
class Group:
    """A region or a boundary: the cells or sides whose code is one of `codes`. Groups may overlap."""

    number: int | None
    name: str | None
    codes: tuple[int, ...]

    @property
    def label(self) -> str:
        return self.name if self.name is not None else str(self.number)


class Caveat(NamedTuple):
    """A message about one of a file's groups, for a case that names its `label` under `key`: 'on' or 'regions'."""

    key: str
    label: str
    message: str
    is_missing: bool = False  # whether it explains why the mesh lacks the group. Otherwise it is a warning


@dataclass(frozen=True, eq=False)
class Mesh:
    """Polygons or polyhedra that meet side to side, in the order of their file.

    Cell k has the sides `offsets[k]` to `offsets[k + 1]`, and two cells may share several. A polygon is simple and
    counter-clockwise: its side s runs from the point `vertices[s]` to the next vertex of the cell. Side s of a
    polyhedron is the planar polygon `vertices[loops[s] : loops[s + 1]]`, counter-clockwise from outside.

    A periodic side has no twin, as the cells do not touch there. It has a partner, which its shift moves it onto.
    """

    points: Array  # (points, dimension)
    offsets: Array  # (cells + 1,)
    vertices: Array
    twins: Array  # (sides,) the same face as its other cell lists it; -1 on the boundary
    region_codes: Array  # (cells,)
    regions: tuple[Group, ...]
    boundary_codes: Array  # (sides,) -1 in no group. Tagged inner faces have codes of their own, on both sides
    boundaries: tuple[Group, ...]  # the file's own, and the sides of the bounding box
    cell_arrays: dict[str, Array] = field(default_factory=dict)  # each (cells,) or (cells, components)
    repairs: tuple[str, ...] = ()  # what had to be mended, one phrase each
    warnings: tuple[str, ...] = ()  # what the file says and the mesh does not, each with its remedy
    loops: Array | None = None  # (sides + 1,) of polyhedra
    # Of agglomerated polyhedra, the convex pieces of their fine cells: (pieces, 8) points, as in VTK's hexahedron.
    patches: Ragged | None = None
    point_fits: PointFits | None = None  # the file's point arrays
    partners: Array | None = None  # (sides,) of a periodic mesh; -1 for the sides that are not periodic
    shifts: Array | None = None  # (sides, dimension) likewise, and zero for those
    periodic_axes: tuple[int, ...] = ()  # those that the user asked for. A boundary condition may part the other sides
    caveats: tuple[Caveat, ...] = ()
    fine_cells: "tuple[Mesh, Array] | None" = None  # of agglomerates: the mesh they were made of, and each one's part

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def cell_count(self) -> int:
        return len(self.offsets) - 1


def next_edges(offsets: Array) -> Array:
    """For each edge, the one that follows it around its cell: (cells + 1,) -> (edges,)."""
    following = np.arange(1, offsets[-1] + 1)
    following[offsets[1:] - 1] = offsets[:-1]
    return following


def twins_by_key(keys: Array) -> Array:
    """For each side, another one with the same key, or -1."""
    order = np.argsort(keys)
    ordered = keys[order]
    same = np.flatnonzero(ordered[1:] == ordered[:-1])
    twins = np.full(len(order), -1)
    twins[order[same]] = order[same + 1]
    twins[order[same + 1]] = order[same]
    return twins
