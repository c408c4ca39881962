"""Operations whose indices depend on the inputs. A tape has no addresses, so it compares the index
with each position in turn.
"""

import math
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import torch
from torch import Tensor

from .._symbolic import Symbolic, add_into, elementwise, lift, reduce
from ..tracing._graph import Graph, Node, Ref, Untraceable

aten = torch.ops.aten

MAX_COMPARISONS = 200_000
_BY_LIST = {"index", "_unsafe_index", "index_put", "_unsafe_index_put"}
_BY_DIM = {
    **dict.fromkeys(("index_select", "index_add", "index_copy", "index_fill"), aten.index_select),
    **dict.fromkeys(("gather", "scatter", "scatter_add", "scatter_reduce"), aten.gather),
}
GATHERS = {"index", "_unsafe_index", "index_select", "gather", "embedding"}


class Index(NamedTuple):
    dim: int
    values: Any
    least: int
    size: int


def indices_of(name: str, args: tuple[Any, ...]) -> list[Index]:
    """The integer indices of an operation, by the dimension of its first argument."""
    if name in _BY_LIST:
        shape, pairs = args[0].shape, enumerate(args[1])
        if any(getattr(index, "dtype", None) == torch.bool for index in args[1]):
            return []
        return [Index(d, index, -shape[d], shape[d]) for d, index in pairs if index is not None]
    if name in _BY_DIM and args[0].shape:
        return [Index(args[1] % len(args[0].shape), args[2], 0, args[0].shape[args[1]])]
    return [Index(0, args[1], 0, args[0].shape[0])] if name == "embedding" else []


def given_indices(graph: Graph) -> Iterator[Index]:
    """The indices that come from the inputs after the first, and so can be checked beforehand."""
    varying = graph.varying()
    for node in graph.nodes:
        for index in indices_of(node.op.overloadpacket.__name__, node.args):
            if isinstance(index.values, Ref) and index.values.index not in varying:
                yield index


def is_lookup(name: str, node: Node) -> bool:
    accumulates = name.endswith("_add") or (name.endswith("index_put") and any(node.args[3:4]))
    varies = any(isinstance(index.values, Ref) for index in indices_of(name, node.args))
    return varies and (name in GATHERS or accumulates)


def look_up(name: str, args: tuple[Any, ...], alpha: float = 1) -> Symbolic:
    """A gather, or its transpose, which adds to the first argument. Out of range, it reads NaN."""
    source, indices = lift(args[0]), indices_of(name, args)
    moving = [index for index in indices if isinstance(index.values, Symbolic)]
    fixed = {index.dim: index.values for index in indices}
    fixed |= {index.dim: 0 * index.values.numbers() for index in moving}

    def gather(table: Tensor, by_dim: dict[int, Tensor]) -> Tensor:
        if name in _BY_DIM:
            return _BY_DIM[name](table, *next(iter(by_dim.items())))
        return aten.index(table, [by_dim.get(d) for d in range(1 + max(by_dim))])

    first = gather(source.numbers(), fixed)
    if (count := first.numel() * math.prod(i.size for i in moving)) > MAX_COMPARISONS:
        raise Untraceable(f"its tape would be huge ({count:,} comparisons in a lookup)")
    offset, offsets = lift(0.0), np.zeros(1, dtype=np.int64)
    for dim, values, least, size in moving:
        # Gathering the index's own element numbers lays it out like the result.
        numbers, shape = values.numbers(), list(source.shape)
        shape[dim], stride = numbers.numel(), math.prod(source.shape[dim + 1 :])
        along = numbers.reshape([-1] + [1] * (len(shape) - dim - 1)).expand(shape)
        laid_out = values.take(gather(along, fixed | {dim: numbers}))
        offset = elementwise(_add_offset, offset, laid_out, least, size, stride)
        offsets = (offsets[:, None] + stride * np.arange(size)).ravel()
    choices = torch.as_tensor(offsets).reshape([-1] + [1] * first.ndim)
    hits = elementwise(ca.eq, offset, choices)
    if name not in GATHERS:
        terms = lift(args[3 if name in _BY_DIM else 2])
        if name == "scatter_add":
            terms = terms.take(terms.numbers()[tuple(map(slice, first.shape))])
        chosen = elementwise(lambda hit, x: ca.if_else(hit, alpha * x, 0), hits, terms)
        return add_into(source, first + choices, chosen)
    chosen = elementwise(ca.if_else, hits, source.take(first + choices), 0.0)
    total = reduce(operator.add, 0, chosen, 0, False)
    return elementwise(lambda x, at: x + ca.if_else(at >= 0, 0, math.nan), total, offset)


def _add_offset(offset: Any, index: Any, least: Any, size: Any, stride: Any) -> Any:
    position = index + size * (index < 0)
    return offset + ca.if_else(
        ca.logic_and(index >= least, index < size), stride * position, -math.inf
    )
