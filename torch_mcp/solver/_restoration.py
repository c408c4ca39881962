"""Where `_descent` is stuck: Levenberg-Marquardt steps on the constraints' violation alone.

They use the same matrix. A huge weight on the primal diagonal drowns the Hessian, and its
reciprocal on the constraints' diagonal turns them into least squares.
"""

import math

from ._arithmetic import Value, clamp, is_finite, maximum, portable, span, total, where
from ._corners import evaluate_rounded
from ._filter import open_filter
from ._iterate import push_inside
from ._line_search import place_pairs
from ._residual import lack
from ._workspace import PIN, Workspace

_WEIGHT = 1e30
_ENOUGH = 0.1  # the share of the squared shortfall at which descent resumes
_LEAST_RADIUS = 1e-4
_MULTIPLIER = 0.03  # where those of inequalities start again


@portable
def restore(ws: Workspace, mask: Value) -> Value:
    """One step. Returns who is done. `restoring` holds the squared shortfall on entry, and is
    infinite until the first step. `radius` bounds a step, beside each variable's own size.
    """
    squares, entering = shortfall(ws), mask & (ws.restoring == math.inf)
    ws.restoring = where(entering, 1e-300 + squares, ws.restoring)
    ws.radius = where(entering, 1.0, ws.radius)
    ws.multiply(ws.rhs, ws.work, True, False)
    for i in span(ws.n):
        z, lower, upper, slope = ws.z[i], ws.lower[i], ws.upper[i], ws.work[i]
        reach = ws.radius * (1.0 + abs(z))
        room = maximum(1e-20, where(slope > 0.0, z - lower, upper - z))  # as in Coleman and Li
        is_met = (ws.rhs[i] == 0.0) & ((lower > -math.inf) | (upper < math.inf))
        diagonal = where(
            ws.primal[i] > 0.0,
            _WEIGHT * (squares / (reach * reach) + abs(slope) / room),
            where(is_met, PIN, 1.0 / _WEIGHT),
        )
        ws.diagonal[i] = where(ws.pinned[i] > 0.0, PIN, diagonal)
        ws.previous[i], ws.dz[i] = z, -ws.rhs[i]
    ws.factorize(mask, 0.0, 0.0, 0.0)
    ws.solve(ws.dz, False)
    for i in span(ws.n):
        z = ws.z[i]
        moved = clamp(z + ws.dz[i], z - 0.9 * (z - ws.lower[i]), z + 0.9 * (ws.upper[i] - z))
        moves = mask & (ws.primal[i] > 0.0) & is_finite(ws.dz[i]) & (ws.pinned[i] == 0.0)
        ws.z[i] = where(moves, moved, z)
    ws.evaluate()
    reached = shortfall(ws)
    better = (reached < squares) & is_finite(ws.cost)
    done = mask & ((better & (reached <= _ENOUGH * ws.restoring)) | (squares < 1e-16))
    ws.radius = where(mask, where(better, 2.0, 0.2) * ws.radius, ws.radius)
    ws.patience = where(mask, ws.patience + where(reached < 0.9 * squares, 1.5, -1.0), ws.patience)
    ws.step_length = where(mask, 0.0, ws.step_length)
    for i in span(ws.n):
        fresh = clamp(0.0 * ws.ones, ws.lower[i] + _MULTIPLIER, ws.upper[i] - _MULTIPLIER)
        z = where(mask & ~better, ws.previous[i], ws.z[i])
        ws.z[i] = where(done & (ws.primal[i] == 0.0), fresh, z)
    push_inside(ws, done, 1e-4 * ws.ones, 0.0, False)
    evaluate_rounded(ws, mask)
    if ws.any(done):
        stuck_at = ws.violation
        place_pairs(ws, done, 1.0)
        open_filter(ws, done, maximum(stuck_at, 2.0 * ws.violation))
        ws.restoring = where(done, 0.0, ws.restoring)
    return done


@portable
def has_failed(ws: Workspace) -> Value:
    """Whether the violation has a minimum here, above zero."""
    return (ws.restoring > 0.0) & (ws.restoring < math.inf) & (ws.radius < _LEAST_RADIUS)


@portable
def shortfall(ws: Workspace) -> Value:
    """Set `rhs` to what each constraint lacks, and return the sum of its squares."""
    squares = 0.0 * ws.ones
    for i in span(ws.n):
        ws.rhs[i] = lack(ws, i)
        squares = total(squares, ws.rhs[i] * ws.rhs[i] + 0.0 * ws.f[i])
    return squares
