"""Give a model the terms of transport that its case uses."""

from collections.abc import Mapping
from typing import Any

from lymph_mpi.case.section import Section, as_word, tables_of
from lymph_mpi.errors import InputError
from lymph_mpi.model.model import Model
from lymph_mpi.physics.transport import transport_keys, with_advection, with_cross_diffusion


def _carried(model: Model[Any], name: str, velocity: Any) -> list[str]:
    if model.conditions_by_field and isinstance(velocity, Mapping):
        return list(Section(name, velocity, model.fields, {}).table)
    return list(model.fields)


def _pairs(model: Model[Any], name: str, given: Any) -> list[tuple[str, str]]:
    if not isinstance(given, Mapping) or not all(isinstance(row, Mapping) for row in given.values()):
        raise InputError(
            f"{name} is a table of tables by species. For a flux of n that is -2 times the gradient of c, write "
            "cross_diffusivity = { n = { c = 2 } }."
        )
    pairs = []
    for moved, row in Section(name, given, model.fields, {}).table.items():
        if moved in row:
            raise InputError(
                f"{name}.{moved}.{moved} is that species' own diffusivity. Give it as diffusivity.{moved}."
            )
        pairs += [(moved, driver) for driver in Section(f"{name}.{moved}", row, model.fields, {}).table]
    return pairs


def with_named_pairs(material: Mapping[str, Any]) -> Mapping[str, Any]:
    """A material whose `cross_diffusivity` is one table, with keys such as "n.c"."""
    if "cross_diffusivity" not in material:
        return material
    rows = material["cross_diffusivity"].items()
    pairs = {f"{moved}.{driver}": value for moved, row in rows for driver, value in row.items()}
    return {**material, "cross_diffusivity": pairs}


def with_transport(model: Model[Any], document: Mapping[str, Any]) -> Model[Any]:
    """The model itself, if the case uses none of them."""
    keys = transport_keys(model)
    carried: list[str] = []
    pairs: list[tuple[str, str]] = []
    for number, material in enumerate(tables_of(document, "material")):
        if "velocity" in material and "velocity" in keys:
            carried += _carried(model, f"material.{number}.velocity", material["velocity"])
        if "cross_diffusivity" in material and "cross_diffusivity" in keys:
            pairs += _pairs(model, f"material.{number}.cross_diffusivity", material["cross_diffusivity"])
    kinds = {as_word(table.get("kind")) for table in tables_of(document, "boundary")}
    has_outflow = "velocity" in keys and "outflow" in kinds - model.conditions.keys()
    if pairs:
        model = with_cross_diffusion(model, dict.fromkeys(pairs))
    return with_advection(model, carried) if carried or has_outflow else model
