"""Warn of a boundary that names some species, and so draws the others to zero."""

from collections.abc import Mapping

from lymph_mpi.doubts import Kind
from lymph_mpi.expressions.coefficient import Coefficient
from lymph_mpi.model.parameters import value_label
from lymph_mpi.problem.discretisation import Discretisation


def check_unnamed_species(discretisation: Discretisation) -> None:
    """Collective."""
    problem, tables = discretisation.problem, discretisation.binding.materials.tables
    for entry in problem.boundaries if problem.model.conditions_by_field else ():
        named = entry.given.get("value")
        if not isinstance(named, Mapping) or entry.given.get("names its fields") or not named:
            continue
        drawn = [
            name
            for k, name in enumerate(problem.model.fields)
            for table in tables
            if name not in named
            and getattr(table.get(value_label(k, name)), "name", "") == f"{entry.name}.value.{name}"
            and (table[f"kind.{name}"] == "dirichlet" or not _is_zero(table, f"coefficient.{name}"))
        ]
        fields = ", ".join(f'"{name}"' for name in named)
        message = (
            f"{entry.name}.value leaves out {', '.join(dict.fromkeys(drawn))}, so the value there is 0 and all of it "
            f"that arrives is lost. If it cannot leave, add fields = [{fields}]. Otherwise give the 0."
        )
        discretisation.doubts.warn(Kind.IGNORED, f"{entry.name}.value", message if drawn else None)


def _is_zero(table: Mapping[str, Coefficient], key: str) -> bool:
    return key not in table or table[key].is_zero
