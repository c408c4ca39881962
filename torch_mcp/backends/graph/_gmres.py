"""The steps of GMRES (Saad and Schultz, 1986), for a caller who applies the matrix.

Arnoldi's method builds an orthonormal basis of r, A r, A² r and so on. Givens's rotations keep its
Hessenberg matrix triangular, and so tell the least residual within that basis at each step.
"""

import math

from ...solver._arithmetic import inlined
from ...solver._records import Record
from ..native._lanes import Pointer, rows_from
from ..native._records import Counter, Floats
from ..native._target import WIDTH
from ._rows import as_rows, lane_sum, zero_row

RESTART = 60  # steps


class Gmres(Record):
    rows: Counter  # of lanes, in each vector
    count: Counter  # of steps since the start
    basis: Floats
    triangle: Floats  # by columns
    cosines: Floats
    sines: Floats
    rotated: Floats  # the first residual, in the basis

    def __init__(self, size: int) -> None:
        self.basis = size * (RESTART + 1)
        self.triangle = RESTART * RESTART
        self.cosines = self.sines = self.rotated = RESTART + 1

    @inlined
    def vector(self, k: int) -> Pointer:
        return rows_from(self.basis, WIDTH * self.rows * k)

    def start(self) -> float:
        """From the residual in vector 0. Returns its size."""
        self.count = 0
        self.rotated[0] = _normalise(as_rows(self.vector(0)), self.rows)
        return self.rotated[0]

    def extend(self) -> float:
        """The vector after the last must be A times that one. Returns the least residual's size."""
        k = self.count
        new = as_rows(self.vector(k + 1))
        column = rows_from(self.triangle, RESTART * k)
        for j in range(k + 1):
            known = as_rows(self.vector(j))
            overlap = column[j] = _dot(known, new, self.rows)
            for r in range(self.rows):
                new[r] -= overlap * known[r]
        rest = _normalise(new, self.rows)
        for j in range(k):
            upper = self.cosines[j] * column[j] + self.sines[j] * column[j + 1]
            column[j + 1] = self.cosines[j] * column[j + 1] - self.sines[j] * column[j]
            column[j] = upper
        length = math.sqrt(column[k] * column[k] + rest * rest)
        if not 0.0 < length < math.inf:
            return math.nan
        self.cosines[k] = column[k] / length
        self.sines[k] = rest / length
        column[k] = length
        self.rotated[k + 1] = -self.sines[k] * self.rotated[k]
        self.rotated[k] *= self.cosines[k]
        self.count += 1
        return abs(self.rotated[k + 1])

    def add_solution(self, x: Pointer) -> None:
        weights = self.rotated
        for k in range(self.count - 1, -1, -1):
            column = rows_from(self.triangle, RESTART * k)
            weight = weights[k] / column[k]
            for j in range(k):
                weights[j] -= weight * column[j]
            known = as_rows(self.vector(k))
            for r in range(self.rows):
                as_rows(x)[r] += weight * known[r]


def _dot(a: Pointer, b: Pointer, rows: int) -> float:
    one = other = zero_row()
    for r in range(rows):  # two sums in turn hide the latency
        one, other = other, one + a[r] * b[r]
    return lane_sum(one + other)


def _normalise(x: Pointer, rows: int) -> float:
    length = math.sqrt(_dot(x, x, rows))
    factor = 1.0 / length if length > 0.0 else 0.0
    for r in range(rows):
        x[r] *= factor
    return length
