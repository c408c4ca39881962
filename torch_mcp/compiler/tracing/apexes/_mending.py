"""Smooth functions of a length r, at and beside the *apex* where r is zero.

A length is |v| or acos(c). It has no derivative at its apex, but its square s has. For g(r),

    ∇g = k ∇s / 2          with k = g'(r) / r, which tends to g''(0) if g is smooth

The chain rule divides by r, so it loses k at the apex, and gives rounding error beside it. There
r is replaced by a function with the same value and no curvature, and k (s - r²) / 2 is added to g.
That term is zero, and only mends the derivatives.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._marks import off_tape
from .._rounding import arbitrary_slopes

_NEAR = 1e-9  # a norm from which on the chain rule keeps seven digits
_NEAR_ONE = 1e-10  # the same for 1 - c
_NOISE = 1e-13  # the rounding error of g', as a share of g''
EXCESS = 1e-5  # how far rounding may take a cosine beyond 1, in data that were once float32


class Apex(NamedTuple):
    """Each tensor has an entry for every length that one operation computes."""

    length: Tensor  # r, as the user's function reads it
    is_near: Tensor
    gap: Tensor  # s - r², which is zero but has derivatives
    is_flat: bool  # whether the gap's first derivative is zero too, as a norm's is
    # Of a lifted length, two zeros for its gradient: one reads the helpers, and one a fixed copy.
    paths: tuple[Tensor, Tensor] | None = None


def is_smooth(slope: Tensor, curvature: Tensor, length: Tensor | float) -> Tensor:
    """Whether g'(r) = g''(r) r, to rounding."""
    return (slope - curvature * length).abs() <= _NOISE * curvature.abs()


def of_norm(seed: int, v: Tensor) -> Apex:
    """Beside the apex, r = u'v for a fixed direction u. On it, u is arbitrary, as in `unlifted`."""
    squares = v.square().sum(1)
    is_near = squares <= _NEAR**2
    fixed = _fixed(v, is_near[:, None])
    size = fixed.square().sum(1, keepdim=True)
    tilt = arbitrary_slopes(seed, v.shape) / math.sqrt(v.shape[1])
    direction = tilt.where(size == 0, fixed / size.where(size != 0, 1.0).sqrt())
    length = (direction * v).sum(1).where(is_near, squares.where(~is_near, 1.0).sqrt())
    return Apex(length, is_near, squares - length.square(), is_flat=True)


def of_arccos(c: Tensor) -> Apex:
    """Beside the apex r is fixed, and s = 2d + d²/3 + ... for d = 1 - c, which may be negative."""
    d = 1 - c
    is_near = (d >= -EXCESS) & (d <= _NEAR_ONE)
    squares = 2 * d + d * d / 3 + d * d * d * (4 / 45)
    fixed = _fixed(squares, is_near)
    plain = 2 * (d.where(~is_near, 1.0) / 2).sqrt().asin()  # unlike acos, with an accurate slope
    length = fixed.where(fixed > 0, 0.0).sqrt().where(is_near, plain)
    return Apex(length, is_near, squares - fixed, is_flat=False)


def of_lifted(result: Tensor, width: Tensor, helpers: Tensor, v: Tensor) -> Apex:
    """Of an abs or a norm, whose slope is a variable."""
    rows = v.reshape(result.numel(), -1)
    squares = rows.square().sum(1).reshape(result.shape)
    is_near = (squares <= _NEAR**2) & (width == 0)
    slopes = _fixed(helpers[: v.numel()].reshape(rows.shape), is_near.reshape(-1, 1))
    linear = (slopes * rows).sum(1).reshape(result.shape)
    paths = result - result.detach(), linear - linear.detach()
    length = result.detach() + paths[0] + paths[1]
    return Apex(length, is_near, squares - length.square(), is_flat=True, paths=paths)


def one_sided_abs(x: Tensor) -> Tensor:
    """A smooth function of |x| has the same derivatives on both sides of zero, in every order."""
    return torch.where(x < 0, -x, x)


