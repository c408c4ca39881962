"""Checking a derivative against finite differences of its function."""

import contextlib
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...compat._transforms import pull

_STEPS = 1e-6, 1e-4, 1e-8  # one that meets a corner, or noise, is followed by the next
_TOLERANCE = 1e-5
_NOISE = 1e-13  # of a function's values


def matches_differences(
    function: Callable[..., Tensor],
    point: Sequence[Tensor],
    moves: Sequence[bool],
    product: Callable[[Tensor, list[Tensor]], float],
) -> bool:
    """Whether `product(u, v)` is `u'Jv`, for random weights u and a random direction v in the
    arguments that `moves` names. Where either side is not finite, nothing speaks against it.
    """
    generator = torch.Generator().manual_seed(0)

    def noise(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator, dtype=torch.float64)

    def at(step: float) -> Tensor:
        with torch.no_grad():
            return function(*(x + step * v for x, v in zip(point, direction, strict=True)))

    direction = [noise(x) * x.nan_to_num(0, 0, 0) * m for x, m in zip(point, moves, strict=True)]
    with contextlib.suppress(torch.linalg.LinAlgError):  # outside the function's domain
        here = at(0.0)
        for step in _STEPS:
            ahead, behind = (at(step) - here) / step, (here - at(-step)) / step
            slope = (ahead + behind) / 2
            doubt = (ahead - behind).abs() + _NOISE / step * here.abs()
            if not (counts := doubt.isfinite()).any():
                break
            slope, doubt = slope.where(counts, 0.0), doubt.where(counts, 0.0)
            size = slope.abs() + doubt  # every row gets an equal say, but for debris
            weights = counts * noise(here) / (size + 1e-6 * size.max() + 1e-9)
            error = abs(product(weights, direction) - float(weights @ slope))
            allowed = _TOLERANCE * math.sqrt(len(slope)) + float(weights.abs() @ doubt)
            if not allowed < error < math.inf:
                break
        else:
            return False
    return True


def autograd_matches(
    function: Callable[..., Tensor], point: Sequence[Tensor], moves: Sequence[bool]
) -> bool:
    """Whether PyTorch's own derivative of the function does."""

    def product(weights: Tensor, direction: list[Tensor]) -> float:
        slopes = pull(function, point, moves, weights)
        return sum(float(g @ v) for g, v in zip(slopes, direction, strict=True) if g is not None)

    return matches_differences(function, point, moves, product)


def autograd_matches_twice(
    function: Callable[..., Tensor], point: Sequence[Tensor], moves: Sequence[bool]
) -> bool:
    """Whether its derivative of that derivative does. Forward mode is made of this too."""

    def slopes(weights: Tensor, *point: Tensor) -> Tensor:
        return torch.cat([g for g in pull(function, point, moves, weights) if g is not None])

    weights = torch.linspace(0.5, 1.5, len(function(*point)), dtype=torch.float64)
    return autograd_matches(slopes, [weights, *point], [True, *moves])
