"""The interior iterate: placing it, linearising at it, and moving it.

With s the slack of a bound, λ its dual and σ its side, a step solves

    (J + Σ λ/s) dz = -F + Σ σ μ/s          dλ = μ/s - λ - (λ/s) σ dz

for a barrier μ. The sums are over a variable's own bounds, so they are a diagonal.
"""

import math

from ._arithmetic import (
    Row,
    Value,
    Vector,
    add_at,
    clamp,
    inlined,
    is_finite,
    largest,
    maximum,
    minimum,
    reciprocal,
    span,
    sqrt,
    total,
    where,
)
from ._constants import ABSENT, CROSSED_BOUNDS, FAR, NON_FINITE_INPUT, PIN, RUNNING
from ._residual import residual
from ._scaling import is_pinned, is_weighted, stiffness, unit_f, unit_z, weight
from ._workspace import Workspace

_FOLLOWING = 3  # rounds
_LEAST_BARRIER, _MOST_BARRIER = 1e-12, 3e-3  # of a warm start


def load_start(ws: Workspace, mask: Value) -> None:
    """Set z to the start, else the guess, else zero; and fail instances with impossible bounds."""
    size = ws.ones
    for i in span(ws.n):
        z = where(is_finite(ws.guess[i]), ws.guess[i], 0.0)
        if ws.has_start:
            z = where(is_finite(ws.z[i]), ws.z[i], z)
        z = clamp(z, ws.lower[i], ws.upper[i])
        z = where(is_finite(z), z, 0.0)
        ws.z[i] = where(mask, z, ws.z[i])
        size = largest(size, abs(z))
    ws.start_size = where(mask, size, ws.start_size)
    if ws.has_followers:
        place_followers(ws, mask)
    if ws.plain_bounds:
        return
    crossed = undefined = 0.0 * ws.ones
    for i in span(ws.n):
        lower, upper = ws.lower[i], ws.upper[i]
        crossed = largest(crossed, lower - upper)
        undefined = largest(undefined, where((lower < math.inf) & (upper > -math.inf), 0.0, 1.0))
    status = where(undefined > 0.0, NON_FINITE_INPUT, ws.status)
    status = where(crossed > 0.0, CROSSED_BOUNDS, status)
    ws.status = where(mask & (ws.status == RUNNING), status, ws.status)


def place_followers(ws: Workspace, mask: Value) -> None:
    """The side of a log-determinant is then exact, and the helpers of a spectrum are near."""
    is_unset, any_unset = ws.scratch_a, 0.0 * ws.ones
    for i in span(ws.n):
        is_unset[i] = where(mask & (ws.z[i] == 0.0), ws.follower[i] * ws.ones, 0.0)
        any_unset = largest(any_unset, is_unset[i])
    for _ in range(_FOLLOWING if ws.any(any_unset > 0.0) else 0):
        ws.evaluate()
        for i in span(ws.n):
            moves = (is_unset[i] > 0.0) & is_finite(ws.cost) & is_finite(ws.f[i])
            ws.z[i] = where(moves, clamp(ws.z[i] - ws.f[i], ws.lower[i], ws.upper[i]), ws.z[i])


def push_inside(ws: Workspace, mask: Value, margin: Value, depth: float, in_units: bool) -> None:
    """Move z at least `margin` from its bounds, or a like share of the way across.

    A primal variable that has to move goes on to `depth`, or a tenth of the way across.
    """
    share = minimum(margin, 0.5)
    for i in span(ws.n):
        z, lower, upper = ws.z[i], ws.lower[i], ws.upper[i]
        room = margin * unit_z(ws, i) if in_units else margin
        room = minimum(room + 1e-12 * abs(z), share * (upper - lower))
        deep = maximum(room, ws.primal[i] * minimum(depth, 0.1 * (upper - lower)))
        moved = where(z < lower + room, lower + deep, where(z > upper - room, upper - deep, z))
        ws.z[i] = where(mask, moved, z)


