"""The dual active-set method of Goldfarb and Idnani (1983), on a QP's constraints alone.

    slacks = values - S multipliers          0 <= slacks ⟂ multipliers >= 0

The most violated constraint enters, and any whose multiplier that would turn negative leaves first.
Each such pivot changes the tableau by a matrix of rank one. Those are kept as columns, so S is only
read. Every lane has its own pivots.
"""

import math

from ...solver._arithmetic import Value, inlined, maximum, portable, reciprocal, sqrt, where
from ...solver._records import Count, Record
from ..native._clock import read_clock
from ..native._lanes import WIDTH, Pointer, any_lane, floats_of, lane_of, rows_from, with_lane
from ..native._records import Rows
from ..native._strips import set_strip, strip, strip_largest, strip_length, zero_strip
from ..native._workspace import NativeWorkspace, is_stopping
from ._panels import Panel, subtract_columns

_SLIGHT = 1e-13  # a violation, beside the first
_DEPENDENT = 1e-11  # a pivot, beside its entry of S
_STEPS = 4  # it counts as so many steps to make as many constraints active as can be
_MOST_STEPS = 24


class Tableau(Record):
    stride: Count  # the pivots that count as a step
    column_height: Count
    columns: Rows
    inverses: Rows  # of each column's pivot
    shares: Rows  # of each column, in the one that is being formed
    sides: Rows  # -1 for an active constraint, else 1
    untouched: Rows  # 0 for a row that has been a pivot's, and so has nothing left of S
    weights: Rows  # which make the violations distances
    is_equality: Rows
    rows: Rows  # each one's own number

    def __init__(self, variables: int, constraints: int, height: int) -> None:
        self.stride = max(-(-min(variables, constraints) // _STEPS), 1)
        self.inverses = self.shares = count = _MOST_STEPS * self.stride + 1
        self.column_height, self.columns = height, height * count
        self.sides = self.untouched = self.weights = self.is_equality = self.rows = constraints


@portable
def pivot(own: Tableau, ws: NativeWorkspace, matrix: Panel, values: Pointer, mask: Value) -> None:
    """Overwrite `values` with the multipliers. It ends early where it finds no way on."""
    (entries, height, m, _), zero = matrix, 0.0 * ws.ones
    for i in range(m):
        own.sides[i] = own.untouched[i] = ws.ones
        own.rows[i], own.is_equality[i] = float(i), 1.0 if ws.kind[ws.n - m + i] == 1 else 0.0
        own.weights[i] = reciprocal(sqrt(abs(entries[i * (height + 1)] * ws.ones) + 1e-100))
    entering, sign, raised, slight = zero - 1.0, zero, zero, zero
    for count in range(_MOST_STEPS * own.stride):
        worst, violation = _most_violated(own, values, m)
        slight, is_new = slight if count else _SLIGHT * violation, entering < 0.0
        mask = mask & (~is_new | (violation > slight))
        if count % own.stride == 0:
            if ws.deadline:
                read_clock(ws.job)
            mask = mask & (ws.iterations < ws.max_iterations)
            ws.iterations = where(mask, ws.iterations + 1.0, ws.iterations)
        if not any_lane(mask) or is_stopping(ws):
            break
        entering = where(mask, where(is_new, worst, entering), 0.0)
        slack, weight = _at(ws, values, entering), _at(ws, own.weights, entering)
        sign = where(is_new, where(slack < 0.0, 1.0, -1.0), sign)
        column = _form_column(own, ws, matrix, entering, count)
        slope = _at(ws, column, entering)
        whole = where(slope * weight * weight > _DEPENDENT, abs(slack) / slope, math.inf)
        leaving, room = _first_to_vanish(own, values, column, sign, m)
        is_blocked = room < whole
        length = where(is_blocked, room, whole)
        mask = mask & (length < math.inf)
        length = where(mask, sign * length, 0.0)
        for i in range(0, m, strip_length(values)):
            change = length * strip(own.sides, i, m) * strip(column, i, m)
            set_strip(values, i, m, strip(values, i, m) + change)
        raised, row = raised + length, where(is_blocked, leaving, entering)
        if any_lane(mask & is_blocked):
            _form_column(own, ws, matrix, row, count)
        _exchange(own, ws, values, row, where(is_blocked, 0.0, raised), count, mask)
        entering, raised = where(is_blocked, entering, -1.0), where(is_blocked, raised, 0.0)
    for i in range(m):
        values[i] = where(own.sides[i] < 0.0, values[i], 0.0)


@inlined
def _most_violated(own: Tableau, values: Pointer, m: int) -> tuple[Value, Value]:
    row = most = zero_strip()
    for i in range(0, m, strip_length(values)):
        value = strip(values, i, m)
        lack = maximum(-value, value * strip(own.is_equality, i, m))
        distance = lack * strip(own.weights, i, m) * maximum(0.0, strip(own.sides, i, m))
        row, most = where(distance > most, strip(own.rows, i, m), row), maximum(most, distance)
    return _best(values, row, most)


@inlined
def _first_to_vanish(
    own: Tableau, values: Pointer, column: Pointer, sign: Value, m: int
) -> tuple[Value, Value]:
    """The active inequality whose multiplier reaches zero first, and the length of that step."""
    row = most = zero_strip()
    for i in range(0, m, strip_length(values)):
        may_leave = maximum(0.0, -strip(own.sides, i, m) - strip(own.is_equality, i, m))
        rate = sign * may_leave * strip(column, i, m) / maximum(1e-200, strip(values, i, m))
        row, most = where(rate > most, strip(own.rows, i, m), row), maximum(most, rate)
    first, fastest = _best(values, row, most)
    return first, where(fastest > 0.0, reciprocal(fastest), math.inf)


@inlined
def _best(like: Pointer, rows: Value, scores: Value) -> tuple[Value, Value]:
    top = strip_largest(like, scores)
    return strip_largest(like, where(scores == top, rows, 0.0)), top


@inlined
def _place(ws: NativeWorkspace, rows: Value, lane: int) -> int:
    return int(lane_of(rows, lane)) * ws.lane_count + lane


@inlined
def _at(ws: NativeWorkspace, vector: Pointer, rows: Value) -> Value:
    """Each lane's entry in its own row."""
    found = rows
    for lane in range(ws.lane_count):
        found = with_lane(found, lane, floats_of(vector)[_place(ws, rows, lane)])
    return found


@portable
def _form_column(
    own: Tableau, ws: NativeWorkspace, matrix: Panel, rows: Value, count: int
) -> Pointer:
    """The tableau's column for each lane's row, after the `count` that are kept."""
    (entries, height, m, _), lanes = matrix, ws.lane_count
    column = rows_from(own.columns, count * own.column_height)
    copies = WIDTH // strip_length(entries)
    for lane in range(lanes):
        row, target = int(lane_of(rows, lane)), rows_from(floats_of(column), lane)
        source = rows_from(floats_of(entries), lane % copies)
        for i in range(row):
            target[i * lanes] = source[(row + i * height) * copies]
        for i in range(row, m):
            target[i * lanes] = source[(i + row * height) * copies]
        source = rows_from(floats_of(own.columns), _place(ws, rows, lane))
        for t in range(count):
            floats_of(own.shares)[t * lanes + lane] = source[t * own.column_height * lanes]
    factor = -_at(ws, own.untouched, rows)
    for i in range(0, m, strip_length(column)):
        set_strip(column, i, m, factor * strip(own.untouched, i, m) * strip(column, i, m))
    for t in range(count):
        own.shares[t] *= own.inverses[t]
    subtract_columns((own.columns, own.column_height, m, count), own.shares, column, 0)
    return column


@inlined
def _exchange(
    own: Tableau, ws: NativeWorkspace, values: Pointer, rows: Value, value: Value, count: int,
    mask: Value,
) -> None:  # fmt: skip
    """Keep the last column. Its row is cleared in all others, so that nothing cancels there."""
    column, wanted = rows_from(own.columns, count * own.column_height), where(mask, 1.0, 0.0)
    own.inverses[count] = where(mask, reciprocal(_at(ws, column, rows)), 0.0)
    for lane in range(ws.lane_count):
        if lane_of(wanted, lane):
            at, sides = _place(ws, rows, lane), floats_of(own.sides)
            for t in range(count):
                floats_of(own.columns)[at + t * own.column_height * ws.lane_count] = 0.0
            sides[at] = floats_of(column)[at] = -sides[at]
            floats_of(own.untouched)[at], floats_of(values)[at] = 0.0, lane_of(value, lane)
