"""Steps that are too long for the upstroke of a cell model."""

from collections import Counter

import pytest

import lymph_mpi as lm
from lymph_mpi.reactions import kinetics
from lymph_mpi.reactions.passes import Passes

pytestmark = pytest.mark.mpi

CELL = {
    "mesh": {"grid": [3, 1]},
    "material.0.fibre": [1, 0],
    "material.0.source": {},
    "initial.u": 0.35,
    "adapt.enabled": False,
    "output": {"probes": [[0.5, 0.5]]},
    "time.end": 2.4,
}


def beat(monkeypatch, step, kernels="compiled", **changes):
    """The fields at the end, and how often each kind of sub-step ran on any rank."""
    passes, at = Counter(), Passes.at
    with monkeypatch.context() as patch:
        patch.setattr(
            Passes, "at", lambda self, how, *rest: passes.update([how.write.__name__]) or at(self, how, *rest)
        )
        overrides = CELL | {"time.step": step, "solver.kernels": kernels} | changes
        result = lm.run("cardiac-slab", overrides=overrides, quiet=True)
    counts = [result.fields["u"].space.comm.sum(passes[name]) for name in ("explicit_substeps", "substeps")]
    return {name: values[0] for name, values in result.summary["probes"].items()}, *counts


@pytest.mark.parametrize("kernels", ["compiled", "numpy"])
@pytest.mark.parametrize("step", [0.1, 0.3])
def test_an_upstroke_takes_explicit_substeps(monkeypatch, step, kernels):
    found, explicit, implicit = beat(monkeypatch, step, kernels)
    assert explicit and not implicit
    assert found == pytest.approx(beat(monkeypatch, 0.004)[0], abs=5e-3)


def test_what_is_too_stiff_for_them_takes_implicit_ones(monkeypatch):
    pair = {"material.0.rate.w": "1e4*(s - w^3)", "material.0.rate.s": "1e4*(w^3 - s) + u - s"}
    found, _, implicit = beat(monkeypatch, 0.1, **pair)
    assert implicit
    assert found["w"] ** 3 == pytest.approx(found["s"], rel=1e-3)


def test_a_front_arrives_as_with_implicit_ones(monkeypatch):
    """That takes a margin, since the test of stiffness sees only a few points, in the middle of the step."""
    cable = {"mesh": {"grid": [24, 1], "box": [[0, 10], [0, 0.4]]}, "space.degree": 4, "initial.u": "1.0*(x < 0.84)"}
    cable |= {"output": {"probes": [[8, 0.2]], "arrival": {"u": 0.5}}, "time.end": 12}
    found = beat(monkeypatch, 0.2, **cable)[0]["arrival_u"]
    monkeypatch.setattr(kinetics, "_EXPLICIT_COUNTS", ())
    assert found == pytest.approx(beat(monkeypatch, 0.2, **cable)[0]["arrival_u"], rel=0.006)
