"""A cubic spline through a table, in plain PyTorch.

    s(x) = Σ c[k] B(x - k), where B is the cubic B-spline
    (c[k-1] + 4 c[k] + c[k+1]) / 6 = table[k]

The coefficients c come from a filter whose weights fall by 2 - √3 an entry (Unser, 1999). Past its
ends the table is taken to go on as a cubic, so the spline reproduces every cubic exactly.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

Coordinates = float | Tensor | Sequence[float | Tensor]

_POLE = math.sqrt(3) - 2
_DOUBLINGS = 5  # of the filter's reach, past which its weights are below 1e-18
_MARGIN = 2**_DOUBLINGS


def interpolate(
    table: Tensor,
    points: Tensor,
    *,
    lower: Coordinates,
    upper: Coordinates,
    periodic: bool | Sequence[bool] = False,
) -> Tensor:
    """A cubic spline through the table's values. It is twice differentiable everywhere.

    Args:
        table: its first d axes are a regular grid, and any more are channels.
        points: shape `(..., d)`, where d is 1, 2 or 3.
        lower, upper: the coordinates of the grid's first and last entries, for each axis or all.
        periodic: for each axis or for all, whether it wraps. `upper` is then the same place as
            `lower`, and the last entry should repeat the first. Outside any other axis the spline
            goes on with the value, slope and curvature that it has at the edge.

    Returns:
        The values, of shape `(..., *channels)`.
    """
    for name, value in ("table", table), ("points", points):
        if not isinstance(value, Tensor) or value.is_complex():
            found = getattr(value, "dtype", type(value).__name__)
            raise TypeError(f"{name} must be a real tensor, got {found}. Use torch.as_tensor.")
    d = points.shape[-1] if points.ndim else 0
    if not 1 <= d <= min(3, table.ndim) or min(table.shape[:d]) < 2:
        raise ValueError(
            f"points must have shape (..., d) with d from 1 to 3, and the table at least two "
            f"entries along each of its first d axes; got {tuple(points.shape)} and "
            f"{tuple(table.shape)}. For one dimension, pass x[..., None]."
        )
    dtype = torch.result_type(table, points)
    dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()
    working = torch.promote_types(dtype, torch.float32)  # the margins overflow half precision
    table, points = table.to(working), points.to(working)
    channels = table.shape[d:]
    limits = (
        _each(name, x, d)
        for name, x in (("lower", lower), ("upper", upper), ("periodic", periodic))
    )
    places, weights = points.new_zeros(1, dtype=torch.int64), []
    for axis, (low, high, wraps) in enumerate(zip(*limits, strict=True)):
        if not any(isinstance(x, Tensor) for x in (low, high)) and not 0 < high - low < math.inf:
            raise ValueError(f"lower must be below upper, and both finite; got {low} and {high}.")
        cells = table.shape[axis] - 1
        table = _coefficients(table.movedim(axis, 0), bool(wraps)).movedim(0, axis)
        first, shares = _basis(
            (points[..., axis, None] - low) * (cells / (high - low)), cells, bool(wraps)
        )
        taps = first + torch.arange(4, device=points.device)
        places = ((cells + 3) * places[..., None] + taps[..., None, :]).flatten(-2)
        weights.append(shares)
    found = table.reshape(math.prod(table.shape[:d]), math.prod(channels))
    found = found.index_select(0, places.flatten()).unflatten(0, places.shape)
    for shares in reversed(weights):
        found = (found.unflatten(-2, (-1, 4)) * shares[..., None, :, None]).sum(-2)
    return found.reshape((*points.shape[:-1], *channels)).to(dtype)


def _each(name: str, value: Any, count: int) -> Sequence[float | Tensor]:
    if not isinstance(value, Sequence) and not getattr(value, "ndim", 0):
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{name} must have an entry for each of the {count} axes, got {len(value)}."
        )
    return list(value)


def _coefficients(values: Tensor, wraps: bool) -> Tensor:
    """Along the first axis, with one more at each end."""
    if wraps:
        c = values[torch.arange(-_MARGIN, len(values) + _MARGIN) % (len(values) - 1)]
    else:
        c = torch.cat([_beyond(values[:4]).flip(0), values, _beyond(values[-4:].flip(0))])
    for reach in (2**k for k in range(_DOUBLINGS)):  # 1 / (1 - p) = (1 + p) (1 + p²) (1 + p⁴) ...
        share = _POLE**reach
        c = (c[: -2 * reach] + c[2 * reach :]).mul(share).add(c[reach:-reach], alpha=1 + share**2)
    return -6 * _POLE * c


def _beyond(edge: Tensor) -> Tensor:
    """The polynomial through these entries, at the places before the first (Newton's form)."""
    distance = torch.arange(1, _MARGIN + 1).to(edge).view(-1, *[1] * (edge.ndim - 1))
    total, factor = edge[:1], torch.ones_like(distance)
    for k in range(1, len(edge)):
        edge, factor = edge[:-1] - edge[1:], factor * (distance + k - 1) / k
        total = total + factor * edge[:1]
    return total


def _basis(x: Tensor, cells: int, wraps: bool) -> tuple[Tensor, Tensor]:
    """The first of the four coefficients that count at x, and their weights."""
    x = x - cells * (x.detach() / cells).floor() if wraps else x
    first = x.detach().floor()
    first = first.where(first > 0, 0.0).where(~(first >= cells), cells - 1.0)
    t = x - first
    inside = t.where(t >= 0, 0.0).where(t <= 1, 1.0)
    square = t * t
    cube = inside * (inside * inside + 3 * t * (t - inside))  # outside, t³ to second order
    shares = (
        1 - 3 * t + 3 * square - cube,
        4 - 6 * square + 3 * cube,
        1 + 3 * t + 3 * square - 3 * cube,
        cube,
    )
    return first.long(), torch.cat(shares, -1) * (1 / 6)
