"""Read a mesh file of any supported format."""

import importlib
import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.mesh.building import repair
from lymph_mpi.mesh.distributed import storage
from lymph_mpi.mesh.formats.foreign import advice_for
from lymph_mpi.mesh.formats.parsing.damage import DAMAGE
from lymph_mpi.mesh.formats.through_meshio.library import is_meshio_mesh
from lymph_mpi.mesh.formats.through_meshio.suffixes import FORMATS, suffix_of
from lymph_mpi.mesh.grouping import regions_of, tag_from_array
from lymph_mpi.mesh.limits import Allowance, require_room
from lymph_mpi.mesh.periodic import with_periodic_axes
from lymph_mpi.mesh.raw import RawMesh
from lymph_mpi.mesh.whole import Mesh
from lymph_mpi.text import read_bytes

if TYPE_CHECKING:
    import meshio

# Each is a module of `formats`, with a function read(data, path).
_MODULES = {
    "vtk.legacy": (".vtk",),
    "vtk.vtu": (".vtu", ".pvtu"),
    "gmsh.sections": (".msh",),
    "xdmf.grids": (".xdmf", ".xmf"),
    "medit": (".mesh", ".meshb"),
    "node_ele": (".ele", ".node"),
    "flat.off": (".off",),
    "flat.obj": (".obj",),
    "flat.ply": (".ply",),
    "flat.fvca": (".typ2",),
    "matlab.layouts": (".mat",),
    "abaqus.assembly": (".inp", ".inp.gz"),
    "engineering.exodus": (".e", ".exo", ".ex2", ".exii", ".g", ".gen"),
    "engineering.med": (".med", ".rmed"),
    "engineering.nastran": (".bdf", ".nas", ".fem"),
    "engineering.netgen": (".vol", ".vol.gz"),
    "engineering.su2": (".su2",),
}
_MESHIO = "through_meshio.reader"
_READERS = {suffix: module for module, suffixes in _MODULES.items() for suffix in suffixes}
_READERS |= {suffix: _MESHIO for suffix in FORMATS if suffix not in _READERS}
# How those files start that have the suffix of another format: Fluent's, and Nastran's
_OTHER_KINDS = {
    ".msh": (rb"\A\s*\(", _MESHIO),
    ".dat": (rb"(?im)^[ \t]*(?:BEGIN +BULK|CEND|GRID\*? *[ ,] *\d)", "engineering.nastran"),
}


def read_mesh(
    path: Path | str,
    *,
    region_array: str | None = None,
    merge: bool = True,
    scale: float = 1,
    periodic: Sequence[str] = (),
) -> Mesh:
    """The checked and repaired mesh in a file, whose suffix tells its format.

    `region_array` names the cell array that holds the regions. Without `merge`, cells that only touch stay apart.
    `scale` multiplies the coordinates. `periodic` names the axes along which opposite sides are joined.
    """
    if not isinstance(scale, Real) or not 1e-20 <= float(scale) <= 1e20:
        raise InputError(
            f"The mesh's scale is {scale}. Give a positive number, such as 1e-3 for millimetres to metres."
        )
    path = Path(path)
    suffix = suffix_of(path.name)
    if advice := advice_for(path, b""):
        raise InputError(f"{path}: {advice}")
    own = storage.read_whole(path) if suffix in storage.SUFFIXES else None
    data = b"" if own else read_bytes(path)
    try:
        if own:
            mesh = own if region_array is None else _with_regions(own, region_array)
        else:
            with np.errstate(all="ignore"):
                mesh = _repaired(_parse(data, suffix, path), region_array, merge)
        mesh = with_periodic_axes(mesh, periodic)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if scale == 1:
        return mesh
    # Only now, because repair takes its tolerances from the digits that the file holds.
    fits = mesh.point_fits and mesh.point_fits.scaled(scale)
    shifts = None if mesh.shifts is None else mesh.shifts * scale
    return replace(mesh, points=mesh.points * scale, point_fits=fits, shifts=shifts)


def as_mesh(given: "Mesh | meshio.Mesh") -> Mesh:
    """One of meshio's is checked and repaired as a file is."""
    if isinstance(given, Mesh):
        return given
    if not is_meshio_mesh(given):
        raise InputError(f"A {type(given).__name__} is no mesh. Give a Mesh, as from read_mesh, or a meshio.Mesh.")
    from lymph_mpi.mesh.formats.through_meshio.conversion import raw_of

    try:
        with np.errstate(all="ignore"):
            return _repaired(raw_of(given), None, True)
    except (InputError, *DAMAGE) as error:
        raise InputError(f"The meshio.Mesh cannot be used: {error}") from None


def _repaired(raw: RawMesh, region_array: str | None, merge: bool) -> Mesh:
    require_room(len(raw.offsets) - 1, raw.offsets[-1], raw.dimension)
    tag_from_array(raw, region_array)
    for name in [
        name for name, values in raw.point_arrays.items() if len(values) != len(raw.points) or not values.size
    ]:
        raw.repairs.append(f"skipped the point array '{name}', which has {len(raw.point_arrays.pop(name))} rows")
    return repair(raw, merge=merge)


def _parse(data: bytes, suffix: str, path: Path) -> RawMesh:
    if suffix not in _READERS:
        choices = suggestion(suffix, [*_READERS, *storage.SUFFIXES])
        raise InputError(advice_for(path, data[:4096]) or f"No mesh format has the suffix '{suffix}'. {choices}")
    if not data or data.isspace():
        raise InputError("The file is empty. Write or copy it again.")
    if data.startswith(b"version https://git-lfs"):
        raise InputError("This is a Git LFS pointer, not the mesh itself. Fetch it with 'git lfs pull'.")
    pattern, other = _OTHER_KINDS.get(suffix, (None, None))
    module = other if pattern and re.search(pattern, data) else _READERS[suffix]
    reader = importlib.import_module(f"lymph_mpi.mesh.formats.{module}")
    try:
        return reader.read(Allowance(len(data)).gunzipped(data) if suffix.endswith(".gz") else data, path)
    except DAMAGE as error:
        raise InputError(f"The file is cut off or damaged ({error!s:.200}). Write or copy it again.") from None


def _with_regions(mesh: Mesh, array: str) -> Mesh:
    raw = RawMesh(mesh.points, mesh.offsets, mesh.vertices, cell_arrays=mesh.cell_arrays)
    tag_from_array(raw, array)
    codes, regions = regions_of(mesh.cell_count, raw.regions)
    return replace(mesh, region_codes=codes, regions=regions)
