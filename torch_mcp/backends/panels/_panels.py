"""Dense L D L' without pivoting, on floats or lanes.

    D[j] = A[j, j] - Σ L[j, t]² D[t]          L[i, j] = (A[i, j] - Σ L[i, t] D[t] L[j, t]) / D[j]

The sums are over t < j. They are taken for `BLOCK` columns at once, and within those for a *quad*
of four. A panel of floats can be applied to a vector of lanes.

An unsymmetric matrix is L D U'. Its transpose's panel, which gets U, lies `twin` entries further
on. A symmetric one is its own twin, at a distance of zero.
"""

from typing import NamedTuple

from ...solver._arithmetic import Value, inlined, reciprocal, where
from ..native._job import is_stopping
from ..native._lanes import Pointer, rows_from
from ..native._strips import set_strip, strip, strip_beside, strip_length, strip_sum, zero_strip
from ..native._workspace import NativeWorkspace
from ._products import subtract_product

BLOCK = 32  # the most columns that one product updates. A buffer holds this many for each column


class Panel(NamedTuple):
    """The leading columns of a symmetric matrix, from the diagonal down. Factorized, it holds D on
    the diagonal and L below. Entries above the diagonal are scratch.
    """

    entries: Pointer
    height: int  # the distance between its columns
    rows: int
    columns: int


def factorize_panel(
    ws: NativeWorkspace,
    panel: Panel,
    twin: int,
    floors: Pointer,
    inverses: Pointer,
    buffer: Pointer,
) -> None:
    """A pivot smaller than its signed floor is replaced by that. `inverses` receives 1 / D."""
    a, height, rows, columns = panel
    for first in range(0, columns, BLOCK):
        if is_stopping(ws.job):
            return
        last = min(first + BLOCK, columns)
        _catch_up(ws, Panel(a, height, rows, first), twin, last - first, buffer)
        corner = rows_from(a, first * (height + 1))
        for j in range(first, last, 4):
            count = min(4, last - j)
            quad = rows_from(a, j * (height + 1))
            _catch_up(ws, Panel(corner, height, rows - first, j - first), twin, count, buffer)
            _factorize_quad(
                Panel(quad, height, rows - j, count),
                twin,
                rows_from(floors, j),
                rows_from(inverses, j),
            )


@inlined
def side_of(panel: Panel, twin: int, side: int) -> tuple[Panel, int]:
    """The panel or its twin, and the way from there to the other."""
    a, height, rows, columns = panel
    return Panel(rows_from(a, side * twin), height, rows, columns), (1 - 2 * side) * twin


@inlined
def _catch_up(ws: NativeWorkspace, done: Panel, twin: int, count: int, buffer: Pointer) -> None:
    """Subtract what is factorized from the next `count` columns."""
    for side in range(2 if twin else 1):
        own, other = side_of(done, twin, side)
        corner = rows_from(own.entries, own.columns * (own.height + 1))
        subtract_outer(ws, own, other, own.columns, count, corner, own.height, buffer)


def subtract_outer(
    ws: NativeWorkspace,
    panel: Panel,
    twin: int,
    first: int,
    count: int,
    target: Pointer,
    target_height: int,
    buffer: Pointer,
) -> None:
    """Subtract `count` columns of a factorized panel's L D U', from row and column `first` on."""
    a, height, rows, columns = panel
    if columns == 0 or is_stopping(ws.job):
        return
    for t in range(columns):
        source = rows_from(a, twin + first + t * height)
        pivot = a[t * (height + 1)]
        for i in range(0, count, strip_length(a)):
            set_strip(rows_from(buffer, t * count), i, count, strip(source, i, count) * pivot)
    shape = rows - first, count, columns
    subtract_product(ws, target, target_height, rows_from(a, first), height, buffer, shape)


@inlined
def _quad(a: Pointer, height: int, count: int) -> tuple[Pointer, ...]:
    """Four columns. Where there are fewer, the last is repeated."""
    last = (count - 1) * height
    return (
        a,
        rows_from(a, min(height, last)),
        rows_from(a, min(2 * height, last)),
        rows_from(a, last),
    )


@inlined
def _four(x: Pointer, count: int) -> tuple[Value, ...]:
    """Four entries. Where there are fewer, zeros follow."""
    zero = strip_sum(x, zero_strip())
    return (
        x[0],
        x[1] if count > 1 else zero,
        x[2] if count > 2 else zero,
        x[3] if count > 3 else zero,
    )


def _factorize_quad(panel: Panel, twin: int, floors: Pointer, inverses: Pointer) -> None:
    a, height, _, count = panel
    for j in range(count):
        column = rows_from(a, j * height)
        pivot = where(abs(column[j]) < abs(floors[j]), floors[j], column[j])
        column[j] = column[twin + j] = pivot
        inverse = inverses[j] = reciprocal(pivot)
        for k in range(j + 1, count):
            factor = column[k] * inverse
            mirrored = column[twin + k] * inverse
            for i in range(k, count):
                a[i + k * height] -= column[i] * mirrored
            for i in range(twin + k, twin + count if twin else 0):
                a[i + k * height] -= column[i] * factor
            column[k] = factor
            column[twin + k] = mirrored
    for side in range(2 if twin else 1):
        own, other = side_of(panel, twin, side)
        _solve_below_quad(own, other, inverses)


