"""Lemke's method, on the memory of one instance."""

import math
from collections.abc import Callable

from ..backends.block._sparse import SparseAlgebra
from ..backends.native._lanes import rows_from
from ..backends.native._pointers import floats_at
from ..kernels._language import Memory
from ..kernels._memory import Array, Scalar
from ..runtime._driver import Driver
from ..solver import _lemke


class Pivoting:
    def __init__(self, algebra: SparseAlgebra, job: Driver, capacity: int) -> None:
        self.algebra = algebra
        self.job = job
        self.n = algebra.n
        owner = algebra, self
        self.z: Memory = Array("z", self.n, owner)
        self.matrix: Memory = Array("matrix", self.n**2, owner)
        spare = {
            name: Array(name, length, owner, Scalar.FLOAT if name == "tableau" else Scalar.WORD)
            for name, length in _lemke.spare_lengths(capacity).items()
        }
        problem = self.matrix, algebra.f, algebra.lower, algebra.upper
        self.box = _lemke.Box(self.n, capacity, *problem, self.z, **spare)

    def perform(self, _: None) -> None:
        for i in range(self.n):
            self.z[i] = 0.0
        self.algebra.evaluate_at(self.z)
        self.algebra.differentiate()
        for i in range(self.n):
            self.z[i] = 1.0
            self.algebra.multiply(self.z, rows_from(self.matrix, i * self.n), True, False)
            self.z[i] = 0.0
        is_found = _lemke.solve_box(self.box, _call)
        for i in range(self.n):
            floats_at(self.job.target)[i] = self.z[i] if is_found else math.nan


def _call(function: Callable[[_lemke.Box], int | None], box: _lemke.Box) -> int | None:
    return function(box)
