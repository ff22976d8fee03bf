"""The formats that we have no reader for. What meshio would drop without a word is looked for here."""

import glob
import re
from pathlib import Path

from lymph_mpi.errors import InputError
from lymph_mpi.mesh.formats.foreign import FLUENT
from lymph_mpi.mesh.formats.parsing.damage import lost_tags, not_periodic
from lymph_mpi.mesh.formats.parsing.hdf5 import opened
from lymph_mpi.mesh.formats.parsing.scanner import plain_text
from lymph_mpi.mesh.formats.through_meshio.conversion import raw_of
from lymph_mpi.mesh.formats.through_meshio.library import Text, quiet_meshio
from lymph_mpi.mesh.formats.through_meshio.suffixes import FORMATS, suffix_of
from lymph_mpi.mesh.raw import RawMesh
from lymph_mpi.text import note_read

_TEXT_FORMATS = ("tecplot", "avsucd", "permas", "wkt")
_HDF5_FORMATS = ("cgns", "h5m", "hmf")
_OTHER_FORMAT = "save it as Gmsh, MED, Abaqus, Exodus or VTU."
# format -> how its files show something that meshio drops, and the warning
_DROPPED = {
    "mdpa": [(rb"Begin SubModelPart", lost_tags("sub-model parts"))],
    "permas": [(rb"(?i)\$[EN]SET|[EN]SET *=", lost_tags("sets"))],
    "dolfin-xml": [(rb"<mesh_value_collection[^>]*size=\"[1-9]", lost_tags("marked domains"))],
    "h5m": [(rb"MATERIAL_SET|NEUMANN_SET|DIRICHLET_SET", lost_tags("material or boundary sets"))],
    "cgns": [(rb"ZoneBC", lost_tags("boundary patches"))],
    "ansys": [(rb"\((?:39|45) *\(", lost_tags("named zones")), (rb"\((?:[23]0)?18 *\(", not_periodic("shadow faces"))],
}
# format -> a part of which meshio keeps only one, and how it starts
_ONLY_ONE = {
    "tecplot": ("zones", rb"(?mi)^[ \t]*ZONE\b"),
    "permas": ("lists of nodes", rb"(?mi)^\$COOR"),
    "mdpa": ("lists of nodes", rb"(?m)^[ \t]*Begin Nodes"),
}


def _refuse_lost_cells(data: bytes, form: str) -> None:
    """What meshio would leave out or mix up, and what it would unpack without end."""
    parts, count = "", 0
    if form in _ONLY_ONE:
        parts, pattern = _ONLY_ONE[form]
        count = len(re.findall(pattern, plain_text(data)))
    if form in _HDF5_FORMATS:
        with opened(data) as file:
            file.allowance.all_declared(file.root)
            names: list[str] = []
            file.root.visit(names.append)
        parts, count = "sections of elements", sum(name.endswith("/ElementConnectivity") for name in names)
    if count > 1:
        raise InputError(
            f"It holds several {parts}, and only one of the {count} could be read. Join them, or {_OTHER_FORMAT}"
        )
    if form == "mdpa":
        nodes = data.partition(b"Begin Nodes")[2].partition(b"End Nodes")[0]
        numbers = re.findall(rb"(?m)^[ \t]*(\d+)\s", nodes)
        if numbers != [b"%d" % k for k in range(1, len(numbers) + 1)]:
            raise InputError(f"Its nodes are not numbered 1, 2, 3 and so on. Renumber them, or {_OTHER_FORMAT}")


def _refuse_cells_by_faces(data: bytes) -> None:
    """Fluent itself lists only faces, each with the two cells beside it. A zone of cells then has no list of nodes."""
    zones = re.findall(rb"\((?:[23]0)?12\s*\(\s*[1-9a-fA-F]\w*\s+\w+\s+\w+\s+\w+\s*(\w*)\s*\)\s*(\(?)", data)
    if not zones or any(kind in (b"", b"0", b"7") or not listed for kind, listed in zones):
        raise InputError(FLUENT)


def read(data: bytes, path: Path) -> RawMesh:
    form = FORMATS[suffix_of(path.name)]
    _refuse_lost_cells(data, form)
    if form == "ansys":
        _refuse_cells_by_faces(data)
    if form == "dolfin-xml":
        for cell_data in path.parent.glob(f"{glob.escape(path.stem)}_*.xml"):  # which meshio reads too
            note_read(cell_data)
    with quiet_meshio(
        f"meshio cannot read it in the format '{form}'", f"If the file is whole, {_OTHER_FORMAT}"
    ) as meshio:
        mesh = meshio.read(Text(plain_text(data).decode()) if form in _TEXT_FORMATS else path, form)
    raw = raw_of(mesh)
    raw.warnings += [warning for pattern, warning in _DROPPED.get(form, []) if re.search(pattern, data)]
    return raw
