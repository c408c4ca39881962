"""The end of every attempt: Newton's method on the active set, and the final verdict.

    J dz = -F on the free rows          z + dz = the bound, on the held ones

It puts variables exactly on their bounds, removes the barrier's bias from the derivative, and
leaves the factors that the derivative needs. From a nearby solution it is a whole solver.
"""

import math
from typing import NamedTuple

from .._active_set import Regularization, factorize_held, hold_active_set, release_small
from .._arithmetic import (
    Value,
    clamp,
    is_finite,
    largest,
    maximum,
    minimum,
    reciprocal,
    span,
    total,
    where,
)
from .._constants import (
    ACCURATE,
    DIVERGED,
    EPSILON,
    INEXACT,
    ITERATION_LIMIT,
    JUMPING,
    RELEASE_FORCE,
    RUNNING,
    SOLVED,
    SOLVED_TO_ROUNDING,
    STALLED,
)
from .._iterate import load_start
from .._records import PerInstance, Record, Variables, state_of
from .._residual import barrier_force, magnitude, residual
from .._scaling import equilibrate, unit_z
from .._workspace import Workspace
from ._accuracy import (
    attainable,
    backward_error,
    inflation,
    is_at_rounding,
    relative_gap,
    rounding,
    size_in_units,
    size_up_rows,
    weigh_terms,
)

_TINY_STEP = 1e-11  # across which F is linear to rounding
_POLISHED = 1e3 * EPSILON  # a backward error that a round would hardly lower
_FREE_ROUNDS = 3  # after these every round counts as a step
_RETREAT = 1e-3  # the share of its distance that a variable keeps from a bound where F is undefined


class PolishState(Record):
    sides: Variables  # of the active set: see `pressed_side`
    target: Variables  # where the last step led, before the bounds cut it short
    last_f: Variables  # before that step
    terms: Variables  # the size of each row's
    first_size: PerInstance  # of z
    travel: PerInstance  # of z, since the Jacobian was formed
    backward_error: PerInstance
    # Of the best point so far.
    best: Variables  # unless z itself is
    is_at_best: PerInstance
    best_error: PerInstance
    best_backward_error: PerInstance


class Polish(NamedTuple):
    scaled: bool = False
    rounds: int = 3  # each with its own active set and factorization
    sweeps: int = 4  # steps against each factorization
    shuns_saddles: bool = False  # leave an unsolved instance alone where its curvature is negative
    seeks_minima: bool = False  # set `suspect`
    is_loose: bool = False  # a small duality gap is accurate enough, with no exact active set
    regularization: Regularization = Regularization()
    grace: int = _FREE_ROUNDS  # after so many rounds, each must gain until the instance is solved
    pivots: bool = False  # to a solution first, and not from the start
    lands: bool = False  # the start is inside the bounds, and is no solution however near it is

    @property
    def state_class(self) -> type[PolishState]:
        return PolishState

    def run(self, ws: Workspace) -> None:
        """Improve z where that is possible, and set `error` and `status` from the result."""
        own = state_of(ws, self)
        while ws.next_group():
            lacking = ws.corners.are_lacking(ws)
            load_start(ws, ws.ones > 0.0)
            ws.corners.end_rounding(ws, lacking)
            if self.pivots:
                ws.pivot(ws.status == RUNNING)
            ws.evaluate()
            if self.rounds > 0 or ws.scaled:
                ws.differentiate()
            if ws.scaled:
                equilibrate(ws, ws.ones > 0.0, 12, 0.0)
            eligible = (ws.status == SOLVED) | (ws.status == RUNNING) | (ws.status == STALLED)
            eligible = eligible | (ws.status == ITERATION_LIMIT) | (ws.status == DIVERGED)
            eligible = eligible | (ws.status == JUMPING)
            take_rounds(ws, own, self, eligible)
            if self.rounds > 0:
                conclude(ws, own, self, eligible)
            if ws.quadratic:
                ws.objective = quadratic_cost(ws)


