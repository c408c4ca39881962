"""Elementary functions on lanes, as LLVM IR: range reduction, then a polynomial.

Each is within a few units in the last place of the C library, which takes the rare lanes that the
reduction cannot. A lane's result never depends on the other lanes.
"""

import functools
import math
from collections.abc import Callable, Sequence

from llvmlite import ir

from ...kernels._frame import Frame
from ...kernels._ir import Effect, Query
from ...kernels._operators import constant, load
from ...kernels._values import Aggregate, Value, expression
from ._builder import INT64, VECTOR, Emit, any_true, compare, lane_by_lane, llvm, store
from ._intrinsics import PRIMITIVES, ROWS
from ._target import WIDTH

_INTEGERS = ir.VectorType(INT64, WIDTH)
# Adding this rounds to an integer, which the sum's last bits then hold.
_ROUNDER, _ROUNDER_BITS = 1.5 * 2.0**52, 0x4338000000000000
_ONE_BITS, _ROOT_HALF_BITS, _MANTISSA = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 2**52 - 1
_SMALLEST_NORMAL = 2.0**-1022
# In pieces so short that their products with the integer are exact.
_LN2 = [*map(float.fromhex, ("0x1.62e42feep-1", "0x1.a39ef35793c76p-33"))]
_HALF_PI = [
    *map(float.fromhex, ("0x1.921fb544p+0", "0x1.0b4611a6p-34", "0x1.3198a2ep-69")),
    float.fromhex("0x1.b839a252049c1p-104"),
]
_PI_REST = 1.2246467991473532e-16
_LARGEST_ANGLE, _LARGEST_EXPONENT = 1e6, 64.0
# Taylor series, but for the last: a Chebyshev fit of (atan(t) / t - 1) / t² up to t = tan(π / 8).
_EXP = [1 / math.factorial(j) for j in range(2, 14)]
_LOG = [2 / j for j in range(3, 23, 2)]
_SIN = [(-1) ** j / math.factorial(2 * j + 1) for j in range(1, 9)]
_COS = [(-1) ** j / math.factorial(2 * j) for j in range(1, 9)]
_ATAN = [
    -0.3333333333333333, 0.1999999999999548, -0.14285714284657894, 0.11111111014561013,
    -0.09090904549884611, 0.07692182535116648, -0.06664502215671447, 0.058580687568615106,
    -0.05085030492810941, 0.03921955253255129, -0.019162068915902577,
]  # fmt: skip


def _binary(on_floats: str, on_integers: str, flipped: bool = False) -> Callable[..., "_Value"]:
    def method(self: "_Value", other: "Operand") -> "_Value":
        pair = self.value, self.like(other).value
        instruction = getattr(self.builder, on_floats if pair[0].type == VECTOR else on_integers)
        return self.like(instruction(*(pair[::-1] if flipped else pair)))

    return method


def _comparison(symbol: str) -> Callable[..., "_Value"]:
    return lambda a, b: a.like(compare(symbol)(a.builder, a.value, a.like(b).value))


