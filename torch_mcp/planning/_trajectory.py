"""Games between dynamical systems over a horizon."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from ..compiler.tracing._promotion import Promotion
from ..layer._arguments import bind, flat_instances, read_arguments
from ..problems._base import Function, Layout, Term, as_float64
from ..problems._game import Game, Player
from ..results._solution import Part
from ._absent import filled_rows, filled_states
from ._agent import Agent
from ._stages import Stages
from ._terms import StagedLayout, list_terms

_OF_AGENTS = (
    *("stage_cost", "terminal_cost", "constraints"),
    *("terminal_constraints", "terminal_equalities", "rate_cost"),
)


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
        pair_constraints, pair_cost: functions of `(state_i, state_j, *params)`, for each pair
            i < j at every step. The constraints are `>= 0` and shared, and both pay the cost.
        maskable: whether the layer takes a last parameter `present`, a boolean for each agent,
            which the functions do not receive. An absent agent has zero controls, is in no pair,
            and may have NaN in its rows of the parameters.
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
        pair_constraints: Function | None = None,
        pair_cost: Function | None = None,
        params: Mapping[str, Any] | None = None,
        stage_params: Mapping[str, Any] | None = None,
        maskable: bool = False,
    ) -> None:
        if (
            not isinstance(agents, Sequence)
            or not agents
            or not all(isinstance(a, Agent) for a in agents)
        ):
            raise TypeError(f"agents must be a list of one or more Agent, got {agents!r}.")
        horizon = _checks.count("horizon", horizon, least=1)
        shared = _checks.function("shared_constraints", shared_constraints, optional=True)
        _checks.function("pair_constraints", pair_constraints, optional=True)
        _checks.function("pair_cost", pair_cost, optional=True)
        if not isinstance(maskable, bool):
            raise TypeError(f"maskable must be True or False, got {maskable!r}.")
        params, stage_params = dict(params or {}), dict(stage_params or {})
        mask = {"present": len(agents)} if maskable else {}
        if repeated := (params.keys() & stage_params.keys()) | (
            {*params, *stage_params} & {"initial_state", *mask}
        ):
            raise ValueError(f"The parameter name {min(repeated)!r} is taken twice. Rename one.")
        stages = self._stages = Stages(
            horizon, len(params), tuple(agents), shared, pair_constraints, pair_cost, maskable
        )
        players = [
            Player(
                horizon * (agent.dynamics.state_size + agent.dynamics.control_size),
                functools.partial(stages.cost, i),
                functools.partial(stages.defects, i),
                None
                if agent.constraints is agent.terminal_constraints is None
                else functools.partial(stages.private, i),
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
            shared_inequality=None if shared is pair_constraints is None else stages.shared,
            params={"initial_state": state_shape, **params, **per_step, **mask},
            initial_guess=stages.rollout,
        )

    @property
    def horizon(self) -> int:
        return self._stages.horizon

    def rollout(
        self, initial_state: Any, controls: Sequence[Any], /, *params: Any, **named: Any
    ) -> tuple[Tensor, ...]:
        """An `init` for the layer: the plans that these controls make, in float64.

        `controls` has `(..., horizon, size)` for each agent. Batch dimensions broadcast.
        """
        stages, given = self._stages, bind(self, (initial_state, *params), named)
        if not isinstance(controls, tuple | list) or len(controls) != len(stages.agents):
            found = len(controls) if isinstance(controls, tuple | list) else type(controls).__name__
            raise TypeError(
                f"controls must be a tuple with one tensor for each of the {len(stages.agents)} "
                f"agents, got {found}."
            )
        arguments = read_arguments(self, given)
        if arguments.patterns:
            raise TypeError(
                f"rollout takes dense parameters, and {min(arguments.patterns)} is sparse."
            )
        values: dict[str, Tensor] = {}
        shapes: dict[str, _checks.Shape] = {}
        for i, (agent, own) in enumerate(zip(stages.agents, controls, strict=True)):
            name, shape = f"controls[{i}]", (self.horizon, agent.dynamics.control_size)
            values[name], shapes[name] = flat_instances(name, as_float64(name, own), shape), shape
        for (name, x), original in zip(arguments.values.items(), given, strict=True):
            is_index = isinstance(original, Tensor | np.ndarray) and name != "initial_state"
            values[name] = x.to(arguments.kinds.get(name, x.dtype)) if is_index else x
        batch = _checks.broadcast({name: x.shape[:-1] for name, x in values.items()})
        device, shapes = arguments.device or values["controls[0]"].device, shapes | self.params

        def follow(*x: Tensor) -> tuple[Tensor, ...]:
            with Promotion(device, {}):
                return stages.follow(x[: len(controls)], *x[len(controls) :])

        function: Function = follow
        for _ in batch:
            function = torch.func.vmap(function)
        whole = (x.to(device).expand(*batch, x.shape[-1]) for x in values.values())
        return function(
            *(x.reshape(batch + s) for x, s in zip(whole, shapes.values(), strict=True))
        )

    def _layout(self, *params: Any) -> Layout:
        layout, stages, parts = super()._layout(*params), self._stages, []
        for agent, own in zip(stages.agents, layout.parts, strict=False):
            states = Part("states", own.start, (self.horizon, agent.dynamics.state_size), True)
            parts += [
                states,
                Part("controls", states.stop, (self.horizon, agent.dynamics.control_size), True),
            ]
        vector, first = functools.partial(torch.full, fill_value=0.5), stages.at_step(params[1:], 0)
        xs, us = ([vector(p.shape[1:]).double() for p in parts[k::2]] for k in range(2))
        private = tuple(len(stages.constraints(i, xs, us, first)) for i in range(len(xs)))
        pairs = tuple(
            len(stages.of_pair("pair_constraints", xs[i], xs[j], torch.ones(2), first))
            for (i, j), *_ in stages.pairs()
        )
        # Terminal conditions make a player's multipliers flat, which hides their steps.
        for kind, widths in (("equality", stages.state_sizes), ("inequality", private)):
            own_parts = (part for part in layout.parts if part.name == f"{kind}_multipliers")
            for part, width in zip(own_parts, widths, strict=True):
                if len(part.shape) == 1 and width:
                    name = "_costates" if kind == "equality" else "_steps"
                    parts.append(Part(name, part.start, (self.horizon, width)))
        return StagedLayout(
            layout.size, (*layout.parts, *parts), layout.primal_count, private, pairs
        )

    def _terms(self, layout: Layout, sparse: Collection[str]) -> list[Term]:
        whole = super()._terms(layout, sparse)
        # A subclass's own F has no stages, and a sparse parameter has no rows in one piece.
        if type(self).F is not Game.F or {"initial_state", *self._stepped()} & {*sparse}:
            return whole
        assert isinstance(layout, StagedLayout)
        bounds = [term for term in whole if term.output in ("lower", "upper")]
        return [*list_terms(self._stages, layout, len(self.params) - 1), *bounds]

    def _stepped(self) -> list[str]:
        names = list(self.params)[1:]
        return [names[k] for k in self._stages.varying(len(names))]

    def _filled(self, params: list[Tensor], sparse: Collection[str]) -> list[Tensor]:
        if not self._stages.maskable:
            return params
        stages, stepped = self._stages, self._stepped()
        (state, *rest, present), shapes = params, list(self.params.items())[1:-1]
        for k, (name, shape) in enumerate(shapes):
            steps, shape = (self.horizon, shape[1:]) if name in stepped else (1, shape)
            if name not in sparse and shape[:1] == (len(stages.agents),) and all(shape):
                rest[k] = filled_rows(rest[k], present, steps)
        if "initial_state" not in sparse:
            state = filled_states(state, present, stages.state_sizes)
        return [state, *rest, present]

    def _functions(self) -> dict[str, Any]:
        names = "shared_constraints", "pair_constraints", "pair_cost"
        functions = {name: getattr(self._stages, name) for name in names}
        for i, agent in enumerate(self._stages.agents):
            functions[f"agent{i}_dynamics"] = agent.dynamics.step
            functions |= {f"agent{i}_{name}": getattr(agent, name) for name in _OF_AGENTS}
        return functions
