"""Where a tape's inputs lie in exported C: in the caller's struct, the workspace or a constant."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..backends.block._tape import Inputs, TapeProgram
from ..backends.block._tape_plan import TapePlan
from ..backends.native._pointers import address_of
from ..compiler._function import compile_function
from ..compiler.tapes._tape import Tape
from ..kernels import _ir as ir
from ..kernels._language import Memory
from ..kernels._memory import Array, Owner, Scalar, Table
from ..kernels._operators import constant, convert, load

Pointer = ir.Expression  # to floats


def listed(addresses: Array, k: int) -> Pointer:
    return convert(load(ir.Address(addresses), constant(k)), ir.Pointer(Scalar.FLOAT))


def frozen(name: str, x: Tensor) -> Pointer:
    values = x.detach().to("cpu", torch.float64).flatten().numpy()
    return ir.Address(Table(name, values.copy() if len(values) else np.zeros(1)))


class Operands(Inputs):
    def __init__(self, pointers: Sequence[Pointer], owner: Owner = ()) -> None:
        super().__init__(len(pointers), owner)
        self._pointers = pointers
        self.loaded: list[tuple[int, Pointer]] = []

    def store(self, j: int) -> Memory:
        return self._pointers[j]

    def serve(self, programs: Iterable[TapeProgram]) -> None:
        """A constant that none of these reads is left out of the file."""
        numbers = {j for program in programs for j in program.read_inputs.tolist()}
        self.loaded = [(j, self._pointers[j]) for j in sorted(numbers)]

    def bind(self) -> None:
        for j, pointer in self.loaded:
            self.addresses[j] = address_of(pointer)


class Computation:
    """Some outputs of a tape, which last until other work uses the memory."""

    def __init__(
        self, label: str, tape: Tape, names: Sequence[str], pointers: Sequence[Pointer]
    ) -> None:
        self.operands = Operands(pointers, (label,))
        plan = TapePlan(tape, names, is_serial=True)
        self.program = TapeProgram(tape, plan, self.operands, (label,), has_lanes=True)
        self.operands.serve([self.program])
        self.outputs = self.program.outputs

    def run(self) -> None:
        self.operands.bind()
        self.program.compute()


class TracedFunction(Computation):
    """A PyTorch function of flat vectors. After `run`, it is the vector of its results."""

    def __init__(
        self, what: str, function: Callable[..., Tensor], sizes: Sequence[int],
        pointers: Sequence[Pointer],
    ) -> None:  # fmt: skip
        self.model = model = compile_function(function, sizes)
        if (tape := model.compiled.tape) is None:
            raise ValueError(
                f"export_c cannot compile the {what}, because {model.compiled.obstacle}. "
                "Compute that outside the problem, and pass it as a parameter."
            )
        self.size = model.compiled.size
        self.pointers = [*pointers, *(frozen("weights", x) for x in model.captured() or ())]
        super().__init__(what, tape, ["f"], self.pointers)
        self.negated = self.outputs["f"]

    def __getitem__(self, k: int) -> float:
        return -self.negated[k]
