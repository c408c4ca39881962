"""A call's arguments as one flat batch."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._checks import Shape
from ..compiler.tracing._trace import CPU
from ..problems._base import Problem, home, to_float64
from ..runtime._backends import Backends
from ..runtime._strategies import Trait
from ._arguments import read_arguments, read_start
from ._occupancy import find_occupied, is_worth_a_look


class Outline(NamedTuple):
    """All of a batch but its values."""

    backends: Backends
    shape: Shape
    dtype: torch.dtype
    device: torch.device
    precision: float  # the relative rounding of the coarsest parameter
    start: Trait

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Batch(NamedTuple):
    """`inputs` and `start` are float64, each `(count, size)`, or `(1, size)` if all share it."""

    outline: Outline
    inputs: list[Tensor]
    start: Tensor | None
    is_as_given: bool  # the inputs have the values of the tensors that came, in their order


def read_batch(
    problem: Problem,
    compiled: Callable[..., tuple[Backends, list[Tensor]]],
    given: Sequence[Any],
    init: Any,
) -> Batch:
    """`compiled` is `Compiled.get`."""
    arguments = read_arguments(problem, given)
    may_be_sparse = is_worth_a_look(problem)
    occupied = find_occupied(problem, arguments) if may_be_sparse else {}
    backends, live = compiled(problem, arguments.patterns, arguments.kinds, occupied)
    dtype = arguments.dtype or (live[0].dtype if live else torch.get_default_dtype())
    device = arguments.device or (home(live[0]) if live else CPU)
    shapes = {name: tuple(x.shape[:-1]) for name, x in arguments.values.items()}
    start, traits = None, Trait(0)
    if init is not None:
        start, is_warm = read_start(problem, backends.compiled.layout, init)
        traits = Trait.INIT | Trait.WARM if is_warm else Trait.INIT
        if missing := backends.compiled.size - start.shape[-1]:
            start = torch.nn.functional.pad(start, (0, missing), value=torch.nan)
        shapes["init"] = tuple(start.shape[:-1])
    shape = _checks.broadcast(shapes)
    flat = [_flatten(x, shape, device) for x in arguments.values.values()]
    inputs = problem._filled(flat, arguments.patterns)
    is_as_given = inputs is flat and arguments.dtype is not None and not may_be_sparse
    is_as_given &= all(math.prod(own) in (1, math.prod(shape)) for own in shapes.values())
    inputs = inputs + [to_float64(x, device).reshape(1, x.numel()) for x in live]
    for hoisted in backends.model.hoisted:
        inputs, is_as_given = [*inputs, hoisted(inputs)], False
    start = None if start is None else _flatten(start, shape, device)
    outline = Outline(backends, shape, dtype, device, arguments.precision, traits)
    return Batch(outline, inputs, start, is_as_given)


def _flatten(tensor: Tensor, batch: Shape, device: torch.device) -> Tensor:
    *own, size = tensor.shape
    count = math.prod(own)
    if count not in (1, math.prod(batch)) or not count:
        tensor, count = tensor.expand(*batch, size), math.prod(batch)
    tensor = tensor if tensor.shape == (count, size) else tensor.reshape(count, size)
    return tensor if tensor.device == device else tensor.to(device)
