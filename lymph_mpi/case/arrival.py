"""The key `output.arrival`."""

from collections.abc import Mapping

from lymph_mpi.case.section import Section
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.graph import Expression
from lymph_mpi.monitors.arrivals import Request

_SIGNS = {"rises": 1, "falls": -1}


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
