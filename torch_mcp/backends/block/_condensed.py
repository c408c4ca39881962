"""A dense QP whose P is positive definite, condensed to its constraints C = [A; G].

    M = [P  C']          K = [I] P⁻¹ [I  C'] = [P⁻¹  X]
        [C  0 ]              [C]               [X'   S]

PyTorch's batched routines form both. With the multipliers' rows negated M is the Jacobian, and a
Newton step with the diagonal D on those rows is

    (S + D) dy = X' r₁ + r₂          dx = P⁻¹ r₁ - X dy

Both matrices are symmetric. So each thread reads a column, and a warp reads adjacent entries.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...compiler._problem import CompiledProblem
from ...kernels._language import Memory, alone, span
from ...kernels._memory import Array, Owner
from ...solver._constants import UNSUITED
from ...solver._records import Count, Number, Record
from .._structure import Structure
from ..linalg._condensed import LEAST_PIVOT
from ..linalg._ordering import Ordering
from ..native._lanes import rows_from
from ..native._pointers import floats_at
from ._binding import allocate
from ._elimination import Elimination, EliminationPlan
from ._sparse import NewtonMatrix
from ._tape import Inputs
from ._workspace import Algebra, BlockWorkspace

JACOBIAN, INVERSES, CONSTANTS, IS_DEFINITE, INPUT_COUNT = range(5)
_MATRICES = 5  # of M's size, that `condense` holds at once


def bytes_to_condense(problem: CompiledProblem) -> int:
    return 8 * _MATRICES * problem.size**2


def condense(problem: CompiledProblem, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The kernel's inputs, from a QP's. Each has a row for every instance, or one for all."""
    given = dict(zip(problem.shapes, inputs, strict=True))
    n = given["q"].shape[1]
    size = problem.size
    count = max(len(given[name]) for name in "PAG" if name in given)
    P = given["P"].view(-1, n, n)
    P = (P + P.mT) / 2
    identity = torch.eye(n, dtype=P.dtype, device=P.device)[None]
    normals = [given[name].unflatten(1, (-1, n)) for name in "AG" if name in given]
    stacked = torch.cat([x.expand(count, -1, -1) for x in (identity, *normals)], 1)
    root, info = torch.linalg.cholesky_ex(P)
    pivots = root.diagonal(dim1=1, dim2=2).square()
    is_definite = (pivots > LEAST_PIVOT * P.diagonal(dim1=1, dim2=2)).all(1) & (info == 0)
    half = torch.linalg.solve_triangular(root, stacked.mT, upper=False)
    jacobian = P.new_zeros(count, size, size)
    jacobian[:, :n, :n] = P
    jacobian[:, n:, :n] = stacked[:, n:]
    jacobian[:, :n, n:] = stacked[:, n:].mT
    vectors = [given[name] for name in "qbh" if name in given]
    constants = torch.cat([x.expand(max(map(len, vectors)), -1) for x in vectors], 1)
    return [jacobian.flatten(1), (half.mT @ half).flatten(1), constants, is_definite[:, None].to(P)]


def plan_complement(m: int) -> EliminationPlan:
    below = [set(range(k + 1, m)) for k in range(m)]
    return EliminationPlan(Ordering(list(range(m)), below), is_symmetric=True)


class CondensedAlgebra(Algebra, Record):
    is_definite: Number
    inverses: Count  # the address of K

    def __init__(self, structure: Structure, plan: EliminationPlan, inputs: Inputs) -> None:
        owner: Owner = (self,)
        self.structure = structure
        self.inputs = inputs
        self.whole_size = self.size = structure.n
        self.n = n = len(structure.primal_rows)
        vars(self).update(structure.compiled.limits)
        self.signs = structure.signs
        self.kind = structure.kind
        self.slots: Memory = Array("slots", 2 * self.size, owner, is_hot=True)
        self.product: Memory = Array("product", self.size, owner, is_hot=True)
        allocate(self, owner)
        rows, columns = np.indices((plan.n, plan.n)).reshape(2, -1)
        sources = (n + columns) * self.size + n + rows
        self.elimination = Elimination(plan, (rows, columns), sources, signs=None, owner=owner)

    def admit(self, ws: BlockWorkspace) -> None:
        with alone():
            self.is_definite = self.inputs.entry(IS_DEFINITE, 0)
            self.inverses = self.inputs.addresses[INVERSES]
        ws.cost = 0.0 * ws.ones
        if not self.is_definite:
            ws.status = UNSUITED * ws.ones

    def evaluate(self, ws: BlockWorkspace) -> None:
        self.multiply(ws.z, ws.f, transposed=False, absolute=False)
        for i in span(self.size):
            ws.f[i] += self.inputs.entry(CONSTANTS, i)

    def multiply(self, vector: Memory, result: Memory, transposed: bool, absolute: bool) -> None:
        for i in span(self.size):
            column = rows_from(floats_at(self.inputs.addresses[JACOBIAN]), i)
            value = self.column_times(column, vector, 0, self.n, absolute)
            if i < self.n:
                forces = self.column_times(column, vector, self.n, self.size, absolute)
                value += -forces if transposed and not absolute else forces
            result[i] = value if transposed or absolute else self.signs[i] * value

    def column_times(
        self, column: Memory, vector: Memory, start: int, stop: int, absolute: bool
    ) -> float:
        value = 0.0
        for j in range(start, stop):
            term = column[j * self.size] * vector[j]
            value += abs(term) if absolute else term
        return value

    def factorize(self, ws: BlockWorkspace, deltas: tuple[float, float, float]) -> None:
        matrix = NewtonMatrix(floats_at(self.inverses), self.kind, ws, deltas, first=self.n)
        self.elimination.factorize(matrix)

    def solve(self, vector: Memory, transposed: bool) -> None:
        """Transposing negates r₂ and dy."""
        inverses = floats_at(self.inverses)
        for i in span(self.size):
            value = self.column_times(rows_from(inverses, i), vector, 0, self.n, absolute=False)
            if i >= self.n:
                value += -vector[i] if transposed else vector[i]
            self.product[i] = value
        self.elimination.solve(
            rows_from(self.product, self.n), self.size - self.n, transposed=False
        )
        for i in span(self.size):
            value = self.product[i]
            if i < self.n:
                column = rows_from(inverses, i)
                value -= self.column_times(column, self.product, self.n, self.size, absolute=False)
            vector[i] = self.signs[i] * value if transposed else value
