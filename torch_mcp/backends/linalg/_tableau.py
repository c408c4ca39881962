"""The dual active-set method of Goldfarb and Idnani (1983), on a QP's constraints alone.

    lower <= multipliers <= upper ⟂ slacks = values - S multipliers

The most violated constraint enters, and any whose multiplier that would take past a bound leaves
first. Each such pivot changes the tableau by a matrix of rank one. Those are kept as columns, so S
is only read. After `count` pivots, the tableau's column for a row r is

    -untouched[r] untouched * S[:, r] - Σ columns[t] inverses[t] columns[t][r]      for t < count

Every lane has its own pivots.
"""

import math
from typing import NamedTuple

from ...solver._arithmetic import (
    Value,
    inlined,
    maximum,
    minimum,
    reciprocal,
    sqrt,
    where,
)
from ...solver._records import Count, Record
from ..native._clock import read_clock
from ..native._job import is_stopping
from ..native._lanes import Pointer, any_lane, floats_of, lane_of, rows_from, with_lane
from ..native._records import Rows
from ..native._strips import set_strip, strip, strip_largest, strip_length, zero_strip
from ..native._target import WIDTH
from ..native._workspace import NativeWorkspace
from ..panels._panels import Panel, subtract_columns

_SLIGHT = 1e-13  # a violation, beside the first
_DEPENDENT = 1e-11  # a pivot, beside its entry of S
_STEPS = 4  # it counts as so many steps to make as many constraints active as can be
_MOST_STEPS = 24


class Limits(NamedTuple):
    lower: Pointer
    upper: Pointer


