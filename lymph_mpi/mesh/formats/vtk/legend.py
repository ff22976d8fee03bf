"""Carry names and overlapping groups through VTK files, which hold one number for each cell or line.

The legend is JSON, stored as bytes in the field data. It names the cell array with those numbers, and lists for each
region and boundary its own number, its name and the values of that array that belong to it.

The field data also hold what VTK has no place for: the polynomials of point arrays, the fine cells of agglomerates,
and periodic sides. They count only while a checksum shows that no other program has changed the points, their arrays
or the cells.
"""

import json
import zlib

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.formats.parsing.damage import not_periodic
from lymph_mpi.mesh.formats.vtk.vtu_writer import in_space
from lymph_mpi.mesh.periodic import translations_of
from lymph_mpi.mesh.point_fits import PointFits
from lymph_mpi.mesh.raw import RawMesh, Tag, Translation, integers, numbered_tags
from lymph_mpi.mesh.whole import Group, Mesh
from lymph_mpi.parallel.tables import Ragged

FIELD = "lymph_mpi_groups"
_ORIGINS, _FIT, _PATCHES, _PATCH_COUNTS = (
    f"lymph_mpi_{name}" for name in ("origins", "fit", "patches", "patch_counts")
)


def values_of(codes: Array, groups: tuple[Group, ...]) -> tuple[Array, list[object]]:
    """A value for each code, which is its group's number where that is unambiguous, and the legend's entries."""
    value: dict[int, int] = {}
    for group in sorted(groups, key=lambda group: len(group.codes)):
        free = [code for code in group.codes if code not in value]
        if free and group.number is not None and group.number not in value.values():
            value[free[0]] = group.number
    unused = max([0, *(group.number or 0 for group in groups)]) + 1
    values = np.array([value.get(code, unused + code) for code in range(codes.max(initial=-1) + 1)], dtype=np.int64)
    return values[codes], [[group.number, group.name, values[list(group.codes)].tolist()] for group in groups]


def _checksum(mesh: RawMesh | Mesh, point_arrays: dict[str, Array]) -> int:
    cells = sets.cell_points(mesh)
    checksum = zlib.crc32(sets.set_keys(cells.offsets, cells.values).astype("<i8").tobytes())
    for values in (in_space(mesh.points), *(point_arrays[name] for name in sorted(point_arrays))):
        checksum = zlib.crc32(values.astype("<f8").tobytes(), checksum)
    return checksum


def pack(
    mesh: Mesh, array: str, regions: list[object], boundaries: list[object], point_arrays: dict[str, Array]
) -> dict[str, Array]:
    """The field data."""
    legend: dict[str, object] = {"array": array, "regions": regions, "boundaries": boundaries}
    fields = {}
    if fits := mesh.point_fits:
        fields = {f"{_FIT}{k}": c.reshape(len(c), -1) for k, c in enumerate(fits.coefficients.values())}
        fields[_ORIGINS] = fits.origins
    if mesh.patches is not None:
        fields |= {_PATCH_COUNTS: mesh.patches.counts, _PATCHES: mesh.patches.values}
    if translations := translations_of(mesh):
        legend["translations"] = [[part.tolist() for part in translation] for translation in translations]
        legend["periodic_axes"] = mesh.periodic_axes
    if fields or translations:
        legend |= {"point_arrays": list(point_arrays), "checksum": _checksum(mesh, point_arrays)}
    return {FIELD: np.frombuffer(json.dumps(legend).encode(), dtype=np.uint8)} | fields


def _tags(values: Array, entries: list[list]) -> list[Tag]:
    values = integers(values, "regions and boundaries")
    tags = [
        Tag(number if number is None else int(number), name and str(name), np.flatnonzero(np.isin(values, held)))
        for number, name, held in entries
    ]
    # Values that were put in later, with another program, are groups of their own.
    known = {value for _, _, held in entries for value in held}
    return tags + [tag for tag in numbered_tags(values) if tag.number not in known]


def apply(raw: RawMesh, fields: dict[str, Array]) -> RawMesh:
    """Set the regions and boundaries from the legend, if the file has one."""
    if FIELD in fields:
        legend = json.loads(fields[FIELD].astype(np.uint8).tobytes())
        if legend["array"] in raw.cell_arrays:
            raw.region_array = legend["array"]
            raw.regions = _tags(raw.cell_arrays.pop(legend["array"]), legend["regions"])
            raw.boundaries = _tags(raw.line_arrays.pop(legend["array"]), legend["boundaries"])
        if "checksum" in legend and legend["checksum"] == _checksum(raw, raw.point_arrays):
            _restore(raw, fields, legend["point_arrays"])
            raw.translations = [_translation(raw, *parts) for parts in legend.get("translations", [])]
            raw.periodic_axes = tuple(int(axis) for axis in legend.get("periodic_axes", []))
        elif "translations" in legend:
            raw.warnings.append(not_periodic("field data, but another program has changed the mesh since"))
    return raw


def _translation(raw: RawMesh, shift: list[float], sources: list[int], targets: list[int]) -> Translation:
    ends = [integers(points, "periodic points") for points in (sources, targets)]
    if not 0 <= min(sources + targets) <= max(sources + targets) < len(raw.points):
        raise ValueError("a periodic point is out of range")
    return Translation(in_space(np.array([shift], dtype=float))[0], *ends)


def _restore(raw: RawMesh, fields: dict[str, Array], names: list[str]) -> None:
    cells = len(raw.offsets) - 1
    if names:
        shapes = {name: (cells, -1, raw.point_arrays[name].shape[1]) for name in names}
        fits = {name: fields[f"{_FIT}{k}"].astype(float).reshape(shapes[name]) for k, name in enumerate(names)}
        raw.point_fits = PointFits(fields[_ORIGINS].astype(float).reshape(cells, raw.dimension), fits)
    if _PATCHES in fields:
        counts, corners = (integers(fields[name], "fine cells") for name in (_PATCH_COUNTS, _PATCHES))
        if (counts < 1).any() or not 0 <= corners.min() <= corners.max() < len(raw.points):
            raise ValueError("a fine cell is out of range")
        raw.patches = Ragged(counts.reshape(cells), corners.reshape(counts.sum(), 8))
