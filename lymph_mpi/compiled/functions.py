"""The operations of formulas on vectors. They give NumPy's infinities and NaN, and its numbers to a few last bits.

The frequent functions are polynomials, which work on all lanes at once. The rare ones call the C library lane by lane.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import cheb2poly

from lymph_mpi.compiled.code import Memory, Type, Value, Variable

_ROUNDING = 1.5 * 2**52  # adding it rounds to a whole number, which the lowest bits of the sum then hold
_BIAS = 1023  # of the exponent in the bits of a double
_ONE, _ROOT_OF_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD  # the bits of these numbers
# Each constant is a sum of parts with few bits, so that whole multiples of the leading parts are exact.
_LN_2 = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LARGEST_ANGLE = 1e5  # up to which those parts are enough
_NEAR_ZERO = math.log(2) / 2  # up to which `_exponential_rest` holds


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """From the constant term on. A long one goes in its even and odd halves, which the processor overlaps."""
    if len(coefficients) > 7:
        square = x * x
        return _polynomial(square, coefficients[::2]) + x * _polynomial(square, coefficients[1::2])
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _bits(x: Value) -> Value:
    return x.cast("bitcast", "i64")


def _from_bits(bits: Value) -> Value:
    return bits.cast("bitcast", "double")


def _clipped(x: Value, low: float, high: float) -> Value:
    """NaN stays."""
    select = x.code.select
    x = select(x < low, x.like(low), x)
    return select(x > high, x.like(high), x)


def _from_library(name: str, *operands: Value) -> Value:
    code = operands[0].code
    by_lane = zip(*(operand.lanes() for operand in operands), strict=True)
    return code.vector([code.call(Type("double"), name, *scalars) for scalars in by_lane])


def _unless(unusual: Value, usual: Value, general: Callable[[], Value]) -> Value:
    """The general way is only taken by vectors that need it."""
    code = usual.code
    result = Variable(usual)
    with code.when(unusual.any()):
        result.set(code.select(unusual, general(), usual))
    return result.get()


# The exponential and its relatives.


def _economised(series: Sequence[float], radius: float, terms: int) -> list[float]:
    """A power series in fewer terms, which are almost the best within the radius. Chebyshev's polynomials go."""
    coefficients = np.array(series)
    for degree in reversed(range(terms, len(series))):
        chebyshev = cheb2poly([0] * degree + [1]) / radius ** np.arange(degree + 1)
        coefficients = (coefficients - coefficients[-1] / chebyshev[-1] * chebyshev)[:-1]
    return coefficients.tolist()


_EXPONENTIAL_REST = _economised([1 / math.factorial(k + 2) for k in range(14)], _NEAR_ZERO, 10)


def _exponential_rest(r: Value) -> Value:
    """(exp(r) - 1 - r) / r², near zero."""
    return _polynomial(r, _EXPONENTIAL_REST)


def _split_exponential(x: Value, bias: int) -> tuple[Value, Value]:
    """For exp(x) = 2^k (1 + f): an integer whose lowest bits are k + bias, and the small f."""
    rounded = x * (1 / math.log(2)) + (_ROUNDING + bias)
    k = rounded - (_ROUNDING + bias)
    r = (x - k * _LN_2[0]) - k * _LN_2[1]
    return _bits(rounded), r + r * r * _exponential_rest(r)


def _power_of_two(exponent: Value) -> Value:
    """From an integer whose lowest bits are the exponent plus `_BIAS`."""
    return _from_bits(exponent << 52)


def _exp(x: Value) -> Value:
    exponent, f = _split_exponential(_clipped(x, -746, 710), 2 * _BIAS)
    # Two factors, so that the result overflows and underflows where it should.
    first = exponent >> 1
    scale = _power_of_two(first)
    return (scale * f + scale) * _power_of_two(exponent - first)


def _expm1(x: Value) -> Value:
    exponent, f = _split_exponential(_clipped(x, -40, 710), _BIAS - 1)
    half = _power_of_two(exponent)
    return x.code.select(abs(x) < 1e-300, x, (half * f + (half - 0.5)) * 2)


def _tanh(x: Value) -> Value:
    exponent, f = _split_exponential(_clipped(abs(x) * 2, 0, 40), _BIAS)
    scale = _power_of_two(exponent)
    grown = scale * f + (scale - 1)
    return x.code.intrinsic("copysign", grown / (grown + 2), x)


def _phi2(z: Value) -> Value:
    return _unless(abs(z) > _NEAR_ZERO, _exponential_rest(z), lambda: (_expm1(z) / z - 1) / z)


def _sinh(x: Value) -> Value:
    grown = _expm1(abs(x))
    size = (grown + grown / (grown + 1)) * 0.5
    return _unless(abs(x) > 700, x.code.intrinsic("copysign", size, x), partial(_from_library, "sinh", x))


def _cosh(x: Value) -> Value:
    grown = _exp(abs(x))
    return _unless(abs(x) > 700, (grown + 1 / grown) * 0.5, partial(_from_library, "cosh", x))


