"""Typed access to one table of a case, with messages that name the key."""

import dataclasses
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.expressions.graph import Expression
from lymph_mpi.expressions.parser import MAX_CONSTANT, parse

MISSING: Any = dataclasses.MISSING
Settings = TypeVar("Settings")


class Section:
    """A number may also be text: a formula in the constants."""

    def __init__(self, name: str, table: Any, keys: Iterable[str], constants: Mapping[str, Expression]) -> None:
        if not isinstance(table, Mapping):
            raise InputError(f"'{name}' must be a section with keys, as in [{name.split('.')[0]}].")
        self.name, self.table, self._constants = name, table, constants
        keys = list(keys)
        for key in table:
            if key not in keys:
                raise InputError(f"The key '{self.full(key)}' is unknown. {suggestion(key, keys)}")

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def full(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def get(self, key: str, default: Any = MISSING) -> Any:
        if key not in self.table and default is MISSING:
            raise InputError(f"The key '{self.full(key)}' is missing. Add it.")
        return self.table.get(key, default)

    def _number(self, key: str, value: Any) -> float:
        if isinstance(value, str) and (formula := parse(value, self._constants, self.full(key))).is_constant:
            value = formula.payload
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not is_number or not abs(value) < MAX_CONSTANT:
            raise InputError(f"{self.full(key)} must be one finite number, not {value!r}.")
        return float(value)

    def number(
        self, key: str, default: Any = MISSING, *, low: float = -math.inf, high: float = math.inf, above: bool = False
    ) -> Any:
        """Between `low` and `high`; with `above`, not `low` itself."""
        if key not in self.table:
            return self.get(key, default)
        value = self._number(key, self.table[key])
        if not low <= value <= high or (above and value == low):
            lower = f"above {low:g}" if above else f"at least {low:g}"
            upper = f" and at most {high:g}" if high < math.inf else ""
            raise InputError(f"{self.full(key)} must be {lower}{upper}, not {value:g}.")
        return value

    def integer(self, key: str, default: Any = MISSING, *, low: int = 0, high: float = 2**31 - 1) -> Any:
        if key not in self.table:
            return self.get(key, default)
        value = self.number(key, low=low, high=high)
        if value != int(value):
            raise InputError(f"{self.full(key)} must be a whole number, not {value:g}.")
        return int(value)

    def numbers(self, key: str, default: Any = MISSING) -> Any:
        """Nested lists of numbers."""

        def convert(value: Any) -> Any:
            if isinstance(value, list | tuple | np.ndarray):
                return [convert(item) for item in value]
            return self._number(key, value)

        return convert(self.table[key]) if key in self.table else self.get(key, default)

    def word(self, key: str, value: Any, choices: Iterable[str]) -> str:
        def plain(text: str) -> str:
            return re.sub(r"[\s_–-]+", "-", text.strip().lower())

        known = {plain(choice): choice for choice in choices}
        if not isinstance(value, str) or plain(value) not in known:
            raise InputError(f"{self.full(key)} cannot be {value!r}. {suggestion(str(value), known.values())}")
        return known[plain(value)]

    def choice(self, key: str, choices: Iterable[str], default: Any = MISSING) -> Any:
        return self.word(key, self.table[key], choices) if key in self.table else self.get(key, default)

    def flag(self, key: str, default: bool) -> bool:
        value = self.get(key, default)
        return self.word(key, str(value), ("true", "false", "1", "0")) in ("true", "1")

    def settings(self, kind: type[Settings], defaults: Mapping[str, Any] | None = None, **known: Any) -> Settings:
        """A dataclass of declared keys. `defaults` replace the declared ones, and `known` values are not read."""
        for field in dataclasses.fields(kind):  # type: ignore[arg-type]
            if field.name in known or "key" not in field.metadata:
                continue
            name, key, default = field.name, field.metadata["key"], (defaults or {}).get(field.name, field.default)
            if key.choices:
                known[name] = self.choice(name, key.choices, default)
            elif field.type is bool:
                known[name] = self.flag(name, default)
            elif field.type is int:
                known[name] = self.integer(name, default, low=key.low, high=min(key.high, 2**31 - 1))
            else:
                known[name] = self.number(name, default, low=key.low, high=key.high, above=key.above)
        return kind(**known)

    def listed(self, key: str, default: Any = MISSING) -> list[Any]:
        """A list, of which one item may stand alone."""
        value = self.get(key, default)
        return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def as_word(value: object) -> str:
    """To compare a value with a word before its section has been checked."""
    return str(value).strip().lower()


def tables_of(document: Mapping[str, Any], section: str) -> list[Mapping[str, Any]]:
    """The entries of a section such as [[material]]. One of the wrong form is refused elsewhere."""
    listed = document.get(section)
    return [table if isinstance(table, Mapping) else {} for table in listed] if isinstance(listed, list) else []


def is_flat_list(numbers: Any, length: int) -> bool:
    return isinstance(numbers, list) and len(numbers) == length and not any(isinstance(n, list) for n in numbers)
