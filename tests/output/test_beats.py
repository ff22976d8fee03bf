"""The times of beats, against waves that are known exactly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lymph_mpi as lm

# In beat K, u rises through 1/2 at t = x + K - 11/12, and falls through -1/2 half a unit later.
TRAIN = {
    "model": "heat",
    "mesh": {"grid": [4, 1], "box": [[0, 0.4], [0, 0.1]]},
    "material": [{"diffusivity": 0.01}],
    "boundary": [{"on": "all", "kind": "dirichlet"}],
    "exact": {"u": "sin(2*pi*(t - x))"},
    "space": {"degree": 3},
    "time": {"end": 1.82, "step": 0.02},
    "output": {
        "formats": [],
        "probes": [[0.15, 0.05], [0.35, 0.05]],
        "beats": {"field": "u", "rises": 0.5, "falls": -0.5, "count": 3},
    },
}
# The method reproduces this one, whose beats are longer to the right.
STANDING = {
    "model": "heat",
    "mesh": {"voronoi": 8},
    "material": [{"diffusivity": 0.1}],
    "boundary": [{"on": "all", "kind": "dirichlet"}],
    "exact": {"u": "x/2 - cos(2*pi*t)"},
    "time": {"end": 1.8, "step": 0.025},
    "output": {"formats": [], "probes": [[0.3, 0.5]], "beats": {"field": "u", "rises": 0.2, "falls": 0, "count": 2}},
}


def check_train(field_of):
    for name, delay in {"activation_1": 1 / 12, "repolarisation_1": 7 / 12, "repolarisation_2": 19 / 12}.items():
        x, _, times = field_of(name).sample(100)
        assert np.isnan(times[x + delay > 1.83]).all()
        assert_allclose(times[x + delay < 1.81], (x + delay)[x + delay < 1.81], atol=0.005)
    x, _, durations = field_of("duration_2").sample(100)
    assert np.isnan(durations[x > 0.245]).all()
    assert_allclose(durations[x < 0.23], 0.5, atol=0.005)
    assert np.isnan(field_of("repolarisation_3").sample(100)[2]).all()


@pytest.mark.mpi
def test_a_train_of_waves_in_probes_fields_and_snapshots(folder):
    result = lm.run(TRAIN, folder, quiet=True)
    probes = result.summary["probes"]
    assert probes["activation_2"] == pytest.approx([0.15 + 13 / 12, 0.35 + 13 / 12], abs=0.003)
    assert probes["duration_2"] == [pytest.approx(0.5, abs=0.003), None]
    assert probes["activation_3"] == [None, None]
    check_train(result.fields.__getitem__)
    check_train(lambda name: result.fields[name].gathered())
    check_train(lm.Snapshot(folder).field)


@pytest.mark.mpi
def test_a_resumed_run_has_the_same_beats(folder):
    whole = lm.run(STANDING, quiet=True)
    lm.run(STANDING, folder, overrides={"time.end": 0.775}, quiet=True)  # the first beat has ended in a part
    resumed = lm.run(STANDING, folder, resume=True, quiet=True)
    for name in ("activation_1", "duration_1", "activation_2", "duration_2"):
        assert resumed.summary["probes"][name] == pytest.approx(whole.summary["probes"][name])
        assert_allclose(resumed.fields[name].sample(30)[2], whole.fields[name].sample(30)[2], atol=1e-8)
    x, _, durations = resumed.fields["duration_1"].sample(30)
    assert_allclose(durations, 1 - (np.arccos(x / 2) + np.arccos(x / 2 - 0.2)) / (2 * np.pi), atol=0.005)
    for change in ({"count": 3}, {"falls": -0.1}):
        changed = {"output.beats": STANDING["output"]["beats"] | change, "time.end": 2}
        with pytest.raises(lm.InputError, match="did not follow"):
            lm.run(STANDING, folder, overrides=changed, resume=True, quiet=True)


def test_a_notch_is_no_new_beat_and_a_point_at_rest_has_none(folder):
    """Left of x = 0.8, u dips below the upper level in each period, but never below the lower."""
    notched = {"exact.u": "(1 - x)*(1 - cos(2*pi*t))/2 + t*(1 - x)/100", "output.formats": ["png", "vtu"]}
    levels = {"output.beats.falls": -0.1, "output.probes": [[0.3, 0.5], [0.9, 0.5]], "output.every": 0}
    result = lm.run(STANDING, folder, overrides=notched | levels, quiet=True)
    assert result.summary["probes"]["activation_1"] == [pytest.approx(0.179, abs=0.003), None]
    assert result.summary["probes"]["activation_2"] == [None, None]
    assert np.isnan(result.fields["activation_2"].sample(30)[2]).all()
    assert (folder / "activation.png").exists()
    assert not (folder / "duration.png").exists()


def test_beats_follow_changes_of_degree_beside_arrival_times():
    adaptive = {"adapt": {"max_degree": 4, "every": 10}, "space": {}, "output.arrival": {"u": 0.5}}
    result = lm.run(TRAIN, overrides=adaptive, quiet=True)
    assert result.summary["probes"]["activation_1"] == result.summary["probes"]["arrival_u"]
    x, _, durations = result.fields["duration_1"].sample(50)
    assert_allclose(durations, np.full_like(x, 0.5), atol=0.02)


def test_beats_follow_cells_that_split_and_rejoin():
    front = {"exact.u": "tanh(4*sin(2*pi*(t - x)))", "time.end": 0.8, "output.beats.count": 2}
    refined = {"adapt": {"max_degree": 2, "refine": True, "relative_tolerance": 0.2, "every": 8}, "space": {}}
    result = lm.run(TRAIN, overrides=front | refined, quiet=True)
    assert result.summary["mesh"]["cells"] > 4
    x, _, durations = result.fields["duration_1"].sample(50)
    assert np.isnan(durations[x > 0.32]).all()
    assert_allclose(durations[(x > 0.05) & (x < 0.26)], 0.5, atol=0.02)
    assert np.isnan(result.fields["activation_2"].sample(50)[2]).all()


@pytest.mark.parametrize(
    ("beats", "message"),
    [
        (2, "needs a field and two levels"),
        ({"field": "u", "rises": 1}, "output.beats.falls' is missing"),
        ({"field": "u", "rises": 0, "falls": 1}, "Swap them"),
        ({"field": "w", "rises": 1, "falls": 0}, "has no field 'w'"),
        ({"field": "u", "rises": 1, "falls": 0, "count": 0}, "at least 1"),
    ],
)
def test_bad_requests(beats, message):
    with pytest.raises(lm.InputError, match=message):
        lm.run(STANDING | {"output": {"beats": beats}}, quiet=True)