@inlined
def _solve_below_quad(panel: Panel, twin: int, inverses: Pointer) -> None:
    a, height, rows, count = panel
    a0, a1, a2, a3 = _quad(a, height, count)
    l0 = _four(rows_from(a0, twin), count)
    l1 = _four(rows_from(a1, twin), count)
    l2 = _four(rows_from(a2, twin), count)
    scales = _four(inverses, count)
    for i in range(count, rows, strip_length(a)):
        x0 = strip(a0, i, rows)
        x1 = strip(a1, i, rows) - x0 * l0[1]
        x2 = strip(a2, i, rows) - x0 * l0[2] - x1 * l1[2]
        x3 = strip(a3, i, rows) - x0 * l0[3] - x1 * l1[3] - x2 * l2[3]
        set_strip(a3, i, rows, x3 * scales[3])  # backwards, so that a repeated column ends right
        set_strip(a2, i, rows, x2 * scales[2])
        set_strip(a1, i, rows, x1 * scales[1])
        set_strip(a0, i, rows, x0 * scales[0])


def solve_forward(panel: Panel, x: Pointer) -> None:
    """Solve with L, taken to go on as the identity past its columns."""
    a, height, rows, columns = panel
    for first in range(0, columns, 4):
        count = min(4, columns - first)
        for j in range(first, first + count - 1):
            for i in range(j + 1, first + count):
                x[i] -= a[i + j * height] * x[j]
        quad = Panel(rows_from(a, first * height), height, rows, count)
        subtract_columns(quad, rows_from(x, first), x, first + count)


@inlined
def subtract_columns(matrix: Panel, shares: Pointer, x: Pointer, start: int) -> None:
    """Subtract so much of each column from x, in the rows from `start` on."""
    a, height, rows, columns = matrix
    for first in range(0, columns, 4):
        count = min(4, columns - first)
        a0, a1, a2, a3 = _quad(rows_from(a, first * height), height, count)
        x0, x1, x2, x3 = _four(rows_from(shares, first), count)
        for i in range(start, rows, strip_length(x)):
            left = strip(x, i, rows) - strip_beside(x, a0, i, rows) * x0
            left = left - strip_beside(x, a1, i, rows) * x1 - strip_beside(x, a2, i, rows) * x2
            set_strip(x, i, rows, left - strip_beside(x, a3, i, rows) * x3)


def solve_backward(panel: Panel, inverses: Pointer, x: Pointer) -> None:
    """Solve with D L', likewise."""
    a, height, rows, columns = panel
    for first in range((columns - 1) // 4 * 4, -1, -4):
        count = min(4, columns - first)
        a0, a1, a2, a3 = _quad(rows_from(a, first * height), height, count)
        s0 = s1 = s2 = s3 = zero_strip()
        for i in range(first + count, rows, strip_length(x)):
            known = strip(x, i, rows)
            s0 = s0 + strip_beside(x, a0, i, rows) * known
            s1 = s1 + strip_beside(x, a1, i, rows) * known
            s2 = s2 + strip_beside(x, a2, i, rows) * known
            s3 = s3 + strip_beside(x, a3, i, rows) * known
        sums = strip_sum(x, s0), strip_sum(x, s1), strip_sum(x, s2), strip_sum(x, s3)
        for j in range(first + count - 1, first - 1, -1):
            value = x[j] * inverses[j] - sums[j - first]
            for i in range(first + count - 1, j, -1):
                value -= a[i + j * height] * x[i]
            x[j] = value


@inlined
def add_symmetric_product(panel: Panel, x: Pointer, y: Pointer, absolute: bool) -> None:
    """Add to y the matrix times x, or |matrix| times x. It is zero past the panel."""
    a, height, rows, columns = panel
    for first in range(0, columns, 4):
        count = min(4, columns - first)
        a0, a1, a2, a3 = _quad(rows_from(a, first * height), height, count)
        x0, x1, x2, x3 = _four(rows_from(x, first), count)
        s0 = s1 = s2 = s3 = zero_strip()
        for i in range(first + count, rows, strip_length(x)):
            e0 = strip_beside(x, a0, i, rows)
            e1 = strip_beside(x, a1, i, rows)
            e2 = strip_beside(x, a2, i, rows)
            e3 = strip_beside(x, a3, i, rows)
            if absolute:
                e0 = abs(e0)
                e1 = abs(e1)
                e2 = abs(e2)
                e3 = abs(e3)
            own = strip(x, i, rows)
            s0 = s0 + e0 * own
            s1 = s1 + e1 * own
            s2 = s2 + e2 * own
            s3 = s3 + e3 * own
            set_strip(y, i, rows, strip(y, i, rows) + e0 * x0 + e1 * x1 + e2 * x2 + e3 * x3)
        sums = strip_sum(x, s0), strip_sum(x, s1), strip_sum(x, s2), strip_sum(x, s3)
        for j in range(first, first + count):
            entry = a[j + j * height]
            value = sums[j - first] + (abs(entry) if absolute else entry) * x[j]
            for i in range(j + 1, first + count):
                entry = abs(a[i + j * height]) if absolute else a[i + j * height]
                value += entry * x[i]
                y[i] += entry * x[j]
            y[j] += value


def copy_panel(panel: Panel, target: Pointer, target_height: int) -> None:
    a, height, rows, columns = panel
    for j in range(columns):
        source = rows_from(a, j * height)
        column = rows_from(target, j * target_height)
        for i in range(j, rows, strip_length(target)):
            set_strip(column, i, rows, strip_beside(target, source, i, rows))
