"""The step rule for problems that minimise: a barrier method after Wächter and Biegler (2006).

    minimise cost(x) - μ Σ log s          with steps from (J + Σ λ/s + δ I) dz = ...

Each step is Mehrotra's, with δ on the primal variables raised until the inertia is a minimum's.
`_line_search` decides how far it goes, and `_restoration` takes over where no step is acceptable.
`_elastic` keeps violated constraints from jamming it, and `_flipping` stops it at a jump of F.
`_rivals` has what differs in a game with no potential.
"""

import math
from typing import NamedTuple

from .._arithmetic import (
    Row,
    Value,
    clamp,
    largest,
    maximum,
    minimum,
    reciprocal,
    span,
    sqrt,
    total,
    where,
)
from .._constants import JUMPING, PIN
from .._iterate import eliminate_duals, free_force, push_inside, resume, step_to_boundary
from .._records import state_of
from .._residual import residual
from .._workspace import Workspace
from ._descent_state import DescentState
from ._elastic import give_way, is_overpriced, last_step_failed, least_barrier, soften_equalities
from ._filter import constraint_regularization, open_filter
from ._flipping import keeps_flipping
from ._line_search import begin_steps, measure_trial, place_pairs, search_line
from ._mehrotra import DEPTH, LAG, assess_prediction, mean_force, natural_margin
from ._restoration import begin_restoration, has_failed, restore
from ._rivals import (
    JAMMED,
    MOST_STEPS,
    are_convex,
    count_setback,
    goes_by_player,
    has_rivals,
    is_doubtful,
    least_pivot,
)

# δ starts at the first, or at a share of the last that was needed, and then grows.
FIRST_DELTA, FIRST_GROWTH = 1e-4, 100.0
DECAY, GROWTH = 1 / 3, 4.0
REACH = 1e3  # no variable moves by more than so many times its size
FLAT_DELTA = 1e-2  # for a Hessian so flat that the step is out of `REACH`
MAX_FACTORIZATIONS = 30
LEAST_DELTA, MOST_DELTA = 1e-12, 1e40
TRUST = 1.5  # Mehrotra's correction counts by this many times the predictor's length, up to 1
SWOLLEN = 10.0  # times the first gap
NUDGE, NUDGE_AFTER = 0.03, 3.0  # after so many regularized steps, this share of each is asymmetry
SHORT, SHORT_STEPS = 1e-2, 4.0  # so many steps this short in a row call for restoration
PATIENCE, MAX_GROWTH = 20.0, 1e10
GIVE = 0.3  # until the polish, constraints are relaxed by this share of the goal
MOST_VIOLATION = 1e4  # beside that of the start


