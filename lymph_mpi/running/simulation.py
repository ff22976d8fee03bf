"""The run loop: steps or cycles, with their records and snapshots."""

from typing import Any

import numpy as np

from lymph_mpi.adaptivity.cycle import Adaptivity
from lymph_mpi.arrays import Array
from lymph_mpi.arrival.tracker import Arrivals
from lymph_mpi.case.measures import derived_names, read_measures
from lymph_mpi.case.schedule import Schedule
from lymph_mpi.case.settings import Case
from lymph_mpi.checks.negative import NegativeWatch
from lymph_mpi.checks.skipped_capacity import CapacityWatch
from lymph_mpi.checks.weak_spots import check_materials
from lymph_mpi.doubts import Kind
from lymph_mpi.errors import Divergence, RunError
from lymph_mpi.measures.findings import Findings
from lymph_mpi.mesh.distributed.partition import imbalance, owned_costs
from lymph_mpi.output.folder import HISTORY, PROBES
from lymph_mpi.output.history import columns, measure_columns
from lymph_mpi.output.recorder import Recorder
from lymph_mpi.output.snapshot import Piece, Snapshot, cell_data, record_of
from lymph_mpi.output.traces import column_prefix, probe_names
from lymph_mpi.parallel.failure import mark_shared
from lymph_mpi.problem.norms import errors
from lymph_mpi.running.arrivals import start_arrivals
from lymph_mpi.running.probes import Probes
from lymph_mpi.running.reporter import Reporter
from lymph_mpi.running.restart import stored_case
from lymph_mpi.running.stopping import Stopper
from lymph_mpi.space.field import Field
from lymph_mpi.space.norm_field import SUFFIX, NormField
from lymph_mpi.space.space import Space
from lymph_mpi.stepping.levels import LOCAL, NOW, VELOCITY
from lymph_mpi.stepping.newmark import Newmark
from lymph_mpi.stepping.stepper import Stepper


