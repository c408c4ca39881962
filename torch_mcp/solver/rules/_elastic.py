"""How `_descent` lets hard inequalities give way while they are violated.

    J dx + (lack / (y + price)) dy = lack + ds          lack = s - c(x)

Linearized constraints may contradict each other, as where a plan has one car ahead of another and
then behind it. Their slacks s would jam every step, and their multipliers y would explode. With
this term every linearization has a step, and a multiplier at most doubles its price in one: it
rises only where a violation stays. The term fades with the lack, which leaves Newton's method.
"""

import math

from .._arithmetic import Row, Value, add_at, largest, maximum, minimum, reciprocal, span, where
from .._constants import ABSENT
from .._workspace import Workspace
from ._descent_state import DescentState

_PRICE = 3.0  # beside the mean force
_SHIFT = 3.0  # beside the worst violation
_SHORT = 0.5  # the length of a step after which the barrier may rise,
_RISE = 2.0  # to this many times the gap, or the first gap


def is_hard(ws: Workspace, k: Row) -> Value:
    """Whether bound k is that of an inequality's multiplier, and that has no cap."""
    i = ws.bound_row[k]
    return (ws.on_primal[k] + ws.helper[i] == 0.0) & (ws.upper[i] == math.inf)


def first_shift(ws: Workspace) -> Value:
    """What every inequality is relaxed by at the guess. As that fades, obstacles grow in place.
    A start that was given has chosen its side of each, and gets none.
    """
    worst = 0.0 * ws.ones
    for k in span(0 if ws.has_start else ws.m):
        worst = largest(worst, where(is_hard(ws, k), -ws.f[ws.bound_row[k]], 0.0))
    return _SHIFT * minimum(1.0, worst)


def last_step_failed(ws: Workspace) -> Value:
    return (ws.step_length == 0.0) & (ws.steps > 0.0)


def give_way(ws: Workspace, own: DescentState) -> None:
    """Set `give`, add it to the diagonal, and note the worst violation. A step that gives way may
    gain in nothing that the filter knows, so the one after a failed search does not.
    """
    worst = 0.0 * ws.ones
    had_failed = last_step_failed(ws)
    for k in span(ws.m):
        i = ws.bound_row[k]
        gives = is_hard(ws, k) & (ws.slack[k] < ABSENT)
        lack = where(gives & ~had_failed, maximum(0.0, ws.dual[k] - ws.f[i]), 0.0)
        give = lack * reciprocal(ws.slack[k] + _PRICE * own.force)
        own.give[k] = give
        add_at(ws.diagonal, i, give)
        worst = largest(worst, where(gives, -ws.f[i], 0.0))
    own.worst_violation = worst


def least_barrier(ws: Workspace, own: DescentState, gap: Value) -> Value:
    """Slacks that are near zero while a violation stays must move inside again."""
    own.first_gap = where(ws.steps == 0.0, gap, own.first_gap)
    barrier = minimum(_RISE * minimum(gap, own.first_gap), own.force * own.worst_violation)
    return where(ws.step_length < _SHORT, barrier, 0.0)


def soften_equalities(ws: Workspace, own: DescentState, mask: Value, softness: float) -> None:
    """One such as x y = 0 leaves no room inside the bounds, unless it gives way with the barrier.
    That slows any other down, and so it is not for a first attempt.
    """
    strongest = own.force
    for i in span(ws.n):
        strongest = largest(strongest, ws.primal[i] * abs(ws.f[i]))
    own.softness = where(mask, softness / (own.force * strongest), own.softness)
