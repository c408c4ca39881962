"""Which steps `_descent` accepts: those that lower the barrier objective or the violation.

Of the filter only the iterate itself, the newest corner and a ceiling on the violation are kept.
"""

import math
from typing import Any

from ._active_set import dependence_shift
from ._arithmetic import (
    Value,
    clamp,
    log,
    maximum,
    minimum,
    portable,
    reciprocal,
    span,
    total,
    where,
)
from ._iterate import ABSENT, target_product
from ._residual import residual
from ._workspace import Workspace

FEASIBLE = 1e-4  # below this violation, a step that promises a lower objective must deliver it
_LONG_RUN = 25.0


@portable
def open_filter(ws: Workspace, mask: Value, ceiling: Value) -> None:
    ws.ceiling = where(mask, ceiling, ws.ceiling)
    ws.credit = where(mask, 0.0, ws.credit)
    ws.corner_violation = where(mask, math.inf, ws.corner_violation)


@portable
def accept(
    ws: Workspace, mask: Value, length: Value, violation: Value, rise: Value, size: Value
) -> Value:
    """Judge a trial point, where the cost has risen by `rise` from `size`. Cheap tests go first."""
    before = ws.violation
    mask = mask & (violation <= ws.ceiling) & (rise > -math.inf) & (rise < 1e3 * (1.0 + size))
    mask = mask & ~((violation >= ws.corner_violation) & (rise >= ws.corner_cost))
    more_feasible = violation < (1.0 - 1e-5) * before
    accepted = mask & more_feasible & (before >= FEASIBLE)
    if ws.any(mask & ~accepted):
        # Rounding hides a small gain, and a game with no potential has no downhill.
        has_potential = ws.sums_costs or ws.symmetric
        harmless = rise < (1e-7 * (1.0 + size) if has_potential else math.inf * ws.ones)
        accepted = accepted | (
            mask & harmless & (residual(ws) < 0.5 * minimum(ws.error, ws.best_error))
        )
    if ws.any(mask & ~accepted):
        hope, change = length * barrier_slope(ws), rise + barrier_rise(ws, length)
        must_fall = (before < FEASIBLE) & (-hope > before * before)
        allowed = ws.credit + 1e-14 * size + 1e-8 * where(must_fall, hope, -before)
        accepted = accepted | (mask & ((change <= allowed) | (more_feasible & ~must_fall)))
    return accepted


@portable
def remember(ws: Workspace, mask: Value, violation: Value, rise: Value, size: Value) -> None:
    """A step that pays for feasibility makes the corner. In a long run, a feasible step's gain
    becomes credit that the next may spend, which lets Newton's method cut across a curved valley.
    """
    traded = mask & (rise > 0.0) & (ws.violation > FEASIBLE)
    ws.corner_violation = where(traded, ws.violation, ws.corner_violation)
    ws.corner_cost = where(traded, 0.0, ws.corner_cost) - where(mask, rise, 0.0)
    earns = (violation < FEASIBLE) & (ws.steps >= _LONG_RUN)
    ws.credit = where(mask, where(earns, 0.8 * maximum(0.0, ws.credit - rise), 0.0), ws.credit)
    gains = rise < -1e-5 * size - where(ws.damping > 0.0, 0.0, 1e-12)
    ws.patience = where(mask & gains, ws.patience + 2.0, ws.patience)
    ws.violation = where(mask, violation, ws.violation)


@portable
def constraint_shift(ws: Workspace, i: Any) -> Value:
    """It violates its constraint by its product with the multiplier's step, and so shrinks."""
    shift = 1e-9 * reciprocal(1.0 + ws.force + abs(ws.previous[i]))
    return clamp(shift, dependence_shift(ws), math.inf)


@portable
def barrier_slope(ws: Workspace) -> Value:
    """Of the barrier objective along the step from `previous`, where F is `best`. The cost's is
    the Lagrangian's plus the multipliers times the constraints', which the step's equations give.
    """
    slope = 0.0 * ws.ones
    for i in span(ws.n):
        f, dz = ws.best[i], ws.dz[i]
        of_constraint = -ws.previous[i] * (f + constraint_shift(ws, i) * dz)
        slope = total(slope, where(ws.primal[i] > 0.0, f * dz, of_constraint))
    for k in span(ws.m):
        own = ws.previous[ws.bound_row[k]] * ws.bound_side[k] * ws.dual[k]
        own = where(ws.on_primal[k] > 0.0, 0.0, own + ws.slack[k] * ws.d_dual[k])
        pull = target_product(ws, k, ws.barrier) * growth(ws, k)
        slope = total(slope, where(ws.slack[k] < ABSENT, own - pull, 0.0))
    return slope


@portable
def barrier_rise(ws: Workspace, length: Value) -> Value:
    rise = 0.0 * ws.ones
    for k in span(ws.m):
        term = target_product(ws, k, ws.barrier) * log(1.0 + length * growth(ws, k))
        rise = total(rise, where(ws.slack[k] < ABSENT, -term, 0.0))
    return rise


@portable
def growth(ws: Workspace, k: Any) -> Value:
    """The step of the distance that bound k's barrier acts on, over that distance."""
    on_primal = ws.on_primal[k] > 0.0
    step = where(on_primal, ws.bound_side[k] * ws.dz[ws.bound_row[k]], ws.d_dual[k])
    return step * reciprocal(where(on_primal, ws.slack[k], ws.dual[k]))
