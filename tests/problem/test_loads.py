"""The load's short cuts, against one plain pass over the whole mesh."""

import numpy as np
import pytest
from support import discretisation_of

import lymph_mpi as lm
from lymph_mpi.data.subdivision import Subdivision
from lymph_mpi.kernels.instant import TimeAverage

pytestmark = pytest.mark.mpi

DATA = {
    "steady": "x*y",
    "separable": "sin(t)*x - (1 + t)*exp(y)/(2 + t^2) + 3*t",
    "switched": "where(t < 0.5, x, t*y) + where(x < 0.4, t, y)",
    "not separable": "sin(x*t + y)",
    "compact in space": "where((x - 0.2)^2 + y^2 < 0.1, cos(x*t), 0)",
    "compact in time": "(t > 0.2)*(t < 0.8)*exp(x*t)",
    "moving": "where(abs(x - t) < 0.2 and y < 0.5, 1, 0)",
    "callable": lambda x, t: np.cos(x[0] * t),
    "steady callable": lambda x: x[1],
}


def discretised(comm, **sections):
    document = {"model": "heat", "mesh": {"voronoi": 20}, "time": {"end": 1, "step": 1}} | sections
    return discretisation_of(document | {"space": {"degree": "2 + (x > y)"}})


@pytest.mark.parametrize("name", DATA)
def test_loads(comm, name, monkeypatch):
    # So that the plain rule is the reference, at jumps too.
    monkeypatch.setattr(Subdivision, "improvements", lambda *_, **__: [])
    problem = discretised(
        comm,
        material=[{"diffusivity": "1 + x", "source": DATA[name]}, {"where": "y > 0.7", "source": "t*x"}],
        boundary=[
            {"on": "all", "kind": "dirichlet", "value": DATA[name]},
            {"on": "bottom", "kind": "neumann", "value": DATA[name]},
            {"on": "right", "kind": "robin", "coefficient": 2, "value": "cos(y*t)"},
        ],
    )
    for time in (0.0, 0.3, 0.9, 0.3):
        assert problem.load(TimeAverage.at(time)) == pytest.approx(
            problem.assembler.vector(problem.forms["load"], at=time), abs=1e-11
        )


def test_a_load_that_becomes_infinite_is_refused(comm):
    problem = discretised(comm, material=[{"diffusivity": 1, "source": "x/(t - 0.5)"}])
    with pytest.raises(lm.InputError, match="material.0.source is infinite"):
        problem.load(TimeAverage.at(0.5))


def test_derived_data_equal_those_worked_out_by_hand(comm):
    material = {"diffusivity": [["1 + y", "x/4"], ["x/4", 2]], "capacity": "2 + x", "reaction": "y"}
    source = "(2 + x)*(x^2 + t*y)*2 + y*(2*t*x^2 + t^2*y) - (4*t*(1 + y) + t^2/4)"
    flux = "4*t*x*(1 + y) + x*t^2/4"
    side, exact = {"on": "right", "kind": "neumann"}, {"u": "2*t*x^2 + t^2*y"}
    derived = discretised(comm, material=[material], boundary=[side], exact=exact)
    typed = discretised(comm, material=[material | {"source": source}], boundary=[side | {"value": flux}])
    assert derived.load(TimeAverage.at(0.7)) == pytest.approx(typed.load(TimeAverage.at(0.7)), abs=1e-13)
