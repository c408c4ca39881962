"""Operations whose indices depend on the inputs.

A table that lies in memory is read where the index points. Any other is made of computed values,
which have no addresses, so the index is compared with each position in turn.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ir import _symbolic as sym
from ..ir._expressions import CONSTANT, LEAF
from ..ir._kernels import Table
from ..ir._symbolic import Array, Operand, Symbolic, add_into, current, lift, total
from ..tracing._graph import Graph, Node, Ref, Untraceable
from ..tracing._jumps import LOOKUPS

aten = torch.ops.aten

_LEAST_TABLE = 9  # entries. Fewer are quicker to compare
# A read in place from a table that differs between instances keeps them from sharing a routine's
# lanes. So a mapped term compares more: up to so many rows, if they hold so many entries in all.
_FEW_ROWS, _FEW_ENTRIES = 20, 500
_BY_LIST = {"index", "_unsafe_index", "index_put", "_unsafe_index_put"}
_BY_DIM = {
    **dict.fromkeys(("index_select", "index_add", "index_copy", "index_fill"), aten.index_select),
    **dict.fromkeys(("gather", "scatter", "scatter_add", "scatter_reduce"), aten.gather),
}


class Index(NamedTuple):
    dim: int
    values: Any  # a `Ref` in a graph, and expressions as it runs, or a constant tensor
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
        for index in indices_of(node.name, node.args):
            if isinstance(index.values, Ref) and index.values.index not in varying:
                yield index


def is_lookup(name: str, node: Node) -> bool:
    accumulates = name.endswith("_add") or (name.endswith("index_put") and any(node.args[3:4]))
    varies = any(isinstance(index.values, Ref) for index in indices_of(name, node.args))
    return varies and (name in LOOKUPS or accumulates)


def look_up(name: str, args: tuple[Any, ...], alpha: float = 1) -> Symbolic:
    """A gather, or its transpose, which adds to the first argument. Out of range, it reads NaN."""
    shape, indices = tuple(args[0].shape), indices_of(name, args)
    moving = [index for index in indices if isinstance(index.values, Symbolic)]
    fixed = {index.dim: index.values for index in indices}
    fixed |= {index.dim: torch.zeros(index.values.shape, dtype=torch.int64) for index in moving}

    def gather(table: Tensor, by_dim: dict[int, Tensor]) -> np.ndarray:
        if name in _BY_DIM:
            return _BY_DIM[name](table, *next(iter(by_dim.items()))).numpy()
        return aten.index(table, [by_dim.get(d) for d in range(1 + max(by_dim))]).numpy()

    first = gather(torch.arange(math.prod(shape)).reshape(shape), fixed)
    offset, offsets = lift(0.0), np.zeros(1, dtype=np.int64)
    for dim, values, least, size in moving:
        # Gathering the index's own nodes lays it out like the result.
        nodes, stride = torch.tensor(values.nodes), math.prod(shape[dim + 1 :])
        along = nodes.reshape([-1] + [1] * (len(shape) - dim - 1))
        along = along.expand(*shape[:dim], nodes.numel(), *shape[dim + 1 :])
        index = Symbolic(
            gather(along, fixed | {dim: torch.arange(nodes.numel()).view(nodes.shape)})
        )
        offset = offset + stride * (index + size * (index < 0) if least else index)
        if dim:  # along the first, it would lead out of the whole table
            offset = offset + sym.masked(~((index >= least) & (index < size)), math.nan)
        offsets = (offsets[:, None] + stride * np.arange(size)).ravel()
    if name in LOOKUPS:
        return read(args[0], first, offset, offsets)
    choices, terms = (
        offsets.reshape([-1] + [1] * first.ndim),
        lift(args[3 if name in _BY_DIM else 2]),
    )
    terms = terms[tuple(map(slice, first.shape))] if name == "scatter_add" else terms
    chosen = sym.masked(sym.equal(offset, choices), alpha * terms)
    return add_into(lift(args[0]), first + choices, chosen)


def read(table: Array, first: np.ndarray, offset: Symbolic, offsets: np.ndarray) -> Symbolic:
    """The elements at `first + offset`, where `offset` is among `offsets`, or else NaN."""
    if _should_compare(table, len(offsets), first.size) or not (in_memory := _in_memory(table)):
        choices = offsets.reshape([-1] + [1] * first.ndim)
        hits = sym.equal(offset, choices)
        found = total(sym.masked(hits, lift(table).reshape(-1)[first + choices]), 0)
        return found + sym.masked(~total(hits, 0), math.nan)
    nodes = (offset + first).nodes
    for kernel in in_memory:
        given = () if kernel.store < 0 else (lift(table).nodes.ravel()[:1],)
        nodes = current.get().call(kernel, nodes.reshape(-1, 1), *given)
    return Symbolic(nodes.reshape(first.shape))


def _should_compare(table: Array, rows: int, reads: int) -> bool:
    may_differ = current.get().is_mapped and isinstance(table, Symbolic)
    is_small = rows <= _FEW_ROWS and rows * reads <= _FEW_ENTRIES
    return rows < _LEAST_TABLE or not reads or (may_differ and is_small)


def _in_memory(table: Array) -> list[Table]:
    """The reads that lead to an element. A view of an input needs its positions looked up first."""
    expressions = current.get()

    def pooled(values: np.ndarray) -> Table:
        matrix = expressions.pool.add(values.astype(np.float64).reshape(-1, 1))
        return Table(matrix.store, matrix.offset, values.size)

    if isinstance(table, Tensor):
        return [pooled(table.detach().resolve_neg().numpy())]
    nodes = table.nodes.ravel()
    kinds, stores, places = expressions.op[nodes], expressions.a[nodes], expressions.b[nodes]
    if (kinds == CONSTANT).all():
        return [pooled(expressions.value[nodes])]
    if (kinds != LEAF).any() or (stores != stores[0]).any() or stores[0] not in expressions.stores:
        return []
    if (np.diff(places) == 1).all():
        return [Table(int(stores[0]), int(places[0]), len(nodes))]
    return [pooled(places), Table(int(stores[0]), 0, int(places.max()) + 1)]


def search_sorted(
    knots: Array,
    values: Operand,
    *,
    right: bool = False,
    side: str | None = None,
    **options: object,
) -> Symbolic:
    """By bisection, in the same number of steps for every value."""
    if options.get("sorter") is not None:
        raise Untraceable("searchsorted with a sorter has no tape rule")
    values, (*batch, size) = lift(values), knots.shape
    first = size * np.arange(math.prod(batch)).reshape(batch + [1] * bool(batch))
    first, count = np.broadcast_to(first, values.shape), lift(0.0).expand(values.shape)
    for bit in reversed(range(size.bit_length())):
        trial = count + 2**bit
        knot = read(knots, first, trial - 1, np.arange(size))
        is_before = ~(knot > values) if right or side == "right" else ~(knot >= values)
        count = count + 2**bit * (is_before & (trial <= size))
    return count
