"""Leapfrog's orders, its precisions, and the memory of waves across restarts."""

import numpy as np
import pytest
from support import fitted_rate

import lymph_mpi as lm
from lymph_mpi.errors import InputError
from lymph_mpi.parallel.communicator import Communicator

ROCK = {"medium": "elastic", "density": 2, "vp": 2, "vs": 1}


def run(case, folder=None, resume=False, **overrides):
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    return lm.run({"model": "waves"} | case, folder, overrides=overrides, resume=resume, quiet=True).summary


@pytest.mark.mpi
@pytest.mark.parametrize(("order", "density"), [(2, 2), (4, 2), (4, "2 + x")])
def test_the_order_in_time(order, density):
    """The solution is a polynomial in space. The last step is a short one."""
    case = {
        "mesh": {"grid": [2, 1], "box": [[0, 8], [0, 4]]},
        "material": [{"medium": "elastic", "density": density, "lambda": 1, "mu": 1}],
        "boundary": [{"on": "left", "kind": "dirichlet"}, {"on": ["right", "top", "bottom"], "kind": "neumann"}],
        "exact": {"u": ["(1 + x*y)*sin(2*t + 1)", "y^2*cos(t)"]},
        "space": {"penalty": "auto"},
        "time": {"scheme": "leapfrog", "order": order},
    }
    steps = [0.04, 0.02, 0.01]
    summaries = [run(case, time__step=step, time__end=1 + step / 3) for step in steps]
    assert {summary["substeps"] for summary in summaries} == {1}
    for norm in ("l2", "velocity"):
        assert fitted_rate(steps, [s["errors"]["u"][norm] for s in summaries]) == pytest.approx(order, abs=0.25)


def test_the_fourth_order_takes_longer_steps():
    case = {
        "mesh": {"voronoi": 6},
        "material": [ROCK],
        "initial": {"u": ["random(1)", 0]},
        "space": {"penalty": "auto"},
    }
    second, fourth = (run(case, time={"end": 5, "scheme": "leapfrog", "order": order}) for order in (2, 4))
    assert second["steps"] / fourth["steps"] == pytest.approx(3**0.5, rel=0.01)
    assert abs(fourth["integrals"]["u"][0]) < 1


EVERYTHING = {
    "mesh": {"grid": [5, 3], "box": [[0, 2.5], [0, 1.5]]},
    "material": [
        ROCK | {"qs": 20, "damping": 0.1},
        {"where": "y > 1", "medium": "acoustic", "density": 1, "speed": 1, "qp": 30},
    ],
    "attenuation": {"frequency": 1},
    "boundary": [
        {"on": ["right", "bottom"], "kind": "pml", "thickness": 0.7, "frequency": 1},
        {"on": "left", "where": "y < 1", "kind": "roller"},
    ],
    "point_source": [{"at": [1.1, 0.9], "force": [0, "ricker(t - 0.3, 1)"]}],
    "space": {"degree": "2 + (x > 1)"},
    "time": {"end": 1, "step": 0.1, "scheme": "leapfrog", "order": 4},
    "output": {"probes": [[0.7, 0.8], [1.4, 1.2]], "peaks": ["u_t", "pressure"], "formats": []},
}


def figures(summary):
    probes = summary["probes"]
    at_probes = [*probes["u_t"][0], probes["pressure"][1], probes["peak_u_t"][0], probes["peak_pressure"][1]]
    return [*at_probes, summary["energy"]]


@pytest.mark.mpi
def test_kernels_and_precisions_agree():
    reference = figures(run(EVERYTHING, solver={"kernels": "numpy"}))
    assert figures(run(EVERYTHING, solver={"kernels": "compiled"})) == pytest.approx(reference, rel=1e-9)
    single = figures(run(EVERYTHING, solver={"precision": "single"}))
    assert single == pytest.approx(reference, rel=1e-3)
    assert single != pytest.approx(reference, rel=1e-10)


