"""What is read from a CellML file, against the same equations written for NumPy."""

import sys

import numpy as np
import pytest
from cell_files import SQUID_AT_REST, cellml, squid, squid_after, squid_rates

from lymph_mpi import InputError, RunError
from lymph_mpi.case.cell_model import field_names
from lymph_mpi.cell_models.cellml import read_cellml
from lymph_mpi.cell_models.equations import CellModel
from lymph_mpi.cell_models.single_cell import Beat, Pacing, SingleCell, first_beat
from lymph_mpi.cli.main import main
from lymph_mpi.expressions.calculus import derivative
from lymph_mpi.expressions.evaluation import evaluate
from lymph_mpi.expressions.variables import Solution


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "cell.cellml").write_text(text if isinstance(text, str) else cellml(text))
        return read_cellml(tmp_path / "cell.cellml")

    return read


def one_component(*lines):
    return {"cell": "\n".join(["time ms", "V mV -80", *lines])}


def rates_of(model, names="V", **values):
    rates = dict(zip(model.state_names(), model.formulas(model.state_names()).rates, strict=True))
    return evaluate(tuple(rates[name] for name in names), lambda name: values[name.field])


@pytest.mark.parametrize("version", ["1.0", "1.1", "2.0"])
@pytest.mark.parametrize("units", [("ms", "mV"), ("second", "volt"), ("second", "mV", "ms"), ("ms", "volt", "second")])
def test_rates_come_in_millivolts_and_milliseconds(read, version, units):
    model = CellModel.from_text(read(cellml(squid(*units), version)).to_text())
    state = np.random.default_rng(0).uniform([-90, 0, 0, 0], [50, 1, 1, 1], (20, 4)).T
    found = rates_of(model, "Vmhn", **dict(zip("Vmhn", state, strict=True)))
    assert np.array(found) == pytest.approx(np.array(squid_rates(0, state)), rel=1e-11)
    initial = dict(zip(model.state_names(), model.formulas(model.state_names()).initial, strict=True))
    assert [initial[name].payload for name in "Vmhn"] == pytest.approx(SQUID_AT_REST)
    assert model.stimulus == pytest.approx((30, 0.5))
    assert model.notes == ["V is membrane.U. Its stimulus membrane.I_stim is removed."]


@pytest.mark.parametrize(
    ("rate", "limit", "slope"),
    [
        ("(V + 47.13)/(1 - exp(-(V + 47.13)/10))", 10, 0.5),
        ("1/(exp(0.1*V + 4.713) - 1)*(V + 47.13)", 10, -0.5),
        ("(1 - exp(-(V + 47.13)/10))/(2*(V + 47.13))", 0.05, -0.0025),
        ("(V + 47.13)/(exp(V/10) - exp(-4.713))*exp(-4.713)", 10, -0.5),
        ("(V - E)/(1 - exp((E - V)/10))", 10, 0.5),
    ],
)
def test_zero_over_zero_keeps_its_digits_at_and_near_the_gap(read, rate, limit, slope):
    model = read(one_component("E dimensionless -47.13", "dot(E) = 0", f"dot(V) = {rate}"))
    offsets = np.array([0, *(sign * 10.0**-power for power in range(4, 16) for sign in (1, -1))])
    values = {"V": offsets - 47.13, "E": np.float64(-47.13)}
    assert rates_of(model, **values)[0] == pytest.approx(limit + slope * offsets, rel=1e-6)
    formula = derivative(model.formulas(["V", "E"]).rates[0], Solution("V"))
    assert evaluate((formula,), lambda name: values[name.field])[0] == pytest.approx(slope, rel=0.02)


def test_annotations_within_components_decide_what_is_taken(read):
    lines = ["W mV -70", "kick dimensionless 5", "dot(V) = W - V", "dot(W) = kick - W"]
    terms = {"cell.W": "membrane_voltage", "cell.kick": "membrane_stimulus_current"}
    model = read(cellml(one_component(*lines), annotations=terms))
    assert model.state_names() == ["V", "cell_V"]
    assert rates_of(model, V=np.float64(2)) == [-2]


def test_a_stimulus_without_the_unit_of_a_current_is_found(read):
    model = read(one_component("J_stim dimensionless", "J_stim = 7 if time < 2 else 0", "dot(V) = J_stim - V"))
    assert model.stimulus == pytest.approx((7, 2))


def test_a_derivative_on_the_right_is_in_the_files_units(read):
    text = {"cell": "time second\nV volt -0.08\nq dimensionless 0\ndot(V) = -3*V\ndot(q) = 2*dot(V)"}
    model = read(text)
    assert rates_of(model, "Vq", V=np.float64(-80)) == pytest.approx([0.24, 2 * 0.24 / 1000])
    assert "dV/dt" in model.notes[1]


