"""The section [adapt], and the accuracy that can stand in for it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from lymph_mpi.adaptivity.settings import AdaptSettings
from lymph_mpi.arrays import Array
from lymph_mpi.case.section import Section, as_word
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.evaluation import value_of
from lymph_mpi.expressions.graph import Expression, constant, variable
from lymph_mpi.expressions.parser import parse
from lymph_mpi.model.model import Model

_FINEST, _COARSEST = 1e-8, 0.3  # accuracies
_SHARE_OF_TIME = 0.3  # of the accuracy, for `time.tolerance`
_SHARE_OF_DATA, _USUAL_ACCURACY = 5e-3, 0.01  # see `data_error`
_TOP_DEGREE = 5  # by default, where cells can split
_TOP_DEGREES = 4, 7  # the range of that default under an accuracy, where it is 2 plus the digits asked for
_MOST_REFINEMENTS = 300  # of one solve or step, by default
_TOLERANCES = ("tolerance", "relative_tolerance")


def with_accuracy(document: Mapping[str, Any], accuracy: object, model: Model[Any]) -> dict[str, Any]:
    """The case with refinement on and a tolerance in time. The accuracy replaces its rule, tolerances and step."""
    if isinstance(accuracy, bool) or not isinstance(accuracy, Real) or not _FINEST <= float(accuracy) <= _COARSEST:
        raise InputError(
            f"The accuracy is a share of each field's range, from {_FINEST:g} to {_COARSEST:g}, not {accuracy!r}. "
            "For 1%, give 0.01."
        )
    if "time" in document and model.time_derivatives != 1:
        raise InputError(
            "Waves in time cannot be run to an accuracy, because their errors travel and add up. Leave it out, "
            "choose space.degree and the mesh by the wavelength, and check the result with --verify."
        )
    changed = dict(document)
    adapt, time = document.get("adapt", {}), document.get("time")
    if isinstance(adapt, Mapping):
        replaced = (*_TOLERANCES, "degree_rule", "enabled", "iterations")
        changed["adapt"] = {key: value for key, value in adapt.items() if key not in replaced} | {"refine": True}
    if isinstance(time, Mapping):
        kept = {key: value for key, value in time.items() if key not in ("theta", "step")}
        changed["time"] = kept | {"tolerance": _SHARE_OF_TIME * float(accuracy)}
    return changed


def data_error(adapt: AdaptSettings) -> float:
    """The relative error allowed in the integrals of data: a small share of the run's goal.

    No indicator sees this error, and it gathers in the few cells that a jump in the data cuts.
    """
    return _SHARE_OF_DATA * min(adapt.accuracy or adapt.relative_tolerance or 1, _USUAL_ACCURACY)


def _degree_rule(adapt: Section, constants: Mapping[str, Expression], top: int) -> Callable[[Array], Array] | None:
    given = adapt.get("degree_rule", None)
    if given is None or callable(given):
        return given
    symbols = {**constants, "ratio": variable("ratio"), "max_degree": constant(top)}
    formula = parse(str(given), symbols, "adapt.degree_rule")
    return lambda ratio: value_of(formula, ratio=ratio)


def read_adapt(
    adapt: Section, constants: Mapping[str, Expression], model: Model[Any], in_time: bool, accuracy: float | None
) -> AdaptSettings:
    tolerances = [key for key in _TOLERANCES if key in adapt]
    has_goal = bool(tolerances or accuracy)
    refine = adapt.flag("refine", AdaptSettings.refine)
    is_scalar = model.time_derivatives == 1 and not any(model.fields.values())
    if not is_scalar and in_time:
        raise InputError(
            "[adapt] is for diffusion models of scalar fields, not waves. Give space.degree as a formula instead."
        )
    if not (is_scalar or has_goal):
        raise InputError("For a static solid, [adapt] needs a tolerance. Add adapt.relative_tolerance = 0.05.")
    if is_scalar and any(medium.fields != model.fields for medium in model.media().values()):
        raise InputError("[adapt] needs the same fields in all media. Give space.degree as a formula instead.")
    if tolerances and "degree_rule" in adapt:
        raise InputError(f"adapt.{tolerances[0]} and adapt.degree_rule are two different rules. Keep one.")
    if not has_goal and (refine or "max_unknowns" in adapt):
        raise InputError(
            f"adapt.{'refine' if refine else 'max_unknowns'} needs to know when to stop. "
            "Add adapt.relative_tolerance or adapt.tolerance, or run with --accuracy."
        )

    by_spectrum = refine or not is_scalar or "relative_tolerance" in adapt or "max_unknowns" in adapt
    defaults: dict[str, float] = {"slack": 0.0} if "degree_rule" in adapt else {}
    if by_spectrum:
        defaults["iterations"] = _MOST_REFINEMENTS
    elif not in_time:
        defaults["iterations"] = 30 if has_goal else 10
    if refine:
        defaults["max_degree"] = (
            int(np.clip(round(2 - math.log10(accuracy)), *_TOP_DEGREES)) if accuracy else _TOP_DEGREE
        )
    known: dict[str, Any] = {"degree_rule": None, "accuracy": accuracy, "by_spectrum": by_spectrum}
    if as_word(adapt.get("rebalance", "")) in ("false", "inf"):
        known["rebalance"] = math.inf
    if "max_unknowns" in adapt:
        known["max_unknowns"] = adapt.integer("max_unknowns", low=1, high=1e15)
    found = adapt.settings(AdaptSettings, defaults, **known)
    return replace(found, degree_rule=_degree_rule(adapt, constants, found.max_degree))
