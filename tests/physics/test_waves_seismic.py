"""Anisotropic rock, SH waves, faults, incoming waves, and the engineer's constants."""

import runpy
import tomllib

import numpy as np
import pytest
from support import ROOT

import lymph_mpi as lm
from lymph_mpi.case.faults import double_couple
from lymph_mpi.errors import InputError
from lymph_mpi.output.history import read_history
from lymph_mpi.physics.voigt import full_tensor

ROCK = {"medium": "elastic", "density": 2, "vp": 2, "vs": 1}
TILTED = [[9, 3, 1], [3, 6, -0.5], [1, -0.5, 2]]


def run(**case):
    return lm.run({"model": "waves"} | case, quiet=True).summary


def triclinic():
    factor = np.random.default_rng(3).normal(size=(6, 6))
    return factor @ factor.T + 3 * np.eye(6)


@pytest.mark.parametrize("stiffness", [np.array(TILTED, float), triclinic()], ids=["2D", "3D"])
def test_a_uniform_strain_has_the_stress_of_the_voigt_matrix(stiffness):
    dimension = 2 + (len(stiffness) == 6)
    gradient = np.arange(dimension**2).reshape(dimension, -1) ** 2 / 100
    pairs = [(0, 0), (1, 1), (0, 1)] if dimension == 2 else [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
    strain = [gradient[i, j] + gradient[j, i] * (i != j) for i, j in pairs]
    value = ["+".join(f"{g}*{x}" for g, x in zip(row, "xyz", strict=False)) for row in gradient]
    summary = run(
        mesh={"grid": [2] * dimension},
        material=[{"medium": "elastic", "stiffness": stiffness.tolist()}],
        boundary=[{"on": "all", "kind": "dirichlet", "value": value}],
        output={"probes": [[0.3] * dimension], "derived": ["stress"]},
    )
    stress = summary["probes"]["stress"][0]
    assert [stress[i][j] for i, j in pairs] == pytest.approx(stiffness @ strain)


def test_isotropic_and_anisotropic_materials_meet():
    def settlement(second):
        return run(
            mesh={"grid": [4, 2]},
            material=[{"medium": "elastic", "lambda": 1, "mu": 3, "source": [1, 2]}, {"where": "x > 0.5"} | second],
            boundary=[{"on": "left", "kind": "dirichlet"}],
            space={"penalty": "auto"},
        )["integrals"]["u"]

    voigt = {"stiffness": [[4, 2, 0], [2, 4, 0], [0, 0, 1]]}
    assert settlement(voigt) == pytest.approx(settlement({"lambda": 2, "mu": 1}), rel=1e-9)


def incoming_waves():
    """The material, the boundary's value, the field, and the wave's speed and amplitude."""
    squares, shapes = np.linalg.eigh(full_tensor(np.array(TILTED, float))[:, 0, :, 0] / 2)
    porous = {"medium": "porous", "solid_density": 3, "fluid_density": 1, "porosity": 0.5, "tortuosity": 1}
    porous |= {"young": 2.5, "poisson": 0.25, "biot_coefficient": 0.5, "biot_modulus": 2}
    fast = np.linalg.eigvals(np.linalg.solve([[2, 1], [1, 2]], [[3.5, 1], [1, 2]])).real.max()
    return {
        "P": (ROCK, "u_t", 2, [1, 0]),
        "S": (ROCK, "u_t", 1, [0, 1]),
        "SH": (ROCK | {"plane": "antiplane"}, "u_t", 1, 1),
        "quasi-S": ({"medium": "elastic", "density": 2, "stiffness": TILTED}, "u_t", squares[0] ** 0.5, shapes[:, 0]),
        "sound": ({"medium": "acoustic", "density": 3, "speed": 1.5}, "pressure", 1.5, 1),
        "Biot": (porous, "u_t", fast**0.5, [1, 0]),
    }


@pytest.mark.parametrize("name", incoming_waves())
def test_a_plane_wave_comes_in_and_its_echo_leaves(name):
    material, field, speed, amplitude = incoming_waves()[name]
    pulse = f"exp(-20*({speed}*t - 0.8)^2)"
    value = [f"{a}*{pulse}" for a in amplitude] if np.ndim(amplitude) else pulse

    def after(distance):
        return run(
            mesh={"grid": [4, 1], "periodic": ["y"]},
            material=[material],
            boundary=[{"on": "left", "kind": "absorbing", "value": {field: value}}],
            space={"degree": 4},
            time={"end": distance / speed, "step": 0.02 / speed},
            output={"probes": [[0.2, 0.5]]},
        )

    inside = after(1)
    assert inside["probes"][field][0] == pytest.approx(amplitude, abs=0.01)
    assert after(3.6)["energy"] < 1e-4 * inside["energy"]


def test_love_waves_converge_across_a_jump():
    """The traction μ ∂u/∂y is continuous at y = 0.5."""
    shape = "sin(2*x - t)*where(y < 0.5, sin(3*(y - 0.5)), sin(3*(y - 0.5))/4)"

    def error(cells):
        return run(
            mesh={"grid": [cells, cells]},
            material=[
                {"medium": "elastic", "plane": "antiplane", "density": 1, "mu": 1},
                {"where": "y > 0.5", "mu": 4},
            ],
            boundary=[{"on": ["left", "bottom"], "kind": "dirichlet"}, {"on": ["top", "right"], "kind": "neumann"}],
            exact={"u": shape},
            time={"end": 0.05, "step": 0.005},
        )["errors"]["u"]["l2"]

    assert np.log2(error(4) / error(8)) == pytest.approx(3, abs=0.3)


def test_the_flat_basin_of_the_example_has_the_closed_form(tmp_path):
    """The closed form is the example's own, with a Q that is exactly constant."""
    script = runpy.run_path(str(ROOT / "examples" / "site_response.py"))
    flat = {"mesh": {"voronoi": 16, "box": [[0, 80], [-160, 0]], "layers": [-50], "periodic": ["x"]}}
    output = {"output": {"probes": {"MID": [0, 0]}, "formats": ["csv"], "every": 0}}
    case = tomllib.loads((ROOT / "lymph_mpi" / "examples" / "site-response.toml").read_text()) | flat | output
    lm.run(case, tmp_path, overrides={"time.end": 7}, quiet=True)
    table, frequencies = read_history(tmp_path / "probes.csv"), script["FREQUENCIES"]
    found = script["amplification"](table["time"], table["MID_u_t"], frequencies)
    assert found == pytest.approx(script["flat_layer"](frequencies), rel=0.02)


def test_double_couples_are_those_of_the_textbook():
    """Aki and Richards, box 4.4, whose axes point north, east and down."""
    for strike, dip, rake in np.random.default_rng(0).uniform(0, [360, 90, 360], (5, 3)):
        f, d, r = np.radians([strike, dip, rake])
        sin, cos = np.sin, np.cos
        tensor = double_couple(strike, dip, rake)
        assert tensor[1, 1] == pytest.approx(-(sin(d) * cos(r) * sin(2 * f) + sin(2 * d) * sin(r) * sin(f) ** 2))
        assert tensor[0, 1] == pytest.approx(sin(d) * cos(r) * cos(2 * f) + sin(2 * d) * sin(r) * sin(2 * f) / 2)
        assert tensor[1, 2] == pytest.approx(cos(d) * cos(r) * cos(f) + cos(2 * d) * sin(r) * sin(f))
        assert tensor[0, 2] == pytest.approx(cos(d) * cos(r) * sin(f) - cos(2 * d) * sin(r) * cos(f))
        assert tensor[2, 2] == pytest.approx(sin(2 * d) * sin(r))


@pytest.mark.parametrize("held", [False, True])
def test_a_warmed_sheet(held):
    """Free, it grows by α ΔT in all directions. Held, its stress is -E α ΔT / (1 - ν)."""
    young, poisson, growth = 210e9, 0.3, 1.2e-3
    steel = {"medium": "elastic", "young": young, "poisson": poisson, "plane": "stress"}
    probes = run(
        mesh={"voronoi": 5},
        material=[steel | {"moment": young * growth / (1 - 2 * poisson)}],
        boundary=[{"on": "all" if held else ["left", "bottom"], "kind": "roller"}],
        output={"probes": [[1, 1]], "derived": ["stress", "strain"]},
    )["probes"]
    assert probes["u"][0] == pytest.approx([growth * (not held)] * 2, abs=1e-12)
    assert probes["stress"][0][0][0] == pytest.approx(-held * young * growth / (1 - poisson), abs=1)
    assert probes["strain_zz"][0] == pytest.approx(growth * ((1 + poisson) / (1 - poisson) if held else 1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"material": [{"medium": "elastic", "density": 1, "stiffness": [[1, 2], [2, 1]]}]}, "3 lists of 3"),
        ({"material": [ROCK, {"stiffness": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}]}, "positive definite"),
        ({"material": [ROCK, {"stiffness": [[3, 1, 0], [0, 3, 0], [0, 0, 1]]}]}, "not symmetric"),
        ({"material": [ROCK, {"stiffness": triclinic().tolist()}]}, "needs a 3D mesh"),
        ({"material": [ROCK, {"where": "x > 0.5", "plane": "antiplane"}]}, "to all"),
        ({"point_source": [{"at": [0.5, 0.5], "strike": 0, "dip": 9, "rake": 0, "moment": 1}]}, "3D mesh"),
        ({"output": {"probes": {"=A1": [0.5, 0.5]}}}, "one word"),
        ({"output": {"probes": {"A": 0.5}}}, "have a point"),
        ({"output": {"probes": {"A": [0.5, 0.5, 0.5]}}}, r"\[x, y\]"),
    ],
)
def test_bad_input_is_explained(change, message):
    with pytest.raises(InputError, match=message):
        run(**{"mesh": {"grid": [2, 1]}, "material": [ROCK], "time": {"end": 1, "step": 1}} | change)
