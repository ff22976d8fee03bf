"""Named probes, and their traces as seismograms."""

import sys

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.errors import InputError
from lymph_mpi.output.history import read_history
from lymph_mpi.output.traces import export_traces, traces_of


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    case = {
        "model": "waves",
        "mesh": {"grid": [2, 2]},
        "material": [{"medium": "elastic", "density": 1, "vp": 2, "vs": 1}],
        "initial": {"u_t": [1, 2]},
        "time": {"start": -0.1, "end": 0.125, "step": 0.02},
        "output": {"probes": {"WELL": [0.2, 0.3], "WELL2": [0.7, 1]}, "formats": ["csv"], "every": 0},
    }
    path = tmp_path_factory.mktemp("traces")
    assert lm.run(case, path, quiet=True).summary["probe_names"] == ["WELL", "WELL2"]
    return path


def test_names_label_the_columns(folder):
    table = read_history(folder / "probes.csv")
    assert table["WELL2_u_y"] == pytest.approx(2 * (table["time"] + 0.1))
    columns = dict.fromkeys(["time", "a_u_x", "a_b_u_x"], np.ones(2))
    assert list(traces_of(columns, ["a", "a_b"])["u_x"]) == ["a", "a_b"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["mseed", "sac"])
def test_obspy_reads_even_traces(folder, tmp_path, kind):
    obspy = pytest.importorskip("obspy")
    files = list(export_traces(folder, tmp_path / "traces", kind, lambda _: None))
    stream = sum((obspy.read(str(file)) for file in files), obspy.Stream())
    assert len(stream) == 8
    (trace,) = stream.select(station="WELL2", location="U", component="Z")
    assert trace.stats.starttime.timestamp == pytest.approx(-0.1)
    assert trace.stats.npts == 12
    assert trace.data == pytest.approx(2 * trace.times(), abs=1e-6)


def test_without_obspy_the_message_says_how_to_get_it(folder, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "obspy", None)
    with pytest.raises(InputError, match="pip install"):
        list(export_traces(folder, tmp_path / "traces.mseed", "mseed", print))
