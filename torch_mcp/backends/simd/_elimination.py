"""The sparse factorization as flat lists of operations, worked out once for a pattern."""

import functools
from collections.abc import Iterator

import numpy as np

from ...compiler._tape import Indices
from ._ordering import Ordering

TILE = 4
# Columns join a panel when they share at least this many rows below it.
_MIN_PANEL_HEIGHT = 12
_MAX_CHAIN, MAX_PANEL_WIDTH = 6, 32
_STAGE_ENTRIES = 128  # so that a stage's columns stay in the first-level cache


class Elimination:
    """The factors L D U' of a matrix, with unit triangles L and U that share one pattern.

    They are stored as D⁻¹ by variable, then L by columns, then U unless it equals L. A *stage*
    eliminates columns that do not depend on each other, in three flat loops with no branches:
    invert the pivots, scale the columns, subtract the outer products. Consecutive columns with
    the same rows below them form a *panel*, which subtracts its products there once, in tiles.

    Attributes:
        order: the variable of each column.
        column_starts, entry_rows, entry_columns: the pattern of L, by variable.
        backward: (entry, row, column) for every entry, last row first.
        schedule: for each stage, where its columns and its updates end, and the width of the
            panel that it completes.
        updates: (target, scaled entry, place in the stage's unscaled copy).
        targets: where each element of each tile goes.
    """

    def __init__(self, ordering: Ordering, symmetric: bool) -> None:
        n = self.n = len(ordering.order)
        stages = list(_stages(ordering))
        old = [k for columns, _, _ in stages for k in columns]
        self.order = np.array(ordering.order)[old]
        self._position = np.argsort(self.order)
        position = self._position.tolist()
        below = [sorted(position[i] for i in ordering.below[k]) for k in old]
        heights = np.array([len(column) for column in below])
        self._rows = np.array([i for column in below for i in column], dtype=np.int64)
        columns = np.repeat(np.arange(n), heights)
        self._keys = columns * n + self._rows
        self.column_starts = np.concatenate([[0], np.cumsum(heights)])
        self.entry_rows, self.entry_columns = self.order[self._rows], self.order[columns]
        by_row = np.lexsort((columns, self._rows))
        forward = np.stack([by_row, self.entry_columns[by_row], self.entry_rows[by_row]], 1)
        self.forward = np.concatenate([forward, [[0, 0, -1]]])
        self.entry_columns = np.append(self.entry_columns, -1)

        self.entry_count, self.sides = len(columns), 1 if symmetric else 2
        self.side_stride = self.entry_count + TILE  # tiles read past the end, and write there
        self.factor_size = n + self.sides * self.side_stride
        self.scratch_size = (TILE + 1) * MAX_PANEL_WIDTH
        updates, targets, schedule = [], [np.zeros(0, np.int64)], []
        first = update_count = 0
        for members, shared_height, width in stages:
            last = first + len(members)
            updates.append(self._updates(first, last, shared_height))
            update_count += len(updates[-1])
            if width:
                targets += self._tile_targets(last - 1)
            schedule.append((last, update_count, width))
            first = last
        self.stage_count, self.schedule = len(schedule), np.array(schedule)
        self.updates, self.targets = np.concatenate(updates), np.concatenate(targets)

    def locate(self, rows: Indices, columns: Indices) -> Indices:
        """Where each (row, column) of the matrix is stored. With symmetry, both halves are in L."""
        return self._locate(self._position[rows], self._position[columns])

    def _locate(self, i: Indices, j: Indices) -> Indices:
        entries = np.searchsorted(self._keys, np.minimum(i, j) * self.n + np.maximum(i, j))
        places = self.n + entries + (self.sides - 1) * self.side_stride * (i < j)
        return np.where(i == j, self.order[i], places)

    def _updates(self, first: int, last: int, shared_height: int) -> Indices:
        starts, rows = self.column_starts, self._rows
        base, count = starts[first], starts[last] - starts[first]
        self.scratch_size = max(self.scratch_size, self.sides * count)
        pairs = [
            starts[k] + _triangle(starts[k + 1] - starts[k], shared_height) for k in range(first, last)
        ]
        j, i = np.concatenate(pairs, axis=1)
        lower = [self._locate(rows[i], rows[j]), self.n + i, j - base + (self.sides - 1) * count]
        if self.sides == 1:
            return np.stack(lower, axis=1)
        i, j = i[i != j], j[i != j]
        upper = [self._locate(rows[j], rows[i]), self.n + self.side_stride + i, j - base]
        return np.concatenate([np.stack(lower, axis=1), np.stack(upper, axis=1)])

    def _tile_targets(self, last: int) -> list[Indices]:
        rows = np.pad(self._rows[self.column_starts[last] : self.column_starts[last + 1]], (0, TILE))
        height, spare = len(rows) - TILE, self.n + self.entry_count
        tile_j, tile_i = np.triu_indices(-(-height // TILE))
        j, i = np.divmod(np.arange(TILE * TILE), TILE)
        j, i = (TILE * tile_j[:, None] + j).ravel(), (TILE * tile_i[:, None] + i).ravel()
        targets = [np.where((j <= i) & (i < height), self._locate(rows[i], rows[j]), spare)]
        if self.sides == 2:
            targets.append(np.where((j < i) & (i < height), self._locate(rows[j], rows[i]), spare))
        return targets


@functools.lru_cache(maxsize=256)
def _triangle(height: int, skipped: int) -> Indices:
    """The pairs j <= i of a column's entries, for j above its last `skipped`."""
    return np.stack(np.triu_indices(height - skipped, m=height))


def _stages(ordering: Ordering) -> Iterator[tuple[list[int], int, int]]:
    """Each stage's columns, how many of their rows a panel handles, and that panel's width."""
    position = np.argsort(ordering.order).tolist()
    below = [{position[i] for i in rows} for rows in ordering.below]
    depths = [0] * len(below)  # in the elimination tree; columns of one depth are independent
    panels = list(_panels(below))
    for panel in panels:
        depth = depths[panel[0]] = max(depths[k] for k in panel)
        if rest := below[panel[-1]]:
            depths[min(rest)] = max(depths[min(rest)], depth + 1)
    stage: list[int] = []
    entries = 0
    for panel in sorted(panels, key=lambda p: (depths[p[0]], len(p), len(below[p[0]]))):
        if stage and (len(panel) > 1 or depths[panel[0]] != depths[stage[0]] or entries > _STAGE_ENTRIES):
            yield stage, 0, 0
            stage, entries = [], 0
        if len(panel) == 1:
            stage.append(panel[0])
            entries += len(below[panel[0]])
        else:
            for k in panel:
                yield [k], len(below[panel[-1]]), len(panel) * (k == panel[-1])
    if stage:
        yield stage, 0, 0


def _panels(below: list[set[int]]) -> Iterator[range]:
    """Runs of twins, which have the same rows, or chains, where each is the next plus its rows."""
    first = 0
    while first < len(below):
        last = first
        while last + 1 < len(below) and len(below[last + 1]) >= _MIN_PANEL_HEIGHT:
            twins = below[last + 1] == below[first]
            chain = len(below[first]) == len(below[last]) + last - first
            chain = chain and below[last] == below[last + 1] | {last + 1}
            if not (twins or chain) or last + 1 - first >= (MAX_PANEL_WIDTH if twins else _MAX_CHAIN):
                break
            last += 1
        yield range(first, last + 1)
        first = last + 1
