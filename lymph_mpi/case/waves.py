"""What the materials of a wave case, taken together, ask of the model: attenuation, anisotropy or SH waves."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from lymph_mpi.case.section import Section, as_word, is_flat_list, tables_of
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.graph import Expression
from lymph_mpi.model.attenuation import Attenuation

_USUAL_QUALITY = 20.0  # for the fit, where all are formulas in space
_MOST_DECADES = 8


def _typical_quality(materials: Sequence[Mapping[str, Any]], constants: Mapping[str, Expression]) -> float:
    """The fit's error grows with the distance in 1/Q, so this is the middle of that range."""
    losses = []
    for material in materials:
        for key in material.keys() & {"qp", "qs"}:
            try:
                losses.append(1 / Section("", material, material, constants).number(key, low=1))
            except InputError:
                losses.append(1 / _USUAL_QUALITY)  # a formula, or a fault that the check of the materials names
    return 2 / (min(losses) + max(losses))


def _frequencies(document: Mapping[str, Any], constants: Mapping[str, Expression]) -> tuple[float, tuple[float, float]]:
    if "attenuation" not in document:
        raise InputError(
            "With 'qp' or 'qs', speeds change with frequency. Say at which they hold: attenuation = { frequency = 1 }."
        )
    section = Section("attenuation", document["attenuation"], ("frequency", "band"), constants)
    frequency = section.number("frequency", low=1e-100, high=1e100)
    band = section.numbers("band", [frequency / 10, frequency * 10])
    if not (is_flat_list(band, 2) and 1e-102 < band[0] < band[1] < 1e102):
        raise InputError("attenuation.band must be two positive frequencies, the lower first, as in [0.1, 10].")
    if math.log10(band[1] / band[0]) > _MOST_DECADES:
        raise InputError(f"attenuation.band spans over {_MOST_DECADES} decades. Keep it to the waves' frequencies.")
    return frequency, (band[0], band[1])


def wave_options(document: Mapping[str, Any], constants: Mapping[str, Expression]) -> dict[str, Any]:
    """The arguments of `Waves`. A static case takes the moduli as they are given."""
    materials = tables_of(document, "material")
    media = {as_word(material.get("medium", "")) for material in materials}
    options: dict[str, Any] = {
        "anisotropic": any("stiffness" in material for material in materials),
        "antiplane": any(as_word(material.get("plane")) == "antiplane" for material in materials),
    }
    if options["antiplane"] and media & {"acoustic", "porous"}:
        raise InputError('plane = "antiplane" is for elastic media alone. A fluid carries no SH waves: leave it out.')
    lossy = [material for material in materials if material.keys() & {"qp", "qs"}]
    if "attenuation" not in document and not (lossy and "time" in document):
        return options
    frequency, band = _frequencies(document, constants)
    for option, medium in (("solids", "elastic"), ("fluids", "acoustic")):
        own = [material for material in lossy if as_word(material.get("medium", "")) in (medium, "")]
        if own and medium in media and "time" in document:
            options[option] = Attenuation(frequency, band, _typical_quality(own, constants), medium == "acoustic")
    return options
