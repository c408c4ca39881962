"""The functions of one step, applied along the horizon."""

import functools
from typing import Any

import torch
from torch import Tensor

from ..problems._base import Function
from ..problems._game import Variables
from ._step import Params, Step, Vectors


class Stages(Step):
    """A game's functions of whole plans. Their `params` have a row for each step, where they vary.

    A player's multipliers are those of each step, then those of the terminal conditions.
    """

    def __init__(self, horizon: int, fixed_count: int, *rest: Any) -> None:
        super().__init__(*rest)
        self.horizon = horizon
        self.fixed_count = fixed_count  # of the parameters; the next have a row for each step

    def cost(self, i: int, plans: Variables, initial: Tensor, *params: Any) -> Tensor:
        states, controls = self._split(plans)
        costs = [self._each_step(functools.partial(self.stage_cost, i), params, states, controls)]
        costs.append(self.terminal_cost(i, *self._last(states, params)))
        if self.agents[i].rate_cost is not None and self.horizon > 1:
            rate, later = functools.partial(self.rate_cost, i), self.at_step(params, slice(1, None))
            costs.append(self._each_step(rate, later, controls[i].diff(dim=0)))
        for pairs in self.pairs() if self.pair_cost is not None else ():
            if own := [pair for pair in pairs if i in pair]:
                costs.append(self._each_pair("pair_cost", own, states, params))
        return torch.cat([cost.flatten() for cost in costs]).sum()

    def defects(self, i: int, plans: Variables, initial: Tensor, *params: Any) -> Tensor:
        states, controls = self._own(i, plans[i])
        before = torch.cat([self.by_agent(initial)[i][None], states[:-1]])
        rows = states - self._each_step(
            functools.partial(self.advance, i), params, before, controls
        )
        if self.agents[i].terminal_equalities is None:
            return rows
        last = self.terminal_equalities(i, *self._last(self._split(plans)[0], params))
        return torch.cat([rows.flatten(), last])

    def private(self, i: int, plans: Variables, initial: Tensor, *params: Any) -> Tensor:
        states, controls = self._split(plans)
        rows = self._each_step(functools.partial(self.constraints, i), params, states, controls)
        if self.agents[i].terminal_constraints is None:
            return rows
        return torch.cat(
            [rows.flatten(), self.terminal_constraints(i, *self._last(states, params))]
        )

    def shared(self, plans: Variables, initial: Tensor, *params: Any) -> Tensor:
        """At each step `shared_constraints`, then each pair's."""
        (states, controls), rows = self._split(plans), []
        if self.shared_constraints is not None:
            rows.append(self._each_step(self.shared_rows, params, states, controls))
        for pairs in self.pairs() if self.pair_constraints is not None else ():
            rows.append(self._each_pair("pair_constraints", pairs, states, params).flatten(1))
        return torch.cat(rows, 1) if rows else states[0][:, :0]

    def bound(self, i: int, side: int, initial: Tensor, *params: Any) -> Tensor:
        kinds = (functools.partial(self.limit, i, kind, side) for kind in ("state", "control"))
        return torch.cat([self._along(at_step, params).flatten() for at_step in kinds])

    def rollout(self, initial: Tensor, *params: Any) -> Variables:
        idle = [self.idle_controls(i, params) for i in range(len(self.agents))]
        return self.follow(idle, initial, *params)

    def follow(self, controls: Vectors, initial: Tensor, *params: Any) -> Variables:
        """The plans that these controls make."""
        plans = []
        for i, (start, own) in enumerate(zip(self.by_agent(initial), controls, strict=True)):
            states, here = [start], self.is_here(i, params)
            for t in range(self.horizon):
                states.append(self.advance(i, states[-1], own[t], self.at_step(params, t)))
            own = own if here is None else own.where(here, 0.0)
            plans.append(torch.cat([*states[1:], own.flatten()]))
        return tuple(plans)

    def idle_controls(self, i: int, params: Params) -> Tensor:
        return self._along(functools.partial(self.idle_control, i), params)

    def varying(self, count: int) -> range:
        """Which of so many parameters have a row for each step."""
        return range(self.fixed_count, count - self.maskable)

    def at_step(self, params: Params, t: int | slice) -> Params:
        varying = self.varying(len(params))
        return tuple(p[t] if k in varying else p for k, p in enumerate(params))

    def _last(self, states: Vectors, params: Params) -> tuple[Vectors, Params]:
        return [own[-1] for own in states], self.at_step(params, -1)

    def _along(self, function: Function, params: Params) -> Tensor:
        """A row for each step, from a function of that step's parameters."""
        if not self.varying(len(params)):
            return function(params).expand(self.horizon, -1)
        return self._each_step(function, params)

    def _own(self, i: int, plan: Tensor) -> tuple[Tensor, Tensor]:
        edge = self.horizon * self.state_sizes[i]
        return plan[:edge].reshape(self.horizon, -1), plan[edge:].reshape(self.horizon, -1)

    def _split(self, plans: Variables) -> tuple[Variables, Variables]:
        states, controls = zip(*(self._own(i, plan) for i, plan in enumerate(plans)), strict=True)
        return states, controls

    def _each_step(self, function: Function, params: Params, *trajectories: Any) -> Tensor:
        rows = self.varying(len(params))

        def one(vectors: Any, current: Params) -> Tensor:
            return function(*vectors, (*params[: rows.start], *current, *params[rows.stop :]))

        return torch.func.vmap(one)(trajectories, params[rows.start : rows.stop])

    def _each_pair(
        self, name: str, pairs: list[tuple[int, int]], states: Vectors, params: Params
    ) -> Tensor:
        """Shape `(horizon, pairs, values)`."""
        a, b = (torch.stack([states[i] for i in side], 1) for side in zip(*pairs, strict=True))
        present = params[-1][torch.tensor(pairs)] if self.maskable else a[0, :, :0]

        def one(a: Tensor, b: Tensor, at_step: Params) -> Tensor:
            of_pair = functools.partial(self.of_pair, name, params=at_step)
            return torch.func.vmap(of_pair)(a, b, present)

        return self._each_step(one, params, a, b)
