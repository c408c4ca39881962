"""What the ATen operations that move or combine elements do to symbolic tensors.

An operation that has no rule here or in `ELEMENTWISE` is replaced by PyTorch's own decomposition,
where there is one.
"""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np
import torch

from ..ir import _symbolic as sym
from ..ir._symbolic import Array, Symbolic, lift, reduce, scan, total, where
from ..tracing._graph import Dim, Untraceable, axes
from ._algebra import ALGEBRA
from ._convolution import convolution, convolution_gradients
from ._elementwise import Rule, truncate
from ._indexing import search_sorted
from ._spectral import SPECTRAL

# Operations that only move data, and the positions of the arguments that they move.
MOVES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(
        """reshape view _reshape_alias expand permute transpose t squeeze
            unsqueeze slice select narrow split split_with_sizes unsafe_split
            unbind cat stack clone repeat flip roll index _unsafe_index
            index_select gather take diagonal diag_embed tril triu unfold
            block_diag select_backward slice_backward diagonal_backward
            reflection_pad1d reflection_pad2d replication_pad1d replication_pad2d
            embedding broadcast_in_dim collapse_view split_dim view_of im2col""".split(),
        (0,),
    ),
    **dict.fromkeys(("slice_scatter", "select_scatter", "diagonal_scatter", "fill"), (0, 1)),
    **dict.fromkeys(("constant_pad_nd", "index_put", "_unsafe_index_put"), (0, 2)),
    **dict.fromkeys(("scatter", "index_copy", "index_fill"), (0, 3)),
}
# Operations that add the elements of one argument, at this position, into their first.
ACCUMULATES = {"index_add": 3, "scatter_add": 3, "index_put": 2, "_unsafe_index_put": 2}


_amax = functools.partial(reduce, sym.maximum, -math.inf)
_amin = functools.partial(reduce, sym.minimum, math.inf)


def _count(x: Symbolic, dim: Dim) -> int:
    return math.prod(x.shape[d] for d in axes(x.shape, dim))


def _mean(x: Symbolic, dim: Dim = None, keepdim: bool = False, **_: object) -> Symbolic:
    return total(x, dim, keepdim) / _count(x, dim)


def _variance(
    x: Symbolic, dim: Dim = None, *, correction: float | None = 1, keepdim: bool = False
) -> Symbolic:
    divisor = _count(x, dim) - (1 if correction is None else correction)
    return total((x - _mean(x, dim, True)) ** 2, dim, keepdim) / divisor


def _extreme(
    reduction: Callable[..., Symbolic], x: Symbolic, dim: int | None = None, keepdim: bool = False
) -> Symbolic | tuple[Symbolic, Symbolic]:
    """`max` and `min`: of everything, or along `dim` with its position."""
    if dim is None:
        return reduction(x)
    return reduction(x, dim, keepdim), _position(reduction, x, dim, keepdim)


def _position(
    reduction: Callable[..., Symbolic], x: Symbolic, dim: int | None = None, keepdim: bool = False
) -> Symbolic:
    """The first that attains the extreme."""
    if dim is None:
        return _position(reduction, x.reshape(-1), 0).reshape(*[1] * len(x.shape) * keepdim)
    positions = np.indices(x.shape, sparse=True)[dim] if x.shape else 0
    hits = where(sym.equal(x, reduction(x, dim, True)), positions, _count(x, dim))
    return _amin(hits, dim, keepdim)


def _norm(
    x: Symbolic, order: float = 2, dim: Dim = None, keepdim: bool = False, **_: object
) -> Symbolic:
    if order == 2:
        return sym.sqrt(total(x * x, dim, keepdim))
    if math.isinf(order):
        return (_amax if order > 0 else _amin)(abs(x), dim, keepdim)
    if order == 0:
        return total(sym.unequal(x, 0), dim, keepdim)
    return total(abs(x) ** order, dim, keepdim) ** (1 / order)


def _shifted(x: Symbolic, dim: Dim) -> tuple[Symbolic, Symbolic]:
    """A shift by the largest element, which cancels, and the log-sum-exp of what is left."""
    largest = _amax(x, dim, True).frozen()
    shift = sym.masked(abs(largest) < math.inf, largest)
    return shift, sym.log(total(sym.exp(x - shift), dim, True))


def _log_sum_exp(x: Symbolic, dim: Dim, keepdim: bool = False) -> Symbolic:
    return total(operator.add(*_shifted(x, dim)), dim, keepdim)


def _log_softmax(x: Symbolic, dim: int, _: bool = False) -> Symbolic:
    shift, rest = _shifted(x, dim)
    return (x - shift) - rest


def _product(left: Array, right: Array) -> Symbolic:
    left, right = lift(left), lift(right)
    return (left @ right[:, None])[:, 0] if len(right.shape) == 1 else left @ right


def _plus_product(
    base: Array, left: Array, right: Array, *, beta: float = 1, alpha: float = 1
) -> Symbolic:
    return beta * lift(base) + alpha * _product(left, right)


def _differences(x: Array, y: Array) -> Symbolic:
    """Each row of `x` less each row of `y`."""
    return lift(x)[..., None, :] - lift(y)[..., None, :, :]


def _distance_gradient(grad: Array, x: Array, y: Array, order: float, distances: Array) -> Symbolic:
    if order != 2:
        raise Untraceable("only the gradient of Euclidean cdist has a tape rule")
    return total(sym.masked(distances, lift(grad) / distances)[..., None] * _differences(x, y), -2)


def _cast(x: Array, dtype: torch.dtype | None = None, **_: object) -> Symbolic:
    if dtype is None or dtype.is_floating_point:
        return lift(x)
    return sym.unequal(x, 0) if dtype == torch.bool else truncate(lift(x))


OTHERS: dict[str, Rule] = {
    "sum": total,
    "prod": functools.partial(reduce, sym.mul, 1),
    "amax": _amax,
    "amin": _amin,
    "any": lambda x, *rest: reduce(sym.either, 0, sym.unequal(x, 0), *rest),
    "all": lambda x, *rest: reduce(sym.both, 1, sym.unequal(x, 0), *rest),
    "mean": _mean,
    "var": _variance,
    "std": lambda *args, **kwargs: sym.sqrt(_variance(*args, **kwargs)),
    "max": functools.partial(_extreme, _amax),
    "min": functools.partial(_extreme, _amin),
    "argmax": functools.partial(_position, _amax),
    "argmin": functools.partial(_position, _amin),
    "linalg_vector_norm": _norm,
    "logsumexp": _log_sum_exp,
    "_log_softmax": _log_softmax,
    "_softmax": lambda *args: sym.exp(_log_softmax(*args)),
    "cumsum": lambda x, dim, **_: scan(sym.add, x, dim),
    "cumprod": lambda x, dim, **_: scan(sym.mul, x, dim),
    "dot": lambda x, y: total(sym.mul(x, y)),
    **dict.fromkeys(("mm", "mv", "bmm"), _product),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _plus_product),
    "_cdist_forward": lambda x, y, order, _: _norm(_differences(x, y), order, -1),
    "_cdist_backward": _distance_gradient,
    "convolution": convolution,
    "convolution_backward": convolution_gradients,
    "searchsorted": search_sorted,
    "bucketize": lambda x, edges, **kwargs: search_sorted(edges, x, **kwargs),
    **dict.fromkeys(("_to_copy", "convert_element_type"), _cast),
    **ALGEBRA,
    **SPECTRAL,
}
