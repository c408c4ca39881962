"""The Python side of a kernel call: memory for its state, and threads to run it on."""

import struct
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...compiler._routine import Indices
from ...compiler._tape import Tape
from ...solver._workspace import IDLE, Kind
from .._native import run_on_threads
from ._kernels import kernel, run_tape
from ._lanes import ROW_BYTES, WIDTH
from ._linker import link
from ._maps import describe_maps
from ._state import FIELDS, POSITIONS, Extra

_DTYPES = {
    Kind.INDICES: np.uint32,
    Kind.OUTPUT: np.uint32,
    Extra.OFFSETS: np.uint32,
    Extra.INTEGERS: np.int64,
    Kind.NUMBERS: np.float64,
}
# In units of one multiply-add on lanes: work between looks at Ctrl-C, and work worth a thread.
_SLICE, _WORTH_A_THREAD = 30_000_000, 300_000
_FLOATS = {name for name, kind in FIELDS.items() if kind is Kind.NUMBER}
_FUEL = POSITIONS["fuel"]


def aligned_rows(count: int, allocate: Callable[..., Any] = np.zeros) -> NDArray[np.float64]:
    raw = allocate((count + 1) * WIDTH)
    start = -raw.ctypes.data % ROW_BYTES // 8
    return raw[start : start + count * WIDTH].reshape(count, WIDTH)


def _word(name: str, value: Any) -> int:
    """A value as the table holds it."""
    return struct.unpack("q", struct.pack("d", value))[0] if name in _FLOATS else value


class _Seat:
    """One thread's state."""

    def __init__(self, machine: "Machine") -> None:
        self.rows = aligned_rows(sum(machine.lengths.values()))
        self.table = machine.table.copy()
        self.address = self.table.ctypes.data
        start, base, tape = 0, self.rows.ctypes.data, machine.tape
        for name, length in machine.lengths.items():
            self.table[POSITIONS[name]] = base + ROW_BYTES * start
            if name == "status":
                self.status = self.rows[start]
            start += length
        self.table[POSITIONS["z"]] = base
        self.rows[tape.first_constant :][: len(tape.constants)] = tape.constants[:, None]


class Machine:
    """Runs kernels for one tape. Seats are reused between calls, and never shared during one."""

    def __init__(
        self,
        tape: Tape,
        constants: Mapping[str, Any],
        lengths: Mapping[str, int],
        first_input: int,
        loaded: Indices,
    ) -> None:
        """A call brings the tape's inputs from `first_input` on, for the `loaded` slots."""
        self.tape = tape
        starts = np.cumsum([0, *tape.input_sizes])[first_input:]
        self._inputs = list(zip(tape.input_sizes[first_input:], starts.tolist(), strict=False))
        singles = {name: 1 for name, kind in FIELDS.items() if kind is Kind.INSTANCE}
        work = max((sum(m.routine.sizes) for m in tape.maps), default=0)
        self.lengths = {"slots": tape.slot_count, **singles, **lengths, "map_work": work}
        self.lengths["matrices"] = 1 + len(self._inputs) // WIDTH
        if (largest := ROW_BYTES * max(self.lengths.values())) >= 2**32:  # the reach of an offset
            raise MemoryError(
                f"A tape or a factorization may take 4 GB in SIMD lanes, and this problem's takes "
                f"{largest / 2**30:.1f} GB. Use backend='klu', or make the problem smaller."
            )
        self.table = np.zeros(len(FIELDS), dtype=np.int64)
        self._arrays = []
        own = {name: getattr(tape, name) for name in ("instructions", "runs", "stages", "terms")}
        self._code = [link(m.routine) for m in tape.maps]
        self._stores = [tape.first_store - first_input + store for store in tape.stores()]
        own |= describe_maps(tape.maps, [code.address for code in self._code])
        own |= {
            "pool": tape.pool.ctypes.data,
            "first_store": tape.first_store - first_input,
            "term_ranges": tape.instructions,
            "input_count": len(self._inputs),
            "loaded_slots": loaded,
            "loaded_starts": np.searchsorted(loaded, starts),
        }
        for name, value in {**own, **constants}.items():
            if FIELDS[name] in _DTYPES:
                scale = ROW_BYTES if FIELDS[name] in (Kind.OUTPUT, Extra.OFFSETS) else 1
                self._arrays.append(np.ascontiguousarray(value, _DTYPES[FIELDS[name]]) * scale)
                value = self._arrays[-1].ctypes.data
            self.table[POSITIONS[name]] = _word(name, value)
        self._idle: list[_Seat] = []

    def run(
        self, entry: Callable[..., bool], settings: Any, batch: int, inputs: Sequence[Tensor],
        call: Mapping[str, Any], pass_cost: int,
    ) -> None:  # fmt: skip
        """Run `entry` over the batch. `pass_cost` is the rough work of one pass."""
        described = [0]  # the queue, then the inputs
        for tensor, (size, slot) in zip(inputs, self._inputs, strict=True):
            is_shared = tensor.shape[0] == 1
            described += [
                address(tensor, (1 if is_shared else batch, size)),
                0 if is_shared else size,
                slot,
            ]
        shared = np.array(described, dtype=np.int64)
        queue = shared.ctypes.data
        call = {"batch": batch, "queue": queue, "inputs": queue + 8, **call}
        if self._stores:
            call["own_matrices"] = any(len(inputs[j]) > 1 for j in self._stores)
        positions = [POSITIONS[name] for name in call]
        words = [_word(name, value) for name, value in call.items()]
        fuel = max(_SLICE // pass_cost, 1)

        def work(stopping: list[bool]) -> None:
            try:
                seat = self._idle.pop()
            except IndexError:
                seat = _Seat(self)
            seat.table[positions] = words
            seat.status[:] = IDLE
            finished = False
            while not (finished or stopping):
                seat.table[_FUEL] = fuel
                finished = entry(seat.address, settings)
            self._idle.append(seat)

        groups = -(-batch // WIDTH)
        threads = min(torch.get_num_threads(), groups, 1 + groups * pass_cost // _WORTH_A_THREAD)
        run_on_threads(work, threads)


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


class TapeRunner:
    """Evaluates a tape on a batch of CPU tensors."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        sizes = [len(slots) for slots in tape.outputs.values()]
        self._starts = dict(zip(tape.outputs, np.cumsum([0, *sizes]).tolist(), strict=False))
        slots = np.concatenate([np.zeros(0), *tape.outputs.values()])
        loaded = tape.inputs_read()
        self._machine = Machine(tape, {"output": slots}, {}, 0, loaded)
        self._pass_cost = tape.work + WIDTH * (len(loaded) + len(slots)) + 1

    def __call__(
        self, inputs: Sequence[Tensor], names: Sequence[str], stages: int = 3
    ) -> list[Tensor]:
        """The named outputs, after `stages` stages. The first input sets the batch size."""
        batch = inputs[0].shape[0]
        results = [inputs[0].new_empty(batch, len(self.tape.outputs[name])) for name in names]
        table = [
            (r.data_ptr(), r.shape[1], self._starts[n]) for r, n in zip(results, names, strict=True)
        ]
        outputs = np.array(table, dtype=np.int64)
        request = stages, len(names)
        self._machine.run(
            kernel(run_tape, request), request, batch,
            inputs,
            {"outputs": outputs.ctypes.data}, self._pass_cost,
        )  # fmt: skip
        return results
