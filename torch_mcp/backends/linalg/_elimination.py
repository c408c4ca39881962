"""The sparse factorization as flat lists of operations, worked out once for a pattern."""

from collections.abc import Iterator

import numpy as np

from ...compiler.ir._kernels import Indices
from ..native._target import TILE
from ._ordering import Ordering

# Columns join a panel when they share at least this many rows below it.
_MIN_PANEL_HEIGHT = 12
_MAX_CHAIN, MAX_PANEL_WIDTH = 6, 32


class Elimination:
    """The factors L D U' of a matrix, with unit triangles L and U that share one pattern.

    They are stored as D⁻¹ by variable, then L by columns, then U unless it equals L. Eliminating
    a column subtracts its outer product from later entries. Columns of one height are gathered
    into *runs*, for which the kernel has unrolled code. Consecutive columns with the same rows
    below them form a *panel*, which subtracts its products there once, in tiles.

    Attributes:
        order: the variable of each column.
        column_starts, entry_rows: the pattern of L, by variable.
        schedule: for each run its first column, their height, how many of their rows are inside
            a panel (all, if there is none), and the width of the panel that the run completes.
        targets: the entry that each product is subtracted from, in the kernel's order.
    """

    def __init__(self, ordering: Ordering, symmetric: bool) -> None:
        n = self.n = len(ordering.order)
        old, inner, widths = np.array(list(_arrange(ordering))).T
        self.order = np.array(ordering.order)[old]
        self._position = np.argsort(self.order)
        position = self._position.tolist()
        below = [sorted(position[i] for i in ordering.below[k]) for k in old]
        heights = np.array([len(column) for column in below])
        self._rows = np.array([i for column in below for i in column], dtype=np.int64)
        self._keys = np.repeat(np.arange(n), heights) * n + self._rows
        self.column_starts = np.concatenate([[0], np.cumsum(heights)])
        self.entry_rows = self.order[self._rows]

        self.sides = 1 if symmetric else 2
        self.side_stride = len(self._rows) + TILE  # tiles read past the end, and write there
        self.factor_size = n + self.sides * self.side_stride
        self.scratch_size = max(2 * heights.max(), (TILE + 1) * MAX_PANEL_WIDTH)
        columns = np.stack([np.arange(n), heights, inner, widths], axis=1)
        runs = columns[np.diff(columns[:, 1:], axis=0, prepend=-1).any(1) | (widths > 0)]
        self.run_count = len(runs)
        self.schedule = np.concatenate([runs, [[n, 0, 0, 0]]])
        targets = []
        for (first, height, inside, width), last in zip(runs, self.schedule[1:, 0], strict=True):
            targets.append(self._column_targets(first, last, height, inside))
            targets += self._tile_targets(first) if width else []
        self.targets = np.concatenate(targets)

    def locate(self, rows: Indices, columns: Indices) -> Indices:
        """Where each (row, column) of the matrix is stored. With symmetry, both halves are in L."""
        return self._locate(self._position[rows], self._position[columns])

    def _locate(self, i: Indices, j: Indices) -> Indices:
        entries = np.searchsorted(self._keys, np.minimum(i, j) * self.n + np.maximum(i, j))
        places = self.n + entries + (self.sides - 1) * self.side_stride * (i < j)
        return np.where(i == j, self.order[i], places)

    def _column_targets(self, first: int, last: int, height: int, inner: int) -> Indices:
        j, i = np.triu_indices(inner, m=height)
        if self.sides == 2:
            i, j = np.concatenate([i, j[j < i]]), np.concatenate([j, i[j < i]])
        starts = self.column_starts[first:last, None]
        return self._locate(self._rows[starts + i], self._rows[starts + j]).ravel()

    def _tile_targets(self, last: int) -> list[Indices]:
        rows = np.pad(
            self._rows[self.column_starts[last] : self.column_starts[last + 1]], (0, TILE)
        )
        height = len(rows) - TILE
        spare = self.n + len(self._rows)
        tile_j, tile_i = np.triu_indices(-(-height // TILE))
        j, i = np.divmod(np.arange(TILE * TILE), TILE)
        j = (TILE * tile_j[:, None] + j).ravel()
        i = (TILE * tile_i[:, None] + i).ravel()
        targets = [np.where((j <= i) & (i < height), self._locate(rows[i], rows[j]), spare)]
        if self.sides == 2:
            targets.append(np.where((j < i) & (i < height), self._locate(rows[j], rows[i]), spare))
        return targets


def _arrange(ordering: Ordering) -> Iterator[tuple[int, int, int]]:
    """The columns, reordered for long runs, each with its inner rows and panel width."""
    position = np.argsort(ordering.order).tolist()
    below = [{position[i] for i in rows} for rows in ordering.below]
    depths = [0] * len(below)  # in the elimination tree; columns of one depth are independent
    panels = list(_panels(below))
    for panel in panels:
        depth = depths[panel[0]] = max(depths[k] for k in panel)
        if rest := below[panel[-1]]:
            depths[min(rest)] = max(depths[min(rest)], depth + 1)
    for panel in sorted(panels, key=lambda panel: (depths[panel[0]], len(below[panel[0]]))):
        is_panel = len(panel) > 1
        for k in panel:
            yield (
                k,
                len(below[k]) - is_panel * len(below[panel[-1]]),
                is_panel * (k == panel[-1]) * len(panel),
            )


def _panels(below: list[set[int]]) -> Iterator[range]:
    """Runs of twins, which have the same rows, or chains, where each is the next plus its rows."""
    first = 0
    while first < len(below):
        last = first
        while last + 1 < len(below) and len(below[last + 1]) >= _MIN_PANEL_HEIGHT:
            twins = below[last + 1] == below[first]
            chain = len(below[first]) == len(below[last]) + last - first
            chain = chain and below[last] == below[last + 1] | {last + 1}
            if not (twins or chain) or last + 1 - first >= (
                MAX_PANEL_WIDTH if twins else _MAX_CHAIN
            ):
                break
            last += 1
        yield range(first, last + 1)
        first = last + 1
