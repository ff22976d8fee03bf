"""The arrival times that a case asks for."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from lymph_mpi.arrays import Array
from lymph_mpi.arrival.front import Level
from lymph_mpi.errors import InputError
from lymph_mpi.monitors.passages import Fields, Passage, Passages, chosen_field
from lymph_mpi.stepping.state import State


class Request(NamedTuple):
    """`sign` is 1 for rising, -1 for falling, and 0 to decide by the initial state."""

    level: float
    sign: int = 0


class Arrivals(Passages):
    _RECORD = "arrival"

    def __init__(
        self,
        requests: Mapping[str, Request],
        fields: Fields,
        probes: Array,
        top: int | None,
        note: Callable[[str], None],
    ) -> None:
        super().__init__(fields, probes, top)
        self._requests, self._note = requests, note
        self._keys: dict[str, str] = {}  # of the requests, by the names of their times

    def _passages(self, state: State) -> dict[str, Passage]:
        present, passages = self._all_fields(state), {}
        for key, request in self._requests.items():
            spelt, field, component = chosen_field("output.arrival", key, present)
            name = f"arrival_{spelt}"
            if name in present:
                raise InputError(f"output.arrival.{key} needs the name {name}, which a field has. Rename that.")
            self._keys[name], passages[name] = key, Passage(Level(field, component, request.level, request.sign or 1))
        return passages

    def _direct(self, state: State) -> None:
        for name, front in self._fronts.items():
            key, comm, value = self._keys[name], state.discretisation.comm, front.level.value
            if self._requests[key].sign:
                continue
            low, high = front.extremes(self._field(state, front.level.field))
            below, above = comm.any(low < 0), comm.any(high > 0)
            front.level = front.level._replace(sign=-1 if above and not below else 1)
            if above and below:
                self._note(
                    f"Where {key} starts above {value:g}, {name} is the starting time. For the time at which it "
                    f"falls through, give output.arrival.{key} = {{ falls = {value:g} }}."
                )

    def _resumed(self, state: State, record: Mapping[str, Any]) -> dict[str, Passage]:
        passages = self._passages(state)
        for name, (level, _) in passages.items():
            key, earlier = self._keys[name], record.get(name)
            if not earlier or earlier["level"] != level.value or self._requests[key].sign not in (0, earlier["sign"]):
                raise InputError(
                    f"output.arrival.{key}: the run that is resumed did not follow this level, so its times up to "
                    f"t = {state.time:g} are unknown. Give the level as it was, remove it, or start afresh with "
                    "--overwrite."
                )
            passages[name] = Passage(level._replace(sign=earlier["sign"]))
        return passages
