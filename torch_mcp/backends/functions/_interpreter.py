"""The kernel that runs any tape."""

from llvmlite import ir

from ...compiler.ir._operations import EXPRESSIONS, Op, operand_count
from ...compiler.tapes._tape import Tape
from ..codegen._instructions import emit_instruction
from ..native._builder import INT64, VECTOR, counted, load, on_one_float, store
from ..native._intrinsics import OFFSETS, ROWS, WORD, define_twice
from ..native._lanes import Pointer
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

    def __init__(self, tape: Tape, first_input: int, lane_count: int) -> None:
        super().__init__(tape, first_input, lane_count)
        self.instructions = self.term_ranges = tape.instructions
        self.runs, self.stages, self.terms = tape.runs, tape.stages, tape.terms


def _run(opcode: int, slots: Pointer, instructions: Pointer, start: int, stop: int) -> None:
    raise NotImplementedError


def _emit_run(builder: ir.IRBuilder, *operands: ir.Value) -> None:
    """A switch over the opcodes, with a tight loop over the run's instructions in each case."""
    opcode, slots, instructions, start, stop = operands
    done = builder.append_basic_block("done")
    switch = builder.switch(opcode, done)
    for name, expression in EXPRESSIONS.items():
        if not expression:
            continue
        block = builder.append_basic_block(name)
        switch.add_case(INT64(int(Op[name])), block)
        builder.position_at_end(block)
        with counted(builder, start, stop) as k:
            words = builder.gep(instructions, [builder.mul(k, INT64(4))])
            places = (builder.gep(words, [INT64(j)]) for j in range(1 + operand_count(expression)))
            result, *sources = map(builder.load, places)
            lanes = [load(builder, slots, j) for j in sources]
            emit = lambda builder, *lanes: emit_instruction(builder, name, list(lanes), {})
            store(builder, slots, result, (emit if slots.type.pointee == VECTOR else on_one_float(emit))(builder, *lanes))
        builder.branch(done)
    builder.position_at_end(done)


define_twice(_run, None, (WORD, ROWS, OFFSETS, WORD, WORD), _emit_run)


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


def _dot_products(own: Interpreter, ws: NativeWorkspace, start: int, stop: int) -> None:
    slots, words, terms = ws.slots, own.instructions, own.terms
    for k in range(start, stop):
        one, other = slots[words[4 * k + 3]], 0.0 * ws.ones  # two sums in turn hide the latency
        for t in range(own.term_ranges[4 * k + 1], own.term_ranges[4 * k + 2]):
            one, other = other, one + slots[terms[2 * t]] * slots[terms[2 * t + 1]]
        slots[words[4 * k]] = one + other