class Descent(NamedTuple):
    room: float = 1.0  # how deep inside the bounds it starts, as a share of the usual
    max_steps: float = 1000.0
    is_warm: bool = False  # it goes on from an earlier iterate, multipliers and all
    softness: float = 0.0  # equalities give way too, with the barrier
    scaled: bool = False

    @property
    def state_class(self) -> type[DescentState]:
        return DescentState

    def start(self, ws: Workspace, mask: Value) -> None:
        own, margin = state_of(ws, self), self.room * natural_margin(ws)
        own.softness = where(mask, 0.0, own.softness)
        own.barrier_give = where(mask, 0.0, own.barrier_give)
        if not self.is_warm:
            push_inside(ws, mask, margin, self.room * DEPTH, False)
            ws.evaluate()
        ws.corners.start(ws, mask, self.room)
        own.force = where(
            mask, self.room * maximum(0.012, mean_force(ws, 1.0, math.inf)), own.force
        )
        if self.softness > 0.0:
            soften_equalities(ws, own, mask, self.softness)
        if self.is_warm:
            resume(ws, mask, self.room)
            begin_steps(ws, own, mask)
        else:
            place_pairs(ws, own, mask, self.room)
        # No restoration could bring a spectrum's helpers back from afar.
        rise = 2.0 if ws.has_spectra else MOST_VIOLATION
        open_filter(own.filter, mask, rise * maximum(1.0, own.violation))
        own.last_regularization = where(mask, 0.0, own.last_regularization)
        own.restoration.is_on = where(mask, 0.0, own.restoration.is_on)
        own.restoration.count = where(mask, 0.0, own.restoration.count)
        own.least_error = where(mask, math.inf, own.least_error)
        own.least_violation = where(mask, math.inf, own.least_violation)
        own.patience = where(mask, PATIENCE, own.patience)
        own.flipping.size = where(mask, 0.0, own.flipping.size)
        own.setbacks = where(mask, 0.0, own.setbacks)
        own.least_delta = where(mask, LEAST_DELTA, own.least_delta)

    def step(self, ws: Workspace, mask: Value) -> Value:
        own = state_of(ws, self)
        is_first = ws.steps == 0.0
        if has_rivals(ws) and ws.any(is_first):
            least = maximum(LEAST_DELTA, least_pivot(ws))
            own.least_delta = where(is_first, least, own.least_delta)
        restoring = mask & (own.restoration.is_on > 0.0)
        error = descend(ws, own, mask & ~restoring)
        is_plain = mask & ~restoring & (own.regularized_steps == 0.0)
        sharper = ws.corners.sharpen(ws, is_plain, self.room)
        if ws.any(sharper):
            violation, error = measure_trial(ws, 0.0 * ws.ones)
            own.violation = where(sharper, violation, own.violation)
            open_filter(own.filter, sharper, maximum(own.filter.ceiling, 2.0 * own.violation))
            own.patience = where(sharper, PATIENCE, own.patience)
        if ws.surely(restoring):
            own.patience = where(restore(ws, own, restoring), PATIENCE, own.patience)
            error = residual(ws)
        return error

    def gives_up(self, ws: Workspace, mask: Value) -> Value:
        """A step that gains has added to `patience`. A record restores it."""
        own = state_of(ws, self)
        closer = ws.error < 0.9 * own.least_error
        more_feasible = own.violation < 0.9 * own.least_violation
        own.least_error = where(closer, ws.error, own.least_error)
        own.least_violation = where(more_feasible, own.violation, own.least_violation)
        own.patience = where(
            closer | more_feasible, PATIENCE, minimum(PATIENCE, own.patience - 1.0)
        )
        size, is_late = 0.0 * ws.ones, ws.steps > PATIENCE
        if ws.any(mask & is_late):
            for i in span(ws.n):
                size = largest(size, where(is_late, ws.primal[i] * abs(ws.z[i]), 0.0))
        spent = (own.patience <= 0.0) | (ws.steps >= self.max_steps) | has_failed(own.restoration)
        spent = spent | ws.corners.are_sharp(ws, self.room) | (ws.regularization > MOST_DELTA)
        if has_rivals(ws):
            spent = spent | (ws.steps >= MOST_STEPS)
        if ws.has_jumps:
            flips = keeps_flipping(ws, own, mask, closer, spent)
            ws.status = where(flips, JUMPING, ws.status)
            spent = spent | flips
        if ws.goal == 0.0:  # it is to go on past `tol`, and past negative curvature
            spent = spent | ((ws.error <= 1e-6 * ws.tol) & (own.regularized_steps == 0.0))
        return mask & (spent | (size > MAX_GROWTH * ws.start_size))


def descend(ws: Workspace, own: DescentState, mask: Value) -> Value:
    """Returns the new residual."""
    had_failed = last_step_failed(ws)
    gap, was_raised, limits = predict(ws, own, mask)
    is_regularized = ws.regularization > 0.0
    own.regularized_steps = where(is_regularized, own.regularized_steps + 1.0, 0.0)
    length, centring = assess_prediction(ws)
    # The gap must not outrun the residual, least of all where the problem is not convex.
    floor = minimum(gap, where(is_regularized, 0.1, LAG) * ws.error)
    floor = maximum(ws.corners.limit_barrier(floor), least_barrier(ws, own, gap))
    ws.barrier = maximum(centring * gap, floor)

    nudge, nudged = 0.0 * ws.ones, mask & (own.regularized_steps >= NUDGE_AFTER)
    if ws.any(nudged):
        for i in span(ws.n):
            nudge = total(nudge, ws.primal[i] * ws.dz[i] * ws.dz[i])
        nudge = where(nudged, NUDGE * ws.regularization * minimum(1.0, sqrt(nudge / ws.n)), 0.0)
    # Where the gap has swollen, too much of the correction would feed it at every step.
    trust = where(gap > SWOLLEN * own.first_gap, length, minimum(1.0, TRUST * length))
    failed, error = search_line(ws, own, mask, trust, nudge, limits)

    own.barrier_give = own.softness * ws.barrier
    delta = where(was_raised, DECAY * ws.regularization, 0.0)
    if has_rivals(ws):
        count_setback(ws, own, mask)
        delta = where(goes_by_player(own), damping(ws, was_raised), delta)
    ws.regularization = where(failed, maximum(FIRST_DELTA, FIRST_GROWTH * ws.regularization), delta)
    own.patience = where(failed, own.patience - 3.0, own.patience)
    own.short_steps = where(mask & (ws.step_length < SHORT), own.short_steps + 1.0, 0.0)
    stuck = (own.short_steps >= SHORT_STEPS) | (failed & had_failed)
    stuck = stuck | is_overpriced(ws, own, mask)
    begin_restoration(own.restoration, stuck & (own.violation > 1e-7))
    return error


