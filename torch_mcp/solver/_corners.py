"""The helpers of lifted corners, for the rules that treat them apart from other variables.

With |d| rounded to r = hypot(d, width), a slope has the closed form d / r, and so has a norm's
direction. Helpers that are *settled* there make F the gradient of the rounded problem.
"""

from typing import Any

from ._arithmetic import (
    Value,
    add_at,
    clamp,
    is_finite,
    largest,
    maximum,
    portable,
    span,
    sqrt,
    total,
    where,
)
from ._iterate import load_start
from ._workspace import DIRECTION, LENGTH, PIN, SLOPE, WIDTH, Workspace

SHARP = 1e-12  # a width that rounds nothing but debris
FIRST_WIDTH, LAST_WIDTH = 0.3, 1e-7
_FASTEST = 0.1  # the least share of the width that one step keeps
_CALM = 0.2  # a slope this near to the foreseen one is no surprise


@portable
def has_slope(ws: Workspace, i: Any) -> Value:
    return (ws.role[i] == SLOPE) | (ws.role[i] == DIRECTION)


@portable
def smoothed_width(ws: Workspace) -> float:
    """Where the width's own condition puts it. A corner then bends as its barrier does."""
    return 2.0 * ws.smoothing


@portable
def evaluate_rounded(ws: Workspace, mask: Value) -> None:
    """Evaluate, with these instances' helpers settled for their `width`."""
    if ws.corners:
        for i in span(ws.n):
            ws.z[i] = where(mask & (ws.role[i] == WIDTH), ws.width, ws.z[i])
        ws.evaluate()
        measure_corners(ws)
        for i in span(ws.n):
            length = sqrt(ws.squares[ws.centre[i]] + ws.width * ws.width)
            z = where(ws.role[i] == LENGTH, length, ws.z[i])
            ws.z[i] = where(mask, where(has_slope(ws, i), ws.offset[i] / length, z), ws.z[i])
    ws.evaluate()


@portable
def measure_corners(ws: Workspace) -> None:
    """Set `offset` to each slope's argument, and `squares` to the sum over each corner."""
    for i in span(ws.n):
        held = where(ws.role[i] == DIRECTION, ws.z[ws.centre[i]] * ws.z[i], 0.0)
        ws.offset[i], ws.squares[i] = where(has_slope(ws, i), held - ws.f[i], 0.0), 0.0 * ws.ones
    for i in span(ws.n):
        add_at(ws.squares, ws.centre[i], ws.offset[i] * ws.offset[i])


@portable
def load_point(ws: Workspace) -> None:
    """Load z and evaluate. A caller's `init` has no helpers, so they are found from the rest.

    Rounding ends here: it would make the equations of corners that coincide contradict each other.
    """
    lacking = 0.0 * ws.ones
    if ws.corners and ws.has_start:
        for i in span(ws.n):
            lacking = largest(lacking, where(is_finite(ws.z[i]), 0.0, ws.role[i] * ws.ones))
    load_start(ws, ws.ones > 0.0)
    if ws.corners:
        if ws.any(lacking > 0.0):
            ws.width = max(SHARP, 1e2 * ws.precision, smoothed_width(ws)) * ws.ones
            evaluate_rounded(ws, lacking > 0.0)
        for i in span(ws.n):
            ws.z[i] = where(ws.role[i] == WIDTH, smoothed_width(ws) * ws.ones, ws.z[i])
        if ws.smoothing > 0.0:  # a barrier keeps slopes further from their bounds than settling
            ws.evaluate()
            for i in span(ws.n):
                f, k = ws.f[i], ws.smoothing
                is_far = (ws.role[i] == SLOPE) & (abs(f) > 4.0 * k)
                ws.z[i] = where(is_far, -f / (k + sqrt(f * f + k * k)), ws.z[i])
    ws.evaluate()


@portable
def start_rounding(ws: Workspace, mask: Value, share: float) -> None:
    """The width is a share of the corners' usual distance, in which a remote one has no say."""
    measure_corners(ws)
    nearness = 0.0 * ws.ones
    for i in span(ws.n):
        is_corner = (ws.role[i] == SLOPE) | (ws.role[i] == LENGTH)
        nearness = total(nearness, where(is_corner, 1.0 / (1.0 + sqrt(ws.squares[i])), 0.0))
        ws.foreseen[i] = where(mask, 0.0, ws.foreseen[i])
    ws.width = where(mask, share * clamp(ws.corners / nearness, 1.0, 1e6), ws.width)
    evaluate_rounded(ws, mask)


