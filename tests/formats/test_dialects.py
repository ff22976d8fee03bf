"""What each program means by its files, and what we say where we cannot follow."""

import io

import h5py
import numpy as np
import pytest
from formats.dialects import GRIDS, NODES, PLATE, PLATES, bricks, deck, fields
from formats.solids import ABAQUS_PART, CUBE, TEXTS, VOLUMES
from formats.test_solid_readers import middle_of
from mesh.samples import POINTS, lines
from scipy.io import netcdf_file

import lymph_mpi as lm
from lymph_mpi.mesh.description import describe
from lymph_mpi.mesh.polyhedron.shells import Shells
from lymph_mpi.mesh.whole import next_edges


def edges_of(mesh, label):
    """The middles of a flat mesh's edges with this label."""
    [group] = [group for group in mesh.boundaries if group.label == label]
    middles = (mesh.points[mesh.vertices] + mesh.points[mesh.vertices[next_edges(mesh.offsets)]]) / 2
    return sorted(middles[np.isin(mesh.boundary_codes, group.codes)].tolist())


def conducting(path, cold, hot):
    """The heat that passes between two boundaries, and the warnings."""
    case = {
        "model": "poisson",
        "mesh": {"file": path},
        "material": [{"diffusivity": 1}],
        "boundary": [{"on": cold, "kind": "dirichlet"}, {"on": hot, "kind": "dirichlet", "value": 1}],
        "space": {"degree": 1},
        "measure": [{"name": "heat", "flux": "u", "on": cold}],
    }
    result = lm.run(case, quiet=True)
    return abs(result.summary["measures"]["heat"]), [warning["message"] for warning in result.warnings]


@pytest.mark.parametrize("name", PLATES)
def test_ordinary_files_are_read(read, name):
    found = describe(read(name, PLATES[name]))
    assert (found["measure"], found["regions"], found["warnings"]) == (2, {"3": 1, "7": 1}, [])


def test_a_bare_name_means_the_set_of_the_assembly(read):
    mesh = read("a.inp", bricks(more="*Nset, nset=Set-1, instance=A\n1, 4, 5, 8\n"))
    found = describe(mesh)
    assert found["boundaries"].items() >= {"Set-1": 1, "A.Set-1": 5, "B.Set-1": 5}.items()
    assert middle_of(mesh, "Set-1") == [0, 0.5, 0.5]


def test_a_name_that_covers_sets_of_different_parts_draws_a_warning(tmp_path):
    other = bricks().partition("*Assembly")[0].replace("name=brick", "name=other")
    (tmp_path / "a.inp").write_text(other + bricks().replace("B, part=brick", "B, part=other"))
    assert conducting(tmp_path / "a.inp", "A.low", "B.high") == (pytest.approx(0.5), [])
    assert any("'A.low', 'B.low'" in text for text in conducting(tmp_path / "a.inp", "low", "B.high")[1])


@pytest.mark.parametrize(
    ("gap", "option", "heat"),
    [(0, "", 1 / 2), (0.01, "", 1 / 2.01), (0.2, ", position tolerance=0.25", 1 / 2.2), (0.2, "", 0), (5, "", 0)],
)
def test_a_tie_passes_heat_or_draws_a_warning(tmp_path, gap, option, heat):
    (tmp_path / "a.inp").write_text(bricks(gap, f"*Tie, name=glue{option}\nB.low, A.high\n"))
    found, warnings = conducting(tmp_path / "a.inp", "A.low", "B.high")
    assert found == pytest.approx(heat, abs=1e-9)
    assert ["'glue'" in text for text in warnings] == [True] * (not heat)


@pytest.mark.parametrize(("kind", "side"), [("CPS4", "S1"), ("S4", "S3"), ("S4R", "E1")])
def test_the_edges_of_a_shell_follow_its_two_faces(read, kind, side):
    mesh = read("a.inp", PLATE.replace("CPS4", kind) + f"*Surface, name=edge\n2, {side}\n")
    assert edges_of(mesh, "edge") == [[1.5, 0]]


def test_nested_includes_start_from_the_folder_of_the_job(read, tmp_path):
    (tmp_path / "parts").mkdir()
    beside = {"parts/plate.inp": PLATE.replace(NODES, "*Include, input=parts/nodes.inp\n"), "parts/nodes.inp": NODES}
    assert read("a.inp", "*Include, input=parts/plate.inp\n", beside).cell_count == 2


