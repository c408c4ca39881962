"""The end of every attempt: Newton's method on the active set, and the final verdict.

It puts variables exactly on their bounds, removes the barrier's bias from the derivative, and
leaves the factors that the derivative needs. From a nearby solution it is a whole solver.
"""

import math
from typing import NamedTuple

from ._active_set import Shifts, hold_active_set
from ._arithmetic import Value, clamp, is_finite, minimum, portable, span, where
from ._iterate import load_start
from ._residual import barrier_force, is_at_rounding, residual, rounding_noise
from ._scaling import equilibrate
from ._workspace import (
    DIVERGED,
    ITERATION_LIMIT,
    RUNNING,
    SOLVED,
    SOLVED_TO_ROUNDING,
    STALLED,
    Workspace,
)


class Polish(NamedTuple):
    scaled: bool = False
    rounds: int = 3  # each with its own active set and factorization
    sweeps: int = 2  # steps against each factorization
    shuns_saddles: bool = False  # leave an unsolved instance alone where its curvature is negative
    shifts: Shifts = Shifts()


@portable
def polish(ws: Workspace, settings: Polish) -> None:
    """Improve z where that is possible, and set `error` and `status` from the point returned.

    `error` is that of z. Where `best_error` is lower, the point with that error is in `best`.
    """
    while ws.next_group():
        load_start(ws, ws.ones > 0.0)
        ws.evaluate()
        ws.differentiate()
        ws.error = ws.best_error = residual(ws)
        eligible = (ws.status <= DIVERGED) | (ws.status == RUNNING)
        working = eligible & is_finite(ws.error)
        for count in range(settings.rounds):
            unsolved = ws.best_error > ws.tol
            working = working & ~(unsolved & (ws.iterations >= ws.max_iterations))
            if not ws.any(working):
                break
            ws.iterations = where(working & unsolved, ws.iterations + 1.0, ws.iterations)
            working = polish_round(ws, settings, working, count == 0)
        worse = ws.error > ws.best_error
        if ws.any(worse):
            for i in span(ws.n):
                ws.z[i] = where(worse, ws.best[i], ws.z[i])
        ws.error = ws.best_error
        if settings.rounds > 0:
            conclude(ws, eligible)


@portable
def polish_round(ws: Workspace, settings: Polish, mask: Value, first: bool) -> Value:
    """Returns the instances that another round may help."""
    if not first:
        ws.differentiate()
    elif ws.scaled:
        equilibrate(ws, ws.ones > 0.0, 12, 0.0)
    hold_active_set(ws, ws.z if first else ws.previous, settings.scaled, min(ws.tol, 1e-13))
    shifts = settings.shifts
    negative = ws.factorize(mask, shifts.primal, shifts.equality, shifts.inequality)
    ws.keep_factors(mask)
    if settings.shuns_saddles:
        mask = mask & ~((negative > 0.0) & (ws.best_error > ws.tol))
    goal = min(max(100.0 * ws.tol**1.5, 1e-13), ws.tol)  # Newton's method overshoots a tight tol
    sweeping = mask
    for _ in range(settings.sweeps):
        before = ws.best_error
        active_set_step(ws, sweeping)
        ws.evaluate()
        ws.error = residual(ws)
        ws.best_error = minimum(before, ws.error)
        sweeping = sweeping & (ws.error > goal) & (ws.error < before)
        if not ws.any(sweeping):
            break
    return mask & is_finite(ws.error) & (ws.error > minimum(goal, ws.best_error))


@portable
def active_set_step(ws: Workspace, mask: Value) -> None:
    """One Newton step. `previous` keeps where it led before the bounds cut it short."""
    for i in span(ws.n):
        z, lower, upper, side = ws.z[i], ws.lower[i], ws.upper[i], ws.spare[i]
        force = -ws.f[i]
        if ws.smoothing > 0.0:
            force = force + barrier_force(ws.smoothing, z, lower, upper)
        ws.dz[i] = where(side == 0.0, force, ws.diagonal[i] * (where(side > 0.0, lower, upper) - z))
    ws.solve(ws.dz, False)
    is_best = ws.error <= ws.best_error
    for i in span(ws.n):
        z, lower, upper, side = ws.z[i], ws.lower[i], ws.upper[i], ws.spare[i]
        target = where(side == 0.0, z + ws.dz[i], where(side > 0.0, lower, upper))
        if ws.smoothing > 0.0:
            target = clamp(target, z - 0.9 * (z - lower), z + 0.9 * (upper - z))
        moves = mask & is_finite(target)
        ws.best[i] = where(is_best, z, ws.best[i])
        ws.previous[i] = where(moves, target, where(mask, z, ws.previous[i]))
        ws.z[i] = where(moves, clamp(target, lower, upper), z)


@portable
def conclude(ws: Workspace, eligible: Value) -> None:
    failure = where((ws.status == SOLVED) | (ws.status == RUNNING), STALLED, ws.status)
    failure = where(
        (failure == STALLED) & (ws.iterations >= ws.max_iterations), ITERATION_LIMIT, failure
    )
    # A pass by less than the noise is left for the user's own function to confirm.
    success = where(ws.error + rounding_noise(ws) <= ws.tol, SOLVED, SOLVED_TO_ROUNDING)
    doubtful = eligible & (ws.error > ws.tol) & (ws.error < math.inf)
    if ws.any(doubtful):
        ws.evaluate()
        ws.differentiate()
        failure = where(doubtful & is_at_rounding(ws), SOLVED_TO_ROUNDING, failure)
    ws.status = where(eligible & (ws.error <= ws.tol), success, failure)
