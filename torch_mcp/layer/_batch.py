"""A call's arguments as one flat batch, and the way back to the caller's shapes and dtype."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._checks import Shape
from ..backends._backends import Backends
from ..compiler._trace import CPU
from ..problems._base import Problem, home, to_float64
from ..results._solution import Solution
from ..results._status import Status
from ._arguments import read_arguments, read_start


class Batch(NamedTuple):
    """`inputs` and `start` are float64, each `(count, size)`, or `(1, size)` if all share it."""

    backends: Backends
    shape: Shape
    count: int  # type: ignore[assignment]
    dtype: torch.dtype
    device: torch.device
    inputs: list[Tensor]
    start: Tensor | None
    is_warm: bool
    precision: float  # the relative rounding of the coarsest parameter

    def solution(self, z: Tensor, objective: Tensor, status: Tensor, *rest: Tensor) -> Solution:
        """From what `Call.solve` returns."""
        (residual, *integers), layout = rest, self.backends.model.trace.layout
        z = z if z.shape[1] == layout.size else z[:, : layout.size].contiguous()
        if self.dtype != torch.float64:
            largest = torch.finfo(self.dtype).max  # what is unsolved stays finite in any dtype
            solved = status[:, None] <= int(Status.SOLVED_TO_ROUNDING)
            z, objective = (
                x.where(solved, x.clamp(-largest, largest)).to(self.dtype) for x in (z, objective)
            )
            residual = residual.to(self.dtype)
        if len(self.shape) != 1:
            z, objective = (x.reshape(*self.shape, x.shape[1]) for x in (z, objective))
            status, residual, *integers = (
                x.reshape(self.shape) for x in (status, residual, *integers)
            )
        costs, (iterations, certificate, doubts) = (
            objective if objective.shape[-1] else None,
            integers,
        )
        return Solution(z, status, residual, iterations, layout.parts, certificate, costs, doubts)


def read_batch(
    problem: Problem,
    compiled: Callable[..., tuple[Backends, list[Tensor]]],
    given: Sequence[Any],
    init: Any,
) -> Batch:
    """`compiled` is `Compiled.get`."""
    arguments = read_arguments(problem, given)
    backends, live = compiled(problem, arguments.patterns, arguments.kinds)
    dtype = arguments.dtype or (live[0].dtype if live else torch.get_default_dtype())
    device = arguments.device or (home(live[0]) if live else CPU)
    shapes = {name: tuple(x.shape[:-1]) for name, x in arguments.values.items()}
    start, is_warm = None, False
    if init is not None:
        start, is_warm = read_start(problem, backends.model.trace.layout, init)
        if missing := backends.model.size - start.shape[-1]:
            start = torch.nn.functional.pad(start, (0, missing), value=torch.nan)
        shapes["init"] = tuple(start.shape[:-1])
    shape = _checks.broadcast(shapes)
    inputs = [_flatten(x, shape, device) for x in arguments.values.values()]
    inputs = problem._filled(inputs, arguments.patterns)
    inputs += [to_float64(x, device).reshape(1, x.numel()) for x in live]
    start = None if start is None else _flatten(start, shape, device)
    return Batch(
        backends,
        shape,
        math.prod(shape),
        dtype,
        device,
        inputs,
        start,
        is_warm,
        arguments.precision,
    )


def _flatten(tensor: Tensor, batch: Shape, device: torch.device) -> Tensor:
    *own, size = tensor.shape
    count = math.prod(own)
    if count not in (1, math.prod(batch)) or not count:
        tensor, count = tensor.expand(*batch, size), math.prod(batch)
    tensor = tensor if tensor.shape == (count, size) else tensor.reshape(count, size)
    return tensor if tensor.device == device else tensor.to(device)
