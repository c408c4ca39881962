"""Compiling and launching kernels through CuPy, on PyTorch's own memory and stream.

CuPy runs NVRTC, and keeps the machine code on disk.
"""

import contextlib
import functools
import importlib
import logging
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import torch

from ...compat._pytorch import outside_transforms
from ...kernels import _ir as ir
from ...kernels._cuda import ENTRY, hot_bytes, print_kernel
from ...kernels._memory import Scalar
from .. import _device
from .._memory import chunk_bytes
from ..native import _tables
from ._occupancy import Properties, occupy

logger = logging.getLogger("torch_mcp")

_PROBE = f'extern "C" __global__ void {ENTRY}() {{}}'


@functools.cache
def missing(device: torch.device) -> str:
    """What keeps kernels from being compiled for this GPU, or nothing."""
    try:
        with _on_our_stream(device) as cupy:
            cupy.RawKernel(_PROBE, ENTRY).compile()
    except Exception as error:  # a missing driver or NVRTC, or a clash of versions, has its own
        found = f"{type(error).__name__}: {error}"
        return f"CuPy is missing, or cannot compile for {device} ({found}). {_device.INSTALL}"
    return ""


@functools.cache
def properties(device: torch.device) -> Properties:
    found = importlib.import_module("cupy").cuda.Device(device.index).attributes
    return Properties(
        multiprocessors=found["MultiProcessorCount"],
        shared_bytes=found["MaxSharedMemoryPerMultiprocessor"],
        block_shared_bytes=found["MaxSharedMemoryPerBlockOptin"],
        threads=found["MaxThreadsPerMultiProcessor"],
        hertz=1e3 * found["ClockRate"],
        float64_ratio=found["SingleToDoublePrecisionPerfRatio"],
    )


class Kernel:
    """Each block runs `entry` once. Its parameters are words and floats."""

    def __init__(
        self, entry: ir.Function, threads: int, registers: int, device: torch.device
    ) -> None:
        self.device = device
        found = properties(device)
        blocks, room = occupy(found, threads, registers, hot_bytes(entry, threads))
        self.code = code = print_kernel(entry, threads, blocks, room)
        fitting = chunk_bytes(device) // (8 * code.global_words + 1)
        self._most_blocks = max(1, min(blocks * found.multiprocessors, fitting))
        self._kinds = [float if x.type == Scalar.FLOAT else int for x in entry.parameters]
        logger.info("torch_mcp is compiling a kernel for %s, unless CuPy has it on disk.", device)
        with _on_our_stream(device) as cupy:
            self._kernel = cupy.RawKernel(code.source, ENTRY)
            self._kernel.compile()
            self._kernel.max_dynamic_shared_size_bytes = code.shared_bytes
        with outside_transforms(), torch.inference_mode(False):
            self._tables = torch.from_numpy(code.tables.copy()).to(device)

    def launch(self, count: int, arguments: Sequence[float]) -> None:
        """For so many instances. It does not wait: PyTorch gives the memory that is freed meanwhile
        only to later work of the same stream.
        """
        code = self.code
        blocks = min(count, self._most_blocks)
        memory = torch.empty(blocks * code.global_words, dtype=torch.float64, device=self.device)
        pointers = self._tables.data_ptr(), memory.data_ptr()
        words = (kind(x) for kind, x in zip(self._kinds, arguments, strict=True))
        with _on_our_stream(self.device):
            self._kernel(
                (blocks,), (code.threads,), (*pointers, *words), shared_mem=code.shared_bytes
            )


def places(
    device: torch.device, batch: int, inputs: Sequence[torch.Tensor], sizes: Sequence[int]
) -> list[int]:
    """As for the host's kernels."""
    assert all(x.device == device for x in inputs), f"a kernel expected tensors on {device}"
    return _tables.places(batch, inputs, sizes)


class _Stream(NamedTuple):
    """Older releases of PyTorch do not give their streams this protocol."""

    pointer: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.pointer


@contextlib.contextmanager
def _on_our_stream(device: torch.device) -> Iterator[ModuleType]:
    cupy = importlib.import_module("cupy")
    stream = _Stream(_device.current_stream(device))
    with cupy.cuda.Device(device.index), cupy.cuda.Stream.from_external(stream):
        yield cupy
