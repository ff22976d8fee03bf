"""A whole mesh as a VTK file: its cells, and then a line or a polygon for each tagged face."""

from pathlib import Path

import numpy as np

from lymph_mpi.mesh import sets
from lymph_mpi.mesh.formats.listing import listing_of
from lymph_mpi.mesh.formats.parsing import volumes
from lymph_mpi.mesh.formats.vtk import legend
from lymph_mpi.mesh.formats.vtk.legacy_writer import write_legacy_vtk
from lymph_mpi.mesh.formats.vtk.vtu_writer import write_vtu
from lymph_mpi.mesh.point_fits import at_points, distinct
from lymph_mpi.mesh.whole import Mesh
from lymph_mpi.parallel.tables import together


def write(mesh: Mesh, path: Path, legacy: bool) -> None:
    listing = listing_of(mesh, for_vtk=True)
    cell_values, region_entries = legend.values_of(mesh.region_codes, mesh.regions)
    face_values, boundary_entries = legend.values_of(listing.face_codes, listing.boundaries)
    name = "region"
    while name in mesh.cell_arrays:
        name += "_"
    cell_data = {name: np.append(cell_values, face_values)}
    cell_data |= {key: listing.padded(values) for key, values in mesh.cell_arrays.items()}
    point_data = at_points(mesh.point_fits, mesh.points, sets.cell_points(mesh)) if mesh.point_fits else {}
    data = point_data, cell_data, legend.pack(mesh, name, region_entries, boundary_entries, point_data)
    nodes, types = listing.nodes, listing.types
    if legacy:
        write_legacy_vtk(path, mesh.points, nodes.values, nodes.offsets, types, *data)
        return
    faces = {}
    if len(general := np.flatnonzero(types == volumes.POLYHEDRON)):
        # The older of the two layouts, which every version reads
        streams, ends, rows = nodes[general], np.full(len(types), -1), np.arange(len(types))
        ends[general], rows[general] = streams.offsets[1:], len(types) + np.arange(len(general))
        faces = {"faces": streams.values, "faceoffsets": ends}
        nodes = together(nodes, distinct(sets.cell_points(mesh)[general]))[rows]
    write_vtu(path, mesh.points, nodes.values, nodes.offsets, types, *data, faces)
