"""The step rule for any problem: a line search on the residual, in natural units.

    merit² = (|F - Σ σ λ|² + |s λ|²) / n

It first insists that the merit falls. That stalls at a false minimum, and from there a proximal
term and regularization make each step's problem monotone, so that the iterates flow over the ridge.
"""

import math
from typing import NamedTuple

from .._active_set import Regularization, factorize_regularized
from .._arithmetic import (
    Value,
    clamp,
    is_finite,
    log,
    maximum,
    minimum,
    span,
    sqrt,
    where,
)
from .._iterate import linearize, move_slacks, move_z, place_slacks, push_inside
from .._records import PerInstance, Record, Variables, state_of
from .._scaling import equilibrate, unit_f, unit_z
from .._workspace import Workspace
from ._mehrotra import (
    LEAST_MERIT,
    PROGRESS,
    assess_prediction,
    find_corrector,
    keep_best,
    merit,
)

MARGIN, PROXIMAL = 0.1, 0.01
FIRST, GROWTH, MAX_FACTORIZATIONS = 5e-3, 4.0, 10  # of the regularization
MAX_TRIALS, MAX_CUTS = 60, 15.0  # in all, and without an acceptable point
VIOLENT = 1e2  # a rise of the merit, as on an exponential, after which the search brackets its step
FADING = 1.0  # a step may shrink a variable's column by about e to this power
# In the flow the merit may rise: by the first in one step, and by the second in all.
STEP_RISE, WHOLE_RISE = 10.0, 1e4
PATIENCE, FLOW_PATIENCE = 6.0, 20.0  # steps without progress
NOISE = 1e-9  # a stall below this merit is rounding


class SearchState(Record):
    origin: Variables  # of the step
    column: Variables  # the size of each one of J there
    best: Variables  # z, where the score was least
    least_score: PerInstance  # which is the error or, past `tol`, the merit
    merit: PerInstance
    least_merit: PerInstance
    patience: PerInstance
    is_flowing: PerInstance


class Search(NamedTuple):
    flows: bool = True
    regularization: float = 1e-10  # keeps fixed pivots away from zero
    max_steps: float = 150.0
    scaled: bool = True

    @property
    def state_class(self) -> type[SearchState]:
        return SearchState

    def start(self, ws: Workspace, mask: Value) -> None:
        push_inside(ws, mask, 0.01 * ws.ones, 0.0, True)
        own = state_of(ws, self)
        centre(ws, own, mask, False)
        own.least_score = where(mask, math.inf, own.least_score)

    def step(self, ws: Workspace, mask: Value) -> None:
        own = state_of(ws, self)
        flowing = own.is_flowing > 0.0
        proximal = where(flowing, PROXIMAL * minimum(1.0, own.merit), 0.0)
        ws.regularization = where(ws.regularization > 0.1 * FIRST, ws.regularization / GROWTH, 0.0)
        wanting, gap = mask, 0.0 * ws.ones
        added = Regularization(self.regularization, self.regularization, self.regularization)
        for count in range(MAX_FACTORIZATIONS):
            gap = linearize(ws, ws.regularization, proximal, -0.0 * ws.ones)
            factorize_regularized(ws, wanting, added, 1.0)
            wanting = ws.has_negative_curvature(wanting & flowing)
            if count == MAX_FACTORIZATIONS - 1 or not ws.surely(wanting):
                break
            raised = maximum(FIRST, GROWTH * ws.regularization)
            ws.regularization = where(wanting, raised, ws.regularization)
        ws.solve(ws.dz, False)
        _, centring = assess_prediction(ws)
        floor = minimum(gap, where(flowing, 0.1, 0.01) * own.merit)
        ws.barrier = maximum(centring * gap, floor)
        length = find_corrector(ws, mask, 0.0 * ws.ones, 3, 0.99, 0.0)
        hold_back_fading(ws, own)
        ws.step_length = backtrack(
            ws, own, mask, length, where(flowing, STEP_RISE, 1.0) * own.merit
        )
        move_slacks(ws, ws.step_length, ws.step_length)

    def gives_up(self, ws: Workspace, mask: Value) -> Value:
        """It ends at the best point that it met, for the polish."""
        own = state_of(ws, self)
        flowing, progress = own.is_flowing > 0.0, own.merit < PROGRESS * own.least_merit
        own.least_merit = where(progress, own.merit, own.least_merit)
        progress = progress | ((ws.regularization > 0.0) & (ws.step_length > 0.9))
        own.patience = where(progress, where(flowing, FLOW_PATIENCE, PATIENCE), own.patience - 1.0)
        stalled = (own.patience <= 0.0) | ~(own.merit < WHOLE_RISE * own.least_merit)
        stalled = mask & (stalled | ~is_finite(ws.error))
        stop = mask & ((ws.steps >= self.max_steps) | (own.merit <= LEAST_MERIT))
        stop = stop | (stalled & (flowing | (own.merit < NOISE) | (not self.flows)))
        score = ws.error if ws.goal > 0.0 else own.merit
        better = mask & (score < own.least_score)
        own.least_score = where(better, score, own.least_score)
        keep_best(ws, own.best, better, stop & is_finite(own.least_score))
        turning = stalled & ~stop & (ws.error > ws.goal)
        if ws.surely(turning):
            centre(ws, own, turning, True)
        return stop


