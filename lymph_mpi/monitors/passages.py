"""When fields pass levels, in the cells and at the probes. Arrival times and beats are made of that."""

from abc import ABC, abstractmethod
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


class Passage(NamedTuple):
    """At each point it counts only once the passage that it comes `after` has happened there."""

    level: Level
    after: str | None = None


def chosen_field(setting: str, key: str, fields: Mapping[str, Field]) -> tuple[str, str, int | None]:
    """The name as it is spelt, its field, and its component as `Level` takes it."""
    known: dict[str, tuple[str, int | None]] = {}
    for name, field in fields.items():
        rank = max(field.space.ranks.values())
        axes = component_names(rank, field.space.mesh.dimension) if rank else []
        known = (
            {f"{name}_{each}": (name, k) for k, each in enumerate(axes)} | known | {name: (name, None if rank else 0)}
        )
    found = [key] if key in known else [name for name in known if name.lower() == key.lower()]
    if len(found) != 1:
        raise InputError(f"{setting}: the model has no field '{key}'. {suggestion(key, sorted(known))}")
    return found[0], *known[found[0]]


class Passages(Monitor, ABC):
    """`top` is the highest degree that the run can have, if its degrees change. All methods are collective."""

    _RECORD: str  # its entry in a snapshot's record

    def __init__(self, fields: Fields, probes: Array, top: int | None) -> None:
        self._all_fields, self._probes, self._top = fields, probes, top
        self._fronts: dict[str, Front] = {}
        self._located: dict[str, Located] = {}
        self._before: dict[str, Array] = {}  # the fields at the probes (probes, components)
        self._at_probes: dict[str, Array] = {}
        self._made: tuple[State | None, dict[str, ArrivalField]] = None, {}

    @abstractmethod
    def _passages(self, state: State) -> dict[str, Passage]:
        """By the names of their times, each later than the one that it comes after."""

    @abstractmethod
    def _resumed(self, state: State, record: Mapping[str, Any]) -> dict[str, Passage]:
        """The same, if the run that left this record has followed them all."""

    def _direct(self, state: State) -> None:
        """Settle the directions that depend on the initial state."""

    def _field(self, state: State, name: str) -> Field:
        return state.one(name, self._all_fields)

    def _followed(self, state: State) -> dict[str, Field]:
        names = dict.fromkeys(front.level.field for front in self._fronts.values())
        return {name: self._field(state, name) for name in names}

    def _make_fronts(self, state: State, passages: Mapping[str, Passage], degree: int) -> None:
        nodes = spread_nodes(state.discretisation.mesh, degree)
        self._degree, self._time = degree, state.time
        for name, (level, after) in passages.items():
            field = self._field(state, level.field)
            self._fronts[name] = Front(name, level, degree, field, nodes, self._fronts[after] if after else None)
        self._before = self._read_probes(self._followed(state))

    def begin(self, state: State) -> None:
        if self._fronts:
            return
        space, self._start = state.solution.space, state.time
        top = self._top or space.comm.max(int(space.degrees.max(initial=1)))
        with space.comm.clock("output"):
            self._make_fronts(state, self._passages(state), min(top, _HIGHEST[space.mesh.dimension]))
            self._direct(state)
            self._at_probes = {name: np.full(len(self._probes), np.nan) for name in self._fronts}
        self.see(Attempt(state, state))

    def _read_probes(self, fields: Mapping[str, Field]) -> dict[str, Array]:
        if not len(self._probes):
            return {}
        self._located = self._located or {name: Located(field, self._probes) for name, field in fields.items()}
        return {name: self._located[name].values(field) for name, field in fields.items()}

    def see(self, attempt: Attempt) -> None:
        state, earlier, self._time = attempt.state, attempt.start.time, attempt.state.time
        with state.discretisation.comm.clock("output"):
            fields = self._followed(state)
            for front in self._fronts.values():
                front.advance(fields[front.level.field], earlier, state.time)
            if any(np.isnan(times).any() for times in self._at_probes.values()):
                self._advance_probes(self._read_probes(fields), earlier, state.time)

    def _advance_probes(self, now: dict[str, Array], earlier: float, time: float) -> None:
        for name, front in self._fronts.items():
            is_waiting = np.isnan(self._at_probes[name])
            if front.after:
                is_waiting &= np.isfinite(self._at_probes[front.after.name])
            if is_waiting.any():
                before, after = (front.level.beyond(values[front.level.field]) for values in (self._before, now))
                self._at_probes[name][is_waiting] = crossing_times(before, after, earlier, time)[is_waiting]
        self._before = now

    def _times(self, state: State) -> dict[str, ArrivalField]:
        if self._made[0] is not state:
            with state.discretisation.comm.together():
                span = self._start, state.time
                self._made = state, {name: front.field(span) for name, front in self._fronts.items()}
        return self._made[1]

    def fields(self, state: State) -> Mapping[str, Field]:
        return self._times(state)

    def at_probes(self) -> Mapping[str, Array]:
        return self._at_probes

    def follow(self, transfer: Transfer) -> None:
        if transfer.new.mesh is not transfer.old.mesh:
            self._located = {}
        if transfer.new.comm.any(transfer.reshaped.any()):
            self._reshape(transfer)
            return
        for front in self._fronts.values():
            front.cells, front.space = dict(transfer.cells(front.cells)), transfer.space(front.space)

    def _reshape(self, transfer: Transfer) -> None:
        """All are read before any is renewed, as a front looks at the cells of the one before."""
        known = [front.polynomials(self._time) for front in self._fronts.values()]
        for front, polynomials in zip(self._fronts.values(), known, strict=True):
            field, times, margin = map(transfer.polynomial, polynomials)
            front.cells = dict(transfer.cells(front.cells))
            with transfer.new.comm.together():
                front.renew(np.flatnonzero(transfer.reshaped), field, times, margin, (self._start, self._time))

    def save(self, state: State) -> Saved:
        record: dict[str, Any] = {}
        columns: Table = {}
        for name, field in self._times(state).items():
            front = self._fronts[name]
            times = [None if np.isnan(time) else time for time in self._at_probes[name].tolist()]
            record[name] = {
                "level": front.level.value,
                "sign": front.level.sign,
                "degree": self._degree,
                "start": self._start,
                "probes": list(zip(self._probes.tolist(), times, strict=True)),
            }
            columns |= front.stored(field)
        return Saved({self._RECORD: record}, columns)

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        if not state.step.number:
            return
        record = saved.record.get(self._RECORD, {})
        passages = self._resumed(state, record)
        first = record[next(iter(passages))]
        self._start = first["start"]
        self._make_fronts(state, passages, first["degree"])
        for front in self._fronts.values():
            front.restore(saved.columns)
        for name, field in self._times(state).items():
            known = {tuple(point): time for point, time in record[name]["probes"]}
            fits = Located(field, self._probes).values(field)[:, 0] if len(self._probes) else ()
            times = [known.get(tuple(point), fit) for point, fit in zip(self._probes, fits, strict=True)]
            self._at_probes[name] = np.array(times, dtype=float)
