"""The sections of a case that can be checked without its mesh."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lymph_mpi.adaptivity.settings import AdaptSettings
from lymph_mpi.arrays import Array
from lymph_mpi.case.adapt import data_error, read_adapt, with_accuracy
from lymph_mpi.case.arrival import read_arrival, read_beats
from lymph_mpi.case.cell_model import load_cell_model, read_pacing, tissue_of
from lymph_mpi.case.images import load_images
from lymph_mpi.case.output import FORMATS, SNAPSHOTS, OutputSettings
from lymph_mpi.case.penalty import uses_new_method
from lymph_mpi.case.section import Section, as_word, is_flat_list
from lymph_mpi.case.tables import load_tables, table_symbols
from lymph_mpi.case.transport import with_transport
from lymph_mpi.case.waves import wave_options
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.graph import Expression, constant
from lymph_mpi.expressions.parser import parse
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.keys import keys_of
from lymph_mpi.model.model import Model
from lymph_mpi.model.soundness import check_model
from lymph_mpi.physics.catalogue import MODELS, Offer
from lymph_mpi.solvers.settings import SolverSettings
from lymph_mpi.space.method import Method
from lymph_mpi.space.space import MAX_DEGREE
from lymph_mpi.stepping.schedule import USUAL_TOLERANCE, Schedule

_SECTIONS = (
    "constants",
    "tables",
    "images",
    "cell_model",
    "mesh",
    "material",
    "boundary",
    "exact",
    "initial",
    "space",
    "time",
    "adapt",
    "solver",
    "output",
    "measure",
)
_WAVE_SECTIONS = ("interface", "attenuation")
DECLARED: dict[str, type] = {
    "space": Method,
    "time": Schedule,
    "adapt": AdaptSettings,
    "solver": SolverSettings,
    "output": OutputSettings,
}
_RESERVED = (*COORDINATES, "t", "u", "pi", "ratio", "max_degree")


class Case:
    """A checked case. The sections that need the mesh stay in `document` for later."""

    def __init__(
        self, document: dict[str, Any], name: str, base: Path, timed: bool = False, accuracy: float | None = None
    ) -> None:
        """With `timed`, a model that can run in time gets a [time] section if it has none."""
        self.document, self.name, self.base = document, name, base
        top = Section("", document, ("model", *_SECTIONS, *_WAVE_SECTIONS, "point_source", "species", "states"), {})
        self.tables = load_tables(document, base)
        self.images = load_images(document, base)
        self.constants: dict[str, Expression] = table_symbols(self.tables)
        self._read_constants()
        self.cell_model = load_cell_model(document["cell_model"], base) if "cell_model" in document else None
        self.prepace = read_pacing(self.cell_model, self.constants) if self.cell_model else None
        self._read_model(top)
        self._accuracy = accuracy
        if accuracy is not None:
            self.document = with_accuracy(document, accuracy, self.model)
        if timed and not self.offer.in_time:
            self.document = {"time": {"end": 1, "step": 1}} | document
        self.schedule = self._schedule()
        self._space = self.section("space", ("degree", *keys_of(Method)))
        self.adapt = self._adapt()
        self.method(2)  # only to refuse bad keys before the mesh tells its dimension
        self.degree = self._degree(self._space)
        solver = self.section("solver", keys_of(SolverSettings))
        self.solver = solver.settings(SolverSettings, {"nonlinear": self._nonlinear()})
        if self.solver.precision == "single" and not self.is_explicit:
            raise InputError('solver.precision = "single" is for waves with time.scheme = "leapfrog". Remove it.')
        self._read_output()

    def section(self, name: str, keys: Any) -> Section:
        table = self.document.get(name, {})
        if name == "initial" and self.initial_from is not None:
            table = {key: value for key, value in table.items() if key != "from"}
        return Section(name, table, keys, self.constants)

    def sections(self, name: str) -> list[tuple[str, Any]]:
        """The tables of a section that may repeat, such as [[material]], each after its name in messages."""
        tables = self.document.get(name, [])
        if not isinstance(tables, list) or not all(isinstance(table, Mapping) for table in tables):
            raise InputError(f"'{name}' must be one or more sections, each headed [[{name}]].")
        return [(f"{name}.{number}", table) for number, table in enumerate(tables)]

    @property
    def initial_from(self) -> Any:
        """The run whose state this one starts from, if any."""
        table = self.document.get("initial")
        return table.get("from") if isinstance(table, Mapping) else None

    @property
    def is_explicit(self) -> bool:
        return self.schedule is not None and self.schedule.scheme == "leapfrog"

    @property
    def refines(self) -> bool:
        """Whether cells may split."""
        return self.adapt is not None and self.adapt.refine

    def method(self, dimension: int) -> Method:
        is_new = self.offer.computed_penalty or uses_new_method(self.document, self.model)
        method = read_method(self._space, dimension, is_new)
        return replace(method, data_error=data_error(self.adapt)) if self.adapt and self.adapt.refine else method

    def _nonlinear(self) -> str:
        if self.schedule is None:
            return "newton"
        return "pointwise" if self.model.defines("rates") or self.schedule.tolerance else "picard"

    def _degree(self, space: Section) -> Any:
        """A whole number, or else a formula or a callable for the centroids."""
        if "degree" not in space:
            if self.adapt is None or self.adapt.by_spectrum:
                return 2
            return 1 if self.adapt.tolerance else self.adapt.max_degree
        given = space.get("degree")
        if callable(given) or (isinstance(given, str) and not re.fullmatch(r"[\s\d.,+-]*", given)):
            return given
        return space.integer("degree", low=1, high=MAX_DEGREE)

    def _read_constants(self) -> None:
        """Those that are formulas in more than other constants have to wait for the mesh's cell arrays."""
        table = self.document.get("constants", {})
        section = Section("constants", table, table if isinstance(table, Mapping) else (), self.constants)
        for name, value in table.items():
            if name in _RESERVED or not name.isidentifier():
                raise InputError(f"constants.{name}: this name is reserved or is not a single word. Choose another.")
            if not isinstance(value, str):
                self.constants[name] = constant(section.number(name))
        self.constants |= {n: f for n, f in self.formula_constants({}, strict=False).items() if f.is_constant}

    def formula_constants(self, symbols: Mapping[str, Expression], strict: bool = True) -> dict[str, Expression]:
        """The constants that are given as text, in whichever order they refer to each other."""
        left = {name: text for name, text in self.document.get("constants", {}).items() if isinstance(text, str)}
        known: dict[str, Expression] = {}
        while left:
            failures = []
            for name, text in left.items():
                try:
                    known[name] = parse(text, {**symbols, **self.constants, **known}, f"constants.{name}")
                except InputError as error:
                    failures.append(str(error))
            if len(failures) == len(left):
                if strict:
                    raise InputError(failures[0])
                break
            left = {name: text for name, text in left.items() if name not in known}
        return known

    def _read_model(self, top: Section) -> None:
        given = top.get("model")
        given = given() if isinstance(given, type) and issubclass(given, Model) else given
        self.model_name = given.name if isinstance(given, Model) else top.choice("model", MODELS)
        self.offer = offer = Offer(lambda: given) if isinstance(given, Model) else MODELS[self.model_name]
        for name, other in MODELS.items():
            for key in (*other.lists, *_WAVE_SECTIONS * bool(other.interface)):
                if key in top and other is not offer:
                    raise InputError(f"'{key}' belongs to model = \"{name}\". Remove it.")
        interface = self.section("interface", offer.interface)
        options: dict[str, Any] = {key: interface.number(key, low=0, high=1) for key in interface.table}
        options |= {key: top.listed(key, []) for key in offer.lists}
        options |= wave_options(self.document, self.constants) if offer.interface else {}
        plain = tissue_of(self.cell_model, top, offer) if self.cell_model else offer.make(**options)
        check_model(plain)
        self.model: Model[Any] = with_transport(plain, self.document)

    def _schedule(self) -> Schedule | None:
        model, name = self.model, self.model_name
        if "time" not in self.document:
            if self.offer.needs_time:
                raise InputError(f"The model {name} needs a [time] section with its 'end'. Add it.")
            return None
        if self.offer.in_time:
            raise InputError(f'The model {name} has no time. Remove [time], or use model = "{self.offer.in_time}".')
        foreign = ("scheme", "order", "beta", "gamma") if model.time_derivatives == 1 else ("theta", "tolerance")
        time = self.section("time", [key for key in keys_of(Schedule) if key not in foreign])
        schedule = time.settings(Schedule)
        if schedule.step is None and model.time_derivatives == 1:
            schedule = replace(schedule, tolerance=schedule.tolerance or USUAL_TOLERANCE)
        if schedule.step is None and model.time_derivatives == 2 and schedule.scheme != "leapfrog":
            raise InputError('The key time.step is missing. Add it, or use scheme = "leapfrog", which finds its own.')
        if schedule.tolerance and "theta" in time:
            raise InputError("time.theta is for steps of a fixed length. Give time.step alone, or remove time.theta.")
        start, end, step = schedule.start, time.number("end", low=schedule.start, above=True), schedule.length
        if (end - start) / step > 1e9 or step < 1e-9 * abs(start):
            raise InputError(
                f"time.step = {step:g} is too small for times from {start:g} to {end:g}. Use a larger one."
            )
        if schedule.scheme == "leapfrog" and ("beta" in time or "gamma" in time):
            raise InputError('time.beta and time.gamma belong to scheme = "newmark". Remove them.')
        if schedule.order not in (2, 4):
            raise InputError(f"time.order must be 2 or 4, not {schedule.order}.")
        if schedule.order == 4 and schedule.scheme != "leapfrog":
            raise InputError('time.order = 4 needs time.scheme = "leapfrog". Add that.')
        return schedule

    def _adapt(self) -> AdaptSettings | None:
        adapt = self.section("adapt", keys_of(AdaptSettings))
        if "adapt" not in self.document or not adapt.flag("enabled", AdaptSettings.enabled):
            return None
        return read_adapt(adapt, self.constants, self.model, self.schedule is not None, self._accuracy)

    def _read_output(self) -> None:
        output = self.section("output", keys_of(OutputSettings))
        formats = [output.word("formats", name, FORMATS) for name in output.listed("formats", OutputSettings.formats)]
        self.output = output.settings(
            OutputSettings,
            self._usual_snapshots(output) if formats else {},
            probes=self._probes(output),
            formats=formats,
            derived=output.listed("derived", []),
            peaks=[str(name) for name in output.listed("peaks", [])],
            arrival=read_arrival(output, self.constants, self.schedule is not None),
            beats=read_beats(output, self.constants, self.schedule is not None),
        )
        if self.output.peaks and not self.schedule:
            raise InputError("output.peaks follows a field through time. Add a [time] section, or remove it.")
        if self.schedule and (self.output.interval or math.inf) < 1e-6 * (self.schedule.end - self.schedule.start):
            raise InputError("output.interval asks for over a million snapshots. Use a longer one.")

    def _usual_snapshots(self, output: Section) -> dict[str, float]:
        schedule = self.schedule
        if schedule is None or "every" in output or "interval" in output:
            return {}
        if schedule.is_fixed:
            return {"every": math.ceil(schedule.steps_from(schedule.start) / SNAPSHOTS)}
        return {"interval": (schedule.end - schedule.start) / SNAPSHOTS}

    def _probes(self, output: Section) -> list[Any]:
        given = output.get("probes", [])
        if not isinstance(given, Mapping):
            return output.numbers("probes", [])
        named = Section("output.probes", given, given, self.constants)
        for name in given:
            if not re.fullmatch(r"\w[\w.-]*", str(name)) or not isinstance(named.numbers(name), list):
                raise InputError(
                    f"output.probes: {name!r} must be one word of letters and digits, and have a point, as in "
                    "probes = { WELL = [0.5, 1] }."
                )
        return [named.numbers(name) for name in given]

    def probes(self, dimension: int) -> Array:
        return points_of(Section("output", {"probes": self.output.probes}, ["probes"], {}), "probes", dimension)


def read_method(space: Section, dimension: int, new_model: bool = False) -> Method:
    """The computed penalty is the default wherever no release had another."""
    computed = as_word(space.get("penalty", "auto" if dimension > 2 or new_model else "")) == "auto"
    if computed and "penalty_rule" in space:
        raise InputError(
            f"{space.full('penalty_rule')} needs a number for {space.full('penalty')}. Give one, or remove it."
        )
    return space.settings(Method, penalty=None) if computed else space.settings(Method)


def points_of(section: Section, key: str, dimension: int) -> Array:
    """(points, dimension), from a list of points or from one."""
    given = section.numbers(key)
    listed = given if isinstance(given, list) and all(isinstance(item, list) for item in given) else [given]
    if not all(is_flat_list(point, dimension) for point in listed):
        axes = ", ".join(COORDINATES[:dimension])
        raise InputError(f"{section.full(key)}: a point of this mesh is [{axes}], with decimal points and not commas.")
    return np.array(listed, dtype=float).reshape(-1, dimension)
