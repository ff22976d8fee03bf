"""Where a problem's matched layers lie, and how strongly they stretch each axis.

Axis j is stretched by  1 + d_j / (α + iω).  d_j grows with the square of the depth into the layer.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.assembly.assembler import Assembler
from lymph_mpi.errors import InputError, name_point
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.mesh.distributed.local import LocalMesh
from lymph_mpi.model.wave_medium import MATCHED, WaveMedium
from lymph_mpi.problem.entries import Binding
from lymph_mpi.problem.problem import Problem

_DECAY = 4  # the fastest wave falls by exp(-this) on one way through; with 3.25, sound at 60° reflects over 1%
_SHIFT = 1 / 6  # α, of the main angular frequency; with a third of this a soft layer grows
_LOSSY_COST, _LAYER_COST = 2.2, 3  # measured by the benchmark wave_costs
_SLACK = 0.01  # of the thickness, for sides that are not quite flat and cells that hardly reach into a layer


class Slab(NamedTuple):
    """The layer along one side of the mesh's box."""

    axis: int
    outward: int  # 1 or -1
    start: float  # the coordinate of its inner face
    thickness: float
    frequency: float

    def depth(self, coordinate: Array) -> Array:
        """As a share of the thickness; negative outside."""
        return self.outward * (coordinate - self.start) / self.thickness


def _own_slabs(mesh: LocalMesh, binding: Binding) -> Iterator[Slab]:
    box = np.array(mesh.catalogue.description["box"])
    for number, members in groups(binding.materials.of_boundary):
        table = binding.materials.tables[number]
        if table["kind"] != MATCHED:
            continue
        for key in ("thickness", "frequency"):
            if not table[key].entries[0].is_constant or table[key].entries[0].payload <= 0:
                raise InputError(f"{table[key].name} must be one positive number.")
        thickness, frequency = (float(table[key].entries[0].payload) for key in ("thickness", "frequency"))
        sides = mesh.boundary_sides[members]
        normals, middles = mesh.geometry.side_normal[sides], mesh.geometry.side_midpoints(sides)
        axes, each = np.abs(normals).argmax(axis=1), np.arange(len(sides))
        is_high = (normals[each, axes] > 0).astype(int)
        off = np.abs(middles[each, axes] - box[axes, is_high]) > _SLACK * thickness
        if (wrong := off | (np.abs(normals[each, axes]) < math.cos(_SLACK))).any():
            place = name_point(middles[wrong][0], 6)
            raise InputError(
                f"A matched layer needs a flat side of the mesh's box, and the face at {place} is on none. "
                'Use kind = "absorbing" there.'
            )
        for axis, high in set(zip(axes.tolist(), is_high.tolist(), strict=True)):
            outward = 2 * high - 1
            yield Slab(axis, outward, float(box[axis, high]) - outward * thickness, thickness, frequency)


def slabs_of(problem: Problem, mesh: LocalMesh, binding: Binding) -> list[Slab]:
    """Collective, if the problem has any."""
    if not any(entry.given["kind"] == MATCHED for entry in problem.boundaries):
        return []
    if not problem.transient:
        raise InputError('A matched layer absorbs waves, and needs a [time] section. Add one, or use kind = "roller".')
    with mesh.comm.together():
        own = set(_own_slabs(mesh, binding))
    slabs = sorted(set().union(*mesh.comm.allgather(own)))
    if len({slab.frequency for slab in slabs}) > 1 or len({slab[:2] for slab in slabs}) < len(slabs):
        raise InputError("Matched layers need one 'frequency' for all, and one 'thickness' on each side. Correct them.")
    for axis, (low, high) in enumerate(mesh.catalogue.description["box"]):
        if sum(slab.thickness for slab in slabs if slab.axis == axis) >= high - low:
            raise InputError(
                f"The matched layers fill the whole mesh along {COORDINATES[axis]}. They lie inside it: "
                "make them thinner, or the mesh larger."
            )
    return slabs


