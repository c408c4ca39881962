"""A crowd's functions as three small problems: one agent's plan, and a pair's cost and constraints
at one step. Each compiles once, and is evaluated as a batch.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks
from ..backends.native._job import select
from ..backends.tensor._evaluators import Evaluator, over_batch
from ..compat._transforms import gradients
from ..compiler.tracing._trace import CPU
from ..derivatives._equations import equation
from ..derivatives._products import compiled_product
from ..dynamics import Dynamics
from ..planning._agent import Agent
from ..planning._trajectory import TrajectoryGame
from ..problems._base import Described, Function, Layout, Problem
from ..problems._bounds import BoundLike
from ..problems._named import Returned, read_rows
from ..runtime._backends import Backends


class Rules(Described):
    """The user's functions."""

    def __init__(
        self, dynamics: Dynamics, stage_cost: Function, horizon: int, pair_cost: Function | None,
        pair_constraints: Function | None, control_bounds: Sequence[BoundLike] | None,
    ) -> None:  # fmt: skip
        bounds = (None, None) if control_bounds is None else control_bounds
        self.agent = Agent(dynamics, stage_cost, control_bounds=bounds)
        if dynamics.joint or not dynamics.state_size:
            raise ValueError(
                "dynamics must move one agent's own state, and these are joint or stateless. Use a "
                "TrajectoryGame for those."
            )
        self.horizon = _checks.count("horizon", horizon, least=1)
        self.pair_cost = _checks.function("pair_cost", pair_cost, optional=True)
        self.pair_constraints = _checks.function(
            "pair_constraints", pair_constraints, optional=True
        )

    def plan(self, data: _checks.Shape | None) -> TrajectoryGame:
        own, moves = self.agent, self.agent.dynamics
        given = functools.partial(_with_data, data is None)
        agent = Agent(
            type(moves)(given(moves.step), moves.state_size, moves.control_size),
            given(functools.partial(_stage_cost, own)),
            control_bounds=[given(x) if callable(x) else x for x in own.control_bounds],
        )
        return TrajectoryGame([agent], self.horizon, stage_params=_params(data))


def _params(data: _checks.Shape | None) -> dict[str, _checks.Shape]:
    return {} if data is None else {"data": data}


def _with_data(is_missing: bool, function: Function) -> Function:
    return functools.partial(_with_none, function) if is_missing else function


def _with_none(function: Function, *arguments: object) -> object:
    return function(*arguments, None)


def _stage_cost(
    agent: Agent, states: Sequence[Tensor], controls: Sequence[Tensor], data: Tensor | None
) -> Tensor:
    return _checks.returned("stage_cost", agent.stage_cost(states[0], controls[0], data), 1)


class Meeting(Problem):
    """z is two agents' states, and then any multipliers."""

    def __init__(self, rules: Rules, data: _checks.Shape | None) -> None:
        super().__init__(_params(data))
        self._rules, self._size = rules, rules.agent.dynamics.state_size

    def _call(self, name: str, states: Sequence[Tensor], params: Sequence[Tensor]) -> Returned:
        return getattr(self._rules, name)(*states, params[0] if params else None)

    def _layout(self, *params: Tensor) -> Layout:
        return Layout(2 * self._size)

    def _bounds(self, layout: Layout, *params: Tensor) -> tuple[Tensor, Tensor]:
        endless = torch.full((layout.size,), math.inf, dtype=torch.float64)
        return -endless, endless


class PairCost(Meeting):
    """F is the gradient by the first state, and then the cost."""

    def F(self, z: Tensor, *params: Tensor) -> Tensor:
        def cost(own: Tensor) -> tuple[Tensor, Tensor]:
            value = self._call("pair_cost", (own, z[self._size :]), params)
            value = _checks.returned("pair_cost", value, 1)
            return value.sum(), value

        return torch.cat([*gradients(cost, z[: self._size]), z.new_zeros(self._size - 1)])


class PairConstraints(Meeting):
    """F is the multipliers' force on both states, and then the constraints."""

    def _layout(self, *params: Tensor) -> Layout:
        states = torch.linspace(0.2, 0.8, 2 * self._size, dtype=torch.float64)
        return Layout(2 * self._size + len(self._rows(states, params)))

    def _rows(self, states: Tensor, params: Sequence[Tensor]) -> Tensor:
        rows = self._call("pair_constraints", states.chunk(2), params)
        return read_rows("pair_constraints", rows).flat

    def F(self, z: Tensor, *params: Tensor) -> Tensor:
        def work(states: Tensor) -> tuple[Tensor, Tensor]:
            rows = self._rows(states, params)
            return -(rows * z[2 * self._size :]).sum(), rows

        return torch.cat(gradients(work, z[: 2 * self._size]))


class Part(NamedTuple):
    """One of those problems, with its flat inputs at each place."""

    backends: Backends
    inputs: list[Tensor]

    @property
    def evaluator(self) -> Evaluator:
        return self.backends.evaluator(CPU)

    def at(self, places: Tensor) -> "Part":
        return Part(self.backends, select(self.inputs, places))

    def pull_back(
        self, z: Tensor, weights: Tensor, solved: Tensor, wanted: Sequence[bool], smoothing: float
    ) -> Sequence[Tensor | None]:
        """The inputs' gradients, from the weights of the rows of its active set's equations."""
        if not any(wanted):
            return [None] * len(wanted)
        if (product := compiled_product(self.backends, tuple(wanted), CPU)) is not None:
            lower, upper, _ = self.evaluator.limits(z, self.inputs)
            return product(z, weights.where((lower < z) & (z < upper), 0.0), self.inputs, solved)
        one = functools.partial(equation, self.backends.model, smoothing)
        with torch.enable_grad():
            leaves = [
                x.detach().requires_grad_(w) for x, w in zip(self.inputs, wanted, strict=True)
            ]
            values = over_batch(one, z[solved], [torch.tensor([False]), *select(leaves, solved)])
            if values.requires_grad:
                values.backward(-weights[solved])
        return [x.grad for x in leaves]
