"""What readers say about the parts of a file that they cannot use."""

import lzma
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from lymph_mpi.errors import InputError
from lymph_mpi.mesh.raw import RawMesh

# How decoders and array operations answer bytes that are not what the file says they are.
DAMAGE = (ValueError, LookupError, TypeError, OverflowError, EOFError, struct.error, zlib.error, lzma.LZMAError)
NO_CELLS = "There are no cells. Mesh the surface or the volume, and save its cells."
AXISYMMETRIC = "The mesh file has axisymmetric elements, and they are taken as plane. Mesh the body in 3D."


@contextmanager
def optional(raw: RawMesh, what: str) -> Iterator[None]:
    """Around the reading of something that the mesh can do without. A formula that needs it is refused later."""
    try:
        yield
    except (InputError, *DAMAGE) as error:
        raw.repairs.append(f"skipped {what}, which cannot be read ({str(error).partition('. ')[0]:.200})")


def not_periodic(where: str) -> str:
    return (
        f"The mesh file joins distant faces or points in its {where}. Periodic conditions are not taken from that, so "
        "those are ordinary boundaries, with zero flux unless a [[boundary]] names them. If they are opposite sides of "
        'a box, join them under [mesh], as in periodic = ["x"]. Otherwise give them conditions of their own.'
    )


def lost_tags(what: str) -> str:
    return (
        f"The mesh file has {what}, which cannot be read in this format. They make no regions or boundaries. "
        "Choose cells and faces with 'where', or save the mesh as Gmsh, MED, Abaqus, Exodus or VTU."
    )
