"""Which cases keep the penalty factor 10 as their default: those in 2D that an earlier release could run."""

from collections.abc import Mapping
from typing import Any

from lymph_mpi.case.section import as_word, tables_of
from lymph_mpi.model.model import Model
from lymph_mpi.physics.transport import has_transport
from lymph_mpi.physics.waves import Waves
from lymph_mpi.space.method import Method

# Methods and physics only. Outputs, data and other spellings must not change a case's numbers.
_NEW_KEYS = {
    "mesh": ("periodic", "image"),
    "time": ("tolerance",),
    "adapt": ("refine", "relative_tolerance", "max_unknowns"),
}
_NEW_IN_WAVES = ("qp", "qs", "stiffness")


def _is_on(value: object) -> bool:
    return value is not None and as_word(value) not in ("false", "0", "[]", "()")


def _section(document: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    section = document.get(name)
    return section if isinstance(section, Mapping) and _is_on(section.get("enabled", True)) else {}


def _has_new_waves(document: Mapping[str, Any]) -> bool:
    materials = tables_of(document, "material")
    boundaries = tables_of(document, "boundary")
    return (
        any(key in material for material in materials for key in _NEW_IN_WAVES)
        or any(as_word(material.get("plane")) == "antiplane" for material in materials)
        or any(as_word(boundary.get("kind")) == "pml" for boundary in boundaries)
        or any(as_word(boundary.get("kind")) == "absorbing" and "value" in boundary for boundary in boundaries)
        or as_word(_section(document, "time").get("order", 2)) not in ("2", "2.0")
        or as_word(_section(document, "solver").get("precision")) == "single"
    )


def uses_new_method(document: Mapping[str, Any], model: Model[Any]) -> bool:
    """Then no released numbers have to be kept, and the computed penalty is the default."""
    return (
        any(_is_on(_section(document, name).get(key)) for name, keys in _NEW_KEYS.items() for key in keys)
        or ("time" in document and "step" not in _section(document, "time"))
        or has_transport(model)
        or (isinstance(model, Waves) and _has_new_waves(document))
    )


def slow_penalty_note(document: Mapping[str, Any], method: Method) -> str | None:
    """What to tell a user whose run takes several times longer because it keeps the old default."""
    if method.penalty is None or _section(document, "space").keys() & {"penalty", "penalty_rule"}:
        return None
    if as_word(_section(document, "time").get("scheme")) == "leapfrog":
        gain = "allows a stable step that is several times longer"
    elif as_word(_section(document, "solver").get("linear")) == "iterative":
        gain = "makes the iterative solver several times faster"
    else:
        return None
    return f'This case keeps the default penalty of {method.penalty:g}. space.penalty = "auto" {gain}.'