def take_rounds(ws: Workspace, own: PolishState, settings: Polish, mask: Value) -> None:
    """It ends at the best point."""
    own.first_size = size_in_units(ws)
    ws.error = own.best_error = residual(ws)
    if settings.lands:
        own.best_error = maximum(own.best_error, 2.0 * ws.tol)
    own.backward_error = own.best_backward_error = math.inf * ws.ones
    own.is_at_best, own.travel, ws.suspect = ws.ones, 0.0 * ws.ones, 0.0 * ws.ones
    mask = mask & is_finite(ws.error)
    if settings.pivots:
        weigh_terms(ws, own.terms, own.first_size)
        own.best_backward_error = backward_error(ws, own.terms, ws.f)
        mask = mask & ~((ws.error <= ws.tol) & (own.best_backward_error <= _POLISHED))
    for count in range(settings.rounds):
        before = own.best_error
        counts = before > (ws.tol if count < _FREE_ROUNDS else -1.0)
        mask = mask & ~(counts & (ws.iterations >= ws.max_iterations))
        if not ws.surely(mask):
            break
        ws.iterations = where(mask & counts, ws.iterations + 1.0, ws.iterations)
        mask = polish_round(ws, own, settings, mask, count == 0)
        if count >= settings.grace:
            mask = mask & ((own.best_error <= ws.tol) | (own.best_error < 0.9 * before))
    if ws.any(own.is_at_best == 0.0):
        for i in span(ws.n):
            ws.z[i] = where(own.is_at_best == 0.0, own.best[i], ws.z[i])
        ws.evaluate()
    ws.error = own.best_error


def quadratic_cost(ws: Workspace) -> Value:
    """The leading rows of F(x / 2, 0) are Px / 2 + q. It leaves that in `f`."""
    kept = ws.scratch_a
    for i in span(ws.n):
        kept[i] = ws.z[i]
        ws.z[i] = where(ws.primal[i] > 0.0, 0.5 * ws.z[i], 0.0)
    ws.evaluate()
    cost = 0.0 * ws.ones
    for i in span(ws.n):
        ws.z[i] = kept[i]
        cost = total(cost, where(ws.primal[i] > 0.0, kept[i] * ws.f[i], 0.0))
    return cost


def polish_round(
    ws: Workspace, own: PolishState, settings: Polish, mask: Value, first: bool
) -> Value:
    """Returns the instances that another round may help."""
    if not first:
        ws.differentiate()
    hold_active_set(
        ws, ws.z if first else own.target, own.sides, ws.ones, min(ws.tol, RELEASE_FORCE)
    )
    if first and not settings.is_loose:
        release_small(ws, own.sides)
    if first and not ws.affine:
        ws.corners.visit_bounds(ws, own.sides)
    factorize_held(ws, mask, settings.regularization)
    if first and not ws.affine:
        ws.corners.come_back(ws)
    ws.keep_factors(mask)
    if settings.shuns_saddles:
        mask = mask & ~ws.has_negative_curvature(mask & (own.best_error > ws.tol))
    # Newton's method overshoots a tight tol.
    goal = min(max(100.0 * ws.tol**1.5, 1e-13), ws.tol)
    own.travel = where(mask, 0.0, own.travel)
    sweeping, done = mask, mask & ~mask
    for sweep in range(1 if first and settings.pivots else 0, settings.sweeps):
        error, before = own.best_error, own.backward_error
        active_set_step(ws, own, sweeping)
        if sweep == 0:  # too soon to ask: it leaves the regularization's error
            own.backward_error = where(sweeping, math.inf, own.backward_error)
        elif not settings.is_loose:
            measure_accuracy(ws, own, sweeping)
        keep_if_better(ws, own, sweeping)
        # It is done once it is accurate and has no more to gain. It goes on only while it gains.
        found, halves = own.backward_error, ws.error < 0.5 * error
        is_sharp = (found <= ACCURATE) | (settings.is_loose & (ws.error <= goal))
        is_settled = (ws.error <= goal) | (found <= 0.5 * ws.precision) | ~halves
        done = done | (sweeping & is_sharp & is_settled & (own.is_at_best > 0.0))
        improves = halves | ((ws.error <= ws.tol) & ~(found > before))
        if sweep == 0 and not settings.is_loose:  # the first step need only do no harm
            improves = ws.error <= maximum(2.0 * error, max(ws.tol, 1e2 * rounding(ws)))
        sweeping = sweeping & ~done & improves
        if not ws.surely(sweeping):
            break
    if not first:  # data that is rounded can leave its last digits unbalanced
        done = done | (own.best_backward_error <= rounding(ws))
    return mask & is_finite(ws.error) & ~done


