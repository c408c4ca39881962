"""The line search of `_descent`. A step must lower the barrier objective or the violation.

An inequality's multiplier is a variable with a bound, so its slack is that bound's `dual`. Slacks
and primal variables take one step length, and the multipliers of bounds and inequalities another.
Only the filter's newest corner is kept, beside the iterate itself and a ceiling on the violation.
"""

import math

from ._arithmetic import (
    Value,
    add_at,
    clamp,
    is_finite,
    largest,
    log,
    maximum,
    minimum,
    portable,
    reciprocal,
    span,
    total,
    where,
)
from ._iterate import ABSENT, free_force, set_pair, step_to_boundary, target_product
from ._mehrotra import add_pulls
from ._residual import residual
from ._units import NO_LIMIT
from ._workspace import Workspace

REACH = 1e3  # no variable moves by more than so many times its size
FEASIBLE = 1e-4  # below this violation, a step that promises a lower objective must deliver it
MAX_TRIALS = 14
_DISTANT = 100.0  # an inequality with more room than this starts with a smaller multiplier


@portable
def place_pairs(ws: Workspace, mask: Value, room: float) -> None:
    """Slacks and duals for z. A satisfied inequality's slack is its value, so it stays satisfied
    wherever its tangent is on the safe side.
    """
    moved = 0.0 * ws.ones
    for i in span(ws.n):
        z, lower, value = ws.z[i], ws.lower[i], (1.0 - ws.primal[i]) * ws.f[i]
        is_distant = mask & (value > _DISTANT) & (lower > -math.inf)
        pinned = (lower == ws.upper[i]) | (is_distant & (value > NO_LIMIT))
        ws.pinned[i] = where(mask, where(pinned, 1.0, 0.0), ws.pinned[i])
        ws.z[i] = where(is_distant, lower + where(pinned, 0.0, (z - lower) * _DISTANT / value), z)
        moved = largest(moved, where(is_distant, 1.0, 0.0))
    if ws.any(moved > 0.0):
        ws.evaluate()
    for k in span(ws.m):
        i, side = ws.bound_row[k], ws.bound_side[k]
        slack, value = (
            where(side > 0.0, ws.z[i] - ws.lower[i], ws.upper[i] - ws.z[i]),
            side * ws.f[i],
        )
        of_inequality = maximum(room * where(value > -FEASIBLE, 0.1, 1.0), abs(value))
        of_bound = ws.force * reciprocal(clamp(slack, 1.0, ABSENT))
        of_bound = maximum(of_bound, (1.0 - room) * where(slack < 1.0, value, 0.0))
        set_pair(ws, mask, k, slack, where(ws.on_primal[k] > 0.0, of_bound, of_inequality))
    ws.violation = where(mask, measure(ws, 0.0 * ws.ones)[0], ws.violation)
    ws.damping = where(mask, 0.0, ws.damping)
    ws.damped_steps = where(mask, 0.0, ws.damped_steps)
    ws.inner_steps = where(mask, 0.0, ws.inner_steps)


@portable
def open_filter(ws: Workspace, mask: Value, ceiling: Value) -> None:
    ws.ceiling = where(mask, ceiling, ws.ceiling)
    ws.credit = where(mask, 0.0, ws.credit)
    ws.corner_violation = where(mask, math.inf, ws.corner_violation)