def test_names_that_repeat_or_mean_something_else_get_their_component(read):
    def gates(*names):
        return [f"{name} dimensionless 1\ndot({name}) = -{name}" for name in names]

    model = read(
        one_component("dot(V) = -V", *gates("m", "x", "e", "f", "step", "other_m"))
        | {"other": "\n".join(["time ms from cell", *gates("m", "d")])}
    )
    expected = {"V", "cell_m", "cell_x", "cell_e", "f", "cell_step", "other_m", "other_m_", "other_d"}
    assert set(field_names(model, ["d"])) == expected


_WHOLE = cellml(one_component("dot(V) = -V"))
_REFUSED = {
    "not whole XML": _WHOLE[:-30],
    "not CellML": "<html><body/></html>",
    "<import>": cellml(squid(), "1.1").replace("</model>", "<import/></model>"),
    "<reset>": cellml(squid(), "2.0").replace("</component>", "<reset/></component>"),
    "entities": '<!DOCTYPE model [<!ENTITY name "V">]>' + _WHOLE.replace("<ci>V</ci>", "<ci>&name;</ci>"),
    "Myokit refuses.*line 4": one_component("dot(V) = W"),
    "incomplete": one_component("g dimensionless", "dot(V) = -g*V"),
    "incomplete.*initial value": one_component("m dimensionless", "dot(m) = 1", "dot(V) = m"),
    "incomplete.*conversion": squid() | {"m_gate": squid()["m_gate"].replace("U mV", "U ms")},
    "no membrane potential": {"cell": "time ms\nu dimensionless 0\ndot(u) = -u"},
    "no differential equation": {"cell": "time ms\nu dimensionless 0\nV mV\nV = 85*u\ndot(u) = -V"},
    "cannot be converted to ms": {"cell": "time dimensionless\nV mV 0\ndot(V) = -V"},
    "nan in the initial state": one_component("dot(V) = ln(V)"),
}


@pytest.mark.parametrize("cause", _REFUSED)
def test_a_file_that_cannot_serve_is_refused_with_the_cause(read, cause):
    with pytest.raises(InputError, match=f"cell.cellml: .*{cause}"):
        read(_REFUSED[cause])


def test_without_myokit_the_message_says_how_to_get_it(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "myokit", None)
    with pytest.raises(InputError, match="pip install"):
        read(_WHOLE)


def test_a_single_cell_follows_scipy(read):
    text = squid()
    beat = first_beat(read(text | {"membrane": text["membrane"].replace("dimensionless 30", "dimensionless 40")}))
    assert beat.states[-1, 0] == pytest.approx(squid_after(beat.times[-1])[0], abs=1e-3)
    assert 2 < beat.repolarised() < 4


def test_a_single_cell_passes_a_switch_that_flips_back_and_forth(read):
    """The level climbs to 1, and is held there until the clock reaches 3."""
    text = """
        time ms
        V mV 0
        level dimensionless 0
        dot(V) = 1
        dot(level) = (1 if level < 1 else -2) if V < 3 else -level
    """
    cell = SingleCell(read({"cell": text}), {})
    assert cell.paced(Pacing(1, 4, 0, 0))[0] == pytest.approx([4, np.exp(-1)], rel=1e-3)


def test_a_single_cell_that_runs_away_is_an_error(read):
    cell = SingleCell(read({"cell": "time ms\nV mV 1\ndot(V) = V**2"}), {})
    with pytest.raises(RunError, match="run away"):
        cell.paced(Pacing(1, 4, 0, 0))


def test_a_pacemaker_is_repolarised_after_its_first_beat_though_a_later_one_is_higher():
    times = np.linspace(0, 3.5, 701)
    potential = (1 + 1e-4 * times) * np.sin(np.pi * times) ** 2
    beat = Beat(Pacing(1, 3.5, 0, 0), times, potential[:, None])
    assert beat.repolarised() == pytest.approx(1 - np.arcsin(0.1**0.5) / np.pi, abs=1e-3)


def test_the_command_lists_and_draws(tmp_path, capsys):
    (tmp_path / "squid.cellml").write_text(cellml(squid("second", "volt")))
    assert main(["cell", str(tmp_path / "squid.cellml"), "--picture", str(tmp_path / "beat.png")]) == 0
    printed = capsys.readouterr().out
    rows = [line.split() for line in printed.splitlines()]
    assert ["V", "-65", "mV", "membrane.U"] in rows
    assert ["g_L", "0.3", "dimensionless", "membrane.g_L"] in rows
    assert ["m_gate_speed", "1", "dimensionless", "m_gate.speed"] in rows
    assert '"30*pulse(t, 0, 0.5)"' in printed
    assert "push" not in printed
    assert (tmp_path / "beat.png").read_bytes().startswith(b"\x89PNG")
