"""The kernel language's words for float64 lanes, and for memory that holds them.

Lanes are LLVM's vector of `WIDTH` doubles, which fills a register of AVX-512 or AVX2. Each word is
defined on plain floats too, so the same code compiles for one instance at a time.
"""

from typing import Any

from llvmlite import ir

from ...kernels import _operators
from ...kernels._frame import Frame
from ...kernels._ir import Expression, Query
from ...kernels._primitives import on_expressions
from ...solver import _arithmetic
from ._builder import INT32, VECTOR, Emit, any_true, call, llvm, on_one_float, row, splat
from ._intrinsics import (
    BOOL,
    FLOAT,
    FLOATS,
    LANES,
    MASK,
    PRIMITIVES,
    ROWS,
    WORD,
    define,
    define_twice,
)
from ._target import HAS_AVX512, WIDTH

Pointer = Any  # to rows of lanes, or to numbers

REGISTER_ROWS = 16


def any_lane(mask: Any) -> bool:
    """Whether any lane is true. Like its neighbours below, it exists only inside kernels."""
    raise NotImplementedError


def lane_of(lanes: Any, lane: int) -> float:
    raise NotImplementedError


def with_lane(lanes: Any, lane: int, value: float) -> Any:
    raise NotImplementedError


def add_bits(lanes: Any, word: int) -> Any:
    """This and the next three take each float's bits as an integer without a sign."""
    raise NotImplementedError


def keep_bits(lanes: Any, word: int) -> Any:
    raise NotImplementedError


def shift_bits_up(lanes: Any, count: int) -> Any:
    raise NotImplementedError


def shift_bits_down(lanes: Any, count: int) -> Any:
    raise NotImplementedError


def rows_from(rows: Pointer, start: int) -> Pointer:
    raise NotImplementedError


def floats_of(rows: Pointer) -> Pointer:
    """The same memory, a float at a time."""
    raise NotImplementedError


def prefetch(rows: Pointer, index: int) -> None:
    """Start bringing a row into the second-level cache. Any address is safe."""
    raise NotImplementedError


def registers(like: Pointer = None) -> Pointer:
    """A few rows on the stack, of lanes or as those of `like`. LLVM keeps them in registers once
    the loops over them unroll.
    """
    raise NotImplementedError


def fetch_and_add(counter: Pointer, amount: int) -> int:
    raise NotImplementedError


def _reciprocal(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """AVX-512's 14-bit estimate and two Newton steps, which outrun its division fourfold."""
    one = VECTOR([1.0] * WIDTH)
    if not HAS_AVX512:
        return builder.fdiv(one, x)
    estimate = call(builder, "llvm.x86.avx512.rcp14.pd.512", x, x, ir.IntType(8)(-1))
    for _ in range(2):
        error = llvm("fma")(builder, builder.fneg(x), estimate, one)
        estimate = llvm("fma")(builder, estimate, error, estimate)
    return estimate


def _on_bits(instruction: str) -> Emit:
    def emit(builder: ir.IRBuilder, lanes: ir.Value, word: ir.Value) -> ir.Value:
        words = splat(builder, word) if lanes.type == VECTOR else word
        found = getattr(builder, instruction)(builder.bitcast(lanes, words.type), words)
        return builder.bitcast(found, lanes.type)

    return emit


def _prefetch(builder: ir.IRBuilder, rows: ir.Value, index: ir.Value) -> None:
    hints = INT32(0), INT32(2), INT32(1)
    call(builder, "llvm.prefetch.p0", row(builder, rows, index), *hints, result=ir.VoidType())


def _registers(frame: Frame, like: Expression | None = None) -> Expression:
    rows = frame.temporary(ROWS)
    frame.emit(Query("stack", (_operators.constant(REGISTER_ROWS),), rows))
    return rows if like is None else _operators.convert(rows, like.type)


define_twice(_arithmetic.reciprocal, LANES, (LANES,), _reciprocal, on_one_float(_reciprocal))
for _function, _name in (
    (add_bits, "add"), (keep_bits, "and_"), (shift_bits_up, "shl"), (shift_bits_down, "lshr"),
):  # fmt: skip
    define_twice(_function, LANES, (LANES, WORD), _on_bits(_name))
define(any_lane, BOOL, (BOOL,), any_true)
define(any_lane, BOOL, (MASK,), any_true)
define_twice(
    lane_of, FLOAT, (LANES, WORD),
    lambda builder, a, lane: builder.extract_element(a, lane), lambda builder, a, lane: a,
)  # fmt: skip
define_twice(
    with_lane, LANES, (LANES, WORD, FLOAT),
    lambda builder, a, lane, value: builder.insert_element(a, value, lane),
    lambda builder, a, lane, value: value,
)  # fmt: skip
define_twice(prefetch, None, (ROWS, WORD), _prefetch)
PRIMITIVES[floats_of] = on_expressions(lambda rows: _operators.convert(rows, FLOATS))
PRIMITIVES[registers] = _registers
