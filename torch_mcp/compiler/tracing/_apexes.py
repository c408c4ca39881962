"""Smooth functions of a length r, at and beside the *apex* where r is zero.

A length is |v| or acos(c). It has no derivative at its apex, but its square s has. For g(r),

    ∇g = k ∇s / 2          with k = g'(r) / r, which tends to g''(0) if g is smooth

The chain rule divides by r, so it loses k at the apex, and gives rounding error beside it. There
r is replaced by a function with the same value and no curvature, and k (s - r²) / 2 is added to g.
That term is zero, and only mends the derivatives.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import _rounding
from ._graph import aten

_NEAR = 1e-9  # a norm from which on the chain rule keeps seven digits
_NEAR_ONE = 1e-10  # the same for 1 - c
_NOISE = 1e-13  # the rounding error of g', as a share of g''
EXCESS = 1e-5  # how far rounding may take a cosine beyond 1, in data that were once float32


class Apex(NamedTuple):
    """Each tensor has an entry for every length that one operation computes."""

    length: Tensor  # r, as the user's function reads it
    is_near: Tensor
    gap: Tensor  # s - r², which is zero but has derivatives
    release: Tensor | None = None  # a zero which, added to a lifted r, cuts it off from its helpers


def is_smooth(slope: Tensor, curvature: Tensor, length: Tensor | float) -> Tensor:
    """Whether g'(r) = g''(r) r, to rounding."""
    return (slope - curvature * length).abs() <= _NOISE * curvature.abs()


def of_norm(seed: int, v: Tensor) -> Apex:
    """Beside the apex, r = u'v for a fixed direction u."""
    squares = v.square().sum(1)
    is_near = squares <= _NEAR**2
    is_beside = is_near & (squares > 0)
    fixed = _fixed(v, is_beside[:, None])
    size = fixed.square().sum(1).where(is_beside, 1.0).sqrt()
    linear = (fixed / size[:, None] * v).sum(1)
    elsewhere = v.where(~is_beside[:, None], 1.0)
    plain = _rounding.unlifted(aten.linalg_vector_norm.default, seed, elsewhere)
    length = linear.where(is_beside, plain)
    return Apex(length, is_near, squares - length.square())


def of_arccos(c: Tensor) -> Apex:
    """Beside the apex r is fixed, and s = 2d + d²/3 + ... for d = 1 - c, which may be negative."""
    d = 1 - c
    is_near = (-EXCESS <= d) & (d <= _NEAR_ONE)
    squares = 2 * d + d * d / 3 + d * d * d * (4 / 45)
    fixed = _fixed(squares, is_near)
    plain = 2 * (d.where(~is_near, 1.0) / 2).sqrt().asin()  # unlike acos, with an accurate slope
    length = fixed.where(fixed > 0, 0.0).sqrt().where(is_near, plain)
    return Apex(length, is_near, squares - fixed)


def of_lifted(length: Tensor, width: Tensor, helpers: Tensor, v: Tensor) -> Apex:
    """Of an abs or a norm, whose slope is a variable."""
    rows = v.reshape(length.numel(), -1)
    slopes = helpers[: v.numel()].reshape(rows.shape)
    squares = rows.square().sum(1)
    is_near = (squares <= _NEAR**2) & (width == 0)
    release = ((_fixed(slopes, is_near[:, None]) - slopes) * rows).sum(1)
    gap = squares - (length.flatten() + release).square()
    return Apex(length, *(x.reshape(length.shape) for x in (is_near, gap, release)))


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
    parts: Sequence[Tensor], weights: Sequence[Tensor], own: Tensor, apexes: Sequence[Apex]
) -> list[Tensor]:
    """The parts, whose sum with these weights is the Lagrangian of the `own` variables. The last
    apex goes first, since the curvature by a length may pass through a later one.
    """
    parts = list(parts)
    tracked = own[0] - own[0].detach()  # zero, but autograd follows it
    weights = [weight + tracked for weight in weights]
    for apex in reversed(apexes):
        if apex.length.requires_grad:
            terms = _terms(parts, weights, apex)
            parts = [part + term for part, term in zip(parts, terms, strict=True)]
    return parts


def _terms(parts: Sequence[Tensor], weights: Sequence[Tensor], apex: Apex) -> list[Tensor]:
    """The Lagrangian's term is linear in the weights, so its slopes by them are the parts' terms.
    One pass finds all curvatures, since g' is zero at a smooth apex whatever the other lengths are.
    """
    length, is_near = apex.length, apex.is_near
    total = torch.cat([part * weight for part, weight in zip(parts, weights, strict=True)]).sum()
    (slope,) = _slopes(total, [length])
    (curvature,) = _slopes(slope.sum(), [length])
    is_mended = is_near & is_smooth(slope, curvature, length)
    term = curvature.where(is_mended, 0.0) * apex.gap / 2 * _twice_only(apex.gap, is_mended)
    if apex.release is None:  # beside a true corner, the chain rule's curvature is restored
        is_cone = is_near & ~is_mended & (length > 0)
        term = term + slope.where(is_cone, 0.0) / length.where(is_cone, 1.0) * apex.gap / 2
    else:
        term = term + slope.where(is_mended, 0.0) * apex.release
    return _slopes(term.sum(), weights)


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
    """Small numbers as they are, but with no derivative. Zero outside the mask."""
    return (x.detach().where(mask, 0.0) * 2.0**900).floor() * 2.0**-900
