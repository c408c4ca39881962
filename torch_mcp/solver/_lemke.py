"""Complementary pivoting: the last resort for an affine problem.

    w = M z + q + a          0 <= w ⟂ z >= 0

The artificial variable a makes the start feasible. Each pivot brings in the complement of the
variable that has just left, until a leaves.

Interior points have no guarantee on one that is not monotone. Lemke's method has one for
copositive-plus matrices, and Lemke and Howson's start for bimatrix games.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ._constants import NO_LIMIT

Numbers = NDArray[np.float64]
Indices = NDArray[np.int64]

MAX_SIZE = 600  # of the LCP, in which a variable that is free or has two bounds counts twice
_PIVOTS_PER_ROW, _PIVOTS_PER_CALL = 20, 100
_ZERO = 1e-11
ENDED, ON_A_RAY = -1, -2


def follow_path(
    n: int, tableau: Numbers, basis: Indices, rows: Indices, entering: int, dropped: int
) -> int:
    """Some pivots along an almost complementary path, until a variable labelled `dropped` leaves.

    The tableau is by rows. Its columns are w, z, the artificial variable and the values. Returns
    what enters next, or how the path ended. It is compiled, and `rows` is its spare space.
    """
    width = 2 * n + 2
    for _ in range(_PIVOTS_PER_CALL):
        count = 0
        largest = 0.0
        for i in range(n):
            largest = max(largest, abs(tableau[i * width + entering]))
        for i in range(n):
            if tableau[i * width + entering] > _ZERO * largest:
                rows[count] = i
                count += 1
        if count == 0:
            return ON_A_RAY
        # The least ratio. Ties go on to the basis inverse's columns, so the path cannot cycle.
        for tie in range(n + 1):
            column = tie - 1 if tie else width - 1
            least = np.inf
            tied = 0
            for k in range(count):
                least = min(
                    least, tableau[rows[k] * width + column] / tableau[rows[k] * width + entering]
                )
            for k in range(count):
                ratio = tableau[rows[k] * width + column] / tableau[rows[k] * width + entering]
                if ratio <= least + _ZERO * (1.0 + abs(least)):
                    rows[tied] = rows[k]
                    tied += 1
            count = tied
            if count <= 1:
                break
        row = rows[0]
        scale = 1.0 / tableau[row * width + entering]
        for j in range(width):
            tableau[row * width + j] *= scale
        for i in range(n):
            factor = tableau[i * width + entering]
            if i != row and factor != 0.0:
                for j in range(width):
                    tableau[i * width + j] -= factor * tableau[row * width + j]
        leaving = basis[row]
        basis[row] = entering
        if leaving == dropped or (leaving < 2 * n and leaving - n == dropped):
            return ENDED
        entering = (leaving + n) % (2 * n)
    return entering


def solve_box(
    matrix: Numbers, offset: Numbers, lower: Numbers, upper: Numbers, follow: Callable[..., int]
) -> Numbers | None:
    """A solution for `F = matrix @ z + offset`, or None. `follow` is the compiled `follow_path`."""
    has_lower, has_upper = lower > -NO_LIMIT, upper < NO_LIMIT
    origin = np.where(has_lower, lower, np.where(has_upper, upper, 0.0))
    # z leaves its origin upwards, downwards, or if it is free both ways.
    up, down = np.flatnonzero(has_lower | ~has_upper), np.flatnonzero(~has_lower)
    moved, signs = np.r_[up, down], np.r_[np.ones(len(up)), -np.ones(len(down))]
    capped = np.flatnonzero((has_lower & has_upper)[moved])
    if len(moved) + len(capped) > MAX_SIZE:
        return None
    caps = np.eye(len(moved))[capped]
    inner = signs[:, None] * matrix[np.ix_(moved, moved)] * signs
    M = np.block([[inner, caps.T], [-caps, np.zeros((len(capped),) * 2)]])
    q = np.r_[signs * (matrix @ origin + offset)[moved], (upper - origin)[moved[capped]]]
    if not (np.isfinite(M).all() and np.isfinite(q).all()):
        return None
    for start in (_lemke_start, _lemke_howson_start):
        if (x := _solve_lcp(M, q, start, follow)) is not None:
            return origin + np.bincount(moved, signs * x[: len(moved)], len(origin))
    return None


def _solve_lcp(
    M: Numbers, q: Numbers, start: Callable[..., tuple[int, int]], follow: Callable[..., int]
) -> Numbers | None:
    n = len(q)
    if (q >= 0).all():
        return np.zeros(n)
    tableau, basis = np.array(np.c_[np.eye(n), -M, -np.ones(n), q], order="C"), np.arange(n)
    entering, dropped = start(tableau, basis)
    for _ in range(1 + _PIVOTS_PER_ROW * n // _PIVOTS_PER_CALL):
        if entering >= 0:
            entering = follow(n, tableau, basis, np.zeros(n, dtype=np.int64), entering, dropped)
    values = np.zeros(2 * n + 1)
    values[basis] = tableau[:, -1]
    return values[n : 2 * n] if entering == ENDED else None


def _lemke_start(tableau: Numbers, basis: Indices) -> tuple[int, int]:
    """Returns what enters next, and the label whose leaving ends the path."""
    n = len(basis)
    return n + _lift(tableau, basis, 2 * n), 2 * n


def _lemke_howson_start(tableau: Numbers, basis: Indices) -> tuple[int, int]:
    """The first z makes one player's rows feasible, and the reply to it the other's."""
    n = len(basis)
    first = _lift(tableau, basis, n)
    second = _lift(tableau, basis, n + first) if 0 < first < n else -1
    if not 0 <= second < n or tableau[:, -1].min() < -_ZERO:
        return ON_A_RAY, 0
    return (n + second if second else ENDED), 0


def _lift(tableau: Numbers, basis: Indices, entering: int) -> int:
    """Raise a variable until all the rows that it raises are feasible. Returns what leaves."""
    (raised,) = np.nonzero(tableau[:, entering] < 0)
    if not len(raised):
        return -1
    row = raised[::-1][np.argmax((tableau[raised, -1] / tableau[raised, entering])[::-1])]
    pivoted = tableau[row] / tableau[row, entering]
    tableau -= np.outer(tableau[:, entering], pivoted)
    tableau[row] = pivoted
    leaving = int(basis[row])
    basis[row] = entering
    return leaving
