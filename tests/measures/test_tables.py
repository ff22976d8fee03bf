"""Measured curves: their files, their values in formulas, and restarts."""

import numpy as np
import pytest

import lymph_mpi as lm
from lymph_mpi.expressions.curve import Curve
from lymph_mpi.tables.reading import read_columns

ROWS = [[0, 0], [0.25, 4.5], [0.5, 1250.75], [1, -0.125]]
PLAIN = "0,0\n0.25,4.5\n0.5,1250.75\n1,-0.125\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
FILES = {
    "no header": PLAIN,
    "title and units": "Heater log, run 3\n\nRange,0,100\ntime,power\ns,W\n" + PLAIN + ",\n,\nMean,313.8\n",
    "spreadsheet": "sep=;\nZeit (s);Leistung (W);\n" + GERMAN.replace("1250", "1.250").replace("\n", ";\r\n"),
    "thousands apart": GERMAN.replace("1250", "1\xa0250"),
    "quoted": '"t","P"\n"0","0"\n"0,25","4,5"\n"0,5","1250,75"\n"1","−0,125"\n',
    "quoted thousands": PLAIN.replace("1250.75", '"1,250.75"'),
    "tabs and commas": "t\tP\n" + GERMAN.replace(";", "\t"),
    "lined up with tabs": "0\t\t0\n0.25\t4.5\n0.5\t\t1250.75\n1\t\t-0.125\n",
    "spaces and commas": GERMAN.replace(";", "  "),
    "Fortran": "# t [s]  P [W]\n 0.  0.D0\n 2.5D-01 4.5 # on\n\n% pause\n .5 1.25075E+03\n 1 -1.25e-1",
    "row numbers": ",t,P\n" + "".join(f"{k},{line}\n" for k, line in enumerate(PLAIN.split())),
    "remarks": "t,P,remark\n" + PLAIN.replace("4.5", '4.5,"on, at last"'),
    "header again": "t,P\n" + PLAIN.replace("0.5,", "t,P\n0.5,"),
    "descending": "\n".join(reversed(PLAIN.split())),
    "time second": "P,Time (s)\n" + "".join(f"{value},{time}\n" for time, value in ROWS),
}


def read(folder, text, encoding="utf-8", **options):
    (folder / "log.csv").write_bytes(text.encode(encoding))
    return read_columns(folder / "log.csv", **options)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_ordinary_files_are_read(tmp_path, name, encoding):
    rows, _, doubt = read(tmp_path, FILES[name], encoding)
    assert rows.tolist() == ROWS and doubt is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,P\n0,0\n2,1\n1,1\n3,0", "line 4: 1 is out of order after 2"),
        ("0,0\n1,1\n1,2\n1,3", "line 4: this is the third value at 1"),
        ("t;P\n0;1.250\n1;7", "line 2: '1.250' may have decimals or thousands"),
        ('t,P\n0,"1,250"\n1,7', "line 2: '1,250' may have decimals or thousands"),
        ("0;1,5\n1;2.5", "line 1: '1,5' has a decimal comma, but '2.5' on line 2"),
        ("t,P\n0,0\n0,25,4\n1,0", "line 3: '0,25,4' has more numbers"),
        ("t,P\n0,0,1,5\n1,5,2,5", "line 2: '0,0,1,5' has more numbers"),
        ("t,P\n#DIV/0!,0\n1,1\n2,2", "line 2: '#DIV/0!' is not"),
        ("t,P\n(20),0\n1,1\n2,2", r"line 2: '\(20\)' is not"),
        ("t\tP\nabout 0\t0\n1\t1\n2\t2", "line 2: 'about 0' is not"),
        ("t P\nabout 0 0\n1 1\n2 2", "line 2: 'about' is not"),
        ("t,P\n0,\n1,1\n2,2", "line 2: a number is missing"),
        ("t,P\n0,0\n1,1\n2,NaN", "line 4: 'NaN' is not"),
        ("t,P\n0,0\nother,Q\n2,2", "line 3: 'other' is not"),
        ("n,time,P\n1,0,5\n2,1,6", "line 2: the time is not the first column"),
        ("t,P\n0,1", "line 2: a table needs two rows"),
        ("t,P\n", "no row with two numbers"),
    ],
)
def test_a_guess_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(lm.InputError, match=message):
        read(tmp_path, text)


