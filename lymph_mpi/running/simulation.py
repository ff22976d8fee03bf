"""A run with its monitors, and what it records of the accepted states: histories, snapshots and pictures' data."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.case.measures import derived_names, read_measures
from lymph_mpi.case.settings import Case
from lymph_mpi.checks.histories import Histories
from lymph_mpi.checks.sharp_coefficients import check_sharp_coefficients
from lymph_mpi.checks.solids import check_bending, check_walls
from lymph_mpi.checks.weak_spots import check_materials
from lymph_mpi.mesh.distributed.partition import imbalance, owned_costs
from lymph_mpi.monitors.arrivals import Arrivals
from lymph_mpi.monitors.beats import Beats
from lymph_mpi.monitors.bounds import Bounds
from lymph_mpi.monitors.capacity import SkippedCapacity
from lymph_mpi.monitors.integrals import Integrals
from lymph_mpi.monitors.jumps import Jumps
from lymph_mpi.monitors.layers import LayerGrowth, check_attenuation, check_layers
from lymph_mpi.monitors.measures import Measures
from lymph_mpi.monitors.negative import NegativeValues
from lymph_mpi.monitors.peaks import Peaks
from lymph_mpi.monitors.probes import Probes
from lymph_mpi.monitors.short_waves import ShortWaves
from lymph_mpi.monitors.waves import Dispersion, WaveRinging
from lymph_mpi.output.folder import HISTORY, PROBES
from lymph_mpi.output.history import ProbeColumns, columns, measure_columns
from lymph_mpi.output.recorder import Recorder
from lymph_mpi.output.snapshot import Piece, cell_data
from lymph_mpi.output.traces import column_prefix, probe_names
from lymph_mpi.parallel.tables import Ragged, Table
from lymph_mpi.problem.entries import takes_changing_coefficients
from lymph_mpi.problem.layers import relative_costs
from lymph_mpi.problem.norms import errors
from lymph_mpi.running.reporter import Reporter
from lymph_mpi.running.restart import stored_case
from lymph_mpi.running.setup import SetUp
from lymph_mpi.running.stopping import Stopper, reason_for
from lymph_mpi.running.stored_state import saved_state
from lymph_mpi.space.field import Field
from lymph_mpi.space.norm_field import SUFFIX, NormField
from lymph_mpi.stepping.roles import Monitor, Saved
from lymph_mpi.stepping.state import VELOCITY, Attempt, State, Step
from lymph_mpi.stepping.steady import LinearSteady
from lymph_mpi.stepping.transfers import Transfer
from lymph_mpi.waves.newmark import Newmark
from lymph_mpi.waves.scheme import WaveScheme

_ROWS_AT_ONCE = 64  # explicit steps are too short for a further collective call in each
_LOOKS = 20  # in a run, for the checks that are too dear for every step


class _Row(NamedTuple):
    """Of the histories, until the ranks' parts of `measures`, `integrals` and `probed` have been added up."""

    place: Mapping[str, Any]
    figures: dict[str, Any]
    measures: Mapping[str, Any]
    integrals: dict[str, Array]
    probed: dict[str, Array]
    kept: dict[str, Array]


