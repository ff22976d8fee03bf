"""A case as nested tables: found by name or path, and overridden key by key."""

import os
import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from lymph_mpi.case.spelling import parse_document, parse_value
from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.expressions.variables import COORDINATES
from lymph_mpi.physics.catalogue import MODELS
from lymph_mpi.stepping.state import SUFFIXES
from lymph_mpi.text import read_text

_MAX_SIZE, _MAX_DEPTH = 1_000_000, 20
_NAMED = ("constants", "tables", "images")  # their keys are names that formulas use
_REPEATED = ("material", "boundary", "point_source", "measure")
OF_ANY_MESH = ("agglomerate", "agglomerate_method", "periodic")
MESH_SHAPES = ("box", "disc", "polygon", "holes", "inclusions", "layers")
# When one kind of mesh replaces another, these keys stay, beside those of any mesh. Holes stay under a grid too, to be
# refused there: otherwise they would vanish without a word.
_KEPT_BY = {
    "file": ("region_array", "merge", "scale"),
    "grid": ("cell", *MESH_SHAPES),
    "voronoi": ("seed", *MESH_SHAPES),
    "image": ("seed", "voxel"),
}


def example_texts() -> dict[str, str]:
    files = [file for file in (resources.files("lymph_mpi") / "examples").iterdir() if file.name.endswith(".toml")]
    return dict(sorted((file.name.removesuffix(".toml"), file.read_text("utf-8")) for file in files))


def load_document(case: str) -> tuple[dict[str, Any], str, Path]:
    """The tables of a case file or an example, its name, and the folder that its paths start from."""
    path, examples, name = Path(case), example_texts(), case.strip().lower()
    if not os.path.isfile(path):
        if name in examples:
            return tomllib.loads(examples[name]), name, Path()
        raise InputError(f"'{case}' is neither a readable case file nor an example. {suggestion(path.stem, examples)}")
    if path.stat().st_size > _MAX_SIZE:
        raise InputError(f"{path} is too large for a case file. If it is a mesh, name it under [mesh] in one.")
    return parse_document(read_text(path), str(path)), path.stem, path.parent


def normalised(table: Any, name: str = "", depth: int = 0, fields: Collection[str] = ()) -> Any:
    """A copy whose keys are in lower case, except for the names of constants, tables, images, probes and `fields`."""
    if depth > _MAX_DEPTH:
        raise InputError(f"'{name}' is nested more than {_MAX_DEPTH} deep. Check its brackets and dots.")
    if isinstance(table, list | tuple):
        return [normalised(item, name, depth + 1, fields) for item in table]
    if not isinstance(table, Mapping):
        return table
    result = {}
    for key, value in table.items():
        plain = _plain(str(key), name, fields)
        if plain in result:
            raise InputError(f"The key '{plain}' is given twice in [{name or 'the case'}], in two spellings. Keep one.")
        alone = not name and plain in _REPEATED and isinstance(value, Mapping)
        result[plain] = normalised([value] if alone else value, plain, depth + 1, fields)
    return result


def _plain(key: str, section: str, fields: Collection[str] = ()) -> str:
    is_a_name = section in (*_NAMED, "probes") or (section and key.strip() in fields)
    return key.strip() if is_a_name else key.strip().lower()


def parse_override(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is TOML or else plain text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set takes KEY=VALUE, such as space.degree=4, not '{text}'.")
    return key.strip(), parse_value(value)


def overridden(
    document: Mapping[str, Any], overrides: Mapping[str, Any], names: Collection[str] = ()
) -> dict[str, Any]:
    """A normalised copy, with the values of some dotted keys replaced or added. Keys among `names` keep their case."""
    fields = {*_field_names({**document, **overrides}), *names}
    result = normalised(document, fields=fields)
    known = {section: _names(result, section) for section in _NAMED}
    for key, value in overrides.items():
        _override(result, key, value, fields)
    # A misspelt constant would be a new one, and the run would use the old value.
    for section, before in known.items():
        for name in _names(result, section):
            if name not in before and not _mentions(result | {"tables": None, "images": None}, name):
                raise InputError(f"{section}.{name} is set, but no formula uses it. {suggestion(name, before)}")
    return result


def _field_names(document: Mapping[str, Any]) -> list[str]:
    """Those that the user has chosen, in lists of the case or in a model of their own."""
    top = {str(key).strip().lower(): value for key, value in document.items()}
    lists = [top.get(key, ()) for offer in MODELS.values() for key in offer.lists]
    lists += [getattr(top.get("model"), key, ()) for key in ("fields", "local_fields")]
    return [str(name) for own in lists for name in (own if isinstance(own, list | tuple | Mapping) else [own])]


def is_reserved(name: str, fields: Sequence[str]) -> bool:
    """Whether formulas or stored files use the name for something else."""
    suffixed = [field + suffix for field in fields for suffix in SUFFIXES]
    return name in (
        *COORDINATES,
        "t",
        "pi",
        "degree",
        "rank",
        "region",
        "cell",
        "indicator",
        "wanted",
        "time",
        "step",
        *suffixed,
    )


def _names(document: dict[str, Any], section: str) -> list[str]:
    return list(document[section]) if isinstance(document.get(section), dict) else []


def _mentions(value: Any, name: str) -> bool:
    if isinstance(value, dict | list):
        return any(_mentions(item, name) for item in (value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and name in re.findall(r"\w+", value)


def _override(document: dict[str, Any], key: str, value: Any, fields: Collection[str]) -> None:
    first, *rest = key.split(".")
    section = _plain(first, "")
    if not rest:
        document |= normalised({section: value}, fields=fields)
        return
    parts = [section, *(_plain(part, section, fields) for part in rest)]
    is_entry = section in ("tables", "images") and parts[2:] in ([], ["file"]) and isinstance(value, str | os.PathLike)
    names_file = is_entry or parts in (["mesh", "file"], ["cell_model", "file"])
    if names_file or (parts == ["initial", "from"] and isinstance(value, str)):
        value = Path(os.path.expanduser(str(value).strip())).absolute().as_posix()
    table: Any = document
    for depth in range(len(parts) - 1):
        index = _index(table, parts, depth)
        if isinstance(table, dict):
            table.setdefault(index, [] if parts[depth + 1].isdecimal() else {})
        table = table[index]
    table[_index(table, parts, len(rest))] = normalised(value, parts[-1], len(parts), fields)
    kind = parts[-1]
    if parts[:-1] == ["mesh"] and kind in _KEPT_BY and any(other in table for other in _KEPT_BY if other != kind):
        document["mesh"] = {k: v for k, v in table.items() if k in (kind, *OF_ANY_MESH, *_KEPT_BY[kind])}


def _index(table: Any, parts: list[str], depth: int) -> Any:
    """One past the end of a list adds an entry."""
    key, where, part = ".".join(parts), ".".join(parts[:depth]), parts[depth]
    if isinstance(table, dict):
        return part
    if not isinstance(table, list):
        raise InputError(f"{key}: {where} has no keys. Set it as a whole.")
    if part not in map(str, range(len(table) + 1)):
        raise InputError(f"{key}: {where} is a list of {len(table)}. Number its entries from 0, as in {where}.0.")
    if int(part) == len(table):
        table.append({})
    return int(part)
