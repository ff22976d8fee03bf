import numpy as np
import pytest
from formats import solids
from formats.solids import ABAQUS_PART, FILES, POINTS, SLOPE, TEXTS, VOLUMES
from mesh.samples import TEXTS as FLAT
from mesh.samples import lines

from lymph_mpi.errors import InputError
from lymph_mpi.mesh.description import describe
from lymph_mpi.mesh.polyhedron.shells import Shells


def edited(name, old, new):
    text = (TEXTS | {f"flat-{key}": text for key, text in FLAT.items()})[name]
    assert old in text
    return text.replace(old, new)


def middle_of(mesh, label):
    [group] = [group for group in mesh.boundaries if group.label == label]
    return Shells.of(mesh).sides.middles[np.isin(mesh.boundary_codes, group.codes)].mean(axis=0).tolist()


@pytest.mark.parametrize("name", FILES)
def test_each_format_keeps_cells_tags_and_arrays(read, name):
    mesh = read(name, FILES[name])
    found = describe(mesh)
    assert Shells.of(mesh).volumes == pytest.approx(VOLUMES)
    assert (found["pieces"], found["boundary_faces"], found["repairs"], found["warnings"]) == (1, 14, [], [])
    if not name.startswith("plain"):
        assert found["regions"] == ({"1": 4} if name.startswith("untagged") else {"3": 1, "7": 3})
        assert (middle_of(mesh, "5"), middle_of(mesh, "9")) == ([0, 0.5, 0.5], [1, 0.5, 0.5])
        assert found["inner_boundaries"] == {"9": 1}
    if name.endswith((".vtk", ".vtu", ".msh", ".xdmf", ".exo", ".e")):
        places = np.random.default_rng(0).random((4, 3))
        assert mesh.point_fits.at("k", np.arange(4), places)[:, 0] == pytest.approx(3 + places @ SLOPE)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_as_windows_saves_it(read, name, encoding):
    assert describe(read(name, TEXTS[name].replace("\n", " \r\n").encode(encoding))) == describe(
        read(name, TEXTS[name])
    )


@pytest.mark.parametrize("layout", [solids.OLD_LAYOUT, solids.NEW_LAYOUT])
def test_pieces_with_polyhedra_in_one_file_or_several(read, layout):
    first = solids.piece([42, 14, 42, 13], **layout)
    second = first.replace(solids.words(*POINTS), solids.words(*2 * POINTS + 10))
    index = '<VTKFile><PUnstructuredGrid><Piece Source="a.vtu"/><Piece Source="b.vtu"/></PUnstructuredGrid></VTKFile>'
    for mesh in (
        read("both.vtu", solids.vtu(first, second)),
        read("both.pvtu", index, {"a.vtu": solids.vtu(first), "b.vtu": solids.vtu(second)}),
    ):
        assert Shells.of(mesh).volumes == pytest.approx([*VOLUMES, *8 * np.array(VOLUMES)])


def test_a_hexahedron_with_repeated_corners_is_a_wedge(read):
    mesh = read("a.vtk", solids.legacy([*solids.CELLS[:3], [4, 10, 5, 5, 7, 11, 6, 6], *solids.TAGGED], "12 14 10 12"))
    assert Shells.of(mesh).volumes == pytest.approx(VOLUMES)


def test_higher_order_cells_keep_their_corners(read):
    curved = edited("two.msh", "3 4 2 7 1 2 6 9 10", "3 11 2 7 1 2 6 9 10 1 1 1 1 1 1")
    assert read("a.msh", curved).repairs == ("kept only the corners of 1 higher-order cell",)
    for kind, nodes in ((40, 16), (41, 20)):
        serendipity = edited(
            "flat-two.msh", "3 3 2 3 2 10 20 50 40", f"3 {kind} 2 3 2 10 20 50 40{' 10' * (nodes - 4)}"
        )
        assert describe(read("a.msh", serendipity))["measure"] == 2


def test_parametric_nodes_of_gmsh(read):
    rows = lines([k + 1, *point, k % 4, 1, *[0.25] * (k % 4 % 3)] for k, point in enumerate(POINTS))
    text = edited("two.msh", f"$Nodes\n12\n{solids.NODES}$EndNodes", f"$ParametricNodes\n12\n{rows}$EndParametricNodes")
    assert describe(read("a.msh", text)) == describe(read("a.msh", TEXTS["two.msh"]))


TETGEN = {
    "a.1.node": "5 3 1 0\n1 0 0 0 1\n2 1 0 0 2\n3 0 1 0 1\n4 0 0 1 1\n5 0 0 -2 1\n# made by hand\n",
    "a.1.face": "3 1\n1 1 2 4 -5\n2 1 2 3 9\n3 2 3 4 0\n",
}


