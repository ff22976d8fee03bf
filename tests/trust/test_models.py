"""A user's model loses none of its terms, and an editor can check its kernels."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import ROOT

import lymph_mpi as lm

UNIFORM = {"mesh": {"grid": [2, 2]}, "material": [{"diffusivity": 1}], "initial": {"u": 2}}


class Pendulums(lm.Diffusion):
    time_derivatives = 2

    def reaction(self, u, cell):
        return np.sin(u)


class Viscous(lm.Diffusion):
    def damping(self, u, v, cell):
        return 3 * u.value * v.value


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["newmark", "leapfrog"])
def test_a_reaction_with_two_time_derivatives(scheme):
    case = UNIFORM | {"model": Pendulums, "time": {"end": 3, "step": 0.02, "scheme": scheme}, "space": {"degree": 1}}
    exact = solve_ivp(lambda _, y: [y[1], -np.sin(y[0])], (0, 3), [2, 0], rtol=1e-10).y[0, -1]
    assert lm.run(case, quiet=True).summary["integrals"]["u"] == pytest.approx(exact, rel=2e-4)


def test_damping_with_one_time_derivative():
    case = UNIFORM | {"model": Viscous, "material": [{"diffusivity": 1, "source": 1}], "time": {"end": 2, "step": 1}}
    assert lm.run(case, quiet=True).summary["integrals"]["u"] == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("members", "word"),
    [
        ({"time_derivatives": 3}, "1 or 2"),
        ({"local_fields": ("w",)}, "local_equations"),
        ({"local_fields": "w"}, "tuples"),
        ({"output_fields": ("q",)}, "outputs"),
        ({"parameters": {"k": lm.Parameter(valid="positiv")}}, "valid"),
        ({"fields": {"u": 1}, "reaction": lambda self, u, cell: u}, "scalar"),
        ({"reaction": lambda self, u, cell: u, "rates": lambda self, values, cell: {}}, "into rates"),
        ({"interior": lambda self, u, v, face: face.u}, "face.plus.u"),
    ],
)
def test_members_that_do_not_go_together_are_refused(members, word):
    with pytest.raises(lm.InputError, match=word):
        lm.run(UNIFORM | {"model": type("Odd", (lm.Diffusion,), members), "time": {"end": 1, "step": 1}})


def test_a_model_without_a_source_is_told_to_define_its_load():
    case = {"mesh": {"grid": [1, 1]}, "material": [{}], "initial": {"u": 2}, "time": {"end": 1, "step": 1}}
    with pytest.raises(lm.InputError, match="no method `load`"):
        lm.run(case | {"model": type("Bare", (lm.Model,), {"parameters": {}})}, quiet=True)
    still = type("Still", (lm.Model,), {"parameters": {}, "load": lambda self, v, cell: None})
    assert lm.run(case | {"model": still}, quiet=True).summary["integrals"]["u"] == pytest.approx(2)


def test_mypy_finds_a_misspelt_gradient(tmp_path):
    (tmp_path / "kernel.py").write_text(
        "import numpy as np\n"
        "import lymph_mpi as lm\n"
        "class Mine(lm.Model):\n"
        "    def stiffness(self, u: lm.Function, v: lm.Function, cell: lm.Cell) -> np.ndarray:\n"
        "        return cell.k * lm.dot(u.gard, v.grad)\n"
        "    def interior(self, u: lm.Pair[lm.Function], v: lm.Pair[lm.Function], face: lm.Face) -> np.ndarray:\n"
        "        return face.penalty * lm.jump(u) * lm.jump(v) + lm.dot(u.plus.grad, face.nromal)\n"
    )
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "kernel.py"], cwd=ROOT, capture_output=True, text=True
    )
    errors = [line for line in checked.stdout.splitlines() if ": error:" in line]
    assert len(errors) == 2, checked.stdout
    assert '"gard"' in errors[0]
    assert '"nromal"' in errors[1]
