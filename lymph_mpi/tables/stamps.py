"""Dates and times of day, as loggers and spreadsheets write them."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.errors import InputError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_YEAR = r"(?:[0-9]{4}|[0-9]{2})"
_DATE = (
    r"(?P<date>[0-9]{4}([-/.])[0-9]{1,2}\2[0-9]{1,2}"
    rf"|[0-9]{{1,2}}([-/.])[0-9]{{1,2}}\3{_YEAR}"
    rf"|(?:[0-9]{{1,2}}[- ]{_MONTH}[- ]|{_MONTH} [0-9]{{1,2}},? ){_YEAR})"
)
_CLOCK = (
    r"(?P<hour>[0-9]{1,2}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9](?:[.,][0-9]+)?))?(?: ?(?P<half>[AP])M)?"
    r" ?(?:Z|UTC|GMT|(?P<zone>[+-][0-9]{2}(?::?[0-9]{2})?))?"
)
_STAMP = re.compile(rf"(?=.)(?:{_DATE}(?:T|,? +|$))?(?:{_CLOCK})?", re.IGNORECASE)
_HALF_DAY = ("AM", "PM")
_ANY_DAY = datetime(2000, 1, 1, tzinfo=UTC)
_DAY = 86400
_ISO = "Write them as in 2024-03-01 14:30:00."


def is_stamp(cell: str) -> bool:
    """Whether it is a date, a time of day, or both."""
    return bool(_STAMP.fullmatch(cell.strip()))


def stamp_columns(row: Sequence[str]) -> list[int]:
    """Those of the row's first time stamp, whose date, time and AM or PM may each have their own."""
    first = next((k for k, cell in enumerate(row) if is_stamp(cell)), None)
    if first is None:
        return []
    stop = first + 1
    while stop < len(row) and (is_stamp(row[stop]) or row[stop].strip().upper() in _HALF_DAY):
        if not is_stamp(" ".join(map(str.strip, row[first : stop + 1]))):
            break
        stop += 1
    return list(range(first, stop))


def _date(text: str, day_first: bool) -> tuple[int, int, int]:
    """The year, the month and the day."""
    parts = re.findall(r"[0-9]+", text)
    if len(parts[0]) == 4:
        return int(parts[0]), int(parts[1]), int(parts[2])
    year = int(parts[-1]) if len(parts[-1]) == 4 else 1969 + (int(parts[-1]) - 69) % 100  # as POSIX has it
    if name := re.search(r"[a-z]{3}", text.lower()):
        return year, 1 + _MONTHS.index(name[0]), int(parts[0])
    day, month = map(int, parts[:2] if day_first else parts[1::-1])
    return year, month, day


def _moment(stamp: re.Match[str], day_first: bool) -> datetime | None:
    """None if there is no such day or hour."""
    hour = int(stamp["hour"] or 0)
    if hour > (12 if stamp["half"] else 24) and stamp["date"]:
        return None
    if stamp["half"]:
        hour = hour % 12 + 12 * (stamp["half"].upper() == "P")
    seconds = 3600 * hour + 60 * int(stamp["minute"] or 0) + float((stamp["second"] or "0").replace(",", "."))
    if zone := (stamp["zone"] or "").replace(":", ""):
        seconds -= int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[3:] or 0))
    if not stamp["date"]:
        return _ANY_DAY + timedelta(seconds=seconds)
    try:
        return datetime(*_date(stamp["date"], day_first), tzinfo=UTC) + timedelta(seconds=seconds)
    except (ValueError, OverflowError):
        return None


def seconds_since_first(cells: Sequence[str], lines: Sequence[int]) -> Array:
    """Of the earliest stamp. Whether the day or the month comes first must show in the column itself."""
    stamps: list[re.Match[str]] = []
    for line, cell in zip(lines, cells, strict=True):
        stamp = _STAMP.fullmatch(cell.strip())
        if stamp is None or (stamps and bool(stamp["date"]) != bool(stamps[0]["date"])):
            raise InputError(f"line {line}: '{cell[:40]}' is no time stamp like the others. Correct it.")
        if not (stamp["date"] or stamp["second"] or stamp["half"]):
            raise InputError(f"line {line}: '{cell}' may be hours and minutes, or minutes and seconds. {_ISO}")
        stamps.append(stamp)
    # With points, the day always comes first.
    may_be_american = any(re.match(r"[0-9]{1,2}[-/]", stamp["date"] or "") for stamp in stamps)
    orders = (True, False) if may_be_american else (True,)
    readings = [[_moment(stamp, day_first) for stamp in stamps] for day_first in orders]
    possible = [_seconds(moments) for moments in readings if None not in moments]
    if not possible:
        row = max(moments.index(None) for moments in readings)
        raise InputError(f"line {lines[row]}: '{cells[row][:40]}' is no date and time of the calendar. Correct it.")
    in_order = [seconds for seconds in possible if (np.diff(seconds) >= 0).all() or (np.diff(seconds) <= 0).all()]
    # A record that runs on through midnight does not skip a month there.
    in_order = [seconds for seconds in in_order if np.abs(np.diff(seconds)).max(initial=0) < _DAY] or in_order
    if len(in_order) == 2 and not np.array_equal(in_order[0], in_order[1]):
        raise InputError(
            f"line {lines[0]}: the dates, such as '{cells[0]}', may have the day or the month first. {_ISO}"
        )
    return (in_order or possible)[0]


def _seconds(moments: Sequence[datetime | None]) -> Array:
    known = list(filter(None, moments))
    first = min(known, default=_ANY_DAY)
    return np.array([(moment - first).total_seconds() for moment in known])
