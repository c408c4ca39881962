"""Which steps `_descent` accepts: those that lower the barrier objective φ or the violation θ.

    φ = cost - μ Σ log s          θ = Σ |constraint - its slack|

Of Fletcher and Leyffer's filter only the iterate, the newest entry and a ceiling on θ are kept.
"""

import math

from .._active_set import least_regularization
from .._arithmetic import (
    Row,
    Value,
    clamp,
    log,
    maximum,
    minimum,
    reciprocal,
    span,
    total,
    where,
)
from .._constants import ABSENT
from .._iterate import target_product
from .._workspace import Workspace
from ._descent_state import DescentState, Filter
from ._elastic import slope_of_giving

FEASIBLE = 1e-4  # below this violation, a step that promises a lower objective must deliver it
_LONG_RUN = 8.0


def open_filter(record: Filter, mask: Value, ceiling: Value) -> None:
    record.ceiling = where(mask, ceiling, record.ceiling)
    record.credit = where(mask, 0.0, record.credit)
    record.violation = where(mask, math.inf, record.violation)


def accept(
    ws: Workspace,
    own: DescentState,
    mask: Value,
    length: Value,
    violation: Value,
    error: Value,
    rise: Value,
    size: Value,
) -> Value:
    """Judge a trial point, where the cost has risen by `rise` from `size`. Cheap tests go first."""
    before = own.violation
    mask = (
        mask & (violation <= own.filter.ceiling) & (rise > -math.inf) & (rise < 1e3 * (1.0 + size))
    )
    mask = mask & ~((violation >= own.filter.violation) & (rise >= own.filter.cost))
    more_feasible = violation < (1.0 - 1e-5) * before
    accepted = mask & more_feasible & (before >= FEASIBLE)
    # Rounding hides a small gain, and a game with no potential has no downhill.
    harmless = rise < (1e-7 * (1.0 + size) if ws.has_potential else math.inf * ws.ones)
    accepted = accepted | (mask & harmless & (error < 0.5 * minimum(ws.error, own.least_error)))
    if ws.any(mask & ~accepted):
        hope, change = length * barrier_slope(ws, own), rise + barrier_rise(ws, length)
        must_fall = (before < FEASIBLE) & (-hope > before * before)
        allowed = own.filter.credit + 1e-14 * size + 1e-8 * where(must_fall, hope, -before)
        accepted = accepted | (mask & ((change <= allowed) | (more_feasible & ~must_fall)))
    return accepted


def remember(
    ws: Workspace, own: DescentState, mask: Value, violation: Value, rise: Value, size: Value
) -> None:
    """A step that pays for feasibility makes the entry. In a long run, a feasible step's gain
    becomes credit that the next may spend, which lets Newton's method cut across a curved valley.
    """
    traded = mask & (rise > 0.0) & (own.violation > FEASIBLE)
    entry = maximum(own.violation, violation)  # or it could bar the new iterate's own surroundings
    own.filter.violation = where(traded, entry, own.filter.violation)
    own.filter.cost = where(traded, 0.0, own.filter.cost) - where(mask, rise, 0.0)
    earns = (violation < FEASIBLE) & (ws.steps >= _LONG_RUN)
    own.filter.credit = where(
        mask, where(earns, 0.8 * maximum(0.0, own.filter.credit - rise), 0.0), own.filter.credit
    )
    gains = rise < -1e-5 * size - where(ws.regularization > 0.0, 0.0, 1e-12)
    own.patience = where(mask & gains, own.patience + 2.0, own.patience)
    own.violation = where(mask, violation, own.violation)


def constraint_regularization(ws: Workspace, own: DescentState, i: Row) -> Value:
    """It violates its constraint by its product with the multiplier's step, and so shrinks."""
    added = 1e-9 * reciprocal(1.0 + own.force + abs(own.origin[i]))
    return clamp(added, least_regularization(ws), math.inf)


def barrier_slope(ws: Workspace, own: DescentState) -> Value:
    """Of the barrier objective along the step from the origin. The cost's is
    the Lagrangian's plus the multipliers times the constraints', which the step's equations give.
    """
    slope = slope_of_giving(ws, own)
    for i in span(ws.n):
        f, dz = own.origin_f[i], ws.dz[i]
        multiplier = (1.0 - ws.helper[i]) * own.origin[i]
        of_constraint = -multiplier * (f + constraint_regularization(ws, own, i) * dz)
        slope = total(slope, where(ws.primal[i] > 0.0, f * dz, of_constraint))
    for k in span(ws.m):
        term = own.origin[ws.bound_row[k]] * ws.bound_side[k] * ws.dual[k]
        term = where(ws.on_primal[k] > 0.0, 0.0, term + ws.slack[k] * ws.d_dual[k])
        pull = target_product(ws, k, ws.barrier) * growth(ws, k)
        slope = total(slope, where(ws.slack[k] < ABSENT, term - pull, 0.0))
    return slope


def barrier_rise(ws: Workspace, length: Value) -> Value:
    rise = 0.0 * ws.ones
    for k in span(ws.m):
        term = target_product(ws, k, ws.barrier) * log(1.0 + length * growth(ws, k))
        rise = total(rise, where(ws.slack[k] < ABSENT, -term, 0.0))
    return rise


def growth(ws: Workspace, k: Row) -> Value:
    """The step of the distance that bound k's barrier acts on, over that distance."""
    on_primal = ws.on_primal[k] > 0.0
    step = where(on_primal, ws.bound_side[k] * ws.dz[ws.bound_row[k]], ws.d_dual[k])
    return step * reciprocal(where(on_primal, ws.slack[k], ws.dual[k]))