def active_set_step(ws: Workspace, own: PolishState, mask: Value) -> None:
    """One Newton step, which it leaves in `dz`."""
    for i in span(ws.n):
        z, lower, upper, side = ws.z[i], ws.lower[i], ws.upper[i], own.sides[i]
        force = -ws.f[i]
        if ws.smoothing > 0.0:
            force = force + barrier_force(ws.smoothing, z, lower, upper)
        ws.dz[i] = where(side == 0.0, force, ws.diagonal[i] * (where(side > 0.0, lower, upper) - z))
        own.last_f[i] = ws.f[i]
    ws.solve(ws.dz, False)
    travel = 0.0 * ws.ones
    for i in span(ws.n):
        z, lower, upper, side = ws.z[i], ws.lower[i], ws.upper[i], own.sides[i]
        target = where(side == 0.0, z + ws.dz[i], where(side > 0.0, lower, upper))
        if ws.smoothing > 0.0:
            target = clamp(target, z - 0.9 * (z - lower), z + 0.9 * (upper - z))
        else:
            target = ws.corners.snap(ws, i, target, own.first_size)
        moves = mask & is_finite(target)
        own.best[i] = where(own.is_at_best > 0.0, z, own.best[i])
        own.target[i] = where(moves, target, where(mask, z, own.target[i]))
        ws.z[i] = where(moves, clamp(target, lower, upper), z)
        ws.dz[i] = ws.z[i] - z
        travel = largest(travel, abs(ws.dz[i]) * reciprocal(unit_z(ws, i) + abs(ws.z[i])))
    own.travel = own.travel + travel
    ws.evaluate()
    ws.error = residual(ws)
    outside = mask & ~is_finite(ws.error)
    if ws.any(outside):  # as the logarithm is at zero
        for i in span(ws.n):
            z = ws.z[i]
            repelled = outside & ~is_finite(ws.f[i]) & ((z == ws.lower[i]) | (z == ws.upper[i]))
            ws.z[i] = where(repelled, z - _RETREAT * ws.dz[i], z)
            own.target[i] = where(repelled, ws.z[i], own.target[i])
        ws.evaluate()
        ws.error = residual(ws)


def measure_accuracy(ws: Workspace, own: PolishState, mask: Value) -> None:
    """After `active_set_step`. Constants inside F, which |J||z| does not show, round it too. Where
    a tiny step no longer helps, that is the noise, and F's linear prediction is judged instead.
    """
    weigh_terms(ws, own.terms, own.first_size)
    found = backward_error(ws, own.terms, ws.f)
    stuck = mask & (found > ACCURATE) & (found > 1e-2 * own.backward_error) & (ws.error <= ws.tol)
    if ws.any(stuck):
        step, change, predicted = 0.0 * ws.ones, ws.scratch_a, ws.scratch_b
        ws.multiply(ws.dz, change, False, False)
        for i in span(ws.n):
            z = ws.z[i]
            room = minimum(1.0 + abs(z), 1e6 * minimum(z - ws.lower[i], ws.upper[i] - z))
            step = largest(step, abs(ws.dz[i]) / room)
            left = own.last_f[i] + change[i]
            predicted[i] = where(abs(left) <= 1e-3 * abs(own.last_f[i]), 0.0, left)
        ws.multiply(ws.dz, change, False, True)
        for i in span(ws.n):  # what is left may be the solve's own error
            predicted[i] = where(abs(predicted[i]) <= 1e-4 * change[i], 0.0, predicted[i])
        found = where(
            stuck & (step <= _TINY_STEP),
            minimum(found, backward_error(ws, own.terms, predicted)),
            found,
        )
    own.backward_error = where(mask, where(is_stale(ws, own), math.inf, found), own.backward_error)


