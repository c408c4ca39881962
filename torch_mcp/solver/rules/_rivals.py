"""How `_descent` turns into Newton's method in a game with no potential.

Such a game's matrix is not symmetric, and has no inertia: of its pivots' signs only the product
means anything. An odd number of negative ones shows an unstable point, such as a standoff, and δ
leads away to a better equilibrium. An even number may be the order of elimination's doing, so there
each player's own block decides. After some *setbacks*, steps that are regularized or short, it
always does. The whole matrix may then be nearly singular, which short steps show and δ damps.
"""

from .._active_set import is_open
from .._arithmetic import Value, largest, minimum, rounded, span, where
from .._constants import PIN
from .._workspace import Workspace
from ._descent_state import DescentState

_LEAST_PIVOT = 1e-7  # beside the curvature. Without symmetry, a smaller one swamps the step
JAMMED = 0.2  # the length of a short step
_TRUSTED = 10.0  # setbacks for which the determinant decides
MOST_STEPS = 100.0  # players who go round in a circle seem to gain for ever


def has_rivals(ws: Workspace) -> bool:
    return ws.players > 1 and not ws.has_potential


def least_pivot(ws: Workspace) -> Value:
    """From the largest row of the Hessian. The Jacobian must be current."""
    ones = ws.scratch_a
    sums = ws.scratch_b
    for i in span(ws.n):
        ones[i] = ws.primal[i] * ws.ones
    ws.multiply(ones, sums, False, True)
    curvature = 0.0 * ws.ones
    for i in span(ws.n):
        curvature = largest(curvature, ws.primal[i] * sums[i])
    return _LEAST_PIVOT * minimum(1.0, curvature)


def count_setback(ws: Workspace, own: DescentState, mask: Value) -> None:
    is_setback = (ws.regularization > 0.0) | (ws.step_length < JAMMED)
    own.setbacks = where(mask & is_setback, own.setbacks + 1.0, own.setbacks)


def goes_by_player(own: DescentState) -> Value:
    return own.setbacks >= _TRUSTED


def is_doubtful(own: DescentState, negative: Value) -> Value:
    """Whether so many negative pivots leave it open if δ is needed."""
    half = 0.5 * negative
    return goes_by_player(own) | (rounded(half) == half)


def are_convex(ws: Workspace, mask: Value) -> Value:
    """Those of `mask` in which every player's curvature is positive, with the others held.

    It leaves the whole matrix factorized, as it found it.
    """
    convex = mask
    if ws.surely(mask):
        joint = ws.scratch_a
        for i in span(ws.n):
            joint[i] = ws.diagonal[i]
        for player in range(ws.players):
            if ws.any(convex):
                for i in span(ws.n):
                    ws.diagonal[i] = where(is_open(ws, i, player), joint[i], PIN)
                ws.factorize(convex, 0.0, 0.0, 0.0)
                convex = convex & ~ws.has_negative_curvature(convex)
        for i in span(ws.n):
            ws.diagonal[i] = joint[i]
        ws.factorize(mask, 0.0, 0.0, 0.0)
    return convex
