"""Read a CellML file through Myokit, find its membrane potential and its stimulus, and convert to mV and ms."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lymph_mpi.cell_models.equations import CellModel, Quantity
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.evaluation import evaluate, value_of
from lymph_mpi.expressions.variables import Solution, Variable

_MAX_BYTES, _MAX_STATES = 20_000_000, 1000
_MOST_SHOWN = 4
_STIMULUS_TIMES = np.arange(0.005, 2000, 0.01)  # ms, at which the file's own stimulus is looked for

_MATHML = "{http://www.w3.org/1998/Math/MathML}"
_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_CMETA_ID = "{http://www.cellml.org/metadata/1.0#}id"
_VERSIONS = {f"{{http://www.cellml.org/cellml/{number}#}}model": f"v{number[0]}" for number in ("1.0", "1.1", "2.0")}
# After these warnings, Myokit goes on with a value of 0 or a factor of 1.
_GUESSES = re.compile("no value|not have a value|no initial value|conversion factor|not connected", re.IGNORECASE)
_OPERATIONS = {
    "Plus": "add", "Minus": "subtract", "Multiply": "multiply", "Divide": "divide", "Power": "power", "Sqrt": "sqrt",
    "Exp": "exp", "Log": "log", "Log10": "log10", "Sin": "sin", "Cos": "cos", "Tan": "tan", "ASin": "asin",
    "ACos": "acos", "ATan": "atan", "Floor": "floor", "Ceil": "ceil", "Abs": "abs", "Remainder": "mod", "If": "where",
    "Equal": "==", "NotEqual": "!=", "More": ">", "Less": "<", "MoreEqual": ">=", "LessEqual": "<=",
    "And": "and", "Or": "or", "Not": "not",
}  # fmt: skip


def read_cellml(path: Path) -> CellModel:
    """Importing Myokit writes to the home folder, so call this on one rank only."""
    _require_myokit()
    try:
        return _translate(_Document(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: its equations are nested too deeply. Split the longest of them.") from None


def _require_myokit() -> None:
    try:
        import myokit  # noqa: F401
    except ImportError:
        raise InputError("Reading CellML needs Myokit. Install it with: pip install myokit") from None
    except OSError as error:
        raise InputError(
            f"Myokit cannot write its settings ({error}). Set HOME to a folder that you may write."
        ) from None


def _xml_root(path: Path) -> Any:
    from lxml import etree

    try:
        with open(path, "rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"it cannot be read ({getattr(error, 'strerror', error)}). Check the path.") from None
    if len(content) > _MAX_BYTES:
        raise InputError(f"it has over {_MAX_BYTES // 10**6} MB, which no cell model needs. Give a .cellml file.")
    parser = etree.XMLParser(remove_comments=True, remove_pis=True, resolve_entities=False, no_network=True)
    try:
        root = etree.fromstring(content.lstrip(), parser)
    except etree.XMLSyntaxError as error:
        raise InputError(f"it is not whole XML ({error.msg}). Give a .cellml file, or download it again.") from None
    if root.tag not in _VERSIONS:
        raise InputError("it is XML, but not CellML 1.0, 1.1 or 2.0. Download the model's file, not its web page.")
    if any(True for _ in root.iter(etree.Entity)):
        raise InputError("it uses XML entities, which are not expanded. Write their values out.")
    for tag, remedy in (("import", "Flatten it into one file, as OpenCOR can"), ("reset", "Choose a model without")):
        if root.find(f".//{root.tag.removesuffix('model')}{tag}") is not None:
            raise InputError(f"it has <{tag}> elements, which Myokit does not support. {remedy}.")
    return root


class _Document:
    """A file as XML, as CellML's components, and as Myokit's equations. Each holds facts that the next has lost."""

    def __init__(self, path: Path) -> None:
        import myokit.formats.cellml.v1
        import myokit.formats.cellml.v2

        self._root = _xml_root(path)
        parser = getattr(myokit.formats.cellml, _VERSIONS[self._root.tag]).CellMLParser()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                self._components = parser.parse(self._root)
                self.model = self._components.myokit_model()
                self.model.validate()
            except Exception as error:  # a damaged file raises errors of many kinds there
                cause = " ".join(str(error).split())[:300].rstrip(".")
                raise InputError(f"Myokit refuses it: {cause}. Correct the file.") from None
        for message in (str(each.message) for each in caught):
            if _GUESSES.search(message):
                raise InputError(f"its equations are incomplete: {message} Correct the file.")

    def annotated(self, term: str, guess: Callable[[Any], Any] = lambda model: None) -> Any:
        """The variable with this term of the Oxford metadata, or else a guess. Myokit misses those in components."""
        owners = {
            link.getparent().get(f"{_RDF}about", "").removeprefix("#")
            for link in self._root.iterfind(f".//*[@{_RDF}resource]")
            if link.get(f"{_RDF}resource").endswith(f"oxford-metadata#{term}")
        }
        for element in self._root.iterfind("{*}component/{*}variable"):
            path = f"{element.getparent().get('name')}.{element.get('name')}"
            if element.get(_CMETA_ID, element.get("id")) in owners and self.model.has_variable(path):
                return self.model.get(path)
        return guess(self.model)

    def _units(self, component: str, name: str) -> Any:
        return self._components.component(component).variable(name).units()

    def unit_name(self, variable: Any) -> str:
        return str(self._units(variable.parent().name(), variable.name()).name())

    def factor(self, component: str, name: str, target: str) -> float:
        """What a value of that variable is multiplied by to be in the target unit."""
        import myokit

        units = self._units(component, name)
        try:
            return float(myokit.Unit.conversion_factor(units.myokit_unit(), myokit.parse_unit(target)))
        except myokit.IncompatibleUnitError:
            raise InputError(
                f"{component}.{name} is in '{units.name()}', which cannot be converted to {target}. "
                "Give it a unit in the file, or write the rates as a reaction-system of your own."
            ) from None

    def time_units(self) -> dict[str, float]:
        """In ms, for each component with derivatives. They may differ, and Myokit does not convert the rates."""
        units = {}
        for component in self._root.iterfind("{*}component"):
            for time in component.iterfind(f".//{_MATHML}bvar/{_MATHML}ci"):
                units[component.get("name")] = self.factor(component.get("name"), time.text.strip(), "ms")
        return units


def _potential(document: _Document) -> Any:
    from myokit.lib import guess

    potential = document.annotated("membrane_voltage", guess.membrane_potential)
    if potential is None:
        raise InputError(
            "it has no membrane potential: no variable is in volts or is annotated as membrane_voltage. "
            "Write its rates as a reaction-system of your own."
        )
    if not potential.is_state():
        raise InputError(
            f"its membrane potential seems to be {potential.qname()}, which has no differential equation and so cannot "
            "diffuse. Choose a version of the model in which it is a state."
        )
    return potential


def _stimulus(document: _Document) -> Any:
    from myokit.lib import guess

    def is_prescribed(variable: Any) -> bool:
        uses_states = variable.is_state() or list(variable.refs_to(True))
        return not uses_states and all(map(is_prescribed, variable.refs_to()))

    model = document.model
    found = document.annotated("membrane_stimulus_current", guess.stimulus_current)
    if found is not None:
        return found
    # Myokit passes over one that is not in the units of a current.
    named = [each for each in model.variables(inter=True) if "stim" in each.name().lower() and is_prescribed(each)]
    return next((each for each in named if any(user.is_state() for user in each.refs_by())), None)


class _Translation:
    """Lists the instructions that the rates need. The variable `removed` counts as zero."""

    def __init__(self, document: _Document, potential: Any, removed: Any) -> None:
        self._document = document
        self._removed = removed
        self._states = [potential, *(state for state in document.model.states() if state is not potential)]
        self._millivolts = document.factor(potential.parent().name(), potential.name(), "mV")
        self._time_units = document.time_units()
        self._places: dict[tuple[Any, ...], int] = {}
        self._known: dict[Any, int] = {}
        self._parameters: list[Quantity] = []
        self.uses_slope_of_potential = False

    def model(self) -> CellModel:
        rates, states = [], []
        for state in self._states:
            scale = self._millivolts if state is self._states[0] else 1.0
            rates.append(self._scaled(self._rate(state), scale))
            states.append(self._quantity(state, self._scaled(self._expression(state.initial_value(), state), scale)))
        states[0] = states[0]._replace(unit="mV")
        return CellModel(self._document.model.name(), list(self._places), states, self._parameters, rates)

    def _quantity(self, variable: Any, value: int) -> Quantity:
        return Quantity(variable.parent().name(), variable.name(), self._document.unit_name(variable), value)

    def _add(self, *instruction: Any) -> int:
        return self._places.setdefault(instruction, len(self._places))

    def _scaled(self, place: int, factor: float) -> int:
        return place if factor == 1 else self._add("multiply", self._add("number", factor), place)

    def _rate(self, state: Any) -> int:
        """In the state's unit per ms."""
        return self._scaled(self._expression(state.rhs(), state), 1 / self._time_units[state.parent().name()])

    def _variable(self, variable: Any) -> int:
        if variable not in self._known:
            self._known[variable] = self._new_variable(variable)
        return self._known[variable]

    def _new_variable(self, variable: Any) -> int:
        if variable is self._removed:
            return self._add("number", 0.0)
        if variable.binding() == "time":
            milliseconds = self._document.factor(variable.parent().name(), variable.name(), "ms")
            return self._scaled(self._add("time"), 1 / milliseconds)
        if variable.is_state():
            number = self._states.index(variable)
            return self._scaled(self._add("state", number), 1 if number else 1 / self._millivolts)
        value = self._expression(variable.rhs(), variable)
        is_converted_copy = [source.name() for source in variable.refs_to()] == [variable.name()]
        if not variable.is_constant() or is_converted_copy:
            return value
        self._parameters.append(self._quantity(variable, value))
        return self._add("parameter", len(self._parameters) - 1)

    def _expression(self, expression: Any, owner: Any) -> int:
        kind = type(expression).__name__
        if kind == "Number":
            return self._add("number", float(expression.eval()))
        if kind == "Name":
            return self._variable(expression.var())
        if kind == "Derivative":
            self.uses_slope_of_potential |= expression.var() is self._states[0]
            return self._scaled(self._rate(expression.var()), self._time_units[owner.parent().name()])
        return self._operation(kind, [self._expression(operand, owner) for operand in expression])

    def _operation(self, kind: str, operands: list[int]) -> int:
        match kind, operands:
            case "PrefixPlus" | "Piecewise", [only]:
                return only
            case "PrefixMinus", [only]:
                return self._scaled(only, -1.0)
            case "Piecewise", [test, value, *others]:
                return self._add("where", test, value, self._operation(kind, others))
            case "Quotient", _:
                return self._add("floor", self._add("divide", *operands))
            case "Log", [number, base]:
                return self._add("divide", self._add("log", number), self._add("log", base))
        if kind not in _OPERATIONS:
            raise InputError(f"it uses the operation {kind}, which formulas do not have. Rewrite that equation.")
        return self._add(_OPERATIONS[kind], *operands)


