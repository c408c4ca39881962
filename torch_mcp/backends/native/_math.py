"""Elementary functions on lanes, in the kernel language: range reduction, then a polynomial.

Each is within a few units in the last place of the C library, which takes the rare lanes that the
reduction cannot. A lane's result never depends on the other lanes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from ...kernels._operators import real
from ...solver import _arithmetic
from ...solver._arithmetic import inlined, where
from ._intrinsics import PRIMITIVES
from ._lanes import add_bits, any_lane, keep_bits, shift_bits_down, shift_bits_up

Lanes = Any  # or one float


class _Polynomial:
    def __init__(self, coefficients: Sequence[float]) -> None:
        self.highest_even, *self.even = coefficients[0::2][::-1]
        self.highest_odd, *self.odd = coefficients[1::2][::-1]

    @inlined
    def at(self, x: Lanes) -> Lanes:
        """Horner's rule on the even and the odd powers, which halves the latency."""
        square = x * x
        even = self.highest_even
        odd = self.highest_odd
        for of_even in self.even:
            even = square * even + of_even
        for of_odd in self.odd:
            odd = square * odd + of_odd
        return x * odd + even


# Adding this rounds to an integer, which the sum's last bits then hold.
_ROUNDER, _ROUNDER_BITS = 1.5 * 2.0**52, 0x4338000000000000
_ONE_BITS, _ROOT_HALF_BITS, _MANTISSA = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 2**52 - 1
_SMALLEST_NORMAL, _SUBNORMAL_SCALE = 2.0**-1022, 2.0**54
# In pieces so short that their products with the integer are exact.
_LN2 = [*map(float.fromhex, ("0x1.62e42feep-1", "0x1.a39ef35793c76p-33"))]
_HALF_PI = [
    *map(float.fromhex, ("0x1.921fb544p+0", "0x1.0b4611a6p-34", "0x1.3198a2ep-69")),
    float.fromhex("0x1.b839a252049c1p-104"),
]
_PER_LN2, _PER_HALF_PI = 1 / sum(_LN2), 1 / sum(_HALF_PI)
_TAN_EIGHTH = math.tan(math.pi / 8)
_PI_REST = 1.2246467991473532e-16
_LARGEST_ANGLE, _LARGEST_EXPONENT = 1e6, 64.0
# Taylor series, but for the last: a Chebyshev fit of (atan(t) / t - 1) / t² up to t = tan(π / 8).
_EXP = _Polynomial([1 / math.factorial(j) for j in range(2, 14)])
_LOG = _Polynomial([2 / j for j in range(3, 23, 2)])
_SIN = _Polynomial([(-1) ** j / math.factorial(2 * j + 1) for j in range(1, 9)])
_COS = _Polynomial([(-1) ** j / math.factorial(2 * j) for j in range(1, 9)])
_ATAN = _Polynomial([
    -0.3333333333333333, 0.1999999999999548, -0.14285714284657894, 0.11111111014561013,
    -0.09090904549884611, 0.07692182535116648, -0.06664502215671447, 0.058580687568615106,
    -0.05085030492810941, 0.03921955253255129, -0.019162068915902577,
])  # fmt: skip


@inlined
def _nearest(x: Lanes, factor: float) -> Lanes:
    """The integer that is nearest to their product."""
    return (x * factor + _ROUNDER) - _ROUNDER


@inlined
def _reduce(x: Lanes, count: Lanes, period: Sequence[float]) -> Lanes:
    for piece in period:
        x = x - count * piece
    return x


@inlined
def _two_to(k: Lanes) -> Lanes:
    return shift_bits_up(k + (_ROUNDER + 1023), 52)


@inlined
def _head(x: Lanes) -> Lanes:
    """The leading 26 bits, so that the product of two heads is exact."""
    return keep_bits(x, -(2**27))


@inlined
def _clamp(x: Lanes, low: float, high: float) -> Lanes:
    return where(x < low, low, where(x > high, high, x))  # NaN stays


@inlined
def _small_expm1(r: Lanes) -> Lanes:
    return r * r * _EXP.at(r) + r


@inlined
def _exp(x: Lanes, rest: Lanes) -> Lanes:
    x = _clamp(x, -746.0, 710.0)
    k = _nearest(x, _PER_LN2)
    half = _nearest(k, 0.5)  # two factors reach both infinity and the subnormals
    return (1.0 + _small_expm1(_reduce(x, k, _LN2) + rest)) * _two_to(half) * _two_to(k - half)


@inlined
def _expm1(x: Lanes) -> Lanes:
    k = _nearest(x, _PER_LN2)
    half = _two_to(k - 1.0)
    usual = 2.0 * (half * _small_expm1(_reduce(x, k, _LN2)) + (half - 0.5))
    return where(abs(x) < 1.0 / _SUBNORMAL_SCALE, x, usual)


