"""The step rule of `method="homotopy"`: Algorithms 1 and 2 of MixedComplementarityProblems.jl.

    K_ρ = (F(z) - w, μ w - ρ) = 0          (∇K_ρ + ε I) δ = -K_ρ

The paper's μ is a slack here, and its w a dual. Its two nested loops are unrolled into counters,
so that each instance keeps its own pace.
"""

from typing import NamedTuple

from .._arithmetic import Value, add_at, exp, largest, minimum, span, where
from .._iterate import (
    complete_step,
    imbalance,
    linearize,
    move_slacks,
    move_z,
    place_slacks,
    push_inside,
    step_to_boundary,
    target_product,
)
from .._records import PerInstance, Record, state_of
from .._residual import magnitude
from .._workspace import Workspace


class HomotopyState(Record):
    inner_steps: PerInstance
    rounds: PerInstance
    stalls_left: PerInstance


class HomotopyRule(NamedTuple):
    """The workspace's `barrier` is ρ, and its `regularization` is ε."""

    rho: float
    epsilon: float
    tau: float
    tightening_rate: float
    loosening_rate: float
    max_inner: int
    max_outer: int
    max_stalled: int
    margin: float  # where slacks and duals start: 1 when cold
    share_of_f: float  # 1 to take the duals from F, when warm
    scaled: bool = False

    @property
    def state_class(self) -> type[HomotopyState]:
        return HomotopyState

    def start(self, ws: Workspace, mask: Value) -> None:
        own, margin = state_of(ws, self), self.margin * ws.ones
        push_inside(ws, mask, margin, 0.0, False)
        ws.evaluate()
        place_slacks(ws, mask, margin, margin, self.share_of_f)
        ws.barrier = where(mask, self.rho, ws.barrier)
        ws.regularization = where(mask, self.epsilon, ws.regularization)
        own.inner_steps = where(mask, 0.0, own.inner_steps)
        own.rounds = where(mask, 0.0, own.rounds)
        own.stalls_left = where(mask, self.max_stalled, own.stalls_left)

    def step(self, ws: Workspace, mask: Value) -> None:
        # Newton's equations for K_ρ, with ε on the whole diagonal, less the rows of w.
        linearize(ws, 0.0 * ws.ones, ws.regularization, ws.regularization)
        for k in span(ws.m):
            dual = ws.dual[k]
            change = (target_product(ws, k, ws.barrier) - ws.slack[k] * dual) / (
                ws.slack[k] + ws.regularization
            )
            add_at(ws.dz, ws.bound_row[k], ws.bound_side[k] * (dual + change))
            ws.d_dual[k] = change
        ws.factorize(mask, 0.0, 0.0, 0.0)
        ws.solve(ws.dz, False)
        _, of_dual = complete_step(ws, ws.regularization)
        of_slack = 0.0 * ws.ones
        for k in span(ws.m):  # of the slack itself, which ε does not pad
            of_slack = largest(of_slack, -ws.bound_side[k] * ws.dz[ws.bound_row[k]] / ws.slack[k])
        alpha = where(mask, step_to_boundary(of_dual, self.tau * ws.ones), 0.0)
        beta = where(mask, step_to_boundary(of_slack, self.tau * ws.ones), 0.0)
        move_z(ws, ws.z, alpha, beta)
        move_slacks(ws, beta, alpha)
        ws.step_length = alpha
        ws.evaluate()

    def gives_up(self, ws: Workspace, mask: Value) -> Value:
        own = state_of(ws, self)
        own.inner_steps = own.inner_steps + 1.0
        reached = relaxed_error(ws) <= ws.barrier
        ended = reached | (own.inner_steps >= self.max_inner)
        k = own.inner_steps + 1.0  # the published code counts from 1
        tighten = 1.0 - exp(-self.tightening_rate * k)
        loosen = 1.0 + exp(-self.loosening_rate * k)
        factor = where(ended, where(reached, tighten, loosen), 1.0)
        ws.barrier = minimum(1.0, factor * ws.barrier)
        ws.regularization = factor * ws.regularization
        own.stalls_left = where(
            reached, self.max_stalled, where(ended, own.stalls_left - 1.0, own.stalls_left)
        )
        own.rounds = where(ended, own.rounds + 1.0, own.rounds)
        own.inner_steps = where(ended, 0.0, own.inner_steps)
        return (own.stalls_left <= 0.0) | (own.rounds >= self.max_outer)


def relaxed_error(ws: Workspace) -> Value:
    """The infinity norm of K_ρ."""
    imbalance(ws, 0.0 * ws.ones, ws.scratch_a)
    error = magnitude(ws, ws.scratch_a)
    for k in span(ws.m):
        error = largest(error, abs(ws.slack[k] * ws.dual[k] - target_product(ws, k, ws.barrier)))
    return error