def _translate(document: _Document) -> CellModel:
    if document.model.count_states() > _MAX_STATES:
        raise InputError(f"it has {document.model.count_states():,} states. Choose a model with at most {_MAX_STATES}.")
    potential, stimulus = _potential(document), _stimulus(document)
    translation = _Translation(document, potential, stimulus)
    model = translation.model()
    _check_initial_rates(model)
    removed = "It has no stimulus." if stimulus is None else f"Its stimulus {stimulus.qname()} is removed."
    notes = [f"V is {potential.qname()}. {removed}"]
    if translation.uses_slope_of_potential:
        notes.append("Where its equations use dV/dt, they get the ionic part, without the source and the diffusion.")
    if ("time",) in model.instructions:
        notes.append("Its equations use the time, for which they get t.")
    pulse = None if stimulus is None else _first_pulse(_Translation(document, potential, None).model(), model)
    return replace(model, shown=_shown(document, model), stimulus=pulse, notes=notes)


def _at_start(model: CellModel, times: Any) -> list[Any]:
    """The rates in the initial state."""
    names = model.state_names()
    formulas = model.formulas(names)
    values: dict[Variable, Any] = {"t": times}
    values |= {Solution(name): value_of(value) for name, value in zip(names, formulas.initial, strict=True)}
    return evaluate(tuple(formulas.rates), values.__getitem__)


