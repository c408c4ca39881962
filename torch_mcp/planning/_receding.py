"""Planning in closed loop."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .. import _checks
from ..layer._arguments import bind
from ..layer._layer import MCPLayer
from ..problems._base import as_float64
from ..results._solution import Part, Solution
from ._trajectory import TrajectoryGame


class Plan(NamedTuple):
    """What the agents will do. `controls` has `(..., horizon, size)` for each agent."""

    controls: tuple[Tensor, ...]
    solution: Solution

    @property
    def action(self) -> tuple[Tensor, ...]:
        """Each agent's control for now."""
        return tuple(controls[..., 0, :] for controls in self.controls)


class Rollout(NamedTuple):
    """A closed loop. Steps come right after the batch dimensions."""

    states: Tensor  # steps + 1 of them, each shaped like `initial_state`
    controls: tuple[Tensor, ...]  # for each agent
    solved: Tensor
    iterations: Tensor


class RecedingHorizon(nn.Module):
    """Solves a `TrajectoryGame` at every step, starting from the last solution moved one step on.

    Where a solve fails, the agents keep to the rest of their last plan. Past its end, or with no
    earlier plan, they apply zero controls, or the nearest that their bounds allow.

    Args:
        game: the game.
        **options: those of `MCPLayer`.
    """

    def __init__(self, game: TrajectoryGame, **options: Any) -> None:
        super().__init__()
        if not isinstance(game, TrajectoryGame):
            raise TypeError(f"game must be a TrajectoryGame, got {type(game).__name__}.")
        self.game, self.layer = game, MCPLayer(game, **options)

    def prepare(self, state: Tensor, *params: Tensor) -> None:
        """As `MCPLayer.prepare`, for plans and for rollouts from such a state."""
        current = self._window(params, 0)
        self.layer.prepare(state, *current)
        inputs = self.layer._read(bind(self.game, (state, *current), {}), None).inputs
        if any(x.requires_grad for x in inputs):  # and so do a rollout's later states
            self.layer.prepare(as_float64("state", state).detach().requires_grad_(), *current)

    def plan(self, state: Tensor, *params: Tensor, previous: Plan | None = None) -> Plan:
        """Plan from `state`. `previous` is the plan made one step earlier."""
        if previous is not None and not isinstance(previous, Plan):
            raise TypeError(
                f"previous must be what plan() returned, got {type(previous).__name__}."
            )
        solution = self.layer(state, *params, init=previous and _shifted(previous.solution))
        controls = solution.controls
        if not solution.solved.all():
            stages = self.game._stages
            fallback = self._over_batch(
                lambda _, *own: tuple(stages.idle_controls(i, own) for i in range(len(controls))),
                solution, state, params,
            )  # fmt: skip
            if previous is not None:
                fallback = [
                    torch.cat([old.expand_as(idle)[..., 1:, :], idle[..., -1:, :].to(old)], dim=-2)
                    for old, idle in zip(previous.controls, fallback, strict=True)
                ]
            solved = solution.solved[..., None, None]
            controls = tuple(
                new.where(solved, old.to(new)) for new, old in zip(controls, fallback, strict=True)
            )
        return Plan(controls, solution)

    def forward(
        self,
        initial_state: Tensor,
        *params: Tensor,
        steps: int,
        world: Callable[[Tensor, tuple[Tensor, ...]], Tensor] | None = None,
    ) -> Rollout:
        """Plan and act `steps` times. Gradients flow through every plan and every move.

        `world(state, action)` gives the next state of the whole batch; the default is the game's
        own dynamics. A stage parameter may have more rows than the horizon: each plan then sees
        the rows from its own step on, with the last one repeated.
        """
        _checks.count("steps", steps, least=1)
        _checks.function("world", world, optional=True)
        states = [initial_state]
        plans: list[Plan] = []
        for step in range(steps):
            current = self._window(params, step)
            plans.append(self.plan(states[-1], *current, previous=plans[-1] if plans else None))
            states.append(
                world(states[-1], plans[-1].action)
                if world
                else self._advance(states[-1], current, plans[-1])
            )
        axis = plans[0].solution.status.ndim
        actions = zip(*(plan.action for plan in plans), strict=True)
        return Rollout(
            torch.stack(torch.broadcast_tensors(*states), axis),
            tuple(torch.stack(own, axis) for own in actions),
            torch.stack([plan.solution.solved for plan in plans], axis),
            torch.stack([plan.solution.iterations for plan in plans], axis),
        )

    def _window(self, params: tuple[Tensor, ...], step: int) -> tuple[Tensor, ...]:
        windows, shapes = list(params), list(self.game.params.values())[1:]
        for i in self.game._stages.varying(len(shapes)):
            if (
                i < len(params)
                and (axis := params[i].ndim - len(shapes[i])) >= 0
                and params[i].shape[axis] > 0
            ):
                rows = torch.arange(step, step + self.game.horizon, device=params[i].device)
                windows[i] = params[i].index_select(axis, rows.clamp(max=params[i].shape[axis] - 1))
        return tuple(windows)

    def _advance(self, state: Tensor, params: tuple[Tensor, ...], plan: Plan) -> Tensor:
        stages, count = self.game._stages, len(params)

        def move(state: Tensor, *rest: Tensor) -> Tensor:
            flat = self.game._filled([x.flatten() for x in (state, *rest[:count])], ())
            filled = (x.reshape(p.shape) for x, p in zip(flat[1:], rest, strict=False))
            own, moved = stages.at_step(tuple(filled), 0), []
            for i, (s, u) in enumerate(zip(stages.by_agent(state), rest[count:], strict=True)):
                after, here = stages.advance(i, s, u, own).to(s), stages.is_here(i, own)
                moved.append(after if here is None else after.where(here, s))
            return torch.cat(moved).reshape(state.shape)

        return self._over_batch(move, plan.solution, state, params, plan.action)

    def _over_batch(
        self, function: Callable[..., Any], solution: Solution, state: Tensor,
        params: tuple[Tensor, ...], action: tuple[Tensor, ...] = (),
    ) -> Any:  # fmt: skip
        batch, shapes = solution.status.shape, self.game.params.values()
        arguments = [
            torch.as_tensor(x).to(solution.z).expand((*batch, *shape))
            for x, shape in zip((state, *params), shapes, strict=True)
        ]
        for _ in batch:
            function = torch.func.vmap(function)
        return function(*arguments, *action)


def _shifted(solution: Solution) -> Solution:
    z = solution.z.detach()
    sources, shares = _one_step_on(solution._parts, z.shape[-1])
    ends = z[..., sources]
    return replace(solution, z=ends[..., 0, :].lerp(ends[..., 1, :], z.new_tensor(shares)))


@functools.lru_cache(maxsize=16)
def _one_step_on(parts: tuple[Part, ...], size: int) -> tuple[Any, Any]:
    """Each entry of the shifted z lies a share of the way from one entry to another.

    The last step is repeated, but states keep moving. A costate goes with the time at the start of
    a plan, and with the time that is left at its end.
    """
    sources, shares = np.tile(np.arange(size), (2, 1)), np.zeros(size)
    for part in parts:
        if len(part.shape) == 2 and part.shape[0] > 1:  # a row for each step
            (steps, width), last = part.shape, slice(part.stop - part.shape[1], part.stop)
            sources[0, part.start : last.start] += width
            if part.name == "states":
                sources[1, last], shares[last] = sources[1, last] - width, -1.0
            elif part.name in ("equality_multipliers", "_costates"):
                shares[part.start : part.stop] = np.linspace(0, 1, steps).repeat(width)
    return sources, shares