def damping(ws: Workspace, was_raised: Value) -> Value:
    """The next δ, as Levenberg's: it grows after a short step, and fades after a long one."""
    delta = ws.regularization
    faded = where(was_raised | (delta > 0.1 * FLAT_DELTA), DECAY * delta, 0.0)
    return where(ws.step_length < JAMMED, maximum(FLAT_DELTA, GROWTH * delta), faded)


def predict(
    ws: Workspace, own: DescentState, mask: Value
) -> tuple[Value, Value, tuple[Value, Value]]:
    """Factorize with enough regularization, and set `dz` to the step that aims at zero gap.

    Sets the origin. Returns the mean gap, whose δ had to rise, and `limit_reach`.
    """
    for i in span(ws.n):
        own.origin[i], force = ws.z[i], within_reach(ws, i)
        own.origin_f[i], ws.dz[i] = force, -force
        added = where(
            ws.primal[i] > 0.0,
            ws.regularization + own.least_delta,
            constraint_regularization(ws, own, i),
        )
        ws.diagonal[i] = where(ws.pinned[i] > 0.0, PIN, added)
    give_way(ws, own)
    ws.corners.set_diagonal(ws)
    gap = eliminate_duals(ws, -0.0 * ws.ones)
    wanting, was_raised, limits = mask, mask & ~mask, (ws.ones, ws.ones)
    for count in range(MAX_FACTORIZATIONS):
        ws.factorize(wanting, 0.0, 0.0, 0.0)
        negative = ws.negative_pivots(wanting)
        wanting = wanting & (negative > 0.0)
        if has_rivals(ws):
            wanting = wanting & ~are_convex(ws, wanting & is_doubtful(own, negative))
        raised = where(
            own.last_regularization > 0.0,
            where(
                ws.regularization > 0.0, GROWTH * ws.regularization, DECAY * own.last_regularization
            ),
            maximum(FIRST_DELTA, FIRST_GROWTH * ws.regularization),
        )
        is_last = count == MAX_FACTORIZATIONS - 1
        if is_last or not ws.surely(wanting):
            ws.solve(ws.dz, False)
            ws.corners.foresee(ws, mask, own.origin)
            limits = limit_reach(ws, own)
            wanting = mask & (limits[0] < 1.0) & (ws.regularization < FLAT_DELTA)
            if is_last or not ws.surely(wanting):
                break
            raised = FLAT_DELTA * ws.ones
        added = where(wanting, raised - ws.regularization, 0.0)
        for i in span(ws.n):
            ws.diagonal[i] = ws.diagonal[i] + added * ws.primal[i]
            ws.dz[i] = -own.origin_f[i]
        ws.regularization = where(wanting, raised, ws.regularization)
        was_raised = was_raised | wanting
    own.last_regularization = where(
        mask & (ws.regularization > 0.0), ws.regularization, own.last_regularization
    )
    return gap, was_raised, limits


def within_reach(ws: Workspace, i: Row) -> Value:
    """A row of F, less what a constraint may lack. Where one's gradient vanishes at the solution,
    the multiplier would otherwise grow for as long as the constraint is pursued.
    """
    force, give = free_force(ws, i), GIVE * ws.goal * (1.0 - ws.primal[i] - ws.helper[i])
    is_equality = (ws.lower[i] == -math.inf) & (ws.upper[i] == math.inf)
    return force - where(is_equality, clamp(force, -give, give), -give * (1.0 - ws.pinned[i]))


def limit_reach(ws: Workspace, own: DescentState) -> tuple[Value, Value]:
    """The shares of `dz` within `REACH`, for primal variables (0 if NaN) and for multipliers."""
    primal = dual = 0.0 * ws.ones
    for i in span(ws.n):
        is_dual = 1.0 - ws.primal[i]
        share = abs(ws.dz[i]) * reciprocal(1.0 + is_dual * own.force + abs(ws.z[i]))
        primal = largest(primal, where(share < math.inf, ws.primal[i] * share, math.inf))
        dual = largest(dual, is_dual * share)
    reach = REACH * ws.ones
    return step_to_boundary(primal, reach), step_to_boundary(dual, reach)