@pytest.mark.mpi
@pytest.mark.parametrize("time", [EVERYTHING["time"], {"end": 1, "step": 0.05}], ids=["leapfrog", "newmark"])
def test_memory_and_peaks_survive_a_restart(time, folder):
    case = EVERYTHING | {"time": time}
    run(case, folder, time__end=0.6)
    assert figures(run(case, folder, resume=True)) == pytest.approx(figures(run(case)), rel=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [5, 7])
def test_memory_follows_to_another_degree(degree, folder):
    """The wave is smooth, and is within the layer at the restart."""
    case = EVERYTHING | {"point_source": [], "initial": {"u": ["exp(-6*(x - 1.3)^2)", 0]}, "space": {"degree": 6}}
    case |= {"material": [ROCK | {"qs": 8}], "mesh": {"grid": [7, 1], "box": [[0, 2.5], [0, 1]]}}
    case |= {"boundary": [{"on": "all", "kind": "roller"}, EVERYTHING["boundary"][0] | {"on": "right"}]}
    case |= {"output": {"probes": [[x, 0.2] for x in (0.5, 1.5, 1.9, 2.1)], "formats": []}}
    run(case, folder, time__end=0.4)
    resumed = np.array(run(case, folder, resume=True, space__degree=degree)["probes"]["u"])
    assert resumed == pytest.approx(np.array(run(case)["probes"]["u"]), abs=2e-4)


def test_the_peak_of_a_standing_wave_is_its_shape():
    case = {
        "mesh": {"grid": [4, 1]},
        "material": [ROCK],
        "boundary": [{"on": "all", "kind": "roller"}],
        "initial": {"u": ["sin(2*pi*x)", 0]},
        "space": {"degree": 5},
        "time": {"end": 0.2, "step": 0.005, "scheme": "leapfrog"},
        "output": {"peaks": ["u_t", "u_y"], "probes": [[0.3, 0.5]]},
    }
    result = lm.run({"model": "waves"} | case, quiet=True)
    points = np.random.default_rng(0).uniform(size=(20, 2))
    shape = np.abs(np.sin(2 * np.pi * points[:, 0]))
    assert result.fields["peak_u_t"](points) / (4 * np.pi) == pytest.approx(shape, abs=2e-3)
    assert result.summary["probes"]["peak_u_t"] == pytest.approx([4 * np.pi * np.sin(0.6 * np.pi)], rel=1e-4)
    assert result.summary["probes"]["peak_u_y"][0] < 1e-9


def test_a_step_has_two_collective_calls(monkeypatch, tmp_path):
    calls = []
    for name in ("_reduce", "allgather", "broadcast", "gather"):
        original = getattr(Communicator, name)
        monkeypatch.setattr(Communicator, name, lambda *given, call=original: calls.append(call) or call(*given))
    case = EVERYTHING | {"material": EVERYTHING["material"][:1]}
    output = {"probes": [[0.7, 0.8]], "peaks": ["u_t"], "formats": ["csv"], "every": 0}
    counts = []
    for end in (1, 3):
        calls.clear()
        assert run(case, tmp_path / str(end), time__end=end, output=output)["substeps"] > 1
        counts.append(len(calls))
    assert counts[1] - counts[0] <= 2 * 20 + 4  # histories are gathered now and then


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"material": [ROCK | {"vp": 2e9}]}, "sub-steps. Check the units"),
        ({"material": [ROCK | {"vp": 2e6, "vs": 1e6}]}, "cannot be stopped"),
        ({"time__scheme": "newmark", "time__order": 4}, "leapfrog"),
        ({"time__order": 3}, "2 or 4"),
        ({"time__scheme": "newmark", "solver__precision": "single"}, "leapfrog"),
        ({"output__peaks": ["v"]}, "no field 'v'"),
    ],
)
def test_bad_input_is_explained(overrides, message):
    case = {"mesh": {"grid": [1, 1]}, "material": [ROCK], "time": {"end": 1, "step": 1, "scheme": "leapfrog"}}
    with pytest.raises(InputError, match=message):
        run(case | {"space": {"penalty": "auto"}}, **overrides)
