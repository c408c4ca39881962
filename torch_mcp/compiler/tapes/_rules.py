"""What the ATen operations that move or combine elements do to symbolic tensors.

An operation that has no rule here or in `ELEMENTWISE` is replaced by PyTorch's own decomposition,
where there is one.
"""

import math
import operator
from typing import Any

import casadi as ca
import torch

from .._symbolic import Symbolic, axes, lift, scan
from ..tracing._graph import Untraceable
from ._elementwise import Rule, truncate
from ._wide import elementwise, matrix_product, reduce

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


def _reduction(combine: Rule, identity: float) -> Rule:
    def rule(x: Any, dim: Any = None, keepdim: bool = False, **_: Any) -> Symbolic:
        return reduce(combine, identity, lift(x), dim, keepdim)

    return rule


_sum, _prod = _reduction(operator.add, 0), _reduction(operator.mul, 1)
_amax, _amin = _reduction(ca.fmax, -math.inf), _reduction(ca.fmin, math.inf)


def _mean(x: Symbolic, dim: Any = None, keepdim: bool = False, **_: Any) -> Symbolic:
    count = math.prod(x.shape[d] for d in axes(x, dim))
    return elementwise(operator.truediv, _sum(x, dim, keepdim), count)


def _variance(x: Symbolic, dim: Any = None, *, correction: Any = 1, keepdim: bool = False) -> Any:
    count = math.prod(x.shape[d] for d in axes(x, dim))
    squares = elementwise(lambda a, mean: (a - mean) ** 2, x, _mean(x, dim, True))
    divisor = count - (1 if correction is None else correction)
    return elementwise(operator.truediv, _sum(squares, dim, keepdim), divisor)


def _extreme(reduction: Rule) -> Rule:
    """`max` and `min`: of everything, or along `dim` with the first position that attains it."""

    def rule(x: Symbolic, dim: int | None = None, keepdim: bool = False) -> Any:
        if dim is None:
            return reduction(x)
        length = x.shape[dim] if x.shape else 1
        positions = torch.arange(length).reshape([-1] + [1] * (len(x.shape) - 1)).movedim(0, dim)
        hits = elementwise(
            lambda a, best, position: ca.if_else(a == best, position, length),
            *(x, reduction(x, dim, True), positions.reshape(positions.shape if x.shape else ())),
        )
        return reduction(x, dim, keepdim), _amin(hits, dim, keepdim)

    return rule


def _norm(x: Symbolic, order: float = 2, dim: Any = None, keepdim: bool = False, **_: Any) -> Any:
    if order == 2:
        return elementwise(ca.sqrt, _sum(elementwise(lambda a: a * a, x), dim, keepdim))
    if math.isinf(order):
        return (_amax if order > 0 else _amin)(elementwise(ca.fabs, x), dim, keepdim)
    if order == 0:
        return _sum(elementwise(lambda a: a != 0, x), dim, keepdim)
    total = _sum(elementwise(lambda a: ca.fabs(a) ** order, x), dim, keepdim)
    return elementwise(lambda a: a ** (1 / order), total)


def _shifted(x: Symbolic, dim: Any) -> tuple[Symbolic, Symbolic]:
    """A shift near the largest element, and the log-sum-exp of what is left."""
    # The shift cancels. Rounding it leaves it out of the derivatives too.
    shift = elementwise(
        lambda a: ca.if_else(ca.fabs(a) < math.inf, ca.floor(a), 0), _amax(x, dim, True)
    )
    total = _sum(elementwise(lambda a, b: ca.exp(a - b), x, shift), dim, True)
    return shift, elementwise(ca.log, total)


def _log_sum_exp(x: Symbolic, dim: Any, keepdim: bool = False) -> Symbolic:
    return _sum(elementwise(operator.add, *_shifted(x, dim)), dim, keepdim)


def _log_softmax(x: Symbolic, dim: int, _: bool = False) -> Symbolic:
    return elementwise(lambda a, shift, rest: (a - shift) - rest, x, *_shifted(x, dim))


def _shaped(x: Any, *shape: int) -> Any:
    return x.reshape(shape)


def _matrix_vector(matrix: Any, vector: Any) -> Symbolic:
    return _shaped(matrix_product(matrix, _shaped(vector, vector.shape[0], 1)), matrix.shape[0])


def _batched_product(left: Any, right: Any) -> Symbolic:
    (batch, rows, inner), columns = left.shape, right.shape[2]
    if batch == 1:  # as `einsum` writes a plain product
        product = matrix_product(_shaped(left, rows, inner), _shaped(right, inner, columns))
        return _shaped(product, 1, rows, columns)
    factors = _shaped(left, batch, rows, inner, 1), _shaped(right, batch, 1, inner, columns)
    return _sum(elementwise(operator.mul, *factors), 2)


def _plus_product(product: Rule) -> Rule:
    def rule(base: Any, left: Any, right: Any, *, beta: float = 1, alpha: float = 1) -> Symbolic:
        return elementwise(lambda a, b: beta * a + alpha * b, base, product(left, right))

    return rule


