"""The linear solve behind every derivative.

    A dz = rhs          backward error = max over i of |rhs - A dz|[i] / (|A| |dz| + |rhs|)[i]

A is the Jacobian of the active-set equations at the solution: a held variable's row is the
identity's, and any other is F's (plus the barrier's slope, with smoothing). The backward error is
Oettli and Prager's (1964).
"""

import math
from typing import NamedTuple

from .._active_set import Regularization, factorize_held, hold_active_set
from .._arithmetic import (
    Row,
    Value,
    clamp,
    is_finite,
    largest,
    maximum,
    reciprocal,
    span,
    where,
)
from .._constants import ACCURATE, EPSILON, INEXACT, PIN, SOLVED, SOLVED_TO_ROUNDING, STALLED
from .._linear import correct, linear_residual
from .._records import Record, Variables, state_of
from .._scaling import equilibrate, in_solution_units, unit_f, unit_z
from .._workspace import Workspace

_BACKWARD_ERROR = 1e-12
_FINEST = 1e-13  # share of the right-hand side that is asked for
_NOISE = 1e2  # roundings that a row's terms may leave
_MOST_LEFT = 1e-6  # of the right-hand side, whatever the terms
_FLOOR, _CANCELLED = 1e-6, 1e8  # see `weigh_solution`


class LinearState(Record):
    rhs: Variables
    r: Variables  # the residual, which each sweep of refinement solves in place
    sizes: Variables  # of the solution's entries
    terms: Variables  # |J| times those


class LinearSolve(NamedTuple):
    transposed: bool
    keep_held: bool  # whether a transposed solve reports the held rows, or zeros there
    factorizes: bool  # afresh; otherwise it uses the forward pass's factors
    scaled: bool
    last_resort: bool = False
    sweeps: int = 6
    regularization: Regularization = Regularization()

    @property
    def state_class(self) -> type[LinearState]:
        return LinearState

    def run(self, ws: Workspace) -> None:
        """Solve A or its transpose for each right-hand side. A failure's `status` is STALLED."""
        own = state_of(ws, self)
        while ws.next_group():
            inexact = ws.status == INEXACT  # and so F has a say in its active set
            solved = (ws.status == SOLVED) | (ws.status == SOLVED_TO_ROUNDING) | inexact
            if not ws.quadratic or ws.scaled or ws.any(inexact):
                ws.evaluate()
            ws.differentiate()
            if ws.scaled:
                equilibrate(ws, ws.ones > 0.0, 12, 0.0)
            hold_active_set(ws, ws.z, ws.scratch_a, where(inexact, 1.0, 0.0), math.inf)
            if self.factorizes:
                factorize_held(ws, solved, self.regularization)
            ws.status = where(solved, SOLVED, ws.status)
            while ws.next_columns(own.rhs):
                ws.status = where(solve_columns(ws, own, self, solved), STALLED, ws.status)
                if ws.any(~solved):
                    for i in span(ws.n):
                        ws.dz[i] = where(solved, ws.dz[i], 0.0)


def solve_columns(ws: Workspace, own: LinearState, settings: LinearSolve, mask: Value) -> Value:
    transposed = settings.transposed
    size = 0.0 * ws.ones
    for i in span(ws.n):
        if not transposed:
            own.rhs[i] = where(ws.diagonal[i] == PIN, PIN * own.rhs[i], own.rhs[i])
        ws.dz[i] = own.rhs[i]
        size = largest(size, residual_entry(ws, i, own.rhs[i], transposed))
    mask = mask & is_finite(size)  # NaN passes on, as it does through any layer
    failed, stagnant = refine(ws, own, settings, mask, size)
    if ws.scaled and ws.surely(failed & stagnant):
        # A is singular and the system has no solution. Drop the part of the right-hand side that
        # nothing can produce. That is right if only the multipliers are not unique.
        drops = failed & stagnant
        size = 0.0 * ws.ones
        for i in span(ws.n):
            own.rhs[i] = own.rhs[i] - where(drops & (ws.diagonal[i] != PIN), own.r[i], 0.0)
            ws.dz[i] = own.rhs[i]
            size = largest(size, residual_entry(ws, i, own.rhs[i], transposed))
        is_right = only_multipliers_drift(ws, own, transposed)
        failed, _ = refine(ws, own, settings, mask, size)
        failed = failed | (drops & ~is_right)
    for i in span(ws.n):
        held = own.rhs[i] * (1.0 / PIN)
        if transposed:
            held = PIN * ws.dz[i] if settings.keep_held else 0.0 * ws.ones
        x = where(ws.diagonal[i] == PIN, held, ws.dz[i])
        ws.dz[i] = where(failed & ~is_finite(x), 0.0, x)
    return failed


