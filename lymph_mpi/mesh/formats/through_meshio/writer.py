"""Write a mesh through meshio, with its groups in the form that each format keeps."""

import itertools
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, groups
from lymph_mpi.errors import InputError
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.formats.abaqus import writer as abaqus_writer
from lymph_mpi.mesh.formats.engineering import med
from lymph_mpi.mesh.formats.listing import Listing, listing_of
from lymph_mpi.mesh.formats.parsing import elements, volumes
from lymph_mpi.mesh.formats.through_meshio.library import quiet_meshio
from lymph_mpi.mesh.formats.vtk.vtu_writer import in_space
from lymph_mpi.mesh.grouping import encode
from lymph_mpi.mesh.point_fits import at_points
from lymph_mpi.mesh.raw import Tag, name_cells
from lymph_mpi.mesh.whole import Group, Mesh

_NAMES = {
    elements.LINE: "line",
    elements.TRIANGLE: "triangle",
    elements.QUAD: "quad",
    elements.POLYGON: "polygon",
    volumes.TETRAHEDRON: "tetra",
    volumes.HEXAHEDRON: "hexahedron",
    volumes.WEDGE: "wedge",
    volumes.PYRAMID: "pyramid",
}
_NUMBER_ARRAYS = {"nastran": "nastran:ref", "netgen": "netgen:index", "medit": "medit:ref"}
_WITH_ARRAYS = ("gmsh22", "xdmf", "med", "tecplot", "exodus")
_WITH_FACES = ("gmsh22", "xdmf", "med", "nastran", "netgen", "medit", "su2", "avsucd")
_IN_THE_PLANE = ("xdmf", "med", "netgen", "medit", "su2", "dolfin-xml")
_OPTIONS: dict[str, dict[str, Any]] = {"gmsh22": {"binary": True}}


def _tags(codes: Array, known: tuple[Group, ...], first: int) -> list[Tag]:
    """The groups as sets of elements, each with a number above zero."""
    unused = itertools.count(max([0, *(group.number or 0 for group in known)]) + 1)
    return [
        Tag(g.number if (g.number or 0) > 0 else next(unused), g.name, first + np.flatnonzero(np.isin(codes, g.codes)))
        for g in known
    ]


def _numbers(count: int, tags: list[Tag]) -> Array:
    """Where groups overlap, the smaller wins."""
    numbers = np.zeros(count, dtype=np.int32)
    for tag in sorted(tags, key=lambda tag: -len(tag.members)):
        numbers[tag.members] = tag.number or 0
    return numbers


class _Export:
    """The `meshio.Mesh` for one format."""

    def __init__(self, library: ModuleType, mesh: Mesh, listing: Listing, form: str) -> None:
        regions = _tags(mesh.region_codes, mesh.regions, 0)
        boundaries = _tags(listing.face_codes, listing.boundaries, mesh.cell_count) if form in _WITH_FACES else []
        self.tags = regions + boundaries
        self.dimensions = [mesh.dimension] * len(regions) + [mesh.dimension - 1] * len(boundaries)
        # Regions and boundaries are numbered apart, so a number alone does not tell their sets apart.
        self.labels = [t.name or f"region{t.number}" for t in regions]
        self.labels += [t.name or f"boundary{t.number}" for t in boundaries]
        rows = np.arange(len(listing.types) if boundaries else mesh.cell_count)
        self.numbers = _numbers(len(rows), self.tags)
        if form == "gmsh22":  # it lists an element once for each of its groups
            rows = np.concatenate([tag.members for tag in self.tags])
            numbers = np.concatenate([np.full(len(tag.members), tag.number) for tag in self.tags])
            rows, self.numbers = np.sort(rows), numbers[np.argsort(rows, kind="stable")]
        # Cells come before faces, in a block for each type and number of corners, and in Exodus for each region.
        keys = (rows >= mesh.cell_count) << 62 | listing.types[rows] << 20 | listing.nodes.counts[rows]
        if form == "exodus":
            keys |= np.unique(self.numbers, return_inverse=True)[1] << 32
        self.blocks = [places for _, places in groups(keys)]
        kinds = [listing.types[rows[block[0]]] for block in self.blocks]
        tables = [listing.nodes[rows[block]].values.reshape(len(block), -1) for block in self.blocks]
        if form == "med":
            tables = [t[:, volumes.MIRRORED.get(kind, slice(None))] for kind, t in zip(kinds, tables, strict=True)]
        points = mesh.points if form in _IN_THE_PLANE else in_space(mesh.points)
        self.built = library.Mesh(points, [(_NAMES[kind], t) for kind, t in zip(kinds, tables, strict=True)])
        data = self._groups(library, form)
        if form in _WITH_ARRAYS:
            data = {name: listing.padded(values)[rows] for name, values in mesh.cell_arrays.items()} | data
            if mesh.point_fits:
                self.built.point_data = at_points(mesh.point_fits, mesh.points, sets.cell_points(mesh))
        if form == "gmsh22":
            data, self.built.point_data = (
                {name: values for name, values in arrays.items() if values.shape[1:] in ((), (3,), (9,))}
                for arrays in (data, self.built.point_data)
            )
        self.built.cell_data = {name: [values[block] for block in self.blocks] for name, values in data.items()}

    def _groups(self, library: ModuleType, form: str) -> dict[str, Array]:
        """Put in the sets and names that the format takes, and return its arrays of numbers."""
        built, labelled = self.built, list(zip(self.tags, self.labels, self.dimensions, strict=True))
        if form in ("gmsh22", "netgen"):
            built.field_data = {n: np.array([t.number, d]) for t, n, d in labelled if t.name or form == "netgen"}
        if form == "gmsh22":
            return {"gmsh:physical": self.numbers, "gmsh:geometrical": self.numbers}
        if form == "med":
            codes, families = encode(len(self.numbers), [replace(tag, name=label) for tag, label, _ in labelled])
            self.families = {-1 - k: [g.label for g in families if k in g.codes] for k in range(codes.max() + 1)}
            return {"cell_tags": -1 - codes}
        if form == "su2":  # its writer still unpacks each block as a pair
            pair = type("Pair", (library.CellBlock,), {"__iter__": lambda block: iter((block.type, block.data))})
            built.cells = [pair(block.type, block.data) for block in built.cells]
        return {_NUMBER_ARRAYS.get(form, "region"): self.numbers}


def write(mesh: Mesh, path: Path, form: str) -> None:
    listing = listing_of(mesh, for_vtk=False)
    general = (volumes.POLYHEDRON,) if form in ("obj", "ply") else (volumes.POLYHEDRON, elements.POLYGON)
    for cell in np.flatnonzero(np.isin(listing.types[: mesh.cell_count], general))[:1]:
        raise InputError(
            f"{name_cells(cell)} has {mesh.offsets[cell + 1] - mesh.offsets[cell]} sides, in a shape that this format "
            "has no element for. Write .vtu, .vtk or .h5."
        )
    if form == "abaqus":
        abaqus_writer.write(mesh, listing, path)
        return
    with quiet_meshio(f"meshio cannot write this mesh in the format '{form}'", "Write .vtu, .vtk or .h5.") as library:
        export = _Export(library, mesh, listing, form)
        library.write(path, export.built, form, **_OPTIONS.get(form, {}))
    if form == "med":
        med.add_families(path, export.families)
