"""The step rule for problems that minimise: a barrier method after Wächter and Biegler (2006).

Each step is Mehrotra's, on a Hessian that is damped until it is convex along the constraints.
`_line_search` decides how far it goes, and `_restoration` takes over where no step is acceptable.
"""

import math
from typing import NamedTuple

from ._arithmetic import (
    Value,
    largest,
    maximum,
    minimum,
    portable,
    reciprocal,
    span,
    sqrt,
    total,
    where,
)
from ._corners import (
    FIRST_WIDTH,
    LAST_WIDTH,
    bend_corners,
    foresee,
    sharpen,
    smoothed_width,
    start_rounding,
)
from ._filter import constraint_shift, open_filter
from ._iterate import eliminate_duals, free_force, push_inside, step_to_boundary
from ._line_search import place_pairs, search_line, sum_violation
from ._mehrotra import DEPTH, LAG, assess_prediction, natural_margin
from ._restoration import has_failed, restore
from ._workspace import PIN, Workspace

# Damping starts at the first, or at a share of the last that was needed, and then grows.
FIRST_DAMPING, FIRST_GROWTH = 1e-4, 100.0
DAMPING_DECAY, DAMPING_GROWTH = 1 / 3, 4.0
REACH = 1e3  # no variable moves by more than so many times its size
FLAT_DAMPING = 1e-2  # for a Hessian so flat that the step is out of `REACH`
MAX_FACTORIZATIONS = 30
PRIMAL_SHIFT = 1e-12
NUDGE, DAMPED_STEPS = 0.03, 3.0  # after so many damped steps, this share of each is asymmetry
SHORT, SHORT_STEPS = 1e-2, 4.0  # so many steps this short in a row call for restoration
PATIENCE, MAX_RESTORATIONS, MAX_GROWTH = 20.0, 10.0, 1e10


class Descent(NamedTuple):
    """`rounds` counts restorations, and `inner_steps` short steps in a row."""

    room: float = 1.0  # how deep inside the bounds it starts, as a share of the usual
    max_steps: float = 1000.0
    scaled: bool = False

    def start(self, ws: Workspace, mask: Value) -> None:
        margin = self.room * natural_margin(ws)
        push_inside(ws, mask, margin, self.room * DEPTH, False)
        ws.evaluate()
        if ws.corners:
            start_rounding(ws, mask, self.room * FIRST_WIDTH)
        force = 0.0 * ws.ones
        count = 0.0 * ws.ones
        for i in span(ws.n):
            force = total(force, ws.primal[i] * abs(ws.f[i]))
            count = total(count, ws.primal[i] * ws.ones)
        ws.force = where(mask, self.room * maximum(0.012, force / count), ws.force)
        place_pairs(ws, mask, self.room)
        open_filter(ws, mask, 1e4 * maximum(1.0, ws.violation))
        ws.last_damping = where(mask, 0.0, ws.last_damping)
        ws.restoring = where(mask, 0.0, ws.restoring)
        ws.rounds = where(mask, 0.0, ws.rounds)
        ws.best_error = where(mask, math.inf, ws.best_error)
        ws.best_merit = where(mask, math.inf, ws.best_merit)
        ws.patience = where(mask, PATIENCE, ws.patience)

    def step(self, ws: Workspace, mask: Value) -> None:
        restoring = mask & (ws.restoring > 0.0)
        descend(ws, mask & ~restoring)
        if ws.corners:
            is_undamped = mask & ~restoring & (ws.damped_steps == 0.0)
            sharper = sharpen(ws, is_undamped, last_width(ws, self.room))
            ws.violation = where(sharper, sum_violation(ws, 0.0 * ws.ones), ws.violation)
            open_filter(ws, sharper, maximum(ws.ceiling, 2.0 * ws.violation))
            ws.patience = where(sharper, PATIENCE, ws.patience)
        if ws.surely(restoring):
            ws.patience = where(restore(ws, restoring), PATIENCE, ws.patience)

    def gives_up(self, ws: Workspace, mask: Value) -> Value:
        """A step that gains has added to `patience`. A record restores it."""
        closer, more_feasible = ws.error < 0.9 * ws.best_error, ws.violation < 0.9 * ws.best_merit
        ws.best_error = where(closer, ws.error, ws.best_error)
        ws.best_merit = where(more_feasible, ws.violation, ws.best_merit)
        ws.patience = where(closer | more_feasible, PATIENCE, minimum(PATIENCE, ws.patience - 1.0))
        size, is_late = 0.0 * ws.ones, ws.steps > PATIENCE
        if ws.any(mask & is_late):
            for i in span(ws.n):
                size = largest(size, where(is_late, ws.primal[i] * abs(ws.z[i]), 0.0))
        spent = (ws.patience <= 0.0) | (ws.steps >= self.max_steps) | (ws.rounds > MAX_RESTORATIONS)
        if ws.corners:
            least = last_width(ws, self.room)
            spent = spent | (
                (ws.width <= least) & (ws.error <= (1.0 if ws.smoothing > 0.0 else 100.0) * least)
            )
        if ws.goal == 0.0:  # it is to go on past `tol`, and past negative curvature
            spent = spent | ((ws.error <= 1e-6 * ws.tol) & (ws.damped_steps == 0.0))
        return mask & (spent | has_failed(ws) | (size > MAX_GROWTH * ws.start_size))


