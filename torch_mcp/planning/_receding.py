"""Planning in closed loop."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .. import _checks
from ..compat._pytorch import is_batched, is_traced
from ..layer._arguments import bind, kind_of, read_arguments
from ..layer._in_graph import must_stay_in_graph
from ..layer._layer import MCPLayer
from ..problems._base import as_float64, from_numpy
from ..results._solution import Solution
from ._absent import owners_of
from ._motion import Motion, over_batch
from ._plan import Plan
from ._shift import shifted
from ._trajectory import TrajectoryGame

Scheduled = Tensor | Callable[[int, Tensor], Tensor]  # a parameter, or its value by step and state

_BRANCHES = (
    "RecedingHorizon branches on which plans were solved, so you cannot {}. An MCPLayer of its "
    "game has no such limit."
)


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

    With `iterations` or `time_limit`, a plan may be unfinished. The agents act on it all the same,
    within their controls' bounds, and the next plan goes on from it. It has no gradient.

    The parameters are the game's, less `previous_control`, which is the last plan's action or zero.

    Args:
        game: the game.
        iterations: the most Newton steps for each plan.
        **options: those of `MCPLayer`.
    """

    _motion: tuple[object, Motion] | None = None

    def __init__(self, game: TrajectoryGame, iterations: int | None = None, **options: Any) -> None:
        super().__init__()
        if not isinstance(game, TrajectoryGame):
            raise TypeError(
                f"RecedingHorizon's game must be a TrajectoryGame, got {type(game).__name__}."
            )
        if iterations is not None and "max_iterations" in options:
            raise ValueError("iterations and max_iterations both limit the steps. Give only one.")
        game._refuse_closed_loop()
        if iterations is not None:
            options["max_iterations"] = _checks.count("iterations", iterations, least=1)
        self.game, self.layer = game, MCPLayer(game, **options)
        self.layer._resumes = iterations is not None or self.layer.time_limit is not None

    def prepare(self, state: Tensor, *params: Tensor) -> None:
        """As `MCPLayer.prepare`, for plans and for rollouts from such a state."""
        given = self._arguments(state, self._window(params, 0, state), None)
        self.layer._prepare(given)
        if any(x.requires_grad for x in self.layer._read(given, None).inputs):
            given[0] = as_float64("state", state).detach().requires_grad_()
            self.layer._prepare(given)  # and so do a rollout's later states and controls
            if self.game._stages.previous_control:
                given[self._previous].requires_grad_()
                self.layer._prepare(given)
        self.layer._collect_garbage()

    def retrace(self) -> None:
        """As `MCPLayer.retrace`, for the plans and for the world."""
        self.layer.retrace()

    def plan(
        self, state: Tensor, *params: Tensor, previous: Plan | None = None,
        previous_control: Tensor | None = None, reset: Tensor | None = None,
    ) -> Plan:  # fmt: skip
        """Plan from `state`. `previous` is the plan made one step earlier. `previous_control` is
        what was really applied, if that was not its action.

        `reset` has a boolean for each instance. Where it is true the plan is a first one, as with
        no `previous` and no `previous_control`.
        """
        if previous is not None and not isinstance(previous, Plan):
            raise TypeError(
                f"previous must be what plan() returned, got {type(previous).__name__}."
            )
        if is_traced() and must_stay_in_graph():
            raise NotImplementedError(_BRANCHES.format("export it, or compile it into one graph"))
        given = self._arguments(state, params, previous, previous_control)
        if reset is not None:
            reset = _read_reset(reset, self._batch(given, previous))
        if reset is not None and self.game._stages.previous_control:
            given[self._previous] = self._forgotten(given[self._previous], reset)
        layer = self.layer
        start = previous and shifted(previous.solution, layer._resumes, reset)
        solution = layer(*given, init=start)
        controls = solution.controls
        if self.game.leader is not None and (layer._resumes or layer.time_limit):
            controls = self._within_bounds(given, solution)
        if self.game._stages.is_weighted:
            controls = tuple(_likeliest(x, given[-1], dims=2) for x in controls)
        if solution._is_surely_usable(layer._resumes):
            return Plan(controls, solution)
        is_usable = solution._is_usable(layer._resumes)[..., None, None]
        if not is_traced() and is_batched(is_usable):
            raise NotImplementedError(_BRANCHES.format("vmap it; pass batch dimensions instead"))
        if not is_usable.all():
            pairs = zip(controls, self._fallback(given, solution, previous, reset), strict=True)
            controls = tuple(new.where(is_usable, old.to(new)) for new, old in pairs)
        return Plan(controls, solution)

    def forward(
        self,
        initial_state: Tensor,
        *params: Scheduled,
        steps: int,
        world: Callable[[Tensor, tuple[Tensor, ...]], Tensor] | None = None,
    ) -> Rollout:
        """Plan and act `steps` times. Gradients flow through every plan and every move.

        `world(state, action)` gives the next state of the whole batch; the default is the game's
        own dynamics. A stage parameter may have more rows than the horizon: each plan then sees
        the rows from its own step on, with the last one repeated. Any parameter may also be a
        function of `(step, state)` that gives its value for that plan.
        """
        _checks.count("steps", steps, least=1)
        _checks.function("world", world, optional=True)
        states = [initial_state]
        plans: list[Plan] = []
        for step in range(steps):
            current = self._window(params, step, states[-1])
            plans.append(self.plan(states[-1], *current, previous=plans[-1] if plans else None))
            states.append(
                world(states[-1], plans[-1].action)
                if world
                else self._advance(states[-1], current, plans[-1])
            )
        axis = plans[0].solution.status.ndim
        actions = zip(*(plan.action for plan in plans), strict=True)
        states[0] = torch.as_tensor(states[0], device=states[1].device)
        return Rollout(
            torch.stack(torch.broadcast_tensors(*states), axis),
            tuple(torch.stack(own, axis) for own in actions),
            torch.stack([plan.solution.solved for plan in plans], axis),
            torch.stack([plan.solution.iterations for plan in plans], axis),
        )

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in super().__getstate__().items() if key != "_motion"}

    def _world(self) -> Motion:
        """It follows the layer's options, and is traced again when the layer is told to be."""
        if self._motion is None or self._motion[0] is not self.layer._compiled:
            self._motion = self.layer._compiled, self.game._motion()
        motion = self._motion[1]
        if motion.layer is not None and motion.layer.on_failure != self.layer.on_failure:
            motion.layer.on_failure = self.layer.on_failure
        return motion

    @property
    def _previous(self) -> int:
        """The position of `previous_control`."""
        return list(self.game.params).index("previous_control")

    def _arguments(
        self,
        state: Tensor,
        params: Sequence[Tensor],
        previous: Plan | None,
        applied: Tensor | None = None,
    ) -> list[Tensor]:
        """The layer's."""
        given = [state, *params]
        if not self.game._stages.previous_control:
            if applied is not None:
                raise TypeError("previous_control needs a game with previous_control=True.")
            return list(bind(self.game, given, {}))
        if len(given) != len(self.game.params) - 1:
            names = ", ".join(name for name in self.game.params if name != "previous_control")
            raise TypeError(f"Got {len(given)} parameters. This planner takes {names}.")
        shape = self.game.params["previous_control"]
        if applied is None and previous is not None:
            applied = torch.cat(previous.action, -1).unflatten(-1, shape)
        elif applied is None:
            is_floating = isinstance(state, Tensor) and state.is_floating_point()
            applied = state.new_zeros(shape) if is_floating else torch.zeros(shape)
        return [*given[: self._previous], applied, *given[self._previous :]]

    def _batch(self, given: Sequence[Tensor], previous: Plan | None) -> _checks.Shape:
        shapes = {name: x.shape[:-1] for name, x in read_arguments(self.game, given).values.items()}
        shapes |= {} if previous is None else {"previous": previous.solution.status.shape}
        return _checks.broadcast(shapes)

    def _forgotten(self, applied: Any, reset: Tensor) -> Any:
        """The last control, with zeros for the instances that are reset."""
        name = "previous_control"
        own = from_numpy(name, applied) if isinstance(applied, np.ndarray) else applied
        if isinstance(own, Tensor):
            return _unless(reset, own, 0, dims=len(self.game.params[name]))
        return self._forgotten(as_float64(name, own), reset).tolist()  # with no say in the dtype

    def _window(self, params: Sequence[Scheduled], step: int, state: Tensor) -> list[Tensor]:
        """The parameters of the plan that is made at this step."""
        windows = [p(step, state) if callable(p) else p for p in params]
        shapes = list(self.game.params.values())
        for k in (k for k in self.game._stages.by_step(len(shapes)) if k <= len(params)):
            x = windows[k - 1]
            x = x if isinstance(x, Tensor) else as_float64(list(self.game.params)[k], x)
            axis = x.ndim - len(shapes[k]) + (k in self.game._stages.tree.varying)
            if 0 <= axis < x.ndim and x.shape[axis] > 0:
                first = 0 if callable(params[k - 1]) else step
                rows = torch.arange(first, first + self.game.horizon, device=x.device)
                windows[k - 1] = x.index_select(axis, rows.clamp(max=x.shape[axis] - 1))
        return windows

    def _whole(self, solution: Solution, given: Sequence[Tensor]) -> list[Tensor]:
        """The layer's arguments for every instance, in the types that its functions get, and with
        no NaN of absent agents.
        """
        batch, stages = solution.status.shape, self.game._stages
        if not (stages.maskable or stages.is_weighted) and all(map(_is_dense_and_floating, given)):
            pairs = zip(given, self.game.params.values(), strict=True)
            return [x.to(solution.z).expand(batch + shape) for x, shape in pairs]
        arguments = read_arguments(self.game, given)
        if arguments.patterns:
            raise TypeError(
                f"RecedingHorizon takes dense parameters, and {min(arguments.patterns)} is sparse."
            )
        kinds = arguments.kinds and self.layer._read(given, None).outline.backends.model.kinds
        flat = self.game._filled([x.to(solution.z) for x in arguments.values.values()], ())
        return [
            x.to(kinds.get(name, x.dtype)).view(x.shape[:-1] + shape).expand(batch + shape)
            for (name, shape), x in zip(self.game.params.items(), flat, strict=True)
        ]

    def _within_bounds(self, given: Sequence[Tensor], solution: Solution) -> tuple[Tensor, ...]:
        """A follower's bounds are constraints of the leader, which an unfinished plan may break."""
        stages, batch = self.game._stages, solution.status.shape
        controls = torch.cat(solution.controls, -1)
        limits = over_batch(stages.control_limits, batch, *self._whole(solution, given))
        lower, upper = (x.reshape(controls.shape) for x in limits.detach().unbind(len(batch)))
        is_solved = solution.solved[(..., *[None] * (controls.ndim - len(batch)))]
        bounded = controls.where(is_solved, controls.clamp(lower.to(controls), upper.to(controls)))
        return bounded.split(list(stages.control_sizes), -1)

    def _fallback(
        self, given: Sequence[Tensor], solution: Solution, previous: Plan | None,
        reset: Tensor | None,
    ) -> list[Tensor]:  # fmt: skip
        idle = self.game._stages.idle_controls
        controls = over_batch(idle, solution.status.shape, *self._whole(solution, given))
        if previous is None:
            return list(controls)
        found = []
        for old, own in zip(previous.controls, controls, strict=True):
            rest = torch.cat([old.expand_as(own)[..., 1:, :], own[..., -1:, :].to(old)], dim=-2)
            found.append(_unless(reset, rest, own.to(old), dims=2))
        return found

    def _advance(self, state: Tensor, params: Sequence[Tensor], plan: Plan) -> Tensor:
        """Of a contingency game, the likeliest scenario comes true. An absent agent stays."""
        stages, solution = self.game._stages, plan.solution
        batch = solution.status.shape
        whole = self._whole(solution, self._arguments(state, params, None))
        if not whole[0].numel():
            return whole[0]
        current = [
            _likeliest(x, whole[-1], dims=x.ndim - len(batch) - 1)
            for x in self.game._at_step(whole, 0, batch)
        ]

        def planned(parts: Iterable[Tensor], otherwise: Tensor | float) -> Tensor:
            joined = torch.cat(list(parts), -1)
            joined = _likeliest(joined, whole[-1], dims=1) if stages.is_weighted else joined
            return joined.where(solution._is_usable(self.layer._resumes)[..., None], otherwise)

        before = whole[0].flatten(len(batch))
        if stages.chooses_start:
            before = planned(solution.initial_states, before)
        motion = self._world()
        is_implicit = motion.layer is not None
        expected = (
            planned((x[..., 0, :] for x in solution.states), torch.nan) if is_implicit else None
        )
        after = motion(before, torch.cat(plan.action, -1), current, expected)
        if stages.maskable:
            start = torch.as_tensor(state).to(whole[0]).expand_as(whole[0]).flatten(len(batch))
            here = current[-stages.extras].bool()
            after = after.where(here[..., owners_of(stages.state_sizes)], start)
        return after.reshape(whole[0].shape)


