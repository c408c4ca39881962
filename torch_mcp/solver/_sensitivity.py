"""The linear solve behind every derivative.

Its matrix A is the Jacobian of the active-set equations at the solution: a held variable's row
is the identity's, and any other is F's (plus the barrier's slope, with smoothing).
"""

import math
from typing import NamedTuple

from ._active_set import Shifts, factorize_held, hold_active_set
from ._arithmetic import Value, is_finite, largest, portable, span, where
from ._linear import correct, linear_residual, solution_size
from ._residual import magnitude
from ._scaling import equilibrate, unit_f, unit_z
from ._workspace import PIN, SOLVED, SOLVED_TO_ROUNDING, STALLED, Workspace


class LinearSolve(NamedTuple):
    transposed: bool
    keep_held: bool  # whether a transposed solve reports the held rows, or zeros there
    accuracy: float
    factorizes: bool  # afresh; otherwise it uses the forward pass's factors
    scaled: bool
    last_resort: bool = False
    sweeps: int = 6
    shifts: Shifts = Shifts()


@portable
def solve_linearized(ws: Workspace, settings: LinearSolve) -> None:
    """Solve A or its transpose for each right-hand side. A failure sets `status` to STALLED.

    An instance arrives as SOLVED if its active set is exact, and SOLVED_TO_ROUNDING if not.
    """
    while ws.next_group():
        solved = ws.status <= SOLVED_TO_ROUNDING
        if not ws.quadratic or ws.scaled or ws.any(ws.status == SOLVED_TO_ROUNDING):
            ws.evaluate()
        ws.differentiate()
        if ws.scaled:
            equilibrate(ws, ws.ones > 0.0, 12, 0.0)
        hold_active_set(ws, ws.z, where(ws.status == SOLVED, 0.0, 1.0), math.inf)
        if settings.factorizes:
            factorize_held(ws, solved, settings.shifts)
        ws.status = where(solved, SOLVED, ws.status)
        while ws.next_columns():
            # NaN in a right-hand side passes on, as it does through any layer.
            mask = solved & is_finite(magnitude(ws, ws.rhs))
            failed = solve_columns(ws, settings, mask)
            ws.status = where(failed, STALLED, ws.status)
            if ws.any(~solved):
                for i in span(ws.n):
                    ws.dz[i] = where(solved, ws.dz[i], 0.0)


@portable
def solve_columns(ws: Workspace, settings: LinearSolve, mask: Value) -> Value:
    if not settings.transposed:
        for i in span(ws.n):
            ws.rhs[i] = where(ws.diagonal[i] == PIN, PIN * ws.rhs[i], ws.rhs[i])
    failed, stagnant = refine(ws, settings, mask)
    if ws.scaled and ws.surely(failed & stagnant):
        # A is singular and the system has no solution, as when a loss reads multipliers that
        # are not unique. Drop the part of the right-hand side that nothing can produce.
        linear_residual(ws, settings.transposed)
        size = residual_size(ws, ws.rhs, settings.transposed)
        for i in span(ws.n):
            left = where(failed & stagnant & (ws.diagonal[i] != PIN), ws.work[i], 0.0)
            ws.work[i] = ws.primal[i] * left
            ws.rhs[i] = ws.rhs[i] - left
        on_primals = residual_size(ws, ws.work, settings.transposed) > 1e-4 * size
        failed, _ = refine(ws, settings, mask)
        failed = failed | (mask & on_primals)
    for i in span(ws.n):
        held = ws.rhs[i] * (1.0 / PIN)
        if settings.transposed:
            held = PIN * ws.dz[i] if settings.keep_held else 0.0 * ws.ones
        x = where(ws.diagonal[i] == PIN, held, ws.dz[i])
        ws.dz[i] = where(failed & ~is_finite(x), 0.0, x)
    return failed


@portable
def refine(ws: Workspace, settings: LinearSolve, mask: Value) -> tuple[Value, Value]:
    """Solve into `dz`. Returns who did not converge, and whose residual has stopped moving."""
    for i in span(ws.n):
        ws.dz[i] = ws.rhs[i]
    size = residual_size(ws, ws.rhs, settings.transposed)
    ws.solve(ws.dz, settings.transposed)
    last_change = solution_size(ws, ws.dz, settings.transposed)
    last_left = size
    stagnant = mask & ~mask
    for _ in range(settings.sweeps):
        linear_residual(ws, settings.transposed)
        left = residual_size(ws, ws.work, settings.transposed)
        mask = mask & ~(left <= 1e-14 * size)
        if not ws.surely(mask):
            break
        change, length = correct(ws, mask, settings.transposed)
        if ws.corners:
            drop_remnants(ws, mask, settings, length)
        # The corrections shrink geometrically, which predicts the error that remains.
        remaining = change * change / last_change
        converged = (remaining <= settings.accuracy * length) & (left <= 1e-4 * size)
        # What is left at the rounding of the data belongs to rows that repeat each other.
        converged = converged | ((left <= 1e2 * ws.precision * size) & (left > 0.5 * last_left))
        if settings.last_resort:
            converged = converged | ((left <= 1e-7 * size) & (left > 0.5 * last_left))
        mask = mask & ~(converged & is_finite(change) & is_finite(length))
        stagnant = abs(left - last_left) <= (0.5 if settings.last_resort else 1e-6) * left
        last_change, last_left = change, left
        if not ws.surely(mask):
            break
    return mask, stagnant


@portable
def drop_remnants(ws: Workspace, mask: Value, settings: LinearSolve, length: Value) -> None:
    """A variable that a corner holds has a derivative of exactly zero, which refinement only tends
    to. It shows as an entry within the accuracy that the correction in `work` all but cancelled.
    """
    for i in span(ws.n):
        size = abs(ws.dz[i])
        share = where(size <= 1e-2 * abs(ws.work[i]), settings.accuracy, 1e-20)
        size = size * unit_f(ws, i) if settings.transposed else size / unit_z(ws, i)
        is_remnant = mask & (size <= share * length) & (ws.diagonal[i] != PIN)
        ws.dz[i] = where(is_remnant, 0.0, ws.dz[i])


@portable
def residual_size(ws: Workspace, vector: Value, transposed: bool) -> Value:
    """The largest entry in natural units, with a held row counted without its pin."""
    size = 0.0 * ws.ones
    for i in span(ws.n):
        entry = abs(vector[i])
        if ws.scaled:
            entry = entry * unit_z(ws, i) if transposed else entry / unit_f(ws, i)
        if not transposed:
            entry = where(ws.diagonal[i] == PIN, entry * (1.0 / PIN), entry)
        size = largest(size, where(is_finite(entry), entry, 1e300))
    return size
