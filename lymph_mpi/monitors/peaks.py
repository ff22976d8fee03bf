"""The largest length that a field has had so far, as in a map of peak ground velocity.

It is followed at nodes in each cell, to which a polynomial is fitted for the output, and exactly at the probes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lymph_mpi.arrays import Array, chunks, groups
from lymph_mpi.arrival.nodes import fitted, spread_nodes, values_at
from lymph_mpi.assembly.scalar_blocks import ScalarBlocks, Terms
from lymph_mpi.compiled.machine import Machine
from lymph_mpi.errors import InputError
from lymph_mpi.monitors.passages import Fields, chosen_field
from lymph_mpi.parallel.tables import Table
from lymph_mpi.space.field import Field
from lymph_mpi.space.located import Located
from lymph_mpi.space.norm_field import NormField
from lymph_mpi.space.space import Space
from lymph_mpi.stepping.roles import Monitor, Saved
from lymph_mpi.stepping.state import Attempt, State
from lymph_mpi.stepping.transfers import Transfer

_HIGHEST = {2: 8, 3: 5}  # degree of the fit, by dimension


def _chosen(key: str, fields: Mapping[str, Field]) -> tuple[str, str, int | None]:
    """The name as it is spelt, its field, and its component if it is one."""
    spelt, name, component = chosen_field("output.peaks", key.strip(), fields)
    if f"peak_{spelt}" in fields:
        raise InputError(f"output.peaks needs the name peak_{spelt}, which a field has. Rename that.")
    return spelt, name, None if spelt == name else component


def _polynomial(field: Field) -> Field:
    return field.of if isinstance(field, NormField) else field


class _AtNodes:
    """Gives the length of the fields of one space at nodes (owned cells, nodes, dimension). It does not communicate."""

    def __init__(self, space: Space, component: int | None, nodes: Array, machine: Machine | None) -> None:
        owned, count = nodes.shape[:2]
        components = space.mesh.dimension ** max(space.ranks.values())
        rows = np.arange(components) if component is None else np.array([component])
        modes = space.sizes[:owned] // components
        self._shape = len(rows), owned, count
        each, terms = np.arange(len(rows)), []
        for size, members in groups(modes):
            for cells in chunks(members, 2_000_000 // (size * count)) if size else ():
                table = space.basis.values(cells, nodes[cells].transpose(2, 0, 1), int(space.degrees[cells[0]]))
                places = (cells[:, None] + owned * each) * count, space.offsets[cells, None] + rows
                terms.append(Terms(table, np.full(len(cells), count), modes[cells], *places))
        self._table = ScalarBlocks(terms, (int(np.prod(self._shape)), space.size), machine, strides=(1, components))
        self._size = space.size

    def __call__(self, field: Field) -> Array:
        values = self._table.add(field.coefficients[: self._size], np.zeros(self._shape))
        return np.sqrt(np.einsum("kcn,kcn->cn", values, values))


@dataclass
class _Peak:
    name: str
    field: str
    component: int | None
    space: Space  # of the field
    read: _AtNodes
    located: Located | None
    at_nodes: Array  # (owned cells, nodes)
    at_probes: Array  # zero at those of other ranks, and NaN where no cell has the field


class Peaks(Monitor):
    """`fields` gives all that a state has."""

    def __init__(self, keys: Sequence[str], fields: Fields, probes: Array) -> None:
        self._keys, self._all_fields, self._probes = keys, fields, probes
        self._peaks: list[_Peak] = []
        self._saved: Saved | None = None  # what is known from before, until there is a state on its cells

    def _field(self, state: State, name: str) -> Field:
        return _polynomial(state.one(name, self._all_fields))

    def begin(self, state: State) -> None:
        self._start(state)
        self._look(state)

    def _start(self, state: State) -> None:
        space, present = state.solution.space, self._all_fields(state)
        chosen = dict.fromkeys(_chosen(key, present) for key in self._keys)
        top = state.discretisation.usage.top_degree or space.comm.max(int(space.degrees.max(initial=1)))
        self._degree = min(top, _HIGHEST[space.mesh.dimension])
        saved, self._saved = self._saved, None
        for name, _, _ in chosen:
            if saved and f"peak_{name}" not in saved.record["peaks"]:
                raise InputError(
                    f"output.peaks: the run that is resumed did not follow {name}, so its peak up to "
                    f"t = {state.time:g} is unknown. Remove it, or start afresh with --overwrite."
                )
            self._degree = saved.record["peaks"][f"peak_{name}"]["degree"] if saved else self._degree
        self._nodes, self._peaks = spread_nodes(space.mesh, self._degree), []
        for name, of, component in chosen:
            field = _polynomial(present[of])
            read = _AtNodes(field.space, component, self._nodes, state.discretisation.usage.machine)
            located = Located(field, self._probes) if len(self._probes) else None
            zeros = np.zeros(self._nodes.shape[:2]), np.zeros(len(self._probes))
            self._peaks.append(_Peak(f"peak_{name}", of, component, field.space, read, located, *zeros))
            if saved:
                self._restore(self._peaks[-1], saved)

    def _restore(self, peak: _Peak, saved: Saved) -> None:
        """A new probe starts from the map."""
        peak.at_nodes = np.array(saved.columns[f"{peak.name}.nodes"], dtype=float)
        if peak.located:
            known = {tuple(point): value for point, value in saved.record["peaks"][peak.name]["probes"]}
            on_map = peak.located.values(self._map(peak))[:, 0]
            values = np.array([known.get(tuple(point), fit) for point, fit in zip(self._probes, on_map, strict=True)])
            peak.at_probes = values * peak.located.spread(np.ones((len(peak.located.cells), 1)))[:, 0]

    def see(self, attempt: Attempt) -> None:
        with attempt.state.discretisation.comm.clock("output"):
            self._look(attempt.state)

    def _look(self, state: State) -> None:
        if self._saved:
            self._start(state)
        for peak in self._peaks:
            field = self._field(state, peak.field)
            peak.at_nodes = np.maximum(peak.at_nodes, peak.read(field))
            if peak.located:
                values = peak.located.spread(peak.located.own(field))
                chosen = values if peak.component is None else values[:, [peak.component]]
                peak.at_probes = np.maximum(peak.at_probes, np.linalg.norm(chosen, axis=1))

    def _map(self, peak: _Peak) -> Field:
        """On the cells that have the field."""
        mesh, present = peak.space.mesh, peak.space.sizes > 0
        space = Space(mesh, np.full(mesh.count, self._degree), [{}, {peak.name: 0}], present, peak.space.basis)
        cells = np.flatnonzero(present[: mesh.owned])
        return Field(space, fitted(space, cells, self._nodes[cells], peak.at_nodes[cells]).ravel())

    def fields(self, state: State) -> Mapping[str, Field]:
        """At the solution's degrees, like all fields of a snapshot."""
        if self._saved:
            self._start(state)
        maps = {peak.name: self._map(peak) for peak in self._peaks}
        return {
            name: own.transferred(own.space.with_degrees(state.solution.space.degrees)) for name, own in maps.items()
        }

    def own_at_probes(self) -> Mapping[str, Array]:
        return {peak.name: peak.at_probes for peak in self._peaks}

    def _known(self) -> Saved:
        if self._saved:
            return self._saved
        record: dict[str, Any] = {}
        for peak in self._peaks:
            values = np.nan_to_num(peak.space.comm.sum(peak.at_probes)).tolist()
            record[peak.name] = {
                "degree": self._degree,
                "probes": list(zip(self._probes.tolist(), values, strict=True)),
            }
        return Saved({"peaks": record}, {f"{peak.name}.nodes": peak.at_nodes for peak in self._peaks})

    def save(self, state: State) -> Saved:
        return self._known()

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        if state.step.number:
            record = saved.record.get("peaks", {})
            self._saved = Saved({"peaks": record}, {f"{name}.nodes": saved.columns[f"{name}.nodes"] for name in record})

    def follow(self, transfer: Transfer) -> None:
        if self._saved or self._peaks:
            record, columns = self._known()
            moved = transfer.cells(columns)
            if transfer.new.comm.any(transfer.reshaped.any()):
                self._reshape(transfer, next(iter(record["peaks"].values()))["degree"], columns, moved)
            self._saved = Saved(record, moved)

    def _reshape(self, transfer: Transfer, degree: int, columns: Table, moved: Table) -> None:
        """Cells that a split or a join has made take the values at their nodes from the map."""
        old, cells = transfer.old.space, np.flatnonzero(transfer.reshaped)
        space = Space(old.mesh, np.full(old.mesh.count, degree), basis=old.basis)
        old_nodes, nodes = spread_nodes(old.mesh, degree), spread_nodes(transfer.new.mesh, degree, cells)
        for name, values in columns.items():
            on_map = Field(space, fitted(space, np.arange(old.mesh.owned), old_nodes, values).ravel())
            moved[name][cells] = values_at(transfer.polynomial(on_map), cells, nodes)
