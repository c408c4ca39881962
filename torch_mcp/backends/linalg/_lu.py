"""Sparse factorization and solves with fixed pivots, for a matrix in each lane.

    L D U' = diag(signs) (J + diagonal), in the order of an `Elimination`

Rows of multipliers are negated first. That makes the matrix of an optimization problem symmetric,
so U is L and half of the work goes, and it makes the pivots' signs show the curvature.
`Elimination` describes the storage and the lists of operations.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ...solver._arithmetic import Value, inlined, reciprocal, span, where
from ...solver._records import Count, PerInstance
from .._structure import Structure
from ..native._lanes import REGISTER_ROWS, Pointer, prefetch, registers, rows_from
from ..native._machine import refuse_unreachable
from ..native._protocols import (
    Factorization,
    added_diagonal,
    apply_signs,
    kept_factors,
    least_pivot,
    reads_kept,
)
from ..native._records import Counter, Offsets, Positions, Rows, Weights
from ..native._target import ROW_BYTES, TILE
from ..native._workspace import NativeWorkspace
from ._elimination import MAX_PANEL_WIDTH, Elimination
from ._ordering import Ordering

_UNROLLED = REGISTER_ROWS // 2


def _by_height(body: Any) -> Any:
    """`body(own, ws, height, ...)`, with a copy for each small height, whose loops unroll."""
    body = inlined(body)

    def cases(least: int) -> Any:
        if least > _UNROLLED:
            return body
        larger = cases(least + 1)

        def case(own: Any, ws: NativeWorkspace, height: int, arguments: Any) -> Any:
            if height == least:
                return body(own, ws, least, arguments)
            return larger(own, ws, height, arguments)

        return inlined(case)

    return cases(1)


class LanesLu(Factorization):
    calls_blas = False
    sides: Count
    side_stride: Count
    run_count: Count
    order: Positions
    column_starts: Positions
    entry_rows: Offsets
    schedule: Positions
    targets: Offsets
    sources: Offsets  # the slot that each entry starts from,
    source_signs: Weights  # and its row's sign, or 0 for fill
    signs: Weights  # the workspace's, or ones if the matrix is not symmetric
    factor_size: Count
    factors: Rows
    scratch: Rows
    cursor: Counter  # in `targets`
    negative: PerInstance

    def __init__(self, structure: Structure, ordering: Ordering) -> None:
        problem = structure.compiled
        tape = structure.compiled.tape
        n = structure.n
        assert tape is not None
        rows = structure.rows
        columns = structure.columns
        slots = tape.outputs["jacobian"]
        sides = 1 if problem.symmetric else 2
        entries = sides * ordering.entries
        products = sides * ordering.multiply_adds
        plan = Elimination(ordering, problem.symmetric)
        refuse_unreachable(ROW_BYTES * plan.factor_size)
        vars(self).update((name, x) for name, x in vars(plan).items() if name in self.fields)
        self.signs = structure.signs if problem.symmetric else np.ones(n)
        self.sources, self.source_signs = np.zeros((2, plan.factor_size))
        stored = rows >= columns if problem.symmetric else slice(None)
        places = plan.locate(rows[stored], columns[stored])
        self.sources[places], self.source_signs[places] = slots[stored], self.signs[rows[stored]]
        self.factors = plan.factor_size
        self.scratch = plan.scratch_size
        self.work = products + 4 * entries

    def kept_size(self, inputs: Sequence[Tensor]) -> int:
        return self.factor_size

    def factorize(self, ws: NativeWorkspace, mask: Value) -> None:
        for e in range(self.factor_size):
            self.factors[e] = self.source_signs[e] * ws.slots[self.sources[e]]
        self.negative = 0.0 * ws.ones
        self.cursor = 0
        for run in range(self.run_count):
            first, last, height = _run(self, run)
            inner = self.schedule[4 * run + 2]
            width = self.schedule[4 * run + 3]
            if inner == height <= _UNROLLED:
                _eliminate_short(self, ws, height, (first, last))
            else:
                _eliminate(self, ws, first, last, height, inner, self.scratch)
            for side in range(self.sides if width > 0 else 0):
                self.cursor = _subtract_panel(self, ws, side, last - width, last, self.cursor)

    def solve(self, ws: NativeWorkspace, vector: Pointer, transposed: bool) -> None:
        factors = kept_factors(ws, self.factor_size) if reads_kept(ws) else self.factors
        lower = _triangle(self, ws, factors, 0)
        upper = _triangle(self, ws, factors, self.sides - 1)
        down, up = (upper, lower) if transposed else (lower, upper)
        if self.sides == 1 and not transposed:
            apply_signs(ws, self.signs, vector)
        for run in range(self.run_count):
            first, last, height = _run(self, run)
            _forward(self, ws, height, (first, last, down, vector))
        for run in range(self.run_count - 1, -1, -1):
            first, last, height = _run(self, run)
            _backward(self, ws, height, (first, last, up, vector, factors))
        if self.sides == 1 and transposed:
            apply_signs(ws, self.signs, vector)

    def negative_pivots(self, ws: NativeWorkspace, mask: Value) -> Value:
        return self.negative

    def keep(self, ws: NativeWorkspace, mask: Value) -> None:
        kept = kept_factors(ws, self.factor_size)
        for e in span(self.factor_size):
            kept[e] = where(mask, self.factors[e], kept[e])


def _run(own: LanesLu, run: int) -> tuple[int, int, int]:
    return own.schedule[4 * run], own.schedule[4 * run + 4], own.schedule[4 * run + 1]


@_by_height
def _eliminate_short(
    own: LanesLu, ws: NativeWorkspace, height: int, columns: tuple[int, int]
) -> None:
    _eliminate(own, ws, columns[0], columns[1], height, height, registers(own.factors))


@inlined
def _eliminate(
    own: LanesLu,
    ws: NativeWorkspace,
    first: int,
    last: int,
    height: int,
    inner: int,
    buffer: Pointer,
) -> None:
    factors = own.factors
    targets = own.targets
    cursor = own.cursor
    negative = own.negative
    lower = rows_from(_triangle(own, ws, factors, 0), own.column_starts[first])
    column = buffer
    row = rows_from(buffer, height)
    for k in range(first, last):
        i = own.order[k]
        pivot = _pivot(own, ws, i)
        negative += where(pivot < 0.0, ws.inertia_signs[i], 0.0)
        inverse = factors[i] = own.signs[i] * reciprocal(pivot)
        _scale(lower, column, inverse, height)
        if own.sides == 1:
            cursor = _subtract(factors, targets, cursor, column, column, inverse, 0, height, inner)
        else:
            _scale(rows_from(lower, own.side_stride), row, inverse, height)
            cursor = _subtract(factors, targets, cursor, column, row, inverse, 0, height, inner)
            cursor = _subtract(factors, targets, cursor, row, column, inverse, 1, height, inner)
        lower = rows_from(lower, height)
    own.cursor = cursor
    own.negative = negative


@inlined
def _pivot(own: LanesLu, ws: NativeWorkspace, i: int) -> Value:
    """With its row's own sign."""
    pivot = own.signs[i] * own.factors[i] + added_diagonal(ws, i)
    least = least_pivot(ws, i)
    return where(abs(pivot) < least, least, pivot)


