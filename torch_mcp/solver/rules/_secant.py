"""The step rule where Newton's matrix leaves out part of the Jacobian: Anderson's mixing (1965).

Newton's step r leads from z to g. Alone it converges linearly, or not at all. So the next point is

    g + γ₁ (g₁ - g) + γ₂ (g₂ - g)          with γ that makes |r + γ₁ (r₁ - r) + γ₂ (r₂ - r)| least

from the last two steps.
"""

import math
from typing import NamedTuple

from .._active_set import Regularization, factorize_regularized
from .._arithmetic import Value, clamp, largest, maximum, minimum, span, total, where
from .._iterate import (
    linearize,
    move_slacks,
    move_z,
    resume,
    step_to_boundary,
)
from .._records import PerInstance, Record, Variables, state_of
from .._workspace import Workspace
from ._mehrotra import (
    LAG,
    PROGRESS,
    assess_prediction,
    find_corrector,
)

_ADDED = Regularization(1e-10, 1e-12, 1e-12)


class SecantState(Record):
    step_1: Variables
    step_2: Variables
    point_1: Variables
    point_2: Variables
    memory: PerInstance  # how many of the last steps were whole
    least_error: PerInstance
    patience: PerInstance


class Secant(NamedTuple):
    reach: float = 0.5  # no variable moves by more than this share of one plus its size
    patience: float = 8.0  # steps without progress
    max_steps: float = 100.0
    scaled: bool = False

    @property
    def state_class(self) -> type[SecantState]:
        return SecantState

    def start(self, ws: Workspace, mask: Value) -> None:
        resume(ws, mask, 1.0)
        own, ws.regularization = state_of(ws, self), 0.0 * ws.ones
        own.memory = where(mask, 0.0, own.memory)
        own.least_error = where(mask, math.inf, own.least_error)
        own.patience = where(mask, self.patience, own.patience)

    def step(self, ws: Workspace, mask: Value) -> None:
        own, gap = state_of(ws, self), linearize(ws, 0.0 * ws.ones, 0.0 * ws.ones, -0.0 * ws.ones)
        factorize_regularized(ws, mask, _ADDED, 1.0)
        ws.solve(ws.dz, False)
        length, centring = assess_prediction(ws)
        ws.barrier = maximum(maximum(centring, 0.1) * gap, minimum(gap, LAG * ws.error))
        trust = 0.0 * ws.ones if ws.smoothing > 0.0 else length
        length, size = find_corrector(ws, mask, trust, 0, 0.995, 0.0), 0.0 * ws.ones
        for i in span(ws.n):
            size = largest(size, ws.primal[i] * abs(ws.dz[i]) / (1.0 + abs(ws.z[i])))
        ws.step_length = length = minimum(length, step_to_boundary(size, self.reach * ws.ones))
        move_z(ws, ws.z, length, length)
        move_slacks(ws, length, length)
        own.memory = where(length > 0.9, own.memory + 1.0, 0.0)
        mix(ws, own, self.reach)
        ws.evaluate()

    def gives_up(self, ws: Workspace, mask: Value) -> Value:
        own = state_of(ws, self)
        progress = ws.error < PROGRESS * own.least_error
        own.least_error = where(progress, ws.error, own.least_error)
        spent = where(ws.error <= ws.tol, 0.3 * self.patience, 1.0)
        own.patience = where(progress, self.patience, own.patience - spent)
        return mask & ((own.patience <= 0.0) | (ws.steps >= self.max_steps))


def mix(ws: Workspace, own: SecantState, reach: float) -> None:
    """Move on from Newton's point, at most half of the way to any bound."""
    has_1, has_2 = own.memory > 1.0, own.memory > 2.0
    aa = ab = bb = ra = rb = 0.0 * ws.ones
    for i in span(ws.n):
        r = ws.primal[i] * ws.dz[i]
        a, b = where(has_1, own.step_1[i] - r, 0.0), where(has_2, own.step_2[i] - r, 0.0)
        aa, ab, bb = total(aa, a * a), total(ab, a * b), total(bb, b * b)
        ra, rb = total(ra, r * a), total(rb, r * b)
        own.step_2[i], own.step_1[i] = own.step_1[i], r
    aa, bb = (1.0 + 1e-8) * aa + 1e-100, (1.0 + 1e-8) * bb + 1e-100
    determinant = aa * bb - ab * ab
    first, second = (ab * rb - bb * ra) / determinant, (ab * ra - aa * rb) / determinant
    size = 0.0 * ws.ones
    for i in span(ws.n):
        z = ws.z[i]
        move = where(has_1, first * (own.point_1[i] - z), 0.0)
        move = move + where(has_2, second * (own.point_2[i] - z), 0.0)
        own.point_2[i], own.point_1[i] = own.point_1[i], z
        room = 0.5 * minimum(z - ws.lower[i], ws.upper[i] - z)
        ws.dz[i] = clamp(move, -room, room)
        size = largest(size, ws.primal[i] * abs(ws.dz[i]) / (1.0 + abs(z)))
    share = where(has_1, step_to_boundary(size, reach * ws.ones), 0.0)
    move_z(ws, ws.z, share, share)
    move_slacks(ws, share, 0.0 * ws.ones)
