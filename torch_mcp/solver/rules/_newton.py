"""Mehrotra's predictor-corrector with whole steps: the quickest rule, where it works.

z += α dz, with α the longest length up to 1 that keeps every slack and dual positive
"""

import math
from typing import NamedTuple

from .._active_set import Regularization, factorize_regularized
from .._arithmetic import Value, is_finite, maximum, minimum, where
from .._iterate import linearize, move_slacks, move_z, place_slacks, push_inside, resume
from .._records import PerInstance, Record, Variables, state_of
from .._scaling import equilibrate
from .._workspace import Workspace
from ._mehrotra import (
    DEPTH,
    LAG,
    LEAST_MERIT,
    PROGRESS,
    assess_prediction,
    estimate_start,
    find_corrector,
    keep_best,
    merit,
    natural_margin,
)

_STEPS_A_CHECK = 4.0  # of the curvature, which costs some backends a factorization


class NewtonState(Record):
    best: Variables  # z, where the distance was least
    least_distance: PerInstance  # which is the merit if it is `scaled`, and otherwise the error
    last_distance: PerInstance
    merit: PerInstance
    patience: PerInstance
    unchecked_steps: PerInstance
    is_nonconvex: PerInstance


class Newton(NamedTuple):
    """Unless it is `scaled`, it starts near the bounds and in the caller's units."""

    scaled: bool = False  # start this `depth` inside the bounds, in natural units
    depth: float = 1e3
    least_centring: float = 0.0  # each step aims at no less than this share of the gap
    regularization: Regularization = Regularization(1e-9, 1e-9, 1e-9)
    refinements: int = 0  # sweeps that take it out again
    needs_convexity: bool = False  # give up at negative curvature
    patience: float = 12.0  # steps without progress before giving up
    max_steps: float = 80.0
    # As on a convex QP: `depth` multiplies Mehrotra's estimate, his correction is taken whole, and
    # short steps, which are how multipliers grow by orders of magnitude, hardly try the patience.
    is_confident: bool = False
    lag: float = LAG
    # Inequalities are relaxed by this times the barrier, so a set with no interior gets one.
    give: float = 0.0
    is_warm: bool = False  # the start is nearly a solution, multipliers and all

    @property
    def state_class(self) -> type[NewtonState]:
        return NewtonState

    def start(self, ws: Workspace, mask: Value) -> None:
        if self.is_warm:
            resume(ws, mask, 1.0)
        else:
            start_cold(ws, self, mask)
        own, ws.regularization = state_of(ws, self), 0.0 * ws.ones
        own.unchecked_steps = where(mask, 1.0, own.unchecked_steps)
        own.is_nonconvex = where(mask, 0.0, own.is_nonconvex)
        own.least_distance = where(mask, math.inf, own.least_distance)
        own.last_distance = where(mask, math.inf, own.last_distance)
        own.patience = where(mask, self.patience, own.patience)
        own.merit = where(mask, math.inf, own.merit)

    def step(self, ws: Workspace, mask: Value) -> None:
        own, gap = state_of(ws, self), linearize(ws, 0.0 * ws.ones, 0.0 * ws.ones, -0.0 * ws.ones)
        factorize_regularized(ws, mask, self.regularization, 1.0)
        if self.needs_convexity:
            due = own.unchecked_steps >= _STEPS_A_CHECK
            own.unchecked_steps = where(due, 1.0, own.unchecked_steps + 1.0)
            found = ws.has_negative_curvature(mask & due)
            own.is_nonconvex, mask = where(found, 1.0, 0.0), mask & ~found
        ws.solve(ws.dz, False)
        length, centring = assess_prediction(ws)
        floor = minimum(gap, self.lag * (own.merit if ws.scaled else ws.error))
        ws.barrier = maximum(maximum(centring, self.least_centring) * gap, floor)
        trust = ws.ones if self.is_confident else length
        boundary = 0.99 if ws.scaled else 0.995
        length = find_corrector(ws, mask, trust, self.refinements, boundary, self.give)
        move_z(ws, ws.z, length, length)
        ws.evaluate()
        move_slacks(ws, length, length)
        ws.step_length = length
        if ws.scaled:
            own.merit = merit(ws, 0.0 * ws.ones)

    def gives_up(self, ws: Workspace, mask: Value) -> Value:
        own = state_of(ws, self)
        distance = own.merit if ws.scaled else ws.error
        progress = (distance < PROGRESS * own.least_distance) & (own.is_nonconvex == 0.0)
        own.least_distance = where(progress, distance, own.least_distance)
        spent = ws.ones
        if self.is_confident:
            spent = where(
                distance < PROGRESS * own.last_distance, 0.0, ws.step_length * ws.step_length + 0.02
            )
            spent, own.last_distance = where(ws.error <= ws.tol, 2.0, spent), distance
        own.patience = where(progress, self.patience, own.patience - spent)
        stop = (own.patience <= 0.0) | (ws.steps >= self.max_steps) | (own.merit <= LEAST_MERIT)
        stop = stop | (own.is_nonconvex > 0.0)
        if ws.scaled:  # later steps only creep towards the rounding of the data
            keep_best(ws, own.best, mask & progress, mask & stop & is_finite(own.least_distance))
        return mask & stop


def start_cold(ws: Workspace, rule: Newton, mask: Value) -> None:
    if ws.scaled:
        push_inside(ws, mask, 0.01 * ws.ones, 0.0, True)
        ws.evaluate()
        ws.differentiate()
        equilibrate(ws, mask, 10, 0.0)
        margin, depth = rule.depth * ws.ones, 0.0
        dual = rule.depth * margin
        if rule.is_confident:
            of_slacks, of_duals = estimate_start(ws, mask, rule.regularization)
            margin, dual = margin * of_slacks, dual * of_slacks * of_duals
        primal_dual = dual
    else:  # a primal variable's dual is a multiplier too, and starts like one
        margin, depth = natural_margin(ws), DEPTH
        dual, primal_dual = ws.ones, 4.0 * margin
    push_inside(ws, mask, margin, depth, rule.scaled)
    ws.evaluate()
    place_slacks(ws, mask, dual, primal_dual, 1.0)
