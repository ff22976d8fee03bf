"""Turn a user's text into a formula. Python's parser supplies the syntax tree; nothing in it is ever run."""

import ast
import functools
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping

from lymph_mpi.errors import InputError, suggestion
from lymph_mpi.expressions.curve import Curve
from lymph_mpi.expressions.graph import Expression, apply, constant, tabulated, variable
from lymph_mpi.expressions.operations import ALIASES, OPERATIONS
from lymph_mpi.expressions.sampling import label_test
from lymph_mpi.expressions.variables import COORDINATES, Random
from lymph_mpi.expressions.waveforms import pulse, ricker

MAX_LENGTH, MAX_DEPTH, MAX_CONSTANT = 10_000, 200, 1e300

_SPELLINGS = {
    "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "≤": "<=", "≥": ">=", "²": "^2", "³": "^3",
    ".^": "^", ".*": "*", "./": "/", "~=": "!=", "&&": "&", "||": "|", "&": " and ", "|": " or ", "~": " not ",
}  # fmt: skip
_OPERATORS: dict[type, str] = {
    ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
    ast.And: "and", ast.Or: "or",
}  # fmt: skip
_FUNCTIONS = [name for name in OPERATIONS if name.isalnum() and name not in _OPERATORS.values()] + ["power"]


def _random(seed: Expression) -> Expression:
    if not (seed.is_constant and 0 <= seed.payload < 2**53 and seed.payload == int(seed.payload)):
        raise InputError("the seed of random must be a whole number from 0 up, as in random(1).")
    return variable(Random("random", seed=int(seed.payload)))


# Functions that are built from operations, each with the numbers of arguments that it takes.
_COMPOSED: dict[str, tuple[Callable[..., Expression], tuple[int, ...]]] = {
    "pulse": (pulse, (3, 4)),
    "ricker": (ricker, (2,)),
    "random": (_random, (1,)),
    "hypot": (lambda *sides: _fold("hypot", list(sides)), (2, 3)),
}
_FUNCTIONS += [name for name in _COMPOSED if name not in OPERATIONS]
_BUILT_IN = {"pi": math.pi, "e": math.e, "true": 1.0, "false": 0.0}
_RESERVED = "__word_"  # hides words such as `lambda` from Python's parser
_COMMA = "If a comma stands for a decimal point, write a point, as in 0.5."


def parse(text: str, symbols: Mapping[str, Expression], where: str) -> Expression:
    """`symbols` are the names that the text may use; `where` names the text in messages."""
    try:
        return _Parser(text, symbols).result()
    except InputError as error:
        shown = text if len(text) <= 80 else f"{text[:77]}..."
        raise InputError(f'{where} = "{shown}": {error}') from None


def function_symbol(name: str, curve: Curve) -> tuple[str, Expression]:
    """The symbol that lets formulas call a table. Its brackets keep it apart from a constant of the same name."""
    return f"{name}()", Expression("function", payload=curve)


def _shield(match: re.Match[str]) -> str:
    word = match.group()
    if word.lower() in ("and", "or", "not"):
        return word.lower()
    return _RESERVED + word if keyword.iskeyword(word) else word


