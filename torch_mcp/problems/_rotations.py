"""The exponential and logarithm of rotations, through the unit quaternion q = (w, v).

    w = cos(θ/2)      v = sin(θ/2) axis      R = (w² - v'v) I + 2 v v' + 2 w [v]ₓ

Every factor is a function of a squared length, with a series near zero, so that no derivative has
a root's singularity there.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

# Each series is as long as float64 needs up to its limit, second derivatives included. Past the
# limit, those of the closed form lose only a digit or two.
_HALF_ANGLE_LIMIT = 1.0  # squared
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_TANGENT_LIMIT = 1 / 16  # of θ/4, squared
_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(16)]
_POWER_STEPS = 2  # each makes one more order of derivative independent of the column chosen


def exponential(vector: Tensor) -> Tensor:
    half = vector / 2
    square = (half * half).sum(-1, keepdim=True)
    w = _even(torch.cos, _COSINE, _HALF_ANGLE_LIMIT, square)
    v = half * _even(lambda x: x.sin() / x, _SINE, _HALF_ANGLE_LIMIT, square)
    x, y, z = (2 * w * v).unbind(-1)
    diagonal = (w * w).squeeze(-1) - (v * v).sum(-1)
    rest = _matrix((diagonal, -z, y), (z, diagonal, -x), (-y, x, diagonal))
    return 2 * v[..., :, None] * v[..., None, :] + rest


def logarithm(matrix: Tensor) -> Tensor:
    """With u = v / (1 + w), whose length is tan(θ/4), it is 4 u atan|u| / |u|."""
    q = _quaternion(matrix)
    q = q.where(q[..., :1] >= 0, -q)
    u = q[..., 1:] / (1 + q[..., :1])
    square = (u * u).sum(-1, keepdim=True)
    return 4 * u * _even(lambda x: x.atan() / x, _ARCTANGENT, _TANGENT_LIMIT, square)


def _quaternion(matrix: Tensor) -> Tensor:
    """Of a rotation, the matrix below is 4 q q', and its column with the largest diagonal entry is
    the most accurate. Of any other, its leading eigenvector belongs to the nearest rotation.
    """
    xx, xy, xz, yx, yy, yz, zx, zy, zz = matrix.flatten(-2).unbind(-1)
    outer = _matrix(
        (1 + xx + yy + zz, zy - yz, xz - zx, yx - xy),
        (zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx),
        (xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy),
        (yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz),
    )
    largest = outer.diagonal(0, -2, -1).argmax(-1, keepdim=True)
    q = (largest == torch.arange(4, device=matrix.device)).to(matrix.dtype)
    for _ in range(1 + _POWER_STEPS):
        q = (outer * q[..., None, :]).sum(-1)
    return q * (q * q).sum(-1, keepdim=True).rsqrt()


def _even(
    function: Callable[[Tensor], Tensor], series: Sequence[float], limit: float, square: Tensor
) -> Tensor:
    """The function at the root of `square`. Neither branch sees values that are the other's."""
    is_small = square < limit
    small = square.where(is_small, 0.0)
    total = torch.full_like(small, series[-1])
    for coefficient in reversed(series[:-1]):
        total = total * small + coefficient
    return total.where(is_small, function(square.where(~is_small, limit).sqrt()))


def _matrix(*rows: Sequence[Tensor]) -> Tensor:
    return torch.stack([torch.stack(list(row), -1) for row in rows], -2)
