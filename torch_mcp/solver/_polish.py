"""The end of every attempt: Newton's method on the active set, and the final verdict.

It puts variables exactly on their bounds, removes the barrier's bias from the derivative, and
leaves the factors that the derivative needs. From a nearby solution it is a whole solver.
"""

import math
from typing import NamedTuple

from ._active_set import Shifts, hold_active_set
from ._arithmetic import Value, clamp, is_finite, portable, span, where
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
    shifts: Shifts = Shifts()


@portable
def polish(ws: Workspace, settings: Polish) -> None:
    """Improve z where that is possible, and set `error` and `status` from the point returned."""
    while ws.next_group():
        load_start(ws, ws.ones > 0.0)
        ws.evaluate()
        ws.best_error = residual(ws)
        for i in span(ws.n):
            ws.best[i] = ws.z[i]
            ws.previous[i] = ws.z[i]
        eligible = (ws.status <= DIVERGED) | (ws.status == RUNNING)
        ws.differentiate()
        working = eligible & is_finite(ws.best_error)
        for count in range(settings.rounds):
            working = working & ((ws.best_error <= ws.tol) | (ws.iterations < ws.max_iterations))
            if not ws.any(working):
                break
            ws.iterations = where(working & (ws.best_error > ws.tol), ws.iterations + 1.0, ws.iterations)
            working = polish_round(ws, settings, working, count == 0)
        for i in span(ws.n):
            ws.z[i] = ws.best[i]
        ws.error = ws.best_error
        if settings.rounds > 0:
            conclude(ws, eligible)


@portable
def polish_round(ws: Workspace, settings: Polish, mask: Value, first: bool) -> Value:
    """Returns the instances that another round may help."""
    if not first:
        ws.differentiate()
    if ws.scaled and first:
        equilibrate(ws, ws.ones > 0.0, 12, 0.0)
    hold_active_set(ws, ws.previous, settings.scaled, min(ws.tol, 1e-13))
    shifts = settings.shifts
    ws.factorize(mask, shifts.primal, shifts.equality, shifts.inequality)
    ws.keep_factors(mask)
    sweeping, before = mask, ws.best_error
    for _ in range(settings.sweeps):
        active_set_step(ws, sweeping)
        ws.evaluate()
        error = residual(ws)
        better = mask & (error <= ws.best_error)
        ws.best_error = where(better, error, ws.best_error)
        for i in span(ws.n):
            ws.best[i] = where(better, ws.z[i], ws.best[i])
        mask = mask & is_finite(error) & (error > min(max(ws.tol**1.25, 1e-13), ws.tol))
        sweeping = sweeping & mask & (error < before)
        before = error
        if not ws.any(sweeping):
            break
    return mask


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
    for i in span(ws.n):
        z, lower, upper, side = ws.z[i], ws.lower[i], ws.upper[i], ws.spare[i]
        target = where(side == 0.0, z + ws.dz[i], where(side > 0.0, lower, upper))
        if ws.smoothing > 0.0:
            target = clamp(target, z - 0.9 * (z - lower), z + 0.9 * (upper - z))
        moves = mask & is_finite(target)
        ws.previous[i] = where(moves, target, ws.previous[i])
        ws.z[i] = where(moves, clamp(target, lower, upper), z)


@portable
def conclude(ws: Workspace, eligible: Value) -> None:
    failure = where((ws.status == SOLVED) | (ws.status == RUNNING), STALLED, ws.status)
    failure = where((failure == STALLED) & (ws.iterations >= ws.max_iterations), ITERATION_LIMIT, failure)
    # A pass by less than the noise is left for the user's own function to confirm.
    success = where(ws.error + rounding_noise(ws) <= ws.tol, SOLVED, SOLVED_TO_ROUNDING)
    doubtful = eligible & (ws.error > ws.tol) & (ws.error < math.inf)
    if ws.any(doubtful):
        ws.evaluate()
        ws.differentiate()
        failure = where(doubtful & is_at_rounding(ws), SOLVED_TO_ROUNDING, failure)
    ws.status = where(eligible & (ws.error <= ws.tol), success, failure)
