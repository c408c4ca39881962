"""Moving a batch of states one step on, by a game's own dynamics."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from .._checks import Shape, ShapeLike, T
from ..compat._pytorch import is_batched, is_traced
from ..compiler.tracing._captured import Opaque, needs_derivative
from ..compiler.tracing._promotion import Promotion
from ..dynamics import Implicit
from ..layer._layer import MCPLayer
from ..problems._mcp import MCP
from ._course import Course


def over_batch(function: Callable[..., T], batch: Shape, *arguments: Tensor) -> T:
    """Each argument has all these batch dimensions."""
    for _ in batch:
        function = torch.func.vmap(function)
    return function(*arguments)


class Motion(Opaque):
    """Implicit dynamics are solved for by a layer, so they have gradients too. As in a layer, an
    instance that fails has no part in any gradient. Its next state has NaN.

    `shapes` are those of one step's parameters.
    """

    def __init__(self, course: Course, shapes: Mapping[str, Shape]) -> None:
        self._course, self.layer = course, None
        if any(isinstance(agent.dynamics, Implicit) for agent in course.agents):
            size = sum(course.state_sizes)
            params: dict[str, ShapeLike] = {"state": size, "control": sum(course.control_sizes)}
            params |= {f"_{name}": shape for name, shape in shapes.items()}
            defects, guess = (functools.partial(f, course) for f in (_defects, _advance))
            problem = MCP(defects, [-math.inf] * size, params=params, initial_guess=guess)
            self.layer = MCPLayer(problem)

    def __call__(
        self, state: Tensor, control: Tensor, params: Sequence[Tensor],
        expected: Tensor | None = None,
    ) -> Tensor:  # fmt: skip
        """The agents' vectors lie end to end, and every argument has the whole batch's shape. Of
        several roots it finds the one near `expected`, or near the state where that is NaN.
        """
        if self.layer is not None:
            solution = self.layer(state, control, *params, init=expected)
            return solution.z.where(solution.solved[..., None], torch.nan).to(state)
        after = self._evaluate(state, control, *params)
        if is_traced() or is_batched(after) or not needs_derivative(after):
            return after
        if (is_sound := after.isfinite().all(-1)).all():
            return after
        if not is_sound.any():
            return after.detach()
        sound = self._evaluate(*(_among(x, is_sound) for x in (state, control, *params)))
        return after.detach().index_put((is_sound,), sound)

    def _evaluate(self, state: Tensor, *rest: Tensor) -> Tensor:
        def advance(state: Tensor, control: Tensor, *params: Tensor) -> Tensor:
            states = self._course.by_agent(state.double())
            controls = control.double().split(self._course.control_sizes)
            with Promotion(state.device, {}):  # it makes each operation many times slower
                return self._course.advance_all(states, controls, params)

        return over_batch(advance, state.shape[:-1], state, *rest).to(state)


def _among(x: Tensor, chosen: Tensor) -> Tensor:
    """What all instances share is not copied."""
    if any(x.stride()[: chosen.ndim]):
        return x[chosen]
    return x[(0,) * chosen.ndim].expand(int(chosen.sum()), *x.shape[chosen.ndim :])


def _advance(course: Course, state: Tensor, control: Tensor, *params: Tensor) -> Tensor:
    return course.advance_all(course.by_agent(state), control.split(course.control_sizes), params)


def _defects(
    course: Course, after: Tensor, state: Tensor, control: Tensor, *params: Tensor
) -> Tensor:
    states, controls = course.by_agent(state), control.split(course.control_sizes)
    pairs = enumerate(course.by_agent(after))
    return torch.cat([course.defect(i, states, controls, x, params) for i, x in pairs])
