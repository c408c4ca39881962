"""Running a small call's kernels again, for a later call that looks the same.

Nearly all the time of a small solve goes to reading its arguments and choosing its kernels, and
neither depends on the tensors' values. A call that the kernels do not settle at once is left to
the layer, which starts it again.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..backends.simd._state import Memory
from ..compat._pytorch import needs_derivatives
from ..results._solution import Solution
from ..solver._workspace import RUNNING
from ._batch import Batch
from ._call import Call

_PLAIN = Tensor, nn.Parameter
_MOST_VALUES = 20_000  # in a batch's z. Beyond that, solving outweighs the rest of a call


def signature(tensors: Sequence[Any]) -> tuple[Any, ...] | None:
    """All that the checks on these arguments read, if they are plain tensors that need no
    derivative.
    """
    found = []
    for x in tensors:
        is_plain = type(x) in _PLAIN and x.layout is torch.strided and x.is_cpu
        if not is_plain or x.is_nested:
            return None
        found.append((x.shape, x.dtype))
    return None if needs_derivatives(tensors) else tuple(found)


class Repeat:
    def __init__(self, options: tuple[Any, ...], batch: Batch, call: Call, live: Any) -> None:
        model, count = batch.backends.model, batch.count
        self._options, self._trace, self._live = options, model.trace, live
        self._watch = model.watch
        self._launches = call.job.launches or []
        self._count, self._shape, self._dtype = count, batch.shape, batch.dtype
        self._strides = [0 if len(x) == 1 else x.shape[1] for x in batch.inputs]
        # Statuses, bends, iterations, certificates, residuals, unevenness, z and objectives.
        self._size = model.size
        self._blank = np.zeros((6 + model.size + model.trace.cost_count, *batch.shape))
        self._blank.view(np.int64)[0] = RUNNING

    @classmethod
    def of(
        cls, options: tuple[Any, ...], tensors: Sequence[Tensor], batch: Batch, call: Call
    ) -> "Repeat | None":
        """A finished call, if its kernels alone made the solution, from the tensors as given."""
        model = batch.backends.model
        if not call.job.launches or model.index_check or batch.count * model.size > _MOST_VALUES:
            return None
        live = model.trace.read_live() or []
        pairs, of_live = zip([*tensors, *live], batch.inputs, strict=True), signature(live)
        if of_live is None or any(x.numel() != flat.numel() for x, flat in pairs):
            return None
        return cls(options, batch, call, of_live)

    def solve(self, options: tuple[Any, ...], tensors: Sequence[Tensor]) -> Solution | None:
        """`tensors` have the signature of the call that this repeats."""
        trace, count = self._trace, self._count
        if not all(map(operator.is_, options, self._options)) or not self._watch.is_quiet():
            return None
        live = trace.read_live()
        if live is None or (live and signature(live) != self._live):
            return None
        inputs = list(map(_readable, (*tensors, *live)))
        places: list[int] = []
        for x, stride in zip(inputs, self._strides, strict=True):
            if not (pointer := x.data_ptr()) and x.numel():
                return None
            places += pointer, stride
        floats = self._blank.copy()
        integers = floats.view(np.int64)
        status = torch.from_numpy(integers[0, ...])
        at, row = status.data_ptr(), 8 * count
        fields = at + 6 * row, 0, at, at + 2 * row, at + 4 * row, at + 5 * row, at + row
        memory = Memory(*fields, trace.cost_count, at + (6 + self._size) * row)
        for launch in self._launches:
            launch(count, places, memory)
        if np.count_nonzero(integers[:2]):
            return None
        whole = floats[6 : 6 + self._size].reshape(*self._shape, self._size)
        z = torch.from_numpy(np.ascontiguousarray(whole[..., : trace.layout.size]))
        costs = residual = torch.from_numpy(floats[4, ...])
        if trace.cost_count:
            costs = torch.from_numpy(floats[6 + self._size :].reshape(*self._shape, -1))
        if self._dtype != torch.float64:
            z, residual, costs = (x.to(self._dtype) for x in (z, residual, costs))
        doubts, iterations, certificate = (torch.from_numpy(integers[k, ...]) for k in (1, 2, 3))
        parts = trace.layout.parts
        return Solution(z, status, residual, iterations, parts, certificate, costs, doubts)


def _readable(x: Tensor) -> Tensor:
    if x.dtype is torch.float64 and x.is_contiguous() and not x.is_neg():
        return x
    return x.resolve_neg().double().contiguous()
