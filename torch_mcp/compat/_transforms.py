"""`torch.func`'s `grad`, `vjp` and `jvp`, less their imports of dynamo, which take seconds."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ._pytorch import is_legacy_batched

Tensors = tuple[Tensor, ...]


def gradients(function: Callable[..., Tensors], *variables: Tensor) -> Tensors:
    """The gradients of the first result, a scalar, and then the other results.

    Without `create_graph`, PyTorch picks formulas whose own derivatives are wrong, as for `det`.
    """

    def differentiated(*variables: Tensor) -> Tensors:
        value, *others = function(*variables)
        if not value.requires_grad:
            return *map(torch.zeros_like, variables), *others
        found = torch.autograd.grad(value, variables, create_graph=True, allow_unused=True)
        pairs = zip(variables, found, strict=True)
        return *(torch.zeros_like(x) if slope is None else slope for x, slope in pairs), *others

    return torch.func.vjp(differentiated, *variables)[0]  # only for the level that it opens


def gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return gradients(lambda x: (function(x),), x)[0]


def jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    seeds = torch.eye(len(function(x)), dtype=x.dtype, device=x.device)
    return torch.func.vmap(lambda y: gradient(lambda x: (function(x) * y).sum(), x))(seeds)


def pull(
    function: Callable[..., Tensor],
    primals: Sequence[Tensor],
    wanted: Sequence[bool],
    weights: Tensor,
) -> list[Any]:
    """The vector-Jacobian product for the wanted primals, and None for the others."""

    def partial(*chosen: Tensor) -> Tensors:
        given = iter(chosen)
        return (function(*(next(given) if w else x for x, w in zip(primals, wanted, strict=True))),)

    chosen = [x for x, is_wanted in zip(primals, wanted, strict=True) if is_wanted]
    found = iter(_pull_all(partial, chosen, (weights,)) if chosen else ())
    return [next(found) if is_wanted else None for is_wanted in wanted]


def push(
    function: Callable[..., Tensor],
    primals: Sequence[Tensor],
    tangents: Sequence[Tensor | None],
    zero: Tensor,
) -> Tensor:
    """The Jacobian-vector product, as the transpose of a reverse pass: forward mode cannot nest.
    `zero` has the shape of the function's result.
    """
    wanted = [tangent is not None for tangent in tangents]

    def pulled(weights: Tensor) -> Tensors:
        return tuple(x for x in pull(function, primals, wanted, weights) if x is not None)

    given = tuple(tangent for tangent in tangents if tangent is not None)
    # Any weights would do, but some formulas take their logarithm.
    return _pull_all(pulled, [zero + 1], given)[0] if given else zero


def _pull_all(
    function: Callable[..., Tensors], primals: Sequence[Tensor], weights: Tensors
) -> Tensors:
    # The older vmap has no gradient of a batched sum, and inference mode none at all.
    if torch.is_inference_mode_enabled() or any(map(is_legacy_batched, weights)):
        return torch.func.vjp(function, *primals)[1](weights)

    def weighted(*primals: Tensor) -> Tensors:
        first, *rest = ((x * w).sum() for x, w in zip(function(*primals), weights, strict=True))
        return (sum(rest, first),)

    return gradients(weighted, *primals)
