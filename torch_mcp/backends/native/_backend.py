"""A backend that runs the solver's programs as machine code."""

import ctypes
import functools
import importlib
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ...solver._loop import Program
from .._memory import MAX_KEPT_BYTES
from .._structure import Structure
from ._job import Factors, Work
from ._machine import Machine
from ._protocols import Factorization, Function
from ._tables import aligned_floats
from ._workspace import CorneredWorkspace, NativeWorkspace

_PER_VARIABLE = 30  # operations in a step's passes over the vectors


class NativeBackend(Machine):
    has_inertia = True

    def __init__(
        self, name: str, structure: Structure, lane_count: int, function: Function,
        factorization: Factorization,
    ) -> None:  # fmt: skip
        self.name = name
        self.structure = structure
        self._kept_size = factorization.kept_size
        self.exchanges_rows = factorization.exchanges_rows
        kept = structure.compiled.kept
        ws = CorneredWorkspace() if structure.corner_count else NativeWorkspace()
        vars(ws).update(structure.facts(), whole=function.outputs.get("whole", range(structure.n)))
        ws.lane_count = lane_count
        ws.corners = structure.corners()
        ws.dgemm = dgemm_address() if factorization.calls_blas else 0
        ws.whole_size, ws.own_rows = len(vars(ws)["whole"]), range(ws.n) if kept is None else kept
        matrix = structure.extended
        ws.order = matrix.n
        ws.kind = matrix.kind
        ws.signs = matrix.signs
        ws.inertia_signs = matrix.inertia_signs
        ws.admission_cost = factorization.admission_cost
        super().__init__(ws, function, factorization, _PER_VARIABLE * ws.n)

    def start_compiling(self, program: Program) -> None:
        self.kernel(program)

    def room_for_factors(self, batch: int, inputs: Sequence[Tensor]) -> Factors:
        size = -(-batch // self.lane_count) * self.lane_count * self._kept_size(inputs)
        return aligned_floats(size, np.empty) if 0 < 8 * size <= MAX_KEPT_BYTES else None

    def run(self, program: Program, work: Work) -> None:
        self.launcher(program, work.context).run(work.context)


@functools.cache
def dgemm_address() -> int:
    """SciPy exports it to Cython, in a capsule that is named by its signature."""
    capsule = vars(importlib.import_module("scipy.linalg.cython_blas"))["__pyx_capi__"]["dgemm"]
    read_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    read_pointer = ctypes.PYFUNCTYPE(ctypes.c_size_t, ctypes.py_object, ctypes.c_char_p)
    name = read_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    return read_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name)