def test_columns_and_decimal_mark_can_be_chosen(tmp_path):
    text = "t;T;P (W)\n0;20;1.250\n1;30;7"
    assert read(tmp_path, text, columns=["T", "p"], decimal=",").rows.tolist() == [[20, 1250], [30, 7]]
    assert read(tmp_path, text, columns=[1, 3], decimal=".").rows.tolist() == [[0, 1.25], [1, 7]]
    assert read(tmp_path, "0;1.125\n1;1500").rows.tolist() == [[0, 1.125], [1, 1500]]
    assert "column 2 'T' as a function of column 1 't'" in read(tmp_path, text).doubt


@pytest.mark.parametrize("count", [2, 3, 7, 64, 101])
def test_values_slopes_and_bounds(count):
    random = np.random.default_rng(count)
    knots, values = np.sort(random.random(count)), random.normal(size=count)
    curve, (low, high) = Curve(knots, values), np.sort(random.uniform(-0.2, 1.2, (2, 300)), axis=0)
    assert np.allclose(curve(low), np.interp(low, knots, values))
    assert np.allclose(curve.derivative(low), (curve(low + 1e-9) - curve(low)) / 1e-9, rtol=1e-4, atol=1e-5)
    seen = [curve(np.clip(np.append(knots, [a, b]), a, b)) for a, b in zip(low, high, strict=True)]
    assert np.allclose(curve.bounds(low, high), [np.min(seen, axis=1), np.max(seen, axis=1)])


def heated(table, **more):
    return {
        "model": "heat",
        "tables": {"Power": table},
        "mesh": {"grid": [2, 2]},
        "material": [{"diffusivity": 1, "source": "Power(t)"}],
        "time": {"end": 1, "step": 0.125},
        "output": {"formats": []},
    } | more


def test_a_table_in_space_has_a_derivative_and_a_side_for_each_cell():
    case = {
        "model": "poisson",
        "tables": {"k": [[0.5, 1], [0.5, 3]], "power": [[0, 0], [0.5, 75], [1, 100]]},
        "constants": {"k": 1, "top": "power(1) + power(0, 2)"},
        "mesh": {"grid": [4, 2]},
        "material": [{"diffusivity": "k*k(x)"}],
        "boundary": [{"on": ["left", "right"], "kind": "dirichlet", "value": "top*x"}],
        "exact": {"u": "power(x)"},
    }
    assert lm.run(case, quiet=True).summary["errors"]["u"]["dg"] < 1e-7


@pytest.mark.mpi
@pytest.mark.parametrize("count", [9, 5001])
def test_a_pulse_between_two_steps_keeps_its_area(count):
    times = np.union1d(np.linspace(0, 0.5, count), [0.3001, 0.3002, 0.3003])
    values = np.random.default_rng(1).random(len(times)) + 1e4 * (times == 0.3002)
    area = np.diff(times) @ (values[1:] + values[:-1]) / 2
    case = heated(np.column_stack([times, values]))
    case["material"][0]["source"] = "Power(mod(t, 0.5))*x"
    case["boundary"] = {"on": "top", "kind": "neumann", "value": "3*Power(t/2)"}
    result = lm.run(case, quiet=True)
    assert result.summary["integrals"]["u"] == pytest.approx(7 * area, rel=1e-5) and not result.warnings


def test_a_narrow_table_in_space_is_found_between_the_points():
    case = heated([[0.31, 0], [0.315, 200], [0.32, 0]])
    case["material"][0]["source"] = "Power(x)"
    assert lm.run(case, quiet=True).summary["integrals"]["u"] == pytest.approx(1, rel=0.02)


@pytest.mark.mpi
def test_a_resume_needs_no_file_and_notes_a_changed_one(folder, comm, capsys):
    path = folder / "log.csv"
    comm.on_root(lambda: path.write_text("0,0\n0.25,4\n0.5,1\n1,0"))
    lm.run(heated(path), folder / "run", overrides={"time.end": 0.25}, quiet=True)
    comm.on_root(path.unlink)
    assert lm.run(heated(path), folder / "run", resume=True).summary["integrals"]["u"] == pytest.approx(1.375)
    said = capsys.readouterr().out
    assert comm.rank or ("is gone" in said and "has changed" not in said)
    comm.on_root(lambda: path.write_text("0,2\n1,2"))
    result = lm.run(heated(path), folder / "run", overrides={"time.end": 2}, resume=True)
    assert result.summary["integrals"]["u"] == pytest.approx(3.375)
    assert comm.rank or "has changed since, in [tables]" in capsys.readouterr().out