def _log(x: Value) -> Value:
    select = x.code.select
    tiny = x < 2.0**-1022
    # x = 2^k (1 + f), with 1 + f between the roots of 1/2 and of 2.
    bits = _bits(select(tiny, x * 2.0**54, x)) + (_ONE - _ROOT_OF_HALF)
    k = _from_bits((bits >> 52) | 0x4330000000000000) - select(tiny, x.like(2.0**52 + 1077), 2.0**52 + 1023)
    f = _from_bits((bits & (2**52 - 1)) + _ROOT_OF_HALF) - 1
    # log(1 + f) = 2 atanh(s), and 2 s = f - s f.
    s = f / (f + 2)
    square = s * s
    rest = square * _polynomial(square, [2 / (2 * n + 3) for n in range(10)])
    result = k * _LN_2[0] + (f - (s * (f - rest) - k * _LN_2[1]))
    result = select(x < math.inf, result, x)
    result = select(x < 0, x.like(math.nan), result)
    return select(x.equals(0), x.like(-math.inf), result)


def _power(a: Value, b: Value) -> Value:
    exponent = b * _log(a)
    # The rounding of a large exponent would cost digits. Negative, zero and infinite operands land here too.
    return _unless(~(abs(exponent) < 40), _exp(exponent), partial(_from_library, "pow", a, b))


def whole_power(a: Value, count: int) -> Value:
    if count < 0:
        return whole_power(1 / a, -count)
    if count < 2:
        return a if count else a.like(1)
    root = whole_power(a, count // 2)
    return root * root * a if count % 2 else root * root


# Angles.


def _wave(name: str, quarter_turns: int, x: Value) -> Value:
    """The sine, ahead by so many quarter turns."""
    rounded = x * (2 / math.pi) + _ROUNDING
    k = rounded - _ROUNDING
    r = ((x - k * _HALF_PI[0]) - k * _HALF_PI[1]) - k * _HALF_PI[2]
    square = r * r
    sine = r * _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(9)])
    cosine = _polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in range(9)])
    quadrant = _bits(rounded) + quarter_turns
    size = x.code.select((quadrant & 1).differs(0), cosine, sine)
    signed = _from_bits(_bits(size) ^ ((quadrant & 2) << 62))
    return _unless(abs(x) > _LARGEST_ANGLE, signed, partial(_from_library, name, x))


# Switches.


def _number(test: Value) -> Value:
    return test.code.select(test, test.code.constant(test.type.of("double"), 1), 0)


def _sign(x: Value) -> Value:
    select = x.code.select
    return select(x > 0, x.like(1), select(x < 0, x.like(-1), abs(x)))


def _mod(a: Value, b: Value) -> Value:
    """With the sign of b."""
    rest = _from_library("fmod", a, b)
    return a.code.select(rest.differs(0) & ((rest < 0) ^ (b < 0)), rest + b, rest)


def _test(compare: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    return lambda a, b: _number(compare(a, b))


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": _power,
    "mod": _mod,
    "min": lambda a, b: a.code.select((a < b) | a.differs(a), a, b),
    "max": lambda a, b: a.code.select((a > b) | a.differs(a), a, b),
    "where": lambda test, a, b: a.code.select(test.differs(0), a, b),
    "exp": _exp,
    "expm1": _expm1,
    "phi2": _phi2,
    "log": _log,
    "log2": lambda a: _log(a) * (1 / math.log(2)),
    "log10": lambda a: _log(a) * (1 / math.log(10)),
    "sin": partial(_wave, "sin", 0),
    "cos": partial(_wave, "cos", 1),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sech": lambda a: 1 / _cosh(a),
    "abs": abs,
    "sqrt": lambda a: a.code.intrinsic("sqrt", a),
    "floor": lambda a: a.code.intrinsic("floor", a),
    "ceil": lambda a: a.code.intrinsic("ceil", a),
    "round": lambda a: _sign(a) * a.code.intrinsic("floor", abs(a) + 0.5),
    "sign": _sign,
    "heaviside": lambda a: _sign(a) * 0.5 + 0.5,
    "<": _test(operator.lt),
    "<=": _test(operator.le),
    ">": _test(operator.gt),
    ">=": _test(operator.ge),
    "==": _test(Value.equals),
    "!=": _test(Value.differs),
    "and": _test(lambda a, b: a.differs(0) & b.differs(0)),
    "or": _test(lambda a, b: a.differs(0) | b.differs(0)),
    "not": lambda a: _number(a.equals(0)),
    **{
        name: partial(_from_library, name)
        for name in "atan2 hypot cbrt log1p tan asin acos atan asinh acosh atanh erf erfc".split()  # noqa: SIM905
    },
}


def interpolated(knots: Memory, values: Memory, count: int, has_jumps: bool, at: Value) -> Value:
    """A `Curve` with `count` rows."""
    code = at.code
    select = code.select

    def gather(column: Memory, rows: Value) -> Value:
        return code.vector([column[row] for row in rows.lanes()])

    def limit(is_passed: Callable[[Value, Value], Value]) -> Value:
        before = code.constant(at.type.of("i64"), 0)
        last = before.like(count - 1)
        for halving in reversed(range(count.bit_length())):
            tried = code.intrinsic("smin", before + 2**halving, last)
            before = select(is_passed(gather(knots, tried), at), tried, before)
        start = gather(knots, before)
        after = select(is_passed(start, at), code.intrinsic("smin", before + 1, last), before)
        width = gather(knots, after) - start
        share = _clipped((at - start) / select(width > 0, width, 1), 0, 1)
        low = gather(values, before)
        return low + share * (gather(values, after) - low)

    return (limit(operator.le) + limit(operator.lt)) * 0.5 if has_jumps else limit(operator.le)
