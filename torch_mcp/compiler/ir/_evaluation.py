"""The values of expressions, by NumPy. It serves checks, and no solve."""

from collections.abc import Callable, Sequence

import numpy as np

from ._expressions import CONSTANT, LEAF, RESULT, Expressions, groups
from ._kernels import Indices, Numbers
from ._operations import compute


def evaluate(
    expressions: Expressions,
    roots: Indices,
    read: Callable[[Indices], Numbers],
    stores: Sequence[Numbers],
) -> Numbers:
    """`read` gives the values of leaves, with a row for each place, as the result has. `stores`
    has the inputs, and then the pool.
    """
    nodes = np.flatnonzero(expressions.needed(roots))
    rank, kinds = np.full(expressions.count, len(nodes)), expressions.op[nodes]
    rank[nodes] = np.arange(len(nodes))
    given = read(nodes[kinds == LEAF])
    values = np.zeros((len(nodes) + 1, len(given)))  # the last row takes what is not needed
    for own in groups(expressions.level[nodes].astype(np.int64) << 8 | kinds):
        kind, members = kinds[own[0]], nodes[own]
        if kind in (LEAF, CONSTANT):
            values[own] = given.T if kind == LEAF else expressions.value[members, None]
        elif kind == RESULT:
            for call, rows in expressions.calls_of(members):
                vectors = np.moveaxis(values[rank[call.sources[rows]]], -1, 0)
                memory = [*stores[:-1], values[rank[call.shared]].T, stores[-1]]
                with np.errstate(all="ignore"):
                    found = call.kernel.apply(vectors, memory)
                values[rank[call.results[rows]]] = np.moveaxis(found, 0, -1)
        else:
            a, b = values[rank[expressions.a[members]]], values[rank[expressions.b[members]]]
            values[own] = a if kind > RESULT else compute(kind, a, b)
    return values[rank[roots]].T
