"""Equal forms of the PyTorch functions that cannot be traced, or differentiated, as they are."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel

from ._sampling import grid_sample

_XLOGY = torch.xlogy, torch.special.xlogy, Tensor.xlogy
_ATTENTION = functional.scaled_dot_product_attention, functional.multi_head_attention_forward
_MOST_EXPANDED = 4  # rows of a determinant


def substitute(function: Callable[..., object], args: Sequence[object]) -> Callable[..., object]:
    """What to call instead, or the function itself."""
    if function in _XLOGY and len(args) == 2 and getattr(args[0], "requires_grad", False):
        return _times_log
    if function in _ATTENTION:  # the fused kernels belong to one device, and have one derivative
        return sdpa_kernel(SDPBackend.MATH)(function)
    return _SUBSTITUTES.get(function, function) if args else function


def _get_item(x: Tensor, key: Any) -> Tensor:
    """PyTorch reads the value of an index with no dimensions, which a trace may not do."""
    try:
        return x[key]
    except (ValueError, RuntimeError):
        keys = list(key) if isinstance(key, tuple) else [key]
        scalars = [k for k, i in enumerate(keys) if isinstance(i, Tensor) and not i.ndim]
        if not scalars or keys[scalars[0]].dtype == torch.bool:
            raise
    k = scalars[0]
    before, after = ([i for i in part if i is not None] for part in (keys[:k], keys[k:]))
    dim = x.ndim - len(after) if any(i is Ellipsis for i in before) else len(before)
    return _get_item(torch.ops.aten.index(x, [*[None] * dim, keys.pop(k)]), tuple(keys))


def _one_hot(index: Tensor, num_classes: int = -1) -> Tensor:
    """As a lookup, since PyTorch's own reads the values to check them."""
    if num_classes < 0:
        return functional.one_hot(index)
    return torch.embedding(torch.eye(num_classes, dtype=torch.int64), index)


def _times_log(x: Tensor, y: Tensor | float) -> Tensor:
    """`xlogy` hides its infinite slope at zero, which makes that point look like a solution."""
    return x * torch.as_tensor(y, dtype=x.dtype).log()


def _sinc(x: Tensor) -> Tensor:
    """PyTorch's second derivative is NaN at zero, and rounding error beside it."""
    angle = math.pi * x
    is_small = angle.abs() < 0.1
    series, squares = torch.ones_like(angle), angle.where(is_small, 0.0).square()
    for k in 10, 8, 6, 4, 2:
        series = 1 - squares / (k * (k + 1)) * series
    angle = angle.where(~is_small, 1.0)
    return series.where(is_small, angle.sin() / angle)


def _determinant(matrix: Tensor) -> Tensor:
    """PyTorch's slope comes from singular vectors, which have none where two values are equal."""
    size = matrix.shape[-1] if matrix.ndim > 1 and matrix.shape[-2] == matrix.shape[-1] else 0
    if not 0 < size <= _MOST_EXPANDED:
        sign, logarithm = torch.linalg.slogdet(matrix)
        return sign * logarithm.exp()

    @functools.cache
    def minor(*columns: int) -> Tensor | int:
        terms = (
            (-1) ** k * matrix[..., -len(columns), j] * minor(*columns[:k], *columns[k + 1 :])
            for k, j in enumerate(columns)
        )
        return sum(terms) if columns else 1

    return torch.as_tensor(minor(*range(size)))


def _layer_norm(
    x: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> Tensor:
    """PyTorch's third derivative is wrong."""
    if x.shape[-len(normalized_shape) :] != tuple(normalized_shape):
        return functional.layer_norm(x, list(normalized_shape))  # for its error
    dims = list(range(-len(normalized_shape), 0))
    x = x - x.mean(dims, keepdim=True)
    x = x * ((x * x).mean(dims, keepdim=True) + eps).rsqrt()
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def _running_logsumexp(x: Tensor, dim: int) -> Tensor:
    """PyTorch's second derivative is NaN where a weight is zero."""
    if not x.ndim or not x.numel():
        return x.clone()
    return torch.stack(list(itertools.accumulate(x.unbind(dim), torch.logaddexp)), dim)


_SUBSTITUTES: dict[object, Callable[..., object]] = {
    Tensor.__getitem__: _get_item,
    functional.one_hot: _one_hot,
    functional.grid_sample: grid_sample,
    functional.layer_norm: _layer_norm,
    torch.logcumsumexp: _running_logsumexp,
    Tensor.logcumsumexp: _running_logsumexp,
    **dict.fromkeys((torch.sinc, torch.special.sinc, Tensor.sinc), _sinc),
    torch.det: _determinant,
    torch.linalg.det: _determinant,
    Tensor.det: _determinant,
}
