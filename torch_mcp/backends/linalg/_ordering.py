"""One elimination order for all lanes, chosen from the pattern alone.

Eliminating a variable with d neighbours joins them all, at d (d + 1) / 2 multiply-adds. Its
*degree* is d, and its *fill* is the number of those pairs that were not yet joined.
"""

import heapq
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...compiler.ir._kernels import Indices

Graph = list[list[int]]  # each variable's neighbours

# Minimum fill is tried up to this many multiply-adds.
_FILL_BUDGET = 2_000_000
_PRICE, _LONG = 2, 8  # entries of fill for each step from the end, in a graph at least so long
WAITING = 2  # the rank of a variable that has no diagonal entry yet


class Ordering(NamedTuple):
    order: list[int]
    below: list[set[int]]  # for each pivot, the variables that its column of the factor reaches

    @property
    def entries(self) -> int:
        return sum(map(len, self.below))

    @property
    def multiply_adds(self) -> int:
        """In a symmetric factorization. An unsymmetric one takes twice as many."""
        return sum(len(rows) * (len(rows) + 1) // 2 for rows in self.below)


def choose_order(
    n: int, rows: Indices, columns: Indices, rank: Indices, budget: float
) -> Ordering | None:
    """The cheapest of three greedy orders of the symmetrised pattern, or None past `budget`.

    Minimum degree is quick to find. Minimum fill takes longer, but opens fewer fronts along a
    horizon, which halves the work. With a price on the distance from one end it opens only one,
    and then eliminates every step alike.
    """
    graph = adjacency(n, rows, columns)
    best = eliminate(graph, rank, budget, prices=[0] * n)
    if (
        best is None
        or best.entries == sum(map(len, graph)) // 2
        or best.multiply_adds > _FILL_BUDGET
    ):
        return best
    depths = _depths(graph, int(_depths(graph, n // 2).argmax()))
    for prices in (0 * depths, _PRICE * depths)[: 1 + (depths.max() >= _LONG)]:
        best = eliminate(graph, rank, best.multiply_adds, prices.tolist(), by_fill=True) or best
    return best


def adjacency(n: int, rows: Indices, columns: Indices) -> Graph:
    """Of the symmetrised pattern."""
    off = rows != columns
    ends = rows[off].astype(np.int64), columns[off].astype(np.int64)
    edges = np.unique(np.concatenate(ends) * n + np.concatenate(ends[::-1]))
    starts = np.searchsorted(edges, n * np.arange(n + 1)).tolist()
    reached = (edges % n).tolist()
    return [reached[first:last] for first, last in itertools.pairwise(starts)]


def _depths(graph: Graph, start: int) -> Indices:
    """Each variable's distance from `start`, or 0 if there is no way. SciPy's search would take
    longer to import than a small problem does to set up.
    """
    depths = np.zeros(len(graph), np.int64)
    seen = {start}
    level = {start}
    depth = 0
    while level := {j for i in level for j in graph[i]} - seen:
        depth += 1
        depths[list(level)] = depth
        seen |= level
    return depths


def eliminate(
    graph: Graph, rank: Indices, budget: float, prices: list[int],
    by_fill: bool = False, accepts: Callable[[int, set[int], bool], bool] | None = None,
) -> Ordering | None:  # fmt: skip
    """Greedily, by each variable's degree or fill plus its price. Variables of rank 0 go first.
    Those that are `WAITING` do so until a neighbour has given them a diagonal.

    `accepts` hears of each pivot, its neighbours, and whether all variables are waiting. It may
    send the pivot back to wait, or else change those neighbours' prices.
    """
    n = len(graph)
    neighbours = list(map(set, graph))
    waiting = rank.tolist()
    last_touched = [0] * n
    missing = [_missing_edges(around, neighbours) if by_fill else 0 for around in neighbours]

    def key(i: int) -> tuple[int, int, int, int]:
        if by_fill:
            return waiting[i], missing[i] + prices[i], -last_touched[i], i
        return waiting[i], len(neighbours[i]) + prices[i], 0, i

    keys: list[tuple[int, ...] | None] = [key(i) for i in range(n)]
    heap = sorted(filter(None, keys))
    order: list[int] = []
    below: list[set[int]] = []
    while len(order) < n:
        entry = heapq.heappop(heap)
        if entry is not keys[pivot := entry[-1]]:
            continue
        clique = neighbours[pivot]
        if accepts and not accepts(pivot, clique, waiting[pivot] == WAITING):
            waiting[pivot] = WAITING
            keys[pivot] = entry = key(pivot)
            heapq.heappush(heap, entry)
            continue
        keys[pivot] = None
        budget -= len(clique) * (len(clique) + 1) // 2
        if budget < 0:
            return None
        changed = set(clique)
        if by_fill and missing[pivot]:
            changed |= _join(clique, neighbours, missing) - {pivot}
        fills = not by_fill and not (below and clique <= below[-1])
        order.append(pivot)
        below.append(clique)
        for i in clique:
            missing[i] -= len(neighbours[i]) - len(clique)
            neighbours[i].discard(pivot)
            if fills:
                neighbours[i] |= clique
                neighbours[i].discard(i)
            waiting[i] = min(waiting[i], 1)
            last_touched[i] = len(order)
        for i in changed:
            keys[i] = entry = key(i)
            heapq.heappush(heap, entry)
    return Ordering(order, below)


def _missing_edges(around: set[int], neighbours: list[set[int]]) -> int:
    """How many pairs in `around` are not neighbours: the fill of eliminating their centre."""
    return (len(around) * (len(around) - 1) - sum(len(around & neighbours[j]) for j in around)) // 2


def _join(clique: set[int], neighbours: list[set[int]], missing: list[int]) -> set[int]:
    """Add the clique's missing edges, and keep the counts right. Returns whose count fell."""
    helped: set[int] = set()
    for a in clique:
        for b in clique - neighbours[a] - {a}:
            common = neighbours[a] & neighbours[b]
            for c in common:
                missing[c] -= 1
            helped |= common
            for end, other in ((a, b), (b, a)):
                missing[end] += len(neighbours[end]) - len(common)
                neighbours[end].add(other)
    return helped