def is_stale(ws: Workspace, own: PolishState) -> Value:
    """Whether z has moved so far in this round that the Jacobian no longer sizes F's terms."""
    return own.travel > (math.inf if ws.affine else 0.3)


def keep_if_better(ws: Workspace, own: PolishState, mask: Value) -> None:
    """Meeting `tol` comes first, then accuracy, then the residual."""
    meets, met = ws.error <= ws.tol, own.best_error <= ws.tol
    found, least = own.backward_error, own.best_backward_error
    by_accuracy = minimum(found, least) <= attainable(ws)
    better = (by_accuracy & (found <= least)) | (~by_accuracy & (ws.error <= own.best_error))
    better = mask & is_finite(ws.error) & ((meets & ~met) | (better & (meets | ~met)))
    own.best_error = where(better, ws.error, own.best_error)
    own.best_backward_error = where(better, own.backward_error, own.best_backward_error)
    own.is_at_best = where(mask, where(better, 1.0, 0.0), own.is_at_best)


def conclude(ws: Workspace, own: PolishState, settings: Polish, eligible: Value) -> None:
    failure = where((ws.status == SOLVED) | (ws.status == RUNNING), STALLED, ws.status)
    failure = where(
        (failure == STALLED) & (ws.iterations >= ws.max_iterations), ITERATION_LIMIT, failure
    )
    solved, least, is_near = ws.error <= ws.tol, own.best_backward_error, eligible & ~eligible
    if ws.any(eligible & (ws.error < math.inf) & ~(solved & (least <= ACCURATE))):
        if ws.any(eligible & ((own.is_at_best == 0.0) | ~solved | is_stale(ws, own))):
            ws.differentiate()
        weigh_terms(ws, own.terms, own.first_size)
        least = minimum(least, backward_error(ws, own.terms, ws.f))
        if settings.is_loose:
            is_near = relative_gap(ws, own.terms) < 10.0 * ws.tol
        if ws.any(eligible & ~solved):
            solved = solved | (is_finite(ws.error) & is_at_rounding(ws, own.terms))
    swelling = inflation(ws, own.terms)
    accurate = is_near | (maximum(least, EPSILON) * swelling <= attainable(ws))
    is_even, is_flat = size_up_rows(ws, own.terms)
    ws.uneven = where(is_even, 0.0, 1.0)
    if not ws.scaled:
        accurate = accurate & is_even
        if ws.precision > EPSILON:  # the regularization that guards against this needs units
            solved = solved & (swelling <= 1.0)
    # A pass by less than the noise of summing in another order is for the user's function to judge.
    noise = 2.0 * EPSILON * magnitude(ws, own.terms)
    success = where(ws.error + noise <= ws.tol, SOLVED, SOLVED_TO_ROUNDING)
    if settings.seeks_minima:  # the pivots speak for every player only if the matrix is symmetric
        speaks = ws.ones > (0.0 if ws.symmetric or ws.players == 1 else 1.0)
        is_clear = speaks & accurate & ~ws.has_negative_curvature(eligible & solved & speaks)
        is_clear = is_clear & ~is_flat & ~ws.corners.are_concave(ws)
        ws.suspect = where(eligible & solved & ~is_clear, 1.0, 0.0)
    ws.status = where(eligible & solved, where(accurate, success, INEXACT), failure)
