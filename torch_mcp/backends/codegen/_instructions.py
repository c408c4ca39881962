"""What each instruction does to lanes, as LLVM IR. The interpreter and routines share it."""

from collections.abc import Callable
from typing import Any

from ..native import _math
from ..native._builder import VECTOR, compare, lane_by_lane, llvm
from ..native._target import WIDTH

ZERO, ONE = VECTOR([0.0] * WIDTH), VECTOR([1.0] * WIDTH)
_FUSES = ("contract",)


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


_EMITTERS: dict[str, Callable[..., Any]] = {
    "add": lambda ir, a, b: ir.fadd(a, b, flags=_FUSES),
    "sub": lambda ir, a, b: ir.fsub(a, b, flags=_FUSES),
    "mul": lambda ir, a, b: ir.fmul(a, b, flags=_FUSES),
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
    **{name: getattr(_math, name) for name in "exp expm1 log log1p tanh atan atan2".split()},
    "pow": _math.power,
}


# Of a sine and a cosine, which are computed together.
_TRIGONOMETRIC: dict[str, Callable[..., Any]] = {
    "sin": lambda ir, sine, cosine: sine,
    "cos": lambda ir, sine, cosine: cosine,
    "tan": lambda ir, sine, cosine: ir.fdiv(sine, cosine),
}


def emit_instruction(ir: Any, name: str, operands: list[Any], angles: dict[int, Any]) -> Any:
    """`angles` remembers the sines and cosines that the current block has computed."""
    if name not in _TRIGONOMETRIC:
        return (_EMITTERS.get(name) or lane_by_lane(name))(ir, *operands)
    if (key := id(operands[0])) not in angles:
        pair = _math.sincos(ir, *operands)
        angles[key] = ir.extract_value(pair, 0), ir.extract_value(pair, 1)
    return _TRIGONOMETRIC[name](ir, *angles[key])
