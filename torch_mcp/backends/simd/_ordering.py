"""One elimination order for all lanes, chosen from the pattern alone."""

import heapq
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...compiler._tape import Indices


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


def minimum_degree(
    n: int, rows: Indices, columns: Indices, has_diagonal: NDArray[np.bool_], budget: float
) -> Ordering | None:
    """Greedy elimination of the symmetrised pattern, or None past `budget` multiply-adds.

    A variable with no diagonal waits until a neighbour's elimination has given it one.
    """
    off = rows != columns
    graph = scipy.sparse.csr_matrix((np.ones(off.sum()), (rows[off], columns[off])), (n, n))
    graph = (graph + graph.T).tocsr()
    starts, reached = graph.indptr.tolist(), graph.indices.tolist()
    neighbours = [set(reached[starts[i] : starts[i + 1]]) for i in range(n)]
    waiting = (~has_diagonal).tolist()
    done = [False] * n

    def key(i: int) -> tuple[bool, int, int]:
        return waiting[i], len(neighbours[i]), i

    heap = [key(i) for i in range(n)]
    heapq.heapify(heap)
    order: list[int] = []
    below: list[set[int]] = []
    while len(order) < n:
        entry = heapq.heappop(heap)
        pivot = entry[-1]
        if done[pivot] or entry != key(pivot):
            continue
        clique = neighbours[pivot]
        budget -= len(clique) ** 2 / 2
        if budget < 0:
            return None
        # After a pivot whose clique held this one's, nothing new can fill in.
        filled = bool(below) and clique <= below[-1]
        done[pivot] = True
        order.append(pivot)
        below.append(clique)
        for i in clique:
            if not filled:
                neighbours[i] |= clique
                neighbours[i].discard(i)
            neighbours[i].discard(pivot)
            waiting[i] = False
            heapq.heappush(heap, key(i))
    return Ordering(order, below)