def _convolution(
    x: Any, weight: Any, bias: Any, stride: Any, padding: Any, dilation: Any,
    transposed: bool, _: Any, groups: int,
) -> Symbolic:  # fmt: skip
    if transposed:
        raise Untraceable("a transposed convolution has no tape rule")
    x, (outputs, per_group, *kernel) = lift(x), weight.shape
    channels, taps = x.shape[1], math.prod(kernel)
    # Convolving the element numbers with one-hot kernels lays out each window.
    one_hot = torch.eye(taps, dtype=torch.float64).reshape(taps, 1, *kernel)
    windows = torch.convolution(
        x.numbers(1).double(), torch.cat([one_hot] * channels), None,
        stride, padding, dilation, False, [0] * len(kernel), channels,
    ).round()  # fmt: skip
    batch, _, *grid = windows.shape
    padded = Symbolic(ca.vertcat(0, x.data), ()).take(windows)
    terms = elementwise(
        operator.mul,
        _shaped(padded, batch, groups, 1, per_group * taps, math.prod(grid)),
        _shaped(weight, groups, outputs // groups, per_group * taps, 1),
    )
    result = _shaped(_sum(terms, 3), batch, outputs, *grid)
    if bias is None:
        return result
    return elementwise(operator.add, result, _shaped(bias, outputs, *[1] * len(grid)))


def _solve(matrix: Any, rhs: Any, *, left: bool = True, **_: Any) -> tuple[Symbolic]:
    """Gauss-Jordan elimination, with partial pivoting written as selections."""
    size = matrix.shape[-1]
    if len(matrix.shape) != 2 or len(rhs.shape) > 2 or size > 8 or not left:
        raise Untraceable("only a single linalg.solve of size up to 8 has a tape rule")
    columns = ca.vertcat(*(ca.reshape(lift(x).data, -1, size) for x in (matrix, rhs)))
    rows = ca.horzsplit(columns)
    for k in range(size):
        for i in range(k + 1, size):
            swap = ca.fabs(rows[i][k]) > ca.fabs(rows[k][k])
            rows[k], rows[i] = (
                ca.if_else(swap, rows[i], rows[k]),
                ca.if_else(swap, rows[k], rows[i]),
            )
        pivot = rows[k] / rows[k][k]
        rows = [pivot if i == k else row - row[k] * pivot for i, row in enumerate(rows)]
    return (Symbolic(ca.densify(ca.vertcat(*(row[size:] for row in rows))), tuple(rhs.shape)),)


def _differences(x: Any, y: Any) -> Symbolic:
    """Each row of `x` less each row of `y`."""
    rows = _shaped(x, *x.shape[:-1], 1, x.shape[-1]), _shaped(y, *y.shape[:-2], 1, *y.shape[-2:])
    return elementwise(operator.sub, *rows)


def _distance_gradient(grad: Any, x: Any, y: Any, order: float, distances: Any) -> Symbolic:
    if order != 2:
        raise Untraceable("only the gradient of Euclidean cdist has a tape rule")
    weights = elementwise(lambda g, d: ca.if_else(d == 0, 0, g / d), grad, distances)
    return _sum(
        elementwise(operator.mul, _shaped(weights, *weights.shape, 1), _differences(x, y)), -2
    )


def _cast(x: Any, dtype: torch.dtype | None = None, **_: Any) -> Symbolic:
    if dtype is None or dtype.is_floating_point:
        return lift(x)
    return elementwise((lambda a: a != 0) if dtype == torch.bool else truncate, x)


OTHERS: dict[str, Rule] = {
    "sum": _sum,
    "prod": _prod,
    "amax": _amax,
    "amin": _amin,
    "any": _reduction(ca.logic_or, 0),
    "all": _reduction(ca.logic_and, 1),
    "mean": _mean,
    "var": _variance,
    "std": lambda *args, **kwargs: elementwise(ca.sqrt, _variance(*args, **kwargs)),
    "max": _extreme(_amax),
    "min": _extreme(_amin),
    "argmax": lambda x, dim=None, keepdim=False: _position(_amax, x, dim, keepdim),
    "argmin": lambda x, dim=None, keepdim=False: _position(_amin, x, dim, keepdim),
    "linalg_vector_norm": _norm,
    "logsumexp": _log_sum_exp,
    "_log_softmax": _log_softmax,
    "_softmax": lambda *args: elementwise(ca.exp, _log_softmax(*args)),
    "cumsum": lambda x, dim, **_: scan(operator.add, x, dim),
    "cumprod": lambda x, dim, **_: scan(operator.mul, x, dim),
    "dot": lambda x, y: _sum(elementwise(operator.mul, x, y)),
    "mm": matrix_product,
    "mv": _matrix_vector,
    "bmm": _batched_product,
    "addmm": _plus_product(matrix_product),
    "addmv": _plus_product(_matrix_vector),
    "baddbmm": _plus_product(_batched_product),
    "_cdist_forward": lambda x, y, order, _: _norm(_differences(x, y), order, -1),
    "_cdist_backward": _distance_gradient,
    "convolution": _convolution,
    "_linalg_solve_ex": _solve,
    **dict.fromkeys(("_to_copy", "convert_element_type"), _cast),
}


def _position(reduction: Rule, x: Symbolic, dim: int | None, keepdim: bool) -> Symbolic:
    if dim is None:
        x, dim = _shaped(x, math.prod(x.shape)), 0
    return _extreme(reduction)(x, dim, keepdim)[1]
