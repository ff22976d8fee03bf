import meshio
import numpy as np
import pytest
from mesh.samples import (
    CELLS,
    FILES,
    POINTS,
    TEXTS,
    areas,
    assert_valid,
    boundary_length,
    matlab,
    members,
    polygons,
)

from lymph_mpi.errors import InputError
from lymph_mpi.mesh.description import describe
from lymph_mpi.mesh.generators import grid_mesh
from lymph_mpi.mesh.reading import read_mesh


@pytest.fixture
def read(tmp_path):
    def read(name, contents, **options):
        (tmp_path / name).write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return read_mesh(tmp_path / name, **options)

    return read


def edited(name, old, new):
    assert old in TEXTS[name]
    return TEXTS[name].replace(old, new)


@pytest.mark.parametrize("name", FILES)
def test_each_format_keeps_cells_order_and_tags(read, name):
    mesh = read(name, FILES[name])
    assert_valid(mesh)
    assert [corners.tolist() for corners in polygons(mesh)] == [[POINTS[k] for k in cell] for cell in CELLS]
    if not name.startswith("plain"):
        regions = members(mesh.region_codes, mesh.regions)
        assert {number: cells for (number, _), cells in regions.items()} == {3: [1], 7: [0, 2]}
        boundaries = members(mesh.boundary_codes, mesh.boundaries)
        assert [edges for (number, _), edges in boundaries.items() if number == 5] == [boundaries[None, "left"]]


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_text_meshes_as_windows_saves_them(read, name, encoding):
    saved = TEXTS[name].replace("\n", " \r\n").encode(encoding)
    assert describe(read(name, saved)) == describe(read(name, TEXTS[name]))


def test_names_stay_beside_numbers(read):
    mesh = read("a.msh", FILES["four.msh"])
    assert members(mesh.region_codes, mesh.regions) == {(3, None): [1], (7, "Grès"): [0, 2]}
    assert (mesh.boundaries[0].number, mesh.boundaries[0].name) == (5, "in let")
    mesh = read("a.obj", FILES["plain.obj"])
    assert members(mesh.region_codes, mesh.regions) == {(1, "Grès #2"): [0, 2], (2, "clay"): [1]}
    mesh = read("a.off", FILES["plain.off"])
    assert members(mesh.region_codes, mesh.regions) == {(1, None): [0, 1, 2]}


def test_gmsh_groups_may_overlap_or_leave_cells_out(read):
    four = edited("four.msh", "1 0 0 0 0 1 0 1 5 0", "1 0 0 0 0 1 0 2 5 6 0").replace("1 0 1 3 0", "1 0 0 0")
    assert describe(read("a.msh", four))["regions"] == {"0": 1, "Grès": 2}
    assert describe(read("a.msh", four))["boundaries"].items() >= {"in let": 1, "6": 1}.items()
    two = edited("two.msh", "$Elements\n4", "$Elements\n5").replace("$EndElements", "5 2 2 8 1 20 30 60\n$EndElements")
    mesh = read("a.msh", two)
    assert members(mesh.region_codes, mesh.regions) == {(3, None): [1], (7, "Grès"): [0, 2], (8, None): [0]}


def test_gmsh_element_data_goes_by_element_number(read):
    data = '$ElementData\n1\n"k"\n1\n0.0\n3\n0\n1\n3\n4 0.5\n2 1.5\n3 2.5\n$EndElementData\n'
    assert read("a.msh", TEXTS["two.msh"] + data).cell_arrays["k"].tolist() == [1.5, 2.5, 0.5]


def test_region_array_chooses_and_checks(read):
    text = TEXTS["old.vtk"] + "FIELD f 2\nrock%20type 1 5 int\n0 1 2 2 4\nk 1 5 double\n0 .5 1 1 1\n"
    description = describe(read("a.vtk", text, region_array="rock type"))
    assert description["regions"] == {"1": 1, "2": 2} and description["boundaries"]["4"] == 1
    with pytest.raises(InputError, match="Did you mean 'rock type'"):
        read("a.vtk", text, region_array="rocktype")
    with pytest.raises(InputError, match="'k' must be whole numbers"):
        read("a.vtk", text, region_array="k")


def test_an_id_that_numbers_the_cells_is_no_material(tmp_path):
    grid = grid_mesh((5, 5))
    arrays = {"id": [np.arange(25)]}
    meshio.Mesh(
        np.pad(grid.points, ((0, 0), (0, 1))), [("quad", grid.vertices.reshape(-1, 4))], cell_data=arrays
    ).write(tmp_path / "a.vtu")
    assert describe(read_mesh(tmp_path / "a.vtu"))["regions"] == {"1": 25}


def test_rival_region_arrays_are_pointed_out(read):
    mesh = read("a.vtk", TEXTS["old.vtk"] + "SCALARS material int\nLOOKUP_TABLE default\n0 1 2 2 4\n")
    assert mesh.repairs == ("took the regions from 'material' (region_array chooses among material, tag)",)


