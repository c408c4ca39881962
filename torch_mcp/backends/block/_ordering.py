"""An order of elimination whose tree is shallow, since threads take it a level at a time.

It is minimum degree with a price on each variable's height in the tree so far. Along a horizon that
eliminates every other step, then every other one of the rest, as nested dissection does.

    next pivot = argmin  degree + price * height
    rounds in a step ≈ multiply_adds / threads + 6 * height of the tree
"""

import numpy as np

from ...compiler.ir._kernels import Indices
from ..linalg._ordering import WAITING, Ordering, adjacency, eliminate

_PRICES = 0, 1, 3  # entries of a column, for one level
_ROUNDS_A_LEVEL = 6  # a factorization and between two and three solves, each of two sweeps


def choose_shallow_order(
    pattern: tuple[Indices, Indices], rank: Indices, threads: int, budget: float
) -> Ordering | None:
    """The one with the fewest rounds in a step, or None past `budget` multiply-adds. Ranks are as
    for `choose_order`.
    """
    graph = adjacency(len(rank), *pattern)
    best = None
    least = np.inf
    for price in _PRICES:
        tree = _Tree(graph, (rank < WAITING).tolist(), price)
        if (ordering := eliminate(graph, rank, budget, tree.prices, accepts=tree.accepts)) is None:
            break
        levels = 1 + max(tree.heights)
        if (rounds := ordering.multiply_adds / threads + _ROUNDS_A_LEVEL * levels) < least:
            best = ordering
            least = rounds
    return best


class _Tree:
    """The elimination tree so far, and a matching of its rows to its columns. While that is
    perfect no pivot is zero for want of entries, as it would be for two multipliers that had met
    only one variable.
    """

    def __init__(self, neighbours: list[list[int]], has_diagonal: list[bool], price: int) -> None:
        self._neighbours = neighbours
        self._has_diagonal = has_diagonal
        self._price = price
        self._row_of: dict[int, int] = {}
        self.heights = [0] * len(neighbours)
        self.prices = [0] * len(neighbours)

    def accepts(self, pivot: int, clique: set[int], all_wait: bool) -> bool:
        """If all wait, one without a match is left to the regularization."""
        if self._has_diagonal[pivot] or not self._augment(pivot):
            if not (self._has_diagonal[pivot] or all_wait):
                return False
            self._row_of[pivot] = pivot
        for i in clique:
            self.heights[i] = max(self.heights[i], self.heights[pivot] + 1)
            self.prices[i] = self._price * self.heights[i]
        return True

    def _augment(self, new: int) -> bool:
        """Match by an augmenting path from the new row to the new column, if there is one."""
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
