"""Pieces of LLVM IR on lanes, for llvmlite's builder."""

import contextlib
from collections.abc import Callable, Iterator

from llvmlite import ir

from ._target import WIDTH

Emit = Callable[..., ir.Value]  # of the builder and the operands

DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
VECTOR = ir.VectorType(DOUBLE, WIDTH)
HALVES = [half for half in (1, 2, 4) if half < WIDTH]  # the strides of a butterfly


def splat(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    vector = ir.VectorType(value.type, WIDTH)
    first = builder.insert_element(vector(ir.Undefined), value, INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, WIDTH)(None))


def first_lane(builder: ir.IRBuilder, lanes: ir.Value) -> ir.Value:
    return builder.extract_element(lanes, INT32(0))


def on_one_float(emit: Emit) -> Emit:
    """The same to the last bit, for floats in place of lanes. LLVM drops what lanes it can."""

    def single(builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
        return first_lane(builder, emit(builder, *(splat(builder, x) for x in values)))

    return single


def call(builder: ir.IRBuilder, name: str, *values: ir.Value, result: ir.Type = None) -> ir.Value:
    """Call a function. Unless told, its result has the type of its first argument."""
    if name not in builder.module.globals:
        kind = ir.FunctionType(result or values[0].type, [value.type for value in values])
        ir.Function(builder.module, kind, name)
    return builder.call(builder.module.globals[name], values)


def llvm(name: str) -> Emit:
    def emit(builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
        kind = "f64" if values[0].type == DOUBLE else f"v{WIDTH}f64"
        return call(builder, f"llvm.{name}.{kind}", *values)

    return emit


def row(builder: ir.IRBuilder, rows: ir.Value, index: ir.Value) -> ir.Value:
    """An index of 64 bits is a row's number, and one of 32 is an offset."""
    if index.type == INT64:
        return builder.gep(rows, [index])
    memory = builder.bitcast(rows, ir.IntType(8).as_pointer())
    return builder.bitcast(builder.gep(memory, [builder.zext(index, INT64)]), rows.type)


def load(builder: ir.IRBuilder, rows: ir.Value, index: ir.Value) -> ir.Value:
    return builder.load(row(builder, rows, index))


def store(builder: ir.IRBuilder, rows: ir.Value, index: ir.Value, value: ir.Value) -> None:
    builder.store(value, row(builder, rows, index))


def any_true(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    bits = ir.IntType(getattr(mask.type, "count", 1))
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


def on_stack(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """The address of a copy. It belongs in a function's first block."""
    place = builder.alloca(value.type)
    builder.store(value, place)
    return place


@contextlib.contextmanager
def counted(
    builder: ir.IRBuilder, start: ir.Value, stop: ir.Value, step: int = 1
) -> Iterator[ir.Value]:
    """What is written meanwhile is the body of a loop over a range."""
    before = builder.block
    head, body, end = (builder.append_basic_block() for _ in range(3))
    builder.branch(head)
    builder.position_at_end(head)
    counter = builder.phi(INT64)
    counter.add_incoming(start, before)
    builder.cbranch(builder.icmp_signed("<", counter, stop), body, end)
    builder.position_at_end(body)
    yield counter
    counter.add_incoming(builder.add(counter, INT64(step), flags=["nsw"]), builder.block)
    builder.branch(head)
    builder.position_at_end(end)
