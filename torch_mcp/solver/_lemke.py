"""Complementary pivoting: the last resort for an affine problem.

    w = M x + q + a          0 <= w ⟂ x >= 0

The artificial variable a makes the start feasible. Each pivot brings in the complement of the
variable that has just left, until a leaves. Each x is a *move* of one z from its origin, upwards or
downwards, or else the multiplier of a *cap* on an upward move.

Interior points have no guarantee on a problem that is not monotone. Lemke's method has one for
copositive-plus matrices, and Lemke and Howson's start for bimatrix games.
It is kernel code, for one instance.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ._arithmetic import Memory
from ._constants import NO_LIMIT

MAX_SIZE = 600  # of the LCP, in which a variable that is free or has two bounds counts twice
_PIVOTS_PER_ROW, _PIVOTS_PER_CALL = 20, 100
_ZERO = 1e-11
_ENDED, _ON_A_RAY = -1, -2
_UP, _DOWN, _CAP = 1, -1, 0
_SIZE, _ENTERING, _DROPPED, _PATH_LENGTH = range(4)


class Box(NamedTuple):
    """The problem `lower <= z <= upper ⟂ matrix z + offset`."""

    n: int
    capacity: int  # the largest LCP that the spare space holds
    matrix: Memory  # by rows
    offset: Memory
    lower: Memory
    upper: Memory
    z: Memory  # the result
    # Spare space, with the lengths of `spare_lengths`. All but the first hold integers.
    tableau: Memory  # by rows. Its columns are w, x, the artificial variable and the values
    moved: Memory  # the z of each x
    ways: Memory
    basis: Memory
    candidates: Memory  # rows that may leave it
    path: Memory  # the LCP's size, what enters next, and the label whose leaving ends the path

    def place(self, row: int, column: int) -> int:
        return row * (2 * self.path[_SIZE] + 2) + column

    def entry(self, row: int, column: int) -> float:
        return self.tableau[self.place(row, column)]

    def value(self, row: int) -> float:
        """Of its basic variable."""
        return self.entry(row, 2 * self.path[_SIZE] + 1)

    def origin(self, i: int) -> float:
        if self.lower[i] > -NO_LIMIT:
            return self.lower[i]
        return self.upper[i] if self.upper[i] < NO_LIMIT else 0.0


# Calls a function on the box. The host returns to Python after each, which then hears Ctrl-C.
Run = Callable[[Callable[[Box], int | None], Box], Any]


def spare_lengths(capacity: int) -> dict[str, int]:
    """In the order of the fields."""
    lengths = dict.fromkeys(("moved", "ways", "basis", "candidates"), capacity)
    return {"tableau": capacity * (2 * capacity + 2), **lengths, "path": _PATH_LENGTH}


def solve_box(box: Box, run: Run) -> bool:
    """Set z, if a path ends at a solution. Returns whether one does."""
    size = run(_list_moves, box)
    if size > box.capacity or not run(_fill_tableau, box):
        return False
    if _reaches_end(box, run, size, run(_start_lemke, box)):
        return True
    run(_fill_tableau, box)
    return _reaches_end(box, run, size, run(_start_lemke_howson, box))


def _reaches_end(box: Box, run: Run, size: int, entering: int) -> bool:
    for _ in range(1 + _PIVOTS_PER_ROW * size // _PIVOTS_PER_CALL):
        if entering >= 0:
            entering = run(_follow_path, box)
    if entering == _ENDED:
        run(_read_solution, box)
    return entering == _ENDED


def _list_moves(box: Box) -> int:
    """Returns how many there are. Only those within the capacity are listed."""
    size = 0
    for way in (_UP, _DOWN, _CAP):
        for i in range(box.n):
            has_lower = box.lower[i] > -NO_LIMIT
            has_upper = box.upper[i] < NO_LIMIT
            is_listed = has_lower and has_upper
            if way != _CAP:
                is_listed = (has_lower or not has_upper) if way == _UP else not has_lower
            if is_listed and size < box.capacity:
                box.moved[size] = i
                box.ways[size] = way
            size += is_listed
    box.path[_SIZE] = size
    return size


def _fill_tableau(box: Box) -> int:
    """[I, -M, -1, q], with w basic. Returns whether all of it is finite."""
    size = box.path[_SIZE]
    is_finite = True
    for row in range(size):
        for column in range(size):
            box.tableau[box.place(row, column)] = float(row == column)
            box.tableau[box.place(row, size + column)] = entry = -_coefficient(box, row, column)
            is_finite = is_finite and math.isfinite(entry)
        box.tableau[box.place(row, 2 * size)] = -1.0
        box.tableau[box.place(row, 2 * size + 1)] = _constant(box, row)
        box.basis[row] = row
        is_finite = is_finite and math.isfinite(box.value(row))
    return int(is_finite)


def _coefficient(box: Box, row: int, column: int) -> float:
    """Of M."""
    i = box.moved[row]
    j = box.moved[column]
    if box.ways[row] == _CAP or box.ways[column] == _CAP:
        return float(i == j) * (box.ways[row] - box.ways[column])
    return box.ways[row] * box.ways[column] * box.matrix[i * box.n + j]


def _constant(box: Box, row: int) -> float:
    """Of q."""
    i = box.moved[row]
    if box.ways[row] == _CAP:
        return box.upper[i] - box.lower[i]
    f = box.offset[i]
    for j in range(box.n):
        f += box.matrix[i * box.n + j] * box.origin(j)
    return box.ways[row] * f


def _is_feasible(box: Box, slack: float) -> bool:
    least = 0.0
    for row in range(box.path[_SIZE]):
        least = min(least, box.value(row))
    return least >= -slack


def _start_lemke(box: Box) -> int:
    """Returns what enters next, as the other start and `_follow_path` do."""
    size = box.path[_SIZE]
    if _is_feasible(box, 0.0):
        return _ENDED
    box.path[_DROPPED] = 2 * size
    box.path[_ENTERING] = size + _lift(box, 2 * size)
    return box.path[_ENTERING]


def _start_lemke_howson(box: Box) -> int:
    """The first x makes one player's rows feasible, and the reply to it the other's."""
    size = box.path[_SIZE]
    first = _lift(box, size)
    second = _lift(box, size + first) if 0 < first < size else -1
    if not (0 <= second < size and _is_feasible(box, _ZERO)):
        return _ON_A_RAY
    box.path[_DROPPED] = 0
    box.path[_ENTERING] = size + second if second else _ENDED
    return box.path[_ENTERING]


def _lift(box: Box, entering: int) -> int:
    """Raise a variable until all the rows that it raises are feasible. Returns what leaves."""
    chosen = -1
    highest = -math.inf
    for row in range(box.path[_SIZE]):
        slope = box.entry(row, entering)
        if slope < 0.0 and box.value(row) / slope >= highest:
            chosen = row
            highest = box.value(row) / slope
    return _pivot(box, chosen, entering) if chosen >= 0 else -1


def _follow_path(box: Box) -> int:
    """Some pivots along an almost complementary path."""
    size = box.path[_SIZE]
    dropped = box.path[_DROPPED]
    for _ in range(_PIVOTS_PER_CALL):
        row = _leaving_row(box, box.path[_ENTERING])
        if row < 0:
            return _ON_A_RAY
        leaving = _pivot(box, row, box.path[_ENTERING])
        if leaving == dropped or (leaving < 2 * size and leaving - size == dropped):
            return _ENDED
        box.path[_ENTERING] = (leaving + size) % (2 * size)
    return box.path[_ENTERING]


def _leaving_row(box: Box, entering: int) -> int:
    """The least ratio's. Ties go on to the basis inverse's columns, so the path cannot cycle."""
    size = box.path[_SIZE]
    rows = box.candidates
    count = 0
    largest = 0.0
    for row in range(size):
        largest = max(largest, abs(box.entry(row, entering)))
    for row in range(size):
        if box.entry(row, entering) > _ZERO * largest:
            rows[count] = row
            count += 1
    if count == 0:
        return -1
    for tie in range(size + 1):
        column = tie - 1 if tie else 2 * size + 1
        least = math.inf
        tied = 0
        for k in range(count):
            least = min(least, box.entry(rows[k], column) / box.entry(rows[k], entering))
        for k in range(count):
            ratio = box.entry(rows[k], column) / box.entry(rows[k], entering)
            if ratio <= least + _ZERO * (1.0 + abs(least)):
                rows[tied] = rows[k]
                tied += 1
        count = tied
        if count <= 1:
            break
    return rows[0]


def _pivot(box: Box, row: int, entering: int) -> int:
    """Returns what leaves the basis."""
    size = box.path[_SIZE]
    width = 2 * size + 2
    tableau = box.tableau
    scale = 1.0 / tableau[row * width + entering]
    for j in range(width):
        tableau[row * width + j] *= scale
    for i in range(size):
        factor = tableau[i * width + entering]
        if i != row and factor != 0.0:
            for j in range(width):
                tableau[i * width + j] -= factor * tableau[row * width + j]
    leaving = box.basis[row]
    box.basis[row] = entering
    return leaving


def _read_solution(box: Box) -> None:
    size = box.path[_SIZE]
    for i in range(box.n):
        box.z[i] = box.origin(i)
    for row in range(size):
        move = box.basis[row] - size
        if 0 <= move < size:
            box.z[box.moved[move]] += box.ways[move] * box.value(row)


# All that `solve_box` may run.
STAGES = _list_moves, _fill_tableau, _start_lemke, _start_lemke_howson, _follow_path, _read_solution
