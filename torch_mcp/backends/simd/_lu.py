"""Sparse factorization and solves with fixed pivots, for eight matrices at once.

Rows of multipliers are negated first. That makes the matrix of an optimization problem symmetric,
so U is L and half of the work goes, and it makes the pivots' signs show the curvature.
"""

from typing import Any

from ...solver._arithmetic import Value, portable, where
from ...solver._scaling import stiffness
from ._elimination import TILE
from ._lanes import WIDTH, rows_from
from ._state import State


@portable
def factorize(ws: State, mask: Value, primal: float, equality: float, inequality: float) -> Value:
    lower = ws.factors
    upper = lower if ws.symmetric else rows_from(lower, ws.entry_count)
    _assemble(ws, (primal, equality, inequality))
    negative = 0.0 * ws.ones
    cursor = 0
    for k in range(ws.n):
        start, stop = ws.column_starts[k] + 0, ws.column_starts[k + 1] + 0
        sign, least = ws.signs[k], primal * stiffness(ws, ws.order[k])
        pivot = lower[start]
        pivot = where(abs(pivot) < least, sign * least, pivot)
        negative += where(sign * pivot < 0.0, sign, 0.0)
        inverse = 1.0 / pivot
        lower[start] = inverse
        inner = start + 1 + ws.inner_counts[k]
        if not ws.symmetric:
            _subtract_column(ws, upper, lower, inverse, start + 1, inner, stop, cursor)
        cursor = _subtract_column(ws, lower, upper, inverse, start + 1, inner, stop, cursor)
        if ws.panel_widths[k] > 0:
            if not ws.symmetric:
                _subtract_panel(ws, upper, lower, k, cursor)
            cursor = _subtract_panel(ws, lower, upper, k, cursor)
    return negative


@portable
def _assemble(ws: State, shifts: tuple[float, float, float]) -> None:
    """Write the signed matrix over the factors. `sources` pairs an entry with a slot of the tape."""
    factors, slots, sources = ws.factors, ws.slots, ws.sources
    for e in range(ws.factor_size):
        factors[e] = 0.0
    for s in range(ws.source_starts[0], ws.source_starts[1]):
        factors[sources[2 * s]] = slots[sources[2 * s + 1]]
    for s in range(ws.source_starts[1], ws.source_starts[2]):
        factors[sources[2 * s]] = -slots[sources[2 * s + 1]]
    for k in range(ws.n):
        i, e = ws.order[k], ws.column_starts[k]
        factors[e] += ws.signs[k] * (ws.diagonal[i] + shifts[ws.shift_kind[i]] * stiffness(ws, i))


@portable
def _subtract_column(
    ws: State, own: Any, other: Any, inverse: Value, first: int, inner: int, stop: int, cursor: int
) -> int:
    targets = ws.targets
    for j in range(first, inner):
        scaled = other[j] * inverse
        for i in range(j, stop):
            own[targets[cursor]] -= own[i] * scaled
            cursor += 1
    return cursor


@portable
def _subtract_panel(ws: State, own: Any, other: Any, last: int, cursor: int) -> int:
    """Subtract a panel's outer products in 4 x 4 tiles, which stay in registers.

    Tiles at the edge read past their columns, and write what comes of that to a spare entry.
    """
    width, packed = ws.panel_widths[last] + 0, ws.panel
    first = last + 1 - width
    height = ws.column_starts[last + 1] - 1 - ws.column_starts[last]
    for j in range(0, height, TILE):
        for t in range(width):
            inverse = ws.factors[ws.column_starts[first + t]]
            source = ws.column_starts[first + t + 1] - height + j
            for c in range(TILE):
                packed[TILE * t + c] = other[source + c] * inverse
        for i in range(j, height, TILE):
            zero = 0.0 * ws.ones
            s0 = s1 = s2 = s3 = (zero, zero, zero, zero)
            for t in range(width):
                e = ws.column_starts[first + t + 1] - height + i
                column = (own[e], own[e + 1], own[e + 2], own[e + 3])
                s0 = _accumulate(s0, column, packed[TILE * t])
                s1 = _accumulate(s1, column, packed[TILE * t + 1])
                s2 = _accumulate(s2, column, packed[TILE * t + 2])
                s3 = _accumulate(s3, column, packed[TILE * t + 3])
            _scatter(ws, own, cursor, s0)
            _scatter(ws, own, cursor + TILE, s1)
            _scatter(ws, own, cursor + 2 * TILE, s2)
            _scatter(ws, own, cursor + 3 * TILE, s3)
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
def _scatter(ws: State, own: Any, cursor: int, sums: Any) -> None:
    own[ws.targets[cursor]] -= sums[0]
    own[ws.targets[cursor + 1]] -= sums[1]
    own[ws.targets[cursor + 2]] -= sums[2]
    own[ws.targets[cursor + 3]] -= sums[3]


@portable
def solve(ws: State, vector: Any, transposed: bool) -> None:
    pivots = _kept_factors(ws) if ws.reads_kept else ws.factors
    second = pivots if ws.symmetric else rows_from(pivots, ws.entry_count)
    down, up = (second, pivots) if transposed else (pivots, second)
    starts, rows, order = ws.column_starts, ws.entry_rows, ws.order
    if not transposed:
        _apply_signs(ws, vector)
    for k in range(ws.n):
        scaled = vector[order[k]] * pivots[starts[k]]
        for e in range(starts[k] + 1, starts[k + 1]):
            vector[rows[e]] -= down[e] * scaled
    for k in range(ws.n - 1, -1, -1):
        value = vector[order[k]]
        # Last to first: the nearest entry, whose value is the most recent, is needed last.
        for e in range(starts[k + 1] - 1, starts[k] + 0, -1):
            value -= up[e] * vector[rows[e]]
        vector[order[k]] = value * pivots[starts[k]]
    if transposed:
        _apply_signs(ws, vector)


@portable
def _apply_signs(ws: State, vector: Any) -> None:
    for i in range(ws.n):
        if ws.primal[i] == 0.0:
            vector[i] = -vector[i]


@portable
def _kept_factors(ws: State) -> Any:
    return rows_from(ws.kept, ws.group // WIDTH * ws.factor_size)


@portable
def keep_factors(ws: State, mask: Value) -> None:
    if ws.writes_kept:
        kept = _kept_factors(ws)
        for e in range(ws.factor_size):
            kept[e] = where(mask, ws.factors[e], kept[e])