@portable
def bend_corners(ws: Workspace) -> None:
    """Set the helpers' `diagonal`. The true curvature, (1 - s²) / r, is all but nothing beside a
    corner, and Newton's step would leap across. With the slope that the last step foresaw in place
    of one s, it stops there (Chan, Golub and Mulet, 1999). A concave corner keeps its slope, whose
    tangent lies above it; damping its curvature away would slow every other direction.
    """
    measure_corners(ws)
    for i in span(ws.n):
        ws.work[i] = ws.ones
    for i in span(ws.n):
        add_at(ws.work, ws.centre[i], where(has_slope(ws, i), -ws.foreseen[i] * ws.z[i], 0.0))
    for i in span(ws.n):
        squares = ws.squares[i] + ws.width * ws.width
        length, room = sqrt(squares), clamp(ws.work[i], ws.width * ws.width / squares, 2.0)
        diagonal = where(ws.role[i] == DIRECTION, 0.0, ws.diagonal[i])
        along = (room * ws.squares[i] / squares + 1e-9) / clamp(1.0 - room, 1e-9, 1.0)
        diagonal = where(ws.role[i] == LENGTH, along / length, diagonal)
        ws.diagonal[i] = where(ws.role[i] == SLOPE, length / room, diagonal)
    for player in range(ws.players):
        weigh_corners(ws, player)
        for i in span(ws.n):
            is_concave = (ws.role[i] == SLOPE) & (ws.offset[i] < 0.0)
            ws.diagonal[i] = where(is_concave, PIN, ws.diagonal[i])


@portable
def foresee(ws: Workspace, mask: Value) -> None:
    """Take the helpers' part out of `dz`: where it leads the slopes, and how far the arguments."""
    travel = 0.0 * ws.ones
    for i in span(ws.n):
        dz = ws.dz[i]
        lever = where(ws.role[i] == DIRECTION, ws.previous[ws.centre[i]], ws.diagonal[i])
        lever = where(ws.role[i] == LENGTH, 1.0, where(has_slope(ws, i), lever, 0.0))
        travel = total(travel, where(lever < PIN, abs(lever * dz), 0.0))
        ws.foreseen[i] = where(mask, clamp(ws.previous[i] + dz, -1.0, 1.0), ws.foreseen[i])
        ws.dz[i] = where(ws.role[i] > 0.0, 0.0, dz)
    ws.travel = travel / ws.corners


@portable
def sharpen(ws: Workspace, mask: Value, least: float) -> Value:
    """The width follows the arguments' travel down, in clear steps, and only while the slopes turn
    out as foreseen. After the first step it may rise, since a warm start cannot know how far it
    has to go. Returns who has a new width.
    """
    width = maximum(maximum(_FASTEST * ws.width, ws.travel), least * ws.ones)
    surprise = 0.0 * ws.ones
    for i in span(ws.n):
        is_free = has_slope(ws, i) & (ws.diagonal[i] < PIN)
        surprise = largest(surprise, where(is_free, abs(ws.z[i] - ws.foreseen[i]), 0.0))
    is_narrower = (width < 0.5 * ws.width) | ((width == least) & (width < ws.width))
    is_wider = (ws.steps == 0.0) & (width > 2.0 * ws.width) & (width < FIRST_WIDTH)
    mask = mask & (is_wider | (is_narrower & (surprise < _CALM)))
    if ws.any(mask):
        ws.width = where(mask, width, ws.width)
        evaluate_rounded(ws, mask)
    return mask


@portable
def weigh_corners(ws: Workspace, player: int) -> None:
    """Set `offset` to each slope's weight in the player's Lagrangian, which is negative for a
    concave corner. The slope's column is minus its row times that.
    """
    for i in span(ws.n):
        ws.work[i] = where(ws.player[i] == player, ws.primal[i] * ws.noise[i] * ws.ones, 0.0)
    ws.multiply(ws.work, ws.offset, False, False)
    ws.multiply(ws.work, ws.squares, True, False)
    for i in span(ws.n):
        row = ws.offset[i]
        ws.offset[i] = where(has_slope(ws, i), -row * ws.squares[i] / (row * row + 1e-300), 0.0)


@portable
def is_on_concave_corner(ws: Workspace) -> Value:
    """Such a point is a minimum only if a convex corner coincides and outweighs it. Even that can
    deceive: the slopes of `relu(x).abs()` at zero are free to disagree, and its pivots look well.
    """
    found, near = 0.0 * ws.ones, min(ws.tol, 1e-8)
    for player in range(ws.players):
        weigh_corners(ws, player)
        for i in span(ws.n):
            distance = where(ws.role[i] == DIRECTION, ws.z[ws.centre[i]], abs(ws.f[i]))
            found = largest(found, where(distance <= near, -ws.offset[i], 0.0))
    return found > near
