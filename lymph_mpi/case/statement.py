"""Turn the materials, boundaries and data of a case into a problem."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from lymph_mpi.case.cell_model import with_parameter_names
from lymph_mpi.case.document import is_reserved
from lymph_mpi.case.faults import ANGLES, fault_moment
from lymph_mpi.case.images import with_images
from lymph_mpi.case.section import Section
from lymph_mpi.case.settings import Case, points_of
from lymph_mpi.case.transport import with_named_pairs
from lymph_mpi.cell_models.tissue import Tissue
from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.expressions.coefficient import VOIGT, Coefficient, cell_symbols, read_coefficient, with_normal
from lymph_mpi.expressions.graph import Expression, constant, variable
from lymph_mpi.expressions.variables import TIME_SCALE, Solution
from lymph_mpi.mesh.distributed.symbols import mesh_symbols
from lymph_mpi.mesh.distributed.table import Catalogue
from lymph_mpi.model.model import Model
from lymph_mpi.model.parameters import Parameter
from lymph_mpi.physics.transport import transport_keys
from lymph_mpi.problem.entries import Entry, PointSource, takes_changing_coefficients
from lymph_mpi.problem.fluxes import flux_symbols, fluxes_in
from lymph_mpi.problem.problem import Problem

_USUAL_STEPS = 100


def _has_callable(given: Any) -> bool:
    return callable(given) or (isinstance(given, list | tuple) and any(map(_has_callable, given)))


class _Reader:
    """Without a catalogue, it checks all but the names of regions and boundaries."""

    def __init__(self, case: Case, catalogue: Catalogue | None, dimension: int) -> None:
        self.dimension = dimension
        self.case, self.catalogue, self.all_media = case, catalogue, case.model.media()
        time = {"t": variable("t")} if case.schedule else {}
        solved = [name for own in self.all_media.values() for name in (*own.fields, *own.local_fields)]
        symbols = (
            mesh_symbols(catalogue, [*solved, *case.document.get("constants", {})])
            if catalogue
            else cell_symbols({}, dimension)
        ) | time
        symbols = with_images(symbols, case.images, dimension)
        model, taken = case.model, {*symbols, *case.document.get("constants", {})}
        names = (*model.fields, *model.local_fields) if takes_changing_coefficients(model) else ()
        if model.defines("rates") and (clash := [name for name in names if name in taken or is_reserved(name, names)]):
            raise InputError(f"The field '{clash[0]}' has the name of a constant, an array or an output. Rename it.")
        self.fields = {name: variable(Solution(name)) for name in names if name not in taken}
        self.fields |= flux_symbols(model, dimension, taken)
        self.symbols: dict[str, Expression] = symbols | case.constants | case.formula_constants(symbols | self.fields)
        self.timeless = {name: node for name, node in self.symbols.items() if not node.changes}

    def entry(self, section: Section, key: str, words: Mapping[str, Any]) -> Entry:
        """`key` is "regions" or "on". `words` are the values that are already checked, and are no formulas."""
        where = None
        if "where" in section:
            where = read_coefficient(section.full("where"), section.get("where"), self.timeless, (0,), self.dimension)
        given = {k: value for k, value in section.table.items() if k not in (key, "where")} | dict(words)
        symbols = with_normal(self.symbols, self.dimension) if key == "on" else self.symbols
        for name, value in given.items():
            for part in value.values() if isinstance(value, Mapping) else [value]:
                if name not in words and not callable(part):
                    extra = self.fields | ({"u": variable(Solution("u"))} if self.uses_solution(name) else {})
                    ranks = (VOIGT,) if any(p.rank == VOIGT for p in self.declared(name)) else (0, 1, 2)
                    read = read_coefficient(section.full(name), part, symbols | extra, ranks, self.dimension)
                    if key == "on" and fluxes_in([read]):
                        raise InputError(f"{read.name} decides a flux, so it cannot use one. Use the fields instead.")
        if self.catalogue is None:
            return Entry(section.name, None, where, given)
        codes_of = self.catalogue.region_codes if key == "regions" else self.catalogue.boundary_codes
        return Entry(section.name, codes_of(section.listed(key, "all"), section.full(key)), where, given)

    def flattened(
        self, name: str, table: Any, parameters: Iterable[str], default: Sequence[str], unused: Sequence[str] = ()
    ) -> Any:
        """Parameters named KEY.FIELD are given as a table by field, or as one value for the `default` fields.

        The `unused` keys are valid too, though the model has no parameters for them.
        """
        by_key: dict[str, list[str]] = {}
        for key, _, field in (parameter.partition(".") for parameter in parameters if "." in parameter):
            by_key.setdefault(key, []).append(field)
        if not by_key:
            return table
        others = ("regions", "where", "on", "kind", "value", "fields")
        flat: dict[str, Any] = {}
        for key, value in table.items():
            if key in by_key:
                own = value if isinstance(value, Mapping) else dict.fromkeys(default, value)
                flat |= {
                    f"{key}.{field}": each
                    for field, each in Section(f"{name}.{key}", own, by_key[key], {}).table.items()
                }
            elif key in others or key in parameters:
                flat[key] = value
            elif key not in unused:
                raise InputError(f"The key '{name}.{key}' is unknown. {suggestion(key, [*by_key, *unused])}")
        return flat

    def uses_solution(self, key: str) -> bool:
        return any(parameter.uses_solution for parameter in self.declared(key))

    def declared(self, key: str) -> list[Parameter]:
        return [model.parameters[key] for model in self.all_media.values() if key in model.parameters]

    def material(self, name: str, table: Any) -> Entry:
        if isinstance(self.case.model, Tissue):
            table = with_parameter_names(name, table, self.case.model)
        transport = transport_keys(self.case.model)
        table = with_named_pairs(table) if "cross_diffusivity" in transport else table
        table = self.flattened(name, table, self.case.model.parameters, list(self.case.model.fields), transport)
        words, models = {}, list(self.all_media.values())
        if len(models) > 1 and "medium" in table:
            words["medium"] = Section(name, table, table, {}).choice("medium", self.all_media)
            models = [self.all_media[words["medium"]]]
        keys = dict.fromkeys(key for model in models for key in model.parameters)
        medium = ["medium"] if len(self.all_media) > 1 else []
        section = Section(name, table, ("regions", "where", *medium, *keys, *transport), {})
        listed = {key: p.words for model in models for key, p in model.parameters.items() if p.words}
        words |= {key: section.choice(key, choices) for key, choices in listed.items() if key in section}
        if "capacity" in section and not self.case.schedule:
            raise InputError(f'{name}.capacity has no meaning without time. Remove it, or use model = "heat".')
        return self.entry(section, "regions", words)

    def boundary(self, name: str, table: Any, media: Sequence[Model]) -> Entry:
        kinds = dict.fromkeys(kind for model in media for kind in model.conditions)
        loose = Section(name, table, table, {})
        if "kind" not in table:  # a misspelt key is the likely cause, and gives the better message
            Section(name, table, ("on", "where", "kind", "value", "coefficient", "condition", "fields"), {})
        kind = loose.choice("kind", [*kinds, "outflow"] if transport_keys(self.case.model) else kinds)
        conditions = [model.conditions[kind] for model in media if kind in model.conditions]
        data = dict.fromkeys(key for condition in conditions for key in condition.data)
        choices = {key: options for condition in conditions for key, options in condition.choices.items()}
        parameters = [key for condition in conditions for key in condition.parameters]
        value = ["value"] if data else []
        model, chosen = self.case.model, list(self.case.model.fields)
        if "fields" in table and model.conditions_by_field:
            chosen = loose.listed("fields")
            Section(f"{name}.fields", dict.fromkeys(map(str, chosen)), model.fields, {})
            data = dict.fromkeys(chosen)
        table = self.flattened(name, table, parameters, chosen)
        by_field = ["fields"] * model.conditions_by_field
        section = Section(name, table, ("on", "where", "kind", *by_field, *value, *parameters, *choices), {})
        if "on" not in section and "where" not in section:
            raise InputError(f'{name} chooses no faces. Add on = "all", on = [names or numbers], or where = "a test".')
        if isinstance(table.get("value"), Mapping):
            Section(f"{name}.value", table["value"], data, {})
        words = {"kind": kind} | {
            key: section.choice(key, options) for key, options in choices.items() if key in section
        }
        of_fields = {"fields": tuple(chosen), "names its fields": "fields" in table}
        return self.entry(section, "on", words | (of_fields if by_field else {}))

    def by_field(self, name: str, ranks: Mapping[str, int]) -> dict[str, Coefficient]:
        section = self.case.section(name, ranks)
        known = {word: node for word, node in self.symbols.items() if not node.fields}
        schedule = self.case.schedule
        scale = {TIME_SCALE: constant(schedule.step or schedule.length / _USUAL_STEPS)} if schedule else {}
        return {
            key: read_coefficient(
                section.full(key), v, known | (scale if _has_callable(v) else {}), (ranks[key],), self.dimension
            )
            for key, v in section.table.items()
        }

    def point_source(self, name: str, table: Any) -> PointSource:
        section = Section(name, table, ("at", "radius", "force", "moment", *ANGLES), self.case.constants)
        symbols = {word: node for word, node in self.symbols.items() if node.names <= {"t"}}
        totals = {}
        for key, load, ranks in (("force", "source", (0, 1)), ("moment", "moment", (0, 2))):
            if key in section:
                totals[load] = read_total(section.full(key), section.get(key), symbols, ranks, self.dimension)
        if any(angle in section for angle in ANGLES):
            totals["moment"] = fault_moment(section, symbols, self.dimension)
        at = points_of(section, "at", self.dimension)
        if not totals or len(at) != 1:
            raise InputError(f"{name} needs one point 'at', and a 'force' or a 'moment'.")
        return PointSource(name, at[0], section.number("radius", 0.0, low=0, high=1e100), totals)


def read_total(
    name: str, given: Any, symbols: Mapping[str, Expression], ranks: tuple[int, ...], dimension: int
) -> Coefficient:
    total = read_coefficient(name, given, symbols, ranks, dimension)
    if 2 not in ranks:
        return total
    total = total.as_matrix(dimension)
    if not all(a is b for a, b in zip(total.entries, total.formulas.T.ravel(), strict=True)):
        raise InputError(f"{name} must be symmetric: give the same formula twice off the diagonal.")
    return total


def state_problem(case: Case, catalogue: Catalogue | None, dimension: int) -> Problem:
    reader = _Reader(case, catalogue, dimension)
    # Bad probes and a bad formula for the degree are refused here, long before they are used.
    case.probes(dimension)
    if isinstance(case.degree, str):
        read_coefficient("space.degree", case.degree, reader.timeless, (0,), dimension)
    materials = [reader.material(*section) for section in case.sections("material")]
    if not materials:
        raise InputError("The case has no [[material]]. Add one.")
    chosen = {entry.given.get("medium") for entry in materials}
    media = {name: model for name, model in reader.all_media.items() if name in chosen or len(reader.all_media) == 1}
    if not media:
        raise InputError(f"No material has a 'medium'. Give one of {', '.join(reader.all_media)}.")
    if case.schedule is None and (moving := [name for name, model in media.items() if not model.can_be_steady]):
        raise InputError(f"The medium {moving[0]} cannot be static. Add a [time] section with 'end' and 'step'.")
    ranks = {name: rank for model in media.values() for name, rank in model.fields.items()}
    rates = {f"{name}_t": rank for name, rank in ranks.items() if case.model.time_derivatives == 2}
    ranks |= dict.fromkeys(case.model.local_fields, 0)
    exact = reader.by_field("exact", ranks)
    if exact and (missing := [name for name in ranks if name not in exact]):
        raise InputError(f"[exact] must give every field, but exact.{missing[0]} is missing. Add it.")
    return Problem(
        case.model,
        media,
        materials,
        [reader.boundary(*section, list(media.values())) for section in case.sections("boundary")],
        reader.symbols,
        case.method(dimension),
        exact,
        reader.by_field("initial", ranks | rates),
        [reader.point_source(*section) for section in case.sections("point_source")],
        (case.schedule.start, case.schedule.end) if case.schedule else (0.0, 0.0),
    )
