"""The iterate of `_descent`, and the search along its step.

    z = origin + α dz, with α cut back until `_filter` accepts

An inequality's multiplier is a variable with a bound, so its slack is that bound's `dual`. Slacks
and primal variables take one step length, and the multipliers of bounds and inequalities another.
"""

import math

from .._arithmetic import (
    Value,
    clamp,
    is_finite,
    largest,
    maximum,
    minimum,
    reciprocal,
    span,
    total,
    where,
)
from .._constants import ABSENT, NO_LIMIT
from .._iterate import distance, free_force, set_pair, step_to_boundary, subtract_duals
from .._residual import residual, row_residual, unless_undefined
from .._workspace import Workspace
from ._descent_state import DescentState
from ._elastic import shift_slacks
from ._filter import FEASIBLE, accept, remember
from ._mehrotra import add_pulls
from ._valley import bend, keep_straight_step, straighten

Lengths = tuple[Value, Value]  # of the primal variables' step, and of the bounded multipliers'

MAX_TRIALS = 14
_BENDING_AFTER = 20.0  # steps. A shorter run gains less than the factorizations cost
_BENDS = 4
_DISTANT = 100.0  # an inequality with more room than this starts with a smaller multiplier


def place_pairs(ws: Workspace, own: DescentState, mask: Value, room: float) -> None:
    """Slacks and duals for z. A satisfied inequality's slack is its value, so it stays satisfied
    wherever its tangent is on the safe side.
    """
    moved = 0.0 * ws.ones
    for i in span(ws.n):
        z, lower, value = ws.z[i], ws.lower[i], (1.0 - ws.primal[i]) * ws.f[i]
        is_distant = mask & (value > _DISTANT) & (lower > -math.inf) & (ws.helper[i] == 0.0)
        is_settled = ws.helper[i] > ws.corners.is_spectral(i)
        pinned = (lower == ws.upper[i]) | is_settled | (is_distant & (value > NO_LIMIT))
        ws.pinned[i] = where(mask, where(pinned, 1.0, 0.0), ws.pinned[i])
        ws.z[i] = where(is_distant, lower + where(pinned, 0.0, (z - lower) * _DISTANT / value), z)
        moved = largest(moved, where(is_distant, 1.0, 0.0))
    if ws.any(moved > 0.0):
        ws.evaluate()
    for k in span(ws.m):
        i, side, slack = ws.bound_row[k], ws.bound_side[k], distance(ws, k)
        value = side * ws.f[i]
        of_inequality = maximum(room * where(value > -FEASIBLE, 0.1, 1.0), abs(value))
        if ws.elastic:  # the farther bound starts at the nearer one's product
            nearer = minimum(ws.z[i] - ws.lower[i], ws.upper[i] - ws.z[i])
            of_inequality = where(slack > nearer, of_inequality * nearer / slack, of_inequality)
        of_bound = own.force * reciprocal(clamp(slack, 1.0, ABSENT))
        of_bound = maximum(of_bound, (1.0 - room) * where(slack < 1.0, value, 0.0))
        set_pair(ws, mask, k, slack, where(ws.on_primal[k] > 0.0, of_bound, of_inequality))
    shift_slacks(ws, own, mask)
    begin_steps(ws, own, mask)


def begin_steps(ws: Workspace, own: DescentState, mask: Value) -> None:
    own.violation = where(mask, measure_trial(ws, 0.0 * ws.ones)[0], own.violation)
    ws.regularization = where(mask, 0.0, ws.regularization)
    own.regularized_steps = where(mask, 0.0, own.regularized_steps)
    ws.step_length = where(mask, 0.0, ws.step_length)
    own.short_steps = where(mask, 0.0, own.short_steps)


def search_line(
    ws: Workspace,
    own: DescentState,
    mask: Value,
    second_order: Value,
    nudge: Value,
    limits: tuple[Value, Value],
) -> tuple[Value, Value]:
    """Step from the origin. Returns who found no acceptable point and stayed, and the residual.

    The first trial has Mehrotra's correction and the nudge. The others are sure to be downhill,
    and in a long run each that is refused is also tried bent.
    `limits` are on the step lengths of primal variables and of multipliers.
    """
    cost, trying, zero = ws.cost, mask, 0.0 * ws.ones
    length, dual_length = find_direction(ws, own, mask, second_order, nudge)
    length = minimum(length, limits[0])
    ws.step_length = where(mask, 0.0, ws.step_length)
    may_bend = (ws.steps >= _BENDING_AFTER) & bool(ws.has_potential)
    for trial in range(MAX_TRIALS):
        if trial == 1:
            longest, dual_length = find_direction(ws, own, trying, zero, zero)
            length = minimum(longest, length)
        lengths = length, minimum(dual_length, limits[1])
        trying, error = try_step(ws, own, trying, lengths, limits[1], cost)
        if trial > 0 and ws.surely(trying & may_bend):
            trying, error = try_bends(ws, own, trying, may_bend, error, lengths, limits[1], cost)
        if not ws.surely(trying):
            return trying, error
        length = where(may_bend & (trial == 0), 1.0, 0.5 if trial < 5 else 0.2) * length
    move(ws, own, trying, zero, zero, zero)
    return trying, residual(ws)


def try_step(
    ws: Workspace, own: DescentState, mask: Value, lengths: Lengths, limit: Value, cost: Value
) -> tuple[Value, Value]:
    """From the origin's `cost`. Returns who is refused, and the residual."""
    length, dual_length = lengths
    rise = 0.0 * ws.ones if ws.sums_costs else integrate_gradient(ws, own, mask, length)
    move(ws, own, mask, length, minimum(length, limit), dual_length)
    if ws.sums_costs:
        rise = ws.cost - cost
    if ws.elastic:
        rise = rise + length * penalty_slope(ws)
    violation, error = measure_trial(ws, length)
    accepted = accept(ws, own, mask, length, violation, error, rise, abs(cost))
    if ws.any(accepted):
        move_pairs(ws, accepted, length, dual_length)
    remember(ws, own, accepted, violation, rise, abs(cost))
    ws.step_length = where(accepted, length, ws.step_length)
    return mask & ~accepted, error