def _check_initial_rates(model: CellModel) -> None:
    for state, rate in zip(model.states, _at_start(model, np.float64(0)), strict=True):
        if not np.isfinite(rate):
            raise InputError(f"the rate of {state.path} is {rate} in the initial state. Correct the file's values.")


def _first_pulse(stimulated: CellModel, unstimulated: CellModel) -> tuple[float, float] | None:
    """The amplitude in mV/ms and the duration of the file's own stimulus."""
    effect = _at_start(stimulated, _STIMULUS_TIMES)[0] - _at_start(unstimulated, _STIMULUS_TIMES)[0]
    effect = np.broadcast_to(effect, _STIMULUS_TIMES.shape)
    during = np.abs(effect) > 1e-9
    first = int(during.argmax())
    length = int(during[first:].argmin())
    if not length:
        return None
    duration = _STIMULUS_TIMES[first + length] - _STIMULUS_TIMES[first]
    return float(effect[first : first + length].mean()), round(float(duration), 6)


def _shown(document: _Document, model: CellModel) -> list[int]:
    """The potential, the calcium in the cytosol, and the first other states."""
    annotated = document.annotated("cytosolic_calcium_concentration")
    calcium = [
        number
        for number, state in enumerate(model.states)
        if (state.path == annotated.qname() if annotated is not None else re.fullmatch("ca_?i", state.name.lower()))
    ]
    return list(dict.fromkeys([0, *calcium, *range(len(model.states))]))[:_MOST_SHOWN]
