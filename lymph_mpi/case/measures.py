"""The sections [[measure]], and the key output.derived."""

import re
from collections.abc import Iterable
from typing import Any

from lymph_mpi.case.section import Section
from lymph_mpi.case.settings import Case
from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.expressions.coefficient import read_coefficient, with_normal
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.measures.observer import field_symbols
from lymph_mpi.measures.place import Place
from lymph_mpi.mesh.distributed.symbols import point_symbols
from lymph_mpi.mesh.distributed.table import Catalogue
from lymph_mpi.monitors.measures import KINDS, Measure
from lymph_mpi.problem.problem import Problem

_LONGEST_NAME = 80


def read_measures(case: Case, problem: Problem, catalogue: Catalogue) -> list[Measure]:
    measures: list[Measure] = []
    columns: dict[str, str] = {}
    for label, table in case.sections("measure"):
        section = Section(label, table, ("name", *KINDS, "regions", "where", "on"), {})
        measure = _measure(section, problem, catalogue)
        subject = measure.subject
        is_vector = _unknowns(problem)[subject] if isinstance(subject, str) else subject.shape
        for name in [measure.name, *(f"{measure.name}_{axis}" for axis in COORDINATES if is_vector)]:
            if columns.setdefault(name, section.name) != section.name:
                raise InputError(f"{columns[name]} and {section.name} both report '{name}'. Give one another name.")
        measures.append(measure)
    return measures


def _unknowns(problem: Problem) -> dict[str, int]:
    return {name: rank for model in problem.media.values() for name, rank in model.fields.items()}


def _measure(section: Section, problem: Problem, catalogue: Catalogue) -> Measure:
    name, kinds = section.get("name"), [kind for kind in KINDS if kind in section]
    if isinstance(name, str):
        name = re.sub(r"[^\S\n\r\t]", " ", name)  # documents have no-break and thin spaces
    if not isinstance(name, str) or not 0 < len(name.strip()) <= _LONGEST_NAME or not name.isprintable():
        raise InputError(
            f"{section.full('name')} must be one line of text in quotes, of up to {_LONGEST_NAME} letters."
        )
    if len(kinds) != 1:
        raise InputError(f"{section.name} needs exactly one of {', '.join(KINDS)}. Give each a section of its own.")
    key, given, place = section.full(kinds[0]), section.get(kinds[0]), _place(section, problem, catalogue)
    if kinds[0] == "flux":
        if not isinstance(given, str) or given.strip() not in _unknowns(problem):
            raise InputError(f"{key} must name a field that has a flux. {suggestion(str(given), _unknowns(problem))}")
        return Measure(name.strip(), "flux", given.strip(), place)
    # A derived field yields to the case's own names, but not to a point array, which may be an earlier result.
    arrays = point_symbols(catalogue)
    own = {word: node for word, node in problem.symbols.items() if node is not arrays.get(word)}
    symbols = dict(problem.symbols) | field_symbols(problem) | own
    symbols = with_normal(symbols, problem.dimension) if place.on_faces else symbols
    formula = read_coefficient(key, given, symbols, (0, 1), problem.dimension)
    return Measure(name.strip(), kinds[0], formula, place)


def _place(section: Section, problem: Problem, catalogue: Catalogue) -> Place:
    where = None
    if "where" in section:
        fixed = {word: node for word, node in problem.symbols.items() if not node.changes}
        try:
            where = read_coefficient(section.full("where"), section.get("where"), fixed, (0,), problem.dimension)
        except InputError as error:
            raise InputError(
                f'{error} A test of the fields or the time goes into the formula, as in integral = "u > 0.5".'
            ) from None
    regions = catalogue.region_codes(section.listed("regions", "all"), section.full("regions"))
    boundaries = catalogue.boundary_codes(section.listed("on", "all"), section.full("on"))
    return Place(section.name, regions, where, "on" in section, boundaries)


def derived_names(problem: Problem, wanted: Iterable[Any], key: str) -> list[str]:
    """The fields that these words ask for. `key` names them in messages."""
    declared = {n: d for model in problem.media.values() for n, d in model.derived_fields(problem.dimension).items()}
    words = dict.fromkeys(word for name, derived in declared.items() for word in (derived.family or name, name))
    chosen = [Section("", {}, (), {}).word(key, word, words) for word in wanted]
    return list(dict.fromkeys(n for word in chosen for n, derived in declared.items() if word in (n, derived.family)))
