"""`torch.func.grad`, without its import of torch._dynamo, which takes seconds."""

from collections.abc import Callable

import torch
from torch import Tensor

Tensors = tuple[Tensor, ...]


def gradients(function: Callable[..., Tensors], *variables: Tensor) -> Tensors:
    """The gradients of the first result, a scalar, and then the other results."""
    create_graph = torch.is_grad_enabled()

    def differentiated(*variables: Tensor) -> Tensors:
        value, *others = function(*variables)
        if not value.requires_grad:
            return *map(torch.zeros_like, variables), *others
        found = torch.autograd.grad(value, variables, create_graph=create_graph, allow_unused=True)
        pairs = zip(variables, found, strict=True)
        return *(torch.zeros_like(x) if slope is None else slope for x, slope in pairs), *others

    return torch.func.vjp(differentiated, *variables)[0]  # only for the level that it opens