class Simulation(Monitor):
    """It is the last of its controller's monitors. All methods are collective."""

    def __init__(self, case: Case, set_up: SetUp, reporter: Reporter, stopper: Stopper) -> None:
        self.case, self.controller, self.reporter, self._stopper = case, set_up.controller, reporter, stopper
        self.adaptivity = set_up.adaptivity
        self.scheme, discretisation = self.controller.scheme, self.state.discretisation
        self.comm, self.doubts = discretisation.comm, discretisation.doubts
        problem, mesh = discretisation.problem, discretisation.mesh
        with self.comm.together():
            measures = read_measures(case, problem, mesh.catalogue)
            derived = derived_names(problem, case.output.derived, "output.derived")
        self.measures = Measures(self.scheme, self.state, measures, derived)
        self._probes = Probes(mesh, case.probes(mesh.dimension))
        self._integrals, self._probe_columns = (
            Integrals(),
            ProbeColumns(partial(column_prefix, probe_names(case.document))),
        )
        self.recorder: Recorder | None = None
        self.histories: Histories | None = None  # if they are needed even without files
        self.unknown_steps = 0
        self.has_result = set_up.resumed is not None or not isinstance(self.scheme, LinearSteady)
        self._resumed = set_up.resumed is not None
        self._saved: int | None = None  # the last step that has a snapshot
        self._shown: int | None = None  # and a VTU
        self._waiting: list[_Row] = []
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
        if isinstance(scheme, WaveScheme):
            layers = self.state.discretisation.layers
            monitors += [WaveRinging(scheme)] if isinstance(scheme, Newmark) else []
            monitors += [LayerGrowth(layers.slabs[0].frequency)] if layers else []
            dispersion = Dispersion(scheme)
            monitors += [dispersion, ShortWaves(scheme, dispersion, self._is_time_to_look)]
        elif case.schedule and (case.schedule.theta == 0 or case.solver.nonlinear == "semi-implicit"):
            monitors.append(SkippedCapacity(len(case.model.fields)))
        monitors.append(NegativeValues(case.model, self._is_time_to_look, case.adapt.accuracy if case.adapt else None))
        if takes_changing_coefficients(case.model) and not case.refines:  # refinement has a warning of its own
            monitors += [Jumps(self._is_time_to_look), Bounds()]
        top = case.adapt.max_degree if case.adapt else None
        if case.output.beats:
            monitors.append(Beats(case.output.beats, self._present, self._probes.points, top))
        if case.output.arrival:
            monitors.append(Arrivals(case.output.arrival, self._present, self._probes.points, top, self.reporter.note))
        if case.output.peaks:
            monitors.append(Peaks(case.output.peaks, self._present, self._probes.points))
        return monitors

    def _is_time_to_look(self, step: Step) -> bool:
        schedule = self.case.schedule
        if schedule is None or not schedule.is_fixed:
            return schedule is not None and schedule.passes(step, (schedule.end - schedule.start) / _LOOKS)
        return step.number % max(5, schedule.steps_from(schedule.start) // _LOOKS) == 0

    def run(self) -> str | None:
        """Returns the reason if it stops early."""

        def reason_to_stop() -> str | None:
            """The same collective call tells how far all ranks have written."""
            self.doubts.enforce()
            if self.recorder is None:
                return self._stopper.reason()
            wish, behind = self.comm.max(np.array([self._stopper.own_wish(), -self.recorder.own_progress]))
            with self.comm.clock("output"):
                self.recorder.advance(-behind)
            return reason_for(wish)

        self.scheme.algebra.reason_to_stop = self._stopper.reason
        self.controller.begin(self._resumed)
        reason = self.controller.run(reason_to_stop)
        if not self.controller.is_solved:
            self.has_result, self._saved, self._shown = False, None, self.state.step.number
            self.reporter.note("The iteration has not converged yet. The snapshot holds only a guess to resume from.")
        return reason

    # As a monitor.

    def begin(self, state: State) -> None:
        case, pace = self.case, self.controller.pace
        check_materials(state.discretisation, state.instant(), case.adapt.max_degree if case.adapt else 1)
        self._check_waves_and_solids(state)
        self.has_result, self._last_number = True, pace.last_number(state)
        if case.schedule is None:
            self._saved = None
        if case.schedule is None or not self._resumed:
            self._record(state)
        is_series = case.output.every or case.output.interval or self._resumed
        if case.schedule and is_series and not pace.is_done(state):
            self.save_all()  # a killed run may have left a snapshot without its VTU

    def _check_waves_and_solids(self, state: State) -> None:
        discretisation = state.discretisation
        check_walls(discretisation, None if self.case.schedule else state.solution)
        if not self.case.adapt:
            check_bending(discretisation, state.solution)
        check_attenuation(discretisation, self.reporter.note)
        if discretisation.layers:
            check_layers(discretisation, discretisation.layers, self._probes.points)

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

    def conclude(self, state: State, finished: bool) -> None:
        self._write_rows()
        if finished and self.case.adapt:
            check_bending(state.discretisation, state.solution)
        if finished and self.case.refines:
            check_sharp_coefficients(state.discretisation)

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
            discretisation = self.state.discretisation
            space, local_space = discretisation.space, discretisation.local_space
            weights = relative_costs(discretisation.problem, space.mesh, discretisation.binding)
            costs = weights * owned_costs(space.mesh.geometry, space.sizes[: space.mesh.owned])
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
        *own, kept = self._own_numbers(state)
        integrals, probed = self.comm.sum_each(own)
        return integrals, probed | kept

    def _own_numbers(self, state: State) -> tuple[dict[str, Array], ...]:
        """This rank's part of the integrals and of the probes' values, and further ones that are whole."""
        probed, kept = self._probes.own_values(state, self._further_fields), dict[str, Array]()
        for monitor in self.controller.monitors if probed else ():
            probed |= monitor.own_at_probes()
            kept |= {name: values.copy() for name, values in monitor.at_probes().items()}
        return dict(self._integrals.own_values(state)), probed, kept

    # Records.

    def _record(self, state: State) -> None:
        place = {"step": state.step.number, "time": state.time}
        row = place | self.sizes() | dict(self.scheme.history(state))
        with self.comm.clock("output"):
            if self.histories or (self.recorder and self.case.output.formats):
                measures = self.measures.own_parts(state) if self.case.schedule or self.adaptivity else {}
                self._waiting.append(_Row(place, row, measures, *self._own_numbers(state)))
            if not self.case.is_explicit or state.step.number % _ROWS_AT_ONCE == 0:
                self._write_rows()
        self.reporter.progress(row, self._last_number)
        self._stopper.show(state.step.number, state.time, self.outputs)

    def _write_rows(self) -> None:
        waiting, self._waiting = self._waiting, []
        if (keeper := self.recorder or self.histories) is None:
            return
        totals = self.comm.sum_each([part for own in waiting for part in (own.measures, own.integrals, own.probed)])
        for own, measures, integrals, probed in zip(waiting, totals[::3], totals[1::3], totals[2::3], strict=True):
            row = own.figures
            if self.case.schedule or self.adaptivity:
                for name, value in integrals.items():
                    row |= columns(f"integral_{name}", value)
                for name, value in self.measures.from_totals(measures).items():
                    row |= measure_columns(name, value)
                keeper.add_row(HISTORY, row)
            if probed:
                keeper.add_row(PROBES, {**own.place, **self._probe_columns(probed | own.kept)})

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
            self._write_rows()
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
        layers = self.state.discretisation.layers
        return {
            "model": self.case.model_name,
            "case": stored_case(self.case),
            "fields": {name: max(field.space.ranks.values()) for name, field in visible.items()},
            "norms": {name: f.of.space.ranks[name] for name, f in visible.items() if isinstance(f, NormField)},
            "display": {
                "oscillates": model.oscillates and self.case.schedule is not None,
                "hidden": list(model.hidden_fields),
                "probed": list(model.probed_fields),
                "interior": layers and layers.interior(space.mesh.catalogue.description["box"]),
            },
            "max_degree": self.comm.max(int(space.degrees.max(initial=1))),
            "cuts": space.mesh.cuts.tolist(),
        }

    def measure(self) -> dict[str, Any]:
        """The measures, the errors and the estimate."""
        state = self.state
        if not self.controller.is_solved:
            return {}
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
