"""A sparse elimination cut into fronts, of which a horizon's steps need only a few kinds.

A *front* is a run of pivots and the later rows that they reach. Its `Shape` numbers those from
zero and holds no address, so all fronts of one shape can run the same machine code.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...compiler.ir._kernels import Indices
from .._structure import Structure
from ._ordering import Ordering

Place = tuple[int, int]  # a row and a column

_LEAST_WORK, _MOST_WORK = 150, 450  # multiply-adds of a front, unless one pivot has more
_MOST_PLANNED, _MOST_WRITTEN = 1e6, 12_000  # multiply-adds, and statements of machine code
_TALL = 10  # multiply-adds for each entry of a factor
_PER_PIVOT = 8  # what its division and its regularization count as


class Shape(NamedTuple):
    """An entry on or below the diagonal stands for its mirror image too."""

    below: tuple[tuple[int, ...], ...]  # for each pivot, the rows of its column
    kinds: tuple[int, ...]  # of each pivot's regularization
    signs: tuple[int, ...] | None  # of each row, if the matrix is symmetric but for those
    given: tuple[Place, ...]  # the entries in the pivots' rows and columns that the Jacobian has
    begun: tuple[Place, ...]  # the entries that an earlier front has written
    reached: tuple[Place, ...]  # the entries that it updates for later fronts

    @property
    def size(self) -> int:
        return max(len(self.below), *(1 + rows[-1] if rows else 0 for rows in self.below))

    @property
    def work(self) -> int:
        """Statements in its factorization and its solves, roughly."""
        sides = 2 if self.signs is None else 1
        return sum(sides * _work(rows) + 2 * len(rows) for rows in self.below)


class Fronts:
    """Each column of the factor is stored with its pivot's inverse first.

    Attributes:
        shapes: the distinct ones.
        calls: for each front, its shape and where it starts in `variables`, `sources`, `targets`
            and the factor.
        variables: the rows of each front.
        sources: for each `given` entry, its number in the Jacobian's pattern.
        targets: for each `reached` entry, its place in the factor.
        order, pivot_places: the variable of each column, and where that begins.
        written, performed: the `work` of all shapes, and of all fronts.
    """

    def __init__(
        self, ordering: Ordering, pattern: tuple[Indices, Indices], kinds: Indices,
        signs: NDArray[np.float64] | None,
    ) -> None:  # fmt: skip
        self.order, below = in_postorder(ordering)
        position = np.argsort(self.order)
        kind = kinds[self.order].tolist()
        sign = None if signs is None else signs[self.order].astype(int).tolist()
        self.pivot_places = np.cumsum([0, *(1 + len(rows) for rows in below)])
        starts = self.pivot_places.tolist()
        given: list[list[tuple[int, int, int]]] = [[] for _ in below]
        for e, (i, j) in enumerate(zip(*(position[x].tolist() for x in pattern), strict=True)):
            if i >= j or sign is None:
                given[min(i, j)].append((i, j, e))
        shapes: dict[Shape, int] = {}
        begun: list[set[int]] = [set() for _ in below]  # the rows of each column
        self.calls: list[tuple[int, ...]] = []
        columns: list[int] = []
        self.sources: list[int] = []
        self.targets: list[int] = []
        for first, last in _cuts(below):
            own = range(first, last)
            rows = sorted({*own, *itertools.chain(*below[first:last])})
            local = {row: k for k, row in enumerate(rows)}
            tails = {tuple(i for i in below[k] if i >= last) for k in own}
            reached = sorted(
                {x for t in tails for x in itertools.combinations_with_replacement(t, 2)}
            )
            entries = sorted(itertools.chain(*given[first:last]))
            written = [(i, j) for j in own for i in sorted(begun[j])]
            written += [(i, j) for j, i in reached if i in begun[j]]
            shape = Shape(
                tuple(tuple(local[i] for i in below[k]) for k in own),
                tuple(kind[first:last]),
                sign and tuple(sign[i] for i in rows) or None,
                tuple((local[i], local[j]) for i, j, _ in entries),
                tuple((local[i], local[j]) for i, j in written),
                tuple((local[i], local[j]) for j, i in reached),
            )
            places = len(columns), len(self.sources), len(self.targets), starts[first]
            self.calls.append((shapes.setdefault(shape, len(shapes)), *places))
            columns += rows
            self.sources += [e for _, _, e in entries]
            for j, i in reached:
                self.targets.append(starts[j] + (i > j and 1 + below[j].index(i)))
                begun[j].add(i)
        self.shapes, self.variables = tuple(shapes), self.order[columns]
        self.written = sum(shape.work for shape in self.shapes)
        self.performed = sum(self.shapes[shape].work for shape, *_ in self.calls)


def plan_fronts(matrix: Structure, ordering: Ordering) -> Fronts | None:
    """None where their code would be long to write. Tall columns do as well in loops."""
    if ordering.multiply_adds > min(_MOST_PLANNED, _TALL * ordering.entries):
        return None
    signs = matrix.signs if matrix.compiled.symmetric else None
    plan = Fronts(ordering, (matrix.rows, matrix.columns), matrix.kind, signs)
    return plan if plan.written <= _MOST_WRITTEN else None


def _work(rows: tuple[int, ...] | list[int]) -> int:
    return _PER_PIVOT + len(rows) * (len(rows) + 3) // 2


def in_postorder(ordering: Ordering) -> tuple[Indices, list[list[int]]]:
    """Each pivot right after those that it waits for, which puts a step's pivots together."""
    position = np.argsort(ordering.order).tolist()
    n = len(ordering.order)
    parents = [min((position[i] for i in rows), default=n) for rows in ordering.below]
    sizes = [1] * (n + 1)
    children = [list[int]() for _ in range(n + 1)]
    for k, parent in enumerate(parents):
        sizes[parent] += sizes[k]
        children[parent].append(k)
    waiting = [n]
    backwards = []
    while waiting:
        backwards.append(k := waiting.pop())
        waiting += sorted(children[k], key=lambda child: -sizes[child])
    old = backwards[:0:-1]
    order = np.array(ordering.order)[old]
    position = np.argsort(order).tolist()
    return order, [sorted(position[i] for i in ordering.below[k]) for k in old]


def _cuts(below: list[list[int]]) -> Iterator[tuple[int, int]]:
    """A front ends where its last column is shortest. That depends on the pattern alone, so the
    cuts fall into step with a pattern that repeats.
    """
    ends = np.cumsum([0, *map(_work, below)])
    first = 0
    while first < len(below):
        least, most = np.searchsorted(ends, ends[first] + np.array([_LEAST_WORK, _MOST_WORK]))
        choices = range(least, max(most, least + 1))
        last = len(below) if most > len(below) else min(choices, key=lambda k: len(below[k - 1]))
        yield first, last
        first = last
