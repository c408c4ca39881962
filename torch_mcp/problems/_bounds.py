"""Bounds as users give them: tensors, sequences, scalars or functions of the parameters.
Those of named variables may be dicts of these.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._checks import Shape
from ..results._parts import Key
from ._base import Function, as_float64
from ._named import Shapes, refuse_unknown

BoundLike = ArrayLike | Function | None  # as users give one
NamedBoundLike = BoundLike | Mapping[str, BoundLike]
Bound = Tensor | Function  # once it is checked
NamedBound = Bound | Mapping[str, Bound]

NO_BOUND = -math.inf, math.inf


def checked_bounds(
    lower: object, upper: object, prefix: str = "", suffix: str = ""
) -> tuple[Bound, Bound]:
    """Both bounds as functions or tensors. Constant ones must leave room for a solution."""
    names = f"{prefix}lower{suffix}", f"{prefix}upper{suffix}"
    lower = _kept(names[0], -math.inf if lower is None else lower, side=0)
    upper = _kept(names[1], math.inf if upper is None else upper, side=1)
    if callable(lower) or callable(upper):
        return lower, upper
    low, high = (b.cpu().expand(common_shape(lower, upper, names)) for b in (lower, upper))
    crossed = (low > high).flatten().nonzero()
    if len(crossed):
        i = int(crossed[0])
        raise ValueError(
            f"The bounds are crossed at index {i}: {names[0]} is {low.flatten()[i].item():g} "
            f"and {names[1]} is {high.flatten()[i].item():g}. Give lower <= upper."
        )
    return lower, upper


def checked_named_bounds(lower: object, upper: object) -> tuple[NamedBound, NamedBound]:
    """A side that is no dict holds for every name, or is a function that returns a dict."""
    sides = lower, upper
    pairs = {
        key: checked_bounds(bound_of(key, lower, 0), bound_of(key, upper, 1), suffix=f"[{key!r}]")
        for key in names_in(sides)
    }
    alone = checked_bounds(bound_of(None, lower, 0), bound_of(None, upper, 1))
    low, high = (
        {key: pairs[key][k] for key in side} if isinstance(side, Mapping) else alone[k]
        for k, side in enumerate(sides)
    )
    return low, high


def names_in(bounds: Sequence[object]) -> list[str]:
    """The keys of those that are dicts."""
    return list(dict.fromkeys(key for side in bounds if isinstance(side, Mapping) for key in side))


def _kept(name: str, bound: object, side: int) -> Bound:
    unreachable = NO_BOUND[1 - side]
    if callable(bound):
        return bound
    # A tensor is kept itself, so that its gradient and later changes to it are seen.
    bound = bound if isinstance(bound, Tensor) else as_float64(name, bound)
    if (bound.isnan() | (bound == unreachable)).any():
        raise ValueError(
            f"{name} holds NaN or {unreachable}. Use {-unreachable} where there is no bound."
        )
    return bound


def common_shape(
    lower: Tensor, upper: Tensor, names: tuple[str, str] = ("lower", "upper")
) -> Shape:
    if lower.numel() != 1 != upper.numel() and lower.shape != upper.shape:
        raise ValueError(
            f"{names[0]} has shape {tuple(lower.shape)} and {names[1]} has shape "
            f"{tuple(upper.shape)}. Give them one shape, or make one a scalar."
        )
    return tuple(max(lower, upper, key=lambda bound: (bound.numel() != 1, bound.ndim)).shape)


def bound_value(name: str, bound: object, params: Sequence[Tensor]) -> Tensor:
    return as_float64(name, resolved(bound, params))


def spread_bound(name: str, bound: object, shape: Shape, params: Sequence[Tensor]) -> Tensor:
    value = bound_value(name, bound, params)
    try:
        return torch.broadcast_to(value, shape)
    except RuntimeError:
        raise ValueError(
            f"{name} must broadcast to the variables' shape {shape}, got {tuple(value.shape)}."
        ) from None


def resolved(bound: object, params: Sequence[Tensor]) -> object:
    return bound(*params) if callable(bound) else bound


def bound_of(key: Key, bound: object, side: int) -> object:
    """What a resolved bound says of one name."""
    own = bound.get(key) if isinstance(bound, Mapping) else bound
    return NO_BOUND[side] if own is None else own


def flat_bound(
    name: str, bound: object, side: int, shapes: Shapes, params: Sequence[Tensor]
) -> Tensor:
    """For variables of these shapes, laid end to end."""
    if None in shapes:
        return spread_bound(name, bound, shapes[None], params).flatten()
    bound = resolved(bound, params)
    refuse_unknown(name, bound, shapes)
    spread = (
        spread_bound(f"{name}[{key!r}]", bound_of(key, bound, side), shape, params)
        for key, shape in shapes.items()
    )
    return torch.cat([x.flatten() for x in spread])


def named_functions(name: str, bound: NamedBound) -> dict[str, object]:
    """For `Problem._functions`."""
    if not isinstance(bound, Mapping):
        return {name: bound}
    return {f"{name}_{key.replace('.', '_')}": own for key, own in bound.items()}


def may_be_finite(name: str, bound: object, shape: Shape) -> Tensor:
    """Which entries of a bound can hold a variable back, now or in a later call."""
    if callable(bound):
        return torch.ones(shape, dtype=torch.bool)
    return spread_bound(name, bound, shape, ()).detach().cpu().isfinite()
