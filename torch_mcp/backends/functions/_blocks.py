"""What the functions of QPs share: F = J z + constants."""

import numpy as np

from ...compiler._problem import LIMITS, CompiledProblem
from ...solver._arithmetic import inlined
from ..native._lanes import Pointer, rows_from
from ..native._protocols import Function
from ..native._target import WIDTH
from ..native._workspace import NativeWorkspace


class QuadraticFunction(Function):
    """The slots hold z, F, its constants and the limits, and then J."""

    def __init__(self, problem: CompiledProblem, matrix_size: int) -> None:
        n = problem.size
        starts = {"f": n} | {name: (3 + k) * n for k, name in enumerate(LIMITS)}
        self.outputs = {name: start + np.arange(n) for name, start in starts.items()}
        self.constants = 3 * n, np.concatenate(list(problem.limits.values()))
        self.slot_count = 6 * n + WIDTH + matrix_size

    def evaluate(self, ws: NativeWorkspace) -> None:
        f = rows_from(ws.slots, ws.n)
        self.multiply(ws, ws.z, f, transposed=False, absolute=False)
        for i in range(ws.n):
            f[i] += constants(ws)[i]


@inlined
def constants(ws: NativeWorkspace) -> Pointer:
    return rows_from(ws.slots, 2 * ws.n)


@inlined
def limits(ws: NativeWorkspace) -> Pointer:
    return rows_from(ws.slots, 3 * ws.n)


@inlined
def matrix(ws: NativeWorkspace) -> Pointer:
    """It starts a cache line."""
    return rows_from(ws.slots, (6 * ws.n + WIDTH - 1) // WIDTH * WIDTH)
