"""The ATen operations that act element by element, on expressions."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy
import torch

from ..ir import _symbolic as sym
from ..ir._symbolic import Symbolic, operation, where

Rule = Callable[..., Symbolic | Sequence[Symbolic | None]]

_TAIL = 2.0  # from here on, 1 - erf loses more than two digits


def _clamp(x: Symbolic, low: Symbolic | float | None, high: Symbolic | float | None) -> Symbolic:
    # A selection, not fmin and fmax: PyTorch's slope at the edge is 1, theirs a half.
    if low is not None:
        x = where(x < low, low, x)
    return x if high is None else where(x > high, high, x)


def _sigmoid(x: Symbolic) -> Symbolic:
    small = sym.exp(where(x < 0, x, -x))  # never overflows, so the slope stays finite
    return where(x < 0, small, 1) / (1 + small)


def _softplus(
    x: Symbolic, beta: Symbolic | float = 1.0, threshold: Symbolic | float = 20.0
) -> Symbolic:
    return where(x * beta > threshold, x, sym.log1p(sym.exp(x * beta)) / beta)


def _log_add_exp(x: Symbolic, y: Symbolic) -> Symbolic:
    larger, smaller = where(x < y, y, x), where(x < y, x, y)
    is_infinite = sym.equal(abs(larger), math.inf)
    return larger + where(is_infinite, 0, sym.log1p(sym.exp(smaller - larger)))


@functools.cache
def _tail_series() -> list[float]:
    """x exp(x²) erfc(x) from `_TAIL` on, as a polynomial in 2 `_TAIL` / x - 1."""

    def scaled(u: Any) -> Any:
        x = 2 * _TAIL / (u + 1)
        return x * scipy.special.erfcx(x)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, 20))[::-1].tolist()


def _scaled_tail(x: Symbolic) -> Symbolic:
    u = 2 * _TAIL / x - 1
    return functools.reduce(lambda total, term: total * u + term, _tail_series(), sym.lift(0)) / x


def _erfc(x: Symbolic) -> Symbolic:
    return where(x > _TAIL, sym.exp(-x * x) * _scaled_tail(x), 1 - operation("erf")(x))


def _log_normal_cdf(x: Symbolic) -> Symbolic:
    t = x / math.sqrt(2)
    return where(-t > _TAIL, sym.log(_scaled_tail(-t) / 2) - t * t, sym.log1p(-_erfc(t) / 2))


def _is_across(rest: Symbolic, y: Symbolic) -> Symbolic:
    """Whether C's remainder by y has the wrong sign for Python's."""
    return sym.sign(rest) * sym.sign(y) < 0


def _remainder(x: Symbolic, y: Symbolic) -> Symbolic:
    rest = sym.fmod(x, y)
    return where(_is_across(rest, y), rest + y, rest)


def _divide(x: Symbolic, y: Symbolic, rounding_mode: str | None = None) -> Symbolic:
    if rounding_mode != "floor":
        return x / y if rounding_mode is None else truncate(x / y)
    rest = sym.fmod(x, y)  # 1 // 0.1 is 9, although 1 / 0.1 rounds to 10
    return where(~y, x / y, _round((x - rest) / y) - _is_across(rest, y))


def truncate(x: Symbolic) -> Symbolic:
    return where(x < 0, sym.ceil(x), sym.floor(x))


def _round(x: Symbolic) -> Symbolic:
    down = sym.floor(x)
    is_odd = sym.unequal(down, 2 * sym.floor(down / 2))  # ties go to the even neighbour
    return down + where(is_odd, x - down >= 0.5, x - down > 0.5)


def wrap(x: Symbolic, dtype: torch.dtype) -> Symbolic:
    """A whole number as an integer type stores it."""
    limits = torch.iinfo(dtype)
    return x - 2.0**limits.bits * sym.floor((x - limits.min) / 2.0**limits.bits)


# Operations applied element by element. Every positional argument is broadcast.
ELEMENTWISE: dict[str, Callable[..., Symbolic]] = {
    **{
        name: operation(name)
        for name in """sqrt exp expm1 log log1p sin cos tan asin acos atan atan2 sinh cosh
            tanh asinh acosh atanh erf floor ceil sign fmod hypot eq ne""".split()
    },
    **{name: getattr(operator, name) for name in """mul neg pow lt le gt ge""".split()},
    "add": lambda x, y, alpha=1: x + alpha * y,
    "sub": lambda x, y, alpha=1: x - alpha * y,
    "rsub": lambda x, y, alpha=1: y - alpha * x,
    "div": _divide,
    "_neg_view": operator.neg,
    "floor_divide": lambda x, y: _divide(x, y, "floor"),
    "addcmul": lambda x, a, b, value=1: x + value * a * b,
    "addcdiv": lambda x, a, b, value=1: x + value * a / b,
    "lerp": lambda start, end, weight: start + weight * (end - start),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / sym.sqrt(x),
    "exp2": lambda x: sym.exp(x * math.log(2)),
    "log2": lambda x: sym.log(x) / math.log(2),
    "log10": lambda x: sym.log(x) / math.log(10),
    "logaddexp": _log_add_exp,
    "erfc": _erfc,
    "special_log_ndtr": _log_normal_cdf,
    "abs": abs,
    "sgn": sym.sign,
    "trunc": truncate,
    "round": _round,
    "remainder": _remainder,
    "minimum": sym.minimum,
    "maximum": sym.maximum,
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "clamp": lambda x, min=None, max=None: _clamp(x, min, max),
    "clamp_min": lambda x, low: _clamp(x, low, None),
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "hardtanh": lambda x, low=-1.0, high=1.0: _clamp(x, low, high),
    "isnan": lambda x: sym.unequal(x, x),
    "isinf": lambda x: sym.equal(abs(x), math.inf),
    **dict.fromkeys(("logical_not", "bitwise_not"), operator.invert),
    **dict.fromkeys(("logical_and", "bitwise_and"), sym.both),
    **dict.fromkeys(("logical_or", "bitwise_or"), sym.either),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda x, y: sym.unequal(~x, ~y)),
    "relu": lambda x: where(x <= 0, 0, x),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, slope * x),
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "softplus": _softplus,
    "threshold_backward": lambda grad, x, threshold: where(x <= threshold, 0, grad),
    "sigmoid_backward": lambda grad, y: grad * y * (1 - y),
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "softplus_backward": lambda grad, x, beta, threshold: (
        grad * where(x * beta > threshold, 1, _sigmoid(x * beta))
    ),
}
