"""The linear solve behind every derivative.

Its matrix A is the Jacobian of the active-set equations at the solution: a held variable's row
is the identity's, and any other is F's (plus the barrier's slope, with smoothing).
"""

import math
from typing import NamedTuple

from ._accuracy import ACCURATE
from ._active_set import Shifts, factorize_held, hold_active_set
from ._arithmetic import (
    EPSILON,
    Value,
    clamp,
    is_finite,
    largest,
    maximum,
    portable,
    reciprocal,
    span,
    where,
)
from ._linear import correct, linear_residual, solution_size
from ._residual import magnitude
from ._scaling import equilibrate, unit_f, unit_z
from ._workspace import PIN, SOLVED, SOLVED_TO_ROUNDING, STALLED, Workspace

_NOISE = 1e2  # roundings that a row's terms may leave
_MOST_LEFT = 1e-6  # of the right-hand side, whatever the terms
_DEBRIS, _CANCELLED = 1e-6, 1e8  # see `weigh_solution`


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
    transposed = settings.transposed
    if not transposed:
        for i in span(ws.n):
            ws.rhs[i] = where(ws.diagonal[i] == PIN, PIN * ws.rhs[i], ws.rhs[i])
    failed, stagnant = refine(ws, settings, mask)
    if ws.scaled and ws.surely(failed & stagnant):
        # A is singular and the system has no solution. Drop the part of the right-hand side that
        # nothing can produce. That is right if only the multipliers are not unique.
        drops = failed & stagnant
        for i in span(ws.n):
            ws.rhs[i] = ws.rhs[i] - where(drops & (ws.diagonal[i] != PIN), ws.work[i], 0.0)
        is_right = only_multipliers_drift(ws, transposed)
        failed, _ = refine(ws, settings, mask)
        failed = failed | (drops & ~is_right)
    for i in span(ws.n):
        held = ws.rhs[i] * (1.0 / PIN)
        if transposed:
            held = PIN * ws.dz[i] if settings.keep_held else 0.0 * ws.ones
        x = where(ws.diagonal[i] == PIN, held, ws.dz[i])
        ws.dz[i] = where(failed & ~is_finite(x), 0.0, x)
    return failed


@portable
def refine(ws: Workspace, settings: LinearSolve, mask: Value) -> tuple[Value, Value]:
    """Solve into `dz`, with the residual in `work`. Returns whose solution is not accepted, and
    whose residual has stopped moving.

    The test is on A itself, whatever the factors were: the residual is small beside the right-hand
    side, and in each row beside that row's terms.
    """
    transposed = settings.transposed
    size = 0.0 * ws.ones
    for i in span(ws.n):
        ws.dz[i] = ws.rhs[i]
        size = largest(size, residual_entry(ws, i, ws.rhs[i], transposed))
    ws.solve(ws.dz, transposed)
    linear_residual(ws, transposed)
    last_left = size
    stagnant = mask & ~mask
    for _ in range(settings.sweeps):
        change, length = correct(ws, mask, transposed)
        if ws.corners:
            drop_remnants(ws, mask, settings, length)
        weigh_solution(ws, transposed, maximum(length, 1e-30 * size))
        left, error = backward_error(ws, transposed, size)
        is_accurate = (error <= settings.accuracy) & (left <= settings.accuracy * size)
        # Rounding may leave more: of large terms, or of data whose rows repeat each other. A huge
        # part along a flat direction makes any residual look so, but not beside `size`.
        noise = _NOISE * ws.precision
        is_noise = (error <= noise) & (left <= max(_MOST_LEFT, noise) * size)
        is_noise = is_noise & ((error <= _NOISE * EPSILON) | (left > 0.5 * last_left))
        mask = mask & ~((is_accurate | is_noise) & is_finite(change + length))
        stagnant = abs(left - last_left) <= (0.5 if settings.last_resort else 1e-6) * left
        last_left = left
        if not ws.surely(mask):
            break
    return mask, stagnant


@portable
def weigh_solution(ws: Workspace, transposed: bool, length: Value) -> None:
    """Set `row_terms` to |A||dz|, given the last correction in `work`.

    A row whose true terms are all zero holds only debris, and never balances. So an entry counts
    as `_DEBRIS` of the largest, and as more while corrections are still cancelling it.
    """
    for i in span(ws.n):
        usual = length
        if ws.scaled:
            usual = length / unit_f(ws, i) if transposed else length * unit_z(ws, i)
        debris = clamp(_CANCELLED * abs(ws.work[i]), _DEBRIS * usual, usual)
        if transposed:  # a held entry is then tiny, and is reported times its pin
            debris = where(ws.diagonal[i] == PIN, 0.0, debris)
        ws.spare[i] = abs(ws.dz[i]) + debris
    ws.multiply(ws.spare, ws.row_terms, transposed, True)


@portable
def backward_error(ws: Workspace, transposed: bool, size: Value) -> tuple[Value, Value]:
    """Set `work` to the residual. Returns its size, and the largest share of a row's terms that it
    is (Oettli and Prager, 1964).
    """
    ws.multiply(ws.dz, ws.work, transposed, False)
    left = error = 0.0 * ws.ones
    for i in span(ws.n):
        debris = 1e-300 + _DEBRIS * size
        if ws.scaled:
            debris = debris / unit_z(ws, i) if transposed else debris * unit_f(ws, i)
        terms = ws.row_terms[i] + ws.diagonal[i] * ws.spare[i] + abs(ws.rhs[i]) + debris
        ws.work[i] = entry = ws.rhs[i] - ws.work[i] - ws.diagonal[i] * ws.dz[i]
        left = largest(left, residual_entry(ws, i, entry, transposed))
        error = largest(error, abs(entry) * reciprocal(terms))
    return left, error


@portable
def only_multipliers_drift(ws: Workspace, transposed: bool) -> Value:
    """Whether the next correction moves only multipliers, whose forces cancel."""
    ws.solve(ws.work, transposed)
    for i in span(ws.n):
        ws.spare[i] = where(ws.diagonal[i] == PIN, 0.0, (1.0 - ws.primal[i]) * ws.work[i])
        ws.work[i] = ws.work[i] - ws.spare[i]
    drift = solution_size(ws, ws.spare, transposed)
    is_alone = solution_size(ws, ws.work, transposed) <= 1e-4 * drift
    ws.multiply(ws.spare, ws.work, transposed, False)
    ws.multiply(ws.spare, ws.row_terms, transposed, True)
    for i in span(ws.n):
        is_held = ws.diagonal[i] == PIN
        ws.work[i] = where(is_held, 0.0, ws.work[i] + ws.diagonal[i] * ws.spare[i])
        ws.row_terms[i] = where(is_held, 0.0, ws.row_terms[i])
    together = residual_size(ws, ws.work, transposed)
    apart = residual_size(ws, ws.row_terms, transposed) + 1e-12 * drift
    return is_alone & (together <= max(ACCURATE, _NOISE * ws.precision) * apart)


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
    size = 0.0 * ws.ones
    for i in span(ws.n):
        size = largest(size, residual_entry(ws, i, vector[i], transposed))
    return size


@portable
def residual_entry(ws: Workspace, i: Value, entry: Value, transposed: bool) -> Value:
    """Its size in natural units, with a held row counted without its pin."""
    entry = abs(entry)
    if ws.scaled:
        entry = entry * unit_z(ws, i) if transposed else entry / unit_f(ws, i)
    if not transposed:
        entry = where(ws.diagonal[i] == PIN, entry * (1.0 / PIN), entry)
    return where(is_finite(entry), entry, 1e300)
