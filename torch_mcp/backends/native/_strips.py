"""`WIDTH` numbers of a column at a time, so that dense code is written once.

In one instance's column of floats a strip is so many entries, and the last one may be cut short. In
a column of lanes it is one entry of so many instances. These functions exist only inside kernels.
"""

from llvmlite import ir

from ...kernels._ir import Constant
from ...kernels._operators import constant
from ...kernels._primitives import on_expressions
from ...solver._arithmetic import Operand, Value
from ._across import place, shuffle, transposed
from ._builder import HALVES, INT32, INT64, VECTOR, Emit, call, counted, llvm, load, splat, store
from ._intrinsics import FLOAT, FLOATS, LANES, PRIMITIVES, ROWS, WORD, define, define_twice
from ._lanes import Pointer
from ._target import WIDTH


def strip_length(column: Pointer) -> int:
    raise NotImplementedError


def strip(column: Pointer, start: int, stop: int) -> Value:
    """The strip at `start`, with zeros from `stop` on."""
    raise NotImplementedError


def strip_beside(vector: Pointer, column: Pointer, start: int, stop: int) -> Value:
    """The column's entries for a strip of `vector`. Lanes share the entries of plain floats."""
    raise NotImplementedError


def set_strip(column: Pointer, start: int, stop: int, values: Value) -> None:
    raise NotImplementedError


def zero_strip() -> Value:
    raise NotImplementedError


def strip_sum(column: Pointer, values: Value) -> Value:
    """The sum of a strip's entries, as an entry of such a column."""
    raise NotImplementedError


def strip_largest(column: Pointer, values: Value) -> Value:
    raise NotImplementedError


def read_run(address: int, offsets: Operand, count: int, buffer: Pointer) -> Pointer:
    """`count` adjacent floats of each instance, from its own offset on. Lanes are gathered in
    `buffer`, which needs `WIDTH` spare rows.
    """
    raise NotImplementedError


def _before(builder: ir.IRBuilder, start: ir.Value, stop: ir.Value) -> ir.Value:
    places = ir.VectorType(INT64, WIDTH)(list(range(WIDTH)))
    return builder.icmp_signed("<", places, splat(builder, builder.sub(stop, start)))


def _strip_at(builder: ir.IRBuilder, column: ir.Value, start: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(column, [start]), VECTOR.as_pointer())


def _is_whole(builder: ir.IRBuilder, start: ir.Value, stop: ir.Value) -> ir.Value:
    """Masks are slow without AVX-512, so only a strip that is cut short has one."""
    return builder.icmp_signed(">=", builder.sub(stop, start), INT64(WIDTH))


def _load_floats(
    builder: ir.IRBuilder, column: ir.Value, start: ir.Value, stop: ir.Value
) -> ir.Value:
    at = _strip_at(builder, column, start)
    with builder.if_else(_is_whole(builder, start, stop), likely=True) as (whole, short):
        with whole:
            ways = [(builder.load(at, align=8), builder.block)]
        with short:
            values = at, INT32(8), _before(builder, start, stop), VECTOR(None)
            name = f"llvm.masked.load.v{WIDTH}f64.p0"
            ways.append((call(builder, name, *values, result=VECTOR), builder.block))
    result = builder.phi(VECTOR)
    for way in ways:
        result.add_incoming(*way)
    return result


def _store_floats(
    builder: ir.IRBuilder, column: ir.Value, start: ir.Value, stop: ir.Value, lanes: ir.Value
) -> None:
    at = _strip_at(builder, column, start)
    with builder.if_else(_is_whole(builder, start, stop), likely=True) as (whole, short):
        with whole:
            builder.store(lanes, at, align=8)
        with short:
            values = lanes, at, INT32(8), _before(builder, start, stop)
            call(builder, f"llvm.masked.store.v{WIDTH}f64.p0", *values, result=ir.VoidType())


def _reduction(combine: Emit) -> Emit:
    def emit(builder: ir.IRBuilder, _: ir.Value, lanes: ir.Value) -> ir.Value:
        for half in reversed(HALVES):
            others = shuffle(builder, lanes, lanes, [i ^ half for i in range(WIDTH)])
            lanes = combine(builder, lanes, others)
        return builder.extract_element(lanes, INT32(0))

    return emit


def _read_lanes(
    builder: ir.IRBuilder, address: ir.Value, offsets: ir.Value, count: ir.Value, buffer: ir.Value
) -> ir.Value:
    """Square transposes, which are several times as fast as gathers."""
    runs = [
        place(builder, address, builder.extract_element(offsets, INT32(i))) for i in range(WIDTH)
    ]
    with counted(builder, INT64(0), count, WIDTH) as start:
        rows = [_load_floats(builder, run, start, count) for run in runs]
        for i, row in enumerate(transposed(builder, rows)):
            store(builder, buffer, builder.add(start, INT64(i)), row)
    return buffer


PRIMITIVES[strip_length] = on_expressions(lambda x: constant(1 if x.type == ROWS else WIDTH))
define_twice(read_run, ROWS, (WORD, LANES, WORD, ROWS), _read_lanes, place, writes=True)
PRIMITIVES[zero_strip] = lambda frame: Constant(0.0, LANES)
for _function, _combine in (strip_sum, ir.IRBuilder.fadd), (strip_largest, llvm("maxnum")):
    define(_function, LANES, (ROWS, LANES), lambda builder, _, lanes: lanes)
    define(_function, FLOAT, (FLOATS, LANES), _reduction(_combine))
define(strip, LANES, (ROWS, WORD, WORD), lambda builder, rows, i, _: load(builder, rows, i))
define(strip, LANES, (FLOATS, WORD, WORD), _load_floats)
define(
    set_strip, None, (ROWS, WORD, WORD, LANES),
    lambda builder, rows, i, _, lanes: store(builder, rows, i, lanes),
)  # fmt: skip
define(set_strip, None, (FLOATS, WORD, WORD, LANES), _store_floats)
for _vector, _column, _emit in (
    (ROWS, ROWS, lambda builder, _, rows, i, __: load(builder, rows, i)),
    (FLOATS, FLOATS, lambda builder, _, *values: _load_floats(builder, *values)),
    (ROWS, FLOATS, lambda builder, _, x, i, __: splat(builder, builder.load(builder.gep(x, [i])))),
):
    define(strip_beside, LANES, (_vector, _column, WORD, WORD), _emit)
