"""Where `_descent` is stuck: Levenberg-Marquardt steps on the constraints' violation alone.

    minimise |shortfall + J dz|² + |shortfall|² |dz / radius|²

They use the same matrix. A huge weight on the primal diagonal drowns the Hessian, and its
reciprocal on the constraints' diagonal turns them into least squares.
"""

import math

from .._arithmetic import Value, Vector, clamp, is_finite, maximum, span, total, where
from .._constants import PIN
from .._iterate import push_inside
from .._residual import lack
from .._workspace import Workspace
from ._descent_state import DescentState, Restoration
from ._filter import open_filter
from ._line_search import place_pairs

_WEIGHT = 1e30
_ENOUGH = 1e-3  # the share of the squared shortfall at which descent resumes
_LEAST_RADIUS, _MOST_RESTORATIONS = 1e-4, 4.0
_HEADROOM = 100.0  # for the violation, which any long step raises where constraints are curved
_MULTIPLIER = 0.03  # where those of inequalities start again


def begin_restoration(phase: Restoration, mask: Value) -> None:
    phase.is_on, phase.count = where(mask, 1.0, phase.is_on), phase.count + where(mask, 1.0, 0.0)
    phase.first_shortfall = where(mask, math.inf, phase.first_shortfall)
    phase.radius = where(mask, 1.0, phase.radius)


def restore(ws: Workspace, own: DescentState, mask: Value) -> Value:
    """One step. Returns who is done."""
    phase, lacks, slopes = own.restoration, ws.scratch_a, ws.scratch_b
    step = ws.scratch_c  # the other instances' own are still to be examined for jumps
    squares, entering = shortfall(ws, lacks), mask & (phase.first_shortfall == math.inf)
    phase.first_shortfall = where(entering, 1e-300 + squares, phase.first_shortfall)
    ws.multiply(lacks, slopes, True, False)
    for i in span(ws.n):
        z, lower, upper, slope = ws.z[i], ws.lower[i], ws.upper[i], slopes[i]
        reach = phase.radius * (1.0 + abs(z))
        room = maximum(1e-20, where(slope > 0.0, z - lower, upper - z))  # as in Coleman and Li
        is_met = (lacks[i] == 0.0) & ((lower > -math.inf) | (upper < math.inf))
        diagonal = where(
            ws.primal[i] > 0.0,
            _WEIGHT * (squares / (reach * reach) + abs(slope) / room),
            where(is_met, PIN, 1.0 / _WEIGHT),
        )
        ws.diagonal[i] = where(ws.pinned[i] > 0.0, PIN, diagonal)
        own.origin[i] = where(mask, z, own.origin[i])
        step[i] = -lacks[i]
    ws.factorize(mask, 0.0, 0.0, 0.0)
    ws.solve(step, False)
    for i in span(ws.n):
        z = ws.z[i]
        ws.dz[i] = where(mask, step[i], ws.dz[i])
        moved = clamp(z + ws.dz[i], z - 0.9 * (z - ws.lower[i]), z + 0.9 * (ws.upper[i] - z))
        moves = mask & (ws.primal[i] > 0.0) & is_finite(ws.dz[i]) & (ws.pinned[i] == 0.0)
        ws.z[i] = where(moves, moved, z)
    ws.evaluate()
    reached = shortfall(ws, lacks)
    better = (reached < squares) & is_finite(ws.cost)
    done = mask & ((better & (reached <= _ENOUGH * phase.first_shortfall)) | (squares < 1e-16))
    phase.radius = where(mask, where(better, 2.0, 0.2) * phase.radius, phase.radius)
    own.patience = where(
        mask, own.patience + where(reached < 0.9 * squares, 1.5, -1.0), own.patience
    )
    ws.step_length = where(mask, 0.0, ws.step_length)
    for i in span(ws.n):
        fresh = clamp(0.0 * ws.ones, ws.lower[i] + _MULTIPLIER, ws.upper[i] - _MULTIPLIER)
        z = where(mask & ~better, own.origin[i], ws.z[i])
        ws.z[i] = where(done & (ws.primal[i] == 0.0), fresh, z)
    push_inside(ws, done, 1e-4 * ws.ones, 0.0, False)
    ws.corners.evaluate(ws, mask)
    if ws.any(done):
        stuck_at = own.violation
        place_pairs(ws, own, done, 1.0)
        open_filter(own.filter, done, _HEADROOM * maximum(stuck_at, 2.0 * own.violation))
        phase.is_on = where(done, 0.0, phase.is_on)
    return done


def has_failed(phase: Restoration) -> Value:
    """Whether the violation has a minimum here, above zero, or descent keeps getting stuck."""
    return ((phase.is_on > 0.0) & (phase.radius < _LEAST_RADIUS)) | (
        phase.count > _MOST_RESTORATIONS
    )


def shortfall(ws: Workspace, lacks: Vector) -> Value:
    """Set `lacks` to what each constraint lacks, and return the sum of its squares."""
    squares = 0.0 * ws.ones
    for i in span(ws.n):
        lacks[i] = lack(ws, i)
        squares = total(squares, lacks[i] * lacks[i] + 0.0 * ws.f[i])
    return squares
