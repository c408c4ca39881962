"""Complex arithmetic inside a real function, on pairs of real tensors."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ir import _symbolic as sym
from ..ir._symbolic import Operand, Symbolic, lift, operation, where
from ..tracing._graph import Invocation, Node, Untraceable
from ..tracing._promotion import map_leaves
from ._algebra import solve
from ._rules import ACCUMULATES, MOVES

_sin, _cos, _sinh, _cosh, _atan2, _hypot = map(operation, "sin cos sinh cosh atan2 hypot".split())
# The operations that are linear over the reals in these arguments together.
_LINEAR = {
    **MOVES,
    **{name: (0, position) for name, position in ACCUMULATES.items()},
    **dict.fromkeys(("sum", "mean", "cumsum", "neg"), (0,)),
    "where": (1, 2),
    "masked_fill": (0, 2),
}
_BILINEAR = {"dot", "mv", "mm", "bmm"}


class Complex:
    def __init__(self, real: Operand, imag: Operand = 0.0) -> None:
        self.real, self.imag = map(
            Symbolic, np.broadcast_arrays(lift(real).nodes, lift(imag).nodes)
        )
        self.shape = self.real.shape

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        return _product(operator.mul, self, other)

    def __truediv__(self, other: "Complex") -> "Complex":
        return self * other.conj() * Complex(1 / (other.real**2 + other.imag**2))

    def __abs__(self) -> Symbolic:
        return _hypot(self.real, self.imag)

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def angle(self) -> Symbolic:
        return _atan2(self.imag, self.real)


def _pair(x: Operand | Complex | complex) -> Complex:
    if isinstance(x, Complex):
        return x
    if isinstance(x, complex) or (isinstance(x, Tensor) and x.is_complex()):
        return Complex(x.real, x.imag)
    return Complex(x)


def _product(times: Callable[[Symbolic, Symbolic], Symbolic], x: Complex, y: Complex) -> Complex:
    real = times(x.real, y.real) - times(x.imag, y.imag)
    return Complex(real, times(x.real, y.imag) + times(x.imag, y.real))


def _polar(size: Symbolic, angle: Symbolic) -> Complex:
    return Complex(size * _cos(angle), size * _sin(angle))


def _exp(x: Complex) -> Complex:
    return _polar(sym.exp(x.real), x.imag)


def _log(x: Complex) -> Complex:
    return Complex(sym.log(abs(x)), x.angle())


def _power(x: Operand | Complex | complex, exponent: Operand | Complex | complex) -> Complex:
    x = _pair(x)
    if not isinstance(exponent, int | float) or exponent % 1 or abs(exponent) > 100:
        return _exp(_pair(exponent) * _log(x))
    result = Complex(np.ones(x.shape))
    for _ in range(int(abs(exponent))):
        result = result * x
    return result if exponent >= 0 else Complex(1.0) / result


def _solve(
    matrix: Complex, rhs: Complex, *, left: bool = True, **_: object
) -> tuple[Complex] | None:
    """As a real system of twice the size."""
    if not left:
        return None
    is_vector = len(rhs.shape) == 1 or rhs.shape == matrix.shape[:-1]
    a, b = matrix.real.nodes, matrix.imag.nodes
    real = Symbolic(np.block([[a, (-matrix.imag).nodes], [b, a]]))
    stacked = Symbolic(np.concatenate([rhs.real.nodes, rhs.imag.nodes], -1 if is_vector else -2))
    found = solve(real, stacked[..., None])[..., 0] if is_vector else solve(real, stacked)
    return (Complex(*map(Symbolic, np.split(found.nodes, 2, -1 if is_vector else -2))),)


# Each positional argument arrives as a `Complex`.
_RULES: dict[str, Callable[..., object]] = {
    "add": lambda x, y, alpha=1: x + _pair(alpha) * y,
    "sub": lambda x, y, alpha=1: x - _pair(alpha) * y,
    "rsub": lambda x, y, alpha=1: y - _pair(alpha) * x,
    "mul": operator.mul,
    "div": operator.truediv,
    "reciprocal": lambda x: Complex(1.0) / x,
    **dict.fromkeys(("_conj", "conj_physical", "_conj_physical", "_conj_copy"), Complex.conj),
    "abs": abs,
    "angle": Complex.angle,
    "sgn": lambda x: x * Complex(where(abs(x), 1 / abs(x), 0)),
    "complex": lambda x, y: Complex(x.real, y.real),
    "polar": lambda size, angle: _polar(size.real, angle.real),
    "exp": _exp,
    "log": _log,
    "sqrt": lambda x: _polar(sym.sqrt(abs(x)), x.angle() / 2),
    "sin": lambda x: Complex(_sin(x.real) * _cosh(x.imag), _cos(x.real) * _sinh(x.imag)),
    "cos": lambda x: Complex(_cos(x.real) * _cosh(x.imag), -_sin(x.real) * _sinh(x.imag)),
    "eq": lambda x, y: sym.equal(x.real, y.real) & sym.equal(x.imag, y.imag),
    "ne": lambda x, y: sym.unequal(x.real, y.real) | sym.unequal(x.imag, y.imag),
    "view_as_real": lambda x: Symbolic(np.stack([x.real.nodes, x.imag.nodes], -1)),
    "view_as_complex": lambda x: Complex(x.real[..., 0], x.real[..., 1]),
    "vdot": lambda x, y: _product(lambda a, b: sym.total(a * b), x.conj(), y),
    "_linalg_solve_ex": _solve,
}


def apply_complex(
    node: Node, call: Invocation, real_rule: Callable[[Node, Invocation], Any]
) -> object:
    """`real_rule` applies a node to real arguments. Returns None if there is no rule."""
    name, dtype = node.name, node.result.dtype
    args, kwargs = call.args, call.keywords
    if torch.complex32 in (dtype, kwargs.get("dtype")):
        raise Untraceable("complex32 has no tape rule")
    if name in ("_to_copy", "convert_element_type"):
        x = _pair(args[0])
        return x if dtype.is_complex else x.real if dtype.is_floating_point else None
    if name == "pow":
        return _power(*args)
    if name in _RULES:
        return _RULES[name](*map(_pair, args), **kwargs)
    if name in _BILINEAR:
        return _product(
            lambda *x: real_rule(node, functools.partial(node.op, *x)), *map(_pair, args)
        )
    if name not in _LINEAR or isinstance(kwargs.get("alpha"), complex) or "reduce" in kwargs:
        return None

    def of_part(part: str) -> Invocation:
        def take(x: Any) -> object:
            return getattr(x if isinstance(x, complex | float | int) else _pair(x), part)

        own = (map_leaves(take, x) if i in _LINEAR[name] else x for i, x in enumerate(args))
        options = {key: x for key, x in kwargs.items() if key != "dtype"}
        return functools.partial(node.op, *own, **options)

    real, imag = (real_rule(node, of_part(part)) for part in ("real", "imag"))
    return Complex(real, imag) if isinstance(real, Symbolic) else list(map(Complex, real, imag))
