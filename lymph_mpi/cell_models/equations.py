"""A cell model's equations as plain data, which ranks can send and snapshots can keep, and the formulas they give."""

import json
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from lymph_mpi.cell_models.singularities import safe_potential
from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.expressions.graph import Expression, apply, constant, variable
from lymph_mpi.expressions.variables import Solution

POTENTIAL = "V"


class Quantity(NamedTuple):
    """A state or a constant, by its names in the file."""

    component: str
    name: str
    unit: str
    value: int  # the instruction that gives a constant's value, or a state's initial one

    @property
    def path(self) -> str:
        return f"{self.component}.{self.name}"

    @property
    def long_name(self) -> str:
        return f"{self.component}_{self.name}"


class Formulas(NamedTuple):
    rates: list[Expression]  # by state, in 1/ms
    initial: list[Expression]  # by state
    parameters: list[Expression]


@dataclass(frozen=True, eq=False)
class CellModel:
    """The first state is the membrane potential, in mV. Time is in ms, and all else is in the file's units.

    An instruction is ("number", value), ("time",), ("state", k), ("parameter", k), or an operation of the formulas
    with the places of its arguments. Arguments, and a parameter's own value, come earlier in the list.
    """

    title: str
    instructions: Sequence[Sequence[Any]]
    states: Sequence[Quantity]
    parameters: Sequence[Quantity]
    rates: Sequence[int]  # the instruction of each state
    shown: Sequence[int] = (0,)  # the states for pictures and the log
    stimulus: Sequence[float] | None = None  # the amplitude in mV/ms and the duration of the one that was removed
    notes: Sequence[str] = ()  # what the reader decided

    def to_text(self) -> str:
        keys = ("title", "instructions", "states", "parameters", "rates", "shown", "stimulus", "notes")
        return json.dumps({key: getattr(self, key) for key in keys}, separators=(",", ":"))

    @classmethod
    def from_text(cls, text: str) -> "CellModel":
        try:
            data = json.loads(text)
            for key in ("states", "parameters"):
                data[key] = [Quantity(*entry) for entry in data[key]]
            model = cls(**data)
            model.formulas(model.state_names())
        except (ValueError, TypeError, LookupError):
            raise InputError("The stored equations of the cell model are damaged. Give its CellML file.") from None
        return model

    def state_names(self, taken: Collection[str] = ()) -> list[str]:
        """The names of the fields. One that repeats or is `taken` gets its component's name in front."""
        return [POTENTIAL, *_distinct_names(self.states[1:], {POTENTIAL, *taken})]

    @cached_property
    def parameter_names(self) -> list[str]:
        return _distinct_names(self.parameters, ())

    def parameter_name(self, given: str, where: str) -> str:
        """Its own name, from any of NAME, COMPONENT_NAME and COMPONENT.NAME."""
        if given in self.parameter_names:
            return given
        named = list(zip(self.parameter_names, self.parameters, strict=True))
        found = [name for name, each in named if given in (each.name, each.long_name, each.path)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{where}: several constants are called {given}. Choose from {', '.join(found)}.")
        if any(given in (each.name, each.long_name, each.path) for each in self.states):
            raise InputError(f"{where}: {given} is a state, not a constant. Give its value under [initial].")
        guess = suggestion(given, self.parameter_names).partition("The choices")[0]
        raise InputError(f"{where}: the rates use no constant '{given}'. {guess}`lymph-mpi cell FILE` lists them.")

    def formulas(self, names: Sequence[str], replaced: Mapping[str, Expression] | None = None) -> Formulas:
        """In the fields `names` and t, with some parameters `replaced`. Those computed from them follow."""
        states = [variable(Solution(name)) for name in names]
        as_written = self.formulas_as_written(states, replaced or {})
        potential = safe_potential(as_written.rates, Solution(names[0]))
        return self.formulas_as_written([potential, *states[1:]], replaced or {})

    def formulas_as_written(self, states: Sequence[Expression], replaced: Mapping[str, Expression]) -> Formulas:
        nodes: list[Expression] = []
        parameters = {}
        for instruction in self.instructions:
            match instruction:
                case "number", value:
                    nodes.append(constant(value))
                case ("time",):
                    nodes.append(variable("t"))
                case "state", k:
                    nodes.append(states[k])
                case "parameter", k:
                    parameters[k] = replaced.get(self.parameter_names[k], nodes[self.parameters[k].value])
                    nodes.append(parameters[k])
                case operation, *places:
                    nodes.append(apply(operation, *(nodes[place] for place in places)))
        return Formulas(
            [nodes[place] for place in self.rates],
            [nodes[state.value] for state in self.states],
            [parameters[k] for k in range(len(self.parameters))],
        )


def _distinct_names(quantities: Sequence[Quantity], taken: Collection[str]) -> list[str]:
    counts = Counter(each.name for each in quantities)
    short = {name for name, count in counts.items() if count == 1 and name not in taken}
    names: list[str] = []
    for each in quantities:
        name = each.name
        if name not in short:
            name = each.long_name
            while name in short or name in taken or name in names:
                name += "_"
        names.append(name)
    return names
