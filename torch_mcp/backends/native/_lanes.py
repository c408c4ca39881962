"""numba types for float64 lanes and for memory that holds them.

`Lanes` is LLVM's vector of `WIDTH` doubles, which fills a register of AVX-512 or AVX2. With its
operators and the solver's vocabulary defined here, kernels read like scalar code. The vocabulary is
defined on plain floats too, so the same code compiles for one instance at a time.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    overload,
    register_model,
)

from ...compat._numba import (
    AbstractTemplate,
    Conversion,
    cgutils,
    infer_global,
    signature,
    target,
)
from ...solver import _arithmetic

Pointer = Any  # to rows of lanes, or to numbers


def has_avx512() -> bool:
    return "+avx512f" in target()[2]


# Four lanes are two registers of Arm or SSE2. Eight would spill those, and double the memory.
WIDTH = 8 if has_avx512() else 4
ROW_BYTES = 8 * WIDTH
REGISTER_ROWS = 16
HALVES = [half for half in (1, 2, 4) if half < WIDTH]  # the strides of a butterfly
DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
VECTOR, BITS = ir.VectorType(DOUBLE, WIDTH), ir.VectorType(ir.IntType(1), WIDTH)


class _Broadcasting(types.Type):
    """A vector type that a scalar of `scalars` converts to."""

    scalars: Any

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, self.scalars) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, self.scalars) else None


class LanesType(_Broadcasting):
    scalars = types.Number


class MaskType(_Broadcasting):
    scalars = types.Boolean


class RowsType(types.Type):
    """A pointer to rows of lanes, aligned to their size."""


class GatheredType(types.Type):
    """Rows read through an index array."""


class OffsetType(types.Type):
    """A row's number times its size in bytes, which spares the hot loops a shift."""


OFFSET = OffsetType("Offset")
LANES, MASK = LanesType("Lanes"), MaskType("Mask")
ROWS, GATHERED = RowsType("Rows"), GatheredType("Gathered")
FLOATS = types.CPointer(types.float64)
PAIR = ir.LiteralStructType([VECTOR.as_pointer(), INT32.as_pointer()])


def represent(numba_type: type, llvm_type: Any) -> None:
    register_model(numba_type)(lambda dmm, fe_type: models.PrimitiveModel(dmm, fe_type, llvm_type))


for _type, _llvm in (
    (LanesType, VECTOR), (MaskType, BITS), (RowsType, VECTOR.as_pointer()), (GatheredType, PAIR),
    (OffsetType, INT32),
):  # fmt: skip
    represent(_type, _llvm)


def splat(builder: ir.IRBuilder, value: Any) -> Any:
    vector = ir.VectorType(value.type, WIDTH)
    first = builder.insert_element(vector(ir.Undefined), value, INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, WIDTH)(None))


@lower_cast(types.Number, LanesType)
def _number_to_lanes(context: Any, builder: ir.IRBuilder, source: Any, _: Any, value: Any) -> Any:
    return splat(builder, context.cast(builder, value, source, types.float64))


@lower_cast(types.Boolean, MaskType)
def _boolean_to_mask(context: Any, builder: ir.IRBuilder, source: Any, _: Any, value: Any) -> Any:
    return splat(builder, value)


def define(
    function: Any, result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]
) -> None:
    """Give `function` a meaning on these types, as the IR that `emit(builder, *values)` writes."""

    def has_vectors(kinds: tuple[Any, ...]) -> bool:
        return any(isinstance(a, _Broadcasting | RowsType | GatheredType) for a in kinds)

    class Template(AbstractTemplate):
        key = function

        def generic(self, given: tuple[Any, ...], _: Any) -> Any:
            if len(given) != len(arguments):
                return None
            fits = all(
                self.context.can_convert(a, b) for a, b in zip(given, arguments, strict=True)
            )
            alike = has_vectors(given) == has_vectors(arguments)
            return signature(result, *arguments) if fits and alike else None

    infer_global(function)(Template)
    lower_builtin(function, *arguments)(lambda context, builder, _, values: emit(builder, *values))


