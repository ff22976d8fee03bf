"""The arrival times that a case asks for: in the cells, and at the probes."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.arrival.field import ArrivalField
from lymph_mpi.arrival.front import Front, Level, crossing_times
from lymph_mpi.arrival.nodes import spread_nodes
from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.parallel.tables import Table
from lymph_mpi.space.components import component_names
from lymph_mpi.space.field import Field
from lymph_mpi.space.located import Located
from lymph_mpi.stepping.roles import Monitor, Saved
from lymph_mpi.stepping.state import Attempt, State
from lymph_mpi.stepping.transfers import Transfer

_HIGHEST = {2: 6, 3: 4}  # degree of the fit, by dimension: times are far smoother than the front itself
Fields = Callable[[State], Mapping[str, Field]]  # gives all those of a state


class Request(NamedTuple):
    """`sign` is 1 for rising, -1 for falling, and 0 to decide by the initial state."""

    level: float
    sign: int = 0


def _level(key: str, request: Request, fields: Mapping[str, Field]) -> tuple[str, Level]:
    known: dict[str, tuple[str, int | None]] = {}
    for name, field in fields.items():
        rank = max(field.space.ranks.values())
        axes = component_names(rank, field.space.mesh.dimension) if rank else []
        known = (
            {f"{name}_{each}": (name, k) for k, each in enumerate(axes)} | known | {name: (name, None if rank else 0)}
        )
    found = [key] if key in known else [name for name in known if name.lower() == key.lower()]
    if len(found) != 1:
        raise InputError(f"output.arrival: the model has no field '{key}'. {suggestion(key, sorted(known))}")
    if f"arrival_{found[0]}" in fields:
        raise InputError(f"output.arrival.{key} needs the name arrival_{found[0]}, which a field has. Rename that.")
    return f"arrival_{found[0]}", Level(*known[found[0]], request.level, request.sign or 1)


class Arrivals(Monitor):
    """`top` is the highest degree that the run can have, if its degrees change. All methods are collective."""

    def __init__(
        self,
        requests: Mapping[str, Request],
        fields: Fields,
        probes: Array,
        top: int | None,
        note: Callable[[str], None],
    ) -> None:
        self._requests, self._all_fields, self._probes, self._top, self._note = requests, fields, probes, top, note
        self._fronts: list[Front] = []
        self._located: dict[str, Located] = {}
        self._before: dict[str, Array] = {}  # how far past the level the probes were
        self._at_probes: dict[str, Array] = {}
        self._made: tuple[State | None, dict[str, ArrivalField]] = None, {}

    def _field(self, state: State, name: str) -> Field:
        """Without the cost of the others, if it is one of the solution's."""
        own = state.named(with_states=False)
        return own[name] if name in own else self._all_fields(state)[name]

    def _make_fronts(self, state: State, levels: Mapping[str, tuple[str, Level]], degree: int) -> None:
        nodes = spread_nodes(state.discretisation.mesh, degree)
        self._fronts = [
            Front(name, level, degree, self._field(state, level.field), nodes) for name, level in levels.values()
        ]
        self._degree, self._time = degree, state.time

    def _levels(self, state: State) -> dict[str, tuple[str, Level]]:
        present = self._all_fields(state)
        return {key: _level(key, request, present) for key, request in self._requests.items()}

    def begin(self, state: State) -> None:
        if self._fronts:
            return
        space, self._start = state.solution.space, state.time
        top = self._top or space.comm.max(int(space.degrees.max(initial=1)))
        with space.comm.clock("output"):
            self._make_fronts(state, self._levels(state), min(top, _HIGHEST[space.mesh.dimension]))
            for front, (key, request) in zip(self._fronts, self._requests.items(), strict=True):
                field = self._field(state, front.level.field)
                if not request.sign:
                    self._choose_direction(front, field, key)
                self._before[front.name] = self._beyond_at_probes(front, field)
                self._at_probes[front.name] = np.full(len(self._probes), np.nan)
        self.see(Attempt(state, state))

    def _choose_direction(self, front: Front, field: Field, key: str) -> None:
        (low, high), comm, value = front.extremes(field), field.space.comm, front.level.value
        below, above = comm.any(low < 0), comm.any(high > 0)
        front.level = front.level._replace(sign=-1 if above and not below else 1)
        if above and below:
            self._note(
                f"Where {key} starts above {value:g}, {front.name} is the starting time. For the time at which it "
                f"falls through, give output.arrival.{key} = {{ falls = {value:g} }}."
            )

    def _beyond_at_probes(self, front: Front, field: Field) -> Array:
        if not len(self._probes):
            return np.zeros(0)
        if front.name not in self._located:
            self._located[front.name] = Located(field, self._probes)
        return front.level.beyond(self._located[front.name].values(field))

    def see(self, attempt: Attempt) -> None:
        state, earlier, comm = attempt.state, attempt.start.time, attempt.state.discretisation.comm
        self._time = state.time
        with comm.clock("output"):
            for front in self._fronts:
                field, name = self._field(state, front.level.field), front.name
                front.advance(field, earlier, state.time)
                if np.isnan(self._at_probes[name]).any():
                    before, self._before[name] = self._before[name], self._beyond_at_probes(front, field)
                    times = crossing_times(before, self._before[name], earlier, state.time)
                    self._at_probes[name] = np.fmin(self._at_probes[name], times)

    def fields(self, state: State) -> dict[str, ArrivalField]:
        if self._made[0] is not state:
            with state.discretisation.comm.together():
                self._made = state, {front.name: front.field((self._start, state.time)) for front in self._fronts}
        return self._made[1]

    def at_probes(self) -> Mapping[str, Array]:
        return self._at_probes

    def follow(self, transfer: Transfer) -> None:
        if transfer.new.mesh is not transfer.old.mesh:
            self._located = {}
        for front in self._fronts:
            if transfer.new.comm.any(transfer.reshaped.any()):
                self._reshape(front, transfer)
            else:
                front.cells, front.space = dict(transfer.cells(front.cells)), transfer.space(front.space)

    def _reshape(self, front: Front, transfer: Transfer) -> None:
        field, times, margin = (transfer.polynomial(each) for each in front.polynomials(self._time))
        front.cells = dict(transfer.cells(front.cells))
        with transfer.new.comm.together():
            front.renew(np.flatnonzero(transfer.reshaped), field, times, margin, (self._start, self._time))

    def save(self, state: State) -> Saved:
        record: dict[str, Any] = {}
        columns: Table = {}
        fields = self.fields(state)
        for front in self._fronts:
            times = [None if np.isnan(time) else time for time in self._at_probes[front.name].tolist()]
            record[front.name] = {
                "level": front.level.value,
                "sign": front.level.sign,
                "degree": self._degree,
                "start": self._start,
                "probes": list(zip(self._probes.tolist(), times, strict=True)),
            }
            columns |= front.stored(fields[front.name])
        return Saved({"arrival": record}, columns)

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        if not state.step.number:
            return
        levels, record = self._levels(state), saved.record.get("arrival", {})
        for key, (name, level) in levels.items():
            earlier: dict[str, Any] = record.get(name, {})
            if not earlier or earlier["level"] != level.value or self._requests[key].sign not in (0, earlier["sign"]):
                raise InputError(
                    f"output.arrival.{key}: the run that is resumed did not follow this level, so its times up to "
                    f"t = {state.time:g} are unknown. Give the level as it was, remove it, or start afresh with "
                    "--overwrite."
                )
            self._start, levels[key] = earlier["start"], (name, level._replace(sign=earlier["sign"]))
        self._make_fronts(state, levels, earlier["degree"])
        for front in self._fronts:
            front.restore(saved.columns)
            self._before[front.name] = self._beyond_at_probes(front, self._field(state, front.level.field))
        for name, field in self.fields(state).items():
            known = {tuple(point): time for point, time in record[name]["probes"]}
            fits = Located(field, self._probes).values(field)[:, 0] if len(self._probes) else ()
            times = [known.get(tuple(point), fit) for point, fit in zip(self._probes, fits, strict=True)]
            self._at_probes[name] = np.array(times, dtype=float)