def test_pieces_of_a_vtu_are_joined(read):
    text = TEXTS["text.vtu"]
    piece = text[text.index("<Piece") : text.index("</UnstructuredGrid>")]
    mesh = read("a.vtu", text.replace(piece, piece + piece.replace(" 0.0 0.0\n", " 2.0 0.0\n")))
    assert describe(mesh)["regions"] == {"3": 2, "7": 4}
    assert boundary_length(mesh) == 8


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"file_format": "gmsh", "binary": True}),
        ("a.msh", {"file_format": "gmsh22", "binary": True}),
        ("a.xdmf", {"data_format": "HDF"}),
        ("a.xdmf", {"data_format": "Binary"}),
        ("a.vtu", {"compression": "lzma"}),
        ("a.vtu", {"compression": None}),
        ("a.vtk", {}),
    ],
)
def test_second_order_cells_written_by_meshio(tmp_path, name, options):
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, -0.1, 0], [0.5, 0.5, 0], [0, 0.5, 0]]
    meshio.Mesh(points, [("triangle6", [range(6)])], cell_data={"k": [[2.5]]}).write(tmp_path / name, **options)
    mesh = read_mesh(tmp_path / name)
    assert areas(mesh).tolist() == [0.5]
    assert "kept only the corners of 1 higher-order cell" in mesh.repairs
    assert mesh.cell_arrays["k"].tolist() == [2.5]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("plain.off", "2.0 1.0", "2,5 1,0", "Line 9: '2,5' has a comma"),
        ("plain.obj", "v 2 1", "v 2,5 1", "Line 7: '2,5' has a comma"),
        ("old.vtk", "2.0 1.0", "2.0 one", "Line 11: 'one' is not a number"),
        ("plain.off", "2.0 1.0", "nan 1.0", "Cell 0 .*NaN"),
        ("plain.off", "3 1 5 4", "3 1 6 4", "Cell 2 .*out of range"),
        ("plain.off", "3 1 5 4", "4 1 5 4", "Line 12: expected a number of corners"),
        ("plain.off", "6 3 0", "6 2 0", "Line 12: there is more data"),
        ("plain.off", "3 1 5 4\n", "", "cut off"),
        ("plain.typ2", "cells\n3", "cells\n2", "there is more data"),
        ("plain.obj", "f 2//1", "f 0//1", "out of range"),
        ("two.msh", "20 60 50", "20 61 50", "Element 4 uses node 61"),
        ("two.msh", "3 3 2 3 2", "3 34 2 3 2", "type 34 is not supported"),
        ("old.vtk", "1 5 9 7 3", "1 5 5 7 3", "Element 2 .*has 4 points"),
        ("old.vtk", "UNSTRUCTURED_GRID", "FIELD", "not supported"),
        ("old.vtk", "UNSTRUCTURED_GRID", "STRUCTURED_POINTS", "DIMENSIONS"),
        ("medit.mesh", "Quadrilaterals", "Qaudrilaterals", "Did you mean 'Quadrilaterals'"),
        ("medit.mesh", "Triangles 1", "Triangles 0", "Line 26"),
        ("mixed.xdmf", ">4 1 2 5 3", ">4 1 2 5 17", "Element 1 .*unknown type 17"),
        ("mixed.xdmf", 'Format="XML">', 'Format="HDF">gone.h5:/x', "gone.h5"),
        ("text.ply", "4 0 1 4 3 3", "4 0 1 4 3", "Line 23"),
        ("text.vtu", "</Cells>", "", "line"),
    ],
)
def test_refusals_name_the_file_the_place_and_the_cause(read, name, old, new, message):
    with pytest.raises(InputError, match=f"(?s){name}: .*{message}"):
        read(name, edited(name, old, new))


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("plain.off", "OFF\n# a remark\n6"),
        ("plain.typ2", "cells\n3"),
        ("old.vtk", "POINTS 6"),
        ("new.vtk", "CELLS 5"),
        ("text.vtu", 'NumberOfCells="4'),
        ("two.msh", "$Elements\n4"),
        ("four.msh", "2 1 0 6"),
        ("mixed.xdmf", 'Dimensions="14'),
        ("medit.mesh", "Vertices\n6"),
        ("text.ply", "face 3"),
        ("little.ply", "face 3"),
        ("little.msh", "$Nodes\n6"),
    ],
)
def test_counts_that_the_file_cannot_hold(read, name, count):
    with pytest.raises(InputError, match="announces"):
        read(name, FILES[name].replace(count.encode(), f"{count}000000000000".encode()))


@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("a.model", b"solid", "choices are: .vtk"),
        ("a.vtk", b"", "empty"),
        ("a.msh", b"version https://git-lfs", "Git LFS"),
        ("a.mesh", b"MFEM mesh v1.0", "only Medit"),
        ("a.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "-v7"),
        ("a.mat", matlab({"xy": 1}), "only: xy"),
    ],
)
def test_files_that_are_something_else(read, name, contents, message):
    with pytest.raises(InputError, match=message):
        read(name, contents)