def place_slacks(
    ws: Workspace, mask: Value, least_dual: Value, for_primals: Value, share_of_f: float
) -> None:
    """Slacks from z. Duals from the side of F that presses on each bound, or else the least that
    they may be, which is smaller for a distant bound.
    """
    moved = 0.0 * ws.ones
    for i in span(ws.n):
        z, pinned = ws.z[i], mask & is_pinned(ws, i)
        ws.pinned[i] = where(mask, where(pinned, 1.0, 0.0), ws.pinned[i])
        ws.z[i] = where(pinned, where(ws.f[i] > 0.0, ws.lower[i], ws.upper[i]), z)
        moved = largest(moved, abs(ws.z[i] - z))
    if ws.any(moved > 0.0):
        ws.evaluate()
    for k in span(ws.m):
        i, side, slack = ws.bound_row[k], ws.bound_side[k], distance(ws, k)
        unit = unit_z(ws, i)
        least = where(ws.primal[i] > 0.0, for_primals, least_dual)
        dual = least * unit_f(ws, i) * unit * reciprocal(clamp(slack, unit, ABSENT))
        dual = clamp(where(slack < FAR * unit, share_of_f * side * ws.f[i], 0.0), dual, math.inf)
        set_pair(ws, mask, k, slack, dual)


def resume(ws: Workspace, mask: Value, room: float) -> None:
    """Start from a nearby problem's solution, with a barrier μ that follows the new residual.
    Of each slack and its dual the larger stays, and the smaller rises until their product is μ.
    """
    ws.evaluate()
    barrier = maximum(clamp(0.1 * residual(ws), _LEAST_BARRIER, room * _MOST_BARRIER), ws.smoothing)
    least = sqrt(barrier)
    for i in span(ws.n):
        z, f, lower, upper = ws.z[i], ws.f[i], ws.lower[i], ws.upper[i]
        most = 0.1 * (upper - lower)
        below, above = barrier / maximum(least, f), barrier / maximum(least, -f)
        moved = clamp(z, lower + minimum(below, most), upper - minimum(above, most))
        ws.pinned[i] = where(mask, where(is_pinned(ws, i), 1.0, 0.0), ws.pinned[i])
        ws.z[i] = where(mask & (ws.pinned[i] == 0.0), moved, z)
    for k in span(ws.m):
        slack, force = distance(ws, k), ws.bound_side[k] * ws.f[ws.bound_row[k]]
        centred = barrier / clamp(slack, 1e-150, ABSENT)
        is_held = (slack <= least) | (ws.on_primal[k] == 0.0)
        set_pair(ws, mask, k, slack, maximum(centred, where(is_held, force, 0.0)))
    ws.evaluate()


@inlined
def distance(ws: Workspace, k: Row) -> Value:
    """From bound k to its variable."""
    i = ws.bound_row[k]
    return where(ws.bound_side[k] > 0.0, ws.z[i] - ws.lower[i], ws.upper[i] - ws.z[i])


def set_pair(ws: Workspace, mask: Value, k: Row, slack: Value, dual: Value) -> None:
    """Bound k's slack and dual, unless the instance lacks that bound or its variable is pinned."""
    i = ws.bound_row[k]
    present = (slack < ABSENT) & (ws.pinned[i] == 0.0)
    ws.slack[k] = where(mask, where(present, clamp(slack, 1e-150, ABSENT), ABSENT), ws.slack[k])
    ws.dual[k] = where(mask, where(present, dual, 0.0), ws.dual[k])
    if is_weighted(ws):
        product = where(present, unit_z(ws, i) * unit_f(ws, i), 0.0)
        ws.weight[k] = where(mask, product, ws.weight[k])


def per_weight(ws: Workspace, k: Row, value: Value) -> Value:
    """A complementarity product in natural units."""
    if is_weighted(ws):
        return where(ws.weight[k] > 0.0, value / ws.weight[k], 0.0)
    return value


def free_force(ws: Workspace, i: Row) -> Value:
    return where(ws.pinned[i] > 0.0, 0.0, ws.f[i])


