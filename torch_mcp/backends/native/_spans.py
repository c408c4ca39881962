"""Loops over `span` for one instance, with the lanes across adjacent rows.

Each row gets the operations that it would in a batch's lane, and a `total` adds in the order of the
rows. So an instance has the same bits alone as in a batch.
"""

from operator import getitem, setitem
from typing import NamedTuple

from llvmlite import ir

from ...kernels import _operators, _primitives
from ...kernels._frame import Frame
from ...kernels._ir import Constant, Effect, Expression, Intrinsic, Pointer
from ...kernels._language import Refusal
from ...kernels._memory import Scalar
from ...kernels._primitives import Primitive, on_expressions
from ...kernels._values import Aggregate, Strip, Value, expression, items_of
from ...solver._arithmetic import add_at, largest, total
from ._builder import HALVES, INT32, INT64, VECTOR, call, first_lane, splat
from ._intrinsics import FLOAT, LANES, MASK
from ._target import WIDTH

_INDICES = ir.VectorType(INT32, WIDTH)


class Named(NamedTuple):
    """The rows that a strip of a table names, as `bound_row[k]` does."""

    entries: Expression
    mask: Expression


def _strip(first: Expression, stop: Expression) -> Value:
    left = _operators.convert(_operators.binary("sub", stop, first), Scalar.WORD)
    return Aggregate(Strip, (first, Intrinsic(_emit_first_lanes, (left,), MASK)))


def _read(frame: Frame, vector: Expression, rows: Aggregate) -> Value:
    place, mask = map(expression, rows.items)
    if rows.kind is Named:
        return Intrinsic(_emit_gather, (vector, place), LANES)
    first = _operators.offset(vector, place)
    if vector.type == Pointer(Scalar.INT):
        return Aggregate(Named, (first, mask))
    return Intrinsic(_emit_load, (first,), LANES)


def _write(frame: Frame, vector: Expression, rows: Aggregate, value: Expression) -> None:
    if rows.kind is not Strip:
        raise Refusal("a loop over span writes its own rows, and others only through add_at")
    first, mask = map(expression, rows.items)
    operands = _operators.offset(vector, first), _operators.number(value, LANES), mask
    frame.emit(Effect(_emit_store, operands, ()))


def _add_at(frame: Frame, vector: Expression, rows: Value, value: Expression) -> None:
    if not (isinstance(rows, Aggregate) and rows.kind is Named):
        _primitives.PRIMITIVES[add_at](frame, vector, rows, value)
        return
    entries, mask = map(expression, items_of(rows))
    frame.emit(Effect(_emit_add_at, (vector, entries, _or_nothing(mask, value)), ()))


def _total(frame: Frame, so_far: Expression, terms: Expression) -> Value:
    if frame.strip_mask is None:
        return _primitives.PRIMITIVES[total](frame, so_far, terms)
    operands = _operators.number(so_far, FLOAT), _or_nothing(frame.strip_mask, terms)
    return Intrinsic(_emit_sum, operands, FLOAT)


def _largest(frame: Frame, so_far: Expression, rows: Expression) -> Value:
    if frame.strip_mask is not None:
        rows = _operators.select(frame.strip_mask, rows, so_far, "where")
    elif rows.type == LANES:  # each lane's, after the loop
        rows = Intrinsic(_emit_largest, (rows,), FLOAT)
    return _primitives.PRIMITIVES[largest](frame, so_far, rows)


def _or_nothing(mask: Expression, terms: Expression) -> Expression:
    """Adding -0 changes no number."""
    return _operators.select(mask, _operators.real(terms), Constant(-0.0, FLOAT), "where")


def _emit_first_lanes(builder: ir.IRBuilder, count: ir.Value) -> ir.Value:
    lanes = ir.VectorType(INT64, WIDTH)(list(range(WIDTH)))
    return builder.icmp_signed("<", lanes, splat(builder, count))


def _emit_load(builder: ir.IRBuilder, first: ir.Value) -> ir.Value:
    return builder.load(builder.bitcast(first, VECTOR.as_pointer()), align=8)


def _emit_store(builder: ir.IRBuilder, first: ir.Value, lanes: ir.Value, mask: ir.Value) -> None:
    """Few processors have a quick masked store. The memory is this thread's own."""
    lanes = builder.select(mask, lanes, _emit_load(builder, first))
    builder.store(lanes, builder.bitcast(first, VECTOR.as_pointer()), align=8)


def _places(builder: ir.IRBuilder, vector: ir.Value, entries: ir.Value) -> list[ir.Value]:
    rows = (builder.load(builder.gep(entries, [INT64(lane)])) for lane in range(WIDTH))
    return [builder.gep(vector, [builder.zext(row, INT64)]) for row in rows]


def _emit_gather(builder: ir.IRBuilder, vector: ir.Value, entries: ir.Value) -> ir.Value:
    lanes = VECTOR(ir.Undefined)
    for lane, place in enumerate(_places(builder, vector, entries)):
        lanes = builder.insert_element(lanes, builder.load(place), INT32(lane))
    return lanes


def _emit_add_at(
    builder: ir.IRBuilder, vector: ir.Value, entries: ir.Value, terms: ir.Value
) -> None:
    for lane, place in enumerate(_places(builder, vector, entries)):
        term = builder.extract_element(terms, INT32(lane))
        builder.store(builder.fadd(builder.load(place), term), place)


def _emit_sum(builder: ir.IRBuilder, so_far: ir.Value, terms: ir.Value) -> ir.Value:
    return call(builder, f"llvm.vector.reduce.fadd.v{WIDTH}f64", so_far, terms)


def _emit_largest(builder: ir.IRBuilder, lanes: ir.Value) -> ir.Value:
    for half in HALVES:
        others = builder.shuffle_vector(lanes, lanes, _INDICES([k ^ half for k in range(WIDTH)]))
        lanes = builder.select(builder.fcmp_ordered(">", others, lanes), others, lanes)
    return first_lane(builder, lanes)


ON_STRIPS: dict[object, Primitive] = {
    Strip: on_expressions(_strip),
    getitem: _read,
    setitem: _write,
    add_at: _add_at,
    total: _total,
    largest: _largest,
}
