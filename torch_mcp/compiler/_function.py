"""Any function of flat tensors as a tape, by way of a problem whose F is minus that function."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..problems._base import Layout, Problem
from ._model import Model, TracedModel
from .tracing._isolation import in_isolation
from .tracing._trace import Trace, survey


def compile_function(function: Callable[..., Tensor], sizes: Sequence[int]) -> Model:
    """It takes vectors of these sizes, and returns one. The tape's output "f" is minus that, so a
    `pullback` gives the function's own gradients. No instruction reads z.
    """
    problem = _Negated(function, sizes)
    return in_isolation(lambda: TracedModel(Trace(problem, {}, {}, *survey(problem))))


class _Negated(Problem):
    def __init__(self, function: Callable[..., Tensor], sizes: Sequence[int]) -> None:
        super().__init__({f"input {k}": size for k, size in enumerate(sizes)})
        self._function = function

    def F(self, z: Tensor, *params: Tensor) -> Tensor:
        return -self._function(*params)

    def _layout(self, *params: Tensor) -> Layout:
        return Layout(len(self._function(*params)))

    def _bounds(self, layout: Layout, *params: Tensor) -> tuple[Tensor, Tensor]:
        endless = torch.full((layout.size,), math.inf, dtype=torch.float64)
        return -endless, endless
