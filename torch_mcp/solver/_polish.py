"""The end of every attempt: Newton's method on the active set, and the final verdict.

It puts variables exactly on their bounds, removes the barrier's bias from the derivative, and
leaves the factors that the derivative needs. From a nearby solution it is a whole solver.
"""

import math
from typing import NamedTuple

from ._accuracy import (
    ACCURATE,
    DEBRIS,
    defect,
    has_even_rows,
    inflation,
    is_at_rounding,
    relative_gap,
    rounding,
    size_in_units,
    weigh_terms,
)
from ._active_set import Shifts, factorize_held, hold_active_set, release_small
from ._arithmetic import (
    EPSILON,
    Value,
    clamp,
    is_finite,
    largest,
    maximum,
    minimum,
    portable,
    reciprocal,
    span,
    total,
    where,
)
from ._corners import is_on_concave_corner, load_point
from ._residual import barrier_force, magnitude, residual
from ._scaling import equilibrate, unit_z
from ._workspace import (
    DIVERGED,
    INEXACT,
    ITERATION_LIMIT,
    RUNNING,
    SOLVED,
    SOLVED_TO_ROUNDING,
    STALLED,
    Workspace,
)

_TINY_STEP = 1e-11  # across which F is linear to rounding
_FREE_ROUNDS = 3  # after these, an unsolved instance goes on only while it gains
_RETREAT = 1e-3  # the share of its distance that a variable keeps from a bound where F is undefined


class Polish(NamedTuple):
    scaled: bool = False
    rounds: int = 3  # each with its own active set and factorization
    sweeps: int = 4  # steps against each factorization
    shuns_saddles: bool = False  # leave an unsolved instance alone where its curvature is negative
    seeks_minima: bool = False  # set `bent`
    is_loose: bool = False  # see `Options`
    shifts: Shifts = Shifts()
    guesses: int = 0  # of the active set, before the rounds, from a start that may be far away


@portable
def polish(ws: Workspace, settings: Polish) -> None:
    """Improve z where that is possible, and set `error` and `status` from the point returned.

    `error` and `defect` are those of z, and `best_error` and `best_defect` of the best point.
    """
    while ws.next_group():
        load_point(ws)
        ws.differentiate()
        if ws.scaled:
            equilibrate(ws, ws.ones > 0.0, 12, 0.0)
        eligible = (ws.status <= DIVERGED) | (ws.status == RUNNING)
        guess_active_set(ws, settings, eligible)
        ws.start_size = size_in_units(ws)
        ws.error = ws.best_error = residual(ws)
        ws.defect = ws.best_defect = math.inf * ws.ones
        ws.at_best, ws.step_length, ws.bent = ws.ones, 0.0 * ws.ones, 0.0 * ws.ones
        working = eligible & is_finite(ws.error)
        for count in range(settings.rounds):
            unsolved = ws.best_error > ws.tol
            working = working & ~(unsolved & (ws.iterations >= ws.max_iterations))
            if not ws.surely(working):
                break
            ws.iterations = where(working & unsolved, ws.iterations + 1.0, ws.iterations)
            before = ws.best_error
            working = polish_round(ws, settings, working, count == 0)
            if count >= _FREE_ROUNDS:
                working = working & ((ws.best_error <= ws.tol) | (ws.best_error < 0.9 * before))
        if ws.any(ws.at_best == 0.0):
            for i in span(ws.n):
                ws.z[i] = where(ws.at_best == 0.0, ws.best[i], ws.z[i])
            ws.evaluate()
        ws.error = ws.best_error
        if settings.rounds > 0:
            conclude(ws, settings, eligible)
        if ws.quadratic:
            ws.objective = quadratic_cost(ws)


@portable
def quadratic_cost(ws: Workspace) -> Value:
    """F's leading rows are Px + q plus the multipliers' forces, and J(x, 0) has Px and -Gx."""
    for i in span(ws.n):
        ws.dz[i] = ws.primal[i] * ws.z[i]
    ws.multiply(ws.dz, ws.work, False, False)
    cost = 0.0 * ws.ones
    for i in span(ws.n):
        slope = where(ws.primal[i] > 0.0, ws.f[i] - 0.5 * ws.work[i], ws.work[i])
        cost = total(cost, ws.z[i] * slope)
    return cost


@portable
def guess_active_set(ws: Workspace, settings: Polish, mask: Value) -> None:
    """Take whole steps, each on the active set that the last one suggests, until that repeats."""
    for count in range(settings.guesses):
        for i in span(ws.n):
            ws.work[i] = ws.spare[i]
        hold_active_set(ws, ws.previous if count else ws.z, ws.ones, min(ws.tol, 1e-13))
        changes = (0.0 if count else 1.0) * ws.ones
        for i in span(ws.n):
            changes = largest(changes, where(ws.spare[i] == ws.work[i], 0.0, 1.0))
        mask = mask & (changes > 0.0) & (ws.iterations < ws.max_iterations)
        if not ws.surely(mask):
            break
        ws.iterations = where(mask, ws.iterations + 1.0, ws.iterations)
        factorize_held(ws, mask, settings.shifts)
        active_set_step(ws, mask)


