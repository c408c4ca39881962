"""The step rule for any problem: a line search on the residual, in natural units.

It first insists that the merit falls. That stalls at a false minimum, and from there a proximal
term and damping make each step's problem monotone, so that the iterates flow over the ridge.
"""

import math
from typing import NamedTuple

from ._arithmetic import Value, is_finite, maximum, minimum, portable, span, where
from ._iterate import linearize, move_slacks, move_z, place_slacks, push_inside
from ._mehrotra import (
    LEAST_MERIT,
    PROGRESS,
    assess_prediction,
    correct,
    factorize_shifted,
    keep_best,
    merit,
)
from ._scaling import equilibrate
from ._workspace import Workspace

MARGIN, PROXIMAL = 0.1, 0.01
FIRST_DAMPING, DAMPING_GROWTH, MAX_FACTORIZATIONS = 5e-3, 4.0, 10
MAX_TRIALS = 15
# In the flow the merit may rise: by the first in one step, and by the second in all.
STEP_RISE, WHOLE_RISE = 10.0, 1e4
PATIENCE, FLOW_PATIENCE = 6.0, 20.0  # steps without progress
NOISE = 1e-9  # a stall below this merit is rounding


class Search(NamedTuple):
    """`restoring` is 1 in the flow."""

    flows: bool = True
    shift: float = 1e-10  # keeps fixed pivots away from zero
    max_steps: float = 200.0
    scaled: bool = True

    def start(self, ws: Workspace, mask: Value) -> None:
        push_inside(ws, mask, 0.01 * ws.ones, 0.0, True)
        centre(ws, mask, False)
        ws.best_error = where(mask, math.inf, ws.best_error)

    def step(self, ws: Workspace, mask: Value) -> None:
        flowing = ws.restoring > 0.0
        proximal = where(flowing, PROXIMAL * minimum(1.0, ws.merit), 0.0)
        ws.damping = where(ws.damping > 0.1 * FIRST_DAMPING, ws.damping / DAMPING_GROWTH, 0.0)
        wanting, gap = mask, 0.0 * ws.ones
        for count in range(MAX_FACTORIZATIONS):
            gap = linearize(ws, ws.damping, proximal, -0.0 * ws.ones)
            factorize_shifted(ws, wanting, self.shift, self.shift)
            wanting = ws.is_bent(wanting & flowing)
            if count == MAX_FACTORIZATIONS - 1 or not ws.surely(wanting):
                break
            raised = maximum(FIRST_DAMPING, DAMPING_GROWTH * ws.damping)
            ws.damping = where(wanting, raised, ws.damping)
        ws.solve(ws.dz, False)
        _, centring = assess_prediction(ws)
        floor = minimum(gap, where(flowing, 0.1, 0.01) * ws.merit)
        ws.barrier = maximum(centring * gap, floor)
        length = correct(ws, mask, 0.0 * ws.ones, 3, 0.99)
        ws.step_length = backtrack(ws, mask, length, where(flowing, STEP_RISE, 1.0) * ws.merit)
        move_slacks(ws, ws.step_length, ws.step_length)

    def gives_up(self, ws: Workspace, mask: Value) -> Value:
        """It ends at the best point that it met, for the polish."""
        flowing, progress = ws.restoring > 0.0, ws.merit < PROGRESS * ws.best_merit
        ws.best_merit = where(progress, ws.merit, ws.best_merit)
        progress = progress | ((ws.damping > 0.0) & (ws.step_length > 0.9))
        ws.patience = where(progress, where(flowing, FLOW_PATIENCE, PATIENCE), ws.patience - 1.0)
        stalled = (ws.patience <= 0.0) | ~(ws.merit < WHOLE_RISE * ws.best_merit)
        stalled = mask & (stalled | ~is_finite(ws.error))
        stop = mask & ((ws.steps >= self.max_steps) | (ws.merit <= LEAST_MERIT))
        stop = stop | (stalled & (flowing | (ws.merit < NOISE) | (not self.flows)))
        score = ws.error if ws.goal > 0.0 else ws.merit
        better = mask & (score < ws.best_error)
        ws.best_error = where(better, score, ws.best_error)
        keep_best(ws, better, stop & is_finite(ws.best_error))
        turning = stalled & ~stop & (ws.error > ws.goal)
        if ws.surely(turning):
            centre(ws, turning, True)
        return stop


@portable
def centre(ws: Workspace, mask: Value, flows: bool) -> None:
    """Find units at z, and start well inside the bounds."""
    ws.evaluate()
    ws.differentiate()
    equilibrate(ws, mask, 10, 1.0)
    push_inside(ws, mask, MARGIN * ws.ones, 0.0, True)
    ws.evaluate()
    place_slacks(ws, mask, ws.ones, ws.ones, 1.0)
    ws.restoring = where(mask, 1.0 if flows else 0.0, ws.restoring)
    ws.patience = where(mask, FLOW_PATIENCE if flows else PATIENCE, ws.patience)
    ws.damping = where(mask, 0.0, ws.damping)
    ws.best_merit = where(mask, math.inf, ws.best_merit)
    ws.merit = where(mask, merit(ws, 0.0 * ws.ones), ws.merit)


@portable
def backtrack(ws: Workspace, mask: Value, length: Value, limit: Value) -> Value:
    """Move z, backing off while F is not finite or the merit is above `limit`."""
    for i in span(ws.n):
        ws.previous[i] = ws.z[i]
    reached = ws.merit
    for trial in range(MAX_TRIALS):
        move_z(ws, ws.previous, length, length)
        ws.evaluate()
        reached = merit(ws, length) + 0.0 * ws.cost
        rejected = mask & ~(is_finite(reached) & (reached <= limit))
        if trial == MAX_TRIALS - 1 or not ws.surely(rejected):
            break
        length = where(rejected, where(reached < 1e2 * ws.merit, 0.5, 0.1) * length, length)
    ws.merit = where(mask, reached, ws.merit)
    return length
