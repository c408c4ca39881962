"""Games between dynamical systems over a horizon."""

import copy
import functools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .. import _checks
from ..layer._arguments import bind, flat_instances, read_arguments
from ..problems._base import Function, Layout, Stepped, Term, as_float64
from ..problems._bounds import Bound
from ..problems._game import Game, Player
from . import _feedback
from ._absent import filled_rows, filled_states, owners_of
from ._agent import Agent
from ._broken import broken_at_start
from ._clauses import Tables
from ._course import Field
from ._layout import StagedLayout
from ._motion import Motion
from ._stages import Stages
from ._terms import list_terms

_OF_AGENTS = (
    *("stage_cost", "terminal_cost", "constraints", "terminal_constraints"),
    *("terminal_equalities", "rate_cost", "equalities", "initial_cost", "state_bound_cost"),
    "guess_policy",
)


class TrajectoryGame(Game):
    """A `Game` in which each agent chooses `horizon` controls and the states that they lead to.

    The layer takes `initial_state`, then `params`, then `stage_params`. `initial_state` has a row
    for each agent, or is their concatenation if their sizes differ; it is not passed to the
    agents' functions. The solution has `states` and `controls`, `(horizon, size)` for each agent.
    The solver starts from the rollout of each agent's `guess_policy`, or of zero controls.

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
        previous_control: whether the layer takes a last parameter of that name, laid out as
            `initial_state` is. Rate costs and rate bounds then cover the first step.
        information: "open_loop", or "feedback" if each agent expects the others to react to the
            state. The solution then has `gains`.
        leader: the agent who commits first, if one does. The others play their Nash game.
    """

    def __init__(
        self,
        agents: Sequence[Agent],
        horizon: int,
        *,
        shared_constraints: Function | None = None,
        pair_constraints: Function | None = None,
        pair_cost: Function | None = None,
        params: Mapping[str, _checks.ShapeLike] | None = None,
        stage_params: Mapping[str, _checks.ShapeLike] | None = None,
        maskable: bool = False,
        previous_control: bool = False,
        information: str = "open_loop",
        leader: int | None = None,
    ) -> None:
        if (
            not isinstance(agents, Sequence)
            or not agents
            or not all(isinstance(a, Agent) for a in agents)
        ):
            raise TypeError(f"agents must be a list of one or more Agent, got {agents!r}.")
        params, stage_params = dict(params or {}), dict(stage_params or {})
        stages = Stages(
            agents=tuple(agents),
            horizon=_checks.count("horizon", horizon, least=1),
            fixed_count=len(params),
            shared_constraints=_checks.function(
                "shared_constraints", shared_constraints, optional=True
            ),
            pair_constraints=_checks.function("pair_constraints", pair_constraints, optional=True),
            pair_cost=_checks.function("pair_cost", pair_cost, optional=True),
            information=_checks.choice("information", information, ("open_loop", "feedback")),
            maskable=_checks.flag("maskable", maskable),
            previous_control=_checks.flag("previous_control", previous_control),
        )
        if stages.has_feedback:
            _feedback.refuse_with_feedback(stages, leader)
        extras: dict[str, _checks.Shape] = {"present": (len(agents),)} if maskable else {}
        extras |= {"previous_control": _by_agent(stages.control_sizes)} if previous_control else {}
        if repeated := (params.keys() & stage_params.keys()) | (
            {*params, *stage_params} & {"initial_state", *extras}
        ):
            raise ValueError(f"The parameter name {min(repeated)!r} is taken twice. Rename one.")
        per_step = {
            name: (stages.horizon, *_checks.shape(f"stage_params[{name!r}]", shape))
            for name, shape in stage_params.items()
        }
        state = {"initial_state": _by_agent(stages.state_sizes)}
        self._set_up(stages, {**state, **params, **per_step, **extras}, leader)

    def _set_up(
        self, stages: Stages, params: Mapping[str, _checks.ShapeLike], leader: int | None
    ) -> None:
        self._stages = stages
        super().__init__(
            self._players(), shared_inequality=stages.shared, params=params,
            initial_guess=stages.rollout, leader=leader,
        )  # fmt: skip

    def _players(self) -> tuple[Player, ...]:
        stages = self._stages
        return tuple(
            Player(
                stages.plan_size(i),
                *(functools.partial(f, i) for f in (stages.cost, stages.defects, stages.private)),
                lower=functools.partial(stages.bound, i, 0),
                upper=functools.partial(stages.bound, i, 1),
            )
            for i in range(len(stages.agents))
        )

    def _read_limits(self) -> None:
        if self._stages.read_limits():
            self.players = self._players()

    def _deciding_limits(self) -> Iterator[Bound | None]:
        for agent in self._stages.agents:
            yield from agent.rate_bounds or ()
            if agent.state_bound_cost is not None or self.leader is not None:
                yield from (agent.state_bound_cost, *agent.state_bounds)
            yield from () if self.leader is None else agent.control_bounds

    def _broken_at_start(self, *params: Any) -> str:
        return broken_at_start(self._stages, params)

    @property
    def horizon(self) -> int:
        return self._stages.horizon

    def rollout(
        self,
        initial_state: ArrayLike,
        controls: Sequence[ArrayLike],
        /,
        *params: ArrayLike,
        **named: ArrayLike,
    ) -> tuple[Tensor, ...]:
        """An `init` for the layer: the plans that these controls make, in float64.

        `controls` has `(..., horizon, size)` for each agent. Batch dimensions broadcast.
        """
        self._read_limits()
        stages = self._stages
        control, whole = self._read_controls(controls, bind(self, (initial_state, *params), named))
        batch = control.shape[:-3]
        if stages.maskable:
            here = self._by_scenario(-stages.extras, whole[-stages.extras], batch).bool()
            control = control.where(here[..., None, owners_of(stages.control_sizes)], 0.0)
        motion = self._motion()
        states = [self._by_scenario(0, whole[0], batch).flatten(len(batch) + 1).double()]
        for t in range(self.horizon):
            states.append(motion(states[t], control[..., t, :], self._at_step(whole, t, batch)))
        moved = torch.stack(states[1:], -2).split(stages.state_sizes, -1)
        starts = states[0][..., None, :].split(stages.state_sizes, -1)
        copies = dict[Field, Tensor](enumerate(moved))
        return tuple(
            stages.pack(
                i, copies | {"states": moved[i], "controls": own, "initial": starts[i]},
                missing=0.0, merge=torch.mean,
            )
            for i, own in enumerate(control.split(stages.control_sizes, -1))
        )  # fmt: skip

    def _read_controls(
        self, controls: object, given: Sequence[object]
    ) -> tuple[Tensor, list[Tensor]]:
        """Everyone's, `(..., scenarios, horizon, size)`, and the parameters for that batch."""
        stages = self._stages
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
        values, shapes = dict[str, Tensor](), dict[str, _checks.Shape]()
        for i, own in enumerate(controls):
            name = f"controls[{i}]"
            shapes[name] = stages.shapes(i)["controls"]
            shown = shapes[name][not stages.is_weighted :]
            flat = flat_instances(name, as_float64(name, own), shown)
            chosen = torch.arange(self.horizon, device=flat.device).clamp(
                max=stages.first_repeated(i)
            )
            values[name] = flat.unflatten(-1, shapes[name])[..., chosen, :].flatten(-3)
        for (name, x), original in zip(arguments.values.items(), given, strict=True):
            is_index = isinstance(original, Tensor | np.ndarray) and name != "initial_state"
            x = as_float64(name, x)
            values[name] = x.to(arguments.kinds.get(name, x.dtype)) if is_index else x
        batch = _checks.broadcast({name: x.shape[:-1] for name, x in values.items()})
        device = next((x.device for x in values.values() if not x.is_cpu), None)
        pairs = zip(values.values(), (shapes | self.params).values(), strict=True)
        whole = [x.to(device).expand(*batch, x.shape[-1]).reshape(batch + s) for x, s in pairs]
        return torch.cat(whole[: len(controls)], -1), whole[len(controls) :]

    def _motion(self) -> Motion:
        dims = {k: stepped.dims for k, stepped in self._stepped().items()}
        params = enumerate(self.params.items())
        return Motion(self._stages, {name: x[dims.get(k, 0) :] for k, (name, x) in params if k})

    def _by_scenario(self, k: int, x: Tensor, batch: _checks.Shape) -> Tensor:
        """Parameter k, with a dimension of scenarios after the batch's."""
        if k % len(self.params) in self._stages.tree.varying:
            return x
        own = x.shape[len(batch) :]
        return x.unsqueeze(len(batch)).expand(*batch, self._stages.tree.scenarios, *own)

    def _at_step(self, params: Sequence[Tensor], t: int, batch: _checks.Shape) -> list[Tensor]:
        """What the functions of step t take, for each instance and scenario."""
        found = [self._by_scenario(k, x, batch) for k, x in enumerate(params)]
        for k in self._stages.by_step(len(params)):
            found[k] = found[k].select(len(batch) + 1, t)
        return found[1:]

    def _nash_layout(self, *params: Tensor) -> Layout:
        layout = self._stages.layout(params)
        return _feedback.with_gains(self._stages, layout) if self._stages.has_feedback else layout

    def _nash_terms(self, layout: Layout) -> list[Term]:
        assert isinstance(layout, StagedLayout)
        bounds = [t for t in super()._nash_terms(layout) if t.output in ("lower", "upper")]
        tables = Tables(self._stages, len(self.params))
        if layout.opening is None:
            return [*list_terms(tables, layout), *bounds]
        plain = copy.copy(self._stages)
        plain.information = "open_loop"
        own = replace(layout, size=len(layout.opening.rows))
        opening = [*list_terms(Tables(plain, len(self.params)), own)]
        opening += (replace(t, writes=t.writes[:, : own.size]) for t in bounds)
        bounds = [
            replace(t, function=functools.partial(_feedback.tail_bound, layout.size, k, t.function))
            for k, t in enumerate(bounds)
        ]
        return [
            *_feedback.terms(tables, layout),
            *bounds,
            *layout.opening.terms(opening, layout.size),
        ]

    def _refuse(self, options: Mapping[str, float | None]) -> None:
        super()._refuse(options)
        if self._stages.has_feedback:
            _feedback.refuse_options(self._stages, options)

    def _refuse_closed_loop(self) -> None:
        """Raise if `RecedingHorizon` cannot play it."""

    def _noise(self, layout: Layout, count: int, generator: torch.Generator) -> Tensor:
        """Each state and control swerves once: noise from step to step would only cancel.
        A periodic agent has no fixed start to swerve from, and moves as a whole.
        """
        noise = super()._noise(layout, count, generator)
        bump = torch.linspace(0, math.pi, self.horizon + 2, dtype=noise.dtype)[1:-1, None].sin()
        for agent, own in zip(self._stages.agents, self._stages.places(), strict=True):
            profile = torch.ones_like(bump) if agent.periodic else bump
            for field in "states", "controls":
                noise[:, own[field]] = noise[:, own[field][:, :1]] * profile
            for j in (j for j in own if isinstance(j, int)):
                noise[:, own[j]] = 0.0
        return noise

    def _may_be_bounded(self, i: int, side: int) -> Tensor:
        return self._stages.may_be_bounded(i, side)

    def _stepped(self) -> dict[int, Stepped]:
        return self._stages.stepped(len(self.params))

    def _dense(self) -> Collection[str]:
        names = list(self.params)
        return [
            names[0],
            *names[1 + self._stages.fixed_count :],
            *(names[k] for k in self._stepped()),
        ]

    def _filled(self, params: list[Tensor], sparse: Collection[str]) -> list[Tensor]:
        stages = self._stages
        if not stages.maskable:
            return params
        count = len(stages.agents)
        position = len(params) - stages.extras
        present = params[position].unflatten(-1, (-1, count))
        sizes = {0: stages.state_sizes}
        sizes |= {position + 1: stages.control_sizes} if stages.previous_control else {}
        leading = {k: stepped.dims for k, stepped in self._stepped().items()}
        filled = list(params)
        for k, (name, shape) in enumerate(self.params.items()):
            scenarios = stages.tree.scenarios if k in stages.tree.varying else 1
            here = present if scenarios > 1 else present.amax(-2, keepdim=True)
            x = params[k].unflatten(-1, (scenarios, params[k].shape[-1] // scenarios))
            dims = leading.get(k, 0)
            is_by_agent = k < position and shape[dims:][:1] == (count,) and all(shape)
            if k in sizes:
                filled[k] = filled_states(x, here, sizes[k]).flatten(-2)
            elif is_by_agent and name not in sparse:
                filled[k] = filled_rows(x, here, math.prod(shape[:dims]) // scenarios).flatten(-2)
        return filled

    def _flatten_own(self, i: int, name: str, start: object, missing: float) -> Tensor:
        stages, x = self._stages, as_float64(name, start)
        *lead, width = stages.shapes(i)["states"]
        shape = (*lead[not stages.is_weighted :], width + stages.control_sizes[i])
        if x.shape[-1:] == (stages.plan_size(i),):
            return x
        if x.shape[-len(shape) :] != shape:
            raise ValueError(
                f"{name} must end in {shape}, that agent's states beside its controls, or in the "
                f"shape of its whole plan, ({stages.plan_size(i)},); got {tuple(x.shape)}."
            )
        x = x if stages.is_weighted else x.unsqueeze(-3)
        return stages.pack(
            i, {"states": x[..., :width], "controls": x[..., width:]}, missing, torch.mean
        )

    def _flatten_start(self, name: str, start: object, layout: Layout, missing: float) -> Tensor:
        stages = self._stages
        if len(stages.agents) == 1 and isinstance(start, Tensor):
            shape = self.horizon, stages.state_sizes[0] + stages.control_sizes[0]
            start = (start,) if start.shape[-2:] == shape and shape[1] != layout.size else start
        z = super()._flatten_start(name, start, layout, missing)
        if not any(map(stages.copied, range(len(stages.agents)))):
            return z
        places, sources = stages.places(), torch.arange(z.shape[-1])
        for i, own in enumerate(places):
            for j in stages.copied(i):
                sources[own[j]] = places[j]["states"]
        return z.where(~z.isnan(), z[..., sources])  # a copy starts where its original does

    def _functions(self) -> dict[str, object]:
        names = "shared_constraints", "pair_constraints", "pair_cost"
        functions = {name: getattr(self._stages, name) for name in names}
        for i, agent in enumerate(self._stages.agents):
            functions[f"agent{i}_dynamics"] = agent.dynamics.step
            functions |= {f"agent{i}_{name}": getattr(agent, name) for name in _OF_AGENTS}
        return functions


def _by_agent(sizes: list[int]) -> _checks.Shape:
    """A row for each agent, or their concatenation if their sizes differ."""
    return (len(sizes), sizes[0]) if len(set(sizes)) == 1 else (sum(sizes),)
