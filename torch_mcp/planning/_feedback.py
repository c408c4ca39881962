"""Feedback equilibria: each step is a game of its own, with models of the costs to go after it.

The models are lagged values: see `_riccati`. Newton's matrix is then block triangular in time, and
its step is the forward pass of the iterative linear-quadratic method. With a bar for a lagged
value, and the symbols of `_riccati`, agent i's cost at each step gains

    p_i'(y - ȳ) + ½ (y - ȳ)'P_i (y - ȳ) + ½ Σ δ (u_i - ū_i)²

and z ends with three more blocks, whose rows of F are:

    the gains K           K - K̄
    the monitor t         t - t̄ + the convexification, if there is any, and otherwise t
    the barrier's weight  0 <= σ ⟂ 1, so that σ equals the solver's barrier

The monitor's row has a unit slope, and is zero only if every agent is at a minimum at every step.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..dynamics import Implicit
from ..problems._base import Opening, Term, earlier
from ..results._parts import Part
from ._clauses import Clause, Tables
from ._course import Course
from ._layout import Named, StagedLayout
from ._riccati import CARRIED, Models, RiccatiStep, symmetric
from ._step import Params, Vectors
from ._terms import list_terms

# Of the gains' own rows, whose lag no step can foresee. A power of two leaves their zeros exact.
_SCALE = 0.125
_REFUSED = (
    *("rate_cost", "rate_bounds", "equalities", "terminal_equalities", "initial_cost"),
    *("state_bound_cost", "control_horizon"),
)


def refuse_with_feedback(course: Course, leader: int | None) -> None:
    """What makes a cost to go depend on more than the state, or has no gain."""
    used = [("leader", leader is not None), ("previous_control", course.previous_control)]
    for agent in course.agents:
        used += [(name, getattr(agent, name) is not None) for name in _REFUSED]
        used += [
            ("held_controls", agent.held_controls > 0),
            ("periodic", agent.periodic),
            ("implicit dynamics", isinstance(agent.dynamics, Implicit)),
        ]
    if name := next((name for name, is_used in used if is_used), None):
        raise ValueError(
            f"information='feedback' cannot be combined with {name}. Write it with more states "
            "and costs, or use information='open_loop'."
        )


def refuse_options(course: Course, options: Mapping[str, float | None]) -> None:
    if options["elastic"] is not None:
        raise ValueError("information='feedback' cannot be combined with elastic. Use smoothing.")
    used = {name: getattr(course, name) for name in ("shared_constraints", "pair_constraints")}
    for i, agent in enumerate(course.agents):
        used |= {
            f"agents[{i}].{x}": getattr(agent, x) for x in ("constraints", "terminal_constraints")
        }
        is_bounded = any(course.may_be_limited(i, "state", side).any() for side in range(2))
        used[f"agents[{i}].state_bounds"] = is_bounded or None
    if not options["smoothing"] and (name := next((x for x in used if used[x] is not None), None)):
        raise ValueError(
            f"With information='feedback', {name} needs smoothing > 0, and then counts as a "
            "barrier cost of that weight. Pass smoothing, or write it as a cost."
        )


def with_gains(course: Course, layout: StagedLayout) -> StagedLayout:
    """With the gains, the monitor and the barrier's weight."""
    shape = course.horizon, sum(course.control_sizes), sum(course.state_sizes)
    gains = layout.size + np.arange(math.prod(shape)).reshape(shape)
    own = np.split(gains, np.cumsum(course.control_sizes)[:-1], 1)
    parts = *layout.parts, *(Part.at("gains", x, per_player=True) for x in own)
    names = *layout.names, *(Named(f"agent {i}'s gains{{}}", x[None]) for i, x in enumerate(own))
    names += (Named("the curvature of some agent's cost to go", gains[-1:, -1:, -1] + 1),)
    opening = Opening(tuple(range(layout.size)), layout.primal_count or 0)  # the open-loop game
    return replace(
        layout, size=layout.size + gains.size + 2, opening=opening, parts=parts, names=names
    )


def tail_bound(size: int, side: int, bound: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    head = bound(*arguments)
    tail = head.new_full((size - len(head) - 1,), math.inf if side else -math.inf)
    return torch.cat([head, tail, head.new_full((1,), math.inf if side else 0.0)])


def terms(tables: Tables, layout: StagedLayout) -> Iterator[Term]:
    step = RiccatiStep(tables, layout)
    steps = torch.arange(tables.course.horizon)
    writes = torch.arange(len(steps) * sum(step.sizes)).view(len(steps), -1)
    now = Models._make(earlier(writes).split(step.sizes, 1))
    later = Models._make(torch.cat([x[1:], torch.full_like(x[:1], -1)]) for x in now)
    reads = torch.cat([*step.reads, *later[CARRIED]], 1)
    yield Term("lagged", step, reads.flip(0), writes.flip(0), steps.flip(0))
    monitor, sigma = torch.tensor([[[layout.size - 2]], [[layout.size - 1]]])
    gains = torch.arange(-now.gains.numel(), 0).view(now.gains.shape) + monitor
    yield Term("f", _difference, torch.cat([gains, now.gains], 1), gains, steps)
    yield Term("f", lambda values, *_: torch.ones_like(values), sigma, sigma, steps[:1])
    reads = torch.cat([monitor, now.convexification[:1], now.monitor[:1]], 1)
    yield Term("f", _monitor_row, reads, monitor, steps[:1])
    agents = range(len(tables.course.agents))
    yield from list_terms(tables, layout, (_to_go(tables, i, now, later) for i in agents))


def _difference(values: Tensor, *_: Tensor) -> Tensor:
    return _SCALE * torch.sub(*values.chunk(2))


def _monitor_row(values: Tensor, *_: Tensor) -> Tensor:
    t, convexification, lagged_t = values.split(1)
    return t + (convexification - lagged_t).where(convexification > 0, 0.0)


def _to_go(tables: Tables, i: int, now: Models, later: Models) -> Clause:
    """The model of agent i's cost to go, and its damping."""
    count = len(tables.course.agents)

    def cost(vectors: Vectors, _: Params) -> Tensor:
        u, lagged_y, lagged_u, delta, p, triangle = vectors[count:]
        dy = torch.cat([*vectors[:count]]) - lagged_y
        du = u - lagged_u
        P_dy = (symmetric(triangle, len(dy)) * dy).sum(1)
        return (((p + P_dy / 2) * dy).sum() + (delta * du * du).sum() / 2)[None]

    own = (x.split(tables.course.control_sizes, 1)[i] for x in (now.controls, now.damping))
    model = (x.unflatten(1, (count, -1))[:, i] for x in (later.slopes, later.curvatures))
    lagged = [x[None, :, None] for x in (now.states, *own, *model)]
    reads = [*tables.states(i), tables.controls[i], *lagged]
    return Clause(reads, own=[i, *tables.course.copied(i), count], viewer=i, cost=cost)
