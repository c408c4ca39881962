"""How `_descent` lets hard inequalities give way while they are violated.

    J dx + (lack / (3 y + price)) dy = lack + ds          lack = s - c(x)

Linearized constraints may contradict each other, as where a plan has one car ahead of another and
then behind it. Their slacks s would jam every step, and their multipliers y would explode. With
this term every linearization has a step, and a multiplier grows by at most 3 y + price in one:
it rises only where a violation stays. The term fades with the lack, and leaves Newton's method.
"""

from .._arithmetic import (
    Row,
    Value,
    add_at,
    largest,
    maximum,
    minimum,
    reciprocal,
    span,
    total,
    where,
)
from .._constants import ABSENT
from .._residual import is_equality
from .._workspace import Workspace
from ._descent_state import DescentState

_GROWTH, _PRICE = 3.0, 20.0  # the second is beside the mean force
_SHIFT = 10.0  # beside the worst violation
_SHORT = 0.5  # the length of a step after which the barrier may rise,
_RISE = 2.0  # to this many times the gap, or the first gap
_SOFTER = 10.0  # than an inequality, a soft equality is
_OVERPRICED, _VIOLATED, _AMPLY = 100.0, 1e-4, 8.0  # see `is_overpriced`


def shift_slacks(ws: Workspace, own: DescentState, mask: Value) -> None:
    """Relax every inequality alike, at the guess and after a restoration. Players then settle their
    order before they grow to their sizes. Among fixed obstacles that more often leads into a
    pocket, so there only the attempt with soft equalities does it, and among players only that one
    does not. A start that was given has chosen its sides, and is left alone.
    """
    if not ws.has_start:
        worst = worst_violation(ws)
        is_shifted = own.softness == 0.0 if ws.players > 1 else own.softness > 0.0
        shift = where(is_shifted, _SHIFT * minimum(1.0, worst), 0.0)
        for h in span(ws.hard_count):
            k = ws.hard_bound[h]
            rise = maximum(0.0, ws.f[ws.hard_row[h]] + shift - ws.dual[k])
            add_at(ws.dual, k, where(mask & (ws.slack[k] < ABSENT), rise, 0.0))


def worst_violation(ws: Workspace) -> Value:
    worst = 0.0 * ws.ones
    for h in span(ws.hard_count):
        worst = largest(worst, -ws.f[ws.hard_row[h]])
    return worst


def last_step_failed(ws: Workspace) -> Value:
    return (ws.step_length == 0.0) & (ws.steps > 0.0)


def give(ws: Workspace, own: DescentState, h: Row) -> Value:
    """How far hard inequality h gives way at the origin, for a unit change of its multiplier."""
    k = ws.hard_bound[h]
    lack = maximum(0.0, ws.dual[k] - own.origin_f[ws.hard_row[h]])
    return own.gives * lack * reciprocal(_GROWTH * ws.slack[k] + _PRICE * own.force)


def equality_give(ws: Workspace, own: DescentState, i: Row) -> Value:
    """The same for row i, if it is an equality and those are soft."""
    price = _GROWTH * abs(own.origin[i]) + _PRICE * own.force
    amount = own.barrier_give + own.gives * _SOFTER * abs(own.origin_f[i]) * reciprocal(price)
    return where(is_equality(ws, i) & (own.softness > 0.0), amount, 0.0)


def give_way(ws: Workspace, own: DescentState) -> None:
    """On the diagonal. Such a step may gain in nothing that the filter knows, so the one after a
    failed search does not.
    """
    own.gives = where(last_step_failed(ws), 0.0, 1.0)
    for h in span(ws.hard_count):
        add_at(ws.diagonal, ws.hard_row[h], give(ws, own, h))
    if ws.any(own.softness > 0.0):
        for i in span(ws.n):
            ws.diagonal[i] = ws.diagonal[i] + equality_give(ws, own, i)


def slope_of_giving(ws: Workspace, own: DescentState) -> Value:
    """What that adds to the cost's slope along the step."""
    slope = 0.0 * ws.ones
    for h in span(ws.hard_count):
        row = ws.hard_row[h]
        slope = total(slope, -own.origin[row] * give(ws, own, h) * ws.dz[row])
    if ws.any(own.softness > 0.0):
        for i in span(ws.n):
            slope = total(slope, -own.origin[i] * equality_give(ws, own, i) * ws.dz[i])
    return slope


def least_barrier(ws: Workspace, own: DescentState, gap: Value) -> Value:
    """Slacks that are near zero while a violation stays must move inside again."""
    own.first_gap = where(ws.steps == 0.0, gap, own.first_gap)
    barrier = minimum(_RISE * minimum(gap, own.first_gap), own.force * worst_violation(ws))
    return where(ws.step_length < _SHORT, barrier, 0.0)


def is_overpriced(ws: Workspace, own: DescentState, mask: Value) -> Value:
    """Those whose multipliers have grown a hundredfold with little gain, as they do without end
    near a minimum of the violation. After one restoration the constraints are known to be in reach.
    """
    record = own.pricing
    worst = worst_violation(ws)
    multiplier = _PRICE * own.force
    for h in span(ws.hard_count):
        multiplier = largest(multiplier, ws.z[ws.hard_row[h]])
    gains = (worst < 0.5 * record.violation) | (multiplier <= record.multiplier) | (ws.steps == 0.0)
    record.violation = where(gains, worst, record.violation)
    record.multiplier = where(gains, multiplier, record.multiplier)
    mask = mask & (multiplier > _OVERPRICED * record.multiplier) & (worst > _VIOLATED)
    mask = mask & (own.restoration.count == 0.0)
    if ws.any(mask):
        mask = mask & outweighs_curvature(ws)
    return mask


def outweighs_curvature(ws: Workspace) -> Value:
    """Whether the multipliers y would amply mend the violation v, if only the Hessian H resisted.
    Until then they are merely too small for a stiff cost.

        u = |J|'y          (u'u)² / u'|H|u ≥ 8 y'v
    """
    multipliers, forces, bends = ws.scratch_a, ws.scratch_b, ws.scratch_c
    for i in span(ws.n):
        multipliers[i] = 0.0 * ws.ones
    work = 0.0 * ws.ones
    for h in span(ws.hard_count):
        row = ws.hard_row[h]
        add_at(multipliers, row, where(ws.f[row] < 0.0, ws.z[row], 0.0))
        work = total(work, ws.z[row] * maximum(0.0, -ws.f[row]))
    ws.multiply(multipliers, forces, True, True)
    for i in span(ws.n):
        forces[i] = ws.primal[i] * forces[i]
    ws.multiply(forces, bends, False, True)
    squares = curvature = 0.0 * ws.ones
    for i in span(ws.n):
        squares = total(squares, forces[i] * forces[i])
        curvature = total(curvature, forces[i] * bends[i])
    return squares * squares >= _AMPLY * curvature * work


def soften_equalities(ws: Workspace, own: DescentState, mask: Value, softness: float) -> None:
    """One such as x y = 0 leaves no room inside the bounds, unless it gives way with the barrier.
    One whose gradient vanishes needs its multiplier's growth limited. Both slow any other down, and
    so they are not for a first attempt.
    """
    strongest = own.force
    for i in span(ws.n):
        strongest = largest(strongest, ws.primal[i] * abs(ws.f[i]))
    own.softness = where(mask, softness / (own.force * strongest), own.softness)