@portable
def factorize_on_bounds(ws: Workspace, mask: Value, shifts: Shifts) -> None:
    """Take the Jacobian where the held variables are going. A corner of a slack constraint then
    has no weight at all; with the barrier's small one it would hold its argument still.
    """
    for i in span(ws.n):
        ws.rhs[i], side = ws.z[i], ws.spare[i]
        bound = where(side > 0.0, ws.lower[i], ws.upper[i])
        ws.z[i] = where((side == 0.0) | (ws.primal[i] > 0.0), ws.z[i], bound)
    ws.evaluate()
    ws.differentiate()
    factorize_held(ws, mask, shifts)
    for i in span(ws.n):
        ws.z[i] = ws.rhs[i]
    ws.evaluate()


@portable
def polish_round(ws: Workspace, settings: Polish, mask: Value, first: bool) -> Value:
    """Returns the instances that another round may help."""
    if not first:
        ws.differentiate()
    hold_active_set(ws, ws.z if first else ws.previous, ws.ones, min(ws.tol, 1e-13))
    if first and not settings.is_loose:
        release_small(ws)
    if first and ws.corners and not ws.affine:
        factorize_on_bounds(ws, mask, settings.shifts)
    else:
        factorize_held(ws, mask, settings.shifts)
    ws.keep_factors(mask)
    if settings.shuns_saddles:
        mask = mask & ~ws.is_bent(mask & (ws.best_error > ws.tol))
    # Newton's method overshoots a tight tol.
    goal = min(max(100.0 * ws.tol**1.5, 1e-13), ws.tol)
    ws.step_length = where(mask, 0.0, ws.step_length)
    sweeping, done = mask, mask & ~mask
    for sweep in range(1 if first and settings.guesses else 0, settings.sweeps):
        error, before = ws.best_error, ws.defect
        active_set_step(ws, sweeping)
        if sweep == 0:  # too soon to ask: it leaves the shifts' debris
            ws.defect = where(sweeping, math.inf, ws.defect)
        elif not settings.is_loose:
            measure_defect(ws, sweeping)
        keep_if_better(ws, sweeping)
        is_sharp = (ws.defect <= ACCURATE) | (settings.is_loose & (ws.error <= goal))
        settled = (ws.error <= goal) | (ws.defect <= 0.5 * ws.precision) | ~(ws.error < 0.5 * error)
        done = done | (sweeping & is_sharp & settled & (ws.at_best > 0.0))
        improves = (ws.error < 0.5 * error) | ((ws.error <= ws.tol) & ~(ws.defect > before))
        if sweep == 0 and not settings.is_loose:
            improves = ws.error <= maximum(2.0 * error, max(ws.tol, 1e2 * rounding(ws)))
        sweeping = sweeping & ~done & improves
        if not ws.surely(sweeping):
            break
    if not first:  # data that is rounded can leave its last digits unbalanced
        done = done | (ws.best_defect <= rounding(ws))
    return mask & is_finite(ws.error) & ~done


@portable
def active_set_step(ws: Workspace, mask: Value) -> None:
    """One Newton step. `previous` keeps where it led before the bounds cut it short, `dz` the
    move, and `rhs` the F before it.
    """
    for i in span(ws.n):
        z, lower, upper, side = ws.z[i], ws.lower[i], ws.upper[i], ws.spare[i]
        force = -ws.f[i]
        if ws.smoothing > 0.0:
            force = force + barrier_force(ws.smoothing, z, lower, upper)
        ws.dz[i] = where(side == 0.0, force, ws.diagonal[i] * (where(side > 0.0, lower, upper) - z))
        ws.rhs[i] = ws.f[i]
    ws.solve(ws.dz, False)
    travel = 0.0 * ws.ones
    for i in span(ws.n):
        z, lower, upper, side = ws.z[i], ws.lower[i], ws.upper[i], ws.spare[i]
        target = where(side == 0.0, z + ws.dz[i], where(side > 0.0, lower, upper))
        if ws.smoothing > 0.0:
            target = clamp(target, z - 0.9 * (z - lower), z + 0.9 * (upper - z))
        elif ws.corners:  # they hold variables at exactly zero, which no bound does for them
            debris = max(2.0 * DEBRIS, 1e2 * ws.precision**2) * unit_z(ws, i)
            debris = debris * minimum(1.0, ws.start_size)
            target = where(abs(target) <= ws.primal[i] * debris, 0.0, target)
        moves = mask & is_finite(target)
        ws.best[i] = where(ws.at_best > 0.0, z, ws.best[i])
        ws.previous[i] = where(moves, target, where(mask, z, ws.previous[i]))
        ws.z[i] = where(moves, clamp(target, lower, upper), z)
        ws.dz[i] = ws.z[i] - z
        travel = largest(travel, abs(ws.dz[i]) * reciprocal(unit_z(ws, i) + abs(ws.z[i])))
    ws.step_length = ws.step_length + travel
    ws.evaluate()
    ws.error = residual(ws)
    outside = mask & ~is_finite(ws.error)
    if ws.any(outside):  # as the logarithm is at zero
        for i in span(ws.n):
            z = ws.z[i]
            repelled = outside & ~is_finite(ws.f[i]) & ((z == ws.lower[i]) | (z == ws.upper[i]))
            ws.z[i] = where(repelled, z - _RETREAT * ws.dz[i], z)
            ws.previous[i] = where(repelled, ws.z[i], ws.previous[i])
        ws.evaluate()
        ws.error = residual(ws)