def linearize(
    ws: Workspace, primal_regularization: Value, regularization: Value, slack_shift: Value
) -> Value:
    """Eliminate the duals, which leaves a diagonal, and set `dz` to -F. Returns the mean gap."""
    for i in span(ws.n):
        added = (regularization + ws.primal[i] * primal_regularization) * stiffness(ws, i)
        ws.diagonal[i] = where(ws.pinned[i] > 0.0, PIN, added)
        ws.dz[i] = -free_force(ws, i)
    return eliminate_duals(ws, slack_shift)


def eliminate_duals(ws: Workspace, slack_shift: Value) -> Value:
    gap = count = 0.0 * ws.ones
    for k in span(ws.m):
        slack, dual = ws.slack[k], ws.dual[k]
        add_at(ws.diagonal, ws.bound_row[k], dual * reciprocal(slack + slack_shift))
        gap = total(gap, per_weight(ws, k, slack * dual))
        count = total(count, where(slack < ABSENT, 1.0, 0.0))
    return gap / clamp(count, 1.0, math.inf)


def complete_step(ws: Workspace, slack_shift: Value) -> tuple[Value, Value]:
    """Recover the duals' step from `dz`, where `d_dual` holds that step for a zero `dz`.

    Returns the largest shares of a slack and of a dual that the full step uses up.
    """
    of_slack = of_dual = 0.0 * ws.ones
    for k in span(ws.m):
        dual = ws.dual[k]
        d_slack = ws.bound_side[k] * ws.dz[ws.bound_row[k]]
        change = d_slack * reciprocal(ws.slack[k] + slack_shift)
        d_dual = ws.d_dual[k] - dual * change
        ws.d_dual[k] = d_dual
        of_slack = largest(of_slack, -change)
        of_dual = largest(of_dual, -d_dual * reciprocal(dual))
    return of_slack, of_dual


def step_to_boundary(used: Value, fraction: Value) -> Value:
    """The longest step, up to 1, that uses no more than `fraction` of what it may."""
    return where(used > fraction, fraction / used, 1.0)


def move_z(ws: Workspace, origin: Vector, free_length: Value, bounded_length: Value) -> None:
    for i in span(ws.n):
        lower, upper = ws.lower[i], ws.upper[i]
        length = where((lower > -math.inf) | (upper < math.inf), bounded_length, free_length)
        z = origin[i] + length * ws.dz[i]
        moves = is_finite(z) & (length > 0.0) & (ws.pinned[i] == 0.0)
        ws.z[i] = where(moves, clamp(z, lower, upper), origin[i])


def move_slacks(ws: Workspace, slack_length: Value, dual_length: Value) -> None:
    for k in span(ws.m):
        d_slack = ws.bound_side[k] * ws.dz[ws.bound_row[k]]
        ws.slack[k] = where(slack_length > 0.0, ws.slack[k] + slack_length * d_slack, ws.slack[k])
        ws.dual[k] = where(dual_length > 0.0, ws.dual[k] + dual_length * ws.d_dual[k], ws.dual[k])


def imbalance(ws: Workspace, length: Value, result: Vector) -> None:
    """Set `result` to F less the duals' force, with the duals moved `length` along their step."""
    for i in span(ws.n):
        result[i] = free_force(ws, i)
    subtract_duals(ws, length, result)


def subtract_duals(ws: Workspace, length: Value, result: Vector) -> None:
    for k in span(ws.m):
        dual = ws.dual[k] + where(length > 0.0, length * ws.d_dual[k], 0.0)
        add_at(result, ws.bound_row[k], -ws.bound_side[k] * dual)


def target_product(ws: Workspace, k: Row, target: Value) -> Value:
    """What bound k's complementarity product is steered to."""
    product = weight(ws, k) * target
    if ws.smoothing > 0.0:
        return where(ws.slack[k] < ABSENT, clamp(product, ws.smoothing, math.inf), 0.0)
    return product