def centre(ws: Workspace, own: SearchState, mask: Value, flows: bool) -> None:
    """Find units at z, and start well inside the bounds."""
    ws.evaluate()
    ws.differentiate()
    equilibrate(ws, mask, 10, 1.0)
    push_inside(ws, mask, MARGIN * ws.ones, 0.0, True)
    ws.evaluate()
    place_slacks(ws, mask, ws.ones, ws.ones, 1.0)
    own.is_flowing = where(mask, 1.0 if flows else 0.0, own.is_flowing)
    own.patience = where(mask, FLOW_PATIENCE if flows else PATIENCE, own.patience)
    ws.regularization = where(mask, 0.0, ws.regularization)
    own.least_merit = where(mask, math.inf, own.least_merit)
    for i in span(ws.n):
        own.column[i] = where(mask, 0.0, own.column[i])
    own.merit = where(mask, merit(ws, 0.0 * ws.ones), own.merit)


def hold_back_fading(ws: Workspace, own: SearchState) -> None:
    """Newton's step asks an exponential to turn negative, and so sends its exponent off for good.
    Where a column shrank in the last step, that step tells how far its variable may go on.
    """
    weights, columns = ws.scratch_a, ws.scratch_b
    for i in span(ws.n):
        weights[i] = 1.0 / unit_f(ws, i)
    ws.multiply(weights, columns, True, True)
    for i in span(ws.n):
        last, dz, ratio = ws.z[i] - own.origin[i], ws.dz[i], own.column[i] / columns[i]
        reach = maximum(unit_z(ws, i), FADING * abs(last) / log(clamp(ratio, 1.5, 1e300)))
        ws.dz[i] = where((ratio > 1.5) & (last * dz > 0.0), clamp(dz, -reach, reach), dz)
        own.column[i] = columns[i]


def backtrack(ws: Workspace, own: SearchState, mask: Value, length: Value, limit: Value) -> Value:
    """Move z, backing off while F is not finite or the merit is above `limit`.

    Each violent rise cuts deeper than the last. If that overshoots, to where the step gains
    nothing, it bisects on a logarithmic scale.
    """
    for i in span(ws.n):
        own.origin[i] = ws.z[i]
    good, bad, cut, reached = 0.0 * ws.ones, math.inf * ws.ones, 0.1 * ws.ones, own.merit
    is_steep = mask & ~mask
    for trial in range(MAX_TRIALS):
        move_z(ws, own.origin, length, length)
        ws.evaluate()
        found = merit(ws, length) + 0.0 * ws.cost
        passes = is_finite(found) & (found <= limit)
        is_steep = (is_steep & passes) | ~(passes | (found < VIOLENT * own.merit))
        good, bad = where(passes, length, good), where(passes, bad, length)
        reached = where(mask & passes, found, reached)
        is_open = is_steep & (abs(reached - own.merit) < 0.01 * own.merit) & (bad > 1.01 * good)
        most = where(good > 0.0, where(is_open, MAX_TRIALS - 2.0, 0.0), MAX_CUTS)
        goes_on = mask & (most > trial)
        if not ws.surely(goes_on | (mask & (length != good))):
            break
        shorter = where(is_steep, cut, 0.5) * length
        length = where(goes_on, where(good > 0.0, sqrt(good * bad), shorter), good)
        cut = where(is_steep, maximum(1e-20, 0.1 * cut), cut)
    own.merit = reached
    return good
