"""What is worked out from F and its Jacobian outside the kernels, for the few hard instances."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from ..solver import _pivoting
from ..solver._job import Job
from ..solver._units import natural_units
from ._memory import CHUNK_BYTES
from ._native import compile_kernel
from ._structure import Structure
from .tensor._evaluators import Evaluator


class Points:
    def __init__(
        self, structure: Structure, evaluator: Callable[[torch.device], Evaluator]
    ) -> None:
        self._structure, self._evaluator = structure, evaluator

    def units(self, job: Job) -> Tensor:
        structure, evaluator = self._structure, self._evaluator(job.z.device)
        pattern, pieces = structure.on(job.z.device), []
        each = 1 + 100 * structure.form.entry_count + evaluator.bytes_per_instance
        size = max(1, CHUNK_BYTES // each)
        for start in range(0, len(job), size):
            chunk = job.select(slice(start, start + size))
            entries = evaluator.jacobian(chunk.z, chunk.inputs)
            f, _ = evaluator.values(chunk.z, chunk.inputs)
            pieces.append(natural_units(pattern.rows, pattern.columns, entries, f, chunk.z))
        return torch.cat(pieces, 1)

    def vertices(self, job: Job) -> Tensor:
        structure, evaluator = self._structure, self._evaluator(job.z.device)
        n, found = structure.n, torch.full_like(job.z, torch.nan)
        for i in range(len(job) if n <= _pivoting.MAX_SIZE else 0):
            zero, inputs = torch.zeros_like(job.z[:1]), job.select(slice(i, i + 1)).inputs
            parts = evaluator.jacobian(zero, inputs), evaluator.values(zero, inputs)[0]
            entries, offset, lower, upper, _ = (
                x[0].cpu().numpy() for x in (*parts, *evaluator.limits(zero, inputs))
            )
            matrix = np.zeros((n, n))
            matrix[structure.rows, structure.columns] = entries
            with np.errstate(all="ignore"):
                z = _pivoting.solve_box(matrix, offset, lower, upper, _follow_path())
            if z is not None:
                found[i] = torch.from_numpy(z)
        return found


@functools.cache
def _follow_path() -> Any:
    integers = numba.int64[::1]
    signature = numba.float64[:, ::1], integers, integers, numba.int64, numba.int64
    return compile_kernel(_pivoting.follow_path, signature)
