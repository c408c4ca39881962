"""The agents' functions of one step, applied along the horizon."""

import functools
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from ..problems._base import Described, Function
from ..problems._bounds import spread_bound
from ..problems._game import Variables
from ._agent import Agent


class Stages(Described):
    """The agents' functions of one step, as a game's functions of whole plans."""

    def __init__(
        self, agents: tuple[Agent, ...], horizon: int, shared: Function | None, fixed_count: int
    ) -> None:
        self.agents, self.horizon, self.shared_constraints = agents, horizon, shared
        self.fixed_count = fixed_count  # of the parameters; the rest have a row for each step
        self.state_sizes = [agent.dynamics.state_size for agent in agents]

    def cost(self, i: int, plans: Variables, initial: Tensor, *params: Any) -> Tensor:
        agent, (states, controls) = self.agents[i], self._split(plans)
        cost = self._each_step(
            f"agents[{i}].stage_cost", agent.stage_cost, 1, params, states, controls
        ).sum()
        if agent.terminal_cost is None:
            return cost
        last = agent.terminal_cost(tuple(s[-1] for s in states), *self.at_step(params, -1))
        return cost + _checks.returned(f"agents[{i}].terminal_cost", last, 1)

    def defects(self, i: int, plans: Variables, initial: Tensor, *params: Any) -> Tensor:
        states, controls = (own[i] for own in self._split(plans))
        before = torch.cat([self.by_agent(initial)[i][None], states[:-1]])
        name, step = f"agents[{i}].dynamics", self.agents[i].dynamics.step
        return states - self._each_step(name, step, self.state_sizes[i], params, before, controls)

    def private(self, i: int, plans: Variables, initial: Tensor, *params: Any) -> Tensor:
        name, function = f"agents[{i}].constraints", self.agents[i].constraints
        return self._each_step(name, function, None, params, *self._split(plans))

    def shared(self, plans: Variables, initial: Tensor, *params: Any) -> Tensor:
        function = self.shared_constraints
        return self._each_step("shared_constraints", function, None, params, *self._split(plans))

    def bound(self, i: int, side: int, initial: Tensor, *params: Any) -> Tensor:
        kinds = (functools.partial(self._bound, i, kind, side) for kind in ("state", "control"))
        return torch.cat([self._along(at_step, params).flatten() for at_step in kinds])

    def rollout(self, initial: Tensor, *params: Any) -> Variables:
        plans = []
        for i, start in enumerate(self.by_agent(initial)):
            controls, states = self.idle_controls(i, params), [start]
            for t in range(self.horizon):
                states.append(self.advance(i, states[-1], controls[t], self.at_step(params, t)))
            plans.append(torch.cat([*states[1:], controls.flatten()]))
        return tuple(plans)

    def advance(self, i: int, state: Tensor, control: Tensor, at_step: tuple[Any, ...]) -> Tensor:
        after = self.agents[i].dynamics.step(state, control, *at_step)
        return _checks.returned(f"agents[{i}].dynamics", after, self.state_sizes[i])

    def idle_control(self, i: int, at_step: tuple[Any, ...]) -> Tensor:
        """A zero control, or the nearest that the bounds allow."""
        lower, upper = (self._bound(i, "control", side, at_step) for side in range(2))
        return torch.zeros_like(lower).clamp(lower, upper)

    def idle_controls(self, i: int, params: tuple[Any, ...]) -> Tensor:
        return self._along(functools.partial(self.idle_control, i), params)

    def by_agent(self, state: Tensor) -> tuple[Tensor, ...]:
        return state.flatten().split(self.state_sizes)

    def at_step(self, params: tuple[Any, ...], t: int) -> tuple[Any, ...]:
        return *params[: self.fixed_count], *(p[t] for p in params[self.fixed_count :])

    def _bound(self, i: int, kind: str, side: int, at_step: tuple[Any, ...]) -> Tensor:
        agent, name = self.agents[i], f"agents[{i}].{kind}_bounds"
        bound, size = getattr(agent, f"{kind}_bounds"), getattr(agent.dynamics, f"{kind}_size")
        return spread_bound(name, bound[side], (size,), at_step)

    def _along(self, function: Function, params: tuple[Any, ...]) -> Tensor:
        """A row for each step, from a function of that step's parameters."""
        fixed, varying = params[: self.fixed_count], params[self.fixed_count :]
        if not varying:
            return function(fixed).expand(self.horizon, -1)
        return torch.func.vmap(lambda *current: function((*fixed, *current)))(*varying)

    def _split(self, plans: Variables) -> tuple[Variables, Variables]:
        states, controls = [], []
        for plan, size in zip(plans, self.state_sizes, strict=True):
            states.append(plan[: self.horizon * size].reshape(self.horizon, size))
            controls.append(plan[self.horizon * size :].reshape(self.horizon, -1))
        return tuple(states), tuple(controls)

    def _each_step(
        self,
        name: str,
        function: Any,
        size: int | None,
        params: tuple[Any, ...],
        *trajectories: Any,
    ) -> Tensor:
        fixed, varying = params[: self.fixed_count], params[self.fixed_count :]

        def one(states: Any, controls: Any, *current: Tensor) -> Tensor:
            return _checks.returned(name, function(states, controls, *fixed, *current), size)

        return torch.func.vmap(one)(*trajectories, *varying)
