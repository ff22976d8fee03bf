"""The keys `output.arrival` and `output.beats`."""

from collections.abc import Mapping

from lymph_mpi.case.section import Section
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.graph import Expression
from lymph_mpi.monitors.arrivals import Request
from lymph_mpi.monitors.beats import BeatRequest

_SIGNS = {"rises": 1, "falls": -1}
_MOST_BEATS = 100  # each is three fields


def read_arrival(output: Section, constants: Mapping[str, Expression], in_time: bool) -> dict[str, Request]:
    """By the names that were given, which are checked when the run has its fields."""
    table = output.get("arrival", {})
    if not isinstance(table, Mapping):
        raise InputError("output.arrival needs a level for each field, as in arrival = { u = 0.5 }.")
    if table and not in_time:
        raise InputError("output.arrival has no meaning without time. Remove it, or add a [time] section.")
    section, requests = Section("output.arrival", table, table, constants), {}
    for name, given in table.items():
        if not isinstance(given, Mapping):
            requests[name] = Request(section.number(name))
            continue
        directed = Section(section.full(name), given, _SIGNS, constants)
        if len(given) != 1:
            raise InputError(f"{directed.name} takes either 'rises' or 'falls', with the level. Keep one.")
        (word,) = given
        requests[name] = Request(directed.number(word), _SIGNS[word])
    return requests


def read_beats(output: Section, constants: Mapping[str, Expression], in_time: bool) -> BeatRequest | None:
    if "beats" not in output:
        return None
    if not isinstance(output.get("beats"), Mapping):
        raise InputError('output.beats needs a field and two levels, as in { field = "V", rises = 0, falls = -70 }.')
    if not in_time:
        raise InputError("output.beats has no meaning without time. Remove it, or add a [time] section.")
    section = Section("output.beats", output.get("beats"), ("field", "rises", "falls", "count"), constants)
    rises, falls = section.number("rises"), section.number("falls")
    if falls > rises:
        raise InputError(
            f"output.beats.falls is {falls:g}, above rises = {rises:g}, so a beat would end as it begins. Swap them."
        )
    count = section.integer("count", 1, low=1, high=_MOST_BEATS)
    return BeatRequest(str(section.get("field")).strip(), rises, falls, count)
