"""What stands in for each of the four operations with a corner.

Only the Lagrangian's gradient reads a slope. Values keep their formulas, rounded over a width that
is a variable too, so a network's layers still see only the few variables that feed it. At zero
width a value is that of the piece which the helpers choose, and so is smooth across the corner.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ._graph import aten

# The value, which has no gradient; something whose gradient is the corner's; and the helpers' rows.
Lifted = tuple[Tensor, Tensor, Tensor]


def lifted(op: object, width: Tensor, helpers: Tensor, *args: object) -> tuple[Tensor, Tensor]:
    """The operation's result, and its helpers' rows of F."""
    value, tangent, rows = _RULES[op](width, helpers, *args)
    return value + (tangent - tangent.detach()), rows.flatten()


def unlifted(op: Callable[..., Tensor], seed: int, *args: Tensor) -> Tensor:
    """The operation, with an arbitrary slope exactly on its corner. PyTorch's is zero or a half,
    which makes the top of `-x.abs()` look like a minimum to a symmetric start.
    """
    x = args[0] - args[1] if op in (aten.maximum.default, aten.minimum.default) else args[0]
    slopes = arbitrary_slopes(seed, x.shape)
    if op is aten.abs.default:
        return torch.where(x == 0, slopes * x, x.abs())
    if op is not aten.linalg_vector_norm.default:
        return torch.where(x == 0, args[1] + slopes * x, op(*args))
    squares, tilt = x.square().sum(1), (slopes / math.sqrt(x.shape[1]) * x).sum(1)
    return torch.where(squares == 0, tilt, squares.where(squares != 0, 1.0).sqrt())


def arbitrary_slopes(seed: int, shape: torch.Size) -> Tensor:
    return torch.tensor(np.random.default_rng(seed).uniform(0.2, 0.8, tuple(shape)))


def _abs(width: Tensor, slopes: Tensor, x: Tensor) -> Lifted:
    """Rounding keeps zero at zero, so that a small ball stays within reach."""
    slopes, fixed = slopes.reshape(x.shape), x.detach()
    rounded = fixed * fixed / (_hypot(fixed * fixed, width) + width)
    return rounded.where(width > 0, _frozen(slopes) * fixed), slopes * x, -x


def _extreme(sign: float, width: Tensor, slopes: Tensor, a: Tensor, b: Tensor) -> Lifted:
    """As the true value and an excess, since the loser may be so large as to swamp a sum."""
    gap, choose = a - b, torch.maximum if sign > 0 else torch.minimum
    slopes, fixed = slopes.reshape(gap.shape), gap.detach()
    excess = width * width / (_hypot(fixed * fixed, width) + fixed.abs())
    excess = excess.where(width > 0, _frozen(slopes) * fixed - fixed.abs())
    value = choose(a.detach(), b.detach()) + 0.5 * sign * excess
    return value, 0.5 * (a + b + sign * slopes * gap), -gap


def _norm(width: Tensor, helpers: Tensor, v: Tensor, *_: object) -> Lifted:
    directions, lengths = helpers.split([v.numel(), len(v)])
    directions, fixed = directions.reshape(v.shape), v.detach()
    squares = fixed.square().sum(1)
    is_apex = (width == 0) & (lengths * squares == 0)
    rounded = squares / ((squares + width * width).where(~is_apex, 1.0).sqrt() + width)
    value = torch.where(is_apex, (_frozen(directions) * fixed).sum(1), rounded)
    rows = (lengths[:, None] * directions - v).flatten(), 0.5 - 0.5 * directions.square().sum(1)
    return value, (directions * v).sum(1), torch.cat(rows)


def _hypot(squares: Tensor, width: Tensor) -> Tensor:
    """At zero width the result is unused, but must have a finite derivative."""
    return (squares + (width * width).where(width > 0, 1.0)).sqrt()


def _frozen(x: Tensor) -> Tensor:
    """Much the same number, with no derivative."""
    return (x * 2.0**60).floor() * 2.0**-60


_RULES: dict[object, Callable[..., Lifted]] = {
    aten.abs.default: _abs,
    aten.maximum.default: functools.partial(_extreme, 1.0),
    aten.minimum.default: functools.partial(_extreme, -1.0),
    aten.linalg_vector_norm.default: _norm,
}