class Tableau(Record):
    stride: Count  # the pivots that count as a step
    column_height: Count
    columns: Rows
    inverses: Rows  # of each column's pivot
    shares: Rows  # of each column, in the one that is being formed
    sides: Rows  # -1 for an active constraint, else 1
    untouched: Rows  # 0 for a row that has been a pivot's, and so has nothing left of S
    weights: Rows  # which make the violations distances
    multipliers: Rows  # of the constraints that are not active
    rows: Rows  # each one's own number

    def __init__(self, variables: int, constraints: int, height: int) -> None:
        self.stride = max(-(-min(variables, constraints) // _STEPS), 1)
        self.inverses = self.shares = count = _MOST_STEPS * self.stride + 1
        self.column_height = height
        self.columns = height * count
        self.sides = self.untouched = self.weights = self.multipliers = self.rows = constraints


def pivot(
    own: Tableau, ws: NativeWorkspace, matrix: Panel, limits: Limits, values: Pointer, mask: Value
) -> None:
    """Overwrite `values` with the multipliers. It ends early where it finds no way on.

    Meanwhile `values` has an active constraint's multiplier, and any other's slack.
    """
    entries, height, m, _ = matrix
    for i in range(m):
        own.sides[i] = own.untouched[i] = ws.ones
        own.rows[i] = float(i)
        own.multipliers[i] = 0.0
        own.weights[i] = reciprocal(sqrt(abs(entries[i * (height + 1)] * ws.ones) + 1e-100))
    entering = -ws.ones  # which stands for none
    sign = slight = 0.0 * ws.ones
    for count in range(_MOST_STEPS * own.stride):
        worst, violation = _most_violated(own, limits, values, m)
        slight = slight if count else _SLIGHT * violation
        is_new = entering < 0.0
        mask = mask & (~is_new | (violation > slight))
        if count % own.stride == 0:
            if ws.deadline:
                read_clock(ws.job)
            mask = mask & (ws.iterations < ws.max_iterations)
            ws.iterations = where(mask, ws.iterations + 1.0, ws.iterations)
        if not any_lane(mask) or is_stopping(ws.job):
            break
        entering = where(mask, where(is_new, worst, entering), 0.0)
        slack = _at(ws, values, entering)
        weight = _at(ws, own.weights, entering)
        sign = where(is_new, where(slack < 0.0, 1.0, -1.0), sign)
        if ws.lane_count > 1 or any_lane(is_new):  # a lane's sums must not depend on the others
            _form_column(own, ws, matrix, entering, count)
        else:
            _update_column(own, ws, entering, count, m)
        column = rows_from(own.columns, count * own.column_height)
        # The step ends where the constraint holds, its multiplier is capped, or another leaves.
        slope = _at(ws, column, entering)
        start = _at(ws, own.multipliers, entering)
        whole = where(slope * weight * weight > _DEPENDENT, abs(slack) / slope, math.inf)
        cap = _limit(ws, limits, entering, sign)
        leaving, room = _first_at_limit(own, limits, values, column, sign, m)
        length = minimum(minimum(whole, abs(cap - start)), room)
        mask = mask & (length < math.inf)
        is_capped = length == abs(cap - start)
        is_blocked = (room < whole) & ~is_capped
        length = where(mask, sign * length, 0.0)
        for i in range(0, m, strip_length(values)):
            change = length * strip(own.sides, i, m) * strip(column, i, m)
            set_strip(values, i, m, strip(values, i, m) + change)
        _put(ws, own.multipliers, entering, where(is_capped, cap, start + length), mask)
        row = where(is_blocked, leaving, entering)
        if any_lane(mask & is_blocked):
            reached = _limit(ws, limits, row, -sign * _at(ws, column, row))
            _put(ws, own.multipliers, row, reached, mask & is_blocked)
            following = rows_from(column, own.column_height)
            for i in range(0, m if ws.lane_count == 1 else 0, strip_length(values)):
                is_leaving = strip(own.rows, i, m) == row
                set_strip(following, i, m, where(is_leaving, 0.0, strip(column, i, m)))
            _form_column(own, ws, matrix, row, count)
        _put(ws, values, row, where(is_blocked, 0.0, start + length), mask & ~is_capped)
        _exchange(own, ws, row, count, mask & ~is_capped)
        entering = where(is_blocked, entering, -1.0)
    for i in range(m):
        values[i] = where(own.sides[i] < 0.0, values[i], own.multipliers[i])


@inlined
def _most_violated(own: Tableau, limits: Limits, values: Pointer, m: int) -> tuple[Value, Value]:
    row = most = zero_strip()
    for i in range(0, m, strip_length(values)):
        slack = strip(values, i, m)
        multiplier = strip(own.multipliers, i, m)
        limit = where(slack < 0.0, strip(limits.upper, i, m), strip(limits.lower, i, m))
        may_enter = (multiplier != limit) & (strip(own.sides, i, m) > 0.0)
        distance = where(may_enter, abs(slack) * strip(own.weights, i, m), 0.0)
        row = where(distance > most, strip(own.rows, i, m), row)
        most = maximum(most, distance)
    return _best(values, row, most)


@inlined
def _first_at_limit(
    own: Tableau, limits: Limits, values: Pointer, column: Pointer, sign: Value, m: int
) -> tuple[Value, Value]:
    """The active constraint whose multiplier reaches a bound first, and the length of that step."""
    row = most = zero_strip()
    for i in range(0, m, strip_length(values)):
        fall = where(strip(own.sides, i, m) < 0.0, sign * strip(column, i, m), 0.0)
        value = strip(values, i, m)
        room = where(
            fall > 0.0, value - strip(limits.lower, i, m), strip(limits.upper, i, m) - value
        )
        rate = abs(fall) / maximum(1e-200, room)
        row = where(rate > most, strip(own.rows, i, m), row)
        most = maximum(most, rate)
    first, fastest = _best(values, row, most)
    return first, where(fastest > 0.0, reciprocal(fastest), math.inf)


@inlined
def _limit(ws: NativeWorkspace, limits: Limits, rows: Value, way: Value) -> Value:
    return where(way > 0.0, _at(ws, limits.upper, rows), _at(ws, limits.lower, rows))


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


@inlined
def _put(ws: NativeWorkspace, vector: Pointer, rows: Value, value: Value, mask: Value) -> None:
    value = where(mask, value, _at(ws, vector, rows))
    for lane in range(ws.lane_count):
        floats_of(vector)[_place(ws, rows, lane)] = lane_of(value, lane)


def _form_column(own: Tableau, ws: NativeWorkspace, matrix: Panel, rows: Value, count: int) -> None:
    """The tableau's column for each lane's row, after the `count` that are kept."""
    entries, height, m, _ = matrix
    lanes = ws.lane_count
    column = rows_from(own.columns, count * own.column_height)
    copies = WIDTH // strip_length(entries)
    for lane in range(lanes):
        row = int(lane_of(rows, lane))
        target = rows_from(floats_of(column), lane)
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
    subtract_columns(Panel(own.columns, own.column_height, m, count), own.shares, column, 0)


@inlined
def _update_column(own: Tableau, ws: NativeWorkspace, rows: Value, count: int, m: int) -> None:
    """Take the entering column past the pivot that blocked it."""
    last = rows_from(own.columns, (count - 1) * own.column_height)
    column = rows_from(last, own.column_height)
    share = _at(ws, last, rows) * own.inverses[count - 1]
    for i in range(0, m, strip_length(column)):
        set_strip(column, i, m, strip(column, i, m) - share * strip(last, i, m))


@inlined
def _exchange(own: Tableau, ws: NativeWorkspace, rows: Value, count: int, mask: Value) -> None:
    """Keep the last column. Its row is cleared in all others, so that nothing cancels there."""
    column = rows_from(own.columns, count * own.column_height)
    wanted = where(mask, 1.0, 0.0)
    own.inverses[count] = where(mask, reciprocal(_at(ws, column, rows)), 0.0)
    for lane in range(ws.lane_count):
        if lane_of(wanted, lane):
            at = _place(ws, rows, lane)
            sides = floats_of(own.sides)
            for t in range(count):
                floats_of(own.columns)[at + t * own.column_height * ws.lane_count] = 0.0
            sides[at] = floats_of(column)[at] = -sides[at]
            floats_of(own.untouched)[at] = 0.0