def try_bends(
    ws: Workspace, own: DescentState, trying: Value, bends: Value, error: Value, lengths: Lengths,
    limit: Value, cost: Value,
) -> tuple[Value, Value]:  # fmt: skip
    """The same, for a few corrections of the step that was just refused."""
    keep_straight_step(ws, own)
    for count in range(_BENDS):
        bends = bend(ws, own, bends & trying & is_finite(error), lengths, count == 0)
        if not ws.surely(bends):
            break
        refused, error = try_step(ws, own, bends, lengths, limit, cost)
        trying = trying & (refused | ~bends)
        if not ws.surely(refused):
            break
    straighten(ws, own)
    return trying, error


def find_direction(
    ws: Workspace, own: DescentState, mask: Value, second_order: Value, nudge: Value
) -> tuple[Value, Value]:
    """Set `dz` and `d_dual`. Returns the primal and the dual step length that the bounds allow."""
    for i in span(ws.n):
        ws.dz[i] = nudge * (ws.primal[i] * ws.noise[i]) - own.origin_f[i]
    add_pulls(ws, second_order)
    ws.solve(ws.dz, False)
    ws.corners.foresee(ws, mask, own.origin)
    used = dual_used = 0.0 * ws.ones
    for k in span(ws.m):
        dual, on_primal = ws.dual[k], ws.on_primal[k] > 0.0
        of_slack = -ws.bound_side[k] * ws.dz[ws.bound_row[k]] * reciprocal(ws.slack[k])
        d_dual = ws.d_dual[k] + dual * of_slack
        ws.d_dual[k] = d_dual
        of_dual = -d_dual * reciprocal(dual)
        used = largest(used, where(on_primal, of_slack, of_dual))
        dual_used = largest(dual_used, where(on_primal, of_dual, of_slack))
    length = step_to_boundary(used, clamp(1.0 - ws.barrier, 0.9, 0.995))
    return length, step_to_boundary(dual_used, 0.995 * ws.ones)


def move(
    ws: Workspace, own: DescentState, mask: Value, length: Value, free: Value, bounded: Value
) -> None:
    """Move z from the origin, and evaluate. A multiplier goes as far as `free` or `bounded`."""
    for i in span(ws.n):
        lower, upper, origin = ws.lower[i], ws.upper[i], own.origin[i]
        of_dual = where((lower > -math.inf) | (upper < math.inf), bounded, free)
        z = origin + where(ws.primal[i] > 0.0, length, of_dual) * ws.dz[i]
        moves = is_finite(z) & (ws.pinned[i] == 0.0)
        ws.z[i] = where(mask, where(moves, clamp(z, lower, upper), origin), ws.z[i])
    ws.corners.evaluate(ws, mask)


def move_pairs(ws: Workspace, mask: Value, length: Value, dual_length: Value) -> None:
    for k in span(ws.m):
        slack, on_primal = ws.slack[k], ws.on_primal[k] > 0.0
        moves, d_slack = mask & (slack < ABSENT), ws.bound_side[k] * ws.dz[ws.bound_row[k]]
        dual = ws.dual[k] + where(on_primal, dual_length, length) * ws.d_dual[k]
        ws.dual[k] = where(moves, dual, ws.dual[k])
        ws.slack[k] = where(moves, slack + where(on_primal, length, dual_length) * d_slack, slack)


def measure_trial(ws: Workspace, length: Value) -> tuple[Value, Value]:
    """The constraints' summed violation, with their slacks moved by `length`, and the residual."""
    imbalance = ws.scratch_a
    violation = worst = 0.0 * ws.ones
    for i in span(ws.n):
        imbalance[i] = free_force(ws, i)
        worst = largest(worst, row_residual(ws, i))
    subtract_duals(ws, length, imbalance)
    for i in span(ws.n):
        violation = total(violation, (1.0 - ws.primal[i]) * abs(imbalance[i]))
    return violation, unless_undefined(ws, worst)


def penalty_slope(ws: Workspace) -> Value:
    """The dual of a multiplier's cap is how far its constraint is violated, at that cost a unit."""
    slope = 0.0 * ws.ones
    for k in span(ws.m):
        is_cap = (ws.on_primal[k] == 0.0) & (ws.bound_side[k] < 0.0) & (ws.slack[k] < ABSENT)
        slope = total(slope, where(is_cap, ws.upper[ws.bound_row[k]] * ws.d_dual[k], 0.0))
    return slope


def integrate_gradient(ws: Workspace, own: DescentState, mask: Value, length: Value) -> Value:
    """The work of the players' own gradients along the step, by Radau's rule. Where a potential
    exists this is its change, exactly so for a cubic.
    """
    work = 0.0 * ws.ones
    for node, weight in ((1 / 3, 0.75), (1.0, 0.25)):
        for i in span(ws.n):
            z = clamp(own.origin[i] + node * length * ws.dz[i], ws.lower[i], ws.upper[i])
            ws.z[i] = where(mask, (ws.primal[i] + ws.corners.is_spectral(i)) * z, ws.z[i])
        ws.corners.evaluate(ws, mask)
        for i in span(ws.n):
            work = total(
                work, where(ws.primal[i] > 0.0, weight * free_force(ws, i) * ws.dz[i], 0.0)
            )
    return length * work + 0.0 * ws.cost
