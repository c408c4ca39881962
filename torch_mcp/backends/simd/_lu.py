"""Sparse factorization and solves with fixed pivots, for eight matrices at once.

Rows of multipliers are negated first. That makes the matrix of an optimization problem symmetric,
so U is L and half of the work goes, and it makes the pivots' signs show the curvature.
`Elimination` describes the storage and the lists of operations.
"""

from typing import Any

import numpy as np

from ...solver._arithmetic import Value, portable, reciprocal, where
from .._memory import refuse_above_limit
from .._structure import Structure
from ._elimination import MAX_PANEL_WIDTH, Elimination
from ._lanes import REGISTER_ROWS, TILE, prefetch, registers, rows_from
from ._ordering import Ordering
from ._parts import (
    FACTORIZE,
    KEEP,
    SOLVE,
    TRANSPOSED,
    Part,
    apply_signs,
    inlined,
    kept_factors,
    least_pivot,
    shifted_diagonal,
)
from ._state import FIELDS, State

_UNROLLED = REGISTER_ROWS // 2


def _by_height(body: Any) -> Any:
    """`body(ws, height, ...)`, with a copy for each small height, in which its loops unroll."""
    body = inlined(body)

    def cases(least: int) -> Any:
        if least > _UNROLLED:
            return body
        larger = cases(least + 1)

        def case(ws: State, height: int, arguments: Any) -> Any:
            return body(ws, least, arguments) if height == least else larger(ws, height, arguments)

        case.__qualname__ += f"{body.__name__}{least}"
        return inlined(case)

    return cases(1)


def lu_part(structure: Structure, ordering: Ordering) -> Part:
    form, tape, n = structure.form, structure.form.tape, structure.n
    assert tape is not None and form.pattern is not None
    (rows, columns), slots = form.pattern, tape.outputs["jacobian"]
    sides = 1 if form.symmetric else 2
    entries, products = sides * ordering.entries, sides * ordering.multiply_adds
    needed = 64 * (tape.slot_count + entries) + 48 * products
    refuse_above_limit(needed, "backend='simd'", n, "Use backend='klu' or 'dense'.")
    plan = Elimination(ordering, form.symmetric)
    signs = structure.signs if form.symmetric else np.ones(n)
    sources, source_signs = np.zeros((2, plan.factor_size))
    stored = rows >= columns if form.symmetric else slice(None)
    places = plan.locate(rows[stored], columns[stored])
    sources[places], source_signs[places] = slots[stored], signs[rows[stored]]
    constants = {name: value for name, value in vars(plan).items() if name in FIELDS}
    constants |= {"signs": signs, "sources": sources, "source_signs": source_signs}
    lengths = {"factors": plan.factor_size, "scratch": plan.scratch_size}
    return Part(lanes_lu, constants, lengths, products + 4 * entries, lambda _: plan.factor_size)


def lanes_lu(ws: State, verb: int, vector: Any, _: Any, options: int) -> None:
    if verb == FACTORIZE:
        factorize(ws)
    elif verb == SOLVE:
        solve(ws, vector, options == TRANSPOSED)
    elif verb == KEEP:
        keep_factors(ws, ws.chosen > 0.0)


@portable
def factorize(ws: State) -> None:
    for e in range(ws.factor_size):
        ws.factors[e] = ws.source_signs[e] * ws.slots[ws.sources[e]]
    ws.negative, ws.cursor = 0.0, 0
    for run in range(ws.run_count):
        first, last, height = _run(ws, run)
        inner, width = ws.schedule[4 * run + 2], ws.schedule[4 * run + 3]
        if inner == height <= _UNROLLED:
            _eliminate_short(ws, height, (first, last))
        else:
            _eliminate(ws, first, last, height, inner, ws.scratch)
        if width > 0:
            for side in range(ws.sides):
                ws.cursor = _subtract_panel(ws, side, last - width, last, ws.cursor)


@portable
def _run(ws: State, run: int) -> tuple[int, int, int]:
    return ws.schedule[4 * run] + 0, ws.schedule[4 * run + 4] + 0, ws.schedule[4 * run + 1] + 0


@_by_height
def _eliminate_short(ws: State, height: int, columns: tuple[int, int]) -> None:
    _eliminate(ws, columns[0], columns[1], height, height, registers())


@inlined
def _eliminate(ws: State, first: int, last: int, height: int, inner: int, buffer: Any) -> None:
    factors, targets, cursor, negative = ws.factors, ws.targets, ws.cursor, ws.negative
    lower = rows_from(_triangle(ws, factors, 0), ws.column_starts[first])
    column, row = buffer, rows_from(buffer, height)
    for k in range(first, last):
        i = ws.order[k]
        pivot = _pivot(ws, i)
        negative += where(pivot < 0.0, ws.inertia_signs[i], 0.0)
        inverse = factors[i] = ws.signs[i] * reciprocal(pivot)
        _scale(lower, column, inverse, height)
        if ws.sides == 1:
            cursor = _subtract(factors, targets, cursor, column, column, inverse, 0, height, inner)
        else:
            _scale(rows_from(lower, ws.side_stride), row, inverse, height)
            cursor = _subtract(factors, targets, cursor, column, row, inverse, 0, height, inner)
            cursor = _subtract(factors, targets, cursor, row, column, inverse, 1, height, inner)
        lower = rows_from(lower, height)
    ws.cursor, ws.negative = cursor, negative


