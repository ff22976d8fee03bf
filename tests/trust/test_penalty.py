"""The computed penalty is definite on any cell, and a nearly incompressible solid does not lock."""

import numpy as np
import pytest
from space.shapes import MESHES, dense, moved, turned
from support import discretisation_of

import lymph_mpi as lm

HELD = [{"on": "all", "kind": "dirichlet"}]


def random_mesh(random, dimension):
    seed = int(random.integers(1000))
    if dimension == 3:
        box = [[0, 1], [0, 1], [0, 10 ** random.uniform(-2, 0)]]
        fine = lm.grid_mesh((3, 2, 2), box, cell="tetrahedron")
        return lm.agglomerate(fine, 5, seed=seed) if seed % 2 else lm.voronoi_mesh(5, box, seed=seed)
    mesh = [MESHES["comb"](), MESHES["star"](), lm.agglomerate(lm.voronoi_mesh(60, seed=seed), 6, seed=seed)][seed % 3]
    return moved(mesh, lambda points: turned(points * [1, 10 ** random.uniform(-2, 0)], random.uniform(0, 3)))


def materials(name, random, dimension, middle):
    big, half = 10 ** random.uniform(0, 6), f"x < {middle}"
    solid = {"medium": "elastic", "density": 1, "lambda": big, "mu": 1}
    porous = dict.fromkeys(("solid_density", "fluid_density", "mu", "lambda"), 1) | {"medium": "porous"}
    porous |= {"porosity": 0.3, "tortuosity": 2, "biot_coefficient": 0.8, "biot_modulus": 10 ** random.uniform(-2, 3)}
    fluid = {"medium": "acoustic", "density": 1, "speed": 1}
    root = random.normal(size=(dimension, dimension))
    curved = {"diffusivity": 1, "fibre": ["-y", "x", "1"][:dimension], "fibre_diffusivity": big}
    return {
        "jump": [{"diffusivity": 1}, {"where": half, "diffusivity": big}],
        "tensor": [{"diffusivity": (root @ root.T).tolist()}, {"where": half, "diffusivity": 1 / big}],
        "steep": [{"diffusivity": f"exp(8*sin(3*x + y)) + where(x < {middle}, {big}, 0)"}],
        "fibres": [curved],
        "solids": [solid, {"where": half, "lambda": 1, "mu": big}],
        "fluids": [fluid, {"where": half, "density": big}],
        "porous": [porous, {"where": half, "mu": 30, "biot_modulus": 1}],
        "porous on rock": [porous, solid | {"where": half}],
        "sealed pores": [porous, fluid | {"where": half}],
    }[name]


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    "name", ["jump", "tensor", "steep", "fibres", "solids", "fluids", "porous", "porous on rock", "sealed pores"]
)
def test_definite_on_random_cells(name, dimension):
    for seed in range(3 if dimension == 2 else 2):
        random = np.random.default_rng([seed, *name.encode()])
        mesh = random_mesh(random, dimension)
        given = materials(name, random, dimension, mesh.points[:, 0].mean())
        degree = f"1 + mod(floor(1000*x + {seed}), {6 - dimension - (dimension == 3)})"
        case = {"mesh": mesh, "material": given, "boundary": HELD, "space": {"penalty": "auto", "degree": degree}}
        if "medium" in given[0]:
            case |= {"model": "waves", "time": {"end": 1, "step": 1}, "interface": {"pore_opening": 0}}
        matrix = dense(discretisation_of({"model": "poisson"} | case).matrices("stiffness")[0])
        scale = 1 / np.sqrt(np.abs(np.diag(matrix)) + 1e-12 * np.abs(matrix).max())
        lowest = np.linalg.eigvalsh(matrix * scale * scale[:, None])[0]
        # The filtration displacement has no stiffness where it is free of divergence.
        assert lowest > (-1e-9 if given[0].get("medium") == "porous" else 0)


@pytest.mark.mpi
def test_for_kernels_it_is_definite_and_more_accurate():
    space, errors = lm.function_space(lm.voronoi_mesh(40), 2), []

    def interior(u, v, face):
        flux_u, flux_v = (lm.dot(w.plus.grad + w.minus.grad, face.normal) / 2 for w in (u, v))
        return lm.interior_penalty(flux_u, lm.jump(u), flux_v, lm.jump(v), face.penalty)

    def boundary(u, v, face):
        flux_u, flux_v = lm.dot(u.grad, face.normal), lm.dot(v.grad, face.normal)
        return lm.interior_penalty(flux_u, u.value, flux_v, v.value, face.penalty)

    exact = "sin(pi*x)*sin(pi*y)"
    load = lm.assemble_vector(space, lambda v, cell: cell.f * v.value, data={"f": f"2*pi^2*{exact}"})
    for penalty in (10, "auto"):
        matrix = lm.assemble_matrix(space, lambda u, v, _: lm.dot(u.grad, v.grad), interior, boundary, penalty=penalty)
        data = {"u": lm.solve(matrix, load), "exact": exact}
        errors.append(lm.integrate(space, lambda cell: (cell.u.value - cell.exact) ** 2, data=data) ** 0.5)
    assert np.linalg.eigvalsh(dense(matrix))[0] == pytest.approx(2 * np.pi**2, rel=0.01)
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.parametrize("penalty", [10, "auto"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_errors_stay_bounded_as_the_solid_becomes_incompressible(dimension, penalty):
    exact = ["sin(2*x)*cos(2*y)", "-cos(2*x)*sin(2*y)", "sin(x + y)"][:dimension]
    mesh = {"voronoi": 30, "box": [[0, 1]] * dimension}
    case = {"model": "waves", "mesh": mesh, "boundary": HELD, "exact": {"u": exact}, "space": {"penalty": penalty}}
    errors = [
        lm.run(case | {"material": [{"medium": "elastic", "lambda": ratio, "mu": 1}]}).summary["errors"]["u"]["l2"]
        for ratio in (1, 1e2, 1e4, 1e6)
    ]
    assert max(errors) < 4 * errors[0] < 0.05
    assert errors[3] < 1.5 * errors[2]


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["dirichlet", "roller"])
def test_the_cure_of_locking_is_consistent(kind):
    case = {
        "model": "waves",
        "mesh": {"voronoi": 12, "layers": [0.5]},
        "material": [{"medium": "elastic", "lambda": "500*(1 + x)", "mu": 1}],
        "boundary": [{"on": "all", "kind": kind}],
        "exact": {"u": ["x^2 + y", "x*y - y^2"]},
        "space": {"degree": "2 + 2*x"},
    }
    assert lm.run(case).summary["errors"]["u"]["l2"] < 1e-9
