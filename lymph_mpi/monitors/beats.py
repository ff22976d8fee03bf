"""The activation, the repolarisation and the duration of each beat.

A beat begins when the field rises through one level, and ends when it next falls through another. Only then can the
next begin, so a notch or a ripple at the upper level is no new beat. Each point counts its own beats.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from lymph_mpi.arrays import Array
from lymph_mpi.arrival.field import DurationField
from lymph_mpi.arrival.front import Level
from lymph_mpi.errors import InputError
from lymph_mpi.monitors.passages import Fields, Passage, Passages, chosen_field
from lymph_mpi.space.field import Field
from lymph_mpi.stepping.roles import Saved
from lymph_mpi.stepping.state import State


class BeatRequest(NamedTuple):
    field: str
    rises: float
    falls: float
    beats: int


class Beats(Passages):
    _RECORD = "beats"

    def __init__(self, request: BeatRequest, fields: Fields, probes: Array, top: int | None) -> None:
        super().__init__(fields, probes, top)
        self._request = request
        self._durations = {
            f"duration_{k}": (f"activation_{k}", f"repolarisation_{k}") for k in range(1, request.beats + 1)
        }

    def _passages(self, state: State) -> dict[str, Passage]:
        present, request = self._all_fields(state), self._request
        self._spelt, field, component = chosen_field("output.beats.field", request.field, present)
        passages: dict[str, Passage] = {}
        last = None
        for activation, repolarisation in self._durations.values():
            passages[activation] = Passage(Level(field, component, request.rises, 1), last)
            passages[repolarisation] = Passage(Level(field, component, request.falls, -1), activation)
            last = repolarisation
        if taken := [name for name in (*passages, *self._durations) if name in present]:
            raise InputError(f"output.beats needs the name {taken[0]}, which a field has. Rename that.")
        return passages

    def _resumed(self, state: State, record: Mapping[str, Any]) -> dict[str, Passage]:
        passages = self._passages(state)
        for name, (level, _) in passages.items():
            if name not in record or (record[name]["field"], record[name]["level"]) != (self._spelt, level.value):
                raise InputError(
                    f"output.beats: the run that is resumed did not follow {name} of this field at this level, so its "
                    f"times up to t = {state.time:g} are unknown. Give the beats as they were, remove them, or start "
                    "afresh with --overwrite."
                )
        return passages

    def fields(self, state: State) -> Mapping[str, Field]:
        times, fields = self._times(state), dict[str, Field]()
        for name, (first, last) in self._durations.items():
            fields |= {first: times[first], last: times[last]}
            fields[name] = DurationField.between(name, times[first], times[last])
        return fields

    def at_probes(self) -> Mapping[str, Array]:
        times, values = self._at_probes, dict[str, Array]()
        for name, (first, last) in self._durations.items():
            values |= {first: times[first], last: times[last], name: times[last] - times[first]}
        return values

    def save(self, state: State) -> Saved:
        record, columns = super().save(state)
        for name, front in self._fronts.items():
            record[self._RECORD][name] |= {"field": self._spelt, "passed": state.discretisation.comm.any(front.passed)}
        return Saved({**record, "durations": self._durations}, columns)
