"""Whether each player of a stationary point is at a minimum, and if not, the way down."""

from typing import Any, NamedTuple

from ._active_set import Shifts, factorize_held, hold_active_set
from ._arithmetic import Value, clamp, is_finite, largest, maximum, portable, span, total, where
from ._corners import SHARP, evaluate_rounded, is_on_concave_corner, smoothed_width, weigh_corners
from ._iterate import load_start
from ._residual import residual
from ._workspace import DIRECTION, PIN, Workspace

_GROWTH, _RAISES = 4.0, 24  # of the damping, which is enough at 1 but for corners
_CONCAVE = 1e-3  # the width over which a concave corner is taken to bend
_FLAT = 1e-8  # curvature below this share of a row's terms counts as none
_SWEEPS = 20
_ON_BOUND = 1e-9
_STEP = 1e-3  # beside each variable's own size


class Examination(NamedTuple):
    scaled: bool = False
    doubts: bool = False  # take any concave corner for a saddle, until descent has been there


@portable
def examine(ws: Workspace, settings: Examination) -> None:
    """Set `bent` where a player can gain alone, and there move z a little way in that direction."""
    while ws.next_group():
        everyone = ws.ones > 0.0
        load_start(ws, everyone)
        ws.evaluate()
        ws.differentiate()
        ws.error = residual(ws)
        flat = maximum(max(_FLAT, 30.0 * ws.precision), 10.0 * ws.error)
        hold_active_set(ws, ws.z, ws.ones, min(ws.tol, 1e-13))
        for i in span(ws.n):  # a bound that nothing presses on does not hold
            is_weak = (ws.primal[i] * abs(ws.spare[i]) > 0.0) & (abs(ws.f[i]) <= ws.tol)
            ws.pinned[i] = where(is_weak & (ws.lower[i] < ws.upper[i]), 0.0, ws.diagonal[i])
            ws.previous[i], ws.best[i] = ws.z[i], ws.f[i]
            ws.dz[i] = ws.primal[i] + abs(ws.z[i])
        ws.multiply(ws.dz, ws.work, False, True)
        for i in span(ws.n):
            ws.row_terms[i] = ws.primal[i] * ws.work[i] / (1.0 + abs(ws.z[i]))
        found = doubtful = everyone & ~everyone
        if ws.corners and settings.doubts:
            doubtful = is_on_concave_corner(ws)
        for player in range(ws.players):
            if ws.corners:
                weigh_corners(ws, player)
            suspect = is_bent_for(ws, ~found, player, flat)
            if ws.surely(suspect):
                find_direction(ws, suspect, player, flat)
                found = found | confirm(ws, suspect, player, flat)
        ws.bent = where(found | doubtful, 1.0, 0.0)


@portable
def is_bent_for(ws: Workspace, mask: Value, player: int, damping: Value) -> Value:
    """Factorize with the others held. `pinned` has the active set's diagonal."""
    for i in span(ws.n):
        own = ws.pinned[i] + damping * ws.row_terms[i]
        if ws.corners:
            own = own + where(ws.offset[i] < 0.0, _CONCAVE, 0.0)
        ws.diagonal[i] = where(is_open(ws, i, player), own, PIN)
    factorize_held(ws, mask, Shifts(1e-14, 1e-11, 1e-11))
    return ws.is_bent(mask)


@portable
def find_direction(ws: Workspace, mask: Value, player: int, damping: Value) -> None:
    """Set `dz` by inverse iteration, with just enough damping to make the matrix convex."""
    bent = mask
    for _ in range(_RAISES):
        damping = where(bent, _GROWTH * damping, damping)
        bent = is_bent_for(ws, bent, player, damping)
        if not ws.surely(bent):
            break
    for i in span(ws.n):
        ws.dz[i] = where(ws.spare[i] == 0.0, ws.noise[i], ws.spare[i] * abs(ws.noise[i]))
    for _ in range(_SWEEPS):
        for i in span(ws.n):
            ws.dz[i] = ws.row_terms[i] * ws.dz[i]
        ws.solve(ws.dz, False)
        size = 1e-300 * ws.ones
        for i in span(ws.n):
            dz = where(ws.diagonal[i] < PIN, ws.primal[i] * ws.dz[i], 0.0)
            room = where(dz < 0.0, ws.previous[i] - ws.lower[i], ws.upper[i] - ws.previous[i])
            ws.dz[i] = where(room > _ON_BOUND, dz, 0.0)
            size = largest(size, abs(ws.dz[i]) / (1.0 + abs(ws.previous[i])))
        for i in span(ws.n):
            ws.dz[i] = ws.dz[i] * (_STEP / size)