def test_tetgen_with_regions_and_faces(read):
    found = describe(read("a.1.ele", "2 4 1\n1 1 2 3 4 3\n2 1 2 3 5 7\n", TETGEN))
    assert (found["measure"], found["regions"], found["inner_boundaries"]) == (0.5, {"3": 1, "7": 1}, {"9": 1})
    assert found["boundaries"]["-5"] == 1 and "0" not in found["boundaries"]
    assert found["point_arrays"] == ["node_attribute"]
    with pytest.raises(InputError, match="In a.1.ele: Line 3: a node is out of range"):
        read("a.1.ele", "2 4 0\n1 1 2 3 4\n2 1 2 3 0\n", TETGEN)


@pytest.mark.parametrize(("suffix", "start"), [("edge", ""), ("poly", "0 2 0 1\n")])
def test_triangle_counted_from_zero(read, suffix, start):
    beside = {"a.ele": "2 3 0\n0 0 1 2\n1 0 2 3\n", f"a.{suffix}": f"{start}2 1\n0 0 1 4\n1 0 2 6\n"}
    found = describe(read("a.node", "4 2 0 1\n0 0 0 1\n1 2 0 1\n2 2 1 1\n3 0 1 1\n", beside))
    assert (found["measure"], found["boundaries"]["4"], found["inner_boundaries"]) == (2, 1, {"6": 1})


@pytest.mark.parametrize(
    ("cell", "faces"),
    [
        (0, ["1234", "5876", "1562", "2673", "3784", "4851"]),
        (1, ["1234", "152", "253", "354", "451"]),
        (2, ["123", "142", "243", "341"]),
        (3, ["123", "465", "1254", "2365", "3146"]),
    ],
)
def test_abaqus_numbers_the_faces_as_its_manual_does(read, cell, faces):
    cards = "".join(f"*Surface, name=f{k}\n{10 + cell}, S{k + 1}\n" for k in range(len(faces)))
    mesh = read("a.inp", ABAQUS_PART + cards)
    for k, face in enumerate(faces):
        corners = [solids.CELLS[cell][int(digit) - 1] for digit in face]
        assert middle_of(mesh, f"f{k}") == pytest.approx(POINTS[corners].mean(axis=0))


def test_an_abaqus_assembly_moves_and_turns_its_parts(read):
    deck = (
        "*Part, name=Block\n*Include, input=part.inp\n*Solid Section, elset=7, material=Foam\n,\n*End Part\n*Assembly\n"
        "*Instance, name=A, part=block\n*End Instance\n"
        '*Instance, name="B 2", part=Block\n0, 0, 0\n0, 0.5, 0, 0, 0.5, 1, 180\n*End Instance\n'
        '*Nset, nset=Floor, instance="B 2", generate\n1, 4\n*Surface, name=Roof\nA.13, S3\n'
        "*Tie, name=glue\nA.5, B 2.5\n*End Assembly\n"
    )
    mesh = read("a.inp", deck, {"part.inp": ABAQUS_PART})
    found = describe(mesh)
    assert (found["pieces"], found["warnings"], found["inner_boundaries"]["5"]) == (1, [], 1)
    assert found["regions"].items() >= {"7": 6, "A.7": 3, "Foam": 6}.items()
    assert middle_of(mesh, "Floor") == pytest.approx([-0.5, 0.5, 0])
    assert middle_of(mesh, "Roof") == pytest.approx([0.25, 0.5, 1.5])
    with pytest.raises(InputError, match="Line 3 of part.inp: 'x' is not a number"):
        read("a.inp", deck, {"part.inp": ABAQUS_PART.replace("2, 1.0", "2, x")})


def test_a_node_set_names_the_faces_that_it_covers(read):
    assert middle_of(read("a.e", FILES["hdf5.e"]), "floor") == [0.5, 0.5, 0]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("four.msh", "$NodeData", "$Periodic\n1\n2 9 5\n0\n0\n$EndPeriodic\n$NodeData", "Periodic conditions"),
        ("four.msh", "$NodeData", "$Periodic\n0\n$EndPeriodic\n$NodeData", None),
        ("deck.inp", "** a remark", "*Equation\n2\n1, 1, 1., 2, 1, -1.", "Periodic conditions"),
        ("deck.inp", "** a remark", "*Surface, name=both, combine=union\n5, 9", "surface 'both'"),
        ("untagged-cells.su2", "NMARK", "NPERIODIC= 2\nPERIODIC_INDEX= 0\n0 0 0\nNMARK", "Periodic conditions"),
        ("bulk.bdf", "ENDDATA", "MPC,1,1,1,1.,2,1,-1.\nENDDATA", "MPC"),
    ],
)
def test_what_has_no_effect_draws_a_warning(read, name, old, new, message):
    warnings = read(name, edited(name, old, new)).warnings
    assert [message in warning for warning in warnings] == [True] * bool(message)


