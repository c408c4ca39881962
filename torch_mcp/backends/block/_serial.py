"""A problem as a kernel with one thread holds it. Its order of elimination is the one for lanes."""

import functools

from ...compiler.ir._kernels import Indices
from ...kernels._language import Memory
from ...kernels._memory import Owner
from .._structure import Structure
from ..linalg._fronts import plan_fronts
from ..linalg._ordering import Ordering
from ._elimination import Entries
from ._frontal import FrontalElimination
from ._panels import PanelElimination
from ._sparse import SparseAlgebra, plan_tape
from ._tape import Inputs

# A C compiler takes a millisecond over a front's statement. So all but a few must be reused.
_FEW_STATEMENTS, _LEAST_REUSE = 2_000, 1.5


def serial_algebra(
    structure: Structure, ordering: Ordering, inputs: Inputs, label: str
) -> SparseAlgebra:
    factors = functools.partial(SerialFactors, ordering)
    return SparseAlgebra(structure, plan_tape(structure, is_serial=True), factors, inputs, label)


class SerialFactors:
    """Straight code for its fronts where that pays, and otherwise loops over panels."""

    def __init__(
        self, ordering: Ordering, matrix: Structure, sources: Indices, owner: Owner
    ) -> None:
        self.method: FrontalElimination | PanelElimination
        fronts = plan_fronts(matrix, ordering)
        if fronts and fronts.written <= max(_FEW_STATEMENTS, fronts.performed / _LEAST_REUSE):
            self.method = FrontalElimination(fronts, matrix, sources, owner)
        else:
            self.method = PanelElimination(ordering, matrix, sources, owner)
        self.n = matrix.n
        self.factors = self.method.factors
        self.signs = matrix.signs if matrix.compiled.symmetric else None
        self.negates_rows = isinstance(self.method, PanelElimination)

    def factorize(self, matrix: Entries) -> None:
        self.method.factorize(matrix)

    def solve(self, given: Memory, count: int, transposed: bool) -> None:
        """With S for the signs, a symmetric problem has A' = S A S. Panels hold S A."""
        vector = given if count == self.n else self.method.spare
        for i in range(0 if count == self.n else self.n):
            vector[i] = given[i] if i < count else 0.0
        if transposed != self.negates_rows:
            self.apply_signs(vector)
        self.method.solve(vector, transposed)
        if transposed:
            self.apply_signs(vector)
        for i in range(0 if count == self.n else count):
            given[i] = vector[i]

    def apply_signs(self, vector: Memory) -> None:
        if self.signs is not None:
            for i in range(self.n):
                vector[i] *= self.signs[i]

    def negative_pivots(self, weights: Memory) -> float:
        found = 0.0
        for k in range(self.n):
            i = self.method.order[k]
            sign = self.signs[i] if self.negates_rows and self.signs is not None else 1.0
            found += weights[i] if sign * self.factors[self.method.starts[k]] < 0.0 else 0.0
        return found
