"""The Python side of a kernel call: memory for its state, and threads to run it on."""

import array
import struct
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...solver._workspace import IDLE, Kind
from .._threads import run_on_threads
from ._lanes import ROW_BYTES, WIDTH
from ._parts import Part, entry_address
from ._state import CLEARED, FIELDS, PER_JOB, POSITIONS, Extra, Memory

_DTYPES = {
    Kind.INDICES: np.uint32,
    Kind.OUTPUT: np.uint32,
    Extra.OFFSETS: np.uint32,
    Extra.INTEGERS: np.int64,
    Kind.NUMBERS: np.float64,
}
# In units of one multiply-add on lanes: work between looks at Ctrl-C, a step so long that the
# caller's thread should only wait, and work worth a thread.
_SLICE, _LONG_STEP, _WORTH_A_THREAD = 30_000_000, 5_000_000, 300_000
_JOB = struct.Struct("".join("d" if FIELDS[name] is Kind.NUMBER else "q" for name in PER_JOB))
_FUEL, _ZEROS = POSITIONS["fuel"], (0,) * len(CLEARED)


def aligned_floats(count: int, allocate: Callable[..., Any] = np.zeros) -> NDArray[np.float64]:
    raw = allocate(count + WIDTH)
    start = -raw.ctypes.data % ROW_BYTES // 8
    return raw[start : start + count]


class _Seat:
    """One thread's state."""

    def __init__(self, machine: "Machine") -> None:
        self.memory = aligned_floats(sum(machine.sizes.values()))
        self.table = array.array("q", machine.table)
        self.address = self.table.buffer_info()[0]
        self.fields: dict[str, NDArray[np.float64]] = {}
        start, base = 0, self.memory.ctypes.data
        for name, size in machine.sizes.items():
            self.table[POSITIONS[name]] = base + 8 * start
            self.fields[name] = self.memory[start : start + size]
            start += size
        self.table[POSITIONS["z"]] = self.table[POSITIONS["slots"]]
        first, values = machine.parts[0].first_slots
        self.fields["slots"].reshape(-1, machine.lane_count)[first:][: len(values)] = values[
            :, None
        ]
        self.fields["status"][:] = IDLE
        if release := machine.parts[-1].release:
            weakref.finalize(self, release, self.fields)


class Machine:
    """Runs kernels with one function and, unless it only evaluates, its algebra. Seats are reused
    between calls, and never shared during one.
    """

    def __init__(
        self, lane_count: int, input_sizes: Sequence[int], parts: Sequence[Part],
        constants: Mapping[str, Any], lengths: Mapping[str, int], work: float,
    ) -> None:  # fmt: skip
        """The last three are what the kernels need besides the parts."""
        self.lane_count, self.input_sizes, self.parts = lane_count, input_sizes, parts
        self._step_work = int(work + sum(part.work for part in parts)) + 1
        constants = dict(constants)
        lengths = {**{name: 1 for name, kind in FIELDS.items() if kind is Kind.INSTANCE}, **lengths}
        for part in parts:
            constants |= part.constants
            lengths |= part.lengths
        self.sizes = {}  # in floats, of whole cache lines
        for name, length in lengths.items():
            lanes = 1 if FIELDS[name] in (Extra.FLOATS, Extra.WORDS) else lane_count
            self.sizes[name] = -(-length * lanes // WIDTH) * WIDTH
        if (largest := 8 * max(self.sizes.get(name, 0) for name in ("slots", "factors"))) >= 2**32:
            raise MemoryError(  # the reach of an offset
                f"A tape or a factorization may take 4 GB in SIMD lanes, and this problem's takes "
                f"{largest / 2**30:.1f} GB. Use backend='klu', or make the problem smaller."
            )
        for name, part in zip(("function", "algebra"), parts, strict=False):
            constants[name] = entry_address(part.entry, lane_count)
        self.table = [0] * len(POSITIONS)
        self._arrays = []
        for name, value in constants.items():
            if FIELDS[name] in _DTYPES:
                values = np.ascontiguousarray(value, _DTYPES[FIELDS[name]])
                is_offset = FIELDS[name] in (Kind.OUTPUT, Extra.OFFSETS)
                self._arrays.append(8 * lane_count * values if is_offset else values)
                value = self._arrays[-1].ctypes.data
            self.table[POSITIONS[name]] = int(value)
        self._idle: list[_Seat] = []

    def places(self, batch: int, inputs: Sequence[Tensor]) -> list[int]:
        """Each input's address and stride."""
        found: list[int] = []
        for tensor, size in zip(inputs, self.input_sizes, strict=True):
            is_shared = tensor.shape[0] == 1
            found += address(tensor, (1 if is_shared else batch, size)), 0 if is_shared else size
        return found

    def run(
        self, entry: Callable[..., bool], settings: Any, options: tuple[Any, ...],
        batch: int, places: Sequence[int], memory: Memory,
    ) -> None:  # fmt: skip
        """Run `entry` over the batch. `options` has the values of `JOB_FIELDS`."""
        shared = array.array("q", (0, 0, *places))  # the queue, then the inputs
        queue, fuel = shared.buffer_info()[0], _SLICE // self._step_work or 1

        def work() -> None:
            try:
                seat = self._idle.pop()
            except IndexError:
                seat = _Seat(self)
            progress = batch, queue, queue + 16, fuel, *_ZEROS
            _JOB.pack_into(seat.table, 0, *options, *memory, *progress)
            while not entry(seat.address, settings):
                if shared[1]:
                    return  # and drop the seat, which still holds instances
                seat.table[_FUEL] = fuel
            self._idle.append(seat)

        groups = -(-batch // self.lane_count)
        threads = min(groups, 1 + groups * self._step_work // _WORTH_A_THREAD)
        threads = threads if threads == 1 else min(threads, torch.get_num_threads())
        waits = self._step_work > _LONG_STEP
        run_on_threads(work, threads, lambda: shared.__setitem__(1, 1), waits)


def address(tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype = torch.float64) -> int:
    """Where a tensor lies, once it is known to be what the kernel will take it for."""
    if not (
        tensor.shape == shape and tensor.dtype == dtype and tensor.is_cpu and tensor.is_contiguous()
    ):
        raise AssertionError(
            f"a kernel expected {dtype} {shape}, not {tensor.dtype} {tensor.shape}"
        )
    if not (pointer := tensor.data_ptr()) and tensor.numel():
        raise TypeError(f"The layer needs tensors that hold data, got {type(tensor).__name__}.")
    return pointer