class _Parser:
    def __init__(self, text: str, symbols: Mapping[str, Expression]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"a formula may have {MAX_LENGTH} characters. Move parts of it to [constants].")
        for spelling, meaning in _SPELLINGS.items():
            text = text.replace(spelling, meaning)
        text = re.sub(r"\b[A-Za-z]+\b", _shield, " ".join(text.split()).rstrip(";"))
        if stray := re.search(r"[^\w .,+\-*/^()<>=!\[\]]", text):
            raise InputError(f"the character {stray.group()} has no meaning in a formula. Remove it.")
        self.has_caret = "^" in text
        self.text = text.replace("^", "**").strip()
        # Python's parser normalises names, so that the micro sign, for one, arrives as the Greek letter.
        self.symbols = {unicodedata.normalize("NFKC", name): node for name, node in symbols.items()} | dict(symbols)

    def result(self) -> Expression:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(self.text, mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(
                "this is not a formula. Check the brackets, write every product with *, and use where(test, a, b) "
                f"for cases. {_COMMA if ',' in self.text else ''}".strip()
            ) from None
        return self.convert(tree.body, 0)

    def convert(self, node: ast.expr, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise InputError(f"a formula may be {MAX_DEPTH} operations deep. Move parts of it to [constants].")
        result = self._convert(node, depth + 1)
        if result.is_constant and not abs(result.payload) <= MAX_CONSTANT:
            raise InputError(f"a constant part of it is undefined or larger than {MAX_CONSTANT:g}. Correct it.")
        return result

    def _convert(self, node: ast.expr, depth: int) -> Expression:
        match node:
            case ast.Constant(value=int() | float() as number):
                return constant(number if abs(number) <= MAX_CONSTANT else math.inf)
            case ast.Name(id=name):
                return self._symbol(name.removeprefix(_RESERVED))
            case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=int() as index)):
                return self._symbol(f"{name}[{index}]")
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Not() as sign, operand=operand):
                inner = self.convert(operand, depth)
                return {ast.USub: -inner, ast.UAdd: inner, ast.Not: apply("not", inner)}[type(sign)]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                self._refuse_power_chain(node)
                return apply(_OPERATORS[type(op)], self.convert(left, depth), self.convert(right, depth))
            case ast.BoolOp(op=joint, values=values):
                return _fold(_OPERATORS[type(joint)], [self.convert(value, depth) for value in values])
            case ast.Compare(left=left, ops=ops, comparators=others) if all(type(op) in _OPERATORS for op in ops):
                terms = [self.convert(term, depth) for term in (left, *others)]
                return _fold("and", [_compared(_OPERATORS[type(op)], *terms[k : k + 2]) for k, op in enumerate(ops)])
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                return self._call(name.removeprefix(_RESERVED), [self.convert(arg, depth) for arg in args])
            case ast.Tuple() | ast.List():
                raise InputError(f"it holds several values. {_COMMA} A vector is a list of formulas, each in quotes.")
        raise InputError("only numbers, names, arithmetic, comparisons and the usual functions are allowed.")

    def _call(self, name: str, args: list[Expression]) -> Expression:
        if f"{name}()" in self.symbols and len(args) == 1:
            return tabulated(self.symbols[f"{name}()"].payload, args[0])
        op = ALIASES.get(name.lower(), name.lower())
        if op == "random" and "x" not in self.symbols:
            raise InputError("random has a value in each cell, so it can only stand where x can.")
        if op in _FUNCTIONS:
            return _function(name, op, args)
        if f"{name}()" in self.symbols:
            raise InputError(f"the table {name} takes one argument, not {len(args)}. {_COMMA}")
        tables = [word.removesuffix("()") for word in self.symbols if word.endswith("()")]
        raise InputError(f"the function '{name}' is unknown. {suggestion(name, [*tables, *_FUNCTIONS])}")

    def _refuse_power_chain(self, node: ast.BinOp) -> None:
        right = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
        if self.has_caret and isinstance(right, ast.BinOp) and type(node.op) is type(right.op) is ast.Pow:
            between = self.text.encode()[node.left.end_col_offset : right.col_offset]
            if b"(" not in between:
                raise InputError("a^b^c is (a^b)^c in MATLAB and a^(b^c) elsewhere. Add the brackets that you mean.")

    def _symbol(self, name: str) -> Expression:
        for known in (name, name.lower()) if name.lower() in COORDINATES else (name,):
            if known in self.symbols:
                return self.symbols[known]
        if name != "E" and name.lower() in _BUILT_IN:
            return constant(_BUILT_IN[name.lower()])
        if f"{name}()" in self.symbols:
            raise InputError(f"{name} is a table. Give it an argument, as in {name}(t).")
        if name in ("nx", "ny", "nz") and "nx" not in self.symbols and "x" in self.symbols:
            raise InputError(f"the name '{name}' is unknown here. It is the normal only in boundary data and measures.")
        if name == "z" and "x" in self.symbols:
            raise InputError("z needs a 3D mesh. In 2D the coordinates are x and y, in whichever plane it lies.")
        if name == "t":
            raise InputError(
                "this cannot depend on the time t; that needs [time] and, for waves, a source or boundary value."
            )
        raise InputError(f"the name '{name}' is unknown. Define it in [constants]. {suggestion(name, self.symbols)}")


def _compared(op: str, left: Expression, right: Expression) -> Expression:
    return label_test(op, left, right) if op in ("==", "!=") else apply(op, left, right)


def _fold(op: str, args: list[Expression]) -> Expression:
    return functools.reduce(lambda a, b: apply(op, a, b), args)


def _function(name: str, op: str, args: list[Expression]) -> Expression:
    if op in ("min", "max") and len(args) > 2:
        return _fold(op, args)
    build, counts = _COMPOSED.get(op) or (functools.partial(apply, op), (OPERATIONS[op].arguments,))
    if len(args) not in counts:
        raise InputError(f"{name} takes {' or '.join(map(str, counts))} argument(s), not {len(args)}. {_COMMA}")
    return build(*args)
