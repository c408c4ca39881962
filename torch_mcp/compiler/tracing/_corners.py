"""Every operation with a corner, rewritten in terms of four: abs, maximum, minimum and the 2-norm
along the last dimension.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...compat._pytorch import decompositions
from ._graph import SPECTRA, Dim, Graph, Invocation, Node, aten, axes
from ._powers import base_of, hidden_norms, with_norms
from ._promotion import leaves_in
from ._spectra import has_spectra

Limit = Tensor | float | None

PRIMITIVES = {
    aten.abs.default,
    aten.maximum.default,
    aten.minimum.default,
    aten.linalg_vector_norm.default,
}
_ENDLESS = 1e30  # stands in for an infinite limit, since a corner's equation must be finite


def _tensor(value: Tensor | float) -> Tensor:
    return value if isinstance(value, Tensor) else torch.full((), value, dtype=torch.float64)


def _relu(x: Tensor) -> Tensor:
    return torch.maximum(x, _tensor(0.0))


def _leaky_relu(x: Tensor, slope: Tensor | float = 0.01) -> Tensor:
    return slope * x + (1 - slope) * _relu(x)


def _clamp(x: Tensor, min: Limit = None, max: Limit = None) -> Tensor:
    low, high = map(_as_limit, (min, max))
    if low is None:
        return x.clone() if high is None else torch.minimum(x, high)
    if high is None:
        return torch.maximum(x, low)
    # Side by side and not nested, so that the result keeps its limits when rounded.
    return torch.maximum(x, torch.minimum(low, high)) - (
        torch.maximum(x, _finite(high)) - _finite(high)
    )


def _as_limit(limit: Limit) -> Tensor | None:
    if limit is None or (isinstance(limit, float) and math.isinf(limit)):
        return None
    return _tensor(limit)


def _finite(limit: Tensor) -> Tensor:
    return limit.where(limit.abs() != math.inf, limit.sign() * _ENDLESS)


def _along(function: Callable[[Tensor], Tensor], x: Tensor, dim: Dim, keepdim: bool) -> Tensor:
    """A reduction of the last dimension, applied to those that `dim` names."""
    dims = axes(x.shape, dim)
    kept = [d for d in range(x.ndim) if d not in dims]
    shape = [1 if d in dims else n for d, n in enumerate(x.shape) if keepdim or d in kept]
    rows = x.permute([*kept, *dims]).reshape(math.prod(shape), math.prod(x.shape[d] for d in dims))
    return function(rows).reshape(shape)


def _tournament(better: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    def winners(rows: Tensor) -> Tensor:
        while half := rows.shape[1] // 2:
            rows = torch.cat(
                [rows[:, 2 * half :], better(rows[:, :half], rows[:, half : 2 * half])], 1
            )
        return rows

    return lambda x, dim=None, keepdim=False: _along(winners, x, dim, keepdim)


_amax, _amin = _tournament(torch.maximum), _tournament(torch.minimum)


def _extreme(
    pair: Callable[[Tensor, Tensor], Tensor],
    reduction: Callable[[Tensor, int | None, bool], Tensor],
    position: Callable[[Tensor, int, bool], Tensor],
) -> Callable[..., object]:
    """`max` or `min`: of two tensors, of everything, or along a dimension with its position."""

    def rule(x: Tensor, dim: Tensor | int | None = None, keepdim: bool = False) -> object:
        if isinstance(dim, Tensor):
            return pair(x, dim)
        values = reduction(x, dim, keepdim)
        return values if dim is None else (values, position(x, dim, keepdim))

    return rule


def _norm(
    x: Tensor, order: float = 2, dim: Dim = None, keepdim: bool = False, **_: object
) -> Tensor:
    def norms(rows: Tensor) -> Tensor:
        if order == 0:
            return (rows != 0).sum(1).to(rows)
        if order == 1 or rows.shape[1] == 1:
            return rows.abs().sum(1)
        if order == 2:
            return torch.linalg.vector_norm(rows, 2, 1)
        if math.isinf(order):
            return (_amax if order > 0 else _amin)(rows.abs(), 1)
        return rows.abs().pow(order).sum(1).pow(1 / order)

    return _along(norms, x, dim, keepdim)


def _smooth_l1(x: Tensor, y: Tensor, reduction: int = 1, beta: float = 1.0) -> Tensor:
    return aten.smooth_l1_loss(x, y, reduction, beta) if beta else aten.l1_loss(x, y, reduction)


_REWRITES: dict[str, Callable[..., object]] = {
    "abs": torch.abs,
    **dict.fromkeys(("maximum", "fmax"), torch.maximum),
    **dict.fromkeys(("minimum", "fmin"), torch.minimum),
    "relu": _relu,
    **dict.fromkeys(("leaky_relu", "_prelu_kernel"), _leaky_relu),
    **dict.fromkeys(("clamp", "clamp_min"), _clamp),
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "hardtanh": lambda x, low=-1.0, high=1.0: _clamp(x, low, high),
    "hardsigmoid": lambda x: _clamp(x, -3.0, 3.0) / 6 + 0.5,
    "hardswish": lambda x: x * (_clamp(x, -3.0, 3.0) / 6 + 0.5),
    "softshrink": lambda x, width=0.5: x - _clamp(x, -width, width),
    "amax": _amax,
    "amin": _amin,
    "aminmax": lambda x, dim=None, keepdim=False: (_amin(x, dim, keepdim), _amax(x, dim, keepdim)),
    "max": _extreme(torch.maximum, _amax, torch.argmax),
    "min": _extreme(torch.minimum, _amin, torch.argmin),
    **dict.fromkeys(("linalg_vector_norm", "norm"), _norm),
    "hypot": lambda x, y: _norm(torch.stack(torch.broadcast_tensors(x, y), -1), 2, -1),
    "dist": lambda x, y, order=2: _norm(x - y, order),
    "_cdist_forward": lambda x, y, order, _: _norm(x[..., None, :] - y[..., None, :, :], order, -1),
    "smooth_l1_loss": _smooth_l1,
    "multi_margin_loss": decompositions().get(
        aten.multi_margin_loss.default, aten.multi_margin_loss.default
    ),
}


def has_corners(graph: Graph) -> bool:
    if any(ref.dtype.is_complex for node in graph.nodes for ref in node.results):
        return False  # a modulus is no `abs`, and there is no tape
    is_plain = not any(node.name in _REWRITES for node in graph.varying_nodes())
    if not is_plain or has_spectra(graph):
        return True
    has_roots = any(base_of(node, 0.5) for node in graph.nodes)
    return has_roots and bool(hidden_norms(graph.merged()))


def may_have_corner(node: Node) -> bool:
    """Of an operation as the user wrote it. A root may be that of a sum of squares."""
    return node.name in _REWRITES or node.name in SPECTRA or bool(base_of(node, 0.5))


def list_corners(graph: Graph) -> list[Node]:
    """Those of a graph `in_primitives`."""
    nodes = (node for node in graph.varying_nodes() if node.op in PRIMITIVES)
    return [
        n for n in nodes if n.result.dtype.is_floating_point and n.size and n.args[0].shape.numel()
    ]


def in_primitives(graph: Graph) -> Graph:
    """The same function, in which each corner of the first input is one of the `PRIMITIVES`."""
    graph = with_norms(graph).only(slice(None))
    for _ in range(2):  # the second pass meets what the first has written
        graph = _rewritten(graph)
    return graph.merged()


def _masked(graph: Graph) -> set[int]:
    """The values that an infinite constant may reach, as one that masks entries out of a `max`."""
    masked: set[int] = set()

    for node in (node for node in graph.nodes if node.name not in _REWRITES):
        constants = leaves_in(node.args, (float, Tensor))
        if node.reads(masked) or any(torch.as_tensor(x).isinf().any() for x in constants):
            masked.update(ref.index for ref in node.results if ref.dtype.is_floating_point)
    return masked


def _rewritten(graph: Graph) -> Graph:
    varying = graph.varying()
    finite = varying - _masked(graph)

    def apply(node: Node, call: Invocation) -> object:
        result, args = node.outputs[0], call.args
        if not (result and result.index in varying and result.dtype.is_floating_point):
            return call()
        if node.op in (aten.maximum.default, aten.minimum.default):
            pairs = zip(args, node.args, strict=True)
            args = tuple(
                x if getattr(ref, "index", None) in finite else _finite(x.double())
                for x, ref in pairs
            )
        return _REWRITES.get(node.name, node.op)(*args, **call.keywords)

    return graph.rewritten(apply)
