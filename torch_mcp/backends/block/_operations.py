"""A tape's scalar operations, and its two kernels that work in place, in the kernel language."""

import math

from ...compiler.ir._kernels import MOST_SWEEPS
from ...kernels._language import Memory


def copy(a: float) -> float:
    return a


def add(a: float, b: float) -> float:
    return a + b


def sub(a: float, b: float) -> float:
    return a - b


def mul(a: float, b: float) -> float:
    return a * b


def div(a: float, b: float) -> float:
    return a / b


def neg(a: float) -> float:
    return -a


def multiply_add(a: float, b: float, c: float) -> float:
    return a * b + c


def multiply_sub(a: float, b: float, c: float) -> float:
    return c - a * b


def strong_mul(a: float, b: float) -> float:
    """In a derivative zero wins over NaN and infinity, so a branch not taken does no harm."""
    return 0.0 if a == 0.0 or b == 0.0 else a * b


def strong_div(a: float, b: float) -> float:
    return 0.0 if a == 0.0 else a / b


def if_else_zero(a: float, b: float) -> float:
    return b if a != 0.0 else 0.0


def lt(a: float, b: float) -> float:
    return float(a < b)


def le(a: float, b: float) -> float:
    return float(a <= b)


def eq(a: float, b: float) -> float:
    return float(a == b)


def ne(a: float, b: float) -> float:
    return float(a != b)


def both(a: float, b: float) -> float:
    return float(a != 0.0 and b != 0.0)


def either(a: float, b: float) -> float:
    return float(a != 0.0 or b != 0.0)


def sign(a: float) -> float:
    return 1.0 if a > 0.0 else -1.0 if a < 0.0 else a


def minimum(a: float, b: float) -> float:
    """NaN passes on, as it does in PyTorch."""
    return a if a < b or a != a else b


def maximum(a: float, b: float) -> float:
    return a if a > b or a != a else b


def gauss_jordan(rows: Memory, stride: int, n: int, exchanges_rows: bool) -> None:
    """See `GaussJordan`. Its entries lie `stride` apart."""
    width = 2 * n * stride
    for k in range(n):
        top = k * width
        for i in range(k + 1, n if exchanges_rows else 0):
            other = i * width
            if abs(rows[other + k * stride]) > abs(rows[top + k * stride]):
                rows[n * width] = -rows[n * width]
                for j in range(k, 2 * n):
                    held = rows[top + j * stride]
                    rows[top + j * stride] = rows[other + j * stride]
                    rows[other + j * stride] = held
        for i in range(n):
            other = i * width
            factor = rows[other + k * stride] / rows[top + k * stride]
            for j in range(k + 1, 2 * n if i != k else 0):
                rows[other + j * stride] -= factor * rows[top + j * stride]


def jacobi(rows: Memory, stride: int, n: int) -> None:
    """See `Jacobi`."""
    for _ in range(MOST_SWEEPS):
        has_moved = False
        for p in range(n):
            for q in range(p + 1, n):
                has_moved = _rotate(rows, stride, n, p, q) or has_moved
        if not has_moved:
            break


def _rotate(rows: Memory, stride: int, n: int, p: int, q: int) -> bool:
    """Leave [[a, b], [b, d]], of rows p and q, diagonal and rising. Returns whether it was not."""
    width = 2 * n * stride
    top = p * width
    other = q * width
    a = rows[top + p * stride]
    b = rows[top + q * stride]
    d = rows[other + q * stride]
    is_large = abs(b) > rows[n * width]
    swaps = a > d
    if not (is_large or swaps):
        return False
    gap = abs(d - a) / 2.0
    tangent = (-b if swaps else b) / (gap + math.sqrt(gap * gap + b * b)) if is_large else 0.0
    cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
    c = tangent * cosine if swaps else cosine
    s = -cosine if swaps else tangent * cosine
    for j in range(2 * n):
        held = rows[top + j * stride]
        rows[top + j * stride] = c * held - s * rows[other + j * stride]
        rows[other + j * stride] = s * held + c * rows[other + j * stride]
    rows[top + p * stride] = d + tangent * b if swaps else a - tangent * b
    rows[other + q * stride] = a - tangent * b if swaps else d + tangent * b
    rows[top + q * stride] = rows[other + p * stride] = 0.0 if is_large else b
    for j in range(n):
        rows[j * width + p * stride] = rows[top + j * stride]
        rows[j * width + q * stride] = rows[other + j * stride]
    return True
