"""The section [cell_model], and the `parameters` of the materials."""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lymph_mpi.case.document import is_reserved, overridden
from lymph_mpi.case.section import Section
from lymph_mpi.cell_models.cellml import read_cellml
from lymph_mpi.cell_models.equations import POTENTIAL, CellModel
from lymph_mpi.cell_models.single_cell import Pacing
from lymph_mpi.cell_models.tissue import Tissue
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.graph import Expression
from lymph_mpi.keys import keys_of
from lymph_mpi.physics.catalogue import MODELS, Offer

KEY = "cell_model"
_STORED = "equations"  # only in the case that a snapshot keeps
_WORDS_OF_FORMULAS = ("e", "nx", "ny", "nz", "true", "false", "and", "or", "not")


@dataclass(frozen=True, eq=False)
class LoadedCellModel:
    """It takes the place of its section in the case, so that the file is read once."""

    given: Mapping[str, Any]
    model: CellModel
    origin: str

    def tolist(self) -> dict[str, Any]:
        """What a stored case shows of it."""
        return {**self.given, _STORED: self.model.to_text()}

    @property
    def names(self) -> list[str]:
        """All that may be keys of the case, and so keep their letter case."""
        quantities = (*self.model.states, *self.model.parameters)
        forms = [form for each in quantities for form in (each.name, each.long_name, each.path, each.component)]
        return [POTENTIAL, *forms, *self.model.state_names(), *self.model.parameter_names]


def section_of(document: Mapping[str, Any], overrides: Mapping[str, Any]) -> Any:
    """The section alone, or None. It comes first, because it decides how the other keys are spelt."""

    def own(table: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in table.items() if str(key).split(".")[0].strip().lower() == KEY}

    return overridden(own(document), own(overrides)).get(KEY)


def load_cell_model(given: Any, base: Path, resumed: Callable[[], Any] = lambda: None) -> LoadedCellModel:
    """`resumed` gives the section as a snapshot kept it, which stands in for a file that is gone."""
    if isinstance(given, LoadedCellModel):
        return given
    is_stored = isinstance(given, Mapping) and _STORED in given
    section = Section(KEY, given, given if is_stored else ("file", "prepace"), {})
    file = section.get("file")
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"{KEY}.file must be the name of a CellML file, in quotes.")
    table = {**section.table, "file": os.fspath(file)}
    path = base / os.path.expanduser(table["file"].strip())
    if is_stored:
        return LoadedCellModel(table, CellModel.from_text(table[_STORED]), "the stored equations")
    if not os.path.exists(path) and (kept := resumed()):
        return LoadedCellModel(table, CellModel.from_text(kept[_STORED]), f"the snapshot, as {path} is gone")
    try:
        return LoadedCellModel(table, read_cellml(path), str(path))
    except InputError as error:
        raise InputError(f"{KEY}.file: {error}") from None


def read_pacing(loaded: LoadedCellModel, constants: Mapping[str, Expression]) -> Pacing | None:
    if "prepace" not in loaded.given:
        return None
    pacing = Section(f"{KEY}.prepace", loaded.given["prepace"], keys_of(Pacing), constants).settings(Pacing)
    if pacing.duration > pacing.period:
        raise InputError(f"{KEY}.prepace.duration is longer than its period. Give both in ms.")
    return pacing if pacing.beats else None


def field_names(model: CellModel, defined: Collection[str] = ()) -> list[str]:
    """The states' names as fields. They avoid those that a case has `defined`, and those of formulas and outputs."""
    names = model.state_names()
    reserved = [name for name in names if is_reserved(name, names) or name.lower() in _WORDS_OF_FORMULAS]
    return model.state_names({*defined, *reserved})


def tissue_of(loaded: LoadedCellModel, top: Section, offer: Offer) -> Tissue:
    if offer is not MODELS["reaction-system"]:
        raise InputError(f'[{KEY}] belongs to model = "reaction-system". Choose that model, or remove the section.')
    if "time" not in top:
        raise InputError(f"[{KEY}] needs a [time] section, in ms. Add it.")
    species, states = top.listed("species", []), top.listed("states", [])
    tables = [top.get(key, None) for key in ("constants", "images")]
    defined = [*species, *states, *(name for table in tables if isinstance(table, Mapping) for name in table)]
    return Tissue(loaded.model, field_names(loaded.model, list(map(str, defined))), species, states)


def with_parameter_names(name: str, material: Mapping[str, Any], tissue: Tissue) -> Mapping[str, Any]:
    """A material whose `parameters` go by the cell model's own names, however they were spelt."""
    given, where = material.get("parameters", {}), f"{name}.parameters"
    if not isinstance(given, Mapping):
        raise InputError(f"{where} must be a table, as in parameters = {{ g_Kr = 0.1 }}.")
    parameters = {}
    for key, value in given.items():
        # TOML reads COMPONENT.NAME as a table within the table.
        inner = {f"{key}.{last}": each for last, each in value.items()} if isinstance(value, Mapping) else {key: value}
        for spelling, each in inner.items():
            parameter = tissue.cell.parameter_name(spelling, where)
            if parameter in parameters:
                raise InputError(f"{where} gives {parameter} twice, in two spellings. Keep one.")
            parameters[parameter] = each
    return {**material, "parameters": parameters} if "parameters" in material else material
