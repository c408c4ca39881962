"""A bare tape on a GPU: the backward pass's product, and F for the tensor backends."""

import logging
from collections.abc import Sequence

import torch
from torch import Tensor

from ...compiler.tapes._tape import Tape
from ...kernels import _ir as ir
from ...kernels._frame import Mode
from ...kernels._language import alone, span
from ...kernels._memory import Scalar
from ...solver._records import Count, Record
from ..block._binding import allocate, front_end
from ..block._tape import Inputs, TapeProgram
from ..block._tape_plan import TapePlan
from ..native._lanes import fetch_and_add, rows_from
from ..native._pointers import floats_at, words_at
from . import _launch
from ._occupancy import registers_for, threads_for

logger = logging.getLogger("torch_mcp")

MOST_INPUTS = 200  # two arguments each, within CUDA's 4 kB
MOST_VALUES = 2_000_000  # planning takes some microseconds over each
MOST_STATEMENTS = 30_000  # in routines, which alone become code, at a millisecond each
_WORD = ir.Variable("", Scalar.WORD)


def obstacle(tape: Tape) -> str:
    """What keeps a kernel from running this tape, or nothing."""
    read = sum(m.reads.size for m in tape.maps) + sum(map(len, tape.outputs.values()))
    values = len(tape.instructions) + len(tape.terms) + read + tape.slot_count - tape.first_constant
    statements = sum(len(x.statements) for m in tape.maps for x in m.routine.blocks)
    for count, most, what in (
        (len(tape.input_sizes), MOST_INPUTS, "it reads {:,} tensors"),
        (values, MOST_VALUES, "its functions have {:,} values"),
        (statements, MOST_STATEMENTS, "its stages have {:,} operations"),
    ):
        if count > most:
            return f"{what.format(count)}, and the limit is {most:,}"
    return ""


def runner(tape: Tape, device: torch.device) -> "CudaRunner | None":
    """None where PyTorch must evaluate instead. The log says why."""
    if reason := obstacle(tape) or _launch.missing(device):
        logger.warning("torch_mcp evaluates this problem with PyTorch, which is slower: %s", reason)
        return None
    return CudaRunner(tape, device)


class Evaluation(Record):
    """Kernel code that computes some outputs of the selected instance."""

    instance: Count

    def __init__(self, tape: Tape, plan: TapePlan, inputs: Inputs) -> None:
        self.inputs = inputs
        self.tape = TapeProgram(tape, plan, inputs, inputs.owner)
        allocate(self, ())
        self.outputs = list(self.tape.outputs.values())

    def over_batch(
        self, batch: int, queue: int, given: Sequence[tuple[int, int]], results: Sequence[int]
    ) -> None:
        self.inputs.receive(given)
        while self.take_instance(queue) < batch:
            self.inputs.select(self.instance)
            self.tape.compute()
            for k, output in enumerate(self.outputs):
                row = rows_from(floats_at(results[k]), self.instance * len(output.places))
                for i in span(len(output.places)):
                    row[i] = output[i]

    def take_instance(self, queue: int) -> int:
        with alone():
            self.instance = fetch_and_add(words_at(queue), 1)
        return self.instance


class CudaRunner:
    bytes_per_instance = 0  # its slots belong to the blocks

    def __init__(self, tape: Tape, device: torch.device) -> None:
        self.tape = tape
        self.device = device
        self._kernels: dict[tuple[str, ...], _launch.Kernel] = {}

    def prepare(self, names: Sequence[str]) -> _launch.Kernel:
        if (key := tuple(names)) not in self._kernels:
            inputs = Inputs(len(self.tape.input_sizes))
            program = Evaluation(self.tape, TapePlan(self.tape, names), inputs)
            arguments = _WORD, _WORD, inputs.parameters, (_WORD,) * len(names)
            entry = front_end().translate(program.over_batch, *arguments, mode=Mode.TEAM)
            registers = registers_for(self.tape)
            threads = threads_for(self.tape.input_sizes[0], registers)
            kernel = _launch.Kernel(entry, threads, registers, self.device)
            self._kernels.setdefault(key, kernel)
        return self._kernels[key]

    def __call__(
        self, inputs: Sequence[Tensor], names: Sequence[str], stages: int = 3
    ) -> list[Tensor]:
        inputs = [x.contiguous() for x in inputs]
        batch = inputs[0].numel() // self.tape.input_sizes[0]
        results = [inputs[0].new_empty(batch, len(self.tape.outputs[name])) for name in names]
        if batch:  # CUDA refuses an empty grid
            kernel = self.prepare(names)
            given = _launch.places(self.device, batch, inputs, self.tape.input_sizes)
            addresses = (x.data_ptr() for x in results)
            queue = torch.zeros(1, dtype=torch.int64, device=self.device)
            kernel.launch(batch, [batch, queue.data_ptr(), *given, *addresses])
        return results
