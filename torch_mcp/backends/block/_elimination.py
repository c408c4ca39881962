"""A factorization with fixed pivots, as level schedules of one kind of instruction.

    A = L D⁻¹ U          with D the diagonal that the triangles L and U share
    A[a, b] -= L[a, k] D⁻¹[k] U[k, b]          for each pivot k, once its row and column are final

Pivots at one height of the elimination tree are independent, and form a level. The substitutions
are the same instruction with a vector in the place of U. With `signs`, those rows are negated,
which makes the matrix symmetric, and U is L'.
"""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ...compiler.ir._kernels import Indices
from ...kernels._language import Memory, reciprocal, scheduled, span, total
from ...kernels._memory import Array, LevelSchedule, Owner
from ...solver._arithmetic import Operand
from ..linalg._ordering import Ordering


class EliminationPlan:
    """Variables are numbered in the order of elimination. The factors are D⁻¹, L by columns, and U
    by rows unless it is L'.
    """

    def __init__(self, ordering: Ordering, is_symmetric: bool) -> None:
        self.n = n = len(ordering.order)
        self.variables = np.array(ordering.order, np.int64)
        self.position = np.argsort(self.variables)
        below = [np.sort(self.position[list(rows)]) for rows in ordering.below]
        heights = np.array(list(map(len, below)), np.int64)
        self._rows = np.concatenate([np.arange(0), *below])
        self._columns = np.repeat(np.arange(n), heights)
        self._keys = self._columns * n + self._rows
        self.twin = 0 if is_symmetric else len(self._rows)  # from an entry of L to that of U
        self.size = n + len(self._rows) + self.twin
        level, depth = _levels(below)
        self.is_leaf = level == 0
        self.updates = self._updates(heights, level)
        entries = n + np.arange(len(self._rows))
        self.forward = _sweep(self._rows, entries, self._columns, level)
        self.backward = _sweep(self._columns, entries, self._rows, depth)

    def locate(self, rows: Indices, columns: Indices) -> Indices:
        keys = np.minimum(rows, columns) * self.n + np.maximum(rows, columns)
        places = self.n + np.searchsorted(self._keys, keys) + self.twin * (rows < columns)
        return np.where(rows == columns, rows, places)

    def _updates(self, heights: Indices, level: Indices) -> LevelSchedule:
        """Each has a target, entries of L and U, a pivot, and whether it is a pivot's last."""
        starts = np.cumsum(heights) - heights
        pairs = [np.zeros((2, 0), np.int64)]
        for height in np.unique(heights).tolist():
            own = np.indices((height, height)).reshape(2, -1)
            own = own if self.twin else own[:, own[0] >= own[1]]
            pairs.append((starts[heights == height, None] + own[:, None]).reshape(2, -1))
        left, right = np.concatenate(pairs, 1)
        pivots = self._columns[left]
        targets = self.locate(self._rows[left], self._rows[right])
        levels = level[pivots]
        order = np.lexsort((levels, targets))
        is_last = np.diff(targets[order], append=-1) != 0
        completes = np.zeros_like(targets)
        completes[order] = is_last & (targets[order] < self.n)
        fields = targets, self.n + left, self.n + self.twin + right, pivots, completes
        return LevelSchedule("updates", np.stack(fields, 1), levels, targets)


class Entries(Protocol):
    """The matrix that an `Elimination` takes."""

    @property
    def entries(self) -> Memory: ...

    def added(self, row: int) -> Operand:
        """To the diagonal."""

    def least(self, row: int) -> Operand:
        """A pivot that is all but zero is raised to this."""


class Factors(Protocol):
    factors: Memory

    def factorize(self, matrix: Entries) -> None: ...

    def solve(self, given: Memory, count: int, transposed: bool) -> None:
        """Overwrite the `count` leading rows of a vector, whose others are zero."""

    def negative_pivots(self, weights: Memory) -> float:
        """The sum of these over the pivots that are negative, with each row in its own sign."""