def test_a_written_deck_suits_calculix(tmp_path):
    points = (np.array(CUBE)[[0, 1, 3, 4]] - 2) * 1e-5 / 3
    mesh = lm.build_mesh(points, [[[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]]], boundaries={"floor": [[0, 1, 2]]})
    lm.write_mesh(mesh, tmp_path / "a.inp")
    text = (tmp_path / "a.inp").read_text()
    assert max(len(word) for line in text.splitlines() if line[0].isdigit() for word in line.split(", ")) <= 20
    assert text.count("*ELEMENT") == 1 and "*SURFACE, NAME=floor" in text


def test_nastran_continues_a_card_on_a_line_with_a_blank_first_field(read):
    grids = fields(8, *(["GRID", k, "", *(f"{x}." for x in point)] for k, point in enumerate(CUBE, 1)))
    mesh = read("a.nas", grids + fields(8, ["CHEXA", 1, 1, *range(1, 7)], ["", 7, 8]) + "ENDDATA\n")
    assert describe(mesh)["measure"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("card", "said"),
    [
        ("GRDSET,,4", "coordinate system 4, which GRDSET"),
        ("CIHEX1,2,1,1,2,3,4", "CIHEX1 is not supported, and there are 1"),
        ("=,*1,=,*1,*1,*1,*1", "replicated"),
        ("SELOC,2,1,2,3,4,5,6", "moves or copies"),
        ("CELAS1,2,1,1,1,2,1", "no cells (1 CELAS1)"),
        ("CNOVEL,2,1,1,2,3", "may be elements (1 CNOVEL)"),
    ],
)
def test_no_card_of_nastran_is_dropped_in_silence(read, card, said):
    try:
        mesh = read("a.bdf", deck(f"{card}\n"))
        message = " ".join([*mesh.repairs, *mesh.warnings])
    except lm.InputError as error:
        message = str(error)
    assert said in message


def test_nastran_keeps_a_superelement_that_precedes_the_main_bulk_data(read):
    def square(x):
        corners = [(x, 0), (x + 1, 0), (x + 1, 1), (x, 1)]
        return "".join(f"GRID,{k},,{a}.,{b}.,0.\n" for k, (a, b) in enumerate(corners, 1)) + "CQUAD4,1,1,1,2,3,4\n"

    mesh = read("a.bdf", f"CEND\nBEGIN SUPER=1\n{square(0)}BEGIN BULK\n{square(1)}ENDDATA\n")
    assert describe(mesh)["measure"] == pytest.approx(2)


def test_nastran_includes_files(read):
    assert read("a.dat", deck("", "INCLUDE 'grid\n  s.blk'\n"), {"grids.blk": GRIDS}).cell_count == 1


def exodus(sides, nodes=(3, 6), kind="TRI3"):
    """Four triangles with three coordinates. Side set 1 lists (element, side), and node set 1 the nodes."""
    variables = {
        "coord": np.pad(POINTS, ((0, 0), (0, 1))).T.astype(float),
        "connect1": np.int32([[1, 2, 5], [1, 5, 4], [2, 3, 6], [2, 6, 5]]),
        "elem_ss1": np.int32(sides)[:, 0],
        "side_ss1": np.int32(sides)[:, 1],
        "node_ns1": np.int32(nodes),
    }
    with netcdf_file(stream := io.BytesIO(), "w") as file:
        for name, values in variables.items():
            for axis, size in enumerate(values.shape):
                file.createDimension(f"{name}{axis}", size)
            file.createVariable(name, values.dtype, [f"{name}{k}" for k in range(values.ndim)])[:] = values
        file.variables["connect1"].elem_type = kind
        file.flush()
        return stream.getvalue()


@pytest.mark.parametrize(
    ("sides", "kind"), [([[1, 1], [2, 3]], "TRI3"), ([[1, 3], [2, 5]], "TRI3"), ([[1, 3], [2, 5]], "TRISHELL3")]
)
def test_exodus_triangles_count_their_edges_from_1_or_from_3(read, sides, kind):
    assert edges_of(read("a.gen", exodus(sides, kind=kind)), "1") == [[0, 0.5], [0.5, 0]]


