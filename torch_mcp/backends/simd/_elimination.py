"""The sparse factorization as index arrays, worked out once for a pattern."""

import functools
from dataclasses import dataclass

import numpy as np

from ...compiler._tape import Indices
from ._ordering import Ordering

TILE = 4
# Columns join a panel when they share at least this many rows below it.
_MIN_PANEL_HEIGHT = 12
_MAX_CHAIN, MAX_PANEL_WIDTH = 8, 32


@dataclass
class Elimination:
    """The factors are L D⁻¹ U', with L and U in one pattern of columns that start at the pivot D.

    Eliminating a column subtracts an outer product from later columns, at `targets`. Consecutive
    columns with the same rows below them form a panel, which does that once, in tiles.
    """

    order: Indices  # the variable of each column
    column_starts: Indices
    entry_rows: Indices  # the variable of each entry
    inner_counts: Indices  # how many later columns each column updates by itself
    panel_widths: Indices  # at the last column of a panel, its width; else 0
    targets: Indices
    keys: Indices  # column * n + row of each entry, in elimination order: ascending

    def locate(self, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
        """The entry of each (row, column) of the matrix, and whether it lies in U."""
        position = np.argsort(self.order)
        i, j = position[rows], position[columns]
        return np.searchsorted(self.keys, np.minimum(i, j) * len(position) + np.maximum(i, j)), i < j


def plan_elimination(ordering: Ordering) -> Elimination:
    n, order = len(ordering.order), np.array(ordering.order)
    position = np.argsort(order).tolist()
    below = [sorted(position[i] for i in rows) for rows in ordering.below]
    heights = np.array([len(rows) for rows in below])
    starts = np.concatenate([[0], np.cumsum(heights + 1)])
    rows = np.array([i for k, column in enumerate(below) for i in (k, *column)])
    keys = np.repeat(np.arange(n), heights + 1) * n + rows

    inner, widths = heights.copy(), np.zeros(n, dtype=np.int64)
    for first, last in _panels(below):
        inner[first : last + 1] -= heights[last]
        widths[last] = last - first + 1

    wanted = []
    for k in np.flatnonzero(heights):
        column = rows[starts[k] + 1 : starts[k + 1]]
        j, i = _triangle(len(column), inner[k])
        wanted.append(column[j] * n + column[i])
        if widths[k]:
            j, i = _tiles(len(column))
            real = (j <= i) & (i < len(column))
            padded = np.pad(column, (0, TILE))
            wanted.append(np.where(real, padded[j] * n + padded[i], n * n))  # a spare entry
    targets = np.searchsorted(keys, np.concatenate(wanted)) if wanted else np.zeros(0, np.int64)
    return Elimination(order, starts, order[rows], inner, widths, targets, keys)


def _panels(below: list[list[int]]) -> list[tuple[int, int]]:
    panels, first = [], 0
    while first < len(below):
        last = first
        while last + 1 < len(below) and len(below[last + 1]) >= _MIN_PANEL_HEIGHT:
            is_twin = below[last + 1] == below[first]
            is_link = below[last] == [last + 1, *below[last + 1]] and (
                last == first or below[last] != below[first]
            )
            if not (is_twin or is_link) or last + 1 - first >= (MAX_PANEL_WIDTH if is_twin else _MAX_CHAIN):
                break
            last += 1
        if last > first:
            panels.append((first, last))
        first = last + 1
    return panels


@functools.lru_cache(maxsize=64)
def _triangle(height: int, columns: int) -> tuple[Indices, ...]:
    return np.triu_indices(columns, m=height)


def _tiles(height: int) -> tuple[Indices, Indices]:
    """Column and row of each element of the tiles on and below the diagonal, in kernel order."""
    tile_j, tile_i = np.triu_indices(-(-height // TILE))
    j, i = np.divmod(np.arange(TILE * TILE), TILE)
    return (TILE * tile_j[:, None] + j).ravel(), (TILE * tile_i[:, None] + i).ravel()