@portable
def last_width(ws: Workspace, room: float) -> float:
    """Where the polish takes over. Below it, rounding errors unsettle the slopes."""
    return max(LAST_WIDTH * math.sqrt(room), smoothed_width(ws))


@portable
def descend(ws: Workspace, mask: Value) -> None:
    gap, was_raised, limits = predict(ws, mask)
    damped = ws.damping > 0.0
    ws.damped_steps = where(damped, ws.damped_steps + 1.0, 0.0)
    length, centring = assess_prediction(ws)
    # The gap must not outrun the residual, least of all where the problem is not convex.
    floor = minimum(gap, where(damped, 0.1, LAG) * ws.error)
    if ws.corners:  # nor lag the width: the error leaps whenever that falls
        floor = minimum(floor, ws.width)
    ws.barrier = maximum(centring * gap, floor)

    nudge, nudged = 0.0 * ws.ones, mask & (ws.damped_steps >= DAMPED_STEPS)
    if ws.any(nudged):
        for i in span(ws.n):
            nudge = total(nudge, ws.primal[i] * ws.dz[i] * ws.dz[i])
        nudge = where(nudged, NUDGE * ws.damping * minimum(1.0, sqrt(nudge / ws.n)), 0.0)
    failed = search_line(ws, mask, length, nudge, limits)

    damping = where(was_raised, DAMPING_DECAY * ws.damping, 0.0)
    ws.damping = where(failed, maximum(FIRST_DAMPING, FIRST_GROWTH * ws.damping), damping)
    ws.patience = where(failed, ws.patience - 3.0, ws.patience)
    ws.inner_steps = where(mask & (ws.step_length < SHORT), ws.inner_steps + 1.0, 0.0)
    stuck = (failed | (ws.inner_steps >= SHORT_STEPS)) & (ws.violation > 1e-7)
    ws.restoring = where(stuck, math.inf, ws.restoring)
    ws.rounds = where(stuck, ws.rounds + 1.0, ws.rounds)


@portable
def predict(ws: Workspace, mask: Value) -> tuple[Value, Value, tuple[Value, Value]]:
    """Factorize with enough damping, and set `dz` to the step that aims at zero gap.

    Leaves z in `previous` and F in `best`. Returns the mean gap, whose damping had to rise, and
    `limit_reach`.
    """
    for i in span(ws.n):
        ws.previous[i], force = ws.z[i], free_force(ws, i)
        ws.best[i], ws.dz[i] = force, -force
        shift = where(ws.primal[i] > 0.0, ws.damping + PRIMAL_SHIFT, constraint_shift(ws, i))
        ws.diagonal[i] = where(ws.pinned[i] > 0.0, PIN, shift)
    if ws.corners:
        bend_corners(ws)
    gap = eliminate_duals(ws, -0.0 * ws.ones)
    wanting, was_raised, limits = mask, mask & ~mask, (ws.ones, ws.ones)
    for count in range(MAX_FACTORIZATIONS):
        ws.factorize(wanting, 0.0, 0.0, 0.0)
        wanting = ws.is_bent(wanting)
        raised = where(
            ws.last_damping > 0.0,
            where(ws.damping > 0.0, DAMPING_GROWTH * ws.damping, DAMPING_DECAY * ws.last_damping),
            maximum(FIRST_DAMPING, FIRST_GROWTH * ws.damping),
        )
        is_last = count == MAX_FACTORIZATIONS - 1
        if is_last or not ws.surely(wanting):
            ws.solve(ws.dz, False)
            if ws.corners:
                foresee(ws, mask)
            limits = limit_reach(ws)
            wanting = mask & (limits[0] < 1.0) & (ws.damping < FLAT_DAMPING)
            if is_last or not ws.surely(wanting):
                break
            raised = FLAT_DAMPING * ws.ones
        added = where(wanting, raised - ws.damping, 0.0)
        for i in span(ws.n):
            ws.diagonal[i] = ws.diagonal[i] + added * ws.primal[i]
            ws.dz[i] = -ws.best[i]
        ws.damping, was_raised = where(wanting, raised, ws.damping), was_raised | wanting
    ws.last_damping = where(mask & (ws.damping > 0.0), ws.damping, ws.last_damping)
    return gap, was_raised, limits


@portable
def limit_reach(ws: Workspace) -> tuple[Value, Value]:
    """The shares of `dz` within `REACH`, for primal variables (0 if NaN) and for multipliers."""
    primal = 0.0 * ws.ones
    dual = 0.0 * ws.ones
    poison = 0.0 * ws.ones
    for i in span(ws.n):
        is_dual = 1.0 - ws.primal[i]
        share = abs(ws.dz[i]) * reciprocal(1.0 + is_dual * ws.force + abs(ws.z[i]))
        primal, dual = largest(primal, ws.primal[i] * share), largest(dual, is_dual * share)
        poison = total(poison, 0.0 * share)
    reach = REACH * ws.ones
    return where(poison == 0.0, step_to_boundary(primal, reach), 0.0), step_to_boundary(dual, reach)
