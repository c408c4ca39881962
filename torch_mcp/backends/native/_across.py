"""Moving floats between lanes and memory in which each instance has its own stretch.

Each lane's place is `address + 8 * offset`. These functions exist only inside kernels.
"""

from collections.abc import Callable

from llvmlite import ir

from ...solver._arithmetic import Operand, Value
from ._builder import DOUBLE, HALVES, INT32, INT64, VECTOR, call, load, on_stack, splat, store
from ._intrinsics import LANES, MASK, ROWS, WORD, define_twice
from ._lanes import Pointer
from ._target import WIDTH


def read_across(address: int, offsets: Value, mask: Value | bool, others: Operand) -> Value:
    """One float for each lane in `mask`, and `others` for the rest."""
    raise NotImplementedError


def write_across(address: int, offsets: Value, mask: Value, values: Operand) -> None:
    raise NotImplementedError


def read_block(address: int, offsets: Value, mask: Value, rows: Pointer) -> None:
    """`WIDTH` adjacent floats into as many rows. A transpose is several times as fast as gathers.
    The lanes outside `mask` read at offset zero, and keep their values.
    """
    raise NotImplementedError


def write_block(address: int, offsets: Value, mask: Value, rows: Pointer) -> None:
    raise NotImplementedError


def shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, places: list[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.VectorType(INT32, WIDTH)(places))


def transposed(builder: ir.IRBuilder, rows: list[ir.Value]) -> list[ir.Value]:
    for half in HALVES:
        low = [i if not i & half else WIDTH + i - half for i in range(WIDTH)]
        rows = [
            shuffle(builder, rows[i & ~half], rows[i | half], [k + (i & half) for k in low])
            for i in range(WIDTH)
        ]
    return rows


def place(builder: ir.IRBuilder, address: ir.Value, offset: ir.Value, *_: ir.Value) -> ir.Value:
    first = builder.inttoptr(address, DOUBLE.as_pointer())
    return builder.gep(first, [builder.fptosi(offset, INT64)])


def _pointers(builder: ir.IRBuilder, address: ir.Value, offsets: ir.Value) -> ir.Value:
    offsets = builder.fptosi(offsets, ir.VectorType(INT64, WIDTH))
    places = builder.add(splat(builder, address), builder.shl(offsets, splat(builder, INT64(3))))
    return builder.inttoptr(places, ir.VectorType(ir.PointerType(), WIDTH))


def _gather(
    builder: ir.IRBuilder, address: ir.Value, offsets: ir.Value, mask: ir.Value, others: ir.Value
) -> ir.Value:
    values = _pointers(builder, address, offsets), INT32(8), mask, others
    return call(builder, f"llvm.masked.gather.v{WIDTH}f64.v{WIDTH}p0", *values, result=VECTOR)


def _scatter(
    builder: ir.IRBuilder, address: ir.Value, offsets: ir.Value, mask: ir.Value, lanes: ir.Value
) -> None:
    values = lanes, _pointers(builder, address, offsets), INT32(8), mask
    call(builder, f"llvm.masked.scatter.v{WIDTH}f64.v{WIDTH}p0", *values, result=ir.VoidType())


def _read_one(
    builder: ir.IRBuilder, address: ir.Value, offset: ir.Value, mask: ir.Value, other: ir.Value
) -> ir.Value:
    result = on_stack(builder, other)
    with builder.if_then(mask, likely=True):
        builder.store(builder.load(place(builder, address, offset)), result)
    return builder.load(result)


def _write_one(
    builder: ir.IRBuilder, address: ir.Value, offset: ir.Value, mask: ir.Value, value: ir.Value
) -> None:
    with builder.if_then(mask, likely=True):
        builder.store(value, place(builder, address, offset))


def _stretch(builder: ir.IRBuilder, address: ir.Value, offsets: ir.Value, lane: int) -> ir.Value:
    first = place(builder, address, builder.extract_element(offsets, INT32(lane)))
    return builder.bitcast(first, VECTOR.as_pointer())


def _read_block(
    builder: ir.IRBuilder, address: ir.Value, offsets: ir.Value, mask: ir.Value, rows: ir.Value
) -> None:
    offsets = builder.select(mask, offsets, VECTOR(None))
    found = [builder.load(_stretch(builder, address, offsets, k), align=8) for k in range(WIDTH)]
    for i, row in zip(map(INT64, range(WIDTH)), transposed(builder, found), strict=True):
        store(builder, rows, i, builder.select(mask, row, load(builder, rows, i)))


def _write_block(
    builder: ir.IRBuilder, address: ir.Value, offsets: ir.Value, mask: ir.Value, rows: ir.Value
) -> None:
    found = transposed(builder, [load(builder, rows, INT64(i)) for i in range(WIDTH)])
    for lane, values in enumerate(found):
        with builder.if_then(builder.extract_element(mask, INT32(lane)), likely=True):
            builder.store(values, _stretch(builder, address, offsets, lane), align=8)


def _copy(reads: bool) -> Callable[..., None]:
    def emit(
        builder: ir.IRBuilder, address: ir.Value, offset: ir.Value, mask: ir.Value, rows: ir.Value
    ) -> None:
        with builder.if_then(mask, likely=True):
            ends = place(builder, address, offset), rows
            source, target = (builder.bitcast(x, VECTOR.as_pointer()) for x in ends)
            source, target = (source, target) if reads else (target, source)
            builder.store(builder.load(source, align=8), target, align=8)

    return emit


_WHERE = WORD, LANES, MASK
define_twice(read_across, LANES, (*_WHERE, LANES), _gather, _read_one)
define_twice(write_across, None, (*_WHERE, LANES), _scatter, _write_one)
define_twice(read_block, None, (*_WHERE, ROWS), _read_block, _copy(reads=True))
define_twice(write_block, None, (*_WHERE, ROWS), _write_block, _copy(reads=False))
