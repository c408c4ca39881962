"""Feedback equilibria: the gains with which each agent expects the others to react.

Given the gains K, agent i solves an ordinary program: see `_clauses.View`. They come from each
agent's second-order model of its cost to go, backwards from the last step. With v = (x, u):

    H_i = ∇²_v [cost_i(f(v), u) + λ_i'f(v)] + f_v' P_i f_v
    0 = (H_i)[u_i, x] + (H_i)[u_i, u] K          P_i ← [I; K]' H_i [I; K]

Newton's steps hold K fixed, as the iterative linear-quadratic method does.
"""

import functools
import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compat._transforms import gradients
from ..dynamics import Implicit
from ..problems._base import Term, earlier
from ..results._parts import Part
from ._clauses import Tables
from ._course import Course
from ._layout import Named, StagedLayout
from ._step import Params, Vectors
from ._terms import in_whole

_SCALE = float(os.environ.get("KS", 1e-3))  # of the gains' own rows, whose lag no step can foresee
_HELD = 1e30


def refuse_with_feedback(course: Course, leader: int | None) -> None:
    """What makes a cost to go depend on more than the state, or has no gain."""
    used = {"leader": leader is not None, "previous_control": course.previous_control}
    for agent in course.agents:
        names = "rate_cost rate_bounds equalities terminal_equalities initial_cost state_bound_cost"
        used |= {name: True for name in names.split() if getattr(agent, name) is not None}
        used |= {"held_controls": True} if agent.held_controls else {}
        used |= {"implicit dynamics": True} if isinstance(agent.dynamics, Implicit) else {}
    if name := next((name for name, is_used in used.items() if is_used), None):
        raise ValueError(
            f"information='feedback' cannot be combined with {name}. Write it with more states "
            "and costs, or use information='open_loop'."
        )


def refuse_options(course: Course, options: Mapping[str, Any]) -> None:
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


def with_gains(tables: Tables, layout: StagedLayout) -> StagedLayout:
    """z ends with the gains, and with σ: from 0 <= σ ⟂ 1, it is the barrier's weight."""
    gains = (layout.size + tables.gains[:, :, 0]).numpy()
    own = np.split(gains, np.cumsum(tables.course.control_sizes)[:-1], 2)
    parts = *layout.parts, *(Part.at("gains", x[0], True) for x in own)
    names = *layout.names, *(Named(f"agent {i}'s gains{{}}", x) for i, x in enumerate(own))
    return replace(layout, size=layout.size + gains.size + 1, parts=parts, names=names)


def tail_bound(size: int, side: int, bound: Callable[..., Tensor], *arguments: Any) -> Tensor:
    head = bound(*arguments)
    tail = head.new_full((size - len(head) - 1,), math.inf if side else -math.inf)
    return torch.cat([head, tail, head.new_full((1,), math.inf if side else 0.0)])


def gain_terms(tables: Tables, layout: StagedLayout) -> Iterator[Term]:
    course, lagged = tables.course, tables.gains[0, :, 0].flatten(1)
    (horizon, _), steps, sweep = (
        lagged.shape,
        torch.arange(course.horizon),
        _Sweep(tables, layout),
    )
    # Each step hands on a one, to show that it is not the last, and each agent's P.
    handed = lagged.numel() + torch.arange(horizon * sweep.handed).view(horizon, -1)
    later = torch.cat([earlier(handed[1:]), torch.full_like(handed[:1], -1)])
    reads, writes = torch.cat([*sweep.reads.values(), later], 1), torch.cat([lagged, handed], 1)
    yield Term("lagged", sweep, reads.flip(0), writes.flip(0), steps.flip(0))
    gains, weight = layout.size - 1 - lagged.numel() + lagged, torch.tensor([[layout.size - 1]])
    yield Term("f", _difference, torch.cat([gains, earlier(lagged)], 1), gains, steps)
    yield Term("f", lambda values, *_: torch.ones_like(values), weight, weight, steps[:1])


def _difference(values: Tensor, *_: Any) -> Tensor:
    return _SCALE * torch.sub(*values.chunk(2))


