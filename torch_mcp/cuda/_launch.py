"""Running generated kernels through CuPy, on PyTorch's own memory and stream."""

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compiler._tape import Tape
from . import _device
from ._source import translate

_BLOCK = 128
# Straight-line code takes NVRTC ever longer, so a bigger tape is evaluated by PyTorch.
MAX_OPERATIONS = 50_000
MAX_INPUTS = 100  # three arguments each, within CUDA's 4 kB


def runner(tape: Tape, device: torch.device) -> "CudaRunner | None":
    """None where CuPy is missing or the tape is too long."""
    if tape.work > MAX_OPERATIONS or len(tape.input_sizes) > MAX_INPUTS:
        return None
    try:
        return CudaRunner(tape, device, importlib.import_module("cupy"))
    except ImportError:
        return None


class CudaRunner:
    def __init__(self, tape: Tape, device: torch.device, cupy: Any) -> None:
        self.tape, self.device, self.cupy = tape, device, cupy
        self._kernels: dict[tuple[str, ...], Any] = {}

    def __call__(
        self, inputs: Sequence[Tensor], names: Sequence[str], stages: int = 3
    ) -> list[Tensor]:
        """The named outputs, each `(batch, size)`. The first input sets the batch."""
        key, batch = tuple(names), len(inputs[0])
        if key not in self._kernels:
            self._kernels[key] = self.cupy.RawKernel(translate(self.tape, {"run": key}), "run")
        # Instances last, so that writes are coalesced. Inputs are read where they lie.
        results = [inputs[0].new_empty(len(self.tape.outputs[name]), batch) for name in names]
        arguments: list[Any] = [np.int64(batch)]
        for x, size in zip(inputs, self.tape.input_sizes, strict=True):
            assert x.shape in ((batch, size), (1, size)) and x.dtype == torch.float64
            lane = x.stride(0) if len(x) > 1 else 0
            arguments += [np.uint64(x.data_ptr()), np.int64(x.stride(1)), np.int64(lane)]
        arguments += [np.uint64(result.data_ptr()) for result in results]
        stream = self.cupy.cuda.ExternalStream(_device.current_stream(self.device))
        with _device.on_device(self.device), self.cupy.cuda.Device(self.device.index), stream:
            self._kernels[key]((-(-batch // _BLOCK),), (_BLOCK,), tuple(arguments))
        return [result.T for result in results]
