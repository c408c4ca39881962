"""A call's arguments as one flat batch."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._checks import Shape
from ..compiler.tracing._trace import CPU
from ..problems._base import Problem
from ..runtime._backends import Backends
from ..runtime._choice import Request
from ..runtime._strategies import Trait
from ._arguments import read_arguments, read_start
from ._devices import in_float64
from ._occupancy import find_occupied, is_worth_a_look


class Outline(NamedTuple):
    """All of a batch but its values."""

    backends: Backends
    shape: Shape
    dtype: torch.dtype
    device: torch.device  # of the solve
    precision: float  # the relative rounding of the coarsest parameter
    start: Trait
    home: torch.device  # of the arguments and the results
    request: Request  # the layer's, unless that is "auto" and the solve stays on a device

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Batch(NamedTuple):
    """`start` and `inputs` are float64. An input is `(count, size)`, or `(1, size)` if shared."""

    outline: Outline
    inputs: list[Tensor]
    start: Tensor | None
    is_as_given: bool  # the inputs have the values of the tensors that came, in their order


def read_batch(
    problem: Problem,
    compiled: Callable[..., tuple[Backends, list[Tensor]]],
    given: Sequence[Any],
    init: Any,
    request: Request,
    veto: str = "",
) -> Batch:
    """`compiled` is `Compiled.get`. The last two are for `Placer.place`."""
    arguments = read_arguments(problem, given)
    may_be_sparse = is_worth_a_look(problem)
    occupied = find_occupied(problem, arguments) if may_be_sparse else {}
    backends, live = compiled(problem, arguments.patterns, arguments.kinds, occupied)
    dtype = arguments.dtype or (live[0].dtype if live else torch.get_default_dtype())
    home = arguments.device or (live[0].device if live else CPU)
    values, traits = dict(arguments.values), Trait(0)
    if init is not None:
        layout = backends.compiled.layout
        values["init"] = read_start(problem, layout, init)
        is_warm = values["init"].shape[-1] in (layout.size, layout.size_with_slopes)
        traits = Trait.INIT | Trait.WARM if is_warm else Trait.INIT
    shapes = {name: tuple(x.shape[:-1]) for name, x in values.items()}
    shape = _checks.broadcast(shapes)
    device, request, _ = backends.placer.place(request, math.prod(shape), home, veto)
    tensors = in_float64([*values.values(), *live], device)
    params, live = tensors[: len(values)], tensors[len(values) :]
    start = None if init is None else whole_start(params.pop(), shape, backends.compiled.size)
    flat = [_flatten(x, shape) for x in params]
    inputs = problem._filled(flat, arguments.patterns)
    is_as_given = inputs is flat and arguments.dtype is not None and not may_be_sparse
    is_as_given &= device == home and (init is None or values["init"].device == home)
    is_as_given &= all(math.prod(own) in (1, math.prod(shape)) for own in shapes.values())
    inputs = inputs + [x.reshape(1, x.numel()) for x in live]
    for hoisted in backends.model.hoisted:
        inputs, is_as_given = [*inputs, hoisted(inputs)], False
    outline = Outline(backends, shape, dtype, device, arguments.precision, traits, home, request)
    return Batch(outline, inputs, start, is_as_given)


def whole_start(start: Tensor, batch: Shape, size: int) -> Tensor:
    """For every instance, with NaN for the variables that it lacks."""
    if missing := size - start.shape[-1]:
        start = torch.nn.functional.pad(start, (0, missing), value=torch.nan)
    return start if start.shape == (*batch, size) else start.expand(*batch, size)


def _flatten(tensor: Tensor, batch: Shape) -> Tensor:
    *own, size = tensor.shape
    count = math.prod(own)
    if count not in (1, math.prod(batch)) or not count:
        tensor, count = tensor.expand(*batch, size), math.prod(batch)
    return tensor if tensor.shape == (count, size) else tensor.reshape(count, size)
