"""A run with its monitors, and what it records of the accepted states: histories, snapshots and pictures' data."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lymph_mpi.adaptivity.cycle import Adaptivity
from lymph_mpi.arrays import Array
from lymph_mpi.case.measures import derived_names, read_measures
from lymph_mpi.case.settings import Case
from lymph_mpi.checks.weak_spots import check_materials
from lymph_mpi.mesh.distributed.partition import imbalance, owned_costs
from lymph_mpi.monitors.arrivals import Arrivals
from lymph_mpi.monitors.capacity import SkippedCapacity
from lymph_mpi.monitors.integrals import Integrals
from lymph_mpi.monitors.measures import Measures
from lymph_mpi.monitors.negative import NegativeValues
from lymph_mpi.monitors.probes import Probes
from lymph_mpi.monitors.waves import Dispersion, WaveRinging
from lymph_mpi.output.folder import HISTORY, PROBES
from lymph_mpi.output.history import ProbeColumns, columns, measure_columns
from lymph_mpi.output.recorder import Recorder
from lymph_mpi.output.snapshot import Piece, cell_data
from lymph_mpi.output.traces import column_prefix, probe_names
from lymph_mpi.parallel.tables import Ragged, Table
from lymph_mpi.problem.norms import errors
from lymph_mpi.running.reporter import Reporter
from lymph_mpi.running.restart import stored_case
from lymph_mpi.running.setup import SetUp
from lymph_mpi.running.stopping import Stopper
from lymph_mpi.running.stored_state import saved_state
from lymph_mpi.space.field import Field
from lymph_mpi.space.norm_field import SUFFIX, NormField
from lymph_mpi.stepping.newmark import Newmark
from lymph_mpi.stepping.roles import Monitor, Saved
from lymph_mpi.stepping.state import VELOCITY, Attempt, State, Step
from lymph_mpi.stepping.steady import LinearSteady
from lymph_mpi.stepping.transfers import Transfer

_LOOKS = 20  # in a run, for the checks that are too dear for every step


class Simulation(Monitor):
    """It is the last of its controller's monitors. All methods are collective."""

    def __init__(self, case: Case, set_up: SetUp, reporter: Reporter, stopper: Stopper) -> None:
        self.case, self.controller, self.reporter, self._stopper = case, set_up.controller, reporter, stopper
        self.adaptivity: Adaptivity | None = set_up.adaptivity
        self.scheme, discretisation = self.controller.scheme, self.state.discretisation
        self.comm, self.doubts = discretisation.comm, discretisation.doubts
        problem, mesh = discretisation.problem, discretisation.mesh
        with self.comm.together():
            measures = read_measures(case, problem, mesh.catalogue)
            derived = derived_names(problem, case.output.derived, "output.derived")
        self.measures = Measures(self.scheme, self.state, measures, derived)
        self._probes = Probes(mesh, case.probes(mesh.dimension), self._further_fields)
        self._integrals, self._probe_columns = (
            Integrals(),
            ProbeColumns(partial(column_prefix, probe_names(case.document))),
        )
        self.recorder: Recorder | None = None
        self.unknown_steps = 0
        self.has_result = set_up.resumed is not None or not isinstance(self.scheme, LinearSteady)
        self._resumed = set_up.resumed is not None
        self._saved: int | None = None  # the last step that has a snapshot
        self._shown: int | None = None  # and a VTU
        self._sizes: dict[str, Any] = {}
        self._indicators: Array | None = None
        self.controller.monitors += [*self._monitors(), self]
        set_up.resume()

    @property
    def state(self) -> State:
        return self.controller.state

    def _monitors(self) -> list[Monitor]:
        case, scheme = self.case, self.scheme
        monitors: list[Monitor] = [self.measures]
        if isinstance(scheme, Newmark):
            monitors += [WaveRinging(scheme), Dispersion(scheme)]
        elif case.schedule:
            monitors.append(SkippedCapacity(len(case.model.fields)))
        monitors.append(NegativeValues(case.model, scheme, self._is_time_to_look))
        if case.output.arrival:
            top = case.adapt.max_degree if case.adapt else None
            monitors.append(Arrivals(case.output.arrival, self._present, self._probes.points, top, self.reporter.note))
        return monitors

    def _is_time_to_look(self, step: Step) -> bool:
        schedule = self.case.schedule
        if schedule is None or not schedule.is_fixed:
            return schedule is not None and schedule.passes(step, (schedule.end - schedule.start) / _LOOKS)
        return step.number % max(5, schedule.steps_from(schedule.start) // _LOOKS) == 0

    def run(self) -> str | None:
        """Returns the reason if it stops early."""

        def reason_to_stop() -> str | None:
            self.doubts.enforce()
            return self._stopper.reason()

        self.controller.begin(self._resumed)
        return self.controller.run(reason_to_stop)

    # As a monitor.

    def begin(self, state: State) -> None:
        case, pace = self.case, self.controller.pace
        check_materials(state.discretisation, state.instant(), case.adapt.max_degree if case.adapt else 1)
        self.has_result, self._last_number = True, pace.last_number(state)
        if case.schedule is None:
            self._saved = None
        if case.schedule is None or not self._resumed:
            self._record(state)
        is_series = case.output.every or case.output.interval or self._resumed
        if case.schedule and is_series and not pace.is_done(state):
            self.save_all()  # a killed run may have left a snapshot without its VTU

    def see(self, attempt: Attempt) -> None:
        schedule, output, step = self.case.schedule, self.case.output, attempt.step
        if schedule:
            self.unknown_steps += self.sizes()["unknowns"]
        if schedule and self.recorder:
            self.recorder.open()
        self._record(attempt.state)
        if schedule and not self.controller.pace.is_done(attempt.state):
            is_counted = output.every and step.number % output.every == 0
            if is_counted or (output.interval and schedule.passes(step, output.interval)):
                self.save_all()

    def save(self, state: State) -> Saved:
        return Saved({"unknown_steps": self.unknown_steps, "warnings": self.doubts.record()})

    def load(self, state: State, saved: Saved, case_changed: bool) -> None:
        self.unknown_steps, self._saved = saved.record["unknown_steps"], state.step.number

    def follow(self, transfer: Transfer) -> None:
        self._sizes, self._integrals = {}, Integrals()
        self._probes.follow(transfer)

    # What is known of the present state.

    def sizes(self) -> dict[str, Any]:
        if not self._sizes:
            space, local_space = self.state.discretisation.space, self.state.discretisation.local_space
            costs = owned_costs(space.mesh.geometry, space.sizes[: space.mesh.owned])
            unknowns = self.comm.sum(space.size + local_space.size)
            self._sizes = {"unknowns": unknowns, "imbalance": imbalance(self.comm, costs)}
        return self._sizes

    def _further_fields(self, state: State, cells: Array | None = None) -> dict[str, Field]:
        """Those that follow from the unknowns. With a mask `cells`, they need be right only there."""
        return state.model_outputs(cells) | self.measures.derived_fields(state, cells)

    def _present(self, state: State) -> dict[str, Field]:
        return state.named() | self._further_fields(state)

    def outputs(self) -> dict[str, Field]:
        """All fields that users look at."""
        state = self.state
        return self._present(state) | {k: v for m in self.controller.monitors for k, v in m.fields(state).items()}

    def numbers(self, state: State) -> tuple[dict[str, Array], dict[str, Array]]:
        """The integrals of the unknowns, and the values at the probes."""
        integrals, probed = self.comm.sum_each([self._integrals.own_values(state), self._probes.own_values(state)])
        kept = {k: v for monitor in self.controller.monitors for k, v in monitor.at_probes().items() if probed}
        return integrals, probed | kept

    # Records.

    def _record(self, state: State) -> None:
        place = {"step": state.step.number, "time": state.time}
        row = place | self.sizes() | dict(self.scheme.history(state))
        with self.comm.clock("output"):
            if self.recorder and self.case.output.formats:
                self._add_rows(self.recorder, state, row, place)
            if self.recorder:
                self.recorder.poll()
        self.reporter.progress(row, self._last_number)
        self._stopper.show(state.step.number, state.time, self.outputs)

    def _add_rows(self, recorder: Recorder, state: State, row: dict[str, Any], place: Mapping[str, Any]) -> None:
        integrals, probed = self.numbers(state)
        if self.case.schedule or self.adaptivity:
            for name, value in integrals.items():
                row |= columns(f"integral_{name}", value)
            for name, value in self.measures.values(state).items():
                row |= measure_columns(name, value)
            recorder.add_row(HISTORY, row)
        if probed:
            recorder.add_row(PROBES, {**place, **self._probe_columns(probed)})

    def save_all(self) -> None:
        """A snapshot and a VTU of the state, unless there are."""
        self.save_snapshot()
        state = self.state
        if self.recorder is None or self._shown == state.step.number:
            return
        with self.comm.clock("output"):
            space, indicator = state.discretisation.space, self._indicators
            if indicator is None and self.adaptivity:
                indicator = self.adaptivity.indicators
            piece = Piece(space, self.outputs(), cell_data(space.mesh, space.degrees, space.mesh.cuts, indicator))
            self.recorder.save_vtu(piece, state.step.number, state.time)
        self._shown = state.step.number

    def save_snapshot(self) -> None:
        state = self.state
        if self.recorder is None or self._saved == state.step.number:
            return
        with self.comm.clock("output"):
            visible, space = self.outputs(), state.discretisation.space
            record = self._description(visible)
            stored: Table = {"degree": space.degrees[: space.mesh.owned].astype(np.int8)}
            for saved in (saved_state(state), *(owner.save(state) for owner in self.controller.persistent)):
                record |= saved.record
                stored |= saved.columns
            stored |= {} if self._indicators is None else {"final_indicator": self._indicators}
            stored |= {name: field.by_cell for name, field in visible.items()}
            stored |= {name + SUFFIX: f.of.by_cell for name, f in visible.items() if isinstance(f, NormField)}
            fields = {name: column for name, column in stored.items() if isinstance(column, Ragged)}
            cells = {name: column for name, column in stored.items() if name not in fields}
            is_root = self.comm.rank == 0
            tables = {name: table.rows if is_root else np.zeros((0, 2)) for name, table in self.case.tables.items()}
            self.recorder.save_snapshot(space.mesh, {"cells": cells, "fields": fields, "tables": tables}, record)
        self._saved = state.step.number

    def _description(self, visible: Mapping[str, Field]) -> dict[str, Any]:
        """What a reader of the snapshot needs to know."""
        model, space = self.case.model, self.state.discretisation.space
        return {
            "model": self.case.model_name,
            "case": stored_case(self.case),
            "fields": {name: max(field.space.ranks.values()) for name, field in visible.items()},
            "norms": {name: f.of.space.ranks[name] for name, f in visible.items() if isinstance(f, NormField)},
            "display": {
                "oscillates": model.oscillates and self.case.schedule is not None,
                "hidden": list(model.hidden_fields),
                "probed": list(model.probed_fields),
            },
            "max_degree": self.comm.max(int(space.degrees.max(initial=1))),
            "cuts": space.mesh.cuts.tolist(),
        }

    def measure(self) -> dict[str, Any]:
        """The measures, the errors and the estimate."""
        state = self.state
        with self.comm.clock("output"):
            found: dict[str, Any] = {"measures": self.measures.final_values(state)}
        if state.discretisation.problem.exact:
            with self.comm.clock("errors"):
                states, rate = state.projected_states, state.levels.get(VELOCITY)
                found["errors"], energy = errors(state.discretisation, state.instant(), state.solution, states, rate)
            found |= {} if energy is None else {"energy_error": energy}
        if self.adaptivity:
            self._indicators, estimates = self.adaptivity.conclusion(state)
            found |= estimates
        return found