def refine(
    ws: Workspace, own: LinearState, settings: LinearSolve, mask: Value, size: Value
) -> tuple[Value, Value]:
    """Overwrite `dz`, a copy of `rhs` that has this `size`, with its solution, and set `r`.
    Returns who is not accepted, and whose `r` has stopped moving.

    The test is on A itself, whatever the factors were: the residual is small beside the right-hand
    side, and in each row beside that row's terms.
    """
    transposed = settings.transposed
    accuracy = min(max(1e-3 * ws.tol, _FINEST), ACCURATE)
    ws.solve(ws.dz, transposed)
    linear_residual(ws, own.rhs, own.r, transposed)
    last_left = size
    stagnant = mask & ~mask
    for _ in range(settings.sweeps):
        change, length = correct(ws, mask, own.r, transposed)
        ws.corners.drop_remnants(ws, mask, own.r, length, accuracy, transposed)
        weigh_solution(ws, own, transposed, maximum(length, 1e-30 * size))
        left, error = measure_residual(ws, own, transposed, size)
        is_accurate = (error <= _BACKWARD_ERROR) & (left <= accuracy * size)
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


def weigh_solution(ws: Workspace, own: LinearState, transposed: bool, length: Value) -> None:
    """Set `terms`, given the last correction in `r`.

    A row whose true terms are all zero holds only rounding error, and never balances. So an entry
    counts as `_FLOOR` of the largest, and as more while corrections are still cancelling it.
    """
    for i in span(ws.n):
        usual = length
        if ws.scaled:
            usual = length / unit_f(ws, i) if transposed else length * unit_z(ws, i)
        floor = clamp(_CANCELLED * abs(own.r[i]), _FLOOR * usual, usual)
        if transposed:  # a held entry is then tiny, and is reported times its pin
            floor = where(ws.diagonal[i] == PIN, 0.0, floor)
        own.sizes[i] = abs(ws.dz[i]) + floor
    ws.multiply(own.sizes, own.terms, transposed, True)


def measure_residual(
    ws: Workspace, own: LinearState, transposed: bool, size: Value
) -> tuple[Value, Value]:
    """Set `r`. Returns its size, and the backward error."""
    ws.multiply(ws.dz, own.r, transposed, False)
    left = error = 0.0 * ws.ones
    for i in span(ws.n):
        floor = 1e-300 + _FLOOR * size
        if ws.scaled:
            floor = floor / unit_z(ws, i) if transposed else floor * unit_f(ws, i)
        terms = own.terms[i] + ws.diagonal[i] * own.sizes[i] + abs(own.rhs[i]) + floor
        own.r[i] = entry = own.rhs[i] - own.r[i] - ws.diagonal[i] * ws.dz[i]
        left = largest(left, residual_entry(ws, i, entry, transposed))
        error = largest(error, abs(entry) * reciprocal(terms))
    return left, error


def only_multipliers_drift(ws: Workspace, own: LinearState, transposed: bool) -> Value:
    """Whether the next correction moves only multipliers, whose forces cancel."""
    ws.solve(own.r, transposed)
    moves, forces, sizes = ws.scratch_a, ws.scratch_b, ws.scratch_c
    drift = others = together = apart = 0.0 * ws.ones
    for i in span(ws.n):
        moves[i] = where(ws.diagonal[i] == PIN, 0.0, (1.0 - ws.primal[i]) * own.r[i])
        drift = largest(drift, in_solution_units(ws, i, moves[i], transposed))
        others = largest(others, in_solution_units(ws, i, own.r[i] - moves[i], transposed))
    ws.multiply(moves, forces, transposed, False)
    ws.multiply(moves, sizes, transposed, True)
    for i in span(ws.n):
        is_held = ws.diagonal[i] == PIN
        force = where(is_held, 0.0, forces[i] + ws.diagonal[i] * moves[i])
        together = largest(together, residual_entry(ws, i, force, transposed))
        apart = largest(apart, residual_entry(ws, i, where(is_held, 0.0, sizes[i]), transposed))
    cancel = together <= max(ACCURATE, _NOISE * ws.precision) * (apart + 1e-12 * drift)
    return cancel & (others <= 1e-4 * drift)


def residual_entry(ws: Workspace, i: Row, entry: Value, transposed: bool) -> Value:
    """Its size in natural units, with a held row counted without its pin."""
    entry = abs(entry)
    if ws.scaled:
        entry = entry * unit_z(ws, i) if transposed else entry / unit_f(ws, i)
    if not transposed:
        entry = where(ws.diagonal[i] == PIN, entry * (1.0 / PIN), entry)
    return where(is_finite(entry), entry, 1e300)
