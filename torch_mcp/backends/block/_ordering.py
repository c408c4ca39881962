"""An order of elimination whose tree is shallow, since threads take it a level at a time.

It is minimum degree with a price on each variable's height in the tree so far. Along a horizon that
eliminates every other step, then every other one of the rest, as nested dissection does.

    next pivot = argmin  degree + price * height
    rounds in a step ≈ multiply_adds / threads + 6 * height of the tree
"""

import heapq

import numpy as np

from ...compiler.ir._kernels import Indices
from ..linalg._ordering import Ordering, symmetrised

_PRICES = 0, 1, 3  # entries of a column, for one level
_ROUNDS_A_LEVEL = 6  # a factorization and between two and three solves, each of two sweeps
_WAITING = 2  # the rank of a variable that has no diagonal entry yet


def choose_shallow_order(
    pattern: tuple[Indices, Indices], rank: Indices, threads: int, budget: float
) -> Ordering | None:
    """The one with the fewest rounds in a step, or None past `budget` multiply-adds. Ranks are as
    for `choose_order`.
    """
    graph = symmetrised(len(rank), *pattern)
    neighbours = [x.tolist() for x in np.split(graph.indices, graph.indptr[1:-1])]
    best, least = None, np.inf
    for price in _PRICES:
        if (found := _eliminate(neighbours, rank, price, budget)) is None:
            break
        ordering, height = found
        if (rounds := ordering.multiply_adds / threads + _ROUNDS_A_LEVEL * height) < least:
            best, least = ordering, rounds
    return best


class _Matching:
    """Of the eliminated rows to the eliminated columns. While it is perfect, no pivot is zero for
    want of entries, as it would be for two multipliers that had met only one variable.
    """

    def __init__(self, neighbours: list[list[int]], has_diagonal: list[bool]) -> None:
        self._neighbours = neighbours
        self._has_diagonal = has_diagonal
        self._row_of: dict[int, int] = {}

    def force(self, new: int) -> None:
        self._row_of[new] = new

    def extend(self, new: int) -> bool:
        """By an augmenting path from the new row to the new column, if there is one."""
        if self._has_diagonal[new]:
            self.force(new)
            return True
        came: dict[int, tuple[int, int | None]] = {}  # to each column: its row, and that's column
        rows: list[tuple[int, int | None]] = [(new, None)]
        for row, given_up in rows:
            for column in self._neighbours[row] + [row] * self._has_diagonal[row]:
                if column in came or not (column == new or column in self._row_of):
                    continue
                came[column] = row, given_up
                if column == new:
                    self._flip(came, new)
                    return True
                rows.append((self._row_of[column], column))
        return False

    def _flip(self, came: dict[int, tuple[int, int | None]], column: int | None) -> None:
        while column is not None:
            self._row_of[column], column = came[column]


def _eliminate(
    original: list[list[int]], rank: Indices, price: int, budget: float
) -> tuple[Ordering, int] | None:
    """With the height of its tree."""
    n = len(rank)
    neighbours = list(map(set, original))
    waiting = rank.tolist()
    heights = [0] * n
    matching = _Matching(original, (rank < _WAITING).tolist())
    keys: list[tuple[int, int, int] | None] = [None] * n
    heap: list[tuple[int, int, int]] = []

    def enqueue(i: int) -> None:
        keys[i] = key = waiting[i], len(neighbours[i]) + price * heights[i], i
        heapq.heappush(heap, key)

    for i in range(n):
        enqueue(i)
    found = Ordering([], [])
    while len(found.order) < n:
        key = heapq.heappop(heap)
        if key is not keys[pivot := key[-1]]:
            continue
        if not matching.extend(pivot):
            if waiting[pivot] < _WAITING:
                waiting[pivot] = _WAITING
                enqueue(pivot)
                continue
            matching.force(pivot)  # all are waiting, so it is left to the regularization
        keys[pivot] = None
        clique = neighbours[pivot]
        budget -= len(clique) * (len(clique) + 1) // 2
        if budget < 0:
            return None
        found.order.append(pivot)
        found.below.append(clique)
        for i in clique:
            neighbours[i] |= clique
            neighbours[i] -= {i, pivot}
            waiting[i] = min(waiting[i], 1)
            heights[i] = max(heights[i], heights[pivot] + 1)
            enqueue(i)
    return found, 1 + max(heights)
