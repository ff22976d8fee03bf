"""The state in which the cells of a tissue start: that of the cell model's file, or that after pre-pacing."""

from collections.abc import Callable, Sequence

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.case.settings import Case
from lymph_mpi.cell_models.single_cell import Pacing, SingleCell
from lymph_mpi.cell_models.tissue import Tissue
from lymph_mpi.doubts import Kind
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.expressions.curve import Curve
from lymph_mpi.expressions.graph import Expression, apply, substitute, tabulated, variable
from lymph_mpi.problem.discretisation import Discretisation
from lymph_mpi.problem.entries import at_points
from lymph_mpi.space.field import Field
from lymph_mpi.space.known import KnownField

_MOST_KINDS = 16  # of cells that are paced


def start_cells(case: Case, discretisation: Discretisation, note: Callable[[str], None], resumed: bool) -> None:
    """Give the problem initial values for the cell model's fields that have none yet. Collective."""
    tissue, problem, comm = case.model, discretisation.problem, discretisation.comm
    if not isinstance(tissue, Tissue) or case.cell_model is None:
        return
    _describe(tissue, case.cell_model.origin, note)
    _check_for_a_stimulus(tissue, discretisation)
    missing = [name for name in tissue.cell_fields if name not in problem.initial and name not in problem.exact]
    if not missing:
        if case.prepace:
            note("cell_model.prepace is skipped, as [initial] gives all states.")
        return
    pacing = None if resumed else case.prepace
    names = _deciding_parameters(tissue, discretisation, pacing)
    with comm.together():
        values = _parameter_values(tissue, discretisation, names)
    distinct = np.unique(np.concatenate(comm.allgather(np.unique(values, axis=0))), axis=0)
    kinds = _spread_sample(distinct) if pacing else distinct
    if pacing:
        note(f"Pre-pacing {len(kinds)} {'cell' if len(kinds) == 1 else 'kinds of cell'} for {pacing.beats} beats.")
    if len(kinds) < len(distinct):
        note(f"The parameters take {len(distinct):,} values, so each cell starts as the most similar of those kinds.")
    states = _states(tissue, discretisation, [dict(zip(names, kind, strict=True)) for kind in kinds], pacing)
    initial = list(states[0])
    if len(kinds) > 1:
        kind = _by_cell(discretisation, _nearest(values, kinds, np.ptp(distinct, axis=0)))
        initial = [tabulated(Curve(np.arange(len(kinds), dtype=float), column), kind) for column in states.T]
    by_field = dict(zip(tissue.cell_fields, initial, strict=True))
    found = {name: Coefficient.of(f"initial.{name}", by_field[name]) for name in missing}
    problem.initial = {**found, **problem.initial}


def _describe(tissue: Tissue, origin: str, note: Callable[[str], None]) -> None:
    cell = tissue.cell
    note(f"The cell model {cell.title}, from {origin}, has {len(cell.states)} states. {' '.join(cell.notes)}")
    usual = zip(cell.state_names(), tissue.cell_fields, strict=True)
    if renamed := [f"{name} is called {field}" for name, field in usual if name != field]:
        note(f"As their names mean something else in this case, the cell model's state {', and '.join(renamed)}.")


def _check_for_a_stimulus(tissue: Tissue, discretisation: Discretisation) -> None:
    if "t" in tissue.cell.formulas(tissue.cell_fields).rates[0].names:
        message = (
            "The cell model's rate of V depends on the time. If that is a stimulus that was not recognised, it acts on "
            "the whole tissue. Set its amplitude to 0 in the materials' parameters."
        )
        tables = discretisation.binding.materials.tables
        remains = any("t" in _own_rate(tissue, table).names for table in tables)
        discretisation.doubts.warn(Kind.INACCURATE, "cell_model.file", message if remains else None)


def _own_rate(tissue: Tissue, table: dict[str, Coefficient]) -> Expression:
    """That of V in a material. Parameters that the user has made depend on time do not count."""
    given = {name: table[key].entries[0] for name, key in tissue.cell_keys.items() if key in table}
    fixed = {name: value for name, value in given.items() if value.is_constant}
    return tissue.cell.formulas(tissue.cell_fields, fixed).rates[0]


