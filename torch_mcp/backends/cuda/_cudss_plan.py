"""cuDSS's objects for one uniform batch, through `nvmath.bindings.cudss`."""

import contextlib
import weakref
from collections.abc import Callable
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from ...compiler.ir._kernels import Indices
from .. import _device

_FLOAT64, _INT32 = 1, 10  # CUDA_R_64F and CUDA_R_32I


class CudssPlan:
    """`capacity` matrices of one pattern, analysed once. Write `values` and `rhs` in place."""

    def __init__(
        self,
        cudss: ModuleType,
        starts: Indices,
        columns: Indices,
        capacity: int,
        device: torch.device,
    ) -> None:
        self.cudss = cudss
        self.device = device
        self.capacity = capacity
        n = len(starts) - 1
        entries = len(columns)
        with torch.inference_mode(False):  # a plan outlives the call that made it
            pattern = [torch.tensor(a, dtype=torch.int32, device=device) for a in (starts, columns)]
            self.values = torch.zeros(capacity, entries, dtype=torch.float64, device=device)
            self.rhs, self.solution = self.values.new_zeros(2, capacity, n)
        self._analysed = False
        # Undone in reverse order: by `close`, or when the plan is dropped. It holds the buffers.
        cleanup = contextlib.ExitStack()
        self.close = weakref.finalize(
            self, _close, cleanup, device, [*pattern, self.values, self.rhs]
        )

        def own(handle: int, destroy: Callable[..., None], *before: int) -> int:
            cleanup.callback(destroy, *before, handle)
            return handle

        def vector(buffer: Tensor) -> int:
            matrix = cudss.matrix_create_dn(
                n, 1, n, buffer.data_ptr(), _FLOAT64, cudss.Layout.COL_MAJOR
            )
            return own(matrix, cudss.matrix_destroy)

        with _device.on_device(device):
            self._handle = own(cudss.create(), cudss.destroy)
            self._config = own(cudss.config_create(), cudss.config_destroy)
            self._data = own(cudss.data_create(self._handle), cudss.data_destroy, self._handle)
            self._set(cudss.ConfigParam.UBATCH_SIZE, capacity)
            # Matching reads values, and the analysis must serve every member and step.
            self._set(cudss.ConfigParam.MATCHING_ALG, cudss.MatchingAlg.NONE)
            matrix = cudss.matrix_create_csr(
                n, n, entries, pattern[0].data_ptr(), 0, pattern[1].data_ptr(),
                self.values.data_ptr(), _INT32, _INT32, _FLOAT64,
                cudss.MatrixType.GENERAL, cudss.MatrixViewType.FULL, cudss.IndexBase.ZERO,
            )  # fmt: skip
            self._operands = (
                own(matrix, cudss.matrix_destroy),
                vector(self.solution),
                vector(self.rhs),
            )

    def factorize(self) -> None:
        if not self._analysed:
            self._execute(self.cudss.Phase.ANALYSIS)
            self._analysed = True
        self._execute(self.cudss.Phase.FACTORIZATION)

    def solve(self, transposed: bool) -> None:
        modes = self.cudss.SolveMode
        self._set(
            self.cudss.ConfigParam.SOLVE_MODE, modes.TRANSPOSE if transposed else modes.NORMAL
        )
        self._execute(self.cudss.Phase.SOLVE)

    def _set(self, parameter: int, value: int) -> None:
        # Not through nvmath's helpers, whose buffer exists only in the thread that imported them.
        word = np.array([value], dtype=np.int32)
        self.cudss.config_set(self._config, parameter, word.ctypes.data, word.nbytes)

    def _execute(self, phase: int) -> None:
        with _device.on_device(self.device):
            self.cudss.set_stream(self._handle, _device.current_stream(self.device))
            self.cudss.execute(self._handle, phase, self._config, self._data, *self._operands)


def _close(cleanup: contextlib.ExitStack, device: torch.device, buffers: list[Tensor]) -> None:
    with _device.on_device(device):
        cleanup.close()