@portable
def confirm(ws: Workspace, mask: Value, player: int, flat: Value) -> Value:
    """Move along `dz`, and stay only where the constraints allow that and F itself has turned
    downhill. Rounding can bend the Hessian of a flat problem, but not that.
    """
    mask = mask & keeps_constraints(ws, player)
    for i in span(ws.n):
        moved = clamp(ws.z[i] + ws.dz[i], ws.lower[i], ws.upper[i])
        ws.z[i] = where(mask & is_finite(ws.dz[i]), moved, ws.z[i])
    if ws.corners:
        turn_corners(ws, mask)
    ws.evaluate()
    curvature = 0.0 * ws.ones
    for i in span(ws.n):
        step = ws.primal[i] * (ws.z[i] - ws.previous[i])
        turn = ws.f[i] - ws.best[i] + 0.5 * flat * ws.row_terms[i] * step
        curvature = total(curvature, step * turn + 2.0 * abs(step * ws.best[i]))
    falls = mask & (curvature < 0.0)
    for i in span(ws.n):
        ws.z[i] = where(mask & ~falls, ws.previous[i], ws.z[i])
    ws.evaluate()
    return falls


@portable
def turn_corners(ws: Workspace, mask: Value) -> None:
    """Settle the helpers after a move, but for the convex corners that it keeps to."""
    for i in span(ws.n):
        at_apex = abs(ws.spare[ws.centre[i]])  # where the length is held at zero
        is_on = where(ws.role[i] == DIRECTION, at_apex, 1.0 - abs(ws.spare[i]))
        ws.foreseen[i] = where(ws.offset[i] > 0.0, is_on, 0.0)
    ws.width = max(SHARP, smoothed_width(ws)) * ws.ones
    evaluate_rounded(ws, mask)
    for i in span(ws.n):
        ws.z[i] = where(ws.foreseen[i] > 0.0, ws.previous[i], ws.z[i])


@portable
def keeps_constraints(ws: Workspace, player: int) -> Value:
    """Whether `dz` keeps the player's active constraints, to first order. If only its opposite
    does, as it may where a multiplier is zero, it is turned round.
    """
    ws.multiply(ws.dz, ws.work, False, False)
    ws.multiply(ws.dz, ws.rhs, False, True)
    forward = 0.0 * ws.ones
    backward = 0.0 * ws.ones
    for i in span(ws.n):
        is_constraint = is_open(ws, i, player) & (ws.primal[i] + ws.role[i] == 0.0)
        is_active = is_constraint & (abs(ws.best[i]) <= ws.tol)
        slope, slack = ws.work[i], 1e-3 * ws.rhs[i] + _ON_BOUND
        falls, rises = is_active & (slope < -slack), is_active & (slope > slack)
        binds = ws.spare[i] == 0.0
        forward = largest(forward, where(falls | (rises & binds), 1.0, 0.0))
        leaves_bound = ws.spare[i] * ws.dz[i] > 0.0
        backward = largest(backward, where(rises | (falls & binds) | leaves_bound, 1.0, 0.0))
    for i in span(ws.n):
        ws.dz[i] = where(forward > 0.0, -ws.dz[i], ws.dz[i])
    return (forward == 0.0) | (backward == 0.0)


@portable
def is_open(ws: Workspace, i: Any, player: int) -> Value:
    return (ws.player[i] == player) | (ws.player[i] < 0.0)