class _Value:
    """Lanes of floats, integers or truths, whose operators write IR. Nothing is reassociated."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.value = value

    __add__ = __radd__ = _binary("fadd", "add")
    __sub__ = _binary("fsub", "sub")
    __rsub__ = _binary("fsub", "sub", flipped=True)
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __truediv__ = _binary("fdiv", "sdiv")
    __and__ = _binary("", "and_")
    __or__ = _binary("", "or_")
    __lshift__ = _binary("", "shl")
    __rshift__ = _binary("", "ashr")
    __lt__, __le__, __gt__, __ge__, equals = map(_comparison, ("<", "<=", ">", ">=", "=="))

    def __abs__(self) -> "_Value":
        return self.apply(llvm("fabs"))

    def __neg__(self) -> "_Value":
        return self.like(self.builder.fneg(self.value))

    def __invert__(self) -> "_Value":
        return self.like(self.builder.xor(self.value, self.value.type([1] * WIDTH)))

    def like(self, other: "Operand | ir.Value") -> "_Value":
        if isinstance(other, float | int):
            other = (VECTOR if isinstance(other, float) else _INTEGERS)([other] * WIDTH)
        return other if isinstance(other, _Value) else _Value(self.builder, other)

    def apply(self, emit: Emit, *others: "Operand") -> "_Value":
        return self.like(emit(self.builder, self.value, *(self.like(x).value for x in others)))

    def times_plus(self, factor: "Operand", term: "Operand") -> "_Value":
        return self.apply(llvm("fmuladd"), factor, term)

    def with_sign_of(self, other: "_Value") -> "_Value":
        return self.apply(llvm("copysign"), other)

    def choose(self, if_true: "Operand", if_false: "Operand") -> "_Value":
        return self.apply(ir.IRBuilder.select, if_true, if_false)

    def recast(self) -> "_Value":
        """The bits of floats, or the floats with these bits."""
        kind = _INTEGERS if self.value.type == VECTOR else VECTOR
        return self.like(self.builder.bitcast(self.value, kind))

    def has_bit(self, bit: int) -> "_Value":
        return self.like(self.builder.icmp_unsigned("!=", (self & bit).value, _INTEGERS(None)))

    def clamp(self, low: float, high: float) -> "_Value":
        return (self < low).choose(low, (self > high).choose(high, self))  # NaN stays

    def head(self) -> "_Value":
        """The leading 26 bits, so that the product of two heads is exact."""
        return (self.recast() & -(2**27)).recast()


Operand = _Value | float


def _function(body: Callable[..., _Value]) -> Emit:
    return lambda builder, *values: body(*(_Value(builder, x) for x in values)).value


def _polynomial(x: _Value, coefficients: Sequence[float]) -> _Value:
    """Horner's rule on the even and the odd powers, which halves the latency."""
    square = x * x
    halves = (map(x.like, coefficients[first::2][::-1]) for first in range(2))
    even, odd = (functools.reduce(square.times_plus, half) for half in halves)
    return x.times_plus(odd, even)


def _or_library(name: str, is_rare: _Value, usual: _Value, *arguments: _Value) -> _Value:
    builder = usual.builder
    before = builder.block
    with builder.if_then(any_true(builder, is_rare.value), likely=False):
        mixed = is_rare.choose(arguments[0].apply(lane_by_lane(name), *arguments[1:]), usual)
        inside = builder.block
    result = builder.phi(VECTOR)
    result.add_incoming(usual.value, before)
    result.add_incoming(mixed.value, inside)
    return usual.like(result)


def _reduce(x: _Value, period: Sequence[float]) -> tuple[_Value, _Value]:
    """The nearest whole number of periods, and the rest."""
    rounded = x.times_plus(1 / sum(period), _ROUNDER)
    count = rounded - _ROUNDER
    for piece in period:
        x = count.times_plus(-piece, x)
    return rounded.recast() - _ROUNDER_BITS, x


def _two_to(k: _Value) -> _Value:
    return ((k + 1023) << 52).recast()


def _small_expm1(r: _Value) -> _Value:
    return (r * r).times_plus(_polynomial(r, _EXP), r)


def _exp(x: _Value, rest: Operand = -0.0) -> _Value:
    k, r = _reduce(x.clamp(-746.0, 710.0), _LN2)
    half = k >> 1  # two factors reach both infinity and the subnormals
    return (1.0 + _small_expm1(r + rest)) * _two_to(half) * _two_to(k - half)


def _expm1(x: _Value) -> _Value:
    k, r = _reduce(x, _LN2)
    half = _two_to(k - 1)
    return (abs(x) < 2.0**-54).choose(x, 2.0 * half.times_plus(_small_expm1(r), half - 0.5))


def _log_parts(x: _Value) -> tuple[_Value, _Value, _Value]:
    """k, f and a tail, with log x = k log 2 + f - f² / 2 + tail, for a positive normal x."""
    shifted = x.recast() + (_ONE_BITS - _ROOT_HALF_BITS)
    k = ((shifted >> 52) + (_ROUNDER_BITS - 1023)).recast() - _ROUNDER
    f = ((shifted & _MANTISSA) + _ROOT_HALF_BITS).recast() - 1.0
    s = f / (2.0 + f)
    return k, f, s * (s * s).times_plus(_polynomial(s * s, _LOG), 0.5 * f * f)


def _log(x: _Value, rest: Operand = -0.0) -> _Value:
    is_tiny = x < _SMALLEST_NORMAL
    k, f, tail = _log_parts(is_tiny.choose(x * 2.0**54, x))
    k = is_tiny.choose(k - 54.0, k)
    usual = k.times_plus(_LN2[0], f - (0.5 * f * f - (k.times_plus(_LN2[1], tail) + rest)))
    edge = x.equals(0.0).choose(-math.inf, (x > 0.0).choose(x, math.nan))
    return ((x > 0.0) & (x < math.inf)).choose(usual, edge)