class _Sweep:
    """One step of the recursion."""

    def __init__(self, tables: Tables, layout: StagedLayout) -> None:
        course = self._course = tables.course
        n = sum(course.state_sizes)
        self.handed = 1 + len(course.agents) * n * (n + 1) // 2
        vectors = {"x": tables.before(None), "u": tables.controls, "after": tables.states(None)}
        self.reads: dict[Any, Tensor] = {
            name: in_whole(tables, layout, torch.cat(x, -1))[0, :, 0] for name, x in vectors.items()
        }
        self.reads["weight"] = torch.full((course.horizon, 1), layout.size - 1)
        for key, duals in layout.duals.items():
            self.reads[key] = torch.tensor(duals[0]).flatten(1).expand(course.horizon, -1)

    def __call__(self, values: Tensor, initial: Tensor, *params: Any) -> Tensor:
        course, sizes = self._course, [x.shape[1] for x in self.reads.values()]
        *split, has_later, packed = values.split([*sizes, 1, self.handed - 1])
        given = dict(zip(self.reads, split, strict=True))
        x, u, after, weight = (given[name] for name in ("x", "u", "after", "weight"))
        n, m, agents = len(x), len(u), range(len(course.agents))
        upper = torch.triu_indices(n, n)
        square = torch.zeros(n, n, dtype=torch.int64)
        square[upper[0], upper[1]] = square[upper[1], upper[0]] = torch.arange(upper.shape[1])
        curves = packed.view(len(agents), -1)[:, square]

        def move(v: Tensor) -> Tensor:
            states, controls = course.by_agent(v[:n]), v[n:].split(course.control_sizes)
            return torch.cat([course.advance(i, states, controls, params) for i in agents])

        v, identity = torch.cat([x, u]), torch.eye(n + m, dtype=x.dtype, device=x.device)
        slopes, models, rows = torch.cat([_jacobian(move, v), identity[n:]]), [], []
        stiffness = {
            kind: torch.cat([self._stiffness(i, kind, own, weight, params) for i, own in enumerate(z)])
            for kind, z in (("state", course.by_agent(after)), ("control", u.split(course.control_sizes)))
        }  # fmt: skip
        is_free = stiffness["control"] < _HELD
        barriers = torch.cat(
            [stiffness["state"].clamp(max=_HELD), stiffness["control"].where(is_free, 0.0)]
        )
        owners = torch.tensor(
            [
                i
                for sizes in (course.state_sizes, course.control_sizes)
                for i in agents
                for _ in range(sizes[i])
            ]
        )
        for i in agents:
            cost = functools.partial(self._cost, i, given, has_later[0] > 0, params)
            outer = _hessian(cost, torch.cat([after, u])) + torch.nn.functional.pad(
                curves[i], (0, m, 0, m)
            )
            outer = outer + torch.diag(barriers * (owners == i).to(barriers))
            costate = self._costate(i, given)
            inner = _hessian(lambda v, costate=costate: costate @ move(v), v)
            own = [k for k in range(n, n + m) if owners[k] == i]
            models.append((outer, inner))
            rows.append(_times(_times(slopes[:, own].T, outer), slopes) + inner[own])
        coupling = torch.cat(rows).where(is_free[:, None], identity[n:])
        gains = -torch.linalg.solve(coupling[:, n:], coupling[:, :n]).where(is_free[:, None], 0.0)
        closed = torch.cat([identity[:n, :n], gains])
        whole = _times(slopes, closed)
        handed = (
            (_times(whole.T, _times(outer, whole)) + _times(closed.T, _times(inner, closed)))[
                upper[0], upper[1]
            ]
            for outer, inner in models
        )
        return torch.cat([gains.flatten(), torch.ones_like(weight), *handed])

    def _stiffness(self, i: int, kind: str, z: Tensor, weight: Tensor, params: Params) -> Tensor:
        """The curvature of the barriers on these variables' bounds, which is huge on a bound."""
        total = torch.zeros_like(z)
        for side in range(2):
            if self._course.may_be_limited(i, kind, side).any():
                bound = self._course.limit(i, kind, side, params).to(z)
                gap = (z - bound.where(~bound.isinf(), 0.0)).square().where(~bound.isinf(), _HELD)
                total = total + (weight / gap.where(gap > 0, 1.0)).where(gap > 0, _HELD)
        return total

    def _costate(self, i: int, given: dict[Any, Tensor]) -> Tensor:
        sizes = enumerate(self._course.state_sizes)
        names = ("dynamics" if j == i else f"dynamics of agent {j}" for j, size in sizes if size)
        return torch.cat([given[i, True, name, ()] for name in names])

    def _cost(
        self, i: int, given: dict[Any, Tensor], has_later: Tensor, params: Params, point: Tensor
    ) -> Tensor:
        """Agent i's at the state after the step and the controls, with its inequalities' barriers."""
        course, n, weight = self._course, len(given["x"]), given["weight"]
        states, controls = course.by_agent(point[:n]), point[n:].split(course.control_sizes)
        fixed = course.by_agent(given["after"]), given["u"].split(course.control_sizes)
        present = (
            params[-course.extras].to(point) if course.maskable else point.new_zeros(len(states))
        )

        def of_pair(name: str, pair: tuple[int, int], states: Vectors) -> Tensor:
            return course.of_pair(
                name, *(states[j] for j in pair), present[list(pair)], params
            ).flat

        def rows(name: str, pairs: Any, states: Vectors, controls: Vectors) -> Tensor:
            if name == "pair_constraints":
                return torch.cat([of_pair(name, pair, states) for pair in pairs])
            if name == "shared_constraints":
                return course.shared_rows(states, controls, params).flat
            return course.rows(
                i, name, params, *(states, controls)[: 2 - ("terminal" in name)]
            ).flat

        costs, final = [course.stage_cost(i, states, controls, params)], [point[:0]]
        if course.agents[i].terminal_cost is not None:
            final.append(course.terminal_cost(i, states, params))
        for pairs in course.pairs() if course.pair_cost is not None else ():
            costs += [of_pair("pair_cost", pair, states) for pair in pairs if i in pair]
        for key, duals in given.items():
            if isinstance(key, tuple) and key[0] in (i, None) and not key[1]:
                change = rows(*key[2:], states, controls) - rows(*key[2:], *fixed)
                barrier = (duals * change).square() / (
                    2 * weight.where(weight > 0, 1.0)
                ) - duals * change
                (final if "terminal" in key[2] else costs).append(barrier)
        return torch.cat(costs).sum() + torch.cat(final).sum().where(~has_later, 0.0)


def _jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    seeds = torch.eye(len(function(x)), dtype=x.dtype, device=x.device)
    return torch.func.vmap(lambda seed: gradients(lambda x: ((function(x) * seed).sum(),), x)[0])(
        seeds
    )


def _hessian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return _jacobian(lambda x: gradients(lambda x: (function(x),), x)[0], x)


def _times(a: Tensor, b: Tensor) -> Tensor:
    return a @ b
