"""Games between dynamical systems over a horizon."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._solution import Part
from ..dynamics import Dynamics
from ..problems._base import Described, Function, Layout
from ..problems._bounds import checked_bounds, spread_bound
from ..problems._game import Game, Player, Variables


class Agent(Described):
    """One player of a `TrajectoryGame`. Its functions describe one step of one instance.

    `states` and `controls` are tuples with every player's: a control, and the state it leads to.

    Args:
        dynamics: a `Dynamics`.
        stage_cost: `stage_cost(states, controls, *params)`, summed over the horizon.
        terminal_cost: `terminal_cost(states, *params)`, of the last states.
        state_bounds, control_bounds: `(lower, upper)`, each None, a number, a vector or a function
            of `*params`. They hold at every step.
        constraints: `constraints(states, controls, *params) >= 0` at every step.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        stage_cost: Function,
        *,
        terminal_cost: Function | None = None,
        state_bounds: Sequence[Any] = (None, None),
        control_bounds: Sequence[Any] = (None, None),
        constraints: Function | None = None,
    ) -> None:
        if not isinstance(dynamics, Dynamics):
            raise TypeError(
                f"dynamics must be a Dynamics, got {type(dynamics).__name__}. "
                "Wrap a function as Dynamics(step, state_size, control_size)."
            )
        self.dynamics = dynamics
        self.stage_cost = _checks.function("stage_cost", stage_cost)
        self.terminal_cost = _checks.function("terminal_cost", terminal_cost, optional=True)
        self.constraints = _checks.function("constraints", constraints, optional=True)
        self.state_bounds = _bound_pair("state_bounds", state_bounds)
        self.control_bounds = _bound_pair("control_bounds", control_bounds)


def _bound_pair(name: str, pair: Any) -> tuple[Any, Any]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair (lower, upper), got {pair!r}.")
    return checked_bounds(pair[0], pair[1], prefix=f"{name}' ")


class TrajectoryGame(Game):
    """A `Game` in which each agent chooses `horizon` controls and the states that they lead to.

    The layer takes `initial_state`, then `params`, then `stage_params`. `initial_state` has a row
    for each agent, or is their concatenation if their sizes differ; it is not passed to the
    agents' functions. The solution has `states` and `controls`, `(horizon, size)` for each agent.
    The solver starts from the rollout of zero controls.

    Args:
        agents: the `Agent`s, in order.
        horizon: the number of steps.
        shared_constraints: `shared_constraints(states, controls, *params) >= 0` at every step.
        params: each further parameter's name and shape.
        stage_params: parameters that change along the horizon, with their shape at one step.
            The layer takes `(horizon, *shape)`, and each function receives its own step's.
    """

    def __init__(
        self,
        agents: Sequence[Agent],
        horizon: int,
        *,
        shared_constraints: Function | None = None,
        params: Mapping[str, Any] | None = None,
        stage_params: Mapping[str, Any] | None = None,
    ) -> None:
        if (
            not isinstance(agents, Sequence)
            or not agents
            or not all(isinstance(a, Agent) for a in agents)
        ):
            raise TypeError(f"agents must be a list of one or more Agent, got {agents!r}.")
        horizon = _checks.count("horizon", horizon, least=1)
        shared = _checks.function("shared_constraints", shared_constraints, optional=True)
        params, stage_params = dict(params or {}), dict(stage_params or {})
        if repeated := (params.keys() & stage_params.keys()) | (
            {*params, *stage_params} & {"initial_state"}
        ):
            raise ValueError(f"The parameter name {min(repeated)!r} is taken twice. Rename one.")
        stages = self._stages = Stages(tuple(agents), horizon, shared, len(params))
        players = [
            Player(
                horizon * (agent.dynamics.state_size + agent.dynamics.control_size),
                functools.partial(stages.cost, i),
                functools.partial(stages.defects, i),
                agent.constraints and functools.partial(stages.private, i),
                lower=functools.partial(stages.bound, i, 0),
                upper=functools.partial(stages.bound, i, 1),
            )
            for i, agent in enumerate(agents)
        ]
        sizes = stages.state_sizes
        state_shape = (len(sizes), sizes[0]) if len(set(sizes)) == 1 else sum(sizes)
        per_step = {
            name: (horizon, *_checks.shape(f"stage_params[{name!r}]", shape))
            for name, shape in stage_params.items()
        }
        super().__init__(
            players,
            shared_inequality=shared and stages.shared,
            params={"initial_state": state_shape, **params, **per_step},
            initial_guess=stages.rollout,
        )

    @property
    def horizon(self) -> int:
        return self._stages.horizon

    def _layout(self, *params: Any) -> Layout:
        layout, parts = super()._layout(*params), []
        for agent, own in zip(self._stages.agents, layout.parts, strict=False):
            states = Part("states", own.start, (self.horizon, agent.dynamics.state_size), True)
            parts += [
                states,
                Part("controls", states.stop, (self.horizon, agent.dynamics.control_size), True),
            ]
        return replace(layout, parts=(*layout.parts, *parts))

    def _functions(self) -> dict[str, Any]:
        functions = {"shared_constraints": self._stages.shared_constraints}
        for i, agent in enumerate(self._stages.agents):
            functions[f"agent{i}_dynamics"] = agent.dynamics.step
            for name in ("stage_cost", "terminal_cost", "constraints"):
                functions[f"agent{i}_{name}"] = getattr(agent, name)
        return functions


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
        return torch.cat(
            [self._bound(i, kind, side, params).flatten() for kind in ("state", "control")]
        )

    def rollout(self, initial: Tensor, *params: Any) -> Variables:
        plans = []
        for i, agent in enumerate(self.agents):
            controls, states = self.idle_controls(i, params), [self.by_agent(initial)[i]]
            for t in range(self.horizon):
                states.append(
                    agent.dynamics.step(states[-1], controls[t], *self.at_step(params, t))
                )
            plans.append(torch.cat([*states[1:], controls.flatten()]))
        return tuple(plans)

    def idle_controls(self, i: int, params: tuple[Any, ...]) -> Tensor:
        """Zero controls, or the nearest that the bounds allow."""
        lower, upper = (self._bound(i, "control", side, params) for side in range(2))
        return torch.zeros_like(lower).clamp(lower, upper)

    def by_agent(self, state: Tensor) -> tuple[Tensor, ...]:
        return state.flatten().split(self.state_sizes)

    def at_step(self, params: tuple[Any, ...], t: int) -> tuple[Any, ...]:
        return *params[: self.fixed_count], *(p[t] for p in params[self.fixed_count :])

    def _bound(self, i: int, kind: str, side: int, params: tuple[Any, ...]) -> Tensor:
        agent, name = self.agents[i], f"agents[{i}].{kind}_bounds"
        bound, size = (
            getattr(agent, f"{kind}_bounds")[side],
            getattr(agent.dynamics, f"{kind}_size"),
        )
        if callable(bound) and len(params) > self.fixed_count:
            steps = range(self.horizon)
            return torch.stack(
                [spread_bound(name, bound, (size,), self.at_step(params, t)) for t in steps]
            )
        return spread_bound(name, bound, (size,), params).expand(self.horizon, size)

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
