"""The workspace inside a kernel. Its verbs call a function and a factorization by address."""

from ...solver._arithmetic import Value, Vector, where
from ...solver._corners import Corners
from ...solver._records import Count, PerInstance
from ._clock import read_clock
from ._job import is_stopping
from ._lanes import any_lane
from ._records import Positions, Rows, Weights
from ._transfers import (
    COUNT,
    DIFFERENTIATE,
    EVALUATE,
    FACTORIZE,
    KEEP,
    MULTIPLY,
    PIVOT,
    SOLVE,
    Transfers,
    ask_factorization,
    ask_function,
)

TRANSPOSED, ABSOLUTE = 1, 2


class NativeWorkspace(Transfers):
    # Of the Newton matrix: `n`, and any hidden unknowns. `Variables` have that many rows.
    order: Count
    chosen: PerInstance  # the lanes that the factorization is asked about
    negative: PerInstance  # its answer: see `Factorization.negative_pivots`
    deltas: Rows  # the regularization of each kind of variable
    kind: Positions  # 0 for a primal variable, 1 for an equality, and 2 for an inequality
    signs: Weights  # -1 for a multiplier. Negating its row makes a program's matrix symmetric
    inertia_signs: Weights  # -1 for that of a constraint
    dgemm: Count  # the address of BLAS's

    def any(self, mask: Value) -> bool:
        return any_lane(mask)

    surely = any

    def evaluate(self) -> None:
        ask_function(self, EVALUATE, self.z, self.z, 0)

    def differentiate(self) -> None:
        ask_function(self, DIFFERENTIATE, self.z, self.z, 0)

    def multiply(self, vector: Vector, result: Vector, transposed: bool, absolute: bool) -> None:
        ask_function(self, MULTIPLY, vector, result, TRANSPOSED * transposed + ABSOLUTE * absolute)

    def factorize(self, mask: Value, primal: float, equality: float, inequality: float) -> None:
        if self.job.deadline:
            read_clock(self.job)
        if any_lane(mask) and not is_stopping(self.job):
            self.deltas[0] = primal
            self.deltas[1] = equality
            self.deltas[2] = inequality
            self.chosen = where(mask, 1.0, 0.0)
            ask_factorization(self, FACTORIZE, self.z, 0)

    def negative_pivots(self, mask: Value) -> Value:
        if any_lane(mask):
            self.chosen = where(mask, 1.0, 0.0)
            ask_factorization(self, COUNT, self.z, 0)
        return self.negative

    def keep_factors(self, mask: Value) -> None:
        if self.job.kept:
            self.chosen = where(mask, 1.0, 0.0)
            ask_factorization(self, KEEP, self.z, 0)

    def pivot(self, mask: Value) -> None:
        if any_lane(mask):
            self.chosen = where(mask, 1.0, 0.0)
            ask_factorization(self, PIVOT, self.z, 0)

    def solve(self, vector: Vector, transposed: bool) -> None:
        for i in range(self.n, self.order):
            vector[i] = 0.0
        if not is_stopping(self.job):
            ask_factorization(self, SOLVE, vector, TRANSPOSED * transposed)


class CorneredWorkspace(NativeWorkspace):
    corners: Corners
