"""Cut a text into cells, and find the rows of numbers among titles, headers, comments and totals."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass

from lymph_mpi.errors import InputError
from lymph_mpi.tables.numerals import is_gap, is_number
from lymph_mpi.tables.stamps import is_stamp, stamp_columns

SPACES = " "
# On a tie the earlier one wins: "0,5;1,5" has two numbers between commas too.
_SEPARATORS = ("\t", ";", "|", SPACES, ",")
_SEPARATORS_OF_STAMPS = ("\t", ";", "|", ",", SPACES)  # a stamp has spaces of its own
_SAMPLE = 300
# A spreadsheet's error, such as #DIV/0! or #N/A, is not a comment.
_COMMENT = re.compile(r"""\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//|!|```|\*)+""")
_REMARK = re.compile(r"(?<=[0-9.])[ \t]+(#(?!N/A|[A-Z/0]+[!?])|//|! |% ).*")
_WORD = re.compile(r'"[^"]*"|[^ \t]+(?: [(\[][^0-9)\]][^)\]]*[)\]])?')  # a unit stays with its name

Row = list[str]


@dataclass(frozen=True)
class Layout:
    """`rows` go from the first row of numbers to the end, and `above` are those before, each with its line."""

    separator: str
    above: list[tuple[int, Row]]
    headers: list[Row]  # the rows that may name the columns, the nearest first
    lines: list[int]
    rows: list[Row]
    numeric: list[int]  # the columns that hold numbers
    stamps: list[int]  # those that hold the date and the time, if the table was laid out by them


def cell(row: Row, column: int) -> str:
    return row[column].strip() if column < len(row) else ""


def _split(line: str, separator: str) -> Row:
    if separator == SPACES:
        return [word.strip('"') for word in _WORD.findall(line)]
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def holds_data(row: Row) -> bool:
    return sum(map(is_number, row)) >= 2


def _holds_stamped_data(row: Row) -> bool:
    return any(map(is_stamp, row)) and any(map(is_number, row))


def _starts_with_number(row: Row) -> bool:
    return is_number(next(filter(str.strip, row), ""))


def _sample(lines: list[str]) -> list[str]:
    return lines[:: max(1, len(lines) // _SAMPLE)]


def _scores(lines: list[str], is_data: Callable[[Row], bool]) -> dict[str, int]:
    """How many rows of data each separator gives."""
    return {mark: sum(is_data(_split(line, mark)) for line in _sample(lines)) for mark in _SEPARATORS}


def _separator(lines: list[str]) -> str:
    sample, scores = _sample(lines), _scores(lines, holds_data)
    # No number holds a tab, a semicolon or a bar, so a few damaged rows do not speak against those.
    best = max(_SEPARATORS, key=lambda mark: scores[mark] * (1 if mark in (SPACES, ",") else 2))
    if not scores[best]:
        raise InputError(
            "it has no row with two numbers. It needs two columns of plain numbers, or time stamps and numbers, "
            "without units, and with commas, semicolons, tabs or spaces between them."
        )
    # Tabs that only line up the columns are as many as it takes.
    aligned = best == "\t" and len({line.strip().count("\t") for line in sample if holds_data(line.split("\t"))}) > 1
    even = len({len(row) for line in sample if holds_data(row := _split(line, SPACES))}) == 1
    return SPACES if aligned and even and scores[SPACES] == scores[best] else best


def _lines(text: str) -> tuple[list[str], list[int]]:
    """All lines, and the places of those that are neither empty nor comments."""
    everything = (_REMARK.sub("", text) if re.search("[#/!%]", text) else text).split("\n")
    kept = [k for k, line in enumerate(everything) if line.strip(' \t,;|"\xa0') and not _COMMENT.match(line)]
    return everything, kept


def lay_out(text: str) -> Layout:
    everything, kept = _lines(text)
    return _layout(everything, kept, _separator([everything[k] for k in kept]), holds_data)


def lay_out_by_stamps(text: str) -> Layout | None:
    """None unless most rows of data have a time stamp."""
    everything, kept = _lines(text)
    lines = [everything[k] for k in kept]
    scores = _scores(lines, _holds_stamped_data)
    separator = max(_SEPARATORS_OF_STAMPS, key=scores.__getitem__)
    if scores[separator] < 2 or 2 * scores[separator] <= max(_scores(lines, holds_data).values()):
        return None
    return _layout(everything, kept, separator, _holds_stamped_data)


def _layout(everything: list[str], kept: list[int], separator: str, is_data: Callable[[Row], bool]) -> Layout:
    lines, rows = [k + 1 for k in kept], [_split(everything[k], separator) for k in kept]
    sample = [row for row in rows[:: max(1, len(rows) // _SAMPLE)] if is_data(row)]
    typical = sample[len(sample) // 2]
    stamps = stamp_columns(typical) if is_data is _holds_stamped_data else []
    if stamps:
        first = next(k for k, row in enumerate(rows) if len(row) > len(stamps) and is_stamp(cell(row, stamps[0])))
    else:
        # "Range, 0, 100" is a remark, unless most rows have a label or a date in front.
        labelled = 2 * sum(map(_starts_with_number, sample)) < len(sample)
        first = next(k for k, row in enumerate(rows) if is_data(row) and (labelled or _starts_with_number(row)))
    sample = [row for row in rows[first :: max(1, len(rows) // _SAMPLE)] if is_data(row)]
    numeric = sorted({column for row in sample for column, entry in enumerate(row) if is_number(entry)})
    before = [line for line in everything[: lines[first] - 1] if line.strip(" \t,;|")][-3:]
    uncommented = [line[found.end() :] if (found := _COMMENT.match(line)) else line for line in reversed(before)]
    headers = [_split(line, separator) for line in uncommented]
    headers = [row for row in headers if sum(not is_gap(name) for name in row) > 1]
    for header in headers:
        if separator == SPACES and stamps and len(header) == len(rows[first]) - len(stamps) + 1:
            header[stamps[0] + 1 : stamps[0] + 1] = [""] * (len(stamps) - 1)  # one name for the date and the time
    above = list(zip(lines[:first], rows[:first], strict=True))
    return Layout(separator, above, headers, lines[first:], rows[first:], numeric, stamps)
