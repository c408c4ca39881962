"""The kernel that runs any tape."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...compiler._tape import EXPRESSIONS, Op, operand_count
from ...solver._arithmetic import portable
from ._lanes import INT64, VECTOR, WIDTH, compare, lane_by_lane, llvm, load, store
from ._state import State

ZERO, ONE = VECTOR([0.0] * WIDTH), VECTOR([1.0] * WIDTH)
DOT = int(Op["dot"])


def _truth(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda ir, a, b: ir.select(emit(ir, a, b), ONE, ZERO)


def _is_zero(ir: Any, x: Any) -> Any:
    return ir.fcmp_ordered("==", x, ZERO)


def _extreme(symbol: str) -> Callable[..., Any]:
    return lambda ir, a, b: ir.select(
        ir.or_(compare(symbol)(ir, a, b), compare("!=")(ir, a, a)), a, b
    )


def _sign(ir: Any, a: Any) -> Any:
    negative = ir.select(compare("<")(ir, a, ZERO), ir.fneg(ONE), a)
    return ir.select(compare(">")(ir, a, ZERO), ONE, negative)


# The IR of each instruction that is not a call to the C library.
_EMITTERS: dict[str, Callable[..., Any]] = {
    "add": lambda ir, a, b: ir.fadd(a, b),
    "sub": lambda ir, a, b: ir.fsub(a, b),
    "mul": lambda ir, a, b: ir.fmul(a, b),
    "div": lambda ir, a, b: ir.fdiv(a, b),
    "neg": lambda ir, a: ir.fneg(a),
    "multiply_add": llvm("fmuladd"),
    "multiply_sub": lambda ir, a, b, c: llvm("fmuladd")(ir, ir.fneg(a), b, c),
    "strong_mul": lambda ir, a, b: ir.select(
        ir.or_(_is_zero(ir, a), _is_zero(ir, b)), ZERO, ir.fmul(a, b)
    ),
    "strong_div": lambda ir, a, b: ir.select(_is_zero(ir, a), ZERO, ir.fdiv(a, b)),
    "if_else_zero": lambda ir, a, b: ir.select(_is_zero(ir, a), ZERO, b),
    "lt": _truth(compare("<")),
    "le": _truth(compare("<=")),
    "eq": _truth(compare("==")),
    "ne": _truth(compare("!=")),
    "both": lambda ir, a, b: ir.select(ir.or_(_is_zero(ir, a), _is_zero(ir, b)), ZERO, ONE),
    "either": lambda ir, a, b: ir.select(ir.and_(_is_zero(ir, a), _is_zero(ir, b)), ZERO, ONE),
    "sign": _sign,
    "minimum": _extreme("<"),
    "maximum": _extreme(">"),
    **{name: llvm(name) for name in ("sqrt", "fabs", "floor", "ceil")},
}


@intrinsic
def _run(_: Any, opcode: Any, slots: Any, instructions: Any, start: Any, stop: Any) -> Any:
    """A switch over the opcodes, with a tight loop over the run's instructions in each case."""

    def emit(context: Any, ir: Any, _: Any, values: Any) -> None:
        opcode, slots, instructions, start, stop = values
        done = ir.append_basic_block("done")
        switch = ir.switch(opcode, done)
        for name, expression in EXPRESSIONS.items():
            if name == "dot":
                continue
            block = ir.append_basic_block(name)
            switch.add_case(INT64(int(Op[name])), block)
            ir.position_at_end(block)
            with cgutils.for_range_slice(ir, start, stop, INT64(1)) as (k, _):
                words = ir.gep(instructions, [ir.mul(k, INT64(4))])
                result, *operands = (
                    ir.load(ir.gep(words, [INT64(j)])) for j in range(1 + operand_count(expression))
                )
                emitter = _EMITTERS.get(name) or lane_by_lane(name)
                store(ir, slots, result, emitter(ir, *(load(ir, slots, j) for j in operands)))
            ir.branch(done)
        ir.position_at_end(done)

    return types.none(types.int64, slots, instructions, types.int64, types.int64), emit


@portable
def run_stage(ws: State, stage: int) -> None:
    for run in range(ws.stages[stage], ws.stages[stage + 1]):
        opcode, start, stop = ws.runs[3 * run], ws.runs[3 * run + 1], ws.runs[3 * run + 2]
        if opcode == DOT:
            _dot_products(ws, start, stop)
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
