"""Periodic sides are the same faces at both ends, whatever made the mesh and whichever file has held it."""

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.mesh import sets
from lymph_mpi.mesh.description import describe

SQUARE = [[0, 2], [1, 2]]
CUBE = [[0, 2], [1, 2], [-1, 0]]
XY = ["x", "y"]
XYZ = ["x", "y", "z"]
MESHES = {
    "one square": lambda: lm.grid_mesh([1, 1], SQUARE, periodic=XY),
    "triangles": lambda: lm.grid_mesh([3, 2], SQUARE, cell="triangle", periodic=XY),
    "polygons": lambda: lm.voronoi_mesh(30, SQUARE, layers=[1.4], periodic=XY),
    "merged polygons": lambda: lm.agglomerate(lm.voronoi_mesh(90, SQUARE, periodic=XY), 7),
    "merged squares": lambda: lm.agglomerate(lm.grid_mesh([12, 9], SQUARE, periodic=XY), 5),
    "tetrahedra": lambda: lm.grid_mesh([1, 2, 1], CUBE, cell="tetrahedron", periodic=XYZ),
    "polyhedra": lambda: lm.voronoi_mesh(12, CUBE, layers=[-0.4], periodic=XYZ),
    "merged polyhedra": lambda: lm.agglomerate(lm.voronoi_mesh(20, CUBE, periodic=XYZ), 4),
}


def assert_closed(mesh, box):
    """Every open side has a partner with the same corners, a period away."""
    sides = np.flatnonzero(mesh.twins < 0)
    corners = sets.sides_of(mesh)
    assert np.array_equal(np.flatnonzero(mesh.partners >= 0), sides)
    assert np.array_equal(mesh.partners[mesh.partners[sides]], sides)
    for side in sides:
        here, there = (mesh.points[corners[np.array([own])].values] for own in (side, mesh.partners[side]))
        gaps = np.linalg.norm(here[:, None] + mesh.shifts[side] - there, axis=2)
        assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-12
    description = describe(mesh)
    assert description["boundary_measure"] == 0
    assert np.allclose(description["periods"], np.diag(np.ptp(box, axis=1)))
    assert description["measure"] == pytest.approx(np.ptp(box, axis=1).prod(), rel=1e-12)


@pytest.mark.parametrize("name", MESHES)
def test_sides_match_and_files_keep_them(name, tmp_path):
    mesh = MESHES[name]()
    box = np.array(SQUARE if mesh.dimension == 2 else CUBE)
    assert_closed(mesh, box)
    for suffix in ("h5", "vtu", "vtk"):
        assert lm.write_mesh(mesh, tmp_path / f"mesh.{suffix}") == []
        back = lm.read_mesh(tmp_path / f"mesh.{suffix}", scale=3)
        assert back.periodic_axes == mesh.periodic_axes
        assert_closed(back, 3 * box)


@pytest.mark.parametrize("seed", range(6))
def test_any_voronoi_mesh_can_be_joined_and_keeps_its_cells(seed):
    box = (SQUARE, CUBE)[seed % 2] * np.array(10.0 ** (seed - 3))
    cells = 1 + 7 * seed
    mesh = lm.voronoi_mesh(cells, box, seed=seed, periodic=XYZ[: len(box)])
    assert_closed(mesh, box)
    size = "area" if len(box) == 2 else "volume"
    plain = describe(lm.voronoi_mesh(cells, box, seed=seed))
    assert describe(mesh)["quality"][size] == pytest.approx(plain["quality"][size], rel=1e-12)


def test_a_format_that_loses_them_says_so(tmp_path):
    assert "the periodic sides" in lm.write_mesh(MESHES["triangles"](), tmp_path / "mesh.msh")


def test_sides_that_do_not_match_are_refused_with_the_place():
    points = [[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1], [0, 2], [1, 2]]
    with pytest.raises(lm.InputError, match=r"x = 0 to x = 2: the face at \(0, 1.5\) has no match at \(2, 1.5\)"):
        lm.build_mesh(points, [[0, 1, 4, 3], [1, 2, 5, 4], [3, 4, 7, 6]], periodic=["x"])
    wedge = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 2], [1, 1, 2], [0, 1, 1]]
    with pytest.raises(lm.InputError, match=r"the face at \(1, 0.5, 1\) has no match at \(0, 0.5, 1\)"):
        lm.build_mesh(wedge, [list(range(8))], periodic=["x"])
    with pytest.raises(lm.InputError, match="no face lies at y = 1"):
        lm.voronoi_mesh(5, polygon=[[0, 0], [1, 0], [0.5, 1]], periodic=["y"])
    with pytest.raises(lm.InputError, match="no axis 'z'"):
        lm.grid_mesh([2, 2], periodic=["z"])


SLANTED = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
6
1 0 0 0
2 1 0 0
3 2 0 0
4 0.5 1 0
5 1.5 1 0
6 2.5 1 0
$EndNodes
$Elements
4
1 3 2 1 1 1 2 5 4
2 3 2 1 1 2 3 6 5
3 1 2 7 4 1 4
4 1 2 8 2 3 6
$EndElements
$Periodic
1
1 2 4
AFFINE
2
3 1
6 4
$EndPeriodic
"""
SHIFT = "Affine 1 0 0 2 0 1 0 0 0 0 1 0 0 0 0 1"


def gmsh_case(folder, affine=SHIFT, **more):
    (folder / "slanted.msh").write_text(SLANTED.replace("AFFINE", affine))
    return {
        "model": "poisson",
        "mesh": {"file": str(folder / "slanted.msh")},
        "material": [{"diffusivity": 1, "reaction": 1, "source": "(1 + pi^2)*sin(pi*x)"}],
        "space": {"degree": 9},
        "output": {"probes": [[0.5, 0.5]]},
    } | more


@pytest.mark.parametrize("affine", [SHIFT, ""])
def test_gmsh_translations_join_by_themselves(tmp_path, affine):
    summary = lm.run(gmsh_case(tmp_path, affine), quiet=True).summary
    assert summary["probes"]["u"][0] == pytest.approx(1, abs=1e-5)
    assert not summary["warnings"]


def test_a_boundary_parts_what_only_the_file_has_joined(tmp_path):
    case = gmsh_case(tmp_path, material=[{"diffusivity": 1}], output={"probes": [[0.25, 0.5], [2.25, 0.5]]})
    case["boundary"] = [{"on": 7, "kind": "dirichlet", "value": 1}, {"on": 8, "kind": "dirichlet", "value": 3}]
    assert lm.run(case, quiet=True).summary["probes"]["u"] == pytest.approx([1, 3], abs=1e-2)


def test_a_rotation_is_not_joined_and_draws_a_warning(tmp_path):
    case = gmsh_case(tmp_path, "Affine -1 0 0 2.5 0 -1 0 1 0 0 1 0 0 0 0 1")
    [warning] = lm.run(case, quiet=True).summary["warnings"]
    assert "no translation" in warning["message"]


@pytest.mark.parametrize(("axes", "on"), [(["x"], ["left", "top"]), (XY, "all")])
def test_a_condition_on_a_periodic_side_is_refused(axes, on):
    case = {"model": "poisson", "mesh": {"voronoi": 4, "periodic": axes}, "material": [{"diffusivity": 1}]}
    with pytest.raises(lm.InputError, match="mesh.periodic has joined"):
        lm.run(case | {"boundary": [{"on": on, "kind": "dirichlet"}]}, quiet=True)
