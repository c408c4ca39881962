"""What the rules of `method="auto"` share: a start, Mehrotra's step and a merit function.

The predictor solves `_iterate`'s equations with μ = 0. If it can go a length α, and leaves a share
ρ of the gap, the corrector solves them with μ = ρ³ gap - α ds dλ (Mehrotra, 1992).
"""

from .._active_set import Regularization, factorize_regularized
from .._arithmetic import (
    Value,
    Vector,
    add_at,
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
from .._constants import ABSENT, FAR, PIN
from .._iterate import (
    complete_step,
    distance,
    free_force,
    imbalance,
    move_z,
    per_weight,
    step_to_boundary,
    target_product,
)
from .._linear import solve_refined
from .._scaling import is_pinned, unit_f
from .._workspace import Workspace

LEAST_MERIT = 1e-15  # rounding lets it go no lower
PROGRESS = 0.93  # a step makes progress if it gets below this share of the best so far
DEPTH = 0.3  # how far inside a primal variable starts, if it is on a bound
LAG = 1e-3  # a step aims at no less than this share of the residual, which the gap must not outrun


def natural_margin(ws: Workspace) -> Value:
    """Multipliers start at the margin, and should be small beside the forces that they balance."""
    ws.evaluate()
    return clamp(mean_force(ws, 0.4, 1.0), 0.003, 0.03)


def mean_force(ws: Workspace, share: float, cap: float) -> Value:
    """A share of the mean size of F over the primal variables, each counted up to `cap`."""
    force = count = 0.0 * ws.ones
    for i in span(ws.n):
        force = total(force, ws.primal[i] * minimum(cap, abs(ws.f[i])))
        count = total(count, ws.primal[i] * ws.ones)
    return share * force / count


def estimate_start(ws: Workspace, mask: Value, added: Regularization) -> tuple[Value, Value]:
    """Mehrotra's start: move z to the solution with a unit spring in place of each bound. Returns
    how far, in natural units, its slacks and its duals then are from being positive.
    """
    for i in span(ws.n):
        ws.diagonal[i], ws.dz[i] = where(is_pinned(ws, i), PIN, 0.0), -ws.f[i]
        ws.pinned[i] = where(mask, 0.0, ws.pinned[i])
    for k in span(ws.m):
        i, side, slack = ws.bound_row[k], ws.bound_side[k], distance(ws, k)
        spring = where(slack < FAR * ws.unit_z[i], ws.stiffness[i], 0.0)
        ws.slack[k] = where(mask, where(spring > 0.0, slack, 0.0), ws.slack[k])
        add_at(ws.diagonal, i, spring)
        add_at(ws.dz, i, -side * spring * ws.slack[k])
    factorize_regularized(
        ws, mask, Regularization(added.primal, added.equality, added.equality), 1.0
    )
    solve_refined(ws, mask, 1)
    ws.iterations = where(mask, ws.iterations + 1.0, ws.iterations)
    of_slacks = of_duals = 1e-3 * ws.ones
    for k in span(ws.m):
        i = ws.bound_row[k]
        slack = (ws.slack[k] + ws.bound_side[k] * ws.dz[i]) / ws.unit_z[i]
        of_slacks, of_duals = largest(of_slacks, -slack), largest(of_duals, slack)
    move_z(ws, ws.z, where(mask, 1.0, 0.0), where(mask, 1.0, 0.0))
    return of_slacks, of_duals


def assess_prediction(ws: Workspace) -> tuple[Value, Value]:
    """How far the predictor can go, and Mehrotra's centring: the cube of the gap's share left.

    Leaves in `d_dual` the second-order term that the predictor neglects.
    """
    used = neglected = 0.0 * ws.ones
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


def add_pulls(ws: Workspace, second_order: Value) -> None:
    """Add the barrier's pull to `dz`, and set `d_dual` to the duals' step for a zero `dz`."""
    for k in span(ws.m):
        pull = target_product(ws, k, ws.barrier) * reciprocal(ws.slack[k])
        pull = pull + where(second_order > 0.0, second_order * ws.d_dual[k], 0.0)
        add_at(ws.dz, ws.bound_row[k], ws.bound_side[k] * pull)
        ws.d_dual[k] = pull - ws.dual[k]


def find_corrector(
    ws: Workspace, mask: Value, second_order: Value, sweeps: int, boundary: float, give: float
) -> Value:
    """Set `dz` and `d_dual` to the corrector. Returns the length that uses up no more than the
    `boundary` share of any slack or dual. Inequalities may be violated by `give` times the barrier.
    """
    for i in span(ws.n):
        ws.dz[i] = -free_force(ws, i)
    for k in span(ws.m if give > 0.0 else 0):
        i = ws.bound_row[k]
        is_inequality = (ws.primal[i] + ws.helper[i] == 0.0) & (ws.slack[k] < ABSENT)
        relief = give * ws.barrier * ws.bound_side[k] * unit_f(ws, i)
        add_at(ws.dz, i, where(is_inequality, -relief, 0.0))
    add_pulls(ws, second_order)
    solve_refined(ws, mask, sweeps)
    of_slack, of_dual = complete_step(ws, -0.0 * ws.ones)
    return where(mask, step_to_boundary(maximum(of_slack, of_dual), boundary * ws.ones), 0.0)


def keep_best(ws: Workspace, best: Vector, better: Value, returning: Value) -> None:
    for i in span(ws.n):
        best[i] = where(better, ws.z[i], best[i])
        ws.z[i] = where(returning & (ws.error > ws.goal), best[i], ws.z[i])


def merit(ws: Workspace, length: Value) -> Value:
    """The root mean square, in natural units, of the equations that the steps solve."""
    imbalance(ws, length, ws.scratch_a)
    squares = 0.0 * ws.ones
    for i in span(ws.n):
        error = ws.scratch_a[i] / unit_f(ws, i)
        squares = total(squares, error * error)
    moved = length > 0.0
    for k in span(ws.m):
        slack = ws.slack[k] + where(moved, length * ws.bound_side[k] * ws.dz[ws.bound_row[k]], 0.0)
        dual = ws.dual[k] + where(moved, length * ws.d_dual[k], 0.0)
        error = per_weight(ws, k, slack * dual - target_product(ws, k, 0.0 * ws.ones))
        squares = total(squares, error * error)
    return sqrt(squares / ws.n)
