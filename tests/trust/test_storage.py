"""What a sharp capacity stores is conserved at any step."""

import numpy as np
import pytest

import lymph_mpi as lm

# Each takes up 1 more than the capacity 1 would, between -0.5 and 0.5.
PEAKS = {
    "box": "1 + where(abs(u - 0.013) < 0.001, 500, 0)",
    "bell": "1 + exp(-(u/0.005)^2)/(0.005*sqrt(pi))",
    "table": "c(u)",
}


@pytest.mark.parametrize(
    ("peak", "time"),
    [
        ("box", {"step": 3}),
        pytest.param("box", {"step": 0.7}, marks=pytest.mark.mpi),
        ("bell", {"step": 0.4, "theta": 1}),
        ("table", {"step": 1}),
        ("box", {"tolerance": 0.05}),
    ],
)
def test_a_body_that_melts_keeps_all_the_heat(peak, time):
    case = {"model": "heat", "mesh": {"grid": [2, 1]}, "initial": {"u": -1.03}, "space": {"degree": 1}}
    case |= {"tables": {"c": [[-0.01, 1], [0, 101], [0.01, 1]]}, "time": {"end": 3} | time}
    case |= {"material": [{"diffusivity": 5, "capacity": PEAKS[peak]}], "output": {"interval": 3}}
    result = lm.run(case | {"boundary": [{"on": "left", "kind": "neumann", "value": 1}]}, quiet=True)
    assert (result.summary["integrals"]["u"], result.warnings) == (pytest.approx(0.97, abs=1e-7), [])


def test_a_soil_keeps_the_rain_in_a_system():
    """Its water content is 0.1 + 0.3 exp(5 h), and the capacity also grows with a tracer."""
    material = {"diffusivity": {"h": "0.1*exp(5*h) + 0.01", "c": 1}, "capacity": {"h": "1.5*exp(5*h)*c"}}
    case = {"model": "reaction-system", "species": ["h", "c"], "mesh": {"grid": [6, 1]}, "material": [material]}
    case |= {"initial": {"h": -1, "c": 1}, "time": {"end": 1, "step": 0.5}}
    case |= {"boundary": [{"on": "left", "kind": "neumann", "value": {"h": 0.05}}]}
    summary = lm.run(case | {"measure": [{"name": "water", "integral": "0.3*exp(5*h)"}]}, quiet=True).summary
    assert summary["measures"]["water"] == pytest.approx(0.3 * np.exp(-5) + 0.05, rel=1e-6)