STAMPS = {
    "ISO": "Time,T,RH\n2024-02-28 23:00,1.5,80\n2024-02-29 00:30,2,70\n2024-03-01 00:30,7,75",
    "zones": "2024-02-28T23:00:00Z, 1.5\n2024-02-29T01:30:00.0+01:00, 2\n2024-02-29T19:00:00-0530, 7",
    "German": "Logger 7, vom 28.02.2024\nDatum;Zeit;T\n28.02.2024;23:00;1,5\n29.02.2024;00:30;2\n01.03.2024;00:30;7",
    "American": '"2/28/24 11:00 PM",1.5\n"2/29/24 12:30 AM",2\n"3/1/24 12:30 AM",7\nMean,3.5',
    "British, newest first": "01/03/2024 00:30\t7\n29/02/2024 00:30\t2\n28/02/2024 23:00\t1.5",
    "spaces": "stamp T\n2024/02/28 11:00 PM 1.5\n2024/02/29 12:30 AM 2\n2024/03/01 12:30 AM 7",
    "names of months": '28-Feb-2024 23:00,1.5\n29 February 2024 0:30,2\n"Mar 1, 2024 00:30",7',
    "stopwatch": "t,T\n0:10:00,1.5\n1:40:00,2\n25:40:00,7",
}


@pytest.mark.parametrize("name", STAMPS)
def test_time_stamps_count_seconds_from_the_first(tmp_path, name):
    rows, reading, doubt = read(tmp_path, STAMPS[name])
    assert rows.tolist() == [[0, 1.5], [5400, 2], [91800, 7]]
    assert "seconds since" in reading and doubt is None


def test_stamps_give_way_to_a_choice_or_to_a_column_that_counts(tmp_path):
    assert read(tmp_path, STAMPS["ISO"], columns=["Time", "RH"]).rows[:, 1].tolist() == [80, 70, 75]
    assert read(tmp_path, STAMPS["spaces"], columns=["stamp", "T"]).rows[:, 1].tolist() == [1.5, 2, 7]
    assert read(tmp_path, STAMPS["ISO"], columns=[2, 3]).rows[:, 0].tolist() == [1.5, 2, 7]
    assert read(tmp_path, "3/1/2024 23:00,5\n3/2/2024 01:00,8").rows.tolist() == [[0, 5], [7200, 8]]
    rows, _, doubt = read(tmp_path, "Date,Elapsed,P\n2024-03-01 10:00,0,5\n2024-03-01 10:07,7,6\n2024-03-01 10:09,9,4")
    assert rows.tolist() == [[0, 5], [7, 6], [9, 4]] and doubt


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("01/03/2024,1\n02/03/2024,2", "line 1: .*the day or the month first"),
        ("10:00,1\n10:30,2", "line 1: '10:00' may be hours"),
        ("2023-02-28,1\n2023-02-29,2", "line 2: '2023-02-29' is no date"),
        ("2024-03-01,1\n2024-03-0x,5\n2024-03-03,2", "line 2: '2024-03-0x' is no time stamp"),
        ("2024-03-01,1\n2024-03-02,NaN\n2024-03-03,2", "line 2: 'NaN' is not"),
        ("t,T\n2024-03-01,\n2024-03-02,1\n2024-03-03,2", "line 2: a number is missing"),
        ("2024-03-01,1\n2024-03-02,1\n2024-03-03,n/a", "line 3: 'n/a' is not"),
        ("23:58:00,1\n23:59:00,1\n00:00:00,2\n00:01:00,2", "line 3: 00:00:00 is out of order"),
    ],
)
def test_unclear_stamps_are_refused(tmp_path, text, message):
    with pytest.raises(lm.InputError, match=message):
        read(tmp_path, text)


def test_a_no_break_space_in_a_name_is_a_space():
    case = heated(ROWS, measure=[{"name": "mean at 5\xa0mm", "mean": "u"}])
    assert list(lm.run(case, quiet=True).summary["measures"]) == ["mean at 5 mm"]
