"""Games between dynamical systems over a horizon."""

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from .. import _checks
from .._solution import Part
from ..problems._base import Function, Layout, Term
from ..problems._game import Game, Player
from ._agent import Agent
from ._stages import Stages
from ._terms import list_terms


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

    def _terms(self, layout: Layout, sparse: Collection[str]) -> list[Term]:
        whole = super()._terms(layout, sparse)
        # A subclass's own F has no stages, and a sparse parameter has no rows in one piece.
        if type(self).F is not Game.F or {"initial_state", *self._stepped()} & {*sparse}:
            return whole
        bounds = [term for term in whole if term.output in ("lower", "upper")]
        return [*list_terms(self._stages, layout), *bounds]

    def _stepped(self) -> list[str]:
        return list(self.params)[1 + self._stages.fixed_count :]

    def _functions(self) -> dict[str, Any]:
        functions = {"shared_constraints": self._stages.shared_constraints}
        for i, agent in enumerate(self._stages.agents):
            functions[f"agent{i}_dynamics"] = agent.dynamics.step
            for name in ("stage_cost", "terminal_cost", "constraints"):
                functions[f"agent{i}_{name}"] = getattr(agent, name)
        return functions
