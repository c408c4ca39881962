"""The kernel that runs any tape."""

from ...compiler.ir._operations import ELEMENTARY, EXPRESSIONS, Op, operand_count
from ...compiler.tapes._routine import Block, Buffer
from ...compiler.tapes._tape import Tape
from ...kernels import _ir as ir
from ...kernels._frame import Frame
from ...kernels._operators import binary, constant, element_type, load, offset
from ...kernels._values import Value
from ..codegen._instructions import write_block
from ..native._intrinsics import LANES, OFFSETS, PRIMITIVES, WORD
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
        self.runs = tape.runs
        self.stages = tape.stages
        self.terms = tape.terms


def _run(opcode: int, slots: Pointer, instructions: Pointer, start: int, stop: int) -> None:
    raise NotImplementedError


def _write_run(rows: ir.Type) -> ir.Function:
    """A switch over the opcodes, with a tight loop over the run's instructions in each case."""
    opcode, start, stop, k = (ir.Variable(x, WORD) for x in ("opcode", "start", "stop", "k"))
    slots = ir.Variable("slots", rows)
    instructions = ir.Variable("instructions", OFFSETS)
    words = offset(instructions, binary("mul", k, constant(4)))  # the result's, and the operands'
    cases: ir.Body = []
    for name in filter(EXPRESSIONS.get, EXPRESSIONS):
        count = operand_count(EXPRESSIONS[name])
        loads = [("load", Buffer.INPUT, 1 + j) for j in range(count)]
        block = Block(1, (*loads, (name, *range(count)), ("store", Buffer.OUTPUT, 0, count)))
        # One float goes through the lanes' polynomials too, so that it gets the same bits.
        kind = LANES if name in ELEMENTARY else element_type(slots)
        body = write_block(block, kind, lambda _, word: (slots, load(words, constant(word))))
        loop = ir.For(k, start, stop, constant(1), body)
        cases = [ir.If(binary("eq", opcode, constant(int(Op[name]))), [loop], cases)]
    parameters = opcode, slots, instructions, start, stop
    return ir.Function("run", parameters, (), [*cases, ir.Return(())], hint="inlined")


def _call_run(frame: Frame, *values: ir.Expression) -> Value:
    return frame.caller.call(frame, _write_run(values[1].type), values, {})


PRIMITIVES[_run] = _call_run


def run_stage(own: Interpreter, ws: NativeWorkspace, stage: int) -> None:
    for run in range(own.stages[stage], own.stages[stage + 1]):
        opcode = own.runs[3 * run]
        start = own.runs[3 * run + 1]
        stop = own.runs[3 * run + 2]
        if opcode == DOT:
            _dot_products(own, ws, start, stop)
        elif opcode == MAP:
            for k in range(start, stop):
                run_map(own, ws, own.term_ranges[4 * k + 1])
        else:
            _run(opcode, ws.slots, own.instructions, start, stop)


def _dot_products(own: Interpreter, ws: NativeWorkspace, start: int, stop: int) -> None:
    slots = ws.slots
    words = own.instructions
    terms = own.terms
    for k in range(start, stop):
        one, other = slots[words[4 * k + 3]], 0.0 * ws.ones  # two sums in turn hide the latency
        for t in range(own.term_ranges[4 * k + 1], own.term_ranges[4 * k + 2]):
            one, other = other, one + slots[terms[2 * t]] * slots[terms[2 * t + 1]]
        slots[words[4 * k]] = one + other