@inlined
def _pivot(ws: State, i: int) -> Value:
    """With its row's own sign."""
    pivot, least = ws.signs[i] * ws.factors[i] + shifted_diagonal(ws, i), least_pivot(ws, i)
    return where(abs(pivot) < least, least, pivot)


@inlined
def _scale(entries: Any, unscaled: Any, inverse: Value, height: int) -> None:
    for a in range(height):
        unscaled[a] = entries[a]
        entries[a] = unscaled[a] * inverse


@inlined
def _subtract(
    factors: Any, targets: Any, cursor: int, left: Any, right: Any, inverse: Value,
    offset: int, height: int, inner: int,
) -> int:  # fmt: skip
    """The first `inner` columns of an outer product, from `offset` below its diagonal on."""
    for j in range(inner):
        scaled = right[j] * inverse
        for i in range(j + offset, height):
            factors[targets[cursor]] -= left[i] * scaled
            cursor += 1
    return cursor


@portable
def _triangle(ws: State, factors: Any, side: int) -> Any:
    return rows_from(factors, ws.n + side * ws.side_stride)


@portable
def _subtract_panel(ws: State, side: int, first: int, last: int, cursor: int) -> int:
    """Subtract a panel's outer products in square tiles, which stay in registers.

    Tiles at the edge read past their columns, and write what comes of that to a spare entry.
    """
    own, other = _triangle(ws, ws.factors, side), _triangle(ws, ws.factors, ws.sides - 1 - side)
    pivots, packed = ws.scratch, rows_from(ws.scratch, MAX_PANEL_WIDTH)
    ends, width, sums = ws.column_starts, last - first, registers()
    height = int(ends[last]) - int(ends[last - 1])
    for t in range(width):
        pivots[t] = reciprocal(ws.factors[ws.order[first + t]])
    for j in range(0, height, TILE):
        for t in range(width):
            for c in range(TILE):
                packed[TILE * t + c] = other[ends[first + t + 1] - height + j + c] * pivots[t]
        for i in range(j, height, TILE):
            for k in range(TILE * TILE):
                sums[k] = 0.0
            for t in range(width):
                column = rows_from(own, ends[first + t + 1] - height + i)
                for k in range(TILE * TILE):
                    sums[k] += column[k % TILE] * packed[TILE * t + k // TILE]
            for k in range(TILE * TILE):
                ws.factors[ws.targets[cursor + k]] -= sums[k]
            cursor += TILE * TILE
    return cursor


@portable
def solve(ws: State, vector: Any, transposed: bool) -> None:
    factors = kept_factors(ws) if ws.reads_kept else ws.factors
    lower, upper = _triangle(ws, factors, 0), _triangle(ws, factors, ws.sides - 1)
    down, up = (upper, lower) if transposed else (lower, upper)
    if ws.sides == 1 and not transposed:
        apply_signs(ws, vector)
    for run in range(ws.run_count):
        first, last, height = _run(ws, run)
        _forward(ws, height, (first, last, down, vector))
    for run in range(ws.run_count - 1, -1, -1):
        first, last, height = _run(ws, run)
        _backward(ws, height, (first, last, up, vector, factors))
    if ws.sides == 1 and transposed:
        apply_signs(ws, vector)


@_by_height
def _forward(ws: State, height: int, arguments: Any) -> None:
    first, last, entries, vector = arguments
    e = ws.column_starts[first] + 0
    for k in range(first, last):
        value = vector[ws.order[k]]
        for a in range(height):
            vector[ws.entry_rows[e + a]] -= entries[e + a] * value
        e += height


@_by_height
def _backward(ws: State, height: int, arguments: Any) -> None:
    first, last, entries, vector, inverses = arguments
    e = ws.column_starts[last] - 1
    for k in range(last - 1, first - 1, -1):
        i = ws.order[k]
        one, other = vector[i] * inverses[i], -0.0 * ws.ones  # two sums in turn hide the latency
        for a in range(height):  # the nearest row, solved a moment ago, is needed last
            one, other = other, one - entries[e - a] * vector[ws.entry_rows[e - a]]
        vector[i] = one + other
        if ws.reads_kept:  # the next group's factors are far away in memory
            for a in range(height):
                prefetch(entries, ws.factor_size + e - a)
        e -= height


@portable
def keep_factors(ws: State, mask: Value) -> None:
    kept = kept_factors(ws)
    for e in range(ws.factor_size):
        kept[e] = where(mask, ws.factors[e], kept[e])
