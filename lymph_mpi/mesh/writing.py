"""Write a mesh with its regions, boundaries and arrays."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lymph_mpi.errors import InputError, RunError, suggestion
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.description import describe
from lymph_mpi.mesh.distributed.storage import SUFFIXES, open_file, replacing, write_whole
from lymph_mpi.mesh.formats.through_meshio import writer
from lymph_mpi.mesh.formats.through_meshio.suffixes import WRITTEN, suffix_of
from lymph_mpi.mesh.formats.vtk import mesh_writer
from lymph_mpi.mesh.reading import as_mesh, read_mesh
from lymph_mpi.mesh.whole import Mesh

if TYPE_CHECKING:
    import meshio

MESH_SUFFIXES = (".vtu", ".vtk", *SUFFIXES, *WRITTEN)


def check_destination(path: Path, suffixes: tuple[str, ...] = MESH_SUFFIXES) -> None:
    """Refuse a file that could not be written, before any work is done for it."""
    if suffix_of(path.name) not in suffixes:
        raise InputError(f"{path} cannot be written in that format. {suggestion(path.suffix, suffixes)}")
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path} cannot be written. Give the name of a file in a folder that exists.")


def write_mesh(mesh: "Mesh | meshio.Mesh", path: Path | str) -> list[str]:
    """The suffix chooses the format. The file appears whole or not at all.

    Returns what the file does not keep, in words: nothing for .vtu, .vtk and .h5.
    """
    path = Path(path)
    check_destination(path)
    mesh, suffix = as_mesh(mesh), suffix_of(path.name)
    try:
        if suffix in WRITTEN:
            return _write_foreign(mesh, path, WRITTEN[suffix])
        if suffix in SUFFIXES:
            write_whole(mesh, path)
        else:
            with replacing(path) as partial:
                mesh_writer.write(mesh, partial, legacy=suffix == ".vtk")
    except OSError as error:
        raise RunError(f"{path} could not be written ({error.strerror}). Check permissions and free space.") from None
    return []


def _write_foreign(mesh: Mesh, path: Path, form: str) -> list[str]:
    """meshio drops much without a word, so the file is read back and compared before it gets its name."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
        trial = Path(folder, path.name)
        try:
            writer.write(mesh, trial, form)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        try:
            back = read_mesh(trial, merge=form == "stl")
        except InputError:
            back = None
        if back is None or (back.dimension, back.cell_count) != (mesh.dimension, mesh.cell_count):
            raise InputError(
                f"{path}: meshio does not keep these cells in the format '{form}'. Write .vtu, .vtk or .h5."
            )
        companions = [file for file in Path(folder).iterdir() if file != trial]
        for file in companions:
            other = path.with_name(file.name)
            if other.exists() and (not path.exists() or _is_our_own(other)):
                raise InputError(f"{path} needs {other} beside it, and that is another file. Choose another name.")
        for file in (*companions, trial):
            file.replace(path.with_name(file.name))
    return _losses(mesh, back)


def _is_our_own(path: Path) -> bool:
    try:
        with open_file(path):
            return True
    except InputError:
        return False


def _losses(mesh: Mesh, back: Mesh) -> list[str]:
    before, after = (describe(replace(own, partners=None, shifts=None)) for own in (mesh, back))
    lost = []
    for kind in ("regions", "boundaries", "inner_boundaries"):
        # Where a format has only names, a number has become a name such as region3.
        kept = {label.removeprefix("region").removeprefix("boundary"): size for label, size in after[kind].items()}
        if gone := [
            label for label, size in before[kind].items() if size not in (after[kind].get(label), kept.get(label))
        ]:
            new = [label for label in after[kind] if label not in before[kind]]
            instead = f" (it has {', '.join(new)} instead)" if new else ""
            lost.append(f"the {kind.replace('_', ' ')} {', '.join(gone)}{instead}")
    for kind in ("cell_arrays", "point_arrays"):
        if gone := [name for name in before[kind] if name not in after[kind]]:
            lost.append(f"the {kind.replace('_', ' ')} {', '.join(gone)}")
    if mesh.shifts is not None and back.shifts is None:
        lost.append("the periodic sides")
    size = np.ptp(mesh.points, axis=0).max()
    middles = [sets.middles(own.points, sets.cell_points(own)) for own in (mesh, back)]
    if np.abs(middles[0] - middles[1]).max() > 1e-5 * size:
        lost.append("the order of the cells")
    if np.abs(np.sort(middles[0], axis=0) - np.sort(middles[1], axis=0)).max() > 1e-11 * size:
        lost.append("all digits of the coordinates")
    return lost
