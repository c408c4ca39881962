"""The step rule for a crowd: whole Newton steps on the active set, which `CrowdSystem` damps.

One step length or one barrier for a whole group would be that of its worst meeting, and the steps
would grow in number with the group. The damping is each meeting's own.
"""

import math
from typing import Any, NamedTuple

from ..solver._active_set import Regularization, factorize_held, hold_active_set
from ..solver._arithmetic import EVERY_ROW, Value, where
from ..solver._constants import RELEASE_FORCE
from ..solver._iterate import push_inside
from ..solver._records import PerInstance, Variables, state_of
from ..solver._residual import residual
from ..solver._workspace import Workspace
from ..solver.polish._polish import PolishState, active_set_step
from ..solver.rules._mehrotra import PROGRESS

_MOST_CUTS = 12
# An agent that undoes this share of its last step takes half a step, and recovers at this rate.
_BACK, _RECOVERY = 0.3, 1.3


class LocalState(PolishState):
    move: Variables
    least_error: PerInstance
    patience: PerInstance


class Local(NamedTuple):
    patience: float = 20.0  # steps without progress
    max_steps: float = 200.0
    scaled: bool = False

    @property
    def state_class(self) -> type[LocalState]:
        return LocalState

    def start(self, ws: Workspace, mask: Value) -> None:
        if ws.smoothing:
            push_inside(ws, mask, math.sqrt(ws.smoothing) * ws.ones, 0.0, False)
        ws.evaluate()
        own = state_of(ws, self)
        own.move[EVERY_ROW] = 0.0 * ws.ones
        own.least_error, own.patience = math.inf * ws.ones, self.patience * ws.ones

    def step(self, ws: Any, mask: Value) -> None:
        own = state_of(ws, self)
        # Far from a solution F would fling a control to its bound. It may only release one.
        z, f = ws.z[EVERY_ROW], ws.f[EVERY_ROW]
        is_pulled = (z == ws.lower[EVERY_ROW]) & (f < 0) | (z == ws.upper[EVERY_ROW]) & (f > 0)
        hold_active_set(ws, ws.z, own.sides, 1.0 * is_pulled, RELEASE_FORCE)
        factorize_held(ws, mask, Regularization())
        active_set_step(ws, own, mask)
        if (cut := ws.primal[EVERY_ROW] * (ws.z[EVERY_ROW] - own.target[EVERY_ROW])).any():
            ws.follow(cut)
        move, last = ws.primal[EVERY_ROW] * (ws.z[EVERY_ROW] - z), own.move[EVERY_ROW]
        is_back = (move * last).sum(0, True) < -_BACK * last.square().sum(0, True)
        ws.step_length = where(is_back, 0.5, (_RECOVERY * ws.step_length).clamp(max=1))
        own.move[EVERY_ROW] = move
        if (ws.step_length < 1).any():
            ws.z[EVERY_ROW] = z.lerp(ws.z[EVERY_ROW], ws.step_length)
            ws.evaluate()
            ws.error = residual(ws)
        for _ in range(_MOST_CUTS):  # back into F's domain
            if not (is_outside := mask & ws.error.isinf()).any():
                break
            ws.z[EVERY_ROW] = where(is_outside, z.lerp(ws.z[EVERY_ROW], 0.3), ws.z[EVERY_ROW])
            ws.evaluate()
            ws.error = residual(ws)

    def gives_up(self, ws: Workspace, mask: Value) -> Value:
        own = state_of(ws, self)
        progress = ws.error < PROGRESS * own.least_error
        own.least_error = where(progress, ws.error, own.least_error)
        own.patience = where(progress, self.patience, own.patience - 1.0)
        return mask & ((own.patience <= 0.0) | (ws.steps >= self.max_steps))
