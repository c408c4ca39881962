"""`GaussJordan` and `Jacobi` in the kernel language, for lanes and for one float alike.

Both work in place on the n rows of [A, I] and one last number, whose entries lie `stride` apart.
Elimination clears column k of each row i but the pivot's:

    row[i] -= A[i, k] / A[k, k] row[k]

Jacobi's method makes the block [[a, b], [b, d]] of rows p and q diagonal, by a rotation with

    tangent = ±b / (gap + sqrt(gap² + b²))          gap = |d - a| / 2

which leaves a - tangent b and d + tangent b. A lane that needs no exchange or rotation gets the
identity, so no result depends on another lane.
"""

from ...solver._arithmetic import inlined, sqrt, where
from ..native._lanes import Pointer, any_lane, rows_from

_MOST_SWEEPS = 40  # of Jacobi's method, which needs about eight


def gauss_jordan(rows: Pointer, stride: int, n: int, exchanges_rows: bool) -> None:
    width = 2 * n * stride
    for k in range(n):
        top = rows_from(rows, k * width)
        for i in range(k + 1, n if exchanges_rows else 0):
            other = rows_from(rows, i * width)
            swaps = abs(other[k * stride]) > abs(top[k * stride])
            if any_lane(swaps):
                rows[n * width] = where(swaps, -rows[n * width], rows[n * width])
                for j in range(k, 2 * n):
                    upper = top[j * stride]
                    lower = other[j * stride]
                    top[j * stride] = where(swaps, lower, upper)
                    other[j * stride] = where(swaps, upper, lower)
        inverse = -1.0 / top[k * stride]
        for i in range(n):
            if i != k:
                other = rows_from(rows, i * width)
                factor = other[k * stride] * inverse
                for j in range(k + 1, 2 * n):
                    other[j * stride] += factor * top[j * stride]


def jacobi(rows: Pointer, stride: int, n: int) -> None:
    for _ in range(_MOST_SWEEPS):
        has_moved = False
        for p in range(n):
            for q in range(p + 1, n):
                has_moved |= _rotate(rows, stride, n, p, q)
        if not has_moved:
            break


@inlined
def _rotate(rows: Pointer, stride: int, n: int, p: int, q: int) -> bool:
    """Leave the block diagonal and rising. Returns whether it was not."""
    width = 2 * n * stride
    top = rows_from(rows, p * width)
    other = rows_from(rows, q * width)
    a = top[p * stride]
    b = top[q * stride]
    d = other[q * stride]
    is_large = abs(b) > rows[n * width]
    swaps = a > d
    if not any_lane(is_large | swaps):
        return False
    scale = 1.0 / (rows[n * width] + 1e-300)  # or the squares could overflow, or vanish
    gap = abs(0.5 * (d - a)) * scale
    side = where(swaps, -b, b) * scale
    tangent = where(is_large, side / (gap + sqrt(gap * gap + side * side)), 0.0)
    cosine = 1.0 / sqrt(1.0 + tangent * tangent)
    c = where(swaps, tangent * cosine, cosine)  # a further quarter turn exchanges the rows
    s = where(swaps, -cosine, tangent * cosine)
    for j in range(2 * n):
        upper = top[j * stride]
        lower = other[j * stride]
        top[j * stride] = c * upper - s * lower
        other[j * stride] = s * upper + c * lower
    top[p * stride] = where(swaps, d + tangent * b, a - tangent * b)
    other[q * stride] = where(swaps, a - tangent * b, d + tangent * b)
    top[q * stride] = other[p * stride] = where(is_large, 0.0, b)
    for j in range(n):
        rows[j * width + p * stride] = top[j * stride]
        rows[j * width + q * stride] = other[j * stride]
    return True