def _is_dense_and_floating(x: object) -> bool:
    return isinstance(x, Tensor) and x.layout is torch.strided and x.is_floating_point()


def _likeliest(x: Tensor, belief: Tensor, dims: int) -> Tensor:
    """`x` has the batch's dimensions, that of the scenarios, and `dims` more."""
    if x.shape[-1 - dims] == 1:
        return x.squeeze(-1 - dims)
    choice = torch.as_tensor(belief, device=x.device).argmax(-1, keepdim=True)
    index = choice.expand(*x.shape[: -1 - dims], 1)[(..., *[None] * dims)]
    return x.take_along_dim(index, -1 - dims).squeeze(-1 - dims)


def _read_reset(reset: object, batch: _checks.Shape) -> Tensor | None:
    """None if it marks no instance."""
    mask = from_numpy("reset", reset) if isinstance(reset, np.ndarray) else reset
    if kind_of(mask) is torch.bool:
        mask = as_float64("reset", mask).bool()
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        raise TypeError(
            f"reset must be booleans, true for each instance that starts anew, got "
            f"{getattr(reset, 'dtype', type(reset).__name__)}. Convert a mask with .bool()."
        )
    sizes = zip(reversed(mask.shape), reversed(batch), strict=False)
    if mask.ndim > len(batch) or any(own not in (1, size) for own, size in sizes):
        raise ValueError(
            f"reset must have the batch's shape, {batch}, or broadcast to it; got "
            f"{tuple(mask.shape)}."
        )
    if not is_traced() and is_batched(mask):
        raise NotImplementedError(_BRANCHES.format("vmap it; pass batch dimensions instead"))
    return mask if mask.expand(batch).any() else None


def _unless(reset: Tensor | None, kept: Tensor, fresh: Tensor | float, dims: int) -> Tensor:
    """`kept` has so many dimensions after the batch's."""
    if reset is None:
        return kept
    return kept.where(~reset.to(kept.device)[(..., *[None] * dims)], fresh)