def bend(helpers: Tensor, v: Tensor) -> Tensor:
    """A zero with the curvature of a lifted norm, which otherwise only its helpers' rows have."""
    directions, lengths = helpers.split([v.numel(), len(v)])
    move = v - v.detach()
    across = move.square().sum(1) - (directions.reshape(v.shape) * move).sum(1).square()
    return across / (2 * lengths.where(lengths > _NEAR, torch.inf))


def mended(
    costs: Tensor, constraints: Tensor, multipliers: Tensor, own: Tensor, apexes: Sequence[Apex]
) -> list[Tensor]:
    """The costs, the constraints, and a zero to add to the Lagrangian of the `own` variables.

    The whole term is linear in the weights of the costs and constraints, so its slopes by those are
    their own terms. A tape takes only first derivatives of F. Where the gap is flat those need no
    derivative of k, so the tape gets the far cheaper term with k fixed.
    """
    parts = [costs, constraints, torch.zeros(1, dtype=torch.float64)]
    tracked = own[0] - own[0].detach()  # zero, but autograd follows it
    weights = [x + tracked for x in (torch.ones_like(costs), -multipliers, parts[2] + 1)]
    for apex in reversed(apexes):  # the curvature by a length may pass through a later one
        if not apex.length.requires_grad:
            continue
        total = (torch.cat(parts) * torch.cat(weights)).sum()
        k = _factor(total, apex)
        gap = off_tape(apex.gap) if apex.is_flat else apex.gap
        whole = k * gap / 2 * _twice_only(gap, apex.is_near)
        cheap = _fixed(k, apex.is_near) * (apex.gap - gap) / 2
        terms = _slopes(whole.sum(), weights)
        parts = [part + term for part, term in zip(parts, terms, strict=True)]
        parts[2] = parts[2] + cheap.sum()
    return parts


def _factor(total: Tensor, apex: Apex) -> Tensor:
    """k, which is zero away from the apex. One pass finds all curvatures, since g' is zero at a
    smooth apex whatever the other lengths are.
    """
    length, is_near = apex.length, apex.is_near
    (slope,) = _slopes(total, [length])
    (curvature,) = _slopes(slope.sum(), [length])
    is_mended = is_near & is_smooth(slope, curvature, length)
    if apex.paths:  # on a true corner, the helpers give the curvature
        _release(*apex.paths, is_mended)
        return curvature.where(is_mended, 0.0)
    is_cone = is_near & ~is_mended & (length > 0)
    ratio = slope.where(is_cone, 0.0) / length.where(is_cone, 1.0)
    return curvature.where(is_mended, ratio)


def _release(by_helpers: Tensor, by_copy: Tensor, mask: Tensor) -> None:
    """In the mask, keep the helpers out of F. Even a weight of 1e-17 would hold v on its corner."""
    by_helpers.register_hook(lambda slope: slope.where(~mask, 0.0))
    by_copy.register_hook(lambda slope: slope.where(mask, 0.0))


def _twice_only(x: Tensor, mask: Tensor) -> Tensor:
    """One, whose third derivative is not finite in the mask. The solution's would need g's fourth,
    and so is NaN and not wrong.
    """
    zero = x.detach() - _fixed(x, mask)
    return 1 + zero.where(mask, 0.0) ** 2.5


def _slopes(value: Tensor, variables: Sequence[Tensor]) -> list[Tensor]:
    if not value.requires_grad:
        return [torch.zeros_like(x) for x in variables]
    found = torch.autograd.grad(value, variables, create_graph=True, allow_unused=True)
    pairs = zip(variables, found, strict=True)
    return [torch.zeros_like(x) if slope is None else slope for x, slope in pairs]


def _fixed(x: Tensor, mask: Tensor) -> Tensor:
    """The numbers as they are, but with no derivative. Zero outside the mask."""
    return (x.detach().where(mask, 0.0) * 2.0**700).floor() * 2.0**-700
