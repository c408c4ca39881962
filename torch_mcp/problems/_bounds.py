"""Bounds as users give them: tensors, sequences, scalars or functions of the parameters."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import Shape
from ._base import as_float64


def checked_bounds(lower: Any, upper: Any, prefix: str = "") -> tuple[Any, Any]:
    """Both bounds as functions or tensors. Constant ones must leave room for a solution."""
    lower = _kept(prefix + "lower", -math.inf if lower is None else lower, math.inf)
    upper = _kept(prefix + "upper", math.inf if upper is None else upper, -math.inf)
    if callable(lower) or callable(upper):
        return lower, upper
    low, high = (b.cpu().expand(common_shape(lower, upper, prefix)) for b in (lower, upper))
    crossed = (low > high).flatten().nonzero()
    if len(crossed):
        i = int(crossed[0])
        raise ValueError(
            f"The bounds are crossed at index {i}: {prefix}lower is {low.flatten()[i].item():g} "
            f"and {prefix}upper is {high.flatten()[i].item():g}. Give lower <= upper."
        )
    return lower, upper


def _kept(name: str, bound: Any, unreachable: float) -> Any:
    if callable(bound):
        return bound
    # A tensor is kept itself, so that its gradient and later changes to it are seen.
    bound = bound if isinstance(bound, Tensor) else as_float64(name, bound)
    if (bound.isnan() | (bound == unreachable)).any():
        raise ValueError(
            f"{name} holds NaN or {unreachable}. Use {-unreachable} where there is no bound."
        )
    return bound


def common_shape(lower: Tensor, upper: Tensor, prefix: str = "") -> Shape:
    if lower.numel() != 1 != upper.numel() and lower.shape != upper.shape:
        raise ValueError(
            f"{prefix}lower has shape {tuple(lower.shape)} and {prefix}upper has shape "
            f"{tuple(upper.shape)}. Give them one shape, or make one a scalar."
        )
    return tuple(max(lower, upper, key=lambda bound: (bound.numel() != 1, bound.ndim)).shape)


def bound_value(name: str, bound: Any, params: tuple[Any, ...]) -> Tensor:
    return as_float64(name, bound(*params) if callable(bound) else bound)


def spread_bound(name: str, bound: Any, shape: Shape, params: tuple[Any, ...]) -> Tensor:
    value = bound_value(name, bound, params)
    try:
        return torch.broadcast_to(value, shape)
    except RuntimeError:
        raise ValueError(
            f"{name} must broadcast to the variables' shape {shape}, got {tuple(value.shape)}."
        ) from None
