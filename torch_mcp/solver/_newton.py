"""Mehrotra's predictor-corrector with whole steps: the quickest rule, where it works."""

import math
from typing import NamedTuple

from ._arithmetic import Value, is_finite, maximum, minimum, where
from ._iterate import linearize, move_slacks, move_z, place_slacks, push_inside
from ._mehrotra import (
    DEPTH,
    LAG,
    LEAST_MERIT,
    PROGRESS,
    assess_prediction,
    correct,
    estimate_start,
    factorize_shifted,
    keep_best,
    merit,
    natural_margin,
)
from ._scaling import equilibrate
from ._workspace import Workspace

_STEPS_A_CHECK = 4.0  # of the curvature, which costs some backends a factorization


class Newton(NamedTuple):
    """Unless it is `scaled`, it starts near the bounds and in the caller's units."""

    scaled: bool = False  # start this `depth` inside the bounds, in natural units
    depth: float = 1e3
    least_centring: float = 0.0  # each step aims at no less than this share of the gap
    shift: float = 1e-9  # keeps fixed pivots away from zero
    refinements: int = 0  # sweeps that take the shift out again
    needs_convexity: bool = False  # give up at negative curvature
    patience: float = 12.0  # steps without progress before giving up
    max_steps: float = 80.0
    inequality_shift: float = math.inf  # if less than `shift`. Their barrier gives them a pivot
    # As on a convex QP: `depth` multiplies Mehrotra's estimate, his correction is taken whole, and
    # short steps, which are how multipliers grow by orders of magnitude, hardly try the patience.
    is_confident: bool = False

    def start(self, ws: Workspace, mask: Value) -> None:
        if ws.scaled:
            push_inside(ws, mask, 0.01 * ws.ones, 0.0, True)
            ws.evaluate()
            ws.differentiate()
            equilibrate(ws, mask, 10, 0.0)
            margin, depth = self.depth * ws.ones, 0.0
            dual = self.depth * margin
            if self.is_confident:
                of_slacks, of_duals = estimate_start(ws, mask, self.shift)
                margin, dual = margin * of_slacks, dual * of_slacks * of_duals
            primal_dual = dual
        else:  # a primal variable's dual is a multiplier too, and starts like one
            margin, depth = natural_margin(ws), DEPTH
            dual, primal_dual = ws.ones, 4.0 * margin
        push_inside(ws, mask, margin, depth, self.scaled)
        ws.evaluate()
        place_slacks(ws, mask, dual, primal_dual, 1.0)
        ws.damping, ws.inner_steps = 0.0 * ws.ones, where(mask, 1.0, ws.inner_steps)
        ws.best_merit = where(mask, math.inf, ws.best_merit)
        ws.patience = where(mask, self.patience, ws.patience)
        ws.merit = where(mask, math.inf, ws.merit)
        ws.last_merit = where(mask, math.inf, ws.last_merit)

    def step(self, ws: Workspace, mask: Value) -> None:
        gap = linearize(ws, ws.damping, ws.damping, -0.0 * ws.ones)
        factorize_shifted(ws, mask, self.shift, min(self.shift, self.inequality_shift))
        if self.needs_convexity:
            due = ws.inner_steps >= _STEPS_A_CHECK
            ws.inner_steps, bent = where(due, 1.0, ws.inner_steps + 1.0), ws.is_bent(mask & due)
            ws.patience, mask = where(bent, -math.inf, ws.patience), mask & ~bent
        ws.solve(ws.dz, False)
        length, centring = assess_prediction(ws)
        floor = minimum(gap, LAG * (ws.merit if ws.scaled else ws.error))
        ws.barrier = maximum(maximum(centring, self.least_centring) * gap, floor)
        trust = ws.ones if self.is_confident else length
        length = correct(ws, mask, trust, self.refinements, 0.99 if ws.scaled else 0.995)
        move_z(ws, ws.z, length, length)
        ws.evaluate()
        move_slacks(ws, length, length)
        ws.step_length = length
        if ws.scaled:
            ws.merit = merit(ws, 0.0 * ws.ones)

    def gives_up(self, ws: Workspace, mask: Value) -> Value:
        distance = ws.merit if ws.scaled else ws.error
        progress = (distance < PROGRESS * ws.best_merit) & is_finite(ws.patience)
        ws.best_merit = where(progress, distance, ws.best_merit)
        spent = ws.ones
        if self.is_confident:
            spent = where(
                distance < PROGRESS * ws.last_merit, 0.0, ws.step_length * ws.step_length + 0.02
            )
            spent, ws.last_merit = where(ws.error <= ws.tol, 2.0, spent), distance
        ws.patience = where(progress, self.patience, ws.patience - spent)
        stop = (ws.patience <= 0.0) | (ws.steps >= self.max_steps) | (ws.merit <= LEAST_MERIT)
        if ws.scaled:  # later steps only creep towards the rounding of the data
            keep_best(ws, mask & progress, mask & stop & is_finite(ws.best_merit))
        return mask & stop