@portable
def search_line(
    ws: Workspace, mask: Value, second_order: Value, nudge: Value, memory: float
) -> Value:
    """Step from `previous`, where F is `best`. Returns who found no acceptable point, and stayed.

    The first trial has Mehrotra's correction and the nudge. The others are sure to be downhill.
    """
    cost, trying = ws.cost, mask
    slope, length, dual_length, limit = find_direction(ws, second_order, nudge)
    ws.step_length = where(mask, 0.0, ws.step_length)
    for trial in range(MAX_TRIALS):
        if trial == 1:
            slope, longest, dual_length, limit = find_direction(ws, 0.0 * ws.ones, 0.0 * ws.ones)
            length = minimum(longest, length)
        rise = 0.0 * ws.ones if ws.sums_costs else integrate_gradient(ws, trying, length)
        move(ws, trying, length, minimum(length, limit), minimum(dual_length, limit))
        if ws.sums_costs:
            rise = ws.cost - cost
        violation, relief = measure(ws, length)
        change, size = rise - relief, abs(cost)
        accepted = is_acceptable(ws, violation, change - ws.credit, length * slope, size)
        accepted = accepted & ~((violation >= ws.corner_violation) & (rise >= ws.corner_cost))
        if trial == 0 and ws.any(trying & ~accepted):
            # Rounding hides a small gain, and a game with no potential has no downhill.
            harmless = change < (1e-7 if ws.sums_costs or ws.symmetric else 1e5) * (1.0 + size)
            accepted = accepted | (
                harmless & (residual(ws) < 0.5 * ws.best_error) & (ws.steps > 0.0)
            )
        accepted = trying & accepted
        if ws.any(accepted):
            move_pairs(ws, accepted, length, minimum(dual_length, limit))
        ws.credit = where(
            accepted,
            where(violation < FEASIBLE, memory * maximum(0.0, ws.credit - change), 0.0),
            ws.credit,
        )
        traded = accepted & (change > 0.0) & (ws.violation > FEASIBLE)
        ws.corner_violation = where(traded, ws.violation, ws.corner_violation)
        ws.corner_cost = where(traded, 0.0, ws.corner_cost) - where(accepted, rise, 0.0)
        ws.violation = where(accepted, violation, ws.violation)
        ws.step_length = where(accepted, length, ws.step_length)
        gains = accepted & (change < minimum(-1e-5 * size - 1e-12, 0.1 * length * slope))
        ws.patience = where(gains, ws.patience + 1.5, ws.patience)
        trying = trying & ~accepted
        if not ws.surely(trying):
            return trying
        length = (0.5 if trial < 5 else 0.2) * length
    move(ws, trying, 0.0 * ws.ones, 0.0 * ws.ones, 0.0 * ws.ones)
    return trying


@portable
def is_acceptable(
    ws: Workspace, violation: Value, change: Value, hope: Value, size: Value
) -> Value:
    """`change` is that of the barrier objective, `hope` its linear estimate, and `size` its own."""
    before, rounding = ws.violation, 1e-14 * size
    must_fall = (before < FEASIBLE) & (-hope > before * before)
    falls = change <= rounding + 1e-8 * where(must_fall, hope, -before)
    improves = falls | (~must_fall & (violation < (1.0 - 1e-5) * before))
    return improves & (violation <= ws.ceiling) & is_finite(change) & (change < 1e3 * (1.0 + size))


@portable
def find_direction(
    ws: Workspace, second_order: Value, nudge: Value
) -> tuple[Value, Value, Value, Value]:
    """Set `dz` and `d_dual`. Returns the barrier objective's slope, the primal and the dual step
    length that the bounds allow, and the length at which a multiplier would be out of `REACH`.
    """
    for i in span(ws.n):
        ws.dz[i] = nudge * ws.primal[i] * ws.noise[i] - ws.best[i]
    add_pulls(ws, second_order)
    ws.solve(ws.dz, False)
    # The cost's slope is the Lagrangian's plus the multipliers times the constraints' own.
    slope = 0.0 * ws.ones
    used = 0.0 * ws.ones
    dual_used = 0.0 * ws.ones
    reach = 0.0 * ws.ones
    for i in span(ws.n):
        z, dz, is_primal = (
            ws.previous[i],
            where(ws.pinned[i] > 0.0, 0.0, ws.dz[i]),
            ws.primal[i] > 0.0,
        )
        ws.dz[i] = dz
        slope = total(
            slope, where(is_primal, ws.best[i] * dz, -z * (ws.best[i] + ws.spare[i] * dz))
        )
        share = abs(dz) * reciprocal(REACH * (where(is_primal, 1.0, 1.0 + ws.force) + abs(z)))
        used = largest(used, ws.primal[i] * share)
        reach = largest(reach, share - ws.primal[i] * share)
    for k in span(ws.m):
        i, dual, on_primal = ws.bound_row[k], ws.dual[k], ws.on_primal[k] > 0.0
        of_slack = ws.bound_side[k] * ws.dz[i] * reciprocal(ws.slack[k])
        d_dual = ws.d_dual[k] - dual * of_slack
        ws.d_dual[k] = d_dual
        of_dual = where(dual > 0.0, d_dual * reciprocal(dual), 0.0)
        of_primal = where(on_primal, of_slack, of_dual)
        used = largest(used, -of_primal)
        dual_used = largest(dual_used, -where(on_primal, of_dual, of_slack))
        own = ws.previous[i] * ws.bound_side[k] * dual + ws.slack[k] * d_dual
        own = where(on_primal | (dual == 0.0), 0.0, own)
        slope = total(slope, own - target_product(ws, k, ws.barrier) * of_primal)
    length = step_to_boundary(used, clamp(1.0 - ws.barrier, 0.9, 0.995))
    return (
        slope,
        length,
        step_to_boundary(dual_used, 0.995 * ws.ones),
        step_to_boundary(reach, ws.ones),
    )


