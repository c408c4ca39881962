"""The users' functions at one step, with their results checked and absent agents masked."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from ..problems._base import Described, Function
from ..problems._bounds import spread_bound
from ._agent import Agent

Vectors = Sequence[Tensor]  # one for each agent
Params = tuple[Any, ...]  # of one step. In a maskable game `present` follows the users' own


class Step(Described):
    """An absent agent pays for its control alone, and its state stays at `rests`.

    Its functions are still evaluated, but on stand-ins for its variables, and their results are
    dropped. So neither a value nor a slope of theirs can reach the others.
    """

    # Games in format 1 lack these.
    pair_constraints: Function | None = None
    pair_cost: Function | None = None
    maskable = False

    def __init__(
        self, agents: tuple[Agent, ...], shared: Function | None,
        pair_constraints: Function | None, pair_cost: Function | None, maskable: bool,
    ) -> None:  # fmt: skip
        self.agents, self.shared_constraints, self.maskable = agents, shared, maskable
        self.pair_constraints, self.pair_cost = pair_constraints, pair_cost
        self.state_sizes = [agent.dynamics.state_size for agent in agents]
        self.rests, self.loosened = [], set()
        for i, kind in itertools.product(range(len(agents) * maskable), ("state", "control")):
            # Bounds that stay constant keep the backward pass on its quick route.
            inside = _inside(*self._bounds(i, kind))
            if inside is None or (kind == "control" and inside.any()):
                self.loosened.add((i, kind))
            if kind == "state":
                self.rests.append(torch.zeros(self.state_sizes[i]) if inside is None else inside)

    def pairs(self) -> list[list[tuple[int, int]]]:
        """Each pair i < j, in groups whose states have the same sizes."""
        groups: dict[tuple[int, int], list[tuple[int, int]]] = {}
        if self.pair_constraints is not None or self.pair_cost is not None:
            for i, j in itertools.combinations(range(len(self.agents)), 2):
                groups.setdefault((self.state_sizes[i], self.state_sizes[j]), []).append((i, j))
        return list(groups.values())

    def stage_cost(self, i: int, states: Vectors, controls: Vectors, params: Params) -> Tensor:
        idle = controls[i].square().sum()[None] if self.maskable else 0.0
        return self._call(i, "stage_cost", (states, controls), params, 1, idle)

    def constraints(self, i: int, states: Vectors, controls: Vectors, params: Params) -> Tensor:
        return self._call(i, "constraints", (states, controls), params, None, 1.0)

    def terminal_cost(self, i: int, states: Vectors, params: Params) -> Tensor:
        return self._call(i, "terminal_cost", (states,), params, 1, 0.0)

    def terminal_equalities(self, i: int, states: Vectors, params: Params) -> Tensor:
        return self._call(i, "terminal_equalities", (states,), params, None, 0.0)

    def terminal_constraints(self, i: int, states: Vectors, params: Params) -> Tensor:
        return self._call(i, "terminal_constraints", (states,), params, None, 1.0)

    def rate_cost(self, i: int, change: Tensor, params: Params) -> Tensor:
        function, here = self.agents[i].rate_cost, self.is_here(i, params)
        assert function is not None
        cost = function(_or_stand_in(here, change), *self.given(params))
        return _or(here, _checks.returned(f"agents[{i}].rate_cost", cost, 1), 0.0)

    def advance(self, i: int, state: Tensor, control: Tensor, params: Params) -> Tensor:
        here, step = self.is_here(i, params), self.agents[i].dynamics.step
        after = step(_or_stand_in(here, state), _or_stand_in(here, control), *self.given(params))
        after = _checks.returned(f"agents[{i}].dynamics", after, self.state_sizes[i])
        return after if here is None else after.where(here, self.rests[i].to(after))

    def shared_rows(self, states: Vectors, controls: Vectors, params: Params) -> Tensor:
        assert self.shared_constraints is not None
        if self.maskable:
            here = params[-1].bool().unbind()
            states = [x.where(h, r.to(x)) for x, h, r in zip(states, here, self.rests, strict=True)]
            controls = [u.where(h, 0.0) for u, h in zip(controls, here, strict=True)]
        values = self.shared_constraints(tuple(states), tuple(controls), *self.given(params))
        return _checks.returned("shared_constraints", values)

    def of_pair(self, name: str, a: Tensor, b: Tensor, present: Tensor, params: Params) -> Tensor:
        """`pair_cost` or `pair_constraints`. `present` has two entries if the game is maskable."""
        if (function := getattr(self, name)) is None:
            return a.new_zeros(0)
        both, is_cost = (present[0] * present[1]).bool() if self.maskable else None, "cost" in name
        value = function(_or_stand_in(both, a), _or_stand_in(both, b, 1.0), *self.given(params))
        return _or(both, _checks.returned(name, value, 1 if is_cost else None), float(not is_cost))

    def limit(self, i: int, kind: str, side: int, params: Params) -> Tensor:
        name, bounds, size = self._bounds(i, kind)
        value = spread_bound(name, bounds[side], (size,), self.given(params))
        if self.maskable and (i, kind) in self.loosened:
            return _or(self.is_here(i, params), value, math.inf if side else -math.inf)
        return value

    def idle_control(self, i: int, params: Params) -> Tensor:
        """A zero control, or the nearest that the bounds allow."""
        lower, upper = (self.limit(i, "control", side, params) for side in range(2))
        return torch.zeros_like(lower).clamp(lower, upper)

    def by_agent(self, state: Tensor) -> tuple[Tensor, ...]:
        return state.flatten().split(self.state_sizes)

    def given(self, params: Params) -> Params:
        """Those that the users' functions take."""
        return params[:-1] if self.maskable else params

    def is_here(self, i: int, params: Params) -> Tensor | None:
        return params[-1][i].bool() if self.maskable else None

    def _bounds(self, i: int, kind: str) -> tuple[str, Sequence[Any], int]:
        agent, name = self.agents[i], f"agents[{i}].{kind}_bounds"
        return name, getattr(agent, f"{kind}_bounds"), getattr(agent.dynamics, f"{kind}_size")

    def _call(
        self, i: int, name: str, arguments: Sequence[Vectors], params: Params, size: int | None,
        if_absent: Tensor | float,
    ) -> Tensor:  # fmt: skip
        """A function of agent i that reads everyone's vectors. One that it lacks has no values."""
        if (function := getattr(self.agents[i], name)) is None:
            return arguments[0][i].new_zeros(0)
        here = self.is_here(i, params)
        masked = ((*xs[:i], _or_stand_in(here, xs[i]), *xs[i + 1 :]) for xs in arguments)
        value = function(*masked, *self.given(params))
        return _or(here, _checks.returned(f"agents[{i}].{name}", value, size), if_absent)


def _or(here: Tensor | None, value: Tensor, otherwise: Tensor | float) -> Tensor:
    return value if here is None else value.where(here, otherwise)


def _or_stand_in(here: Tensor | None, x: Tensor, shift: float = 0.0) -> Tensor:
    """Values at which few functions are singular."""
    if here is None:
        return x
    return x.where(here, torch.linspace(0.3, 0.7, len(x), dtype=x.dtype, device=x.device) + shift)


def _inside(name: str, bounds: Sequence[Any], size: int) -> Tensor | None:
    """A point strictly within constant bounds, with zeros wherever they allow that."""
    if any(callable(bound) or bound.requires_grad for bound in bounds):
        return None
    lower, upper = (spread_bound(name, bound, (size,), ()).cpu() for bound in bounds)
    point = (lower + 1).where(upper == math.inf, (lower + upper) / 2)
    point = point.where(lower > -math.inf, upper - 1).where((lower >= 0) | (upper <= 0), 0.0)
    return point if (lower < upper).all() else None
