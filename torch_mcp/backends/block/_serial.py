"""A problem as a kernel with one thread holds it. Its order of elimination is the one for lanes."""

import functools

import numpy as np

from ...compiler.ir._kernels import Indices
from ...kernels._language import Memory
from ...kernels._memory import Array, Owner
from .._structure import Structure
from ..linalg._fronts import plan_fronts
from ..linalg._ordering import Ordering
from ._elimination import Elimination, EliminationPlan
from ._frontal import FrontalElimination
from ._sparse import MakeFactors, SparseAlgebra, plan_tape
from ._tape import Inputs


def serial_algebra(
    structure: Structure, ordering: Ordering, inputs: Inputs, label: str
) -> SparseAlgebra:
    factors: MakeFactors
    if fronts := plan_fronts(structure.extended, ordering):
        factors = functools.partial(FrontalElimination, fronts)
    else:
        plan = EliminationPlan(ordering, structure.compiled.symmetric)
        factors = functools.partial(ColumnElimination.of_matrix, plan)
    return SparseAlgebra(structure, plan_tape(structure, is_serial=True), factors, inputs, label)


class ColumnElimination(Elimination):
    """Left-looking: each column gathers its updates in a dense vector. So its tables grow with the
    factors, and not with the multiply-adds.
    """

    def __init__(
        self, plan: EliminationPlan, pattern: tuple[Indices, Indices], sources: Indices,
        signs: Memory, owner: Owner,
    ) -> None:  # fmt: skip
        super().__init__(plan, pattern, sources, signs, owner)
        self.by_rows = np.argsort(plan.rows, kind="stable")  # L's entries
        self.row_starts = np.searchsorted(plan.rows[self.by_rows], np.arange(plan.n + 1))
        self.column: Memory = Array("column", plan.n, owner)

    def eliminate(self) -> None:
        plan = self.plan
        for j in range(plan.n):
            if not plan.is_leaf[j]:
                if plan.twin:
                    self.update(j, plan.n + plan.twin, plan.n)
                self.update(j, plan.n, plan.n + plan.twin)
                self.factors[j] = self.inverse(j, self.column[j])

    def update(self, j: int, own: int, other: int) -> None:
        """Column j of the triangle that starts at `own`. Its pivot is left in `column`."""
        plan = self.plan
        factors = self.factors
        self.column[j] = factors[j]
        for e in range(plan.starts[j], plan.starts[j + 1]):
            self.column[plan.rows[e]] = factors[own + e]
        for place in range(self.row_starts[j], self.row_starts[j + 1]):
            first = self.by_rows[place]
            k = plan.columns[first]
            weight = factors[other + first] * factors[k]
            for e in range(first, plan.starts[k + 1]):
                self.column[plan.rows[e]] -= factors[own + e] * weight
        for e in range(plan.starts[j], plan.starts[j + 1]):
            factors[own + e] = self.column[plan.rows[e]]

    def substitute(self, first: int, second: int) -> None:
        plan = self.plan
        factors = self.factors
        vector = self.vector
        for k in range(plan.n):
            scaled = factors[k] * vector[k]
            for e in range(plan.starts[k], plan.starts[k + 1]):
                vector[plan.rows[e]] -= factors[plan.n + first + e] * scaled
        for k in range(plan.n - 1, -1, -1):
            value = vector[k]
            for e in range(plan.starts[k], plan.starts[k + 1]):
                i = plan.rows[e]
                value -= factors[plan.n + second + e] * factors[i] * vector[i]
            vector[k] = value