@inlined
def _scale(entries: Pointer, unscaled: Pointer, inverse: Value, height: int) -> None:
    for a in range(height):
        unscaled[a] = entries[a]
        entries[a] = unscaled[a] * inverse


@inlined
def _subtract(
    factors: Pointer, targets: Pointer, cursor: int, left: Pointer, right: Pointer, inverse: Value,
    offset: int, height: int, inner: int,
) -> int:  # fmt: skip
    """The first `inner` columns of an outer product, from `offset` below its diagonal on."""
    for j in range(inner):
        scaled = right[j] * inverse
        for i in range(j + offset, height):
            factors[targets[cursor]] -= left[i] * scaled
            cursor += 1
    return cursor


def _triangle(own: LanesLu, ws: NativeWorkspace, factors: Pointer, side: int) -> Any:
    return rows_from(factors, ws.order + side * own.side_stride)


def _subtract_panel(
    own: LanesLu, ws: NativeWorkspace, side: int, first: int, last: int, cursor: int
) -> int:
    """Subtract a panel's outer products in square tiles, which stay in registers.

    Tiles at the edge read past their columns, and write what comes of that to a spare entry.
    """
    near = _triangle(own, ws, own.factors, side)
    other = _triangle(own, ws, own.factors, own.sides - 1 - side)
    pivots = own.scratch
    packed = rows_from(own.scratch, MAX_PANEL_WIDTH)
    ends = own.column_starts
    width = last - first
    sums = registers(own.factors)
    height = ends[last] - ends[last - 1]
    for t in range(width):
        pivots[t] = reciprocal(own.factors[own.order[first + t]])
    for j in range(0, height, TILE):
        for t in range(width):
            for c in range(TILE):
                packed[TILE * t + c] = other[ends[first + t + 1] - height + j + c] * pivots[t]
        for i in range(j, height, TILE):
            for k in range(TILE * TILE):
                sums[k] = 0.0
            for t in range(width):
                column = rows_from(near, ends[first + t + 1] - height + i)
                for k in range(TILE * TILE):
                    sums[k] += column[k % TILE] * packed[TILE * t + k // TILE]
            for k in range(TILE * TILE):
                own.factors[own.targets[cursor + k]] -= sums[k]
            cursor += TILE * TILE
    return cursor


@_by_height
def _forward(own: LanesLu, ws: NativeWorkspace, height: int, arguments: Any) -> None:
    first, last, entries, vector = arguments
    e = own.column_starts[first]
    for k in range(first, last):
        value = vector[own.order[k]]
        for a in range(height):
            vector[own.entry_rows[e + a]] -= entries[e + a] * value
        e += height


@_by_height
def _backward(own: LanesLu, ws: NativeWorkspace, height: int, arguments: Any) -> None:
    first, last, entries, vector, inverses = arguments
    e = own.column_starts[last] - 1
    for k in range(last - 1, first - 1, -1):
        i = own.order[k]
        one, other = vector[i] * inverses[i], -0.0 * ws.ones  # two sums in turn hide the latency
        for a in range(height):  # the nearest row, solved a moment ago, is needed last
            one, other = other, one - entries[e - a] * vector[own.entry_rows[e - a]]
        vector[i] = one + other
        if reads_kept(ws):  # the next group's factors are far away in memory
            for a in range(height):
                prefetch(entries, own.factor_size + e - a)
        e -= height