def test_exodus_numbers_node_sets_and_side_sets_apart(tmp_path):
    (tmp_path / "a.e").write_bytes(exodus([[2, 5]]))
    heat, [warning] = conducting(tmp_path / "a.e", 1, "nodeset 1")
    assert heat == pytest.approx(0.5) and 'on = "nodeset 1"' in warning


@pytest.fixture
def med(read, tmp_path):
    lm.write_mesh(read("a.inp", ABAQUS_PART.replace("elset=3", "elset=béton")), tmp_path / "a.med")
    return tmp_path / "a.med"


def test_med_volumes_turn_the_other_way_than_vtk(med):
    with h5py.File(med) as file:
        [[mesh]] = [steps.values() for steps in file["ENS_MAA"].values()]
        points = mesh["NOE/COO"][()].reshape(3, -1).T
        for name, (b, c) in {"TE4": (2, 3), "PY5": (3, 4), "PE6": (2, 3), "HE8": (3, 4)}.items():
            corners = points[mesh[f"MAI/{name}/NOD"][()] - 1]
            assert np.linalg.det(corners[[1, b, c]] - corners[0]) < 0


def test_med_with_accents_a_family_without_groups_or_no_families(med):
    assert describe(lm.read_mesh(med))["regions"]["béton"] == 1
    with h5py.File(med, "r+") as file:
        [of_mesh] = file["FAS"].values()
        of_mesh["ELEME"].create_group("FAM_unused").attrs["NUM"] = -99
    assert describe(lm.read_mesh(med))["regions"]["béton"] == 1
    with h5py.File(med, "r+") as file:
        del file["FAS"]
    assert sorted(Shells.of(lm.read_mesh(med)).volumes) == pytest.approx(sorted(VOLUMES))


def test_med_with_a_field_on_the_cells_and_not_on_the_faces(med):
    with h5py.File(med, "r+") as file:
        field = file.require_group("CHA").create_group("k")
        field.attrs.update({"MAI": np.bytes_(next(iter(file["ENS_MAA"]))), "NCO": 1})
        field.create_group("step").attrs["PDT"] = 0.0
        for name, volume in zip(("HE8", "PY5", "TE4", "PE6"), VOLUMES, strict=True):
            field[f"step/MAI.{name}/MED_NO_PROFILE_INTERNAL/CO"] = [volume]
    mesh = lm.read_mesh(med)
    assert mesh.cell_arrays["k"] == pytest.approx(Shells.of(mesh).volumes)


def test_a_tagged_line_of_a_solid_is_told_that_it_has_no_faces(tmp_path):
    text = TEXTS["two.msh"].replace("$Elements\n6\n", "$Elements\n7\n7 1 2 12 1 1 2\n")
    (tmp_path / "a.msh").write_text(text)
    with pytest.raises(lm.InputError, match="group '12' has only lines"):
        conducting(tmp_path / "a.msh", 5, 12)


@pytest.mark.parametrize(
    ("name", "contents", "advice"),
    [
        ("case.foam", "", "foamToVTK"),
        ("points", "FoamFile\n{\n}\n", "foamToVTK"),
        ("pipe.cas", "(0 a)", "Fluent"),
        ("pipe.msh", '(0 "a mesh")\n(2 3)\n(12 (2 1 8 1 4))\n', "Fluent"),
        ("part.step", "ISO-10303-21;", "a geometry"),
        ("skin.off", f"OFF\n8 2 0\n{lines(CUBE)}3 0 1 2\n3 0 1 5\n", "has no volume"),
    ],
)
def test_advice_fits_the_file(read, name, contents, advice):
    with pytest.raises(lm.InputError, match=advice):
        read(name, contents)


def test_gmshs_short_lived_format_3_is_refused_by_its_version(tmp_path):
    """Its elements look like those of format 2, but their columns mean other things."""
    nodes = "$Nodes\n3\n1 0 0 0 0\n2 1 0 0 0\n3 0 1 0 0\n$EndNodes\n"
    path = tmp_path / "three.msh"
    path.write_text(f"$MeshFormat\n3 0 8\n$EndMeshFormat\n{nodes}$Elements\n1\n1 2 1 3 1 2 3\n$EndElements\n")
    with pytest.raises(lm.InputError, match="version 2 or 4"):
        lm.read_mesh(path)