def _angle(y: _Value, x: _Value) -> _Value:
    """Of a point in the first quadrant."""
    is_steep = y > x
    low = is_steep.choose(x, y)
    high = is_steep.choose(y, x)
    is_middle = low > math.tan(math.pi / 8) * high
    t = is_middle.choose(low - high, low) / is_middle.choose(low + high, high)
    angle = (t * t * t).times_plus(_polynomial(t * t, _ATAN), t)
    angle = is_middle.choose(math.pi / 4 + (angle + _PI_REST / 4), angle)
    return is_steep.choose(math.pi / 2 - (angle - _PI_REST / 2), angle)


@_function
def exp(x: _Value) -> _Value:
    return _exp(x)


@_function
def expm1(x: _Value) -> _Value:
    return _expm1(x.clamp(-40.0, 710.0))


@_function
def tanh(x: _Value) -> _Value:
    t = _expm1(2.0 * (abs(x) > 20.0).choose(20.0, abs(x)))
    return (t / (t + 2.0)).with_sign_of(x)


@_function
def log(x: _Value) -> _Value:
    return _log(x)


@_function
def log1p(x: _Value) -> _Value:
    rounded = 1.0 + x
    return _log(rounded, (x - (rounded - 1.0)) / rounded).with_sign_of(x)


@_function
def power(x: _Value, y: _Value) -> _Value:
    """exp(y log x), with the logarithm and the product each kept as a sum of two floats."""
    k, f, tail = _log_parts(x)
    half_square = 0.5 * f.head() * f.head()
    whole = k * _LN2[0]
    part = f - half_square
    high = whole + part
    low = ((f - part) - half_square) + ((whole - high) + part)
    low = low + (k.times_plus(_LN2[1], tail) - 0.5 * (f - f.head()) * (f + f.head()))
    head = (high + low).head()
    usual = _exp(y.head() * head, (y - y.head()).times_plus(head, y * ((high - head) + low)))
    is_usual = (x >= _SMALLEST_NORMAL) & (x < math.inf) & (abs(y) <= _LARGEST_EXPONENT)
    return _or_library("pow", ~is_usual, usual, x, y)


def _emit_sincos(builder: ir.IRBuilder, angle: ir.Value, pair: ir.Value) -> None:
    x = _Value(builder, angle)
    k, r = _reduce(x, _HALF_PI)
    square = r * r
    odd = (r * square).times_plus(_polynomial(square, _SIN), r)
    even = square.times_plus(_polynomial(square, _COS), 1.0)
    sine = k.has_bit(1).choose(even, odd)
    cosine = k.has_bit(1).choose(odd, even)
    sine = x.equals(0.0).choose(x, k.has_bit(2).choose(-sine, sine))
    cosine = (k + 1).has_bit(2).choose(-cosine, cosine)
    is_rare = abs(x) > _LARGEST_ANGLE
    store(builder, pair, INT64(0), _or_library("sin", is_rare, sine, x).value)
    store(builder, pair, INT64(1), _or_library("cos", is_rare, cosine, x).value)


def _both(x: Value) -> Value:
    raise NotImplementedError


def _write_both(frame: Frame, angle: Value) -> Value:
    """An intrinsic has one result at most, so these two come by way of the stack."""
    pair = frame.temporary(ROWS)
    frame.emit(Query("stack", (constant(2),), pair))
    frame.emit(Effect(_emit_sincos, (expression(angle), pair), ()))
    return Aggregate(tuple, (load(pair, constant(0)), load(pair, constant(1))))


def sincos(x: Value) -> Value:
    """In the kernel language."""
    return _both(x)


@_function
def atan(x: _Value) -> _Value:
    return _angle(abs(x), x.like(1.0)).with_sign_of(x)


@_function
def atan2(y: _Value, x: _Value) -> _Value:
    angle = _angle(abs(y), abs(x))
    size = abs(x) + abs(y)
    usual = (x < 0.0).choose(math.pi - (angle - _PI_REST), angle).with_sign_of(y)
    return _or_library("atan2", ~((size > 1e-290) & (size < math.inf)), usual, y, x)


PRIMITIVES[_both] = _write_both
# By the names of their instructions.
FUNCTIONS = {
    "exp": exp, "expm1": expm1, "log": log, "log1p": log1p, "tanh": tanh, "atan": atan,
    "atan2": atan2, "pow": power,
}  # fmt: skip
