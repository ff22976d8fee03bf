"""A finished run is freed at once, without the garbage collector, which large arrays do not set off."""

import gc

import pytest

from lymph_mpi import run
from lymph_mpi.space.basis import Basis

SCALAR = {
    "model": "poisson",
    "mesh": {"grid": [3, 2]},
    "constants": {"peak": "exp(-9*x^2)"},
    "material": [{"diffusivity": 1, "source": "peak"}],
    "boundary": [{"on": "left", "kind": "dirichlet"}],
    "measure": [{"name": "loss", "flux": "u", "on": "left"}, {"name": "most", "max": "u"}],
    "output": {"probes": [[0.5, 0.5]], "formats": ["vtu"]},
}
SYSTEM = SCALAR | {
    "model": "reaction-system",
    "species": ["u"],
    "states": ["w"],
    "material": [{"diffusivity": 1, "velocity": [1, 0], "source": {"u": "peak"}, "rate": {"u": "-w", "w": "u^2"}}],
    "time": {"end": 0.02, "step": 0.01},
    "output": SCALAR["output"] | {"arrival": {"u": 1e-3}},
}
WAVES = {
    "model": "waves",
    "mesh": {"grid": [3, 2]},
    "material": [{"medium": "elastic", "density": 1, "vp": 2, "vs": 1}],
    "initial": {"u": ["x", 0]},
    "time": {"end": 0.02, "step": 0.01},
    "output": SCALAR["output"] | {"peaks": ["u_t"]},
}
CASES = {
    "steady": SCALAR,
    "multigrid": SCALAR | {"solver": {"linear": "iterative"}},
    "adaptive": SCALAR | {"adapt": {"max_degree": 3, "tolerance": 1e-2}},
    "nonlinear": SCALAR | {"material": [{"diffusivity": "1 + u", "source": "peak"}]},
    "compiled": SYSTEM | {"solver": {"kernels": "compiled"}},
    "newton": SYSTEM | {"solver": {"nonlinear": "newton"}, "adapt": {"max_degree": 3, "tolerance": 1e-2}},
    "tolerance": SYSTEM | {"time": {"end": 0.02, "tolerance": 0.1}, "output": {"interval": 0.02, "formats": []}},
    "newmark": WAVES,
    "leapfrog": WAVES | {"time": {"end": 0.02, "scheme": "leapfrog"}},
}


@pytest.mark.parametrize("name", CASES)
def test_no_cycle_keeps_a_runs_cells(name, tmp_path):
    def bases():
        return {id(item) for item in gc.get_objects() if type(item) is Basis}

    gc.collect()
    gc.disable()
    try:
        before = bases()
        run(CASES[name], tmp_path, quiet=True)
        assert bases() <= before
    finally:
        gc.enable()