def define_twice(
    function: Any,
    result: Any,
    arguments: tuple[Any, ...],
    emit: Callable[..., Any],
    single: Any = None,
) -> None:
    """As `define`, on lanes and on one instance's floats. For these `single` writes the IR, if
    `emit` cannot.
    """
    plain = {LANES: types.float64, MASK: types.boolean, ROWS: FLOATS}
    define(function, result, arguments, emit)
    define(
        function,
        plain.get(result, result),
        tuple(plain.get(a, a) for a in arguments),
        single or emit,
    )


def call(builder: ir.IRBuilder, name: str, *values: Any, result: Any = None) -> Any:
    """Call a function. Unless told, its result has the type of its first argument."""
    kind = ir.FunctionType(result or values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def llvm(name: str) -> Callable[..., Any]:
    def emit(builder: ir.IRBuilder, *values: Any) -> Any:
        kind = "f64" if values[0].type == DOUBLE else f"v{WIDTH}f64"
        return call(builder, f"llvm.{name}.{kind}", *values)

    return emit


def lane_by_lane(name: str) -> Callable[..., Any]:
    """A function of the C library."""

    def emit(builder: ir.IRBuilder, *values: Any) -> Any:
        result = values[0]
        for lane in map(INT32, range(WIDTH)):
            scalar = call(builder, name, *(builder.extract_element(v, lane) for v in values))
            result = builder.insert_element(result, scalar, lane)
        return result

    return emit


def compare(symbol: str) -> Callable[..., Any]:
    if symbol == "!=":
        return lambda builder, a, b: builder.fcmp_unordered(symbol, a, b)
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _arithmetic_op(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _extreme(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, b, a), b, a)


# The rows of a tile of sums that stays in registers. AVX-512's hold 32 rows, and others' 16.
TILE = 4 if has_avx512() else 3


def _reciprocal(builder: ir.IRBuilder, x: Any) -> Any:
    """AVX-512's 14-bit estimate and two Newton steps, which outrun its division fourfold."""
    one = VECTOR([1.0] * WIDTH)
    if not has_avx512():
        return builder.fdiv(one, x)
    estimate = call(builder, "llvm.x86.avx512.rcp14.pd.512", x, x, ir.IntType(8)(-1))
    for _ in range(2):
        error = llvm("fma")(builder, builder.fneg(x), estimate, one)
        estimate = llvm("fma")(builder, estimate, error, estimate)
    return estimate


def _row(builder: ir.IRBuilder, rows: Any, index: Any) -> Any:
    """An index of 64 bits is a row's number, and one of 32 is an offset."""
    if index.type == INT64:
        return builder.gep(rows, [index])
    memory = builder.bitcast(rows, ir.IntType(8).as_pointer())
    return builder.bitcast(builder.gep(memory, [builder.zext(index, INT64)]), rows.type)


def load(builder: ir.IRBuilder, rows: Any, index: Any) -> Any:
    return builder.load(_row(builder, rows, index), align=ROW_BYTES)


def store(builder: ir.IRBuilder, rows: Any, index: Any, value: Any) -> None:
    builder.store(value, _row(builder, rows, index), align=ROW_BYTES)


def _gather(builder: ir.IRBuilder, pair: Any, index: Any) -> Any:
    offset = builder.load(builder.gep(builder.extract_value(pair, 1), [index]))
    return load(builder, builder.extract_value(pair, 0), offset)


def any_true(builder: ir.IRBuilder, mask: Any) -> Any:
    bits = ir.IntType(getattr(mask.type, "count", 1))
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


def _add_at(builder: ir.IRBuilder, rows: Any, index: Any, value: Any) -> None:
    row = _row(builder, rows, index)
    builder.store(_arithmetic_op("fadd")(builder, builder.load(row), value), row)


def any_lane(mask: Any) -> bool:
    """Whether any lane is true. Like its neighbours below, it exists only inside kernels."""
    raise NotImplementedError


def lane_of(lanes: Any, lane: int) -> float:
    raise NotImplementedError


def with_lane(lanes: Any, lane: int, value: float) -> Any:
    raise NotImplementedError


def rows_from(rows: Any, start: int) -> Any:
    raise NotImplementedError


def floats_of(rows: Any) -> Any:
    """The same memory, a float at a time."""
    raise NotImplementedError


def prefetch(rows: Any, index: int) -> None:
    """Start bringing a row into the second-level cache. Any address is safe."""
    raise NotImplementedError


def _prefetch(builder: ir.IRBuilder, rows: Any, index: Any) -> None:
    hints = INT32(0), INT32(2), INT32(1)
    call(builder, "llvm.prefetch.p0", _row(builder, rows, index), *hints, result=ir.VoidType())


_TWO, _INDEX = (LANES, LANES), types.int64
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        define(getattr(operator, _prefix + _name), LANES, _TWO, _arithmetic_op(_instruction))
for _name, _symbol in {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
}.items():
    define(getattr(operator, _name), MASK, _TWO, compare(_symbol))
define(operator.neg, LANES, (LANES,), lambda builder, a: builder.fneg(a))
define(abs, LANES, (LANES,), llvm("fabs"))
define(operator.and_, MASK, (MASK, MASK), lambda builder, a, b: builder.and_(a, b))
define(operator.or_, MASK, (MASK, MASK), lambda builder, a, b: builder.or_(a, b))
define(operator.invert, MASK, (MASK,), lambda builder, a: builder.xor(a, BITS([1] * WIDTH)))
define(operator.getitem, LANES, (GATHERED, _INDEX), _gather)
for _index in (_INDEX, OFFSET):
    define(operator.getitem, LANES, (ROWS, _index), load)
    define(operator.setitem, types.none, (ROWS, _index, LANES), store)

define_twice(
    _arithmetic.where, LANES, (MASK, *_TWO), lambda builder, *values: builder.select(*values)
)
define_twice(_arithmetic.maximum, LANES, _TWO, _extreme(">"))
define_twice(_arithmetic.minimum, LANES, _TWO, _extreme("<"))
define_twice(_arithmetic.largest, LANES, _TWO, _extreme(">"))
define_twice(_arithmetic.total, LANES, _TWO, _arithmetic_op("fadd"))
define_twice(
    _arithmetic.reciprocal,
    LANES,
    (LANES,),
    _reciprocal,
    lambda builder, x: builder.fdiv(DOUBLE(1.0), x),
)
define_twice(_arithmetic.sqrt, LANES, (LANES,), llvm("sqrt"))
define_twice(_arithmetic.add_at, types.none, (ROWS, _INDEX, LANES), _add_at)
overload(_arithmetic.span, strict=False)(lambda count: lambda count: range(count))

define_twice(any_lane, types.boolean, (MASK,), any_true)
define_twice(
    lane_of, types.float64, (LANES, _INDEX),
    lambda builder, a, lane: builder.extract_element(a, lane), lambda builder, a, lane: a,
)  # fmt: skip
define_twice(
    with_lane, LANES, (LANES, _INDEX, types.float64),
    lambda builder, a, lane, value: builder.insert_element(a, value, lane),
    lambda builder, a, lane, value: value,
)  # fmt: skip
define_twice(
    rows_from, ROWS, (ROWS, _INDEX), lambda builder, rows, start: builder.gep(rows, [start])
)
define(prefetch, types.none, (ROWS, _INDEX), _prefetch)
define_twice(floats_of, FLOATS, (ROWS,), lambda builder, x: builder.bitcast(x, DOUBLE.as_pointer()))


@intrinsic
def registers(_: Any) -> Any:
    """A few rows on the stack. LLVM keeps them in registers once the loops over them unroll."""

    def emit(context: Any, builder: ir.IRBuilder, *_: Any) -> Any:
        return cgutils.alloca_once(builder, VECTOR, REGISTER_ROWS)

    return ROWS(), emit


@intrinsic
def fetch_and_add(_: Any, counter: Any, amount: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", values[0], values[1], "monotonic")

    return types.int64(counter, types.int64), emit
