"""The kernel that runs any tape."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from ...compat._numba import cgutils
from ...compiler._tape import EXPRESSIONS, Op, operand_count
from ...solver._arithmetic import portable
from ._instructions import emit_instruction
from ._lanes import INT64, load, store
from ._maps import run_map
from ._state import State

DOT, MAP = int(Op["dot"]), int(Op["map"])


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
def run_stage(ws: State, stage: int) -> None:
    for run in range(ws.stages[stage], ws.stages[stage + 1]):
        opcode, start, stop = ws.runs[3 * run], ws.runs[3 * run + 1], ws.runs[3 * run + 2]
        if opcode == DOT:
            _dot_products(ws, start, stop)
        elif opcode == MAP:
            for k in range(start, stop):
                run_map(ws, ws.term_ranges[4 * k + 1])
        else:
            _run(opcode, ws.slots, ws.instructions, start, stop)


@portable
def _dot_products(ws: State, start: int, stop: int) -> None:
    slots, words, terms = ws.slots, ws.instructions, ws.terms
    for k in range(start, stop):
        one, other = slots[words[4 * k + 3]], 0.0 * ws.ones  # two sums in turn hide the latency
        for t in range(ws.term_ranges[4 * k + 1], ws.term_ranges[4 * k + 2]):
            one, other = other, one + slots[terms[2 * t]] * slots[terms[2 * t + 1]]
        slots[words[4 * k]] = one + other
