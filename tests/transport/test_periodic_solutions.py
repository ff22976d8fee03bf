"""A periodic solution does not know where the mesh ends."""

import numpy as np
import pytest
from support import fitted_rate

import lymph_mpi as lm

XYZ = ["x", "y", "z"]


def periodic_poisson(mesh, exact, degree, **more):
    case = {"model": "poisson", "mesh": mesh, "material": [{"diffusivity": 1, "reaction": 1}], "exact": {"u": exact}}
    return lm.run(case | {"space": {"degree": degree}} | more, quiet=True).summary


@pytest.mark.mpi
def test_order_on_polygons():
    cells = np.array([30, 120, 480])
    meshes = [{"voronoi": int(count), "periodic": XYZ[:2]} for count in cells]
    errors = [periodic_poisson(mesh, "sin(2*pi*(x + y) + 1)", 2)["errors"]["u"]["l2"] for mesh in meshes]
    assert fitted_rate(cells**-0.5, errors) > 2.85
    assert errors[-1] < 1e-3


@pytest.mark.mpi
@pytest.mark.parametrize(
    "mesh",
    [
        {"grid": [1, 1]},
        {"grid": [1, 1], "cell": "triangle"},
        {"grid": [2, 3]},
        {"voronoi": 2},
        {"voronoi": 40, "agglomerate": 3},
        {"grid": [1, 1, 2]},
        {"grid": [1, 1, 1], "cell": "tetrahedron"},
        {"voronoi": 6, "box": [[0, 1]] * 3},
    ],
)
def test_a_mesh_may_be_one_cell_wide(mesh):
    """The solution varies along y alone, and the mesh is joined along the other axes."""
    solid = len(mesh.get("grid", mesh.get("box", []))) == 3
    mesh = mesh | {"periodic": ["x", "z"] if solid else ["x"]}
    summary = periodic_poisson(mesh, "1 + y^2", 2, boundary=[{"on": "all", "kind": "dirichlet"}])
    assert summary["errors"]["u"]["l2"] < 1e-10
    assert summary["mesh"]["boundary_measure"] == pytest.approx(2)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_one_cell_is_its_own_neighbour(solver):
    summary = periodic_poisson({"grid": [1, 1], "periodic": "x"}, "sin(2*pi*x + 1)", 12, solver={"linear": solver})
    assert summary["errors"]["u"]["l2"] < 1e-6


@pytest.mark.mpi
def test_adaptive_degrees_with_cells_that_meet_themselves():
    mesh = {"grid": [1, 6], "periodic": XYZ[:2]}
    summary = periodic_poisson(mesh, "sin(2*pi*y)*(2 + cos(2*pi*x))", 1, adapt={"max_degree": 12, "tolerance": 1e-2})
    assert summary["errors"]["u"]["dg"] < 1e-2


def bump(centre):
    return f"exp(3*cos(2*pi*(x - {centre[0]})) + 2*cos(2*pi*(y - {centre[1]})) - 5)"


def front(centre):
    return {"model": "fisher-kolmogorov", "material": [{"diffusivity": 0.05}], "initial": {"u": bump(centre)}}


def solid(**more):
    return {"model": "waves", "material": [{"medium": "elastic", "density": 1, "vp": 2, "vs": 1}], **more}


def pulse(centre):
    return solid(initial={"u": [bump(centre), 0]})


def shot(centre, **more):
    return solid(point_source=[{"at": list(centre), "moment": "sin(20*t)^2", **more}])


@pytest.mark.mpi
@pytest.mark.parametrize("make", [front, pulse, shot, lambda centre: shot(centre, radius=0.2)])
def test_a_shift_by_whole_cells_shifts_the_solution(make):
    def probed(centre):
        probes = (np.array([[0.1, 0.05], [-0.15, 0.3], [-0.4, -0.2]]) + centre) % 1
        case = make(centre) | {
            "mesh": {"grid": [4, 4], "periodic": XYZ[:2]},
            "time": {"end": 0.2, "step": 0.02},
            "solver": {"tolerance": 1e-13},
            "output": {"probes": probes.tolist()},
        }
        return np.array(lm.run(case, quiet=True).summary["probes"]["u"])

    inside = probed([0.5, 0.5])
    assert np.abs(inside).max() > 1e-3
    assert probed([0, 0]) == pytest.approx(inside, abs=1e-9)


@pytest.mark.mpi
def test_a_run_resumes_with_its_sides_joined(folder):
    case = front([0.1, 0.9]) | {"mesh": {"voronoi": 12, "periodic": XYZ[:2]}, "output": {"probes": [[0.9, 0.1]]}}
    case["time"] = {"end": 0.4, "step": 0.1}
    whole = lm.run(case, quiet=True).summary["probes"]["u"]
    lm.run(case, folder, overrides={"time.end": 0.2}, quiet=True)
    assert lm.run(case, folder, resume=True, quiet=True).summary["probes"]["u"] == pytest.approx(whole, rel=1e-8)
    with pytest.raises(lm.InputError, match="another mesh"):
        lm.run(case, folder, overrides={"mesh.periodic": ["x"], "time.end": 0.6}, resume=True, quiet=True)
