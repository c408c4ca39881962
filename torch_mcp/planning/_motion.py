"""Moving a batch of states one step on, by a game's own dynamics."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import Shape
from ..compiler.tracing._captured import Opaque
from ..compiler.tracing._promotion import Promotion
from ..dynamics import Implicit
from ..layer._layer import MCPLayer
from ..problems._mcp import MCP
from ._course import Course


def over_batch(function: Callable[..., Any], batch: Shape, *arguments: Any) -> Any:
    """Each argument has all these batch dimensions."""
    for _ in batch:
        function = torch.func.vmap(function)
    return function(*arguments)


class Motion(Opaque):
    """Implicit dynamics are solved for by a layer, so they have gradients too.

    `shapes` are those of one step's parameters.
    """

    def __init__(self, course: Course, shapes: Mapping[str, Shape]) -> None:
        self._course, self._layer = course, None
        if any(isinstance(agent.dynamics, Implicit) for agent in course.agents):
            size = sum(course.state_sizes)
            params: dict[str, Any] = {"state": size, "control": sum(course.control_sizes)}
            params |= {f"_{name}": shape for name, shape in shapes.items()}
            defects, guess = (functools.partial(f, course) for f in (_defects, _advance))
            problem = MCP(defects, [-math.inf] * size, params=params, initial_guess=guess)
            self._layer = MCPLayer(problem)

    def __call__(self, state: Tensor, control: Tensor, params: Sequence[Tensor]) -> Tensor:
        """The agents' vectors lie end to end, and every argument has the whole batch's shape."""
        if self._layer is not None:
            return self._layer(state, control, *params).z.to(state)

        def advance(*arguments: Tensor) -> Tensor:
            with Promotion(state.device, {}):
                return _advance(self._course, *arguments)

        return over_batch(advance, state.shape[:-1], state, control, *params).to(state)


def _advance(course: Course, state: Tensor, control: Tensor, *params: Any) -> Tensor:
    states, controls = course.by_agent(state), control.split(course.control_sizes)
    return torch.cat([course.advance(i, states, controls, params) for i in range(len(states))])


def _defects(course: Course, after: Tensor, state: Tensor, control: Tensor, *params: Any) -> Tensor:
    states, controls = course.by_agent(state), control.split(course.control_sizes)
    pairs = enumerate(course.by_agent(after))
    return torch.cat([course.defect(i, states, controls, x, params) for i, x in pairs])
