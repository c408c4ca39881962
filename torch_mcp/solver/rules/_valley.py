"""How `_line_search` bends a refused step back into a curved valley.

    (J + Σ λ/s + δ I) c = J Δz - (F(origin + Δz) - F(origin))          δ = 10 |right side| / |Δz|

The right side is what the linear model missed, so c is a second-order correction, of the cost's
gradient as well as of the constraints. δ confines it to the stiff directions across the valley.
"""

from .._arithmetic import Value, is_finite, largest, reciprocal, span, sqrt, total, where
from .._workspace import Workspace
from ._descent_state import DescentState

_DAMPING = 10.0
_MOST_USED = 0.999  # of any slack or multiplier


def keep_straight_step(ws: Workspace, own: DescentState) -> None:
    for i in span(ws.n):
        own.straight.dz[i] = ws.dz[i]
    for k in span(ws.m):
        own.straight.d_dual[k] = ws.d_dual[k]


def straighten(ws: Workspace, own: DescentState) -> None:
    for i in span(ws.n):
        ws.dz[i] = own.straight.dz[i]
    for k in span(ws.m):
        ws.d_dual[k] = own.straight.d_dual[k]


def bend(
    ws: Workspace, own: DescentState, mask: Value, lengths: tuple[Value, Value], is_first: bool
) -> Value:
    """From the refused point, which z is at. The first call for a length replaces the factors.

    Returns who has a correction that is shorter than the step, and stays inside the bounds.
    """
    moved = ws.scratch_a
    correction = ws.scratch_b
    for i in span(ws.n):
        moved[i] = ws.z[i] - own.origin[i]
    ws.multiply(moved, correction, False, False)
    missed = straight = 0.0 * ws.ones
    for i in span(ws.n):
        error = (own.origin_f[i] + correction[i] - ws.f[i]) / lengths[0]
        correction[i] = where(mask & (ws.pinned[i] + ws.helper[i] == 0.0), error, 0.0)
        missed = total(missed, ws.primal[i] * correction[i] * correction[i])
        straight = total(straight, ws.primal[i] * own.straight.dz[i] * own.straight.dz[i])
    if is_first:
        factorize_damped(ws, mask, _DAMPING * sqrt(missed / (straight + 1e-300)))
    ws.solve(correction, False)
    squares = 0.0 * ws.ones
    for i in span(ws.n):
        correction[i] = where(ws.helper[i] > 0.0, 0.0, correction[i])
        squares = total(squares, ws.primal[i] * correction[i] * correction[i])
        ws.dz[i] = own.straight.dz[i] + correction[i]
    used = 0.0 * ws.ones
    for k in span(ws.m):
        per_slack = ws.bound_side[k] * reciprocal(ws.slack[k])
        i = ws.bound_row[k]
        ws.d_dual[k] = own.straight.d_dual[k] - ws.dual[k] * per_slack * correction[i]
        on_primal = ws.on_primal[k] > 0.0
        of_dual = -ws.d_dual[k] * reciprocal(ws.dual[k])
        used = largest(used, -per_slack * ws.dz[i] * where(on_primal, lengths[0], lengths[1]))
        used = largest(used, of_dual * where(on_primal, lengths[1], lengths[0]))
    return mask & is_finite(squares) & (squares < straight) & (used < _MOST_USED)


def factorize_damped(ws: Workspace, mask: Value, delta: Value) -> None:
    undamped = ws.scratch_a
    for i in span(ws.n):
        undamped[i] = ws.diagonal[i]
        ws.diagonal[i] = ws.diagonal[i] + ws.primal[i] * delta
    ws.factorize(mask, 0.0, 0.0, 0.0)
    for i in span(ws.n):
        ws.diagonal[i] = undamped[i]
