"""The steps that the host leaves to `runtime/_points.py`, on the memory of one instance."""

import math
from collections.abc import Callable

from ..backends.block._sparse import SparseAlgebra
from ..backends.block._tape import run_stage
from ..backends.native._lanes import rows_from
from ..backends.native._pointers import floats_at
from ..kernels._language import Memory
from ..kernels._memory import Array, Scalar
from ..runtime._driver import Driver
from ..solver import _lemke, _units
from ._operands import stretch


class _Step:
    def __init__(self, algebra: SparseAlgebra, job: Driver) -> None:
        self.algebra = algebra
        self.job = job
        self.n = algebra.n
        self.owner = algebra, self


class Fitting(_Step):
    def __init__(self, algebra: SparseAlgebra, job: Driver, units: Array) -> None:
        super().__init__(algebra, job)
        structure = algebra.structure
        sizes = structure.extended.n, structure.compiled.entry_count
        matrix = structure.rows, structure.columns, algebra.tape.outputs["jacobian"]
        f = stretch(algebra.slots, self.n)
        lengths = _units.spare_lengths(*sizes).items()
        spare = (Array(name, length, self.owner) for name, length in lengths)
        self.fit = _units.Fit._make((self.n, *sizes, *matrix, f, algebra.slots, units, *spare))

    def perform(self, at_best: bool) -> None:
        evaluate_at(self.algebra, floats_at(self.job.best if at_best else self.job.target))
        self.algebra.differentiate()
        _units.fit_units(self.fit)


class Pivoting(_Step):
    def __init__(self, algebra: SparseAlgebra, job: Driver, capacity: int) -> None:
        super().__init__(algebra, job)
        self.z: Memory = Array("z", self.n, self.owner)
        self.matrix: Memory = Array("matrix", self.n**2, self.owner)
        spare = {
            name: Array(
                name, length, self.owner, Scalar.FLOAT if name == "tableau" else Scalar.WORD
            )
            for name, length in _lemke.spare_lengths(capacity).items()
        }
        problem = self.matrix, stretch(algebra.slots, self.n), algebra.lower, algebra.upper
        self.box = _lemke.Box(self.n, capacity, *problem, self.z, **spare)

    def perform(self, _: None) -> None:
        for i in range(self.n):
            self.z[i] = 0.0
        evaluate_at(self.algebra, self.z)
        self.algebra.differentiate()
        for i in range(self.n):
            self.z[i] = 1.0
            self.algebra.multiply(self.z, rows_from(self.matrix, i * self.n), True, False)
            self.z[i] = 0.0
        is_found = _lemke.solve_box(self.box, _call)
        for i in range(self.n):
            floats_at(self.job.target)[i] = self.z[i] if is_found else math.nan


def evaluate_at(algebra: SparseAlgebra, z: Memory) -> None:
    """The bounds and F."""
    for i in range(algebra.n):
        algebra.slots[i] = z[i]
    algebra.tape.load()
    run_stage(algebra.tape.stages[0])
    run_stage(algebra.tape.stages[1])


def _call(function: Callable[[_lemke.Box], int | None], box: _lemke.Box) -> int | None:
    return function(box)