class Simulation:
    """All methods are collective. `snapshot` is the one that the run continues from."""

    def __init__(
        self, case: Case, stepper: Stepper, adaptivity: Adaptivity | None, reporter: Reporter, snapshot: Snapshot | None
    ) -> None:
        self.case, self.stepper, self.adaptivity, self.reporter = case, stepper, adaptivity, reporter
        self.comm, self.discretisation = stepper.comm, stepper.discretisation
        problem, mesh = self.discretisation.problem, self.discretisation.mesh
        with self.comm.together():
            wanted = (
                read_measures(case, problem, mesh.catalogue),
                derived_names(problem, case.output.derived, "output.derived"),
            )
        self.findings = Findings(stepper, *wanted)
        self.probes = Probes(stepper, case.probes(mesh.dimension), self._present)
        self.recorder: Recorder | None = None
        self._negative, self._capacity = NegativeWatch(stepper), CapacityWatch(stepper)
        self._arrivals: Arrivals | None = None
        self._snapshot, record = snapshot, record_of(snapshot) if snapshot else {}
        self.step, self.unknown_steps = record.get("step", 0), record.get("unknown_steps", 0)
        self._resumed, self._saved = bool(record), self.step if record else None
        self._shown: int | None = None  # the last step in the VTU series
        self._counted: tuple[Space, dict[str, Any]] | None = None
        self._indicators: Array | None = None

    def sizes(self) -> dict[str, Any]:
        space = self.discretisation.space
        if self._counted is None or self._counted[0] is not space:
            unknowns = self.comm.sum(space.size + self.discretisation.local_space.size)
            costs = owned_costs(space.mesh.geometry, space.sizes[: space.mesh.owned])
            self._counted = space, {"unknowns": unknowns, "imbalance": imbalance(self.comm, costs)}
        return self._counted[1]

    def run(self, stopper: Stopper) -> str | None:
        """Returns the reason if it stops early."""
        schedule = self.case.schedule
        reason = self._run_steady(stopper) if schedule is None else self._run_in_time(schedule, stopper)
        self._capacity.conclude()
        if not reason:
            self._negative.look(last=True)
        return reason

    def _check_materials(self) -> None:
        """Once there is a state, on which coefficients may depend."""
        check_materials(self.discretisation, self.case.adapt.max_degree if self.case.adapt else 1)

    def _cause(self, error: RunError) -> str:
        """A solution that had gone negative runs away at any step, so the step is not to blame."""
        if isinstance(error, Divergence):
            self._negative.look(last=True)
            if self.discretisation.doubts.has(Kind.NEGATIVE):
                return "The mesh is too coarse: the reaction has amplified negative values. Follow the warning."
        return str(error)

    def _run_steady(self, stopper: Stopper) -> str | None:
        adaptivity, self._saved = self.adaptivity, None
        self.stepper.start(0.0)
        self._check_materials()
        total = self.step + (adaptivity.cycles_left if adaptivity else 0)
        self._record(total, stopper)
        while adaptivity and adaptivity.cycles_left > 0:
            self.discretisation.doubts.enforce()
            if reason := stopper.reason():
                return reason
            if adaptivity.cycle():
                self.step += 1
                self._record(total, stopper)
        return None

    def _run_in_time(self, schedule: Schedule, stopper: Stopper) -> str | None:
        stepper, adaptivity, every = self.stepper, self.adaptivity, self.case.output.every
        if adaptivity and not self._resumed:
            adaptivity.start(schedule.start, schedule.step)
        elif not self._resumed:
            stepper.start(schedule.start)
        if self.case.output.arrival:
            with self.comm.clock("output"):
                self._arrivals = start_arrivals(self.case, stepper, self._present, self._snapshot, self.reporter.note)
            self.probes.further = self._arrivals.at_probes
        self._check_materials()
        looks = max(5, schedule.steps_from(schedule.start) // 20)
        total = self.step + schedule.steps_from(stepper.time)
        stepper.prepare(schedule.after(stepper.time)[1] if total > self.step else schedule.step)
        if isinstance(stepper, Newmark) and stepper.substeps > 1:
            self.reporter.note(
                f"The stable step is {stepper.stable_step:.3g}, so each step has {stepper.substeps} sub-steps."
            )
        if not self._resumed:
            self._record(total, stopper)
        if (every or self._resumed) and total > self.step:
            self.save()  # a killed run may have left a snapshot without its VTU
        while schedule.is_before_end(stepper.time):
            self.discretisation.doubts.enforce()
            if reason := stopper.reason():
                return reason
            (time, step), number = schedule.after(stepper.time), self.step + 1
            try:
                if adaptivity:
                    adaptivity.advance(time, step, number)
                else:
                    stepper.advance(time, step)
            except RunError as error:
                raise mark_shared(RunError(f"Step {number}, to t = {time:.6g}, failed. {self._cause(error)}")) from None
            finally:
                self.step += stepper.time == time
            self._capacity.after_step()
            if self.step % looks == 0:
                self._negative.look(last=False)
            self.unknown_steps += self.sizes()["unknowns"]
            if self.recorder:
                self.recorder.open()
            if self._arrivals:
                with self.comm.clock("output"):
                    self._arrivals.advance(time)
            self._record(total, stopper)
            if every and self.step % every == 0 and schedule.is_before_end(time):
                self.save()
        return None

    def outputs(self) -> dict[str, Field]:
        """All fields that users look at."""
        return {**self._present(), **(self._arrivals.fields() if self._arrivals else {})}

    def _present(self, cells: Array | None = None) -> dict[str, Field]:
        """Those that follow from the present state. With a mask `cells`, they need be right only there."""
        return self.stepper.outputs(cells) | self.findings.fields(cells)

    def integrals(self) -> dict[str, Any]:
        return {name: field.integral() for name, field in self.stepper.named((NOW, LOCAL)).items()}

    def _record(self, total: int, stopper: Stopper) -> None:
        place = {"step": self.step, "time": self.stepper.time}
        row = place | self.sizes() | self.stepper.history()
        if self.recorder:
            with self.comm.clock("output"):
                if self.case.output.formats and (self.case.schedule or self.adaptivity):
                    for name, value in self.integrals().items():
                        row |= columns(f"integral_{name}", value)
                    for name, value in self.findings.values().items():
                        row |= measure_columns(name, value)
                    self.recorder.add_row(HISTORY, row)
                if self.case.output.formats and (probed := self.probes.values()):
                    labels = probe_names(self.case.document)
                    for name, values in probed.items():
                        for number, value in enumerate(values):
                            place |= columns(f"{column_prefix(labels, number)}_{name}", value)
                    self.recorder.add_row(PROBES, place)
                self.recorder.poll()
        self.reporter.progress(row, total)
        stopper.show(self.step, self.stepper.time, self.outputs)

    def save(self) -> None:
        """A snapshot and a VTU of the state, unless there are."""
        self.save_snapshot()
        if self.recorder is None or self._shown == self.step:
            return
        with self.comm.clock("output"):
            space, indicator = self.discretisation.space, self._indicators
            if indicator is None and self.adaptivity:
                indicator = self.adaptivity.indicators
            piece = Piece(space, self.outputs(), cell_data(space.mesh, space.degrees, space.mesh.cuts, indicator))
            self.recorder.save_vtu(piece, self.step, self.stepper.time)
        self._shown = self.step

    def save_snapshot(self) -> None:
        if self.recorder is None or self._saved == self.step:
            return
        with self.comm.clock("output"):
            stepper, adaptivity, space = self.stepper, self.adaptivity, self.discretisation.space
            mesh, visible = space.mesh, self.outputs()
            cells = {"degree": space.degrees[: mesh.owned].astype(np.int8)} | (adaptivity.table() if adaptivity else {})
            if self._indicators is not None:
                cells["final_indicator"] = self._indicators
            fields = {name: field.by_cell for name, field in (stepper.named(stepper.levels) | visible).items()}
            fields |= {name + SUFFIX: f.of.by_cell for name, f in visible.items() if isinstance(f, NormField)}
            fields |= self._arrivals.stored(visible) if self._arrivals else {}
            model = self.case.model
            record = {
                "model": self.case.model_name,
                "case": stored_case(self.case),
                "fields": {name: max(field.space.ranks.values()) for name, field in visible.items()},
                "norms": {name: f.of.space.ranks[name] for name, f in visible.items() if isinstance(f, NormField)},
                "display": {
                    "oscillates": model.oscillates and self.case.schedule is not None,
                    "hidden": list(model.hidden_fields),
                    "probed": list(model.probed_fields),
                },
                "step": self.step,
                "time": stepper.time,
                "earlier_time": stepper.earlier_time,
                "memory": stepper.memory,
                "last_step": stepper.last_step,
                "max_degree": self.comm.max(int(space.degrees.max(initial=1))),
                "cuts": mesh.cuts.tolist(),
                "unknown_steps": self.unknown_steps,
                "linear_iterations": stepper.algebra.most_iterations,
                "warnings": self.discretisation.doubts.record(),
                "arrival": self._arrivals.record() if self._arrivals else {},
                "adaptivity": adaptivity and adaptivity.record(),
            }
            tables = {
                n: table.rows if self.comm.rank == 0 else np.zeros((0, 2)) for n, table in self.case.tables.items()
            }
            self.recorder.save_snapshot(mesh, {"cells": cells, "fields": fields, "tables": tables}, record)
        self._saved = self.step

    def measure(self) -> dict[str, Any]:
        """The measures, the errors and the estimate."""
        with self.comm.clock("output"):
            stepper, found = self.stepper, dict[str, Any](measures=self.findings.final_values())
        if self.discretisation.problem.exact:
            with self.comm.clock("errors"):
                state = stepper.state
                found["errors"], energy = errors(
                    self.discretisation, stepper.time, state[NOW], state.get(LOCAL), state.get(VELOCITY)
                )
            found |= {} if energy is None else {"energy_error": energy}
        if self.adaptivity:
            self._indicators, estimates = self.adaptivity.conclude()
            found |= estimates
        return found
