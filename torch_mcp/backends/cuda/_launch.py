"""Running generated kernels through CuPy, on PyTorch's own memory and stream."""

import contextlib
import importlib
import logging
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...compat._pytorch import outside_transforms
from ...compiler.tapes._tape import Tape
from .._job import as_rows
from . import _device
from ._source import BLOCK, launched_source, obstacle
from ._tables import tabulate

logger = logging.getLogger("torch_mcp")

# In a tape's routines, which alone become code. NVRTC takes about a millisecond over each.
MAX_STATEMENTS, _NOTICEABLE = 30_000, 3_000


def runner(tape: Tape, device: torch.device) -> "CudaRunner | None":
    """None where PyTorch must evaluate instead. The log says why."""
    statements = sum(len(block.statements) for m in tape.maps for block in m.routine.blocks)
    reason = obstacle(tape)
    if statements > MAX_STATEMENTS:
        reason = f"its stages have {statements:,} operations, and the limit is {MAX_STATEMENTS:,}"
    if not reason:
        level = logging.WARNING if statements > _NOTICEABLE else logging.INFO
        logger.log(level, "torch_mcp is compiling %d operations for %s.", statements, device)
        try:
            return CudaRunner(tape, device, importlib.import_module("cupy"))
        except Exception as error:  # a missing driver or NVRTC, or a clash of versions, has its own
            reason = f"CuPy cannot compile for {device} ({type(error).__name__}: {error})"
    logger.warning("torch_mcp evaluates this problem with PyTorch, which is slower: %s.", reason)
    return None


class _Stream(NamedTuple):
    """Older releases of PyTorch do not give their streams this protocol."""

    pointer: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.pointer


class CudaRunner:
    def __init__(self, tape: Tape, device: torch.device, cupy: Any) -> None:
        self.tape, self.device, self.cupy = tape, device, cupy
        # An estimate: the slots that are alive at once, and the outputs.
        self.bytes_per_instance = 16 * (tape.slot_count - tape.first_constant)
        with self._on_our_stream():
            self._kernel = cupy.RawKernel(launched_source(tape), "run")
            self._kernel.compile()
        self._numbers = [self._on_device(values) for values in (tape.constants, tape.pool)]
        self._tables: dict[tuple[str, ...], tuple[Tensor, int]] = {}

    def __call__(
        self, inputs: Sequence[Tensor], names: Sequence[str], stages: int = 3
    ) -> list[Tensor]:
        inputs = list(map(as_rows, inputs, self.tape.input_sizes))
        key, batch = tuple(names), len(inputs[0])
        if key not in self._tables:
            tables = tabulate(self.tape, key)
            self._tables.setdefault(key, (self._on_device(tables.words), tables.slot_count))
        words, slot_count = self._tables[key]
        # Instances last, so that writes are coalesced. Inputs are read where they lie.
        sizes = [len(self.tape.outputs[name]) for name in names]
        out, slots = (inputs[0].new_empty(rows, batch) for rows in (sum(sizes), slot_count))
        arguments: list[Any] = [np.int64(batch)]
        for x, size in zip(inputs, self.tape.input_sizes, strict=True):
            assert x.shape in ((batch, size), (1, size)) and x.dtype == torch.float64
            lane = x.stride(0) if len(x) > 1 else 0
            arguments += [np.uint64(x.data_ptr()), np.int64(x.stride(1)), np.int64(lane)]
        arguments += [np.uint64(x.data_ptr()) for x in (out, slots, words, *self._numbers)]
        if batch:  # CUDA refuses an empty grid
            with self._on_our_stream():
                self._kernel((-(-batch // BLOCK[0]),), BLOCK, tuple(arguments))
        return [result.T for result in out.split(sizes)]

    def _on_device(self, values: np.ndarray) -> Tensor:
        with outside_transforms():
            return torch.as_tensor(values, device=self.device)

    @contextlib.contextmanager
    def _on_our_stream(self) -> Iterator[None]:
        cuda, stream = self.cupy.cuda, _Stream(_device.current_stream(self.device))
        with (
            _device.on_device(self.device),
            cuda.Device(self.device.index),
            cuda.Stream.from_external(stream),
        ):
            yield
