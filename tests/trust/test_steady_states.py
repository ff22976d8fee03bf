"""A steady solve gives the state that the system comes to rest in."""

import numpy as np
import pytest

import lymph_mpi as lm

ROD = {"mesh": {"grid": [4, 1]}, "output": {"probes": [[0.1, 0.5], [0.5, 0.5]], "formats": []}}


def run(case):
    result = lm.run(ROD | case, quiet=True)
    return result.summary["probes"], [warning["message"] for warning in result.warnings]


def closed_system(seed):
    """Binding to a fixed receptor, or two reactions that compete for A and whose yields depend on the way."""
    a, b, c, d = np.random.default_rng(seed).uniform(0.5, 2, 4)
    binding = {"A": f"{b}*C - {a}*A*B", "B": f"{b}*C - {a}*A*B", "C": f"{a}*A*B - {b}*C"}
    competing = {"A": f"-{a}*A^2 - {b}*A", "B": f"{a}*A^2", "C": f"{b}*A"}
    names = {"species": ["A"], "states": ["B", "C"]} if seed % 2 else {"species": ["A", "B", "C"]}
    material = {"diffusivity": c, "rate": competing if seed > 1 else binding}
    return {"model": "reaction-system", **names, "material": [material], "initial": {"A": f"1 + {d}*x", "B": d}}


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.mpi), 2, 3])
def test_a_closed_system_ends_where_a_long_run_does(seed):
    case = closed_system(seed) | {"mesh": {"grid": [3, 1]}}
    (steady, warnings), (late, _) = run(case), run(case | {"time": {"end": 60, "tolerance": 2e-4}})
    assert warnings == []
    for name in "ABC":
        assert steady[name] == pytest.approx(late[name], abs=5e-3 if seed > 1 else 1e-6)


@pytest.mark.parametrize("initial", [{"initial": {"u": 0.1}}, {}])
def test_a_population_does_not_stay_at_its_unstable_zero(initial):
    case = {"model": "fisher-kolmogorov", "mesh": {"grid": [8, 1]}, "material": [{"diffusivity": 0.01}], **initial}
    probes, warnings = run(case | {"boundary": [{"on": ["left", "right"], "kind": "dirichlet"}]})
    assert (probes["u"][1], warnings) == (pytest.approx(0.978, abs=2e-3), [])


@pytest.mark.parametrize(("start", "rest"), [(-60, -85), (-50, 30), (-18, 30)])
def test_a_switch_falls_to_the_side_that_it_starts_on(start, rest):
    material = {"diffusivity": 1, "f": "1e-3*(u + 85)*(u + 55)*(u - 30)"}
    probes, warnings = run({"model": "reaction-diffusion", "material": [material], "initial": {"u": start}})
    assert (probes["u"], warnings) == (pytest.approx([rest] * 2), [])


@pytest.mark.mpi
def test_a_root_that_is_unstable_and_alone_draws_a_warning():
    case = {"model": "reaction-diffusion", "material": [{"diffusivity": 1, "f": "-20*u", "source": 1}]}
    probes, (warning,) = run(case | {"boundary": [{"on": ["left", "right"], "kind": "dirichlet"}]})
    assert probes["u"][1] == pytest.approx((1 / np.cos(5**0.5) - 1) / 20, rel=0.02)
    assert "unstable" in warning


def test_a_product_without_a_way_out_is_named():
    case = {"model": "reaction-system", "species": ["A", "B"], "mesh": {"grid": [1, 1]}}
    with pytest.raises(lm.RunError, match="B never comes to rest"):
        run(case | {"material": [{"diffusivity": 1, "rate": {"A": "1 - A", "B": "A"}}]})


def test_the_guess_comes_from_a_film_or_is_asked_for():
    film = {"on": "left", "kind": "robin", "coefficient": 10, "value": 3000}
    case = {"model": "poisson", "material": [{"diffusivity": "3000/u", "source": 100}]}
    probes, warnings = run(case | {"boundary": [film]})
    assert (probes["u"][1], warnings) == (pytest.approx(310 * np.exp(100 * 0.375 / 3000), rel=1e-5), [])
    with pytest.raises(lm.InputError, match=r"give \[initial\]"):
        run(case)