class Elimination:
    def __init__(
        self, plan: EliminationPlan, pattern: tuple[Indices, Indices], sources: Indices,
        signs: NDArray[np.float64] | None, owner: Owner,
    ) -> None:  # fmt: skip
        """`sources` has where each place of the pattern is among the matrix's `entries`."""
        self.plan = plan
        self.signs = np.ones(plan.n) if signs is None else signs[plan.variables]
        rows, columns = (plan.position[x] for x in pattern)
        stored = rows >= columns if not plan.twin else slice(None)
        places = plan.locate(rows[stored], columns[stored])
        self.sources = np.zeros(plan.size, np.int64)
        self.sources[places] = sources[stored]
        self.source_signs = np.zeros(plan.size)  # 0 for fill
        self.source_signs[places] = self.signs[rows[stored]]
        self.factors: Memory = Array("factors", plan.size, owner, is_hot=True)
        self.vector: Memory = Array("vector", plan.n, owner, is_hot=True)

    def factorize(self, matrix: Entries) -> None:
        """Meanwhile `vector` has each pivot's floor."""
        for e in span(self.plan.size):
            sign = self.source_signs[e]
            value = sign * matrix.entries[self.sources[e]]
            self.factors[e] = value if sign != 0.0 else 0.0
        for k in span(self.plan.n):
            i = self.plan.variables[k]
            self.vector[k] = self.signs[k] * matrix.least(i)
            value = self.factors[k] + self.signs[k] * matrix.added(i)
            self.factors[k] = self.inverse(k, value) if self.plan.is_leaf[k] else value
        self.eliminate()

    def eliminate(self) -> None:
        factors = self.factors
        for target, left, right, pivot, completes in scheduled(self.plan.updates):
            value = factors[target] - factors[left] * factors[pivot] * factors[right]
            factors[target] = self.inverse(target, value) if completes else value

    def inverse(self, k: int, pivot: float) -> float:
        floor = self.vector[k]
        return reciprocal(floor if abs(pivot) < abs(floor) else pivot)

    def solve(self, given: Memory, count: int, transposed: bool) -> None:
        for k in span(self.plan.n):
            i = self.plan.variables[k]
            value = given[i] if i < count else 0.0
            self.vector[k] = value if transposed else self.signs[k] * value
        self.sweep(self.plan.forward, self.plan.twin * transposed)
        self.sweep(self.plan.backward, self.plan.twin * (not transposed))
        for k in span(self.plan.n):
            i = self.plan.variables[k]
            value = self.vector[k] * self.factors[k]
            if i < count:
                given[i] = self.signs[k] * value if transposed else value

    def sweep(self, schedule: LevelSchedule, side: int) -> None:
        for target, entry, pivot in scheduled(schedule):
            self.vector[target] -= (
                self.factors[entry + side] * self.factors[pivot] * self.vector[pivot]
            )

    def negative_pivots(self, weights: Memory) -> float:
        found = 0.0
        for k in span(self.plan.n):
            is_negative = self.signs[k] * self.factors[k] < 0.0
            found = total(found, weights[self.plan.variables[k]] if is_negative else 0.0)
        return found


def _levels(below: list[Indices]) -> tuple[Indices, Indices]:
    """Each pivot's height in the elimination tree, and its depth."""
    parents = [(k, int(rows[0])) for k, rows in enumerate(below) if len(rows)]
    level = [0] * len(below)
    depth = [0] * len(below)
    for k, parent in parents:
        level[parent] = max(level[parent], level[k] + 1)
    for k, parent in reversed(parents):
        depth[k] = depth[parent] + 1
    return np.array(level, np.int64), np.array(depth, np.int64)


def _sweep(targets: Indices, entries: Indices, pivots: Indices, level: Indices) -> LevelSchedule:
    return LevelSchedule("sweep", np.stack([targets, entries, pivots], 1), level[pivots], targets)