@portable
def measure_defect(ws: Workspace, mask: Value) -> None:
    """After `active_set_step`. Constants inside F, which |J||z| does not show, round it too. Where
    a tiny step no longer helps, that is the noise, and F's linear prediction is judged instead.
    """
    weigh_terms(ws)
    found = defect(ws, ws.f)
    stuck = mask & (found > ACCURATE) & (found > 1e-2 * ws.defect) & (ws.error <= ws.tol)
    if ws.any(stuck):
        step = 0.0 * ws.ones
        ws.multiply(ws.dz, ws.work, False, False)
        for i in span(ws.n):
            z = ws.z[i]
            room = minimum(1.0 + abs(z), 1e6 * minimum(z - ws.lower[i], ws.upper[i] - z))
            step = largest(step, abs(ws.dz[i]) / room)
            left = ws.rhs[i] + ws.work[i]
            ws.rhs[i] = where(abs(left) <= 1e-3 * abs(ws.rhs[i]), 0.0, left)
        ws.multiply(ws.dz, ws.work, False, True)
        for i in span(ws.n):  # what is left may be the solve's own error
            ws.rhs[i] = where(abs(ws.rhs[i]) <= 1e-4 * ws.work[i], 0.0, ws.rhs[i])
        found = where(stuck & (step <= _TINY_STEP), minimum(found, defect(ws, ws.rhs)), found)
    ws.defect = where(mask, where(is_stale(ws), math.inf, found), ws.defect)


@portable
def is_stale(ws: Workspace) -> Value:
    """Whether z has moved so far in this round that the Jacobian no longer sizes F's terms."""
    return ws.step_length > (math.inf if ws.affine else 0.3)


@portable
def keep_if_better(ws: Workspace, mask: Value) -> None:
    """Meeting `tol` comes first, then accuracy, then the residual."""
    meets, met = ws.error <= ws.tol, ws.best_error <= ws.tol
    by_defect = minimum(ws.defect, ws.best_defect) <= max(ACCURATE, rounding(ws))
    better = (by_defect & (ws.defect <= ws.best_defect)) | (
        ~by_defect & (ws.error <= ws.best_error)
    )
    better = mask & is_finite(ws.error) & ((meets & ~met) | (better & (meets | ~met)))
    ws.best_error = where(better, ws.error, ws.best_error)
    ws.best_defect = where(better, ws.defect, ws.best_defect)
    ws.at_best = where(mask, where(better, 1.0, 0.0), ws.at_best)


@portable
def conclude(ws: Workspace, settings: Polish, eligible: Value) -> None:
    failure = where((ws.status == SOLVED) | (ws.status == RUNNING), STALLED, ws.status)
    failure = where(
        (failure == STALLED) & (ws.iterations >= ws.max_iterations), ITERATION_LIMIT, failure
    )
    solved, least, is_near = ws.error <= ws.tol, ws.best_defect, eligible & ~eligible
    if ws.any(eligible & (ws.error < math.inf) & ~(solved & (least <= ACCURATE))):
        if ws.any(eligible & ((ws.at_best == 0.0) | ~solved | is_stale(ws))):
            ws.differentiate()
        weigh_terms(ws)
        least = minimum(least, defect(ws, ws.f))
        if settings.is_loose:
            is_near = relative_gap(ws) < 10.0 * ws.tol
        if ws.any(eligible & ~solved):
            solved = solved | (is_finite(ws.error) & is_at_rounding(ws))
    swelling = inflation(ws)
    accurate = is_near | (maximum(least, EPSILON) * swelling <= max(ACCURATE, rounding(ws)))
    is_even = has_even_rows(ws)
    ws.uneven = where(is_even, 0.0, 1.0)
    if not ws.scaled:
        accurate = accurate & is_even
        if ws.precision > EPSILON:  # the shift that guards against this works only in natural units
            solved = solved & (swelling <= 1.0)
    # A pass by less than the noise of summing in another order is for the user's function to judge.
    noise = 2.0 * EPSILON * magnitude(ws, ws.row_terms)
    success = where(ws.error + noise <= ws.tol, SOLVED, SOLVED_TO_ROUNDING)
    if settings.seeks_minima:  # the pivots speak for every player only if the matrix is symmetric
        speaks = ws.ones > (0.0 if ws.symmetric or ws.players == 1 else 1.0)
        is_clear = speaks & accurate & ~ws.is_bent(eligible & solved & speaks)
        if ws.corners:
            is_clear = is_clear & ~is_on_concave_corner(ws)
        ws.bent = where(eligible & solved & ~is_clear, 1.0, 0.0)
    ws.status = where(eligible & solved, where(accurate, success, INEXACT), failure)
