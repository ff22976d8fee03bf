"""Coefficients and rates that jump or peak in space, in time or in the solution. Each is right, or says so."""

from math import exp, pi

import pytest

import lymph_mpi as lm

ENDS = [{"on": "left", "kind": "dirichlet", "value": 300}, {"on": "right", "kind": "dirichlet", "value": 600}]
ROD = {"model": "poisson", "mesh": {"grid": [8, 1]}, "boundary": ENDS, "output": {"probes": [[0.5, 0.5]]}}
IN_TIME = {"mesh": {"grid": [2, 1]}, "time": {"end": 1, "step": 0.1}}
SYSTEM = IN_TIME | {"model": "reaction-system", "species": ["u"]}
PULSE = "t > 0.52 and t < 0.58"


def run(case, **material):
    result = lm.run(case | {"material": [{"diffusivity": 1} | material]}, quiet=True)
    return result.summary, [warning["kind"] for warning in result.warnings]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("diffusivity", "warns"),
    [
        ("where(abs(x - 0.33) < 0.002, 1e-3, 1)", True),
        ("where(abs(x - 0.33) < 0.06, 1e-3, 1)", True),
        ("1 + 1e4*exp(-((y - 0.3)/0.002)^2)", True),
        ("where(abs(x - 0.5) < 0.125, 1e-3, 1)", False),
        ("where(x < 0.33, 2, 1)", False),
        ("exp(-10*x)", False),
    ],
)
def test_a_layer_within_cells(diffusivity, warns):
    assert run(ROD, diffusivity=diffusivity)[1] == ["unresolved"] * warns


def test_a_narrow_gain_typed_as_a_rate():
    assert run(SYSTEM, rate="exp(-(x - 0.3)^2/1e-5) - u")[1] == ["unresolved"]


def test_a_diffusivity_that_switches_between_steps():
    case = IN_TIME | {"model": "heat", "initial": {"u": "cos(pi*x)"}, "space": {"degree": 4}}
    summary, kinds = run(case | {"output": {"probes": [[0, 0.5]]}}, diffusivity=f"where({PULSE}, 0.1, 0.01)")
    assert (summary["probes"]["u"], kinds) == ([pytest.approx(exp(-(pi**2) * 0.0154), rel=1e-3)], [])


def test_a_fan_that_switches_between_steps():
    fan = {"on": "left", "kind": "robin", "coefficient": f"where({PULSE}, 3, 0)"}
    summary, _ = run(IN_TIME | {"model": "heat", "initial": {"u": 1}, "boundary": [fan]}, diffusivity=1e3)
    assert summary["integrals"]["u"] == pytest.approx(exp(-0.18), rel=0.01)


@pytest.mark.mpi
@pytest.mark.parametrize(("width", "warns"), [(0.005, True), (0.3, False)])
def test_steps_that_do_not_iterate_keep_a_latent_heat_or_miss_it_aloud(width, warns):
    case = IN_TIME | {"solver": {"nonlinear": "semi-implicit"}}
    case |= {"model": "heat", "initial": {"u": -1.03}, "time": {"end": 3, "step": 0.05}}
    summary, kinds = run(case, source=1, capacity=f"1 + exp(-(u/{width})^2)/({width}*sqrt(pi))")
    assert kinds == ["unresolved"] * warns
    assert warns or summary["integrals"]["u"] == pytest.approx(0.97, abs=0.005)


@pytest.mark.mpi
def test_a_boundary_layer_of_a_fast_decay_with_long_steps(folder):
    case = SYSTEM | {"mesh": {"grid": [20, 1]}, "boundary": ENDS[:1], "output": {"probes": [[0.05, 0.5]]}}
    case |= {"space": {"degree": 3}, "material": [{"diffusivity": 1, "rate": "-400*u"}]}
    whole = lm.run(case, quiet=True)
    assert (whole.summary["probes"]["u"], whole.warnings) == ([pytest.approx(300 / exp(1), rel=2e-3)], [])
    lm.run(case, folder, overrides={"time.end": 0.4, "output.formats": []}, quiet=True)
    resumed = lm.run(case, folder, overrides={"output.formats": []}, resume=True, quiet=True)
    assert resumed.summary["probes"]["u"] == pytest.approx(whole.summary["probes"]["u"], rel=1e-7)


def test_a_blow_up_is_not_stepped_over():
    with pytest.raises(lm.RunError, match="blows up"):
        run(SYSTEM | {"initial": {"u": 2}}, rate="u^2")


def test_an_oscillator_may_be_negative():
    case = SYSTEM | {"states": ["v"], "initial": {"u": 1}, "time": {"end": 4, "step": 0.1}}
    summary, kinds = run(case, rate={"u": "v", "v": "-u"})
    assert summary["integrals"]["u"] < -0.6 and kinds == []


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("diffusivity", "middle"), [("u^2.5", ((300**3.5 + 600**3.5) / 2) ** (1 / 3.5)), ("45000/u", (300 * 600) ** 0.5)]
)
def test_a_steady_problem_needs_no_guess(diffusivity, middle):
    summary, kinds = run(ROD, diffusivity=diffusivity)
    assert (summary["probes"]["u"], kinds) == ([pytest.approx(middle, rel=1e-4)], [])


@pytest.mark.mpi
def test_a_body_that_only_radiates():
    """At the default guess of 0 nothing is radiated, and Newton's matrix is singular."""
    case = ROD | {"mesh": {"grid": [2, 2]}, "boundary": [{"on": "all", "kind": "neumann", "value": "-5.67e-8*u^4"}]}
    summary, kinds = run(case, diffusivity=1e5, source=1000)
    assert (summary["probes"]["u"], kinds) == ([pytest.approx((250 / 5.67e-8) ** 0.25, rel=1e-4)], [])


@pytest.mark.parametrize("cells", [1, 2])
def test_a_state_is_free_to_pass_one_in_a_part_of_a_cell(cells):
    case = SYSTEM | {"states": ["w"], "mesh": {"grid": [cells, 1]}, "space": {"degree": 3}, "initial": {"u": "1.3*x^3"}}
    case |= {"time": {"end": 4, "step": 0.1}, "output": {"probes": [[1, 0.5]]}}
    summary, _ = run(case, diffusivity=0, rate={"w": "u - w"})
    assert summary["probes"]["w"] == [pytest.approx(1.3 * (1 - exp(-4)), rel=1e-3)]
