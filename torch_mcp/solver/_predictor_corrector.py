"""The step rule of `method="auto"`: Mehrotra's predictor-corrector, with safeguards."""

import math
from typing import NamedTuple

from ._active_set import dependence_shift
from ._arithmetic import (
    Value,
    add_at,
    clamp,
    is_finite,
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
from ._iterate import (
    complete_step,
    free_force,
    imbalance,
    linearize,
    move_slacks,
    move_z,
    per_weight,
    place_slacks,
    push_inside,
    step_to_boundary,
    target_product,
)
from ._linear import solve_refined
from ._scaling import equilibrate, unit_f
from ._workspace import Workspace

PRIMAL_DEPTH = 0.3  # how far inside the fast attempt moves a primal variable that is on a bound
LEAST_MERIT = 1e-15  # rounding lets it go no lower
PROGRESS = 0.93  # a step makes progress if it gets below this share of the best merit so far
# The damping of negative curvature starts here, grows while that lasts, and decays otherwise.
FIRST_DAMPING, DAMPING_GROWTH, DAMPING_DECAY = 5e-3, 8.0, 0.25


class PredictorCorrector(NamedTuple):
    """The defaults are the fast attempt. Each rung of the ladder changes a few of them."""

    margin: float = 0.0  # how far inside its bounds z starts; 0 asks for `natural_margin`
    least_dual: float = 1.0  # the duals start at this, or at F if that is larger
    second_order: float = 1.0  # the share of Mehrotra's correction
    least_centring: float = 0.0  # each step aims at no less than this share of the gap
    lag: float = 0.001  # nor less than this share of the residual, which the gap must not outrun
    boundary: float = 0.995  # the share of a slack or dual that one step may use up
    shift: float = 1e-9  # keeps fixed pivots away from zero
    refinements: int = 0  # sweeps that take the shift out again
    convexifies: bool = False  # damp negative curvature, which leads to saddles and maxima
    proximal: float = 0.0  # damping of every variable, for each unit of merit
    scaling_sweeps: int = 0  # work in natural units, found in this many sweeps
    share_of_f: float = 0.0  # how much F counts in choosing them
    first_margin: float = 0.01  # the margin until they are known
    backtracks: int = 0  # cuts of a step that leaves F's domain or raises the merit
    tolerated_rise: float = math.inf  # by more than this factor
    patience: int = 12  # steps without progress before giving up
    max_steps: int = 80

    def start(self, ws: Workspace, mask: Value) -> None:
        if ws.scaled:
            push_inside(ws, mask, self.first_margin * ws.ones, 0.0, True)
            ws.evaluate()
            ws.differentiate()
            equilibrate(ws, mask, self.scaling_sweeps, self.share_of_f)
        margin, depth, primal_dual = self.margin * ws.ones, 0.0, self.least_dual * ws.ones
        if self.margin == 0.0:  # a primal variable's dual is a multiplier too, and starts like one
            margin = natural_margin(ws)
            depth, primal_dual = PRIMAL_DEPTH, 4.0 * margin
        push_inside(ws, mask, margin, depth, self.scaling_sweeps > 0)
        ws.evaluate()
        place_slacks(ws, mask, self.least_dual * ws.ones, primal_dual, 1.0)
        ws.damping = where(mask, 0.0, ws.damping)
        ws.best_merit = where(mask, math.inf, ws.best_merit)
        ws.best_error = where(mask, math.inf, ws.best_error)
        ws.patience = where(mask, self.patience, ws.patience)
        if self.backtracks > 0:
            ws.merit = where(mask, merit(ws, 0.0 * ws.ones), ws.merit)

    def step(self, ws: Workspace, mask: Value) -> None:
        distance = ws.merit if self.backtracks > 0 else ws.error
        gap, bent = predict(self, ws, mask, distance)
        length, centring = assess_prediction(ws)
        centring = maximum(centring, self.least_centring)
        ws.barrier = maximum(centring * gap, minimum(gap, self.lag * distance))
        aim(ws, self.second_order * length)
        solve_refined(ws, mask, self.refinements)
        of_slack, of_dual = complete_step(ws, -0.0 * ws.ones)
        length = step_to_boundary(maximum(of_slack, of_dual), self.boundary * ws.ones)
        # An instance with too little damping sits this step out, and so holds up no other.
        moves = mask & ~bent
        ws.step_length = search_line(self, ws, moves, where(moves, length, 0.0))
        move_slacks(ws, ws.step_length, ws.step_length)

    def gives_up(self, ws: Workspace, mask: Value) -> Value:
        distance = ws.merit if self.backtracks > 0 else ws.error
        # On the way out of a saddle the residual has to rise.
        escaping = (ws.damping >= FIRST_DAMPING) & (ws.step_length > 0.9)
        progress = escaping | (distance < PROGRESS * ws.best_merit)
        ws.best_merit = where(progress, distance, ws.best_merit)
        spent = where(ws.step_length > 0.0, 1.0, 0.25)
        ws.patience = where(progress, self.patience, ws.patience - spent)
        stop = mask & ((ws.patience <= 0.0) | (ws.steps >= self.max_steps) | ~is_finite(ws.error))
        if self.backtracks > 0:  # a careful attempt ends at the best point it met, for the polish
            stop = stop | (mask & (ws.merit <= LEAST_MERIT))
            score = ws.error if ws.goal > 0.0 else ws.merit
            better = score < ws.best_error
            ws.best_error = where(better, score, ws.best_error)
            for i in span(ws.n):
                ws.best[i] = where(better, ws.z[i], ws.best[i])
                ws.z[i] = where(stop & is_finite(ws.best_error), ws.best[i], ws.z[i])
        return stop

    @property
    def scaled(self) -> bool:
        return self.scaling_sweeps > 0


@portable
def natural_margin(ws: Workspace) -> Value:
    """Multipliers start at the margin, and should be small beside the forces that they balance."""
    ws.evaluate()
    force = 0.0 * ws.ones
    count = 0.0 * ws.ones
    for i in span(ws.n):
        force = total(force, ws.primal[i] * minimum(1.0, abs(ws.f[i])))
        count = total(count, ws.primal[i] * ws.ones)
    return clamp(0.4 * force / count, 0.003, 0.03)


@portable
def predict(
    rule: PredictorCorrector, ws: Workspace, mask: Value, distance: Value
) -> tuple[Value, Value]:
    """Factorize, and set `dz` to the step that aims at zero gap.

    Returns the mean gap, and who still has negative curvature.
    """
    proximal = rule.proximal * minimum(1.0, distance)
    gap = linearize(ws, ws.damping, proximal, -0.0 * ws.ones)
    shift = max(rule.shift, dependence_shift(ws))
    negative = ws.factorize(mask, rule.shift, shift, shift)
    ws.solve(ws.dz, False)
    if not rule.convexifies:
        return gap, mask & ~mask
    bent = negative > 0.0
    if ws.any(mask & ~is_finite(negative)):
        bent = where(is_finite(negative), negative, -curvature_along_step(ws)) > 0.0
    raised = maximum(FIRST_DAMPING, DAMPING_GROWTH * ws.damping)
    lowered = where(ws.damping > 0.1 * FIRST_DAMPING, DAMPING_DECAY * ws.damping, 0.0)
    ws.damping = where(bent, raised, lowered)
    return gap, bent


@portable
def curvature_along_step(ws: Workspace) -> Value:
    """dz'(J + diagonal)dz, for factorizations whose pivots do not show the inertia."""
    curvature = 0.0 * ws.ones
    for i in span(ws.n):
        curvature = total(curvature, -ws.dz[i] * free_force(ws, i))
    return curvature


@portable
def assess_prediction(ws: Workspace) -> tuple[Value, Value]:
    """How far the predictor can go, and Mehrotra's centring: the cube of the gap's share left.

    Leaves in `d_dual` the second-order term that the predictor neglects.
    """
    used = 0.0 * ws.ones
    neglected = 0.0 * ws.ones
    products = 1e-300 * ws.ones
    for k in span(ws.m):
        change = ws.bound_side[k] * ws.dz[ws.bound_row[k]] * reciprocal(ws.slack[k])
        used = largest(used, maximum(-change, 1.0 + change))
        term = ws.dual[k] * change * (1.0 + change)
        ws.d_dual[k] = term
        neglected = total(neglected, per_weight(ws, k, ws.slack[k] * term))
        products = total(products, per_weight(ws, k, ws.slack[k] * ws.dual[k]))
    length = step_to_boundary(used, ws.ones)
    left = clamp(1.0 - length - length * length * neglected / products, 0.0, 1.0)
    return length, left * left * left


@portable
def aim(ws: Workspace, second_order: Value) -> None:
    """Set `dz` to the corrector's right-hand side, and `d_dual` as `complete_step` wants it."""
    for i in span(ws.n):
        ws.dz[i] = -free_force(ws, i)
    for k in span(ws.m):
        pull = (
            target_product(ws, k, ws.barrier) * reciprocal(ws.slack[k])
            + second_order * ws.d_dual[k]
        )
        add_at(ws.dz, ws.bound_row[k], ws.bound_side[k] * pull)
        ws.d_dual[k] = pull - ws.dual[k]


@portable
def search_line(rule: PredictorCorrector, ws: Workspace, mask: Value, length: Value) -> Value:
    """Move z, backing off while F is not finite or the merit rises. Returns the length taken."""
    if rule.backtracks == 0:
        move_z(ws, ws.z, length, length)
        ws.evaluate()
        return length
    for i in span(ws.n):
        ws.previous[i] = ws.z[i]
    reached = ws.merit
    for attempt in range(rule.backtracks + 1):
        move_z(ws, ws.previous, length, length)
        ws.evaluate()
        reached = merit(ws, length)
        rejected = mask & ~(is_finite(reached) & (reached <= rule.tolerated_rise * ws.merit))
        if attempt == rule.backtracks or not ws.any(rejected):
            break
        length = where(rejected, where(reached < 1e2 * ws.merit, 0.5, 0.1) * length, length)
    ws.merit = where(mask, reached, ws.merit)
    return length


@portable
def merit(ws: Workspace, length: Value) -> Value:
    """The root mean square, in natural units, of the equations that the steps solve."""
    imbalance(ws, length)
    squares = 0.0 * ws.ones
    for i in span(ws.n):
        error = ws.work[i] / unit_f(ws, i)
        squares = total(squares, error * error)
    moved = length > 0.0
    for k in span(ws.m):
        slack = ws.slack[k] + where(moved, length * ws.bound_side[k] * ws.dz[ws.bound_row[k]], 0.0)
        dual = ws.dual[k] + where(moved, length * ws.d_dual[k], 0.0)
        error = per_weight(ws, k, slack * dual - target_product(ws, k, 0.0 * ws.ones))
        squares = total(squares, error * error)
    return sqrt(squares / ws.n)
