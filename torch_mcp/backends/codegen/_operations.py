"""A tape's scalar operations in the kernel language, for lanes and for one float alike.

Each has the name of its instruction. The others are operators, or the C library's functions.
"""

from ...solver._arithmetic import Value, where


def copy(a: Value) -> Value:
    return a


def multiply_add(a: Value, b: Value, c: Value) -> Value:
    return a * b + c


def multiply_sub(a: Value, b: Value, c: Value) -> Value:
    return c - a * b


def strong_mul(a: Value, b: Value) -> Value:
    """In a derivative zero wins over NaN and infinity, so a branch not taken does no harm."""
    return where((a == 0.0) | (b == 0.0), 0.0, a * b)


def strong_div(a: Value, b: Value) -> Value:
    return where(a == 0.0, 0.0, a / b)


def if_else_zero(a: Value, b: Value) -> Value:
    return where(a == 0.0, 0.0, b)


def lt(a: Value, b: Value) -> Value:
    return where(a < b, 1.0, 0.0)


def le(a: Value, b: Value) -> Value:
    return where(a <= b, 1.0, 0.0)


def eq(a: Value, b: Value) -> Value:
    return where(a == b, 1.0, 0.0)


def ne(a: Value, b: Value) -> Value:
    return where(a != b, 1.0, 0.0)


def both(a: Value, b: Value) -> Value:
    return where((a == 0.0) | (b == 0.0), 0.0, 1.0)


def either(a: Value, b: Value) -> Value:
    return where((a == 0.0) & (b == 0.0), 0.0, 1.0)


def sign(a: Value) -> Value:
    return where(a > 0.0, 1.0, where(a < 0.0, -1.0, a))


def minimum(a: Value, b: Value) -> Value:
    """NaN passes on, as it does in PyTorch."""
    return where((a < b) | (a != a), a, b)


def maximum(a: Value, b: Value) -> Value:
    return where((a > b) | (a != a), a, b)
