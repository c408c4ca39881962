"""The kernel that runs any tape."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from ...compat._numba import cgutils
from ...compiler.ir._operations import EXPRESSIONS, Op, operand_count
from ...compiler.tapes._tape import Tape
from ...solver._arithmetic import portable
from ..codegen._instructions import emit_instruction
from ..native._lanes import INT64, load, store
from ..native._records import Offsets, Positions
from ..native._workspace import NativeWorkspace
from ._maps import Maps, run_map

DOT, MAP = int(Op["dot"]), int(Op["map"])


class Interpreter(Maps):
    instructions: Offsets
    term_ranges: Positions  # the same words unscaled, which `dot` and `map` read as plain numbers
    runs: Positions
    stages: Positions
    terms: Offsets

    def __init__(self, tape: Tape, first_input: int) -> None:
        super().__init__(tape, first_input)
        self.instructions = self.term_ranges = tape.instructions
        self.runs, self.stages, self.terms = tape.runs, tape.stages, tape.terms


@intrinsic
def _run(_: Any, opcode: Any, slots: Any, instructions: Any, start: Any, stop: Any) -> Any:
    """A switch over the opcodes, with a tight loop over the run's instructions in each case."""

    def emit(context: Any, ir: Any, _: Any, values: Any) -> None:
        opcode, slots, instructions, start, stop = values
        done = ir.append_basic_block("done")
        switch = ir.switch(opcode, done)
        for name, expression in EXPRESSIONS.items():
            if not expression:
                continue
            block = ir.append_basic_block(name)
            switch.add_case(INT64(int(Op[name])), block)
            ir.position_at_end(block)
            with cgutils.for_range_slice(ir, start, stop, INT64(1)) as (k, _):
                words = ir.gep(instructions, [ir.mul(k, INT64(4))])
                result, *operands = (
                    ir.load(ir.gep(words, [INT64(j)])) for j in range(1 + operand_count(expression))
                )
                lanes = [load(ir, slots, j) for j in operands]
                store(ir, slots, result, emit_instruction(ir, name, lanes, {}))
            ir.branch(done)
        ir.position_at_end(done)

    return types.none(types.int64, slots, instructions, types.int64, types.int64), emit


@portable
def run_stage(own: Interpreter, ws: NativeWorkspace, stage: int) -> None:
    for run in range(own.stages[stage], own.stages[stage + 1]):
        opcode, start, stop = own.runs[3 * run], own.runs[3 * run + 1], own.runs[3 * run + 2]
        if opcode == DOT:
            _dot_products(own, ws, start, stop)
        elif opcode == MAP:
            for k in range(start, stop):
                run_map(own, ws, own.term_ranges[4 * k + 1])
        else:
            _run(opcode, ws.slots, own.instructions, start, stop)


@portable
def _dot_products(own: Interpreter, ws: NativeWorkspace, start: int, stop: int) -> None:
    slots, words, terms = ws.slots, own.instructions, own.terms
    for k in range(start, stop):
        one, other = slots[words[4 * k + 3]], 0.0 * ws.ones  # two sums in turn hide the latency
        for t in range(own.term_ranges[4 * k + 1], own.term_ranges[4 * k + 2]):
            one, other = other, one + slots[terms[2 * t]] * slots[terms[2 * t + 1]]
        slots[words[4 * k]] = one + other