def _cell_bounds(mesh: LocalMesh) -> tuple[Array, Array]:
    """The lowest and the highest coordinates, (cells, dimension)."""
    if not mesh.count:
        return mesh.centroid, mesh.centroid
    corners, starts = mesh.geometry.patch_corners, mesh.geometry.patch_offsets[:-1]
    low = np.minimum.reduceat(corners.min(axis=1), starts)
    high = np.maximum.reduceat(corners.max(axis=1), starts)
    return mesh.centroid + low, mesh.centroid + high


def cells_in(slabs: list[Slab], mesh: LocalMesh) -> Array:
    """(slabs, cells): whether a cell reaches into each. Ghosts are included."""
    if not slabs:
        return np.zeros((len(slabs), mesh.count), dtype=bool)
    bounds = _cell_bounds(mesh)
    return np.array([slab.depth(bounds[slab.outward > 0][:, slab.axis]) > _SLACK for slab in slabs])


def relative_costs(problem: Problem, mesh: LocalMesh, binding: Binding) -> Array:
    """(owned cells,): the time of each cell in a step, over that of one without Q or a layer. Collective."""
    is_lossy = []
    for table in binding.materials.tables:
        medium = problem.media[table["medium"]]
        in_solid = isinstance(medium, WaveMedium) and medium.attenuation and not medium.attenuation.of_compliance
        is_lossy.append(bool(in_solid and table.keys() & {"qp", "qs"}))
    in_layer = cells_in(slabs_of(problem, mesh, binding), mesh).any(axis=0)
    lossy = np.array(is_lossy, dtype=bool)[binding.materials.of_cell]
    return (np.where(lossy, _LOSSY_COST, 1) * np.where(in_layer, _LAYER_COST, 1))[: mesh.owned]


@dataclass(frozen=True, eq=False)
class Layers:
    slabs: list[Slab]
    speeds: Array  # (slabs,): the fastest wave in each
    stretched: Array  # (dimension, cells): whether a cell reaches into a layer across each axis
    widths: Array  # (cells, dimension): their extents along the axes

    @classmethod
    def of(cls, problem: Problem, assembler: Assembler, slabs: list[Slab]) -> "Layers":
        """Collective."""
        mesh = assembler.space.mesh
        inside, speeds = cells_in(slabs, mesh), np.zeros(mesh.count)
        with assembler.visiting():
            for batch in assembler.batcher.whole_cells(np.flatnonzero(inside.any(axis=0)[: mesh.owned])):
                medium = problem.kernels_for(batch)
                if not isinstance(medium, WaveMedium):
                    place = name_point(mesh.centroid[batch.cells[0]], 6)
                    raise InputError(
                        f"The medium {list(problem.media)[batch.medium_index]} has no matched layer, and the cell at "
                        f"{place} lies in one. Use kind = \"absorbing\", and let 'damping' rise towards that side."
                    )
                speeds[batch.cells] = medium.fastest_speed(batch).ravel()
        axes = np.array([slab.axis for slab in slabs])
        stretched = np.array([inside[axes == axis].any(axis=0) for axis in range(mesh.dimension)])
        low, high = _cell_bounds(mesh)
        return cls(slabs, mesh.comm.max((inside * speeds).max(axis=1, initial=0)), stretched, high - low)

    @property
    def cells(self) -> Array:
        """(cells,): whether a cell reaches into any."""
        return self.stretched.any(axis=0)

    @property
    def shift(self) -> float:
        """α."""
        return _SHIFT * 2 * math.pi * self.slabs[0].frequency

    def interior(self, box: list[list[float]]) -> list[list[float]]:
        """The box without the layers. A side that has none is far away."""
        bounds = [[2 * low - high, 2 * high - low] for low, high in box]
        for slab in self.slabs:
            bounds[slab.axis][slab.outward > 0] = slab.start
        return bounds

    def rates(self, points: Array) -> Array:
        """The d_j at points (dimension, ...), in the same shape."""
        rates = np.zeros(points.shape)
        for slab, speed in zip(self.slabs, self.speeds, strict=True):
            depth = np.maximum(slab.depth(points[slab.axis]), 0)
            rates[slab.axis] += 3 * _DECAY * speed / slab.thickness * depth**2
        return rates
