"""Sparse factorization and solves with fixed pivots, for eight matrices at once.

Rows of multipliers are negated first. That makes the matrix of an optimization problem symmetric,
so U is L and half of the work goes, and it makes the pivots' signs show the curvature.
`Elimination` describes the storage and the lists of operations.
"""

from typing import Any

from ...solver._arithmetic import Value, portable, reciprocal, where
from ...solver._scaling import stiffness
from ._elimination import MAX_PANEL_WIDTH, TILE
from ._lanes import WIDTH, rows_from
from ._state import State


@portable
def factorize(ws: State, mask: Value, primal: float, equality: float, inequality: float) -> Value:
    factors, unscaled, updates = ws.factors, ws.scratch, ws.updates
    for e in range(ws.factor_size):
        factors[e] = ws.source_signs[e] * ws.slots[ws.sources[e]]
    negative = 0.0 * ws.ones
    first = update = cursor = 0
    for stage in range(ws.stage_count):
        last, stop, width = ws.schedule[3 * stage], ws.schedule[3 * stage + 1], ws.schedule[3 * stage + 2]
        negative += _invert_pivots(ws, first, last, (primal, equality, inequality))
        _scale_columns(ws, ws.column_starts[first], ws.column_starts[last])
        for u in range(update, stop):
            factors[updates[3 * u]] -= factors[updates[3 * u + 1]] * unscaled[updates[3 * u + 2]]
        if width > 0:
            for side in range(ws.sides):
                cursor = _subtract_panel(ws, side, last - width, last, cursor)
        first, update = last, stop
    return negative


@portable
def _invert_pivots(ws: State, first: int, last: int, shifts: tuple[float, float, float]) -> Value:
    """Returns how many primal pivots are negative, less how many multipliers' are positive."""
    negative = 0.0 * ws.ones
    for k in range(first, last):
        i = ws.order[k]
        sign, unit = ws.signs[i], stiffness(ws, i)
        pivot = sign * ws.factors[i] + (ws.diagonal[i] + shifts[ws.shift_kind[i]] * unit)
        pivot = where(abs(pivot) < shifts[0] * unit, shifts[0] * unit, pivot)
        negative += where(pivot < 0.0, 2.0 * ws.primal[i] - 1.0, 0.0)
        ws.factors[i] = sign * reciprocal(pivot)
    return negative


@portable
def _scale_columns(ws: State, start: int, stop: int) -> None:
    for side in range(ws.sides):
        entries = _triangle(ws, ws.factors, side)
        unscaled = rows_from(ws.scratch, side * (stop - start))
        for e in range(start, stop):
            unscaled[e - start] = entries[e]
            entries[e] *= ws.factors[ws.entry_columns[e]]


@portable
def _triangle(ws: State, factors: Any, side: int) -> Any:
    return rows_from(factors, ws.n + side * ws.side_stride)


@portable
def _subtract_panel(ws: State, side: int, first: int, last: int, cursor: int) -> int:
    """Subtract a panel's outer products in 4 x 4 tiles, which stay in registers.

    Tiles at the edge read past their columns, and write what comes of that to a spare entry.
    """
    own, other = _triangle(ws, ws.factors, side), _triangle(ws, ws.factors, ws.sides - 1 - side)
    pivots, packed = ws.scratch, rows_from(ws.scratch, MAX_PANEL_WIDTH)
    ends, width = ws.column_starts, last - first
    height = int(ends[last]) - int(ends[last - 1])
    for t in range(width):
        pivots[t] = reciprocal(ws.factors[ws.order[first + t]])
    for j in range(0, height, TILE):
        for t in range(width):
            for c in range(TILE):
                packed[TILE * t + c] = other[ends[first + t + 1] - height + j + c] * pivots[t]
        for i in range(j, height, TILE):
            zero = 0.0 * ws.ones
            s0 = s1 = s2 = s3 = (zero, zero, zero, zero)
            for t in range(width):
                e = ends[first + t + 1] - height + i
                column = (own[e], own[e + 1], own[e + 2], own[e + 3])
                s0 = _accumulate(s0, column, packed[TILE * t])
                s1 = _accumulate(s1, column, packed[TILE * t + 1])
                s2 = _accumulate(s2, column, packed[TILE * t + 2])
                s3 = _accumulate(s3, column, packed[TILE * t + 3])
            _scatter(ws, cursor, s0)
            _scatter(ws, cursor + TILE, s1)
            _scatter(ws, cursor + 2 * TILE, s2)
            _scatter(ws, cursor + 3 * TILE, s3)
            cursor += TILE * TILE
    return cursor


@portable
def _accumulate(sums: Any, column: Any, factor: Value) -> Any:
    return (
        sums[0] + column[0] * factor,
        sums[1] + column[1] * factor,
        sums[2] + column[2] * factor,
        sums[3] + column[3] * factor,
    )


@portable
def _scatter(ws: State, cursor: int, sums: Any) -> None:
    ws.factors[ws.targets[cursor]] -= sums[0]
    ws.factors[ws.targets[cursor + 1]] -= sums[1]
    ws.factors[ws.targets[cursor + 2]] -= sums[2]
    ws.factors[ws.targets[cursor + 3]] -= sums[3]


@portable
def solve(ws: State, vector: Any, transposed: bool) -> None:
    factors = _kept_factors(ws) if ws.reads_kept else ws.factors
    lower, upper = _triangle(ws, factors, 0), _triangle(ws, factors, ws.sides - 1)
    down, up = (upper, lower) if transposed else (lower, upper)
    flips = transposed and ws.sides == 1
    if flips:
        _apply_signs(ws, vector)
    words, t = ws.forward, 0
    while t < ws.entry_count:
        row = words[3 * t + 2]
        value = vector[row]
        while True:
            value -= down[words[3 * t]] * (ws.forward_signs[t] * vector[words[3 * t + 1]])
            t += 1
            if words[3 * t + 2] != row:
                break
        vector[row] = value
    e = ws.entry_count - 1
    for k in range(ws.n - 1, -1, -1):
        column = ws.order[k]
        value = vector[column] * (ws.signs[column] * factors[column])
        while e >= 0 and ws.entry_columns[e] == column:
            value -= up[e] * vector[ws.entry_rows[e]]
            e -= 1
        vector[column] = value
    if flips:
        _apply_signs(ws, vector)


@portable
def _apply_signs(ws: State, vector: Any) -> None:
    for i in range(ws.n):
        vector[i] *= ws.signs[i]


@portable
def _kept_factors(ws: State) -> Any:
    return rows_from(ws.kept, ws.group // WIDTH * ws.factor_size)


@portable
def keep_factors(ws: State, mask: Value) -> None:
    if ws.writes_kept:
        kept = _kept_factors(ws)
        for e in range(ws.factor_size):
            kept[e] = where(mask, ws.factors[e], kept[e])