@inlined
def _log_parts(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """k, f and a tail, with log x = k log 2 + f - f² / 2 + tail, for a positive normal x."""
    shifted = add_bits(x, _ONE_BITS - _ROOT_HALF_BITS)
    k = add_bits(shift_bits_down(shifted, 52), _ROUNDER_BITS - 1023) - _ROUNDER
    f = add_bits(keep_bits(shifted, _MANTISSA), _ROOT_HALF_BITS) - 1.0
    s = f / (2.0 + f)
    return k, f, s * (0.5 * f * f + s * s * _LOG.at(s * s))


@inlined
def _log(x: Lanes, rest: Lanes) -> Lanes:
    is_tiny = x < _SMALLEST_NORMAL
    k, f, tail = _log_parts(where(is_tiny, x * _SUBNORMAL_SCALE, x))
    k = where(is_tiny, k - 54.0, k)
    usual = k * _LN2[0] + (f - (0.5 * f * f - (k * _LN2[1] + tail + rest)))
    edge = where(x == 0.0, -math.inf, where(x > 0.0, x, math.nan))
    return where((x > 0.0) & (x < math.inf), usual, edge)


@inlined
def _angle(y: Lanes, x: Lanes) -> Lanes:
    """Of a point in the first quadrant."""
    is_steep = y > x
    low = where(is_steep, x, y)
    high = where(is_steep, y, x)
    is_middle = low > _TAN_EIGHTH * high
    t = where(is_middle, low - high, low) / where(is_middle, low + high, high)
    angle = t * t * t * _ATAN.at(t * t) + t
    angle = where(is_middle, math.pi / 4 + (angle + _PI_REST / 4), angle)
    return where(is_steep, math.pi / 2 - (angle - _PI_REST / 2), angle)


def exp(x: Lanes) -> Lanes:
    return _exp(x, -0.0)


def expm1(x: Lanes) -> Lanes:
    return _expm1(_clamp(x, -40.0, 710.0))


def tanh(x: Lanes) -> Lanes:
    t = _expm1(2.0 * _clamp(abs(x), 0.0, 20.0))
    return math.copysign(t / (t + 2.0), x)


def log(x: Lanes) -> Lanes:
    return _log(x, -0.0)


def log1p(x: Lanes) -> Lanes:
    rounded = 1.0 + x
    return math.copysign(_log(rounded, (x - (rounded - 1.0)) / rounded), x)


def power(x: Lanes, y: Lanes) -> Lanes:
    """exp(y log x), with the logarithm and the product each kept as a sum of two floats."""
    k, f, tail = _log_parts(x)
    half_square = 0.5 * _head(f) * _head(f)
    whole = k * _LN2[0]
    part = f - half_square
    high = whole + part
    low = ((f - part) - half_square) + ((whole - high) + part)
    low = low + (k * _LN2[1] + tail - 0.5 * (f - _head(f)) * (f + _head(f)))
    head = _head(high + low)
    usual = _exp(_head(y) * head, y * ((high - head) + low) + (y - _head(y)) * head)
    is_usual = (x >= _SMALLEST_NORMAL) & (x < math.inf) & (abs(y) <= _LARGEST_EXPONENT)
    return where(is_usual, usual, math.pow(x, y)) if any_lane(~is_usual) else usual


def sincos(x: Lanes) -> tuple[Lanes, Lanes]:
    k = _nearest(x, _PER_HALF_PI)
    r = _reduce(x, k, _HALF_PI)
    square = r * r
    odd = r * square * _SIN.at(square) + r
    even = square * _COS.at(square) + 1.0
    quadrant = k - 4.0 * _nearest(k, 0.25)  # from -2 to 2
    is_upright = abs(quadrant) == 1.0
    is_opposite = abs(quadrant) == 2.0
    sine = where(is_upright, even, odd)
    cosine = where(is_upright, odd, even)
    sine = where(x == 0.0, x, where(is_opposite | (quadrant == -1.0), -sine, sine))
    cosine = where(is_opposite | (quadrant == 1.0), -cosine, cosine)
    is_rare = abs(x) > _LARGEST_ANGLE
    if any_lane(is_rare):
        return where(is_rare, math.sin(x), sine), where(is_rare, math.cos(x), cosine)
    return sine, cosine


def atan(x: Lanes) -> Lanes:
    return math.copysign(_angle(abs(x), 1.0), x)


def atan2(y: Lanes, x: Lanes) -> Lanes:
    angle = _angle(abs(y), abs(x))
    size = abs(x) + abs(y)
    usual = math.copysign(where(x < 0.0, math.pi - (angle - _PI_REST), angle), y)
    is_usual = (size > 1e-290) & (size < math.inf)
    return where(is_usual, usual, math.atan2(y, x)) if any_lane(~is_usual) else usual


PRIMITIVES[_arithmetic.log] = lambda frame, x: frame.caller.call(frame, log, [real(x)], {})
# By the names of their instructions.
FUNCTIONS: dict[str, Callable[..., Lanes]] = {
    "exp": exp, "expm1": expm1, "log": log, "log1p": log1p, "tanh": tanh, "atan": atan,
    "atan2": atan2, "pow": power,
}  # fmt: skip