@portable
def move(ws: Workspace, mask: Value, length: Value, free: Value, bounded: Value) -> None:
    """Move z from `previous` and evaluate. Multipliers that are `free` or `bounded` go that far."""
    for i in span(ws.n):
        lower, upper, origin = ws.lower[i], ws.upper[i], ws.previous[i]
        own = where((lower > -math.inf) | (upper < math.inf), bounded, free)
        z = origin + where(ws.primal[i] > 0.0, length, own) * ws.dz[i]
        ws.z[i] = where(mask, where(is_finite(z), clamp(z, lower, upper), origin), ws.z[i])
    ws.evaluate()


@portable
def move_pairs(ws: Workspace, mask: Value, length: Value, dual_length: Value) -> None:
    for k in span(ws.m):
        slack, on_primal = ws.slack[k], ws.on_primal[k] > 0.0
        moves, d_slack = mask & (slack < ABSENT), ws.bound_side[k] * ws.dz[ws.bound_row[k]]
        dual = ws.dual[k] + where(on_primal, dual_length, length) * ws.d_dual[k]
        ws.dual[k] = where(moves, dual, ws.dual[k])
        ws.slack[k] = where(moves, slack + where(on_primal, length, dual_length) * d_slack, slack)


@portable
def measure(ws: Workspace, length: Value) -> tuple[Value, Value]:
    """With the slacks moved by `length`: the violation, and how far the barrier has fallen."""
    for i in span(ws.n):
        ws.work[i] = (1.0 - ws.primal[i]) * free_force(ws, i)
    relief = 0.0 * ws.ones
    for k in span(ws.m):
        i, side, on_primal = ws.bound_row[k], ws.bound_side[k], ws.on_primal[k] > 0.0
        moves = (length > 0.0) & (ws.slack[k] < ABSENT)
        step = where(moves, length * where(on_primal, side * ws.dz[i], ws.d_dual[k]), 0.0)
        ratio = 1.0 + step * reciprocal(where(on_primal | ~moves, ws.slack[k], ws.dual[k]))
        relief = total(relief, target_product(ws, k, ws.barrier) * log(ratio))
        add_at(ws.work, i, where(on_primal, 0.0, -side * (ws.dual[k] + step)))
    violation = 0.0 * ws.ones
    for i in span(ws.n):
        violation = total(violation, abs(ws.work[i]))
    return violation, relief


@portable
def integrate_gradient(ws: Workspace, mask: Value, length: Value) -> Value:
    """The work of the players' own gradients along the step, by Radau's rule. Where a potential
    exists this is its change, exactly so for a cubic.
    """
    work = 0.0 * ws.ones
    for node, weight in ((1 / 3, 0.75), (1.0, 0.25)):
        for i in span(ws.n):
            z = clamp(ws.previous[i] + node * length * ws.dz[i], ws.lower[i], ws.upper[i])
            ws.z[i] = where(mask, ws.primal[i] * z, ws.z[i])
        ws.evaluate()
        for i in span(ws.n):
            work = total(
                work, where(ws.primal[i] > 0.0, weight * free_force(ws, i) * ws.dz[i], 0.0)
            )
    return length * work + 0.0 * ws.cost