def _deciding_parameters(tissue: Tissue, discretisation: Discretisation, pacing: Pacing | None) -> list[str]:
    """Those that some material replaces, and on which the start depends."""
    given = {key for entry in discretisation.problem.materials for key in entry.given}
    names = [name for name, key in tissue.cell_keys.items() if key in given]
    if pacing or not names:
        return names
    unknowns = {name: variable(tissue.cell_keys[name]) for name in names}
    initial = tissue.cell.formulas(tissue.cell_fields, unknowns).initial
    return [name for name in names if any(tissue.cell_keys[name] in value.names for value in initial)]


def _parameter_values(tissue: Tissue, discretisation: Discretisation, names: Sequence[str]) -> Array:
    """(owned cells, names), at the centroids and at the start."""
    mesh, materials = discretisation.mesh, discretisation.binding.materials
    start = discretisation.problem.span[0]
    material = materials.of_cell[: mesh.owned]
    values = np.zeros((mesh.owned, len(names)))
    for number in np.unique(material) if names else ():
        table, cells = materials.tables[number], np.flatnonzero(material == number)
        given = {name: table[key].entries[0] for name, key in tissue.cell_keys.items() if key in table}
        formulas = tissue.cell.formulas(tissue.cell_fields, given).parameters
        for column, name in enumerate(names):
            formula = substitute(formulas[tissue.cell.parameter_names.index(name)], {"t": start})
            if formula.fields:
                raise InputError(
                    f"parameters.{name} depends on the fields, so no single cell can be prepared with it. "
                    "Remove cell_model.prepace, or give all states under [initial]."
                )
            coefficient = Coefficient.of(f"parameters.{name}", formula)
            values[cells, column] = at_points(coefficient, mesh, cells, mesh.centroid[cells])
    return values


def _distances(values: Array, kind: Array, ranges: Array) -> Array:
    """(n,), with each parameter as a share of its range."""
    return np.linalg.norm((values - kind) / np.where(ranges > 0, ranges, 1), axis=1)


def _spread_sample(distinct: Array) -> Array:
    """A few of the rows, each as far as possible from those before it."""
    ranges, chosen = np.ptp(distinct, axis=0), [0]
    gaps = _distances(distinct, distinct[0], ranges)
    while len(chosen) < min(len(distinct), _MOST_KINDS):
        chosen.append(int(gaps.round(9).argmax()))
        gaps = np.minimum(gaps, _distances(distinct, distinct[chosen[-1]], ranges))
    return distinct[chosen]


def _nearest(values: Array, kinds: Array, ranges: Array) -> Array:
    return np.argmin([_distances(values, kind, ranges).round(9) for kind in kinds], axis=0)


def _states(
    tissue: Tissue, discretisation: Discretisation, kinds: Sequence[dict[str, float]], pacing: Pacing | None
) -> Array:
    """(kinds, states). The ranks share the work. Collective."""
    comm = discretisation.comm
    states, complaint = np.zeros((len(kinds), len(tissue.cell_fields))), None
    with comm.together():
        for number in range(comm.rank, len(kinds), comm.size):
            cell = SingleCell(tissue.cell, kinds[number], discretisation.problem.span[0])
            states[number], excited = cell.paced(pacing) if pacing else (cell.initial, True)
            if pacing and pacing.amplitude and not excited:
                complaint = (
                    "The last stimulus of cell_model.prepace excited no beat. Check its amplitude, which is in mV/ms "
                    "and positive, and its period, which is in ms."
                )
    discretisation.doubts.warn(Kind.INACCURATE, "cell_model.prepace", complaint)
    return comm.sum(states)


def _by_cell(discretisation: Discretisation, numbers: Array) -> Expression:
    """A formula with a whole number for each owned cell. It stays right when cells move or split. Collective."""
    space, mesh = discretisation.space.with_fields([{"kind": 0}]), discretisation.mesh
    coefficients = np.zeros(space.size)
    coefficients[space.offsets[: mesh.owned]] = numbers * np.sqrt(mesh.measure[: mesh.owned])
    field = KnownField.of(Field(space, coefficients))
    return apply("round", field("the kind of cell", mesh.dimension)[()])
