"""What to tell someone whose file is of a program that we have no reader for."""

from pathlib import Path

_OPENFOAM = "OpenFOAM's meshes are not read. Run foamToVTK, and give the internal .vtu that it writes."
FLUENT = "Fluent's files are not read. Open it in ParaView, and save the volume as .vtu."
_THROUGH_PARAVIEW = "This kind of VTK or EnSight file is not read. In ParaView, apply Merge Blocks and save a .vtu."
_GEOMETRY = "This is a geometry, not a mesh. Mesh it, for instance in Gmsh, and give that file."
_IMAGE = "This is an image. Make a mesh of it with mesh.image, or with 'lymph-mpi mesh generate --image'."
_ADVICE = {
    _IMAGE: (".nii", ".nii.gz", ".mgz", ".mgh"),
    _OPENFOAM: (".foam", ".openfoam"),
    FLUENT: (".cas", ".cas.gz", ".cas.h5", ".msh.h5", ".dat.h5"),
    _THROUGH_PARAVIEW: (".vtp", ".vti", ".vtr", ".vts", ".vtm", ".vtkhdf", ".case", ".encas"),
    _GEOMETRY: (".geo", ".step", ".stp", ".iges", ".igs", ".brep", ".x_t", ".sat", ".fcstd", ".dxf"),
    "This lists the steps of a series. Give one of the .vtu files that it names.": (".pvd",),
    "This is a database of Abaqus or CalculiX. Give the job's .inp file.": (".cae", ".odb", ".frd"),
    "These are Nastran's results. Give the bulk data, as .bdf.": (".op2", ".f06"),
    "I-DEAS files are not read. Export MED from Salome, or convert it with Gmsh.": (".unv",),
    "This format is not read. Export the mesh as Nastran or Abaqus input.": (".cdb", ".k", ".mph", ".mphtxt", ".neu"),
}


def advice_for(path: Path, start: bytes) -> str | None:
    """From its name, or from the `start` of its contents."""
    if b"FoamFile" in start or path.name == "polyMesh" or (path / "constant" / "polyMesh").is_dir():
        return _OPENFOAM
    return next((advice for advice, suffixes in _ADVICE.items() if path.name.lower().endswith(suffixes)), None)
