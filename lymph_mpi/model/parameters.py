"""How a model declares the keys of its materials and boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

REQUIRED: Any = "required"


@dataclass(frozen=True)
class Parameter:
    """A key of [[material]] or [[boundary]], which kernels read by its name.

    `rank` is 0 for a scalar, 1 for a vector and 2 for a symmetric matrix, of which one number means an isotropic one.
    `valid` is "positive", "non-negative" or "fraction". A `load` may depend on time, and the load kernels must be
    linear in it. A default of None leaves the key out.
    """

    default: Any = REQUIRED
    rank: int = 0
    valid: str | None = None
    load: bool = False
    uses_solution: bool = False
    replaces: str | tuple[str, ...] | None = None  # other keys for the same thing; a later material may use either
    stabilising: bool = False  # where it is negative, an indefinite matrix is the problem's nature
    only_in_time: bool = False  # a steady case need not give it
    words: tuple[str, ...] = ()  # it is one of these and no formula, and only `derive` reads it


@dataclass(frozen=True)
class Condition:
    """A kind of boundary. `data` maps the keys of its `value` table to the tensor ranks that each may have.

    Kernels read the first as `value` and the others as `value_KEY`. An `essential` condition fixes the solution.
    """

    data: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    choices: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    essential: bool = False
    slides: bool = False  # it holds the normal direction only, so the corners of a curved wall grip
    from_exact: bool = True  # whether data that are left out follow from [exact]


def key_for(key: str, name: str, by_field: bool) -> str:
    """The name of one field's parameter. `by_field` is the model's `conditions_by_field`."""
    return f"{key}.{name}" if by_field else key


def value_label(position: int, key: str) -> str:
    """The name by which kernels read an entry of a condition's `data`."""
    return f"value_{key}" if position else "value"
