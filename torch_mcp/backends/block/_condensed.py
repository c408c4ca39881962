"""A dense QP whose P is positive definite, condensed to its constraints C = [A; G].

    M = [P  C']          K = [I] P⁻¹ [I  C'] = [P⁻¹  X]
        [C  0 ]              [C]               [X'   S]

PyTorch's batched routines form K. With the multipliers' rows negated M is the Jacobian, and a
Newton step with the diagonal D on those rows is

    (S + D) dy = X' r₁ + r₂          dx = P⁻¹ r₁ - X dy

Each thread reads a column of P, C, [I  C'] or K, so that a warp reads adjacent entries.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...compiler._problem import CompiledProblem
from ...kernels._language import Memory, alone, largest, span
from ...kernels._memory import Array, Owner
from ...solver._arithmetic import inlined
from ...solver._constants import UNSUITED
from ...solver._records import Count, Record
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

HESSIAN, NORMALS, SIDES, INVERSES, ROOT, FAILURE, CONSTANTS, INPUT_COUNT = range(8)
_MATRICES = 5  # of M's size, that `condense` holds at once


def bytes_to_condense(problem: CompiledProblem) -> int:
    return 8 * _MATRICES * problem.size**2


def condense(problem: CompiledProblem, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The kernel's inputs, from a QP's. Each has a row for every instance, or one for all.

    Launching an operation takes longer than a small QP's arithmetic, so there are few.
    """
    given = dict(zip(problem.shapes, inputs, strict=True))
    n = given["q"].shape[1]
    P = given["P"].view(-1, n, n)
    P = torch.lerp(P, P.mT, 0.5).contiguous()
    root, failure = torch.linalg.cholesky_ex(P)
    normals = _side_by_side([given[name] for name in "AG" if name in given] or [given["q"][:1, :0]])
    identity = torch.eye(n, dtype=P.dtype, device=P.device).expand(len(normals), n, n)
    sides = torch.cat([identity, normals.view(len(normals), problem.size - n, n).mT], 2)
    half = torch.linalg.solve_triangular(root, sides, upper=False)
    constants = _side_by_side([given[name] for name in "qbh" if name in given])
    parts = P, normals, sides, half.mT @ half, root.mT, failure[:, None].double(), constants
    return [x.flatten(1).contiguous() for x in parts]


def _side_by_side(parts: Sequence[Tensor]) -> Tensor:
    count = max(x.shape[0] for x in parts)
    return torch.cat([x.expand(count, -1) for x in parts], 1) if len(parts) > 1 else parts[0]


def plan_complement(m: int) -> EliminationPlan:
    below = [set(range(k + 1, m)) for k in range(m)]
    return EliminationPlan(Ordering(list(range(m)), below), is_symmetric=True)


class CondensedAlgebra(Algebra, Record):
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
            self.inverses = self.inputs.addresses[INVERSES]
        ws.cost = 0.0 * ws.ones
        failure = 0.0
        for i in span(self.n):
            root = self.inputs.entry(ROOT, i * (self.n + 1))
            is_definite = root * root > LEAST_PIVOT * self.inputs.entry(HESSIAN, i * (self.n + 1))
            failure = largest(failure, abs(self.inputs.entry(FAILURE, 0)) if is_definite else 1.0)
        if failure > 0.0:
            ws.status = UNSUITED * ws.ones

    def evaluate(self, ws: BlockWorkspace) -> None:
        self.multiply(ws.z, ws.f, transposed=False, absolute=False)
        for i in span(self.size):
            ws.f[i] += self.inputs.entry(CONSTANTS, i)

    def multiply(self, vector: Memory, result: Memory, transposed: bool, absolute: bool) -> None:
        n = self.n
        for i in span(self.size):
            matrix = HESSIAN if i < n else SIDES
            value = _times(self.column(matrix, i), n if i < n else self.size, vector, n, absolute)
            if i < n:
                multipliers = rows_from(vector, n)
                forces = _times(self.column(NORMALS, i), n, multipliers, self.size - n, absolute)
                value += -forces if transposed and not absolute else forces
            result[i] = value if transposed or absolute else self.signs[i] * value

    def column(self, matrix: int, i: int) -> Memory:
        return rows_from(floats_at(self.inputs.addresses[matrix]), i)

    def factorize(self, ws: BlockWorkspace, deltas: tuple[float, float, float]) -> None:
        matrix = NewtonMatrix(floats_at(self.inverses), self.kind, ws, deltas, first=self.n)
        self.elimination.factorize(matrix)

    def solve(self, vector: Memory, transposed: bool) -> None:
        """Transposing negates r₂ and dy."""
        n = self.n
        size = self.size
        multipliers = rows_from(self.product, n)
        for i in span(size):
            value = _times(self.column(INVERSES, i), size, vector, n, absolute=False)
            if i >= n:
                value += -vector[i] if transposed else vector[i]
            self.product[i] = value
        self.elimination.solve(multipliers, size - n, transposed=False)
        for i in span(size):
            value = self.product[i]
            if i < n:
                column = self.column(INVERSES, n * size + i)
                value -= _times(column, size, multipliers, size - n, absolute=False)
            vector[i] = self.signs[i] * value if transposed else value


@inlined
def _times(column: Memory, stride: int, vector: Memory, count: int, absolute: bool) -> float:
    value = 0.0
    for j in range(count):
        term = column[j * stride] * vector[j]
        value += abs(term) if absolute else term
    return value
