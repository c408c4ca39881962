"""A factorization for one thread whose code is short, and whose tables grow only with its factors.

    A = (D + L) D⁻¹ (D + U)

L is stored by columns, each after its entry of D⁻¹, and U by rows in the same way. A symmetric
problem has its multipliers' rows negated, so that U is L'. Each column gathers its updates in a
dense vector. A *panel* is up to four adjacent columns with the same rows below them, and those are
subtracted in one pass.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ...compiler.ir._kernels import Indices
from ...kernels._language import Memory
from ...kernels._memory import Array, Owner
from ...solver._arithmetic import inlined
from .._structure import Structure
from ..linalg._fronts import in_postorder
from ..linalg._ordering import Ordering
from ..native._lanes import rows_from
from ._elimination import Entries

_WIDEST = 4
_MOST_PADDED = 1.4  # entries of a column in a panel, for each of its own


class _Weights(Protocol):
    def of(self, column: int, place: int) -> float:
        """What a column is multiplied by, besides D⁻¹. Its entries from `place` on are meant."""


class _Mirrored(NamedTuple):
    triangle: Memory

    def of(self, column: int, place: int) -> float:
        return self.triangle[place]


class _Solved(NamedTuple):
    vector: Memory
    order: Memory

    def of(self, column: int, place: int) -> float:
        return self.vector[self.order[column]]


class PanelElimination:
    def __init__(
        self, ordering: Ordering, matrix: Structure, sources: Indices, owner: Owner
    ) -> None:
        self.n = n = matrix.n
        self.order, below = in_postorder(ordering)
        self.panels = np.array(_join_into_panels(below))
        self.starts = np.cumsum([0, *(1 + len(rows) for rows in below)])
        rows = np.array([i for k, own in enumerate(below) for i in (k, *own)])
        self.rows = self.order[rows]  # the variable of each entry
        self.twin = 0 if matrix.compiled.symmetric else len(rows)  # from L to U
        self.signs = np.ones(n) if self.twin else matrix.signs

        position = np.argsort(self.order)
        is_stored = (position[matrix.rows] >= position[matrix.columns]) | bool(self.twin)
        i, j = (position[x[is_stored]] for x in (matrix.rows, matrix.columns))
        keys = np.repeat(np.arange(n), np.diff(self.starts)) * n + rows
        self.places = np.searchsorted(keys, np.minimum(i, j) * n + np.maximum(i, j))
        self.places += self.twin * (i < j)
        self.sources = sources[is_stored]

        updates = np.array(sorted(_updates(self.panels.tolist(), below)), np.int64).reshape(-1, 4)
        targets, self.firsts, self.widths, self.counts = updates.T
        self.update_starts = np.searchsorted(targets, np.arange(n + 1))
        self.is_negated = self.signs[matrix.rows[is_stored]] < 0
        self.factors: Memory = Array("factors", len(rows) + self.twin, owner)
        self.spare: Memory = Array("column", n, owner)

    def factorize(self, matrix: Entries) -> None:
        factors = self.factors
        upper = rows_from(factors, self.twin)
        for e in range(self.starts[self.n] + self.twin):
            factors[e] = 0.0
        for e in range(len(self.places)):
            entry = matrix.entries[self.sources[e]]
            factors[self.places[e]] = -entry if self.is_negated[e] else entry
        for j in range(self.n):
            if self.update_starts[j] < self.update_starts[j + 1]:
                if self.twin:
                    self.update(j, upper, _Mirrored(factors))
                self.update(j, factors, _Mirrored(upper))
            i = self.order[j]
            pivot = factors[self.starts[j]] + self.signs[i] * matrix.added(i)
            least = matrix.least(i)
            factors[self.starts[j]] = 1.0 / (self.signs[i] * least if abs(pivot) < least else pivot)

    def update(self, j: int, triangle: Memory, weights: _Weights) -> None:
        for e in range(self.starts[j], self.starts[j + 1]):
            self.spare[self.rows[e]] = triangle[e]
        for k in range(self.update_starts[j], self.update_starts[j + 1]):
            self.subtract(
                self.spare, triangle, weights, self.firsts[k], self.widths[k], self.counts[k]
            )
        for e in range(self.starts[j], self.starts[j + 1]):
            triangle[e] = self.spare[self.rows[e]]

    @inlined
    def subtract(
        self,
        vector: Memory,
        triangle: Memory,
        weights: _Weights,
        first: int,
        width: int,
        count: int,
    ) -> None:
        """The last `count` entries of `width` columns. The last one stands in for the lacking."""
        a, of_a = self.weighted(weights, first, count)
        if width == 1:
            for e in range(a, a + count):
                vector[self.rows[e]] -= triangle[e] * of_a
            return
        b, of_b = self.weighted(weights, first + 1, count)
        c, of_c = self.weighted(weights, first + min(2, width - 1), count)
        d, of_d = self.weighted(weights, first + width - 1, count)
        of_c = of_c if width > 2 else 0.0
        of_d = of_d if width > 3 else 0.0
        for e in range(count):
            value = vector[self.rows[a + e]] - triangle[a + e] * of_a - triangle[b + e] * of_b
            vector[self.rows[a + e]] = value - triangle[c + e] * of_c - triangle[d + e] * of_d

    def weighted(self, weights: _Weights, column: int, count: int) -> tuple[int, float]:
        place = self.starts[column + 1] - count
        return place, weights.of(column, place) * self.factors[self.starts[column]]

    def solve(self, vector: Memory, transposed: bool) -> None:
        self.forward(rows_from(self.factors, self.twin * transposed), vector)
        self.backward(rows_from(self.factors, self.twin * (not transposed)), vector)

    def forward(self, triangle: Memory, vector: Memory) -> None:
        """Solve with (D + L) D⁻¹."""
        for panel in range(len(self.panels) - 1):
            first = self.panels[panel]
            last = self.panels[panel + 1] - 1
            for k in range(first, last):
                scaled = vector[self.order[k]] * self.factors[self.starts[k]]
                for e in range(self.starts[k] + 1, self.starts[k] + 1 + last - k):
                    vector[self.rows[e]] -= triangle[e] * scaled
            count = self.starts[last + 1] - self.starts[last] - 1
            self.subtract(
                vector, triangle, _Solved(vector, self.order), first, last + 1 - first, count
            )

    def backward(self, triangle: Memory, vector: Memory) -> None:
        """Solve with D + U. The nearest row, solved a moment ago, is needed last."""
        for k in range(self.n - 1, -1, -1):
            value = vector[self.order[k]]
            for e in range(self.starts[k + 1] - 1, self.starts[k], -1):
                value -= triangle[e] * vector[self.rows[e]]
            vector[self.order[k]] = value * self.factors[self.starts[k]]


def _join_into_panels(below: list[list[int]]) -> list[int]:
    """Returns where each starts. A column joins its parent's panel if that adds few zeros to it."""
    starts = [len(below)]
    for k in reversed(range(len(below) - 1)):
        padded = [k + 1, *below[k + 1]]
        is_child = below[k][:1] == padded[:1]
        if is_child and starts[-1] - k <= _WIDEST and len(padded) <= _MOST_PADDED * len(below[k]):
            below[k] = padded
        else:
            starts.append(k + 1)
    return [0, *starts[::-1]]


def _updates(panels: list[int], below: list[list[int]]) -> Iterator[tuple[int, int, int, int]]:
    """Each column that a panel updates; then which of its columns do, and with how many rows."""
    for first, stop in itertools.pairwise(panels):
        for skipped, j in enumerate(below[first]):
            yield j, first, min(j, stop) - first, len(below[first]) - skipped
