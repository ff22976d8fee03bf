"""Choose a table's two columns and read them, or say on which line that would take a guess."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.tables.layout import SPACES, Layout, Row, cell, holds_data, lay_out, lay_out_by_stamps
from lymph_mpi.tables.numerals import MARKS, is_gap, is_number, numbers
from lymph_mpi.tables.stamps import is_stamp, seconds_since_first
from lymph_mpi.text import read_text

_TIME = ("t", "time", "times", "seconds", "zeit", "temps", "tempo", "tiempo", "tijd")
_UNITS_OF_TIME = np.array([1e-3, 1, 60, 3600, 86400])
_CHOOSE = "Choose the two, the argument first, as in { file = ..., columns = [1, 2] }; names from the header serve too."


class Columns(NamedTuple):
    rows: Array  # (n, 2), with ascending arguments
    reading: str  # which column is the argument and which the value
    doubt: str | None  # if other columns might have been meant


def read_columns(path: Path, columns: Sequence[int | str] | None = None, decimal: str | None = None) -> Columns:
    """`columns` are two names or numbers from 1, and `decimal` is "." or ","; by default the file tells."""
    text = read_text(path)
    try:
        stamped = lay_out_by_stamps(text)
        if stamped and (found := _by_stamps(stamped, columns, decimal)):
            return found
        layout = lay_out(text)
        _refuse_split_numbers(layout, trust_header=columns is None)
        chosen = [_column(layout, wanted) for wanted in columns] if columns else _candidates(layout)[:2]
        lines, cells = _cells(layout, chosen)
        values = _values(layout, lines, cells, decimal)
        if not columns and (timed := _time_column(layout)) not in (None, chosen[0]):
            if timed != chosen[1] or _first_unsorted(values[0]) is None:
                raise InputError(
                    f"line {lines[0]}: the time is not the first column, so it is unclear which are meant. {_CHOOSE}"
                )
            chosen, cells, values = chosen[::-1], cells[::-1], values[::-1]
        reading = " as a function of ".join(_title(layout, column) for column in reversed(chosen))
        doubt = f"has more than two columns, and gives {reading}. {_CHOOSE}"
        return Columns(
            _sorted(values, lines, cells[0]), reading, doubt if not columns and _has_more(layout, chosen) else None
        )
    except InputError as error:
        raise InputError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None


def _by_stamps(layout: Layout, columns: Sequence[int | str] | None, decimal: str | None) -> Columns | None:
    """None if the argument is a column of numbers: the one that was chosen, or one that counts the time or the rows."""
    if columns:
        if not _names_stamps(layout, columns[0]):
            return None
        value = _column(layout, columns[1])
    else:
        value = next((column for column in layout.numeric if column > layout.stamps[0]), layout.numeric[0])
        if len(layout.numeric) > 1 and (value != layout.numeric[0] or _time_column(layout) is not None):
            return None
    _refuse_split_numbers(layout, trust_header=columns is None)
    lines, (_, cells) = _cells(layout, [layout.stamps[0], value])
    rows = dict(layout.above) | dict(zip(layout.lines, layout.rows, strict=True))
    stamps = [" ".join(cell(rows[line], column) for column in layout.stamps) for line in lines]
    values = np.vstack([seconds_since_first(stamps, lines), _values(layout, lines, [cells], decimal)])
    if not columns and len(layout.numeric) > 1 and _is_counter(*values):
        return None
    start = stamps[values[0].argmin()]
    return Columns(
        _sorted(values, lines, stamps), f"{_title(layout, value)} as a function of the seconds since {start}", None
    )


def _names_stamps(layout: Layout, wanted: int | str) -> bool:
    if isinstance(wanted, int):
        return wanted - 1 in layout.stamps
    return any(_bare(cell(header, k)) == _bare(wanted) for header in layout.headers for k in layout.stamps)


def _is_counter(seconds: Array, values: Array) -> bool:
    """Whether the values count the rows, or the time in a usual unit."""
    elapsed, counted = np.abs(seconds - seconds[0]), np.abs(values - values[0])
    misses = np.abs(counted * _UNITS_OF_TIME[:, None] - elapsed).max(axis=1)
    return bool((np.diff(counted) == 1).all() or (misses <= 0.01 * elapsed.max()).any())


def checked_rows(given: Any, name: str) -> Array:
    """(n, 2), from rows that a case or a script lists."""
    try:
        rows = np.array(given, dtype=float)
    except (ValueError, TypeError, OverflowError):
        rows = np.zeros(0)
    if rows.shape[1:] != (2,) or not np.isfinite(rows).all():
        raise InputError(f"{name} must be the name of a file, or rows of two finite numbers, as in [[0, 1], [2, 5]].")
    try:
        return _sorted(rows.T, range(1, len(rows) + 1), rows[:, 0], "row")
    except InputError as error:
        raise InputError(f"{name}, {error}") from None


def _bare(name: str) -> str:
    """Without its unit."""
    return re.split(r"\s*[(\[/]", name.strip())[0].casefold()


def _column(layout: Layout, wanted: int | str) -> int:
    if isinstance(wanted, int):
        if wanted - 1 not in layout.numeric:
            raise InputError(f"column {wanted} holds no numbers. Count the columns from 1.")
        return wanted - 1
    for plain in (str.strip, lambda name: name.strip().casefold(), _bare):
        for header in layout.headers:
            found = [column for column, name in enumerate(header) if plain(name) == plain(wanted)]
            if len(found) > 1:
                raise InputError(f"several columns are named '{wanted}'. Give the column's number, from 1.")
            if found:
                return found[0]
    names = [name.strip() for header in layout.headers for name in header if name.strip()]
    raise InputError(f"no column is named '{wanted}'. {suggestion(wanted, names)}")


def _candidates(layout: Layout) -> list[int]:
    """The columns of numbers, without the nameless one in which pandas and R count the rows."""
    counts = len(layout.numeric) > 2 and layout.headers and not any(cell(row, 0) for row in layout.headers[:1])
    counts = counts and [cell(row, 0) for row in layout.rows[:2]] in (["0", "1"], ["1", "2"])
    return layout.numeric[bool(counts) :]


def _time_column(layout: Layout) -> int | None:
    def names_time(name: str) -> bool:
        # A capital T alone is a temperature.
        return _bare(name) in _TIME and not re.match(r"T\b", name.strip())

    return next((k for k in layout.numeric if any(names_time(cell(row, k)) for row in layout.headers)), None)


def _title(layout: Layout, column: int) -> str:
    name = " ".join(cell(row, column) for row in reversed(layout.headers) if len(row) >= len(layout.numeric)).strip()
    return f"column {column + 1}" + (f" '{name[-50:]}'" if name.isprintable() and name else "")


def _has_more(layout: Layout, chosen: list[int]) -> bool:
    """Whether other columns might have been meant: further numbers, or dates in front."""
    passed = [k for k in range(max(chosen)) if k not in layout.numeric and cell(layout.rows[0], k)]
    return len(_candidates(layout)) > 2 or bool(passed)


def _refuse_split_numbers(layout: Layout, trust_header: bool) -> None:
    """A comma or a space within a number makes two of it, where that also separates the columns."""
    if layout.separator not in (",", SPACES):
        return
    width = len(layout.rows[0])
    for row in layout.rows:
        if len(row) < width and holds_data(row):
            width = len(row)
    if trust_header and layout.separator == "," and layout.headers:
        width = min(width, max(map(len, layout.headers)))
    for line, row in zip(layout.lines, layout.rows, strict=True):
        if len(row) > width and any(map(is_number, row[width:])) and is_number(row[width - 1]):
            raise InputError(
                f"line {line}: '{layout.separator.join(row)[:60]}' has more numbers than the table has columns, so "
                "it is unclear where each ends. Save the file with semicolons or tabs between the columns."
            )


def _is_remark(row: Row, chosen: list[int]) -> bool:
    """Whether a row before or after the numbers is a title, a header or a total, and not a damaged row of them."""
    argument, value = (cell(row, column) for column in chosen)
    if is_number(argument):
        return False
    if is_number(value):
        return not is_gap(argument) and not re.search(r"\b[0-9]", argument)
    return not (argument and value and is_gap(argument) and is_gap(value))


def _cells(layout: Layout, chosen: list[int]) -> tuple[list[int], list[list[str]]]:
    """The lines that should hold numbers, and the text of both columns on them."""
    lines, rows = layout.lines, layout.rows
    for line, row in layout.above[-1:]:
        has_stray_word = layout.separator == SPACES and len(row) == len(rows[0]) + 1 and holds_data(row)
        if has_stray_word or (len(row) <= len(rows[0]) and not _is_remark(row, chosen)):
            lines, rows = [line, *lines], [row, *rows]
    end = len(rows)
    while end > 1 and _is_remark(rows[end - 1], chosen):
        if layout.stamps and is_stamp(cell(rows[end - 1], chosen[0])):
            break
        end -= 1
    first, second = ([cell(row, column) for row in rows[:end]] for column in chosen)
    # Other columns may be longer, and a logger repeats its header.
    skipped = {("", ""), *((cell(row, chosen[0]), cell(row, chosen[1])) for row in layout.headers)}
    skipped = {pair for pair in skipped if not any(map(is_number, pair)) and not (any(pair) and all(map(is_gap, pair)))}
    kept = [k for k, pair in enumerate(zip(first, second, strict=True)) if pair not in skipped]
    return [lines[k] for k in kept], [[column[k] for k in kept] for column in (first, second)]


def _values(layout: Layout, lines: list[int], cells: list[list[str]], decimal: str | None) -> Array:
    """(columns, rows): the numbers in the `cells`, by the one decimal mark that fits them all."""

    def place(where: Array) -> tuple[int, str]:
        row, column = np.argwhere(where.T)[0]
        return lines[row], cells[column][row][:40]

    text = "\n".join(map("\n".join, cells))
    marks = [decimal] if decimal else [mark for mark in MARKS if mark in text] or ["."]
    # A mark that is present may group thousands only if it is always followed by three digits.
    if not decimal and len(marks) == 1 and marks[0] in text and not re.search(r"[.,](?![0-9]{3}\b)|\b0[.,]", text):
        marks = list(MARKS)
    readings = {mark: np.array([numbers(column, mark) for column in cells]) for mark in marks}
    wrong = {mark: ~np.isfinite(values) for mark, values in readings.items()}
    if (hopeless := np.all(list(wrong.values()), axis=0)).any():
        line, entry = place(hopeless)
        fault = f"'{entry}' is not a plain, finite number" if entry else "a number is missing"
        fault += f" with the decimal mark '{decimal}'" if decimal and is_number(entry) else ""
        raise InputError(f"line {line}: {fault}. Correct it, or put # in front of the line.")
    possible = [mark for mark in marks if not wrong[mark].any()]
    if not possible:
        (line, entry), (other_line, other) = place(wrong["."]), place(wrong[","])
        raise InputError(
            f"line {line}: '{entry}' has a decimal comma, but '{other}' on line {other_line} has a point. Use one."
        )
    if len(possible) == 1 or not (differ := readings["."] != readings[","]).any():
        return readings[possible[0]]
    mark = "." if "." in text else ","
    if "." not in text or "," not in text:
        # Semicolons go with decimal commas. Commas and spaces go with points, and so do three decimals throughout.
        throughout = (differ.all(axis=1) | ~differ.any(axis=1)).all()
        with_points = layout.separator in (",", SPACES) or (throughout and layout.separator != ";")
        # Whoever writes 1500 does not group the thousands of that column.
        ungrouped = all(
            any(re.match(r"\D?[0-9]{4}", c) for c in own) for own, d in zip(cells, differ, strict=True) if d.any()
        )
        if ungrouped or (with_points if mark == "." else layout.separator == ";"):
            return readings[mark]
    line, entry = place(differ)
    raise InputError(
        f"line {line}: '{entry}' may have decimals or thousands. Give the decimal mark, as in "
        f'{{ file = ..., decimal = "{mark}" }}.'
    )


def _first_unsorted(arguments: Array) -> int | None:
    """The first row that goes against the direction of most."""
    steps = np.sign(np.diff(arguments))
    against = np.flatnonzero(steps == (-1 if steps.sum() >= 0 else 1))
    return int(against[0]) + 1 if len(against) else None


def _sorted(values: Array, lines: Sequence[int], written: Any, unit: str = "line") -> Array:
    if len(lines) < 2:
        raise InputError(f"{unit} {min(lines, default=1)}: a table needs two rows of numbers at least. Add more.")
    if (row := _first_unsorted(values[0])) is not None:
        raise InputError(
            f"{unit} {lines[row]}: {written[row]} is out of order after {written[row - 1]}. Sort the rows by the "
            "argument, which is the first column unless 'columns' says otherwise."
        )
    fresh = np.flatnonzero(np.append(True, (values[:, 1:] != values[:, :-1]).any(axis=0)))
    rows = values.T[fresh]
    if len(third := np.flatnonzero(rows[2:, 0] == rows[:-2, 0])):
        row = fresh[third[0] + 2]
        raise InputError(
            f"{unit} {lines[row]}: this is the third value at {written[row]}. Two make a jump; remove the others, or "
            "save the first column with more digits."
        )
    return rows if rows[0, 0] <= rows[-1, 0] else rows[::-1]