def test_groups_lost_to_save_all_draw_a_warning(read):
    text = FLAT["two.msh"].replace(" 2 5 1 ", " 2 0 1 ").replace(" 2 7 1 ", " 2 0 1 ").replace(" 2 3 2 ", " 2 0 2 ")
    [warning] = read("a.msh", text).warnings
    assert "SaveAll" in warning and "Grès" in warning


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("standard.vtk", "12 14 10 13", "12 10 10 13", "Element 1 .*has 5 points, but its type has 4"),
        ("standard.vtk", "12 14 10 13", "12 14 41 13", "Element 2 .*type 41"),
        ("standard.vtk", "4 1 5 8 9", "4 1 5 8 12", "Cell 2 .*out of range"),
        ("polyhedra.vtk", "17 4 3 1 5 8", "17 5 3 1 5 8", "Element 2 .*list of faces"),
        ("polyhedra.vtk", "17 4 3 1 5 8", "17 4 3 1 5 2", "Cell 2 "),
        ("old.vtu", "31 -1 48", "31 -1 47", "offsets of the polyhedra"),
        ("old.vtu", ">6 4 0 1 2 3", ">7 4 0 1 2 3", "Element 0 .*list of faces"),
        ("old.vtu", '"faceoffsets"', '"other"', "no array 'faceoffsets'"),
        ("new.vtu", ">4 5 6 7 8 9 0", ">4 5 6 7 8 10 0", "offsets of the polyhedra"),
        ("two.msh", "2 6 9 10", "2 6 9", "Element 3 should list 4 nodes"),
        ("medit.mesh", "Tetrahedra", "TetrahedraP3", "Line 2\\d"),
        ("deck.inp", "12, 2, 6, 9, 10", "12, 2, 6, 9, 13", "Line 22: .*out of range"),
        ("deck.inp", "12, 2, 6, 9, 10", "12, 2, 6, 9", "Line 22: .*4 nodes"),
        ("deck.inp", "DC3D4", "U1", "Line 21: the element type U1"),
        ("deck.inp", "_cube, S6", "_cub, S6", "Line 30: .*'_cub'"),
        ("deck.inp", "11, S1", "11, S6", "side S6"),
        ("deck.inp", "9, 2.0, 0.5, 0.5", "9, 2,0, 0,5, 0,5", "Line 12"),
        ("deck.inp", "** a remark", "*Ngen\n1, 5", "Line 29: .*generated"),
        ("deck.inp", "** a remark", "*Include, input=deck.inp", "includes itself"),
        ("untagged-cells.su2", "10 1 5 8 9 2", "10 1 5 8", "Line 6"),
        ("untagged-cells.su2", "NMARK= 2", "NMARK= 3", "3 markers but holds 2"),
        ("plain-rf.ele", "3 3 8 1 9", "3 3 8 1 12", "Line 20: in cell 2, a node is out of range"),
        ("plain-rf.ele", "4 0\n0 6", "5 0\n0 6", "in cell 4, .*cut off"),
        ("bulk.bdf", "ENDDATA", "", "cut off"),
        ("bulk.bdf", "GRID,3,,", "GRID,3,2,", "Line 4: .*coordinate system"),
        ("bulk.bdf", "GRID,3,,1.0", "GRID,3,,one", "Line 4: 'ONE' is not a number"),
    ],
)
def test_refusals_name_the_place_and_the_cause(read, name, old, new, message):
    with pytest.raises(InputError, match=f"(?s){name}: .*{message}"):
        read(name, edited(name, old, new))


def test_a_damaged_point_array_does_not_cost_the_mesh(read):
    mesh = read("a.vtu", edited("standard.vtu", solids.words(solids.K), "1 2 3"))
    assert mesh.point_fits is None and "skipped the point arrays" in mesh.repairs[0]


@pytest.mark.parametrize(("layers", "measure"), [(1, 4), (2, 12)])
def test_structured_points(read, layers, measure):
    mesh = read(
        "a.vtk",
        f"# vtk DataFile Version 3.0\nVoxels\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 {layers}\nORIGIN 0 0 0\n"
        "SPACING 1 2 3\nCELL_DATA 2\nSCALARS label int 1\nLOOKUP_TABLE default\n4 6\n"
        f"POINT_DATA {6 * layers}\nSCALARS k float 1\nLOOKUP_TABLE default\n{'0 1 2 ' * 2 * layers}\n",
    )
    assert (describe(mesh)["measure"], describe(mesh)["regions"]) == (pytest.approx(measure), {"4": 1, "6": 1})
    assert mesh.point_fits.at("k", np.arange(2), mesh.point_fits.origins)[:, 0] == pytest.approx([0.5, 1.5])
