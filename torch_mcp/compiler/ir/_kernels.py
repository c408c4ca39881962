"""The operations that stay whole, as loops: each takes a vector of numbers to another."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
Numbers = NDArray[np.float64]

# A *store* is memory that is read where it lies: one of the problem's inputs, or one of these.
POOL, COMPUTED = -1, -2


def distinct(values: NDArray) -> NDArray:
    """As `np.unique`, whose hash table is many times slower than sorting."""
    values = np.sort(values, axis=None)
    return values[np.r_[True, values[1:] != values[:-1]]] if len(values) else values


class Matrix(NamedTuple):
    """A product with a matrix, which lies in a store. A `COMPUTED` one differs between lanes."""

    store: int
    offset: int
    rows: int
    columns: int
    row_stride: int = 0
    column_stride: int = 0

    @property
    def sizes(self) -> tuple[int, int]:
        """Of what the kernel takes, and of what it gives."""
        return self.columns, self.rows

    @property
    def work(self) -> int:
        return self.rows * self.columns

    def transposed(self) -> "Matrix":
        return Matrix(
            self.store, self.offset, self.columns, self.rows, self.column_stride, self.row_stride
        )

    def positions(self, arange: Callable[[int], Any] = np.arange) -> Any:
        rows, columns = arange(self.rows)[:, None], arange(self.columns)
        return self.offset + rows * self.row_stride + columns * self.column_stride

    def lies_within(self, size: int) -> bool:
        spans = (self.rows - 1) * self.row_stride, (self.columns - 1) * self.column_stride
        first = self.offset + sum(min(span, 0) for span in spans)
        return first >= 0 and first + sum(map(abs, spans)) < size

    def apply(self, vectors: Numbers, stores: Sequence[Numbers]) -> Numbers:
        """On numbers, in the last dimension. `stores` ends with the computed, and the pool."""
        return vectors @ np.swapaxes(stores[self.store][..., self.positions()], -1, -2)


class Table(NamedTuple):
    """A read of a store at a computed position. One that is outside reads NaN."""

    store: int
    offset: int
    length: int

    @property
    def sizes(self) -> tuple[int, int]:
        return 1, 1

    @property
    def work(self) -> int:
        return 8

    def lies_within(self, size: int) -> bool:
        return 0 <= self.offset < self.offset + self.length <= min(size, 2**31)

    def apply(self, positions: Numbers, stores: Sequence[Numbers]) -> Numbers:
        is_inside = (positions >= 0) & (positions < self.length)
        places = self.offset + np.where(is_inside, positions, 0).astype(np.int64)
        return np.where(is_inside, stores[self.store][places], np.nan)


class GaussJordan(NamedTuple):
    """Elimination on the rows of [A, I], which a 1 follows. It works in place.

    Row k of I becomes that of A's inverse times pivot k, which stays on A's diagonal. Below it
    stay the entries that it eliminated. The 1 changes its sign at each exchange of rows.
    """

    order: int
    exchanges_rows: bool

    @property
    def sizes(self) -> tuple[int, int]:
        return (2 * self.order**2 + 1,) * 2

    @property
    def work(self) -> int:
        return 3 * self.order**3

    def apply(self, vectors: Numbers, stores: Sequence[Numbers]) -> Numbers:
        n, found = self.order, vectors.reshape(-1, self.sizes[0]).copy()
        rows, each = found[:, :-1].reshape(-1, n, 2 * n), np.arange(len(found))
        for k in range(n):
            if self.exchanges_rows:
                best = k + abs(rows[:, k:, k]).argmax(1)
                rows[each, k, k:], rows[each, best, k:] = rows[each, best, k:], rows[each, k, k:]
                found[best != k, -1] *= -1
            factors = (np.arange(n) != k) * rows[:, :, k] / rows[:, k, k, None]
            rows[:, :, k + 1 :] -= factors[..., None] * rows[:, None, k, k + 1 :]
        return np.hstack([rows.reshape(len(found), -1), found[:, -1:]]).reshape(vectors.shape)


class Jacobi(NamedTuple):
    """Rotations of the rows of [A, I], for a symmetric A. It works in place.

    A's diagonal becomes its eigenvalues in rising order, and the rows of I their vectors. A last
    number follows: the size up to which an entry of A counts as zero.
    """

    order: int

    @property
    def sizes(self) -> tuple[int, int]:
        return (2 * self.order**2 + 1,) * 2

    @property
    def work(self) -> int:
        return 40 * self.order**3

    def apply(self, vectors: Numbers, stores: Sequence[Numbers]) -> Numbers:
        n, found = self.order, vectors.reshape(-1, self.sizes[0])
        matrices = found[:, :-1].reshape(-1, n, 2 * n)[..., :n]
        values, columns = np.linalg.eigh(np.nan_to_num(matrices, posinf=0, neginf=0))
        rows = np.concatenate([values[..., None] * np.eye(n), columns.swapaxes(1, 2)], -1)
        rows += 0 * matrices.sum((1, 2), keepdims=True)
        return np.hstack([rows.reshape(len(found), -1), found[:, -1:]]).reshape(vectors.shape)


class Shuffle(NamedTuple):
    """Entries of a vector, in a fixed order and perhaps repeated."""

    length: int
    positions: tuple[int, ...]

    @property
    def sizes(self) -> tuple[int, int]:
        return self.length, len(self.positions)

    @property
    def work(self) -> int:
        return len(self.positions)


InPlace = GaussJordan | Jacobi
Kernel = Matrix | Table | InPlace | Shuffle


class Pool:
    """The constant matrices and tables of a problem, end to end. A transpose is not held again."""

    def __init__(self) -> None:
        self.values: Numbers = np.zeros(1)
        self._known: dict[object, Matrix] = {}

    def add(self, array: Numbers) -> Matrix:
        key = array.shape, array.tobytes()
        if key not in self._known:
            rows, columns = array.shape
            matrix = Matrix(POOL, len(self.values), rows, columns, columns, 1)
            self._known[array.T.shape, array.T.tobytes()] = matrix.transposed()
            self._known[key] = matrix
            self.values = np.append(self.values, array)
        return self._known[key]
